//! Finds a step's record in the journal by what the step is, wherever it now stands.
//!
//! This is the index. `model.rs` and `tool.rs` work out a call's input digest, and
//! [`StepPosition::reuse`](super::StepPosition::reuse) decides whether to take what is found.
//!
//! Each record is handed out once, so identical calls, such as the samples of a vote, each get a
//! result of their own. A call is given the record that stood at its own position if there is one.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use crate::session::record::{Redo, RefusedBy, SteeredTurn, SteeringMessage, Tolerated};
use crate::session::recorded::{
    EffectId, EffectUse, ExecutionNumber, PerformedEffect, StepIdentity,
};
use crate::session::{Digest, Effect, RunState, SessionState, StepKey};

/// An effect from an earlier execution.
#[derive(Clone)]
pub struct Candidate {
    /// Where it last stood, which may be in a run that is being redone.
    pub key: StepKey,
    pub effect: Effect,
    pub performed_in: ExecutionNumber,
    pub last_use: EffectUse,
}

/// Where a step looks for its records.
#[derive(Clone, Copy, PartialEq)]
pub enum ReuseFrom {
    /// In its own run, and then in those that the run redoes.
    AllRuns,
    /// The step is being redone, so only a resume of the redo has anything for it.
    OwnRun,
}

/// A job of a fan-out, such as one item of a `for_each`, that a step lies in.
pub struct EnclosingJob {
    pub key: StepKey,
    pub identity: StepIdentity,
}

/// The work that a record is wanted for.
pub struct Lookup<'a> {
    pub position: &'a StepKey,
    /// The jobs that the position lies in.
    pub jobs: Vec<EnclosingJob>,
    pub input: Digest,
    pub reuse_from: ReuseFrom,
}

/// The records that an execution has not used yet.
#[derive(Default)]
pub struct ReusableRecords {
    /// This run, then the one that it redoes, and so on.
    runs: Vec<u32>,
    /// Keyed by input, and then by position.
    effects: HashMap<Digest, BTreeMap<StepKey, Candidate>>,
    /// The inputs and positions of those that are unsafe to repeat, used or not.
    unsafe_calls: Vec<(Digest, StepKey)>,
    /// The inputs and positions of the model calls, by the last message of their requests.
    replies_to: HashMap<Digest, Vec<(Digest, StepKey)>>,
    /// How many of `effects` each card made.
    left_by_agent: HashMap<String, usize>,
    /// The tolerated failures that later work was built on, keyed as `effects` are.
    failures: HashMap<Digest, BTreeMap<StepKey, Arc<Tolerated>>>,
    /// Where those failures stood.
    failed_steps: HashSet<StepKey>,
    /// The failures that were reused. Nothing beneath them is executed.
    skipped: HashSet<StepKey>,
    /// The unsafe calls whose agent a person has let start over.
    fresh_starts: HashSet<StepKey>,
    /// Where each step began, as a position in this run, and the first execution in which it did.
    steps: HashMap<StepIdentity, HashMap<StepKey, ExecutionNumber>>,
    /// The steps that have begun at each position.
    identities: HashMap<StepKey, Vec<StepIdentity>>,
    /// The turns that a person steered, the latest recorded first.
    steered_turns: Vec<SteeredTurn>,
    /// The steering messages that have been handed out.
    used_steering: HashSet<Digest>,
}

impl ReusableRecords {
    /// What a live execution of run `number` may reuse.
    pub fn for_resume(state: &SessionState, number: u32, redo: Option<&Redo>) -> Self {
        let mut records = Self { runs: vec![number], ..Self::default() };
        let mut taken = HashSet::new();
        // The inputs that a successful redo has answered. Older runs' results for them are stale.
        let mut settled = HashSet::new();
        for run in state.runs.get(&number).into_iter().chain(state.redone_runs(redo)) {
            if run.start.run != number {
                records.runs.push(run.start.run);
            }
            let to_retry = unanswered_refusals(state, run);
            for ((key, input), last_use) in &run.recorded.effects {
                let is_stale = settled.contains(input) || to_retry.contains(&last_use.id);
                if !is_stale && taken.insert(last_use.id) {
                    records.add_effect(state, key, last_use);
                }
            }
            if run.is_ok() {
                settled.extend(run.recorded.effects.keys().map(|(_, input)| *input));
            }
            records.add_failures(run, |failure| !failure.provisional);
            records.add_steps(run, number);
        }
        records.unsafe_calls.sort_by(|(_, first), (_, second)| first.cmp(second));
        records
    }

