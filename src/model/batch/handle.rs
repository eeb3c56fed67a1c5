//! One run's handle on the shared [`Batcher`], which tracks whether the run is idle.
//!
//! A run is *idle* while one of its calls waits for a batch and it has no other work under way. Any
//! other run holds one of the batcher's semaphore *permits*. So the permits limit the work on this
//! machine, however many runs are under way, and when all are free it is time to send the queue.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, sleep};

use super::{Batcher, NewCalls};
use crate::Locked;
use crate::model::Model;
use crate::model::provider::Api;
use crate::model::resolved::{Backend, Remote};
use crate::session::Digest;

/// One run's access to a [`Batcher`].
pub struct BatcherHandle {
    pub(super) batcher: Arc<Batcher>,
    /// Names the run, in this execution and in later ones.
    run: Digest,
    state: Mutex<State>,
    /// Held while a permit is waited for, since one permit serves all the run's branches.
    acquiring: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct State {
    /// How many of the run's calls wait for a batch.
    waiting: usize,
    /// How many of its tool calls and ordinary model calls are under way.
    working: usize,
    permit: Option<OwnedSemaphorePermit>,
    /// The length of the idle periods that are over.
    earlier_idle_time: Duration,
    idle_since: Option<Instant>,
}

impl State {
    fn is_idle(&self) -> bool {
        self.waiting > 0 && self.working == 0
    }

    fn idle_time(&self) -> Duration {
        self.earlier_idle_time + self.idle_since.map(|since| since.elapsed()).unwrap_or_default()
    }
}

/// Keeps a run from being idle while it lives.
pub struct WorkGuard<'a>(&'a BatcherHandle);

/// Counts as a call that waits for a batch, while it lives.
struct WaitGuard<'a>(&'a BatcherHandle);

impl BatcherHandle {
    /// Waits for a permit to begin the run that is called `name`.
    pub async fn acquire(batcher: &Arc<Batcher>, name: &str) -> Arc<Self> {
        let handle = Self {
            batcher: batcher.clone(),
            run: Digest::of(name),
            state: Mutex::default(),
            acquiring: tokio::sync::Mutex::default(),
        };
        handle.acquire_permit().await;
        Arc::new(handle)
    }

    /// False if the job only collects what an earlier execution sent.
    pub fn sends_batches(&self) -> bool {
        self.batcher.new_calls == NewCalls::Batched
    }

    /// Whether the run's call with this id has been sent to `model`, and may have a reply.
    pub fn has_sent(&self, id: Digest, model: &Model) -> bool {
        let Backend::Remote(remote) = &model.backend else { return false };
        self.batcher.submission_with(self.key_of(id, model, remote)).is_some()
            || remote.on_responses.as_ref().is_some_and(|model| self.has_sent(id, model))
    }

    /// The call's key in the submission log, which is unique in the job.
    pub(super) fn key_of(&self, id: Digest, model: &Model, remote: &Remote) -> Digest {
        // One model may be reached through either of OpenAI's APIs, whose replies differ.
        let is_responses = remote.provider.api == Api::Responses;
        self.run.then(id.bytes()).then(&model.id).then([u8::from(is_responses)])
    }

    /// Waits for a permit to do work on this machine.
    pub async fn work(&self) -> WorkGuard<'_> {
        self.change(|state| state.working += 1);
        let working = WorkGuard(self);
        self.acquire_permit().await;
        working
    }

    /// Lets the run be idle during `wait`, and gets a permit again afterwards.
    pub(super) async fn idle_during<T>(&self, wait: impl Future<Output = T>) -> T {
        self.change(|state| state.waiting += 1);
        let waiting = WaitGuard(self);
        let outcome = wait.await;
        drop(waiting);
        self.acquire_permit().await;
        outcome
    }

    /// Sleeps for `length`, not counting the time that the run is idle or waits for a permit.
    pub async fn sleep_while_working(&self, length: Duration) {
        let started = Instant::now();
        let idle_before = self.state.locked().idle_time();
        loop {
            let idle = self.state.locked().idle_time().saturating_sub(idle_before);
            let left = length.saturating_sub(started.elapsed().saturating_sub(idle));
            if left.is_zero() {
                return;
            }
            sleep(left.max(Duration::from_millis(100))).await;
        }
    }

    /// Changes the state, and releases the permit if that leaves the run idle.
    fn change(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state.locked();
        change(&mut state);
        if state.is_idle() {
            state.permit = None;
            state.idle_since.get_or_insert_with(Instant::now);
        }
        self.batcher.note_activity();
    }

    async fn acquire_permit(&self) {
        let _acquiring = self.acquiring.lock().await;
        let needs_one = {
            let state = self.state.locked();
            !state.is_idle() && state.permit.is_none()
        };
        if needs_one {
            // This fails only for a semaphore that is closed, which this one never is.
            let permit = self.batcher.permits.clone().acquire_owned().await.ok();
            self.change(|state| {
                state.permit = permit;
                state.earlier_idle_time = state.idle_time();
                state.idle_since = None;
            });
        }
    }
}

impl Drop for BatcherHandle {
    fn drop(&mut self) {
        self.batcher.note_activity();
    }
}

impl Drop for WorkGuard<'_> {
    fn drop(&mut self) {
        self.0.change(|state| state.working -= 1);
    }
}

impl Drop for WaitGuard<'_> {
    fn drop(&mut self) {
        self.0.change(|state| state.waiting -= 1);
    }
}
