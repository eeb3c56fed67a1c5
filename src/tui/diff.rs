//! Draws a unified diff, with line numbers and with the words that changed marked.

use ratatui::style::Style;
use similar::DiffOp;

use super::text::{BAD, DIM, GOOD, Line, Spans, span};

/// Comparing longer lines would be slow, and would mark little that helps.
const MAX_COMPARED_BYTES: usize = 1000;

enum Row<'a> {
    /// A removed line has its old number, and the others their new one.
    Removed(usize, &'a str),
    Added(usize, &'a str),
    Context(usize, &'a str),
    /// Lines are left out here.
    Gap,
    /// Not part of a hunk: a file's name, or a message in place of a diff.
    Other(&'a str),
}

/// How many lines `diff` adds and removes, as in `+3 −1`.
pub fn diffstat(diff: &str) -> String {
    let lines_with = |sign| diff.lines().filter(|line| line.starts_with(sign)).count();
    format!("+{} −{}", lines_with('+'), lines_with('-'))
}

/// The lines of `diff`, each after `margin`.
pub fn diff_lines(margin: &str, diff: &str) -> Vec<Line> {
    let rows = parse(diff);
    let numbers = rows.iter().filter_map(|row| match row {
        Row::Removed(number, _) | Row::Added(number, _) | Row::Context(number, _) => Some(number),
        Row::Gap | Row::Other(_) => None,
    });
    let digits = numbers.max().map_or(0, |highest| highest.to_string().len());
    let gutter = |number: &usize| span(format!("{margin}{number:>digits$} "), DIM);
    let counterparts = counterparts(&rows);
    let mut lines = Vec::new();
    for (row, counterpart) in rows.iter().zip(counterparts) {
        let changed = |number, sign, text, style| {
            let mut spans = vec![gutter(number), span(sign, style)];
            spans.extend(mark_changed_words(text, counterpart, style));
            spans
        };
        let spans = match row {
            Row::Removed(number, text) => changed(number, "-", text, BAD),
            Row::Added(number, text) => changed(number, "+", text, GOOD),
            Row::Context(number, text) => vec![gutter(number), span(format!(" {text}"), DIM)],
            Row::Gap => vec![span(format!("{margin}{:>digits$}", "⋮"), DIM)],
            Row::Other(text) => vec![span(format!("{margin}{text}"), DIM)],
        };
        lines.push(spans.into());
    }
    lines
}

/// The diff that creates a file with this text.
pub fn of_new_file(text: &str) -> String {
    let mut diff = format!("@@ -0,0 +1,{} @@\n", text.lines().count());
    for row in text.lines() {
        diff.extend(["+", row, "\n"]);
    }
    diff
}

fn parse(diff: &str) -> Vec<Row<'_>> {
    let mut rows = Vec::new();
    // The numbers of the next old and new line, once a hunk has begun.
    let mut next = None;
    for text in diff.lines() {
        if let Some(start) = hunk_start(text) {
            if next.replace(start).is_some() {
                rows.push(Row::Gap);
            }
            continue;
        }
        let Some((old, new)) = &mut next else {
            rows.push(Row::Other(text));
            continue;
        };
        let take = |number: &mut usize| std::mem::replace(number, number.saturating_add(1));
        rows.push(match text.split_at_checked(1) {
            Some(("-", rest)) => Row::Removed(take(old), rest),
            Some(("+", rest)) => Row::Added(take(new), rest),
            Some((" ", rest)) => {
                take(old);
                Row::Context(take(new), rest)
            }
            _ => Row::Other(text),
        });
    }
    rows
}

/// The first old and new line of `@@ -3,4 +3,5 @@`.
fn hunk_start(text: &str) -> Option<(usize, usize)> {
    let (old, new) = text.strip_prefix("@@ -")?.split_once(" +")?;
    let first = |range: &str| range.split([',', ' ']).next()?.parse().ok();
    Some((first(old)?, first(new)?))
}

/// For each row, the line that it replaces or that replaces it. A run of removed lines is paired
/// in order with the added ones that follow it.
fn counterparts<'a>(rows: &[Row<'a>]) -> Vec<Option<&'a str>> {
    let mut counterparts = vec![None; rows.len()];
    let mut unpaired = std::collections::VecDeque::new();
    for (index, row) in rows.iter().enumerate() {
        match row {
            Row::Removed(_, text) => unpaired.push_back((index, *text)),
            Row::Added(_, text) => {
                if let Some((removed, old_text)) = unpaired.pop_front() {
                    counterparts[removed] = Some(*text);
                    counterparts[index] = Some(old_text);
                }
            }
            Row::Context(..) | Row::Gap | Row::Other(_) => unpaired.clear(),
        }
    }
    counterparts
}

/// `text`, with what `counterpart` lacks in reverse video. Lines with little in common get no marks.
fn mark_changed_words(text: &str, counterpart: Option<&str>, style: Style) -> Spans {
    let unmarked = vec![span(text, style)];
    let Some(other) = counterpart.filter(|it| it.len().max(text.len()) <= MAX_COMPARED_BYTES)
    else {
        return unmarked;
    };
    let own_words = words(text);
    let mut spans = Spans::new();
    let mut shared_bytes = 0;
    for operation in crate::diff::operations(&words(other), &own_words) {
        let part = own_words[operation.new_range()].concat();
        if let DiffOp::Equal { .. } = operation {
            shared_bytes += part.trim().len();
            spans.push(span(part, style));
        } else if !part.is_empty() {
            spans.push(span(part, style.reversed()));
        }
    }
    let shorter = text.trim().len().min(other.trim().len());
    if shared_bytes > 0 && shared_bytes * 2 >= shorter { spans } else { unmarked }
}

/// Each run of letters and digits, and each other character by itself.
fn words(mut text: &str) -> Vec<&str> {
    let mut words = Vec::new();
    while let Some(first) = text.chars().next() {
        let word_length = text.find(|letter: char| !letter.is_alphanumeric()).unwrap_or(text.len());
        let (word, rest) = text.split_at(word_length.max(first.len_utf8()));
        words.push(word);
        text = rest;
    }
    words
}
