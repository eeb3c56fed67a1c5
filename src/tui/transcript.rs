//! Turns events into the lines that stay on the screen. It is pure: no terminal, no clock.
//!
//! Only a step that runs alone streams here. Concurrent answers are printed whole as each
//! finishes, so they never interleave.

use std::collections::HashMap;
use std::sync::Arc;

use super::markdown::{self, Markdown};
use super::painter::Output;
use super::text::{
    ACCENT, AGENT, BAD, BOLD, CAUTION, DIM, GOOD, Line, PLAIN, block, clip, duration, line, span,
};
use super::tree::{lineage, summarise};
use crate::environment::config::Display;
use crate::message::Arguments;
use crate::message::text::{count, excerpt};
use crate::runtime::Event;
use crate::session::StepKey;

const RESULT_LINES: usize = 4;
const DIFF_LINES: usize = 30;
/// Past this many, a step's concurrent children are only counted, in the live tree.
const MOST_LISTED: usize = 12;

pub struct Transcript {
    pub display: Display,
    steps: HashMap<StepKey, Step>,
    stream: Option<Stream>,
    calls: HashMap<StepKey, (String, Arguments)>,
    /// Every finished call, to show whole on request.
    pub tool_calls: Vec<FinishedCall>,
    /// The answer that was shown last, so that a workflow does not show it again as its own.
    last_answer: Option<Arc<str>>,
    /// Whose heading the latest lines stand under.
    speaker: Option<StepKey>,
}

struct Step {
    agent: String,
    kind: &'static str,
    showing: Showing,
    /// It has written something for the reader in this execution.
    spoke: bool,
    listed_children: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum Showing {
    Streamed,
    WholeAtTheEnd,
    Briefly,
    Not,
}

struct Stream {
    call: StepKey,
    owner: StepKey,
    /// The open text, and whether it is reasoning.
    open: Option<(Markdown, bool)>,
    text: String,
}

pub struct FinishedCall {
    name: String,
    arguments: Arguments,
    result: String,
    is_error: bool,
}

pub fn heading(agent: &str) -> [Output; 2] {
    [Output::Gap, line([("● ", AGENT), (agent, AGENT)]).into()]
}

/// What the person sent.
pub fn echo(text: &str, columns: usize) -> Vec<Output> {
    [Output::Gap]
        .into_iter()
        .chain(block(span("❯ ", ACCENT.bold()), text, BOLD, columns).into_iter().map(Into::into))
        .collect()
}

impl Transcript {
    pub fn new(display: Display) -> Self {
        Self {
            display,
            steps: HashMap::new(),
            stream: None,
            calls: HashMap::new(),
            tool_calls: Vec::new(),
            last_answer: None,
            speaker: None,
        }
    }

    pub fn streaming(&self) -> Option<&StepKey> {
        self.stream.as_ref().map(|stream| &stream.call)
    }

    pub fn preview(&self, columns: usize) -> Vec<Line> {
        self.stream
            .iter()
            .flat_map(|stream| &stream.open)
            .flat_map(|(markdown, _)| markdown.preview(columns))
            .collect()
    }

    fn owner(&self, key: &StepKey) -> Option<StepKey> {
        lineage(0, key).map(|(_, key)| key).find(|key| self.steps.contains_key(key))
    }

