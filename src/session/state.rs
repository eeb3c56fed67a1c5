//! What a journal's records add up to.
//!
//! Records that are read from disk and records that are being written go through the same
//! [`SessionState::apply`], so a live session and a reopened one cannot disagree.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use super::question::OpenQuestion;
use super::record::{End, Header, HistoryChange, Record, Redo, RunStart, StepStart, Tolerated};
use super::recorded::{
    Effect, EffectId, EffectUse, ExecutionNumber, PerformedEffect, StepIdentity,
};
use super::run_state::{AgentChange, Execution, RunState, StepTrace};
use super::shared_content::{self, MediaIndex};
use super::{Change, Digest, Entry, History, MASK, StepKey};
use crate::message::{Message, Spend};

/// A session's content, runs and effects, indexed for reading.
#[derive(Debug, Default)]
pub struct SessionState {
    pub header: Option<Header>,
    messages: HashMap<Digest, Arc<Message>>,
    media: MediaIndex,
    texts: HashMap<Digest, Arc<str>>,
    /// An [`EffectId`] is an index here.
    effects: Vec<PerformedEffect>,
    /// The last effect to stand at each position, in whichever execution.
    positions: HashMap<StepKey, EffectId>,
    current_execution: ExecutionNumber,
    pub runs: BTreeMap<u32, RunState>,
    /// Changes that the user made to histories, keyed by the run that they came after.
    edits: BTreeMap<u32, Vec<AgentChange>>,
}

impl SessionState {
    /// Takes in the next record. `None` if it depends on one that is missing, as after damage.
    pub fn apply(&mut self, record: Record) -> Option<()> {
        match record {
            Record::Session(header) => self.header = Some(header),
            Record::Message { id, message } => self.add_message(id, message),
            Record::SharedMessage { id, message, shared } => {
                let whole = shared_content::restore(message, &shared, |id| self.entry(id))?;
                self.add_message(id, Arc::new(whole));
            }
            Record::Text { id, text } => {
                self.texts.insert(id, text);
            }
            Record::Run(start) => self.begin_execution(*start)?,
            Record::RunEnd { run, end } => self.runs.get_mut(&run)?.latest.end = Some(end),
            Record::Step(start) => self.begin_step(start)?,
            Record::StepEnd { step, end } => self.step_mut(&step)?.end = Some(end),
            Record::Note { step, text, charge: None } => self.step_mut(&step)?.notes.push(text),
            Record::Note { step, text, charge: Some(charge) } => {
                let run = self.runs.get_mut(&step.run())?;
                run.add_spend(&step, charge.spend);
                run.charges.push((step.clone(), charge));
                let notes = &mut self.step_mut(&step)?.notes;
                // One search can make hundreds of requests.
                if !notes.contains(&text) {
                    notes.push(text);
                }
            }
            Record::ModelFailed(call) => self.execution_mut(&call.step)?.failed_calls.push(call),
            Record::Model(call) => {
                let run = self.runs.get_mut(&call.step.run())?;
                run.add_spend(&call.step, call.spend());
                run.paid.push(call.clone());
                let reply = self.entry(call.reply)?;
                self.add_effect(call.step.clone(), Effect::Model { reply, call })?;
            }
            Record::ToolStart(start) => {
                self.add_effect(start.step.clone(), Effect::Tool { start, end: None })?
            }
            Record::ToolEnd { step, result, at } => {
                let result = self.entry(result)?;
                let effect = &mut self.effects[*self.positions.get(&step)?].effect;
                let Effect::Tool { end, .. } = effect else { return None };
                *end = Some((result, at));
            }
            Record::Tolerated(failure) => self.add_failure(failure)?,
            Record::Retry { step } => {
                let failures = &mut self.runs.get_mut(&step.run())?.recorded.failures;
                failures.retain(|failed, _| !failed.is_within(&step));
            }
            Record::Reused { step, from, input } => self.reuse_effect(step, from, input)?,
            Record::History(change) => self.change_history(change)?,
            Record::Steering(turn) => {
                let turns = &mut self.runs.get_mut(&turn.step.run())?.recorded.steered_turns;
                turns.retain(|earlier| earlier.step != turn.step || earlier.task != turn.task);
                turns.push(turn);
            }
        }
        Some(())
    }

    fn execution_mut(&mut self, step: &StepKey) -> Option<&mut Execution> {
        self.runs.get_mut(&step.run()).map(|run| &mut run.latest)
    }

    fn step_mut(&mut self, step: &StepKey) -> Option<&mut StepTrace> {
        self.execution_mut(step)?.steps.get_mut(step)
    }

    fn add_message(&mut self, id: Digest, message: Arc<Message>) {
        self.media.add(id, &message);
        self.messages.insert(id, message);
    }

