//! A multi-line text editor with readline's keys. It edits by grapheme, and folds a large paste
//! into a short label.

use std::ops::Range;

use crossterm::event::{KeyCode, KeyEvent, KeyModifiers};
use ratatui::text::Span;
use unicode_segmentation::UnicodeSegmentation;
use unicode_width::UnicodeWidthStr;

use super::screen::LiveArea;
use super::text::{Line, PLAIN, span};
use crate::text::count;

/// A paste is folded if it is larger than either of these.
const FOLD_LINES: usize = 10;
const FOLD_BYTES: usize = 2000;

#[derive(Clone, Copy)]
pub enum Direction {
    Up,
    Down,
}

#[derive(Clone, Default)]
pub struct Editor {
    text: String,
    /// A byte offset, on a grapheme boundary.
    cursor: usize,
    /// What Ctrl-W, Ctrl-U or Ctrl-K last cut, and Ctrl-Y puts back.
    killed: String,
    undo: Vec<Snapshot>,
    folds: Vec<FoldedPaste>,
}

#[derive(Clone, Default)]
struct Snapshot {
    text: String,
    cursor: usize,
}

#[derive(Clone)]
struct FoldedPaste {
    /// Stands for it in the editor's text.
    label: String,
    text: String,
}

impl Editor {
    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn before_cursor(&self) -> &str {
        &self.text[..self.cursor]
    }

    /// The text with its pastes unfolded.
    pub fn expanded(&self) -> String {
        let mut text = self.text.clone();
        for fold in self.folds.iter().rev() {
            text = text.replace(&fold.label, &fold.text);
        }
        text
    }

    pub fn set(&mut self, text: &str) {
        self.replace(0..self.text.len(), text);
    }

    /// Empties the editor, and returns its text with pastes unfolded.
    pub fn take(&mut self) -> String {
        let text = self.expanded();
        *self = Self { killed: std::mem::take(&mut self.killed), ..Self::default() };
        text
    }

    pub fn replace(&mut self, range: Range<usize>, with: &str) {
        // A run of letters is undone as one.
        let continues_word = range.is_empty() && with.chars().count() == 1 && with != " ";
        if !continues_word || self.undo.is_empty() {
            self.undo.push(Snapshot { text: self.text.clone(), cursor: self.cursor });
        }
        self.cursor = range.start + with.len();
        self.text.replace_range(range, with);
    }

    pub fn insert(&mut self, text: &str) {
        self.replace(self.cursor..self.cursor, text);
    }

    pub fn paste(&mut self, text: &str) {
        let lines = text.lines().count();
        if lines <= FOLD_LINES && text.len() <= FOLD_BYTES {
            return self.insert(text);
        }
        self.insert_folded("paste", &count(lines, "line"), text);
    }

    /// Inserts a label such as `[paste 1: 30 lines]`, which stands for `text`.
    pub fn insert_folded(&mut self, kind: &str, about: &str, text: &str) {
        let label = format!("[{kind} {}: {about}]", self.folds.len() + 1);
        self.insert(&label);
        self.folds.push(FoldedPaste { label, text: text.into() });
    }

    fn fold_labels(&self) -> impl Iterator<Item = &str> {
        self.folds.iter().map(|fold| fold.label.as_str())
    }

    /// The offset one character left of the cursor. A folded paste counts as one character.
    fn left(&self) -> usize {
        let before = self.before_cursor();
        let label = self.fold_labels().find(|label| before.ends_with(label));
        let character = label.or_else(|| before.graphemes(true).next_back());
        self.cursor - character.unwrap_or_default().len()
    }

    fn right(&self) -> usize {
        let after = &self.text[self.cursor..];
        let label = self.fold_labels().find(|label| after.starts_with(label));
        let character = label.or_else(|| after.graphemes(true).next());
        self.cursor + character.unwrap_or_default().len()
    }

    fn word_left(&self, in_word: fn(char) -> bool) -> usize {
        let up_to_word_end = self.before_cursor().trim_end_matches(|letter| !in_word(letter));
        let word_start = up_to_word_end.trim_end_matches(in_word).len();
        word_start.min(self.left())
    }

    fn word_right(&self) -> usize {
        let after =
            self.text[self.cursor..].trim_start_matches(|letter: char| !letter.is_alphanumeric());
        self.text.len() - after.trim_start_matches(char::is_alphanumeric).len()
    }

    fn line_at(&self, offset: usize) -> Range<usize> {
        let start = self.text[..offset].rfind('\n').map_or(0, |newline| newline + 1);
        start..self.text[offset..].find('\n').map_or(self.text.len(), |newline| offset + newline)
    }

    /// False at the first or the last line, where the arrow keys mean history instead.
    pub fn move_line(&mut self, direction: Direction) -> bool {
        let line = self.line_at(self.cursor);
        let target = match direction {
            Direction::Up if line.start > 0 => self.line_at(line.start - 1),
            Direction::Down if line.end < self.text.len() => self.line_at(line.end + 1),
            Direction::Up | Direction::Down => return false,
        };
        let column = self.text[line.start..self.cursor].graphemes(true).count();
        self.cursor = target.start
            + self.text[target].graphemes(true).take(column).map(str::len).sum::<usize>();
        true
    }

    fn kill(&mut self, range: Range<usize>) {
        self.killed = self.text[range.clone()].into();
        self.replace(range, "");
    }

