//! JSON Schemas, converted to the subsets that providers accept.
//!
//! Answers are validated against the original, so a constraint that is dropped here still holds.

use serde_json::{Value, json};

use super::list;
use crate::message::JsonObject;

const COMBINATORS: [&str; 3] = ["oneOf", "anyOf", "allOf"];

/// A tool's parameters as a plain object schema: every API refuses a combinator or a `$ref` at
/// the top, and OpenAI an array with no `items`. Older drafts' spellings are brought up to date.
pub fn for_tool(schema: &Value) -> Value {
    let mut root = schema.as_object().cloned().unwrap_or_default();
    let mut properties = JsonObject::new();
    let mut required = Vec::new();
    flatten(schema, schema, true, &mut properties, &mut required, 0);
    root.retain(|key, _| {
        !COMBINATORS.contains(&key.as_str())
            && !["$schema", "$ref", "enum", "not", "required"].contains(&key.as_str())
    });
    root.insert("type".into(), "object".into());
    root.insert("properties".into(), properties.into());
    if !required.is_empty() {
        root.insert("required".into(), required.into());
    }
    let mut root = Value::Object(root);
    let mut references = Vec::new();
    visit(&mut root, &mut |node| {
        modernise(node);
        if has_type(node, "array") {
            node.entry("items").or_insert_with(|| json!({}));
        }
        references.extend(node.get("$ref").cloned());
    });
    // One may lead to another document, or into a branch that was flattened away.
    references.retain(|reference| resolve(&json!({"$ref": reference}), &root).is_none());
    if !references.is_empty() {
        visit(&mut root, &mut |node| {
            node.retain(|key, value| key != "$ref" || !references.contains(value))
        });
    }
    root
}

/// Anthropic checks a schema against draft 2020-12, and OpenAI refuses the same old forms.
fn modernise(node: &mut JsonObject) {
    if let Some(tuple) = node.get_mut("items").filter(|items| items.is_array()) {
        let tuple = std::mem::replace(tuple, json!({}));
        node.insert("prefixItems".into(), tuple);
    }
    for (flag, bound) in [("exclusiveMinimum", "minimum"), ("exclusiveMaximum", "maximum")] {
        if node.get(flag).is_some_and(|flag| *flag == true) {
            node[flag] = node.shift_remove(bound).unwrap_or_default();
        }
    }
    node.retain(|key, value| match key.as_str() {
        "const" | "default" => true,
        "required" => value.is_array(),
        "exclusiveMinimum" | "exclusiveMaximum" => value.is_number(),
        _ => !value.is_null(),
    });
}

fn flatten(
    node: &Value,
    root: &Value,
    binding: bool,
    properties: &mut JsonObject,
    required: &mut Vec<Value>,
    depth: usize,
) {
    if depth > 4 {
        return;
    }
    for (name, property) in node["properties"].as_object().into_iter().flatten() {
        match properties.get_mut(name) {
            Some(earlier) if earlier != property && !binding => {
                *earlier = json!({"anyOf": [earlier.take(), property]})
            }
            Some(_) => {}
            None => drop(properties.insert(name.clone(), property.clone())),
        }
    }
    for name in node["required"].as_array().into_iter().flatten() {
        if binding && !required.contains(name) {
            required.push(name.clone());
        }
    }
    if let Some(target) = resolve(node, root) {
        flatten(target, root, binding, properties, required, depth + 1);
    }
    for key in COMBINATORS {
        for branch in node[key].as_array().into_iter().flatten() {
            flatten(branch, root, binding && key == "allOf", properties, required, depth + 1);
        }
    }
}

fn resolve<'a>(node: &Value, root: &'a Value) -> Option<&'a Value> {
    root.pointer(node["$ref"].as_str()?.strip_prefix('#')?)
}

fn has_type(node: &JsonObject, name: &str) -> bool {
    node.get("type").is_some_and(|kind| {
        kind == name || kind.as_array().is_some_and(|kinds| kinds.contains(&name.into()))
    })
}

/// Calls `each` on a schema and on the schemas inside it, but not on look-alikes such as a
/// property that is named `type`. The schema `true` becomes `{}`, which more servers can read.
fn visit(schema: &mut Value, each: &mut dyn FnMut(&mut JsonObject)) {
    if *schema == true {
        *schema = json!({});
    }
    let Some(node) = schema.as_object_mut() else { return };
    each(node);
    for (key, value) in node {
        match (key.as_str(), value) {
            (
                "properties" | "patternProperties" | "$defs" | "definitions",
                Value::Object(named),
            ) => named.values_mut().for_each(|inner| visit(inner, each)),
            ("oneOf" | "anyOf" | "allOf" | "prefixItems", Value::Array(list)) => {
                list.iter_mut().for_each(|inner| visit(inner, each))
            }
            ("items", inner) | ("additionalProperties", inner @ Value::Object(_)) => {
                visit(inner, each)
            }
            _ => {}
        }
    }
}

