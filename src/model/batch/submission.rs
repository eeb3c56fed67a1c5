//! The life of one submission: it is recorded, sent, polled until it ends, and read.

use std::sync::Arc;
use std::time::Duration;

use reqwest::StatusCode;
use tokio::time::sleep;

use super::api::{ApiError, Batch, BatchApi, CallResult, Results, ValidationError};
use super::connection::Connection;
use super::submission_log::{Entry, Record, Submission, new_token};
use super::{Batcher, Notice, SUBMISSION_LOG_FILE};
use crate::model::{ErrorKind, ModelError};
use crate::session::Digest;
use crate::text::count;

const FIRST_POLL: Duration = Duration::from_millis(500);
const LONGEST_POLL: Duration = Duration::from_secs(60);
/// How long a batch that has reached its provider may take to appear in the list.
const LISTING_DELAY: Duration = Duration::from_secs(5);
/// By how many seconds this machine's clock may be ahead of the provider's.
const MAX_CLOCK_SKEW: i64 = 24 * 3600;

/// Why a submission has no results.
pub enum SubmissionError {
    /// The account's queue is too full for so many calls.
    QueueFull(ModelError),
    /// The provider did not take it, and it cost nothing.
    Failed(ModelError),
    /// The provider may have it.
    Unknown(ModelError),
}

/// What a provider's list says of a submission whose id was never learnt.
pub enum SubmissionLookup {
    Found(String),
    Absent,
    /// It may be this batch, which only the batch's results can tell.
    Undecided(String),
}

/// Sends calls as one batch, and waits for their results.
pub async fn send(
    batcher: &Batcher,
    connection: &Connection,
    calls: Vec<Digest>,
    bodies: Vec<String>,
) -> Result<Results, SubmissionError> {
    let submission = Arc::new(Submission {
        token: new_token(),
        model: connection.model.clone(),
        at: jiff::Timestamp::now().as_second(),
        calls,
    });
    let tracker = Tracker { batcher, connection, submission: &submission };
    if let Err(error) = batcher.record(Record::Sending(submission.clone())) {
        tracker.record_dropped();
        let why = format!(
            "the call was not sent, since {SUBMISSION_LOG_FILE} cannot be written: {error}"
        );
        return Err(SubmissionError::Unknown(ModelError::new(ErrorKind::Rejected, why)));
    }
    let id = match connection.create(&submission, bodies).await {
        Ok(batch) => batch.id,
        Err(failure) => {
            let found = if failure.may_have_worked { tracker.find().await? } else { None };
            let Some(id) = found else {
                tracker.record_dropped();
                return Err(submission_error(failure));
            };
            id
        }
    };
    tracker.record_accepted(&id);
    tracker.announce("sent", &id);
    sleep(FIRST_POLL).await;
    tracker.follow(&id).await
}

/// Waits for the results of an earlier execution's submission. A call with none may be sent again.
pub async fn collect(batcher: &Batcher, connection: &Connection, entry: &Entry) -> Results {
    let tracker = Tracker { batcher, connection, submission: &entry.submission };
    let followed = async {
        let id = match &entry.id {
            Some(id) => id.clone(),
            None => {
                let Some(id) = tracker.find().await? else {
                    tracker.record_dropped();
                    return Ok(Results::new());
                };
                tracker.record_accepted(&id);
                id
            }
        };
        tracker.announce("collecting", &id);
        tracker.follow(&id).await
    };
    match followed.await {
        Ok(results) => results,
        Err(SubmissionError::QueueFull(_) | SubmissionError::Failed(_)) => Results::new(),
        Err(SubmissionError::Unknown(error)) => tracker.for_every_call(&CallResult::Unknown(error)),
    }
}

