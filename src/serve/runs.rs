//! The runs that a server has in flight.
//!
//! A run is a task of its own, so that it ends in order, with its journal whole, even when its
//! caller is gone. The caller holds a [`RunHandle`], and dropping that cancels the run.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use indexmap::IndexSet;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::coalescing;
use super::conversations::SharedConversation;
use super::inputs::task_from_messages;
use super::metrics::Metrics;
use super::updates::{QuestionRelay, RunUpdate};
use crate::runtime::{
    Conversation, Event, Failure, FailureKind, FrontEnd, Observer, Outcome, RunControl, Runtime,
    Task,
};
use crate::session::{Change, SessionState, waiting_notice};

/// How many runs pass between two prunings of old sessions.
const PRUNE_EVERY: usize = 100;
/// How many of a run's warnings its caller is given. The server's stderr has them all.
const MAX_WARNINGS: usize = 200;

/// Starts runs, limits how many there are at once, and drains or cancels them at shutdown.
pub struct RunPool {
    /// A permit for each run that may start.
    slots: Arc<Semaphore>,
    limit: usize,
    timeout: Option<Duration>,
    tracker: TaskTracker,
    cancel_all: CancellationToken,
    finished: AtomicUsize,
    log: Observer,
    pub(super) metrics: Metrics,
}

pub struct RunRequest {
    pub agent: String,
    pub work: Work,
    /// The caller can answer questions.
    pub is_attended: bool,
}

pub enum Work {
    /// Answer a new message, which may hold the card's inputs.
    Send(Task),
    /// Answer an MCP call, whose inputs have been checked.
    Call(Task),
    Resume,
    Compact,
}

/// Why a run was not started.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum Rejection {
    #[error("the server is at its limit of runs at once ({0}, set by --max-runs); try again soon")]
    Busy(usize),
    #[error("the server is shutting down")]
    Draining,
}

/// The caller's end of a run. Dropping it cancels the run.
pub struct RunHandle {
    updates: coalescing::Receiver<RunUpdate>,
    warnings: IndexSet<String>,
    pub cancel: CancellationToken,
    /// A drain also waits for the answer to be passed on.
    _delivery: TaskTrackerToken,
}

impl RunHandle {
    /// The run's next update. `Done` is the last.
    pub async fn next(&mut self) -> RunUpdate {
        let Some(update) = self.updates.recv().await else {
            let failure = Failure::new(FailureKind::Workflow, "the run ended without a result");
            return RunUpdate::Done(failure.into());
        };
        if let RunUpdate::Event(Event::Warning { text }) = &update {
            self.add_warning(text);
        }
        update
    }

    /// Keeps a warning for the caller. Any lines after the first may quote the server's files.
    pub fn add_warning(&mut self, text: &str) {
        if self.warnings.len() < MAX_WARNINGS {
            self.warnings.insert(text.lines().next().unwrap_or_default().into());
        }
    }

    /// The warnings so far, each once.
    pub fn warnings(&self) -> Vec<&str> {
        self.warnings.iter().map(String::as_str).collect()
    }
}

impl Drop for RunHandle {
    fn drop(&mut self) {
        self.cancel.cancel();
    }
}

impl RunPool {
    pub fn new(limit: usize, timeout: Option<Duration>, log: Observer) -> Arc<Self> {
        let limit = limit.min(Semaphore::MAX_PERMITS);
        Arc::new(Self {
            slots: Arc::new(Semaphore::new(limit)),
            limit,
            timeout,
            tracker: TaskTracker::new(),
            cancel_all: CancellationToken::new(),
            finished: AtomicUsize::new(0),
            log,
            metrics: Metrics::default(),
        })
    }

    /// How many runs are in flight.
    pub fn active(&self) -> usize {
        self.limit - self.slots.available_permits()
    }

    pub(super) fn is_draining(&self) -> bool {
        self.tracker.is_closed()
    }

    /// Whether a run could start now.
    pub(super) fn check_capacity(&self) -> Result<(), Rejection> {
        if self.is_draining() {
            return Err(Rejection::Draining);
        }
        if self.slots.available_permits() == 0 {
            return Err(Rejection::Busy(self.limit));
        }
        Ok(())
    }

    /// Spawns the run, unless the server is full or draining.
    pub(super) fn start(
        self: &Arc<Self>,
        shared: SharedConversation,
        run_request: RunRequest,
    ) -> Result<RunHandle, Rejection> {
        self.check_capacity()?;
        let slot =
            self.slots.clone().try_acquire_owned().map_err(|_| Rejection::Busy(self.limit))?;
        let (sender, updates) = coalescing::channel();
        let control = self.control();
        let cancel = control.cancel.clone();
        let runs = self.clone();
        self.tracker.spawn(async move {
            let agent = run_request.agent.clone();
            let started = Instant::now();
            let (outcome, session) = runs.perform(&shared, run_request, &control, &sender).await;
            runs.report(&agent, &outcome, session.as_deref(), started.elapsed());
            drop(slot);
            sender.send(RunUpdate::Done(outcome));
            runs.prune_periodically(shared.served.runtime());
        });
        Ok(RunHandle { updates, warnings: IndexSet::new(), cancel, _delivery: self.hold_drain() })
    }

