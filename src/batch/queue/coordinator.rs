//! `fa batch run --queue`: hands rows to the workers, and saves their answers.
//!
//! A [`Coordinator`] holds the settings. Each time it is run, a [`Dispatcher`] takes over or creates
//! the stream, keeps a window of rows in it until all are answered, and then deletes it.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use async_nats::jetstream::Message;
use futures::future::join_all;
use indexmap::IndexMap;

use super::batch_stream::{BatchStream, OutgoingMessage, Phase, key_of, unique_id};
use super::budget;
use super::limits::{Limit, explain, is_full};
use super::messages::{BatchSpec, HEARTBEAT_INTERVAL, RowAnswer, RowOutcome};
use super::outage::Outage;
use super::pending_row::{PendingRow, row_key};
use super::receiver::BatchReceiver;
use super::registry::WorkerRegistry;
use super::row_journal::RowJournal;
use super::saved_journal::SavedJournal;
use super::server::NatsServer;
use super::stream_marker::StreamMarker;
use super::throttle::Throttle;
use crate::batch::inputs::RowRequest;
use crate::batch::plan::{Plan, PlannedRow};
use crate::batch::row_result::RowError;
use crate::batch::tracker::Tracker;
use crate::message::Spend;
use crate::os::replace::replace_file;
use crate::runtime::{Failure, FailureKind, RunControl};

/// How long Ctrl-C waits for the workers' last answers.
const CANCEL_GRACE: Duration = Duration::from_secs(5);
/// Rows that wait in the stream even when no worker has been heard from.
const ROWS_AHEAD: usize = 8;

/// The settings of a batch that runs on workers.
pub struct Coordinator<'a> {
    pub server: NatsServer,
    pub spec: BatchSpec,
    /// The most rows that may run at once, on all the workers together.
    pub parallel: usize,
    /// Take up the stream that an earlier execution left, instead of deleting it.
    pub resume: bool,
    /// Steps that were cut off in an earlier execution, with an unknown outcome, run again.
    pub rerun_unknown: bool,
    /// The placeholders of the rows' template. A variable that fills one is in use.
    pub placeholders: Vec<&'a str>,
    pub control: RunControl,
    pub warn: &'a dyn Fn(String),
}

/// One execution of a batch, with the rows that it is waiting for.
struct Dispatcher<'a, 'b> {
    settings: &'a Coordinator<'a>,
    tracker: &'a mut Tracker<'b>,
    /// By key, in input order.
    pending: IndexMap<String, PendingRow>,
    registry: WorkerRegistry,
    outage: Option<Outage>,
    throttle: Throttle,
    /// The limit on storage that a worker has run into, until room has been made.
    storage_limit_reached: Option<String>,
    has_warned_of_storage_limit: bool,
}

/// What becomes of the rows in flight when a batch is closed.
#[derive(Clone, Copy, PartialEq)]
enum InFlight {
    Finish,
    Cancel,
}

impl Coordinator<'_> {
    /// A failure stops the batch and leaves its stream, from which a resume takes the answers.
    pub async fn run(&self, plan: &Plan, numbers: &[u64], tracker: &mut Tracker<'_>) {
        let registry = WorkerRegistry::new(self.spec.timeout());
        let mut dispatcher = Dispatcher {
            settings: self,
            tracker,
            pending: IndexMap::new(),
            registry,
            outage: None,
            throttle: Throttle::unlimited(),
            storage_limit_reached: None,
            has_warned_of_storage_limit: false,
        };
        let mut receiver = None;
        let work = dispatcher.work(&mut receiver, plan, numbers);
        match self.control.cancel.run_until_cancelled(work).await {
            Some(Ok(())) => {}
            Some(Err(error)) if error.is::<std::io::Error>() => {
                dispatcher.tracker.stop(Failure::new(FailureKind::Config, format!("{error:#}")));
            }
            Some(Err(error)) => {
                let why = explain(&error);
                let message = format!("the queue at {} failed: {why}", self.server.address);
                dispatcher.tracker.stop(Failure::new(FailureKind::Server, message));
            }
            None => {
                dispatcher.tracker.stop(Failure::interrupted());
                let Some(receiver) = &mut receiver else { return };
                let closing = dispatcher.close(receiver, InFlight::Cancel);
                let closed = tokio::time::timeout(CANCEL_GRACE, closing).await;
                if !matches!(closed, Ok(Ok(()))) {
                    let name = receiver.batch_stream.name();
                    (self.warn)(format!("the stream {name} stays on the server until a resume"));
                }
            }
        }
    }
}

