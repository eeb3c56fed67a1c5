//! One batch's JetStream stream, `fa-batch-ID`, and its subjects.
//!
//! | Under `fa.batch.ID.` | Holds |
//! |---|---|
//! | `brief` | The [`BatchSpec`] |
//! | `row.KEY`, `answer.KEY` | Each until its one consumer acknowledges it |
//! | `journal.row.KEY` | A row's journal, until the row has ended |
//! | `spent` | What a budget has been charged |
//! | `part` | The chunks of a message that is over the server's limit |
//!
//! Heartbeats (`presence`) and cancellations (`cancel`) are not stored, and go under `fa.live.ID.`.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Result, anyhow};
use async_nats::jetstream::Message;
use async_nats::jetstream::consumer::{PullConsumer, pull};
use async_nats::jetstream::context::ConsumerInfoErrorKind;
use async_nats::jetstream::message::{PublishMessage, StreamMessage};
use async_nats::jetstream::stream::{self, RawMessageError, RawMessageErrorKind, Stream};
use async_nats::{HeaderMap, Subscriber};
use futures::{StreamExt, TryStreamExt};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::limits::{Limit, is_full};
use super::messages::{BatchSpec, Heartbeat};
use super::server::NatsServer;
use crate::Locked;
use crate::encoding::{INPUT_LIMIT, MIB};

const STREAM_PREFIX: &str = "fa-batch-";
const WORKERS: &str = "workers";
const COORDINATOR: &str = "coordinator";
/// The header that lists a large message's chunks, by their sequence numbers.
const CHUNKS_HEADER: &str = "Fa-Parts";
/// The sizes to ask for where a stream must declare one, which the server then reserves.
const LARGEST_STREAM: i64 = 256 << 20;
const SMALLEST_STREAM: i64 = 16 << 10;

/// A handle to a batch's stream, which may not exist yet, or any longer.
#[derive(Clone)]
pub struct BatchStream {
    pub id: String,
    pub server: NatsServer,
    stream: Stream<()>,
    /// The limit on storage for which a message was last refused.
    limit_reached: Arc<Mutex<Option<Limit>>>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    /// Workers can take rows.
    Open,
    /// No more rows are handed out, but answers are still wanted.
    Closed,
    Deleted,
}

/// Why a message can never be sent or read, however often that is tried.
#[derive(Debug, thiserror::Error)]
pub enum PayloadError {
    #[error("it is larger than the queue's limit of {} MiB", INPUT_LIMIT / MIB)]
    TooLarge,
    #[error("it is missing")]
    Missing,
    #[error("a piece of it is missing")]
    MissingChunk,
    #[error("{0}")]
    Encode(serde_json::Error),
    #[error("{0}; the run and its workers need the same version of fa")]
    Decode(serde_json::Error),
}

/// A message's content, or why it will never be readable.
pub type Readable<T> = Result<T, PayloadError>;

/// A message that is ready to send. The server drops a copy that is sent again after a timeout.
pub struct OutgoingMessage {
    id: String,
    body: Vec<u8>,
}

impl OutgoingMessage {
    pub fn new(content: &impl Serialize) -> Result<Self, PayloadError> {
        let body = serde_json::to_vec(content).map_err(PayloadError::Encode)?;
        if body.len() > INPUT_LIMIT {
            return Err(PayloadError::TooLarge);
        }
        Ok(Self { id: unique_id(), body })
    }

    /// Makes it a new message, which is not dropped as a copy.
    pub fn renew(&mut self) {
        self.id = unique_id();
    }
}

pub fn unique_id() -> String {
    uuid::Uuid::new_v4().simple().to_string()
}

/// The last word of a row's or an answer's subject.
pub fn key_of(subject: &str) -> &str {
    subject.rsplit('.').next().unwrap_or_default()
}

impl BatchStream {
    pub async fn named(server: &NatsServer, id: &str) -> Result<Self> {
        let stream = server.jetstream.get_stream_no_info(format!("{STREAM_PREFIX}{id}")).await?;
        Ok(Self { id: id.into(), server: server.clone(), stream, limit_reached: Arc::default() })
    }

