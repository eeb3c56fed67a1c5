//! The file in a batch's work folder by which a resume finds the batch's stream.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::batch::saved_rows::STREAM_MARKER_FILE;

/// Says in a batch's folder which stream is its own, for as long as that may exist.
#[derive(Serialize, Deserialize)]
pub struct StreamMarker {
    pub server: String,
    pub(super) batch: String,
}

impl StreamMarker {
    pub(super) fn path(folder: &Path) -> PathBuf {
        folder.join(STREAM_MARKER_FILE)
    }

    pub fn read(folder: &Path) -> Option<Self> {
        serde_json::from_slice(&std::fs::read(Self::path(folder)).ok()?).ok()
    }
}
