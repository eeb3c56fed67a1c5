//! The coordinator's ear on a batch's stream: answers, and workers' signs of life.

use anyhow::{Result, anyhow};
use async_nats::Subscriber;
use async_nats::jetstream::Message;
use async_nats::jetstream::consumer::{PullConsumer, pull};
use futures::{FutureExt, StreamExt};

use super::BEAT;
use super::channel::Channel;
use super::messages::Presence;

/// A large answer comes in pieces afterwards, so these take little memory.
const ANSWERS_AT_ONCE: usize = 32;

pub struct Link {
    pub channel: Channel,
    answers: PullConsumer,
    /// The request for answers that the server is serving.
    request: Option<pull::Batch>,
    presences: Subscriber,
    heard: Vec<Presence>,
}

impl Link {
    pub async fn new(channel: Channel) -> Result<Self> {
        let (answers, presences) = (channel.answers().await?, channel.presences().await?);
        Ok(Self { channel, answers, request: None, presences, heard: Vec::new() })
    }

    /// Waits for a beat at most, or until there is news, and gives the answers that have come.
    pub async fn receive(&mut self) -> Result<Vec<Message>> {
        self.channel.server.require_connection()?;
        let mut request = match self.request.take() {
            Some(request) => request,
            None => {
                let request = self.answers.batch().max_messages(ANSWERS_AT_ONCE).expires(BEAT);
                request.messages().await?
            }
        };
        let mut next = tokio::select! {
            answer = request.next() => Some(answer),
            Some(presence) = self.presences.next() => {
                self.heard.extend(serde_json::from_slice(&presence.payload));
                None
            }
            () = tokio::time::sleep(BEAT) => None,
        };
        let mut answers = Vec::new();
        loop {
            match next {
                Some(Some(answer)) => answers.push(answer.map_err(|error| anyhow!(error))?),
                Some(None) => return Ok(answers),
                None => {
                    self.request = Some(request);
                    return Ok(answers);
                }
            }
            next = request.next().now_or_never();
        }
    }

    /// The signs of life since this was last called.
    pub fn take_presences(&mut self) -> Vec<Presence> {
        while let Some(presence) = self.presences.next().now_or_never().flatten() {
            self.heard.extend(serde_json::from_slice(&presence.payload));
        }
        std::mem::take(&mut self.heard)
    }
}
