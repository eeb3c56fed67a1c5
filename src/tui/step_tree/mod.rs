//! The step tree: each running agent, workflow and tool call on a line under its parent.
//! Beneath the running step of a chain stand the steps that are still to come.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use ratatui::text::Span;
use unicode_width::UnicodeWidthChar;

use super::text::{
    ACCENT, AGENT, BAD, BOLD, CAUTION, DIM, Line, PLAIN, Spans, short_model, span, width,
};
use super::transcript::{is_call_step, is_named_after, summarise_arguments, with_ancestors};
use crate::commands::format::{duration, tokens};
use crate::runtime::{Event, PlannedStep};
use crate::session::StepKey;
use crate::text::{count, excerpt};

const SPINNER: [&str; 10] = ["⠋", "⠙", "⠹", "⠸", "⠼", "⠴", "⠦", "⠧", "⠇", "⠏"];
pub const SPINNER_INTERVAL: Duration = Duration::from_millis(80);
/// More running children than this are shown as a count.
const MAX_CHILDREN: usize = 6;
/// More coming steps than this are shown as a count.
const MAX_COMING: usize = 5;
/// The kind of a tool call's node. `tool` is a chain's step.
const CALL: &str = "call";
const TAIL_BYTES: usize = 400;
/// For estimating the tokens of text that is still streaming.
const BYTES_PER_TOKEN: u64 = 4;

/// A step's lane (which of the compared conversations it is in) and its key.
type NodeId = (usize, StepKey);

#[derive(Default)]
pub struct StepTree {
    nodes: BTreeMap<NodeId, Node>,
}

/// A step that is running.
struct Node {
    name: String,
    /// A card's type, the action of a chain's step, or [`CALL`].
    kind: &'static str,
    parent: Option<NodeId>,
    started: Instant,
    model: String,
    /// Of its finished model calls, and its descendants'.
    tokens: u64,
    /// What the current call has streamed, for an estimate until its count arrives.
    streamed_bytes: u64,
    /// The end of the streaming text, or a tool's arguments or latest progress.
    tail: String,
    /// The last lines that a command has printed.
    output: Vec<String>,
    /// The file that the model is writing a call for, and how far it has got.
    drafting: Option<String>,
    note: Option<Note>,
    children_done: usize,
    children_failed: usize,
    children_skipped: usize,
    children_waiting: usize,
    /// The steps of a chain or a group that have not begun.
    coming: Vec<PlannedStep>,
    /// The steps of the group that a loop repeats.
    loop_body: Vec<PlannedStep>,
}

enum Note {
    /// A workflow's latest decision.
    Decision(String),
    /// Why a model call is being retried.
    Retry(String),
}

/// The spinner's frame, for something that began at `since`.
pub fn spinner(since: Instant, now: Instant) -> &'static str {
    let ticks = now.duration_since(since).as_millis() / SPINNER_INTERVAL.as_millis();
    SPINNER[ticks as usize % SPINNER.len()]
}

impl StepTree {
    pub fn is_empty(&self) -> bool {
        self.nodes.is_empty()
    }

    /// Starts the clock of a call in the first lane again, and says how long it had run.
    pub fn restart_clock(&mut self, key: &StepKey, now: Instant) -> Duration {
        let mut elapsed = Duration::ZERO;
        self.update_owner(0, key, |node| {
            elapsed = now.duration_since(std::mem::replace(&mut node.started, now));
        });
        elapsed
    }

    /// The node for `key`, or for its nearest ancestor that has one. Model calls have none.
    fn owner(&self, lane: usize, key: &StepKey) -> Option<NodeId> {
        with_ancestors(key).map(|key| (lane, key)).find(|id| self.nodes.contains_key(id))
    }

    fn update_owner(&mut self, lane: usize, key: &StepKey, change: impl FnOnce(&mut Node)) {
        if let Some(owner) = self.owner(lane, key)
            && let Some(node) = self.nodes.get_mut(&owner)
        {
            change(node);
        }
    }

