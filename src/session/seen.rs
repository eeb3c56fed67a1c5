//! Which version of each file a model has seen, so that it cannot overwrite a newer one unread.
//!
//! Every read and write is logged beside the session's journal, which carries it into a
//! resumed session. The log holds digests, never names of files or their content.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use serde::{Deserialize, Serialize};

pub use super::file_version::Version;
use super::{Digest, StepKey};
use crate::{Locked, os};

/// The log's name in a session's folder.
pub const FILE_NAME: &str = "seen-files.jsonl";

/// How a model came to know a version.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AccessKind {
    /// It read the lines `start..end`, counted from 0, of a file that has `total`.
    Read {
        start: usize,
        end: usize,
        total: usize,
    },
    Wrote,
    Edited {
        from: Version,
    },
}

impl AccessKind {
    pub const READ_ALL: Self = Self::Read { start: 0, end: 0, total: 0 };
}

/// The model reply that a tool call belongs to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CallOrigin {
    pub agent: String,
    /// Tells apart instances of one agent that run at once.
    pub step: String,
    pub reply: Digest,
}

/// One line of the log.
#[derive(Debug, Serialize, Deserialize)]
struct FileAccess {
    #[serde(rename = "viewer")]
    origin: CallOrigin,
    path: Digest,
    version: Version,
    action: AccessKind,
}

/// What one session knows of files.
#[derive(Clone, Debug, Default)]
pub struct FileAccessLog {
    /// `None` until the saved ones have been read.
    accesses: Arc<Mutex<Option<Vec<FileAccess>>>>,
}

/// The log, as one tool call uses it. Its methods may block.
#[derive(Clone)]
pub struct SeenFiles {
    pub log: FileAccessLog,
    /// `None` when the session is not saved.
    pub saved_in: Option<PathBuf>,
    pub origin: CallOrigin,
    /// What a model saw in these runs is no longer in its history.
    pub undone_runs: Vec<u32>,
}

impl SeenFiles {
    /// If this fails, the access still counts until fa exits.
    pub fn record(&self, path: &Path, version: Version, action: AccessKind) -> io::Result<()> {
        let access =
            FileAccess { origin: self.origin.clone(), path: path_digest(path), version, action };
        // The line break comes first, so that a line that a crash cut short spoils no other.
        let line = format!("\n{}", serde_json::to_string(&access)?);
        self.with_accesses(|accesses| accesses.push(access))?;
        let Some(file) = &self.saved_in else { return Ok(()) };
        os::files::private().append(true).create(true).open(file)?.write_all(line.as_bytes())
    }

    /// The version that the calling agent takes the file to have, if it has ever looked.
    pub fn known_version(&self, path: &Path) -> io::Result<Option<Version>> {
        let path = path_digest(path);
        self.with_accesses(|accesses| {
            let mut seen = KnownVersion::default();
            let mut has_own_accesses = false;
            for access in accesses.iter().filter(|access| access.path == path) {
                if access.origin.agent != self.origin.agent || self.is_undone(&access.origin) {
                    continue;
                }
                // Earlier turns count. An instance that runs beside this one does not.
                let is_own = access.origin.step == self.origin.step;
                has_own_accesses |= is_own;
                // The model has yet to see the result of a read in the same reply.
                let is_unseen = access.origin == self.origin
                    && matches!(access.action, AccessKind::Read { .. });
                if (is_own || !has_own_accesses) && !is_unseen {
                    seen.learn(access.version, access.action);
                }
            }
            seen.known
        })
    }

    fn is_undone(&self, origin: &CallOrigin) -> bool {
        origin.step.parse::<StepKey>().is_ok_and(|step| self.undone_runs.contains(&step.run()))
    }

    fn with_accesses<T>(&self, work: impl FnOnce(&mut Vec<FileAccess>) -> T) -> io::Result<T> {
        let mut log = self.log.accesses.locked();
        let accesses = match &mut *log {
            Some(accesses) => accesses,
            unread => unread.insert(self.saved_accesses()?),
        };
        Ok(work(accesses))
    }

    fn saved_accesses(&self) -> io::Result<Vec<FileAccess>> {
        let Some(file) = &self.saved_in else { return Ok(Vec::new()) };
        let bytes = match std::fs::read(file) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            read => read?,
        };
        // A line that a crash cut short is of a call whose result the model never got.
        let lines = bytes.split(|byte| *byte == b'\n');
        Ok(lines.filter_map(|line| serde_json::from_slice(line).ok()).collect())
    }
}

/// What to tell the person when [`SeenFiles::record`] fails.
pub fn not_saved(error: &io::Error) -> String {
    format!(
        "cannot save which files were read: {error}. After a resume, a write may not notice that \
         a file has changed"
    )
}

fn path_digest(path: &Path) -> Digest {
    Digest::of(path.as_os_str().as_encoded_bytes())
}

/// What the accesses for one file add up to.
#[derive(Default)]
struct KnownVersion {
    known: Option<Version>,
    /// A newer version that is being read in parts, and how many of its first lines have been.
    rereading: Option<(Version, usize)>,
}

impl KnownVersion {
    fn learn(&mut self, version: Version, action: AccessKind) {
        let is_caught_up = match action {
            AccessKind::Wrote => true,
            // An edit shows nothing of what others changed elsewhere in the file.
            AccessKind::Edited { from } => self.known == Some(from),
            // Nor does a part of it.
            AccessKind::Read { start, end, total } => self.reread(version, start, end) >= total,
        };
        if is_caught_up || self.known.is_none() {
            self.known = Some(version);
        }
    }

    /// Returns how many of the version's first lines have now been read.
    fn reread(&mut self, version: Version, start: usize, end: usize) -> usize {
        let mut lines = match self.rereading {
            Some((same, lines)) if same == version => lines,
            _ => 0,
        };
        if start <= lines {
            lines = lines.max(end);
        }
        self.rereading = Some((version, lines));
        lines
    }
}
