//! Runs a card's checks on an answer: comparisons, a JSON Schema, a command, or a judging agent.

use serde::Deserialize;
use serde_json::{Value, json};

use super::Task;
use super::failure::Result;
use super::output_schema::{OutputSchema, json_values};
use super::step::{Caller, Invocation, Step};
use crate::environment::card::{Check, Member, Phrases};
use crate::environment::template;
use crate::message::{Arguments, JsonObject, Message, Part, Role, ToolCall};
use crate::session::Digest;
use crate::text::excerpt;
use crate::tools::execute::CheckCommand;

/// A check that an answer did not pass.
pub struct FailedCheck {
    pub check: String,
    /// What to tell the author of the answer.
    pub feedback: String,
}

/// What a check found.
pub struct CheckVerdict {
    pub passed: bool,
    /// What the check itself does not say. A judge gives one for a pass too.
    pub reason: String,
}

impl CheckVerdict {
    pub fn of(passed: bool) -> Self {
        Self { passed, reason: String::new() }
    }

    pub fn failed(reason: impl Into<String>) -> Self {
        Self { passed: false, reason: reason.into() }
    }
}

/// What the caller does when a check fails.
#[derive(Clone, Copy, PartialEq)]
pub enum OnFailure {
    GoOn,
    /// A resume then runs a failed command again, as the user may have fixed what it tests.
    EndRun,
}

/// Runs checks in order until one fails.
pub async fn first_failure(
    step: &Step,
    checks: &[Check],
    text: &str,
    on_failure: OnFailure,
) -> Result<Option<FailedCheck>> {
    for check in checks {
        let CheckVerdict { passed, reason } = verdict(step, check, None, text, on_failure).await?;
        if !passed {
            return Ok(Some(FailedCheck {
                check: check.to_string(),
                feedback: feedback(check, reason),
            }));
        }
    }
    Ok(None)
}

/// Runs one check on `text`. A judge is also shown the `question` that it answers.
pub async fn verdict(
    step: &Step,
    check: &Check,
    question: Option<&Task>,
    text: &str,
    on_failure: OnFailure,
) -> Result<CheckVerdict> {
    Ok(match check {
        Check::Equals(expected) => CheckVerdict::of(text.trim() == expected.trim()),
        Check::Contains(phrases) => {
            let (found, missing) = phrases.find_in(text);
            if phrases.needs_any {
                CheckVerdict::of(!found.is_empty())
            } else {
                fail_if_any(&missing, "it lacks", phrases)
            }
        }
        Check::NotContains(phrases) => fail_if_any(&phrases.find_in(text).0, "it has", phrases),
        Check::Matches(regex) => {
            CheckVerdict::of(regex.is_match(text) || regex.is_match(text.trim()))
        }
        Check::JsonSchema(schema) => match OutputSchema::from(schema.clone()).extract(text) {
            Ok(_) => CheckVerdict::of(true),
            Err(why) => CheckVerdict::failed(why),
        },
        Check::JsonField(expected) => compare_fields(expected, text),
        Check::Command(command) => run_command(step, &command.value, text, on_failure).await?,
        Check::Judge { rubric, agent } => judge(step, agent, rubric, question, text).await?,
    })
}

/// What the author of a failed answer is told. A later request may quote it, so a change to these
/// words would keep a resume from finding that request in older journals.
fn feedback(check: &Check, reason: String) -> String {
    let listed = |phrases: &Phrases| {
        let choice = if phrases.needs_any { " one of" } else { "" };
        let case = if phrases.ignores_case { ", in any letter case" } else { "" };
        format!("{choice}{case}: {}", phrases.texts.join(", "))
    };
    match check {
        Check::Equals(expected) => format!("The answer must be exactly: {expected}"),
        Check::Contains(phrases) => format!("The answer must contain{}", listed(phrases)),
        Check::NotContains(phrases) => format!("The answer must not contain{}", listed(phrases)),
        Check::Matches(regex) => format!("The answer must match the regular expression: {regex}"),
        Check::JsonSchema(_) => {
            format!("The answer is not valid against the JSON Schema: {reason}")
        }
        Check::JsonField(expected) => {
            format!("The answer must be JSON with the values {}, but {reason}", json!(expected))
        }
        Check::Command(_) => reason,
        Check::Judge { rubric, .. } => {
            format!("It does not meet the rubric \"{}\": {reason}", excerpt(rubric, 200))
        }
    }
}

/// Fails if there are `offending` texts, and names them if the check has several.
fn fail_if_any(offending: &[&str], what: &str, phrases: &Phrases) -> CheckVerdict {
    if offending.is_empty() || phrases.texts.len() == 1 {
        return CheckVerdict::of(offending.is_empty());
    }
    CheckVerdict::failed(format!("{what} {}", offending.join(", ")))
}

