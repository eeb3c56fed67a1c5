//! Gathers the calls of many runs, and decides when and in which batches they are sent.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use indexmap::IndexMap;
use tokio::sync::{OnceCell, Semaphore, oneshot, watch};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::api::{CallResult, ENVELOPE_BYTES, Limits, Results};
use super::connection::Connection;
use super::submission::{self, SubmissionError};
use super::submission_log::{Entry, Record, SubmissionLog};
use crate::Locked;
use crate::model::ModelError;
use crate::session::Digest;
use crate::text::count;

/// How long every run must have been idle before the queue is sent. A run counts as idle once one of
/// its calls is waiting, and this gives its other branches the time to make theirs.
const DEBOUNCE: Duration = Duration::from_millis(250);
/// How long a run that is stuck in one tool holds back the calls of the others.
const BUSY_RUN_WAIT: Duration = Duration::from_secs(60);
/// The longest wait before a refused batch is sent again.
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

/// What becomes of a call that no earlier execution has sent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NewCalls {
    Batched,
    /// It is made in the ordinary way: the batcher only collects what was sent before.
    Direct,
}

/// Something to tell the user.
pub enum Notice {
    Progress(String),
    Warning(String),
}

/// The calls of one job, on their way to providers' batch APIs and back.
pub struct Batcher {
    pub(super) new_calls: NewCalls,
    /// Each run that is not idle holds one.
    pub(super) permits: Arc<Semaphore>,
    permit_count: usize,
    state: Mutex<State>,
    /// Changes whenever a run may have become idle or busy.
    activity: watch::Sender<()>,
    /// Whether all that earlier executions sent has been collected, and so is in the budgets.
    is_caught_up: watch::Sender<bool>,
    on_notice: Box<dyn Fn(Notice) + Send + Sync>,
}

struct State {
    submission_log: SubmissionLog,
    /// By the digest of their connection.
    queues: IndexMap<Digest, Queue>,
    /// The results of earlier executions' submissions, by token. They are fetched on first use.
    earlier: HashMap<String, Arc<OnceCell<Mutex<Results>>>>,
    /// How many calls wait for one of those.
    collecting: usize,
    /// The batches that are being polled, by the provider's id.
    polled: HashMap<String, BatchProgress>,
    is_closed: bool,
}

struct BatchProgress {
    calls: usize,
    finished: u64,
}

/// The calls that can go in a batch together.
struct Queue {
    connection: Arc<Connection>,
    calls: VecDeque<QueuedCall>,
    /// How many are with the provider now.
    in_flight: usize,
    /// How many the provider is thought to accept at once. It is halved when the provider's queue
    /// is full, and grows by half after each batch that ends.
    capacity: usize,
    /// How many batches in a row it has failed to take, for reasons that may pass.
    refusals: u32,
}

struct QueuedCall {
    key: Digest,
    /// The request, as JSON.
    body: String,
    result: oneshot::Sender<CallResult>,
}

/// Counts as a call that waits for an earlier execution's submission, while it lives.
struct Collecting<'a>(&'a Batcher);

impl Batcher {
    /// At most `parallel` runs work on this machine at once.
    pub fn new(
        submission_log: SubmissionLog,
        new_calls: NewCalls,
        parallel: usize,
        on_notice: impl Fn(Notice) + Send + Sync + 'static,
    ) -> Arc<Self> {
        let permit_count = parallel.min(Semaphore::MAX_PERMITS);
        Arc::new(Self {
            new_calls,
            permits: Arc::new(Semaphore::new(permit_count)),
            permit_count,
            activity: watch::Sender::new(()),
            is_caught_up: watch::Sender::new(!submission_log.has_calls()),
            on_notice: Box::new(on_notice),
            state: Mutex::new(State {
                submission_log,
                queues: IndexMap::new(),
                earlier: HashMap::new(),
                collecting: 0,
                polled: HashMap::new(),
                is_closed: false,
            }),
        })
    }

    /// How many runs to keep under way. Even an idle one holds its journal open.
    pub fn most_runs(&self) -> usize {
        /// Bounds the memory that idle runs take.
        const MOST: u64 = 10_000;
        /// For sockets, servers and commands.
        const SPARE_FILES: u64 = 512;
        if self.new_calls == NewCalls::Direct {
            return self.permit_count;
        }
        let files = crate::os::files::allow_open(MOST + SPARE_FILES);
        files.saturating_sub(SPARE_FILES).max(files / 2).clamp(1, MOST) as usize
    }

    /// Sends batches for as long as `runs` goes on. If the batcher is closed and the runs are left
    /// with only calls that stay unsent, it stops them through `cancel`.
    pub async fn serve<T>(&self, runs: impl Future<Output = T>, cancel: &CancellationToken) -> T {
        let mut runs = std::pin::pin!(runs);
        tokio::select! {
            outcome = &mut runs => return outcome,
            () = self.send_batches() => cancel.cancel(),
        }
        runs.await
    }