    /// The ids of all the batches on the server.
    pub async fn list(server: &NatsServer) -> Result<Vec<String>> {
        server.require_connection()?;
        let names: Vec<_> = server.jetstream.stream_names().try_collect().await?;
        Ok(names
            .iter()
            .filter_map(|name| name.strip_prefix(STREAM_PREFIX))
            .map(Into::into)
            .collect())
    }

    pub fn name(&self) -> String {
        format!("{STREAM_PREFIX}{}", self.id)
    }

    pub fn subject(&self, rest: &str) -> String {
        format!("fa.batch.{}.{rest}", self.id)
    }

    /// Makes the stream. It is [`Phase::Closed`] until [`Self::open`].
    pub async fn create(&self, spec: &BatchSpec) -> Result<()> {
        let mut config = stream::Config {
            name: self.name(),
            subjects: vec![self.subject(">")],
            retention: stream::RetentionPolicy::WorkQueue,
            // At its size limit, a stream would by default drop its oldest messages.
            discard: stream::DiscardPolicy::New,
            ..Default::default()
        };
        let spec =
            OutgoingMessage::new(spec).map_err(|why| anyhow!("the batch's settings: {why}"))?;
        while let Err(error) = self.server.jetstream.create_stream(config.clone()).await {
            let error = error.into();
            if Limit::of(&error) == Some(Limit::SizeRequired) && config.max_bytes <= 0 {
                config.max_bytes = LARGEST_STREAM;
            } else if is_full(&error) && config.max_bytes > SMALLEST_STREAM {
                config.max_bytes /= 2;
            } else {
                return Err(error);
            }
        }
        self.send("brief", &spec).await
    }

    /// Lets workers take rows. A row goes to another worker after `timeout` without progress.
    pub async fn open(&self, timeout: Duration) -> Result<()> {
        self.consumer(WORKERS, "row.*", timeout).await?;
        Ok(())
    }

    /// Stops handing out rows, by deleting the workers' consumer.
    pub async fn close(&self) -> Result<()> {
        if self.phase().await? == Phase::Open {
            self.stream.delete_consumer(WORKERS).await?;
        }
        Ok(())
    }

    pub async fn delete(&self) -> Result<()> {
        if self.phase().await? != Phase::Deleted {
            self.server.jetstream.delete_stream(self.name()).await?;
        }
        Ok(())
    }

    pub async fn phase(&self) -> Result<Phase> {
        self.server.require_connection()?;
        match self.stream.consumer_info(WORKERS).await {
            Ok(_) => Ok(Phase::Open),
            Err(error) if error.kind() == ConsumerInfoErrorKind::NotFound => Ok(Phase::Closed),
            Err(error) if error.kind() == ConsumerInfoErrorKind::StreamNotFound => {
                Ok(Phase::Deleted)
            }
            Err(error) => Err(error.into()),
        }
    }

    /// False also if the server cannot be asked.
    pub async fn is_deleted(&self) -> bool {
        self.phase().await.is_ok_and(|phase| phase == Phase::Deleted)
    }

    /// The consumer that all the workers pull rows from.
    pub async fn rows(&self) -> Result<PullConsumer> {
        self.stream.get_consumer(WORKERS).await.map_err(|error| anyhow!(error))
    }

    /// The consumer that the coordinator pulls answers from.
    pub async fn answers(&self) -> Result<PullConsumer> {
        // An answer is saved at once, so one that is unacknowledged for this long was lost.
        self.consumer(COORDINATOR, "answer.*", Duration::from_secs(5)).await
    }

    async fn consumer(&self, name: &str, filter: &str, ack_wait: Duration) -> Result<PullConsumer> {
        let config = pull::Config {
            durable_name: Some(name.into()),
            filter_subject: self.subject(filter),
            ack_wait,
            // The defaults would cap the rows in flight at 1,000 and the workers at 512.
            max_ack_pending: -1,
            max_waiting: 1 << 16,
            ..Default::default()
        };
        Ok(self.stream.get_or_create_consumer(name, config).await?)
    }

