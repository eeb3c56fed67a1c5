//! The handle that a card type of a program's own works through.

use serde_json::Value;

use super::{Error, Message, Result};
use crate::environment::card::{Kind, Member};
use crate::runtime::{FailureKind, Step, Task};

/// A running card of a type that [`Builder::card_type`](super::Builder::card_type) added.
pub struct Workflow(pub(super) Step);

impl Workflow {
    /// The names under the card's `agents`.
    pub fn members(&self) -> Vec<String> {
        self.0.card().members().iter().map(|(_, member)| member.name.clone()).collect()
    }

    /// One of the card's fields, or null.
    pub fn field(&self, name: &str) -> &Value {
        if let Kind::Custom(custom) = &self.0.card().kind {
            &custom.fields[name]
        } else {
            &Value::Null
        }
    }

    /// Runs a member. To run several at once, use [`Workflow::ask_all`].
    pub async fn ask(&self, member: &str, message: impl Into<Message>) -> Result<String> {
        let task = Task::of([message.into().0]);
        let answer = self.0.run(self.member(member)?, task).await.map_err(Error)?;
        Ok(answer.to_string())
    }

    /// Runs members at once, and returns their answers in order. All finish even if one fails.
    pub async fn ask_all(&self, requests: Vec<(String, Message)>) -> Result<Vec<String>> {
        let mut jobs = Vec::new();
        for (name, message) in requests {
            jobs.push((self.member(&name)?, Task::of([message.0])));
        }
        let running =
            self.0.all(jobs, usize::MAX, |position, (member, task)| position.run(member, task));
        let mut answers = Vec::new();
        for answer in running.await {
            answers.push(answer.map_err(Error)?.to_string());
        }
        Ok(answers)
    }

    /// Shows a decision in the live tree and the trace.
    pub fn note(&self, text: &str) {
        self.0.note(text);
    }

    fn member(&self, name: &str) -> Result<&Member> {
        for (_, member) in self.0.card().members() {
            if member.name == name {
                return Ok(member);
            }
        }
        let message = format!("`{name}` is not under its `agents`");
        Err(Error(self.0.failure(FailureKind::Workflow, message)))
    }
}
