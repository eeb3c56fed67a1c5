//! Checks that are made before a run begins, so that one which is sure to fail costs nothing.

use super::failure::Result;
use super::prepare::PreparedAgents;
use super::services::Services;
use super::task::Task;
use crate::environment::card::{ChainStep, Kind, Member};
use crate::environment::{Diagnostic, Diagnostics};
use crate::spelling::suggest;

/// Refuses an output schema that no agent would be given, or an attachment that a model
/// cannot read.
pub fn check_task(
    card: &Member,
    task: &Task,
    agents: &PreparedAgents,
) -> std::result::Result<(), Diagnostic> {
    if task.output_schema.is_some()
        && let Some(unmerged) = ending_without_fan_in(card)
    {
        let error = Diagnostic::new(format!(
            "`{}` has no `fan_in`, so no agent could give its answer the schema's shape",
            unmerged.name
        ));
        return Err(error.help("add a `fan_in` agent"));
    }
    for prepared in first_recipients(card).into_iter().filter_map(|card| agents.prepared(card)) {
        for media in task.input.iter().flat_map(|entry| entry.message.media()) {
            prepared.model.check_attachment(media)?;
        }
    }
    Ok(())
}

/// Refuses a `tool` step that names no tool, or lacks an argument. Only a running server can tell.
pub async fn check_tool_steps(services: &Services, cards: &[Member]) -> Result<()> {
    let mut mistakes = Vec::new();
    let steps = cards.iter().flat_map(|card| card.steps());
    let actions: Vec<_> = steps.filter_map(ChainStep::tool).collect();
    for action in actions {
        let tools = services.runtime.servers().server(&action.server).tools().await?;
        let name = &action.name.value;
        if let Some(tool) = tools.iter().find(|tool| tool.name == *name) {
            for missing in tool.required_arguments().filter(|it| !action.with.contains_key(*it)) {
                let message = format!("the tool `{name}` needs the argument `{missing}`");
                mistakes.push(action.name.location.error(message).help("add it under `with`"));
            }
        } else {
            let message = format!("the server `{}` has no tool named `{name}`", action.server.name);
            let help = suggest(name, tools.iter().map(|tool| tool.name.as_str()));
            mistakes.push(action.name.location.error(message).help(help));
        }
    }
    Ok(Diagnostics(mistakes).into_result()?)
}

/// The workflow that would end a run of `card` with a list of answers instead of one.
fn ending_without_fan_in(card: &Member) -> Option<&Member> {
    match &card.kind {
        Kind::Parallel(parallel) => unless_merged(parallel.fan_in.as_ref(), card),
        Kind::Map(map) => unless_merged(map.fan_in.as_ref(), card),
        Kind::Chain(chain) => ending_without_fan_in(chain.final_step()?.card()?),
        Kind::Agent(_)
        | Kind::Router(_)
        | Kind::Refine(_)
        | Kind::Planner(_)
        | Kind::Maker(_)
        | Kind::Debate(_)
        | Kind::TreeSearch(_)
        | Kind::Remote(_)
        | Kind::Custom(_) => None,
    }
}

fn unless_merged<'a>(fan_in: Option<&'a Member>, card: &'a Member) -> Option<&'a Member> {
    match fan_in {
        Some(fan_in) => ending_without_fan_in(fan_in),
        None => Some(card),
    }
}

/// The agents that are sure to be given the message itself.
fn first_recipients(card: &Member) -> Vec<&Member> {
    match &card.kind {
        Kind::Agent(_) => vec![card],
        Kind::Chain(chain) => {
            let first = chain.steps.first().filter(|step| step.runs_once() && step.input.is_none());
            first.and_then(ChainStep::card).map(first_recipients).unwrap_or_default()
        }
        Kind::Parallel(parallel) => parallel.fan_out.iter().collect(),
        Kind::Refine(refine) => first_recipients(&refine.generator),
        Kind::Maker(maker) => first_recipients(&maker.worker),
        Kind::Router(_)
        | Kind::Planner(_)
        | Kind::Map(_)
        | Kind::Debate(_)
        | Kind::TreeSearch(_)
        | Kind::Remote(_)
        | Kind::Custom(_) => Vec::new(),
    }
}