    /// Sends the queue whenever the runs have gone as far as they can. It returns only after
    /// [`Batcher::close`], once the runs have made use of every batch that they were waiting for.
    async fn send_batches(&self) {
        let mut activity = self.activity.subscribe();
        let mut in_flight = FuturesUnordered::new();
        loop {
            tokio::select! {
                Some(()) = in_flight.next() => continue,
                () = self.until_quiet(&mut activity) => {}
            }
            {
                let mut state = self.state.locked();
                if state.is_closed {
                    if in_flight.is_empty() && state.collecting == 0 && self.all_runs_idle() {
                        return;
                    }
                } else {
                    if state.collecting == 0 {
                        let was_caught_up = self.is_caught_up.send_replace(true);
                        if !was_caught_up {
                            // The calls in `until_caught_up` are about to join the queue.
                            continue;
                        }
                    }
                    for (digest, queue) in &mut state.queues {
                        while let Some(calls) = queue.take_batch(queue.connection.api.limits()) {
                            in_flight.push(self.deliver(*digest, queue.connection.clone(), calls));
                        }
                    }
                }
            }
            tokio::select! {
                Some(()) = in_flight.next() => {}
                _ = activity.changed() => {}
            }
        }
    }

    /// Sends no more batches.
    pub fn close(&self) {
        self.state.locked().is_closed = true;
        self.note_activity();
    }

    /// Where the calls are, for a progress line. `None` if none is waiting.
    pub fn progress(&self) -> Option<String> {
        let state = self.state.locked();
        let queued: usize = state.queues.values().map(|queue| queue.calls.len()).sum();
        let mut parts = Vec::new();
        if !state.polled.is_empty() {
            let sent: usize = state.polled.values().map(|batch| batch.calls).sum();
            let finished: u64 = state.polled.values().map(|batch| batch.finished).sum();
            parts.push(format!("{finished}/{} at the provider", count(sent, "call")));
        }
        if queued > 0 {
            parts.push(format!("{} to send", count(queued, "call")));
        }
        if parts.is_empty() { None } else { Some(parts.join(" · ")) }
    }

    /// How many batches a provider may still be working on.
    pub fn open_count(&self) -> usize {
        self.state.locked().submission_log.open_count()
    }

    /// Whether any call has been sent that may have a reply.
    pub fn has_sent_calls(&self) -> bool {
        self.state.locked().submission_log.has_calls()
    }

    pub(super) fn note_activity(&self) {
        self.activity.send_replace(());
    }

    pub(super) fn notify(&self, notice: Notice) {
        (self.on_notice)(notice);
    }

    pub(super) fn record(&self, record: Record) -> io::Result<()> {
        self.state.locked().submission_log.append(record)
    }

    pub(super) fn known_ids(&self) -> Vec<String> {
        self.state.locked().submission_log.ids()
    }

    pub(super) fn set_progress(&self, id: &str, calls: usize, finished: u64) {
        self.state.locked().polled.insert(id.into(), BatchProgress { calls, finished });
    }

    /// The batch is no longer polled.
    pub(super) fn clear_progress(&self, id: &str) {
        self.state.locked().polled.remove(id);
    }

    /// The submission in which the call was sent, if it was and may have a reply.
    pub(super) fn submission_with(&self, key: Digest) -> Option<Entry> {
        self.state.locked().submission_log.entry_with(key).cloned()
    }

    /// Waits for the result of a call that an earlier execution sent.
    pub(super) async fn collect(
        &self,
        connection: &Connection,
        entry: Entry,
        key: Digest,
    ) -> CallResult {
        let cell = {
            let mut state = self.state.locked();
            state.collecting += 1;
            state.earlier.entry(entry.submission.token.clone()).or_default().clone()
        };
        let _collecting = Collecting(self);
        // Only one call of thousands does this. Boxing it keeps the futures of the others small.
        let fetch =
            async || Mutex::new(Box::pin(submission::collect(self, connection, &entry)).await);
        let result = cell.get_or_init(fetch).await.locked().remove(&key);
        result.unwrap_or_else(unanswered)
    }

    /// Waits until the budgets know of every call that earlier executions sent.
    pub(super) async fn until_caught_up(&self) {
        // This fails only without a sender, and `self` holds that.
        self.is_caught_up.subscribe().wait_for(|is_so| *is_so).await.ok();
    }

    /// Queues a call for the next batch, and waits for its result.
    pub(super) async fn send(
        &self,
        connection: Connection,
        key: Digest,
        body: String,
    ) -> CallResult {
        let (result, received) = oneshot::channel();
        {
            let mut state = self.state.locked();
            let queue = state.queues.entry(connection.digest()).or_insert_with(|| Queue {
                connection: Arc::new(connection),
                calls: VecDeque::new(),
                in_flight: 0,
                capacity: usize::MAX,
                refusals: 0,
            });
            queue.calls.push_back(QueuedCall { key, body, result });
        }
        self.note_activity();
        match received.await {
            Ok(result) => result,
            // The job is being stopped, which cancels this call's run.
            Err(_) => std::future::pending().await,
        }
    }

    fn all_runs_idle(&self) -> bool {
        self.permits.available_permits() == self.permit_count
    }