    /// A replay takes effects by position alone, and repeats every failure of the last execution.
    pub fn for_replay(state: &SessionState, number: u32) -> Self {
        let mut records = Self { runs: vec![number], ..Self::default() };
        if let Some(run) = state.runs.get(&number) {
            records.add_failures(run, |failure| run.latest.tolerated.contains(&failure.step));
            records.add_steps(run, number);
        }
        records
    }

    fn add_effect(&mut self, state: &SessionState, key: &StepKey, last_use: &EffectUse) {
        let PerformedEffect { effect, performed_in } = state.effect_by_id(last_use.id).clone();
        let input = effect.input();
        if effect.is_unsafe_to_repeat() {
            self.unsafe_calls.push((input, key.clone()));
        }
        if let Effect::Model { call, .. } = &effect
            && let Some(last) = call.request.last
        {
            self.replies_to.entry(last).or_default().push((input, key.clone()));
        }
        *self.left_by_agent.entry(effect.agent().into()).or_default() += 1;
        let candidate =
            Candidate { key: key.clone(), effect, performed_in, last_use: last_use.clone() };
        self.effects.entry(input).or_default().insert(key.clone(), candidate);
    }

    fn add_failures(&mut self, run: &RunState, is_reusable: impl Fn(&Tolerated) -> bool) {
        for failure in run.recorded.failures.values().filter(|failure| is_reusable(failure)) {
            let same_input = self.failures.entry(failure.input).or_default();
            same_input.insert(failure.step.clone(), failure.clone());
            self.failed_steps.insert(failure.step.clone());
        }
    }

    fn add_steps(&mut self, run: &RunState, number: u32) {
        self.steered_turns.extend(run.recorded.steered_turns.iter().rev().cloned());
        for ((key, identity), execution) in &run.recorded.steps {
            let key = key.in_run(number);
            self.identities.entry(key.clone()).or_default().push(*identity);
            let positions = self.steps.entry(*identity).or_default();
            let first = positions.entry(key).or_insert(*execution);
            *first = (*first).min(*execution);
        }
    }

    fn runs(&self, reuse_from: ReuseFrom) -> &[u32] {
        match reuse_from {
            ReuseFrom::AllRuns => &self.runs,
            ReuseFrom::OwnRun => &self.runs[..1],
        }
    }

    /// Where the best record is for `agent`'s call.
    fn find_effect(&self, lookup: &Lookup, agent: &str) -> Option<StepKey> {
        let Lookup { position, ref jobs, input, reuse_from } = *lookup;
        let candidates = self.effects.get(&input)?;
        let runs = self.runs(reuse_from);
        let in_place = runs.iter().filter_map(|run| candidates.get(&position.in_run(*run)));
        let elsewhere = runs.iter().flat_map(|run| within_run(candidates, *run));
        let elsewhere = elsewhere.filter(|found| !self.belongs_to_another_step(found, jobs));
        let found = in_place.chain(elsewhere).find(|found| found.effect.agent() == agent)?;
        Some(found.key.clone())
    }

    /// Whether a record that stood elsewhere belongs to the step there, however alike two calls look.
    ///
    /// A reused failure accounts for all that lies beneath it, though it takes none of those records.
    /// A person's reply is for the item that they were asked about.
    fn belongs_to_another_step(&self, record: &Candidate, jobs: &[EnclosingJob]) -> bool {
        if lies_within_any(&record.key, &self.skipped) {
            return true;
        }
        let is_for_one_job =
            record.effect.is_question() || lies_within_any(&record.key, &self.failed_steps);
        is_for_one_job && self.lies_in_another_job(&record.key, jobs)
    }

    pub fn has_effect(&self, lookup: &Lookup, agent: &str) -> bool {
        self.find_effect(lookup, agent).is_some()
    }

    /// Hands out the record for `agent`'s call.
    pub fn take_effect(&mut self, lookup: &Lookup, agent: &str) -> Option<Candidate> {
        let key = self.find_effect(lookup, agent)?;
        self.remove_effect(lookup.input, &key)
    }

