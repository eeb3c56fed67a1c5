//! What background work can send to the screen.

use tokio::sync::oneshot;

use super::dialog::{Dialog, DialogReply};
use super::output::Output;
use super::transcript::SavedTranscript;
use crate::os::pseudo_terminal::Recording;
use crate::runtime::Event;
use crate::session::{History, StepKey};

pub enum UiMessage {
    Event {
        /// Which of the compared conversations it is from, or 0.
        lane: usize,
        /// Otherwise it feeds only the step tree.
        in_transcript: bool,
        event: Event,
    },
    Print(Vec<Output>),
    Ask(Box<Dialog>, oneshot::Sender<DialogReply>),
    /// The person has approved or denied this tool call.
    ApprovalAnswered {
        step: StepKey,
        /// Its dialog had the diff of a write.
        showed_diff: bool,
    },
    /// What the current command is waiting for, shown beside a spinner.
    Busy(String),
    Prompt(PromptRequest),
}

/// What only the interactive prompt can do. A one-shot run ignores these.
pub enum PromptRequest {
    /// Puts text in the input, before whatever has been typed there.
    SetInput(String),
    /// Shows a tool call whole: by its number, or the latest.
    ShowOutput(Option<usize>),
    /// Shows an agent's history, less its first `skipped` turns.
    ShowHistory {
        agent: String,
        history: History,
        skipped: usize,
    },
    /// Shows what a failed run had as its answer.
    ShowPartialAnswer {
        agent: String,
        text: String,
    },
    /// A session has been opened, with this in its journal.
    Restore(SavedTranscript),
    /// Hands the terminal to a shell command, or with an empty one to the shell.
    RunInTerminal(String),
    /// The same, and replies with what the command printed.
    RunAndRecord(String, oneshot::Sender<Recording>),
    /// The workspace's files have been listed for the `@` menu.
    FilesListed,
    Copy(String),
    /// Sends an escape sequence that has the terminal copy, where no clipboard program could.
    CopyByTerminal(String),
    /// With `--watch`: a card or the config has changed.
    EnvironmentChanged,
    Redraw,
    Exit,
}
