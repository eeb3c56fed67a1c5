//! Asks a person at a terminal for what a run lacks: a model, its key, and cards.

use std::sync::Arc;

use anyhow::Result;

use super::flags::Go;
use crate::cli::console::Console;
use crate::commands::setup::KeyProvider;
use crate::environment::Environment;
use crate::environment::card::Member;
use crate::environment::fields::Problems;
use crate::runtime::{Conversation, Runtime, Settings};
use crate::session::Session;
use crate::tui::{self, ProgressMode, setup};

/// What a run goes on with after the questions.
pub struct FirstRunSetup {
    /// Reloaded, since the answers may have written a key, a config or cards.
    pub runtime: Arc<Runtime>,
    pub card: Member,
    pub model: Option<String>,
}

/// Asks for what the run lacks, and loads the environment again. `None` if nothing is lacking.
pub async fn ask_for_missing(
    flags: &Go,
    runtime: &Arc<Runtime>,
    card: &Member,
    settings: Settings,
    opens_prompt: bool,
    console: Console,
) -> Result<Option<FirstRunSetup>> {
    let conversation = Conversation::new(runtime.clone(), Session::in_memory(), settings);
    let mut agent = Some(card.name.as_str());
    let mut model = None;
    if flags.setup.models().is_empty() && lacks_a_model(&conversation, card) {
        let offers_cards = opens_prompt && has_nothing_to_run(flags, runtime.environment());
        let (chosen, has_new_cards) =
            tui::run_with_progress(console.stderr, ProgressMode::Shown, async |ui| {
                let model = setup::choose_model(&ui, runtime.models()).await?;
                let has_new_cards =
                    offers_cards && setup::offer_starter_cards(&ui, runtime.environment()).await?;
                setup::offer_to_save_model(&ui, runtime.environment(), &model).await;
                anyhow::Ok((model, has_new_cards))
            })
            .await?;
        model = Some(chosen);
        if has_new_cards {
            agent = None;
        }
    } else if opens_prompt && let Some(provider) = provider_without_key(&conversation, card) {
        tui::run_with_progress(console.stderr, ProgressMode::Shown, async |ui| {
            setup::ask_for_key(&ui, runtime.models(), provider).await
        })
        .await?;
    } else {
        return Ok(None);
    }
    let environment = Environment::load(runtime.environment().options.clone())?;
    let card = environment.cards.get(agent.unwrap_or(&environment.cards.default))?;
    Ok(Some(FirstRunSetup { runtime: runtime.reloaded(environment), card, model }))
}

/// Whether some agent needs the default model, and there is none.
fn lacks_a_model(conversation: &Conversation, card: &Member) -> bool {
    let chosen = conversation.settings().model.as_deref();
    let default = conversation.runtime().models().choose(None, chosen, &mut Vec::new());
    if !matches!(default, Ok(None)) {
        return false;
    }
    card.reachable().iter().any(|card| {
        card.agent().is_some() && conversation.model_for(card, &Problems::default()).is_none()
    })
}

fn provider_without_key(conversation: &Conversation, card: &Member) -> Option<KeyProvider> {
    card.reachable().iter().find_map(|card| {
        let model = conversation.model_for(card, &Problems::default())?;
        KeyProvider::lacking_key_for(conversation.runtime().models(), &model)
    })
}

/// Whether there is only the built-in agent, and no flag has asked for it.
fn has_nothing_to_run(flags: &Go, environment: &Environment) -> bool {
    let setup = &flags.setup;
    let wants_built_in = setup.instruction.is_some()
        || setup.name.is_some()
        || setup.agent.is_some()
        || setup.shell > 0
        || setup.no_shell
        || flags.resume.is_some();
    let cards = &environment.cards;
    let has_cards = cards.names().count() > 1 || cards.valid().any(|card| card.path.is_some());
    environment.paths.home.is_some() && !wants_built_in && !has_cards
}