    /// Hands out the oldest of `agent`'s replies to the message `last`.
    pub fn take_first_reply(
        &mut self,
        position: &StepKey,
        agent: &str,
        last: Digest,
    ) -> Option<Candidate> {
        let replies = self.replies_to.get(&last)?.iter();
        let unused = replies.filter_map(|(input, key)| self.effects.get(input)?.get(key));
        let first = unused.filter(|reply| reply.effect.agent() == agent).min_by_key(|reply| {
            let has_moved = reply.key.in_run(position.run()) != *position;
            (reply.performed_in, has_moved, reply.last_use.id)
        })?;
        let key = first.key.clone();
        self.remove_effect(first.effect.input(), &key)
    }

    /// For `--retry-failed`: drops the failures, and the calls that nobody could approve.
    pub fn forget_failures(&mut self) {
        self.failures.clear();
        self.failed_steps.clear();
        let all = self.effects.values().flat_map(BTreeMap::values);
        let refused = all.filter(|candidate| is_unattended_refusal(&candidate.effect));
        let refused: Vec<_> = refused.map(|it| (it.effect.input(), it.key.clone())).collect();
        for (input, key) in refused {
            self.remove_effect(input, &key);
        }
    }

    pub fn remove_effect(&mut self, input: Digest, key: &StepKey) -> Option<Candidate> {
        let candidate = self.effects.get_mut(&input)?.remove(key)?;
        if let Some(left) = self.left_by_agent.get_mut(candidate.effect.agent()) {
            *left -= 1;
        }
        Some(candidate)
    }

    pub fn has_effects_by(&self, agent: &str) -> bool {
        self.left_by_agent.get(agent).is_some_and(|left| *left > 0)
    }

    /// Whether a failure was recorded for this work at this very position.
    pub fn has_failure(&self, position: &StepKey, input: Digest, reuse_from: ReuseFrom) -> bool {
        let Some(candidates) = self.failures.get(&input) else { return false };
        self.runs(reuse_from).iter().any(|run| candidates.contains_key(&position.in_run(*run)))
    }

    /// Hands out the failure that was recorded for this work.
    pub fn take_failure(&mut self, lookup: &Lookup) -> Option<Arc<Tolerated>> {
        let Lookup { position, ref jobs, input, reuse_from } = *lookup;
        let candidates = self.failures.get(&input)?;
        let runs = self.runs(reuse_from);
        let mut found = runs.iter().find_map(|run| candidates.get(&position.in_run(*run)));
        if found.is_none() {
            let elsewhere = runs.iter().flat_map(|run| within_run(candidates, *run));
            let mut elsewhere =
                elsewhere.filter(|failure| !self.lies_in_another_job(&failure.step, jobs));
            found = elsewhere.find(|failure| !self.ran_same_task(position, &failure.step));
        }
        let key = found?.step.clone();
        let failure = self.failures.get_mut(&input)?.remove(&key);
        self.skipped.insert(key);
        failure
    }

    /// Hands out what a person told `agent` during its turn on `task`.
    pub fn take_steering(
        &mut self,
        position: &StepKey,
        agent: &str,
        task: Digest,
    ) -> Vec<SteeringMessage> {
        let is_same_task = |turn: &SteeredTurn| turn.agent == agent && turn.task == task;
        let is_in_place = |turn: &SteeredTurn| turn.step.in_run(position.run()) == *position;
        let has_moved = |turn: &SteeredTurn| !self.ran_same_task(position, &turn.step);
        let turns = &self.steered_turns;
        let in_place = turns.iter().position(|turn| is_same_task(turn) && is_in_place(turn));
        let moved = || turns.iter().position(|turn| is_same_task(turn) && has_moved(turn));
        let Some(index) = in_place.or_else(moved) else { return Vec::new() };
        let messages = self.steered_turns.remove(index).messages;
        self.used_steering.extend(messages.iter().map(|sent| sent.message));
        messages
    }

    /// The steering messages that no turn has taken or skipped, each once, with its agent.
    pub fn unused_steering(&mut self) -> Vec<(String, Digest)> {
        let mut unused = Vec::new();
        for turn in std::mem::take(&mut self.steered_turns) {
            if lies_within_any(&turn.step, &self.skipped) {
                continue;
            }
            for sent in &turn.messages {
                if self.used_steering.insert(sent.message) {
                    unused.push((turn.agent.clone(), sent.message));
                }
            }
        }
        unused
    }

