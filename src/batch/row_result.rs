//! How a row ended, as its line of the output says it.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::environment::card::Member;
use crate::runtime::Outcome;

/// A row's `result` or its `error`.
pub type RowResult = Result<Value, RowError>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RowError {
    #[serde(rename = "type")]
    pub kind: String,
    pub message: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub worker: Option<String>,
    /// An answer that is worth reading, though it was cut off or did not pass a check.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub answer: Option<String>,
}

impl RowError {
    pub fn new(kind: &str, message: impl Into<String>) -> Self {
        Self { kind: kind.into(), message: message.into(), worker: None, answer: None }
    }

    /// The fault is in the row itself, so running it again as it is would not help.
    pub fn invalid_row(message: impl Into<String>) -> Self {
        Self::new("InvalidRow", message)
    }
}

/// An answer is JSON if it is a chain's data, or if the batch or the card has a schema.
pub fn result_of(outcome: &Outcome, card: &Member, has_schema: bool) -> RowResult {
    let text: &str = outcome.answer.as_deref().map_err(|failure| RowError {
        answer: failure.partial().map(String::from),
        ..RowError::new(failure.kind.status(), &failure.message)
    })?;
    let is_structured = outcome.is_json
        || has_schema
        || card.agent().is_some_and(|agent| agent.output_schema.is_some());
    if is_structured && let Ok(json) = serde_json::from_str(text) {
        return Ok(json);
    }
    Ok(text.into())
}
