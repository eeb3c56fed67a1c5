//! Describes a pipeline's steps, for `fa graph` and the viewer. A *pipeline* is a chain that is
//! more than a list of cards.

use serde::Serialize;

use crate::environment::card::{Action, Card, ChainStep, Check, Kind, Member, OnError};
use crate::text::excerpt;

/// The card's steps, if it is a pipeline. Any other card is drawn with its members alone.
pub fn of_pipeline(card: &Card) -> Option<&[ChainStep]> {
    let Kind::Chain(chain) = &card.kind else { return None };
    let is_plain = |step: &ChainStep| {
        step.card().is_some()
            && step.runs_once()
            && own_id(step).is_none()
            && step.on_error == OnError::Fail
    };
    if chain.steps.iter().all(is_plain) { None } else { Some(&chain.steps) }
}

/// The step's id, unless that is only its card's name.
pub fn own_id(step: &ChainStep) -> Option<&str> {
    step.id.as_deref().filter(|id| step.card().is_none_or(|card| card.name != *id))
}

/// The card, command, tool or text of the step's action. A group has none.
pub fn subject(step: &ChainStep) -> Option<String> {
    match &step.action {
        Action::Agent { card, .. } => Some(card.name.clone()),
        Action::Run(run) => Some(run.line.value.clone()),
        Action::Tool(tool) => Some(tool.full_name()),
        Action::Approve(text) | Action::Ask(text) | Action::Fail(text) | Action::Value(text) => {
            Some(text.source())
        }
        Action::Sequence(_) | Action::Parallel { .. } => None,
    }
}

pub fn judges(step: &ChainStep) -> Vec<&Member> {
    step.require.iter().chain(&step.stop_if).filter_map(Check::judge).collect()
}

/// What decides whether the step runs, how often, and what follows it.
pub fn controls(step: &ChainStep) -> Vec<String> {
    let mut controls = Vec::new();
    if let Some(condition) = &step.condition {
        controls.push(format!("if {}", excerpt(&condition.source, 80)));
    }
    if let Some(for_each) = &step.for_each {
        controls.push(format!("for each of {}", excerpt(&for_each.items.source, 80)));
    }
    if let Some(until) = &step.until {
        let condition = excerpt(&until.condition.source, 80);
        controls.push(format!("until {condition}, at most {} times", until.max_rounds));
    }
    if step.on_error == OnError::Continue {
        controls.push("may fail".into());
    }
    if !step.stop_if.is_empty() {
        controls.push("may end the chain".into());
    }
    controls
}

/// A step in the JSON format.
#[derive(Serialize)]
pub struct StepDescription<'a> {
    id: Option<&'a str>,
    action: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    subject: Option<String>,
    #[serde(rename = "if", skip_serializing_if = "Option::is_none")]
    condition: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    for_each: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    until: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    max_rounds: Option<usize>,
    on_error: &'static str,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    steps: Vec<StepDescription<'a>>,
}

pub fn describe(steps: &[ChainStep]) -> Vec<StepDescription<'_>> {
    let mut descriptions = Vec::new();
    for step in steps {
        descriptions.push(StepDescription {
            id: step.id.as_deref(),
            action: step.action.name(),
            subject: subject(step),
            condition: step.condition.as_ref().map(|condition| condition.source.as_str()),
            for_each: step.for_each.as_ref().map(|for_each| for_each.items.source.as_str()),
            until: step.until.as_ref().map(|until| until.condition.source.as_str()),
            max_rounds: step.until.as_ref().map(|until| until.max_rounds),
            on_error: if step.on_error == OnError::Continue { "continue" } else { "fail" },
            steps: describe(step.inner_steps()),
        });
    }
    descriptions
}
