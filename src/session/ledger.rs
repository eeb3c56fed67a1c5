//! What a journal's records add up to.
//!
//! Records that are read from disk and records that are being written go through the same
//! [`Ledger::apply`], so a live session and a reopened one cannot disagree.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use super::record::{
    End, FailedCall, Header, HistoryChange, Millis, ModelCall, Record, RunStart, StepStart,
    Tolerated, ToolStart,
};
use super::{Change, Digest, Entry, History, StepKey};
use crate::message::{Message, Spend};

#[derive(Debug, Default)]
pub struct Ledger {
    pub header: Option<Header>,
    messages: HashMap<Digest, Arc<Message>>,
    texts: HashMap<Digest, Arc<str>>,
    /// The latest record for each step, from whichever execution.
    effects: BTreeMap<StepKey, Effect>,
    tolerated: HashMap<StepKey, Arc<Tolerated>>,
    pub runs: BTreeMap<u32, Run>,
    /// Changes that the user made to histories, keyed by the run that they came after.
    edits: BTreeMap<u32, Vec<(String, Change)>>,
}

#[derive(Clone, Debug)]
pub enum Effect {
    Model {
        call: Arc<ModelCall>,
        reply: Entry,
    },
    /// With no `end`, the call began and its outcome is unknown.
    Tool {
        start: Arc<ToolStart>,
        end: Option<(Entry, Millis)>,
    },
}

#[derive(Debug)]
pub struct Run {
    pub start: RunStart,
    pub input: Vec<Entry>,
    /// Every model call that was paid for, in all executions.
    pub paid: Vec<Arc<ModelCall>>,
    pub latest: Execution,
}

#[derive(Debug, Default)]
pub struct Execution {
    pub end: Option<End>,
    pub steps: BTreeMap<StepKey, StepTrace>,
    /// The steps whose effects were performed or reused.
    pub effects: BTreeSet<StepKey>,
    pub failed_calls: Vec<FailedCall>,
    pub reused: BTreeSet<StepKey>,
    pub tolerated: BTreeSet<StepKey>,
    changes: Vec<(StepKey, String, Change)>,
}

#[derive(Debug)]
pub struct StepTrace {
    pub start: StepStart,
    pub notes: Vec<String>,
    pub end: Option<End>,
}

impl ModelCall {
    pub fn spend(&self) -> Spend {
        Spend::of_call(self.usage, self.cost_usd)
    }
}

impl Run {
    pub fn spend_within(&self, step: &StepKey) -> Spend {
        self.paid.iter().filter(|call| call.step.is_within(step)).map(|call| call.spend()).sum()
    }

    /// What a remote agent's work costs is not known here.
    pub fn spend(&self) -> Spend {
        let mut spend: Spend = self.paid.iter().map(|call| call.spend()).sum();
        let remote = self.latest.steps.values().filter(|step| step.start.kind == "a2a");
        spend.unpriced_calls += remote.count() as u64;
        spend
    }

    pub fn status(&self) -> &str {
        self.latest.end.as_ref().map_or("unfinished", |end| &end.status)
    }
}

impl Ledger {
    /// `None` if the record depends on one that is missing.
    pub fn apply(&mut self, record: Record) -> Option<()> {
        match record {
            Record::Session(header) => self.header = Some(header),
            Record::Message { id, message } => drop(self.messages.insert(id, message)),
            Record::Text { id, text } => drop(self.texts.insert(id, text)),
            Record::Run(start) => {
                let input = self.entries(&start.input)?;
                let paid =
                    self.runs.remove(&start.run).map(|earlier| earlier.paid).unwrap_or_default();
                self.runs
                    .insert(start.run, Run { start, input, paid, latest: Execution::default() });
            }
            Record::RunEnd { run, end } => self.runs.get_mut(&run)?.latest.end = Some(end),
            Record::Step(start) => {
                let key = start.step.clone();
                self.execution(&key)?
                    .steps
                    .insert(key, StepTrace { start, notes: Vec::new(), end: None });
            }
            Record::StepEnd { step, end } => {
                self.execution(&step)?.steps.get_mut(&step)?.end = Some(end)
            }
            Record::Note { step, text } => {
                self.execution(&step)?.steps.get_mut(&step)?.notes.push(text)
            }
            Record::ModelFailed(call) => self.execution(&call.step)?.failed_calls.push(call),
            Record::Model(call) => {
                self.runs.get_mut(&call.step.run())?.paid.push(call.clone());
                self.set_effect(
                    call.step.clone(),
                    Effect::Model { reply: self.entry(call.reply)?, call },
                )?;
            }
            Record::ToolStart(start) => {
                self.set_effect(start.step.clone(), Effect::Tool { start, end: None })?
            }
            Record::ToolEnd { step, result, at } => {
                let result = self.entry(result)?;
                let Effect::Tool { end, .. } = self.effects.get_mut(&step)? else { return None };
                *end = Some((result, at));
            }
            Record::Tolerated(failure) => {
                // A resume skips the failed step, so its turns must leave no mark now either.
                let execution = self.execution(&failure.step)?;
                execution
                    .changes
                    .retain(|(step, ..)| *step == failure.step || !step.is_within(&failure.step));
                execution.tolerated.insert(failure.step.clone());
                self.tolerated.insert(failure.step.clone(), failure);
            }
            Record::Retry { step } => self.tolerated.retain(|failed, _| !failed.is_within(&step)),
            Record::Reused { step, from } => {
                self.set_effect(step.clone(), self.effects.get(&from)?.clone())?;
                self.execution(&step)?.reused.insert(step);
            }
            Record::History(change) => self.change_history(change)?,
        }
        Some(())
    }

