//! Commands about agents and their cards.

use anyhow::{Context, Result, bail, ensure};

use super::{after_user_turn, shell_words, split_subcommand};
use crate::commands::{report, servers};
use crate::environment::{Diagnostics, Environment, Options, short_path, yaml};
use crate::runtime::inspect;
use crate::spelling::suggest;
use crate::text::count;
use crate::tui::output::Output;
use crate::tui::screen::columns;
use crate::tui::setup;
use crate::tui::state::PromptState;
use crate::tui::text::{CAUTION, GOOD, PLAIN, block, span};

pub fn agent(state: &mut PromptState, arguments: &str) -> Result<()> {
    let is_agent = state.environment().cards.names().any(|name| name == arguments);
    match split_subcommand(arguments) {
        ("" | "list" | "status", "") if !is_agent => {
            state.ui.markdown(&report::agents(&state.conversation, &state.agent));
            Ok(())
        }
        ("use", name) if !name.is_empty() => {
            state.switch_and_announce(name.trim_start_matches('@'))
        }
        ("tool", _) if !is_agent => {
            bail!(
                "list it under `agents` in this agent's card and /reload, or use /card PATH --tool"
            )
        }
        _ => state.switch_and_announce(arguments.trim_start_matches('@')),
    }
}

pub async fn inputs(state: &mut PromptState, arguments: &str) -> Result<()> {
    let card = state.card()?;
    ensure!(!card.inputs.is_empty(), "`{}` declares no `inputs`", card.name);
    if arguments.is_empty() {
        state.edit_inputs(&card).await;
        return Ok(());
    }
    state.set_inputs(&card, &shell_words(arguments)?)?;
    state.show_inputs()
}

pub async fn run(state: &mut PromptState, arguments: &str) -> Result<()> {
    let card = state.card()?;
    state.set_inputs(&card, &shell_words(arguments)?)?;
    // Before the attachments are taken, so that a cancelled form leaves them.
    state.inputs_for_run(&card).await?;
    let task = state.take_task("");
    state.send(task).await?;
    after_user_turn(state).await
}

fn show_code(state: &PromptState, language: &str, text: &str) {
    // Wrapped, because cards and schemas are mostly prose, and are here to be read, not copied.
    let rows = block(span("", PLAIN), text.trim_end(), PLAIN, columns().saturating_sub(2));
    let lines = rows.iter().map(|row| Output::Code { margin: 2, text: row.to_string() });
    state.ui.print([Output::Language(language.into())].into_iter().chain(lines));
}

pub async fn card(state: &mut PromptState, arguments: &str) -> Result<()> {
    let mut paths = shell_words(arguments)?;
    let is_tool_flag = |word: &String| word == "--tool" || word == "--as-tool";
    let as_tools = paths.iter().any(is_tool_flag);
    paths.retain(|word| !is_tool_flag(word));
    match paths.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [] | ["load"] if as_tools => bail!("give the path of the card to load as a tool"),
        [] | ["show"] => return show_card(state, &state.agent),
        ["show", name] => return show_card(state, name),
        ["load", _, ..] => drop(paths.remove(0)),
        _ => {}
    }
    let mut options = state.environment().options.clone();
    if as_tools {
        ensure!(
            options.tool_cards.is_empty() || state.environment().selected() == state.agent,
            "tool cards can be added to one agent only; list them under `agents` in its card"
        );
        options.tool_cards.extend(paths.into_iter().map(Into::into));
        options.agent = Some(state.agent.clone());
    } else {
        options.cards.extend(paths.into_iter().map(Into::into));
    }
    reload_with(state, options).await
}

fn show_card(state: &PromptState, name: &str) -> Result<()> {
    let card = state.environment().cards.get(name)?;
    let Some(path) = &card.path else {
        bail!("this agent is built in; `fa init` writes cards to start from");
    };
    state.ui.info(short_path(path).to_string_lossy());
    let language = path.extension().unwrap_or_default().to_string_lossy();
    show_code(state, &language, &yaml::read_text(path)?);
    Ok(())
}

pub async fn reload(state: &mut PromptState) -> Result<()> {
    reload_with(state, state.environment().options.clone()).await
}

