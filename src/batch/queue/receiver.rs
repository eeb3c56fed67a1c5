//! Receives row results and worker heartbeats from a batch's NATS stream.

use std::task::Poll;

use anyhow::{Result, anyhow};
use async_nats::Subscriber;
use async_nats::jetstream::Message;
use async_nats::jetstream::consumer::{PullConsumer, pull};
use futures::{FutureExt, StreamExt};

use super::batch_stream::BatchStream;
use super::messages::{HEARTBEAT_INTERVAL, Heartbeat};

/// A large answer comes in chunks afterwards, so these take little memory.
const ANSWERS_AT_ONCE: usize = 32;

/// The coordinator's subscriptions to one batch.
pub struct BatchReceiver {
    pub batch_stream: BatchStream,
    answers: PullConsumer,
    /// The request for answers that the server is serving.
    request: Option<pull::Batch>,
    heartbeats: Subscriber,
    /// The heartbeats that have come, until they are taken.
    new_heartbeats: Vec<Heartbeat>,
}

impl BatchReceiver {
    pub async fn new(batch_stream: BatchStream) -> Result<Self> {
        let answers = batch_stream.answers().await?;
        let heartbeats = batch_stream.heartbeats().await?;
        Ok(Self { batch_stream, answers, request: None, heartbeats, new_heartbeats: Vec::new() })
    }

    /// Waits for an answer or a heartbeat, at most one interval, and gives the answers so far.
    pub async fn receive(&mut self) -> Result<Vec<Message>> {
        self.batch_stream.server.require_connection()?;
        let mut request = match self.request.take() {
            Some(request) => request,
            None => {
                let max_messages = self.answers_at_once();
                let request =
                    self.answers.batch().max_messages(max_messages).expires(HEARTBEAT_INTERVAL);
                request.messages().await?
            }
        };
        let mut next = tokio::select! {
            answer = request.next() => Poll::Ready(answer),
            Some(heartbeat) = self.heartbeats.next() => {
                self.new_heartbeats.extend(serde_json::from_slice(&heartbeat.payload));
                Poll::Pending
            }
            () = tokio::time::sleep(HEARTBEAT_INTERVAL) => Poll::Pending,
        };
        let mut answers = Vec::new();
        loop {
            match next {
                Poll::Ready(Some(answer)) => answers.push(answer.map_err(|error| anyhow!(error))?),
                // The request has expired or is full, so the next call makes another.
                Poll::Ready(None) => return Ok(answers),
                Poll::Pending => {
                    self.request = Some(request);
                    return Ok(answers);
                }
            }
            next = futures::poll!(request.next());
        }
    }

    /// The server puts its `max_request_batch` in each consumer's config, and refuses a larger request.
    fn answers_at_once(&self) -> usize {
        match usize::try_from(self.answers.cached_info().config.max_batch) {
            Ok(limit @ 1..) => limit.min(ANSWERS_AT_ONCE),
            _ => ANSWERS_AT_ONCE,
        }
    }

    /// The heartbeats since this was last called.
    pub fn take_heartbeats(&mut self) -> Vec<Heartbeat> {
        while let Some(heartbeat) = self.heartbeats.next().now_or_never().flatten() {
            self.new_heartbeats.extend(serde_json::from_slice(&heartbeat.payload));
        }
        std::mem::take(&mut self.new_heartbeats)
    }
}
