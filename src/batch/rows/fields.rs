//! Finds a row's fields by the names that people write for them.

use serde_json::Value;

use super::json;
use crate::message::JsonObject;

/// Finds a field whatever its letter case, and whether its words are joined by spaces or `_`.
pub fn field<'a>(fields: &'a JsonObject, name: &str) -> Option<&'a Value> {
    entry(fields, name).map(|(_, value)| value)
}

/// Like [`field`], but also gives the name as the file spells it.
pub fn entry<'a>(fields: &'a JsonObject, name: &str) -> Option<(&'a String, &'a Value)> {
    let normalize = |name: &str| {
        name.to_lowercase()
            .split(|letter: char| letter.is_whitespace() || "_-".contains(letter))
            .collect::<String>()
    };
    fields
        .get_key_value(name)
        .or_else(|| fields.iter().find(|(key, _)| normalize(key) == normalize(name)))
}

/// A value as it goes into a message: a string without its quotes, and null as nothing.
pub fn text_of(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Null => String::new(),
        other => other.to_string(),
    }
}

/// The column in which a path such as `customer.name` or `items.0` begins.
pub struct FieldMatch<'a> {
    pub column: &'a String,
    cell: &'a Value,
    /// The rest of the path.
    inside: Option<&'a str>,
}

/// Finds the column in which `path` begins. The longest name wins, so a column named `a.b` comes
/// before the field `b` inside the column `a`.
pub fn field_at_path<'a>(fields: &'a JsonObject, path: &'a str) -> Option<FieldMatch<'a>> {
    let at_dots = path.rmatch_indices('.').map(|(at, _)| (&path[..at], Some(&path[at + 1..])));
    std::iter::once((path, None)).chain(at_dots).find_map(|(name, inside)| {
        let (column, cell) = entry(fields, name)?;
        Some(FieldMatch { column, cell, inside })
    })
}

impl FieldMatch<'_> {
    /// `None` if the cell has nothing at the rest of the path.
    pub fn value(&self) -> Option<Value> {
        match (self.inside, self.cell) {
            (None, cell) => Some(cell.clone()),
            // A sheet's cell holds its JSON as text.
            (Some(path), Value::String(text)) => value_at(&json::parse_exactly(text).ok()?, path),
            (Some(path), cell) => value_at(cell, path),
        }
    }
}

fn value_at(value: &Value, path: &str) -> Option<Value> {
    match value {
        Value::Object(fields) => field_at_path(fields, path)?.value(),
        Value::Array(items) => match path.split_once('.') {
            Some((index, rest)) => value_at(items.get(index.parse::<usize>().ok()?)?, rest),
            None => items.get(path.parse::<usize>().ok()?).cloned(),
        },
        _ => None,
    }
}
