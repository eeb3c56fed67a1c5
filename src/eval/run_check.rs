//! Checks on how a run went, rather than on its answer: its routes, steps, tool calls, cost and time.

use std::fmt;

use serde_json::json;

use super::spans::{Call, all_within, calls_in, find_step, latency_ms, routes_in};
use crate::environment::fields::{Fields, FromNode, Problems};
use crate::environment::policy::Glob;
use crate::environment::yaml::Node;
use crate::message::{JsonObject, Spend};
use crate::runtime::check::{CheckVerdict, has_fields};
use crate::session::trace::Span;
use crate::text::excerpt;

#[derive(Clone)]
pub enum RunCheck {
    RoutedTo(String),
    RunsStep(String),
    NeverRunsStep(String),
    CallsTool(CallPattern),
    NeverCallsTool(CallPattern),
    /// Other calls may come between these.
    CallsInOrder(Vec<CallPattern>),
    MaxCost(f64),
    MaxLatency(u64),
}

/// The keys of these checks in an `expect`, in the order of the variants of [`RunCheck`].
pub const RUN_CHECK_KINDS: [&str; 8] = [
    "routed_to",
    "runs_step",
    "never_runs_step",
    "calls_tool",
    "never_calls_tool",
    "calls_in_order",
    "max_cost_usd",
    "max_latency_ms",
];

/// The calls of some tools, perhaps only those with certain arguments.
#[derive(Clone)]
pub struct CallPattern {
    name: Glob,
    /// A call may have others besides.
    arguments: JsonObject,
}

/// The part of a run that a check looks at: its turns, one of them, or one step.
pub struct CheckedSpans<'a> {
    pub spans: &'a [&'a Span],
    /// What its calls that the response cache answered would have cost.
    pub saved: Spend,
}

/// Reads the name of a card or a step, and reports one that does not exist.
pub type FindName<'a> = &'a dyn Fn(&Node) -> Option<String>;

impl RunCheck {
    /// Reads each of these checks that `fields` has.
    pub fn read_all(fields: &Fields, find_card: FindName, find_step: FindName) -> Vec<Self> {
        let [routed_to, runs, never_runs, calls, never_calls, in_order, max_cost, max_latency] =
            RUN_CHECK_KINDS;
        let read_call = |node: &Node| CallPattern::read(node, fields.problems);
        let read_calls = |node: &Node| {
            if node.items().len() < 2 {
                let error = node.location.error(format!("`{in_order}` needs two calls or more"));
                fields.problems.add(error.help("list them, as in [search, fetch]"));
            }
            node.items().iter().filter_map(read_call).collect()
        };
        let checks = [
            fields.node(routed_to).and_then(find_card).map(Self::RoutedTo),
            fields.node(runs).and_then(find_step).map(Self::RunsStep),
            fields.node(never_runs).and_then(find_step).map(Self::NeverRunsStep),
            fields.node(calls).and_then(read_call).map(Self::CallsTool),
            fields.node(never_calls).and_then(read_call).map(Self::NeverCallsTool),
            fields.node(in_order).map(read_calls).map(Self::CallsInOrder),
            fields.get(max_cost).map(Self::MaxCost),
            fields.get(max_latency).map(Self::MaxLatency),
        ];
        checks.into_iter().flatten().collect()
    }

    /// The globs for the tools that it is about.
    pub fn tool_names(&self) -> impl Iterator<Item = &Glob> {
        let patterns: &[CallPattern] = match self {
            Self::CallsTool(pattern) | Self::NeverCallsTool(pattern) => {
                std::slice::from_ref(pattern)
            }
            Self::CallsInOrder(patterns) => patterns,
            _ => &[],
        };
        patterns.iter().map(|pattern| &pattern.name)
    }

