//! Why a session could not be found, opened or deleted.

use std::io;
use std::path::{Path, PathBuf};

use crate::environment::short_path;

#[derive(Debug, thiserror::Error)]
pub enum SessionError {
    #[error("cannot {verb} {}: {reason}", path.display())]
    Io { verb: &'static str, path: PathBuf, reason: io::Error },
    #[error(
        "session {0} is in use by another fa; wait for it, or work on a copy with `fa session fork {0}`"
    )]
    InUse(String),
    #[error("{} was written by a newer fa (journal format {format}); upgrade fa to open it", path.display())]
    Newer { path: PathBuf, format: u64 },
    #[error("there is no saved session yet")]
    NoneSaved,
    #[error("there is no session `{0}`; `fa session list` shows the saved ones")]
    NotFound(String),
    #[error("`{0}` could be several sessions; give more of the id")]
    Ambiguous(String),
    #[error("{0} is not a journal; give a journal.jsonl or a session's id")]
    NotAJournal(String),
    /// A history that fast-agent saved is malformed.
    #[error("cannot read {}: {reason}", path.display())]
    Import { path: PathBuf, reason: String },
}

impl SessionError {
    pub(super) fn io(verb: &'static str, path: &Path, reason: io::Error) -> Self {
        Self::Io { verb, path: short_path(path).into(), reason }
    }
}
