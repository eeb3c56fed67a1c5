//! Reports on a conversation and its environment. They are Markdown, which the terminal and the
//! command line render, and which editors and agents get as it is.

use std::collections::BTreeMap;

use serde_json::Value;

use super::format::{cache_savings, input_shares, time_since};
use super::servers::{ServerPrompt, list_allowed};
use super::slash::CommandId;
use crate::environment::card::{Card, Member, as_text};
use crate::environment::fields::Problems;
use crate::environment::{paths, short_path, skill};
use crate::message::display::{dollars, table};
use crate::message::{JsonObject, Spend};
use crate::runtime::{Conversation, Failure, inspect};
use crate::session::{InputBreakdown, RunState, Summary};
use crate::text::{count, excerpt};
use crate::tools::mcp::{Listing, ServerStatus};

type Result<T> = std::result::Result<T, Failure>;

/// What a command shows when it has no arguments. `None` if it is not a report.
pub async fn for_command(
    command: CommandId,
    conversation: &Conversation,
    card: &Member,
) -> Result<Option<String>> {
    let report = match command {
        CommandId::Agent => agents(conversation, &card.name),
        CommandId::Tools => tools(conversation, card).await?,
        CommandId::Mcp => servers(conversation, card).await,
        CommandId::Resources => resources(conversation, card).await?,
        CommandId::Skills => skills(conversation, card),
        // The one report that is plain text.
        CommandId::System => inspect::system_prompt(conversation, card).await?,
        CommandId::Usage => usage(conversation),
        _ => return Ok(None),
    };
    Ok(Some(report))
}

/// Every agent and workflow, with `current` marked.
pub fn agents(conversation: &Conversation, current: &str) -> String {
    let cards = &conversation.environment().cards;
    let row = |name: &str| {
        let marked = format!("{name}{}", if name == current { " ●" } else { "" });
        let Ok(card) = cards.get(name) else {
            return [marked, "broken".into(), String::new(), "`fa check` says why".into()];
        };
        let model = match conversation.model_for(&card, &Problems::default()) {
            Some(model) => model.name.clone(),
            None => String::new(),
        };
        let kind = format!("{}{}", card.type_name(), if card.tool_only { " (tool)" } else { "" });
        [marked, kind, model, card.description.clone().unwrap_or_default()]
    };
    let agents = table(["Agent", "Type", "Model", "Description"], cards.names().map(row), "");
    let mut rows = Vec::new();
    for card in cards.valid().filter(|card| !card.inputs.is_empty()) {
        let mut inputs = Vec::new();
        for (name, input) in card.inputs.iter() {
            let mark = if input.default().is_some() { "?" } else { "" };
            inputs.push(format!("{name}{mark}: {}", input.type_label()));
        }
        rows.push([card.name.clone(), inputs.join(", ")]);
    }
    if rows.is_empty() {
        return agents;
    }
    format!("{agents}\n{}", table(["Agent", "Inputs"], rows, ""))
}

/// A card's inputs, with the `values` that a run would have.
pub fn inputs(card: &Card, values: &JsonObject) -> String {
    let mut rows = Vec::new();
    for (name, input) in card.inputs.iter() {
        let value = match values.get(name) {
            None => "(required)".into(),
            Some(Value::Null) => String::new(),
            Some(value) => as_text(value),
        };
        let description = input.description().unwrap_or_default();
        rows.push([name.into(), input.type_label(), value, description.into()]);
    }
    table(["Input", "Type", "Value", "Description"], rows, "")
}

pub async fn tools(conversation: &Conversation, card: &Member) -> Result<String> {
    let rows = inspect::tool_specs(conversation, card)
        .await?
        .into_iter()
        .map(|tool| [tool.name, excerpt(&tool.description, 100)]);
    Ok(table(["Tool", "Description"], rows, "This agent has no tools. `/connect` adds a server's."))
}

/// The card's MCP servers, then the configured ones that it does not have.
pub async fn servers(conversation: &Conversation, card: &Member) -> String {
    let mut rows = Vec::new();
    let connected = conversation.servers_of(card);
    for server in &connected {
        let state = match server.status() {
            ServerStatus::Ready => match server.tools().await {
                Ok(tools) => count(tools.len(), "tool"),
                Err(error) => error.problem,
            },
            ServerStatus::Starting => "starting".into(),
            ServerStatus::Stopped => "not started".into(),
            ServerStatus::Failed(why) => why,
        };
        rows.push([server.spec.name.clone(), state, server.spec.summary()]);
    }
    for (name, spec) in &conversation.environment().config.servers {
        if connected.iter().any(|server| server.spec.name == *name) {
            continue;
        }
        let about = match spec {
            Ok(spec) => spec.summary(),
            Err(problem) => problem.message.clone(),
        };
        rows.push([name.clone(), "not connected".into(), about]);
    }
    let report = table(["Server", "State", "About"], rows, "No MCP servers. `/connect` adds one.");
    conversation.runtime().secrets().mask(&report).into_owned()
}