    /// Waits until no run has done anything for a while, which is longer if one is still busy.
    async fn until_quiet(&self, activity: &mut watch::Receiver<()>) {
        loop {
            let quiet = if self.all_runs_idle() { DEBOUNCE } else { BUSY_RUN_WAIT };
            if timeout(quiet, activity.changed()).await.is_err() {
                return;
            }
        }
    }

    /// Sends `calls` as one batch, and gives each its result.
    async fn deliver(
        &self,
        queue: Digest,
        connection: Arc<Connection>,
        mut calls: Vec<QueuedCall>,
    ) {
        let keys = calls.iter().map(|call| call.key).collect();
        let bodies = calls.iter_mut().map(|call| std::mem::take(&mut call.body)).collect();
        let outcome = submission::send(self, &connection, keys, bodies).await;
        let in_flight_before = self.change_queue(queue, |queue| {
            let before = queue.in_flight;
            queue.in_flight -= calls.len();
            before
        });
        let shared_result = match outcome {
            Ok(mut results) => {
                self.change_queue(queue, |queue| {
                    queue.capacity = queue.capacity.saturating_add(queue.capacity.div_ceil(2));
                    queue.refusals = 0;
                });
                for call in calls {
                    call.result.send(results.remove(&call.key).unwrap_or_else(unanswered)).ok();
                }
                return;
            }
            Err(SubmissionError::QueueFull(_)) if in_flight_before > 1 => {
                self.change_queue(queue, |queue| {
                    queue.capacity = queue.capacity.min(in_flight_before / 2)
                });
                CallResult::Postponed
            }
            // Other work has filled the account's queue, so no call would fare better than this one.
            Err(SubmissionError::QueueFull(error)) => {
                self.change_queue(queue, |queue| calls.extend(queue.calls.drain(..)));
                self.wait_after_refusal(queue, error).await
            }
            Err(SubmissionError::Failed(error)) => self.wait_after_refusal(queue, error).await,
            Err(SubmissionError::Unknown(error)) => CallResult::Unknown(error),
        };
        for call in calls {
            call.result.send(shared_result.clone()).ok();
        }
    }

    /// Waits as the provider asks, and gives the result for the calls of a batch that it did not take.
    async fn wait_after_refusal(&self, queue: Digest, error: ModelError) -> CallResult {
        if !error.is_retryable() {
            return CallResult::Failed(error);
        }
        let refusals = self.change_queue(queue, |queue| {
            queue.refusals += 1;
            queue.refusals
        });
        // Once a batch has gone through, the settings are known to be right, and nobody may be
        // watching. So an outage is waited out, and does not use up the calls' retries.
        let has_worked = !self.known_ids().is_empty();
        if has_worked && refusals == 1 {
            self.notify(Notice::Warning(format!("{error}; fa will keep trying")));
        }
        let backoff = Duration::from_secs(1 << refusals.min(9));
        sleep(error.retry_after.unwrap_or(backoff).min(LONGEST_PAUSE)).await;
        if has_worked { CallResult::Postponed } else { CallResult::Failed(error) }
    }

    fn change_queue<T>(&self, queue: Digest, change: impl FnOnce(&mut Queue) -> T) -> T {
        change(&mut self.state.locked().queues[&queue])
    }
}

impl Queue {
    /// Takes as many calls as one batch may hold, and as the provider has room for.
    fn take_batch(&mut self, limits: Limits) -> Option<Vec<QueuedCall>> {
        self.calls.retain(|call| !call.result.is_closed());
        let most = limits.calls.min(self.capacity.saturating_sub(self.in_flight));
        let sizes = self.calls.iter().take(most).map(|call| call.body.len());
        let taken = how_many_fit(sizes, limits.bytes);
        self.in_flight += taken;
        (taken > 0).then(|| self.calls.drain(..taken).collect())
    }
}

/// The first always fits, so that it is the provider who says that one request is too large.
fn how_many_fit(sizes: impl Iterator<Item = usize>, most_bytes: usize) -> usize {
    let mut bytes = 0;
    let mut taken = 0;
    for size in sizes {
        bytes += size + ENVELOPE_BYTES;
        if taken > 0 && bytes > most_bytes {
            break;
        }
        taken += 1;
    }
    taken
}

fn unanswered() -> CallResult {
    CallResult::Failed(ModelError::transient("its batch ended with no result for the call"))
}

impl Drop for Collecting<'_> {
    fn drop(&mut self) {
        self.0.state.locked().collecting -= 1;
        self.0.note_activity();
    }
}

#[test]
fn a_batch_ends_before_the_call_that_would_make_it_too_large() {
    let limit = 2 * (100 + ENVELOPE_BYTES);
    assert_eq!(how_many_fit([100, 100, 1].into_iter(), limit), 2);
    assert_eq!(how_many_fit([100, 101].into_iter(), limit), 1);
    assert_eq!(how_many_fit([10_000, 1].into_iter(), limit), 1);
    assert_eq!(how_many_fit([].into_iter(), limit), 0);
}
