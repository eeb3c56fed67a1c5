//! A change to one file: planned, shown for approval, and then made if it still holds.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use crate::Locked;
use crate::encoding::text_file::{TextFile, read_regular};
use crate::os::replace::{check_writable, replace_file_with};
use crate::session::seen::{AccessKind, SeenFiles, Version};
use crate::session::undo_log::ChangeRecorder;

/// Held from the last look at a file until it is written, so that agents lose none of each
/// other's changes.
static WRITING: Mutex<()> = Mutex::new(());

/// What a model asks for.
pub struct Change {
    /// The path as the model gave it.
    pub name: String,
    pub path: PathBuf,
    pub kind: ChangeKind,
    pub seen: SeenFiles,
}

pub enum ChangeKind {
    Write { content: String },
    Edit { old: String, new: String, replace_all: bool },
}

/// A change that is worked out against the file as it was at one moment.
pub struct Plan {
    before: Version,
    pub bytes: Vec<u8>,
    pub diff: String,
    /// Why the file's earlier content could not be saved for an undo, once the change is made.
    pub backup_error: Option<io::Error>,
}

/// Why a change was not made, in words for the model.
#[derive(Debug, thiserror::Error)]
pub enum ChangeError {
    #[error("Cannot change {0}: {1}.")]
    Io(String, io::Error),
    #[error(
        "{0} has changed since you read it, so nothing was written. Read all of it again and keep \
         what is new, or use `edit_file`."
    )]
    Stale(String),
    #[error(
        "{0} changed while this call was waiting, so nothing was written. Read it again and keep \
         what is new."
    )]
    ChangedMeanwhile(String),
    #[error("{0} does not exist. Create it with `write_text_file`.")]
    Missing(String),
    #[error("`old_string` is empty. Give the text to replace.")]
    EmptyOldString,
    #[error(
        "`old_string` is not in {0}. Read the file again and copy the text exactly, with its \
         indentation."
    )]
    NoMatch(String),
    #[error(
        "`old_string` is in {0} {1} times. Include more of the lines around it, or set \
         `replace_all`."
    )]
    SeveralMatches(String, usize),
}

impl Change {
    pub fn plan(&self) -> Result<Plan, ChangeError> {
        let file = TextFile::read(&self.path).map_err(|error| self.failed(error))?;
        let before = match &file {
            Some(file) => {
                check_writable(&self.path).map_err(|error| self.failed(error))?;
                Version::of(&file.encode(&file.text).map_err(|error| self.failed(error))?)
            }
            None => Version::Absent,
        };
        let file = file.unwrap_or_default();
        let after = match &self.kind {
            ChangeKind::Write { content } => {
                let after = file.with_line_endings(content);
                if after != file.text && before != Version::Absent {
                    self.check_known(before)?;
                }
                after
            }
            ChangeKind::Edit { old, new, .. } if before == Version::Absent => {
                if !old.is_empty() {
                    return Err(ChangeError::Missing(self.name.clone()));
                }
                new.clone()
            }
            ChangeKind::Edit { old, new, replace_all } => {
                let (old, count) = self.find(&file, old)?;
                if count > 1 && !replace_all {
                    return Err(ChangeError::SeveralMatches(self.name.clone(), count));
                }
                file.text.replace(&old, &file.with_line_endings(new))
            }
        };
        let bytes = file.encode(&after).map_err(|error| self.failed(error))?;
        Ok(Plan { before, bytes, diff: diff(&file.text, &after), backup_error: None })
    }

    /// Makes the change that `shown` described, and returns it as it was made. If the file has
    /// changed since, that is done only if it still adds and removes the very same lines.
    pub fn apply(&self, shown: Plan, recorder: &ChangeRecorder) -> Result<Plan, ChangeError> {
        let _writing = WRITING.locked();
        let changed_meanwhile = || ChangeError::ChangedMeanwhile(self.name.clone());
        if crate::environment::paths::real_path(&self.path) != self.path {
            return Err(changed_meanwhile());
        }
        let content = content_of(&self.path).map_err(|error| self.failed(error))?;
        let current = content.as_deref().map_or(Version::Absent, Version::of);
        if current == Version::of(&shown.bytes) && matches!(self.kind, ChangeKind::Write { .. }) {
            return Ok(shown);
        }
        let mut plan = if current == shown.before {
            shown
        } else {
            let plan = self.plan()?;
            if plan.before != current || !changed_lines(&plan.diff).eq(changed_lines(&shown.diff)) {
                return Err(changed_meanwhile());
            }
            plan
        };
        plan.backup_error = recorder.record(&self.path, content, Version::of(&plan.bytes)).err();
        self.write(&plan).map_err(|error| self.failed(error))?;
        Ok(plan)
    }

    /// Records that the model knows the outcome of a change that was made.
    pub fn record(&self, made: &Plan) -> io::Result<()> {
        let action = match self.kind {
            ChangeKind::Edit { .. } if made.before != Version::Absent => {
                AccessKind::Edited { from: made.before }
            }
            _ => AccessKind::Wrote,
        };
        self.seen.record(&self.path, Version::of(&made.bytes), action)
    }

    fn write(&self, plan: &Plan) -> io::Result<()> {
        if let Some(folder) = self.path.parent() {
            std::fs::create_dir_all(folder)?;
        }
        replace_file_with(&self.path, |draft| {
            draft.write_all(&plan.bytes)?;
            if plan.before == Version::Absent {
                return Ok(());
            }
            // Syncing is the slow part, and another program may have saved the file meanwhile.
            draft.sync_data()?;
            if version_of(&self.path)? != plan.before {
                return Err(io::Error::other("another program has just changed it"));
            }
            Ok(())
        })
    }

    fn check_known(&self, current: Version) -> Result<(), ChangeError> {
        match self.seen.known_version(&self.path).map_err(|error| self.failed(error))? {
            Some(known) if known != current => Err(ChangeError::Stale(self.name.clone())),
            _ => Ok(()),
        }
    }

    /// The passage as the file spells it, and how often it occurs.
    fn find(&self, file: &TextFile, passage: &str) -> Result<(String, usize), ChangeError> {
        if passage.is_empty() {
            return Err(ChangeError::EmptyOldString);
        }
        // In a file with mixed line ends, the passage may have either kind.
        for form in [file.with_line_endings(passage), passage.replace('\n', "\r\n"), passage.into()]
        {
            let count = file.text.matches(&form).count();
            if count > 0 {
                return Ok((form, count));
            }
        }
        Err(ChangeError::NoMatch(self.name.clone()))
    }

    fn failed(&self, error: io::Error) -> ChangeError {
        ChangeError::Io(self.name.clone(), error)
    }
}

/// `None` if there is no such file.
fn content_of(path: &Path) -> io::Result<Option<Vec<u8>>> {
    match read_regular(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        read => read.map(Some),
    }
}

fn version_of(path: &Path) -> io::Result<Version> {
    Ok(content_of(path)?.as_deref().map_or(Version::Absent, Version::of))
}

fn diff(before: &str, after: &str) -> String {
    crate::diff::unified(before, after, 2)
}

fn changed_lines(diff: &str) -> impl Iterator<Item = &str> {
    diff.split(['\n', '\r']).filter(|line| line.starts_with(['+', '-']))
}
