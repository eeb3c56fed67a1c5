//! Turns events into the lines that stay on the screen. It is pure: no terminal, no clock.
//!
//! Only a step that runs alone streams here. Concurrent answers are printed whole as each
//! finishes, so they never interleave.

mod history;
mod tagged_answers;
#[cfg(test)]
mod tests;
mod tool_call;

use std::collections::HashMap;
use std::sync::Arc;

pub use history::EarlierWork;
pub use tool_call::{
    ApprovalTaken, ToolCallView, is_call_step, is_named_after, summarise_arguments,
};

use super::markdown::{self, MarkdownStream};
use super::output::Output;
use super::text::{
    ACCENT, AGENT, BAD, BOLD, CAUTION, DIM, GOOD, Line, PLAIN, block, clip, hang, line, span,
};
use crate::commands::format::duration;
use crate::environment::config::Display;
use crate::runtime::{Event, FailureKind};
use crate::session::StepKey;
use crate::text::{count, excerpt};
use history::ShownNotes;

/// Past this many, a step's concurrent children are only counted, in the step tree.
const MAX_LISTED_CHILDREN: usize = 12;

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

/// The result of a chain's latest `run` or `tool` step. It waits for the next step to begin,
/// because if none does it may be the chain's answer, and is then shown as that.
struct HeldResult {
    /// The call's index in `tool_calls`.
    call: usize,
    title: Vec<Output>,
    body: Vec<Line>,
    /// What has been printed since.
    later: Vec<Output>,
}

struct RunningStep {
    agent: String,
    kind: &'static str,
    visibility: Visibility,
    /// It has called a model for an answer in this execution, and not reused one.
    has_called_model: bool,
    is_concurrent: bool,
    started_children: usize,
    finished_children: usize,
}

impl RunningStep {
    fn shows_decisions(&self) -> bool {
        !matches!(self.visibility, Visibility::OneLine | Visibility::OnlyCounted)
    }

    /// Its children are agents that it calls as tools, not members of a workflow.
    fn is_agent(&self) -> bool {
        ["agent", "smart"].contains(&self.kind)
    }

    /// Whether its children after the first few to finish are left out. A chain's steps are all
    /// shown, and the items of a `for_each` are chosen as they begin.
    fn lists_first_finishers(&self) -> bool {
        !self.is_agent() && !["chain", "sequence", "until", "for_each"].contains(&self.kind)
    }
}

/// How a step's answer is shown.
#[derive(Clone, Copy, PartialEq)]
enum Visibility {
    Streamed,
    WholeAtTheEnd,
    OneLine,
    Hidden,
    /// It is one of many items, or part of one, so not even its tool calls are shown.
    OnlyCounted,
}

/// The model call whose text is streaming into the transcript.
struct StreamingCall {
    call: StepKey,
    owner: StepKey,
    open_block: Option<TextBlock>,
    /// The answer so far, without reasoning.
    answer: String,
}

/// An unbroken stretch of answer or of reasoning.
struct TextBlock {
    kind: TextKind,
    markdown: MarkdownStream,
}

#[derive(Clone, Copy, PartialEq)]
enum TextKind {
    Answer,
    Reasoning,
}

/// `key` and its ancestors, nearest first.
pub fn with_ancestors(key: &StepKey) -> impl Iterator<Item = StepKey> + use<> {
    std::iter::successors(Some(key.clone()), StepKey::parent)
}

