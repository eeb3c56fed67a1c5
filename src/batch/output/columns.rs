//! Turns a row's JSON line into the cells of a table. The columns are the input's, then the
//! answer's, then fa's own.

use std::collections::HashSet;

use indexmap::{IndexMap, IndexSet};
use serde_json::Value;

use crate::batch::rows::text_of;
use crate::message::JsonObject;

pub const OK: &str = "ok";
pub const ERROR: &str = "error";
pub const ROW_NUMBER: &str = "row_number";
const REFUSED: &str = "refused";
/// The column of an answer that has no fields.
const RESULT: &str = "result";
const OWN_COLUMNS: [&str; 5] = [RESULT, REFUSED, OK, ERROR, ROW_NUMBER];

/// The field of a line that came from an earlier table. It holds that row's cells, by their columns.
pub const CELLS: &str = "cells";
/// What [`CELLS`] is called once the row has run again.
pub const EARLIER_CELLS: &str = "earlier_cells";

/// The columns in which a row that ran again keeps a value from the earlier table.
pub fn kept_columns(line: &JsonObject) -> Vec<String> {
    let Some(Value::Object(earlier)) = line.get(EARLIER_CELLS) else { return Vec::new() };
    let fresh = Cells::of_run(line, usize::MAX);
    let kept =
        earlier.iter().filter(|(column, cell)| fresh.keeps(column) && !text_of(cell).is_empty());
    kept.map(|(column, _)| column.clone()).collect()
}

/// The name of the column for one of the input's fields.
pub fn input_column(field: &str) -> String {
    let field = field.trim();
    if field.is_empty() || is_own(field) { format!("input.{field}") } else { field.into() }
}

fn is_own(name: &str) -> bool {
    OWN_COLUMNS.iter().any(|own| own.eq_ignore_ascii_case(name))
}

/// The order of the columns.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Group {
    /// Those of an earlier table, which keep their order.
    Earlier,
    Input,
    Answer,
    Refused,
    Status,
}

/// One row's cells, by their columns' names.
pub struct Cells {
    by_column: IndexMap<String, (Group, String)>,
    max_length: usize,
}

impl Cells {
    /// A text of over `max_length` UTF-16 units goes on in further columns.
    pub fn of(line: &JsonObject, max_length: usize) -> Self {
        let get = |name| line.get(name).unwrap_or(&Value::Null);
        let mut cells = if let Value::Object(imported) = get(CELLS) {
            Self::of_imported(imported, max_length)
        } else {
            let mut fresh = Self::of_run(line, max_length);
            if let Value::Object(earlier) = get(EARLIER_CELLS) {
                fresh.merge_earlier(earlier);
            }
            fresh
        };
        cells.add(Group::Status, ROW_NUMBER.into(), &text_of(get(ROW_NUMBER)));
        cells
    }

    /// A row of an earlier table that has not run again, as it stood there.
    fn of_imported(imported: &JsonObject, max_length: usize) -> Self {
        let mut cells = Self { by_column: IndexMap::new(), max_length };
        for (column, cell) in imported {
            let group = match column.as_str() {
                OK | ERROR => Group::Status,
                REFUSED => Group::Refused,
                _ => Group::Earlier,
            };
            cells.add(group, column.clone(), &text_of(cell));
        }
        cells
    }

    /// The row's input and its outcome.
    fn of_run(line: &JsonObject, max_length: usize) -> Self {
        let mut cells = Self { by_column: IndexMap::new(), max_length };
        let get = |name| line.get(name).unwrap_or(&Value::Null);
        for (field, value) in get("input").as_object().into_iter().flatten() {
            cells.add(Group::Input, input_column(field), &text_of(value));
        }
        cells.add_outcome(get(RESULT), get(ERROR), get(REFUSED), get(OK));
        cells
    }

    /// Takes the order of an earlier table's columns, and the cells that a person added there.
    fn merge_earlier(&mut self, earlier: &JsonObject) {
        let mut merged = IndexMap::new();
        for (column, cell) in earlier {
            if [OK, ERROR, REFUSED].contains(&column.as_str()) {
                continue;
            }
            let text = if self.keeps(column) { text_of(cell) } else { self.get(column).into() };
            merged.insert(column.clone(), (Group::Earlier, text));
        }
        for (column, cell) in std::mem::take(&mut self.by_column) {
            merged.entry(column).or_insert(cell);
        }
        self.by_column = merged;
    }

