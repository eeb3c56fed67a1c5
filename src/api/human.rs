//! The questions that a run asks of a person: approvals and forms.

use futures::future::BoxFuture;
use serde_json::{Map, Value};

use crate::tools::human as inner;

/// Answers the questions that a run would put to a person at a terminal.
///
/// The run waits for each answer. If it is cancelled meanwhile, the future is dropped.
///
/// ```
/// use fa::{Approval, Human, Verdict};
///
/// struct OnlyTests;
///
/// impl Human for OnlyTests {
///     async fn approve(&self, call: Approval) -> Verdict {
///         match call.arguments.get("command") {
///             Some(command) if command == "cargo test" => Verdict::Once,
///             _ => Verdict::Deny("Only `cargo test` may run.".into()),
///         }
///     }
/// }
/// # let fa = fa::Fa::builder().build().unwrap();
/// # let mut chat = fa.chat();
/// chat.set_human(OnlyTests);
/// ```
pub trait Human: Send + Sync + 'static {
    /// Decides on a tool call that the permission rules leave to a person.
    fn approve(&self, call: Approval) -> impl Future<Output = Verdict> + Send;

    /// Fills in a form. Unless this is implemented, each one is cancelled.
    fn fill(&self, _form: Form) -> impl Future<Output = FormReply> + Send {
        async { FormReply::Cancel }
    }
}

/// A tool call that waits for approval.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Approval {
    /// The call's step, as [events](crate::Event) display it.
    pub step: String,
    /// The agents, from the one that was sent the message down to the one that calls.
    pub agents: Vec<String>,
    /// The tool's name.
    pub tool: String,
    /// The arguments that it will run with, after any hook.
    pub arguments: Map<String, Value>,
    /// What a lasting approval would cover, such as "this command".
    pub covers: String,
}

/// The answer to an [`Approval`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// Allows this call.
    Once,
    /// Allows all that the approval [covers](Approval::covers), for as long as the chat lives.
    Session,
    /// Allows that in this workspace from now on, for the `fa` command too.
    Always,
    /// Refuses the call. The model is told the reason, which may be empty.
    Deny(String),
}

/// A request for input: an MCP server's elicitation, an agent's question, or fa's own when a
/// resume could repeat a side effect.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Form {
    /// The server or the agent that asks.
    pub asker: String,
    /// The question.
    pub message: String,
    /// What it wants.
    pub body: FormBody,
}

/// What a [`Form`] wants.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum FormBody {
    /// Values for the properties of this flat JSON Schema.
    Fields(Value),
    /// A visit to this page. It is accepted with no values.
    Url(String),
}

/// The answer to a [`Form`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum FormReply {
    /// The values, by field name.
    Accept(Map<String, Value>),
    /// The person said no.
    Decline,
    /// The person gave no answer.
    Cancel,
}

/// A program's [`Human`], in the shape that the runtime takes.
pub(super) struct HumanAdapter<H>(pub H);

impl<H: Human> inner::Human for HumanAdapter<H> {
    fn approve(&self, request: inner::Approval) -> BoxFuture<'_, inner::Verdict> {
        let inner::Approval { step, agents, tool, arguments, covers, .. } = request;
        Box::pin(async move {
            match self.0.approve(Approval { step, agents, tool, arguments, covers }).await {
                Verdict::Once => inner::Verdict::Once,
                Verdict::Session => inner::Verdict::Session,
                Verdict::Always => inner::Verdict::Always,
                Verdict::Deny(reason) => inner::Verdict::Deny(reason),
            }
        })
    }

    fn fill(&self, form: inner::Form) -> BoxFuture<'_, inner::FormReply> {
        let body = match form.body {
            inner::FormBody::Fields(schema) => FormBody::Fields(schema),
            inner::FormBody::Url(url) => FormBody::Url(url),
        };
        let form = Form { asker: form.asker, message: form.message, body };
        Box::pin(async move {
            match self.0.fill(form).await {
                FormReply::Accept(values) => inner::FormReply::Accept(values),
                FormReply::Decline => inner::FormReply::Decline,
                FormReply::Cancel => inner::FormReply::Cancel,
            }
        })
    }
}
