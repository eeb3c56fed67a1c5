//! Switches a call from Chat Completions to Responses, where a model takes tools only there.
//!
//! From GPT-5.6 on, Chat Completions refuses tools unless reasoning is off. An Azure deployment can
//! have any name, and a gateway may have bridged the two, so often only that refusal tells.

use std::sync::atomic::Ordering;

use super::catalogue::Quirk;
use super::delivery::Delivery;
use super::resolved::{Backend, Remote};
use super::{Delta, Model, ModelError, ModelReply, ModelRequest, Sink};
use crate::environment::params::{Params, Reasoning};

/// Gets one reply, on whichever API takes the request.
pub async fn complete(
    model: &Model,
    remote: &Remote,
    request: ModelRequest<'_>,
    delivery: Delivery<'_>,
    sink: Sink<'_>,
) -> Result<ModelReply, ModelError> {
    let Some(on_responses @ Model { backend: Backend::Remote(responses_remote), .. }) =
        &remote.on_responses
    else {
        return delivery.complete(model, remote, request, sink).await;
    };
    let needs_responses = &remote.learned.needs_responses;
    if !needs_responses.load(Ordering::Relaxed)
        && !would_be_refused(model, remote, &request)
        && !delivery.has_sent_to(on_responses)
    {
        match delivery.complete(model, remote, request, sink).await {
            Err(error) if error.asks_for_responses() => {
                needs_responses.store(true, Ordering::Relaxed)
            }
            outcome => return outcome,
        }
    }
    // The user has been told what Chat Completions leaves out, and that stays left out.
    let params = Params { web_search: Some(false), ..request.params.clone() };
    let already_told = model.ignored(request.params);
    for name in
        on_responses.ignored(&params).into_iter().filter(|name| !already_told.contains(name))
    {
        sink(Delta::Warning(&format!(
            "{} does not take `{name}` here, so it is left out",
            model.id
        )));
    }
    let request = ModelRequest { params: &params, ..request };
    delivery.complete(on_responses, responses_remote, request, sink).await
}

fn would_be_refused(model: &Model, remote: &Remote, request: &ModelRequest) -> bool {
    let is_openai =
        remote.endpoint.as_ref().is_ok_and(|it| it.origin() == "https://api.openai.com");
    let reasoning = request.params.reasoning.or(model.params.reasoning);
    model.info.has(Quirk::ToolsNeedResponses)
        && !request.tools.is_empty()
        && (is_openai || remote.provider.name == "azure")
        && (reasoning != Some(Reasoning::Off) || !model.info.has_effort_none())
}
