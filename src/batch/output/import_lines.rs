//! Reads a finished JSONL output back, when its batch is resumed with no work folder.

use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::path::Path;

use serde_json::Value;

/// The fields that fa writes, and so replaces when a row runs again.
const OWN_FIELDS: [&str; 8] =
    ["id", "row_number", "ok", "result", "error", "refused", "input", "waiting"];

/// Gives each line to `add`. False if a row that will run again has a field that a person added.
pub fn import_lines(
    output: &Path,
    mut add: impl FnMut(Value) -> io::Result<()>,
) -> io::Result<bool> {
    let mut is_whole = true;
    for (number, line) in (1..).zip(BufReader::new(File::open(output)?).lines()) {
        let line = line?;
        match serde_json::from_str::<Value>(line.trim_start_matches('\u{feff}')) {
            Ok(row) if row["ok"].is_boolean() => {
                if row["ok"] == false && has_added_field(&row) {
                    is_whole = false;
                }
                add(row)?;
            }
            _ if line.trim().is_empty() => {}
            _ => {
                return Err(io::Error::other(format!(
                    "line {number} is not the output of a batch, so it cannot be resumed; mend or delete that line"
                )));
            }
        }
    }
    Ok(is_whole)
}

fn has_added_field(row: &Value) -> bool {
    let Some(fields) = row.as_object() else { return false };
    fields.keys().any(|name| !OWN_FIELDS.contains(&name.as_str()))
}
