//! Budgets: what a subtree has spent, and what its requests in flight may yet cost.
//!
//! A request starts only while the spent and the reserved amounts together are under every limit
//! above it, so the last request to start is the only one that can cross a limit. It is refused
//! only when the spent amount alone has reached a limit. In between, it waits.

mod payer;

use async_trait::async_trait;
use tokio::sync::watch;

pub use payer::StepPayer;

use crate::environment::card::Card;
use crate::environment::policy::Budget;
use crate::message::Spend;
use crate::runtime::failure::{Detail, Result};
use crate::runtime::step::RunContext;
use crate::runtime::{Failure, FailureKind};
use crate::session::StepKey;
use crate::text::count;

/// Where a budget is kept.
#[async_trait]
pub trait BudgetAccount: Send + Sync {
    /// Reserves `estimate` for one request. Returns false if other reservations leave no room for
    /// now, and fails if the budget is used up.
    async fn try_reserve(&self, estimate: Spend) -> Result<bool>;

    /// Returns when [`BudgetAccount::try_reserve`] is worth calling again.
    async fn wait_for_room(&self, estimate: Spend);

    /// Replaces a reservation with what its request cost, which may be nothing.
    fn settle(&self, estimate: Spend, paid: Spend);
}

/// A budget that is kept in this process.
pub struct BudgetMeter {
    budget: Budget,
    /// The card whose budget this is, and its step. `None` for the run's.
    owner: Option<(String, StepKey)>,
    balance: watch::Sender<Balance>,
}

#[derive(Clone, Copy)]
struct Balance {
    spent: Spend,
    reserved: Spend,
}

/// A limit of a [`Budget`] that has been reached.
struct Limit {
    key: &'static str,
    amount: String,
}

impl BudgetMeter {
    /// The meter of a whole run, unless it has no limit. Earlier executions count.
    pub fn for_run(run: &RunContext) -> Option<Self> {
        let budget = run.services.budget();
        if budget.is_unlimited() {
            return None;
        }
        let session = &run.services.session;
        let spent = session.read(|state| Some(state.runs.get(&run.number)?.model_spend()));
        Some(Self::shared(budget, spent.unwrap_or_default()))
    }

    /// The same for a card whose step has begun at `key`. What the step paid for in earlier
    /// executions counts, wherever it stood then.
    pub fn for_card(run: &RunContext, card: &Card, key: &StepKey) -> Option<Self> {
        if card.budget.is_unlimited() {
            return None;
        }
        let session = &run.services.session;
        let spent =
            session.read(|state| Some(state.runs.get(&run.number)?.latest.steps.get(key)?.spend));
        let owner = Some((card.name.clone(), key.clone()));
        Some(Self { owner, ..Self::shared(card.budget, spent.unwrap_or_default()) })
    }

    /// One budget for many runs.
    pub fn shared(budget: Budget, spent: Spend) -> Self {
        let balance = Balance { spent, reserved: Spend::default() };
        Self { budget, owner: None, balance: watch::Sender::new(balance) }
    }

    /// Counts reservations that were made elsewhere.
    pub fn with_reserved(self, reserved: Spend) -> Self {
        self.balance.send_modify(|balance| balance.reserved += reserved);
        self
    }

    /// Fails if the budget is used up for a request such as `estimate`.
    fn check(&self, estimate: Spend) -> Result<()> {
        let spent = self.balance.borrow().spent;
        let Some(Limit { key, amount }) = self.reached_limit(spent, estimate) else {
            return Ok(());
        };
        let Some((card, step)) = &self.owner else {
            let message = format!(
                "the run has used its budget of {amount}; resume it with a higher --budget-{key}"
            );
            return Err(Failure::new(FailureKind::Budget, message));
        };
        let message = format!(
            "`{card}` has used its budget of {amount}; raise `budget.{key}` in its card, and resume"
        );
        Err(Failure::new(FailureKind::Budget, message).with(Detail::BudgetOf(step.clone())))
    }

    fn has_room(&self, balance: Balance, estimate: Spend) -> bool {
        let mut committed = balance.spent;
        committed += balance.reserved;
        self.reached_limit(committed, estimate).is_none()
    }

    fn reached_limit(&self, used: Spend, estimate: Spend) -> Option<Limit> {
        // A search's requests are not model calls, so that limit does not stop them.
        if let Some(calls) = self.budget.calls
            && estimate.calls > 0
            && used.calls >= calls
        {
            return Some(Limit { key: "calls", amount: count(calls, "model call") });
        }
        if let Some(tokens) = self.budget.tokens
            && used.usage.total() >= tokens
        {
            return Some(Limit { key: "tokens", amount: count(tokens, "token") });
        }
        if let Some(usd) = self.budget.usd
            && used.known_usd >= usd
        {
            return Some(Limit { key: "usd", amount: format!("${usd}") });
        }
        None
    }
}

#[async_trait]
impl BudgetAccount for BudgetMeter {
    async fn try_reserve(&self, estimate: Spend) -> Result<bool> {
        self.check(estimate)?;
        Ok(self.balance.send_if_modified(|balance| {
            let has_room = self.has_room(*balance, estimate);
            if has_room {
                balance.reserved += estimate;
            }
            has_room
        }))
    }

    async fn wait_for_room(&self, estimate: Spend) {
        let is_decided = |balance: &Balance| {
            self.has_room(*balance, estimate)
                || self.reached_limit(balance.spent, estimate).is_some()
        };
        // This fails only without a sender, and `self` holds that.
        self.balance.subscribe().wait_for(is_decided).await.ok();
    }

    fn settle(&self, estimate: Spend, paid: Spend) {
        self.balance.send_modify(|balance| {
            balance.spent += paid;
            balance.reserved.release(estimate);
        });
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;
    use crate::message::Usage;

    fn call_of(tokens: u64) -> Spend {
        Spend::of_call(Usage { output_tokens: tokens, ..Usage::default() }, Some(0.0))
    }

    #[tokio::test]
    async fn a_call_waits_for_reservations_and_fails_only_for_what_was_spent() {
        let budget = Budget { tokens: Some(100), ..Budget::default() };
        let meter = BudgetMeter::shared(budget, Spend::default());
        let estimate = call_of(60);
        assert!(meter.try_reserve(estimate).await.unwrap());
        assert!(meter.try_reserve(estimate).await.unwrap());
        assert!(!meter.try_reserve(estimate).await.unwrap());
        let mut waiting = meter.wait_for_room(estimate);
        assert!((&mut waiting).now_or_never().is_none());

        meter.settle(estimate, call_of(10));
        assert!(waiting.now_or_never().is_some());
        meter.settle(estimate, call_of(90));
        assert_eq!(meter.try_reserve(estimate).await.unwrap_err().kind, FailureKind::Budget);
    }
}