/// Conversations are kept, and so is the last working form of a card that is now broken.
async fn reload_with(state: &mut PromptState, options: Options) -> Result<()> {
    let mut environment = Environment::load(options)?;
    let errors: Vec<_> = environment.cards.mistakes().cloned().collect();
    environment.cards.keep_working_cards_of(&state.environment().cards);
    state.ui.diagnostics(&Diagnostics([&environment.warnings[..], &errors].concat()));
    if !state.is_trusted {
        setup::confirm_trust(&state.ui, &environment).await.context("nothing was reloaded")?;
    }
    let summary = reload_summary(state.environment(), &environment, errors.len());

    // Python imports a file only once, so edits to it need a new process.
    for warning in state.conversation.runtime().stop_python().await {
        state.ui.info(warning);
    }
    let runtime = state.conversation.runtime().reloaded(environment);
    for conversation in state.conversations_mut() {
        conversation.set_runtime(runtime.clone());
    }
    let mark = if errors.is_empty() { span("✓ ", GOOD) } else { span("! ", CAUTION) };
    state.ui.print(block(mark, &summary, PLAIN, columns()));
    servers::stop_unused(&state.conversation).await;

    let agent = match state.card() {
        Ok(_) => state.agent.clone(),
        Err(_) => state.environment().cards.default.clone(),
    };
    state.switch_to(&agent)
}

fn reload_summary(old: &Environment, new: &Environment, errors: usize) -> String {
    let mut summary = match errors {
        0 => format!("Reloaded {}", count(new.cards.valid().count(), "agent")),
        _ => format!("Reloaded with {}; a broken card goes on as it was", count(errors, "mistake")),
    };
    let added: Vec<_> = new
        .cards
        .valid()
        .filter(|card| card.path.is_some())
        .map(|card| card.name.as_str())
        .filter(|name| !old.cards.names().any(|known| known == *name))
        .collect();
    if !added.is_empty() {
        summary += &format!("; new: {}", added.join(", "));
    }
    summary
}

pub fn subagents(state: &mut PromptState, argument: &str) -> Result<()> {
    let card = state.card()?;
    let agent =
        card.agent().context("a workflow has no subagents; switch to one of its members")?;
    let settings = state.conversation.settings();
    let is_built_in = agent.subagents || settings.smart.contains(&card.name);
    let was_on = is_built_in || settings.subagents.contains(&card.name);
    let is_on = match argument {
        "" | "status" | "list" => was_on,
        "on" => true,
        "off" => false,
        "toggle" => !was_on,
        other => bail!("/subagents has no `{other}`; it takes on, off or toggle"),
    };
    ensure!(is_on || !is_built_in, "its card, or --smart, gives {} subagents", card.name);
    if is_on != was_on {
        for conversation in state.conversations_mut() {
            conversation.set_subagents(&card.name, is_on);
        }
    }
    let switch = if is_on { "on" } else { "off" };
    state
        .ui
        .info(format!("Subagents are {switch} for {}. /trace shows those that ran.", card.name));
    Ok(())
}

pub fn check(state: &PromptState) -> Result<()> {
    let options = state.environment().options.clone();
    let findings = crate::commands::check(options, state.conversation.settings());
    state.ui.diagnostics(&findings.problems);
    if findings.problems.0.is_empty() {
        state.ui.done(format!("Found no problem in {}", count(findings.cards, "card")));
    }
    Ok(())
}

pub async fn system(state: &PromptState) -> Result<()> {
    state.ui.busy("asking the servers".into());
    let system_prompt = inspect::system_prompt(&state.conversation, &state.card()?).await?;
    state.ui.print(block(span("  ", PLAIN), &system_prompt, PLAIN, columns()));
    Ok(())
}

pub async fn tools(state: &PromptState, name: &str) -> Result<()> {
    state.ui.busy("asking the servers".into());
    let card = state.card()?;
    if name.is_empty() {
        state.ui.markdown(&report::tools(&state.conversation, &card).await?);
        return Ok(());
    }
    let specs = inspect::tool_specs(&state.conversation, &card).await?;
    let Some(spec) = specs.iter().find(|spec| spec.name == name) else {
        let advice = suggest(name, specs.iter().map(|spec| spec.name.as_str()));
        bail!("there is no tool named `{name}`; {advice}");
    };
    state.ui.print(block(span("", PLAIN), &spec.description, PLAIN, columns()));
    show_code(state, "json", &format!("{:#}", spec.schema));
    Ok(())
}

pub fn skills(state: &PromptState) -> Result<()> {
    state.ui.markdown(&report::skills(&state.conversation, &state.card()?));
    Ok(())
}
