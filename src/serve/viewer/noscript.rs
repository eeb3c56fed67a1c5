//! The `<noscript>` body of an exported page: each run as a tree that folds, with every text.

use std::collections::{BTreeMap, HashMap};

use super::outline::{Outline, OutlineStep};
use super::overview::title_of;
use crate::commands::format::{duration, spent};
use crate::session::SessionState;
use crate::session::trace::Span;
use crate::text::{count, escape_markup, printable};

/// A step with more children than this starts folded, unless something in it went wrong.
const MAX_UNFOLDED: usize = 12;
/// A text that is longer than this is written once, and later steps point to it.
const MAX_REPEATED_LENGTH: usize = 400;

pub fn body(session: &str, state: &SessionState, outlines: &BTreeMap<u32, Outline>) -> String {
    let spend = state.spend();
    let mut html = format!(
        "<h1>Session {}</h1><p>{} · {} · {}</p>",
        escape(session),
        count(outlines.len(), "run"),
        count(spend.calls, "model call"),
        spent(&spend)
    );
    for (number, outline) in outlines {
        let Some(run) = state.runs.get(number) else { continue };
        let title = title_of(run);
        html += &format!(
            "<h2>{}</h2>",
            escape(if title.is_empty() { &run.start.agent } else { &title })
        );
        if let Some(error) = run.latest.end.as_ref().and_then(|end| end.error.as_ref()) {
            let class = if run.status() == "waiting" { "waiting" } else { "failed" };
            html += &format!("<p class=\"plain-error {class}\">{}</p>", escape(error));
        }
        if let Some(root) = outline.steps.first() {
            let start = root.span.started_ms;
            let end = outline.steps.iter().map(|step| end_of(&step.span)).max().unwrap_or(start);
            let length = end.abs_diff(start).max(1);
            let mut writer =
                Writer { outline, start, length, written: HashMap::new(), html: &mut html };
            writer.write_step(root);
        }
    }
    html
}

fn escape(text: &str) -> String {
    escape_markup(&printable(text))
}

fn end_of(span: &Span) -> i64 {
    span.started_ms.saturating_add_unsigned(span.elapsed_ms.unwrap_or(0))
}

struct Writer<'a> {
    outline: &'a Outline,
    /// The time that the bars are drawn against, in milliseconds.
    start: i64,
    length: u64,
    /// The long texts so far, each with its step.
    written: HashMap<&'a str, &'a str>,
    html: &'a mut String,
}

impl<'a> Writer<'a> {
    fn write_step(&mut self, step: &'a OutlineStep) {
        let span = &step.span;
        let children = self.outline.children_of(step);
        let is_small_workflow =
            children.len() <= MAX_UNFOLDED && children.iter().any(|child| !child.is_call());
        let is_open = span.status != "ok"
            || children.iter().any(|child| child.span.status != "ok")
            || (is_small_workflow && step.item.is_none());
        let class = match span.status.as_str() {
            "ok" => "ok",
            "waiting" => "waiting",
            _ => "failed",
        };
        let summary = format!(
            "<details{}><summary class=\"{class}\"><span><b>{}</b> <small>{}</small></span>\
             <span class=\"plain-track\">{}</span><span>{}</span><span>{}</span></summary>",
            if is_open { " open" } else { "" },
            escape(step.item.as_ref().unwrap_or(&span.name)),
            escape(&labels(step).join(" · ")),
            self.bar(span),
            span.elapsed_ms.map(duration).unwrap_or_default(),
            if span.spend.calls > 0 { spent(&span.spend) } else { String::new() },
        );
        self.html.push_str(&summary);
        // Its texts would push the steps beneath it out of sight.
        let folds_texts = is_open && !children.is_empty();
        if folds_texts {
            self.html.push_str("<details><summary><small>Input and answer</small></summary>");
        }
        self.write_texts(span);
        if folds_texts {
            self.html.push_str("</details>");
        }
        for child in children {
            self.write_step(child);
        }
        self.html.push_str("</details>\n");
    }

    /// A reused step happened in an earlier execution, off this timeline.
    fn bar(&self, span: &Span) -> String {
        if span.reused {
            return String::new();
        }
        let percent = |millis: u64| 100.0 * millis as f64 / self.length as f64;
        let left = percent(span.started_ms.abs_diff(self.start));
        let width = percent(span.elapsed_ms.unwrap_or(0));
        format!("<i style=\"left:{left:.2}%;width:{width:.2}%\"></i>")
    }

    fn write_texts(&mut self, span: &'a Span) {
        self.html.push_str("<dl>");
        self.write_once("Instruction", &span.instruction, &span.step);
        self.write_once("Input", &span.input, &span.step);
        if let Some(arguments) = &span.arguments {
            self.write_text("Arguments", &format!("{arguments:#}"));
        }
        self.write_text("Notes", &span.notes.join("\n"));
        self.write_text("Failed attempts", &span.retries.join("\n"));
        self.write_once("Reasoning", &span.reasoning, &span.step);
        self.write_text("Output", span.output.as_deref().unwrap_or_default());
        self.write_text("Error", span.error.as_deref().unwrap_or_default());
        self.html.push_str("</dl>");
    }

    fn write_once(&mut self, label: &str, text: &'a Option<String>, step: &'a str) {
        let Some(text) = text else { return };
        if let Some(first) = self.written.get(text.as_str()).copied() {
            return self.write_text(label, &format!("(the same text as in step {first})"));
        }
        if text.len() > MAX_REPEATED_LENGTH {
            self.written.insert(text, step);
        }
        self.write_text(label, text);
    }

    fn write_text(&mut self, label: &str, text: &str) {
        if !text.is_empty() {
            self.html.push_str(&format!("<dt>{label}</dt><dd>{}</dd>", escape(text)));
        }
    }
}

fn labels(step: &OutlineStep) -> Vec<String> {
    let span = &step.span;
    let mut labels = Vec::from_iter(step.item.is_some().then(|| span.name.clone()));
    labels.push(format!("{} {}", span.kind, span.step));
    labels.extend(span.tool.clone().filter(|tool| *tool != span.name));
    if span.status != "ok" {
        labels.push(span.status.clone());
    }
    if step.is_tolerated {
        labels.push("left out".into());
    }
    if span.reused {
        labels.push("reused".into());
    }
    if span.cached {
        labels.push("cached".into());
    }
    if !span.retries.is_empty() {
        labels.push(count(span.retries.len(), "failed attempt"));
    }
    labels
}
