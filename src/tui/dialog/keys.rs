//! What each key, paste or line does to a [`Dialog`], and when it completes a reply.

use std::time::{Duration, Instant};

use crossterm::event::{KeyCode, KeyEvent, KeyModifiers};

use super::{Dialog, DialogReply, PendingShortcut};
use crate::tui::editor::Direction;
use crate::tui::keyboard::{Input, is_control};

/// A shortcut's letter may be the first of a word, so it counts only once this passes with no key.
const SHORTCUT_PAUSE: Duration = Duration::from_millis(600);

impl Dialog {
    /// Whether `input` could be meant for this question, and not for the next message.
    pub fn accepts(&self, input: &Input) -> bool {
        if !self.has_shortcuts() {
            return true;
        }
        match input {
            Input::Key(KeyEvent { code: KeyCode::Char(letter), modifiers, .. }) => {
                !(*modifiers - KeyModifiers::SHIFT).is_empty()
                    || self.choice_with_key(*letter).is_some()
            }
            Input::Paste(_) => false,
            Input::Line(text) => {
                !text.contains(char::is_alphabetic) || self.choice_named(text).is_some()
            }
            _ => true,
        }
    }

    fn choice_with_key(&self, letter: char) -> Option<usize> {
        self.choices.iter().position(|choice| choice.key == Some(letter.to_ascii_lowercase()))
    }

    /// The choice that a whole line names, by its letter or its label, or as `yes` or `no`.
    fn choice_named(&self, text: &str) -> Option<usize> {
        let text = text.trim().to_lowercase();
        let is_short = text.chars().count() == 1 || text == "yes" || text == "no";
        match text.chars().next() {
            Some(letter) if is_short => self.choice_with_key(letter),
            _ => self.choices.iter().position(|choice| choice.label.to_lowercase() == text),
        }
    }

    /// Returns the reply, if `input` completes one.
    pub fn handle_input(&mut self, input: Input) -> Option<DialogReply> {
        if input != Input::Resize
            && let Some(PendingShortcut { letter, choice, .. }) = self.pending.take()
        {
            if confirms_shortcut(&input) {
                return Some(DialogReply::Picked(vec![choice]));
            }
            if continues_text(&input) {
                self.editor.insert(&letter.to_string());
            }
        }
        match input {
            Input::Key(key) => return self.handle_key(key),
            Input::Line(text) => return self.handle_line(text.trim()),
            Input::Closed => return Some(DialogReply::Cancelled),
            Input::Paste(text) if self.choices.is_empty() => self.editor.paste(&text),
            Input::Paste(_) | Input::Pause | Input::Resize => {}
        }
        None
    }

    /// Starts a new line or moves between lines, as the composer does. True if it took the key.
    fn handle_multiline_key(&mut self, key: KeyEvent) -> bool {
        let is_modified = key.modifiers.intersects(KeyModifiers::ALT | KeyModifiers::SHIFT);
        match key.code {
            KeyCode::Enter if is_modified => self.editor.insert("\n"),
            KeyCode::Up => return self.editor.move_line(Direction::Up),
            KeyCode::Down => return self.editor.move_line(Direction::Down),
            _ if is_control(&key, 'j') => self.editor.insert("\n"),
            _ => return false,
        }
        true
    }

    fn handle_key(&mut self, key: KeyEvent) -> Option<DialogReply> {
        if self.is_multiline && self.handle_multiline_key(key) {
            return None;
        }
        let matching = self.matching();
        let current = matching.get(self.cursor).copied();
        let has_shortcuts = self.has_shortcuts();
        match (key.code, &mut self.ticked) {
            _ if key.code == KeyCode::Esc || is_control(&key, 'c') => {
                return Some(DialogReply::Cancelled);
            }
            (KeyCode::Enter, _) if self.choices.is_empty() => {
                return Some(DialogReply::Text(self.editor.take()));
            }
            // Stray text was meant for something else, so its Enter only clears it.
            (KeyCode::Enter, _) if has_shortcuts && !self.editor.text().is_empty() => {
                self.editor.take();
            }
            (KeyCode::Enter, Some(ticked)) => {
                return Some(DialogReply::Picked(ticked.iter().copied().collect()));
            }
            (KeyCode::Enter, None) => return Some(DialogReply::Picked(vec![current?])),
            (KeyCode::Char(' '), Some(ticked)) => {
                let current = current?;
                if !ticked.remove(&current) {
                    ticked.insert(current);
                }
            }
            (KeyCode::Up | KeyCode::BackTab, _) => {
                self.cursor = self.cursor.checked_sub(1).unwrap_or(matching.len().saturating_sub(1))
            }
            (KeyCode::Down | KeyCode::Tab, _) => {
                self.cursor = (self.cursor + 1) % matching.len().max(1)
            }
            _ if has_shortcuts => self.handle_shortcut_key(key),
            _ => {
                self.editor.handle_key(key);
                self.cursor = 0;
            }
        }
        None
    }

    fn handle_shortcut_key(&mut self, key: KeyEvent) {
        let is_alone =
            self.editor.text().is_empty() && (key.modifiers - KeyModifiers::SHIFT).is_empty();
        if is_alone
            && let KeyCode::Char(letter) = key.code
            && let Some(choice) = self.choice_with_key(letter)
        {
            let needs_enter = self.choices[choice].needs_enter;
            let deadline = if needs_enter { None } else { Some(Instant::now() + SHORTCUT_PAUSE) };
            self.pending = Some(PendingShortcut { letter, choice, deadline });
        } else {
            self.editor.handle_key(key);
        }
    }

    /// On a plain terminal, choices are given by their letters or numbers.
    fn handle_line(&mut self, text: &str) -> Option<DialogReply> {
        if self.choices.is_empty() {
            let answer = if text.is_empty() { self.editor.take() } else { text.into() };
            return Some(DialogReply::Text(answer));
        }
        if let Some(ticked) = &self.ticked {
            match text {
                "" => return Some(DialogReply::Picked(ticked.iter().copied().collect())),
                "0" => return Some(DialogReply::Picked(Vec::new())),
                _ => {}
            }
        }
        if let Some(picked) = self.choices_numbered(text)
            && (picked.len() == 1 || self.ticked.is_some())
        {
            return Some(DialogReply::Picked(picked));
        }
        Some(DialogReply::Picked(vec![self.choice_named(text)?]))
    }

    /// The indexes for a line such as `1, 3`. `None` if any word is not a choice's number.
    fn choices_numbered(&self, text: &str) -> Option<Vec<usize>> {
        let mut picked = Vec::new();
        for word in text.split([' ', ',']).filter(|word| !word.is_empty()) {
            let number: usize = word.parse().ok()?;
            if !(1..=self.choices.len()).contains(&number) {
                return None;
            }
            picked.push(number - 1);
        }
        Some(picked)
    }
}

/// Whether `input`, after a shortcut's letter, makes that letter the answer.
pub fn confirms_shortcut(input: &Input) -> bool {
    match input {
        Input::Key(key) => key.code == KeyCode::Enter && key.modifiers.is_empty(),
        input => *input == Input::Pause,
    }
}

/// Whether `input`, after a shortcut's letter, makes that letter the start of some text.
pub fn continues_text(input: &Input) -> bool {
    match input {
        Input::Key(key) => match key.code {
            KeyCode::Char(_) => !is_control(key, 'c') && !is_control(key, 'z'),
            KeyCode::Enter => !key.modifiers.is_empty(),
            code => code == KeyCode::Backspace,
        },
        input => matches!(input, Input::Paste(_)),
    }
}