/// Looks for a submission among the provider's batches, apart from those in `others`. It adds to
/// them each batch that turns out to be another's.
pub async fn search(
    connection: &Connection,
    submission: &Submission,
    others: &mut Vec<String>,
) -> Result<SubmissionLookup, ApiError> {
    let mut found = SubmissionLookup::Absent;
    for batch in connection.batches_since(submission.at - MAX_CLOCK_SKEW).await? {
        if batch.token.as_ref() == Some(&submission.token) {
            return Ok(SubmissionLookup::Found(batch.id));
        }
        // Anthropic's batches carry no label, so only the ids of their calls tell them apart.
        let is_candidate = connection.api == BatchApi::Anthropic
            && batch.calls == submission.calls.len() as u64
            && !others.contains(&batch.id);
        if !is_candidate {
            continue;
        }
        if !batch.has_ended {
            found = SubmissionLookup::Undecided(batch.id);
        } else if connection.results(&batch, &submission.token).await?.is_empty() {
            others.push(batch.id);
        } else {
            return Ok(SubmissionLookup::Found(batch.id));
        }
    }
    Ok(found)
}

fn submission_error(failure: ApiError) -> SubmissionError {
    let ApiError { mut error, status, .. } = failure;
    let is_queue_full = error.kind == ErrorKind::RateLimited && error.message.contains("queue");
    error.message = format!("the batch was not accepted: {}", error.message);
    if is_queue_full || status == Some(StatusCode::PAYLOAD_TOO_LARGE) {
        return SubmissionError::QueueFull(error);
    }
    if status == Some(StatusCode::NOT_FOUND) {
        error.message += ". If this server has no batch API, leave out --provider-batch";
    }
    SubmissionError::Failed(error)
}

/// A batch has one model and one key, so these are no fault of the line that first met them.
fn holds_for_every_line(error: &ModelError) -> bool {
    matches!(error.kind, ErrorKind::NotFound | ErrorKind::Unauthorized | ErrorKind::OutOfCredit)
}

/// Waits that grow by half each time, up to a minute.
struct Backoff(Duration);

impl Backoff {
    fn new() -> Self {
        Self(FIRST_POLL)
    }

    async fn wait(&mut self) {
        self.0 = self.0.mul_f64(1.5).min(LONGEST_POLL);
        sleep(self.0).await;
    }
}

/// Follows one submission at its provider, and keeps the submission log and the user up to date.
struct Tracker<'a> {
    batcher: &'a Batcher,
    connection: &'a Connection,
    submission: &'a Submission,
}

