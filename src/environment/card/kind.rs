//! Reads a card's `type`, and hands its fields to the reader for that type.

use super::linker::Linker;
use super::{
    Agent, Chain, Custom, Debate, Inputs, Kind, Maker, Map, Parallel, PlanType, Planner, Refine,
    RemoteAgent, Router, TreeSearch,
};
use crate::environment::fields::{Fields, FromNode, choices};
use crate::environment::template::Template;

#[derive(Clone, Copy)]
enum CardType {
    Agent,
    Smart,
    Chain,
    Parallel,
    Router,
    Refine,
    Orchestrator,
    IterativePlanner,
    Maker,
    Map,
    Debate,
    TreeSearch,
    Remote,
}
choices!(CardType {
    "agent" => Self::Agent,
    "smart" => Self::Smart,
    "chain" => Self::Chain,
    "parallel" => Self::Parallel,
    "router" => Self::Router,
    "evaluator_optimizer" => Self::Refine,
    "orchestrator" => Self::Orchestrator,
    "iterative_planner" => Self::IterativePlanner,
    "MAKER" => Self::Maker,
    "map" => Self::Map,
    "debate" => Self::Debate,
    "tree_search" => Self::TreeSearch,
    "a2a" => Self::Remote,
});

/// Each reader asks for all of its fields before giving up, so that every mistake is reported.
pub(super) fn read(
    fields: &Fields,
    linker: &Linker,
    instruction: &mut Template,
    inputs: &Inputs,
) -> Option<Kind> {
    if let Some(custom) = read_custom(fields, linker) {
        return Some(Kind::Custom(custom));
    }
    let card_type = match fields.node("type") {
        Some(node) => fields.problems.ok_or_record(CardType::from_node(node)),
        None => Some(CardType::Agent),
    };
    let Some(card_type) = card_type else {
        fields.ignore_the_rest();
        return None;
    };
    Some(match card_type {
        CardType::Agent => Kind::Agent(Box::new(Agent::read(fields, linker, instruction))),
        CardType::Smart => Kind::Agent(Box::new(Agent::read_smart(fields, linker, instruction))),
        CardType::Chain => Kind::Chain(Chain::read(fields, linker, inputs)),
        CardType::Parallel => Kind::Parallel(Parallel::read(fields, linker)),
        CardType::Router => Kind::Router(Router::read(fields, linker, instruction)),
        CardType::Refine => Kind::Refine(Refine::read(fields, linker)?),
        CardType::Orchestrator => {
            Kind::Planner(Planner::read(fields, linker, instruction, PlanType::Full))
        }
        CardType::IterativePlanner => {
            Kind::Planner(Planner::read(fields, linker, instruction, PlanType::Iterative))
        }
        CardType::Maker => Kind::Maker(Maker::read(fields, linker)?),
        CardType::Map => Kind::Map(Map::read(fields, linker)?),
        CardType::Debate => Kind::Debate(Debate::read(fields, linker)?),
        CardType::TreeSearch => Kind::TreeSearch(TreeSearch::read(fields, linker)?),
        CardType::Remote => Kind::Remote(Box::new(RemoteAgent::read(fields)?)),
    })
}

/// `None` unless the card's type is one that a Rust program added.
fn read_custom(fields: &Fields, linker: &Linker) -> Option<Custom> {
    let written = String::from_node(fields.node("type")?).ok()?;
    let type_name =
        linker.options.card_types.iter().find(|name| name.eq_ignore_ascii_case(&written))?;
    Some(Custom { type_name, members: linker.members(fields, "agents"), fields: fields.to_json() })
}
