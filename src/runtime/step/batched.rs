//! Steps of a run whose model calls go through providers' batch APIs.

use std::sync::Arc;
use std::time::Duration;

use super::budget::StepPayer;
use super::stream::CallOutcome;
use super::{Prompt, Step, StepPosition};
use crate::message::Message;
use crate::model::batch::{BatchCall, WorkGuard};
use crate::model::{Delta, Model, ModelError};
use crate::runtime::Event;
use crate::runtime::failure::Result;
use crate::session::Digest;

/// From this many tokens on, an instruction and its tools are likely to be most of a call's cost.
const LONG_PREFIX: u64 = 4096;

/// The warning for a model that `--provider-batch` cannot make cheaper.
pub fn no_batch_api(model: &Model) -> String {
    format!("fa has no batch API for {}, so its calls are made at once, at full price", model.id)
}

impl StepPosition {
    /// Makes the call through a batch. `None` if it is to be made in the ordinary way.
    pub(super) async fn call_in_batch(
        &self,
        model: &Model,
        prompt: &Prompt,
        messages: &[Arc<Message>],
        input: Digest,
        payer: &StepPayer,
        retries: &mut Vec<String>,
    ) -> Option<CallOutcome> {
        let services = self.parent.services();
        let handle = services.batcher_handle.as_deref()?;
        let id = self.call_id(input);
        let mut fallbacks =
            prompt.models.iter().skip_while(|it| !std::ptr::eq(&***it, model)).skip(1);
        if fallbacks.any(|fallback| handle.has_sent(id, fallback)) {
            // To try this model again would be to pay for two replies.
            return Some(CallOutcome::Failed(ModelError::transient("it failed before the resume")));
        }
        if !handle.sends_batches() && !handle.has_sent(id, model) {
            return None;
        }
        if prompt.is_for_a_tool {
            let warning =
                "a server's sampling cannot wait for a batch, so it is done at full price";
            services.warn_once(warning.into());
            return None;
        }
        if !model.has_batch_api() {
            services.warn_once(no_batch_api(model));
            return None;
        }
        if handle.sends_batches() {
            self.warn_of_long_prefix(model, prompt);
        }
        let step = || self.key.clone();
        let mut sink = |delta: Delta| match delta {
            Delta::Warning(text) => self.warn_once(text),
            Delta::Retry { reason, .. } => {
                let reason = services.session.secrets().mask(reason).into_owned();
                retries.push(reason.clone());
                services.emit(|| Event::Retry { step: step(), reason, wait_ms: 0 });
            }
            Delta::Text(text) => services.emit(|| Event::Text { step: step(), text: text.into() }),
            _ => {}
        };
        self.announce_start(model, prompt);
        let batch = BatchCall { handle, id, payer };
        let completing = model.complete_in_batch(prompt.request(messages), batch, &mut sink);
        match self.parent.unless_cancelled(Box::pin(completing)).await {
            Ok(Ok(reply)) => Some(CallOutcome::Complete(reply)),
            Ok(Err(error)) => Some(CallOutcome::Failed(error)),
            Err(interrupted) => Some(CallOutcome::Cancelled(interrupted)),
        }
    }

    /// Ordinary calls read a cached prefix for about a tenth of its price. A batch only halves it.
    fn warn_of_long_prefix(&self, model: &Model, prompt: &Prompt) {
        if model.shortest_cached_prefix().is_some()
            && prompt.prefix_tokens(self.parent.session()) >= LONG_PREFIX
        {
            self.warn_once(
                "its instruction and tools are long, and a batch reads them from the prompt cache \
                 only at times, so ordinary calls may cost less; `fa batch run --estimate` prices those",
            );
        }
    }

    /// A call that is made again because its recorded reply was cut or refused is another call, so
    /// the id counts those replies. It is then the journal alone that says whether a reply was used.
    fn call_id(&self, input: Digest) -> Digest {
        let earlier_replies = self.parent.session().read(|state| {
            let paid = state.runs.get(&self.key.run()).into_iter().flat_map(|run| &run.paid);
            paid.filter(|call| call.step == self.key && call.request.input == input).count()
        });
        input.then(format!("{} {earlier_replies}", self.key))
    }
}

impl Step {
    /// Holds back the next batch while the guard lives, since the work may lead to a call for it.
    pub(super) async fn work_before_next_batch(&self) -> Result<Option<WorkGuard<'_>>> {
        match &self.services().batcher_handle {
            Some(handle) => self.unless_cancelled(handle.work()).await.map(Some),
            None => Ok(None),
        }
    }

    /// Sleeps until a step's time limit is reached. The hours in a provider's queue do not count.
    pub(super) async fn sleep_until_time_limit(&self, limit: Duration) {
        match &self.services().batcher_handle {
            Some(handle) => handle.sleep_while_working(limit).await,
            None => tokio::time::sleep(limit).await,
        }
    }
}
