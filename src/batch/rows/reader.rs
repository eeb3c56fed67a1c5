//! Opens a file of rows with the reader for its format.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};

use super::delimited::DelimitedRows;
use super::fields::text_of;
use super::json::JsonRows;
use super::row::{InvalidRow, Row, RowReader};
use super::workbook::WorkbookRows;
use crate::batch::decode::{DecodingReader, encoding_warning};
use crate::document::Format;
use crate::environment::{Diagnostic, paths, short_path};
use crate::message::JsonObject;

const JSON_EXTENSIONS: [&str; 3] = ["jsonl", "ndjson", "json"];

/// An iterator over the rows of a file, in any of the formats.
pub struct Rows {
    path: PathBuf,
    is_text: bool,
    reader: Box<dyn RowReader>,
    count: u64,
    has_ended: bool,
    /// The latest row looks like the sums under a table.
    is_at_totals: bool,
}

/// Opens `FILE`, or `FILE#SHEET`.
pub fn read(path: &Path, wanted: &[&str]) -> Result<Rows, Diagnostic> {
    let (path, sheet) = split_sheet_name(path);
    Rows::open(&path, sheet.as_deref(), wanted)
}

/// Takes `book.xlsx#Orders` apart, unless a file has that very name.
pub fn split_sheet_name(path: &Path) -> (PathBuf, Option<String>) {
    if let Some(text) = path.to_str()
        && !path.exists()
    {
        for (at, _) in text.match_indices('#') {
            if paths::has_extension(Path::new(&text[..at]), &["xlsx", "xlsm"]) {
                return (text[..at].into(), Some(text[at + 1..].into()));
            }
        }
    }
    (path.into(), None)
}

impl Rows {
    /// `wanted` are fields that the header is expected to have, which helps to find it.
    pub fn open(path: &Path, sheet: Option<&str>, wanted: &[&str]) -> Result<Self, Diagnostic> {
        let failed = |error: io::Error| cannot_read(path, &error);
        if paths::has_extension(path, &["parquet"]) {
            let formats = "fa reads JSONL, JSON, CSV, TSV and .xlsx";
            return Err(cannot_read(path, &formats).help("save it as CSV"));
        }
        let mut file = File::open(path).map_err(failed)?;
        let is_text = !is_office_file(&mut file).map_err(failed)?;
        let reader: Box<dyn RowReader> = if !is_text {
            Box::new(WorkbookRows::open(file, sheet, wanted).map_err(failed)?)
        } else if let Some(sheet) = sheet {
            let why = format!("it is not a workbook, so it has no sheet `{sheet}`");
            return Err(cannot_read(path, &why));
        } else if paths::has_extension(path, &JSON_EXTENSIONS) {
            Box::new(DecodingReader::new(file).and_then(JsonRows::new).map_err(failed)?)
        } else {
            let source = DecodingReader::new(file).map_err(failed)?;
            Box::new(DelimitedRows::new(source, wanted).map_err(failed)?)
        };
        Ok(Self {
            path: path.into(),
            is_text,
            reader,
            count: 0,
            has_ended: false,
            is_at_totals: false,
        })
    }

    /// What had to be guessed or left out. It is complete once every row has been read.
    pub fn warnings(&self) -> Vec<Diagnostic> {
        let mut warnings = Vec::new();
        if self.is_text {
            warnings.extend(encoding_warning(&self.path));
        }
        for warning in self.reader.warnings() {
            warnings.push(Diagnostic::file_warning(&self.path, warning));
        }
        if self.is_at_totals {
            let warning =
                format!("its last row, {}, looks like totals, and is run too", self.count);
            warnings.push(Diagnostic::file_warning(&self.path, warning));
        }
        warnings
    }

    /// If fa chose among several sheets of a workbook: which one, and how to choose another.
    pub fn other_sheets_hint(&self) -> Option<String> {
        self.reader.other_sheets_hint()
    }

    /// The error for a fault that [ends the file](InvalidRow::ends_the_file).
    pub fn error(&self, fault: &InvalidRow) -> Diagnostic {
        cannot_read(&self.path, fault)
    }
}

impl Iterator for Rows {
    type Item = Row;

    fn next(&mut self) -> Option<Row> {
        if self.has_ended {
            return None;
        }
        let fields = self.reader.next()?;
        self.has_ended = fields.as_ref().is_err_and(InvalidRow::ends_the_file);
        self.is_at_totals = fields.as_ref().is_ok_and(looks_like_totals);
        self.count += 1;
        Some(Row { number: self.count, fields })
    }
}

fn looks_like_totals(fields: &JsonObject) -> bool {
    let first = fields.values().map(text_of).find(|text| !text.trim().is_empty());
    let labels = ["total", "totals", "grand total", "sum"];
    first.is_some_and(|text| {
        labels.iter().any(|label| text.trim().trim_end_matches(':').eq_ignore_ascii_case(label))
    })
}

fn cannot_read(path: &Path, why: &dyn std::fmt::Display) -> Diagnostic {
    Diagnostic::new(format!("cannot read {}: {why}", short_path(path).display()))
}

/// The content decides: exports named `.xls` are often text, and workbooks are renamed to `.csv`.
fn is_office_file(file: &mut File) -> io::Result<bool> {
    let mut head = Vec::new();
    (&*file).take(8).read_to_end(&mut head)?;
    file.rewind()?;
    Ok(Format::is_container(&head))
}
