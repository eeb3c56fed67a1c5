//! Runs the slash commands that plugins, the config and cards add.

mod callbacks;

use std::process::ExitStatus;
use std::sync::Mutex;
use std::time::Duration;

use futures::FutureExt;
use serde::Deserialize;
use serde_json::{Value, json};

use super::python::{self, Trigger, changed_history, notes_in};
use super::{Conversation, FrontEnd, RunControl};
use crate::Locked;
use crate::environment::Spanned;
use crate::environment::plugin::{CommandHandler, UserCommand};
use crate::environment::python::Entrypoint;
use crate::message::history_json::{self, MessageError};
use crate::session::{Change, SessionState};
use crate::tools::process::{self, describe_exit};
use crate::tools::python::PythonError;

const TIME_LIMIT: Duration = Duration::from_secs(600);

/// Why a command gave no result. It is for the user to read.
#[derive(Debug, thiserror::Error)]
pub enum UserCommandError {
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error("it ended with {}. {}", describe_exit(*.status), .stderr.trim())]
    Exit { status: ExitStatus, stderr: String },
    #[error(transparent)]
    Python(#[from] PythonError),
    /// A handler left something in a history that is not a message.
    #[error(transparent)]
    History(#[from] MessageError),
    #[error("it returned something that is not a result: {0}")]
    NotAResult(serde_json::Error),
    #[error("the plugin `{plugin}` failed: {cause}")]
    InPlugin { plugin: String, cause: Box<Self> },
}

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
    fn from_json(returned: Value) -> Result<Self, UserCommandError> {
        match returned {
            Value::Null => Ok(Self::default()),
            Value::String(message) => Ok(Self { message: Some(message), ..Self::default() }),
            other => match serde_json::from_value::<Self>(other) {
                Ok(result) => Ok(result.with_images_named()),
                Err(error) => Err(UserCommandError::NotAResult(error)),
            },
        }
    }

    /// A shell command prints either a result as JSON, or a message.
    fn from_stdout(stdout: &str) -> Result<Self, UserCommandError> {
        const FIELDS: [&str; 5] =
            ["message", "markdown", "buffer_prefill", "switch_agent", "refresh_agents"];
        match serde_json::from_str::<Value>(stdout) {
            Ok(json) if FIELDS.iter().any(|field| json.get(field).is_some()) => {
                Self::from_json(json)
            }
            _ => Self::from_json(stdout.trim_end().into()),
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

/// Runs a command, with `agent` as the current one.
pub async fn run(
    conversation: &mut Conversation,
    agent: &str,
    command: &UserCommand,
    arguments: &str,
    control: &RunControl,
) -> Result<CommandResult, UserCommandError> {
    match &command.action {
        CommandHandler::Python(entrypoint) => {
            let is_acp = conversation.front_end() == FrontEnd::Editor;
            let trigger = Trigger::Command { command_name: &command.name, arguments, is_acp };
            run_handler(conversation, agent, entrypoint, trigger, control).await
        }
        CommandHandler::Run(line) => {
            run_shell_command(conversation, agent, &command.name, line, arguments).await
        }
    }
}

async fn run_shell_command(
    conversation: &Conversation,
    agent: &str,
    name: &str,
    line: &Spanned<String>,
    arguments: &str,
) -> Result<CommandResult, UserCommandError> {
    let history = conversation.session().history(agent);
    let messages = history_json::entries(history.messages().iter().map(|message| &**message));
    let folder = line.location.file().and_then(|file| file.parent());
    let input = json!({
        "command_name": name,
        "arguments": arguments,
        "agent_name": agent,
        "message_history": messages,
        "folder": folder,
    });
    // The arguments are $1, never part of the command line.
    let parameters =
        [arguments, &folder.map(|folder| folder.to_string_lossy()).unwrap_or_default()];
    let workspace = &conversation.environment().paths.workspace;
    let stdin = format!("{input}\n");
    let output =
        process::run_configured_command(&line.value, &parameters, workspace, stdin, TIME_LIMIT)
            .await?;
    if !output.status.success() {
        return Err(UserCommandError::Exit { status: output.status, stderr: output.stderr });
    }
    CommandResult::from_stdout(&output.stdout)
}

/// Runs each plugin's `post_user_turn`.
pub async fn after_user_turn(
    conversation: &mut Conversation,
    agent: &str,
    control: &RunControl,
) -> Vec<Result<CommandResult, UserCommandError>> {
    let runtime = conversation.runtime().clone();
    let mut results = Vec::new();
    for plugin in &runtime.environment().config.plugins.enabled {
        let Some(entrypoint) = &plugin.post_user_turn else { continue };
        let trigger = Trigger::Hook { hook_type: "post_user_turn" };
        let result = run_handler(conversation, agent, entrypoint, trigger, control).await;
        results.push(result.map_err(|cause| UserCommandError::InPlugin {
            plugin: plugin.name.clone(),
            cause: Box::new(cause),
        }));
    }
    results
}

/// Runs a Python handler, and takes over its changes to the histories and the servers.
async fn run_handler(
    conversation: &mut Conversation,
    agent: &str,
    entrypoint: &Entrypoint,
    trigger: Trigger<'_>,
    control: &RunControl,
) -> Result<CommandResult, UserCommandError> {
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
        let answering = callbacks::answer(&shared, agent, method, params, control);
        answering.map(|answer| answer.map_err(|error| error.to_string())).boxed()
    };
    let outcome =
        runtime.python().process.request("command", entrypoint, context, Some(&callback)).await;
    *conversation = shared.locked().clone();
    let mut outcome = outcome?;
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
