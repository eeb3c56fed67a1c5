//! Checks: tests of an answer. Chain steps, evaluator loops and evals all use them.

use std::sync::Arc;

use regex::Regex;
use serde_json::{Value, json};

use super::{Agent, Card, Member};
use crate::environment::fields::{Fields, FromNode};
use crate::environment::schema::Schema;
use crate::environment::template::Template;
use crate::environment::yaml::Node;
use crate::environment::{Diagnostic, Spanned};
use crate::message::JsonObject;
use crate::text::{JSON_RULES, excerpt};

#[derive(Clone, Debug)]
pub enum Check {
    Equals(String),
    Contains(Phrases),
    NotContains(Phrases),
    Matches(Regex),
    JsonSchema(Schema),
    /// The values that the answer's JSON must have, by paths such as `items.0.name`.
    JsonField(JsonObject),
    Command(Spanned<String>),
    Judge {
        rubric: String,
        agent: Member,
    },
}

/// The texts that a check of the `contains` family looks for.
#[derive(Clone, Debug)]
pub struct Phrases {
    /// The check's key.
    kind: &'static str,
    pub texts: Vec<String>,
    pub ignores_case: bool,
    /// One of them is enough.
    pub needs_any: bool,
}

impl Phrases {
    fn read(kind: &'static str, node: &Node) -> Result<Self, Diagnostic> {
        let needs_any = kind.ends_with("_any");
        let mut texts = Vec::<String>::from_node(node)?;
        // A sheet's cell cannot hold a list, and these kinds make sense only with one.
        if (needs_any || kind.ends_with("_all"))
            && let Ok(cell) = String::from_node(node)
        {
            let split = || cell.split(',').map(|text| text.trim().into()).collect();
            texts = serde_json::from_str(&cell).unwrap_or_else(|_| split());
        }
        if texts.is_empty() || texts.iter().any(String::is_empty) {
            return Err(node.location.error(format!("`{kind}` is empty, or has an empty item")));
        }
        Ok(Self { kind, texts, ignores_case: kind.contains("icontains"), needs_any })
    }

    /// The texts that `answer` has, and those that it lacks.
    pub fn find_in(&self, answer: &str) -> (Vec<&str>, Vec<&str>) {
        let texts = self.texts.iter().map(String::as_str);
        if self.ignores_case {
            let answer = answer.to_lowercase();
            texts.partition(|text| answer.contains(&text.to_lowercase()))
        } else {
            texts.partition(|text| answer.contains(text))
        }
    }
}

/// Finds the card that a node names, reporting it when there is none.
pub type FindMember<'a> = &'a dyn Fn(&Node) -> Option<Member>;

impl Check {
    /// The keys that name a check.
    pub const KINDS: [&str; 14] = [
        "equals",
        "contains",
        "contains_all",
        "contains_any",
        "not_contains",
        "icontains",
        "icontains_all",
        "icontains_any",
        "not_icontains",
        "matches",
        "json_schema",
        "json_field",
        "command",
        "judge",
    ];

    /// The instruction of a judge that no card defines.
    pub const JUDGE_INSTRUCTION: &str = include_str!("judge.md").trim_ascii();

    /// Reads the list of checks under `key`.
    pub fn read_list(fields: &Fields, key: &'static str, find: FindMember) -> Vec<Self> {
        let read = |node| Fields::read(node, fields.problems, |check| Self::read_one(check, find));
        fields.items(key).iter().filter_map(read).collect()
    }

