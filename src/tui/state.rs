//! The prompt's state: the conversation, the current agent and what waits for the next message.
//!
//! A job (a turn or a command) works on a copy, which replaces the prompt's own when the job ends.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, ensure};

use super::card_inputs;
use super::compare::comparison_lines;
use super::handle::UiHandle;
use super::message::PromptRequest;
use super::screen::columns;
use crate::commands::format::{duration, spent};
use crate::commands::{compare, report};
use crate::environment::card::{Card, Kind, Member};
use crate::environment::{Diagnostic, Environment};
use crate::message::{JsonObject, Message, Part, Role};
use crate::runtime::{Conversation, Failure, FailureKind, Outcome, RunControl, Task};
use crate::text::count;
use crate::tools::mcp::{McpServer, ServerStatus};

#[derive(Clone)]
pub struct PromptState {
    pub ui: UiHandle,
    pub conversation: Conversation,
    /// With `--models`, the conversations of the models after the first.
    pub compared: Vec<Conversation>,
    pub agent: String,
    /// They go with the next message.
    pub attachments: Vec<Part>,
    /// The inputs that have been chosen at this prompt, by card.
    pub inputs: HashMap<String, JsonObject>,
    /// The registries that were chosen at this prompt, by the kind of package.
    pub registries: HashMap<&'static str, String>,
    /// For `/copy`.
    pub last_answer: Option<Arc<str>>,
    pub control: RunControl,
    /// A flag or a variable has trusted the folder, so a reload does not ask.
    pub is_trusted: bool,
}

impl PromptState {
    pub fn environment(&self) -> &Environment {
        self.conversation.environment()
    }

    /// The current agent's card.
    pub fn card(&self) -> Result<Member> {
        Ok(self.environment().cards.get(&self.agent)?)
    }

    /// The MCP servers that the current agent can reach.
    pub fn servers(&self) -> Vec<Arc<McpServer>> {
        match self.card() {
            Ok(card) => self.conversation.servers_of(&card),
            Err(_) => Vec::new(),
        }
    }

    /// The main conversation, then the compared ones.
    pub fn conversations(&self) -> impl Iterator<Item = &Conversation> {
        std::iter::once(&self.conversation).chain(&self.compared)
    }

    pub fn conversations_mut(&mut self) -> impl Iterator<Item = &mut Conversation> {
        std::iter::once(&mut self.conversation).chain(&mut self.compared)
    }

    pub fn switch_to(&mut self, name: &str) -> Result<()> {
        self.agent = self.environment().cards.get(name)?.name.clone();
        self.start_servers();
        Ok(())
    }

    pub fn switch_and_announce(&mut self, name: &str) -> Result<()> {
        self.switch_to(name)?;
        self.ui.info(format!("Now talking to {}.", self.agent));
        self.show_inputs()
    }

    /// Lists the current card's inputs with their values, if it has any.
    pub fn show_inputs(&self) -> Result<()> {
        let card = self.card()?;
        if !card.inputs.is_empty() {
            self.ui.markdown(&report::inputs(&card, &self.input_values(&card)));
            self.ui.info("/inputs changes them, and /run runs it with no message.");
        }
        Ok(())
    }

    /// The values that were chosen for a card's inputs, here or in its last run.
    fn chosen_inputs(&self, card: &Card) -> JsonObject {
        let mut chosen = match self.inputs.get(&card.name) {
            Some(chosen) => chosen.clone(),
            None => self.conversation.earlier_inputs(&card.name),
        };
        // The card may have been edited since.
        chosen.retain(|name, _| card.inputs.get(name).is_some());
        chosen
    }

    fn input_values(&self, card: &Card) -> JsonObject {
        card_inputs::values(
            card,
            &self.chosen_inputs(card),
            &self.conversation.settings().variables,
        )
    }

    /// Sets some of a card's inputs, from text. If one does not fit, none is set.
    pub fn set_inputs(&mut self, card: &Card, assignments: &[String]) -> Result<()> {
        let mut chosen = self.chosen_inputs(card);
        chosen.extend(card_inputs::parse(card, assignments)?);
        self.inputs.insert(card.name.clone(), chosen);
        Ok(())
    }

    /// Opens the form of a card's inputs. False if the person cancels it.
    pub async fn edit_inputs(&mut self, card: &Card) -> bool {
        let values = self.input_values(card);
        let Some(changed) = card_inputs::ask(&self.ui, card, &values).await else { return false };
        let mut chosen = self.chosen_inputs(card);
        chosen.extend(changed);
        self.inputs.insert(card.name.clone(), chosen);
        true
    }

