//! Where a sandboxed command may write.

use std::path::{Path, PathBuf};

use crate::encoding::text_file::read_regular;
use crate::environment::paths::{self, HOME_FOLDER, Paths, real_path};

/// What in a git folder names programs that git will run, or leads git to another folder.
const GIT_SETTINGS: [&str; 5] = ["hooks", "config", "config.worktree", "commondir", "gitdir"];

/// The folders that may be written to, and the exceptions. All paths are real ones.
#[derive(Debug, Default)]
pub struct WritePolicy {
    pub writable: Vec<PathBuf>,
    /// Read-only exceptions inside those: settings that decide what runs outside the sandbox.
    pub protected: Vec<PathBuf>,
}

impl WritePolicy {
    /// The workspace and its git repository, less fa's and git's settings.
    pub fn of_workspace(paths: &Paths) -> Self {
        let workspace = &paths.workspace;
        let mut writable = vec![workspace.clone()];
        let mut settings = vec![workspace.join(HOME_FOLDER)];
        settings
            .extend([&paths.home, &paths.config, &paths.secrets].into_iter().flatten().cloned());
        // These are in the workspace when that is the user's home folder.
        settings.extend(paths::user_settings());
        settings.extend(paths::user_data(""));

        let dot_git = workspace.join(".git");
        if dot_git.is_dir() {
            settings.extend(GIT_SETTINGS.map(|name| dot_git.join(name)));
        } else if let Some(linked) = LinkedRepository::of(workspace) {
            settings.push(dot_git);
            settings.extend(GIT_SETTINGS.map(|name| linked.own.join(name)));
            settings.extend(GIT_SETTINGS.map(|name| linked.common.join(name)));
            writable.push(linked.common);
        }

        let mut protected: Vec<_> = settings.iter().map(|path| real_path(path)).collect();
        protected.retain(|path| {
            writable.iter().any(|folder| path.starts_with(folder) && path != folder)
        });
        protected.sort();
        protected.dedup();
        Self { writable, protected }
    }

    pub fn allows_write(&self, path: &Path) -> bool {
        let is_within = |roots: &[PathBuf]| roots.iter().any(|root| path.starts_with(root));
        is_within(&self.writable) && !is_within(&self.protected)
    }
}

/// The git folders of a linked worktree or a submodule, which lie outside its checkout.
struct LinkedRepository {
    /// Holds the checkout's index and HEAD.
    own: PathBuf,
    /// Holds the objects and refs, and `own`.
    common: PathBuf,
}

impl LinkedRepository {
    /// A command could have written the `.git` file, so it is believed only if the folder that it
    /// names is outside the workspace and points back.
    fn of(workspace: &Path) -> Option<Self> {
        let dot_git = workspace.join(".git");
        let link = read(&dot_git)?;
        let own = real_path(&workspace.join(link.strip_prefix("gitdir:")?.trim()));
        if own.starts_with(workspace) {
            return None;
        }
        let leads_to = |path: &str| real_path(&own.join(path.trim()));
        if let Some(back_link) = read(&own.join("gitdir")) {
            let worktrees = own.parent().filter(|folder| folder.ends_with("worktrees"))?;
            let common = worktrees.parent()?.to_owned();
            return (leads_to(&back_link) == dot_git).then_some(Self { own, common });
        }
        let config = read(&own.join("config"))?;
        let checkout = config.lines().find_map(|line| line.trim().strip_prefix("worktree ="))?;
        (leads_to(checkout) == workspace).then(|| Self { common: own.clone(), own })
    }
}

fn read(file: &Path) -> Option<String> {
    String::from_utf8(read_regular(file).ok()?).ok()
}
