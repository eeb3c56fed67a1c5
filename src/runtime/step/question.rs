//! The effect of asking a person.
//!
//! If nobody is there, the question stays open in the journal and the step fails as `waiting`. That
//! failure is never tolerated, so it ends the run once the other branches have gone as far as they can.

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};

use super::tool::output_of;
use super::{Step, StepPosition, millis, replay};
use crate::message::{Arguments, JsonObject, ToolCall};
use crate::runtime::failure::{Failure, FailureKind, Result};
use crate::session::question::{Question, QuestionKind, REPLY_ID, Reply};
use crate::session::record::{self, Millis, Record, ToolStart};
use crate::session::{Digest, Effect};
use crate::text::excerpt;
use crate::tools::human::{Form, FormBody, FormReply, Human};

impl StepPosition {
    /// Gets a person's reply, now or from the journal. `context` tells equal questions apart.
    pub async fn ask_person(
        &self,
        question: Question,
        context: Digest,
        timeout: Option<Duration>,
    ) -> Result<Reply> {
        self.check_cancelled()?;
        let step = &self.parent;
        let input = context.then(step.session().secrets().mask_json(json!(question).to_string()));
        let call = ToolCall {
            id: REPLY_ID.into(),
            name: step.label().into(),
            arguments: Arguments::Object(JsonObject::new()),
            echo: Value::Null,
        };
        if step.is_replay() {
            replay::check_tool_call(self, &call, input)?;
        }
        // The person has seen what came before, so a resume must not change it.
        self.finalise_failures();
        let recorded = self.reuse(input, |effect| match effect {
            Effect::Tool { start, end } => Some((start.at, end.clone())),
            Effect::Model { .. } => None,
        });
        let (asked_at, end) = match recorded {
            Some(recorded) => recorded,
            None => (self.record_question(&call, &question, input), None),
        };
        let time_left = |at: Millis| match timeout {
            Some(limit) => {
                millis(limit).checked_sub(at.abs_diff(asked_at)).map(Duration::from_millis)
            }
            None => Some(Duration::MAX),
        };
        let too_late = || {
            let what = format!("nobody answered \"{}\" in time", excerpt(&question.text, 120));
            step.failure(FailureKind::Timeout, what)
        };
        if let Some((entry, answered_at)) = end
            && let Some(reply) = Reply::from_output(&output_of(&entry))
        {
            return time_left(answered_at).map(|_| reply).ok_or_else(too_late);
        }
        let time_left = time_left(record::now()).ok_or_else(too_late)?;
        let Some(human) = &step.services().human else { return Err(step.waiting()) };
        let asking = tokio::time::timeout(time_left, step.ask_human(&**human, &question));
        let reply = step.unless_cancelled(asking).await?.map_err(|_| too_late())?;
        let reply = reply.ok_or_else(|| step.waiting())?;
        self.record_result(&call, reply.to_output());
        Ok(reply)
    }

    /// Asks about the call at this position, before it is made. The question stands at position 0
    /// beneath the call, and its reply is good for that call alone.
    pub(super) async fn ask_about_call(
        &self,
        question: Question,
        context: Digest,
    ) -> Result<Reply> {
        let beneath = Self { parent: self.parent.clone(), key: self.key.child(0) };
        beneath.ask_person(question, context.then(self.key.to_string()), None).await
    }

    fn record_question(&self, call: &ToolCall, question: &Question, input: Digest) -> Millis {
        let at = record::now();
        self.mark_performed();
        self.parent.session().append(Record::ToolStart(Arc::new(ToolStart {
            step: self.key.clone(),
            agent: self.parent.card().name.clone(),
            name: call.name.clone(),
            tool: None,
            arguments: call.arguments.clone(),
            input,
            repeatable: true,
            refused: None,
            question: Some(question.clone()),
            partial_output: None,
            at,
        })));
        at
    }
}

impl Step {
    pub(super) fn waiting(&self) -> Failure {
        Failure::new(FailureKind::Waiting, "the run is waiting for a person")
    }

    /// Has a tool's form wait in the journal. Until it has a reply, the tool's call is stopped.
    pub(super) async fn wait_for_form(&self, form: Form) -> FormReply {
        let mut question = Question::new(QuestionKind::Form, &form.message, "");
        match form.body {
            FormBody::Fields(fields) => question.fields = Some(fields),
            FormBody::Url(url) => question.input = url,
        }
        let context = Digest::of(self.key().to_string());
        match self.next().ask_person(question, context, None).await {
            Ok(Reply::Approve) => FormReply::Accept(JsonObject::new()),
            Ok(Reply::Answer(json)) => {
                FormReply::Accept(serde_json::from_str(&json).unwrap_or_default())
            }
            Ok(Reply::Reject(_)) => FormReply::Decline,
            Err(_) => {
                self.cancel.cancel();
                std::future::pending().await
            }
        }
    }

    /// `None` if the person put it off.
    async fn ask_human(&self, human: &dyn Human, question: &Question) -> Option<Reply> {
        let _one_at_a_time = self.services().asking.lock().await;
        human.ask(&self.card().name, question).await
    }
}
