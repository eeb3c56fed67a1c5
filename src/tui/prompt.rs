//! Opens the interactive prompt, and closes it.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::Result;

use super::app::App;
use super::handle::{UiHandle, diagnostic_lines};
use super::live_view::LiveView;
use super::message::PromptRequest;
use super::output::Output;
use super::screen::TerminalCapabilities;
use super::state::PromptState;
use super::text::{BOLD, DIM, line};
use crate::message::Part;
use crate::runtime::{Conversation, RunControl};

/// What the prompt opens with.
pub struct Prompt {
    /// At least one. There are several when models are compared.
    pub conversations: Vec<Conversation>,
    pub agent: String,
    /// For the first message.
    pub attachments: Vec<Part>,
    /// Sent as soon as the prompt opens.
    pub first_message: Option<String>,
    pub control: RunControl,
    pub capabilities: TerminalCapabilities,
    /// Reloads whenever a card or the config changes.
    pub watch: bool,
    /// A flag or a variable has trusted the folder, so a reload does not ask.
    pub is_trusted: bool,
    /// For the resume command: the flags that a session does not save, each after a space.
    pub resume_flags: String,
}

/// Runs the prompt until the person leaves, and returns the exit code.
pub async fn run(mut prompt: Prompt) -> Result<u8> {
    let (ui, messages) = UiHandle::new();
    for conversation in &mut prompt.conversations {
        conversation.set_observer(Some(ui.transcript_observer()));
        conversation.set_human(Some(Arc::new(ui.clone())));
    }
    let conversation = prompt.conversations.remove(0);
    let state = PromptState {
        ui: ui.clone(),
        conversation,
        compared: prompt.conversations,
        agent: prompt.agent,
        attachments: prompt.attachments,
        inputs: HashMap::new(),
        registries: HashMap::new(),
        last_answer: None,
        control: prompt.control,
        is_trusted: prompt.is_trusted,
    };
    state.conversation.runtime().servers().allow_logins(ui.login_notice());
    state.start_servers();
    let _watcher = if prompt.watch {
        let ui = ui.clone();
        Some(state.environment().watch(move || ui.request(PromptRequest::EnvironmentChanged))?)
    } else {
        None
    };

    ui.print([line([
        (concat!("fa ", env!("CARGO_PKG_VERSION")), BOLD),
        ("  @agent switches · #agent consults · /help", DIM),
    ])]);
    let live_view = LiveView::new(prompt.capabilities, state.environment().config.display);
    let mut app = App::new(state, live_view)?;
    if let Some(message) = prompt.first_message {
        app.queue_line(message);
    }
    let exit_code = app.run(messages).await?;

    let App { state, mut live_view, .. } = app;
    for conversation in state.conversations() {
        live_view.output.push([Output::Gap]);
        if let Some(id) = conversation.session().saved_id() {
            let command = format!("fa --resume {id}{}", prompt.resume_flags);
            live_view.output.push([line([("To go on later: ", DIM), (&command, BOLD)])]);
        }
    }
    live_view.flush();
    for warning in state.conversation.runtime().shut_down().await {
        live_view.output.push(diagnostic_lines(&format!("warning: {warning}")));
        live_view.flush();
    }
    Ok(exit_code)
}
