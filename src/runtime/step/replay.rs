//! Says how today's cards depart from a recording.

use std::collections::BTreeSet;

use super::StepPosition;
use crate::diff;
use crate::message::ToolCall;
use crate::runtime::failure::Result;
use crate::runtime::{Failure, FailureKind};
use crate::session::record::Fingerprint;
use crate::session::{Digest, Effect, History, Session, SessionState, StepKey};

fn mismatch(step: &StepKey, agent: &str, how: &str) -> Failure {
    Failure::new(
        FailureKind::ReplayMismatch,
        format!("step {step} (`{agent}`) differs from the recording: {how}"),
    )
}

fn changed(what: &str, recorded: &str, now: &str) -> String {
    const MOST_LINES: usize = 40;
    let hunks = diff::unified(recorded, now, 2);
    let diff = if hunks.is_empty() { hunks } else { format!("--- recorded\n+++ now\n{hunks}") };
    let lines: Vec<_> =
        diff.lines().take(MOST_LINES).map(|line| &line[..line.floor_char_boundary(400)]).collect();
    format!("{what} changed\n{}", lines.join("\n"))
}

fn describe(effect: Option<&Effect>) -> String {
    match effect {
        Some(Effect::Model { call, .. }) => format!("a model call by `{}`", call.agent),
        Some(Effect::Tool { start, .. }) => {
            format!("a call of {} {}", start.name, start.arguments.to_json())
        }
        None => "nothing".into(),
    }
}

/// Fails unless the recording has this very call here.
pub fn check_model_call(
    position: &StepPosition,
    now: &Fingerprint,
    history: &History,
) -> Result<()> {
    let agent = &position.parent.card().name;
    let difference = position.parent.session().read(|state| match state.effect(&position.key) {
        Some(Effect::Model { call, .. }) if call.agent == *agent => {
            compare(state, &call.request, now, history)
        }
        other => Some(format!("it calls a model, where the recording has {}", describe(other))),
    });
    match difference {
        Some(how) => Err(mismatch(&position.key, agent, &how)),
        None => Ok(()),
    }
}

fn compare(
    state: &SessionState,
    recorded: &Fingerprint,
    now: &Fingerprint,
    history: &History,
) -> Option<String> {
    let text = |id: Digest| state.text(id).map_or("", AsRef::as_ref);
    if recorded.instruction != now.instruction {
        return Some(changed("its instruction", text(recorded.instruction), text(now.instruction)));
    }
    if recorded.setup != now.setup {
        return Some(changed(
            "its model, settings or tools",
            text(recorded.setup),
            text(now.setup),
        ));
    }
    if recorded.last != now.last {
        let before = recorded
            .last
            .and_then(|id| state.entry(id))
            .map(|entry| entry.message.describe())
            .unwrap_or_default();
        return Some(changed(
            "its message",
            &before,
            &history.messages().last().map(|last| last.describe()).unwrap_or_default(),
        ));
    }
    if recorded.input != now.input {
        return Some("the conversation before its message changed".into());
    }
    None
}

pub fn check_tool_call(position: &StepPosition, call: &ToolCall, input: Digest) -> Result<()> {
    position.parent.session().read(|state| match state.effect(&position.key) {
        Some(Effect::Tool { start, end: Some(_) }) if start.input == input => Ok(()),
        other => {
            let how = format!(
                "it calls {} {}, where the recording has {}",
                call.name,
                call.arguments.to_json(),
                describe(other)
            );
            Err(mismatch(&position.key, &position.parent.card().name, &how))
        }
    })
}

/// What a recorded run did, to find what a replay of it leaves out.
pub struct Recording {
    run: u32,
    effects: BTreeSet<StepKey>,
    answer: Option<Digest>,
}

impl Recording {
    pub fn of(session: &Session, run: u32) -> Self {
        session.read(|state| {
            let latest = state.runs.get(&run).map(|run| &run.latest);
            let effects = latest.into_iter().flat_map(|latest| {
                // A replay neither enters a step whose failure is recorded, nor a tool.
                let is_skipped = |key: &StepKey| {
                    let mut above = std::iter::successors(key.parent(), StepKey::parent);
                    // Nor does it ask again whether a call may be made.
                    key.last_position() == 0
                        || latest.tolerated.contains(key)
                        || above.any(|above| {
                            latest.tolerated.contains(&above) || latest.effects.contains(&above)
                        })
                };
                latest.effects.iter().filter(move |key| !is_skipped(key)).cloned()
            });
            Self {
                run,
                effects: effects.collect(),
                answer: latest.and_then(|latest| latest.end.as_ref()?.answer),
            }
        })
    }

    /// Fails if the replay that gave `answer` left out an effect, or answered differently.
    pub fn compare(&self, session: &Session, answer: &str) -> Result<()> {
        session.read(|state| {
            let Some(run) = state.runs.get(&self.run) else { return Ok(()) };
            if let Some(key) = self.effects.difference(&run.latest.effects).next() {
                return Err(mismatch(
                    key,
                    &run.start.agent,
                    &format!("{} no longer happens", describe(state.effect(key))),
                ));
            }
            match self
                .answer
                .filter(|recorded| *recorded != Digest::of(answer))
                .and_then(|recorded| state.text(recorded))
            {
                Some(recorded) if **recorded != *answer => Err(mismatch(
                    &StepKey::root(self.run),
                    &run.start.agent,
                    &changed("the answer", recorded, answer),
                )),
                _ => Ok(()),
            }
        })
    }
}
