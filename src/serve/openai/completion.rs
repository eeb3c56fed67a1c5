//! Turns a run into a Chat Completions response: one JSON body, or a stream of chunks.

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use futures::{StreamExt, stream};
use serde_json::{Value, json};

use crate::message::Spend;
use crate::runtime::{Failure, FailureKind, Outcome};
use crate::serve::answer_stream::{AnswerDelta, AnswerStream, Remainder};
use crate::serve::http_error::HttpError;
use crate::serve::runs::RunHandle;
use crate::serve::sse::event_stream;
use crate::serve::updates::RunUpdate;

/// How long the response's status and headers wait for the first chunk.
const FIRST_CHUNK_WAIT: std::time::Duration = std::time::Duration::from_secs(10);

/// A run that is being turned into a response.
pub struct Completion {
    /// The fields that the answer, or each chunk of it, begins with.
    pub common_fields: Value,
    pub running: RunHandle,
    pub answer_stream: AnswerStream,
    pub wants_usage_chunk: bool,
}

/// The next server-sent events of a streamed completion.
#[derive(Default)]
struct Chunks {
    data: Vec<String>,
    is_last: bool,
}

/// The end of a run as a completion states it.
struct Ending<'a> {
    text: &'a str,
    refusal: Option<&'a str>,
    /// The `finish_reason`.
    reason: &'static str,
}

impl Completion {
    pub async fn whole(mut self) -> Result<Response, HttpError> {
        let outcome = loop {
            match self.running.next().await {
                RunUpdate::Done(outcome) => break outcome,
                RunUpdate::Event(event) => {
                    self.answer_stream.feed(&event);
                }
                RunUpdate::Question(_) => {}
            }
        };
        let Ending { text, refusal, reason } = self.ending(&outcome)?;
        let content = refusal.is_none().then_some(text);
        let message = json!({"role": "assistant", "content": content, "refusal": refusal});
        let mut body = self.with_choice("message", message, Some(reason));
        self.add_totals(&mut body, &outcome);
        Ok(Json(body).into_response())
    }

    pub async fn stream(mut self) -> Result<Response, HttpError> {
        let opening = self.delta(json!({"role": "assistant", "content": ""}), None).to_string();
        // Until something is sent, a failure can still have a status code of its own.
        let first = match tokio::time::timeout(FIRST_CHUNK_WAIT, self.next()).await {
            Ok(chunks) => chunks?,
            Err(_) => Chunks::default(),
        };
        let unfinished = if first.is_last { None } else { Some(self) };
        let rest = stream::unfold(unfinished, async |unfinished| {
            let mut completion = unfinished?;
            let chunks = match completion.next().await {
                Ok(chunks) => chunks,
                Err(error) => Chunks { data: vec![error.json().to_string()], is_last: true },
            };
            let unfinished = if chunks.is_last { None } else { Some(completion) };
            Some((stream::iter(chunks.data), unfinished))
        });
        let start = stream::iter([opening].into_iter().chain(first.data));
        Ok(event_stream(start.chain(rest.flatten())))
    }

    async fn next(&mut self) -> Result<Chunks, HttpError> {
        loop {
            let delta = match self.running.next().await {
                RunUpdate::Done(outcome) => {
                    return Ok(Chunks { data: self.last_chunks(&outcome)?, is_last: true });
                }
                RunUpdate::Event(event) => match self.answer_stream.feed(&event) {
                    Some(AnswerDelta::Text(text)) => json!({"content": text}),
                    Some(AnswerDelta::AfterToolCall(text)) => {
                        json!({"content": format!("\n\n{text}")})
                    }
                    Some(AnswerDelta::Reasoning(text)) => json!({"reasoning_content": text}),
                    None => continue,
                },
                RunUpdate::Question(_) => continue,
            };
            return Ok(Chunks { data: vec![self.delta(delta, None).to_string()], is_last: false });
        }
    }

