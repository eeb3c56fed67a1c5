//! Cards: agents and workflows, with their members resolved.
//!
//! A *card* is a file that defines one agent or one workflow. Its *members* are the cards that it
//! runs. A [`Card`] exists only if it and everything beneath it is valid and free of cycles, so the
//! runtime never meets a bad one.
//!
//! Every match on [`Kind`] lists all the kinds, though that repeats them. Trust learns what a card
//! can do through [`Card::agent`] and [`Card::checks`], so a new kind must not fall into a default.

mod agent;
mod chain;
mod check;
pub(super) mod claude_code;
pub(super) mod file;
mod inputs;
mod kind;
pub(super) mod linker;
mod remote;
mod workflow;

use std::collections::{BTreeSet, HashSet};
use std::path::PathBuf;
use std::sync::Arc;

pub use agent::{Agent, Filter, HistorySource, MergeTarget, ShellTool, ToolResultMode};
pub use chain::{Action, Chain, ChainStep, ForEach, Parse, RunAction, ToolAction, Until};
pub use check::{Check, Phrases};
pub use inputs::{InputError, Inputs, as_text, convert_to_schema};
pub use remote::{Binding, RemoteAgent};
pub use workflow::*;

use super::policy::{Budget, Permissions};
use super::template::Template;
use crate::text::excerpt;

/// How deeply workflows may be nested.
pub const DEPTH_LIMIT: usize = 64;

/// A card, shared by all the cards that run it.
pub type Member = Arc<Card>;

/// An agent or a workflow that is ready to run.
#[derive(Clone, Debug)]
pub struct Card {
    pub name: String,
    pub description: Option<String>,
    pub instruction: Template,
    pub inputs: Inputs,
    /// It is never chosen as the default agent.
    pub tool_only: bool,
    pub budget: Budget,
    pub permissions: Permissions,
    /// `None` for a card that is built in.
    pub path: Option<PathBuf>,
    pub kind: Kind,
    /// How many levels of members lie beneath this card.
    depth: usize,
}

/// What a card does, with the settings of that type.
#[derive(Clone, Debug)]
pub enum Kind {
    Agent(Box<Agent>),
    Chain(Chain),
    Parallel(Parallel),
    Router(Router),
    Refine(Refine),
    Planner(Planner),
    Maker(Maker),
    Map(Map),
    Debate(Debate),
    TreeSearch(TreeSearch),
    Remote(Box<RemoteAgent>),
    Custom(Custom),
}

