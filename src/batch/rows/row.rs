//! One row, and what the reader of each format provides.

use std::io;

use crate::document::DocumentError;
use crate::message::JsonObject;

pub struct Row {
    /// Counted from 1, without blank rows.
    pub number: u64,
    pub fields: Result<JsonObject, InvalidRow>,
}

/// What is wrong with one row.
#[derive(Debug, thiserror::Error)]
pub enum InvalidRow {
    #[error("{0}")]
    Io(io::Error),
    #[error("{0}")]
    Csv(csv::Error),
    #[error("{0}")]
    Workbook(DocumentError),
    #[error("the line is not a JSON object: {0}")]
    NotAnObject(serde_json::Error),
    #[error("the array's item is not a JSON object: {0}")]
    ItemNotAnObject(serde_json::Error),
    #[error("its array is never closed, so the file may be cut short")]
    UnclosedArray,
    #[error("there is more after its array; put all the rows in one")]
    TextAfterArray,
    #[error("a quote in this row is never closed, so it takes in all the rows after it")]
    UnclosedQuote,
    #[error(
        "the row has {cells} cells and the header {columns}; put quotes around text that holds the separator"
    )]
    TooManyCells { cells: usize, columns: usize },
}

impl InvalidRow {
    /// Whether the fault is the file's, so that no later row can be read.
    pub fn ends_the_file(&self) -> bool {
        matches!(self, Self::Io(_) | Self::Workbook(_) | Self::UnclosedArray | Self::TextAfterArray)
    }
}

/// The rows of a file in one format.
pub trait RowReader: Iterator<Item = Result<JsonObject, InvalidRow>> {
    /// What was guessed or left out of the rows that have been read.
    fn warnings(&self) -> Vec<String> {
        Vec::new()
    }

    /// If fa chose among several sheets of a workbook: which one, and how to choose another.
    fn other_sheets_hint(&self) -> Option<String> {
        None
    }
}
