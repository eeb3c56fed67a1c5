//! A row's journal in its batch's stream, from which another worker goes on at the same step.
//!
//! The journal's bytes are the messages of one subject, in order. Each is stored only if the one
//! before it is still the last. So of two workers that have the same row only one can go on, and
//! since a call that is unsafe to repeat waits until its start is stored, only one makes that call.

use std::time::{Duration, Instant};

use anyhow::Result;
use async_nats::header::NATS_MESSAGE_ID;
use async_nats::jetstream::message::PublishMessage;
use tokio_util::sync::CancellationToken;

use super::batch_stream::{BatchStream, unique_id};
use super::limits::{explain, is_conflict, is_full};
use super::messages::HEARTBEAT_INTERVAL;
use crate::session::Outbox;

/// How long a full store is waited for. The coordinator makes room meanwhile, if it can.
pub const FULL_STORE_TIMEOUT: Duration = HEARTBEAT_INTERVAL.saturating_mul(5);

pub struct RowJournal<'a> {
    batch_stream: &'a BatchStream,
    subject: String,
    /// The sequence number of its last message, as far as this process knows. 0 if it has none.
    last: u64,
}

/// Why a journal was not stored to its end.
pub enum UploadError {
    /// Another worker has written to it, so the row is no longer this one's.
    TakenOver,
    Refused(anyhow::Error),
}

impl<'a> RowJournal<'a> {
    /// The journal of the row with this key. It need not exist.
    pub fn of(batch_stream: &'a BatchStream, key: &str) -> Self {
        // The subject has three words, so the `*.*` by which a coordinator lists
        // rows and answers misses it.
        Self { batch_stream, subject: format!("journal.row.{key}"), last: 0 }
    }

    /// All that has been stored. What is written next follows it.
    pub async fn read(&mut self) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.last = 0;
        while let Some(message) = self.batch_stream.next_after(&self.subject, self.last).await? {
            bytes.extend_from_slice(&message.payload);
            self.last = message.sequence;
        }
        Ok(bytes)
    }

    pub async fn delete(&self) -> Result<()> {
        self.batch_stream.purge(&self.subject).await
    }

    /// Puts `bytes` in the place of whatever was stored.
    pub async fn replace(mut self, bytes: &[u8]) -> Result<()> {
        self.delete().await?;
        self.last = 0;
        for chunk in bytes.chunks(self.batch_stream.chunk_bytes()) {
            self.append(&unique_id(), chunk).await?;
        }
        Ok(())
    }

    /// Stores what a session writes, until it is dropped. A server that is away is waited for,
    /// unless `cancel` says that the row has been broken off.
    pub async fn upload(
        &mut self,
        mut outbox: Outbox,
        cancel: &CancellationToken,
    ) -> Result<(), UploadError> {
        while let Some(lines) = outbox.take().await {
            for chunk in lines.chunks(self.batch_stream.chunk_bytes()) {
                if let Err(upload_error) = self.append_with_retries(chunk, cancel).await {
                    outbox.give_up(match &upload_error {
                        UploadError::TakenOver => "another worker has taken the row over".into(),
                        UploadError::Refused(error) => explain(error),
                    });
                    return Err(upload_error);
                }
            }
            outbox.mark_stored(lines.len());
        }
        Ok(())
    }

    async fn append_with_retries(
        &mut self,
        chunk: &[u8],
        cancel: &CancellationToken,
    ) -> Result<(), UploadError> {
        let id = unique_id();
        let mut full_since = None;
        loop {
            let Err(error) = self.append(&id, chunk).await else { return Ok(()) };
            if is_conflict(&error) {
                // An earlier try may have been stored, and only its acknowledgement lost.
                match self.ends_with(&id).await {
                    Ok(true) => return Ok(()),
                    Ok(false) => return Err(UploadError::TakenOver),
                    Err(_) => {}
                }
            }
            let stays_full = is_full(&error)
                && full_since.get_or_insert_with(Instant::now).elapsed() > FULL_STORE_TIMEOUT;
            if stays_full || cancel.is_cancelled() {
                return Err(UploadError::Refused(error));
            }
            tokio::time::sleep(HEARTBEAT_INTERVAL / 4).await;
        }
    }

    async fn append(&mut self, id: &str, chunk: &[u8]) -> Result<()> {
        self.batch_stream.server.require_connection()?;
        let message = PublishMessage::build()
            .message_id(id)
            .expected_last_subject_sequence(self.last)
            .payload(chunk.to_vec().into());
        self.last = self.batch_stream.store(&self.subject, message).await?;
        Ok(())
    }

    /// Whether the last message has this id. If so, what is written next follows it.
    async fn ends_with(&mut self, id: &str) -> Result<bool> {
        let Some(last) = self.batch_stream.last(&self.subject).await? else { return Ok(false) };
        let has_id = last.headers.get(NATS_MESSAGE_ID).is_some_and(|found| found.as_str() == id);
        if has_id {
            self.last = last.sequence;
        }
        Ok(has_id)
    }
}
