//! Tables that fit the terminal's width.

use pulldown_cmark::Alignment;
use ratatui::text::Span;

use crate::tui::text::{DIM, PLAIN, Spans, hang, span, width, wrap};

const GAP: usize = 2;
/// Columns narrower than this are unreadable, and the table becomes a list of records instead.
const MIN_COLUMN_WIDTH: usize = 8;

pub struct Table {
    alignments: Vec<Alignment>,
    /// Row by row, the heading first.
    pub cells: Vec<Spans>,
}

impl Table {
    pub fn new(alignments: Vec<Alignment>) -> Self {
        Self { alignments, cells: Vec::new() }
    }

    /// The table as rows of the screen, at most `columns` wide.
    pub fn rows(&self, columns: usize) -> Vec<Spans> {
        let records: Vec<_> = self.cells.chunks(self.alignments.len().max(1)).collect();
        let Some(widths) = self.widths(&records, columns) else {
            return as_records(&records, columns);
        };
        let mut rows = Vec::new();
        for (position, record) in records.iter().enumerate() {
            let wrapped: Vec<_> =
                record.iter().zip(&widths).map(|(cell, width)| wrap(cell, *width)).collect();
            for row in 0..wrapped.iter().map(Vec::len).max().unwrap_or(0) {
                rows.push(self.row(
                    wrapped.iter().map(|cell| cell.get(row).cloned().unwrap_or_default()),
                    &widths,
                ));
            }
            if position == 0 {
                let rules = widths.iter().map(|width| vec![span("─".repeat(*width), DIM)]);
                rows.push(self.row(rules, &widths));
            }
        }
        rows
    }

    /// The columns' widths, with the widest narrowed first. `None` if they cannot fit.
    fn widths(&self, records: &[&[Spans]], columns: usize) -> Option<Vec<usize>> {
        let widest_in = |column: usize| {
            let cells = records.iter().filter_map(|record| record.get(column));
            cells.map(|cell| width(cell)).max().unwrap_or(0).max(1)
        };
        let natural: Vec<_> = (0..self.alignments.len()).map(widest_in).collect();
        let room = columns.checked_sub(GAP * natural.len().saturating_sub(1))?;
        let capped = |cap: usize| natural.iter().map(move |width| cap.min(*width));
        let cap = (MIN_COLUMN_WIDTH..=room.max(MIN_COLUMN_WIDTH))
            .rev()
            .find(|cap| capped(*cap).sum::<usize>() <= room)?;
        Some(capped(cap).collect())
    }

    fn row(&self, cells: impl Iterator<Item = Spans>, widths: &[usize]) -> Spans {
        let mut row = Spans::new();
        // Padding is added only when a cell follows, so that no row ends in spaces.
        let mut padding = 0;
        for ((cell, column_width), alignment) in cells.zip(widths).zip(&self.alignments) {
            let spare = column_width.saturating_sub(width(&cell));
            let before = match alignment {
                Alignment::Right => spare,
                Alignment::Center => spare / 2,
                Alignment::Left | Alignment::None => 0,
            };
            row.push(Span::raw(" ".repeat(padding + before)));
            row.extend(cell);
            padding = spare - before + GAP;
        }
        row
    }
}

/// Each row as a bullet with a `heading: cell` line for each column.
fn as_records(records: &[&[Spans]], columns: usize) -> Vec<Spans> {
    let Some((headings, body)) = records.split_first() else { return Vec::new() };
    let body = if body.is_empty() { records } else { body };
    let mut rows = Vec::new();
    for record in body {
        for (position, (heading, cell)) in headings.iter().zip(*record).enumerate() {
            let labelled = [&heading[..], &[span(": ", DIM)], cell].concat();
            let marker = span(if position == 0 { "• " } else { "  " }, PLAIN);
            rows.extend(hang(marker, &labelled, columns).into_iter().map(|line| line.spans));
        }
    }
    rows
}
