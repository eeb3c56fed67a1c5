//! Why a model call failed, and whether trying again could help.

use std::time::Duration;

use reqwest::StatusCode;
use reqwest::header::HeaderMap;
use serde_json::Value;

use crate::message::text::excerpt;

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct ModelError {
    pub kind: ErrorKind,
    pub message: String,
    pub retry_after: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    /// An overloaded server, or a stream that was cut or went silent.
    Transient,
    RateLimited,
    /// The key was refused.
    Unauthorized,
    OutOfCredit,
    NotFound,
    ContextOverflow,
    /// Reasoning that was sent back was not accepted.
    BadSignature,
    Rejected,
}

impl ModelError {
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), retry_after: None }
    }

    pub fn transient(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Transient, message)
    }

    pub fn cut_short() -> Self {
        Self::transient("the stream ended before the answer did")
    }

    pub fn is_retryable(&self) -> bool {
        matches!(self.kind, ErrorKind::Transient | ErrorKind::RateLimited)
    }

    pub fn from_response(status: StatusCode, headers: &HeaderMap, body: &[u8]) -> Self {
        let json = serde_json::from_slice(body)
            .unwrap_or_else(|_| Value::from(String::from_utf8_lossy(body)));
        // Gemini's OpenAI-compatible endpoint wraps its error in a list.
        let json = json.get(0).unwrap_or(&json);
        let mut error = Self::from_json(json.get("error").unwrap_or(json), Some(status.as_u16()));
        error.message = format!("HTTP {}: {}", status.as_u16(), error.message);
        error.retry_after = retry_after(headers).or(error.retry_after);
        error
    }

    /// Reads an API's error object. Inside a stream there is no status.
    pub fn from_json(error: &Value, status: Option<u16>) -> Self {
        let message = error
            .as_str()
            .or(error["message"].as_str())
            .map_or_else(|| error.to_string(), Into::into);
        let clues = format!("{} {} {} {message}", error["type"], error["code"], error["status"])
            .to_lowercase();
        let says = |words: &[&str]| words.iter().any(|word| clues.contains(word));
        let status = status.or(error["code"].as_u64().and_then(|code| code.try_into().ok()));
        let kind = match status {
            _ if says(&["insufficient_quota", "credit balance"]) => ErrorKind::OutOfCredit,
            Some(402) => ErrorKind::OutOfCredit,
            Some(429) => ErrorKind::RateLimited,
            Some(401 | 403) => ErrorKind::Unauthorized,
            _ if says(&OVERFLOW) => ErrorKind::ContextOverflow,
            Some(408 | 500..=599) => ErrorKind::Transient,
            Some(404) => ErrorKind::NotFound,
            _ if says(&["api key not valid", "authentication_error", "invalid_api_key"]) => {
                ErrorKind::Unauthorized
            }
            _ if says(&STALE_REASONING) => ErrorKind::BadSignature,
            Some(300..=499) => ErrorKind::Rejected,
            _ if says(&["rate_limit", "resource_exhausted"]) => ErrorKind::RateLimited,
            _ if says(&["invalid", "permission", "not_found", "policy", "billing"]) => {
                ErrorKind::Rejected
            }
            _ => ErrorKind::Transient,
        };
        let delay = |detail: &Value| seconds(detail["retryDelay"].as_str()?.strip_suffix('s')?);
        let retry_after =
            error["details"].as_array().and_then(|details| details.iter().find_map(delay));
        Self { kind, message: excerpt(&message, 600), retry_after }
    }
}

const OVERFLOW: [&str; 8] = [
    "context_length_exceeded",
    "prompt is too long",
    "exceed context limit",
    "maximum context length",
    "exceeds the context window",
    "exceeds the available context",
    "input token count",
    "maximum prompt length",
];

const STALE_REASONING: [&str; 6] = [
    "signature",
    "encrypted",
    "thinking block",
    "`thinking` block",
    "reasoning item",
    "reasoning_content",
];

fn seconds(text: &str) -> Option<Duration> {
    Duration::try_from_secs_f64(text.trim().parse().ok()?).ok()
}

fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let header = |name: &str| headers.get(name)?.to_str().ok();
    let until_date = |date: &str| {
        let when = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(date).ok()?;
        when.duration_since(jiff::Timestamp::now()).try_into().ok()
    };
    let precise = header("retry-after-ms").and_then(seconds).map(|millis| millis / 1000);
    precise.or_else(|| {
        header("retry-after").and_then(|value| seconds(value).or_else(|| until_date(value)))
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn errors_are_told_apart() {
        for (status, error, kind) in [
            (
                None,
                json!({"type": "overloaded_error", "message": "Overloaded"}),
                ErrorKind::Transient,
            ),
            (None, json!({"type": "invalid_request_error", "message": "no"}), ErrorKind::Rejected),
            (
                Some(429),
                json!({"code": "insufficient_quota", "message": "pay"}),
                ErrorKind::OutOfCredit,
            ),
            (
                Some(400),
                json!({"message": "prompt is too long: 9 tokens > 8"}),
                ErrorKind::ContextOverflow,
            ),
            (
                Some(400),
                json!({"message": "Invalid `signature` in `thinking` block"}),
                ErrorKind::BadSignature,
            ),
            (Some(400), json!({"message": "API key not valid."}), ErrorKind::Unauthorized),
        ] {
            assert_eq!(ModelError::from_json(&error, status).kind, kind, "{error}");
        }
    }

    #[test]
    fn gemini_gives_its_delay_in_the_body() {
        let error = ModelError::from_json(
            &json!({"code": 429, "details": [{}, {"retryDelay": "1.5s"}]}),
            None,
        );
        assert_eq!(
            (error.kind, error.retry_after),
            (ErrorKind::RateLimited, Some(Duration::from_millis(1500)))
        );
    }
}
