//! Commands about MCP servers, and their prompts and resources.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use serde_json::json;

use super::{ensure_no_arguments, history, shell_words, split_subcommand};
use crate::commands::connect::{ConnectRequest, known_server};
use crate::commands::report;
use crate::commands::servers::{self, ServerPrompt};
use crate::message::{JsonObject, Message, Role, mcp_content};
use crate::runtime::{Task, read_resource};
use crate::session::{Change, Entry};
use crate::spelling::suggest;
use crate::text::{count, excerpt};
use crate::tools::mcp::McpServer;
use crate::tui::handle::UiHandle;
use crate::tui::screen::columns;
use crate::tui::state::PromptState;
use crate::tui::transcript::echo;

pub async fn mcp(state: &mut PromptState, arguments: &str) -> Result<()> {
    match split_subcommand(arguments) {
        ("connect", target) => connect(state, target).await,
        ("disconnect", name) => disconnect(state, name).await,
        ("attach", name) => attach(state, name).await,
        ("reconnect", name) => reconnect(state, name).await,
        (verb @ ("" | "list" | "status"), rest) => {
            ensure_no_arguments(&format!("/mcp {verb}"), rest)?;
            state.ui.markdown(&report::servers(&state.conversation, &state.card()?).await);
            Ok(())
        }
        (other, _) => {
            bail!("/mcp has no `{other}`; it takes attach, connect, disconnect, reconnect or list")
        }
    }
}

/// Connects a known server. Unlike `/connect`, it never runs an unknown name as a command.
async fn attach(state: &mut PromptState, name: &str) -> Result<()> {
    if known_server(&state.conversation, &state.card()?, name).is_none() {
        let configured = state.environment().config.servers.keys().map(String::as_str);
        bail!("the config has no server `{name}`; {}", suggest(name, configured));
    }
    connect_words(state, vec![name.into()]).await
}

async fn reconnect(state: &PromptState, name: &str) -> Result<()> {
    let server = connected_server(state, name)?;
    state.ui.busy(format!("connecting to {name}"));
    server.stop().await;
    let tools = server.tools().await?;
    state.ui.done(format!("Reconnected {name}, with {}", count(tools.len(), "tool")));
    Ok(())
}

fn connected_server(state: &PromptState, name: &str) -> Result<Arc<McpServer>> {
    let connected = state.servers();
    ensure!(!connected.is_empty(), "{} has no servers", state.agent);
    let Some(server) = connected.iter().find(|server| server.spec.name == name) else {
        let names = connected.iter().map(|server| server.spec.name.as_str());
        bail!("{} has no server `{name}`; {}", state.agent, suggest(name, names));
    };
    Ok(server.clone())
}

pub async fn connect(state: &mut PromptState, arguments: &str) -> Result<()> {
    connect_words(state, shell_words(arguments)?).await
}

async fn connect_words(state: &mut PromptState, words: Vec<String>) -> Result<()> {
    let card = state.card()?;
    let ConnectRequest { spec, timeout, restarts } =
        ConnectRequest::parse(&state.conversation, &card, words)?;
    state.ui.busy(format!("connecting to {}", spec.name));
    let server = state.conversation.runtime().servers().server(&spec);
    if restarts {
        server.stop().await;
    }
    let tools = match timeout {
        None => server.tools().await?,
        Some(limit) => match tokio::time::timeout(limit, server.tools()).await {
            Ok(tools) => tools?,
            Err(_) => bail!("{} did not start within {} s", spec.name, limit.as_secs_f64()),
        },
    };
    for conversation in state.conversations_mut() {
        conversation.connect(&card, spec.clone());
    }
    let mut summary =
        format!("Connected {} to {}, with {}", spec.name, card.name, count(tools.len(), "tool"));
    if !tools.is_empty() {
        let names: Vec<_> = tools.iter().map(|tool| tool.name.as_str()).collect();
        summary += &format!(": {}", excerpt(&names.join(", "), 200));
    }
    state.ui.done(summary);
    Ok(())
}

