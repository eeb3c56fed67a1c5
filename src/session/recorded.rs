//! What the earlier executions of a run left for a resume to reuse.
//!
//! An effect is filed under its input as well as its position, so that it outlives an edit that
//! moves it. Executions are numbered through the whole session, which tells what was recorded
//! before an edit took effect from what was recorded after.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::record::{Millis, ModelCall, SteeredTurn, StepStart, Tolerated, ToolStart};
use super::{Digest, Entry, StepKey};
use crate::message::Spend;

/// A model call or a tool call, with its result.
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

impl Effect {
    /// The digest of all that decides whether the effect can be reused.
    pub fn input(&self) -> Digest {
        match self {
            Self::Model { call, .. } => call.request.input,
            Self::Tool { start, .. } => start.input,
        }
    }

    /// The card that made the call.
    pub fn agent(&self) -> &str {
        match self {
            Self::Model { call, .. } => &call.agent,
            Self::Tool { start, .. } => &start.agent,
        }
    }

    /// Whether it is a question for a person.
    pub fn is_question(&self) -> bool {
        matches!(self, Self::Tool { start, .. } if start.question.is_some())
    }

    /// Whether making the call again could repeat a side effect.
    pub fn is_unsafe_to_repeat(&self) -> bool {
        matches!(self, Self::Tool { start, .. } if !start.repeatable)
    }
}

/// An effect, with the execution that performed it. Later ones may have reused it.
#[derive(Clone, Debug)]
pub struct PerformedEffect {
    pub effect: Effect,
    pub performed_in: ExecutionNumber,
}

/// Counts a session's executions from 1: each run, resume and redo is one.
pub type ExecutionNumber = u32;

/// Tells a session's effects apart, wherever they have moved to.
pub type EffectId = usize;

/// Names a step by its card and its input, whatever its position.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct StepIdentity(Digest);

impl StepIdentity {
    pub fn new(card: &str, input: impl IntoIterator<Item = Digest>) -> Self {
        Self(Digest::of(card).then_all(input))
    }

    pub(super) fn of(start: &StepStart) -> Self {
        Self::new(&start.agent, start.input.iter().copied())
    }
}

/// One run's use of an effect.
#[derive(Clone, Debug)]
pub struct EffectUse {
    pub id: EffectId,
    /// The last execution that performed or reused it.
    pub last_used: ExecutionNumber,
    /// The steps that it then lay beneath. Kept only for a call that is unsafe to repeat.
    pub ancestors: Vec<(StepKey, StepIdentity)>,
}

/// All that a run's executions have recorded.
#[derive(Debug, Default)]
pub struct Recorded {
    /// Keyed by where the effect last stood, and by its input.
    pub effects: HashMap<(StepKey, Digest), EffectUse>,
    /// The first execution in which each step began at each position.
    pub steps: HashMap<(StepKey, StepIdentity), ExecutionNumber>,
    /// What each step has paid for, by where it last stood, until it begins again.
    pub spend: HashMap<StepIdentity, BTreeMap<StepKey, Spend>>,
    /// The failures that the run went on from.
    pub failures: HashMap<StepKey, Arc<Tolerated>>,
    /// The turns that a person steered, in the order in which they were last recorded.
    pub steered_turns: Vec<SteeredTurn>,
}
