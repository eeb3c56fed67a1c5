//! A card's inputs at the prompt: the values that they have, and the form that asks for them.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::form::{Purpose, fill_fields};
use super::handle::UiHandle;
use super::text::{AGENT, PLAIN, line};
use crate::environment::card::{Card, InputError};
use crate::message::JsonObject;
use crate::tools::human::FormReply;

/// What a run would give each input: the chosen value, else a variable, else the default. One that
/// has no value, or none that fits, is left out.
pub fn values(
    card: &Card,
    chosen: &JsonObject,
    variables: &BTreeMap<String, String>,
) -> JsonObject {
    let mut values = JsonObject::new();
    for (name, input) in card.inputs.iter() {
        let chosen = chosen.get(name).filter(|value| !value.is_null()).cloned();
        let value = match chosen.or_else(|| variables.get(name).map(|text| json!(text))) {
            Some(value) => input.convert(name, value).ok(),
            None => input.default().cloned(),
        };
        if let Some(value) = value {
            values.insert(name.into(), value);
        }
    }
    values
}

/// Reads `NAME=VALUE` words as values of the card's inputs.
pub fn parse(card: &Card, assignments: &[String]) -> Result<JsonObject> {
    let mut values = JsonObject::new();
    for word in assignments {
        let (name, text) = word.split_once('=').with_context(|| {
            format!("`{word}` is not NAME=VALUE; put quotes around a value that has spaces")
        })?;
        let input = card.inputs.get(name).ok_or_else(|| InputError::Unknown {
            name: name.into(),
            advice: card.inputs.advice_on(name),
        })?;
        values.insert(name.into(), input.convert(name, text.into())?);
    }
    Ok(values)
}

/// Shows the form with `values` filled in. Returns those that the person changed, with null for
/// one that they cleared, or `None` if they cancel.
pub async fn ask(ui: &UiHandle, card: &Card, values: &JsonObject) -> Option<JsonObject> {
    let mut schema = card.inputs.schema();
    for (name, input) in card.inputs.iter() {
        let field = &mut schema["properties"][name];
        field["default"] = values.get(name).cloned().unwrap_or_default();
        let mut help = Vec::from_iter(input.description().map(String::from));
        if field.get("enum").is_none() {
            help.push(input.type_label());
        }
        if !help.is_empty() {
            field["description"] = help.join(" · ").into();
        }
    }
    ui.print([line([("Inputs of ", PLAIN), (&card.name, AGENT)])]);
    let FormReply::Accept(answers) = fill_fields(ui, &schema, Purpose::Inputs).await? else {
        return None;
    };
    let mut changed = JsonObject::new();
    for name in card.inputs.names() {
        let answer = answers.get(name).unwrap_or(&Value::Null);
        if values.get(name) != Some(answer) {
            changed.insert(name.into(), answer.clone());
        }
    }
    Some(changed)
}
