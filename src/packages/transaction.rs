//! Changes to an environment that happen all together or not at all.

use std::path::{Path, PathBuf};

use indexmap::{IndexMap, IndexSet};

use super::contents::{Files, PackageFile};
use super::error::{Result, failed};
use super::kind::PackageKind;
use super::record::{InstallRecord, hash};
use super::safe_join::safe_join;
use crate::environment::fields::FromNode;
use crate::environment::paths::real_path;
use crate::environment::{Diagnostic, edit, yaml};

/// Which existing files a transaction may replace or delete.
#[derive(Clone, Copy, PartialEq)]
pub enum Overwrite {
    /// Those that fa installed and nobody has edited.
    OnlyUnedited,
    Anything,
}

/// Files to write and delete. Nothing is touched until [`Transaction::commit`].
pub struct Transaction {
    home: PathBuf,
    overwrite: Overwrite,
    /// `None` deletes.
    changes: IndexMap<PathBuf, Option<PackageFile>>,
}

impl Transaction {
    pub fn new(home: &Path, overwrite: Overwrite) -> Self {
        Self { home: real_path(home), overwrite, changes: IndexMap::new() }
    }

    fn current_hash(&self, path: &str) -> Result<Option<String>> {
        let file = safe_join(&self.home, path)?;
        Ok(PackageFile::read_if_present(&file)?.map(|file| hash(&file.bytes)))
    }

    /// Puts `files` in place of what `before` installed, and returns the completed record.
    pub fn replace(
        &mut self,
        kind: PackageKind,
        before: Option<&InstallRecord>,
        mut record: InstallRecord,
        files: Files,
    ) -> Result<InstallRecord> {
        let mut writes = Vec::new();
        let mut conflicts = Vec::new();
        for (path, file) in files {
            let new = hash(&file.bytes);
            let installed = before.and_then(|before| before.files.get(&path));
            // An existing file needs care, unless anything may be overwritten.
            let existing = self.current_hash(&path)?;
            let protected = match self.overwrite {
                Overwrite::OnlyUnedited => existing,
                Overwrite::Anything => None,
            };
            match protected {
                // The user's own copy of the same file stays theirs, and so is never removed.
                Some(current)
                    if installed.is_none()
                        && current == new
                        && !path.starts_with(kind.folder()) =>
                {
                    continue;
                }
                // The package has not changed this file, so any edits to it stay.
                Some(_) if installed == Some(&new) => {}
                Some(current) if current != new && installed != Some(&current) => {
                    conflicts.push(path.clone())
                }
                _ => writes.push((safe_join(&self.home, &path)?, Some(file))),
            }
            record.files.insert(path, new);
        }
        if !conflicts.is_empty() {
            let error = Diagnostic::new(format!(
                "{} would overwrite what you wrote or edited: {}",
                record.entry.name,
                conflicts.join(", ")
            ));
            return Err(error.help("nothing was changed; move those files away, or pass --force"));
        }
        if let Some(before) = before {
            self.delete(before.files.iter().filter(|(path, _)| !record.files.contains_key(*path)))?;
        }
        // The record goes first, so that even a kill in mid-install leaves something to update.
        let bytes = serde_json::to_vec_pretty(&record).unwrap_or_default();
        self.changes.insert(
            safe_join(&self.home, &InstallRecord::path(kind, &record.entry.name))?,
            Some(PackageFile { bytes, executable: false }),
        );
        self.changes.extend(writes);
        Ok(record)
    }

    /// Returns the files that are kept because they were edited.
    pub fn remove(&mut self, kind: PackageKind, record: &InstallRecord) -> Result<Vec<String>> {
        let kept = self.delete(record.files.iter())?;
        self.changes
            .insert(safe_join(&self.home, &InstallRecord::path(kind, &record.entry.name))?, None);
        Ok(kept)
    }

    /// Takes paths with their installed hashes, and returns those that are kept because they were
    /// edited.
    fn delete<'a>(
        &mut self,
        files: impl Iterator<Item = (&'a String, &'a String)>,
    ) -> Result<Vec<String>> {
        let mut kept = Vec::new();
        for (path, installed) in files {
            match self.current_hash(path)? {
                Some(current)
                    if current != *installed && self.overwrite == Overwrite::OnlyUnedited =>
                {
                    kept.push(path.clone())
                }
                _ => {
                    self.changes.insert(safe_join(&self.home, path)?, None);
                }
            }
        }
        Ok(kept)
    }

    /// Makes the changes and then does `last`. If any of that fails, they are undone.
    pub fn commit(self, last: impl FnOnce() -> Result<()>) -> Result<()> {
        let mut originals = Vec::new();
        let result = self.apply(&mut originals).and_then(|()| last());
        if result.is_err() {
            for (path, file) in originals.iter().rev() {
                // The first failure is the one to report.
                self.put(path, file.as_ref()).ok();
            }
        }
        result
    }

    /// Makes the changes, and adds what each replaced to `originals`.
    fn apply(&self, originals: &mut Vec<(PathBuf, Option<PackageFile>)>) -> Result<()> {
        for (path, file) in &self.changes {
            originals.push((path.clone(), PackageFile::read_if_present(path)?));
            self.put(path, file.as_ref())
                .map_err(|error| failed("write", path, error).help("nothing was changed"))?;
        }
        Ok(())
    }

    fn put(&self, path: &Path, file: Option<&PackageFile>) -> std::io::Result<()> {
        if let Some(file) = file {
            return file.write(path);
        }
        if path.exists() {
            std::fs::remove_file(path)?;
        }
        // Remove the folders that this leaves empty.
        for folder in path.ancestors().skip(1) {
            if folder == self.home || std::fs::remove_dir(folder).is_err() {
                break;
            }
        }
        Ok(())
    }
}

/// Changes `plugins.enabled` in one config file.
pub fn edit_enabled_plugins(
    config: &Path,
    change: impl FnOnce(&mut IndexSet<String>),
) -> Result<()> {
    let mut before = IndexSet::new();
    if config.exists() {
        let root = yaml::parse_file(config, &mut Vec::new())?;
        if let Some(listed) = root.get("plugins").and_then(|plugins| plugins.get("enabled")) {
            before.extend(Vec::<String>::from_node(listed)?);
        }
    }
    let mut after = before.clone();
    change(&mut after);
    if after == before {
        Ok(())
    } else {
        edit::set(config, &["plugins", "enabled"], after.into_iter().collect())
    }
}