    /// Whether an earlier table's cell in this column outlives the run that gave these cells.
    fn keeps(&self, column: &str) -> bool {
        // Long text goes on in `NAME (2)`.
        let numbered = column.strip_suffix(')').and_then(|rest| rest.rsplit_once(" ("));
        let numbered = numbered.filter(|(_, number)| number.parse::<usize>().is_ok());
        let name = numbered.map_or(column, |(name, _)| name);
        let is_written = self.by_column.contains_key(name) || self.by_column.contains_key(column);
        !is_written && !OWN_COLUMNS.contains(&name) && !name.starts_with("result.")
    }

    pub fn get(&self, column: &str) -> &str {
        self.by_column.get(column).map_or("", |(_, text)| text)
    }

    fn add_outcome(&mut self, result: &Value, error: &Value, refused: &Value, ok: &Value) {
        // A failed row may still have an answer that is worth reading.
        let answer = if result.is_null() { &error["answer"] } else { result };
        match answer {
            Value::Null => {}
            Value::Object(fields) if !fields.is_empty() => {
                let inputs = self.by_column.keys().map(|column| column.to_lowercase()).collect();
                self.add_fields("", fields, &inputs);
            }
            answer => self.add(Group::Answer, RESULT.into(), &text_of(answer)),
        }
        if !refused.is_null() {
            self.add(Group::Refused, REFUSED.into(), &text_of(refused));
        }
        self.add(Group::Status, OK.into(), &text_of(ok));
        let details = ["type", "worker", "message"].map(|key| error[key].as_str());
        let error = details.into_iter().flatten().collect::<Vec<_>>().join(": ");
        self.add(Group::Status, ERROR.into(), &error);
    }

    /// An object inside the answer gives columns such as `address.city`. A list stays JSON.
    fn add_fields(&mut self, prefix: &str, fields: &JsonObject, inputs: &HashSet<String>) {
        for (field, value) in fields {
            let name = format!("{prefix}{}", field.trim());
            if let Some(inner) = value.as_object().filter(|inner| !inner.is_empty()) {
                self.add_fields(&format!("{name}."), inner, inputs);
                continue;
            }
            let is_taken = name.is_empty()
                || (is_own(&name) && name != RESULT)
                || inputs.contains(&name.to_lowercase());
            let column = if is_taken { format!("{RESULT}.{name}") } else { name };
            self.add(Group::Answer, column, &text_of(value));
        }
    }

    /// If the name is taken or the text is too long, it goes on in `NAME (2)`, `NAME (3)` and so on.
    fn add(&mut self, group: Group, column: String, text: &str) {
        let mut rest = text;
        let mut name = column.clone();
        let mut copy = 1;
        loop {
            while self.by_column.contains_key(&name) {
                copy += 1;
                name = format!("{column} ({copy})");
            }
            let (piece, after) = rest.split_at(fitting_bytes(rest, self.max_length));
            self.by_column.insert(name.clone(), (group, piece.into()));
            rest = after;
            if rest.is_empty() {
                return;
            }
        }
    }
}

/// The length of the longest start of `text` that has at most `limit` UTF-16 units.
fn fitting_bytes(text: &str, limit: usize) -> usize {
    if text.len() <= limit {
        return text.len();
    }
    let mut units = 0;
    let past_the_limit = text.char_indices().find(|(_, letter)| {
        units += letter.len_utf16();
        units > limit
    });
    past_the_limit.map_or(text.len(), |(offset, _)| offset)
}

/// The columns that any row has.
#[derive(Default)]
pub struct Columns(IndexSet<(Group, String)>);

impl Columns {
    pub fn add(&mut self, cells: Cells) {
        self.0.extend(cells.by_column.into_iter().map(|(column, (group, _))| (group, column)));
    }

    pub fn into_header(mut self) -> IndexSet<String> {
        self.0.extend([OK, ERROR, ROW_NUMBER].map(|column| (Group::Status, column.into())));
        self.0.sorted_by(|a, b| a.0.cmp(&b.0)).map(|(_, column)| column).collect()
    }
}
