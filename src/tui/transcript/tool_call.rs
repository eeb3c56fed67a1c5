//! How one tool call is shown.

use std::time::Duration;

use crate::commands::format::duration;
use crate::message::Arguments;
use crate::text::{as_displayed, count, excerpt};
use crate::tools::process::OVERWRITTEN_NOTE;
use crate::tui::diff::{self, diff_lines, diffstat};
use crate::tui::text::{AGENT, BAD, BOLD, DIM, GOOD, Line, PLAIN, clip, line, span};

const RESULT_LINES: usize = 5;
const DIFF_LINES: usize = 30;
/// A new file has no change to look for, so its start is enough.
const NEW_FILE_LINES: usize = 10;
/// How a command ends matters more than how it begins.
const COMMAND_TAIL_LINES: usize = 3;
/// The time of a quicker call is not worth reading.
const NOTABLE_MS: u64 = 1000;
const MARGIN: &str = "  │ ";

/// A tool call, with its result once it has finished.
pub struct ToolCallView {
    pub agent: String,
    name: String,
    arguments: Arguments,
    pub approval: AnsweredApproval,
    result: String,
    /// What a write changed in a file that existed, which its result does not say.
    write_diff: Option<String>,
    is_error: bool,
    elapsed_ms: u64,
}

/// What the approval dialog of a call changes in how its result is shown.
#[derive(Default)]
pub struct AnsweredApproval {
    /// How long the person took to answer, which does not count as the call's own time.
    pub waited: Duration,
    /// The result need not show the diff again.
    pub showed_diff: bool,
}

/// A call's arguments on one line: its command, path or only argument, or else all of them.
pub fn summarise_arguments(arguments: &Arguments) -> String {
    let Arguments::Object(fields) = arguments else { return "…".into() };
    let main = if fields.len() == 1 {
        fields.values().next()
    } else {
        fields.get("command").or(fields.get("path"))
    };
    if let Some(text) = main.and_then(|value| value.as_str()) {
        return excerpt(text, 300);
    }
    let pairs: Vec<_> = fields
        .iter()
        .map(|(name, value)| format!("{name}: {}", excerpt(&value.to_string(), 60)))
        .collect();
    pairs.join(", ")
}

/// Whether a step of this kind is one tool call, with which it shares a line.
pub fn is_call_step(kind: &str) -> bool {
    ["run", "tool"].contains(&kind)
}

/// Whether a step's label is only the start of its command, as it is for a step with no `id`.
pub fn is_derived_label(label: &str, command: &str) -> bool {
    command == label || label.strip_suffix('…').is_some_and(|start| command.starts_with(start))
}

impl ToolCallView {
    pub fn new(agent: String, name: String, arguments: Arguments) -> Self {
        Self {
            agent,
            name,
            arguments,
            approval: AnsweredApproval::default(),
            result: String::new(),
            write_diff: None,
            is_error: false,
            elapsed_ms: 0,
        }
    }

    pub fn finished(self, result: String, is_error: bool, elapsed_ms: u64) -> Self {
        let elapsed_ms = elapsed_ms.saturating_sub(self.approval.waited.as_millis() as u64);
        Self { result, is_error, elapsed_ms, ..self }
    }

    pub fn with_diff(self, write_diff: Option<String>) -> Self {
        Self { write_diff, ..self }
    }

    /// Whether `other` is a view of the same call, with the same result.
    pub fn is_same_call(&self, other: &Self) -> bool {
        self.name == other.name && self.arguments == other.arguments && self.result == other.result
    }

    /// Names the call by its step's `id`, if the step has one.
    pub fn label_with_step(&mut self, label: &str) {
        if label != self.name && !is_derived_label(label, &summarise_arguments(&self.arguments)) {
            self.agent = label.into();
        }
    }

    /// Whether `value` is this call's result, as it is or parsed as JSON.
    pub fn has_result(&self, value: &str) -> bool {
        let json = |text| serde_json::from_str::<serde_json::Value>(text).ok();
        self.result.trim() == value.trim()
            || json(value).is_some_and(|value| json(&self.result) == Some(value))
    }

    /// `agent` is given when the call does not stand under its agent's heading.
    pub fn title(&self, agent: Option<&str>, columns: usize) -> Line {
        let mark = if self.is_error { ("✗ ", BAD) } else { ("✓ ", GOOD) };
        let agent = agent.map(|agent| format!("{agent} › ")).unwrap_or_default();
        let arguments = format!(" {}", summarise_arguments(&self.arguments));
        let title =
            line([mark, (&agent, AGENT), (&self.name, BOLD), (arguments.trim_end(), PLAIN)]);
        let facts: String = self.facts().iter().map(|fact| format!(" · {fact}")).collect();
        let facts = span(facts, DIM);
        let mut title = clip(title, columns.saturating_sub(facts.width()));
        title.spans.push(facts);
        title
    }