impl Dispatcher<'_, '_> {
    /// Runs the batch. The stream is kept in `current`, so that Ctrl-C can still close it.
    async fn work(
        &mut self,
        current: &mut Option<BatchReceiver>,
        plan: &Plan,
        numbers: &[u64],
    ) -> Result<()> {
        let inherited = self.take_over(current, plan, numbers).await?;
        let mut planned_rows = plan
            .planned_rows(numbers)?
            .filter(|planned| !inherited.contains(&planned.number))
            .fuse();
        let mut checked = Instant::now();
        loop {
            self.fill_window(&mut planned_rows).await?;
            if self.pending.is_empty() || self.tracker.is_stopped() {
                return match current {
                    Some(receiver) => self.close(receiver, InFlight::Finish).await,
                    None => Ok(()),
                };
            }
            let receiver = match current {
                Some(receiver) => receiver,
                None => current.insert(self.create().await?),
            };
            if checked.elapsed() > HEARTBEAT_INTERVAL {
                checked = Instant::now();
                if receiver.batch_stream.is_deleted().await {
                    self.warn("the server has lost the batch, so its open rows are sent again");
                    *current = None;
                    continue;
                }
            }
            // Answers are taken even if rows are refused: that may be what makes room for them.
            let sent = self.send(&receiver.batch_stream).await;
            let received = self.receive(receiver).await?;
            let made_room = self.make_room(&receiver.batch_stream).await;
            self.wait_out(sent.and(received).and(made_room)).await?;
            if self.registry.should_warn_of_no_workers() {
                let address = &self.settings.server.address;
                self.warn(format!(
                    "waiting for a worker; start one with `fa batch worker --queue {address}`"
                ));
            }
        }
    }

    /// Takes up the stream that an earlier execution left, and gives the numbers of its rows.
    async fn take_over(
        &mut self,
        current: &mut Option<BatchReceiver>,
        plan: &Plan,
        numbers: &[u64],
    ) -> Result<HashSet<u64>> {
        let Some(marker) = StreamMarker::read(&self.tracker.saved_rows.folder) else {
            return Ok(HashSet::new());
        };
        let batch_stream = BatchStream::named(&self.settings.server, &marker.batch).await?;
        let phase = batch_stream.phase().await?;
        if phase == Phase::Deleted {
            let name = batch_stream.name();
            let server = marker.server;
            self.warn(format!("the stream {name}, which was left on {server}, is not here"));
        }
        if phase == Phase::Deleted || !self.settings.resume {
            self.delete(&batch_stream).await?;
            return Ok(HashSet::new());
        }
        // This matches `row.KEY` and `answer.KEY`.
        let mut keys = batch_stream.keys("*.*").await?;
        for planned in plan.planned_rows(numbers)? {
            if let Ok(request) = planned.request.clone()
                && !self.tracker.saved_rows.is_done(&planned.id, planned.number)
                && keys.remove(&row_key(&planned, &request).to_string())
                && let Some(row) = self.add(planned, request)?
            {
                row.mark_inherited();
            }
        }
        // These have been answered, edited or left out since.
        for key in keys {
            batch_stream.withdraw_row(&key).await?;
        }
        let inherited = self.pending.values().map(|row| row.planned.number).collect();
        let has_same_spec = batch_stream.spec().await?.is_ok_and(|spec| spec == self.settings.spec);
        let receiver = current.insert(BatchReceiver::new(batch_stream).await?);
        if phase == Phase::Closed || !has_same_spec {
            // The rows in flight are waited for, once their workers have been heard from.
            receiver.batch_stream.close().await?;
            tokio::time::sleep(2 * HEARTBEAT_INTERVAL).await;
            self.close(receiver, InFlight::Finish).await?;
            *current = None;
        }
        Ok(inherited)
    }

