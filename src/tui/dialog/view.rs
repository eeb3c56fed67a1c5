//! Draws a [`Dialog`]: while it is open, and as the line that its answer leaves in the transcript.

use std::collections::VecDeque;

use super::{Choice, Dialog, DialogReply};
use crate::text::excerpt;
use crate::tui::editor::Editor;
use crate::tui::screen::{LiveArea, Size};
use crate::tui::text::{
    ACCENT, BAD, BOLD, CAUTION, DIM, Line, PLAIN, block, clip, hang, line, span,
};

const MAX_ROWS: usize = 10;

impl Dialog {
    /// The question as it is printed once, on a terminal that cannot redraw.
    pub fn plain_view(&self) -> Vec<Line> {
        let mut rows = Vec::new();
        rows.extend(self.problem.clone());
        let after_title = self.subject.as_deref().unwrap_or(self.editor.text());
        rows.push(format!("{} {after_title}", self.title));
        rows.extend(self.help.clone());
        for (index, Choice { label, about, .. }) in self.choices.iter().enumerate() {
            rows.push(format!("  {}. {}{label}  {about}", index + 1, self.checkbox(index)));
        }
        if self.ticked.is_some() {
            rows.push(
                "  Give numbers, such as 1 3, or 0 for none; Enter alone keeps those ticked".into(),
            );
        }
        rows.into_iter().map(|row| span(row, PLAIN).into()).collect()
    }

