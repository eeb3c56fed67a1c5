//! `/model SETTING VALUE`, as in `/model reasoning high`: one setting of an agent's model.

use anyhow::{Result, bail, ensure};
use serde_json::{Value, json};

use crate::environment::Diagnostics;
use crate::environment::card::{Card, Member};
use crate::environment::fields::Problems;
use crate::model::Model;
use crate::runtime::Conversation;

/// The settings that `/model` takes. `fast` stands for `service_tier`.
pub const NAMES: [&str; 9] = [
    "reasoning",
    "verbosity",
    "temperature",
    "max_tokens",
    "fast",
    "web_search",
    "web_fetch",
    "x_search",
    "task_budget",
];

/// The model's id, with the settings that its name or the card gives.
pub fn describe(card: &Card, model: &Model) -> String {
    let of_card = card.agent().map(|agent| agent.params.clone()).unwrap_or_default();
    let mut parts = vec![model.id.clone()];
    if let Value::Object(settings) = json!(of_card.or(&model.own_params)) {
        parts.extend(settings.iter().map(|(name, value)| format!("{name} {}", plain(value))));
    }
    parts.join(" · ")
}

/// `{"effort": "high"}` is `high`.
fn plain(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Object(fields) => fields.values().map(plain).collect(),
        other => other.to_string(),
    }
}

/// Changes a setting for `card`, or for all the agents of a workflow; `default` takes the change
/// back. If one of them cannot use it, nothing changes. Returns what to tell the user.
pub fn set(
    conversation: &mut Conversation,
    card: &Member,
    name: &str,
    value: &str,
) -> Result<String> {
    let (name, value) = match (name, value) {
        (_, "default") | ("fast", "off") => (name.replace("fast", "service_tier"), None),
        ("fast", "on") => ("service_tier".into(), Some("fast")),
        ("fast", "flex") => ("service_tier".into(), Some("flex")),
        ("fast", _) => bail!("`fast` is on, off or flex"),
        _ => (name.into(), Some(value)),
    };
    let cards = if card.agent().is_some() { vec![card.clone()] } else { card.reachable() };
    let mut changed = conversation.clone();
    let mut lines = Vec::new();
    for card in &cards {
        let Some(agent) = card.agent() else { continue };
        ensure!(
            value.is_none() || !agent.params.names().contains(&name.as_str()),
            "the card of `{}` sets `{name}` itself, which would win; change it there, and /reload",
            card.name
        );
        changed.set_model_setting(&card.name, &name, value);
        let problems = Problems::default();
        let Some(model) = changed.model_for(card, &problems) else {
            bail!(Diagnostics(problems.into_all()));
        };
        let is_ignored = model.ignored(&agent.params).contains(&name.as_str());
        ensure!(value.is_none() || !is_ignored, "{} takes no `{name}`", model.id);
        lines.push(format!("{} now uses {}", card.name, describe(card, &model)));
    }
    ensure!(!lines.is_empty(), "`{}` calls no model", card.name);
    *conversation = changed;
    Ok(lines.join("\n"))
}
