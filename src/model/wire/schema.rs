//! JSON Schemas, converted to the subsets that providers accept.
//!
//! Answers are validated against the original, so a constraint that is dropped here still holds.

use serde_json::{Value, json};

use super::json::list;
use crate::message::JsonObject;

const COMBINATORS: [&str; 3] = ["oneOf", "anyOf", "allOf"];

/// A tool's parameters as a plain object schema: every API refuses a combinator or a `$ref` at
/// the top, and OpenAI an array with no `items`. Older drafts' spellings are brought up to date.
pub fn for_tool(schema: &Value) -> Value {
    let mut root = schema.as_object().cloned().unwrap_or_default();
    let mut flat = Flattened::default();
    flat.add(schema, schema, Applies::Always, 0);
    let Flattened { properties, required } = flat;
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
        upgrade_old_drafts(node);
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
fn upgrade_old_drafts(node: &mut JsonObject) {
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

/// The properties of a schema and of all its top-level branches, gathered into one object.
#[derive(Default)]
struct Flattened {
    properties: JsonObject,
    required: Vec<Value>,
}

#[derive(Clone, Copy, PartialEq)]
enum Applies {
    Always,
    /// It is within one branch of a choice, so what it requires is optional overall.
    Sometimes,
}

impl Flattened {
    fn add(&mut self, node: &Value, root: &Value, applies: Applies, depth: usize) {
        if depth > 4 {
            return;
        }
        for (name, property) in node["properties"].as_object().into_iter().flatten() {
            match self.properties.get_mut(name) {
                Some(earlier) if earlier != property && applies == Applies::Sometimes => {
                    *earlier = json!({"anyOf": [earlier.take(), property]});
                }
                Some(_) => {}
                None => {
                    self.properties.insert(name.clone(), property.clone());
                }
            }
        }
        for name in list(&node["required"]) {
            if applies == Applies::Always && !self.required.contains(name) {
                self.required.push(name.clone());
            }
        }
        if let Some(target) = resolve(node, root) {
            self.add(target, root, applies, depth + 1);
        }
        for key in COMBINATORS {
            let applies = if key == "allOf" { applies } else { Applies::Sometimes };
            for branch in list(&node[key]) {
                self.add(branch, root, applies, depth + 1);
            }
        }
    }
}

/// What `node`'s `$ref` points to, if that is inside `root`.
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
            ) => {
                for inner in named.values_mut() {
                    visit(inner, each);
                }
            }
            ("oneOf" | "anyOf" | "allOf" | "prefixItems", Value::Array(list)) => {
                for inner in list {
                    visit(inner, each);
                }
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
    let mut expressible = !is_recursive(schema, schema, &mut Vec::new(), &mut 10_000);
    let mut converted = schema.clone();
    visit(&mut converted, &mut |node| {
        if let Some(branches) = node.shift_remove("oneOf") {
            node.insert("anyOf".into(), branches);
        }
        expressible &= is_expressible(node);
        if has_type(node, "object") {
            node.insert("additionalProperties".into(), false.into());
        }
        move_keywords_to_description(node);
    });
    expressible.then_some(converted)
}

/// Whether constrained decoding can say what this one node does, leaving its children aside.
fn is_expressible(node: &JsonObject) -> bool {
    let has_any = |keys: &[&str]| keys.iter().any(|key| node.contains_key(*key));
    if !has_any(&["type", "enum", "const", "anyOf", "$ref"])
        || has_any(&["allOf", "prefixItems", "patternProperties"])
    {
        return false;
    }
    if has_type(node, "array") && !node.get("items").is_some_and(Value::is_object) {
        return false;
    }
    if has_type(node, "object") && !can_be_closed(node) {
        return false;
    }
    match node.get("$ref").and_then(Value::as_str) {
        Some(target) => matches!(target.rsplit_once('/'), Some(("#/$defs" | "#/definitions", _))),
        None => true,
    }
}

/// Once closed, an object could not have a field that only a branch or `required` names.
fn can_be_closed(object: &JsonObject) -> bool {
    let Some(properties) = object.get("properties") else { return false };
    let is_open = object.get("additionalProperties").is_some_and(|given| *given != false);
    let mut required = object.get("required").into_iter().flat_map(list).filter_map(Value::as_str);
    !is_open && !object.contains_key("anyOf") && required.all(|name| properties.get(name).is_some())
}

/// The model can still read a keyword there that the API would refuse.
fn move_keywords_to_description(node: &mut JsonObject) {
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
    if schema["type"] != "object" {
        return None;
    }
    Some(match strict(schema) {
        Some(strict) => json!({"name": "answer", "strict": true, "schema": strict}),
        None => json!({"name": "answer", "strict": false, "schema": schema}),
    })
}

/// The schema as OpenAI's strict mode takes it, if it can.
fn strict(schema: &Value) -> Option<Value> {
    let mut converted = constrained(schema)?;
    let mut fits = true;
    visit(&mut converted, &mut |node| {
        let literals: Vec<_> =
            node.get("enum").into_iter().flat_map(list).chain(node.get("const")).collect();
        if !literals.is_empty() && literals.iter().all(|literal| literal.is_string()) {
            node.entry("type").or_insert_with(|| "string".into());
        }
        fits &= ["type", "anyOf", "$ref"].iter().any(|key| node.contains_key(*key));
        if let Some(properties) = node.get("properties").and_then(Value::as_object) {
            let required: Vec<_> = node.get("required").into_iter().flat_map(list).collect();
            let is_required = |name: &String| required.iter().any(|listed| *listed == name);
            fits &= required.len() == properties.len() && properties.keys().all(is_required);
        }
    });
    fits.then_some(converted)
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
    fn older_drafts_and_references_that_lead_nowhere_are_repaired() {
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