    /// Makes a new stream, to which every pending row is then sent.
    async fn create(&mut self) -> Result<BatchReceiver> {
        let Coordinator { server, spec, .. } = self.settings;
        let marker =
            StreamMarker { server: server.address.to_string(), batch: unique_id()[..12].into() };
        let path = StreamMarker::path(&self.tracker.saved_rows.folder);
        replace_file(&path, &serde_json::to_vec(&marker)?)
            .with_context(|| format!("cannot write {}", path.display()))?;
        let batch_stream = BatchStream::named(server, &marker.batch).await?;
        let opened = self.open(&batch_stream).await;
        // A stream that is half made would only take up more of what the server is short of.
        if opened.as_ref().is_err_and(|error| Limit::of(error).is_some()) {
            self.delete(&batch_stream).await?;
        }
        for row in self.pending.values_mut() {
            row.mark_unsent();
            row.needs_upload = row.saved_journal.exists();
        }
        self.registry = WorkerRegistry::new(spec.timeout());
        opened
    }

    async fn open(&self, batch_stream: &BatchStream) -> Result<BatchReceiver> {
        let spec = &self.settings.spec;
        batch_stream.create(spec).await?;
        if !spec.budget.is_unlimited() {
            budget::open(batch_stream, self.tracker.saved_rows.spend).await?;
        }
        let receiver = BatchReceiver::new(batch_stream.clone()).await?;
        batch_stream.open(spec.timeout()).await?;
        Ok(receiver)
    }

    /// Reads only as far ahead as keeps the workers busy, so memory stays flat on both ends.
    async fn fill_window(
        &mut self,
        planned_rows: &mut impl Iterator<Item = PlannedRow>,
    ) -> Result<()> {
        let window = match self.tracker.max_errors {
            // A row that waited in the stream would start before the last failure was counted.
            Some(_) => self.registry.slots().max(1),
            None => self.registry.slots().saturating_mul(2).saturating_add(ROWS_AHEAD),
        };
        while self.pending.len() < window.min(self.settings.parallel)
            && let Some((planned, request)) = self.tracker.next_to_run(planned_rows).await?
        {
            self.add(planned, request)?;
        }
        Ok(())
    }

    /// Makes the row pending. A row that is too large to send fails instead.
    fn add(&mut self, planned: PlannedRow, request: RowRequest) -> Result<Option<&mut PendingRow>> {
        let key = row_key(&planned, &request);
        match OutgoingMessage::new(&request) {
            Ok(outgoing) => {
                let folder = &self.tracker.saved_rows.folder;
                let saved_journal = SavedJournal::of(folder, key, &self.settings.spec.agent);
                let row = PendingRow::new(planned, outgoing, saved_journal);
                if row.needs_upload && self.settings.rerun_unknown {
                    row.saved_journal.approve_reruns()?;
                }
                let (index, _) = self.pending.insert_full(key.to_string(), row);
                Ok(Some(&mut self.pending[index]))
            }
            Err(why) => {
                let error = RowError::invalid_row(why.to_string());
                self.tracker.finish(&planned, Err(error), &[], Spend::default())?;
                Ok(None)
            }
        }
    }

    fn rows_in_stream(&self) -> usize {
        self.pending.values().filter(|row| row.is_sent).count()
    }

