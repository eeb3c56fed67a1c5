//! Notices agents that are written in Python for fast-agent, which fa cannot load.

use std::path::Path;

use super::{Diagnostic, paths, short_path};

/// A large folder of Python must not slow every start.
const MAX_FILES: usize = 50;
const MAX_FILE_BYTES: u64 = 256 * 1024;

/// A warning that says how to turn the workspace's Python agents into cards, if it has any.
pub fn migration_warning(workspace: &Path) -> Option<Diagnostic> {
    let files = paths::list(workspace).ok()?.into_iter();
    let mut scripts = files.filter(|file| paths::has_extension(file, &["py"])).take(MAX_FILES);
    let app = scripts.find(|script| defines_agents(script))?;
    let name = short_path(&app).to_string_lossy();
    let command =
        format!("uv run {} --dump .fast-agent/agent-cards", shlex::try_quote(&name).ok()?);
    let warning = Diagnostic::file_warning(&app, "fa runs cards, not agents written in Python");
    Some(warning.help(format!("fast-agent writes their cards with `{command}`")))
}

fn defines_agents(script: &Path) -> bool {
    let is_small =
        script.metadata().is_ok_and(|file| file.is_file() && file.len() < MAX_FILE_BYTES);
    if !is_small {
        return false;
    }
    let Ok(text) = std::fs::read_to_string(script) else { return false };
    text.contains("FastAgent(") && text.lines().any(|line| line.trim_start().starts_with('@'))
}
