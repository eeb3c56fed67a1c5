//! How background work reaches the screen and the person. A run or a command holds a [`UiHandle`]
//! and sends [`UiMessage`]s; only the loop that receives them touches the terminal.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::{Mutex, MutexGuard, oneshot};

use super::channel::{UiReceiver, UiSender, channel};
use super::dialog::{Choice, Dialog, DialogReply};
use super::markdown;
use super::message::{PromptRequest, UiMessage};
use super::output::Output;
use super::screen::columns;
use super::text::{BAD, BOLD, CAUTION, DIM, GOOD, Line, PLAIN, block, line, span};
use crate::environment::{Diagnostic, Diagnostics};
use crate::runtime::{Event, Observer};
use crate::tools::mcp::LoginNotice;

/// Prints and asks questions from any task or thread. Cloning is cheap.
#[derive(Clone)]
pub struct UiHandle {
    sender: UiSender,
    dialog_lock: Arc<Mutex<()>>,
    /// The person has deferred a step's question with Esc, and so is not asked the run's others.
    defers_questions: Arc<AtomicBool>,
}

/// A compiler-style message, with its `error:` or `warning:` coloured.
pub fn diagnostic_lines(text: &str) -> Vec<Line> {
    let mut lines = Vec::new();
    for row in text.lines() {
        let (marker, rest) = match row.split_once(": ") {
            Some(("error", rest)) => (span("error: ", BAD.bold()), rest),
            Some(("warning", rest)) => (span("warning: ", CAUTION.bold()), rest),
            _ => (span("", PLAIN), row),
        };
        lines.extend(block(marker, rest, PLAIN, columns()));
    }
    lines
}

impl UiHandle {
    pub(super) fn new() -> (Self, UiReceiver) {
        let (sender, receiver) = channel();
        (Self { sender, dialog_lock: Arc::default(), defers_questions: Arc::default() }, receiver)
    }

    pub(super) fn send(&self, message: UiMessage) {
        self.sender.send(message);
    }

    pub(super) fn request(&self, request: PromptRequest) {
        self.send(UiMessage::Prompt(request));
    }

    /// Shows a conversation's answers and tool calls, and its steps in the step tree.
    pub fn transcript_observer(&self) -> Observer {
        let ui = self.clone();
        Arc::new(move |event| ui.send(UiMessage::Event { lane: 0, in_transcript: true, event }))
    }

    /// Shows only the step tree and warnings. `lane` tells compared conversations apart.
    pub fn progress_observer(&self, lane: usize) -> Observer {
        let ui = self.clone();
        Arc::new(move |event| ui.send(UiMessage::Event { lane, in_transcript: false, event }))
    }

    /// Shows only warnings: for work of many runs, whose steps would be too many to show.
    pub fn warning_observer(&self) -> Observer {
        let observer = self.progress_observer(0);
        Arc::new(move |event| {
            if let Event::Warning { .. } = event {
                observer(event)
            }
        })
    }

    /// Shows `label` beside a spinner until the current work ends.
    pub fn busy(&self, label: String) {
        self.send(UiMessage::Busy(label));
    }

    /// Prints the address at which to log in to an MCP server.
    pub fn login_notice(&self) -> LoginNotice {
        let ui = self.clone();
        Box::new(move |server, page| {
            ui.print([
                line([(&format!("Log in to {server} in your browser:"), BOLD)]),
                line([(page.as_str(), PLAIN)]),
            ])
        })
    }

    /// Prints a block of lines, after a blank one.
    pub fn print<T: Into<Output>>(&self, lines: impl IntoIterator<Item = T>) {
        let mut outputs = vec![Output::Gap];
        outputs.extend(lines.into_iter().map(Into::into));
        self.send(UiMessage::Print(outputs));
    }

    pub fn markdown(&self, text: &str) {
        self.print(markdown::render(text, columns()));
    }

    /// Reports a success, after a tick.
    pub fn done(&self, text: impl AsRef<str>) {
        self.print(block(span("✓ ", GOOD), text.as_ref(), PLAIN, columns()));
    }

    /// Prints a dimmed remark.
    pub fn info(&self, text: impl AsRef<str>) {
        self.print(block(span("", PLAIN), text.as_ref(), DIM, columns()));
    }

    pub fn warn(&self, text: impl Into<String>) {
        self.diagnostics(&Diagnostic::new(text.into()).into_warning().into());
    }

    pub fn diagnostics(&self, diagnostics: &Diagnostics) {
        for text in diagnostics.rendered(false) {
            self.print(diagnostic_lines(&text));
        }
    }

    pub(super) fn is_deferring_questions(&self) -> bool {
        self.defers_questions.load(Ordering::Relaxed)
    }

    pub(super) fn defer_questions(&self) {
        self.defers_questions.store(true, Ordering::Relaxed);
    }

    pub(super) fn stop_deferring_questions(&self) {
        self.defers_questions.store(false, Ordering::Relaxed);
    }

    /// Hold this across a series of dialogs, so that two series do not alternate.
    pub(super) async fn lock_dialogs(&self) -> MutexGuard<'_, ()> {
        self.dialog_lock.lock().await
    }

    pub(super) async fn ask(&self, dialog: Dialog) -> DialogReply {
        let (reply_sender, reply) = oneshot::channel();
        self.send(UiMessage::Ask(Box::new(dialog), reply_sender));
        reply.await.unwrap_or(DialogReply::Cancelled)
    }

    /// The index of the choice. `None` if the person cancels.
    pub(super) async fn pick(&self, dialog: Dialog) -> Option<usize> {
        match self.ask(dialog).await {
            DialogReply::Picked(picked) => picked.first().copied(),
            DialogReply::Text(_) | DialogReply::Cancelled => None,
        }
    }

    /// Asks for a line of text. `None` if the person cancels.
    pub async fn ask_text(&self, question: &str) -> Option<String> {
        match self.ask(Dialog::text(question, "")).await {
            DialogReply::Text(text) => Some(text),
            DialogReply::Picked(_) | DialogReply::Cancelled => None,
        }
    }

    /// Asks for a yes or a no. `None` if the person cancels.
    pub async fn confirm(&self, question: &str, detail: Vec<Line>) -> Option<bool> {
        let choices = vec![Choice::keyed('y', "Yes"), Choice::keyed('n', "No")];
        let picked = self.pick(Dialog::pick(question, choices, 0).with_detail(detail)).await?;
        Some(picked == 0)
    }

    /// As [`Self::confirm`], for a lasting permission: the `y` needs an Enter.
    pub async fn confirm_grant(&self, question: &str, detail: Vec<Line>) -> Option<bool> {
        let yes = Choice { needs_enter: true, ..Choice::keyed('y', "Yes") };
        let mut dialog = Dialog::pick(question, vec![yes, Choice::keyed('n', "No")], 0);
        dialog.is_consent = true;
        let picked = self.pick(dialog.with_detail(detail)).await?;
        Some(picked == 0)
    }
}
