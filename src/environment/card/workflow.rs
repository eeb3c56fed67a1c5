//! The fields of each workflow type, except the chain, which has a module of its own.

use std::num::NonZeroUsize;

use serde::{Deserialize, Serialize};

use super::linker::Linker;
use super::{Agent, Check, Member};
use crate::environment::Diagnostic;
use crate::environment::fields::{Fields, FromNode, choices};
use crate::environment::template::Template;
use crate::environment::yaml::Node;

fn read_positive(fields: &Fields, key: &'static str, default: usize) -> usize {
    fields.get(key).map_or(default, NonZeroUsize::get)
}

/// A number of instances that are all started at once.
fn read_fan_out_count(fields: &Fields, key: &'static str, default: usize) -> usize {
    let width = read_positive(fields, key, default);
    if let Some(node) = fields.node(key)
        && width > 10_000
    {
        fields.problems.add(node.location.error(format!("`{key}` is past the limit of 10,000")));
    }
    width
}

/// What a workflow does when one of its concurrent members fails.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum OnError {
    #[default]
    Fail,
    Continue,
}
choices!(OnError { "fail" => Self::Fail, "continue" => Self::Continue });

/// Gives one request to all of `fan_out` at once, and their answers to `fan_in`.
#[derive(Clone, Debug)]
pub struct Parallel {
    pub fan_out: Vec<Member>,
    pub fan_in: Option<Member>,
    pub include_request: bool,
    pub on_error: OnError,
    pub max_parallel: usize,
}

impl Parallel {
    pub(super) fn read(fields: &Fields, linker: &Linker) -> Self {
        Self {
            fan_out: linker.required_members(fields, "fan_out"),
            fan_in: linker.optional_member(fields, "fan_in"),
            include_request: fields.get("include_request").unwrap_or(true),
            on_error: fields.or_default("on_error"),
            max_parallel: read_positive(fields, "max_parallel", usize::MAX),
        }
    }
}

/// How sure a router is of its choice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Confidence {
    #[default]
    Low,
    Medium,
    High,
}

impl Confidence {
    pub const NAMED: [(&str, Self); 3] =
        [("low", Self::Low), ("medium", Self::Medium), ("high", Self::High)];
}

impl FromNode for Confidence {
    fn from_node(node: &Node) -> Result<Self, Diagnostic> {
        node.choice(&Self::NAMED)
    }
}

/// Has a model choose the member that should answer.
#[derive(Clone, Debug)]
pub struct Router {
    pub agent: Box<Agent>,
    pub members: Vec<Member>,
    pub min_confidence: Confidence,
    pub fallback: Option<Member>,
}

impl Router {
    pub(super) fn read(fields: &Fields, linker: &Linker, instruction: &mut Template) -> Self {
        // fast-agent's routers spell the list of members this way.
        instruction.text =
            instruction.text.replace("{{context}}", "{context}").replace("{context}", "{{agents}}");
        Self {
            agent: Box::new(Agent::read_coordinator(fields, linker, instruction)),
            members: linker.required_members(fields, "agents"),
            min_confidence: fields.or_default("min_confidence"),
            fallback: linker.optional_member(fields, "fallback"),
        }
    }
}

/// An evaluator's grade for an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Rating {
    Poor,
    Fair,
    Good,
    Excellent,
}

impl Rating {
    pub const NAMED: [(&str, Self); 4] = [
        ("POOR", Self::Poor),
        ("FAIR", Self::Fair),
        ("GOOD", Self::Good),
        ("EXCELLENT", Self::Excellent),
    ];

    pub fn name(self) -> &'static str {
        Self::NAMED[self as usize].0
    }
}

impl FromNode for Rating {
    fn from_node(node: &Node) -> Result<Self, Diagnostic> {
        node.choice(&Self::NAMED)
    }
}

/// An `evaluator_optimizer`: revises an answer until it passes its checks and its evaluator.
#[derive(Clone, Debug)]
pub struct Refine {
    pub generator: Member,
    pub evaluator: Option<Member>,
    pub checks: Vec<Check>,
    pub min_rating: Rating,
    pub max_refinements: usize,
    pub refinement_instruction: Option<String>,
}

impl Refine {
    pub(super) fn read(fields: &Fields, linker: &Linker) -> Option<Self> {
        let evaluator = match fields.items("checks") {
            [] => linker.required_member(fields, "evaluator"),
            _ => linker.optional_member(fields, "evaluator"),
        };
        Some(Self {
            evaluator,
            checks: linker.checks(fields, "checks"),
            min_rating: fields.get("min_rating").unwrap_or(Rating::Good),
            max_refinements: fields.get("max_refinements").unwrap_or(3),
            refinement_instruction: fields.get("refinement_instruction"),
            generator: linker.required_member(fields, "generator")?,
        })
    }
}

/// Whether a planner plans every step at once, or one at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PlanType {
    Full,
    Iterative,
}
choices!(PlanType { "full" => Self::Full, "iterative" => Self::Iterative });

/// An `orchestrator` or an `iterative_planner`, which differ in their defaults.
#[derive(Clone, Debug)]
pub struct Planner {
    pub agent: Box<Agent>,
    pub members: Vec<Member>,
    /// Its `type` is `orchestrator`.
    pub orchestrator: bool,
    pub plan_type: PlanType,
    /// `None` is no limit.
    pub plan_iterations: Option<usize>,
}

