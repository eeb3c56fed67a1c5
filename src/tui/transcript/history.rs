//! Shows a session's history as it was shown at the time: after `--resume`, and for `/history`.

use std::collections::HashMap;

use super::{ToolCallView, Transcript, echo_truncated, heading};
use crate::message::{Message, Part, Role, ToolCall, ToolOutput};
use crate::session::{Effect, History, SessionState};
use crate::tools::write_diff::replaced_diff;
use crate::tui::markdown;
use crate::tui::output::Output;

/// What a transcript needs to know of the runs in a session's journal.
#[derive(Default)]
pub struct SavedTranscript {
    /// In the order in which they finished.
    tool_calls: Vec<ToolCallView>,
    /// The last run's notes, each with its run's number. A resume emits them again.
    notes: Vec<(u32, String)>,
}

impl SavedTranscript {
    pub fn of(state: &SessionState) -> Self {
        let mut calls = Vec::new();
        for key in state.standing_runs().flat_map(|run| &run.latest.effects) {
            let Some(Effect::Tool { start, end }) = state.effect(key) else { continue };
            if start.question.is_some() {
                continue;
            }
            let result = end.as_ref().and_then(|(entry, _)| entry.message.results().next());
            let output = match (result, &start.partial_output) {
                (Some(result), _) => result.output.clone(),
                (None, Some(output)) => ToolOutput::error(format!("{output}\n[interrupted]")),
                (None, None) => ToolOutput::error("interrupted"),
            };
            let ended_at = end.as_ref().map_or(start.at, |(_, at)| *at);
            let view =
                ToolCallView::new(start.agent.clone(), start.name.clone(), start.arguments.clone());
            calls.push((ended_at, with_output(view, &output, ended_at.abs_diff(start.at))));
        }
        calls.sort_by_key(|(ended_at, _)| *ended_at);

        let mut notes = Vec::new();
        for (key, step) in state.last_run().iter().flat_map(|run| &run.latest.steps) {
            notes.extend(step.notes.iter().map(|note| (key.run(), note.clone())));
        }
        Self { tool_calls: calls.into_iter().map(|(_, call)| call).collect(), notes }
    }
}

fn with_output(view: ToolCallView, output: &ToolOutput, elapsed_ms: u64) -> ToolCallView {
    let mut lines = vec![output.text.clone()];
    lines.extend(output.media.iter().map(|item| item.label()));
    view.finished(lines.join("\n"), output.is_error, elapsed_ms).with_diff(replaced_diff(output))
}

/// Tells a note that is new from one that an earlier execution of its run has shown.
#[derive(Default)]
pub struct ShownNotes {
    /// How often each note of a run has been shown.
    shown: HashMap<(u32, String), usize>,
    /// How often this execution has made each.
    made: HashMap<(u32, String), usize>,
}

impl ShownNotes {
    pub fn begin_execution(&mut self, run: u32) {
        self.made.clear();
        self.shown.retain(|(earlier_run, _), _| *earlier_run == run);
    }

    /// Counts the note, and says whether to show it.
    pub fn is_new(&mut self, run: u32, text: &str) -> bool {
        let made = self.made.entry((run, text.into())).or_default();
        *made += 1;
        let shown = self.shown.entry((run, text.into())).or_default();
        let is_new = *made > *shown;
        *shown = (*shown).max(*made);
        is_new
    }
}

impl Transcript {
    /// Takes on the tool calls and notes of a session that has just been opened.
    pub fn restore(&mut self, saved: SavedTranscript) {
        self.tool_calls = saved.tool_calls;
        self.notes = ShownNotes::default();
        for (run, text) in saved.notes {
            self.notes.is_new(run, &text);
        }
    }

    /// The lines of an agent's history, less its first `skipped` turns.
    pub fn history_lines(
        &mut self,
        agent: &str,
        history: &History,
        skipped: usize,
        columns: usize,
    ) -> Vec<Output> {
        let messages = history.messages();
        let mut out = Vec::new();
        let mut turn = 0;
        let mut needs_heading = true;
        for (index, message) in messages.iter().enumerate() {
            turn += usize::from(message.starts_turn());
            if skipped > 0 && turn <= skipped {
                continue;
            }
            if message.starts_turn() {
                out.extend(echo_truncated(&format!("[{turn}] {}", typed_text(message)), columns));
                needs_heading = true;
            }
            if message.role != Role::Assistant {
                continue;
            }
            if std::mem::take(&mut needs_heading) {
                out.extend(heading(agent));
            } else {
                out.push(Output::Gap);
            }
            let text = markdown::render(&message.text(), columns);
            let mut needs_gap = !text.is_empty();
            out.extend(text);
            let replies = messages[index + 1..].iter().take_while(|it| it.role == Role::User);
            let results: Vec<_> = replies.flat_map(|reply| reply.results()).collect();
            for call in message.calls() {
                let result = results.iter().find(|result| result.call_id == call.id);
                let number = self.number_of(agent, call, result.map(|result| &result.output));
                let view = &self.tool_calls[number - 1];
                let body = view.short_body(number, columns);
                if needs_gap {
                    out.push(Output::Gap);
                }
                needs_gap = !body.is_empty();
                out.push(view.title(None, columns).into());
                out.extend(body.into_iter().map(Output::from));
            }
        }
        out
    }

    /// The number by which `/output` knows a call. One from a loaded history gets a new number.
    fn number_of(&mut self, agent: &str, call: &ToolCall, output: Option<&ToolOutput>) -> usize {
        let view = ToolCallView::new(agent.into(), call.name.clone(), call.arguments.clone());
        let view = with_output(view, output.unwrap_or(&ToolOutput::error("interrupted")), 0);
        match self.tool_calls.iter().rposition(|known| known.is_same_call(&view)) {
            Some(index) => {
                self.tool_calls[index].approval = Default::default();
                index + 1
            }
            None => {
                self.tool_calls.push(view);
                self.tool_calls.len()
            }
        }
    }
}

/// What the person typed, with only the first line of each attachment.
fn typed_text(message: &Message) -> String {
    let mut lines = Vec::new();
    for (index, part) in message.parts.iter().enumerate() {
        match part {
            Part::Text { text, .. } if index > 0 && text.starts_with('<') => {
                lines.extend(text.lines().next().map(String::from))
            }
            Part::Text { text, .. } => lines.push(text.clone()),
            Part::Media(media) => lines.push(media.label()),
            _ => {}
        }
    }
    lines.join("\n")
}
