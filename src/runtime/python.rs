//! What Python hooks and commands are shown of a conversation, and how their changes come back.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde::Serialize;
use serde_json::{Value, json};

use super::failure::{Failure, FailureKind, Result};
use crate::Locked;
use crate::environment::card::Member;
use crate::environment::{Diagnostics, Environment};
use crate::message::history_json::{self, MessageError};
use crate::message::{Message, Part, Spend, Usage};
use crate::session::{Entry, History};
use crate::tools::python::Python;

/// fast-agent has one message for all the results of a round, where fa has one for each.
fn groups(history: &History) -> Vec<Vec<Entry>> {
    let entries: Vec<_> = history.entries().collect();
    let is_result = |entry: &Entry| entry.message.results().count() == entry.message.parts.len();
    entries.chunk_by(|a, b| is_result(a) && is_result(b)).map(Vec::from).collect()
}

/// The Python process of a runtime, and the cards' lifecycle hooks.
pub struct PythonHost {
    pub process: Arc<Python>,
    /// The cards whose `on_start` has run.
    started: Mutex<Vec<Member>>,
}

impl PythonHost {
    pub fn new(workspace: PathBuf) -> Self {
        Self { process: Arc::new(Python::new(workspace)), started: Mutex::default() }
    }

    /// Imports the cards' Python, so that a mistake in it costs no model call, and runs each
    /// `on_start` that has not run yet. `show` gets the notes that those hooks leave.
    pub async fn start(
        &self,
        environment: &Environment,
        cards: &[Member],
        show: impl Fn(&str),
    ) -> Result<()> {
        let mut mistakes = Vec::new();
        let mut with_python = Vec::new();
        for card in cards {
            let Some(agent) = card.agent() else { continue };
            let entrypoints: Vec<_> = agent.python.entrypoints().collect();
            if !entrypoints.is_empty() {
                with_python.push(card);
            }
            for entrypoint in entrypoints {
                if let Err(why) = self.process.describe(entrypoint).await {
                    mistakes.push(entrypoint.location.error(why.to_string()));
                }
            }
        }
        Diagnostics(mistakes).into_result()?;
        for card in with_python {
            if self.started.locked().iter().any(|started| started.name == card.name) {
                continue;
            }
            let outcome = self.run_lifecycle_hook(environment, card, "on_start").await?;
            self.started.locked().push(card.clone());
            for note in notes_in(&outcome) {
                show(note);
            }
        }
        Ok(())
    }

    /// Runs each `on_shutdown`, and ends the process. Returns warnings.
    pub async fn stop(&self, environment: &Environment) -> Vec<String> {
        let mut warnings = Vec::new();
        let started = std::mem::take(&mut *self.started.locked());
        for card in started {
            let hook = self.run_lifecycle_hook(environment, &card, "on_shutdown");
            match tokio::time::timeout(Duration::from_secs(10), hook).await {
                Ok(Ok(_)) => {}
                Ok(Err(failure)) => warnings.push(failure.message),
                Err(_) => warnings.push(format!("`{}`: on_shutdown took over 10 s", card.name)),
            }
        }
        self.process.stop().await;
        warnings
    }

    async fn run_lifecycle_hook(
        &self,
        environment: &Environment,
        card: &Member,
        hook_type: &str,
    ) -> Result<Value> {
        let Some(entrypoint) = card.agent().and_then(|agent| agent.python.hook(hook_type)) else {
            return Ok(Value::Null);
        };
        let histories = HashMap::from([(card.name.clone(), History::default())]);
        let trigger = Trigger::Hook { hook_type };
        let payload = payload(environment, &card.name, &histories, Spend::default(), trigger);
        let outcome = self.process.request("hook", entrypoint, payload, None).await;
        outcome.map_err(|why| {
            Failure::new(FailureKind::Hook, format!("`{}`: {hook_type} failed: {why}", card.name))
        })
    }
}

/// Why a Python function is called.
#[derive(Serialize)]
#[serde(untagged)]
pub enum Trigger<'a> {
    Hook {
        hook_type: &'a str,
    },
    /// One of a card's `tool_hooks`.
    ToolHook {
        hook_type: &'a str,
        iteration: usize,
        /// Tells the calls of one turn from those of another.
        turn: String,
    },
    Command {
        command_name: &'a str,
        arguments: &'a str,
        is_acp: bool,
    },
}

#[derive(Serialize)]
struct Payload<'a> {
    agent: &'a str,
    histories: Value,
    usage: Usage,
    plugin_config: Value,
    default_model: Option<&'a str>,
    #[serde(flatten)]
    trigger: Trigger<'a>,
}

/// What a Python hook or command is given. `histories` must have `agent`'s.
pub fn payload(
    environment: &Environment,
    agent: &str,
    histories: &HashMap<String, History>,
    spend: Spend,
    trigger: Trigger<'_>,
) -> Value {
    let default_model = match &environment.config.models.default_model {
        Ok(Some(model)) => Some(model.value.as_str()),
        Ok(None) | Err(_) => None,
    };
    json!(Payload {
        agent,
        histories: histories.iter().map(|(name, history)| (name, to_json(history))).collect(),
        usage: spend.usage,
        plugin_config: json!(environment.config.plugins.settings),
        default_model,
        trigger,
    })
}

fn to_json(history: &History) -> Value {
    groups(history)
        .iter()
        .flat_map(|group| history_json::entries(group.iter().map(|entry| &*entry.message)))
        .collect()
}

/// The messages for the user that a function left.
pub(super) fn notes_in(outcome: &Value) -> impl Iterator<Item = &str> {
    outcome["notes"].as_array().into_iter().flatten().filter_map(Value::as_str)
}

/// The history as Python left it. What it did not change keeps its reasoning and signatures.
/// `None` if it changed nothing.
pub(super) fn changed_history(
    before: &History,
    changes: &Value,
) -> std::result::Result<Option<Vec<Entry>>, MessageError> {
    let Some(changes) = changes.as_array() else { return Ok(None) };
    let groups = groups(before);
    let mut entries = Vec::new();
    for change in changes {
        let was = change["was"].as_u64().and_then(|position| groups.get(position as usize));
        match (was, &change["now"]) {
            (Some(group), Value::Null) => entries.extend(group.iter().cloned()),
            (_, now) => {
                let mut message = history_json::message_from(now)?;
                if let Some(group) = was {
                    message = with_echoes(message, &group[0].message);
                }
                entries.push(Entry::new(message));
            }
        }
    }
    Ok(Some(entries))
}

/// Restores what a provider needs back, and Python never saw: reasoning and calls' signatures.
fn with_echoes(mut message: Message, original: &Message) -> Message {
    for part in &mut message.parts {
        if let Part::ToolCall(call) = part {
            call.echo = match original.calls().find(|old| old.id == call.id) {
                Some(old) => old.echo.clone(),
                None => Value::Null,
            };
        }
    }
    let reasoning = original.parts.iter().filter(|part| matches!(part, Part::Reasoning { .. }));
    message.parts.splice(..0, reasoning.cloned());
    Message { origin: original.origin.clone(), ..message }
}
