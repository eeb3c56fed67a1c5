//! The JSON Schema that an answer must fit, and how its JSON is found among other text.
//!
//! The errors here are plain text, because the model is told them and asked again.

use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::environment::schema::Schema;

type Validate = dyn Fn(&Value) -> Result<(), String> + Send + Sync;

/// The JSON Schema that an answer must fit.
#[derive(Clone)]
pub struct OutputSchema {
    pub schema: Arc<Value>,
    validate: Arc<Validate>,
    /// The answer steers a workflow, and is not for the reader.
    pub is_decision: bool,
}

impl From<Schema> for OutputSchema {
    fn from(schema: Schema) -> Self {
        Self {
            schema: Arc::new(schema.json().clone()),
            validate: Arc::new(move |value| schema.validate(value)),
            is_decision: false,
        }
    }
}

impl OutputSchema {
    /// `schema` is what the model is shown; `T` and `accept`, which may be more lenient, judge.
    pub fn decision<T: DeserializeOwned>(
        schema: Value,
        accept: impl Fn(&T) -> Result<(), String> + Send + Sync + 'static,
    ) -> Self {
        let validate = move |value: &Value| {
            if !value.is_object() {
                return Err("it is not a JSON object".into());
            }
            accept(&T::deserialize(value).map_err(|error| error.to_string())?)
        };
        Self { schema: Arc::new(schema), validate: Arc::new(validate), is_decision: true }
    }

    /// The valid JSON in an answer, even inside prose or a fence; or what is wrong with it.
    pub fn extract<'a>(&self, answer: &'a str) -> Result<&'a str, String> {
        // The longest value is the likeliest attempt at the answer.
        let mut complaint = None;
        // A model that thinks aloud gives its conclusion last.
        for (text, value) in json_values(answer).into_iter().rev() {
            match (self.validate)(&value) {
                Ok(()) => return Ok(text),
                Err(why) if complaint.as_ref().is_none_or(|(length, _)| text.len() > *length) => {
                    complaint = Some((text.len(), why))
                }
                Err(_) => {}
            }
        }
        match complaint {
            Some((_, why)) => Err(why),
            None => Err("it holds no complete JSON value".into()),
        }
    }
}

/// The outermost JSON values in `text`, each with its source.
pub fn json_values(text: &str) -> Vec<(&str, Value)> {
    let trimmed = text.trim();
    let fenced =
        trimmed.strip_prefix("```").and_then(|rest| rest.split_once('\n')?.1.strip_suffix("```"));
    let whole = fenced.map_or(trimmed, str::trim);
    if let Ok(value) = serde_json::from_str(whole) {
        return vec![(whole, value)];
    }
    let mut found = Vec::new();
    let mut rest = text;
    // Each failed try may read to the end, so their number is bounded.
    for _ in 0..256 {
        let Some(start) = rest.find(['{', '[']) else { break };
        let mut values = serde_json::Deserializer::from_str(&rest[start..]).into_iter::<Value>();
        rest = match values.next() {
            Some(Ok(value)) => {
                let (source, after) = rest[start..].split_at(values.byte_offset());
                found.push((source, value));
                after
            }
            // What is inside a value that was cut off is only a part of the answer.
            Some(Err(error)) if error.is_eof() => break,
            _ => &rest[start + 1..],
        };
    }
    found
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn json_is_found_in_prose_but_not_inside_a_broken_value() {
        let schema =
            OutputSchema::from(Schema::new(json!({"type": "object", "required": ["n"]})).unwrap());
        assert_eq!(
            schema.extract("See [1] and {this}:\n```json\n{\"n\": 1.10}\n```\nDone [2]"),
            Ok("{\"n\": 1.10}")
        );
        assert!(schema.extract("{\"m\": 1} [2]").unwrap_err().contains("\"n\""));
        assert!(schema.extract("{\"list\": [{\"n\": 1}, ").is_err());
    }
}
