//! Finds a sheet's header, which may stand under a title, and names each row's cells by it.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashSet};
use std::io;

use serde_json::Value;

use super::fields::field_at_path;
use crate::message::JsonObject;
use crate::text::excerpt;

/// How many rows are looked at to find the header.
pub const SAMPLE_ROWS: usize = 50;
const MAX_TITLE_ROWS: usize = 10;

/// Whether a row of the first width fits a header of the second.
type Fits = fn(usize, usize) -> bool;

/// How likely a row is to be the header. Earlier fields count for more.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct HeaderScore {
    wanted_names: usize,
    is_as_wide_as_the_data: bool,
    position: Reverse<usize>,
    fitting_rows: usize,
}

impl HeaderScore {
    /// The header is the first row that names the most wanted fields, or else that is as wide as
    /// the data.
    pub fn best(rows: &[Vec<String>], wanted: &[&str], fits: Fits) -> Option<Self> {
        // The last of several rows is no header.
        let candidates = rows.len().saturating_sub(1).clamp(rows.len().min(1), MAX_TITLE_ROWS);
        (0..candidates).map(|at| Self::of(rows, at, wanted, fits)).max()
    }

    /// How many rows stand above it.
    pub fn position(self) -> usize {
        self.position.0
    }

    fn of(rows: &[Vec<String>], at: usize, wanted: &[&str], fits: Fits) -> Self {
        let header = &rows[at];
        let names: JsonObject =
            header.iter().map(|name| (name.trim().into(), Value::Null)).collect();
        let fitting_rows = rows[at..].iter().filter(|row| fits(row.len(), header.len())).count();
        Self {
            wanted_names: wanted
                .iter()
                .filter(|name| field_at_path(&names, name).is_some())
                .count(),
            is_as_wide_as_the_data: count_filled(header) > 1 && fitting_rows * 2 > rows.len() - at,
            position: Reverse(at),
            fitting_rows,
        }
    }
}

/// The columns' names. One with no heading has an empty name.
pub struct Header(Vec<String>);

impl Header {
    pub fn new(cells: &[String]) -> io::Result<Self> {
        let names: Vec<String> = cells.iter().map(|name| name.trim().into()).collect();
        let mut seen = HashSet::new();
        if let Some(name) = names.iter().find(|name| !name.is_empty() && !seen.insert(*name)) {
            return Err(io::Error::other(format!("two columns are named `{name}`; rename one")));
        }
        Ok(Self(names))
    }

    pub fn width(&self) -> usize {
        self.0.len()
    }

    /// A short row is padded with empty cells, and a column with no heading is left out.
    pub fn fields_of(&self, mut cells: Vec<String>) -> JsonObject {
        cells.resize(self.width(), String::new());
        let named = self.0.iter().zip(cells).filter(|(name, _)| !name.is_empty());
        named.map(|(name, cell)| (name.clone(), cell.into())).collect()
    }

    /// The columns, from 0, in which the row has a value that [`Self::fields_of`] leaves out.
    pub fn unnamed_columns(&self, cells: &[String]) -> Vec<usize> {
        let has_no_name = |column: &usize| self.0.get(*column).is_none_or(String::is_empty);
        (0..cells.len()).filter(has_no_name).filter(|at| !cells[*at].trim().is_empty()).collect()
    }
}

/// How many cells are not blank.
pub fn count_filled(cells: &[String]) -> usize {
    cells.iter().filter(|cell| !cell.trim().is_empty()).count()
}

pub fn title_warning(row: &[String]) -> String {
    format!("`{}` stands above the header, and is skipped", excerpt(&row.join(" "), 60))
}

pub fn unnamed_warning(columns: &BTreeSet<usize>) -> Option<String> {
    let numbers: Vec<_> = columns.iter().map(|column| (column + 1).to_string()).collect();
    match &numbers[..] {
        [] => None,
        [only] => Some(format!("column {only} has no heading, and is skipped")),
        _ => {
            let numbers = excerpt(&numbers.join(", "), 60);
            Some(format!("columns {numbers} have no heading, and are skipped"))
        }
    }
}
