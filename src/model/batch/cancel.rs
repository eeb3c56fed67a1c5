//! Asks providers to stop work on a job's batches.

use std::sync::Arc;

use super::api::ApiError;
use super::connection::Connection;
use super::submission::{SubmissionLookup, search};
use super::submission_log::{Entry, Record, SubmissionLog};
use super::{Notice, SUBMISSION_LOG_FILE};
use crate::model::Model;

/// Cancels each batch that has not ended, and says what became of it: with a warning, if it may
/// still be running. `models_with_id` gives the models, and so the keys, that it may have gone to.
pub async fn cancel_open_batches(
    submission_log: &mut SubmissionLog,
    models_with_id: impl Fn(&str) -> Vec<Arc<Model>>,
) -> Vec<Notice> {
    let mut notices = Vec::new();
    for entry in submission_log.open_entries() {
        let model = &entry.submission.model;
        let name = entry.id.clone().unwrap_or_else(|| format!("an unconfirmed batch to {model}"));
        let mut outcome = None;
        for connection in
            models_with_id(model).iter().filter_map(|model| Connection::for_model(model))
        {
            let tried = cancel(submission_log, &connection, &entry).await;
            // Another key's account may have it.
            let is_not_found = tried.as_ref().is_err_and(ApiError::is_not_found);
            outcome = Some(tried);
            if !is_not_found {
                break;
            }
        }
        notices.push(match outcome {
            None => Notice::Warning(format!("cannot cancel {name}: there is no key for {model}")),
            Some(Ok(notice)) => notice,
            Some(Err(failure)) if failure.is_not_found() => give_up(submission_log, &entry, &name),
            Some(Err(failure)) => Notice::Warning(format!("cannot cancel {name}: {failure}")),
        });
    }
    notices
}

/// Drops a batch that its provider does not have from the submission log.
fn give_up(submission_log: &mut SubmissionLog, entry: &Entry, name: &str) -> Notice {
    match submission_log.append(Record::Dropped { token: entry.submission.token.clone() }) {
        Ok(()) => Notice::Progress(format!(
            "the provider does not have {name}, so its calls may be sent again"
        )),
        Err(error) => Notice::Warning(format!("cannot write {SUBMISSION_LOG_FILE}: {error}")),
    }
}

async fn cancel(
    submission_log: &SubmissionLog,
    connection: &Connection,
    entry: &Entry,
) -> Result<Notice, ApiError> {
    let id = match &entry.id {
        Some(id) => id.clone(),
        None => match search(connection, &entry.submission, &mut submission_log.ids()).await? {
            SubmissionLookup::Found(id) => id,
            SubmissionLookup::Absent => {
                return Ok(Notice::Progress("an unconfirmed batch never arrived".into()));
            }
            SubmissionLookup::Undecided(id) => {
                return Ok(Notice::Warning(format!(
                    "{id} may be this job's or another's, so it is not cancelled; the provider's \
                     console can do that"
                )));
            }
        },
    };
    let batch = connection.batch(&id).await?;
    if batch.has_ended {
        // Results that are no longer kept are found out here, so that their calls are given up.
        connection.results(&batch, &entry.submission.token).await?;
        return Ok(Notice::Progress(format!("{id} has already ended")));
    }
    connection.cancel(&id).await?;
    Ok(Notice::Progress(format!("cancelled {id}")))
}
