//! Turns events into the lines that stay on the screen. It is pure: no terminal, no clock.
//!
//! Only a step that runs alone streams here. Concurrent answers are printed whole as each
//! finishes, so they never interleave.

mod answers;
mod history;
mod steps;
mod stream;
mod tagged_answers;
#[cfg(test)]
mod tests;
mod tool_call;
mod tool_results;

use std::collections::HashMap;
use std::sync::Arc;

pub use history::SavedTranscript;
pub use steps::with_ancestors;
pub use tool_call::{
    AnsweredApproval, ToolCallView, is_call_step, is_derived_label, summarise_arguments,
};

use super::output::Output;
use super::text::{ACCENT, AGENT, BOLD, DIM, PLAIN, block, line, span};
use crate::environment::config::Display;
use crate::runtime::{Event, FailureKind};
use crate::session::StepKey;
use crate::text::{count, excerpt};
use history::ShownNotes;
use steps::{RunningStep, StepStart};
use stream::{StreamingCall, TextKind};
use tool_results::HeldResult;

/// What has been printed of a conversation, as far as that decides what the next event prints.
pub struct Transcript {
    pub display: Display,
    /// The agents and workflows that are running.
    steps: HashMap<StepKey, RunningStep>,
    stream: Option<StreamingCall>,
    running_calls: HashMap<StepKey, ToolCallView>,
    /// Every finished tool call, to show whole on request.
    pub tool_calls: Vec<ToolCallView>,
    /// The answers that this run has shown, so that a workflow does not show them again as its own.
    shown_answers: Vec<Arc<str>>,
    /// The step whose heading the latest lines stand under.
    under_heading: Option<StepKey>,
    /// A result that is not printed until it is known not to be the answer.
    held_result: Option<HeldResult>,
    /// The latest line is a whole tool call, so the next call can follow it with no gap.
    is_after_one_line_call: bool,
    notes: ShownNotes,
    /// The last answer on the screen, of a run that then failed.
    answer_before_failure: Option<Arc<str>>,
    /// The width for the event that is being applied, and its lines so far.
    columns: usize,
    out: Vec<Output>,
}

/// The line that names who is answering.
pub fn heading(agent: &str) -> [Output; 2] {
    [Output::Gap, line([("● ", AGENT), (agent, AGENT)]).into()]
}

/// What the person sent.
pub fn echo(text: &str, columns: usize) -> Vec<Output> {
    let mut out = vec![Output::Gap];
    out.extend(block(span("❯ ", ACCENT.bold()), text, BOLD, columns).into_iter().map(Output::from));
    out
}

/// The start of what the person sent, so that a long paste is not repeated on the screen.
pub fn echo_truncated(text: &str, columns: usize) -> Vec<Output> {
    const MAX_LINES: usize = 12;
    const MAX_LINE_BYTES: usize = 2000;
    let shown = text.lines().take(MAX_LINES);
    let shown: Vec<_> = shown.map(|row| &row[..row.floor_char_boundary(MAX_LINE_BYTES)]).collect();
    let mut start = shown.join("\n");
    if let hidden @ 1.. = text.lines().count().saturating_sub(MAX_LINES) {
        start += &format!("\n… {}", count(hidden, "more line"));
    }
    echo(&start, columns)
}

impl Transcript {
    pub fn new(display: Display) -> Self {
        Self {
            display,
            steps: HashMap::new(),
            stream: None,
            running_calls: HashMap::new(),
            tool_calls: Vec::new(),
            shown_answers: Vec::new(),
            under_heading: None,
            held_result: None,
            is_after_one_line_call: false,
            notes: ShownNotes::default(),
            answer_before_failure: None,
            columns: 0,
            out: Vec::new(),
        }
    }

    /// Returns the lines that `event` makes final.
    pub fn apply(&mut self, event: Event, columns: usize) -> Vec<Output> {
        self.columns = columns;
        // A held result may yet be the answer of a run that this event ends.
        let may_end_the_run =
            matches!(event, Event::StepFinished { .. } | Event::StepSkipped { .. });
        if !may_end_the_run {
            self.release_held_result();
        }
        match event {
            Event::StepStarted { step, agent, kind, concurrent, instance, .. } => {
                let start =
                    StepStart { agent, kind, is_concurrent: concurrent, is_instance: instance };
                self.start_step(step, start);
            }
            Event::ModelStarted { step, aside: false, .. } => self.start_model_call(step),
            Event::Text { step, text } => self.stream_text(&step, &text, TextKind::Answer),
            Event::Reasoning { step, text } => self.stream_text(&step, &text, TextKind::Reasoning),
            Event::Retry { step, reason, .. } if self.streaming() == Some(&step) => {
                self.show_retry(&reason)
            }
            Event::Source { title, url, .. } => {
                self.close_text_block();
                let title = excerpt(&title, 60);
                self.print([line([("↗ ", DIM), (&title, PLAIN), (" ", PLAIN), (&url, DIM)])]);
            }
            Event::ModelFinished { step, .. } if self.streaming() == Some(&step) => {
                self.end_stream()
            }
            Event::ToolStarted { step, agent, name, arguments } => {
                self.running_calls.insert(step, ToolCallView::new(agent, name, arguments));
            }
            Event::ToolFinished { step, text, is_error, elapsed_ms, reused, diff, .. } => {
                if let Some(call) = self.running_calls.remove(&step)
                    && !reused
                {
                    let call = call.finished(text, is_error, elapsed_ms).with_diff(diff);
                    self.finish_tool_call(&step, call);
                }
            }
            Event::Note { agent, text, step } => self.show_note(&step, &agent, &text),
            Event::Steered { step, agent, text } => {
                self.under_heading = None;
                let line = if step.depth() == 0 { text } else { format!("@{agent} {text}") };
                self.print(echo_truncated(&line, columns));
            }
            Event::StepSkipped { step, agent } => self.show_skip(&step, &agent),
            Event::StepFinished { step, status, text, error, elapsed_ms, .. } => {
                // A step that waits for a person has an error, but has not failed.
                let error = error.filter(|_| status != FailureKind::Waiting.status());
                self.finish_step(&step, text, error, elapsed_ms)
            }
            _ => {}
        }
        if may_end_the_run && let Some(held) = &mut self.held_result {
            held.deferred_output.append(&mut self.out);
        }
        std::mem::take(&mut self.out)
    }

    fn print<T: Into<Output>>(&mut self, lines: impl IntoIterator<Item = T>) {
        self.out.extend(lines.into_iter().map(Into::into));
    }

    /// Prints the step's heading, or only a gap if the latest lines are already under it.
    fn begin_section(&mut self, owner: &StepKey) {
        self.is_after_one_line_call = false;
        match self.steps.get(owner) {
            Some(step) if self.under_heading.as_ref() != Some(owner) => {
                self.out.extend(heading(&step.agent))
            }
            _ => self.out.push(Output::Gap),
        }
        self.under_heading = Some(owner.clone());
    }
}