impl Card {
    /// The card's `type`.
    pub fn type_name(&self) -> &'static str {
        match &self.kind {
            Kind::Agent(agent) if agent.smart => "smart",
            Kind::Agent(_) => "agent",
            Kind::Chain(_) => "chain",
            Kind::Parallel(_) => "parallel",
            Kind::Router(_) => "router",
            Kind::Refine(_) => "evaluator_optimizer",
            Kind::Planner(planner) if planner.orchestrator => "orchestrator",
            Kind::Planner(_) => "iterative_planner",
            Kind::Maker(_) => "MAKER",
            Kind::Map(_) => "map",
            Kind::Debate(_) => "debate",
            Kind::TreeSearch(_) => "tree_search",
            Kind::Remote(_) => "a2a",
            Kind::Custom(custom) => custom.type_name,
        }
    }

    /// The settings of a card that talks to a model itself.
    pub fn agent(&self) -> Option<&Agent> {
        match &self.kind {
            Kind::Agent(agent)
            | Kind::Router(Router { agent, .. })
            | Kind::Planner(Planner { agent, .. }) => Some(agent),
            Kind::Chain(_)
            | Kind::Refine(_)
            | Kind::Remote(_)
            | Kind::Parallel(_)
            | Kind::Maker(_)
            | Kind::Map(_)
            | Kind::Debate(_)
            | Kind::TreeSearch(_)
            | Kind::Custom(_) => None,
        }
    }

    /// The settings of a card that stands for an agent on another server.
    pub fn remote(&self) -> Option<&RemoteAgent> {
        let Kind::Remote(remote) = &self.kind else { return None };
        Some(remote)
    }

    /// Whether its answers depend on its earlier turns.
    pub fn uses_history(&self) -> bool {
        self.remote().is_some() || self.agent().is_some_and(|agent| agent.use_history)
    }

    /// What another model is told about this card: its description, else its instruction.
    pub fn summary(&self) -> String {
        match &self.description {
            Some(description) => description.clone(),
            None if self.instruction.text.is_empty() => {
                format!("The {} {}", self.name, self.type_name())
            }
            None => excerpt(&self.instruction.text, 1000),
        }
    }

    /// The cards directly beneath this one, each with the role that it plays.
    pub fn members(&self) -> Vec<(&'static str, &Member)> {
        fn each<'a>(
            role: &'static str,
            cards: impl IntoIterator<Item = &'a Member>,
        ) -> Vec<(&'static str, &'a Member)> {
            cards.into_iter().map(|card| (role, card)).collect()
        }
        fn judges(checks: &[Check]) -> Vec<(&'static str, &Member)> {
            each("judge", checks.iter().filter_map(Check::judge))
        }
        match &self.kind {
            Kind::Agent(agent) => each("tool", &agent.delegation.agents),
            Kind::Chain(chain) => {
                let mut members = Vec::new();
                for step in chain.all_steps() {
                    members.extend(each("step", step.card()));
                    members.extend(judges(&step.require));
                    members.extend(judges(&step.stop_if));
                }
                members
            }
            Kind::Parallel(parallel) => {
                [each("branch", &parallel.fan_out), each("fan_in", &parallel.fan_in)].concat()
            }
            Kind::Router(router) => {
                [each("route", &router.members), each("fallback", &router.fallback)].concat()
            }
            Kind::Refine(refine) => [
                each("generator", [&refine.generator]),
                judges(&refine.checks),
                each("evaluator", &refine.evaluator),
            ]
            .concat(),
            Kind::Remote(_) => Vec::new(),
            Kind::Custom(custom) => each("member", &custom.members),
            Kind::Planner(planner) => each("worker", &planner.members),
            Kind::Maker(maker) => each("worker", [&maker.worker]),
            Kind::Map(map) => [each("worker", [&map.worker]), each("fan_in", &map.fan_in)].concat(),
            Kind::Debate(debate) => {
                [each("moderator", [&debate.moderator]), each("speaker", &debate.speakers)].concat()
            }
            Kind::TreeSearch(search) => {
                vec![("generator", &search.generator), ("evaluator", &search.evaluator)]
            }
        }
    }

    /// This card and every card that a run of it can reach, each once.
    pub fn reachable(self: &Arc<Self>) -> Vec<Member> {
        let mut seen = HashSet::from([Arc::as_ptr(self)]);
        let mut found = vec![self.clone()];
        let mut next = 0;
        while let Some(card) = found.get(next).cloned() {
            for (_, member) in card.members() {
                if seen.insert(Arc::as_ptr(member)) {
                    found.push(member.clone());
                }
            }
            next += 1;
        }
        found
    }

    /// The names of all the cards that a run of it can reach, and the labels of their steps.
    pub fn names_within(self: &Arc<Self>) -> BTreeSet<String> {
        let mut names = BTreeSet::new();
        for card in self.reachable() {
            names.insert(card.name.clone());
            names.extend(card.steps().iter().map(|step| step.label()));
        }
        names
    }

    /// The checks that this card itself runs.
    pub fn checks(&self) -> Vec<&Check> {
        match &self.kind {
            Kind::Chain(chain) => chain
                .all_steps()
                .into_iter()
                .flat_map(|step| step.require.iter().chain(&step.stop_if))
                .collect(),
            Kind::Refine(refine) => refine.checks.iter().collect(),
            Kind::Agent(_)
            | Kind::Router(_)
            | Kind::Planner(_)
            | Kind::Remote(_)
            | Kind::Parallel(_)
            | Kind::Maker(_)
            | Kind::Map(_)
            | Kind::Debate(_)
            | Kind::TreeSearch(_)
            | Kind::Custom(_) => Vec::new(),
        }
    }

    /// A chain's steps, those in groups too. Any other card has none.
    pub fn steps(&self) -> Vec<&ChainStep> {
        if let Kind::Chain(chain) = &self.kind { chain.all_steps() } else { Vec::new() }
    }

    /// The YAML that defines it, if it is a chain.
    pub fn chain_source(&self) -> Option<&str> {
        let Kind::Chain(chain) = &self.kind else { return None };
        let source = chain.steps.first()?.location.source()?;
        source.text.get(source.yaml.clone())
    }

    /// An agent that no file defines.
    pub fn built_in(name: &str, instruction: Template, agent: Agent) -> Self {
        Self {
            name: name.into(),
            description: None,
            instruction,
            inputs: Inputs::default(),
            tool_only: false,
            budget: Budget::default(),
            permissions: Permissions::default(),
            path: None,
            kind: Kind::Agent(Box::new(agent)),
            depth: 0,
        }
    }
}
