//! One budget for all the workers. The balance is a message in the stream, which a worker updates by
//! compare-and-swap: it replaces the message only if no other has done so since it read it.
//!
//! The balance holds what has been spent, and a *lease* for each worker: what it has reserved for its
//! requests in flight. A worker keeps renewing its lease, so that the others stop waiting for one
//! that has died.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use async_nats::jetstream::context::{PublishError, PublishErrorKind};
use async_nats::jetstream::message::PublishMessage;
use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::batch_stream::BatchStream;
use super::messages::HEARTBEAT_INTERVAL;
use crate::Locked;
use crate::environment::policy::Budget;
use crate::message::Spend;
use crate::runtime::{BudgetAccount, BudgetMeter, Failure};

const SUBJECT: &str = "spent";
/// How long a reservation lasts without being renewed.
const LEASE: Duration = HEARTBEAT_INTERVAL.saturating_mul(10);
/// How often a waiting request looks whether other workers have made room.
const POLL: Duration = Duration::from_millis(100);

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Balance {
    #[serde(flatten)]
    spent: Spend,
    /// By a random name for each worker.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    leases: BTreeMap<String, Lease>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Lease {
    reserved: Spend,
    /// It rises with each renewal. A time would depend on the workers' clocks agreeing.
    renewal: u64,
}

/// What has been spent, counting the calls that were never settled.
pub async fn read(batch_stream: &BatchStream) -> Result<Option<Spend>> {
    let Some((mut balance, _)) = read_balance(batch_stream).await? else { return Ok(None) };
    for lease in balance.leases.values() {
        balance.spent += lease.abandoned();
    }
    Ok(Some(balance.spent))
}

/// Writes the first balance.
pub async fn open(batch_stream: &BatchStream, spent: Spend) -> Result<()> {
    replace(batch_stream, 0, &Balance { spent, ..Balance::default() }).await?;
    Ok(())
}

/// The balance, and its sequence number.
async fn read_balance(batch_stream: &BatchStream) -> Result<Option<(Balance, u64)>> {
    batch_stream.server.require_connection()?;
    let Some(stored) = batch_stream.last(SUBJECT).await? else { return Ok(None) };
    Ok(Some((serde_json::from_slice(&stored.payload)?, stored.sequence)))
}

/// False if the balance is no longer the one at `sequence`, which is 0 for the first.
async fn replace(batch_stream: &BatchStream, sequence: u64, balance: &Balance) -> Result<bool> {
    let message = PublishMessage::build()
        .expected_last_subject_sequence(sequence)
        .payload(serde_json::to_vec(balance)?.into());
    if let Err(error) = batch_stream.store(SUBJECT, message).await {
        let kind = error.downcast_ref().map(PublishError::kind);
        if kind == Some(PublishErrorKind::WrongLastSequence) {
            return Ok(false);
        }
        return Err(error);
    }
    if sequence > 0 {
        // Not awaited: a caller that was cancelled here would add its spend a second time.
        let batch_stream = batch_stream.clone();
        tokio::spawn(async move { batch_stream.discard(sequence).await });
    }
    Ok(true)
}

impl Lease {
    /// What is charged if its worker has died: the calls were made, but their size is unknown.
    fn abandoned(&self) -> Spend {
        Spend { calls: self.reserved.calls, ..Spend::default() }
    }
}

/// One worker's share in the batch's budget.
pub struct SharedAccount {
    state: Arc<AccountState>,
    _renewing: AbortOnDropHandle<()>,
}

/// What the account shares with the task that renews its lease.
struct AccountState {
    batch_stream: BatchStream,
    budget: Budget,
    name: String,
    own: Mutex<OwnSpend>,
    settled: Notify,
    /// This worker's own rows take turns, rather than spoil each other's writes.
    monitor: tokio::sync::Mutex<LeaseMonitor>,
}

/// This worker's part of the balance.
#[derive(Clone, Copy, Default)]
struct OwnSpend {
    /// What this worker has paid since it last wrote the balance.
    unsent: Spend,
    reserved: Spend,
    renewal: u64,
}

/// Notices when another worker's lease stops being renewed.
#[derive(Default)]
struct LeaseMonitor {
    /// Each other worker's latest renewal.
    renewals: HashMap<String, SeenRenewal>,
}

struct SeenRenewal {
    renewal: u64,
    first_seen: Instant,
}

impl SharedAccount {
    pub fn new(batch_stream: BatchStream, budget: Budget) -> Self {
        let state = Arc::new(AccountState {
            batch_stream,
            budget,
            name: format!("{:016x}", fastrand::u64(..)),
            own: Mutex::default(),
            settled: Notify::new(),
            monitor: tokio::sync::Mutex::default(),
        });
        let renewing = tokio::spawn(state.clone().keep_current());
        Self { state, _renewing: AbortOnDropHandle::new(renewing) }
    }

