//! Draws the [`StepTree`] for one frame, in as many rows as the live area can spare.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use ratatui::text::Span;
use unicode_width::UnicodeWidthChar;

use super::{CALL, Node, NodeId, Note, StepTree};
use crate::commands::format::tokens;
use crate::runtime::PlannedStep;
use crate::session::StepKey;
use crate::text::excerpt;
use crate::tui::text::{ACCENT, AGENT, BAD, BOLD, CAUTION, DIM, Line, PLAIN, Spans, span, width};
use crate::tui::transcript::is_call_step;

const SPINNER: [&str; 10] = ["⠋", "⠙", "⠹", "⠸", "⠼", "⠴", "⠦", "⠧", "⠇", "⠏"];
pub const SPINNER_INTERVAL: Duration = Duration::from_millis(80);
/// More running children than this are shown as a count.
const MAX_CHILDREN: usize = 6;
/// More upcoming steps than this are shown as a count.
const MAX_UPCOMING: usize = 5;
/// For estimating the tokens of text that is still streaming.
const BYTES_PER_TOKEN: u64 = 4;

/// The spinner's frame, for something that began at `since`.
pub fn spinner(since: Instant, now: Instant) -> &'static str {
    let ticks = now.duration_since(since).as_millis() / SPINNER_INTERVAL.as_millis();
    SPINNER[ticks as usize % SPINNER.len()]
}

impl StepTree {
    /// `streaming` is a step whose text is already on show, and so needs no tail.
    pub fn lines(
        &self,
        columns: usize,
        max_rows: usize,
        streaming: Option<&StepKey>,
        now: Instant,
    ) -> Vec<Line> {
        let mut children = BTreeMap::<_, Vec<_>>::new();
        for (id, node) in &self.nodes {
            children.entry(node.parent.as_ref()).or_default().push(id);
        }
        let streaming = streaming.and_then(|key| self.owner(0, key));
        // Output takes only the rows that the steps leave free.
        let commands = self.nodes.values().filter(|node| !node.output.is_empty()).count();
        let upcoming: usize =
            self.nodes.values().map(|node| node.upcoming.len().min(MAX_UPCOMING)).sum();
        let free_rows = max_rows.saturating_sub(self.nodes.len() + upcoming);
        let output_rows = free_rows / commands.max(1);
        let lines = Vec::new();
        let mut renderer =
            TreeRenderer { tree: self, children, columns, output_rows, streaming, now, lines };
        renderer.add_children(None, "");
        let mut lines = renderer.lines;
        if lines.len() > max_rows {
            let hidden = lines.split_off(max_rows.max(2) - 1).len();
            lines.push(span(format!("  … {hidden} more"), DIM).into());
        }
        lines
    }
}

impl Node {
    fn is_call(&self) -> bool {
        self.kind == CALL || is_call_step(self.kind)
    }

    /// Such as `parallel · 1.5 s · 40 tok · 2 done`.
    fn facts(&self, now: Instant) -> String {
        let mut facts = Vec::new();
        if !["agent", "step", CALL].contains(&self.kind) && self.kind != self.name {
            facts.push(self.kind.to_owned());
        }
        if !self.model.is_empty() {
            facts.push(self.model.clone());
        }
        facts.push(format!("{:.1} s", now.duration_since(self.started).as_secs_f64()));
        let total = self.tokens.saturating_add(self.streamed_bytes / BYTES_PER_TOKEN);
        if total > 0 {
            let roughly = if self.streamed_bytes > 0 { "~" } else { "" };
            facts.push(format!("{roughly}{}", tokens(total)));
        }
        if self.children_done > 0 {
            facts.push(format!("{} done", self.children_done));
        }
        if self.children_skipped > 0 {
            facts.push(format!("{} skipped", self.children_skipped));
        }
        if self.children_waiting > 0 {
            facts.push(format!("{} waiting", self.children_waiting));
        }
        facts.join(" · ")
    }
}

struct TreeRenderer<'a> {
    tree: &'a StepTree,
    /// By parent. The roots are under `None`.
    children: BTreeMap<Option<&'a NodeId>, Vec<&'a NodeId>>,
    columns: usize,
    /// How many lines of each command's output are shown.
    output_rows: usize,
    streaming: Option<NodeId>,
    now: Instant,
    lines: Vec<Line>,
}

