//! A session as a tree of steps, each with its time, tokens and cost.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::Value;

use super::record::{FailedCall, Millis, ModelCall, ToolStart};
use super::run_state::StepTrace;
use super::{Effect, Entry, InputBreakdown, RunState, Session, SessionState, StepKey};
use crate::message::{Part, Spend, Stop, Usage};

/// What `fa trace` shows. Its JSON is public output.
#[derive(Debug, Serialize)]
pub struct Trace {
    pub session: String,
    /// All that the session paid for, including work that was later redone.
    pub usage: Usage,
    pub cost_usd: Option<f64>,
    pub input: InputBreakdown,
    pub runs: Vec<Span>,
    /// What the calls that the response cache answered would have cost.
    #[serde(skip)]
    pub cache_savings: Spend,
    #[serde(skip)]
    pub spend: Spend,
}

/// A card's work, a model call or a tool call. Its usage and cost include its children's.
#[derive(Debug, Default, Serialize)]
pub struct Span {
    pub step: String,
    /// A card's type, the action or loop of a chain's step, `model` or `tool`.
    pub kind: String,
    /// The agent, the model or the tool.
    pub name: String,
    /// The tool that a chain's `tool` step called.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tool: Option<String>,
    pub status: String,
    pub started_ms: Millis,
    /// `None` for a step that never ended.
    pub elapsed_ms: Option<u64>,
    pub usage: Usage,
    pub cost_usd: Option<f64>,
    /// Its result came from an earlier execution.
    pub reused: bool,
    /// The response cache answered it.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub cached: bool,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub retries: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub notes: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub instruction: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub input: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub arguments: Option<Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reasoning: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub output: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    pub children: Vec<Span>,
    #[serde(skip)]
    pub spend: Spend,
}

impl Span {
    /// Whether it went wrong. To wait for a person is not to fail.
    pub fn has_failed(&self) -> bool {
        !["ok", "waiting"].contains(&self.status.as_str())
    }

    /// A chain's `run`, `tool`, `approve` or `ask` step is one call, so the two make one span.
    fn absorb_own_call(&mut self) {
        let is_call_step =
            self.input.is_some() && ["run", "tool", "approve", "ask"].contains(&self.kind.as_str());
        if !is_call_step || self.children.first().is_none_or(|first| first.arguments.is_none()) {
            return;
        }
        let call = self.children.remove(0);
        self.reused = call.reused && self.children.is_empty();
        self.arguments = call.arguments;
        if self.kind == "tool" {
            self.tool = Some(call.name);
        }
        if self.output.is_none() {
            self.output = call.output;
        }
        // A question's input is already the step's.
        if let ("approve" | "ask", Some(Value::Object(question))) =
            (&*self.kind, &mut self.arguments)
        {
            question.retain(|name, _| name == "question");
        }
        self.children.splice(..0, call.children);
    }
}

impl Trace {
    pub fn of(session: &Session) -> Self {
        session.read(|state| {
            let spend = state.spend();
            let runs = state.unreplaced_runs().filter_map(|run| run_span(state, run)).collect();
            Self {
                session: session.id.clone(),
                usage: spend.usage,
                cost_usd: spend.cost_usd(),
                input: InputBreakdown::of(state),
                runs,
                cache_savings: state.runs.values().map(RunState::cache_savings).sum(),
                spend,
            }
        })
    }
}

/// The tree of a run's latest execution. `None` if no step began.
pub fn run_span(state: &SessionState, run: &RunState) -> Option<Span> {
    let mut spans = BTreeMap::new();
    for (key, step) in &run.latest.steps {
        spans.insert(key.clone(), step_span(state, step));
    }
    for (key, charge) in &run.charges {
        if let Some(span) = spans.get_mut(key) {
            span.spend += charge.spend;
        }
    }
    for call in &run.latest.failed_calls {
        spans.insert(call.step.clone(), failed_call_span(call));
    }
    let mut last_instruction = None;
    for key in &run.latest.effects {
        let mut span = match state.effect(key) {
            Some(Effect::Model { call, reply }) => {
                let mut span = model_span(call, reply);
                // A tool loop sends one instruction many times; showing it once is enough.
                let instruction = Some((key.parent(), call.request.system));
                if instruction != last_instruction {
                    span.instruction = state.text(call.request.system).map(|text| text.to_string());
                    last_instruction = instruction;
                }
                span
            }
            Some(Effect::Tool { start, end }) => tool_span(start, end.as_ref()),
            None => continue,
        };
        span.reused = run.latest.reused.contains(key);
        spans.insert(key.clone(), span);
    }
    for key in &run.latest.tolerated {
        if !spans.contains_key(key)
            && let Some(span) = earlier_failure_span(run, key)
        {
            spans.insert(key.clone(), span);
        }
    }
    let mut root = nest(spans)?;
    if run.is_undone() {
        root.status = run.status().into();
    }
    Some(root)
}

