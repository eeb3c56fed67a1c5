//! `/model`, `/fast` and `/login`.

use anyhow::{Context, Result, bail, ensure};

use super::{agents, ensure_no_arguments, split_subcommand};
use crate::commands::model_settings;
use crate::commands::setup::KeyProvider;
use crate::environment::fields::Problems;
use crate::spelling::suggest;
use crate::tui::setup;
use crate::tui::state::PromptState;

pub async fn model(state: &mut PromptState, arguments: &str) -> Result<()> {
    match split_subcommand(arguments) {
        ("status", rest) => {
            ensure_no_arguments("/model status", rest)?;
            show(state)
        }
        ("switch", name) => switch(state, name).await,
        (name, value) if model_settings::NAMES.contains(&name) => setting(state, name, value),
        ("doctor", _) => bail!("run `!fa model doctor`, which checks each key and model"),
        ("catalog", _) => bail!("/model alone lists the models, and `!fa model list` their prices"),
        ("references", _) => bail!("edit `model_references` in the config, and /reload"),
        (name, "") => switch(state, name).await,
        (other, _) => {
            bail!("/model has no setting `{other}`; {}", suggest(other, model_settings::NAMES))
        }
    }
}

fn show(state: &PromptState) -> Result<()> {
    let card = state.card()?;
    let cards = if card.agent().is_some() { vec![card] } else { card.reachable() };
    let mut lines = Vec::new();
    for card in &cards {
        if let Some(model) = state.conversation.model_for(card, &Problems::default()) {
            lines.push(format!("{} uses {}", card.name, model_settings::describe(card, &model)));
        }
    }
    ensure!(!lines.is_empty(), "{} has no model", state.agent);
    state.ui.info(lines.join("\n"));
    Ok(())
}

/// With no name, it opens the picker.
async fn switch(state: &mut PromptState, name: &str) -> Result<()> {
    let runtime = state.conversation.runtime().clone();
    let name = match name {
        "" => setup::pick_model(&state.ui, runtime.models()).await,
        name => Some(name.into()),
    };
    let Some(name) = name else { return Ok(()) };
    if let Some(provider) = setup::key_needed_for(runtime.models(), &name) {
        log_in(state, provider).await?;
    }
    let card = state.card()?;
    state.ui.done(state.conversation.use_model(&card, &name)?);
    Ok(())
}

/// With no value, it shows the settings as they are.
fn setting(state: &mut PromptState, name: &str, value: &str) -> Result<()> {
    if value.is_empty() || value == "status" {
        return show(state);
    }
    let card = state.card()?;
    // On copies, so that nothing changes if one of the compared models refuses the setting.
    let mut conversations: Vec<_> = state.conversations().cloned().collect();
    let mut lines = Vec::new();
    for conversation in &mut conversations {
        lines.push(model_settings::set(conversation, &card, name, value)?);
    }
    for (conversation, changed) in state.conversations_mut().zip(conversations) {
        *conversation = changed;
    }
    state.ui.done(lines.join("\n"));
    Ok(())
}

pub fn fast(state: &mut PromptState, value: &str) -> Result<()> {
    setting(state, "fast", value)
}

pub async fn login(state: &mut PromptState, name: &str) -> Result<()> {
    if name.is_empty() {
        let Some(provider) = setup::pick_provider(&state.ui).await else { return Ok(()) };
        return log_in(state, provider).await;
    }
    // What was typed is not repeated, in case it is the key.
    let provider = KeyProvider::named(name)
        .context("there is no such provider that takes a key; /login alone lists them")?;
    log_in(state, provider).await
}

async fn log_in(state: &mut PromptState, provider: KeyProvider) -> Result<()> {
    let models = state.conversation.runtime().models();
    if setup::ask_for_key(&state.ui, models, provider).await?.is_some() {
        agents::reload(state).await?;
    }
    Ok(())
}
