//! A run's steps as a flat list, from which the page draws the tree, the timeline and the graph.
//!
//! A row holds no long text, so that a run of 10,000 steps is sent at once. `details` has the texts.

use std::ops::Not;

use serde::Serialize;
use serde_json::Value;

use crate::environment::card::as_text;
use crate::message::{Message, Part, Spend};
use crate::session::record::Millis;
use crate::session::trace::{Span, run_span};
use crate::session::{Effect, RunState, SessionState, StepKey};
use crate::text::excerpt;

const LABEL_LENGTH: usize = 100;

/// A run's steps, each before its children.
#[derive(Default)]
pub struct Outline {
    pub steps: Vec<OutlineStep>,
}

/// A span of the trace, with what the page needs beyond it.
pub struct OutlineStep {
    /// Its own `children` are empty.
    pub span: Span,
    /// Indexes into [`Outline::steps`].
    pub children: Vec<usize>,
    pub depth: usize,
    /// The item of a `map` or a `for_each` that it worked on.
    pub item: Option<String>,
    /// It gathers the answers of its siblings.
    is_fan_in: bool,
    /// It failed, and the run went on without it.
    pub is_tolerated: bool,
}

/// What some model calls cost, as the page needs it.
#[derive(Serialize)]
pub struct Cost {
    calls: u64,
    tokens: u64,
    /// Of the calls whose price is known.
    usd: f64,
    #[serde(skip_serializing_if = "Not::not")]
    unpriced: bool,
}

impl From<Spend> for Cost {
    fn from(spend: Spend) -> Self {
        Self {
            calls: spend.calls,
            tokens: spend.usage.total(),
            usd: spend.known_usd,
            unpriced: spend.unpriced_calls > 0,
        }
    }
}

/// What the page is sent of an [`OutlineStep`] to draw one line.
#[derive(Serialize)]
pub struct Row<'a> {
    step: &'a str,
    depth: usize,
    kind: &'a str,
    name: &'a str,
    status: &'a str,
    start: Millis,
    ms: Option<u64>,
    /// The start of what it was asked to do, or of a model's reply.
    #[serde(skip_serializing_if = "String::is_empty")]
    label: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    item: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    cost: Option<Cost>,
    #[serde(skip_serializing_if = "Option::is_none")]
    retries: Option<usize>,
    #[serde(skip_serializing_if = "Not::not")]
    reused: bool,
    #[serde(skip_serializing_if = "Not::not")]
    cached: bool,
    #[serde(skip_serializing_if = "Not::not")]
    tolerated: bool,
    #[serde(skip_serializing_if = "Not::not")]
    fan_in: bool,
}

impl Outline {
    pub fn of(state: &SessionState, run: &RunState) -> Self {
        let Some(root) = run_span(state, run) else { return Self::default() };
        let mut builder = Builder { state, run, steps: Vec::new() };
        builder.add(root, 0);
        Self { steps: builder.steps }
    }

    pub fn rows(&self) -> Vec<Row<'_>> {
        self.steps.iter().map(OutlineStep::row).collect()
    }

    /// The step with this step key.
    pub fn find(&self, key: &str) -> Option<&OutlineStep> {
        self.steps.iter().find(|step| step.span.step == key)
    }

    pub fn children_of(&self, step: &OutlineStep) -> Vec<&OutlineStep> {
        step.children.iter().map(|index| &self.steps[*index]).collect()
    }
}

impl OutlineStep {
    pub fn row(&self) -> Row<'_> {
        let span = &self.span;
        Row {
            step: &span.step,
            depth: self.depth,
            kind: &span.kind,
            name: &span.name,
            status: &span.status,
            start: span.started_ms,
            ms: span.elapsed_ms,
            label: if self.item.is_some() { String::new() } else { self.label() },
            item: self.item.as_deref(),
            cost: (span.spend != Spend::default()).then(|| span.spend.into()),
            retries: (!span.retries.is_empty()).then_some(span.retries.len()),
            reused: span.reused,
            cached: span.cached,
            tolerated: self.is_tolerated,
            fan_in: self.is_fan_in,
        }
    }

    /// Whether it is a model call, a tool call, a question or a steering message, and not a card
    /// or a part of a chain.
    pub fn is_call(&self) -> bool {
        self.span.input.is_none() || ["question", "message"].contains(&self.span.kind.as_str())
    }

    fn label(&self) -> String {
        let span = &self.span;
        let Some(arguments) = &span.arguments else {
            let text = span.input.as_ref().or(span.output.as_ref());
            return text.map(|text| excerpt(text, LABEL_LENGTH)).unwrap_or_default();
        };
        let main = ["question", "command", "path"].iter().find_map(|name| arguments.get(name));
        summarise(main.unwrap_or(arguments))
    }
}

/// A value on one line. An object gives only its values, since its siblings have the same names.
fn summarise(value: &Value) -> String {
    let text = match value {
        Value::Object(fields) => fields.values().map(as_text).collect::<Vec<_>>().join(" · "),
        other => as_text(other),
    };
    excerpt(&text, LABEL_LENGTH)
}

struct Builder<'a> {
    state: &'a SessionState,
    run: &'a RunState,
    steps: Vec<OutlineStep>,
}

