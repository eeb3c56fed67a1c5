//! Completion: what the word before the cursor could become.

use std::path::Path;

use super::file_search::FileIndex;
use super::mentions::{mention_of, opens_with_path};
use super::state::PromptState;
use crate::commands::slash::{self, ArgumentKind, Caller};
use crate::environment::paths;
use crate::model::catalogue;

/// A folder is read only this far, because this runs with each key.
const MAX_FOLDER_ENTRIES: usize = 5000;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Completion {
    /// The byte offset at which the word begins.
    pub from: usize,
    pub candidates: Vec<Candidate>,
    /// The word is a name or a mention, which Enter completes rather than sends unfinished.
    pub is_name: bool,
    /// The candidates come from a list of files, which may be brought up to date.
    pub searches_files: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Candidate {
    /// Replaces the whole word.
    pub text: String,
    pub about: String,
}

impl Candidate {
    pub fn new(text: impl Into<String>, about: impl Into<String>) -> Self {
        Self { text: text.into(), about: about.into() }
    }
}

/// What asked for the completion. Only Tab offers paths in ordinary text.
#[derive(Clone, Copy, PartialEq)]
pub enum Trigger {
    Typing,
    Tab,
}

pub fn complete(
    before_cursor: &str,
    state: &PromptState,
    index: &FileIndex,
    trigger: Trigger,
) -> Completion {
    let before_word = before_cursor.trim_end_matches(|letter: char| !letter.is_whitespace());
    let word = &before_cursor[before_word.len()..];
    let workspace = &state.environment().paths.workspace;
    let sigil = ["##", "#", "/"]
        .into_iter()
        .find(|sigil| before_word.is_empty() && word.starts_with(sigil));

    if word.starts_with('@') && !before_word.starts_with(['/', '!']) {
        let candidates = mention_candidates(state, index, word, before_word.is_empty());
        return Completion {
            from: before_word.len(),
            candidates,
            is_name: true,
            searches_files: true,
        };
    }
    let mut candidates = if sigil == Some("/") {
        command_names(state, &word[1..])
    } else if let Some(sigil) = sigil {
        agent_names(state, sigil)
    } else if let Some(path) = word.strip_prefix("^file:") {
        files(workspace, "^file:", path)
    } else if let Some(kind) = first_argument_kind(before_word) {
        arguments(kind, state, word)
    } else if trigger == Trigger::Tab {
        files(workspace, "", word)
    } else {
        Vec::new()
    };
    let typed = word.to_lowercase();
    candidates.retain(|candidate| candidate.text.to_lowercase().starts_with(&typed));
    // An exact match goes first.
    candidates.sort_by_key(|candidate| candidate.text != word);
    Completion {
        from: before_word.len(),
        candidates,
        is_name: sigil.is_some(),
        searches_files: false,
    }
}

/// What `@word` could become: a file, or at the start of a message an agent too.
fn mention_candidates(
    state: &PromptState,
    index: &FileIndex,
    word: &str,
    opens_message: bool,
) -> Vec<Candidate> {
    let workspace = &state.environment().paths.workspace;
    let query = &word[1..];
    let mut candidates = if opens_message { agent_names(state, "@") } else { Vec::new() };
    candidates.retain(|agent| agent.text.to_lowercase().starts_with(&word.to_lowercase()));

    let mut found = index.search(query);
    // A path that leaves the workspace, or enters an ignored folder, is completed a name at a time.
    if query.contains('/') && (found.is_empty() || query.starts_with(['/', '~', '.'])) {
        found = files(workspace, "", query).into_iter().map(|file| file.text).collect();
    }
    candidates.extend(found.iter().map(|path| Candidate::new(mention_of(path), "")));

    // An exact match goes first, so that Enter sends it as it is.
    let is_listed = candidates.iter().any(|candidate| candidate.text == word);
    let is_file = opens_with_path(word, workspace) && !paths::resolve(workspace, query).is_dir();
    if is_file && !is_listed && !candidates.is_empty() {
        candidates.push(Candidate::new(word, ""));
    }
    candidates.sort_by_key(|candidate| candidate.text != word);
    candidates
}

/// What the word is, if nothing but a command's name stands before it.
fn first_argument_kind(before_word: &str) -> Option<ArgumentKind> {
    let (name, rest) = before_word.strip_prefix('/')?.split_once(' ')?;
    if !rest.trim().is_empty() {
        return None;
    }
    Some(slash::find(name, Caller::Terminal)?.argument)
}

fn command_names(state: &PromptState, typed: &str) -> Vec<Candidate> {
    let prefix = typed.to_lowercase();
    let mut candidates = Vec::new();
    for command in slash::offered_to(Caller::Terminal) {
        // One row a command, under the name that fits best.
        let exact = command.names().find(|name| *name == typed);
        if let Some(name) = exact.or(command.names().find(|name| name.starts_with(&prefix))) {
            candidates.push(Candidate::new(format!("/{name}"), command.about));
        }
    }
    for command in state.conversation.runtime().user_commands(&state.agent) {
        candidates.push(Candidate::new(format!("/{}", command.name), command.description));
    }
    candidates
}

fn agent_names(state: &PromptState, sigil: &str) -> Vec<Candidate> {
    let mut candidates = Vec::new();
    for card in state.environment().cards.valid().filter(|card| !card.tool_only) {
        let about = card.description.as_deref().unwrap_or(card.type_name());
        candidates.push(Candidate::new(format!("{sigil}{}", card.name), about));
    }
    candidates
}

fn arguments(kind: ArgumentKind, state: &PromptState, word: &str) -> Vec<Candidate> {
    let environment = state.environment();
    let bare = |text: &str| Candidate::new(text, "");
    match kind {
        ArgumentKind::Free => Vec::new(),
        ArgumentKind::Words(words) => words.iter().copied().map(bare).collect(),
        ArgumentKind::Agent => agent_names(state, ""),
        ArgumentKind::Path => files(&environment.paths.workspace, "", word),
        ArgumentKind::Model => {
            let overlays = environment.config.models.overlays.keys().map(|name| bare(name));
            let aliases = catalogue::aliases().map(|(alias, model)| Candidate::new(alias, model));
            overlays.chain(aliases).collect()
        }
        ArgumentKind::ConfiguredServer => {
            environment.config.servers.keys().map(|name| bare(name)).collect()
        }
        ArgumentKind::ConnectedServer => {
            state.servers().iter().map(|server| bare(&server.spec.name)).collect()
        }
    }
}

/// The paths that begin with `typed`, each after `prefix`. Hidden files need their dot typed.
fn files(workspace: &Path, prefix: &str, typed: &str) -> Vec<Candidate> {
    let (folder, name_start) = match typed.rfind('/') {
        Some(slash) => typed.split_at(slash + 1),
        None => ("", typed),
    };
    let Ok(entries) = paths::resolve(workspace, folder).read_dir() else { return Vec::new() };
    let mut candidates = Vec::new();
    for entry in entries.flatten().take(MAX_FOLDER_ENTRIES) {
        let Ok(name) = entry.file_name().into_string() else { continue };
        let is_hidden = name.starts_with('.') && name_start.is_empty();
        if name.starts_with(name_start) && !is_hidden {
            let slash = if entry.path().is_dir() { "/" } else { "" };
            candidates.push(Candidate::new(format!("{prefix}{folder}{name}{slash}"), ""));
        }
    }
    candidates.sort_by(|left, right| left.text.cmp(&right.text));
    candidates
}