    pub fn verdict(&self, checked: &CheckedSpans) -> CheckVerdict {
        let CheckedSpans { spans, saved } = checked;
        let failure = match self {
            Self::RoutedTo(agent) => {
                let routes = routes_in(spans);
                let is_missed = !routes.contains(agent);
                is_missed.then(|| format!("the routes were: {}", listed(&routes)))
            }
            Self::RunsStep(name) => {
                find_step(spans, name).is_none().then(|| "it did not run".into())
            }
            Self::NeverRunsStep(name) => find_step(spans, name).map(|_| "it ran".into()),
            Self::CallsTool(pattern) => missing_call(spans, std::slice::from_ref(pattern)),
            Self::CallsInOrder(patterns) => missing_call(spans, patterns),
            Self::NeverCallsTool(pattern) => {
                let call = calls_in(spans).into_iter().find(|call| pattern.matches(call));
                call.map(|call| format!("{} was called", call.name))
            }
            Self::MaxCost(limit) => {
                let spend: Spend = spans.iter().map(|span| span.spend).chain([*saved]).sum();
                match spend.cost_usd() {
                    Some(cost) if cost > *limit => Some(format!("it cost {cost}")),
                    Some(_) => None,
                    None => Some("the model's price is unknown".into()),
                }
            }
            Self::MaxLatency(_) if all_within(spans).iter().any(|span| span.cached) => {
                Some("the response cache answered, so it was not timed; use --no-cache".into())
            }
            Self::MaxLatency(limit) => {
                let elapsed = latency_ms(spans);
                (elapsed > *limit).then(|| format!("it took {elapsed} ms"))
            }
        };
        match failure {
            Some(reason) => CheckVerdict::failed(reason),
            None => CheckVerdict::of(true),
        }
    }
}

impl fmt::Display for RunCheck {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::RoutedTo(agent) => write!(f, "routed_to: {agent}"),
            Self::RunsStep(name) => write!(f, "runs_step: {name}"),
            Self::NeverRunsStep(name) => write!(f, "never_runs_step: {name}"),
            Self::CallsTool(pattern) => write!(f, "calls_tool: {pattern}"),
            Self::NeverCallsTool(pattern) => write!(f, "never_calls_tool: {pattern}"),
            Self::CallsInOrder(patterns) => {
                let patterns: Vec<_> = patterns.iter().map(ToString::to_string).collect();
                write!(f, "calls_in_order: {}", patterns.join(", "))
            }
            Self::MaxCost(limit) => write!(f, "max_cost_usd: {limit}"),
            Self::MaxLatency(limit) => write!(f, "max_latency_ms: {limit}"),
        }
    }
}

impl CallPattern {
    /// A glob, or a map of `name` and `arguments`.
    fn read(node: &Node, problems: &Problems) -> Option<Self> {
        if !node.is_map() {
            let name = problems.ok_or_record(Glob::from_node(node))?;
            return Some(Self { name, arguments: JsonObject::new() });
        }
        Fields::read(node, problems, |fields| {
            let arguments = fields.or_default("arguments");
            Some(Self { name: fields.required("name")?, arguments })
        })
    }

    fn matches(&self, call: &Call) -> bool {
        self.name.matches(&call.name) && has_fields(&call.arguments, &self.arguments)
    }
}

impl fmt::Display for CallPattern {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name.pattern())?;
        if self.arguments.is_empty() {
            return Ok(());
        }
        write!(f, " {}", excerpt(&json!(self.arguments).to_string(), 80))
    }
}

/// Says which calls were made, unless they include one for each of the `patterns`, in order.
fn missing_call(spans: &[&Span], patterns: &[CallPattern]) -> Option<String> {
    let calls = calls_in(spans);
    let mut later = calls.iter();
    if patterns.iter().all(|pattern| later.any(|call| pattern.matches(call))) {
        return None;
    }
    let describe = |call: &Call| {
        let about_it = |it: &CallPattern| !it.arguments.is_empty() && it.name.matches(&call.name);
        if patterns.iter().any(about_it) {
            format!("{} {}", call.name, excerpt(&json!(call.arguments).to_string(), 120))
        } else {
            call.name.clone()
        }
    };
    Some(format!("the calls were: {}", listed(&Vec::from_iter(calls.iter().map(describe)))))
}

fn listed(names: &[String]) -> String {
    if names.is_empty() { "none".into() } else { names.join(", ") }
}