pub async fn disconnect(state: &mut PromptState, name: &str) -> Result<()> {
    let card = state.card()?;
    connected_server(state, name)?;
    for conversation in state.conversations_mut() {
        conversation.disconnect(&card, name);
    }
    servers::stop_unused(&state.conversation).await;
    state.ui.done(format!("Disconnected {name}"));
    Ok(())
}

pub async fn prompt(state: &mut PromptState, arguments: &str) -> Result<()> {
    state.ui.busy("asking the servers".into());
    let prompts = servers::prompts(&state.conversation, &state.card()?).await?;
    let words = shell_words(arguments)?;
    let Some((name, assignments)) = words.split_first() else {
        state.ui.markdown(&report::prompts(&prompts));
        return Ok(());
    };
    let Some(prompt) = prompts.iter().find(|prompt| prompt.is_named(name)) else {
        if let ("load", [file]) = (name.as_str(), assignments) {
            return history::load(state, file);
        }
        let advice = suggest(name, prompts.iter().map(|prompt| prompt.name.as_str()));
        bail!("there is no prompt `{name}`; {advice}");
    };
    let Some(values) = prompt_arguments(&state.ui, prompt, assignments).await? else {
        return Ok(());
    };
    let result = prompt.server.get_prompt(&prompt.name, &values, None).await?;
    let listed = result["messages"].as_array().into_iter().flatten();
    let messages: Vec<Message> = listed.map(mcp_content::message_from).collect();
    for message in &messages {
        state.ui.print(echo(&message.describe(), columns()));
    }
    if messages.last().is_some_and(|last| last.role == Role::User) {
        return state.send(Task::of(messages)).await;
    }
    state.ui.done(format!("Added {} to the history", count(messages.len(), "message")));
    let change = Change::append(messages.into_iter().map(Entry::new));
    state.conversation.session().change_history(None, &state.agent, &change);
    Ok(())
}

/// Reads `NAME=VALUE` words, and asks for the required arguments that they leave out, or for all
/// if there are no words. `None` if the person cancels.
async fn prompt_arguments(
    ui: &UiHandle,
    prompt: &ServerPrompt,
    assignments: &[String],
) -> Result<Option<JsonObject>> {
    let mut values = JsonObject::new();
    for word in assignments {
        let (name, value) =
            word.split_once('=').with_context(|| format!("write `{word}` as NAME=VALUE"))?;
        values.insert(name.into(), value.into());
    }
    for argument in &prompt.arguments {
        let is_wanted = argument.required || assignments.is_empty();
        if !is_wanted || values.contains_key(&argument.name) {
            continue;
        }
        let optional = if argument.required { "" } else { " (optional)" };
        let question = format!("{}{optional}: {}", argument.name, argument.description);
        let Some(value) = ui.ask_text(&question).await else { return Ok(None) };
        if !value.is_empty() {
            values.insert(argument.name.clone(), value.into());
        }
    }
    Ok(Some(values))
}

pub async fn resources(state: &mut PromptState, uri: &str) -> Result<()> {
    state.ui.busy("asking the servers".into());
    let card = state.card()?;
    if uri.is_empty() {
        state.ui.markdown(&report::resources(&state.conversation, &card).await?);
        return Ok(());
    }
    let Some(uri) = fill_uri_template(&state.ui, uri).await else { return Ok(()) };
    let filter = card.agent().map(|agent| agent.resources.clone()).unwrap_or_default();
    let contents =
        read_resource(state.servers(), &filter, &uri, None).await.map_err(anyhow::Error::msg)?;
    for resource in contents {
        let block = json!({"type": "resource", "resource": resource});
        state.attachments.push(mcp_content::part_from(&block));
    }
    state.ui.done(format!("Attached {uri} to the next message"));
    Ok(())
}

/// Asks for the value of each `{variable}`. `None` if the person cancels.
async fn fill_uri_template(ui: &UiHandle, template: &str) -> Option<String> {
    let mut uri = String::new();
    let mut rest = template;
    while let Some((before, after_brace)) = rest.split_once('{')
        && let Some((variable, after)) = after_brace.split_once('}')
    {
        let value = ui.ask_text(&format!("{variable}:")).await?;
        uri += before;
        uri += &value.replace(['{', '}'], "").replace(' ', "%20");
        rest = after;
    }
    Some(uri + rest)
}