    fn checkbox(&self, index: usize) -> &'static str {
        match &self.ticked {
            Some(ticked) if ticked.contains(&index) => "[x] ",
            Some(_) => "[ ] ",
            None => "",
        }
    }

    /// The question without its choices, shown while the person is still writing a message.
    pub fn waiting_view(&self, size: Size) -> Vec<Line> {
        let columns = size.text_columns();
        let mut lines = self.heading(&excerpt(&self.title, columns), columns);
        let hint = "To answer, first send your message, or clear it with Ctrl-U";
        lines.extend(block(span("  ", PLAIN), hint, DIM, columns));
        lines
    }

    fn heading(&self, title: &str, columns: usize) -> Vec<Line> {
        let marker = span("? ", ACCENT.bold());
        match &self.subject {
            Some(subject) => hang(
                marker,
                &[span(title, BOLD), span(" ", PLAIN), span(subject, CAUTION)],
                columns,
            ),
            None => block(marker, title, BOLD, columns),
        }
    }

    /// Dots in place of the text, on one row.
    fn secret_view(&self, columns: usize) -> LiveArea {
        let mut dots = Editor::default();
        dots.set(&"•".repeat(self.editor.expanded().chars().count().min(columns / 2)));
        dots.view(span("  › ", ACCENT), columns, 1)
    }

    pub fn view(&self, size: Size) -> LiveArea {
        let columns = size.text_columns();
        let mut area = LiveArea::from(self.heading(&self.title, columns));
        if let Some(help) = &self.help {
            area.lines.extend(block(span("  ", PLAIN), help, DIM, columns));
        }
        if let Some(problem) = &self.problem {
            area.lines.extend(block(span("  ", PLAIN), problem, BAD, columns));
        }
        if self.is_secret {
            area.append(self.secret_view(columns));
        } else if self.choices.is_empty() || !self.editor.text().is_empty() {
            let free_rows = size.rows.saturating_sub(area.lines.len() + 2);
            let rows = if self.is_multiline { free_rows } else { MAX_ROWS };
            area.append(self.editor.view(span("  › ", ACCENT), columns, rows));
        }
        let free_rows = size.rows.saturating_sub(area.lines.len() + 2).max(1);
        area.lines.extend(self.choice_lines(free_rows, columns));
        let rows = free_rows.min(MAX_ROWS);
        let usual = if self.stops_turn { "stops the turn" } else { "cancels" };
        let escape = self.escape_hint.unwrap_or(usual);
        area.lines.push(span(format!("  {} · Esc {escape}", self.hint(rows)), DIM).into());
        area
    }

    /// The matching choices that fit in `rows`. The current one is always among them.
    fn choice_lines(&self, rows: usize, columns: usize) -> Vec<Line> {
        let widest = self.choices.iter().map(|choice| choice.label.chars().count()).max();
        let label_width = widest.unwrap_or(0).min(columns / 2);
        let current = match self.pending {
            Some(pending) => pending.choice,
            None => self.cursor,
        };
        let first = (current + 1).saturating_sub(MAX_ROWS);
        let candidates = self.matching().into_iter().enumerate().skip(first).take(MAX_ROWS);
        let mut shown: VecDeque<Vec<Line>> = VecDeque::new();
        for (position, index) in candidates {
            let is_current = position == current;
            let lines = self.lines_of_choice(index, is_current, label_width, columns);
            let is_too_long = |shown: &VecDeque<Vec<Line>>| {
                shown.iter().map(Vec::len).sum::<usize>() + lines.len() > rows
            };
            if position > current && is_too_long(&shown) {
                break;
            }
            while !shown.is_empty() && is_too_long(&shown) {
                shown.pop_front();
            }
            shown.push_back(lines);
        }
        shown.into_iter().flatten().collect()
    }

    /// One choice. With an `about` it takes one row, and without one its label wraps.
    fn lines_of_choice(
        &self,
        index: usize,
        is_current: bool,
        label_width: usize,
        columns: usize,
    ) -> Vec<Line> {
        let Choice { label, about, key, .. } = &self.choices[index];
        let mark = if is_current { "  › " } else { "    " };
        let style = if is_current { ACCENT.bold() } else { PLAIN };
        let checkbox = self.checkbox(index);
        let key = match key {
            Some(key) => format!("{key}  "),
            None if self.has_shortcuts() => "   ".into(),
            None => String::new(),
        };
        if !about.is_empty() {
            let label = format!("{checkbox}{label:label_width$}  ");
            return vec![line([(mark, style), (&key, DIM), (&label, style), (about, DIM)])];
        }
        // The end of a label may be what tells it from the next, such as a grant's scope.
        let indent = span(" ".repeat(mark.chars().count() + key.len()), PLAIN);
        let mut lines = hang(indent, &[span(format!("{checkbox}{label}"), style)], columns);
        lines[0].spans[0] = span(&key, DIM);
        lines[0].spans.insert(0, span(mark, style));
        lines
    }

    /// What the keys do now, when `rows` choices fit on the screen.
    fn hint(&self, rows: usize) -> String {
        let matching = self.matching().len();
        if self.is_multiline {
            "Enter accepts · Ctrl-J new line · Ctrl-G editor".into()
        } else if self.choices.is_empty() {
            "Enter accepts".into()
        } else if self.ticked.is_some() {
            "Space ticks · Enter accepts".into()
        } else if self.has_shortcuts() && !self.editor.text().is_empty() {
            "That is no answer · Enter clears it".into()
        } else if matching == 0 {
            "Nothing matches".into()
        } else if self.choices.len() > rows && !self.has_shortcuts() {
            format!("{} of {matching} · type to filter · Enter picks", self.cursor + 1)
        } else {
            "↑↓ move · Enter picks".into()
        }
    }

    /// The question and its answer, as the line that stays in the transcript.
    pub fn summary(&self, reply: &DialogReply, columns: usize) -> Option<Line> {
        if self.is_transient {
            return None;
        }
        let answer = match reply {
            DialogReply::Picked(picked) => {
                let labels: Vec<_> =
                    picked.iter().map(|index| self.choices[*index].label.as_str()).collect();
                labels.join(", ")
            }
            DialogReply::Text(text) => text.clone(),
            DialogReply::Cancelled if self.escape_hint.is_some() => return None,
            DialogReply::Cancelled => "cancelled".into(),
        };
        let title = excerpt(&self.title, columns * 2 / 3);
        Some(clip(line([("? ", DIM), (&title, DIM), (" ", PLAIN), (&answer, ACCENT)]), columns))
    }
}
