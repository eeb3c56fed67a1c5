//! Whether a failed request is tried again, after how long, and what the user is told if it is not.

use std::time::Duration;

use super::billing::RequestSize;
use super::endpoint::Endpoint;
use super::provider::{Api, Provider, ProviderQuirk};
use super::resolved::Remote;
use super::{ErrorKind, Model, ModelError, ModelRequest};
use crate::environment::template;
use crate::net;
use crate::text::count;

/// A provider that asks for a longer wait has run out of quota; the run can be resumed later.
const MAX_RETRY_DELAY: Duration = Duration::from_secs(600);
const LONGEST_SILENT_WAIT: Duration = Duration::from_secs(10);

/// How long to wait, if another attempt is due. A rate limit holds back the other callers anyway.
pub fn retry_delay(error: &ModelError, remote: &Remote, retries: u64) -> Option<Duration> {
    let wait = error.retry_after.unwrap_or_else(|| backoff(error.kind, retries));
    if error.kind == ErrorKind::RateLimited && wait <= MAX_RETRY_DELAY {
        remote.rate_limiter.pause(wait);
    }
    let may_retry = error.is_retryable() && retries < remote.retries && wait <= MAX_RETRY_DELAY;
    may_retry.then_some(wait)
}

/// What to say of a wait that could be taken for a hang. It is rounded, so that like waits get the
/// same warning, which is shown once.
pub fn long_wait_warning(model: &Model, wait: Duration) -> Option<String> {
    if wait <= LONGEST_SILENT_WAIT {
        return None;
    }
    let minutes = count(wait.as_secs().div_ceil(60), "minute");
    Some(format!("{} cannot answer now, so fa waits up to {minutes} for it", model.id))
}

/// Exponential backoff, with jitter so that branches do not retry together.
fn backoff(kind: ErrorKind, retries: u64) -> Duration {
    let millis = match kind {
        ErrorKind::BadToolCall => 0,
        // A server error is often over at once, but an overload takes longer to clear.
        ErrorKind::Overloaded | ErrorKind::RateLimited => 2000 << retries.min(5),
        _ => 500 << retries.min(6),
    };
    Duration::from_millis(millis).mul_f64(0.75 + fastrand::f64() / 2.0)
}

/// Adds what the user can do about an error that is final.
pub fn with_advice(
    error: ModelError,
    remote: &Remote,
    endpoint: &Endpoint,
    retries: u64,
) -> ModelError {
    let advice = cloud_advice(&error, remote.provider).or(error.advice);
    let advice = match (error.retry_after, advice) {
        (Some(wait), _) if wait > MAX_RETRY_DELAY && error.is_retryable() => {
            format!("It asks for a wait of {} minutes.", wait.as_secs() / 60)
        }
        (_, Some(advice)) => {
            let attempts = count(retries + 1, "attempt");
            let key = endpoint.key_source.as_str();
            let values = [
                ("block", remote.provider.block),
                ("base_url", &endpoint.url_setting),
                ("key", key),
                ("attempts", &attempts),
            ];
            template::fill(advice, &values)
        }
        (_, None) => return error,
    };
    let mut message = format!("{}. {advice}", error.message.trim_end_matches('.'));
    if let Some(proxy) = suspect_proxy(&error, endpoint) {
        message += &format!(" The request went to the proxy {proxy}; NO_PROXY exempts a host.");
    }
    ModelError { message, ..error }
}

/// A cloud serves each model in some places only, and to accounts that have asked for it.
fn cloud_advice(error: &ModelError, provider: &Provider) -> Option<&'static str> {
    if error.kind != ErrorKind::NotFound {
        None
    } else if provider.has(ProviderQuirk::Vertex) {
        Some(
            "Check the model's name, that it is served in `{{block}}.vertex_ai.location`, and that \
             the project has access to it in Model Garden.",
        )
    } else if provider.api == Api::Converse {
        Some(
            "Check the model's id, that it is served in `{{block}}.region`, and that the account \
             has access to it.",
        )
    } else {
        None
    }
}

/// Replaces a final overflow's advice, if the output limit or the tools are most of the request.
pub fn with_cause_of_overflow(
    error: ModelError,
    model: &Model,
    request: ModelRequest,
) -> ModelError {
    let error_text = error.advice.and_then(|usual| error.message.strip_suffix(usual));
    let Some(error_text) = error_text.filter(|_| error.kind == ErrorKind::ContextOverflow) else {
        return error;
    };
    let input = RequestSize::of_call(&request, 0).input_tokens;
    let without_tools = RequestSize::of_call(&ModelRequest { tools: &[], ..request }, 0);
    let limit = request.params.max_tokens.or(model.params.max_tokens);
    // Not every server counts the limit against the window. One that does says so.
    let is_counted = |limit: u64| {
        let signs = ["max_tokens", "max_new_tokens", "completion", "output", &limit.to_string()];
        signs.iter().any(|sign| error_text.contains(sign))
    };
    let limit = limit.map(|limit| limit.get() as u64);
    let advice = if limit.is_some_and(|limit| limit > input && is_counted(limit)) {
        "Most of that is the room kept for the answer: lower `max_tokens`."
    } else if without_tools.input_tokens < input / 2 {
        "Most of the request is its tools: give the agent fewer, set `tool_search: true` for those \
         of MCP servers, or use a larger context window."
    } else {
        return error;
    };
    ModelError { message: format!("{error_text}{advice}"), advice: Some(advice), ..error }
}

/// The proxy in front of the endpoint, if the error is one that a proxy may cause.
fn suspect_proxy(error: &ModelError, endpoint: &Endpoint) -> Option<String> {
    use ErrorKind::{NotFound, TooLarge, Transient, Unauthorized, Unusable};
    if !matches!(error.kind, NotFound | TooLarge | Transient | Unauthorized | Unusable) {
        return None;
    }
    net::proxy_for(&endpoint.url(""))
}

#[test]
fn an_overloaded_provider_is_given_longer_than_a_faulty_one() {
    for retries in 0..3 {
        assert!(
            backoff(ErrorKind::Overloaded, retries) > 2 * backoff(ErrorKind::Transient, retries)
        );
    }
}
