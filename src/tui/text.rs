//! Styled lines, measured by display width.
//!
//! Only the terminal's own palette and attributes are used, so that everything stays readable on
//! light and dark backgrounds.

use ratatui::style::{Color, Style};
use ratatui::text::Span;
use unicode_segmentation::UnicodeSegmentation;
use unicode_width::UnicodeWidthStr;

use crate::text::printable;

pub type Line = ratatui::text::Line<'static>;
pub type Spans = Vec<Span<'static>>;

pub const PLAIN: Style = Style::new();
pub const BOLD: Style = Style::new().bold();
pub const DIM: Style = Style::new().dim();
pub const ACCENT: Style = Style::new().fg(Color::Cyan);
pub const AGENT: Style = Style::new().fg(Color::Magenta).bold();
pub const GOOD: Style = Style::new().fg(Color::Green);
pub const CAUTION: Style = Style::new().fg(Color::Yellow);
pub const BAD: Style = Style::new().fg(Color::Red);

/// A span of any text at all, made safe to print on one line.
pub fn span(text: impl AsRef<str>, style: Style) -> Span<'static> {
    Span::styled(printable(text.as_ref()).replace('\t', "    ").replace('\n', " "), style)
}

/// A line of several styled parts, each made safe as by [`span`].
pub fn line<const N: usize>(parts: [(&str, Style); N]) -> Line {
    parts.into_iter().map(|(text, style)| span(text, style)).collect()
}

/// The width in terminal columns.
pub fn width(spans: &[Span]) -> usize {
    spans.iter().map(|span| span.content.width()).sum()
}

pub fn is_blank(line: &Line) -> bool {
    line.spans.iter().all(|span| span.content.trim().is_empty())
}

/// Appends text, extending the last span if it has the same style.
fn push(spans: &mut Spans, text: &str, style: Style) {
    match spans.last_mut() {
        Some(last) if last.style == style => last.content.to_mut().push_str(text),
        _ => spans.push(Span::styled(text.to_owned(), style)),
    }
}

/// A grapheme and its style.
type Cell<'a> = (&'a str, Style);

fn cells<'a>(spans: &'a [Span]) -> impl Iterator<Item = Cell<'a>> {
    spans
        .iter()
        .flat_map(|span| span.content.graphemes(true).map(|grapheme| (grapheme, span.style)))
}

/// Breaks at spaces and after wide characters, and inside a word only when it fills a row.
pub fn wrap(spans: &[Span], columns: usize) -> Vec<Spans> {
    let cells: Vec<_> = cells(spans).collect();
    let is_space = |cell: &&Cell| cell.0 == " ";
    let mut rest = &cells[..];
    let mut rows = Vec::new();
    loop {
        let (mut row_cells, after) = rest.split_at(first_row_length(rest, columns));
        // The spaces at a break are dropped, on both sides of it.
        if !after.is_empty() {
            let trailing = row_cells.iter().rev().take_while(is_space).count();
            row_cells = &row_cells[..row_cells.len() - trailing];
        }
        let mut row = Spans::new();
        for (grapheme, style) in row_cells {
            push(&mut row, grapheme, *style);
        }
        rows.push(row);
        rest = &after[after.iter().take_while(is_space).count()..];
        if rest.is_empty() {
            return rows;
        }
    }
}

/// How many cells go on the first row: at least one, if there are any.
fn first_row_length(cells: &[Cell], columns: usize) -> usize {
    let mut used = 0;
    let mut last_break = None;
    for (index, (grapheme, _)) in cells.iter().enumerate() {
        let is_space = *grapheme == " ";
        let is_wide = grapheme.width() > 1;
        used += grapheme.width();
        if index > 0 && used > columns {
            return if is_space || is_wide { index } else { last_break.unwrap_or(index) };
        }
        let ends_word = is_space && index > 0 && cells[index - 1].0 != " ";
        if ends_word || is_wide {
            last_break = Some(index + 1);
        }
    }
    cells.len()
}

/// Wraps `spans` after a marker, with a hanging indent: later rows line up under the first.
pub fn hang(marker: Span<'static>, spans: &[Span], columns: usize) -> Vec<Line> {
    let indent = marker.width();
    let markers = [marker].into_iter().chain(std::iter::repeat(Span::raw(" ".repeat(indent))));
    let rows = wrap(spans, columns.saturating_sub(indent).max(1));
    markers.zip(rows).map(|(marker, row)| [marker].into_iter().chain(row).collect()).collect()
}

/// Text with its own line breaks, wrapped after a marker.
pub fn block(marker: Span<'static>, text: &str, style: Style, columns: usize) -> Vec<Line> {
    let padding = Span::raw(" ".repeat(marker.width()));
    let markers = [marker].into_iter().chain(std::iter::repeat(padding));
    markers
        .zip(text.split('\n'))
        .flat_map(|(marker, row)| hang(marker, &[span(row, style)], columns))
        .collect()
}

/// Cuts a line to `columns`, ending it with an ellipsis if anything was lost.
pub fn clip(line: Line, columns: usize) -> Line {
    if width(&line.spans) <= columns {
        return line;
    }
    let mut spans = Spans::new();
    let mut used = "…".width();
    for (grapheme, style) in cells(&line.spans) {
        used += grapheme.width();
        if used > columns {
            break;
        }
        push(&mut spans, grapheme, style);
    }
    spans.push(Span::styled("…", DIM));
    spans.into()
}

/// `provider.model` without its provider.
pub fn short_model(id: &str) -> &str {
    id.split_once('.').map_or(id, |(_, name)| name)
}

/// The lines without their styles.
#[cfg(test)]
pub fn plain(lines: &[Line]) -> String {
    lines.iter().map(|line| line.to_string().trim_end().to_owned() + "\n").collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(512))]
        #[test]
        fn rows_fit_and_lose_only_spaces(text in "[ab 世🌍é]{0,60}", columns in 2_usize..20) {
            let rows = wrap(&[span(&text, PLAIN)], columns);
            prop_assert!(rows.iter().all(|row| width(row) <= columns));
            let joined: String = rows.iter().flatten().map(|span| &*span.content).collect();
            prop_assert_eq!(joined.replace(' ', ""), text.replace(' ', ""));
        }

        #[test]
        fn no_control_character_survives(text in prop::collection::vec(any::<char>(), 0..20)) {
            let shown = span(String::from_iter(text) + "\u{1b}[2J\u{9b}\u{7}", PLAIN);
            prop_assert!(!shown.content.contains(char::is_control));
        }
    }
}