    /// Sends as many of the unsent rows as the throttle allows.
    async fn send(&mut self, batch_stream: &BatchStream) -> Result<()> {
        let room = self.throttle.max_rows().saturating_sub(self.rows_in_stream());
        let unsent = self.pending.iter_mut().filter(|(_, row)| !row.is_sent).take(room);
        let sent = join_all(unsent.map(|(key, row)| row.send(batch_stream, key))).await;
        let has_other_rows = sent.len() > 1 || self.rows_in_stream() > 0;
        match sent.into_iter().collect::<Result<()>>() {
            // It may well fit once there are fewer rows beside it.
            Err(error) if is_full(&error) && has_other_rows => Ok(()),
            sent => sent,
        }
    }

    /// If the server has refused a message for lack of room, takes back the rows that no worker has
    /// begun, and sends fewer at once from then on.
    async fn make_room(&mut self, batch_stream: &BatchStream) -> Result<()> {
        let own_limit = batch_stream.take_limit_reached().map(|limit| limit.to_string());
        let Some(limit) = self.storage_limit_reached.take().or(own_limit) else { return Ok(()) };
        if !self.has_warned_of_storage_limit {
            self.has_warned_of_storage_limit = true;
            self.warn(format!("fewer rows are queued at once, because {limit}"));
        }
        self.throttle.tighten(self.rows_in_stream());
        while let Some(key) = batch_stream.take_back_row().await? {
            if let Some(row) = self.pending.get_mut(&key) {
                row.mark_unsent();
            }
        }
        // A worker may have to delete a row's journal to make room for its answer.
        self.save_journals(batch_stream).await
    }

    /// Saves the answers that have come. The outer error is this machine's, and ends the batch;
    /// the inner one is the server's, and is waited out.
    async fn receive(&mut self, receiver: &mut BatchReceiver) -> Result<Result<()>> {
        let answers = receiver.receive().await;
        self.process_heartbeats(receiver);
        let answers: Vec<Message> = match answers {
            Ok(answers) => answers,
            Err(error) => return Ok(Err(error)),
        };
        for message in answers {
            let answer: RowAnswer = match receiver.batch_stream.read(&message).await {
                Ok(answer) => answer.unwrap_or_else(|why| {
                    let why = format!("the worker's answer cannot be read: {why}");
                    RowOutcome::Finished(Err(RowError::new("QueueError", why))).into()
                }),
                Err(error) => return Ok(Err(error)),
            };
            let key = key_of(&message.subject);
            let mut journal = RowJournal::of(&receiver.batch_stream, key);
            let lines = match answer.outcome {
                RowOutcome::Finished(Ok(_)) => Vec::new(),
                _ => match journal.read().await {
                    Ok(lines) => lines,
                    Err(error) => return Ok(Err(error)),
                },
            };
            let was_pending = self.pending.contains_key(key);
            self.accept(key, answer, &lines)?;
            receiver.batch_stream.remove_answer(&message).await;
            // The row has failed, and its journal is saved here. One that stays goes with the stream.
            if !lines.is_empty() && was_pending && !self.pending.contains_key(key) {
                journal.delete().await.ok();
            }
        }
        Ok(Ok(()))
    }

    /// Saves an answer, or leaves its row pending to be sent again. `journal` is the row's journal
    /// in the stream, and is empty if the row has succeeded.
    fn accept(&mut self, key: &str, answer: RowAnswer, journal: &[u8]) -> Result<()> {
        let RowAnswer { outcome, mut spend, journaled, refused } = answer;
        // A second answer to a row that was delivered twice.
        let Some(row) = self.pending.get_mut(key) else { return Ok(()) };
        let counted = row.saved_journal.spend()?;
        let uncounted = row.save_journal(journal)?;
        if journaled {
            spend = spend.saturating_sub(counted);
        } else {
            spend += uncounted;
        }
        match outcome {
            RowOutcome::Finished(result) if result.is_ok() || !row.is_inherited => {
                let has_succeeded = result.is_ok();
                self.tracker.finish(&row.planned, result, &refused, spend)?;
                if has_succeeded {
                    row.saved_journal.delete();
                }
                self.pending.shift_remove(key);
                return Ok(());
            }
            RowOutcome::OverBudget(why) if !row.is_inherited => {
                self.tracker.stop(Failure::new(FailureKind::Budget, why));
            }
            // The row was handed back, or this outcome is an earlier execution's. It is sent again.
            RowOutcome::Finished(_) | RowOutcome::OverBudget(_) | RowOutcome::Returned => {}
        }
        row.mark_unsent();
        row.needs_upload |= journal.is_empty() && row.saved_journal.exists();
        self.tracker.charge(spend)
    }