    /// The inputs for a run of `card`. If a required one has no value, the person is asked first.
    pub async fn inputs_for_run(&mut self, card: &Card) -> Result<JsonObject> {
        let values = self.input_values(card);
        if let Some(missing) = card.inputs.names().find(|name| !values.contains_key(*name)) {
            let is_filled = self.edit_inputs(card).await;
            ensure!(
                is_filled,
                "`{}` was not run, because it needs the input `{missing}`",
                card.name
            );
        }
        Ok(self.chosen_inputs(card))
    }

    /// Starts the agent's servers in the background, so that the prompt need not wait for them.
    pub fn start_servers(&self) {
        for server in self.servers() {
            if server.status() != ServerStatus::Stopped {
                continue;
            }
            let ui = self.ui.clone();
            tokio::spawn(async move {
                if let Err(error) = server.tools().await {
                    ui.warn(error.to_string());
                }
                ui.request(PromptRequest::Redraw);
            });
        }
    }

    /// A message with this text. It takes the waiting attachments.
    pub fn take_task(&mut self, text: &str) -> Task {
        let mut parts = vec![Part::text(text)];
        parts.append(&mut self.attachments);
        Task::of([Message::new(Role::User, parts)])
    }

    /// One turn with the current agent.
    pub async fn send(&mut self, task: Task) -> Result<()> {
        let card = self.card()?;
        let task = task.with_inputs(self.inputs_for_run(&card).await?);
        if !self.compared.is_empty() {
            self.compare_models(&task).await;
            return Ok(());
        }
        let started = Instant::now();
        let outcome = self.conversation.send(&self.agent, task, &self.control).await;
        let Some(answer) = self.report_outcome(outcome, started)? else { return Ok(()) };
        self.last_answer = Some(answer);
        if let Kind::Chain(chain) = &card.kind
            && chain.continue_with_final
            && let Some(last) = chain.steps.last().and_then(|step| step.card())
        {
            self.ui.info(format!("Going on with {}.", last.name));
            self.switch_to(&last.name)?;
        }
        Ok(())
    }

    async fn compare_models(&mut self, task: &Task) {
        let mut conversations: Vec<_> = self.conversations().cloned().collect();
        for (lane, conversation) in conversations.iter_mut().enumerate() {
            conversation.set_observer(Some(self.ui.progress_observer(lane)));
        }
        let answers = compare::ask_each(&conversations, &self.agent, task, &self.control).await;
        self.ui.print(comparison_lines(&answers, columns()));
        self.last_answer = answers.into_iter().find_map(|answer| answer.outcome.answer.ok());
    }

    /// Says how a run ended, and returns its answer. `None` if it was cancelled, or waits.
    pub fn report_outcome(&self, outcome: Outcome, started: Instant) -> Result<Option<Arc<str>>> {
        let Outcome { answer, spend, began, .. } = outcome;
        if let Some(text) = answer.as_ref().err().and_then(Failure::partial) {
            let session = self.conversation.session();
            let agent = session.read(|it| it.last_agent().unwrap_or(&self.agent).to_owned());
            self.ui.request(PromptRequest::ShowPartialAnswer { agent, text: text.into() });
        }
        let answer = match answer {
            Ok(answer) => answer,
            Err(failure) if failure.kind == FailureKind::Interrupted => {
                let advice = if began { " /resume would finish it." } else { "" };
                self.ui.info(format!("Cancelled.{advice}"));
                return Ok(None);
            }
            Err(failure) if failure.kind == FailureKind::Waiting => {
                self.ui.info(
                    "The run is waiting for you. /resume asks again; a new message starts over.",
                );
                return Ok(None);
            }
            // A rejection is journaled, so a resume would end the same way.
            Err(failure) if began && failure.kind != FailureKind::Rejected => {
                let error = Diagnostic::new(failure.message);
                return Err(error.help("/resume tries again from where it stopped").into());
            }
            Err(failure) => return Err(failure.into()),
        };
        if spend.calls > 1 {
            let elapsed = duration(started.elapsed().as_millis() as u64);
            let calls = count(spend.calls, "model call");
            self.ui.info(format!("{elapsed} · {calls} · {}", spent(&spend)));
        }
        Ok(Some(answer))
    }
}
