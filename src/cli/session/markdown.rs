//! A session as Markdown, for `fa session show` and `fa session export`.

use std::collections::BTreeMap;

use crate::commands::format::time_since;
use crate::environment::card::as_text;
use crate::message::{JsonObject, Message, Role};
use crate::session;
use crate::session::question::OpenQuestion;

/// Each run's message and answer, and the open questions. An imported session's histories, which
/// have no runs, come first.
pub(super) fn of_session(session: &session::Session) -> String {
    session.read(|state| {
        let mut text = format!("# Session {}\n\n", session.id);
        let imported: BTreeMap<_, _> = state.histories_before(1).into_iter().collect();
        for (agent, history) in imported {
            text.extend(history.messages().iter().map(|message| of_message(message, &agent)));
        }
        for run in state.standing_runs().filter(|run| !run.input.is_empty()) {
            let agent = &run.start.agent;
            let end = run.latest.end.as_ref();
            for entry in run.input.iter().filter(|entry| !entry.message.describe().is_empty()) {
                text += &of_message(&entry.message, agent);
            }
            text += &inputs_section(&run.start.inputs);
            let answer: String = match end.and_then(|end| state.answer(end)) {
                Some(answer) => answer.into(),
                None => {
                    let error = end.and_then(|end| end.error.as_deref()).unwrap_or_default();
                    format!("*No answer ({}).* {error}", run.status())
                }
            };
            text += &of_message(&Message::assistant(answer), agent);
        }
        text.extend(state.open_questions().iter().map(question_section));
        text
    })
}

pub(super) fn of_message(message: &Message, agent: &str) -> String {
    let speaker = if message.role == Role::Assistant {
        agent
    } else if message.starts_turn() {
        "You"
    } else {
        "Tool"
    };
    format!("## {speaker}\n\n{}\n\n", message.describe())
}

fn inputs_section(inputs: &JsonObject) -> String {
    let given = inputs.iter().filter(|(_, value)| !value.is_null());
    let lines: Vec<_> = given.map(|(name, value)| format!("{name}={}", as_text(value))).collect();
    if lines.is_empty() {
        return String::new();
    }
    format!("## Inputs\n\n{}", fenced(&lines.join("\n")))
}

fn question_section(OpenQuestion { step, question, since, .. }: &OpenQuestion) -> String {
    let mut text = format!("## Waiting at step {step}, for {}\n\n", time_since(*since));
    text += &fenced(&question.text);
    if !question.input.is_empty() {
        text += &fenced(&question.input);
    }
    if let Some(fields) = &question.fields {
        text += &fenced(&format!("{:#}", fields["properties"]));
    }
    text
}

/// A code block whose fence is longer than any in `text`, so that all of it is shown as it is.
fn fenced(text: &str) -> String {
    let longest = text.split(|letter| letter != '`').map(str::len).max().unwrap_or(0);
    let fence = "`".repeat(longest.max(2) + 1);
    format!("{fence}\n{}\n{fence}\n\n", text.trim_end())
}
