//! A *dialog* is one question for the person: a list to pick from, or a text field. Trust,
//! approvals, forms and pickers are all made of these.
//!
//! A *shortcut* is a choice's letter. A question may open while a message is being typed, so the
//! letter is only *pending* until a pause or an Enter shows that it does not begin a word.

mod keys;
#[cfg(test)]
mod tests;
mod view;

use std::collections::BTreeSet;
use std::time::Instant;

pub use keys::{confirms_shortcut, continues_text};

use super::editor::Editor;
use super::text::Line;

/// One row of a list to pick from.
#[derive(Clone, Debug, Default)]
pub struct Choice {
    pub label: String,
    pub about: String,
    /// A letter that picks it, when a pause or Enter follows.
    pub key: Option<char>,
    /// It grants something lasting, so a pause after its letter is not enough.
    pub needs_enter: bool,
}

impl Choice {
    pub fn new(label: impl Into<String>, about: impl Into<String>) -> Self {
        Self { label: label.into(), about: about.into(), ..Self::default() }
    }

    pub fn keyed(key: char, label: impl Into<String>) -> Self {
        Self { key: Some(key), ..Self::new(label, "") }
    }
}

/// A question, with the answer so far.
#[derive(Default)]
pub struct Dialog {
    pub title: String,
    /// What the question is about, in a few words after the title.
    pub subject: Option<String>,
    /// Printed into the transcript first, so that all of it can be read however long it is.
    pub detail: Vec<Line>,
    /// A few words under the title.
    pub help: Option<String>,
    /// The answer leaves no line in the transcript.
    pub is_transient: bool,
    /// It asks for permission, which keys typed before it opened must not give.
    pub is_consent: bool,
    /// Cancelling it cancels the turn that asks.
    pub stops_turn: bool,
    /// What was wrong with the last answer.
    pub problem: Option<String>,
    /// What Esc does, if "cancels" would not say it.
    pub escape_hint: Option<&'static str>,
    /// The answer may have several lines.
    is_multiline: bool,
    /// The answer is a secret such as an API key, and is never shown.
    is_secret: bool,
    /// With none, the answer is text.
    choices: Vec<Choice>,
    /// `Some` when several may be picked.
    ticked: Option<BTreeSet<usize>>,
    /// A position among the choices that match.
    cursor: usize,
    /// The answer, or what the choices are filtered by.
    editor: Editor,
    pending: Option<PendingShortcut>,
}

/// A shortcut's letter, until what follows shows whether it is an answer or begins a word.
#[derive(Clone, Copy)]
struct PendingShortcut {
    letter: char,
    choice: usize,
    /// When it becomes the answer. `None` if only Enter makes it so.
    deadline: Option<Instant>,
}

#[derive(Debug, PartialEq)]
pub enum DialogReply {
    /// Indexes into the whole list of choices, however it was filtered.
    Picked(Vec<usize>),
    Text(String),
    Cancelled,
}

impl Dialog {
    /// Asks for one of `choices`, with the cursor on the one at index `first`.
    pub fn pick(title: impl Into<String>, choices: Vec<Choice>, first: usize) -> Self {
        Self { title: title.into(), choices, cursor: first, ..Self::default() }
    }

    /// Asks for any number of `choices`.
    pub fn multi_select(
        title: impl Into<String>,
        choices: Vec<Choice>,
        ticked: BTreeSet<usize>,
    ) -> Self {
        Self { ticked: Some(ticked), ..Self::pick(title, choices, 0) }
    }

    /// Asks for text.
    pub fn text(title: impl Into<String>, initial: &str) -> Self {
        let mut dialog = Self::pick(title, Vec::new(), 0);
        dialog.editor.set(initial);
        dialog
    }

    /// Asks for text that may have several lines.
    pub fn multiline(title: impl Into<String>, initial: &str) -> Self {
        Self { is_multiline: true, ..Self::text(title, initial) }
    }

    /// Asks for text that must not appear on the screen.
    pub fn secret(title: impl Into<String>) -> Self {
        Self { is_secret: true, is_transient: true, ..Self::text(title, "") }
    }

    /// The answer so far, if it is one that the person's own editor may be opened on.
    pub fn multiline_draft(&self) -> Option<String> {
        self.is_multiline.then(|| self.editor.expanded())
    }

    /// The shortcut that has been typed, and is not yet an answer.
    pub fn pending_letter(&self) -> Option<char> {
        self.pending.map(|pending| pending.letter)
    }

    /// When to give this an [`Input::Pause`](super::keyboard::Input::Pause), if no key comes first.
    pub fn shortcut_deadline(&self) -> Option<Instant> {
        self.pending?.deadline
    }

    pub fn set_draft(&mut self, text: &str) {
        self.pending = None;
        self.editor.take();
        self.editor.set(text);
    }

    pub fn with_detail(self, detail: Vec<Line>) -> Self {
        Self { detail, ..self }
    }

    /// The indexes of the choices that match what was typed. A list with shortcuts is not filtered.
    fn matching(&self) -> Vec<usize> {
        if self.has_shortcuts() {
            return (0..self.choices.len()).collect();
        }
        let filter = self.editor.text().to_lowercase();
        let matches = |index: &usize| {
            let Choice { label, about, .. } = &self.choices[*index];
            format!("{label} {about}").to_lowercase().contains(&filter)
        };
        (0..self.choices.len()).filter(matches).collect()
    }

    fn has_shortcuts(&self) -> bool {
        self.choices.iter().any(|choice| choice.key.is_some())
    }
}
