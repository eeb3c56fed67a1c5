//! Runs the slash commands that plugins, the config and cards add.

mod callbacks;

use std::sync::Mutex;
use std::time::Duration;

use serde::Deserialize;
use serde_json::{Value, json};

use super::python::{self, Trigger, changed_history, notes_in};
use super::{Conversation, FrontEnd, RunControl};
use crate::Locked;
use crate::environment::hook::Entrypoint;
use crate::environment::plugin::{Action, UserCommand};
use crate::message::history_json;
use crate::session::{Change, SessionState};
use crate::tools::process::{self, describe_exit};

/// What a command asks the front end to do.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct CommandResult {
    #[serde(alias = "display")]
    pub message: Option<String>,
    pub markdown: Option<String>,
    pub buffer_prefill: Option<String>,
    pub switch_agent: Option<String>,
    pub refresh_agents: bool,
    images: Vec<Image>,
}

/// A picture that a command wants seen.
#[derive(Debug, Deserialize)]
struct Image {
    /// A path or a URL.
    source: String,
    label: Option<String>,
}

impl Image {
    fn describe(&self) -> String {
        match self.label.as_ref().filter(|label| **label != self.source) {
            Some(label) => format!("[image: {label}] {}", self.source),
            None => format!("[image] {}", self.source),
        }
    }
}

impl CommandResult {
    fn from_json(returned: Value) -> Result<Self, String> {
        match returned {
            Value::Null => Ok(Self::default()),
            Value::String(message) => Ok(Self { message: Some(message), ..Self::default() }),
            other => serde_json::from_value(other)
                .map(Self::with_images_named)
                .map_err(|error| format!("it returned something that is not a result: {error}")),
        }
    }

    /// No front end draws pictures, so the message says where each one is.
    fn with_images_named(mut self) -> Self {
        if !self.images.is_empty() {
            let mut lines = Vec::from_iter(self.message.take());
            lines.extend(self.images.iter().map(Image::describe));
            self.message = Some(lines.join("\n"));
        }
        self
    }
}

/// Runs a command, with `agent` as the current one. The error is for the user to read.
pub async fn run(
    conversation: &mut Conversation,
    agent: &str,
    command: &UserCommand,
    arguments: &str,
    control: &RunControl,
) -> Result<CommandResult, String> {
    let is_acp = conversation.front_end() == FrontEnd::Editor;
    let trigger = Trigger::Command { command_name: &command.name, arguments, is_acp };
    let line = match &command.action {
        Action::Python(entrypoint) => {
            return run_handler(conversation, agent, entrypoint, trigger, control).await;
        }
        Action::Run(line) => line,
    };
    let history = conversation.session().history(agent);
    let messages = history_json::entries(history.messages().iter().map(|message| &**message));
    let folder = line.location.file().and_then(|file| file.parent());
    let input = json!({"command_name": command.name, "arguments": arguments, "agent_name": agent, "message_history": messages, "folder": folder});
    // The arguments are $1, never part of the command line.
    let parameters =
        [arguments, &folder.map(|folder| folder.to_string_lossy()).unwrap_or_default()];
    let output = process::run_configured_command(
        &line.value,
        &parameters,
        &conversation.environment().paths.workspace,
        format!("{input}\n"),
        Duration::from_secs(600),
    )
    .await;
    let output = output.map_err(|error| error.to_string())?;
    if !output.status.success() {
        return Err(format!(
            "it ended with {}. {}",
            describe_exit(output.status),
            output.stderr.trim()
        ));
    }
    let is_result = |value: &Value| {
        ["message", "markdown", "buffer_prefill", "switch_agent", "refresh_agents"]
            .iter()
            .any(|key| value.get(key).is_some())
    };
    CommandResult::from_json(
        serde_json::from_str(&output.stdout)
            .ok()
            .filter(is_result)
            .unwrap_or_else(|| output.stdout.trim_end().into()),
    )
}

/// Runs each plugin's `post_user_turn`.
pub async fn after_user_turn(
    conversation: &mut Conversation,
    agent: &str,
    control: &RunControl,
) -> Vec<Result<CommandResult, String>> {
    let runtime = conversation.runtime().clone();
    let mut results = Vec::new();
    for plugin in &runtime.environment().config.plugins.enabled {
        if let Some(entrypoint) = &plugin.post_user_turn {
            let result = run_handler(
                conversation,
                agent,
                entrypoint,
                Trigger::Hook { hook_type: "post_user_turn" },
                control,
            )
            .await;
            results
                .push(result.map_err(|why| format!("the plugin `{}` failed: {why}", plugin.name)));
        }
    }
    results
}

async fn run_handler(
    conversation: &mut Conversation,
    agent: &str,
    entrypoint: &Entrypoint,
    trigger: Trigger<'_>,
    control: &RunControl,
) -> Result<CommandResult, String> {
    let runtime = conversation.runtime().clone();
    let mut histories = conversation.session().read(SessionState::histories);
    for name in runtime.environment().cards.names() {
        histories.entry(name.into()).or_default();
    }
    let context = python::payload(
        runtime.environment(),
        agent,
        &histories,
        conversation.session().read(SessionState::spend),
        trigger,
    );
    let shared = Mutex::new(conversation.clone());
    let callback = |method: String, params: Value| {
        futures::FutureExt::boxed(callbacks::answer(&shared, agent, method, params, control))
    };
    let outcome =
        runtime.python().process.request("command", entrypoint, context, Some(&callback)).await;
    *conversation = shared.locked().clone();
    let mut outcome = outcome.map_err(|error| error.to_string())?;
    for (name, history) in &histories {
        if let Some(entries) = changed_history(history, &outcome["histories"][name])? {
            conversation.session().change_history(None, name, &Change::Replace(entries));
        }
    }
    for note in notes_in(&outcome) {
        conversation.services().warn(note.into());
    }
    CommandResult::from_json(outcome["returned"].take())
}