    fn facts(&self) -> Vec<String> {
        let mut facts = Vec::new();
        if self.is_read() {
            // The result of an image is only its label.
            let is_media =
                self.result.trim().starts_with('[') && self.result.trim().ends_with("KB]");
            facts.push(if is_media {
                "as an attachment".into()
            } else {
                count(self.lines_read(), "line")
            });
        }
        if let Some(diff) = self.diff().filter(|diff| diff.starts_with("@@")) {
            facts.push(diffstat(&diff));
        }
        if self.elapsed_ms >= NOTABLE_MS {
            facts.push(duration(self.elapsed_ms));
        }
        facts
    }

    /// The lines of a read, less the tool's note of how long the file is.
    fn lines_read(&self) -> usize {
        let has_note =
            self.result.lines().last().is_some_and(|row| row.starts_with("[The file has "));
        self.result.lines().count() - usize::from(has_note)
    }

    fn is_read(&self) -> bool {
        self.name == "read_text_file" && !self.is_error
    }

    fn is_command(&self) -> bool {
        ["execute", "run", "process"].contains(&self.name.as_str())
    }

    /// What a file tool changed, as a diff.
    fn diff(&self) -> Option<String> {
        match (self.name.as_str(), &self.arguments) {
            _ if self.is_error => None,
            ("edit_file", _) => Some(self.result.clone()),
            ("write_text_file", _) if self.write_diff.is_some() => self.write_diff.clone(),
            ("write_text_file", Arguments::Object(fields)) => {
                Some(diff::of_new_file(fields.get("content")?.as_str()?))
            }
            _ => None,
        }
    }

    /// The result as it is shown. The tick has said that a command succeeded.
    fn shown_result(&self) -> String {
        if !self.is_command() {
            return self.result.trim_end().into();
        }
        let output = self.result.strip_suffix("[exit code 0]").unwrap_or(&self.result);
        as_displayed(&output.replace(OVERWRITTEN_NOTE, "")).trim_end().into()
    }

    /// The whole result, in the margin.
    pub fn body(&self) -> Vec<Line> {
        match self.diff() {
            Some(_) if self.approval.showed_diff => return Vec::new(),
            Some(diff) => return diff_lines(MARGIN, &diff),
            None => {}
        }
        let result = self.shown_result();
        let total = result.lines().count();
        let mut lines = Vec::new();
        for (number, row) in (1..).zip(result.lines()) {
            // Of a command that failed, only the last line is the failure.
            let is_bad = self.is_error && (!self.is_command() || number == total);
            lines.push(line([(MARGIN, DIM), (row, if is_bad { BAD } else { DIM })]));
        }
        lines
    }

    /// The result cut to a few lines. `number` is the one by which `/output` knows this call.
    pub fn short_body(&self, number: usize, columns: usize) -> Vec<Line> {
        if self.is_read() {
            return Vec::new();
        }
        let mut rows = self.body();
        let max_rows = match self.diff() {
            Some(diff) if diff.starts_with("@@ -0,0 ") => NEW_FILE_LINES,
            Some(_) => DIFF_LINES,
            None => RESULT_LINES,
        };
        let hint = format!("/output {number} shows all");
        // Saying that one line is hidden would take as much room as showing it.
        if let hidden @ 2.. = rows.len().saturating_sub(max_rows) {
            let (from, mark) = if self.is_command() {
                (max_rows - COMMAND_TAIL_LINES, '┆')
            } else {
                (max_rows, '└')
            };
            let notice = format!("  {mark} {} · {hint}", count(hidden, "more line"));
            rows.splice(from..from + hidden, [span(notice, DIM).into()]);
        } else if rows.iter().any(|row| row.width() > columns) {
            rows.push(span(format!("  └ {hint}"), DIM).into());
        }
        rows.into_iter().map(|row| clip(row, columns)).collect()
    }

    /// The arguments and the result in full, for `/output`.
    pub fn full_view(&self) -> Vec<Line> {
        let arguments = serde_json::to_string_pretty(&self.arguments).unwrap_or_default();
        let arguments = arguments.lines().map(|row| line([("  ", PLAIN), (row, DIM)]));
        let result = match self.diff() {
            Some(diff) => diff_lines("", &diff),
            None => self.shown_result().lines().map(|row| span(row, PLAIN).into()).collect(),
        };
        [line([(&self.name, BOLD)])].into_iter().chain(arguments).chain(result).collect()
    }
}
