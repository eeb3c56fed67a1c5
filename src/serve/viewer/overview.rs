//! What the page shows of a session above its steps: its runs, and the questions that wait.

use std::collections::HashSet;

use serde::Serialize;
use serde_json::{Value, json};

use super::markdown::Text;
use super::outline::Cost;
use crate::environment::card::as_text;
use crate::message::{JsonObject, Role};
use crate::session::question::{OpenQuestion, QuestionKind};
use crate::session::record::{Millis, Redo};
use crate::session::{RunState, SessionState};
use crate::text::excerpt;

pub const TITLE_LENGTH: usize = 200;

#[derive(Serialize)]
pub struct Overview<'a> {
    id: &'a str,
    /// The session that it was forked or imported from.
    from: Option<&'a str>,
    cost: Cost,
    pub runs: Vec<RunSummary<'a>>,
    questions: Vec<Value>,
    /// Only for a session with no run, such as one that fast-agent saved.
    history: Vec<Value>,
    pub warnings: Vec<String>,
    /// Some fa has the session open, and so no other can take a reply.
    pub locked: bool,
    /// Changes whenever anything else here or in a run does.
    pub version: String,
}

/// One run in the list of a session's runs.
#[derive(Serialize)]
pub struct RunSummary<'a> {
    pub run: u32,
    agent: &'a str,
    pub status: &'a str,
    title: String,
    inputs: &'a JsonObject,
    error: Option<&'a str>,
    start: Millis,
    /// What this run paid for, which leaves out what it took from a run that it redoes.
    cost: Cost,
    /// What the calls that the response cache answered would have cost.
    saved: Cost,
    redo: Option<&'a Redo>,
    /// A later run has taken its place.
    pub replaced: bool,
}

impl<'a> Overview<'a> {
    pub fn of(id: &'a str, state: &'a SessionState) -> Self {
        let unreplaced: HashSet<_> = state.unreplaced_runs().map(|run| run.start.run).collect();
        let summarise = |run: &'a RunState| RunSummary {
            run: run.start.run,
            agent: &run.start.agent,
            status: run.status(),
            title: title_of(run),
            inputs: &run.start.inputs,
            error: run.latest.end.as_ref().and_then(|end| end.error.as_deref()),
            start: run.start.at,
            cost: run.spend().into(),
            saved: run.cache_savings().into(),
            redo: run.start.redo.as_ref(),
            replaced: !unreplaced.contains(&run.start.run),
        };
        Self {
            id,
            from: state.header.as_ref().and_then(|header| header.from.as_deref()),
            cost: state.spend().into(),
            runs: state.runs.values().map(summarise).collect(),
            questions: state.open_questions().iter().map(describe_question).collect(),
            history: if state.runs.is_empty() { describe_history(state) } else { Vec::new() },
            warnings: Vec::new(),
            locked: false,
            version: String::new(),
        }
    }
}

/// The start of the run's message, or else of its inputs.
pub fn title_of(run: &RunState) -> String {
    let message = run.input.last().map(|entry| entry.message.describe()).unwrap_or_default();
    if !message.trim().is_empty() {
        return excerpt(&message, TITLE_LENGTH);
    }
    let given = run.start.inputs.iter().filter(|(_, value)| !value.is_null());
    let pairs: Vec<_> = given.map(|(name, value)| format!("{name}={}", as_text(value))).collect();
    excerpt(&pairs.join(" "), TITLE_LENGTH)
}

fn describe_question(open: &OpenQuestion) -> Value {
    let question = &open.question;
    let input = match question.kind {
        QuestionKind::Approve | QuestionKind::Ask => Text::markdown(&question.input),
        _ => Text::plain(&question.input),
    };
    json!({
        "id": open.id,
        "step": open.step,
        "name": open.name,
        "kind": question.kind,
        "question": question.text,
        "input": input,
        "fields": question.fields,
        "since": open.since,
    })
}

fn describe_history(state: &SessionState) -> Vec<Value> {
    let mut histories: Vec<_> = state.histories().into_iter().collect();
    histories.sort_by(|a, b| a.0.cmp(&b.0));
    let mut described = Vec::new();
    for (agent, history) in &histories {
        for message in history.messages() {
            let text = message.describe();
            let author = if message.role == Role::User { "user" } else { agent.as_str() };
            described.push(json!({"author": author, "text": Text::markdown(&text)}));
        }
    }
    described
}
