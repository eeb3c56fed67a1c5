//! Reads a sheet's rows, and notes where its text may not be what a person sees.

use super::cell_text::{self, MAX_COLUMNS};
use super::number_formats::{self, DIGITS};
use super::workbook::{Sheet, Workbook};
use crate::document::error::{DocumentError, Result};
use crate::document::sections::TextBudget;
use crate::document::xml::{Element, XmlReader};
use crate::text::count;

pub struct SheetRow {
    /// As the sheet numbers it.
    pub number: u32,
    /// From column A to the last that has text.
    pub cells: Vec<String>,
}

/// Streams a sheet's rows, and counts what its warnings are about.
pub struct SheetReader {
    xml: XmlReader,
    last_row: u32,
    uncalculated: Occurrences,
    long_numbers: Occurrences,
    errors: Occurrences,
    hidden_rows: Occurrences,
    merged_rows: Occurrences,
}

/// How often something occurs in a sheet, and where it first does.
#[derive(Default)]
struct Occurrences {
    count: usize,
    first: String,
}

impl Occurrences {
    fn add(&mut self, location: impl FnOnce() -> String) {
        if self.count == 0 {
            self.first = location();
        }
        self.count += 1;
    }

    fn warning(&self, noun: &str, what: &str) -> Option<String> {
        if self.count == 0 {
            return None;
        }
        Some(format!("it has {} (first at {}) {what}", count(self.count, noun), self.first))
    }
}

impl SheetReader {
    pub fn new(workbook: &Workbook, sheet: &Sheet) -> Result<Self> {
        Ok(Self {
            xml: workbook.package.open(&sheet.part)?,
            last_row: 0,
            uncalculated: Occurrences::default(),
            long_numbers: Occurrences::default(),
            errors: Occurrences::default(),
            hidden_rows: Occurrences::default(),
            merged_rows: Occurrences::default(),
        })
    }

    /// The next row that has any text.
    pub fn next_row(&mut self, workbook: &mut Workbook) -> Result<Option<SheetRow>> {
        while let Some(element) = self.xml.next_of(&["row", "mergeCell"])? {
            if element.name == "mergeCell" {
                self.note_merge(element.attribute("ref").unwrap_or_default());
                continue;
            }
            let number = element.number("r").unwrap_or(self.last_row.saturating_add(1));
            self.last_row = number;
            let cells = self.cells(&element, workbook)?;
            if cells.is_empty() {
                continue;
            }
            if element.is_true("hidden") {
                self.hidden_rows.add(|| format!("row {number}"));
            }
            return Ok(Some(SheetRow { number, cells }));
        }
        Ok(None)
    }

    /// Warnings about values that may be wrong, in the rows that have been read.
    pub fn value_warnings(&self) -> Vec<String> {
        let uncalculated = "with no saved result, given as the formula; to work them out, open it \
                            in a spreadsheet program and save it";
        let long = format!(
            "of over {DIGITS} digits, whose last digits a spreadsheet drops; type ids as text"
        );
        let warnings = [
            self.uncalculated.warning("formula", uncalculated),
            self.long_numbers.warning("number", &long),
        ];
        warnings.into_iter().flatten().collect()
    }

    /// More warnings, for a caller that takes each row by itself, as a batch does.
    pub fn row_warnings(&self) -> Vec<String> {
        let warnings = [
            self.errors.warning("cell", "with an error such as #N/A, which is sent as its text"),
            self.hidden_rows.warning("row", "hidden or filtered out, and read all the same"),
            self.merged_rows
                .warning("cell", "merged down over rows; only the first gets the value"),
        ];
        warnings.into_iter().flatten().collect()
    }

    fn note_merge(&mut self, range: &str) {
        let Some((first, last)) = range.split_once(':') else { return };
        if first.trim_matches(char::is_alphabetic) != last.trim_matches(char::is_alphabetic) {
            self.merged_rows.add(|| range.into());
        }
    }

    fn cells(&mut self, row: &Element, workbook: &mut Workbook) -> Result<Vec<String>> {
        let mut cells = Vec::new();
        let mut budget = TextBudget::default();
        let mut next_column = 0;
        for cell in row.children_named("c") {
            let column = cell.attribute("r").and_then(cell_text::column_of).unwrap_or(next_column);
            if column >= MAX_COLUMNS {
                return Err(DocumentError::damaged("a cell is past the last column"));
            }
            next_column = column + 1;
            let text = self.text(cell, column, workbook)?;
            budget.spend(text.len())?;
            if !text.trim().is_empty() {
                cells.resize(cells.len().max(next_column), String::new());
                cells[column] = text;
            }
        }
        Ok(cells)
    }

    /// A cell's text, by its type: `s` is a shared string, `b` a boolean, `d` a date, `n` a number
    /// and `e` an error.
    fn text(&mut self, cell: &Element, column: usize, workbook: &mut Workbook) -> Result<String> {
        let row = self.last_row;
        let address = || cell_text::address(column, row);
        let value = cell.child("v").map(|value| value.text.as_str()).unwrap_or_default();
        let stored = value.trim();
        let kind = cell.attribute("t").unwrap_or("n");
        let style = cell.number("s").unwrap_or(0);
        if let Some(formula) = cell.child("f")
            && kind == "n"
            // XlsxWriter saves 0 as the result of every formula.
            && (stored.is_empty() || (stored == "0" && workbook.awaits_calculation))
        {
            self.uncalculated.add(address);
            return Ok(format!("={}", formula.text));
        }
        Ok(match kind {
            "inlineStr" => match cell.child("is") {
                Some(string) => cell_text::of_string(string),
                None => value.into(),
            },
            _ if stored.is_empty() => String::new(),
            "s" => workbook.strings.get(stored)?,
            "b" if matches!(stored, "0" | "false") => "FALSE".into(),
            "b" => "TRUE".into(),
            "d" => workbook.formats.show_date(stored, style),
            "n" => {
                if number_formats::is_long(stored) {
                    self.long_numbers.add(address);
                }
                workbook.formats.show(stored, style)
            }
            "e" => {
                self.errors.add(address);
                stored.into()
            }
            // A formula's text.
            _ => cell_text::unescape(value.into()),
        })
    }
}