    fn begin_execution(&mut self, start: RunStart) -> Option<()> {
        let input = self.entries(&start.input)?;
        self.current_execution += 1;
        if let Some(run) = self.runs.get_mut(&start.run) {
            run.start = start;
            run.input = input;
            run.clear_latest();
        } else {
            self.runs.insert(start.run, RunState::new(start, input));
        }
        Some(())
    }

    fn begin_step(&mut self, start: StepStart) -> Option<()> {
        let key = start.step.clone();
        let identity = StepIdentity::of(&start);
        let run = self.runs.get_mut(&key.run())?;
        run.recorded.steps.entry((key.clone(), identity)).or_insert(self.current_execution);
        let spend = run.take_earlier_spend(&key, identity);
        run.latest
            .steps
            .insert(key, StepTrace { start, identity, spend, notes: Vec::new(), end: None });
        Some(())
    }

    fn add_effect(&mut self, step: StepKey, effect: Effect) -> Option<()> {
        self.effects.push(PerformedEffect { effect, performed_in: self.current_execution });
        self.assign_effect(step, self.effects.len() - 1)
    }

    fn reuse_effect(&mut self, step: StepKey, from: StepKey, input: Option<Digest>) -> Option<()> {
        let source = &mut self.runs.get_mut(&from.run())?.recorded;
        let id = match input {
            Some(input) => source.effects.get(&(from.clone(), input))?.id,
            None => *self.positions.get(&from)?,
        };
        // Within a run the effect moves. A run that is redone keeps its own.
        if from.run() == step.run() {
            source.effects.remove(&(from, self.effects[id].effect.input()));
        }
        self.execution_mut(&step)?.reused.insert(step.clone());
        self.assign_effect(step, id)
    }

    /// Makes the effect the result of `step` in the current execution.
    fn assign_effect(&mut self, step: StepKey, id: EffectId) -> Option<()> {
        let effect = &self.effects[id].effect;
        let run = self.runs.get_mut(&step.run())?;
        let mut ancestors = Vec::new();
        if effect.is_unsafe_to_repeat() {
            for key in step.ancestors() {
                if let Some(ancestor) = run.latest.steps.get(&key) {
                    ancestors.push((key, ancestor.identity));
                }
            }
        }
        let used = EffectUse { id, last_used: self.current_execution, ancestors };
        run.recorded.effects.insert((step.clone(), effect.input()), used);
        run.latest.effects.insert(step.clone());
        self.positions.insert(step, id);
        Some(())
    }

    fn add_failure(&mut self, failure: Arc<Tolerated>) -> Option<()> {
        let run = self.runs.get_mut(&failure.step.run())?;
        if run.latest.tolerated.insert(failure.step.clone()) {
            // A resume may skip the failed step, so its turns must leave no mark now either.
            let changes = &mut run.latest.changes;
            changes.retain(|(step, _)| *step == failure.step || !step.is_within(&failure.step));
        }
        run.recorded.failures.insert(failure.step.clone(), failure);
        Some(())
    }

    fn change_history(&mut self, record: HistoryChange) -> Option<()> {
        let HistoryChange { step, agent, messages, drop, replace, tokens } = record;
        // A damaged line costs its own message, not the others that were stored beside it.
        let entries = messages.iter().filter_map(|id| self.entry(*id)).collect();
        let change = match (drop, replace) {
            (Some(count), _) => Change::Drop(count),
            (None, true) => Change::Replace(entries),
            (None, false) => Change::Append { entries, tokens },
        };
        let change = AgentChange { agent, change };
        match step {
            Some(step) => self.execution_mut(&step)?.changes.push((step, change)),
            None => self.edits.entry(self.last_run_number()).or_default().push(change),
        }
        Some(())
    }

    pub fn entry(&self, id: Digest) -> Option<Entry> {
        Some(Entry { id, message: self.messages.get(&id)?.clone() })
    }

    /// `None` if any is missing.
    pub fn entries(&self, ids: &[Digest]) -> Option<Vec<Entry>> {
        ids.iter().map(|id| self.entry(*id)).collect()
    }

    pub fn text(&self, id: Digest) -> Option<&Arc<str>> {
        self.texts.get(&id)
    }

    pub(super) fn has_masked_messages(&self) -> bool {
        self.messages.values().any(|message| message.describe().contains(MASK))
    }

    /// The record that stores `entry`, with what the journal already holds cut out of it.
    pub(super) fn message_record(&self, entry: &Entry) -> Record {
        let run_input = self.last_run().map(|run| &run.input[..]).unwrap_or_default();
        match self.media.cut_out(&entry.message, run_input) {
            Some((message, shared)) => Record::SharedMessage { id: entry.id, message, shared },
            None => Record::Message { id: entry.id, message: entry.message.clone() },
        }
    }

    /// The last effect to stand at this position.
    pub fn effect(&self, step: &StepKey) -> Option<&Effect> {
        let id = *self.positions.get(step)?;
        Some(&self.effects[id].effect)
    }