impl Planner {
    pub(super) fn read(
        fields: &Fields,
        linker: &Linker,
        instruction: &mut Template,
        default_plan: PlanType,
    ) -> Self {
        let orchestrator = default_plan == PlanType::Full;
        // In a card, zero or less means no limit.
        let default_iterations: i64 = if orchestrator { 5 } else { -1 };
        let iterations = fields.get("plan_iterations").unwrap_or(default_iterations);
        Self {
            agent: Box::new(Agent::read_coordinator(fields, linker, instruction)),
            members: linker.required_members(fields, "agents"),
            orchestrator,
            plan_type: fields.get("plan_type").unwrap_or(default_plan),
            plan_iterations: usize::try_from(iterations).ok().filter(|limit| *limit > 0),
        }
    }
}

/// When two of a [`Maker`]'s samples count as the same answer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum MatchStrategy {
    #[default]
    Exact,
    Normalized,
    Structured,
}
choices!(MatchStrategy { "exact" => Self::Exact, "normalized" => Self::Normalized, "structured" => Self::Structured });

/// Samples the worker until one answer is `k` votes ahead of the others.
#[derive(Clone, Debug)]
pub struct Maker {
    pub worker: Member,
    pub k: usize,
    pub max_samples: usize,
    pub match_strategy: MatchStrategy,
    /// A longer sample gets no vote.
    pub red_flag_max_length: usize,
}

impl Maker {
    pub(super) fn read(fields: &Fields, linker: &Linker) -> Option<Self> {
        let k = read_fan_out_count(fields, "k", 3);
        let max_samples = read_positive(fields, "max_samples", 50);
        if max_samples < k {
            let location = match fields.node("max_samples").or(fields.node("k")) {
                Some(node) => &node.location,
                None => fields.location,
            };
            let error = location
                .error(format!("no answer can get {k} votes ahead in {max_samples} samples"));
            fields.problems.add(error.help("raise `max_samples` or lower `k`"));
        }
        Some(Self {
            k,
            max_samples,
            match_strategy: fields.or_default("match_strategy"),
            red_flag_max_length: read_positive(fields, "red_flag_max_length", usize::MAX),
            worker: linker.required_member(fields, "worker")?,
        })
    }
}

/// How a [`Map`] divides its input into items.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Split {
    #[default]
    Lines,
    Json,
    /// The list under this key of a JSON object.
    JsonKey(String),
    Chars(usize),
}

impl FromNode for Split {
    fn from_node(node: &Node) -> Result<Self, Diagnostic> {
        if let Some(size) = node.get("chars") {
            return Ok(Self::Chars(NonZeroUsize::from_node(size)?.get()));
        }
        if let Some(key) = node.get("json") {
            return Ok(Self::JsonKey(String::from_node(key)?));
        }
        node.choice(&[("lines", Self::Lines), ("json", Self::Json)])
            .map_err(|error| error.help("use `lines`, `json`, `{json: KEY}` or `{chars: 4000}`"))
    }
}

/// Runs the worker on each item of the input.
#[derive(Clone, Debug)]
pub struct Map {
    pub worker: Member,
    pub split: Split,
    pub fan_in: Option<Member>,
    pub max_parallel: usize,
    pub on_error: OnError,
}

impl Map {
    pub(super) fn read(fields: &Fields, linker: &Linker) -> Option<Self> {
        Some(Self {
            split: fields.or_default("split"),
            fan_in: linker.optional_member(fields, "fan_in"),
            max_parallel: read_positive(fields, "max_parallel", 8),
            on_error: fields.or_default("on_error"),
            worker: linker.required_member(fields, "worker")?,
        })
    }
}

/// Lets the speakers discuss a request in rounds, under a moderator.
#[derive(Clone, Debug)]
pub struct Debate {
    pub speakers: Vec<Member>,
    pub moderator: Member,
    pub max_rounds: usize,
}

impl Debate {
    pub(super) fn read(fields: &Fields, linker: &Linker) -> Option<Self> {
        Some(Self {
            speakers: linker.required_members(fields, "agents"),
            max_rounds: read_positive(fields, "max_rounds", 6),
            moderator: linker.required_member(fields, "moderator")?,
        })
    }
}

/// A beam search: generates `breadth` candidates and goes on from the best `keep`, for `depth`
/// levels.
#[derive(Clone, Debug)]
pub struct TreeSearch {
    pub generator: Member,
    pub evaluator: Member,
    pub breadth: usize,
    pub keep: usize,
    pub depth: usize,
}

impl TreeSearch {
    pub(super) fn read(fields: &Fields, linker: &Linker) -> Option<Self> {
        let generator = linker.required_member(fields, "generator");
        let evaluator = linker.required_member(fields, "evaluator");
        Some(Self {
            breadth: read_fan_out_count(fields, "breadth", 3),
            keep: read_positive(fields, "keep", 1),
            depth: read_positive(fields, "depth", 3),
            generator: generator?,
            evaluator: evaluator?,
        })
    }
}

/// A card of a type that a Rust program added.
#[derive(Clone, Debug)]
pub struct Custom {
    pub type_name: &'static str,
    pub members: Vec<Member>,
    pub fields: serde_json::Value,
}
