//! Loading an environment, and adding to it from code.

use std::path::PathBuf;
use std::sync::Arc;

use futures::FutureExt;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::{Chat, Error, Result, Workflow};
use crate::commands;
use crate::environment::hook::HookEvent;
use crate::environment::{Environment, Home, Options};
use crate::message::ToolSpec;
use crate::runtime::{CardTypes, ClosureTool, Conversation, Extensions, Runtime, Settings};
use crate::session::Session;

/// An agent or a workflow, with the same fields as a card's file.
///
/// ```
/// let card = fa::Card::workflow("review", "chain").set("sequence", ["writer", "editor"]);
/// ```
#[derive(Clone, Debug)]
pub struct Card {
    name: String,
    fields: Value,
}

impl Card {
    /// An agent with this instruction.
    pub fn agent(name: &str, instruction: &str) -> Self {
        Self { name: name.into(), fields: json!({"instruction": instruction}) }
    }

    /// A card of any other type, such as `chain` or one added by [`Builder::card_type`].
    pub fn workflow(name: &str, card_type: &str) -> Self {
        Self { name: name.into(), fields: json!({"type": card_type}) }
    }

    /// Sets a field. A wrong one is reported when the card is first used.
    pub fn set(mut self, field: &str, value: impl Serialize) -> Self {
        self.fields[field] = serde_json::to_value(value).unwrap_or_default();
        self
    }
}

/// Makes an [`Fa`]. Cards may run commands, and nobody is asked whether to trust them.
#[must_use]
pub struct Builder {
    options: Options,
    settings: Settings,
    extensions: Extensions,
    card_types: CardTypes,
}

impl Builder {
    /// Loads the environment of this folder, and saves sessions in it.
    pub fn workspace(mut self, folder: impl Into<PathBuf>) -> Self {
        self.options.workspace = Some(folder.into());
        self.options.home = Home::Find;
        self
    }

    /// The model for cards that name none, as `--model` gives it.
    pub fn model(mut self, model: &str) -> Self {
        self.settings.model = Some(model.into());
        self
    }

    /// Adds a card, in place of any of the same name.
    pub fn card(mut self, card: Card) -> Self {
        self.options.inline_cards.push((card.name, card.fields));
        self
    }

    /// Gives `agent` a tool. `schema` describes `A` to the model, and an error goes back to it.
    pub fn tool<A, F>(
        mut self,
        agent: &str,
        name: &str,
        description: &str,
        schema: Value,
        run: impl Fn(A) -> F + Send + Sync + 'static,
    ) -> Self
    where
        A: DeserializeOwned,
        F: Future<Output = std::result::Result<String, String>> + Send + 'static,
    {
        let run = Arc::new(move |arguments| {
            let called = serde_json::from_value(arguments)
                .map(&run)
                .map_err(|error| format!("Invalid arguments: {error}."));
            async move { called?.await }.boxed()
        });
        let spec = ToolSpec { name: name.into(), description: description.into(), schema };
        self.extensions.tools.push((agent.into(), ClosureTool { spec, run }));
        self
    }

    /// Adds a hook for all agents. It gets the JSON that a hook command reads, and returns the
    /// JSON that one would print, or null. Before a call, an error blocks it with that reason.
    pub fn hook<F>(
        mut self,
        event: HookEvent,
        run: impl Fn(Value) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = std::result::Result<Value, String>> + Send + 'static,
    {
        self.extensions.hooks.push((event, Arc::new(move |payload| run(payload).boxed())));
        self
    }

    /// Adds a card type. Its cards list their members under `agents`, and may have any fields.
    ///
    /// If `run` decides only from its input and its members' answers, it can be resumed, replayed,
    /// traced and capped like the built-in types.
    pub fn card_type<F>(
        mut self,
        name: &'static str,
        run: impl Fn(Workflow, String) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<String>> + Send + 'static,
    {
        self.options.card_types.push(name);
        self.card_types.insert(
            name,
            Box::new(move |step, task| {
                let running = run(Workflow(step.clone()), task.text());
                Box::pin(async { running.await.map(Into::into).map_err(|error| error.0) })
            }),
        );
        self
    }

    /// Reads the config and the cards. Nothing is started or contacted yet.
    pub fn build(self) -> Result<Fa> {
        let environment = Environment::load(self.options).map_err(Error::from)?;
        for (agent, _) in &self.extensions.tools {
            environment.cards.get(agent).map_err(Error::from)?;
        }
        Ok(Fa {
            runtime: Runtime::new(environment, self.extensions),
            settings: self.settings,
            card_types: Arc::new(self.card_types),
        })
    }
}

/// A set of agents, with the connections that they share. It needs a Tokio runtime.
#[derive(Clone)]
pub struct Fa {
    runtime: Arc<Runtime>,
    card_types: Arc<CardTypes>,
    settings: Settings,
}

impl Fa {
    /// Starts with no `.fast-agent` folder, and so saves no sessions.
    pub fn builder() -> Builder {
        Builder {
            options: Options { home: Home::None, ..Options::default() },
            settings: Settings::default(),
            extensions: commands::extensions(),
            card_types: CardTypes::new(),
        }
    }

    /// The names of the agents and workflows.
    pub fn agents(&self) -> Vec<String> {
        self.runtime.environment().cards.names().map(Into::into).collect()
    }

    /// Begins a session.
    pub fn chat(&self) -> Chat {
        self.chat_in(self.runtime.new_session())
    }

    /// Opens a saved session, by its id or as `latest`. It keeps the variables of its last run.
    pub fn open(&self, session: &str) -> Result<Chat> {
        let store = self
            .runtime
            .store()
            .ok_or_else(|| Error::usage("sessions are saved only with Builder::workspace"))?;
        Ok(self.chat_in(store.open(session).map_err(Error::from)?))
    }

    fn chat_in(&self, session: Session) -> Chat {
        let mut settings = self.settings.clone();
        if let Some(saved) = Conversation::saved_settings(&session) {
            settings.variables = saved.variables;
        }
        let mut conversation = Conversation::new(self.runtime.clone(), session, settings);
        conversation.set_card_types(self.card_types.clone());
        Chat::new(conversation)
    }

    /// Stops servers gently and sends what telemetry is pending. Dropping kills them instead.
    pub async fn shut_down(self) {
        self.runtime.shut_down().await;
    }
}
