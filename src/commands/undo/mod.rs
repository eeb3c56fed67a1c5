//! `/undo` and `/diff`: taking turns back, with the files that their file tools wrote.
//!
//! Here a *turn* is a run that a message started. Functions that touch files may block.

mod files;

use std::collections::BTreeSet;
use std::io;
use std::path::{Component, PathBuf};
use std::sync::Arc;

use indexmap::{IndexMap, IndexSet};

pub use files::{FileDiff, Restoration};

use crate::message::{Arguments, Part};
use crate::runtime::Conversation;
use crate::session::record::{End, Millis, Record, ToolStart, UNDONE};
use crate::session::undo_log::{FileChange, UndoLog};
use crate::session::{Change, Effect, Session, SessionState};
use crate::text::excerpt;
use crate::tools::permissions::read_only::changes_nothing;

const FILE_TOOLS: [&str; 2] = ["write_text_file", "edit_file"];
/// fa's own tools that change nothing. Of another tool, a journal tells only that it is repeatable.
const READING_TOOLS: [&str; 8] = [
    "read_text_file",
    "read_skill",
    "search_knowledge",
    "recall",
    "slash_command",
    "get_resource",
    "find_tools",
    "__human_input",
];

/// A turn that can be undone.
#[derive(Clone)]
pub struct UndoableTurn {
    run: u32,
    /// Earlier than `run` if that is a redo.
    first_run: u32,
    pub agent: String,
    /// What was typed.
    pub message: String,
    pub attachments: Vec<Part>,
    pub at: Millis,
}

/// What an undo did, and what it could not.
pub struct Undone {
    pub files: Vec<(PathBuf, Restoration)>,
    /// The calls whose effects, if they had any, are still there.
    pub other_calls: Vec<String>,
    /// Why the files that are not restored could not be noted for a later session's `/diff`.
    pub log_error: Option<io::Error>,
}

/// What a session has changed.
pub struct SessionDiff {
    /// How each file that the session wrote differs now from how the session found it.
    pub files: Vec<FileDiff>,
    /// The calls that may have changed other files.
    pub other_calls: Vec<String>,
}

/// A tool call that was made.
struct MadeCall {
    run: u32,
    start: Arc<ToolStart>,
    /// False also if it has no result, and so may have succeeded.
    has_failed: bool,
}

/// A session's turns and the changes that they made.
#[derive(Clone)]
pub struct Timeline {
    session: Arc<Session>,
    changes: UndoLog,
}

impl Timeline {
    pub fn of(conversation: &Conversation) -> Self {
        let session = conversation.session().clone();
        let changes = session.undo_log(&conversation.environment().paths.workspace);
        Self { session, changes }
    }

    /// The latest comes first.
    pub fn turns(&self) -> Vec<UndoableTurn> {
        self.session.read(|state| {
            let mut turns = Vec::new();
            for run in state.standing_runs() {
                // A run with no input is a compaction.
                let Some(input) = run.input.last() else { continue };
                let (message, attachments) = match &input.message.parts[..] {
                    [Part::Text { text, .. }, attached @ ..] => (text.clone(), attached.to_vec()),
                    attached => (String::new(), attached.to_vec()),
                };
                let redone = state.redone_runs(run.start.redo.as_ref());
                turns.push(UndoableTurn {
                    run: run.start.run,
                    first_run: redone.map(|it| it.start.run).min().unwrap_or(run.start.run),
                    agent: run.start.agent.clone(),
                    message,
                    attachments,
                    at: run.start.at,
                });
            }
            turns.reverse();
            turns
        })
    }

    /// The changes that no undo has covered, from `first_run` on, by file.
    fn changes_since(&self, first_run: u32) -> io::Result<IndexMap<PathBuf, Vec<FileChange>>> {
        let runs: BTreeSet<u32> = self.session.read(|state| {
            let runs = state.runs.range(first_run..).filter(|(_, run)| !run.is_undone());
            runs.map(|(number, _)| *number).collect()
        });
        let mut by_file = IndexMap::<_, Vec<_>>::new();
        for change in self.changes.all()? {
            if runs.contains(&change.run) && !change.outlasted_undo {
                by_file.entry(change.path.clone()).or_default().push(change);
            }
        }
        Ok(by_file)
    }

    /// The files that going back to before `turn` would put back.
    pub fn files_since(&self, turn: &UndoableTurn) -> io::Result<Vec<PathBuf>> {
        Ok(self.changes_since(turn.first_run)?.into_keys().collect())
    }

    /// Those among them that need the person's confirmation: hidden files, and files outside the
    /// workspace. A session that came with the project could otherwise write them by an undo.
    pub fn sensitive_files_since(&self, turn: &UndoableTurn) -> io::Result<Vec<PathBuf>> {
        let is_ordinary = |part: Component| match part {
            Component::Normal(name) => !name.as_encoded_bytes().starts_with(b"."),
            _ => false,
        };
        let mut by_file = self.changes_since(turn.first_run)?;
        by_file.retain(|path, changes| {
            !path.components().all(is_ordinary) && changes.iter().any(|change| !change.is_own)
        });
        Ok(by_file.into_keys().collect())
    }