    /// Writes what has been paid. If this fails, the next write includes it.
    pub async fn flush(&self) {
        self.state.update(None).await.ok();
    }
}

impl AccountState {
    /// Writes each settlement at once, since others may be waiting for it, and renews the lease.
    async fn keep_current(self: Arc<Self>) {
        loop {
            let has_settled = timeout(HEARTBEAT_INTERVAL, self.settled.notified()).await.is_ok();
            let own = {
                let mut own = self.own.locked();
                own.renewal += 1;
                *own
            };
            if has_settled || own.reserved != Spend::default() || own.unsent != Spend::default() {
                // If this fails, the next write includes the same spend.
                self.update(None).await.ok();
            }
        }
    }

    /// Writes this worker's spend and lease, and reserves `estimate` if the budget allows.
    /// The outer error is the server's, and the inner result is the budget's decision.
    async fn update(&self, estimate: Option<Spend>) -> Result<Result<bool, Failure>> {
        let mut monitor = self.monitor.lock().await;
        loop {
            let (before, sequence) =
                read_balance(&self.batch_stream).await?.context("the budget is missing")?;
            let own = *self.own.locked();
            let mut balance = before.clone();
            balance.spent += own.unsent;
            balance.leases.remove(&self.name);
            monitor.end_expired_leases(&mut balance, Instant::now());

            let mut decision = Ok(false);
            let mut granted = Spend::default();
            if let Some(estimate) = estimate {
                let others = balance.leases.values().map(|lease| lease.reserved);
                let reserved = others.chain([own.reserved]).sum();
                let meter = BudgetMeter::shared(self.budget, balance.spent).with_reserved(reserved);
                decision = meter.try_reserve(estimate).await;
                if matches!(decision, Ok(true)) {
                    granted = estimate;
                }
            }
            let reserved: Spend = [own.reserved, granted].into_iter().sum();
            if reserved != Spend::default() {
                balance.leases.insert(self.name.clone(), Lease { reserved, renewal: own.renewal });
            }
            if balance == before || replace(&self.batch_stream, sequence, &balance).await? {
                let mut now = self.own.locked();
                now.unsent = now.unsent.saturating_sub(own.unsent);
                now.reserved += granted;
                return Ok(decision);
            }
        }
    }
}

impl LeaseMonitor {
    fn end_expired_leases(&mut self, balance: &mut Balance, now: Instant) {
        let Balance { spent, leases } = balance;
        self.renewals.retain(|name, _| leases.contains_key(name));
        leases.retain(|name, lease| {
            let latest = || SeenRenewal { renewal: lease.renewal, first_seen: now };
            let seen = self.renewals.entry(name.clone()).or_insert_with(latest);
            if seen.renewal != lease.renewal {
                *seen = latest();
            }
            let has_expired = now.duration_since(seen.first_seen) > LEASE;
            if has_expired {
                *spent += lease.abandoned();
            }
            !has_expired
        });
    }
}

#[async_trait]
impl BudgetAccount for SharedAccount {
    /// While the server is away no call can be allowed, so this waits for it.
    async fn try_reserve(&self, estimate: Spend) -> Result<bool, Failure> {
        loop {
            match self.state.update(Some(estimate)).await {
                Ok(decision) => return decision,
                Err(_) => sleep(HEARTBEAT_INTERVAL).await,
            }
        }
    }

    async fn wait_for_room(&self, _: Spend) {
        sleep(POLL).await;
    }

    fn settle(&self, estimate: Spend, paid: Spend) {
        let mut own = self.state.own.locked();
        own.unsent += paid;
        own.reserved.release(estimate);
        self.state.settled.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lease_that_is_not_renewed_ends_and_its_calls_are_counted() {
        let lease =
            Lease { reserved: Spend { calls: 2, known_usd: 1.0, ..Spend::default() }, renewal: 1 };
        let mut balance = Balance::default();
        balance.leases.insert("alive".into(), lease);
        balance.leases.insert("dead".into(), lease);
        let mut monitor = LeaseMonitor::default();
        let start = Instant::now();
        monitor.end_expired_leases(&mut balance, start);
        assert_eq!(balance.leases.len(), 2);

        balance.leases.insert("alive".into(), Lease { renewal: 2, ..lease });
        monitor.end_expired_leases(&mut balance, start + 2 * LEASE);
        assert_eq!(balance.leases.keys().collect::<Vec<_>>(), ["alive"]);
        assert_eq!(balance.spent, Spend { calls: 2, ..Spend::default() });
    }
}
