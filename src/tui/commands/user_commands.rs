//! The slash commands that plugins, cards and the config add.

use anyhow::{Result, anyhow};

use super::agents;
use crate::environment::plugin::UserCommand;
use crate::runtime::{CommandResult, user_command};
use crate::tui::message::PromptRequest;
use crate::tui::screen::columns;
use crate::tui::state::PromptState;
use crate::tui::text::{PLAIN, block, span};

pub async fn run_user_command(
    state: &mut PromptState,
    command: &UserCommand,
    arguments: &str,
) -> Result<()> {
    let PromptState { ui, conversation, agent, control, .. } = state;
    ui.busy(format!("/{}", command.name));
    match user_command::run(conversation, agent, command, arguments, control).await {
        Ok(result) => apply_result(state, result).await,
        Err(error) => Err(anyhow!("/{} failed: {error}", command.name)),
    }
}

/// Runs the plugins' handlers for the end of a turn. One that fails is only a warning.
pub async fn after_user_turn(state: &mut PromptState) -> Result<()> {
    let PromptState { conversation, agent, control, .. } = state;
    for result in user_command::after_user_turn(conversation, agent, control).await {
        match result {
            Ok(result) => apply_result(state, result).await?,
            Err(error) => state.ui.warn(error.to_string()),
        }
    }
    Ok(())
}

/// Does what a user's command asks of the prompt.
async fn apply_result(state: &mut PromptState, result: CommandResult) -> Result<()> {
    if let Some(text) = result.message.filter(|text| !text.is_empty()) {
        state.ui.print(block(span("", PLAIN), &text, PLAIN, columns()));
    }
    if let Some(markdown) = result.markdown {
        state.ui.markdown(&markdown);
    }
    if let Some(text) = result.buffer_prefill {
        state.ui.request(PromptRequest::SetInput(text));
    }
    if result.refresh_agents {
        agents::reload(state).await?;
    }
    if let Some(agent) = result.switch_agent {
        state.switch_to(&agent)?;
    }
    Ok(())
}
