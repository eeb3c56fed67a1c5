//! A JSON Schema that is known to be valid.

use std::path::Path;
use std::sync::Arc;

use serde_json::Value;

use super::fields::{FromNode, Problems};
use super::yaml::{self, Node};
use super::{Diagnostic, paths};
use crate::text::{JSON_RULES, excerpt};

/// A schema with its compiled validator. Clones share both.
#[derive(Clone, Debug)]
pub struct Schema(Arc<Compiled>);

#[derive(Debug)]
struct Compiled {
    json: Value,
    validator: jsonschema::Validator,
}

/// Why some JSON is not a schema.
#[derive(Debug, thiserror::Error)]
pub enum SchemaError {
    #[error(r#"a JSON Schema must be an object, such as {{"type": "object"}}"#)]
    NotAnObject,
    #[error("invalid JSON Schema: {0}")]
    Invalid(String),
}

impl From<SchemaError> for String {
    fn from(error: SchemaError) -> Self {
        error.to_string()
    }
}

/// The ways in which a value breaks a schema, as text that a model can act on.
pub type Violations = String;

impl Schema {
    pub fn new(json: Value) -> Result<Self, SchemaError> {
        if !json.is_object() {
            return Err(SchemaError::NotAnObject);
        }
        let validator = jsonschema::validator_for(&json)
            .map_err(|error| SchemaError::Invalid(explain(&error)))?;
        Ok(Self(Arc::new(Compiled { json, validator })))
    }

    /// Reads a schema saved as JSON or YAML, with a warning if its encoding had to be guessed.
    pub fn load_with_warnings(
        path: &Path,
        warnings: &mut Vec<Diagnostic>,
    ) -> Result<Self, Diagnostic> {
        let parsed_as_json = serde_json::from_str(&yaml::read_with_warnings(path, warnings)?);
        let json = match parsed_as_json {
            Ok(json) => json,
            Err(error) if paths::has_extension(path, &["json"]) => {
                return Err(Diagnostic::new(format!(
                    "{} is not valid JSON: {error}",
                    super::short_path(path).display()
                ))
                .help(JSON_RULES));
            }
            Err(_) => Value::from_node(&yaml::parse_file(path, &mut Vec::new())?)?,
        };
        Self::new(json)
            .map_err(|why| Diagnostic::new(format!("{}: {why}", super::short_path(path).display())))
    }

    pub fn json(&self) -> &Value {
        &self.0.json
    }

    /// Checks `value` against the schema.
    pub fn validate(&self, value: &Value) -> Result<(), Violations> {
        const SHOWN: usize = 8;
        let errors = self.0.validator.iter_errors(value).take(SHOWN);
        let errors: Vec<_> = errors.map(|error| explain(&error)).collect();
        if errors.is_empty() { Ok(()) } else { Err(errors.join("; ")) }
    }
}

fn explain(error: &jsonschema::ValidationError) -> String {
    let pointer = error.instance_path().to_string();
    let message = excerpt(&error.to_string(), 300);
    if pointer.is_empty() { message } else { format!("at {pointer}: {message}") }
}

/// A schema is written in place, or is a path relative to the file that names it.
impl FromNode for Schema {
    fn from_node(node: &Node) -> Result<Self, Diagnostic> {
        Self::from_node_with_warnings(node, &Problems::default())
    }

    fn from_node_with_warnings(node: &Node, problems: &Problems) -> Result<Self, Diagnostic> {
        match Value::from_node(node)? {
            Value::String(path) => {
                let folder = node.location.file().and_then(Path::parent).unwrap_or(Path::new(""));
                let mut warnings = Vec::new();
                let schema = Self::load_with_warnings(&paths::resolve(folder, path), &mut warnings);
                problems.extend(warnings);
                schema.map_err(|error| error.or_at(&node.location))
            }
            json => Self::new(json).map_err(|why| node.location.error(why)),
        }
    }
}
