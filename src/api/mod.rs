//! The public API. Whatever is exported from here must keep working, so it is kept small, and
//! wraps the runtime's types instead of exposing them.

mod builder;
mod chat;
mod message;
mod workflow;

pub use builder::{Builder, Card, Fa};
pub use chat::{Answer, Chat};
pub use message::Message;
pub use workflow::Workflow;

use crate::runtime::{Failure, FailureKind};

/// The result of anything that fa does.
pub type Result<T> = std::result::Result<T, Error>;

/// Why there is no answer. Its text names the cause, and what to do about it.
#[derive(Clone, Debug, thiserror::Error)]
#[error(transparent)]
pub struct Error(Failure);

impl Error {
    /// A failure of your own workflow type.
    pub fn new(message: impl Into<String>) -> Self {
        Self(Failure::new(FailureKind::Workflow, message))
    }

    /// The kind of failure, as `--output-format json` names it: `budget`, `model_error` and so on.
    pub fn status(&self) -> &'static str {
        self.0.kind.status()
    }

    fn from(failure: impl Into<Failure>) -> Self {
        Self(failure.into())
    }

    fn usage(message: impl Into<String>) -> Self {
        Self(Failure::new(FailureKind::Config, message))
    }
}
