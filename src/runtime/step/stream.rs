//! Sends one request to one model, and turns its reply into events as it arrives.

use std::sync::Arc;

use super::budget::StepPayer;
use super::file_draft::FileDraft;
use super::{Prompt, StepPosition, millis};
use crate::message::Message;
use crate::model::{Delta, Model, ModelError, ModelReply};
use crate::runtime::failure::Detail;
use crate::runtime::prefix_gate::Permit;
use crate::runtime::{Event, Failure};

impl StepPosition {
    /// Gives a warning once for this card, since each later request would raise it again.
    pub(super) fn warn_once(&self, text: &str) {
        let text = self.parent.session().secrets().mask(text);
        let key = format!("{}: {text}", self.parent.card().name);
        if self.parent.services().runtime.is_first_time(&key) {
            self.parent.warn(text);
        }
    }

    pub(super) fn announce_start(&self, model: &Model, prompt: &Prompt) {
        self.parent.services().emit(|| Event::ModelStarted {
            step: self.key.clone(),
            agent: self.parent.card().name.clone(),
            model: model.id.clone(),
            aside: prompt.aside,
        });
    }

    /// Calls one model once `waiting` lets it, and emits its reply as it arrives.
    pub(super) async fn stream<'a>(
        &'a self,
        model: &Model,
        prompt: &Prompt,
        messages: &[Arc<Message>],
        waiting: impl Future<Output = Option<Permit<'a>>>,
        payer: &StepPayer,
        retries: &mut Vec<String>,
    ) -> CallOutcome {
        let services = self.parent.services();
        let step = || self.key.clone();
        self.announce_start(model, prompt);
        let mut permit = match self.parent.unless_cancelled(waiting).await {
            Ok(permit) => permit,
            Err(interrupted) => return CallOutcome::Cancelled(interrupted),
        };
        let mut streamed = String::new();
        let mut draft = FileDraft::default();
        let mut sink = |delta: Delta| match delta {
            Delta::Began => {
                if let Some(permit) = permit.take() {
                    permit.mark_cached();
                }
            }
            Delta::Text(text) => {
                streamed.push_str(text);
                services.emit(|| Event::Text { step: step(), text: text.into() });
            }
            Delta::Reasoning(text) => {
                services.emit(|| Event::Reasoning { step: step(), text: text.into() })
            }
            Delta::Call { name, arguments } => {
                if services.observer.is_some()
                    && let Some((path, lines)) = draft.update(name, arguments)
                {
                    services.emit(|| Event::FileDrafted { step: step(), path, lines });
                }
            }
            Delta::HostedCall(tool) => {
                let tool = services.session.secrets().mask(tool).into_owned();
                self.parent.note(format!("the provider calls {tool}"));
            }
            Delta::Warning(text) => self.warn_once(text),
            Delta::Retry { reason, wait } => {
                let reason = services.session.secrets().mask(reason).into_owned();
                // No call waits behind one that has failed.
                drop(permit.take());
                streamed.clear();
                retries.push(reason.clone());
                services.emit(|| Event::Retry { step: step(), reason, wait_ms: millis(wait) });
            }
        };
        let request = prompt.request(messages);
        let completed =
            self.parent.unless_cancelled(Box::pin(model.complete(request, payer, &mut sink))).await;
        match completed {
            Ok(Ok(reply)) => CallOutcome::Complete(reply),
            Ok(Err(error)) => CallOutcome::Failed(error),
            Err(interrupted) if prompt.aside => CallOutcome::Cancelled(interrupted),
            Err(interrupted) => CallOutcome::Cancelled(interrupted.with(Detail::Partial(streamed))),
        }
    }
}

/// How the call of one model ended, after its retries.
pub(super) enum CallOutcome {
    Complete(ModelReply),
    Failed(ModelError),
    /// The failure keeps the text that had arrived.
    Cancelled(Failure),
}

impl CallOutcome {
    pub(super) fn error(&self) -> Option<&str> {
        match self {
            Self::Complete(_) => None,
            Self::Failed(error) => Some(&error.message),
            Self::Cancelled(failure) => Some(&failure.message),
        }
    }
}
