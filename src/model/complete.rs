//! Calls a model, whether it is scripted or remote.

use std::collections::HashSet;

use super::batch::BatchCall;
use super::billing::{Bill, RequestOutcome, RequestSize};
use super::delivery::Delivery;
use super::payer::Payer;
use super::resolved::Backend;
use super::scripted::Script;
use super::{
    Delta, Model, ModelError, ModelReply, ModelRequest, Sink, responses_switch, retry, transport,
};
use crate::message::{Message, Part, Role, Usage};
use crate::spelling::suggest;

impl Model {
    /// Streams one reply, retrying what is worth retrying.
    pub async fn complete(
        &self,
        request: ModelRequest<'_>,
        payer: &dyn Payer,
        sink: Sink<'_>,
    ) -> Result<ModelReply, ModelError> {
        self.complete_by(Delivery::Direct(payer), request, sink).await
    }

    /// The same through the provider's batch API, for a model that [has one](Self::has_batch_api).
    pub async fn complete_in_batch(
        &self,
        request: ModelRequest<'_>,
        batch: BatchCall<'_>,
        sink: Sink<'_>,
    ) -> Result<ModelReply, ModelError> {
        self.complete_by(Delivery::Batch(batch), request, sink).await
    }

    async fn complete_by(
        &self,
        delivery: Delivery<'_>,
        request: ModelRequest<'_>,
        sink: Sink<'_>,
    ) -> Result<ModelReply, ModelError> {
        let mut reply = match &self.backend {
            Backend::Remote(remote) => {
                if let Some(warning) =
                    retry::long_wait_warning(self, remote.rate_limiter.pause_left())
                {
                    sink(Delta::Warning(&warning));
                }
                let mut announcing_waits = |delta: Delta| {
                    if let Delta::Retry { wait, .. } = &delta
                        && let Some(warning) = retry::long_wait_warning(self, *wait)
                    {
                        sink(Delta::Warning(&warning));
                    }
                    sink(delta);
                };
                responses_switch::complete(self, remote, request, delivery, &mut announcing_waits)
                    .await
                    .map_err(|error| retry::with_cause_of_overflow(error, self, request))?
            }
            Backend::Scripted(script) => {
                self.run_script(*script, request, delivery.payer(), sink).await?
            }
        };
        reply.message.origin = Some(self.id.clone());
        assign_call_ids(&mut reply.message, request.messages.len());
        Ok(reply)
    }

    /// A scripted reply uses no tokens, but still counts as a call.
    async fn run_script(
        &self,
        script: Script,
        request: ModelRequest<'_>,
        payer: &dyn Payer,
        sink: Sink<'_>,
    ) -> Result<ModelReply, ModelError> {
        let size = RequestSize { input_tokens: 0, max_output_tokens: 0, is_search: false };
        let reservation = payer.reserve(self, size).await?;
        let message = Message::new(Role::Assistant, script.answer(request.messages)?);
        sink(Delta::Text(&message.text()));
        let usage = Usage::default();
        reservation.settle(Bill {
            usage,
            reported_usd: None,
            is_estimate: false,
            outcome: RequestOutcome::Answer,
        });
        Ok(ModelReply::finished(message, usage))
    }

    /// Tries the model's credentials without spending anything, and says how far that went.
    pub async fn check_access(&self) -> Result<String, ModelError> {
        match &self.backend {
            Backend::Remote(remote) if remote.provider.is_cloud() => {
                transport::find_credentials(remote).await?;
                Ok("credentials found, not tried".into())
            }
            _ => {
                let listed = self.list_provider_models().await?;
                Ok(self.missing_from(&listed).unwrap_or_else(|| "ok".into()))
            }
        }
    }

    /// A warning, if the model's own server lists only others. It is no error, since some servers
    /// answer to any name. A provider's list comes in pages and leaves out aliases, so proves nothing.
    fn missing_from(&self, listed: &[String]) -> Option<String> {
        let names = || listed.iter().map(|name| name.trim_end_matches(":latest"));
        let own = self.name.trim_end_matches(":latest");
        if !self.is_self_hosted() || listed.is_empty() || names().any(|name| name == own) {
            return None;
        }
        Some(format!("warning: its server does not list it; {}", suggest(own, names())))
    }

    /// The models that this one's provider says it has.
    pub async fn list_provider_models(&self) -> Result<Vec<String>, ModelError> {
        match &self.backend {
            Backend::Scripted(_) => Ok(vec![self.name.clone()]),
            Backend::Remote(remote) => transport::list_models(remote).await,
        }
    }
}

/// Gives each call that has no id, or repeats one, an id that depends only on its position.
fn assign_call_ids(message: &mut Message, position: usize) {
    let mut seen = HashSet::new();
    for (index, part) in message.parts.iter_mut().enumerate() {
        if let Part::ToolCall(call) = part
            && (call.id.is_empty() || !seen.insert(call.id.clone()))
        {
            call.id = format!("fa_{position}_{index}");
        }
    }
}
