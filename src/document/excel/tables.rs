//! A whole workbook as Markdown: a heading and a table for each sheet.

use std::collections::BTreeSet;

use super::cell_text;
use super::sheet::{SheetReader, SheetRow};
use super::workbook::{Sheet, Workbook};
use crate::document::error::Result;
use crate::document::package::Package;
use crate::document::sections::{Document, Section, SheetText, TextBudget};
use crate::document::{drawing, markdown};

/// A title is never more than a few lines.
const MAX_TITLE_ROWS: usize = 10;

/// A row's number, and the cells that have text, with their columns.
struct SparseRow {
    number: u32,
    cells: Vec<(usize, String)>,
}

pub fn read(package: Package, main_part: &str) -> Result<Document> {
    let mut workbook = Workbook::new(package, main_part)?;
    let mut document = Document::default();
    let mut budget = TextBudget::default();
    for sheet in workbook.sheets.clone() {
        let mut reader = SheetReader::new(&workbook, &sheet)?;
        let mut rows = Vec::new();
        while let Some(SheetRow { number, cells }) = reader.next_row(&mut workbook)? {
            budget.spend(cells.iter().map(|text| text.len() + 1).sum())?;
            let cells = cells.into_iter().enumerate().filter(|(_, text)| !text.is_empty());
            rows.push(SparseRow { number, cells: cells.collect() });
        }
        for warning in reader.value_warnings() {
            document.caveats.push(format!("sheet `{}`: {warning}", sheet.name));
        }
        let mut text = table(&sheet, rows, &mut budget)?;
        text.below = annotations(&workbook.package, &sheet, &mut document.pictures)?;
        budget.spend(text.below.len())?;
        document.sections.push(Section::Sheet(text));
    }
    Ok(document)
}

/// The rows before the first that has two cells are taken for a title, and that one for the header.
fn table(sheet: &Sheet, mut rows: Vec<SparseRow>, budget: &mut TextBudget) -> Result<SheetText> {
    let hidden = if sheet.is_hidden { " (hidden)" } else { "" };
    let mut above = vec![markdown::heading(2, &format!("Sheet: {}{hidden}", sheet.name))];
    let title_rows = rows.iter().take(MAX_TITLE_ROWS).position(|row| row.cells.len() > 1);
    for row in rows.drain(..title_rows.unwrap_or(0)) {
        above.extend(row.cells.iter().map(|(_, text)| markdown::paragraph(text)));
    }

    // A column with no text is left out.
    let used = rows.iter().flat_map(|row| &row.cells).map(|(column, _)| *column);
    let columns = Vec::from_iter(used.collect::<BTreeSet<_>>());
    let mut header = String::new();
    let mut lines = Vec::new();
    for row in rows {
        budget.spend(columns.len())?;
        let mut cells = vec![String::new(); columns.len()];
        for (column, text) in row.cells {
            cells[columns.partition_point(|used| *used < column)] = text;
        }
        if header.is_empty() {
            header = markdown::table_header(&cells, columns.len());
        } else {
            lines.push((row.number, markdown::table_row(&cells)));
        }
    }
    Ok(SheetText {
        name: sheet.name.clone(),
        above: markdown::join_blocks(above),
        header,
        rows: lines,
        below: String::new(),
    })
}

/// The notes on a sheet's cells, and its text boxes. Its charts count as pictures, since their
/// numbers are in the cells.
fn annotations(package: &Package, sheet: &Sheet, pictures: &mut usize) -> Result<String> {
    let relationships = package.relationships(&sheet.part)?;
    let mut blocks = Vec::new();
    for note in package.read_related(&relationships, "comments")?.find_all("comment") {
        let text = note.child("text").map(cell_text::of_string).unwrap_or_default();
        let cell = note.attribute("ref").unwrap_or_default();
        blocks.push(format!("Note on {cell}: {}", markdown::paragraph(text.trim())));
    }
    let drawings = package.read_related(&relationships, "drawing")?;
    for shape in drawings.find_all("sp") {
        blocks.push(markdown::paragraph(&drawing::text(shape)));
    }
    *pictures += drawings.find_all("pic").len() + drawings.find_all("graphicFrame").len();
    Ok(markdown::join_blocks(blocks))
}