impl Builder<'_> {
    /// Adds the span and all beneath it, and returns its index.
    fn add(&mut self, mut span: Span, depth: usize) -> usize {
        let key = key_of(&span);
        let mut children = std::mem::take(&mut span.children);
        self.add_journal_details(&mut span, &key);
        self.drop_repeated_calls(&mut children);
        // An instruction is the agent's, although a model call recorded it.
        if let Some(first) = children.first_mut().filter(|first| first.kind == "model") {
            span.instruction = first.instruction.take();
        }
        self.insert_steering(&span, &key, &mut children);
        let fan_in = fan_in_among(&span, &children);
        let items = items_of(&span, &children);

        let index = self.steps.len();
        let is_tolerated = span.has_failed() && self.run.latest.tolerated.contains(&key);
        self.steps.push(OutlineStep {
            span,
            children: Vec::new(),
            depth,
            item: None,
            is_fan_in: false,
            is_tolerated,
        });
        let mut items = items.into_iter();
        for (position, child) in children.into_iter().enumerate() {
            let child = self.add(child, depth + 1);
            if fan_in == Some(position) {
                self.steps[child].is_fan_in = true;
            } else {
                self.steps[child].item = items.next();
            }
            self.steps[index].children.push(child);
        }
        index
    }

    /// Adds what the journal knows of a call, and the trace leaves out.
    fn add_journal_details(&self, span: &mut Span, key: &StepKey) {
        if span.arguments.is_none() {
            return;
        }
        let is_step_of_a_chain = span.input.is_some();
        let call = if is_step_of_a_chain { key.child(1) } else { key.clone() };
        let Some(Effect::Tool { start, end }) = self.state.effect(&call) else { return };
        // The step itself began again on a resume, and took no time.
        if is_step_of_a_chain && span.reused {
            span.started_ms = start.at;
            span.elapsed_ms = end.as_ref().map(|(_, at)| at.abs_diff(start.at));
        }
        if span.output.is_none() {
            span.output = start.partial_output.clone();
        }
        if start.refused.is_some() {
            span.status = "refused".into();
        }
        if !is_step_of_a_chain && let Some(question) = &start.question {
            span.kind = "question".into();
            span.input = Some(question.input.clone());
            span.arguments = Some(serde_json::json!({"question": question.text}));
        }
    }

    /// Puts each message that a person typed during the turn before the model call that got it.
    fn insert_steering(&self, agent: &Span, key: &StepKey, children: &mut Vec<Span>) {
        let mut turns = self.run.recorded.steered_turns.iter();
        let Some(turn) = turns.rfind(|turn| turn.step == *key && turn.agent == agent.name) else {
            return;
        };
        for (number, sent) in (1..).zip(&turn.messages) {
            let Some(entry) = self.state.entry(sent.message) else { continue };
            let mut calls = (0..children.len()).filter(|at| children[*at].kind == "model");
            let place = calls.nth(sent.after_replies).unwrap_or(children.len());
            let neighbour = children.get(place).or(children.last()).unwrap_or(agent);
            let message = Span {
                step: format!("{key}.m{number}"),
                kind: "message".into(),
                name: "You wrote".into(),
                status: "ok".into(),
                started_ms: neighbour.started_ms,
                input: Some(entry.message.describe()),
                ..Span::default()
            };
            children.insert(place, message);
        }
    }

    /// A reply's text repeats its tool calls, which is noise where they follow it as steps.
    fn drop_repeated_calls(&self, children: &mut [Span]) {
        for next in 1..children.len() {
            let is_followed_by_call = children[next].kind != "model";
            let span = &mut children[next - 1];
            if span.kind == "model"
                && is_followed_by_call
                && let Some(Effect::Model { reply, .. }) = self.state.effect(&key_of(span))
                && span.output.is_some()
                && reply.message.calls().next().is_some()
            {
                let parts = reply.message.parts.iter();
                let rest = parts.filter(|part| !matches!(part, Part::ToolCall(_))).cloned();
                span.output = Some(Message::new(reply.message.role, rest.collect()).describe());
            }
        }
    }
}

fn key_of(span: &Span) -> StepKey {
    span.step.parse().unwrap_or_else(|_| StepKey::root(0))
}

/// The position of the child that was given the answers of the others.
fn fan_in_among(parent: &Span, children: &[Span]) -> Option<usize> {
    let [first, .., last] = children else { return None };
    let has_answers = last.input.as_ref()?.contains("<fastagent:response");
    let gathers = ["map", "parallel"].contains(&parent.kind.as_str());
    (gathers && has_answers && last.input != first.input).then(|| children.len() - 1)
}

/// The item of each child, if the parent runs one for each item of a list.
fn items_of(parent: &Span, children: &[Span]) -> Vec<String> {
    let input_of = |child: &Span| excerpt(child.input.as_deref().unwrap_or_default(), LABEL_LENGTH);
    match parent.kind.as_str() {
        "map" => children.iter().map(input_of).collect(),
        "for_each" => {
            let list = parent.input.as_deref().unwrap_or_default();
            let list: Vec<Value> = serde_json::from_str(list).unwrap_or_default();
            let item_of = |child: &Span| {
                let position = key_of(child).last_position() as usize;
                match position.checked_sub(1).and_then(|index| list.get(index)) {
                    Some(item) => summarise(item),
                    None => input_of(child),
                }
            };
            children.iter().map(item_of).collect()
        }
        _ => Vec::new(),
    }
}
