//! Commands about an agent's history and the next message.

use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};

use super::review::{review, turn_number};
use super::{shell_words, split_subcommand};
use crate::commands::history::{clear_agent, clear_all};
use crate::environment::card::Member;
use crate::environment::{Diagnostic, paths, short_path};
use crate::message::{history_json, prompt_file};
use crate::os;
use crate::os::replace::replace_file;
use crate::session::{Change, Entry, History};
use crate::text::count;
use crate::tui::message::PromptRequest;
use crate::tui::state::PromptState;

pub async fn history(state: &PromptState, arguments: &str) -> Result<()> {
    let history = state.conversation.session().history(&state.agent);
    match split_subcommand(arguments) {
        ("" | "show", agent) => show(state, agent)?,
        ("review" | "detail", turn) => review(state, &history, turn)?,
        ("save", file) => save(state, &history, file).await?,
        ("load", file) => load(state, file)?,
        ("rewind", turn) => rewind(state, &history, turn)?,
        // As in fast-agent, `all` here is all of one agent's messages.
        ("clear", rest) => match split_subcommand(rest) {
            ("last", agent) => clear_last(state, agent)?,
            ("all", agent) => clear_named(state, agent)?,
            _ => clear_named(state, rest)?,
        },
        ("fix", _) => bail!("there is nothing to fix: fa answers a cut-off tool call by itself"),
        ("webclear", _) => bail!("fa cannot take out only web results; /compact summarises them"),
        (turn, "") if turn.parse::<usize>().is_ok() => review(state, &history, turn)?,
        (agent, "") if state.environment().cards.get(agent).is_ok() => show(state, agent)?,
        (other, _) => bail!(
            "/history has no `{other}`; it takes an agent, review [TURN], save [FILE], load FILE, \
             rewind [TURN] or clear [last]"
        ),
    }
    Ok(())
}

/// The card with this name, or with none the current one.
fn card_named(state: &PromptState, name: &str) -> Result<Member> {
    if name.is_empty() { state.card() } else { Ok(state.environment().cards.get(name)?) }
}

fn show(state: &PromptState, agent: &str) -> Result<()> {
    let state = PromptState { agent: card_named(state, agent)?.name.clone(), ..state.clone() };
    let history = state.conversation.session().history(&state.agent);
    if history.messages().is_empty() {
        state.ui.info(format!("{} has no history yet.", state.agent));
    } else {
        show_turns(&state, &history, 0);
    }
    Ok(())
}

fn clear_named(state: &PromptState, agent: &str) -> Result<()> {
    state.ui.done(clear_agent(state.conversations(), &card_named(state, agent)?));
    Ok(())
}

fn clear_last(state: &PromptState, agent: &str) -> Result<()> {
    let agent = &card_named(state, agent)?.name;
    let history = state.conversation.session().history(agent);
    ensure!(!history.messages().is_empty(), "{agent} has no history yet");
    for conversation in state.conversations() {
        conversation.session().change_history(None, agent, &Change::Drop(1));
    }
    state.ui.done(format!("Removed the last message of {agent}"));
    Ok(())
}

fn resolve_path(state: &PromptState, typed: &str) -> PathBuf {
    paths::resolve(&state.environment().paths.workspace, typed.trim_matches(['"', '\'']))
}

fn replace_history(state: &PromptState, entries: Vec<Entry>) {
    let change = Change::Replace(entries);
    for conversation in state.conversations() {
        conversation.session().change_history(None, &state.agent, &change);
    }
}

async fn save(state: &PromptState, history: &History, file: &str) -> Result<()> {
    let path = if file.is_empty() {
        let stamp = os::clock::now().strftime("%y%m%d-%H%M%S").to_string();
        resolve_path(state, &format!("{}-{stamp}.json", state.agent))
    } else {
        resolve_path(state, file)
    };
    let name = short_path(&path).display();
    if path.exists()
        && state.ui.confirm(&format!("Replace {name}?"), Vec::new()).await != Some(true)
    {
        return Ok(());
    }
    let messages = history.messages().iter().map(|message| &**message);
    let text = if paths::has_extension(&path, &["json"]) {
        history_json::render(messages)
    } else {
        prompt_file::render(messages)
    };
    replace_file(&path, state.conversation.session().secrets().mask(&text).as_bytes())
        .with_context(|| format!("cannot write {name}"))?;
    state.ui.done(format!("Saved {} in {name}", count(history.messages().len(), "message")));
    Ok(())
}

pub fn load(state: &PromptState, file: &str) -> Result<()> {
    ensure!(!file.is_empty(), "give the file to load");
    let mut warn = |warning| state.ui.info(format!("{file}: {warning}"));
    let messages =
        prompt_file::load(&resolve_path(state, file), &|path| Ok(path.into()), &mut warn)
            .map_err(anyhow::Error::msg)?;
    state.ui.done(format!("Loaded {}", count(messages.len(), "message")));
    replace_history(state, messages.into_iter().map(Entry::new).collect());
    Ok(())
}

/// Drops a turn and all after it. Turns count from 1, and the default is the last.
fn rewind(state: &PromptState, history: &History, turn: &str) -> Result<()> {
    let turn = turn_number(state, history, turn)?;
    let start = history.turn_starts()[turn - 1];
    replace_history(state, history.entries().take(start).collect());
    state.ui.done(format!("Went back to before turn {turn}; its message is in the input"));
    if history.messages()[start..].iter().any(|message| message.calls().next().is_some()) {
        state.ui.info("No file was put back. /undo and /rewind do that too.");
    }
    state.ui.request(PromptRequest::SetInput(history.messages()[start].text()));
    Ok(())
}

/// Prints the history, less its first `skipped` turns.
pub fn show_turns(state: &PromptState, history: &History, skipped: usize) {
    let agent = state.agent.clone();
    state.ui.request(PromptRequest::ShowHistory { agent, history: history.clone(), skipped });
}

pub fn clear(state: &PromptState, which: &str) -> Result<()> {
    let confirmation = match which {
        "" => clear_agent(state.conversations(), &state.card()?),
        "all" => clear_all(state.conversations()),
        "last" => return clear_last(state, ""),
        other => bail!("/clear has no `{other}`; it takes all or last, and /undo drops a turn"),
    };
    state.ui.done(confirmation);
    Ok(())
}

pub async fn attach(state: &mut PromptState, arguments: &str) -> Result<()> {
    let source = arguments.trim_matches(['"', '\'']);
    ensure!(!source.is_empty(), "give a file or a URL, or `clear` to drop what is attached");
    if source == "clear" {
        state.attachments.clear();
        state.ui.done("Nothing is attached now");
        return Ok(());
    }
    state.ui.busy("reading".into());
    let workspace = &state.environment().paths.workspace;
    let warn = |warning: Diagnostic| state.ui.diagnostics(&warning.into());
    // One path may have spaces in it, and needs no quotes.
    let is_one = !source.contains(' ') || resolve_path(state, source).exists();
    let sources = if is_one { vec![source.to_owned()] } else { shell_words(arguments)? };
    let mut parts = Vec::new();
    for source in &sources {
        parts.push(crate::runtime::attach(workspace, source, warn).await?);
    }
    state.attachments.extend(parts);
    state.ui.done(format!("The next message has {}", count(state.attachments.len(), "attachment")));
    Ok(())
}