    fn insert(&mut self, lane: usize, key: &StepKey, mut node: Node) {
        node.parent = self.owner(lane, key);
        self.nodes.insert((lane, key.clone()), node);
    }

    pub fn apply(&mut self, lane: usize, event: &Event, now: Instant) {
        match event {
            Event::StepStarted { step, agent, kind, plan, instance, concurrent } => {
                let mut inner_steps = Vec::new();
                self.update_owner(lane, step, |parent| inner_steps = parent.begin_step(agent));
                let mut node = Node::new(agent, kind, now);
                match *kind {
                    // Each of many items would list the same steps.
                    _ if *instance && *concurrent => {}
                    "for_each" | "until" => node.loop_body = inner_steps,
                    "sequence" | "parallel" => node.coming = inner_steps,
                    _ => node.coming = plan.clone(),
                }
                self.insert(lane, step, node);
            }
            Event::StepSkipped { step, agent } => self.update_owner(lane, step, |parent| {
                parent.begin_step(agent);
                parent.children_skipped += 1;
            }),
            Event::ToolStarted { step, name, arguments, .. } => {
                let tail = summarise_arguments(arguments);
                let owner = self.owner(lane, step).and_then(|owner| self.nodes.get_mut(&owner));
                match owner.filter(|owner| is_call_step(owner.kind)) {
                    Some(owner) if is_named_after(&owner.name, &tail) => {}
                    Some(owner) => owner.tail = tail,
                    None => self.insert(lane, step, Node { tail, ..Node::new(name, CALL, now) }),
                }
            }
            Event::ToolFinished { step, .. } => {
                self.nodes.remove(&(lane, step.clone()));
            }
            Event::StepFinished { step, status, .. } => {
                self.nodes.remove(&(lane, step.clone()));
                self.update_owner(lane, step, |parent| match *status {
                    "ok" => parent.children_done += 1,
                    "waiting" => parent.children_waiting += 1,
                    _ => parent.children_failed += 1,
                });
            }
            Event::ModelStarted { step, model, .. } => self.update_owner(lane, step, |node| {
                node.model = short_model(model).into();
                node.tail.clear();
            }),
            Event::Text { step, text } | Event::Reasoning { step, text } => {
                self.update_owner(lane, step, |node| node.push_streamed(text));
            }
            Event::FileDrafted { step, path, lines } => self.update_owner(lane, step, |node| {
                node.drafting = Some(format!("writing {path} · {}", count(lines, "line")));
            }),
            Event::ToolProgress { step, last_lines, .. } if !last_lines.is_empty() => {
                self.update_owner(lane, step, |node| node.output.clone_from(last_lines));
            }
            Event::ToolProgress { step, text, .. } => {
                self.update_owner(lane, step, |node| node.tail = excerpt(text, 200));
            }
            Event::Retry { step, reason, wait_ms } => self.update_owner(lane, step, |node| {
                let text = format!("retrying in {}: {reason}", duration(*wait_ms));
                node.note = Some(Note::Retry(text));
                node.drafting = None;
                node.tail.clear();
            }),
            Event::Note { step, text, .. } => self.update_owner(lane, step, |node| {
                node.note = Some(Note::Decision(excerpt(text, 300)));
            }),
            Event::ModelFinished { step, usage, .. } => {
                self.update_owner(lane, step, |node| {
                    node.streamed_bytes = 0;
                    node.drafting = None;
                    node.tail.clear();
                });
                for key in with_ancestors(step) {
                    if let Some(node) = self.nodes.get_mut(&(lane, key)) {
                        node.tokens = node.tokens.saturating_add(usage.total());
                    }
                }
            }
            _ => {}
        }
    }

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
        let coming: usize = self.nodes.values().map(|node| node.coming.len().min(MAX_COMING)).sum();
        let free_rows = max_rows.saturating_sub(self.nodes.len() + coming);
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
    fn new(name: &str, kind: &'static str, started: Instant) -> Self {
        Self {
            name: name.into(),
            kind,
            parent: None,
            started,
            model: String::new(),
            tokens: 0,
            streamed_bytes: 0,
            tail: String::new(),
            output: Vec::new(),
            drafting: None,
            note: None,
            children_done: 0,
            children_failed: 0,
            children_skipped: 0,
            children_waiting: 0,
            coming: Vec::new(),
            loop_body: Vec::new(),
        }
    }

