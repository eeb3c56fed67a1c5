//! A chat: one session, through which a program sends messages and reads histories.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::human::HumanAdapter;
use super::{Budget, CancelHandle, Error, Human, Message, Question, Reply, Result};
use crate::environment::schema::Schema;
use crate::message::{Usage, history_json, prompt_file};
use crate::os::replace::replace_file;
use crate::runtime::{Conversation, Event, Outcome, RunControl, Task};
use crate::session::record::Refusal;
use crate::session::{Change, Entry, SessionState};

/// A session, in which each agent keeps its own history.
///
/// A run that fails, is cancelled or has its future dropped is finished by [`Chat::resume`].
///
/// ```
/// use fa::{Budget, Card, ErrorKind, Fa};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> fa::Result<()> {
/// let fa = Fa::builder()
///     .model("passthrough")
///     .card(Card::agent("writer", "Write for {{reader}}."))
///     .card(Card::agent("editor", "Tighten the text."))
///     .card(Card::workflow("post", "chain").set("sequence", ["writer", "editor"]))
///     .build()?;
/// let mut chat = fa.chat();
/// chat.set_variable("reader", "children");
/// chat.set_timeout(Some(std::time::Duration::from_secs(60)));
/// chat.set_budget(Budget::default().calls(1));
/// let stopped = chat.send("post", "Tides").await.unwrap_err();
/// assert_eq!(stopped.kind(), ErrorKind::Budget);
///
/// chat.set_budget(Budget::default().calls(2));
/// assert_eq!(chat.resume().await?.text, "Tides"); // Only the editor is called.
/// # Ok(())
/// # }
/// ```
pub struct Chat {
    conversation: Conversation,
    cancel: CancelHandle,
    timeout: Option<Duration>,
}

/// What a run gave, and what it cost.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Answer {
    /// The final answer.
    pub text: String,
    /// The text is JSON: it fits an output schema, or is a chain's value that is not text.
    pub is_json: bool,
    /// The tokens of all its model calls.
    pub usage: Usage,
    /// `None` when a model's price is unknown.
    pub cost_usd: Option<f64>,
    /// The calls that a rule, a hook or the lack of an approval kept from running.
    pub refused: Vec<Refusal>,
}

fn answer_from(Outcome { answer, spend, refused, is_json, .. }: Outcome) -> Result<Answer> {
    Ok(Answer {
        text: answer.map_err(Error)?.to_string(),
        is_json,
        usage: spend.usage,
        cost_usd: spend.cost_usd(),
        refused,
    })
}

impl Chat {
    pub(super) fn new(conversation: Conversation) -> Self {
        Self { conversation, cancel: CancelHandle::new(), timeout: None }
    }

    fn new_control(&self) -> RunControl {
        RunControl { cancel: self.cancel.token_for_new_run(), timeout: self.timeout }
    }

    async fn send_task(&self, agent: &str, task: Task) -> Result<Answer> {
        answer_from(self.conversation.send(agent, task, &self.new_control()).await)
    }

    /// The conversation for a resume or a redo, which keeps the run's limits unless there are new ones.
    fn continuing(&self) -> Conversation {
        let mut conversation = self.conversation.clone();
        if let Some(saved) = Conversation::saved_settings(conversation.session()) {
            conversation.set_budget(conversation.settings().budget.or(saved.budget));
        }
        conversation
    }

    /// The id for [`Fa::open`](super::Fa::open) and `fa trace`, once anything has been saved.
    pub fn session(&self) -> Option<&str> {
        self.conversation.session().saved_id()
    }

    /// Calls `observer` with each event of every later run. It should return quickly.
    pub fn on_event(&mut self, observer: impl Fn(Event) + Send + Sync + 'static) {
        self.conversation.set_observer(Some(Arc::new(observer)));
    }

    /// Sets who approves calls and fills in forms. With nobody, a call that needs approval is
    /// [refused](Answer::refused), and a form is cancelled.
    pub fn set_human(&mut self, human: impl Human) {
        self.conversation.set_human(Some(Arc::new(HumanAdapter(human))));
    }

    /// Approves each call that would be asked about, as `--yes` does. `deny` rules still hold.
    pub fn approve_all(&mut self) {
        self.conversation.approve_all();
    }

    /// Fills `{{name}}` in instructions, as `--var` does.
    pub fn set_variable(&mut self, name: &str, value: &str) {
        self.conversation.set_variable(name, value);
    }

