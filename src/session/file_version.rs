//! Identifies a file's content, for the log of seen files and the undo log.

use serde::{Deserialize, Serialize};

use super::Digest;

/// A file's content at some time.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Version {
    Absent,
    Content(Digest),
}

impl Version {
    pub fn of(bytes: &[u8]) -> Self {
        Self::Content(Digest::of(bytes))
    }
}