    fn execution(&mut self, step: &StepKey) -> Option<&mut Execution> {
        self.runs.get_mut(&step.run()).map(|run| &mut run.latest)
    }

    fn set_effect(&mut self, step: StepKey, effect: Effect) -> Option<()> {
        self.execution(&step)?.effects.insert(step.clone());
        self.effects.insert(step, effect);
        Some(())
    }

    fn change_history(
        &mut self,
        HistoryChange { step, agent, messages, drop, replace, tokens }: HistoryChange,
    ) -> Option<()> {
        // A damaged line costs its own message, not the others that were stored beside it.
        let entries = messages.iter().filter_map(|id| self.entry(*id)).collect();
        let change = match (drop, replace) {
            (Some(count), _) => Change::Drop(count),
            (None, true) => Change::Replace(entries),
            (None, false) => Change::Append { entries, tokens },
        };
        match step {
            Some(step) => self.execution(&step)?.changes.push((step, agent, change)),
            None => self.edits.entry(self.last_run_number()).or_default().push((agent, change)),
        }
        Some(())
    }

    pub fn entry(&self, id: Digest) -> Option<Entry> {
        Some(Entry { id, message: self.messages.get(&id)?.clone() })
    }

    pub fn entries(&self, ids: &[Digest]) -> Option<Vec<Entry>> {
        ids.iter().map(|id| self.entry(*id)).collect()
    }

    pub fn text(&self, id: Digest) -> Option<&Arc<str>> {
        self.texts.get(&id)
    }

    pub fn effect(&self, step: &StepKey) -> Option<&Effect> {
        self.effects.get(step)
    }

    /// Whether anything was ever recorded at or beneath `step`.
    pub fn has_effects_within(&self, step: &StepKey) -> bool {
        self.effects.range(step..).next().is_some_and(|(key, _)| key.is_within(step))
    }

    pub fn tolerated(&self, step: &StepKey) -> Option<&Arc<Tolerated>> {
        self.tolerated.get(step)
    }

    /// 0 before the first run.
    pub fn last_run_number(&self) -> u32 {
        self.runs.keys().next_back().copied().unwrap_or(0)
    }

    pub fn last_run(&self) -> Option<&Run> {
        self.runs.values().next_back()
    }

    /// The runs that no redo has taken the place of.
    pub fn standing_runs(&self) -> impl Iterator<Item = &Run> {
        let replaced: BTreeSet<_> =
            self.runs.values().filter_map(|run| Some(run.start.redo.as_ref()?.run)).collect();
        self.runs.values().filter(move |run| !replaced.contains(&run.start.run))
    }

    pub fn answer(&self, end: &End) -> Option<&str> {
        self.text(end.answer?).map(AsRef::as_ref)
    }

    pub fn spend(&self) -> Spend {
        self.runs.values().map(Run::spend).sum()
    }

    /// The agent that the conversation was last held with.
    pub fn last_agent(&self) -> Option<&str> {
        let last_edited = || Some(self.edits.values().next_back()?.last()?.0.as_str());
        self.last_run().map(|run| run.start.agent.as_str()).or_else(last_edited)
    }

    pub fn histories(&self) -> HashMap<String, History> {
        self.histories_before(u32::MAX)
    }

    /// Each agent's conversation as it stood when `run` began.
    pub fn histories_before(&self, run: u32) -> HashMap<String, History> {
        let mut in_order: BTreeMap<u32, Vec<(&String, &Change)>> = BTreeMap::new();
        for earlier in self.standing_runs().filter(|earlier| earlier.start.run < run) {
            // Branches wrote their turns as they finished; their keys restore card order.
            let mut changes: Vec<_> = earlier.latest.changes.iter().collect();
            changes.sort_by_key(|(step, ..)| step);
            in_order.insert(
                earlier.start.run,
                changes.into_iter().map(|(_, agent, change)| (agent, change)).collect(),
            );
        }
        for (after, edits) in self.edits.range(..run) {
            in_order
                .entry(*after)
                .or_default()
                .extend(edits.iter().map(|(agent, change)| (agent, change)));
        }
        let mut histories = HashMap::<String, History>::new();
        for (agent, change) in in_order.into_values().flatten() {
            histories.entry(agent.clone()).or_default().apply(change);
        }
        histories
    }
}