    pub fn read_one(fields: &Fields, find: FindMember) -> Option<Self> {
        let given: Vec<_> =
            Self::KINDS.into_iter().filter(|kind| fields.node(kind).is_some()).collect();
        let [kind] = given[..] else {
            let error = fields.location.error("a check has exactly one kind");
            let kinds = Self::KINDS.join(", ");
            fields
                .problems
                .add(error.help(format!("give each its own list item, one of: {kinds}")));
            return None;
        };
        let phrases = || fields.problems.ok_or_record(Phrases::read(kind, fields.node(kind)?));
        match kind {
            "equals" => fields.get(kind).map(Self::Equals),
            "not_contains" | "not_icontains" => phrases().map(Self::NotContains),
            _ if kind.contains("contains") => phrases().map(Self::Contains),
            "json_field" => fields
                .problems
                .ok_or_record(read_json_fields(fields.node(kind)?))
                .map(Self::JsonField),
            "json_schema" => fields.get(kind).map(Self::JsonSchema),
            "command" => fields.get(kind).map(Self::Command),
            "matches" => {
                let Spanned::<String> { value, location } = fields.get(kind)?;
                let regex = Regex::new(&value)
                    .map_err(|error| location.error("invalid pattern").help(error.to_string()));
                fields.problems.ok_or_record(regex).map(Self::Matches)
            }
            // A judge is `judge: RUBRIC`, or a map of `rubric` and `agent`.
            _ if fields.node(kind).is_some_and(Node::is_map) => {
                fields.section(kind, |judge| read_judge(judge, "rubric", find))
            }
            _ => read_judge(fields, kind, find),
        }
    }

    /// The agent that decides, for a check that needs one.
    pub fn judge(&self) -> Option<&Member> {
        match self {
            Self::Judge { agent, .. } => Some(agent),
            _ => None,
        }
    }

    /// The check as a card would have it, with nothing left in other files. A judge that no card
    /// defines is given the name `built_in_judge`.
    pub fn to_json(&self, built_in_judge: &str) -> Value {
        match self {
            Self::Equals(text) => json!({"equals": text}),
            Self::Contains(phrases) | Self::NotContains(phrases) => {
                json!({phrases.kind: phrases.texts})
            }
            Self::Matches(regex) => json!({"matches": regex.as_str()}),
            Self::JsonSchema(schema) => json!({"json_schema": schema.json()}),
            Self::JsonField(fields) => json!({"json_field": fields}),
            Self::Command(command) => json!({"command": command.value}),
            Self::Judge { rubric, agent } => {
                let is_built_in = agent.path.is_none() && agent.name == "judge";
                let name = if is_built_in { built_in_judge } else { &agent.name };
                json!({"judge": rubric, "agent": name})
            }
        }
    }
}

/// A map, or its JSON as text, which is all that a sheet's cell can hold.
fn read_json_fields(node: &Node) -> Result<JsonObject, Diagnostic> {
    let fields = match String::from_node(node) {
        Ok(cell) => serde_json::from_str(&cell).map_err(|_| {
            let error = node.location.error("expected fields and their values, as in {\"n\": 1}");
            error.help(JSON_RULES)
        })?,
        Err(_) => JsonObject::from_node(node)?,
    };
    if fields.is_empty() {
        return Err(node.location.error("`json_field` names no field"));
    }
    Ok(fields)
}

fn read_judge(fields: &Fields, key: &'static str, find: FindMember) -> Option<Check> {
    let rubric = fields.required(key);
    let agent = match fields.node("agent") {
        Some(name) => find(name)?,
        None => Arc::new(Card::built_in(
            "judge",
            Template::new(Check::JUDGE_INSTRUCTION),
            Agent::default(),
        )),
    };
    Some(Check::Judge { rubric: rubric?, agent })
}

impl std::fmt::Display for Check {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let (kind, text) = match self {
            Self::Equals(text) => ("equals", text.clone()),
            Self::Contains(phrases) | Self::NotContains(phrases) => {
                (phrases.kind, phrases.texts.join(", "))
            }
            Self::Matches(regex) => ("matches", regex.to_string()),
            Self::JsonSchema(_) => return f.write_str("json_schema"),
            Self::JsonField(fields) => ("json_field", json!(fields).to_string()),
            Self::Command(command) => ("command", command.value.clone()),
            Self::Judge { rubric, .. } => ("judge", rubric.clone()),
        };
        write!(f, "{kind}: {}", excerpt(&text, 80))
    }
}
