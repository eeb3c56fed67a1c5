//! Takes a person's reply to a question that a run left open.

use serde_json::{Value, json};

use crate::environment::Diagnostic;
use crate::environment::card::convert_to_schema;
use crate::environment::schema::Schema;
use crate::message::Message;
use crate::session::question::{OpenQuestion, Question, QuestionKind, REPLY_ID, Reply};
use crate::session::record::{self, Record};
use crate::session::{Digest, Effect, Entry, Session, SessionState, StepKey};
use crate::text::{count, excerpt};

/// Journals `reply` for the open question that `which` names by its key, its name or its id.
///
/// A reply that the question has already is no error, so that a CI step that gives it can be retried.
pub fn answer(session: &Session, which: Option<&str>, reply: Reply) -> Result<(), Diagnostic> {
    let open = session.read(SessionState::open_questions);
    if !open.iter().any(|open| is_named(which, &open.step, &open.name, &open.question))
        && session.read(|state| is_last_reply(state, which, &reply))
    {
        return Ok(());
    }
    let chosen = find_question(&open, which)?;
    let reply = validate_reply(reply, &chosen.question)?;
    let result = session.store(&Entry::new(Message::tool_result(REPLY_ID, reply.to_output())));
    session.append(Record::ToolEnd { step: chosen.step.clone(), result, at: record::now() });
    Ok(())
}

fn is_named(which: Option<&str>, step: &StepKey, name: &str, question: &Question) -> bool {
    let Some(which) = which else { return true };
    // A trace shows the key of an `approve` or `ask` step, and the question lies beneath that.
    let is_own_step = matches!(question.kind, QuestionKind::Approve | QuestionKind::Ask)
        && step.parent().is_some_and(|parent| parent.to_string() == which);
    is_own_step || step.to_string() == which || name == which || question.id_at(step) == which
}

/// A reply that was given while no process was running the run.
pub(super) struct NewReply {
    /// The input digest of its question.
    input: Digest,
    name: String,
    reply: Reply,
}

impl NewReply {
    /// Those that run `number` has been given since it last stopped.
    pub fn all(state: &SessionState, number: u32) -> Vec<Self> {
        let Some(run) = state.runs.get(&number) else { return Vec::new() };
        let Some(stop) = &run.latest.end else { return Vec::new() };
        let mut replies = Vec::new();
        for step in &run.latest.effects {
            if let Some(Effect::Tool { start, end: Some((result, at)) }) = state.effect(step)
                && start.question.is_some()
                && *at >= stop.at
                && let Some(reply) = reply_in(result)
            {
                replies.push(Self { input: start.input, name: start.name.clone(), reply });
            }
        }
        replies
    }

    /// A warning, if the latest execution of run `number` did not ask the same question.
    pub fn warning_if_unused(&self, state: &SessionState, number: u32) -> Option<String> {
        let steps = &state.runs.get(&number)?.latest.effects;
        let mut effects = steps.iter().filter_map(|step| state.effect(step));
        if effects.any(|effect| effect.input() == self.input) {
            return None;
        }
        let mut warning = format!(
            "the reply to `{}` was not used, because what it was about has changed since",
            self.name
        );
        if let Reply::Answer(text) | Reply::Reject(text) = &self.reply {
            warning += &format!(". You had written: {text}");
        }
        Some(warning)
    }
}

fn reply_in(result: &Entry) -> Option<Reply> {
    result.message.results().find_map(|result| Reply::from_output(&result.output))
}

/// Whether `reply` is the one that the last run was last given, to a question that `which` names.
fn is_last_reply(state: &SessionState, which: Option<&str>, reply: &Reply) -> bool {
    let mut answered = Vec::new();
    for step in state.last_run().iter().flat_map(|run| &run.latest.effects) {
        if let Some(Effect::Tool { start, end: Some((result, at)) }) = state.effect(step)
            && let Some(question) = &start.question
            && is_named(which, step, &start.name, question)
        {
            answered.push((at, question, result));
        }
    }
    let Some((_, question, result)) = answered.into_iter().max_by_key(|(at, ..)| **at) else {
        return false;
    };
    let given = reply_in(result);
    given.is_some() && given == validate_reply(reply.clone(), question).ok()
}

fn find_question<'a>(
    open: &'a [OpenQuestion],
    which: Option<&str>,
) -> Result<&'a OpenQuestion, Diagnostic> {
    if open.is_empty() {
        let error = Diagnostic::new("this session is not waiting for an answer");
        return Err(error.help("`fa session list` shows those that are; --resume alone goes on"));
    }
    let meant: Vec<_> = open
        .iter()
        .filter(|open| is_named(which, &open.step, &open.name, &open.question))
        .collect();
    let problem = match (&meant[..], which) {
        ([only], _) => return Ok(only),
        ([], Some(which)) => format!("no question is waiting at `{which}`"),
        _ => format!("{} are waiting", count(meant.len(), "question")),
    };
    let describe = |open: &OpenQuestion| {
        format!("--step {} ({})", open.step, excerpt(&open.question.text, 60))
    };
    let choices: Vec<_> = open.iter().take(20).map(describe).collect();
    Err(Diagnostic::new(problem).help(format!("say which, with {}", choices.join(", "))))
}

/// Refuses a reply that the question cannot take. A form's answer becomes its fields, as JSON.
fn validate_reply(reply: Reply, question: &Question) -> Result<Reply, Diagnostic> {
    let refused = |why: &str, help: &str| {
        Diagnostic::new(format!("\"{}\" {why}", excerpt(&question.text, 120))).help(help)
    };
    match (question.kind, &reply, &question.fields) {
        (QuestionKind::Ask, Reply::Approve, _) => {
            Err(refused("asks for text", "give it with --answer TEXT"))
        }
        (QuestionKind::ToolApproval, Reply::Answer(_), _) => Err(refused(
            "is about a tool call, which cannot be edited",
            "use --approve, or tell the model what to do instead with --reject REASON",
        )),
        (QuestionKind::Form, Reply::Approve | Reply::Answer(_), Some(schema)) => {
            let values = form_values(&reply, schema);
            // A server's schema may be one that cannot be compiled, and the server then judges.
            if let Ok(compiled) = Schema::new(schema.clone())
                && let Err(why) = compiled.validate(&values)
            {
                let help = format!(
                    "give --answer a JSON object with these fields: {}",
                    schema["properties"]
                );
                return Err(refused(&format!("cannot take that answer: {why}"), &help));
            }
            Ok(Reply::Answer(values.to_string()))
        }
        _ => Ok(reply),
    }
}

fn form_values(reply: &Reply, schema: &Value) -> Value {
    let fields: Vec<_> = schema["properties"].as_object().into_iter().flatten().collect();
    let mut values = match reply {
        Reply::Answer(text) => match (serde_json::from_str(text), &fields[..]) {
            (Ok(Value::Object(given)), [(name, _)]) if given.contains_key(*name) => given.into(),
            (_, [(name, field)]) => json!({*name: convert_to_schema(text, field)}),
            (Ok(given), _) => given,
            (Err(_), _) => text.as_str().into(),
        },
        Reply::Approve | Reply::Reject(_) => json!({}),
    };
    if let Some(values) = values.as_object_mut() {
        for (name, field) in fields {
            if let Some(default) = field.get("default") {
                values.entry(name).or_insert_with(|| default.clone());
            }
        }
    }
    values
}
