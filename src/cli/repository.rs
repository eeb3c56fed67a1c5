//! Finds a repository's environment from one of its sub-folders.

use std::path::{Path, PathBuf};

use super::common::Common;
use super::console::Console;
use crate::environment::Diagnostic;
use crate::environment::paths::{self, HOME_FOLDER, Paths};

/// At a terminal, makes the repository's environment the one in use. A script goes on with the
/// current folder, since it must do the same wherever it is checked out, and gets a warning.
pub fn find_environment_in_parents(common: &mut Common, console: Console) {
    if common.workspace.is_some() || common.config_path.is_some() {
        return;
    }
    let Ok(current) = Path::new(".").canonicalize() else { return };
    let Some(workspace) = workspace_above(&current) else { return };
    let Ok(here) = Paths::find(&common.options()) else { return };
    let Some(home) = &here.home else { return };
    if here.is_home_given || here.config.is_some() || has_cards_or_config(home) {
        return;
    }
    let environment = workspace.join(HOME_FOLDER);
    // A folder that has sessions of its own keeps them within reach.
    if console.is_attended() && !home.exists() {
        console.note(&format!("Using {}, and working in its folder.", environment.display()));
        common.workspace = Some(workspace);
        return;
    }
    let folder = workspace.to_string_lossy();
    let folder = shlex::try_quote(&folder).unwrap_or_default();
    let warning = Diagnostic::file_warning(&environment, "it is not read from a sub-folder");
    console.diagnostics(&warning.help(format!("to use it, add --workspace {folder}")).into());
}

fn has_cards_or_config(home: &Path) -> bool {
    home.join("agent-cards").is_dir()
        || paths::CONFIG_NAMES.iter().any(|it| home.join(it).is_file())
}

/// The nearest folder above `start`, in the same repository, that has an environment.
fn workspace_above(start: &Path) -> Option<PathBuf> {
    let depth = start.ancestors().position(|folder| folder.join(".git").exists())?;
    let mut above = start.ancestors().take(depth + 1).skip(1);
    let found = above.find(|folder| has_cards_or_config(&folder.join(HOME_FOLDER)))?;
    // The one in the user's home folder holds their global plugins.
    (Some(found) != paths::user_home().as_deref()).then(|| found.into())
}
