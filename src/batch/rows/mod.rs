//! Rows from JSONL, a JSON array, CSV, TSV or a workbook, read as a stream. Values stay as they
//! were typed, or as their cells show them.

mod delimited;
mod fields;
mod header;
mod json;
mod reader;
mod row;
mod workbook;

pub use fields::{entry, field, field_at_path, text_of};
pub use reader::{Rows, read, split_sheet_name};
pub use row::{InvalidRow, Row};
