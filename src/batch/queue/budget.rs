//! One budget for all the workers. The total is a message in the stream, and a worker replaces it
//! only if no other has done so since it read it.

use std::sync::Mutex;

use anyhow::{Context, Result};
use async_nats::jetstream::context::{PublishError, PublishErrorKind};
use async_nats::jetstream::message::PublishMessage;
use async_trait::async_trait;

use super::BEAT;
use super::channel::Channel;
use crate::Locked;
use crate::environment::policy::Budget;
use crate::message::Spend;
use crate::runtime::{Account, Failure, Meter};

const SUBJECT: &str = "spent";

/// The total, in which `calls` includes those in flight, and its sequence number.
pub async fn read(channel: &Channel) -> Result<Option<(Spend, u64)>> {
    channel.server.require_connection()?;
    let Some(stored) = channel.last(SUBJECT).await? else { return Ok(None) };
    Ok(Some((serde_json::from_slice(&stored.payload)?, stored.sequence)))
}

/// False if the total is no longer the one at `sequence`, which is 0 for the first.
pub async fn replace(channel: &Channel, sequence: u64, total: Spend) -> Result<bool> {
    let message = PublishMessage::build()
        .expected_last_subject_sequence(sequence)
        .payload(serde_json::to_vec(&total)?.into());
    if let Err(error) = channel.store(SUBJECT, message).await {
        let kind = error.downcast_ref().map(PublishError::kind);
        return if kind == Some(PublishErrorKind::WrongLastSequence) {
            Ok(false)
        } else {
            Err(error)
        };
    }
    if sequence > 0 {
        // The caller must hear of the write at once: cancelled here, it would add its news twice.
        let channel = channel.clone();
        tokio::spawn(async move { channel.discard(sequence).await });
    }
    Ok(true)
}

pub struct SharedAccount {
    channel: Channel,
    budget: Budget,
    /// What this worker has paid and released since it last wrote the total.
    unsent: Mutex<(Spend, u64)>,
    /// This worker's own rows take turns, rather than spoil each other's writes.
    writing: tokio::sync::Mutex<()>,
}

impl SharedAccount {
    pub fn new(channel: Channel, budget: Budget) -> Self {
        Self { channel, budget, unsent: Mutex::default(), writing: Default::default() }
    }

    /// If this fails, the next reservation carries the same news.
    pub async fn flush(&self) {
        self.update(false).await.ok();
    }

    /// The inner result is the budget's decision on one more call, if that is asked for.
    async fn update(&self, reserve: bool) -> Result<Result<(), Failure>> {
        let _turn = self.writing.lock().await;
        loop {
            let (before, sequence) = read(&self.channel).await?.context("the budget is missing")?;
            let (paid, released) = *self.unsent.locked();
            let mut total = before;
            total += paid;
            total.calls = total.calls.saturating_sub(released);
            let decision =
                if reserve { Meter::shared(self.budget, total).reserve().await } else { Ok(()) };
            total.calls = total.calls.saturating_add((reserve && decision.is_ok()).into());
            if total == before || replace(&self.channel, sequence, total).await? {
                let mut unsent = self.unsent.locked();
                *unsent = (unsent.0.beyond(paid), unsent.1 - released);
                return Ok(decision);
            }
        }
    }
}

#[async_trait]
impl Account for SharedAccount {
    /// While the server is away no call can be allowed, so this waits for it.
    async fn reserve(&self) -> Result<(), Failure> {
        loop {
            match self.update(true).await {
                Ok(decision) => return decision,
                Err(_) => tokio::time::sleep(BEAT).await,
            }
        }
    }

    fn charge(&self, spend: Spend) {
        self.unsent.locked().0 += spend;
    }

    fn release(&self) {
        self.unsent.locked().1 += 1;
    }
}