    pub fn apply(&mut self, event: Event, columns: usize) -> Vec<Output> {
        let mut out = Vec::new();
        match event {
            Event::StepStarted { step, agent, kind, concurrent, instance } => {
                let is_called = self.owner(&step).is_some_and(|parent| {
                    let parent = &self.steps[&parent];
                    ["agent", "smart"].contains(&parent.kind) || parent.showing == Showing::Briefly
                });
                let showing = match (
                    is_called || (concurrent && instance),
                    concurrent || !self.display.streaming,
                ) {
                    _ if step.depth() > 0 && !self.display.chat => Showing::Not,
                    (true, _) => Showing::Briefly,
                    (false, true) => Showing::WholeAtTheEnd,
                    (false, false) => Showing::Streamed,
                };
                self.steps
                    .insert(step, Step { agent, kind, showing, spoke: false, listed_children: 0 });
            }
            Event::ModelStarted { step: call, aside: false, .. } => {
                let Some((owner, step)) = self
                    .owner(&call)
                    .and_then(|owner| Some((owner.clone(), self.steps.get_mut(&owner)?)))
                else {
                    return out;
                };
                step.spoke = true;
                if step.showing == Showing::Streamed {
                    self.stream = Some(Stream { call, owner, open: None, text: String::new() });
                }
            }
            Event::Text { step, text } => self.stream(&step, &text, false, columns, &mut out),
            Event::Reasoning { step, text } => self.stream(&step, &text, true, columns, &mut out),
            Event::Retry { step, reason, .. } if self.streaming() == Some(&step) => {
                self.close_text(columns, &mut out);
                let voids = self
                    .stream
                    .as_mut()
                    .is_some_and(|stream| !std::mem::take(&mut stream.text).is_empty());
                let text = format!(
                    "{}: {reason}",
                    if voids { "Discarding that and trying again" } else { "Trying again" }
                );
                out.extend(
                    block(span("↻ ", CAUTION), &text, CAUTION, columns)
                        .into_iter()
                        .map(Output::from),
                );
            }
            Event::Source { title, url, .. } => {
                self.close_text(columns, &mut out);
                out.push(
                    line([("↗ ", DIM), (&excerpt(&title, 60), PLAIN), (" ", PLAIN), (&url, DIM)])
                        .into(),
                );
            }
            Event::ModelFinished { step, .. } if self.streaming() == Some(&step) => {
                self.end_stream(columns, &mut out)
            }
            Event::ToolStarted { step, agent, name: _, arguments } => {
                drop(self.calls.insert(step, (agent, arguments)))
            }
            Event::ToolFinished { step, name, text, is_error, elapsed_ms, reused } => {
                let Some((agent, arguments)) = self.calls.remove(&step).filter(|_| !reused) else {
                    return out;
                };
                self.tool_calls.push(FinishedCall { name, arguments, result: text, is_error });
                if self.display.tools {
                    self.tool_block(&step, &agent, elapsed_ms, columns, &mut out);
                }
            }
            Event::Note { agent, text, step }
                if self.steps.get(&step).is_some_and(|step| step.showing != Showing::Briefly) =>
            {
                self.speaker = None;
                out.push(Output::Gap);
                let spans =
                    [span(&agent, ACCENT.bold()), span(format!(" {}", excerpt(&text, 600)), DIM)];
                out.extend(
                    super::text::hang(span("◆ ", ACCENT), &spans, columns)
                        .into_iter()
                        .map(Output::from),
                );
            }
            Event::StepFinished { step, text, error, elapsed_ms, .. } => {
                self.finish_step(&step, text, error, elapsed_ms, columns, &mut out)
            }
            _ => {}
        }
        out
    }

    fn introduce(&mut self, owner: &StepKey, out: &mut Vec<Output>) {
        match self.steps.get(owner) {
            Some(step) if self.speaker.as_ref() != Some(owner) => out.extend(heading(&step.agent)),
            _ => out.push(Output::Gap),
        }
        self.speaker = Some(owner.clone());
    }

    fn stream(
        &mut self,
        call: &StepKey,
        text: &str,
        is_reasoning: bool,
        columns: usize,
        out: &mut Vec<Output>,
    ) {
        let Some(stream) = self.stream.as_ref().filter(|stream| stream.call == *call) else {
            return;
        };
        if stream.open.as_ref().is_none_or(|(_, was_reasoning)| *was_reasoning != is_reasoning) {
            let owner = stream.owner.clone();
            self.close_text(columns, out);
            self.introduce(&owner, out);
        }
        let Some(stream) = &mut self.stream else { return };
        let (markdown, _) = stream.open.get_or_insert_with(|| {
            (Markdown::styled(if is_reasoning { DIM.italic() } else { PLAIN }), is_reasoning)
        });
        out.extend(markdown.push(text, columns));
        stream.text.push_str(if is_reasoning { "" } else { text });
    }

    fn close_text(&mut self, columns: usize, out: &mut Vec<Output>) {
        out.extend(
            self.stream
                .iter_mut()
                .filter_map(|stream| stream.open.take())
                .flat_map(|(mut markdown, _)| markdown.finish(columns)),
        );
    }

    pub fn end_stream(&mut self, columns: usize, out: &mut Vec<Output>) {
        self.close_text(columns, out);
        if let Some(stream) = self.stream.take() {
            self.last_answer = Some(stream.text.into());
        }
    }

    fn tool_block(
        &mut self,
        key: &StepKey,
        agent: &str,
        elapsed_ms: u64,
        columns: usize,
        out: &mut Vec<Output>,
    ) {
        let owner = self.owner(key).filter(|owner| {
            self.steps[owner].showing == Showing::Streamed && self.steps[owner].spoke
        });
        match &owner {
            Some(owner) => self.introduce(owner, out),
            None => out.push(Output::Gap),
        }
        self.speaker = owner.clone();
        let Some(call) = self.tool_calls.last() else { return };
        let mut title = call.title();
        title
            .spans
            .insert(1, span(owner.map_or_else(|| format!("{agent} › "), |_| String::new()), AGENT));
        let time = format!(" · {}", duration(elapsed_ms));
        let mut title = clip(title, columns.saturating_sub(time.len()));
        title.spans.push(span(time, DIM));
        out.push(title.into());

        let body = call.body();
        let most = if !self.display.truncate_tools {
            usize::MAX
        } else if call.change().is_some() {
            DIFF_LINES
        } else {
            RESULT_LINES
        };
        let hidden = body.len().saturating_sub(most);
        let is_cut = hidden > 0 || body.iter().any(|row| row.width() > columns);
        out.extend(body.into_iter().take(most).map(|row| {
            Output::from(if self.display.truncate_tools { clip(row, columns) } else { row })
        }));
        if is_cut && self.display.truncate_tools {
            let more = if hidden > 0 {
                format!("{} · ", count(hidden, "more line"))
            } else {
                String::new()
            };
            out.push(
                Line::from(span(
                    format!("  └ {more}/output {} or Ctrl-O shows it whole", self.tool_calls.len()),
                    DIM,
                ))
                .into(),
            );
        }
    }

