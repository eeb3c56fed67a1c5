//! A worker's side of one batch's stream: it pulls rows, keeps its claim on each while a
//! [`RowRunner`] runs it, and publishes the answers.

use std::cell::RefCell;
use std::collections::HashSet;
use std::time::{Duration, Instant};

use anyhow::Result;
use async_nats::jetstream::consumer::PullConsumer;
use async_nats::jetstream::{AckKind, Message};
use futures::{StreamExt, stream};
use tokio::sync::SemaphorePermit;
use tokio_util::sync::CancellationToken;

use super::batch_stream::{BatchStream, OutgoingMessage, Readable, key_of};
use super::limits::is_full;
use super::messages::{BatchSpec, HEARTBEAT_INTERVAL, RowAnswer, RowOutcome};
use super::row_journal::{FULL_STORE_TIMEOUT, RowJournal};
use super::row_runner::{CannotRun, RowRunner};
use super::worker::WorkerContext;
use crate::batch::row_result::RowError;

/// How many workers may die with a row before it fails.
const MAX_ATTEMPTS: i64 = 3;

pub struct BatchWorker<'a> {
    pub runner: RowRunner<'a>,
    context: &'a WorkerContext<'a>,
    batch_stream: &'a BatchStream,
    /// How long the server waits for progress before it gives a row to another worker.
    timeout: Duration,
    /// No more rows are to be started.
    closed: CancellationToken,
    /// The rows that are running are to be broken off.
    cancel: CancellationToken,
    /// The keys of the rows that are running.
    running: RefCell<HashSet<String>>,
}

impl<'a> BatchWorker<'a> {
    /// Cancelling `closed` starts no more rows, and `cancel` breaks off those that run.
    pub fn new(
        context: &'a WorkerContext<'a>,
        batch_stream: &'a BatchStream,
        spec: Readable<BatchSpec>,
        closed: &CancellationToken,
        cancel: &CancellationToken,
    ) -> Result<Self, CannotRun> {
        let spec = spec.map_err(CannotRun::UnreadableSpec)?;
        let timeout = spec.timeout();
        let closed = closed.child_token();
        Ok(Self {
            runner: RowRunner::new(context, batch_stream, spec, &closed, cancel)?,
            context,
            batch_stream,
            timeout,
            closed,
            cancel: cancel.clone(),
            running: RefCell::default(),
        })
    }

    /// Returns when the batch has closed, or with the reason why this worker cannot run it.
    pub async fn take_rows(self, rows: &PullConsumer) -> Option<CannotRun> {
        let taken = stream::unfold((), async |()| Some((self.next_row(rows).await?, ())));
        taken
            .for_each_concurrent(None, async |(message, slot)| {
                let key = key_of(&message.subject);
                // After an outage the server may deliver a row to the worker that still has it.
                if !self.running.borrow_mut().insert(key.into()) {
                    return;
                }
                let work = self.process(&message, key, slot.as_ref());
                if let Err(error) = self.keeping_alive(&message, work).await
                    && !self.cancel.is_cancelled()
                {
                    self.context.warn_of_server(&error);
                }
                self.running.borrow_mut().remove(key);
                drop(slot);
            })
            .await;
        self.runner.into_refusal()
    }

    /// A row comes without a slot if the batch closed while it waited for one.
    async fn next_row(
        &self,
        rows: &PullConsumer,
    ) -> Option<(Message, Option<SemaphorePermit<'a>>)> {
        loop {
            // The slot is not held while asking, or a batch with no rows would slow the others.
            drop(self.slots(1).await?);
            match self.ask_for_row(rows).await {
                Ok(Some(message)) => {
                    // On its last attempt a row runs alone, so that it takes no other down with it.
                    let is_last = deliveries(&message) == MAX_ATTEMPTS;
                    let count = if is_last { self.context.worker.parallel } else { 1 };
                    let slot = self.keeping_alive(&message, self.slots(count)).await;
                    return Some((message, slot));
                }
                Ok(None) => {}
                // The batch has closed or the server is away. If it has closed, `closed` soon says so.
                Err(_) => {
                    self.closed
                        .run_until_cancelled(tokio::time::sleep(HEARTBEAT_INTERVAL / 4))
                        .await?
                }
            }
        }
    }