    /// Takes in the workers' heartbeats, and reports how many workers there are.
    fn process_heartbeats(&mut self, receiver: &mut BatchReceiver) {
        let mut warnings = Vec::new();
        for heartbeat in receiver.take_heartbeats() {
            warnings.extend(self.registry.unused_settings(&heartbeat, &self.settings.placeholders));
            if heartbeat.full_store.is_some() {
                self.storage_limit_reached.clone_from(&heartbeat.full_store);
            }
            warnings.extend(self.registry.record(heartbeat));
        }
        if !self.settings.server.is_connected() {
            self.registry.reset_timers();
        }
        warnings.extend(self.registry.remove_timed_out());
        for warning in warnings {
            self.warn(warning);
        }
        self.tracker.tally.workers = Some(self.registry.serving());
        (self.tracker.report)(&self.tracker.tally);
    }

    /// Waits out a failure of the server, saying so once.
    async fn wait_out(&mut self, outcome: Result<()>) -> Result<()> {
        let Err(error) = outcome else {
            self.outage = None;
            return Ok(());
        };
        let outage = self.outage.get_or_insert_with(Outage::begin);
        if let Some(warning) = outage.record(&self.settings.server, error)? {
            self.warn(warning);
        }
        tokio::time::sleep(HEARTBEAT_INTERVAL / 4).await;
        Ok(())
    }

    /// Hands out no more rows, saves the answers to those in flight, and deletes the stream.
    async fn close(&mut self, receiver: &mut BatchReceiver, in_flight: InFlight) -> Result<()> {
        while let Err(error) = receiver.batch_stream.close().await {
            self.wait_out(Err(error)).await?;
        }
        if in_flight == InFlight::Cancel {
            receiver.batch_stream.cancel().await;
        }
        self.process_heartbeats(receiver);
        while self.pending.values().any(|row| row.is_sent) {
            let is_over = self.registry.serving() == 0
                && receiver.batch_stream.keys("answer.*").await.is_ok_and(|keys| keys.is_empty());
            if is_over || receiver.batch_stream.is_deleted().await {
                break;
            }
            let received = self.receive(receiver).await?;
            self.wait_out(received).await?;
        }
        self.save_journals(&receiver.batch_stream).await?;
        // The budget was also charged by workers that died before they could answer.
        if let Ok(Some(total)) = budget::read(&receiver.batch_stream).await {
            self.tracker.charge(total.saturating_sub(self.tracker.saved_rows.spend))?;
        }
        while let Err(error) = self.delete(&receiver.batch_stream).await {
            self.wait_out(Err(error)).await?;
        }
        Ok(())
    }

    /// Keeps the journals of the rows that have no answer, and counts what they have paid.
    async fn save_journals(&mut self, batch_stream: &BatchStream) -> Result<()> {
        for key in Vec::from_iter(self.pending.keys().cloned()) {
            let journal = loop {
                match RowJournal::of(batch_stream, &key).read().await {
                    Ok(journal) => break journal,
                    Err(_) if batch_stream.is_deleted().await => return Ok(()),
                    Err(error) => self.wait_out(Err(error)).await?,
                }
            };
            let uncounted = self.pending[&key].save_journal(&journal)?;
            self.tracker.charge(uncounted)?;
        }
        Ok(())
    }

    async fn delete(&self, batch_stream: &BatchStream) -> Result<()> {
        batch_stream.delete().await?;
        std::fs::remove_file(StreamMarker::path(&self.tracker.saved_rows.folder)).ok();
        Ok(())
    }

    fn warn(&self, text: impl Into<String>) {
        (self.settings.warn)(text.into());
    }
}