    pub fn handle_key(&mut self, key: KeyEvent) {
        use KeyCode::{Backspace, Char, Delete, End, Home, Left, Right};
        let control = key.modifiers.contains(KeyModifiers::CONTROL);
        let alt = key.modifiers.contains(KeyModifiers::ALT);
        let cursor = self.cursor;
        let line = self.line_at(cursor);
        match (key.code, control, alt) {
            (Char(letter), false, false) => self.insert(letter.encode_utf8(&mut [0; 4])),
            (Left, false, false) | (Char('b'), true, _) => self.cursor = self.left(),
            (Right, false, false) | (Char('f'), true, _) => self.cursor = self.right(),
            (Left, ..) | (Char('b'), _, true) => {
                self.cursor = self.word_left(char::is_alphanumeric)
            }
            (Right, ..) | (Char('f'), _, true) => self.cursor = self.word_right(),
            (Home, ..) | (Char('a'), true, _) => self.cursor = line.start,
            (End, ..) | (Char('e'), true, _) => self.cursor = line.end,
            (Backspace, _, false) | (Char('h'), true, _) => self.replace(self.left()..cursor, ""),
            (Delete, ..) | (Char('d'), true, _) => self.replace(cursor..self.right(), ""),
            (Backspace, _, true) => self.kill(self.word_left(char::is_alphanumeric)..cursor),
            (Char('w'), true, _) => {
                self.kill(self.word_left(|letter| !letter.is_whitespace())..cursor)
            }
            (Char('d'), _, true) => self.kill(cursor..self.word_right()),
            (Char('u'), true, _) => self.kill(line.start..cursor),
            (Char('k'), true, _) => self.kill(cursor..line.end.max(self.right())),
            (Char('y'), true, _) => self.insert(&self.killed.clone()),
            // Terminals send Ctrl-_ as Ctrl-7, or as the key that was pressed.
            (Char('_' | '7' | '-' | '/'), true, _) => {
                let snapshot = self.undo.pop().unwrap_or_default();
                self.text = snapshot.text;
                self.cursor = snapshot.cursor;
            }
            _ => {}
        }
    }

    /// The text wrapped after `prompt`: at most `max_rows` rows, around the cursor.
    pub fn view(&self, prompt: Span<'static>, columns: usize, max_rows: usize) -> LiveArea {
        let indent = prompt.width();
        let mut rows = Vec::new();
        let mut row = String::new();
        let mut used = indent;
        let mut cursor = None;
        for (offset, grapheme) in self.text.grapheme_indices(true) {
            let shown = span(if grapheme == "\n" { "" } else { grapheme }, PLAIN);
            // A word moves down whole, unless no row could hold it.
            let needed = match self.word_starting_at(offset) {
                Some(word) if indent + word.width() <= columns => word.width(),
                _ => shown.width(),
            };
            if used + needed > columns && used > indent {
                rows.push(std::mem::take(&mut row));
                used = indent;
            }
            if cursor.is_none() && offset >= self.cursor {
                cursor = Some((rows.len(), used));
            }
            used += shown.width();
            row.push_str(&shown.content);
            if grapheme == "\n" {
                rows.push(std::mem::take(&mut row));
                used = indent;
            }
        }
        let (cursor_row, cursor_column) = cursor.unwrap_or((rows.len(), used));
        rows.push(row);

        let max_rows = max_rows.max(1);
        let first = (cursor_row + 1).saturating_sub(max_rows);
        let mut lines = Vec::new();
        for (index, row) in rows.into_iter().enumerate().skip(first).take(max_rows) {
            let margin = if index == 0 { prompt.clone() } else { Span::raw(" ".repeat(indent)) };
            lines.push(Line::from(vec![margin, Span::raw(row)]));
        }
        LiveArea { lines, cursor: Some((cursor_row - first, cursor_column)) }
    }

    /// The word that begins at `offset`, if one does, after a space.
    fn word_starting_at(&self, offset: usize) -> Option<&str> {
        let (before, after) = self.text.split_at(offset);
        if !before.ends_with(' ') || after.starts_with(char::is_whitespace) {
            return None;
        }
        after.split(char::is_whitespace).next()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn press(editor: &mut Editor, code: KeyCode, modifiers: KeyModifiers) {
        editor.handle_key(KeyEvent::new(code, modifiers));
    }

    #[test]
    fn graphemes_and_folded_pastes_are_single_characters() {
        let mut editor = Editor::default();
        editor.insert("世e\u{301}👨‍👩‍👧");
        editor.paste(&"row\n".repeat(50));
        assert!(
            editor.text().ends_with("[paste 1: 50 lines]")
                && editor.expanded().ends_with("row\nrow\n")
        );
        for _ in 0..3 {
            press(&mut editor, KeyCode::Backspace, KeyModifiers::NONE);
        }
        assert_eq!(editor.view(Span::raw("> "), 20, 5).cursor, Some((0, 4)));
        assert_eq!(editor.take(), "世");
    }

    #[test]
    fn rows_break_between_words_and_inside_only_an_endless_one() {
        let mut editor = Editor::default();
        editor.insert("one two three abcdefghijkl");
        let view = editor.view(Span::raw("> "), 12, 5);
        assert_eq!(crate::tui::text::plain(&view.lines), "> one two\n  three abcd\n  efghijkl\n");
        assert_eq!(view.cursor, Some((2, 10)));
    }

    #[test]
    fn killed_text_comes_back_by_yank_and_by_undo() {
        let mut editor = Editor::default();
        editor.insert("one two");
        for letter in "way".chars() {
            press(&mut editor, KeyCode::Char(letter), KeyModifiers::CONTROL);
        }
        assert_eq!(editor.text(), "twoone ");
        for _ in 0..2 {
            press(&mut editor, KeyCode::Char('_'), KeyModifiers::CONTROL);
        }
        assert_eq!(editor.text(), "one two");
    }
}