    /// Limits each later run. A limit that this leaves out is the config's.
    pub fn set_budget(&mut self, budget: Budget) {
        self.conversation.set_budget(budget.0);
    }

    /// Limits the time of each later send, resume or redo.
    pub fn set_timeout(&mut self, timeout: Option<Duration>) {
        self.timeout = timeout;
    }

    /// A handle that cancels this chat's runs, from any task or thread.
    ///
    /// ```no_run
    /// # async fn example(mut chat: fa::Chat) {
    /// let handle = chat.cancel_handle();
    /// tokio::spawn(async move {
    ///     tokio::signal::ctrl_c().await.ok();
    ///     handle.cancel();
    /// });
    /// let answer = chat.send("researcher", "Tides").await;
    /// # }
    /// ```
    pub fn cancel_handle(&self) -> CancelHandle {
        self.cancel.clone()
    }

    /// Sends a message to an agent or a workflow.
    pub async fn send(&mut self, agent: &str, message: impl Into<Message>) -> Result<Answer> {
        self.send_task(agent, Task::of([message.into().0])).await
    }

    /// The same, with a JSON object of values for the card's `inputs`. The message may be empty.
    pub async fn send_with_inputs(
        &mut self,
        agent: &str,
        message: impl Into<Message>,
        inputs: Value,
    ) -> Result<Answer> {
        let Value::Object(inputs) = inputs else {
            return Err(Error::usage("the inputs must be a JSON object, with a field for each"));
        };
        let task = Task::of([message.into().0]).with_inputs(inputs);
        self.send_task(agent, task).await
    }

    /// The questions that the last run is waiting on. They are saved with the session.
    pub fn questions(&self) -> Vec<Question> {
        let open = self.conversation.session().read(SessionState::open_questions);
        open.into_iter().map(Question::new).collect()
    }

    /// Records the reply to one of those. [`Chat::resume`] then goes on with the run.
    pub fn reply(&mut self, question: &Question, reply: Reply) -> Result<()> {
        self.conversation.answer(Some(&question.step), reply.into_recorded()).map_err(Error::from)
    }

    /// Asks for an answer that is valid against a JSON Schema, and reads it as a `T`.
    pub async fn ask<T: DeserializeOwned>(
        &mut self,
        agent: &str,
        message: impl Into<Message>,
        schema: Value,
    ) -> Result<T> {
        let task = Task::of([message.into().0]);
        let schema = Schema::new(schema).map_err(Error::usage)?;
        let text = self.send_task(agent, task.with_output_schema(Some(schema.into()))).await?.text;
        serde_json::from_str(&text).map_err(|error| {
            Error::usage(format!("the answer fits the schema but not the type: {error}"))
        })
    }

    /// Finishes the last run, paying for no finished step again.
    pub async fn resume(&mut self) -> Result<Answer> {
        answer_from(self.continuing().resume(&self.new_control()).await)
    }

    /// Does the last run over, paying only for `agent` and for what its new answer changes.
    pub async fn redo(&mut self, agent: &str) -> Result<Answer> {
        answer_from(self.continuing().redo(agent, &self.new_control()).await)
    }

    /// An agent's conversation so far.
    pub fn history(&self, agent: &str) -> Vec<Message> {
        let history = self.conversation.session().history(agent);
        history.messages().iter().map(|message| Message((**message).clone())).collect()
    }

    /// Replaces an agent's conversation.
    pub fn set_history(&mut self, agent: &str, messages: impl IntoIterator<Item = Message>) {
        let entries = messages.into_iter().map(|message| Entry::new(message.0)).collect();
        self.conversation.session().change_history(None, agent, &Change::Replace(entries));
    }

    /// Replaces an agent's conversation with a JSON history, or a prompt file with `---USER` markers.
    pub fn load_history(&mut self, agent: &str, file: impl AsRef<Path>) -> Result<()> {
        let messages = prompt_file::load(file.as_ref(), &|path| Ok(path.into()), &mut drop)
            .map_err(Error::usage)?;
        self.set_history(agent, messages.into_iter().map(Message));
        Ok(())
    }

    /// Writes an agent's conversation as a JSON history.
    pub fn save_history(&self, agent: &str, file: impl AsRef<Path>) -> Result<()> {
        let json = history_json::render(self.history(agent).iter().map(|message| &message.0));
        let json = self.conversation.session().secrets().mask_json(json);
        replace_file(file.as_ref(), json.as_bytes()).map_err(|error| {
            Error::usage(format!("cannot write {}: {error}", file.as_ref().display()))
        })
    }
}