fn is_json_data(text: &str) -> bool {
    text.starts_with(['{', '[']) && serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok()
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
pub fn echo_start(text: &str, columns: usize) -> Vec<Output> {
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

    /// The model call that is streaming.
    pub fn streaming(&self) -> Option<&StepKey> {
        self.stream.as_ref().map(|stream| &stream.call)
    }

    /// The streamed text that is not final yet, as it would look if it ended here.
    pub fn preview(&self, columns: usize) -> Vec<Line> {
        match &self.stream {
            Some(StreamingCall { open_block: Some(block), .. }) => block.markdown.preview(columns),
            _ => Vec::new(),
        }
    }

    /// Notes that the person was asked about a running tool call.
    pub fn note_approval(&mut self, key: &StepKey, approval: ApprovalTaken) {
        if let Some(call) = self.running_calls.get_mut(key) {
            call.approval = approval;
            self.is_after_one_line_call = false;
        }
    }

    /// Returns the rest of a stream whose run was dropped before it could end it.
    pub fn abandon_stream(&mut self, columns: usize) -> Vec<Output> {
        self.columns = columns;
        self.release_result();
        self.end_stream();
        std::mem::take(&mut self.out)
    }

    /// Returns the lines that `event` makes final.
    pub fn apply(&mut self, event: Event, columns: usize) -> Vec<Output> {
        self.columns = columns;
        let may_end_the_run =
            matches!(event, Event::StepFinished { .. } | Event::StepSkipped { .. });
        if !may_end_the_run {
            self.release_result();
        }
        match event {
            Event::StepStarted { step, agent, kind, concurrent, instance, .. } => {
                if step.depth() == 0 {
                    self.notes.begin_execution(step.run());
                }
                self.update_parent(&step, |parent| parent.started_children += 1);
                let visibility = if self.is_one_of_many_items(&step) {
                    Visibility::OnlyCounted
                } else if step.depth() > 0 && !self.display.chat {
                    Visibility::Hidden
                } else if self.is_inside_a_call(&step) || (concurrent && instance) {
                    Visibility::OneLine
                } else if concurrent || !self.display.streaming {
                    Visibility::WholeAtTheEnd
                } else {
                    Visibility::Streamed
                };
                let running = RunningStep {
                    agent,
                    kind,
                    visibility,
                    has_called_model: false,
                    is_concurrent: concurrent,
                    started_children: 0,
                    finished_children: 0,
                };
                self.steps.insert(step, running);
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
                    self.finish_tool_call(
                        &step,
                        call.finished(text, is_error, elapsed_ms).with_diff(diff),
                    );
                }
            }
            Event::Note { agent, text, step } => self.show_note(&step, &agent, &text),
            Event::Steered { step, agent, text } => {
                self.under_heading = None;
                let line = if step.depth() == 0 { text } else { format!("@{agent} {text}") };
                self.print(echo_start(&line, columns));
            }
            Event::StepSkipped { step, agent } => self.show_skip(&step, &agent),
            Event::StepFinished { step, status, text, error, elapsed_ms, .. } => {
                // To wait for a person is not to fail.
                let error = error.filter(|_| status != FailureKind::Waiting.status());
                self.finish_step(&step, text, error, elapsed_ms)
            }
            _ => {}
        }
        if may_end_the_run && let Some(held) = &mut self.held_result {
            held.later.append(&mut self.out);
        }
        std::mem::take(&mut self.out)
    }

    /// The lines for what a failed run had as its answer, unless they are on the screen already.
    pub fn partial_answer(&mut self, agent: &str, text: &str, columns: usize) -> Vec<Output> {
        self.columns = columns;
        match self.answer_before_failure.take() {
            Some(shown) if shown.trim() == text.trim() => {}
            _ if is_json_data(text) => self.show_verbatim(agent, text),
            _ => self.show_answer(agent, text),
        }
        std::mem::take(&mut self.out)
    }

    fn release_result(&mut self) {
        if let Some(HeldResult { title, body, later, .. }) = self.held_result.take() {
            self.print(title);
            self.print(body);
            self.print(later);
        }
    }

    /// The running step that `key` is or lies beneath.
    fn step_at(&self, key: &StepKey) -> Option<&RunningStep> {
        self.steps.get(&self.owner(key)?)
    }

    fn update_parent(&mut self, key: &StepKey, change: impl FnOnce(&mut RunningStep)) {
        if let Some(parent) = self.owner(key).and_then(|parent| self.steps.get_mut(&parent)) {
            change(parent);
        }
    }

    fn is_one_of_many_items(&self, key: &StepKey) -> bool {
        self.step_at(key).is_some_and(|parent| {
            parent.visibility == Visibility::OnlyCounted
                || (parent.kind == "for_each" && parent.started_children > MAX_LISTED_CHILDREN)
        })
    }

    fn show_skip(&mut self, key: &StepKey, label: &str) {
        let is_new = self.notes.is_new(key.run(), &format!("skipped {label}"));
        if is_new
            && self.display.chat
            && self.step_at(key).is_some_and(RunningStep::shows_decisions)
        {
            self.show_remark(&format!("○ skipped {label}"));
        }
    }

    fn show_remark(&mut self, text: &str) {
        self.under_heading = None;
        self.out.push(Output::Gap);
        self.print([clip(line([(text, DIM)]), self.columns)]);
    }

    fn print<T: Into<Output>>(&mut self, lines: impl IntoIterator<Item = T>) {
        self.out.extend(lines.into_iter().map(Into::into));
    }

    /// The running step that is `key`, or its nearest ancestor.
    fn owner(&self, key: &StepKey) -> Option<StepKey> {
        with_ancestors(key).find(|key| self.steps.contains_key(key))
    }

    /// Whether a new step works for an agent that called it, or for a step that gets only a line.
    fn is_inside_a_call(&self, key: &StepKey) -> bool {
        let Some(parent) = self.owner(key) else { return false };
        let parent = &self.steps[&parent];
        parent.is_agent() || parent.visibility == Visibility::OneLine
    }

    fn start_model_call(&mut self, call: StepKey) {
        let Some(owner) = self.owner(&call) else { return };
        let Some(step) = self.steps.get_mut(&owner) else { return };
        step.has_called_model = true;
        if step.visibility == Visibility::Streamed {
            self.stream =
                Some(StreamingCall { call, owner, open_block: None, answer: String::new() });
        }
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

    fn stream_text(&mut self, call: &StepKey, text: &str, kind: TextKind) {
        let Some(stream) = self.stream.as_ref().filter(|stream| stream.call == *call) else {
            return;
        };
        let continues_block = stream.open_block.as_ref().is_some_and(|block| block.kind == kind);
        if !continues_block {
            let owner = stream.owner.clone();
            self.close_text_block();
            self.begin_section(&owner);
        }
        let Some(stream) = &mut self.stream else { return };
        let style = match kind {
            TextKind::Answer => PLAIN,
            TextKind::Reasoning => DIM.italic(),
        };
        let block = stream
            .open_block
            .get_or_insert_with(|| TextBlock { kind, markdown: MarkdownStream::styled(style) });
        self.out.extend(block.markdown.push(text, self.columns));
        if kind == TextKind::Answer {
            stream.answer.push_str(text);
        }
    }

    fn close_text_block(&mut self) {
        if let Some(stream) = &mut self.stream
            && let Some(mut block) = stream.open_block.take()
        {
            self.out.extend(block.markdown.finish(self.columns));
        }
    }

    fn end_stream(&mut self) {
        self.close_text_block();
        if let Some(stream) = self.stream.take() {
            self.shown_answers.push(stream.answer.into());
        }
    }

    fn show_retry(&mut self, reason: &str) {
        self.close_text_block();
        let Some(stream) = &mut self.stream else { return };
        let text = if stream.answer.is_empty() {
            format!("Trying again: {reason}")
        } else {
            format!("Discarding that and trying again: {reason}")
        };
        stream.answer.clear();
        self.out.push(Output::Gap);
        self.print(block(span("↻ ", CAUTION), &text, CAUTION, self.columns));
    }

    /// Shows what a workflow decided.
    fn show_note(&mut self, key: &StepKey, agent: &str, text: &str) {
        let is_new = self.notes.is_new(key.run(), text);
        if !is_new || !self.steps.get(key).is_some_and(RunningStep::shows_decisions) {
            return;
        }
        self.under_heading = None;
        self.out.push(Output::Gap);
        let spans = [span(agent, ACCENT.bold()), span(format!(" {}", excerpt(text, 600)), DIM)];
        self.print(hang(span("◆ ", ACCENT), &spans, self.columns));
    }

    fn finish_tool_call(&mut self, key: &StepKey, mut call: ToolCallView) {
        if let Some(step) = self.step_at(key) {
            if step.visibility == Visibility::OnlyCounted {
                return;
            }
            if is_call_step(step.kind) {
                call.credit_to_step(&step.agent);
            }
        }
        if self.display.tools {
            self.show_tool_call(key, &call);
        }
        self.tool_calls.push(call);
    }

    fn show_tool_call(&mut self, key: &StepKey, call: &ToolCallView) {
        let title_start = self.out.len();
        let streaming_owner = self.owner(key).filter(|owner| {
            let step = &self.steps[owner];
            step.visibility == Visibility::Streamed && step.has_called_model
        });
        if let Some(owner) = streaming_owner {
            if !self.is_after_one_line_call || self.under_heading.as_ref() != Some(&owner) {
                self.begin_section(&owner);
            }
            self.print([call.title(None, self.columns)]);
        } else {
            self.under_heading = None;
            self.out.push(Output::Gap);
            self.print([call.title(Some(&call.agent), self.columns)]);
        }
        let index = self.tool_calls.len();
        let body = if self.display.truncate_tools {
            call.short_body(index + 1, self.columns)
        } else {
            call.body()
        };
        self.is_after_one_line_call = body.is_empty();
        if self.step_at(key).is_some_and(|step| is_call_step(step.kind) && !step.is_concurrent) {
            let title = self.out.split_off(title_start);
            self.held_result = Some(HeldResult { call: index, title, body, later: Vec::new() });
        } else {
            self.print(body);
        }
    }

    /// Shows an answer that is data, which Markdown would distort.
    fn show_verbatim(&mut self, agent: &str, text: &str) {
        self.print(heading(agent));
        self.print(text.lines().map(|row| line([(row, PLAIN)])));
    }

    fn show_answer(&mut self, agent: &str, text: &str) {
        self.print(heading(agent));
        self.print(markdown::render(text, self.columns));
        self.under_heading = None;
    }

    fn finish_step(
        &mut self,
        key: &StepKey,
        answer: Option<Arc<str>>,
        error: Option<String>,
        elapsed_ms: u64,
    ) {
        if self.stream.as_ref().is_some_and(|stream| stream.owner == *key) {
            self.end_stream();
        }
        let Some(step) = self.steps.remove(key) else { return };
        if step.kind == "for_each"
            && step.shows_decisions()
            && step.started_children > MAX_LISTED_CHILDREN
        {
            let more = count(step.started_children - MAX_LISTED_CHILDREN, "more item");
            self.show_remark(&format!("… and {more} of {}; /trace lists them", step.agent));
        }
        let Some(parent) = self.owner(key).and_then(|parent| self.steps.get_mut(&parent)) else {
            return self.finish_run(&step, answer.as_deref());
        };
        parent.finished_children += 1;
        if parent.finished_children > MAX_LISTED_CHILDREN && parent.lists_first_finishers() {
            return;
        }
        let is_first_child = parent.finished_children == 1;
        // The call, or the agent, inside such a step has shown how it ended.
        if is_call_step(step.kind) || step.kind == "step" {
            return;
        }
        match (step.visibility, answer) {
            (_, None) if error.is_none() => {}
            (Visibility::WholeAtTheEnd, Some(answer)) if step.has_called_model => {
                self.show_answer(&step.agent, &answer);
                self.shown_answers.push(answer);
            }
            (Visibility::OneLine, answer) if step.has_called_model || answer.is_none() => {
                if is_first_child || self.under_heading.is_some() {
                    self.out.push(Output::Gap);
                }
                self.under_heading = None;
                let mark = if answer.is_some() { ("✓ ", GOOD) } else { ("✗ ", BAD) };
                let text = answer.as_deref().or(error.as_deref()).unwrap_or_default();
                let facts = format!(" · {}  {}", duration(elapsed_ms), excerpt(text, 300));
                self.print([clip(line([mark, (&step.agent, AGENT), (&facts, DIM)]), self.columns)]);
            }
            _ => {}
        }
    }

    /// Shows whatever of a run's answer is not on the screen yet.
    fn finish_run(&mut self, root: &RunningStep, answer: Option<&str>) {
        let agent = &root.agent;
        let mut shown = std::mem::take(&mut self.shown_answers);
        self.under_heading = None;
        let Some(answer) = answer else {
            self.answer_before_failure = shown.pop();
            return self.release_result();
        };
        if let Some(held) = self.held_result.take_if(|held| self.tool_calls[held.call].gave(answer))
        {
            self.print(held.title);
            self.print(held.later);
            if !answer.trim().is_empty() {
                self.show_verbatim(agent, answer);
            }
            return;
        }
        self.release_result();
        if shown.last().is_some_and(|last| last.trim() == answer.trim()) {
            return;
        }
        if root.kind == "chain" && is_json_data(answer) {
            return self.show_verbatim(agent, answer);
        }
        let parts = tagged_answers::parse(answer);
        if parts.is_empty() {
            return self.show_answer(agent, answer);
        }
        for part in parts {
            match shown.iter().position(|earlier| earlier.trim() == part.text) {
                Some(index) => drop(shown.swap_remove(index)),
                None => self.show_answer(part.agent, part.text),
            }
        }
    }
}