    fn finish_step(
        &mut self,
        key: &StepKey,
        text: Option<Arc<str>>,
        error: Option<String>,
        elapsed_ms: u64,
        columns: usize,
        out: &mut Vec<Output>,
    ) {
        if self.stream.as_ref().is_some_and(|stream| stream.owner == *key) {
            self.end_stream(columns, out);
        }
        let Some(step) = self.steps.remove(key) else { return };
        let parent = self.owner(key).and_then(|parent| self.steps.get_mut(&parent));
        let is_root = parent.is_none();
        let is_listed = parent.is_some_and(|parent| {
            parent.listed_children += 1;
            parent.listed_children <= MOST_LISTED || ["agent", "smart"].contains(&parent.kind)
        });
        // A root that only gathers answers which are already on the screen has nothing to add.
        let gathers = |text: &str| {
            ["parallel", "chain"].contains(&step.kind)
                && text.starts_with("<fastagent:")
                && self.last_answer.is_some()
                && step.listed_children <= MOST_LISTED
        };
        let is_new = |text: &str| {
            self.last_answer.as_deref().is_none_or(|shown| shown.trim() != text.trim())
                && !gathers(text)
        };
        match (text, step.showing) {
            (Some(text), showing)
                if (is_root && is_new(&text))
                    || (showing == Showing::WholeAtTheEnd && step.spoke && is_listed) =>
            {
                out.extend(heading(&step.agent));
                out.extend(markdown::render(&text, columns));
                (self.last_answer, self.speaker) = (Some(text), None);
            }
            (text, Showing::Briefly) if is_listed && (step.spoke || text.is_none()) => {
                let (mark, style) = if text.is_some() { ("✓ ", GOOD) } else { ("✗ ", BAD) };
                let said = excerpt(text.as_deref().or(error.as_deref()).unwrap_or_default(), 300);
                out.extend(self.speaker.take().map(|_| Output::Gap));
                out.push(
                    clip(
                        line([
                            (mark, style),
                            (&step.agent, AGENT),
                            (&format!(" · {}  {said}", duration(elapsed_ms)), DIM),
                        ]),
                        columns,
                    )
                    .into(),
                );
            }
            _ => {}
        }
        if is_root {
            (self.last_answer, self.speaker) = (None, None);
        }
    }
}

pub fn diff_line(margin: &str, text: &str) -> Line {
    let style = match text.chars().next() {
        Some('+') => GOOD,
        Some('-') => BAD,
        Some('@') => ACCENT,
        _ => DIM,
    };
    line([(margin, DIM), (text, style)])
}

impl FinishedCall {
    fn title(&self) -> Line {
        let mark = if self.is_error { ("✗ ", BAD) } else { ("✓ ", GOOD) };
        line([mark, (&self.name, BOLD), (" ", PLAIN), (&summarise(&self.arguments), PLAIN)])
    }

    /// What a file tool changed, as a diff.
    fn change(&self) -> Option<String> {
        match (self.name.as_str(), &self.arguments) {
            _ if self.is_error => None,
            ("edit_file", _) => Some(self.result.clone()),
            ("write_text_file", Arguments::Object(fields)) => Some(
                fields.get("content")?.as_str()?.lines().map(|row| format!("+{row}\n")).collect(),
            ),
            _ => None,
        }
    }

    fn body(&self) -> Vec<Line> {
        match self.change() {
            Some(diff) => diff.lines().map(|row| diff_line("  │ ", row)).collect(),
            None => self
                .result
                .trim_end()
                .lines()
                .map(|row| line([("  │ ", DIM), (row, if self.is_error { BAD } else { DIM })]))
                .collect(),
        }
    }

    pub fn whole(&self) -> Vec<Line> {
        let arguments = serde_json::to_string_pretty(&self.arguments).unwrap_or_default();
        let arguments = arguments.lines().map(|row| line([("  ", PLAIN), (row, DIM)]));
        let result = self.result.lines().map(|row| {
            if self.change().is_some() { diff_line("", row) } else { span(row, PLAIN).into() }
        });
        [line([(&self.name, BOLD)])].into_iter().chain(arguments).chain(result).collect()
    }
}
