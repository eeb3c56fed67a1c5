//! One question for the person. Trust, approvals, forms and pickers are all made of these.

use std::collections::BTreeSet;

use crossterm::event::{KeyCode, KeyEvent, KeyModifiers};

use super::editor::Editor;
use super::keyboard::{Input, is_control};
use super::screen::Live;
use super::text::{ACCENT, BAD, BOLD, DIM, Line, PLAIN, block, line, span};

const MOST_ROWS: usize = 10;

#[derive(Clone, Debug, Default)]
pub struct Choice {
    pub label: String,
    pub about: String,
    /// A letter that picks it at once.
    pub key: Option<char>,
}

impl Choice {
    pub fn new(label: impl Into<String>, about: impl Into<String>) -> Self {
        Self { label: label.into(), about: about.into(), key: None }
    }

    pub fn keyed(key: char, label: impl Into<String>) -> Self {
        Self { key: Some(key), ..Self::new(label, "") }
    }
}

#[derive(Default)]
pub struct Dialog {
    pub title: String,
    /// Printed into the transcript first, so that all of it can be read however long it is.
    pub detail: Vec<Line>,
    /// What was wrong with the last answer.
    pub problem: Option<String>,
    /// With none, the answer is text.
    choices: Vec<Choice>,
    /// `Some` when several may be picked.
    ticked: Option<BTreeSet<usize>>,
    /// A position among the choices that match.
    cursor: usize,
    /// The answer, or what the choices are filtered by.
    editor: Editor,
}

#[derive(Debug, PartialEq)]
pub enum Reply {
    Picked(Vec<usize>),
    Text(String),
    Cancelled,
}

impl Dialog {
    pub fn pick(title: impl Into<String>, choices: Vec<Choice>, first: usize) -> Self {
        Self { title: title.into(), choices, cursor: first, ..Self::default() }
    }

    pub fn tick(title: impl Into<String>, choices: Vec<Choice>, ticked: BTreeSet<usize>) -> Self {
        Self { ticked: Some(ticked), ..Self::pick(title, choices, 0) }
    }

    pub fn text(title: impl Into<String>, initial: &str) -> Self {
        let mut dialog = Self::pick(title, Vec::new(), 0);
        dialog.editor.set(initial);
        dialog
    }

    pub fn about(self, detail: Vec<Line>) -> Self {
        Self { detail, ..self }
    }

    fn matching(&self) -> Vec<usize> {
        let filter = self.editor.text().to_lowercase();
        let matches = |at: &usize| {
            format!("{} {}", self.choices[*at].label, self.choices[*at].about)
                .to_lowercase()
                .contains(&filter)
        };
        (0..self.choices.len()).filter(matches).collect()
    }

    fn has_keys(&self) -> bool {
        self.choices.iter().any(|choice| choice.key.is_some())
    }

    fn keyed(&self, letter: char) -> Option<Reply> {
        self.choices
            .iter()
            .position(|choice| choice.key == Some(letter.to_ascii_lowercase()))
            .map(|at| Reply::Picked(vec![at]))
    }

    pub fn input(&mut self, input: Input) -> Option<Reply> {
        match input {
            Input::Key(key) => return self.key(key),
            Input::Line(text) => return self.whole_line(text.trim()),
            Input::Closed => return Some(Reply::Cancelled),
            Input::Paste(text) if self.choices.is_empty() => self.editor.paste(&text),
            Input::Paste(_) | Input::Resize => {}
        }
        None
    }

    fn key(&mut self, key: KeyEvent) -> Option<Reply> {
        let matching = self.matching();
        let current = matching.get(self.cursor).copied();
        match (key.code, &mut self.ticked) {
            _ if key.code == KeyCode::Esc || is_control(&key, 'c') => {
                return Some(Reply::Cancelled);
            }
            (KeyCode::Enter, _) if self.choices.is_empty() => {
                return Some(Reply::Text(self.editor.take()));
            }
            (KeyCode::Enter, Some(ticked)) => {
                return Some(Reply::Picked(ticked.iter().copied().collect()));
            }
            (KeyCode::Enter, None) => return Some(Reply::Picked(vec![current?])),
            (KeyCode::Char(' '), Some(ticked)) => {
                *ticked = &*ticked ^ &current.into_iter().collect()
            }
            (KeyCode::Up | KeyCode::BackTab, _) => {
                self.cursor = self.cursor.checked_sub(1).unwrap_or(matching.len().saturating_sub(1))
            }
            (KeyCode::Down | KeyCode::Tab, _) => {
                self.cursor = (self.cursor + 1) % matching.len().max(1)
            }
            (KeyCode::Char(letter), _)
                if self.choices.iter().any(|choice| choice.key.is_some()) =>
            {
                return self
                    .keyed(letter)
                    .filter(|_| (key.modifiers - KeyModifiers::SHIFT).is_empty());
            }
            _ => {
                self.editor.key(key);
                self.cursor = 0;
            }
        }
        None
    }