    pub async fn spec(&self) -> Result<Readable<BatchSpec>> {
        match self.last("brief").await? {
            Some(stored) => self.unpack(Some(&stored.headers), &stored.payload).await,
            None => Ok(Err(PayloadError::Missing)),
        }
    }

    /// The newest stored message of a subject.
    pub async fn last(&self, subject: &str) -> Result<Option<StreamMessage>> {
        none_if_missing(self.stream.get_last_raw_message_by_subject(&self.subject(subject)).await)
    }

    /// The subject's first message whose sequence number is above `sequence`.
    pub async fn next_after(&self, subject: &str, sequence: u64) -> Result<Option<StreamMessage>> {
        self.server.require_connection()?;
        let subject = self.subject(subject);
        none_if_missing(self.stream.get_first_raw_message_by_subject(subject, sequence + 1).await)
    }

    /// The keys of the stored messages that fit `filter`, at one moment.
    pub async fn keys(&self, filter: &str) -> Result<HashSet<String>> {
        let subjects = self.stream.info_with_subjects(self.subject(filter)).await?;
        Ok(subjects.map_ok(|(subject, _)| key_of(&subject).to_owned()).try_collect().await?)
    }

    pub async fn withdraw_row(&self, key: &str) -> Result<()> {
        self.purge(&format!("row.{key}")).await
    }

    /// Deletes all the messages of a subject.
    pub async fn purge(&self, subject: &str) -> Result<()> {
        self.server.require_connection()?;
        self.stream.purge().filter(self.subject(subject)).await?;
        Ok(())
    }

    /// Removes a row that no worker has, and gives its key. It is taken as a worker would take it,
    /// so none can get it meanwhile.
    pub async fn take_back_row(&self) -> Result<Option<String>> {
        let mut request = self.rows().await?.fetch().max_messages(1).messages().await?;
        let Some(row) = request.next().await else { return Ok(None) };
        let row = row.map_err(|error| anyhow!(error))?;
        row.double_ack().await.map_err(|error| anyhow!(error))?;
        self.discard_chunks(&row).await;
        Ok(Some(key_of(&row.subject).into()))
    }

    /// The limit on storage for which a message was refused since this was last called.
    pub fn take_limit_reached(&self) -> Option<Limit> {
        self.limit_reached.locked().take()
    }

    /// The most that one message may hold.
    pub fn chunk_bytes(&self) -> usize {
        // Half leaves room for headers, and for the base64 in which a chunk is read back.
        (self.server.client.max_payload() / 2).max(1)
    }

    /// Publishes a message, in chunks if it is large. Returns once the server has stored it.
    pub async fn send(&self, subject: &str, outgoing: &OutgoingMessage) -> Result<()> {
        self.server.require_connection()?;
        let mut chunks = Vec::new();
        let sent = self.send_in_chunks(subject, outgoing, &mut chunks).await;
        // After any other error the message may have been stored, and would need its chunks.
        if sent.as_ref().is_err_and(is_full) {
            for sequence in chunks {
                self.discard(sequence).await;
            }
        }
        sent
    }

    /// `chunks` collects the sequence numbers of the chunks that were stored.
    async fn send_in_chunks(
        &self,
        subject: &str,
        outgoing: &OutgoingMessage,
        chunks: &mut Vec<u64>,
    ) -> Result<()> {
        let mut message = PublishMessage::build().message_id(&outgoing.id);
        if outgoing.body.len() <= self.chunk_bytes() {
            message = message.payload(outgoing.body.clone().into());
        } else {
            for chunk in outgoing.body.chunks(self.chunk_bytes()) {
                let chunk = PublishMessage::build().payload(chunk.to_vec().into());
                chunks.push(self.store("part", chunk).await?);
            }
            let listed: Vec<_> = chunks.iter().map(u64::to_string).collect();
            message = message.header(CHUNKS_HEADER, listed.join(" "));
        }
        self.store(subject, message).await?;
        Ok(())
    }

