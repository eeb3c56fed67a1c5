//! Questions for the person: approvals of tool calls, and forms, as in MCP's elicitation.
//!
//! Every question takes this one route, however deep the agent or server that asks it.

use futures::future::BoxFuture;
use serde_json::{Value, json};

use super::Access;
use crate::message::JsonObject;
use crate::session::question::{Question, QuestionKind, Reply};

/// Implemented by each front end that can ask. Dropping a future withdraws its question.
pub trait Human: Send + Sync {
    fn approve(&self, request: Approval) -> BoxFuture<'_, Verdict>;
    fn fill(&self, form: Form) -> BoxFuture<'_, FormReply>;

    /// Puts the question of a chain's step, by default as forms. `None` if the person puts it off.
    #[doc(hidden)]
    fn ask<'a>(&'a self, asker: &'a str, question: &'a Question) -> BoxFuture<'a, Option<Reply>> {
        Box::pin(ask_with_forms(self, asker, question))
    }
}

/// A tool call that waits for the person's permission.
#[derive(Clone, Debug)]
pub struct Approval {
    /// The key of the tool call's step, as events give it.
    pub step: String,
    /// The agents from the root down to the one that asks.
    pub agents: Vec<String>,
    pub tool: String,
    pub arguments: JsonObject,
    pub access: Access,
    /// What a lasting yes would cover, such as "this command".
    pub covers: String,
    /// What a grant for the command's prefix would cover, if there is one to offer.
    pub prefix: Option<String>,
}

/// The answer to an [`Approval`]: for how long the call is allowed, or that it is not.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Once,
    Session,
    Always,
    /// As the two above, for the [prefix](Approval::prefix).
    PrefixForSession,
    PrefixAlways,
    /// The call is not made, and the whole run is cancelled.
    Stop,
    /// With the reason for the model, which may be empty.
    Deny(String),
}

/// A request for input.
#[derive(Clone, Debug)]
pub struct Form {
    /// The server or the agent that asks.
    pub asker: String,
    pub message: String,
    pub body: FormBody,
}

#[derive(Clone, Debug)]
pub enum FormBody {
    /// A flat object schema, as MCP's elicitation defines it.
    Fields(Value),
    /// A page to visit.
    Url(String),
}

#[derive(Clone, Debug, PartialEq)]
pub enum FormReply {
    Accept(JsonObject),
    /// The person said no.
    Decline,
    /// The form was dismissed, or there was nobody to show it to.
    Cancel,
}

async fn ask_with_forms(
    human: &(impl Human + ?Sized),
    asker: &str,
    question: &Question,
) -> Option<Reply> {
    enum Field {
        Required(Value),
        Optional(Value),
    }
    let ask = async |message: &str, name: &str, field: Field| {
        let (field, required) = match field {
            Field::Required(schema) => (schema, json!([name])),
            Field::Optional(schema) => (schema, json!([])),
        };
        let fields = json!({"type": "object", "properties": {name: field}, "required": required});
        let asker = asker.to_owned();
        let form = Form { asker, message: message.into(), body: FormBody::Fields(fields) };
        match human.fill(form).await {
            FormReply::Accept(fields) => {
                let text = fields.get(name).and_then(Value::as_str).unwrap_or_default();
                Some(Reply::Answer(text.into()))
            }
            FormReply::Decline => Some(Reply::Reject(String::new())),
            FormReply::Cancel => None,
        }
    };
    let message = format!("{}\n\n{}", question.text, question.input);
    let message = message.trim_end();
    let [approve, edit, reject] = match question.kind {
        QuestionKind::Ask | QuestionKind::Form => {
            let answer = json!({"type": "string", "title": "Answer"});
            return ask(message, "answer", Field::Required(answer)).await;
        }
        QuestionKind::Approve | QuestionKind::ToolApproval => ["Approve", "Edit", "Reject"],
        QuestionKind::UnknownOutcome => ["Run it again", "Give its result", "Fail the step"],
    };
    let choices = json!({"type": "string", "title": "Decision", "enum": [approve, edit, reject]});
    let choice = match ask(message, "decision", Field::Required(choices)).await? {
        Reply::Answer(choice) => choice,
        declined => return Some(declined),
    };
    if choice == edit {
        let mut text = json!({"type": "string", "title": "Text"});
        if question.kind == QuestionKind::Approve {
            text["default"] = question.input.as_str().into();
        }
        return ask(&question.text, "text", Field::Required(text)).await;
    }
    if choice == reject {
        let why = json!({"type": "string", "title": "Reason"});
        return match ask(&question.text, "reason", Field::Optional(why)).await {
            Some(Reply::Answer(reason)) => Some(Reply::Reject(reason)),
            _ => Some(Reply::Reject(String::new())),
        };
    }
    // A client that accepts the form as it stands, with no choice, has said yes.
    (choice == approve || choice.is_empty()).then_some(Reply::Approve)
}
