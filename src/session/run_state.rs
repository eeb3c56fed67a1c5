//! What the journal says about one run.
//!
//! A run is one message to one card, and all the work that answers it. An execution is one attempt
//! at a run: the first, or a resume.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::record::{Charge, End, FailedCall, ModelCall, RunStart, StepStart, UNDONE};
use super::recorded::{Recorded, StepIdentity};
use super::{Change, Entry, StepKey};
use crate::message::Spend;

/// A run, over all its executions.
#[derive(Debug)]
pub struct RunState {
    pub start: RunStart,
    pub input: Vec<Entry>,
    /// Every model call that was paid for, in all executions.
    pub paid: Vec<Arc<ModelCall>>,
    /// All else that was paid for, in all executions.
    pub charges: Vec<(StepKey, Charge)>,
    pub recorded: Recorded,
    pub latest: Execution,
}

/// What one execution did.
#[derive(Debug, Default)]
pub struct Execution {
    /// `None` while it runs, and after a crash.
    pub end: Option<End>,
    pub steps: BTreeMap<StepKey, StepTrace>,
    /// The steps whose effects were performed or reused.
    pub effects: BTreeSet<StepKey>,
    pub failed_calls: Vec<FailedCall>,
    /// The steps whose effects came from an earlier execution.
    pub reused: BTreeSet<StepKey>,
    /// The steps that failed, and that the run went on without.
    pub tolerated: BTreeSet<StepKey>,
    /// Each with the step that made it.
    pub(super) changes: Vec<(StepKey, AgentChange)>,
}

impl Execution {
    /// The tolerated failures that still count: a later round of a loop replaces an earlier one's.
    pub fn standing_failures(&self) -> impl Iterator<Item = &StepKey> {
        self.tolerated.iter().filter(|step| !self.is_in_earlier_round(step))
    }

    fn is_in_earlier_round(&self, step: &StepKey) -> bool {
        step.self_and_ancestors().any(|round| {
            let Some(parent) = round.parent() else { return false };
            let is_loop = self.steps.get(&parent).is_some_and(|it| it.start.kind == "until");
            let next_round = parent.child(round.last_position() + 1);
            is_loop
                && (self.steps.contains_key(&next_round) || self.tolerated.contains(&next_round))
        })
    }
}

/// A change to one agent's history.
#[derive(Debug)]
pub(super) struct AgentChange {
    pub agent: String,
    pub change: Change,
}

/// One card's work in one execution.
#[derive(Debug)]
pub struct StepTrace {
    pub start: StepStart,
    pub identity: StepIdentity,
    /// What it and the steps beneath it have paid for, in this execution and earlier ones.
    pub spend: Spend,
    pub notes: Vec<String>,
    pub end: Option<End>,
}

impl RunState {
    pub(super) fn new(start: RunStart, input: Vec<Entry>) -> Self {
        Self {
            start,
            input,
            paid: Vec::new(),
            charges: Vec::new(),
            recorded: Recorded::default(),
            latest: Execution::default(),
        }
    }

    /// Begins a resume. Each step's spend is kept for when the step begins again.
    pub(super) fn clear_latest(&mut self) {
        for (key, step) in std::mem::take(&mut self.latest).steps {
            let positions = self.recorded.spend.entry(step.identity).or_default();
            *positions.entry(key).or_default() += step.spend;
        }
    }

    /// Hands out what a step paid for in earlier executions, at `key` or before an edit moved it.
    pub(super) fn take_earlier_spend(&mut self, key: &StepKey, step: StepIdentity) -> Spend {
        let Some(positions) = self.recorded.spend.get_mut(&step) else { return Spend::default() };
        if let Some(spend) = positions.remove(key) {
            return spend;
        }
        // A step beneath a reused failure does not begin again, but it has not moved either.
        let tolerated = &self.latest.tolerated;
        let moved = positions.keys().find(|old| !tolerated.iter().any(|it| old.is_within(it)));
        let Some(moved) = moved.cloned() else { return Spend::default() };
        positions.remove(&moved).unwrap_or_default()
    }

    /// Counts a payment against the step at `key` and each one above it.
    pub(super) fn add_spend(&mut self, key: &StepKey, spend: Spend) {
        for key in key.self_and_ancestors() {
            if let Some(step) = self.latest.steps.get_mut(&key) {
                step.spend += spend;
            }
        }
    }

    /// What all of its requests to models cost.
    pub fn model_spend(&self) -> Spend {
        let calls = self.paid.iter().map(|call| call.spend());
        let charges = self.charges.iter().map(|(_, charge)| charge.spend);
        calls.chain(charges).sum()
    }

    /// What the calls that the response cache answered would have cost.
    pub fn cache_savings(&self) -> Spend {
        self.paid.iter().filter_map(|call| call.cached).sum()
    }

    /// The run's whole cost. A remote agent's price is unknown, so its turn is an unpriced call.
    pub fn spend(&self) -> Spend {
        let mut spend = self.model_spend();
        let remote = self.latest.steps.values().filter(|step| step.start.kind == "a2a");
        spend.unpriced_calls += remote.count() as u64;
        spend
    }

    /// `ok`, `unfinished`, `undone` or the kind of failure.
    pub fn status(&self) -> &str {
        match &self.latest.end {
            Some(end) => &end.status,
            None => "unfinished",
        }
    }

    pub fn is_ok(&self) -> bool {
        self.latest.end.as_ref().is_some_and(End::is_ok)
    }

    pub fn is_undone(&self) -> bool {
        self.status() == UNDONE
    }

    /// Whether a resume has anything to do: the run has no answer, or it has one that left out
    /// some failed work on which nothing was built.
    pub fn has_work_left(&self) -> bool {
        if self.is_undone() {
            return false;
        }
        let is_provisional =
            |step| self.recorded.failures.get(step).is_some_and(|failure| failure.provisional);
        !self.is_ok() || self.latest.standing_failures().any(is_provisional)
    }
}
