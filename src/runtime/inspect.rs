//! Describes cards without running them: their tools, their system prompts and their problems.

use std::sync::Arc;

use serde_json::Value;

use super::agent::{self, Toolbox};
use super::conversation::Conversation;
use super::failure::{Failure, FailureKind};
use super::instruction::{Instruction, InstructionSources};
use super::prepare::{Needs, PreparedAgent, PreparedAgents};
use super::services::{Extensions, Runtime, Services};
use super::settings::Settings;
use crate::environment::card::{Kind, Member};
use crate::environment::fields::Problems;
use crate::environment::server::{Endpoint, ServerSpec};
use crate::environment::{Diagnostic, Diagnostics, Environment, Options, paths, skill};
use crate::message::ToolSpec;
use crate::session::Session;
use crate::tools::mcp::{Listing, McpServer, StartingServers, unmatched_filters};
use crate::tools::permissions::unmatched_patterns;
use crate::tools::process::is_installed;

/// All that `server` has for `listing`. It warns of the card's filters that match none of it.
pub async fn list_from(
    conversation: &Conversation,
    card: &Member,
    server: &McpServer,
    listing: Listing,
) -> Result<Vec<Value>, Failure> {
    let listed = server.list(listing).await?;
    for warning in unmatched_filters(card, server, listing, &listed).await? {
        conversation.services().warn_once(warning);
    }
    Ok(listed)
}

/// The tools that the card's model is offered. This starts its servers.
pub async fn tool_specs(
    conversation: &Conversation,
    card: &Member,
) -> Result<Vec<ToolSpec>, Failure> {
    let services = conversation.services();
    let prepared = prepare_one(services, card).await?;
    Ok(Toolbox::connected(services, &prepared, &StartingServers::default()).await?.all_specs())
}

/// The instruction as the model gets it. This starts the card's servers.
pub async fn system_prompt(conversation: &Conversation, card: &Member) -> Result<String, Failure> {
    let services = conversation.services();
    let prepared = prepare_one(services, card).await?;
    let toolbox = Toolbox::connected(services, &prepared, &StartingServers::default()).await?;
    Ok(agent::system_prompt(&prepared, &toolbox))
}

/// The card's instruction as plain text, with the files and pages that it includes.
pub async fn instruction_text(
    conversation: &Conversation,
    card: &Member,
    warnings: &mut Vec<Diagnostic>,
) -> Result<String, Diagnostics> {
    let services = conversation.services();
    let Some(agent) = card.agent() else { return Ok(String::new()) };
    services.runtime.fetch_includes(std::slice::from_ref(card)).await?;
    let problems = Problems::default();
    let instruction =
        Instruction::build(&InstructionSources { services, card, agent, skills: &[] }, &problems);
    let (errors, new_warnings) = problems.split();
    Diagnostics(errors).into_result()?;
    warnings.extend(new_warnings);
    warnings.extend(instruction.unfilled.iter().cloned());
    Ok(instruction.render(""))
}

/// Whether `card` is an agent with no tools, whose run is therefore a single model call.
pub fn takes_one_call(conversation: &Conversation, card: &Member) -> bool {
    let services = conversation.services();
    if !matches!(card.kind, Kind::Agent(_)) {
        return false;
    }
    let Ok(agents) = PreparedAgents::prepare(services, card, Needs::Definitions) else {
        return false;
    };
    agents.prepared(card).is_some_and(|prepared| !agent::has_tools(services, &prepared))
}

async fn prepare_one(services: &Services, card: &Member) -> Result<Arc<PreparedAgent>, Failure> {
    let cards = std::slice::from_ref(card);
    services.runtime.fetch_includes(cards).await?;
    let problems = Problems::default();
    let agents = PreparedAgents::of(services, cards, Needs::Definitions, &problems);
    if let Some(prepared) = agents.prepared(card) {
        return Ok(prepared);
    }
    let (errors, _warnings) = problems.split();
    let name = &card.name;
    let why = if card.remote().is_some() {
        format!("`{name}` runs on another server, which does not show that")
    } else if errors.is_empty() {
        let kind = card.type_name();
        format!("`{name}` is a {kind}, with no model of its own; switch to one of its members")
    } else {
        return Err(Diagnostics(errors).into());
    };
    Err(Failure::new(FailureKind::Config, why))
}

/// What `fa check` finds, and how much it looked at.
pub struct Findings {
    /// Errors first.
    pub problems: Diagnostics,
    pub cards: usize,
    pub servers: usize,
    pub skills: usize,
}

/// Reads the folder afresh and finds every problem, contacting nothing. What is missing on this
/// machine, such as a key or a command, is a warning: the files themselves are right.
pub fn check_folder(options: Options, settings: &Settings, extensions: Extensions) -> Findings {
    let (environment, mut found) = match Environment::inspect(options) {
        Ok(inspected) => inspected,
        Err(error) => return Findings { problems: error.into(), cards: 0, servers: 0, skills: 0 },
    };
    let runtime = Runtime::new(environment, extensions);
    let services = Services::new(runtime, Session::in_memory(), settings.clone());
    let environment = services.environment();
    let cards: Vec<_> = environment.cards.valid().cloned().collect();

    found.extend(environment.cards.mistakes().chain(&environment.warnings).cloned());
    found.extend(unmatched_patterns(environment));
    found.extend(agent_problems(&services, &cards));
    for reference in environment.config.models.references.values() {
        found.extend(reference.clone().err());
    }
    for server in environment.config.servers.values() {
        match server {
            Ok(server) => found.extend(missing_command(environment, server)),
            Err(unset) => found.push(unset.clone()),
        }
    }
    for server in cards.iter().filter_map(|card| card.agent()).flat_map(|agent| &agent.servers) {
        found.extend(missing_command(environment, server));
    }
    let skills = skill::discover(&environment.skill_folders(), &mut found).len();

    let mut problems: Vec<_> = found.into_iter().map(Diagnostic::lenient).collect();
    problems.sort_by_key(Diagnostic::is_warning);
    let is_built_in =
        |name: &str| environment.cards.get(name).is_ok_and(|card| card.path.is_none());
    Findings {
        problems: Diagnostics(problems),
        cards: environment.cards.names().filter(|name| !is_built_in(name)).count(),
        servers: environment.config.servers.len(),
        skills,
    }
}

fn agent_problems(services: &Services, cards: &[Member]) -> Vec<Diagnostic> {
    let problems = Problems::default();
    let agents = PreparedAgents::of(services, cards, Needs::Definitions, &problems);
    for card in cards.iter().filter(|card| card.path.is_some()) {
        agents.require_prices(services, card, &problems);
    }
    let mut found = problems.into_all();
    found.extend(services.runtime.models().search_problems());
    for prepared in cards.iter().filter_map(|card| agents.prepared(card)) {
        if let Err(missing) = prepared.model.ready() {
            found.push(missing.deferred());
        }
    }
    found
}

fn missing_command(environment: &Environment, server: &ServerSpec) -> Option<Diagnostic> {
    let Endpoint::Stdio(program) = &server.settings.endpoint else { return None };
    let cwd = paths::resolve(&environment.paths.workspace, program.cwd.as_deref().unwrap_or("."));
    if is_installed(&program.command, &cwd) {
        return None;
    }
    let warning = format!("the command `{}` was not found", program.command);
    Some(server.location().warning(warning).help("install it, or give its full path"))
}