/// A resume does not begin again a failed step that later work is built on. This stands for it.
fn earlier_failure_span(run: &RunState, key: &StepKey) -> Option<Span> {
    let failure = run.recorded.failures.get(key)?;
    let above = &key.ancestors().find_map(|ancestor| run.latest.steps.get(&ancestor))?.start;
    let is_repetition = ["for_each", "until"].contains(&above.kind.as_str());
    Some(Span {
        kind: "step".into(),
        name: if is_repetition { above.agent.clone() } else { "failed step".into() },
        status: failure.status.clone(),
        started_ms: above.at,
        input: Some(String::new()),
        error: Some(failure.error.clone()),
        ..Span::default()
    })
}

fn step_span(state: &SessionState, step: &StepTrace) -> Span {
    let input = state.entries(&step.start.input).unwrap_or_default();
    let input: Vec<_> = input.iter().map(|entry| entry.message.describe()).collect();
    let mut span = Span {
        kind: step.start.kind.clone(),
        name: step.start.agent.clone(),
        status: "unfinished".into(),
        started_ms: step.start.at,
        notes: step.notes.clone(),
        input: Some(input.join("\n\n")),
        ..Span::default()
    };
    if let Some(end) = &step.end {
        span.status = end.status.clone();
        span.elapsed_ms = Some(end.at.abs_diff(step.start.at));
        span.output = state.answer(end).map(String::from);
        if span.has_failed() {
            span.error = end.error.clone();
        }
    }
    span
}

fn failed_call_span(call: &FailedCall) -> Span {
    Span {
        kind: "model".into(),
        name: call.model.clone(),
        status: "error".into(),
        started_ms: call.at,
        elapsed_ms: Some(call.ms),
        retries: call.retries.clone(),
        error: Some(call.error.clone()),
        ..Span::default()
    }
}

fn model_span(call: &ModelCall, reply: &Entry) -> Span {
    let status = match call.stop {
        Stop::Done | Stop::Paused => "ok",
        Stop::MaxTokens => "truncated",
        Stop::Refused(_) => "refused",
    };
    Span {
        kind: "model".into(),
        name: call.model.clone(),
        status: status.into(),
        started_ms: call.at,
        elapsed_ms: Some(call.ms),
        retries: call.retries.clone(),
        reasoning: reasoning_in(reply),
        output: Some(reply.message.describe()),
        cached: call.cached.is_some(),
        spend: call.spend(),
        ..Span::default()
    }
}

fn tool_span(start: &ToolStart, end: Option<&(Entry, Millis)>) -> Span {
    let mut span = Span {
        kind: "tool".into(),
        name: start.tool_name().into(),
        status: "interrupted".into(),
        started_ms: start.at,
        arguments: serde_json::to_value(&start.arguments).ok(),
        ..Span::default()
    };
    if let Some(question) = &start.question {
        span.status = "waiting".into();
        span.arguments = serde_json::to_value(question).ok();
    }
    let Some((entry, ended_at)) = end else { return span };
    span.elapsed_ms = Some(ended_at.abs_diff(start.at));
    if let Some(result) = entry.message.results().next() {
        span.status = if result.output.is_error { "error" } else { "ok" }.into();
        span.output = Some(result.output.text.clone());
    }
    span
}

fn reasoning_in(reply: &Entry) -> Option<String> {
    let mut reasoning = String::new();
    for part in &reply.message.parts {
        if let Part::Reasoning { text, .. } = part {
            reasoning.push_str(text);
        }
    }
    (!reasoning.is_empty()).then_some(reasoning)
}

/// Moves each span into its nearest ancestor, adding up what they spent, and returns the root.
fn nest(mut spans: BTreeMap<StepKey, Span>) -> Option<Span> {
    /// No run goes this deep, but a hand-made journal could exhaust the stack.
    const MAX_DEPTH: usize = 256;
    loop {
        // The last key has no descendants left, so its span is complete.
        let (key, mut span) = spans.pop_last()?;
        span.children.reverse();
        span.absorb_own_call();
        span.step = key.to_string();
        span.usage = span.spend.usage;
        span.cost_usd = span.spend.cost_usd();
        if spans.is_empty() {
            return Some(span);
        }
        if key.depth() >= MAX_DEPTH {
            continue;
        }
        for ancestor in key.ancestors() {
            if let Some(parent) = spans.get_mut(&ancestor) {
                parent.spend += span.spend;
                parent.children.push(span);
                break;
            }
        }
    }
}
