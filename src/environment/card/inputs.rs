//! A card's `inputs`: the named, typed values that it takes besides its message.

use indexmap::IndexMap;
use serde_json::{Value, json};

use crate::environment::fields::{Fields, FromNode};
use crate::environment::schema::Schema;
use crate::environment::yaml::Node;
use crate::environment::{Diagnostic, Location};
use crate::message::JsonObject;
use crate::spelling::suggest;
use crate::text::excerpt;

const TYPES: [&str; 6] = ["string", "integer", "number", "boolean", "array", "object"];

/// The inputs that a card declares, in its order.
#[derive(Clone, Debug, Default)]
pub struct Inputs(IndexMap<String, Input>);

#[derive(Clone, Debug)]
pub struct Input {
    schema: Schema,
    pub location: Location,
}

/// Why the values that were given do not do for a card's inputs.
#[derive(Clone, Debug, thiserror::Error)]
pub enum InputError {
    #[error("the input `{name}` is missing")]
    Missing { name: String },
    #[error("there is no input named `{name}`; {advice}")]
    Unknown { name: String, advice: String },
    #[error("the input `{name}` cannot be `{given}`: {reason}")]
    Invalid { name: String, given: String, reason: String },
}

impl Inputs {
    pub(super) fn read(fields: &Fields) -> Self {
        let mut inputs = IndexMap::new();
        for (name, entry) in fields.entries("inputs") {
            if !is_identifier(name) {
                let error = entry.key.error(format!("`{name}` cannot be an input's name"));
                fields
                    .problems
                    .add(error.help("use letters, digits and `_`, and start with a letter"));
            }
            if let Some(input) = fields.problems.ok_or_record(Input::read(&entry.node, &entry.key))
            {
                inputs.insert(name.to_owned(), input);
            }
        }
        Self(inputs)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &Input)> {
        self.0.iter().map(|(name, input)| (name.as_str(), input))
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    pub fn get(&self, name: &str) -> Option<&Input> {
        self.0.get(name)
    }

    /// The schema of an object with a field for each input.
    pub fn schema(&self) -> Value {
        let properties: JsonObject =
            self.iter().map(|(name, input)| (name.into(), input.schema().clone())).collect();
        let required = self.iter().filter(|(_, input)| input.default().is_none());
        let required: Vec<_> = required.map(|(name, _)| name).collect();
        json!({"type": "object", "properties": properties, "required": required})
    }

    /// A value of the right type for each input: the one in `given`, else the one that `fallback`
    /// finds, else its default. Fails with every mistake.
    pub fn bind(
        &self,
        given: &JsonObject,
        fallback: impl Fn(&str) -> Option<Value>,
    ) -> Result<JsonObject, Vec<InputError>> {
        let mut errors = Vec::new();
        for name in given.keys().filter(|name| self.get(name).is_none()) {
            errors.push(InputError::Unknown { name: name.clone(), advice: self.advice_on(name) });
        }
        let mut values = JsonObject::new();
        for (name, input) in self.iter() {
            // A model or a form that has nothing to say for an input gives null.
            let found = given.get(name).filter(|value| !value.is_null()).cloned();
            let value = match (found.or_else(|| fallback(name)), input.default()) {
                (Some(value), _) => input.convert(name, value),
                (None, Some(default)) => Ok(default.clone()),
                (None, None) => Err(InputError::Missing { name: name.into() }),
            };
            match value {
                Ok(value) => drop(values.insert(name.into(), value)),
                Err(error) => errors.push(error),
            }
        }
        if errors.is_empty() { Ok(values) } else { Err(errors) }
    }

    /// What to do about a name that is not an input's.
    pub fn advice_on(&self, name: &str) -> String {
        if self.is_empty() {
            "the card declares no `inputs`".into()
        } else {
            suggest(name, self.names())
        }
    }
}

impl Input {
    /// An input is a JSON Schema, or just the name of a type. With neither, it is text.
    fn read(node: &Node, key: &Location) -> Result<Self, Diagnostic> {
        let mut json = match Value::from_node(node)? {
            Value::Null => json!({}),
            Value::String(name) if TYPES.contains(&name.as_str()) => json!({"type": name}),
            schema @ Value::Object(_) => schema,
            _ => {
                let error = node.location.error("an input is a JSON Schema, or a type's name");
                return Err(error.help("for a default, write `{type: string, default: …}`"));
            }
        };
        let says_type = ["type", "enum", "const", "anyOf", "oneOf", "allOf", "$ref"];
        if says_type.iter().all(|keyword| json.get(keyword).is_none()) {
            json["type"] = type_of(&json["default"]).into();
        }
        let schema = Schema::new(json).map_err(|why| node.location.error(why.to_string()))?;
        // A default of null makes an input optional, whatever its type.
        if let Some(default) = schema.json().get("default").filter(|default| !default.is_null())
            && let Err(why) = schema.validate(default)
        {
            return Err(node.location.error(format!("the default does not fit: {why}")));
        }
        Ok(Self { schema, location: key.clone() })
    }

    pub fn schema(&self) -> &Value {
        self.schema.json()
    }

