//! Budgets, checked before each model call against what a subtree has spent.

use std::sync::Mutex;

use async_trait::async_trait;

use super::Step;
use crate::Locked;
use crate::environment::policy::Budget;
use crate::message::Spend;
use crate::message::text::count;
use crate::model::Model;
use crate::runtime::actor::unpriced;
use crate::runtime::failure::{Detail, Result};
use crate::runtime::run::Run;
use crate::runtime::{Failure, FailureKind};
use crate::session::StepKey;

/// Where a budget is kept.
#[async_trait]
pub trait Account: Send + Sync {
    /// Counts a call as in flight, unless the budget is used up.
    async fn reserve(&self) -> Result<()>;
    fn charge(&self, spend: Spend);
    /// Ends a reservation, whether or not its call was charged.
    fn release(&self);
}

pub struct Meter {
    budget: Budget,
    /// The card whose budget this is, and its step. `None` for the run's.
    owner: Option<(String, StepKey)>,
    /// `calls` includes those in flight, so that concurrent branches cannot overshoot it.
    spent: Mutex<Spend>,
}

impl Meter {
    /// Starts from what earlier executions paid for beneath `key`.
    pub fn new(run: &Run, budget: Budget, key: &StepKey, card: Option<&str>) -> Option<Self> {
        (!budget.is_unlimited()).then(|| {
            let spent = run
                .conversation
                .session
                .read(|ledger| ledger.runs.get(&run.number).map(|run| run.spend_within(key)));
            Self {
                budget,
                owner: card.map(|card| (card.into(), key.clone())),
                spent: Mutex::new(spent.unwrap_or_default()),
            }
        })
    }

    /// One budget for many runs.
    pub fn shared(budget: Budget, spent: Spend) -> Self {
        Self { budget, owner: None, spent: Mutex::new(spent) }
    }
}

#[async_trait]
impl Account for Meter {
    async fn reserve(&self) -> Result<()> {
        let mut spent = self.spent.locked();
        let Budget { usd, tokens, calls } = self.budget;
        let reached = [
            calls
                .filter(|limit| spent.calls >= *limit)
                .map(|limit| ("calls", count(limit, "model call"))),
            tokens
                .filter(|limit| spent.usage.total() >= *limit)
                .map(|limit| ("tokens", count(limit, "token"))),
            usd.filter(|limit| spent.known_usd >= *limit).map(|limit| ("usd", format!("${limit}"))),
        ];
        let Some((key, limit)) = reached.into_iter().flatten().next() else {
            spent.calls += 1;
            return Ok(());
        };
        Err(match &self.owner {
            None => Failure::new(
                FailureKind::Budget,
                format!(
                    "the run has used its budget of {limit}; resume it with a higher --budget-{key}"
                ),
            ),
            Some((card, step)) => {
                let message = format!(
                    "`{card}` has used its budget of {limit}; raise `budget.{key}` in its card, and resume"
                );
                Failure::new(FailureKind::Budget, message).with(Detail::BudgetOf(step.clone()))
            }
        })
    }

    fn charge(&self, spend: Spend) {
        *self.spent.locked() += spend;
    }

    fn release(&self) {
        self.spent.locked().calls -= 1;
    }
}

/// One call's place in every budget above it. A call that is never paid for gives it back.
pub struct Reservation<'a>(Vec<&'a dyn Account>);

impl<'a> Reservation<'a> {
    pub async fn make(step: &'a Step, model: &Model) -> Result<Self> {
        let mut reservation = Self(Vec::new());
        let meters = step.frame.lineage().filter_map(|frame| frame.meter.as_ref());
        let mut accounts: Vec<(&dyn Account, Budget)> =
            meters.map(|meter| (meter as _, meter.budget)).collect();
        let conversation = step.conversation();
        accounts.extend(
            conversation
                .shared_account
                .as_deref()
                .map(|shared| (shared, conversation.settings.budget)),
        );
        // Outermost first: when the run's budget is gone too, nothing may go on.
        for (account, budget) in accounts.into_iter().rev() {
            if budget.usd.is_some() && model.facts.price.is_none() {
                return Err(step.failure(FailureKind::Model, unpriced(model).message));
            }
            step.unless_cancelled(account.reserve()).await??;
            reservation.0.push(account);
        }
        Ok(reservation)
    }

    pub fn settle(self, spend: Spend) {
        self.0.iter().for_each(|account| account.charge(spend));
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.0.iter().for_each(|account| account.release());
    }
}