    /// On a plain terminal, choices are given by their letters or numbers.
    fn whole_line(&mut self, text: &str) -> Option<Reply> {
        if self.choices.is_empty() {
            return Some(Reply::Text(if text.is_empty() {
                self.editor.take()
            } else {
                text.into()
            }));
        }
        let number = |word: &str| {
            word.parse::<usize>().ok()?.checked_sub(1).filter(|at| *at < self.choices.len())
        };
        let numbers: Option<Vec<_>> =
            text.split([' ', ',']).filter(|word| !word.is_empty()).map(number).collect();
        numbers
            .filter(|numbers| self.ticked.is_some() || numbers.len() == 1)
            .map(Reply::Picked)
            .or_else(|| self.keyed(text.chars().next()?))
    }

    pub fn plain_view(&self) -> Vec<Line> {
        let choices = (1..)
            .zip(&self.choices)
            .map(|(number, choice)| format!("  {number}. {}  {}", choice.label, choice.about));
        self.problem
            .iter()
            .cloned()
            .chain([format!("{} {}", self.title, self.editor.text())])
            .chain(choices)
            .map(|text| span(text, PLAIN).into())
            .collect()
    }

    pub fn view(&self, columns: usize) -> Live {
        let mut lines = block(span("? ", ACCENT.bold()), &self.title, BOLD, columns);
        lines.extend(
            self.problem.iter().flat_map(|problem| block(span("  ", PLAIN), problem, BAD, columns)),
        );
        let mut cursor = None;
        if self.choices.is_empty() || !self.editor.text().is_empty() {
            let input = self.editor.view(span("  › ", ACCENT), columns, MOST_ROWS);
            cursor = input.cursor.map(|(row, column)| (lines.len() + row, column));
            lines.extend(input.lines);
        }
        let widest = self
            .choices
            .iter()
            .map(|choice| choice.label.chars().count())
            .max()
            .unwrap_or(0)
            .min(columns / 2);
        let matching = self.matching();
        for (position, at) in matching
            .iter()
            .enumerate()
            .skip((self.cursor + 1).saturating_sub(MOST_ROWS))
            .take(MOST_ROWS)
        {
            let Choice { label, about, key } = &self.choices[*at];
            let (mark, style) =
                if position == self.cursor { ("  › ", ACCENT.bold()) } else { ("    ", PLAIN) };
            let tick = self
                .ticked
                .as_ref()
                .map_or("", |ticked| if ticked.contains(at) { "[x] " } else { "[ ] " });
            let key = key.map(|key| format!("{key}  ")).unwrap_or_default();
            lines.push(line([
                (mark, style),
                (&key, DIM),
                (&format!("{tick}{label:widest$}  "), style),
                (about, DIM),
            ]));
        }
        let hint = match self.choices.len() {
            0 => "Enter accepts".into(),
            _ if self.ticked.is_some() => "Space ticks · Enter accepts".into(),
            all if all > MOST_ROWS && !self.has_keys() => {
                format!("{} of {all} · type to filter · Enter picks", matching.len())
            }
            _ => "↑↓ move · Enter picks".into(),
        };
        lines.push(span(format!("  {hint} · Esc cancels"), DIM).into());
        Live { lines, cursor }
    }

    /// The line that stays in the transcript.
    pub fn record(&self, reply: &Reply, columns: usize) -> Line {
        let answer = match reply {
            Reply::Picked(picked) => picked
                .iter()
                .map(|at| self.choices[*at].label.as_str())
                .collect::<Vec<_>>()
                .join(", "),
            Reply::Text(text) => text.clone(),
            Reply::Cancelled => "cancelled".into(),
        };
        let title = crate::message::text::excerpt(&self.title, columns * 2 / 3);
        super::text::clip(
            line([("? ", DIM), (&title, DIM), (" ", PLAIN), (&answer, ACCENT)]),
            columns,
        )
    }
}
