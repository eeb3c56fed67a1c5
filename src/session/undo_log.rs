//! The undo log: what the file tools wrote in a session, with each file's earlier content, so that
//! `/undo` can put it back.
//!
//! Invariants:
//! - A change is logged before it is made, so a logged change may never have happened.
//! - Content that may hold a key stays in memory, and is not saved with the session.
//! - Paths in the workspace are relative, so that a copy of a project undoes its own files.

use std::collections::HashMap;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use serde::{Deserialize, Serialize};

use super::file_version::Version;
use super::{Digest, Secrets};
use crate::environment::secrets_file::looks_secret;
use crate::{Locked, os};

/// The folder, in a session's, that holds the log and a file for each content, named by its digest.
pub const FOLDER_NAME: &str = "file-changes";
const LOG_NAME: &str = "log.jsonl";

/// One write of one file, and one line of the log.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FileChange {
    pub run: u32,
    pub path: PathBuf,
    pub before: Version,
    pub after: Version,
    /// How many of the folders above the file were made for it.
    #[serde(default)]
    pub new_folders: usize,
    /// It is no new write, but stands for earlier ones that an undo could not take back.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub outlasted_undo: bool,
    /// This process made it. A saved log could have come with the project.
    #[serde(skip)]
    pub is_own: bool,
}

/// One session's changes.
#[derive(Clone, Debug, Default)]
pub struct UndoState(Arc<Mutex<InMemory>>);

#[derive(Debug, Default)]
struct InMemory {
    /// `None` until the saved ones have been read.
    changes: Option<Vec<FileChange>>,
    /// The contents that are not on disk.
    contents: HashMap<Digest, Vec<u8>>,
}

/// A session's [`UndoState`], with where it is saved. Its methods may block.
#[derive(Clone)]
pub struct UndoLog {
    log: UndoState,
    /// `None` when the session is not saved.
    folder: Option<PathBuf>,
    secrets: Secrets,
    pub workspace: PathBuf,
}

/// Logs the changes of one run.
#[derive(Clone)]
pub struct ChangeRecorder {
    pub changes: UndoLog,
    pub run: u32,
}

impl ChangeRecorder {
    /// `before` is `None` for a new file. If this fails, the change can be undone until fa exits.
    pub fn record(&self, path: &Path, before: Option<Vec<u8>>, after: Version) -> io::Result<()> {
        let UndoLog { log, workspace, .. } = &self.changes;
        let change = FileChange {
            run: self.run,
            path: path.strip_prefix(workspace).unwrap_or(path).into(),
            before: before.as_deref().map_or(Version::Absent, Version::of),
            after,
            new_folders: path.ancestors().skip(1).take_while(|folder| !folder.exists()).count(),
            outlasted_undo: false,
            is_own: true,
        };
        let mut memory = log.0.locked();
        let changes = self.changes.loaded(&mut memory)?;
        // A run is undone whole, so the content between two of its writes is never needed.
        let previous = changes.iter().rfind(|earlier| earlier.path == change.path);
        let is_in_between =
            previous.is_some_and(|it| it.run == self.run && it.after == change.before);
        changes.push(change.clone());

        let mut saved = Ok(());
        if let Some(content) = before.filter(|_| !is_in_between) {
            match self.changes.save_content(path, &content) {
                Ok(true) => {}
                unsaved => {
                    // What may not or cannot be saved stays in memory.
                    memory.contents.insert(Digest::of(&content), content);
                    saved = unsaved.map(drop);
                }
            }
        }
        saved.and(self.changes.save_line(&change))
    }
}

impl UndoLog {
    /// `folder` is the session's own of the name [`FOLDER_NAME`], if the session is saved.
    pub fn new(
        log: &UndoState,
        folder: Option<PathBuf>,
        secrets: Secrets,
        workspace: PathBuf,
    ) -> Self {
        Self { log: log.clone(), folder, secrets, workspace }
    }

    /// Oldest first.
    pub fn all(&self) -> io::Result<Vec<FileChange>> {
        Ok(self.loaded(&mut self.log.0.locked())?.clone())
    }

    /// Notes that an undo left some of `changes`, which are one file's, in that file.
    pub fn record_outlasting(&self, changes: &[FileChange]) -> io::Result<()> {
        let (Some(first), Some(last)) = (changes.first(), changes.last()) else { return Ok(()) };
        let change = FileChange { after: last.after, outlasted_undo: true, ..first.clone() };
        self.loaded(&mut self.log.0.locked())?.push(change.clone());
        self.save_line(&change)
    }

    /// `None` if it was not kept, or is damaged.
    pub fn content(&self, digest: Digest) -> Option<Vec<u8>> {
        if let Some(content) = self.log.0.locked().contents.get(&digest) {
            return Some(content.clone());
        }
        let content = std::fs::read(self.saved_copy(digest)?).ok()?;
        (Digest::of(&content) == digest).then_some(content)
    }

    /// The file that holds this content, if one does.
    pub fn saved_copy(&self, digest: Digest) -> Option<PathBuf> {
        Some(self.folder.as_ref()?.join(digest.to_string())).filter(|file| file.is_file())
    }

    fn loaded<'a>(&self, memory: &'a mut InMemory) -> io::Result<&'a mut Vec<FileChange>> {
        if memory.changes.is_none() {
            memory.changes = Some(self.read_log()?);
        }
        Ok(memory.changes.get_or_insert_default())
    }

    fn read_log(&self) -> io::Result<Vec<FileChange>> {
        let Some(folder) = &self.folder else { return Ok(Vec::new()) };
        let bytes = match std::fs::read(folder.join(LOG_NAME)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            read => read?,
        };
        // A line that a crash cut short is of a change that was not made.
        let lines = bytes.split(|byte| *byte == b'\n');
        Ok(lines.filter_map(|line| serde_json::from_slice(line).ok()).collect())
    }

    /// False if the content is not to be saved.
    fn save_content(&self, path: &Path, content: &[u8]) -> io::Result<bool> {
        let Some(folder) = &self.folder else { return Ok(false) };
        let text = String::from_utf8_lossy(content);
        if looks_secret(path) || self.secrets.mask(&text) != text {
            return Ok(false);
        }
        os::files::create_private_folder(folder)?;
        let mut draft = tempfile::NamedTempFile::new_in(folder)?;
        draft.write_all(content)?;
        draft.persist(folder.join(Digest::of(content).to_string()))?;
        Ok(true)
    }

    fn save_line(&self, change: &FileChange) -> io::Result<()> {
        let Some(folder) = &self.folder else { return Ok(()) };
        os::files::create_private_folder(folder)?;
        // The line break comes first, so that a line that a crash cut short spoils no other.
        let line = format!("\n{}", serde_json::to_string(change)?);
        let mut log = os::files::private().append(true).create(true).open(folder.join(LOG_NAME))?;
        log.write_all(line.as_bytes())
    }
}

/// Gives a forked session what it needs to undo the turns that it shares with its source.
pub(super) fn copy_folder(source: &Path, target: &Path) -> io::Result<()> {
    if !source.is_dir() {
        return Ok(());
    }
    os::files::create_private_folder(target)?;
    for entry in source.read_dir()? {
        let entry = entry?;
        if entry.file_type()?.is_file() {
            std::fs::copy(entry.path(), target.join(entry.file_name()))?;
        }
    }
    Ok(())
}
