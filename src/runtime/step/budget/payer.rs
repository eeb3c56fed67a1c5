//! Charges a step's requests to every budget above it, and to the journal.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use futures::future::BoxFuture;

use super::{BudgetAccount, BudgetMeter};
use crate::message::{Spend, Usage};
use crate::model::batch::{self, BatchPayer};
use crate::model::billing::{Bill, RequestOutcome, RequestSize};
use crate::model::payer::{Payer, Reservation};
use crate::model::{ErrorKind, Model, ModelError};
use crate::runtime::failure::Result;
use crate::runtime::prepare::unknown_price_error;
use crate::runtime::step::Step;
use crate::runtime::{Failure, FailureKind};
use crate::session::record::{Charge, Record};

/// Pays for the requests of one model call, or of one search.
pub struct StepPayer {
    step: Step,
    refusal: OnceLock<Failure>,
    has_batch_prices: AtomicBool,
}

impl StepPayer {
    pub fn new(step: &Step) -> Self {
        Self { step: step.clone(), refusal: OnceLock::new(), has_batch_prices: false.into() }
    }

    /// In dollars. `None` when the price is unknown.
    pub fn cost(&self, model: &Model, usage: &Usage) -> Option<f64> {
        let is_batched = self.has_batch_prices.load(Ordering::Relaxed);
        let factor = if is_batched { batch::PRICE_FACTOR } else { 1.0 };
        Some(model.cost(usage)? * factor)
    }

    fn spend_of(&self, model: &Model, size: RequestSize, usage: Usage) -> Spend {
        let spend = Spend::of_call(usage, self.cost(model, &usage));
        if size.is_search { Spend { calls: 0, ..spend } } else { spend }
    }

    /// Fails if a call of `model` is sure to be refused, so that no hook runs for it.
    pub fn check(&self, model: &Model) -> Result<()> {
        if self.has_dollar_budget() && model.info.price.is_none() {
            return Err(self.step.failure(FailureKind::Model, unknown_price_error(model).message));
        }
        let call = Spend::of_call(Usage::default(), None);
        self.meters().into_iter().try_for_each(|meter| meter.check(call))
    }

    /// The failure behind an [`ErrorKind::OverBudget`].
    pub fn refusal(&self) -> Option<Failure> {
        self.refusal.get().cloned()
    }

    /// Outermost first: when the run's budget is gone too, nothing may go on.
    fn meters(&self) -> Vec<&BudgetMeter> {
        let frames = self.step.frame.lineage();
        let mut meters: Vec<_> = frames.filter_map(|frame| frame.meter.as_ref()).collect();
        meters.reverse();
        meters
    }

    fn accounts(&self) -> Vec<&dyn BudgetAccount> {
        let mut accounts: Vec<&dyn BudgetAccount> = Vec::new();
        if let Some(shared) = &self.step.run.shared_account {
            accounts.push(&**shared);
        }
        for meter in self.meters() {
            accounts.push(meter);
        }
        accounts
    }

    /// A shared account's limits come from the flags, so the run's meter has them too.
    fn has_dollar_budget(&self) -> bool {
        self.meters().iter().any(|meter| meter.budget.usd.is_some())
    }

    async fn reserve_everywhere<'a>(
        &'a self,
        model: &'a Model,
        size: RequestSize,
    ) -> Result<HeldReservation<'a>> {
        let mut had_to_wait = false;
        loop {
            // The requests that settled during a wait have improved the forecast.
            let usage = model.forecast.estimate(&self.step.card().name, size);
            let estimate = self.spend_of(model, size, usage);
            let mut held = HeldReservation {
                payer: self,
                model,
                size,
                estimate,
                accounts: Vec::new(),
                had_to_wait,
            };
            let mut full = None;
            for account in self.accounts() {
                if !account.try_reserve(estimate).await? {
                    full = Some(account);
                    break;
                }
                held.accounts.push(account);
            }
            let Some(full) = full else { return Ok(held) };
            // A request that waits for one budget must not take up room in the others.
            drop(held);
            full.wait_for_room(estimate).await;
            had_to_wait = true;
        }
    }

    /// Records a cost that no `model` record will hold.
    fn journal(&self, model: &Model, spend: Spend, what: &str) {
        let card = self.step.card();
        let step = self.step.card_key().clone();
        let charge = Charge { agent: card.name.clone(), model: model.id.clone(), spend };
        let text = format!("paid {} for {what}", model.id);
        self.step.session().append(Record::Note { step, text, charge: Some(charge) });
    }
}

