//! The paths that a journal saves for its cards, config and skills.
//!
//! They are saved relative to the workspace, so that a resume or a replay in another checkout
//! reads that checkout's files.

use std::path::{Component, Path, PathBuf};

use super::{Options, paths};

impl Options {
    /// These options as a journal saves them.
    pub fn with_relative_paths(&self, workspace: &Path) -> Self {
        let checkout = checkout_of(workspace);
        self.with_paths(|given| {
            let path = paths::locate(workspace, given);
            if path.starts_with(checkout) { relative_to(workspace, &path) } else { path }
        })
    }

    /// Saved options, with their paths found in `workspace` wherever fa is started.
    pub fn resolved_in(&self, workspace: &Path) -> Self {
        self.with_paths(|saved| {
            let path = workspace.join(saved);
            // Older journals hold paths as they were typed, from a folder that is not known.
            if path.exists() { path } else { saved.into() }
        })
    }

    /// The given files and folders that lie outside the workspace's checkout.
    pub fn paths_outside(&self, workspace: &Path) -> Vec<PathBuf> {
        let checkout = checkout_of(workspace);
        let mut outside = Vec::new();
        self.with_paths(|given| {
            let path = paths::locate(workspace, given);
            if path.exists() && !path.starts_with(checkout) {
                outside.push(path.clone());
            }
            path
        });
        outside
    }

    fn with_paths(&self, mut convert: impl FnMut(&Path) -> PathBuf) -> Self {
        let mut options = self.clone();
        let lists = [&mut options.cards, &mut options.tool_cards, &mut options.skills];
        for path in lists.into_iter().flatten().chain(&mut options.config) {
            *path = convert(path);
        }
        // An instruction may also be a URL, or the text itself.
        if let Some(instruction) = &mut options.instruction {
            let converted = convert(Path::new(instruction));
            let is_file = Path::new(instruction).is_file() || converted.is_file();
            if is_file && let Some(converted) = converted.to_str() {
                *instruction = converted.into();
            }
        }
        options
    }
}

/// The git checkout that holds the workspace, or else the workspace itself.
fn checkout_of(workspace: &Path) -> &Path {
    workspace.ancestors().find(|folder| folder.join(".git").exists()).unwrap_or(workspace)
}

/// Both paths are absolute.
fn relative_to(base: &Path, path: &Path) -> PathBuf {
    let shared = base.components().zip(path.components()).take_while(|(a, b)| a == b).count();
    let up = base.components().skip(shared).map(|_| Component::ParentDir);
    let relative: PathBuf = up.chain(path.components().skip(shared)).collect();
    if relative.as_os_str().is_empty() { ".".into() } else { relative }
}
