//! A chain: steps that run in order, each of which can read the values of those before it.

mod read;
mod references;

use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;

use super::{Check, Member, OnError};
use crate::environment::jinja::{Expression, Reference, ValueTemplate};
use crate::environment::server::ServerSpec;
use crate::environment::{Location, Spanned};
use crate::text::excerpt;

#[derive(Clone, Debug)]
pub struct Chain {
    pub steps: Vec<ChainStep>,
    /// The chain's answer, in place of its last step's value.
    pub output: Option<ValueTemplate>,
    /// Each agent sees the request and all the earlier values, not only the last one.
    pub cumulative: bool,
    /// At the prompt, go on with the last member once the chain has answered.
    pub continue_with_final: bool,
}

/// An item of `sequence` or `parallel`: an action, and the fields that say when and how it runs.
#[derive(Clone, Debug)]
pub struct ChainStep {
    /// Its name in `steps` and `errors`.
    pub id: Option<String>,
    /// Counts the chain's steps from 0, those in groups too.
    pub number: usize,
    pub action: Action,
    pub input: Option<ValueTemplate>,
    /// The field `if`.
    pub condition: Option<Expression>,
    pub for_each: Option<ForEach>,
    pub until: Option<Until>,
    pub parse: Option<Parse>,
    pub on_error: OnError,
    pub timeout: Option<Duration>,
    /// Checks that its value must pass.
    pub require: Vec<Check>,
    /// Checks on its value that end the chain early.
    pub stop_if: Vec<Check>,
    pub location: Location,
}

/// Named values that a step passes on: a card's inputs, a tool's arguments or variables.
pub type Arguments = IndexMap<String, ValueTemplate>;

/// What a step does. Each variant is named after its field in the card.
#[derive(Clone, Debug)]
pub enum Action {
    Agent { card: Member, with: Arguments },
    Run(RunAction),
    Tool(ToolAction),
    Approve(ValueTemplate),
    Ask(ValueTemplate),
    Fail(ValueTemplate),
    Value(ValueTemplate),
    Sequence(Vec<ChainStep>),
    Parallel { steps: Vec<ChainStep>, max_parallel: usize },
}

#[derive(Clone, Debug)]
pub struct RunAction {
    /// A shell line. It is never a template, so no value can become part of it.
    pub line: Spanned<String>,
    pub env: Arguments,
    pub repeatable: bool,
}

#[derive(Clone, Debug)]
pub struct ToolAction {
    pub server: Arc<ServerSpec>,
    /// The tool's name on its server.
    pub name: Spanned<String>,
    pub with: Arguments,
    pub repeatable: bool,
}

#[derive(Clone, Debug)]
pub struct ForEach {
    pub items: Expression,
    pub max_parallel: usize,
}

#[derive(Clone, Debug)]
pub struct Until {
    pub condition: Expression,
    pub max_rounds: usize,
}

/// How a step's text is turned into its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parse {
    Json,
    Lines,
}

impl Chain {
    /// Every step in card order, each group before its own steps.
    pub fn all_steps(&self) -> Vec<&ChainStep> {
        self.steps.iter().flat_map(ChainStep::with_inner_steps).collect()
    }

    /// What its templates and expressions read.
    pub fn references(&self) -> Vec<&Reference> {
        let mut references: Vec<_> =
            self.output.iter().flat_map(ValueTemplate::references).collect();
        references.extend(self.all_steps().into_iter().flat_map(ChainStep::references));
        references
    }

    /// Whether the chain's message can reach any step.
    pub fn reads_request(&self) -> bool {
        let is_request =
            |reference: &&Reference| ["request", "previous"].contains(&&*reference.path[0]);
        if self.cumulative || self.references().iter().any(is_request) {
            return true;
        }
        // The first step to run gets the message by default. That may be any step up to the first
        // that has no condition.
        for step in &self.steps {
            if step.input.is_none() && step.for_each.is_none() {
                return true;
            }
            if step.condition.is_none() {
                break;
            }
        }
        false
    }

    /// The step whose value is sure to be the chain's answer, if the chain gets that far.
    pub fn final_step(&self) -> Option<&ChainStep> {
        let mut last = self.steps.last().filter(|_| self.output.is_none())?;
        while last.runs_once() && last.on_error == OnError::Fail && last.parse.is_none() {
            match &last.action {
                Action::Sequence(steps) => last = steps.last()?,
                _ => return Some(last),
            }
        }
        None
    }
}

impl ChainStep {
    /// The card that an `agent` step runs.
    pub fn card(&self) -> Option<&Member> {
        match &self.action {
            Action::Agent { card, .. } => Some(card),
            _ => None,
        }
    }

    /// The call that a `tool` step makes.
    pub fn tool(&self) -> Option<&ToolAction> {
        match &self.action {
            Action::Tool(tool) => Some(tool),
            _ => None,
        }
    }

    /// The steps of a group, and none for any other step.
    pub fn inner_steps(&self) -> &[ChainStep] {
        match &self.action {
            Action::Sequence(steps) | Action::Parallel { steps, .. } => steps,
            _ => &[],
        }
    }

    /// This step, and all the steps in it.
    pub fn with_inner_steps(&self) -> Vec<&ChainStep> {
        let inner = self.inner_steps().iter().flat_map(Self::with_inner_steps);
        [self].into_iter().chain(inner).collect()
    }

    /// Whether it runs exactly once each time the chain reaches it.
    pub fn runs_once(&self) -> bool {
        self.condition.is_none() && self.for_each.is_none() && self.until.is_none()
    }

    /// What its own templates and expressions read.
    fn references(&self) -> Vec<&Reference> {
        let templates: Vec<_> = match &self.action {
            Action::Agent { with, .. } | Action::Tool(ToolAction { with, .. }) => {
                with.values().collect()
            }
            Action::Run(run) => run.env.values().collect(),
            Action::Approve(text)
            | Action::Ask(text)
            | Action::Fail(text)
            | Action::Value(text) => vec![text],
            Action::Sequence(_) | Action::Parallel { .. } => Vec::new(),
        };
        let mut references: Vec<_> =
            templates.into_iter().chain(&self.input).flat_map(ValueTemplate::references).collect();
        let items = self.for_each.iter().map(|for_each| &for_each.items);
        let until = self.until.iter().map(|until| &until.condition);
        for expression in self.condition.iter().chain(items).chain(until) {
            references.extend(&expression.references);
        }
        references
    }

    /// What messages, traces and the live tree call it.
    pub fn label(&self) -> String {
        if let Some(id) = &self.id {
            return id.clone();
        }
        match &self.action {
            Action::Run(run) => excerpt(&run.line.value, 40),
            Action::Tool(tool) => tool.full_name(),
            other => other.name().into(),
        }
    }
}

impl Action {
    /// The field that names it in a card.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Agent { .. } => "agent",
            Self::Run(_) => "run",
            Self::Tool(_) => "tool",
            Self::Approve(_) => "approve",
            Self::Ask(_) => "ask",
            Self::Fail(_) => "fail",
            Self::Value(_) => "value",
            Self::Sequence(_) => "sequence",
            Self::Parallel { .. } => "parallel",
        }
    }
}

impl ToolAction {
    /// `SERVER__TOOL`, as rules and hooks name it.
    pub fn full_name(&self) -> String {
        format!("{}__{}", self.server.name, self.name.value)
    }
}