    /// Takes a step off those that are coming, and returns the steps in it.
    fn begin_step(&mut self, label: &str) -> Vec<PlannedStep> {
        let Some(position) = self.coming.iter().position(|step| step.label == label) else {
            return self.loop_body.clone();
        };
        let step = self.coming.remove(position);
        // In a sequence, any before it failed without beginning.
        if self.kind != "parallel" {
            self.coming.drain(..position);
        }
        step.steps
    }

    fn is_call(&self) -> bool {
        self.kind == CALL || is_call_step(self.kind)
    }

    fn push_streamed(&mut self, text: &str) {
        if let Some(Note::Retry(_)) = self.note {
            self.note = None;
        }
        self.streamed_bytes += text.len() as u64;
        self.tail.push_str(text);
        let excess = self.tail.len().saturating_sub(TAIL_BYTES);
        self.tail.drain(..self.tail.floor_char_boundary(excess));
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
        let coming = parent.map_or(&[][..], |parent| &tree.nodes[parent].coming);
        let shown = if children.len() > MAX_CHILDREN { MAX_CHILDREN - 2 } else { children.len() };
        for (position, id) in children.iter().enumerate().take(shown) {
            let (branch, beneath) = match parent {
                None => ("", ""),
                Some(_) if position + 1 == children.len() && coming.is_empty() => ("└ ", "  "),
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
            let branch = if coming.is_empty() { '└' } else { '├' };
            self.lines.push(span(format!("{guides}{branch} {hidden} more running"), DIM).into());
        }
        self.add_coming(coming, guides);
    }

    fn add_coming(&mut self, coming: &[PlannedStep], guides: &str) {
        let shown = if coming.len() > MAX_COMING { MAX_COMING - 1 } else { coming.len() };
        for (position, step) in (1..).zip(&coming[..shown]) {
            let branch = if position == coming.len() { '└' } else { '├' };
            let mut text = format!("{guides}{branch} ○ {}", step.label);
            if let Some(condition) = &step.condition {
                text += &format!("  if {}", excerpt(condition, 100));
            }
            self.lines.push(span(text, DIM).into());
        }
        let hidden = coming.len() - shown;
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tui::text::plain;

    #[test]
    fn a_hundred_branches_collapse_to_a_count() {
        let mut tree = StepTree::default();
        let now = Instant::now();
        let root = StepKey::root(1);
        let started = |step, agent: &str, kind| Event::StepStarted {
            step,
            agent: agent.into(),
            kind,
            concurrent: true,
            instance: false,
            plan: Vec::new(),
        };
        tree.apply(0, &started(root.clone(), "fan", "parallel"), now);
        for n in 1..=100 {
            tree.apply(0, &started(root.child(n), &format!("w{n}"), "agent"), now);
        }
        let call = root.child(2).child(1);
        for event in [
            Event::ModelStarted {
                step: call.clone(),
                agent: "w2".into(),
                model: "p.small".into(),
                aside: false,
            },
            Event::Text { step: call, text: "a long line of which only the end fits".into() },
            Event::Note { step: root.clone(), agent: "fan".into(), text: "chose all".into() },
            Event::StepFinished {
                step: root.child(1),
                agent: "w1".into(),
                status: "ok",
                text: None,
                error: None,
                elapsed_ms: 1,
            },
        ] {
            tree.apply(0, &event, now);
        }
        insta::assert_snapshot!(plain(&tree.lines(50, 20, None, now)));
    }
}
