//! Sends a request over HTTP, again if need be, until it has a reply or must give up.

use std::time::Duration;

use reqwest::header::CONTENT_TYPE;
use serde_json::Value;
use tokio::time::{sleep, timeout};

use super::billing::{Bill, Received, RequestOutcome, RequestSize};
use super::endpoint::Endpoint;
use super::meter::Meter;
use super::payer::{Payer, Reservation};
use super::provider::Api;
use super::resolved::Remote;
use super::response::{ReadFailure, idle_timeout_error, read_error, read_reply};
use super::retry::{retry_delay, with_advice};
use super::wire::{self, Call};
use super::{Delta, ErrorKind, Model, ModelError, ModelReply, ModelRequest, Sink};
use crate::encoding::{INPUT_LIMIT, MIB};
use crate::net;

pub(super) const MAX_EMPTY_REPLIES: u32 = 3;

/// Streams one reply. After a failure it downgrades the request or waits, and tries again.
pub async fn complete(
    model: &Model,
    remote: &Remote,
    request: ModelRequest<'_>,
    payer: &dyn Payer,
    sink: Sink<'_>,
) -> Result<ModelReply, ModelError> {
    let endpoint = endpoint_of(remote)?;
    let mut call = Call::new(model, remote, request);
    call.warn_of_unreadable_media(sink);
    let size = RequestSize::of_call(&request, call.max_output_tokens());
    // On the Responses API, only the window shows that a long answer to a short prompt was cut.
    let needs_window = remote.provider.api == Api::Responses;
    model.learn_window(if needs_window { u64::MAX } else { size.input_tokens }).await;
    let mut retries = 0;
    let mut empty_replies = 0;
    loop {
        let permit = remote.rate_limiter.acquire().await;
        let reservation = reserve(model, remote, size, payer).await?;
        let mut hosted_call = None;
        let mut watching = |delta: Delta| {
            if let Delta::HostedCall(tool) = delta {
                hosted_call = Some(tool.to_owned());
            }
            sink(delta);
        };
        let attempted =
            attempt(&call, endpoint, Meter::new(reservation, size), &mut watching).await;
        let error = match attempted {
            Ok(reply) if reply.is_empty => {
                empty_replies += 1;
                if empty_replies == MAX_EMPTY_REPLIES {
                    let what = format!("its reply was empty {MAX_EMPTY_REPLIES} times");
                    let error = ModelError::new(ErrorKind::EmptyReply, what);
                    return Err(with_advice(error, remote, endpoint, retries));
                }
                call.remind_to_answer();
                sink(Delta::Retry { reason: "the reply was empty", wait: Duration::ZERO });
                continue;
            }
            Ok(mut reply) => {
                call.remember_downgrades(&mut reply.message);
                call.remember_reminders(&mut reply.message);
                if model.is_self_hosted() {
                    model.learn_loaded_window(reply.usage.total()).await;
                    call.warn_of_cut_prompt(&reply, sink);
                }
                return Ok(reply);
            }
            Err(error) => endpoint.redact_error(error),
        };
        if let Some(tool) = hosted_call {
            return Err(after_hosted_call(&error, &tool));
        }
        if error.kind == ErrorKind::BadToolCall {
            call.remind_to_call_properly(&error);
        }
        let wait = retry_delay(&error, remote, retries);
        drop(permit);
        if call.downgrade(&error, sink) {
            sink(Delta::Retry { reason: &error.message, wait: Duration::ZERO });
        } else if let Some(wait) = wait {
            retries += 1;
            sink(Delta::Retry { reason: &error.message, wait });
            sleep(wait).await;
        } else {
            return Err(with_advice(error, remote, endpoint, retries));
        }
    }
}

/// Another attempt, or another model, could make the call a second time, so the error is final.
fn after_hosted_call(error: &ModelError, tool: &str) -> ModelError {
    let message = format!(
        "{}. The provider had called {tool}, so the request is not sent again: check what that \
         did before you resume.",
        error.message.trim_end_matches('.')
    );
    ModelError::new(ErrorKind::Rejected, message)
}

/// A request whose answer is one JSON document, not a stream.
pub struct Post {
    pub route: String,
    pub body: Value,
    pub size: RequestSize,
}

/// Sends a [`Post`] under the same limits and retries. The caller settles the answer's reservation.
pub async fn post<'a>(
    model: &'a Model,
    remote: &Remote,
    request: &Post,
    payer: &'a dyn Payer,
    progress: &(dyn Fn(&str) + Sync),
) -> Result<(Vec<u8>, Box<dyn Reservation + 'a>), ModelError> {
    let endpoint = endpoint_of(remote)?;
    let idle = model.params.idle_timeout.map_or(wire::IDLE_TIMEOUT, |configured| configured.0);
    let mut retries = 0;
    loop {
        let permit = remote.rate_limiter.acquire().await;
        let reservation = reserve(model, remote, request.size, payer).await?;
        let error = match timeout(idle, post_once(endpoint, &request.route, &request.body)).await {
            Ok(Ok(answer)) => return Ok((answer, reservation)),
            Ok(Err(error)) => {
                drop(reservation);
                endpoint.redact_error(error)
            }
            Err(_) => {
                reservation.settle(Bill::new(
                    request.size,
                    Received::default(),
                    RequestOutcome::BrokenOff,
                ));
                idle_timeout_error(idle)
            }
        };
        let Some(wait) = retry_delay(&error, remote, retries) else {
            return Err(with_advice(error, remote, endpoint, retries));
        };
        drop(permit);
        retries += 1;
        progress(&format!("trying {} again in {:.1} s", model.id, wait.as_secs_f64()));
        sleep(wait).await;
    }
}