/// The schema in the subset that constrained decoding takes: closed objects, and other keywords
/// moved into descriptions. `None` if that would rule out valid answers or cannot be said.
fn constrained(schema: &Value) -> Option<Value> {
    const KEPT: [&str; 13] = [
        "type",
        "properties",
        "required",
        "additionalProperties",
        "items",
        "enum",
        "const",
        "anyOf",
        "$ref",
        "$defs",
        "definitions",
        "description",
        "title",
    ];
    let mut expressible = !is_recursive(schema, schema, &mut Vec::new(), &mut 10_000);
    let mut converted = schema.clone();
    visit(&mut converted, &mut |node| {
        if let Some(branches) = node.shift_remove("oneOf") {
            node.insert("anyOf".into(), branches);
        }
        expressible &=
            ["type", "enum", "const", "anyOf", "$ref"].iter().any(|key| node.contains_key(*key));
        expressible &= !["allOf", "prefixItems", "patternProperties"]
            .iter()
            .any(|key| node.contains_key(*key));
        expressible &= !has_type(node, "array") || node.get("items").is_some_and(Value::is_object);
        if has_type(node, "object") {
            let open = node
                .insert("additionalProperties".into(), false.into())
                .is_some_and(|given| given != false);
            // Once closed, it could not have a field that only a branch or `required` names.
            let declares = |properties: &Value| {
                let required = node.get("required").into_iter().flat_map(list);
                required.filter_map(Value::as_str).all(|name| properties.get(name).is_some())
            };
            expressible &= !open
                && node.get("properties").is_some_and(declares)
                && !node.contains_key("anyOf");
        }
        expressible &= node.get("$ref").and_then(Value::as_str).is_none_or(|target| {
            matches!(target.rsplit_once('/'), Some(("#/$defs" | "#/definitions", _)))
        });
        node.retain(|key, _| !["$schema", "$id", "$comment"].contains(&key.as_str()));
        let (kept, dropped): (JsonObject, JsonObject) =
            std::mem::take(node).into_iter().partition(|(key, _)| KEPT.contains(&key.as_str()));
        *node = kept;
        if node.contains_key("$ref") {
            node.retain(|key, _| ["$ref", "$defs", "definitions"].contains(&key.as_str()));
        } else if !dropped.is_empty() {
            let described = node.get("description").and_then(Value::as_str).unwrap_or("");
            let description = format!("{described} {}", Value::Object(dropped));
            node.insert("description".into(), description.trim().into());
        }
    });
    expressible.then_some(converted)
}

/// `fuel` bounds the search: references that fan out could otherwise take exponential time.
fn is_recursive<'a>(
    node: &'a Value,
    root: &'a Value,
    open: &mut Vec<&'a Value>,
    fuel: &mut u32,
) -> bool {
    *fuel = fuel.saturating_sub(1);
    if *fuel == 0 || open.len() > 64 || open.iter().any(|outer| std::ptr::eq(*outer, node)) {
        return true;
    }
    let inner: Vec<&Value> = match node {
        Value::Object(map) => map.values().chain(resolve(node, root)).collect(),
        Value::Array(list) => list.iter().collect(),
        _ => return false,
    };
    open.push(node);
    let found = inner.into_iter().any(|inner| is_recursive(inner, root, open, fuel));
    open.pop();
    found
}

/// Anthropic refuses a list of types beside an `enum`, which says all that the types would.
pub fn for_anthropic(schema: &Value) -> Option<Value> {
    let mut converted = constrained(schema)?;
    visit(&mut converted, &mut |node| {
        if node.contains_key("enum") && node.get("type").is_some_and(Value::is_array) {
            node.shift_remove("type");
        }
    });
    Some(converted)
}

