//! Reads a finished table back, so that a resume keeps its rows and pays for none again.
//!
//! Its cells are carried over as they stand, so a person's edits and added columns survive.

use std::fs::File;
use std::io;
use std::path::Path;

use serde_json::{Value, json};

use super::columns::{CELLS, ERROR, OK, ROW_NUMBER, input_column};
use super::formula_guard;
use super::table::TableFormat;
use crate::batch::rows::{InvalidRow, Row, Rows, field, field_at_path, text_of};
use crate::document::excel::Workbook;
use crate::message::JsonObject;

/// Why a row of the table cannot be taken up. It completes "row 3 cannot be resumed, as …".
#[derive(Debug, thiserror::Error)]
enum UnusableRow {
    #[error("{0}")]
    Unreadable(InvalidRow),
    #[error("it has no `{0}`")]
    MissingField(String),
    #[error("its `{}` is neither true nor false", OK)]
    InvalidOk,
}

/// Gives `add` a line for each row. Returns whether the lines hold all that the file does, which
/// may also have a title, a column with no heading, or a sheet with only a chart.
pub fn import(
    path: &Path,
    format: TableFormat,
    id_field: Option<&str>,
    mut add: impl FnMut(Value) -> io::Result<()>,
) -> io::Result<bool> {
    let opened = Rows::open(path, None, &[OK, ERROR, ROW_NUMBER]);
    let mut rows = opened.map_err(|error| io::Error::other(error.message.clone()))?;
    if rows.other_sheets_hint().is_some() {
        return Err(io::Error::other(
            "it has more than one sheet, and a resume would write only one; move the others to another file",
        ));
    }
    for Row { number, fields } in &mut rows {
        let cannot_resume = |why: UnusableRow| {
            io::Error::other(format!("row {number} cannot be resumed, as {why}; mend or delete it"))
        };
        let mut cells = fields.map_err(UnusableRow::Unreadable).map_err(cannot_resume)?;
        if format != TableFormat::Workbook {
            cells = cells.iter().map(|(name, cell)| unguarded(name, cell)).collect();
        }
        let line = saved_line(cells, id_field).map_err(cannot_resume)?;
        add(line)?;
    }
    let has_other_sheets = format == TableFormat::Workbook
        && Workbook::open(File::open(path)?).is_ok_and(|workbook| workbook.sheets.len() > 1);
    Ok(!has_other_sheets && rows.warnings().is_empty())
}

fn unguarded(name: &str, cell: &Value) -> (String, Value) {
    (formula_guard::remove(name).into(), formula_guard::remove(&text_of(cell)).into())
}

/// The work folder's line for a row of the table.
fn saved_line(mut cells: JsonObject, id_field: Option<&str>) -> Result<Value, UnusableRow> {
    let number = cells.shift_remove(ROW_NUMBER).and_then(|cell| text_of(&cell).parse::<u64>().ok());
    let number = number.ok_or_else(|| UnusableRow::MissingField(ROW_NUMBER.into()))?;
    // A spreadsheet saves it in capitals.
    let ok = cells.get(OK).and_then(|cell| text_of(cell).to_lowercase().parse::<bool>().ok());
    let ok = ok.ok_or(UnusableRow::InvalidOk)?;
    let id: Value = match id_field {
        None => number.into(),
        Some(name) => {
            let id = field(&cells, &input_column(name)).cloned();
            let id = id.or_else(|| field_at_path(&cells, name)?.value());
            match id.filter(|id| !text_of(id).trim().is_empty()) {
                Some(id) => id,
                None if ok => return Err(UnusableRow::MissingField(name.into())),
                None => format!("row {number}").into(),
            }
        }
    };
    Ok(json!({"id": id, ROW_NUMBER: number, OK: ok, CELLS: cells}))
}