impl<'a> TreeRenderer<'a> {
    /// `guides` are the vertical lines that stand before these children.
    fn add_children(&mut self, parent: Option<&'a NodeId>, guides: &str) {
        let children = self.children.remove(&parent).unwrap_or_default();
        let tree = self.tree;
        let upcoming = match parent {
            Some(parent) => &tree.nodes[parent].upcoming[..],
            None => &[],
        };
        let shown = if children.len() > MAX_CHILDREN { MAX_CHILDREN - 2 } else { children.len() };
        for (position, id) in children.iter().enumerate().take(shown) {
            let (branch, beneath) = match parent {
                None => ("", ""),
                Some(_) if position + 1 == children.len() && upcoming.is_empty() => ("└ ", "  "),
                Some(_) => ("├ ", "│ "),
            };
            self.lines.push(self.line(id, &format!("{guides}{branch}")));
            let output = &tree.nodes[*id].output;
            for row in &output[output.len().saturating_sub(self.output_rows)..] {
                self.lines.push(span(format!("{guides}{beneath}  │ {row}"), DIM).into());
            }
            self.add_children(Some(id), &format!("{guides}{beneath}"));
        }
        let hidden = children.len() - shown;
        if hidden > 0 {
            let branch = if upcoming.is_empty() { '└' } else { '├' };
            self.lines.push(span(format!("{guides}{branch} {hidden} more running"), DIM).into());
        }
        self.add_upcoming(upcoming, guides);
    }

    fn add_upcoming(&mut self, upcoming: &[PlannedStep], guides: &str) {
        let shown = if upcoming.len() > MAX_UPCOMING { MAX_UPCOMING - 1 } else { upcoming.len() };
        for (position, step) in (1..).zip(&upcoming[..shown]) {
            let branch = if position == upcoming.len() { '└' } else { '├' };
            let mut text = format!("{guides}{branch} ○ {}", step.label);
            if let Some(condition) = &step.condition {
                text += &format!("  if {}", excerpt(condition, 100));
            }
            self.lines.push(span(text, DIM).into());
        }
        let hidden = upcoming.len() - shown;
        if hidden > 0 {
            self.lines.push(span(format!("{guides}└ {hidden} more to come"), DIM).into());
        }
    }

    fn line(&self, id: &NodeId, prefix: &str) -> Line {
        let node = &self.tree.nodes[id];
        let mut spans: Spans = vec![
            span(prefix, DIM),
            span(spinner(node.started, self.now), ACCENT),
            span(format!(" {}", node.name), if node.is_call() { BOLD } else { AGENT }),
            span(format!("  {}", node.facts(self.now)), DIM),
        ];
        if node.children_failed > 0 {
            spans.push(span(format!(" · {} failed", node.children_failed), BAD));
        }
        let room = self.columns.saturating_sub(width(&spans) + 3);
        spans.extend(self.activity(id, room));
        spans.into()
    }

    /// What the step is doing now: its tail, or else its note.
    fn activity(&self, id: &NodeId, columns: usize) -> Option<Span<'static>> {
        let node = &self.tree.nodes[id];
        if node.is_call() {
            return Some(span(format!("  {}", node.tail), PLAIN));
        }
        if let Some(drafting) = &node.drafting {
            return Some(span(format!("  {drafting}"), PLAIN));
        }
        if !node.tail.trim().is_empty() && self.streaming.as_ref() != Some(id) {
            return Some(span(format!("  {}", end_of(&node.tail, columns)), DIM.italic()));
        }
        Some(match node.note.as_ref()? {
            Note::Decision(text) => span(format!("  {text}"), ACCENT),
            Note::Retry(text) => span(format!("  {text}"), CAUTION),
        })
    }
}

/// As much of the end of `text` as fits, on one line.
fn end_of(text: &str, columns: usize) -> String {
    let text = text.split_whitespace().collect::<Vec<_>>().join(" ");
    let mut used = 0;
    for (offset, letter) in text.char_indices().rev() {
        used += letter.width().unwrap_or(1);
        if used > columns {
            return format!("…{}", &text[offset + letter.len_utf8()..]);
        }
    }
    text
}
