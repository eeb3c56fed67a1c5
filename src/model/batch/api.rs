//! What the two batch APIs have in common: their limits, and a batch's state, results and errors.

use std::collections::HashMap;

use reqwest::StatusCode;
use serde_json::Value;

use crate::model::resolved::Remote;
use crate::model::{ErrorKind, ModelError};
use crate::session::Digest;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BatchApi {
    /// Message Batches.
    Anthropic,
    /// The Batch API, for Chat Completions and for Responses.
    OpenAi,
}

/// The most that one batch may hold.
pub struct Limits {
    pub calls: usize,
    /// Of the requests' JSON, which leaves room for what is wrapped around each.
    pub bytes: usize,
}

/// What [`Limits::bytes`] counts for a request besides its body.
pub const ENVELOPE_BYTES: usize = 160;

impl BatchApi {
    /// Services that only imitate these providers' APIs have other batch APIs and prices, or none.
    pub fn of(remote: &Remote) -> Option<Self> {
        match remote.provider.name {
            "anthropic" => Some(Self::Anthropic),
            "openai" | "responses" => Some(Self::OpenAi),
            _ => None,
        }
    }

    pub fn limits(self) -> Limits {
        match self {
            Self::Anthropic => Limits { calls: 100_000, bytes: 256_000_000 },
            Self::OpenAi => Limits { calls: 50_000, bytes: 200_000_000 },
        }
    }
}

/// How one call of a batch ended.
#[derive(Clone, Debug)]
pub enum CallResult {
    /// The body that an unstreamed request would have got.
    ModelReply(Value),
    /// It got no reply, and cost nothing.
    Failed(ModelError),
    Cancelled,
    /// It never reached the model, through no fault of its own, and goes in a later batch.
    Postponed,
    /// It may have a reply that fa cannot get, so it must not be sent again.
    Unknown(ModelError),
}

/// The results of a submission, by the calls' keys.
pub type Results = HashMap<Digest, CallResult>;

/// A batch, as its provider describes it.
pub struct Batch {
    pub id: String,
    /// Seconds since 1970.
    pub created: i64,
    pub calls: u64,
    pub finished_calls: u64,
    pub has_ended: bool,
    /// The token of the submission that made it. Anthropic has no place for one.
    pub token: Option<String>,
    /// The routes that give its results, a line for each call.
    pub result_routes: Vec<String>,
    pub errors: Vec<ValidationError>,
    pub is_cancelled: bool,
}

/// One reason for which a provider refused a batch after accepting it.
pub struct ValidationError {
    /// The line of the uploaded file that is at fault, counted from 1.
    pub line: Option<usize>,
    pub error: ModelError,
}

/// One call, as it is sent in a batch.
pub struct BatchRequest {
    /// The call's key and its submission's token. The call's result comes back with it.
    pub custom_id: String,
    /// The request, as JSON.
    pub body: String,
}

/// A failed request to a batch API.
#[derive(Debug, thiserror::Error)]
#[error("{error}")]
pub struct ApiError {
    pub error: ModelError,
    pub status: Option<StatusCode>,
    /// The provider may have done what was asked, though it did not say so.
    pub may_have_worked: bool,
}

impl ApiError {
    /// The request got no answer, so it may have been carried out.
    pub fn unanswered(why: impl Into<String>) -> Self {
        Self { error: ModelError::transient(why), status: None, may_have_worked: true }
    }

    /// The request got an answer that is not in the API's format.
    pub fn unreadable() -> Self {
        let why = "its answer is not that of a batch API; check the provider's `base_url`";
        Self {
            error: ModelError::new(ErrorKind::Rejected, why),
            status: None,
            may_have_worked: true,
        }
    }

    pub fn is_not_found(&self) -> bool {
        self.status == Some(StatusCode::NOT_FOUND)
    }
}

/// Reads one of the provider's ids. It goes into URLs and messages, so only a plain one is taken.
pub fn read_id(json: &Value) -> Option<String> {
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "_-".contains(letter);
    let id = json.as_str().filter(|id| !id.is_empty() && id.chars().all(is_plain))?;
    Some(id.into())
}

pub fn expired() -> CallResult {
    CallResult::Failed(ModelError::transient("its batch expired before the call had its turn"))
}
