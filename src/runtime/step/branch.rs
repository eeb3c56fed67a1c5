//! Tracks which earlier effects and failures a step depends on, or is *built on*.
//!
//! A *branch* is a line of work that runs in order: the run itself, or one job of a fan-out. What
//! it does is built on all that came before it in the branch and above it, and on nothing that the
//! fan-out's other jobs do.

use std::sync::{Arc, Mutex};

use crate::Locked;
use crate::session::StepKey;
use crate::session::record::Tolerated;
use crate::session::recorded::{ExecutionNumber, StepIdentity};

#[derive(Default)]
pub struct Branch {
    /// `None` for the run's own branch.
    job: Option<FanOutJob>,
    state: Mutex<BranchState>,
}

/// How a branch came out of its parent.
pub struct FanOutJob {
    parent: Arc<Branch>,
    pub key: StepKey,
    /// The latest execution to have performed any effect that the fan-out is built on.
    pub built_on: ExecutionNumber,
    /// The step that begins with this fan-out, whose input alone then decides what the jobs are.
    pub opens: Option<StepIdentity>,
}

#[derive(Default)]
struct BranchState {
    built_on: ExecutionNumber,
    /// The tolerated failures that no finished effect has followed yet.
    provisional_failures: Vec<Arc<Tolerated>>,
}

impl Branch {
    pub fn fork(self: &Arc<Self>, key: StepKey, opens: Option<StepIdentity>) -> Arc<Self> {
        let built_on = self.built_on();
        let job = FanOutJob { parent: self.clone(), key, built_on, opens };
        let state = BranchState { built_on, ..BranchState::default() };
        Arc::new(Self { job: Some(job), state: Mutex::new(state) })
    }

    /// Called when the whole fan-out has ended: what the parent does next is built on this job.
    pub fn merge(&self) {
        let Some(job) = &self.job else { return };
        let own = std::mem::take(&mut *self.state.locked());
        let mut parent = job.parent.state.locked();
        parent.built_on = parent.built_on.max(own.built_on);
        parent.provisional_failures.extend(own.provisional_failures);
    }

    /// The jobs that this branch lies in, innermost first.
    pub fn jobs(&self) -> impl Iterator<Item = &FanOutJob> {
        std::iter::successors(self.job.as_ref(), |job| job.parent.job.as_ref())
    }

    /// The latest execution to have performed any effect that this branch is built on.
    pub fn built_on(&self) -> ExecutionNumber {
        self.state.locked().built_on
    }

    /// Notes the use of an effect that `execution` performed.
    pub fn use_effect(&self, execution: ExecutionNumber) {
        let mut state = self.state.locked();
        state.built_on = state.built_on.max(execution);
    }

    pub fn add_provisional_failure(&self, failure: Arc<Tolerated>) {
        self.state.locked().provisional_failures.push(failure);
    }

    /// The failures that an effect in this branch would be the first to be built on.
    pub fn take_provisional_failures(&self) -> Vec<Arc<Tolerated>> {
        let mut failures = std::mem::take(&mut self.state.locked().provisional_failures);
        for job in self.jobs() {
            failures.append(&mut job.parent.state.locked().provisional_failures);
        }
        failures
    }
}