    /// Tells the server's operator.
    pub(super) fn warn(&self, text: String) {
        (self.log)(Event::Warning { text });
    }

    /// A drain waits for as long as this is kept.
    pub(super) fn hold_drain(&self) -> TaskTrackerToken {
        self.tracker.token()
    }

    /// The timeout and the cancellation for new work. Shutdown cancels it too.
    pub(super) fn control(&self) -> RunControl {
        RunControl { cancel: self.cancel_all.child_token(), timeout: self.timeout }
    }

    /// Waits for the conversation's lock, and runs. Also gives the session's id, if it is saved.
    async fn perform(
        self: &Arc<Self>,
        shared: &SharedConversation,
        RunRequest { agent, work, is_attended }: RunRequest,
        control: &RunControl,
        sender: &coalescing::Sender<RunUpdate>,
    ) -> (Outcome, Option<String>) {
        let waiting = control.cancel.run_until_cancelled(shared.conversation.lock());
        let mut locked = match timeout(control.timeout.unwrap_or(Duration::MAX), waiting).await {
            Ok(Some(locked)) => locked,
            Ok(None) => return (Failure::interrupted().into(), None),
            Err(_) => {
                let why = "the conversation was still busy with an earlier message at the timeout";
                return (Failure::new(FailureKind::Timeout, why).into(), None);
            }
        };
        locked.set_runtime(shared.served.runtime());
        let mut conversation = Conversation::clone(&locked);
        conversation.set_observer(Some(self.observer(sender.clone())));
        conversation.set_human(None);
        if is_attended {
            conversation.set_human(Some(Arc::new(QuestionRelay(sender.clone()))));
        }
        let mut outcome = match work {
            Work::Send(task) => match with_inputs(&conversation, &agent, task) {
                Ok(task) => Box::pin(conversation.send(&agent, task, control)).await,
                Err(failure) => failure.into(),
            },
            Work::Call(task) => Box::pin(conversation.send(&agent, task, control)).await,
            Work::Resume => Box::pin(conversation.resume(control)).await,
            Work::Compact => Box::pin(conversation.compact(&agent, control)).await,
        };
        let session = conversation.session().saved_id().map(String::from);
        // An editor keeps its session, and answers there.
        if let Err(failure) = &mut outcome.answer
            && !outcome.waiting.is_empty()
            && conversation.front_end() != FrontEnd::Editor
        {
            let flags = &shared.served.resume_flags;
            let command = session.as_ref().map(|id| format!("fa --resume {id}{flags}"));
            let questions = waiting_notice(&outcome.waiting, command.as_deref());
            let message = format!("{failure}, who can answer where the server runs\n{questions}");
            failure.message = conversation.session().secrets().mask(&message).into_owned();
            leave_session(&mut locked);
        }
        (outcome, session)
    }

    fn observer(self: &Arc<Self>, sender: coalescing::Sender<RunUpdate>) -> Observer {
        let runs = self.clone();
        Arc::new(move |event| {
            runs.metrics.observe(&event);
            if !matches!(event, Event::Text { .. } | Event::Reasoning { .. }) {
                (runs.log)(event.clone());
            }
            sender.send(RunUpdate::Event(event));
        })
    }

    fn report(&self, agent: &str, outcome: &Outcome, session: Option<&str>, elapsed: Duration) {
        let failure = outcome.answer.as_ref().err();
        self.metrics.count_run(agent, failure.map(|failure| failure.kind), elapsed);
        if let Some(failure) = failure
            && failure.kind != FailureKind::Interrupted
        {
            let trace = session.map(|id| format!(" (`fa trace {id}`)")).unwrap_or_default();
            self.warn(format!("{failure}{trace}"));
        }
    }

    fn prune_periodically(&self, runtime: Arc<Runtime>) {
        let finished = self.finished.fetch_add(1, Ordering::Relaxed) + 1;
        if finished.is_multiple_of(PRUNE_EVERY) {
            tokio::task::spawn_blocking(move || runtime.prune_sessions());
        }
    }

    /// Refuses new runs, and waits for the others.
    pub async fn drain(&self) {
        self.tracker.close();
        self.tracker.wait().await;
    }

    /// Cancels every run, and gives each a moment to record that.
    pub async fn cancel(&self) {
        self.cancel_all.cancel();
        timeout(Duration::from_secs(3), self.drain()).await.ok();
    }
}

fn with_inputs(conversation: &Conversation, agent: &str, task: Task) -> Result<Task, Failure> {
    let card = conversation.environment().cards.get(agent)?;
    task_from_messages(conversation, &card, task)
        .map_err(|why| Failure::new(FailureKind::Config, format!("`{agent}`: {why}")))
}

/// Goes on in a new session with the same histories. That unlocks the waiting one, and keeps the
/// caller's next message from taking the place of its run.
fn leave_session(conversation: &mut Conversation) {
    let histories = conversation.session().read(SessionState::histories);
    let secrets = conversation.session().secrets();
    let session = conversation.runtime().new_session();
    session.add_secrets(&secrets, []);
    for (agent, history) in histories {
        if !history.messages().is_empty() {
            session.change_history(None, &agent, &Change::Replace(history.entries().collect()));
        }
    }
    conversation.set_session(session);
}
