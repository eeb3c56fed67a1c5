//! Hooks: commands from the config that run at an event, such as before a tool call.

use std::time::Duration;

use serde::Serialize;
use serde_json::Value;

use super::Spanned;
use super::fields::{Fields, FromNode, choices};
use super::policy::Glob;

/// When a hook runs. The first four are around a model call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum HookEvent {
    /// It may block the call, or replace its `input`.
    Before,
    /// The call succeeded.
    After,
    /// The call failed.
    Error,
    /// The call ended, in either way.
    Finally,
    /// It may block the call, or replace its `tool.arguments`.
    BeforeTool,
    /// A tool has returned.
    AfterTool,
    /// An agent has answered, or failed to.
    TurnEnd,
}
choices!(HookEvent {
    "before" => Self::Before, "after" => Self::After, "error" => Self::Error, "finally" => Self::Finally,
    "before_tool" => Self::BeforeTool, "after_tool" => Self::AfterTool, "turn_end" => Self::TurnEnd,
});

impl HookEvent {
    /// Whether a hook can then block or rewrite the call.
    pub(crate) fn can_block(self) -> bool {
        matches!(self, Self::Before | Self::BeforeTool)
    }

    pub(crate) fn has_tool(self) -> bool {
        matches!(self, Self::BeforeTool | Self::AfterTool)
    }
}

/// What becomes of a call whose hook crashes, times out or prints what cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnFailure {
    Warn,
    Block,
}
choices!(OnFailure { "warn" => Self::Warn, "block" => Self::Block });

/// One item of the config's `hooks`.
#[derive(Debug)]
pub struct Hook {
    pub events: Vec<HookEvent>,
    /// Limits it to the agents that list this in their `hook_scopes`.
    pub scope: Option<String>,
    pub when: Condition,
    pub run: Spanned<String>,
    pub timeout: Duration,
    pub on_failure: OnFailure,
}

impl Hook {
    pub fn read(fields: &Fields) -> Option<Self> {
        let events: Option<Vec<HookEvent>> = fields.required("event");
        let run = fields.required("run");
        let on_failure: Option<Spanned<OnFailure>> = fields.get("on_failure");
        if let (Some(Spanned { value: OnFailure::Block, location }), Some(events)) =
            (&on_failure, &events)
            && !events.iter().any(|event| event.can_block())
        {
            fields.problems.add(location.error("only `before` and `before_tool` hooks can block"));
        }
        let timeout = fields.get("timeout_seconds").unwrap_or(Duration::from_secs(10));
        Some(Self {
            scope: fields.get("scope"),
            when: fields.section("when", Condition::read),
            timeout,
            on_failure: on_failure.map_or(OnFailure::Warn, |given| given.value),
            events: events?,
            run: run?,
        })
    }
}

/// A test of the JSON that the hook would be given.
#[derive(Debug)]
pub enum Condition {
    All(Vec<Condition>),
    Any(Vec<Condition>),
    Not(Box<Condition>),
    /// The value at this JSON pointer, or an item of it, matches one of the patterns.
    Matches(String, Vec<Spanned<Glob>>),
}

const TOOL_NAME: &str = "/tool/name";

/// Trust records depend on this form.
impl std::fmt::Display for Condition {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let (name, parts): (&str, Vec<String>) = match self {
            Self::All(all) => ("all", all.iter().map(Self::to_string).collect()),
            Self::Any(any) => ("any", any.iter().map(Self::to_string).collect()),
            Self::Not(inner) => ("not", vec![inner.to_string()]),
            Self::Matches(pointer, globs) => {
                (pointer, globs.iter().map(|glob| glob.value.pattern().into()).collect())
            }
        };
        write!(f, "{name}({})", parts.join(", "))
    }
}

impl Condition {
    fn read(fields: &Fields) -> Self {
        const POINTERS: [(&str, &str); 5] = [
            ("model", "/model"),
            ("provider", "/provider"),
            ("agent", "/agent"),
            ("tool", TOOL_NAME),
            ("tag", "/tags"),
        ];
        let list = |key| {
            fields
                .items(key)
                .iter()
                .map(|node| Fields::read(node, fields.problems, Self::read))
                .collect::<Vec<_>>()
        };
        let mut all: Vec<_> = POINTERS
            .iter()
            .filter_map(|(key, pointer)| Some(Self::Matches((*pointer).into(), fields.get(key)?)))
            .collect();
        for (name, entry) in fields.entries("metadata") {
            let pointer = format!("/metadata/{}", name.replace('~', "~0").replace('/', "~1"));
            if let Some(globs) = fields.problems.ok_or_record(Vec::from_node(&entry.node)) {
                all.push(Self::Matches(pointer, globs));
            }
        }
        all.extend(list("all"));
        let any = list("any");
        if !any.is_empty() {
            all.push(Self::Any(any));
        }
        all.extend(list("not").into_iter().map(|inner| Self::Not(Box::new(inner))));
        Self::All(all)
    }

    /// The patterns of every `tool` key, at any depth.
    pub fn tool_patterns(&self) -> Vec<&Spanned<Glob>> {
        match self {
            Self::All(inner) | Self::Any(inner) => {
                inner.iter().flat_map(Self::tool_patterns).collect()
            }
            Self::Not(inner) => inner.tool_patterns(),
            Self::Matches(pointer, globs) if pointer == TOOL_NAME => globs.iter().collect(),
            Self::Matches(..) => Vec::new(),
        }
    }

    /// Whether the hook should run for this payload.
    pub fn holds(&self, payload: &Value) -> bool {
        match self {
            Self::All(all) => all.iter().all(|inner| inner.holds(payload)),
            Self::Any(any) => any.iter().any(|inner| inner.holds(payload)),
            Self::Not(inner) => !inner.holds(payload),
            Self::Matches(pointer, globs) => match payload.pointer(pointer) {
                Some(Value::Array(items)) => items.iter().any(|item| matches_any(globs, item)),
                Some(value) => matches_any(globs, value),
                None => false,
            },
        }
    }
}

fn matches_any(globs: &[Spanned<Glob>], value: &Value) -> bool {
    let text = match value {
        Value::String(text) => text.clone(),
        other => other.to_string(),
    };
    globs.iter().any(|glob| glob.value.matches(&text))
}
