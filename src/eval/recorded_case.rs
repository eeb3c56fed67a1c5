//! Makes a case from a session: its messages, inputs and attachments, and a guess at what to expect.

use std::path::{Path, PathBuf};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};

use super::case::CASE_CARD_PREFIX;
use super::spans::{routes_in, tools_called};
use crate::environment::card::{Member, as_text};
use crate::environment::{Diagnostic, Diagnostics, Environment};
use crate::message::{JsonObject, Media, Role};
use crate::session::trace::{Span, run_span};
use crate::session::{Digest, MASK, RunState, SavedSession, Session, SessionState, Store};
use crate::text::excerpt;

/// The folder for attachments, beside the eval's file.
const ATTACHMENTS: &str = "attachments";
/// An answer or a field up to this long is a label or a figure, which should come out the same again.
const LABEL_LENGTH: usize = 30;

/// A case that repeats a saved session, ready to be written to an eval's file.
pub struct RecordedCase {
    pub agent: String,
    /// The start of its first message, or of its inputs.
    pub title: String,
    /// `inputs`, and `input` and `attachments` or else `turns`.
    pub fields: JsonObject,
    /// What the last run did, as checks. Empty if it failed.
    pub expect: Vec<Value>,
    /// The attachments, by paths relative to the eval's folder.
    pub files: Vec<(PathBuf, Vec<u8>)>,
    pub warnings: Vec<String>,
}

fn is_eval_run(run: &RunState) -> bool {
    run.start.agent.starts_with(CASE_CARD_PREFIX)
}

impl RecordedCase {
    /// The newest session that no eval made.
    pub fn latest_session(store: &Store) -> Option<String> {
        let is_eval_session = |saved: &SavedSession| {
            let Ok(session) = saved.read() else { return false };
            session.read(|state| state.last_run().is_some_and(is_eval_run))
        };
        store.all().into_iter().find(|saved| !is_eval_session(saved)).map(|saved| saved.id)
    }

    /// Each message to the session's last agent is a turn.
    pub fn of(session: &Session, environment: &Environment) -> Result<Self, Diagnostics> {
        session.read(|state| {
            // A run with no input is a compaction.
            let mut runs: Vec<_> =
                state.standing_runs().filter(|it| !it.input.is_empty()).collect();
            let Some(last) = runs.last().copied() else {
                let error = Diagnostic::new(format!("the session {} has no run", session.id));
                return Err(error.help("`fa session list` shows the others").into());
            };
            if is_eval_run(last) {
                let error = Diagnostic::new(format!("the session {} is an eval's own", session.id));
                return Err(error.help("name another; `fa session list` shows them").into());
            }
            let card = environment.cards.get(&last.start.agent)?;
            let mut case = Self {
                agent: card.name.clone(),
                title: String::new(),
                fields: JsonObject::new(),
                expect: expectations(state, last),
                files: Vec::new(),
                warnings: Vec::new(),
            };
            if runs.iter().any(|run| run.start.agent != last.start.agent) {
                case.warnings.push(format!("only the messages to `{}` are in the case", card.name));
            }
            runs.retain(|run| run.start.agent == last.start.agent);
            // A message that got no answer is not in the history that later ones were answered from.
            runs.retain(|run| run.is_ok() || run.start.run == last.start.run);
            case.add_inputs(&card, last);
            case.add_turns(&runs)?;
            if json!([case.fields, case.expect]).to_string().contains(MASK) {
                case.warnings.push(format!("the case has `{MASK}` where the run had a credential"));
            }
            Ok(case)
        })
    }

    fn add_inputs(&mut self, card: &Member, run: &RunState) {
        let mut inputs = run.start.inputs.clone();
        for (name, value) in run.start.settings["variables"].as_object().into_iter().flatten() {
            if card.inputs.get(name).is_some() {
                inputs.entry(name).or_insert_with(|| value.clone());
            } else {
                self.warnings.push(format!("the run's variable `{name}` is not in the case"));
            }
        }
        if run.start.schema.is_some() {
            self.warnings.push("the run's --json-schema is not in the case".into());
        }
        inputs.retain(|_, value| !value.is_null());
        if !inputs.is_empty() {
            let values: Vec<_> = inputs.values().map(as_text).collect();
            self.title = excerpt(&values.join(" "), 50);
            self.fields.insert("inputs".into(), inputs.into());
        }
    }