fn compare_fields(expected: &JsonObject, text: &str) -> CheckVerdict {
    let values = json_values(text);
    // A model that thinks aloud gives its conclusion last.
    let has_a_field = |json: &Value| expected.keys().any(|path| field_at(json, path).is_some());
    let Some((_, json)) = values.iter().rfind(|(_, json)| has_a_field(json)).or(values.last())
    else {
        return CheckVerdict::failed("it holds no complete JSON value");
    };
    let mut wrong = Vec::new();
    for (path, wanted) in expected {
        match field_at(json, path) {
            Some(found) if is_same_json(found, wanted) => {}
            Some(found) => wrong.push(format!("`{path}` is {}", excerpt(&found.to_string(), 120))),
            None => wrong.push(format!("`{path}` is missing")),
        }
    }
    CheckVerdict { passed: wrong.is_empty(), reason: wrong.join(", ") }
}

/// The value at a path such as `items.0.name` or `items[0].name`.
fn field_at<'a>(json: &'a Value, path: &str) -> Option<&'a Value> {
    if let Some(field) = json.get(path) {
        return Some(field);
    }
    let mut names = path.split(['.', '[', ']']).filter(|name| !name.is_empty());
    names.try_fold(json, |value, name| match value {
        Value::Array(items) => items.get(name.parse::<usize>().ok()?),
        _ => value.get(name),
    })
}

/// Equality, with 1 the same as 1.0.
pub fn is_same_json(found: &Value, wanted: &Value) -> bool {
    match (found, wanted) {
        (Value::Number(found), Value::Number(wanted)) if found.is_f64() || wanted.is_f64() => {
            found.as_f64() == wanted.as_f64()
        }
        (Value::Array(found), Value::Array(wanted)) => {
            found.len() == wanted.len() && found.iter().zip(wanted).all(|(a, b)| is_same_json(a, b))
        }
        (Value::Object(found), Value::Object(wanted)) => {
            found.len() == wanted.len() && has_fields(found, wanted)
        }
        _ => found == wanted,
    }
}

/// Whether `object` has each of the `wanted` fields, with that value.
pub fn has_fields(object: &JsonObject, wanted: &JsonObject) -> bool {
    wanted.iter().all(|(name, value)| object.get(name).is_some_and(|it| is_same_json(it, value)))
}

async fn run_command(
    step: &Step,
    command: &str,
    text: &str,
    on_failure: OnFailure,
) -> Result<CheckVerdict> {
    let arguments = Arguments::Object(JsonObject::from_iter([("command".into(), command.into())]));
    let call = ToolCall { id: "check".into(), name: "check".into(), arguments, echo: Value::Null };
    let tool = CheckCommand { shell: step.services().shell(), text };
    let invocation = Invocation {
        call: &call,
        tool: Ok(&tool),
        context: Digest::of(&*step.session().secrets().mask(text)),
        caller: Caller::Check { error_ends_run: on_failure == OnFailure::EndRun },
    };
    let entry = step.next().tool(invocation).await?;
    Ok(match entry.message.results().find(|result| result.output.is_error) {
        Some(failed) => CheckVerdict::failed(&failed.output.text),
        None => CheckVerdict::of(true),
    })
}

#[derive(Deserialize)]
struct Judgement {
    #[serde(alias = "pass")]
    passed: bool,
    #[serde(default, alias = "reasoning", alias = "feedback")]
    reason: String,
}

async fn judge(
    step: &Step,
    agent: &Member,
    rubric: &str,
    question: Option<&Task>,
    text: &str,
) -> Result<CheckVerdict> {
    let schema = json!({
        "type": "object",
        "properties": {"reason": {"type": "string"}, "passed": {"type": "boolean"}},
        "required": ["reason", "passed"],
    });
    let task = match question {
        Some(question) => request_with_question(step, agent, rubric, question, text),
        None => Task::new(template::fill(
            include_str!("judge.md"),
            &[("rubric", rubric), ("text", text)],
        )),
    };
    let decision = OutputSchema::decision(schema, |_: &Judgement| Ok(()));
    let answer = step.isolated().run(agent, task.with_output_schema(Some(decision))).await?;
    let Judgement { passed, reason } = step.parse(&answer)?;
    Ok(CheckVerdict { passed, reason })
}

/// The judge gets those of the question's attachments that its model can read.
fn request_with_question(
    step: &Step,
    agent: &Member,
    rubric: &str,
    question: &Task,
    text: &str,
) -> Task {
    let prepared = step.prepared_for(agent);
    let mut asked = question.text();
    let mut attached = Vec::new();
    for media in question.media() {
        if prepared.as_ref().is_none_or(|prepared| prepared.model.check_attachment(media).is_ok()) {
            attached.push(Part::Media(media.clone()));
        } else {
            asked += &format!("\n\n{} was attached, and cannot be shown to you.", media.label());
            step.services().warn_once(format!("the judge's model cannot read {}", media.label()));
        }
    }
    let values = [("rubric", rubric), ("question", asked.as_str()), ("text", text)];
    let mut parts = vec![Part::text(template::fill(include_str!("judge_answer.md"), &values))];
    parts.extend(attached);
    Task::of([Message::new(Role::User, parts)])
}
