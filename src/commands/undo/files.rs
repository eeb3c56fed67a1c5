//! Puts one file back, or compares it with how it was.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use crate::diff;
use crate::encoding::decode;
use crate::encoding::text_file::read_regular;
use crate::environment::paths::real_path;
use crate::os::replace::replace_file_with;
use crate::session::seen::Version;
use crate::session::undo_log::{FileChange, UndoLog};

/// What became of one file.
pub enum Restoration {
    Restored,
    /// It had been made by the turns that were undone.
    Removed,
    /// Something else changed it between two writes, and only the writes after that were undone.
    Partly {
        original: Option<PathBuf>,
    },
    /// Something else has changed it since. `original` is a saved copy of how it was.
    ChangedSince {
        original: Option<PathBuf>,
    },
    Failed {
        error: io::Error,
        original: Option<PathBuf>,
    },
}

/// How a file differs now from how the session found it.
pub struct FileDiff {
    pub path: PathBuf,
    pub is_new: bool,
    /// It is not as the session's file tools left it.
    pub has_other_changes: bool,
    /// In the unified format, with no header.
    pub diff: io::Result<String>,
}

/// `None` if there is no such file.
fn read(path: &Path) -> io::Result<Option<Vec<u8>>> {
    if real_path(path) != path {
        return Err(io::Error::other("its path now leads somewhere else"));
    }
    match read_regular(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        read => read.map(Some),
    }
}

fn version_of(content: Option<&[u8]>) -> Version {
    content.map_or(Version::Absent, Version::of)
}

fn content_of(store: &UndoLog, version: Version) -> io::Result<Vec<u8>> {
    let Version::Content(digest) = version else { return Ok(Vec::new()) };
    store.content(digest).ok_or_else(|| {
        io::Error::other("its earlier content is not saved; one that may hold a key never is")
    })
}

/// The earliest version that `current` leads back to through `changes` alone.
fn trace_back(current: Version, changes: &[FileChange]) -> Version {
    let mut version = current;
    for change in changes.iter().rev() {
        if version == change.after {
            version = change.before;
        } else if version != change.before {
            break;
        }
    }
    version
}

/// `changes` are the file's own, oldest first. `None` if it is already as it was before them.
pub fn restore(store: &UndoLog, path: &Path, changes: &[FileChange]) -> Option<Restoration> {
    let first = changes.first()?;
    let original = match first.before {
        Version::Content(digest) => store.saved_copy(digest),
        Version::Absent => None,
    };
    let path = store.workspace.join(path);
    let current = match read(&path) {
        Ok(content) => version_of(content.as_deref()),
        Err(error) => return Some(Restoration::Failed { error, original }),
    };
    if current == first.before {
        return None;
    }
    let target = trace_back(current, changes);
    if target == current {
        return Some(Restoration::ChangedSince { original });
    }
    let outcome = match target {
        Version::Absent => remove(&path, first.new_folders),
        Version::Content(_) => content_of(store, target).and_then(|it| write(&path, current, &it)),
    };
    Some(match outcome {
        Err(error) => Restoration::Failed { error, original },
        Ok(()) if target != first.before => Restoration::Partly { original },
        Ok(()) if target == Version::Absent => Restoration::Removed,
        Ok(()) => Restoration::Restored,
    })
}

fn write(path: &Path, expected: Version, content: &[u8]) -> io::Result<()> {
    replace_file_with(path, |draft| {
        draft.write_all(content)?;
        // Syncing is the slow part, and another program may have saved the file meanwhile.
        draft.sync_data()?;
        if version_of(read(path)?.as_deref()) != expected {
            return Err(io::Error::other("another program has just changed it"));
        }
        Ok(())
    })
}

fn remove(path: &Path, new_folders: usize) -> io::Result<()> {
    std::fs::remove_file(path)?;
    for folder in path.ancestors().skip(1).take(new_folders) {
        // One that now holds anything else stays.
        if std::fs::remove_dir(folder).is_err() {
            break;
        }
    }
    Ok(())
}

/// `None` if the file is as it was before its `changes`.
pub fn diff(store: &UndoLog, path: &Path, changes: &[FileChange]) -> Option<FileDiff> {
    let before = changes.first()?.before;
    let content = read(&store.workspace.join(path));
    let current = content.as_ref().ok().map(|content| version_of(content.as_deref()));
    if current == Some(before) {
        return None;
    }
    let diff = content.and_then(|content| {
        let old = content_of(store, before)?;
        Ok(diff::unified(&decode(&old), &decode(&content.unwrap_or_default()), 3))
    });
    Some(FileDiff {
        path: path.into(),
        is_new: before == Version::Absent,
        has_other_changes: current.is_some_and(|current| trace_back(current, changes) != before),
        diff,
    })
}
