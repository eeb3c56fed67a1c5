//! Why a document cannot be read. Each message follows the file's name, and gives the next step.

use std::io;

use crate::encoding::MIB;

pub type Result<T> = std::result::Result<T, DocumentError>;

#[derive(Debug, thiserror::Error)]
pub enum DocumentError {
    #[error("{0}")]
    Io(io::Error),
    #[error("it is damaged ({0}); open it, and save it again")]
    Damaged(String),
    #[error("it is protected by a password; save a copy without one")]
    Encrypted,
    /// `found` says what the file is, and `instead` which formats to save it in.
    #[error("it is {found}, which fa does not read; save it as {instead}")]
    Unsupported { found: &'static str, instead: &'static str },
    /// With the limit, in bytes.
    #[error("it unpacks to more than the limit of {} MiB; split it into smaller files", .0 / MIB as u64)]
    UnpacksTooLarge(u64),
    /// A likely zip bomb, with the highest ratio that is allowed.
    #[error("it unpacks to more than {0} times its size, which no office program's file does")]
    CompressionRatioTooHigh(u64),
    /// With what it is that is too large.
    #[error("{0} is larger than fa's limit; split it")]
    TooLarge(&'static str),
    #[error("it has no text that can be read; it may be a scan")]
    NoText,
}

impl DocumentError {
    pub(super) fn damaged(why: impl ToString) -> Self {
        Self::Damaged(why.to_string())
    }
}

impl From<io::Error> for DocumentError {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl From<rawzip::Error> for DocumentError {
    fn from(error: rawzip::Error) -> Self {
        Self::damaged(error)
    }
}

impl From<DocumentError> for io::Error {
    fn from(error: DocumentError) -> Self {
        match error {
            DocumentError::Io(error) => error,
            other => Self::other(other),
        }
    }
}
