//! Decisions: the JSON answers by which a model steers a workflow, such as a route or a plan.

use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::environment::card::Member;
use crate::runtime::output_schema::OutputSchema;
use crate::spelling::suggest;

/// What is wrong with a decision. The model is told this, and asked again.
#[derive(Debug, thiserror::Error)]
pub enum InvalidDecision {
    #[error("there is no agent named `{name}`; {advice}")]
    UnknownAgent { name: String, advice: String },
    #[error("`{word}` is not allowed; {advice}")]
    UnknownWord { word: String, advice: String },
    #[error("it has no `score`")]
    NoScore,
    #[error("it has no tasks, yet `is_complete` is false")]
    NoTasks,
}

/// Asks for an object with these properties, and accepts any `T` that passes `validate`.
pub fn output_schema<T: DeserializeOwned + 'static>(
    properties: Value,
    validate: impl Fn(&T) -> Result<(), InvalidDecision> + Send + Sync + 'static,
) -> OutputSchema {
    OutputSchema::decision(object_schema(properties), move |decision: &T| {
        validate(decision).map_err(|invalid| invalid.to_string())
    })
}

/// The schema of an object whose properties are all required.
pub fn object_schema(properties: Value) -> Value {
    let required: Vec<_> =
        properties.as_object().into_iter().flat_map(|fields| fields.keys()).collect();
    json!({"type": "object", "properties": properties, "required": required})
}

/// The schema of one member's name.
pub fn member_schema(members: &[Member]) -> Value {
    let names: Vec<_> = members.iter().map(|member| &member.name).collect();
    json!({"type": "string", "enum": names})
}

/// The member that a model named. An exact match comes before one in another letter case.
pub fn find_member<'a>(members: &'a [Member], name: &str) -> Result<&'a Member, InvalidDecision> {
    let exact = members.iter().find(|member| member.name == name);
    let loose = members.iter().find(|member| member.name.eq_ignore_ascii_case(name.trim()));
    exact.or(loose).ok_or_else(|| InvalidDecision::UnknownAgent {
        name: name.into(),
        advice: suggest("", members.iter().map(|member| member.name.as_str())),
    })
}

/// The value that `word` names, in any letter case.
pub fn parse_word<T: Copy>(choices: &[(&str, T)], word: &str) -> Result<T, InvalidDecision> {
    match choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(word.trim())) {
        Some((_, value)) => Ok(*value),
        None => Err(InvalidDecision::UnknownWord {
            word: word.into(),
            advice: suggest("", choices.iter().map(|(name, _)| *name)),
        }),
    }
}
