//! An eval's cases from a file of rows.
//!
//! Its columns are a case's own fields, one for each of the card's inputs, and one for each kind of
//! check. Any other column checks nothing, which must never pass for a case that was met.

use std::collections::BTreeMap;
use std::path::Path;

use indexmap::IndexSet;
use serde_json::{Value, json};

use super::case::is_url;
use super::run_check::RUN_CHECK_KINDS;
use crate::batch::inputs::inputs_in_row;
use crate::batch::rows::{self, entry, field, text_of};
use crate::environment::card::{Check, Inputs};
use crate::environment::fields::FromNode;
use crate::environment::yaml::Node;
use crate::environment::{Diagnostic, paths, short_path};
use crate::message::JsonObject;
use crate::spelling::nearest;

/// The cases of one file, as they would be written in the eval's YAML.
pub struct Dataset {
    pub cases: Vec<Node>,
    pub warnings: Vec<Diagnostic>,
    /// An error about its unused columns, for when nothing else checks its cases.
    pub error_if_unchecked: Option<Diagnostic>,
}

impl Dataset {
    /// Reads the file that `node` names, relative to the file `suite`.
    pub fn read(node: &Node, suite: &Path, inputs: &Inputs) -> Result<Self, Diagnostic> {
        let path = paths::resolve(suite.parent().unwrap_or(suite), String::from_node(node)?);
        let mut cases = Vec::new();
        let mut unused = IndexSet::new();
        let mut has_checks = false;
        let file = short_path(&path).display();
        let likely_columns: Vec<_> = ["input"].into_iter().chain(inputs.names()).collect();
        let mut rows =
            rows::read(&path, &likely_columns).map_err(|error| error.or_at(&node.location))?;
        for row in &mut rows {
            let mut fields = row
                .fields
                .map_err(|why| node.location.error(format!("row {}: {why}", row.number)))?;
            let values = inputs_in_row(inputs, &fields, &BTreeMap::new()).map_err(|why| {
                node.location.error(format!("row {} of {file}: {why}", row.number))
            })?;
            // A column that fills an input is not also a check, whatever its name.
            for name in inputs.names() {
                if let Some(column) = entry(&fields, name).map(|(column, _)| column.clone()) {
                    fields.shift_remove(&column);
                }
            }
            unused.extend(unused_columns(&fields));
            let expect = expectations(&fields);
            has_checks |= !expect.is_empty();
            let case = json!({
                "name": filled_field(&fields, "name"),
                "input": filled_field(&fields, "input"),
                "tags": items_of(&fields, "tags"),
                "attachments": attachments(&fields, &path),
                "min_score": filled_field(&fields, "min_score"),
                "inputs": values,
                "expect": expect,
            });
            cases.push(Node::from_json(&case, &node.location));
        }

        let mut warnings = rows.warnings();
        if cases.is_empty() {
            warnings.push(node.location.warning(format!("{file} has no rows")));
        }
        let about = |column: &String| {
            let message = format!("the column `{column}` of {file} is not a check");
            node.location.error(message).help(advice_on(column))
        };
        let error_if_unchecked = if has_checks { None } else { unused.first().map(about) };
        warnings.extend(unused.iter().map(|column| about(column).into_warning()));
        Ok(Self { cases, warnings, error_if_unchecked })
    }
}

fn check_kinds() -> impl Iterator<Item = &'static str> {
    Check::KINDS.into_iter().chain(RUN_CHECK_KINDS)
}

fn known_columns() -> impl Iterator<Item = &'static str> {
    ["name", "input", "tags", "attachments", "min_score", "expect"].into_iter().chain(check_kinds())
}

/// The field, unless it is missing or empty.
fn filled_field<'a>(fields: &'a JsonObject, name: &str) -> Option<&'a Value> {
    field(fields, name).filter(|value| !text_of(value).is_empty())
}

/// The items of a field that may hold one or several. A sheet's cell holds its JSON as text.
fn items_of(fields: &JsonObject, name: &str) -> Vec<Value> {
    let value = match filled_field(fields, name) {
        Some(Value::String(text)) if text.trim_start().starts_with(['[', '{']) => {
            Some(serde_json::from_str(text).unwrap_or_else(|_| json!(text)))
        }
        other => other.cloned(),
    };
    match value {
        Some(Value::Array(items)) => items,
        one => Vec::from_iter(one),
    }
}

/// A row's files are relative to the `dataset` that names them.
fn attachments(fields: &JsonObject, dataset: &Path) -> Vec<String> {
    let folder = dataset.parent().unwrap_or(dataset);
    let locate = |source: String| {
        if is_url(&source) {
            source
        } else {
            paths::resolve(folder, source).to_string_lossy().into()
        }
    };
    items_of(fields, "attachments").iter().map(text_of).map(locate).collect()
}

fn expectations(fields: &JsonObject) -> Vec<Value> {
    let mut all = items_of(fields, "expect");
    for kind in check_kinds() {
        if let Some(value) = filled_field(fields, kind) {
            all.push(json!({kind: value}));
        }
    }
    all
}

/// The columns that are no check, and that have a value in this row.
fn unused_columns(fields: &JsonObject) -> Vec<String> {
    let used: Vec<_> = known_columns().filter_map(|name| Some(entry(fields, name)?.0)).collect();
    let unused =
        fields.iter().filter(|(key, value)| !used.contains(key) && !text_of(value).is_empty());
    unused.map(|(key, _)| key.clone()).collect()
}

fn advice_on(column: &str) -> String {
    match nearest(column, check_kinds()) {
        Some(near) => format!("did you mean `{near}`?"),
        None => format!("to check answers with it, name it one of: {}", Check::KINDS.join(", ")),
    }
}
