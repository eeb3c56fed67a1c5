//! HTTP errors, worded so that they can be shown without giving away a key.

use std::error::Error;

use crate::encoding::{INPUT_LIMIT, MIB};

/// Why a request could not be made or its answer read. No message holds a URL or a header's value,
/// as either may hold a key.
#[derive(Clone, Debug, thiserror::Error)]
pub enum HttpError {
    #[error(transparent)]
    Tls(#[from] rustls::Error),
    /// With the innermost cause.
    #[error("{0}")]
    Transport(String),
    #[error("the server answered {0}")]
    Status(reqwest::StatusCode),
    #[error("it is larger than the limit of {} MiB", INPUT_LIMIT / MIB)]
    TooLarge,
    #[error("`{0}` is not a valid header name")]
    HeaderName(String),
    #[error("the value for the header `{0}` holds a line break or a control character")]
    HeaderValue(String),
}

impl From<reqwest::Error> for HttpError {
    fn from(error: reqwest::Error) -> Self {
        Self::Transport(explain(error))
    }
}

impl From<HttpError> for String {
    fn from(error: HttpError) -> Self {
        error.to_string()
    }
}

/// The innermost cause, which is the useful one, without the URL, which may hold a key.
pub fn explain(error: reqwest::Error) -> String {
    root_cause(&error.without_url())
}

/// The message of the innermost error in a chain of sources.
pub fn root_cause(mut error: &dyn Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}