impl Payer for StepPayer {
    fn reserve<'a>(
        &'a self,
        model: &'a Model,
        size: RequestSize,
    ) -> BoxFuture<'a, std::result::Result<Box<dyn Reservation + 'a>, ModelError>> {
        Box::pin(async move {
            // Only a search gets this far without a price: `check` refuses a model call.
            if model.info.price.is_none() && self.has_dollar_budget() {
                self.step.services().warn_once(format!(
                    "the dollar budget leaves out {}, whose price is unknown; \
                     give it an overlay with `metadata.price`",
                    model.id
                ));
            }
            match self.reserve_everywhere(model, size).await {
                Ok(held) => Ok(Box::new(held) as Box<dyn Reservation>),
                Err(failure) => {
                    let failure = self.refusal.get_or_init(|| failure);
                    Err(ModelError::new(ErrorKind::OverBudget, &failure.message))
                }
            }
        })
    }
}

impl BatchPayer for StepPayer {
    fn use_batch_prices(&self, is_batched: bool) {
        self.has_batch_prices.store(is_batched, Ordering::Relaxed);
    }

    fn already_sent<'a>(
        &'a self,
        model: &'a Model,
        size: RequestSize,
    ) -> Box<dyn Reservation + 'a> {
        Box::new(HeldReservation {
            payer: self,
            model,
            size,
            estimate: Spend::default(),
            accounts: self.accounts(),
            had_to_wait: false,
        })
    }
}

/// One request's place in every budget above it.
struct HeldReservation<'a> {
    payer: &'a StepPayer,
    model: &'a Model,
    size: RequestSize,
    estimate: Spend,
    accounts: Vec<&'a dyn BudgetAccount>,
    had_to_wait: bool,
}

impl Reservation for HeldReservation<'_> {
    fn had_to_wait(&self) -> bool {
        self.had_to_wait
    }

    fn settle(mut self: Box<Self>, bill: Bill) {
        let Self { payer, model, size, estimate, .. } = *self;
        let paid = payer.spend_of(model, size, bill.usage);
        let paid = match model.reported_cost(bill.reported_usd) {
            Some(usd) => Spend { known_usd: usd, unpriced_calls: 0, ..paid },
            None => paid,
        };
        // Only a budget needs the forecast.
        if !self.accounts.is_empty() {
            model.forecast.learn(&payer.step.card().name, size, &bill);
        }
        for account in self.accounts.drain(..) {
            account.settle(estimate, paid);
        }
        match bill.outcome {
            RequestOutcome::Answer | RequestOutcome::ToolCalls => {}
            RequestOutcome::Empty => payer.journal(model, paid, "an empty reply"),
            RequestOutcome::BrokenOff => payer.journal(model, paid, "an attempt that broke off"),
            RequestOutcome::Search => payer.journal(model, paid, "a search"),
        }
        if bill.is_estimate && bill.outcome != RequestOutcome::BrokenOff {
            payer.step.services().warn_once(format!(
                "{} did not report its usage, so its tokens and cost are estimated",
                model.id
            ));
        }
    }
}

impl Drop for HeldReservation<'_> {
    fn drop(&mut self) {
        for account in &self.accounts {
            account.settle(self.estimate, Spend::default());
        }
    }
}