impl Tracker<'_> {
    /// The id of a submission whose sending got no answer. `None` if it never arrived.
    async fn find(&self) -> Result<Option<String>, SubmissionError> {
        let mut others = self.batcher.known_ids();
        let mut backoff = Backoff::new();
        let mut was_absent = false;
        let mut has_announced = false;
        let mut has_warned = false;
        loop {
            match search(self.connection, self.submission, &mut others).await {
                Ok(SubmissionLookup::Found(id)) => return Ok(Some(id)),
                Ok(SubmissionLookup::Absent) if was_absent => return Ok(None),
                Ok(SubmissionLookup::Absent) => {
                    was_absent = true;
                    sleep(LISTING_DELAY).await;
                }
                Ok(SubmissionLookup::Undecided(id)) if !has_announced => {
                    has_announced = true;
                    self.batcher.notify(Notice::Progress(format!(
                        "{} were sent with no confirmation; waiting for {id}, which may hold them",
                        count(self.submission.calls.len(), "call")
                    )));
                }
                Ok(SubmissionLookup::Undecided(_)) => {}
                Err(failure) => {
                    let what = "tell whether a batch arrived";
                    self.warn_or_give_up(failure, what, &mut has_warned)?;
                }
            }
            backoff.wait().await;
        }
    }

    /// Polls the batch until it has ended, and reads its results.
    async fn follow(&self, id: &str) -> Result<Results, SubmissionError> {
        let followed = self.poll(id).await;
        self.batcher.clear_progress(id);
        let (batch, mut results) = followed?;
        self.batcher.record(Record::Ended { token: self.submission.token.clone() }).ok();
        if !batch.errors.is_empty() {
            self.record_dropped();
            return self.refused_in_validation(batch);
        }
        if batch.is_cancelled {
            for call in &self.submission.calls {
                results.entry(*call).or_insert(CallResult::Cancelled);
            }
        }
        let is_reply = |result: &&CallResult| matches!(result, CallResult::ModelReply(_));
        let replies = results.values().filter(is_reply).count();
        let calls = count(self.submission.calls.len(), "call");
        self.batcher.notify(Notice::Progress(format!("{id} ended: {replies} of {calls} answered")));
        Ok(results)
    }

    async fn poll(&self, id: &str) -> Result<(Batch, Results), SubmissionError> {
        let mut backoff = Backoff::new();
        let mut has_warned = false;
        loop {
            match self.results_if_ended(id).await {
                Ok(Some(ended)) => return Ok(ended),
                Ok(None) => has_warned = false,
                Err(failure) => {
                    self.warn_or_give_up(failure, &format!("read {id}"), &mut has_warned)?
                }
            }
            backoff.wait().await;
        }
    }

    async fn results_if_ended(&self, id: &str) -> Result<Option<(Batch, Results)>, ApiError> {
        let batch = self.connection.batch(id).await?;
        self.batcher.set_progress(id, self.submission.calls.len(), batch.finished_calls);
        if !batch.has_ended {
            return Ok(None);
        }
        let results = self.connection.results(&batch, &self.submission.token).await?;
        Ok(Some((batch, results)))
    }

    /// Fails unless the error may pass. An outage is waited out however long it lasts, with one
    /// warning, since the batch goes on without fa.
    fn warn_or_give_up(
        &self,
        failure: ApiError,
        what: &str,
        has_warned: &mut bool,
    ) -> Result<(), SubmissionError> {
        if !failure.error.is_retryable() {
            self.batcher.record(Record::Unreadable { token: self.submission.token.clone() }).ok();
            let why = format!(
                "cannot {what}: {}. Its calls may be paid for, and are not sent again. Go on with \
                 the key and the URL that sent them, or give them up with --cancel-batches",
                failure.error.message.trim_end_matches('.')
            );
            return Err(SubmissionError::Unknown(ModelError::new(ErrorKind::Rejected, why)));
        }
        if !*has_warned {
            *has_warned = true;
            let warning = format!("cannot {what} for now, and will keep trying: {failure}");
            self.batcher.notify(Notice::Warning(warning));
        }
        Ok(())
    }

    /// OpenAI checks a batch after accepting it, and runs none of it if one line is at fault.
    fn refused_in_validation(&self, batch: Batch) -> Result<Results, SubmissionError> {
        let blameless = ModelError::transient("its batch was refused for another call's fault");
        let mut results = self.for_every_call(&CallResult::Failed(blameless));
        for ValidationError { line, mut error } in batch.errors {
            error.message = format!("{} was refused: {}", batch.id, error.message);
            let call = line.and_then(|line| self.submission.calls.get(line.checked_sub(1)?));
            match call {
                _ if error.kind == ErrorKind::RateLimited => {
                    self.batcher.notify(Notice::Progress(error.message.clone()));
                    return Err(SubmissionError::QueueFull(error));
                }
                Some(call) if !holds_for_every_line(&error) => {
                    results.insert(*call, CallResult::Failed(error))
                }
                _ => return Err(SubmissionError::Failed(error)),
            };
        }
        Ok(results)
    }

    fn for_every_call(&self, result: &CallResult) -> Results {
        self.submission.calls.iter().map(|call| (*call, result.clone())).collect()
    }

    fn record_accepted(&self, id: &str) {
        let accepted = Record::Accepted { token: self.submission.token.clone(), id: id.into() };
        // If this record is lost, a resume finds the batch in the provider's list.
        if let Err(error) = self.batcher.record(accepted) {
            self.batcher
                .notify(Notice::Warning(format!("cannot write {SUBMISSION_LOG_FILE}: {error}")));
        }
    }

    /// If this record is lost, a resume finds out the same from the provider.
    fn record_dropped(&self) {
        self.batcher.record(Record::Dropped { token: self.submission.token.clone() }).ok();
    }

    fn announce(&self, verb: &str, id: &str) {
        let Submission { calls, model, .. } = self.submission;
        self.batcher.set_progress(id, calls.len(), 0);
        let calls = count(calls.len(), "call");
        self.batcher.notify(Notice::Progress(format!("{verb} {id}: {calls} to {model}")));
    }
}
