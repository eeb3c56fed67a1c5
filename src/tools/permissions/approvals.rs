//! Approvals that outlast the call that they were given for.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::file::RealPath;
use super::{PermissionMode, Ruling};
use crate::environment::paths::{self, Paths, real_path};
use crate::environment::short_path;
use crate::os;
use crate::session::Digest;
use crate::text::excerpt;
use crate::tools::Access;

const ORDINARY_EDITS: &str = "write";

/// What a lasting approval covers.
#[derive(PartialEq)]
pub struct Grant {
    key: String,
    /// In words, for the question about the call.
    pub covers: String,
    /// The same for a list of grants. It never has a command's arguments, which may hold a key.
    label: String,
}

impl Grant {
    pub fn for_call(tool: &str, access: &Access, ruling: &Ruling, paths: &Paths) -> Self {
        let (key, covers, label) = match access {
            Access::Other => (format!("tool {tool}"), "this tool", format!("the tool {tool}")),
            Access::Command { line, cwd } => {
                let program = line.split_whitespace().next().filter(|word| !word.contains('='));
                let label = format!("one exact `{}` command", program.unwrap_or("shell"));
                (format!("run in {} {line}", cwd.display()), "this command", label)
            }
            Access::Read(path) => {
                let label = format!("reading {}", short_path(path).display());
                (format!("read {}", path.display()), "reading this file", label)
            }
            Access::Write { path, .. }
                if *ruling == Ruling::AskIfAttended && is_ordinary(path, paths) =>
            {
                (ORDINARY_EDITS.into(), "edits in the workspace", "edits in the workspace".into())
            }
            Access::Write { path, .. } => {
                let label = format!("edits to {}", short_path(path).display());
                (format!("write {}", path.display()), "edits to this file", label)
            }
        };
        Self { key, covers: covers.into(), label }
    }

    /// For the commands that begin with these words, in this folder.
    pub fn for_prefix(words: &[String], cwd: &Path) -> Self {
        let prefix = words.join(" ");
        let covers = format!("`{prefix} …`");
        Self { key: format!("prefix {prefix}\0{}", cwd.display()), label: covers.clone(), covers }
    }
}

/// Whether the file is in the workspace, and neither hidden nor part of the environment. A write
/// to one of those could make fa or git run code later.
fn is_ordinary(path: &Path, paths: &Paths) -> bool {
    let Ok(inside) = path.strip_prefix(&paths.workspace) else { return false };
    let is_hidden = inside.iter().any(|name| name.as_encoded_bytes().starts_with(b"."));
    let file = RealPath::new(path, &paths.workspace);
    let is_in_environment = paths.home.as_deref().is_some_and(|home| file.is_in(&real_path(home)));
    !is_hidden && !is_in_environment
}

/// The approvals that last, and the mode that the person has chosen.
///
/// "Always" is kept in the user's data folder, where a project cannot plant one. Each line there
/// is a grant's digest, since a command may hold a key, and then its label.
#[derive(Debug, Default)]
pub struct Approvals {
    /// Each grant's key, with its label.
    session: BTreeMap<String, String>,
    /// `None` leaves it to the flags.
    pub mode: Option<PermissionMode>,
}

impl Approvals {
    /// The file that holds a workspace's "always" approvals.
    pub fn file(workspace: &Path) -> Option<PathBuf> {
        let name = Digest::of(workspace.as_os_str().as_encoded_bytes()).to_string();
        Some(paths::user_data("approvals")?.join(name))
    }

    fn saved(workspace: &Path) -> String {
        Self::file(workspace)
            .and_then(|file| std::fs::read_to_string(file).ok())
            .unwrap_or_default()
    }

    pub fn has(&self, grant: &Grant, workspace: &Path) -> bool {
        let accepts_edits = self.mode == Some(PermissionMode::AcceptEdits);
        if self.session.contains_key(&grant.key) || (accepts_edits && grant.key == ORDINARY_EDITS) {
            return true;
        }
        let digest = Digest::of(&grant.key).to_string();
        Self::saved(workspace).lines().any(|line| line.starts_with(&digest))
    }

    pub fn grant_for_session(&mut self, grant: &Grant) {
        self.session.insert(grant.key.clone(), grant.label.clone());
    }

    /// If it cannot be saved, it still holds for the session.
    pub fn grant_always(&mut self, grant: &Grant, workspace: &Path) -> io::Result<()> {
        Self::save(grant, workspace).inspect_err(|_| self.grant_for_session(grant))
    }

    fn save(grant: &Grant, workspace: &Path) -> io::Result<()> {
        let file =
            Self::file(workspace).ok_or_else(|| io::Error::other("there is no home folder"))?;
        if let Some(folder) = file.parent() {
            os::files::create_private_folder(folder)?;
        }
        let mut file = std::fs::OpenOptions::new().append(true).create(true).open(file)?;
        writeln!(file, "{} {}", Digest::of(&grant.key), excerpt(&grant.label, 200))
    }

    /// What is granted for the session, in words.
    pub fn session_labels(&self) -> Vec<String> {
        self.session.values().cloned().collect()
    }

    /// What is always granted in this workspace, in words.
    pub fn saved_labels(workspace: &Path) -> Vec<String> {
        let label = |line: &str| match line.split_once(' ') {
            Some((_, label)) => label.to_owned(),
            None => "an approval that was saved without a description".into(),
        };
        Self::saved(workspace).lines().map(label).collect()
    }

    /// Withdraws every grant, for the session and for always.
    pub fn revoke_all(&mut self, workspace: &Path) -> io::Result<()> {
        self.session.clear();
        match Self::file(workspace) {
            Some(file) if file.exists() => std::fs::remove_file(file),
            _ => Ok(()),
        }
    }
}