    /// Waits for `count` free slots, unless the batch closes first.
    async fn slots(&self, count: u32) -> Option<SemaphorePermit<'a>> {
        self.closed.run_until_cancelled(self.context.slots.acquire_many(count)).await?.ok()
    }

    /// The request is never abandoned, since a row that was on its way would wait for the timeout.
    async fn ask_for_row(&self, rows: &PullConsumer) -> Result<Option<Message>> {
        self.batch_stream.server.require_connection()?;
        let mut request =
            rows.batch().max_messages(1).expires(HEARTBEAT_INTERVAL).messages().await?;
        request.next().await.transpose().map_err(|error| anyhow::anyhow!(error))
    }

    /// Does `work`, and meanwhile tells the server not to give the row to another worker.
    async fn keeping_alive<T>(&self, message: &Message, work: impl Future<Output = T>) -> T {
        let mut work = std::pin::pin!(work);
        loop {
            match tokio::time::timeout(self.timeout / 4, &mut work).await {
                Ok(done) => return done,
                Err(_) if self.batch_stream.server.is_connected() => {
                    message.ack_with(AckKind::Progress).await.ok();
                }
                Err(_) => {}
            }
        }
    }

    /// Answers a row, and removes it. After an error it stays in the stream, and comes again.
    async fn process(
        &self,
        message: &Message,
        key: &str,
        slot: Option<&SemaphorePermit<'_>>,
    ) -> Result<()> {
        if deliveries(message) > 1 && self.batch_stream.is_answered(key).await? {
            self.batch_stream.remove_row(message).await;
            return Ok(());
        }
        let answer = if deliveries(message) > MAX_ATTEMPTS {
            let why = format!("{MAX_ATTEMPTS} workers died or fell silent while they ran this row");
            RowOutcome::Finished(Err(RowError::new("WorkerLost", why))).into()
        } else if slot.is_none() {
            RowOutcome::Returned.into()
        } else {
            match self.batch_stream.read(message).await? {
                Ok(row) => match self.runner.run(key, row).await? {
                    Some(answer) => answer,
                    // The worker that has taken it over answers it, and removes it.
                    None => return Ok(()),
                },
                Err(why) => self.queue_error(format!("the row cannot be read: {why}")).into(),
            }
        };
        let sent = self.send(key, answer).await?;
        self.batch_stream.remove_row(message).await;
        // The coordinator wants the journal of any other row. One that stays goes with the stream.
        if sent.journaled && matches!(sent.outcome, RowOutcome::Finished(Ok(_))) {
            RowJournal::of(self.batch_stream, key).delete().await.ok();
        }
        Ok(())
    }

    /// The answer has been paid for, so this goes on trying until nobody wants it. Gives what was
    /// sent, which is an error in place of an answer that is too large.
    async fn send(&self, key: &str, mut answer: RowAnswer) -> Result<RowAnswer> {
        let outgoing = match OutgoingMessage::new(&answer) {
            Ok(outgoing) => outgoing,
            Err(why) => {
                answer.outcome = self.queue_error(format!("the answer cannot be sent: {why}"));
                OutgoingMessage::new(&answer)?
            }
        };
        let mut has_warned = false;
        let subject = format!("answer.{key}");
        let mut refused_since = Instant::now();
        while let Err(error) = self.batch_stream.send(&subject, &outgoing).await {
            if answer.journaled && is_full(&error) && refused_since.elapsed() > FULL_STORE_TIMEOUT {
                if self.send_in_place_of_journal(key, &subject, &outgoing).await.is_ok() {
                    break;
                }
                refused_since = Instant::now();
            }
            // A lost connection is plain to both ends already.
            if self.batch_stream.server.is_connected() && !has_warned {
                has_warned = true;
                self.context.warn_of_unsent_answer(self.batch_stream, &error).await;
            }
            if self
                .cancel
                .run_until_cancelled(tokio::time::sleep(HEARTBEAT_INTERVAL))
                .await
                .is_none()
            {
                return Err(error);
            }
        }
        Ok(answer)
    }

    /// For a store that the row's own journal has filled. The coordinator has copied it by now.
    async fn send_in_place_of_journal(
        &self,
        key: &str,
        subject: &str,
        answer: &OutgoingMessage,
    ) -> Result<()> {
        let mut journal = RowJournal::of(self.batch_stream, key);
        let lines = journal.read().await?;
        journal.delete().await?;
        let sent = self.batch_stream.send(subject, answer).await;
        if sent.is_err() {
            journal.replace(&lines).await?;
        }
        sent
    }

    fn queue_error(&self, why: String) -> RowOutcome {
        self.runner.failed("QueueError", why)
    }
}

/// How many times the server has handed this row out.
fn deliveries(message: &Message) -> i64 {
    message.info().map_or(1, |info| info.delivered)
}