    fn last_chunks(&self, outcome: &Outcome) -> Result<Vec<String>, HttpError> {
        let Ending { text, refusal, reason } = self.ending(outcome)?;
        let delta = match (refusal, self.answer_stream.finish(text)) {
            (Some(refusal), _) => Some(json!({"refusal": refusal})),
            (None, Remainder::Tail(tail)) if tail.is_empty() => None,
            (None, Remainder::Tail(tail)) => Some(json!({"content": tail})),
            (None, Remainder::Diverged) => {
                let why = "the model broke off and answered anew, so what was streamed is void; ask again";
                return Err(HttpError::new(StatusCode::BAD_GATEWAY, "model_error", why));
            }
        };
        let mut chunks: Vec<_> = delta.map(|delta| self.delta(delta, None)).into_iter().collect();
        let mut last = self.delta(json!({}), Some(reason));
        if self.wants_usage_chunk {
            chunks.push(last.clone());
            last["choices"] = json!([]);
        }
        self.add_totals(&mut last, outcome);
        Ok(chunks.iter().chain([&last]).map(Value::to_string).chain(["[DONE]".into()]).collect())
    }

    fn ending<'a>(&self, outcome: &'a Outcome) -> Result<Ending<'a>, HttpError> {
        let failure = match &outcome.answer {
            Ok(text) => return Ok(Ending { text, refusal: None, reason: "stop" }),
            Err(failure) => failure,
        };
        match failure.kind {
            // A workflow's earlier step that is cut off has not written a part of the answer.
            FailureKind::Truncated if self.answer_stream.has_reached_the_answer() => {
                let text = failure.partial().unwrap_or_default();
                Ok(Ending { text, refusal: None, reason: "length" })
            }
            FailureKind::Refused => {
                Ok(Ending { text: "", refusal: Some(&failure.message), reason: "content_filter" })
            }
            FailureKind::Waiting => {
                Err(http_error(failure).with("waiting", json!(outcome.waiting)))
            }
            _ => Err(http_error(failure)),
        }
    }

    fn delta(&self, delta: Value, reason: Option<&str>) -> Value {
        self.with_choice("delta", delta, reason)
    }

    fn with_choice(&self, field: &str, content: Value, reason: Option<&str>) -> Value {
        let mut body = self.common_fields.clone();
        body["choices"] = json!([{"index": 0, field: content, "finish_reason": reason}]);
        body
    }

    /// Adds what is known only at the end of the run.
    fn add_totals(&self, body: &mut Value, outcome: &Outcome) {
        body["usage"] = usage(&outcome.spend);
        if !outcome.refused.is_empty() {
            body["refused"] = json!(outcome.refused);
        }
        let warnings = self.running.warnings();
        if !warnings.is_empty() {
            body["warnings"] = json!(warnings);
        }
    }
}

fn usage(spend: &Spend) -> Value {
    json!({
        "prompt_tokens": spend.usage.input_tokens,
        "completion_tokens": spend.usage.output_tokens,
        "total_tokens": spend.usage.total(),
        "prompt_tokens_details": {"cached_tokens": spend.usage.cache_read_tokens},
        "cost_usd": spend.cost_usd(),
    })
}

fn http_error(failure: &Failure) -> HttpError {
    let status = match failure.kind {
        FailureKind::ContextOverflow | FailureKind::Config => StatusCode::BAD_REQUEST,
        FailureKind::Waiting => StatusCode::CONFLICT,
        FailureKind::Budget => StatusCode::PAYMENT_REQUIRED,
        FailureKind::Model | FailureKind::Server => StatusCode::BAD_GATEWAY,
        FailureKind::Interrupted => StatusCode::SERVICE_UNAVAILABLE,
        FailureKind::Timeout => StatusCode::GATEWAY_TIMEOUT,
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    };
    let error = HttpError::new(status, failure.kind.status(), failure.brief());
    match failure.partial() {
        Some(answer) => error.with("answer", answer.into()),
        None => error,
    }
}