/// An optional argument is marked with `?`.
pub fn prompts(prompts: &[ServerPrompt]) -> String {
    let mut rows = Vec::new();
    for prompt in prompts {
        let mut arguments = Vec::new();
        for argument in &prompt.arguments {
            let mark = if argument.required { "" } else { "?" };
            arguments.push(format!("{}{mark}", argument.name));
        }
        let server = prompt.server.spec.name.clone();
        rows.push([server, prompt.name.clone(), arguments.join(" "), prompt.description.clone()]);
    }
    table(["Server", "Prompt", "Arguments", "About"], rows, "This agent's servers have no prompts.")
}

pub async fn resources(conversation: &Conversation, card: &Member) -> Result<String> {
    let mut all = list_allowed(conversation, card, Listing::Resources).await?;
    all.extend(list_allowed(conversation, card, Listing::ResourceTemplates).await?);
    let first_of = |item: &Value, keys: [&str; 2]| {
        keys.iter().find_map(|key| item[key].as_str()).unwrap_or_default().to_owned()
    };
    let rows = all.iter().map(|(server, item)| {
        [
            server.spec.name.clone(),
            first_of(item, ["uri", "uriTemplate"]),
            first_of(item, ["description", "name"]),
        ]
    });
    Ok(table(["Server", "URI", "About"], rows, "This agent's servers have no resources."))
}

pub fn skills(conversation: &Conversation, card: &Member) -> String {
    let environment = conversation.environment();
    let own_folders = card.agent().and_then(|agent| agent.skills.as_ref());
    let folders = match own_folders {
        Some(folders) => folders
            .iter()
            .map(|folder| paths::resolve(&environment.paths.workspace, &folder.value))
            .collect(),
        None => environment.skill_folders(),
    };
    let found = skill::discover(&folders, &mut Vec::new());
    let is_told = own_folders.is_some()
        || card.instruction.placeholders().any(|placeholder| placeholder.name == "agentSkills");
    let note = if is_told || found.is_empty() {
        ""
    } else {
        "\nThis agent is not told of them: its instruction has no `{{agentSkills}}`."
    };
    let rows = found.into_iter().map(|skill| {
        [skill.name, skill.description, short_path(&skill.folder).display().to_string()]
    });
    table(["Skill", "Description", "Folder"], rows, "No skills were found.") + note
}

/// The session's tokens and cost, for each agent and model.
pub fn usage(conversation: &Conversation) -> String {
    let mut totals = BTreeMap::<_, Spend>::new();
    conversation.session().read(|state| {
        for call in state.runs.values().flat_map(|run| &run.paid) {
            *totals.entry((call.agent.clone(), call.model.clone())).or_default() += call.spend();
        }
        for (_, charge) in state.runs.values().flat_map(|run| &run.charges) {
            *totals.entry((charge.agent.clone(), charge.model.clone())).or_default() +=
                charge.spend;
        }
    });
    let row = |agent: &str, model: &str, spend: &Spend| {
        [
            agent.to_owned(),
            model.to_owned(),
            spend.calls.to_string(),
            spend.usage.input_tokens.to_string(),
            spend.usage.cache_read_tokens.to_string(),
            spend.usage.output_tokens.to_string(),
            dollars(spend),
        ]
    };
    let mut rows: Vec<_> =
        totals.iter().map(|((agent, model), spend)| row(agent, model, spend)).collect();
    if totals.len() > 1 {
        rows.push(row("total", "", &totals.values().copied().sum()));
    }
    let mut report = table(
        ["Agent", "Model", "Calls", "In", "Cached", "Out", "Cost"],
        rows,
        "No model has been called yet.",
    );
    let facts = conversation.session().read(|state| {
        let saved = state.runs.values().map(RunState::cache_savings).sum();
        [input_shares(&InputBreakdown::of(state)), cache_savings(&saved)]
    });
    for fact in facts.iter().flatten() {
        report += &format!("\n- {fact}");
    }
    report
}

pub fn sessions(summaries: &[Summary]) -> String {
    let row = |session: &Summary| {
        let cost = match session.cost_usd {
            Some(usd) => dollars(&Spend { known_usd: usd, ..Spend::default() }),
            None => String::new(),
        };
        let Summary { id, agent, status, title, .. } = session;
        [id.clone(), agent.clone(), status.clone(), cost, title.clone()]
    };
    let sessions = table(
        ["Session", "Agent", "Status", "Cost", "First message"],
        summaries.iter().map(row),
        "There is no saved session yet.",
    );
    let mut waiting = Vec::new();
    for session in summaries {
        let Some(oldest) = session.waiting.iter().min_by_key(|open| open.since) else { continue };
        let mut question = excerpt(&oldest.question.text, 80);
        if session.waiting.len() > 1 {
            question += &format!(" (and {} more)", session.waiting.len() - 1);
        }
        waiting.push([session.id.clone(), time_since(oldest.since), question]);
    }
    if waiting.is_empty() {
        return sessions;
    }
    let waiting = table(["Waiting", "For", "Question"], waiting, "");
    format!(
        "{sessions}\n{waiting}\n`fa --resume ID` asks, and `fa session show ID` shows what about."
    )
}
