//! Brings a model's arguments to the names and types of the tool's schema, where they have only one
//! meaning: `"3"` for an integer, `"[1]"` for a list, `filePath` for `file_path`.
//!
//! A value that the schema allows is never changed. One that cannot be repaired is left for the
//! tool to refuse.

use serde_json::Value;

use crate::message::{JsonObject, json};

/// How many `$ref`s and unions are followed for one value, since they may form a cycle.
const MAX_ALTERNATIVES: usize = 64;

/// Repairs `arguments` by their `schema`.
pub fn coerce(arguments: &mut JsonObject, schema: &Value) {
    coerce_fields(arguments, &alternatives(schema, schema), schema);
}

/// Whether two names differ only in letter case and separators.
pub fn is_same_name(first: &str, second: &str) -> bool {
    fn letters(name: &str) -> impl Iterator<Item = char> {
        name.chars().filter(|letter| !"_-".contains(*letter)).flat_map(char::to_lowercase)
    }
    letters(first).eq(letters(second))
}

/// The schemas that `$ref`s and unions lead to, one of which a value must fit. Empty if that cannot
/// be told.
fn alternatives<'a>(schema: &'a Value, root: &'a Value) -> Vec<&'a Value> {
    let mut plain = Vec::new();
    let mut pending = vec![schema];
    for _ in 0..MAX_ALTERNATIVES {
        let Some(next) = pending.pop() else { return plain };
        let union = ["anyOf", "oneOf", "allOf"].iter().find_map(|key| next[*key].as_array());
        if let Some(reference) = next["$ref"].as_str() {
            let Some(target) = root.pointer(reference.trim_start_matches('#')) else { break };
            pending.push(target);
        } else if let Some(members) = union.filter(|_| next["type"].is_null()) {
            pending.extend(members);
        } else {
            plain.push(next);
        }
    }
    Vec::new()
}

fn names_type(schema: &Value, name: &str) -> bool {
    match &schema["type"] {
        Value::Array(names) => names.iter().any(|it| it == name),
        only => only == name,
    }
}

fn has_type_of(schema: &Value, value: &Value) -> bool {
    let name = match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(number) if !number.is_f64() && names_type(schema, "integer") => "integer",
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    };
    schema["type"].is_null() || names_type(schema, name)
}

fn coerce_value(value: &mut Value, schema: &Value, root: &Value) {
    let schemas = alternatives(schema, root);
    let is_allowed = |value: &Value| schemas.iter().any(|schema| has_type_of(schema, value));
    if !is_allowed(value)
        && let Some(meant) = reinterpreted(value).filter(is_allowed)
    {
        *value = meant;
    }
    let fitting: Vec<_> = schemas.into_iter().filter(|it| has_type_of(it, value)).collect();
    match (value, &fitting[..]) {
        (Value::Object(fields), _) => coerce_fields(fields, &fitting, root),
        (Value::Array(items), [list]) => {
            for item in items {
                coerce_value(item, &list["items"], root);
            }
        }
        _ => {}
    }
}

/// The value of another type that says the same.
fn reinterpreted(value: &Value) -> Option<Value> {
    /// Beyond this, a float may not be the whole number that was written.
    const LARGEST_EXACT: f64 = (1_u64 << 53) as f64;
    match value {
        // Python's spelling, which models use too.
        Value::String(text) if text == "True" || text == "False" => Some((text == "True").into()),
        Value::String(text) => json::parse_leniently(text).ok(),
        Value::Number(number) if number.is_f64() => {
            let whole = number.as_f64().filter(|it| it.fract() == 0.0 && it.abs() < LARGEST_EXACT);
            Some((whole? as i64).into())
        }
        Value::Number(number) => Some(number.to_string().into()),
        _ => None,
    }
}

/// With several object schemas to choose from, it is not known which was meant.
fn coerce_fields(fields: &mut JsonObject, schemas: &[&Value], root: &Value) {
    let [schema] = schemas else { return };
    let others = &schema["additionalProperties"];
    let properties = schema["properties"].as_object();
    if let Some(properties) = properties
        && matches!(others, Value::Null | Value::Bool(false))
    {
        respell_names(fields, properties);
    }
    for (name, value) in fields {
        let own = properties.and_then(|properties| properties.get(name));
        coerce_value(value, own.unwrap_or(others), root);
    }
}

fn respell_names(fields: &mut JsonObject, properties: &JsonObject) {
    let unknown: Vec<_> =
        fields.keys().filter(|it| !properties.contains_key(*it)).cloned().collect();
    for given in unknown {
        let mut meant = properties.keys().filter(|name| is_same_name(name, &given));
        if let (Some(name), None) = (meant.next(), meant.next())
            && !fields.contains_key(name)
            && let Some(value) = fields.shift_remove(&given)
        {
            fields.insert(name.clone(), value);
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn coerced(schema: &Value, value: Value) -> Value {
        let definitions = json!({
            "point": {"type": "object", "properties": {"max_x": {"type": "number"}}},
            "cycle": {"anyOf": [{"$ref": "#/$defs/cycle"}, {"type": "integer"}]},
        });
        let root = json!({"type": "object", "properties": {"it": schema}, "$defs": definitions});
        let mut arguments = JsonObject::from_iter([("it".into(), value)]);
        coerce(&mut arguments, &root);
        arguments["it"].take()
    }

    #[test]
    fn a_value_with_one_meaning_gets_its_schemas_type() {
        let optional = json!({"anyOf": [{"type": "integer"}, {"type": "null"}]});
        let points = json!({"type": "array", "items": {"$ref": "#/$defs/point"}});
        for (schema, given, meant) in [
            (optional, json!("3"), json!(3)),
            (json!({"type": "integer"}), json!(3.0), json!(3)),
            (json!({"type": ["boolean", "null"]}), json!("False"), json!(false)),
            (json!({"type": "string"}), json!(42), json!("42")),
            (points, json!(r#"[{"maxX": "1.5"}]"#), json!([{"max_x": 1.5}])),
        ] {
            assert_eq!(coerced(&schema, given), meant, "{schema}");
        }
    }

    #[test]
    fn a_value_that_is_allowed_or_in_doubt_is_left_alone() {
        for (schema, given) in [
            (json!({"type": "string"}), json!("[1]")),
            (json!({"type": "string"}), json!(1.10)),
            (json!({"type": ["integer", "string"]}), json!("3")),
            (json!({"type": "integer"}), json!("3.5")),
            (json!({"type": "integer"}), json!("007")),
            (json!({"type": "array"}), json!("a, b")),
            (json!({}), json!("3")),
            (json!({"$ref": "#/$defs/cycle"}), json!("3")),
            (json!({"$ref": "#/$defs/point"}), json!({"maxX": 1, "max_x": 2})),
        ] {
            assert_eq!(coerced(&schema, given.clone()), given, "{schema}");
        }
    }
}
