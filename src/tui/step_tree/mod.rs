//! The step tree: each running agent, workflow and tool call on a line under its parent.
//! Beneath the running step of a chain stand the steps that are still to come.

mod render;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

pub use render::{SPINNER_INTERVAL, spinner};

use super::text::short_model;
use super::transcript::{is_call_step, is_derived_label, summarise_arguments, with_ancestors};
use crate::commands::format::duration;
use crate::runtime::{Event, PlannedStep};
use crate::session::StepKey;
use crate::text::{count, excerpt};

/// The kind of a tool call's node. `tool` is a chain's step.
const CALL: &str = "call";
/// How much of the end of its streaming text a node keeps.
const TAIL_BYTES: usize = 400;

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
    upcoming: Vec<PlannedStep>,
    /// The steps of the group that a loop repeats.
    loop_body: Vec<PlannedStep>,
}

enum Note {
    /// A workflow's latest decision.
    Decision(String),
    /// Why a model call is being retried.
    Retry(String),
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
                    "sequence" | "parallel" => node.upcoming = inner_steps,
                    _ => node.upcoming = plan.clone(),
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
                    Some(owner) if is_derived_label(&owner.name, &tail) => {}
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
            upcoming: Vec::new(),
            loop_body: Vec::new(),
        }
    }

    /// Takes a step off the upcoming ones, and returns the steps in it.
    fn begin_step(&mut self, label: &str) -> Vec<PlannedStep> {
        let Some(position) = self.upcoming.iter().position(|step| step.label == label) else {
            return self.loop_body.clone();
        };
        let step = self.upcoming.remove(position);
        // In a sequence, any before it failed without beginning.
        if self.kind != "parallel" {
            self.upcoming.drain(..position);
        }
        step.steps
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
