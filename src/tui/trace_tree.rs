//! Draws a session's trace as an indented tree, for `fa trace` and `/trace`.

use serde_json::Value;

use super::text::{ACCENT, AGENT, BAD, BOLD, CAUTION, DIM, Line, PLAIN, line, span};
use super::transcript::is_derived_label;
use crate::commands::format::{cache_savings, duration, input_shares, spent};
use crate::environment::card::as_text;
use crate::session::trace::{Span, Trace};
use crate::text::{count, excerpt};

pub fn lines(trace: &Trace) -> Vec<Line> {
    let summary = format!("  {} · {}", count(trace.spend.calls, "model call"), spent(&trace.spend));
    let mut lines = vec![line([("session ", DIM), (&trace.session, BOLD), (&summary, DIM)])];
    for fact in [input_shares(&trace.input), cache_savings(&trace.cache_savings)].iter().flatten() {
        lines.push(line([(fact, DIM)]));
    }
    for run in &trace.runs {
        let input = excerpt(run.input.as_deref().unwrap_or_default(), 100);
        lines.push(Line::default());
        if !input.is_empty() {
            lines.push(line([("❯ ", ACCENT), (&input, PLAIN)]));
        }
        add_subtree(run, None, "", "", &mut lines);
    }
    lines
}

/// `prefix` stands before the step's own line, and `guides` before every line beneath it. `item` is
/// the `for_each` item that the step ran on.
fn add_subtree(
    step: &Span,
    item: Option<String>,
    prefix: &str,
    guides: &str,
    lines: &mut Vec<Line>,
) {
    lines.push(step_line(step, item, prefix));

    let margin = format!("{guides}{}", if step.children.is_empty() { "  " } else { "│ " });
    let mut remark = |mark: &str, text: &str, style| {
        lines.push(line([(&margin, DIM), (&format!("{mark} {}", excerpt(text, 160)), style)]));
    };
    for note in &step.notes {
        remark("◆", note, ACCENT);
    }
    for reason in &step.retries {
        remark("↻", reason, CAUTION);
    }
    // An error is shown where it arose, not again at each step that it ended.
    if let Some(error) = &step.error
        && step.children.iter().all(|child| child.error != step.error)
    {
        remark("✗", error, BAD);
    }

    let items = items_of(step);
    for (position, child) in step.children.iter().enumerate() {
        let is_last = position + 1 == step.children.len();
        let branch = if is_last { "└ " } else { "├ " };
        let beneath = if is_last { "  " } else { "│ " };
        let item = position_of(child).and_then(|position| items.get(position));
        let item = item.map(|item| excerpt(&as_text(item), 40));
        add_subtree(
            child,
            item,
            &format!("{guides}{branch}"),
            &format!("{guides}{beneath}"),
            lines,
        );
    }
}

/// The list that a `for_each` runs over, which tells its children apart.
fn items_of(step: &Span) -> Vec<Value> {
    match &step.input {
        Some(list) if step.kind == "for_each" => serde_json::from_str(list).unwrap_or_default(),
        _ => Vec::new(),
    }
}

/// Counted from 0, among the steps of its parent.
fn position_of(step: &Span) -> Option<usize> {
    step.step.rsplit('.').next()?.parse::<usize>().ok()?.checked_sub(1)
}

fn step_line(step: &Span, item: Option<String>, prefix: &str) -> Line {
    let mut facts = Vec::from_iter(item);
    facts.extend(step.tool.clone().filter(|tool| *tool != step.name));
    if let Some(arguments) = &step.arguments {
        let subject = match step.kind.as_str() {
            "run" => as_text(&arguments["command"]),
            "approve" | "ask" => as_text(&arguments["question"]),
            _ => arguments.to_string(),
        };
        let subject = excerpt(&subject, 60);
        if !is_derived_label(&step.name, &subject) {
            facts.push(subject);
        }
    }
    let is_named_by_action = step.name == step.kind;
    if !["agent", "model", "tool", "step"].contains(&step.kind.as_str()) && !is_named_by_action {
        facts.push(step.kind.clone());
    }
    if let Some(elapsed_ms) = step.elapsed_ms {
        facts.push(duration(elapsed_ms));
    }
    if step.spend.calls > 0 {
        facts.push(spent(&step.spend));
    }
    if step.reused {
        facts.push("reused".into());
    }
    if step.cached {
        facts.push("cached".into());
    }
    let style = match step.kind.as_str() {
        "model" => PLAIN,
        "tool" | "run" => BOLD,
        _ => AGENT,
    };
    let facts = facts.join(" · ");
    let mut row = line([(prefix, DIM), (&step.name, style), ("  ", PLAIN), (&facts, DIM)]);
    if step.status != "ok" {
        let style = if step.has_failed() { BAD } else { CAUTION };
        row.spans.push(span(format!("  {}", step.status), style));
    }
    row
}
