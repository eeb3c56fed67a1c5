//! Rows from one sheet of a workbook.

use std::collections::{BTreeSet, VecDeque};
use std::fs::File;
use std::io;

use super::header::{self, Header, HeaderScore, SAMPLE_ROWS};
use super::row::{InvalidRow, RowReader};
use crate::document::excel::{Sheet, SheetReader, Workbook};
use crate::message::JsonObject;

pub struct WorkbookRows {
    workbook: Workbook,
    reader: SheetReader,
    header: Header,
    /// The rows that were read to find the header.
    sample: VecDeque<Vec<String>>,
    title_warnings: Vec<String>,
    /// The columns that have values and no heading.
    unnamed: BTreeSet<usize>,
    /// Says that fa chose the sheet, if there was a choice.
    sheet_warning: Option<String>,
}

impl WorkbookRows {
    /// With no `name`, the sheet is the first that is not hidden or empty.
    pub fn open(file: File, name: Option<&str>, wanted: &[&str]) -> io::Result<Self> {
        let mut workbook = Workbook::open(file)?;
        let (sheet, sheet_warning) = match name {
            Some(name) => (named_sheet(&workbook, name)?, None),
            None => first_sheet(&mut workbook)?,
        };
        let mut reader = SheetReader::new(&workbook, &sheet)?;
        let mut sample = Vec::new();
        while sample.len() < SAMPLE_ROWS
            && let Some(row) = reader.next_row(&mut workbook)?
        {
            sample.push(row.cells);
        }
        // A row ends at its last value, so any that is no wider than the header fits it.
        let best = HeaderScore::best(&sample, wanted, |row, header| row <= header);
        let mut sample = VecDeque::from(sample);
        let above = sample.drain(..best.map_or(0, HeaderScore::position));
        let title_warnings = above.map(|row| header::title_warning(&row)).collect();
        let header = Header::new(&sample.pop_front().unwrap_or_default())?;
        let unnamed = BTreeSet::new();
        Ok(Self { workbook, reader, header, sample, title_warnings, unnamed, sheet_warning })
    }
}

fn names(sheets: &[Sheet]) -> String {
    sheets.iter().map(|sheet| format!("`{}`", sheet.name)).collect::<Vec<_>>().join(", ")
}

fn named_sheet(workbook: &Workbook, name: &str) -> io::Result<Sheet> {
    let normalize = |name: &str| name.trim().to_lowercase();
    let sheets = &workbook.sheets;
    let exact = sheets.iter().find(|sheet| sheet.name == name);
    let found =
        exact.or_else(|| sheets.iter().find(|sheet| normalize(&sheet.name) == normalize(name)));
    found.cloned().ok_or_else(|| {
        io::Error::other(format!("it has no sheet `{name}`, only {}", names(sheets)))
    })
}

fn first_sheet(workbook: &mut Workbook) -> io::Result<(Sheet, Option<String>)> {
    let mut filled = Vec::new();
    for sheet in workbook.sheets.clone() {
        if SheetReader::new(workbook, &sheet)?.next_row(workbook)?.is_some() {
            filled.push(sheet);
        }
    }
    if filled.is_empty() {
        let empty = workbook.sheets.first().ok_or_else(|| io::Error::other("it has no sheets"))?;
        return Ok((empty.clone(), None));
    }
    let chosen = filled.remove(filled.iter().position(|sheet| !sheet.is_hidden).unwrap_or(0));
    let sheet_warning = filled.first().map(|other| {
        format!(
            "the rows are those of the sheet `{}`, and not {}; `#{}` after the file's name chooses that one",
            chosen.name,
            names(&filled),
            other.name
        )
    });
    Ok((chosen, sheet_warning))
}

impl Iterator for WorkbookRows {
    type Item = Result<JsonObject, InvalidRow>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let cells = match self.sample.pop_front() {
                Some(cells) => cells,
                None => match self.reader.next_row(&mut self.workbook).transpose()? {
                    Ok(row) => row.cells,
                    Err(error) => return Some(Err(InvalidRow::Workbook(error))),
                },
            };
            let unnamed = self.header.unnamed_columns(&cells);
            let has_field = unnamed.len() < header::count_filled(&cells);
            self.unnamed.extend(unnamed);
            // A remark beside the table makes no row.
            if has_field {
                return Some(Ok(self.header.fields_of(cells)));
            }
        }
    }
}

impl RowReader for WorkbookRows {
    fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::from_iter(self.sheet_warning.clone());
        warnings.extend(self.title_warnings.iter().cloned());
        warnings.extend(header::unnamed_warning(&self.unnamed));
        warnings.extend(self.reader.value_warnings());
        warnings.extend(self.reader.row_warnings());
        warnings
    }

    fn other_sheets_hint(&self) -> Option<String> {
        self.sheet_warning.clone()
    }
}