    /// Whether the same card ran on the same input at both positions in one execution. The
    /// failure of one is then not the other's, which has records of its own.
    fn ran_same_task(&self, first: &StepKey, second: &StepKey) -> bool {
        let second = second.in_run(first.run());
        let mut identities = self.identities.get(first).into_iter().flatten();
        identities.any(|identity| {
            let positions = &self.steps[identity];
            positions.get(first) == positions.get(&second)
        })
    }

    /// Whether `record` belongs to a sibling of one of `jobs`. A sibling counts only if its fan-out
    /// also ran our job, at the same index. The fan-out itself may have moved since.
    fn lies_in_another_job(&self, record: &StepKey, jobs: &[EnclosingJob]) -> bool {
        jobs.iter().any(|job| {
            let record = record.in_run(job.key.run());
            let mut ancestors = record.self_and_ancestors();
            let Some(record_job) = ancestors.find(|above| above.depth() == job.key.depth()) else {
                return false;
            };
            let Some(fan_out) = record_job.parent() else { return false };
            let our_job = fan_out.child(job.key.last_position());
            let began_there =
                self.positions_of(job.identity).is_some_and(|at| at.contains_key(&our_job));
            record_job != our_job && began_there
        })
    }

    /// Where a step began in earlier executions, each with the first execution in which it did.
    pub fn positions_of(&self, step: StepIdentity) -> Option<&HashMap<StepKey, ExecutionNumber>> {
        self.steps.get(&step)
    }

    /// Notes that a person has let the agent that made this call start over.
    pub fn accept_fresh_start(&mut self, call: StepKey) {
        self.fresh_starts.insert(call);
    }

    pub fn is_fresh_start_accepted(&self, call: &StepKey) -> bool {
        self.fresh_starts.contains(call)
    }

    /// The calls that are unsafe to repeat and that no step has taken or skipped, in card order.
    pub fn unused_unsafe_calls(&mut self, reuse_from: ReuseFrom) -> Vec<Candidate> {
        let effects = &self.effects;
        let find = |(input, key): &(Digest, StepKey)| effects.get(input)?.get(key);
        self.unsafe_calls.retain(|call| find(call).is_some());
        let unused = self.unsafe_calls.iter().filter_map(find);
        unused
            .filter(|call| {
                self.runs(reuse_from).contains(&call.key.run())
                    && !lies_within_any(&call.key, &self.skipped)
            })
            .cloned()
            .collect()
    }
}

/// The calls that nobody was there to approve, and whose refusal no model has read. A resume may
/// have the approval, and loses nothing by trying them again.
fn unanswered_refusals(state: &SessionState, run: &RunState) -> HashSet<EffectId> {
    let mut refusals = Vec::new();
    let mut last_replies: HashMap<Option<StepKey>, &StepKey> = HashMap::new();
    for ((key, _), last_use) in &run.recorded.effects {
        match &state.effect_by_id(last_use.id).effect {
            Effect::Model { .. } => {
                let last = last_replies.entry(key.parent()).or_insert(key);
                *last = key.max(last);
            }
            call if is_unattended_refusal(call) => refusals.push((key, last_use.id)),
            Effect::Tool { .. } => {}
        }
    }
    refusals.retain(|(key, _)| last_replies.get(&key.parent()).is_none_or(|last| last < key));
    refusals.into_iter().map(|(_, id)| id).collect()
}

fn is_unattended_refusal(effect: &Effect) -> bool {
    let Effect::Tool { start, .. } = effect else { return false };
    start.refused.as_ref().is_some_and(|refusal| refusal.by == RefusedBy::Unattended)
}

fn lies_within_any(key: &StepKey, steps: &HashSet<StepKey>) -> bool {
    key.self_and_ancestors().any(|above| steps.contains(&above))
}

fn within_run<T>(records: &BTreeMap<StepKey, T>, run: u32) -> impl Iterator<Item = &T> {
    let from_root = records.range(StepKey::root(run)..);
    from_root.take_while(move |(key, _)| key.run() == run).map(|(_, record)| record)
}