    /// Publishes one message that fits the server's limit, and gives its sequence number.
    pub async fn store(&self, subject: &str, message: PublishMessage) -> Result<u64> {
        let sent = self.server.jetstream.send_publish(self.subject(subject), message).await?;
        let error = match sent.await {
            Ok(stored) => return Ok(stored.sequence),
            Err(error) => error.into(),
        };
        if is_full(&error) {
            *self.limit_reached.locked() = Limit::of(&error);
        }
        Err(error)
    }

    /// Decodes a message, first fetching its chunks if it has any.
    pub async fn read<T: DeserializeOwned>(&self, message: &Message) -> Result<Readable<T>> {
        self.unpack(message.headers.as_ref(), &message.payload).await
    }

    async fn unpack<T: DeserializeOwned>(
        &self,
        headers: Option<&HeaderMap>,
        payload: &[u8],
    ) -> Result<Readable<T>> {
        let mut body = payload.to_vec();
        for sequence in chunk_sequences(headers) {
            match none_if_missing(self.stream.get_raw_message(sequence).await)? {
                None => return Ok(Err(PayloadError::MissingChunk)),
                Some(_) if body.len() > INPUT_LIMIT => return Ok(Err(PayloadError::TooLarge)),
                Some(chunk) => body.extend_from_slice(&chunk.payload),
            }
        }
        Ok(serde_json::from_slice(&body).map_err(PayloadError::Decode))
    }

    /// Takes a saved answer out of the stream. If that fails, it comes again.
    pub async fn remove_answer(&self, answer: &Message) {
        if answer.ack().await.is_ok() {
            self.discard_chunks(answer).await;
        }
    }

    /// Waits for the server, which might otherwise answer the next request with this row again.
    pub async fn remove_row(&self, row: &Message) {
        if row.double_ack().await.is_ok() {
            self.discard_chunks(row).await;
        }
    }

    /// Whether a row that has been delivered again has been answered after all.
    pub async fn is_answered(&self, key: &str) -> Result<bool> {
        Ok(self.last(&format!("answer.{key}")).await?.is_some()
            || self.last(&format!("row.{key}")).await?.is_none())
    }

    async fn discard_chunks(&self, message: &Message) {
        for sequence in chunk_sequences(message.headers.as_ref()) {
            self.discard(sequence).await;
        }
    }

    /// A message that cannot be deleted now goes with the stream.
    pub async fn discard(&self, sequence: u64) {
        if self.server.is_connected() {
            self.stream.delete_message(sequence).await.ok();
        }
    }

    pub async fn send_heartbeat(&self, heartbeat: &Heartbeat) {
        self.publish_live("presence", serde_json::to_vec(heartbeat).unwrap_or_default()).await;
    }

    pub async fn heartbeats(&self) -> Result<Subscriber> {
        self.subscribe_live("presence").await
    }

    /// Tells the workers to break off their rows.
    pub async fn cancel(&self) {
        self.publish_live("cancel", Vec::new()).await;
    }

    pub async fn cancellations(&self) -> Result<Subscriber> {
        self.subscribe_live("cancel").await
    }

    /// Publishes without storing. Both sides cope with a message that is lost.
    async fn publish_live(&self, topic: &str, body: Vec<u8>) {
        if self.server.is_connected() {
            self.server.client.publish(self.live_subject(topic), body.into()).await.ok();
        }
    }

    async fn subscribe_live(&self, topic: &str) -> Result<Subscriber> {
        Ok(self.server.client.subscribe(self.live_subject(topic)).await?)
    }

    fn live_subject(&self, topic: &str) -> String {
        format!("fa.live.{}.{topic}", self.id)
    }
}

/// The sequence numbers of a large message's chunks.
fn chunk_sequences(headers: Option<&HeaderMap>) -> Vec<u64> {
    let Some(listed) = headers.and_then(|headers| headers.get(CHUNKS_HEADER)) else {
        return Vec::new();
    };
    listed.as_str().split(' ').filter_map(|sequence| sequence.parse().ok()).collect()
}

fn none_if_missing(read: Result<StreamMessage, RawMessageError>) -> Result<Option<StreamMessage>> {
    match read {
        Err(error) if error.kind() == RawMessageErrorKind::NoMessageFound => Ok(None),
        read => Ok(Some(read?)),
    }
}