    /// Takes back `turn` and all after it. The files come first, so that an undo that is cut short
    /// can be given again.
    pub fn undo(&self, turn: &UndoableTurn) -> io::Result<Undone> {
        let by_file = self.changes_since(turn.first_run)?;
        let other_calls = self.other_calls(turn.first_run, &by_file);
        let mut files = Vec::new();
        let mut log_error = None;
        // The latest first, so that a folder is empty by the time that its first file is removed.
        for (path, changes) in by_file.iter().rev() {
            let restoration = files::restore(&self.changes, path, changes);
            if !matches!(restoration, None | Some(Restoration::Restored | Restoration::Removed)) {
                log_error = self.changes.record_outlasting(changes).err().or(log_error);
            }
            files.extend(restoration.map(|restoration| (path.clone(), restoration)));
        }
        files.reverse();
        self.undo_messages(turn);
        Ok(Undone { files, other_calls, log_error })
    }

    fn undo_messages(&self, turn: &UndoableTurn) {
        let session = &self.session;
        let mut before = session.read(|state| state.histories_before(turn.run));
        // Every history is written whole, since the user may have cleared or loaded one meanwhile.
        for agent in session.read(SessionState::histories).keys() {
            let entries = before.remove(agent).unwrap_or_default().entries().collect();
            session.change_history(None, agent, &Change::Replace(entries));
        }
        for record in session.read(|state| undone_ends(state, turn.first_run)) {
            session.append(record);
        }
    }

    pub fn diff(&self) -> io::Result<SessionDiff> {
        let mut by_file = self.changes_since(0)?;
        for change in self.changes.all()?.into_iter().filter(|change| change.outlasted_undo) {
            let changes = by_file.entry(change.path.clone()).or_default();
            changes.insert(changes.partition_point(|it| it.run <= change.run), change);
        }
        let diffs = by_file.iter().filter_map(|(path, it)| files::diff(&self.changes, path, it));
        Ok(SessionDiff { files: diffs.collect(), other_calls: self.other_calls(0, &by_file) })
    }

    /// The calls since `first_run` that may have had an effect which the `logged` changes lack.
    fn other_calls(
        &self,
        first_run: u32,
        logged: &IndexMap<PathBuf, Vec<FileChange>>,
    ) -> Vec<String> {
        let logged_runs: BTreeSet<u32> = logged.values().flatten().map(|it| it.run).collect();
        let mut calls = IndexSet::new();
        let made = self.session.read(|state| calls_since(state, first_run));
        for MadeCall { run, start, has_failed } in made {
            let tool = start.tool.as_deref().unwrap_or(&start.name);
            // A session from before there was a log has writes that are not in it.
            let is_covered =
                FILE_TOOLS.contains(&tool) && (logged_runs.contains(&run) || has_failed);
            if !is_covered && !READING_TOOLS.contains(&tool) {
                calls.extend(describe(tool, &start.arguments));
            }
        }
        let secrets = self.session.secrets();
        calls.iter().map(|call| excerpt(&secrets.mask(call), 100)).collect()
    }
}

/// The records that end each run from `first_run` on again, as undone.
fn undone_ends(state: &SessionState, first_run: u32) -> Vec<Record> {
    let mut records = Vec::new();
    for (number, run) in state.runs.range(first_run..).filter(|(_, run)| !run.is_undone()) {
        // The trace keeps the run's time.
        let at = run.latest.end.as_ref().map_or(run.start.at, |end| end.at);
        let end = End { status: UNDONE.into(), answer: None, is_json: false, error: None, at };
        records.push(Record::RunEnd { run: *number, end });
    }
    records
}

/// The tool calls from `first_run` on, less questions and calls that were refused.
fn calls_since(state: &SessionState, first_run: u32) -> Vec<MadeCall> {
    let mut calls = Vec::new();
    for (number, run) in state.runs.range(first_run..).filter(|(_, run)| !run.is_undone()) {
        for step in &run.latest.effects {
            if let Some(Effect::Tool { start, end }) = state.effect(step)
                && start.refused.is_none()
                && start.question.is_none()
            {
                let mut results = end.iter().flat_map(|(entry, _)| entry.message.results());
                let has_failed = results.any(|result| result.output.is_error);
                calls.push(MadeCall { run: *number, start: start.clone(), has_failed });
            }
        }
    }
    calls
}

/// `None` for a command that only reads.
fn describe(tool: &str, arguments: &Arguments) -> Option<String> {
    let Arguments::Object(fields) = arguments else { return None };
    let text = |name| fields.get(name).and_then(|value| value.as_str());
    match (tool, text("command"), text("path")) {
        ("execute" | "process" | "run", Some(line), _) if changes_nothing(line) => None,
        ("execute" | "process" | "run", Some(line), _) => Some(format!("$ {line}")),
        ("process", None, _) => None,
        (_, _, Some(path)) => Some(format!("{tool} {path}")),
        _ => Some(tool.into()),
    }
}
