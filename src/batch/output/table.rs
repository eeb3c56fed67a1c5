//! Writes the rows' lines as a table, with the memory of one row.

use std::io::{self, Write};
use std::path::Path;

use super::columns::{Cells, Columns};
use super::formula_guard;
use crate::document::excel::{MAX_CELL_LENGTH, MAX_ROWS, SheetWriter};
use crate::environment::paths::has_extension;
use crate::message::JsonObject;

/// Without it, Excel reads a CSV in the machine's own code page.
const BYTE_ORDER_MARK: &str = "\u{feff}";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TableFormat {
    Delimited { separator: u8 },
    Workbook,
}

impl TableFormat {
    /// `None` for any other name, which gets JSONL.
    pub fn of(path: &Path) -> Option<Self> {
        let formats = [
            ("csv", Self::Delimited { separator: b',' }),
            ("tsv", Self::Delimited { separator: b'\t' }),
            ("xlsx", Self::Workbook),
        ];
        let found = formats.into_iter().find(|(extension, _)| has_extension(path, &[extension]));
        found.map(|(_, format)| format)
    }

    /// Why this many rows could not be written to `path`, which is better known before they are paid for.
    pub fn why_unwritable(path: &Path, rows: usize) -> Option<&'static str> {
        if has_extension(path, &["xls", "xlsm", "xlsb", "ods", "parquet"]) {
            return Some("fa writes JSONL, .csv, .tsv and .xlsx");
        }
        let is_too_long = Self::of(path) == Some(Self::Workbook) && rows >= MAX_ROWS;
        is_too_long.then_some("a sheet cannot hold so many rows, and a .csv can")
    }

    /// `lines` is gone through twice: for the columns, and then for the cells.
    pub fn write(
        self,
        lines: impl Iterator<Item = io::Result<JsonObject>> + Clone,
        mut out: impl Write,
    ) -> io::Result<()> {
        match self {
            Self::Delimited { separator } => {
                out.write_all(BYTE_ORDER_MARK.as_bytes())?;
                let mut writer = csv::WriterBuilder::new()
                    .delimiter(separator)
                    .terminator(csv::Terminator::CRLF)
                    // An Excel that splits at semicolons would find a formula after a bare one.
                    .quote_style(csv::QuoteStyle::NonNumeric)
                    .from_writer(out);
                for_each_row(lines, usize::MAX, |cells| {
                    let guarded: Vec<_> = cells.iter().map(|it| formula_guard::add(it)).collect();
                    Ok(writer.write_record(guarded.iter().map(|text| text.as_bytes()))?)
                })?;
                writer.flush()
            }
            Self::Workbook => {
                let mut writer = SheetWriter::new()?;
                for_each_row(lines, MAX_CELL_LENGTH, |cells| writer.add_row(cells))?;
                writer.finish(out)
            }
        }
    }
}

/// The header comes first.
fn for_each_row(
    lines: impl Iterator<Item = io::Result<JsonObject>> + Clone,
    max_length: usize,
    mut write: impl FnMut(&[&str]) -> io::Result<()>,
) -> io::Result<()> {
    let mut columns = Columns::default();
    for line in lines.clone() {
        columns.add(Cells::of(&line?, max_length));
    }
    let header = columns.into_header();
    write(&header.iter().map(String::as_str).collect::<Vec<_>>())?;
    for line in lines {
        let cells = Cells::of(&line?, max_length);
        write(&header.iter().map(|column| cells.get(column)).collect::<Vec<_>>())?;
    }
    Ok(())
}