/// OpenAI's `{name, schema, strict}`, or `None` for a schema that is not of an object.
///
/// Strict mode has no optional fields and no values without a type, so a schema with either is
/// sent as it is, as guidance.
pub fn for_openai(schema: &Value) -> Option<Value> {
    let strict = constrained(schema).and_then(|mut converted| {
        let mut fits = true;
        visit(&mut converted, &mut |node| {
            let literals = node.get("enum").into_iter().flat_map(list).chain(node.get("const"));
            if literals.map(Value::is_string).reduce(|all, this| all && this) == Some(true) {
                node.entry("type").or_insert_with(|| "string".into());
            }
            fits &= ["type", "anyOf", "$ref"].iter().any(|key| node.contains_key(*key));
            let Some(properties) = node.get("properties").and_then(Value::as_object) else {
                return;
            };
            let required =
                node.get("required").and_then(Value::as_array).map_or(&[][..], Vec::as_slice);
            fits &= required.len() == properties.len()
                && properties.keys().all(|name| required.contains(&name.as_str().into()));
        });
        fits.then_some(converted)
    });
    let format = json!({"name": "answer", "strict": strict.is_some(), "schema": strict.as_ref().unwrap_or(schema)});
    (schema["type"] == "object").then_some(format)
}

/// Gemini takes JSON Schema, less `const` and anything beside a `$ref`.
pub fn for_gemini(mut schema: Value) -> Value {
    visit(&mut schema, &mut |node| {
        node.shift_remove("$schema");
        if let Some(only) = node.shift_remove("const") {
            node.insert("enum".into(), json!([only]));
        }
        if node.contains_key("$ref") {
            node.retain(|key, _| key.starts_with('$') || key == "definitions");
        }
    });
    schema
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_top_level_choice_becomes_optional_properties() {
        let schema = json!({"required": ["k"], "oneOf": [
            {"properties": {"k": {"const": 1}, "a": {"type": "array"}}, "required": ["a"]},
            {"properties": {"k": {"const": 2}}},
        ]});
        let properties = json!({"k": {"anyOf": [{"const": 1}, {"const": 2}]}, "a": {"type": "array", "items": {}}});
        assert_eq!(
            for_tool(&schema),
            json!({"type": "object", "properties": properties, "required": ["k"]})
        );
    }

    #[test]
    fn limits_move_into_the_description() {
        let schema =
            json!({"type": "object", "properties": {"minimum": {"type": "integer", "minimum": 1}}});
        let property = json!({"type": "integer", "description": "{\"minimum\":1}"});
        assert_eq!(constrained(&schema).unwrap()["properties"], json!({"minimum": property}));
        assert_eq!(for_openai(&schema).unwrap()["strict"], false);
    }

    #[test]
    fn older_drafts_and_references_that_lead_nowhere_are_mended() {
        let schema = json!({"$defs": {"a": {}}, "properties": {
            "pair": {"type": "array", "items": [{"type": "string"}, true]},
            "size": {"minimum": 0, "exclusiveMinimum": true, "exclusiveMaximum": false},
            "name": {"required": true, "description": null, "default": null},
            "near": {"$ref": "#/$defs/a"},
            "far": {"$ref": "other.json#/a", "title": "Far"},
        }});
        let properties = json!({
            "pair": {"type": "array", "items": {}, "prefixItems": [{"type": "string"}, {}]},
            "size": {"exclusiveMinimum": 0},
            "name": {"default": null},
            "near": {"$ref": "#/$defs/a"},
            "far": {"title": "Far"},
        });
        assert_eq!(for_tool(&schema)["properties"], properties);
    }

    fn with_field(field: Value) -> Value {
        json!({"type": "object", "properties": {"a": field}, "required": ["a"]})
    }

    #[test]
    fn literals_have_the_types_that_each_api_wants() {
        let nullable = with_field(json!({"type": ["string", "null"], "enum": ["x", null]}));
        let converted = for_anthropic(&nullable).unwrap();
        assert_eq!(converted["properties"]["a"], json!({"enum": ["x", null]}));
        let format = for_openai(&with_field(json!({"enum": ["x", "y"]}))).unwrap();
        assert_eq!(format["schema"]["properties"]["a"]["type"], "string");
        assert_eq!(for_openai(&with_field(json!({"enum": ["x", 1]}))).unwrap()["strict"], false);
    }

    #[test]
    fn what_constrained_decoding_would_refuse_or_rule_out_is_not_enforced() {
        for field in [
            json!(true),
            json!({"$ref": "#/required"}),
            json!({"type": "object", "properties": {}, "required": ["b"]}),
            json!({"type": "object", "properties": {}, "oneOf": [with_field(json!({"const": 1}))]}),
        ] {
            assert_eq!(constrained(&with_field(field.clone())), None, "{field}");
        }
    }

    #[test]
    fn open_and_recursive_schemas_are_not_narrowed() {
        assert_eq!(constrained(&json!({"type": "object"})), None);
        assert_eq!(
            constrained(&json!({"type": "object", "properties": {"next": {"$ref": "#"}}})),
            None
        );
    }
}
