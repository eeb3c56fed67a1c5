//! Adds a case to an eval's file as text, so that the file's comments and layout stay.

use std::path::Path;

use serde_json::{Value, json};

use crate::environment::fields::FromNode;
use crate::environment::{Diagnostic, short_path, yaml};

/// An eval's file, which need not exist yet.
pub struct EvalFile<'a> {
    path: &'a Path,
    text: String,
    content: Value,
}

impl<'a> EvalFile<'a> {
    /// Reads the file. If it is missing or empty, begins one for `agent`.
    pub fn open(path: &'a Path, agent: &str) -> Result<Self, Diagnostic> {
        let mut text = if path.exists() { yaml::read_text(path)? } else { String::new() };
        if text.trim().is_empty() {
            text = to_yaml(&json!({"agent": agent}))?;
        }
        Ok(Self { path, content: parse(path, &text)?, text })
    }

    pub fn agent(&self) -> Option<&str> {
        self.content["agent"].as_str()
    }

    pub fn has_case(&self, name: &str) -> bool {
        cases_in(&self.content).iter().any(|case| case["name"] == name)
    }

    /// The file's text with `case` at the end of its `cases`.
    pub fn with_case(&self, case: &Value) -> Result<String, Diagnostic> {
        let mut wanted = self.content.clone();
        let mut cases = cases_in(&self.content);
        cases.push(case.clone());
        if let Some(fields) = wanted.as_object_mut() {
            fields.insert("cases".into(), cases.into());
        }
        let text = insert(&self.text, &to_yaml(&json!([case]))?);
        // YAML has many layouts, so the edit is kept only if it did exactly what was meant.
        if parse(self.path, &text).is_ok_and(|content| content == wanted) {
            return Ok(text);
        }
        let file = short_path(self.path).display();
        let error =
            Diagnostic::new(format!("cannot add to the `cases` of {file} as they are written"));
        Err(error.help("write them with a `- ` at the start of each, or add this one yourself"))
    }
}

pub fn to_yaml(value: &Value) -> Result<String, Diagnostic> {
    let written = serde_yaml::to_string(value);
    written.map_err(|error| Diagnostic::new(format!("cannot write the case as YAML: {error}")))
}

fn parse(path: &Path, text: &str) -> Result<Value, Diagnostic> {
    Value::from_node(&yaml::parse_text(path, text.into(), &mut Vec::new())?)
}

fn cases_in(content: &Value) -> Vec<Value> {
    match &content["cases"] {
        Value::Null => Vec::new(),
        Value::Array(cases) => cases.clone(),
        one => vec![one.clone()],
    }
}

/// Puts `item`, which is a list of one with no indent, at the end of the list under `cases:`.
fn insert(text: &str, item: &str) -> String {
    let line_end = if text.contains("\r\n") { "\r\n" } else { "\n" };
    let mut lines: Vec<String> = text.lines().map(Into::into).collect();
    let start = lines.iter().position(|line| line.starts_with("cases:")).unwrap_or_else(|| {
        lines.push("cases:".into());
        lines.len() - 1
    });
    // A file of rows, named on the same line, becomes the list's first item.
    let value = lines[start]["cases:".len()..].trim().to_owned();
    if !value.is_empty() && !value.starts_with('#') {
        lines[start] = "cases:".into();
        if value != "[]" {
            lines.insert(start + 1, format!("  - {value}"));
        }
    }
    let mut end = start + 1;
    let mut indent = None;
    for (index, line) in lines.iter().enumerate().skip(start + 1) {
        let words = line.trim_start();
        if words.is_empty() || line.starts_with('#') {
            continue;
        }
        if words.len() == line.len() && !words.starts_with('-') {
            break;
        }
        if words.starts_with('-') {
            indent.get_or_insert(line.len() - words.len());
        }
        end = index + 1;
    }
    let indent = " ".repeat(indent.unwrap_or(2));
    let indented = item.lines().map(|line| match line {
        "" => String::new(),
        line => format!("{indent}{line}"),
    });
    lines.splice(end..end, indented);
    lines.join(line_end) + line_end
}
