//! Sessions that fast-agent saved: a `session.json`, and a `history_AGENT.json` for each agent.

use std::path::Path;

use serde_json::Value;

use super::{Change, Entry, Session, SessionError};
use crate::encoding;
use crate::environment::{paths, short_path};
use crate::message::history_json;

pub const SESSION_FILE: &str = "session.json";

/// Copies the histories into `session`, the active agent's last.
pub fn copy(session_file: &Path, session: &Session) -> Result<(), SessionError> {
    let manifest: Value = serde_json::from_str(&read(session_file)?).unwrap_or_default();
    let folder = session_file.parent().unwrap_or(session_file);
    let mut histories = Vec::new();
    for path in paths::list(folder).unwrap_or_default() {
        let file_name = path.file_name().unwrap_or_default().to_string_lossy();
        let Some(agent) = owner_of(&file_name, &manifest) else { continue };
        let messages = history_json::parse(&read(&path)?).map_err(|reason| {
            SessionError::Import { path: short_path(&path).into(), reason: reason.to_string() }
        })?;
        histories.push((agent.to_owned(), messages));
    }

    let active_agent = manifest["continuation"]["active_agent"].as_str();
    let active_agent = active_agent.or(manifest["metadata"]["agent_name"].as_str());
    histories.sort_by_key(|(agent, _)| Some(agent.as_str()) == active_agent);
    for (agent, messages) in histories {
        let entries = messages.into_iter().map(Entry::new).collect();
        session.change_history(None, &agent, &Change::Replace(entries));
    }
    Ok(())
}

fn read(path: &Path) -> Result<String, SessionError> {
    encoding::read(path, usize::MAX).map_err(|error| SessionError::io("read", path, error))
}

/// The agent whose current history the file holds, if it holds one.
fn owner_of<'a>(file_name: &'a str, manifest: &'a Value) -> Option<&'a str> {
    // The manifest comes first, because a file's name drops an agent's unusual characters.
    for (name, agent) in manifest["continuation"]["agents"].as_object().into_iter().flatten() {
        if agent["history_file"] == file_name {
            return Some(name);
        }
    }
    let name = file_name.strip_prefix("history_")?.strip_suffix(".json")?;
    (!name.ends_with("_previous")).then_some(name)
}
