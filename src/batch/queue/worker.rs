//! A worker's settings, and the state that all the batches which it serves share.

use std::cell::RefCell;
use std::sync::Arc;

use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use super::batch_stream::{BatchStream, unique_id};
use super::limits::explain;
use super::messages::{Heartbeat, UnusedSettings, WorkerStatus};
use super::server::NatsServer;
use crate::message::Spend;
use crate::runtime::{Observer, Runtime};

/// The settings of `fa batch worker`.
pub struct Worker<'a> {
    pub server: NatsServer,
    pub name: String,
    pub runtime: Arc<Runtime>,
    /// The same environment, loaded with [`Worker::INSTRUCTION`] for the built-in agent.
    pub instruction_runtime: Arc<Runtime>,
    pub parallel: u32,
    /// Once cancelled, no more rows are taken.
    pub stop: CancellationToken,
    /// Once cancelled, the rows in flight are broken off too, and given back.
    pub abort: CancellationToken,
    pub observer: Observer,
    pub note: &'a dyn Fn(String),
    pub warn: &'a dyn Fn(String),
    /// Called whenever the counts have changed.
    pub report: &'a dyn Fn(&WorkerCounts),
}

/// The rows that a worker has run, over all its batches.
#[derive(Clone, Copy, Default)]
pub struct WorkerCounts {
    pub running: u64,
    pub done: u64,
    pub failed: u64,
    pub spend: Spend,
}

/// What a worker's batches share.
pub(super) struct WorkerContext<'a> {
    pub worker: &'a Worker<'a>,
    id: String,
    /// A permit for each row that may run.
    pub slots: Semaphore,
    counts: RefCell<WorkerCounts>,
    /// The last thing that the user was told about the server, while it is failing.
    outage: RefCell<Option<String>>,
}

impl Worker<'_> {
    /// The built-in agent's instruction on a worker: a placeholder, which a batch's own instruction
    /// fills. A variable's value is never expanded, so an instruction from the queue reads no file.
    pub const INSTRUCTION: &'static str = "{{batch instruction}}";
}

impl<'a> WorkerContext<'a> {
    pub fn new(worker: &'a Worker<'a>) -> Self {
        Self {
            worker,
            id: unique_id(),
            slots: Semaphore::new(worker.parallel as usize),
            counts: RefCell::default(),
            outage: RefCell::default(),
        }
    }

    /// A heartbeat which says that this worker is taking rows.
    pub fn heartbeat(&self) -> Heartbeat {
        Heartbeat {
            id: self.id.clone(),
            name: self.worker.name.clone(),
            status: WorkerStatus::Serving { slots: self.worker.parallel as usize },
            warning: None,
            unused: UnusedSettings::default(),
            full_store: None,
        }
    }

    pub fn counts(&self) -> WorkerCounts {
        *self.counts.borrow()
    }

    /// Changes the counts, and reports them.
    pub fn count(&self, change: impl FnOnce(&mut WorkerCounts)) {
        let mut counts = self.counts.borrow_mut();
        change(&mut counts);
        (self.worker.report)(&counts);
    }

    /// Warns of the server's failure, unless that has just been done.
    pub fn warn_of_server(&self, error: &anyhow::Error) {
        let warning = self.worker.server.describe(error);
        if self.outage.replace(Some(warning.clone())).as_ref() != Some(&warning) {
            (self.worker.warn)(warning);
        }
    }

    /// Notes that the server works, so that its next failure is warned of again.
    pub fn end_outage(&self) {
        self.outage.replace(None);
    }

    /// Warns at both ends that a row goes on with no journal.
    pub async fn warn_of_unstored_journal(&self, batch_stream: &BatchStream, why: &str) {
        let warning = format!("cannot store a row's journal, so a resume would pay again: {why}");
        (self.worker.warn)(format!("this worker {warning}"));
        batch_stream
            .send_heartbeat(&Heartbeat { warning: Some(warning), ..self.heartbeat() })
            .await;
    }

    /// Warns at the coordinator too, which would otherwise wait without knowing why.
    pub async fn warn_of_unsent_answer(&self, batch_stream: &BatchStream, error: &anyhow::Error) {
        self.warn_of_server(error);
        let why = explain(error);
        let warning = Some(format!("cannot store an answer, and keeps trying: {why}"));
        batch_stream.send_heartbeat(&Heartbeat { warning, ..self.heartbeat() }).await;
    }
}