    pub fn effect_by_id(&self, id: EffectId) -> &PerformedEffect {
        &self.effects[id]
    }

    /// The number of the execution that began last.
    pub fn execution_number(&self) -> ExecutionNumber {
        self.current_execution
    }

    /// 0 before the first run.
    pub fn last_run_number(&self) -> u32 {
        self.runs.keys().next_back().copied().unwrap_or(0)
    }

    /// The questions that the last run has asked, and that have no reply.
    pub fn open_questions(&self) -> Vec<OpenQuestion> {
        let Some(run) = self.last_run().filter(|run| !run.is_ok() && !run.is_undone()) else {
            return Vec::new();
        };
        let mut open = Vec::new();
        for step in &run.latest.effects {
            if let Some(Effect::Tool { start, end: None }) = self.effect(step)
                && let Some(question) = &start.question
                && !run.latest.tolerated.iter().any(|failed| step.is_within(failed))
            {
                open.push(OpenQuestion {
                    id: question.id_at(step),
                    step: step.clone(),
                    name: start.name.clone(),
                    question: question.clone(),
                    since: start.at,
                });
            }
        }
        open
    }

    pub fn last_run(&self) -> Option<&RunState> {
        self.runs.values().next_back()
    }

    /// The run that `redo` replaces, then the one which that run replaced, and so on.
    pub fn redone_runs<'a>(&'a self, redo: Option<&Redo>) -> impl Iterator<Item = &'a RunState> {
        let first = redo.and_then(|redo| self.runs.get(&redo.run));
        std::iter::successors(first, |run| {
            let earlier = run.start.redo.as_ref()?.run;
            // A damaged journal must not send this round in a circle.
            if earlier >= run.start.run {
                return None;
            }
            self.runs.get(&earlier)
        })
    }

    /// Whether `run` is a redo that has yet to succeed, while a run that it redoes did.
    fn is_failed_redo(&self, run: &RunState) -> bool {
        let redo = run.start.redo.as_ref().filter(|redo| redo.provisional);
        !run.is_ok() && self.redone_runs(redo).any(RunState::is_ok)
    }

    /// The runs that no redo has replaced. It includes a redo that failed.
    pub fn unreplaced_runs(&self) -> impl Iterator<Item = &RunState> {
        let mut replaced = BTreeSet::new();
        for run in self.runs.values().filter(|run| !self.is_failed_redo(run)) {
            replaced.extend(self.redone_runs(run.start.redo.as_ref()).map(|old| old.start.run));
        }
        self.runs.values().filter(move |run| !replaced.contains(&run.start.run))
    }

    /// The runs that make up the conversation: not replaced, undone, or a redo that failed.
    pub fn standing_runs(&self) -> impl Iterator<Item = &RunState> {
        self.unreplaced_runs().filter(|run| !run.is_undone() && !self.is_failed_redo(run))
    }

    /// The text with which a run or a step ended.
    pub fn answer(&self, end: &End) -> Option<&str> {
        self.text(end.answer?).map(AsRef::as_ref)
    }

    pub fn spend(&self) -> Spend {
        self.runs.values().map(RunState::spend).sum()
    }

    /// The agent that the conversation was last held with.
    pub fn last_agent(&self) -> Option<&str> {
        if let Some(run) = self.last_run() {
            return Some(&run.start.agent);
        }
        let last_edit = self.edits.values().next_back()?.last()?;
        Some(&last_edit.agent)
    }

    /// Each agent's conversation as it stands.
    pub fn histories(&self) -> HashMap<String, History> {
        self.histories_before(u32::MAX)
    }

    /// Each agent's conversation as it stood when `run` began.
    pub fn histories_before(&self, run: u32) -> HashMap<String, History> {
        let mut in_order: BTreeMap<u32, Vec<&AgentChange>> = BTreeMap::new();
        let redo = self.runs.get(&run).and_then(|run| run.start.redo.as_ref());
        let redone: BTreeSet<_> = self.redone_runs(redo).map(|old| old.start.run).collect();
        let came_before =
            |other: &&RunState| other.start.run < run && !redone.contains(&other.start.run);
        for earlier in self.standing_runs().filter(came_before) {
            // Branches wrote their turns as they finished; their keys restore card order.
            let mut changes: Vec<_> = earlier.latest.changes.iter().collect();
            changes.sort_by_key(|(step, _)| step);
            in_order
                .insert(earlier.start.run, changes.into_iter().map(|(_, change)| change).collect());
        }
        for (after, edits) in self.edits.range(..run) {
            in_order.entry(*after).or_default().extend(edits);
        }
        let mut histories = HashMap::<String, History>::new();
        for AgentChange { agent, change } in in_order.into_values().flatten() {
            histories.entry(agent.clone()).or_default().apply(change);
        }
        histories
    }
}