    fn add_turns(&mut self, runs: &[&RunState]) -> Result<(), Diagnostic> {
        let mut turns: Vec<JsonObject> = Vec::new();
        for run in runs {
            let mut texts = Vec::new();
            let mut attachments = Vec::new();
            // A run's input may be a whole conversation, with the earlier answers given.
            for message in run.input.iter().map(|entry| &entry.message) {
                if message.role == Role::Assistant {
                    let mut turn =
                        turn_of(&std::mem::take(&mut texts), std::mem::take(&mut attachments));
                    turn.insert("answer".into(), message.text().into());
                    turns.push(turn);
                    continue;
                }
                texts.push(message.text());
                for media in message.media() {
                    attachments.push(self.add_file(media)?);
                }
            }
            turns.push(turn_of(&texts, attachments));
        }
        if let Some(Value::String(first)) = turns.first().and_then(|turn| turn.get("input")) {
            self.title = excerpt(first, 50);
        }
        if turns.len() == 1 {
            self.fields.extend(turns.into_iter().flatten());
            return Ok(());
        }
        let shortened = |turn: JsonObject| match turn.get("input") {
            Some(input) if turn.len() == 1 => input.clone(),
            _ => turn.into(),
        };
        self.fields.insert("turns".into(), turns.into_iter().map(shortened).collect());
        Ok(())
    }

    /// Gives the path to write in the case.
    fn add_file(&mut self, media: &Media) -> Result<String, Diagnostic> {
        let bytes = BASE64_STANDARD
            .decode(&media.data)
            .map_err(|_| Diagnostic::new(format!("{} is damaged in the session", media.label())))?;
        // The name is whatever the sender gave, and must not lead out of the folder.
        let name = media.name.as_deref().and_then(|name| Path::new(name).file_name());
        let name = name.map_or("attachment".into(), |name| name.to_string_lossy());
        let digest = Digest::of(&bytes).to_string();
        let path = format!("{ATTACHMENTS}/{}-{name}", &digest[..8]);
        self.files.push((path.clone().into(), bytes));
        Ok(path)
    }
}

fn turn_of(texts: &[String], attachments: Vec<String>) -> JsonObject {
    let mut turn = JsonObject::new();
    let input = texts.join("\n\n");
    if !input.trim().is_empty() {
        turn.insert("input".into(), input.into());
    }
    if !attachments.is_empty() {
        turn.insert("attachments".into(), attachments.into());
    }
    turn
}

/// Checks that `run` would pass, loose enough that an equally good run should too.
fn expectations(state: &SessionState, run: &RunState) -> Vec<Value> {
    let Some(span) = run_span(state, run).filter(|_| run.is_ok()) else { return Vec::new() };
    let spans: &[&Span] = &[&span];
    let mut expect = Vec::new();
    for agent in routes_in(spans) {
        expect.push(json!({"routed_to": agent}));
    }
    // `check` is a card's own command check.
    for tool in tools_called(spans).iter().filter(|tool| *tool != "check") {
        expect.push(json!({"calls_tool": globset::escape(tool)}));
    }
    expect.extend(answer_check(span.output.as_deref().unwrap_or_default().trim()));
    let mut distinct = Vec::new();
    for check in expect {
        if !distinct.contains(&check) {
            distinct.push(check);
        }
    }
    distinct
}

fn answer_check(answer: &str) -> Option<Value> {
    let is_label =
        |text: &str| text.chars().count() <= LABEL_LENGTH && text.split_whitespace().count() <= 2;
    if let Ok(mut fields) = serde_json::from_str::<JsonObject>(answer) {
        fields.retain(|_, value| match value {
            Value::String(text) => is_label(text),
            Value::Bool(_) | Value::Number(_) => true,
            Value::Null | Value::Array(_) | Value::Object(_) => false,
        });
        if !fields.is_empty() {
            return Some(json!({"json_field": fields}));
        }
    }
    if answer.is_empty() {
        None
    } else if is_label(answer) {
        Some(json!({"equals": answer}))
    } else {
        Some(
            json!({"judge": format!("Agrees in substance with this answer, in any words:\n\n{answer}")}),
        )
    }
}
