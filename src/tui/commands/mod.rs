//! The terminal's handlers for the slash commands, whose table is [`crate::commands::slash`].

mod agents;
mod compact;
mod help;
mod history;
mod model;
mod packages;
mod permissions;
mod processes;
mod review;
mod servers;
mod session_labels;
mod sessions;
mod undo;
mod user_commands;

use anyhow::{Context, Result, ensure};

pub use agents::reload;
pub use sessions::show_recap;
pub use user_commands::after_user_turn;

use super::message::PromptRequest;
use super::screen::columns;
use super::state::PromptState;
use super::text::{PLAIN, block, span};
use crate::commands::slash::{self, Caller, CommandId};
use crate::commands::{report, status};
use crate::environment::Diagnostic;
use crate::environment::plugin::UserCommand;
use crate::packages::PackageKind;
use crate::spelling::nearest;

/// Fails as [`run`] would if there is no such command.
pub fn check_name(state: &PromptState, name: &str) -> Result<()> {
    if find_user_command(state, name).is_none() && slash::find(name, Caller::Terminal).is_none() {
        return Err(unknown_command(name).into());
    }
    Ok(())
}

/// Runs `/name arguments`: the user's own command of that name, unless the name is reserved.
pub async fn run(state: &mut PromptState, name: &str, arguments: &str) -> Result<()> {
    if let Some(command) = find_user_command(state, name) {
        return user_commands::run_user_command(state, &command, arguments).await;
    }
    let command = slash::find(name, Caller::Terminal).ok_or_else(|| unknown_command(name))?;
    if command.usage.is_empty() {
        ensure_no_arguments(&format!("/{name}"), arguments)?;
    }
    match command.id {
        CommandId::Help => help::help(state, arguments),
        CommandId::Agent => agents::agent(state, arguments),
        CommandId::Inputs => agents::inputs(state, arguments).await,
        CommandId::Run => agents::run(state, arguments).await,
        CommandId::Card => agents::card(state, arguments).await,
        CommandId::Reload => agents::reload(state).await,
        CommandId::Model => model::model(state, arguments).await,
        CommandId::Fast => model::fast(state, arguments),
        CommandId::Login => model::login(state, arguments).await,
        CommandId::Subagents => agents::subagents(state, arguments),
        CommandId::System => agents::system(state).await,
        CommandId::Tools => agents::tools(state, arguments).await,
        CommandId::Permissions => permissions::permissions(state, arguments),
        CommandId::Skills if arguments.is_empty() => agents::skills(state),
        CommandId::Skills => packages::packages(state, PackageKind::Skill, arguments).await,
        CommandId::Packs => packages::packages(state, PackageKind::Pack, arguments).await,
        CommandId::Plugins => packages::packages(state, PackageKind::Plugin, arguments).await,
        CommandId::Mcp => servers::mcp(state, arguments).await,
        CommandId::Connect => servers::connect(state, arguments).await,
        CommandId::Disconnect => servers::disconnect(state, arguments).await,
        CommandId::Prompt => servers::prompt(state, arguments).await,
        CommandId::Resources => servers::resources(state, arguments).await,
        CommandId::Attach => history::attach(state, arguments).await,
        CommandId::History => history::history(state, arguments).await,
        CommandId::Undo => undo::undo(state, arguments).await,
        CommandId::Rewind => undo::rewind(state).await,
        CommandId::Diff => undo::diff(state, arguments).await,
        CommandId::Clear => history::clear(state, arguments),
        CommandId::Compact => compact::compact(state, arguments).await,
        CommandId::Save => history::history(state, &format!("save {arguments}")).await,
        CommandId::Load => history::history(state, &format!("load {arguments}")).await,
        CommandId::New => sessions::session(state, &format!("new {arguments}")).await,
        CommandId::Status => status(state),
        CommandId::Markdown => markdown(state),
        CommandId::Session => sessions::session(state, arguments).await,
        CommandId::Resume => sessions::resume(state, arguments).await,
        CommandId::Trace => sessions::trace(state, arguments),
        CommandId::Usage => usage(state),
        CommandId::Output => output(state, arguments),
        CommandId::Process => processes::process(state, arguments).await,
        CommandId::Copy => copy(state),
        CommandId::Exit => exit(state),
        CommandId::Check => agents::check(state),
    }
}

/// The command of this name that a plugin, a card or the config adds, unless the name is reserved.
pub fn find_user_command(state: &PromptState, name: &str) -> Option<UserCommand> {
    if slash::is_reserved(name) {
        return None;
    }
    let added = state.conversation.runtime().user_commands(&state.agent);
    added.into_iter().find(|command| command.name == name)
}

fn unknown_command(name: &str) -> Diagnostic {
    if let Some(advice) = slash::replacement_for(name) {
        return Diagnostic::new(format!("fa has no /{name}")).help(advice);
    }
    let names = slash::offered_to(Caller::Terminal).flat_map(|command| command.names());
    let help = match nearest(name, names) {
        Some(near) => format!("did you mean /{near}?"),
        None => "/help lists them".into(),
    };
    Diagnostic::new(format!("there is no command /{name}")).help(help)
}

/// Refuses words that `command` would otherwise pass over.
fn ensure_no_arguments(command: &str, rest: &str) -> Result<()> {
    ensure!(rest.is_empty(), "{command} takes no arguments, and was given `{rest}`");
    Ok(())
}

/// Splits arguments as a shell would.
fn shell_words(arguments: &str) -> Result<Vec<String>> {
    shlex::split(arguments).context("a quote is never closed")
}

/// The first word, and the rest.
fn split_subcommand(arguments: &str) -> (&str, &str) {
    match arguments.split_once(char::is_whitespace) {
        Some((subcommand, rest)) => (subcommand, rest.trim()),
        None => (arguments, ""),
    }
}

fn status(state: &PromptState) -> Result<()> {
    for conversation in state.conversations() {
        state.ui.markdown(&status::report(conversation, &state.card()?));
    }
    Ok(())
}

fn markdown(state: &PromptState) -> Result<()> {
    let answer = state.last_answer.as_deref().context("there is no answer to show yet")?;
    state.ui.print(block(span("", PLAIN), answer, PLAIN, columns()));
    Ok(())
}

fn usage(state: &PromptState) -> Result<()> {
    for conversation in state.conversations() {
        state.ui.markdown(&report::usage(conversation));
    }
    Ok(())
}

fn output(state: &PromptState, number: &str) -> Result<()> {
    let number = match number {
        "" => None,
        _ => {
            Some(number.parse().ok().context("give the number that is shown under the tool call")?)
        }
    };
    state.ui.request(PromptRequest::ShowOutput(number));
    Ok(())
}

fn copy(state: &PromptState) -> Result<()> {
    let answer = state.last_answer.as_deref().context("there is no answer to copy yet")?;
    state.ui.request(PromptRequest::Copy(answer.into()));
    state.ui.done("Sent to the clipboard");
    Ok(())
}

fn exit(state: &PromptState) -> Result<()> {
    state.ui.request(PromptRequest::Exit);
    Ok(())
}