    /// `None` for an input that is required.
    pub fn default(&self) -> Option<&Value> {
        self.schema().get("default")
    }

    pub fn description(&self) -> Option<&str> {
        self.schema()["description"].as_str()
    }

    /// What it takes, in a word or a few: `integer`, or `low|high`.
    pub fn type_label(&self) -> String {
        let words = match self.schema()["enum"].as_array() {
            Some(choices) => choices.iter().map(as_text).collect(),
            None => Vec::from_iter(types_of(self.schema()).into_iter().map(String::from)),
        };
        if words.is_empty() { "value".into() } else { words.join("|") }
    }

    /// `value` as this input's type. Flags, columns and forms give only text.
    pub fn convert(&self, name: &str, value: Value) -> Result<Value, InputError> {
        let Err(mut reason) = self.schema.validate(&value) else { return Ok(value) };
        let converted = match &value {
            Value::String(text) => interpretations(text, self.schema()),
            Value::Null => Vec::new(),
            other if types_of(self.schema()).contains(&"string") => vec![other.to_string().into()],
            _ => Vec::new(),
        };
        for interpretation in converted {
            match self.schema.validate(&interpretation) {
                Ok(()) => return Ok(interpretation),
                Err(why) => reason = why,
            }
        }
        Err(InputError::Invalid {
            name: name.into(),
            given: excerpt(&as_text(&value), 60),
            reason: reason.to_string(),
        })
    }
}

/// Text as it is, and any other value as JSON.
pub fn as_text(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

/// Whether a template can name it after a dot.
pub(super) fn is_identifier(name: &str) -> bool {
    name.starts_with(|first: char| first.is_ascii_alphabetic() || first == '_')
        && name.chars().all(|letter| letter.is_ascii_alphanumeric() || letter == '_')
}

fn type_of(default: &Value) -> &'static str {
    match default {
        Value::Null | Value::String(_) => "string",
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_f64() => "number",
        Value::Number(_) => "integer",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    }
}

fn types_of(schema: &Value) -> Vec<&str> {
    match &schema["type"] {
        Value::Array(types) => types.iter().filter_map(Value::as_str).collect(),
        one => Vec::from_iter(one.as_str()),
    }
}

/// The values other than text that `text` could stand for.
fn interpretations(text: &str, schema: &Value) -> Vec<Value> {
    let text = text.trim();
    let types = types_of(schema);
    let mut interpretations = Vec::new();
    if types.contains(&"boolean") {
        match text.to_lowercase().as_str() {
            "true" | "yes" | "on" | "1" => interpretations.push(true.into()),
            "false" | "no" | "off" | "0" => interpretations.push(false.into()),
            _ => {}
        }
    }
    let is_json_list = text.starts_with('[');
    if types.contains(&"array") && !is_json_list {
        let items = text.split(',').map(str::trim).filter(|item| !item.is_empty());
        interpretations.push(items.map(|item| convert_to_schema(item, &schema["items"])).collect());
    } else if let Ok(integer) = text.parse::<i64>() {
        interpretations.push(integer.into());
    } else if let Ok(json) = serde_json::from_str(text) {
        interpretations.push(json);
    }
    interpretations
}

/// `text` as the type that `schema` names, or as it is if it cannot be.
pub fn convert_to_schema(text: &str, schema: &Value) -> Value {
    let types = types_of(schema);
    if types.is_empty() || types.contains(&"string") {
        return text.into();
    }
    interpretations(text, schema).into_iter().next().unwrap_or_else(|| text.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn convert(schema: Value, value: impl Into<Value>) -> Option<Value> {
        let input = Input::read(&Node::from_json(&schema, &Location::Nowhere), &Location::Nowhere);
        input.unwrap().convert("x", value.into()).ok()
    }

    #[test]
    fn text_becomes_the_declared_type() {
        assert_eq!(convert(json!("integer"), " 007"), Some(json!(7)));
        assert_eq!(convert(json!({"default": 0.5}), "1e-2"), Some(json!(0.01)));
        assert_eq!(convert(json!("boolean"), "No"), Some(json!(false)));
        assert_eq!(convert(json!({"enum": [1, 2]}), "2"), Some(json!(2)));
        assert_eq!(convert(json!("array"), "a, 2"), Some(json!(["a", "2"])));
        assert_eq!(convert(json!("array"), r#"["a, b"]"#), Some(json!(["a, b"])));
        let numbers = json!({"type": "array", "items": {"type": "integer"}});
        assert_eq!(convert(numbers, "1,2"), Some(json!([1, 2])));
    }

    #[test]
    fn text_stays_as_it_was_typed_where_text_is_wanted() {
        assert_eq!(convert(json!("string"), "007"), Some(json!("007")));
        assert_eq!(convert(json!(null), 7), Some(json!("7")));
    }

    #[test]
    fn a_value_that_does_not_fit_is_refused() {
        assert_eq!(convert(json!("integer"), "1.5"), None);
        assert_eq!(convert(json!("integer"), "1,000"), None);
        assert_eq!(convert(json!({"type": "integer", "maximum": 3}), "4"), None);
        assert_eq!(convert(json!("array"), "[1, 2"), None);
    }
}
