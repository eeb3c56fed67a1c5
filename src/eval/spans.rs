//! Queries over the spans of a run's trace: its steps, routes, tool calls and latency.

use serde_json::{Value, json};

use crate::message::JsonObject;
use crate::session::StepKey;
use crate::session::trace::Span;

/// A call of a tool.
pub struct Call {
    pub name: String,
    pub arguments: JsonObject,
}

/// The children of `root` that stand at these keys.
pub fn spans_at<'a>(root: &'a Span, keys: &[StepKey]) -> Vec<&'a Span> {
    let keys: Vec<_> = keys.iter().map(ToString::to_string).collect();
    root.children.iter().filter(|child| keys.contains(&child.step)).collect()
}

/// The spans and all those beneath them, each before its children.
pub fn all_within<'a>(spans: &[&'a Span]) -> Vec<&'a Span> {
    let mut found = Vec::new();
    let mut waiting: Vec<&Span> = spans.iter().rev().copied().collect();
    while let Some(span) = waiting.pop() {
        found.push(span);
        waiting.extend(span.children.iter().rev());
    }
    found
}

pub fn latency_ms(spans: &[&Span]) -> u64 {
    spans.iter().filter_map(|span| span.elapsed_ms).sum()
}

/// The last run of the card or the step with this name. A loop counts as one run, not its rounds.
pub fn find_step<'a>(spans: &[&'a Span], name: &str) -> Option<&'a Span> {
    spans.iter().rev().find_map(|span| {
        if is_step(span) && span.name == name {
            return Some(*span);
        }
        find_step(&Vec::from_iter(&span.children), name)
    })
}

/// Whether it is a card's or a chain's step, rather than a call of a model or a tool.
fn is_step(span: &Span) -> bool {
    span.kind != "model" && span.input.is_some()
}

/// The agents that routers chose.
pub fn routes_in(spans: &[&Span]) -> Vec<String> {
    let routers = all_within(spans).into_iter().filter(|span| span.kind == "router");
    let members = routers.flat_map(|router| &router.children).filter(|child| is_step(child));
    members.map(|member| member.name.clone()).collect()
}

/// The names of the tools that were called, in order.
pub fn tools_called(spans: &[&Span]) -> Vec<String> {
    calls_in(spans).into_iter().map(|call| call.name).collect()
}

/// An agent that another calls counts as its tool `agent__NAME`.
pub fn calls_in(spans: &[&Span]) -> Vec<Call> {
    fn collect(span: &Span, caller: &str, calls: &mut Vec<Call>) {
        if span.kind == "tool" {
            let name = span.tool.as_ref().unwrap_or(&span.name).clone();
            let arguments = span.arguments.as_ref().and_then(Value::as_object).cloned();
            calls.push(Call { name, arguments: arguments.unwrap_or_default() });
        } else if is_step(span) && ["agent", "smart"].contains(&caller) {
            let arguments = JsonObject::from_iter([("message".into(), json!(span.input))]);
            calls.push(Call { name: format!("agent__{}", span.name), arguments });
        }
        for child in &span.children {
            collect(child, &span.kind, calls);
        }
    }
    let mut calls = Vec::new();
    for span in spans {
        collect(span, "", &mut calls);
    }
    calls
}