/// Call this while holding the rate limiter's permit: a budget that had room when a request began
/// to wait may have none by the time that it is sent.
async fn reserve<'a>(
    model: &'a Model,
    remote: &Remote,
    size: RequestSize,
    payer: &'a dyn Payer,
) -> Result<Box<dyn Reservation + 'a>, ModelError> {
    let reservation = payer.reserve(model, size).await?;
    if reservation.had_to_wait() {
        // Requests that waited together would otherwise leave together.
        remote.rate_limiter.wait_for_rate().await;
    }
    Ok(reservation)
}

async fn post_once(endpoint: &Endpoint, route: &str, body: &Value) -> Result<Vec<u8>, ModelError> {
    let post = net::api_client().map_err(ModelError::transient)?.post(endpoint.url(route));
    let post = post.header(CONTENT_TYPE, "application/json").body(body.to_string());
    let response = endpoint
        .authorize(post)
        .await?
        .send()
        .await
        .map_err(|error| connection_error(endpoint, error))?;
    if response.status().is_success() {
        return net::read_body(response).await.map_err(ModelError::transient);
    }
    Err(read_error(response).await)
}

fn endpoint_of(remote: &Remote) -> Result<&Endpoint, ModelError> {
    remote.endpoint.as_ref().map_err(|error| {
        ModelError::new(
            ErrorKind::Unauthorized,
            format!("{}; {}", error.message, error.help.as_deref().unwrap_or("")),
        )
    })
}

/// Sends the request once, and reads its reply.
async fn attempt(
    call: &Call<'_>,
    endpoint: &Endpoint,
    mut meter: Meter<'_>,
    sink: Sink<'_>,
) -> Result<ModelReply, ModelError> {
    let rejected = |why: String| ModelError::new(ErrorKind::Rejected, why);
    let wire::WireRequest { route, headers, body, decoder } =
        wire::encode(call).map_err(|error| rejected(error.to_string()))?;
    if body.len() > INPUT_LIMIT {
        let what = format!("the request is larger than the limit of {} MiB", INPUT_LIMIT / MIB);
        return Err(ModelError::new(ErrorKind::TooLarge, what));
    }
    let mut post = net::api_client()
        .map_err(|error| rejected(error.to_string()))?
        .post(endpoint.url(&route))
        .header(CONTENT_TYPE, "application/json");
    for (name, value) in headers {
        post = post.header(name, value);
    }
    let idle = call.idle_timeout();
    let post = endpoint.authorize(post.body(body)).await?;
    meter.start(decoder);
    let sent = timeout(idle, post.send()).await.map_err(|_| idle_timeout_error(idle))?;
    let response = match sent {
        Ok(response) => response,
        Err(error) => {
            meter.waive();
            return Err(connection_error(endpoint, error));
        }
    };

    if !response.status().is_success() {
        meter.waive();
        let error = timeout(idle, read_error(response)).await;
        return Err(error.unwrap_or_else(|_| idle_timeout_error(idle)));
    }
    match read_reply(response, &mut meter, idle, sink).await {
        Ok(()) => meter.finish(|reply| call.check_reply(reply, sink)),
        // Only the usage can be missing from a stream that broke after its finish.
        Err(ReadFailure::Connection(error)) => {
            meter.finish(|reply| call.check_reply(reply, sink)).map_err(|_| error)
        }
        Err(ReadFailure::Content(error)) => {
            // An error in place of a reply costs nothing, though it came inside a stream.
            if !meter.has_output() {
                meter.waive();
            }
            Err(error)
        }
    }
}

fn connection_error(endpoint: &Endpoint, error: reqwest::Error) -> ModelError {
    ModelError::from_connection(&endpoint.origin(), &net::explain(error))
}

/// Fetches a login's credentials as a request would, and sends none.
pub async fn find_credentials(remote: &Remote) -> Result<(), ModelError> {
    let endpoint = endpoint_of(remote)?;
    let unsent = net::api_client().map_err(ModelError::transient)?.get(endpoint.url(""));
    endpoint.authorize(unsent).await.map(drop)
}

/// Asks the provider for the names of its models.
pub async fn list_models(remote: &Remote) -> Result<Vec<String>, ModelError> {
    let endpoint = endpoint_of(remote)?;
    let get = net::api_client().map_err(ModelError::transient)?.get(endpoint.models_url());
    let get = get.header(wire::ANTHROPIC_VERSION.0, wire::ANTHROPIC_VERSION.1);
    let response = endpoint
        .authorize(get)
        .await?
        .timeout(Duration::from_secs(10))
        .send()
        .await
        .map_err(|error| connection_error(endpoint, error))?;
    if !response.status().is_success() {
        return Err(endpoint.redact_error(read_error(response).await));
    }
    let body = net::read_body(response).await.map_err(ModelError::transient)?;
    let list: Value = serde_json::from_slice(&body).map_err(|_| {
        let what = format!("{} sent no list of models; check its `base_url`", endpoint.origin());
        ModelError::new(ErrorKind::NotFound, what)
    })?;
    let entries = list["data"].as_array().or(list["models"].as_array()).into_iter().flatten();
    let names = entries.filter_map(|entry| entry["id"].as_str().or(entry["name"].as_str()));
    Ok(names.map(|name| name.trim_start_matches("models/").into()).collect())
}
