//! The steps that are running: how much of each is shown, and what its decisions and its end print.

use std::sync::Arc;

use super::Transcript;
use super::tool_call::is_call_step;
use crate::commands::format::duration;
use crate::session::StepKey;
use crate::text::{count, excerpt};
use crate::tui::output::Output;
use crate::tui::text::{ACCENT, AGENT, BAD, DIM, GOOD, clip, hang, line, span};

/// Past this many, a step's concurrent children are only counted, in the step tree.
const MAX_LISTED_CHILDREN: usize = 12;

/// What [`Event::StepStarted`](crate::runtime::Event::StepStarted) says of a step.
pub(super) struct StepStart {
    pub(super) agent: String,
    pub(super) kind: &'static str,
    pub(super) is_concurrent: bool,
    pub(super) is_instance: bool,
}

pub(super) struct RunningStep {
    pub(super) agent: String,
    pub(super) kind: &'static str,
    pub(super) visibility: Visibility,
    /// It has called a model for an answer in this execution, and not reused one.
    pub(super) has_called_model: bool,
    pub(super) is_concurrent: bool,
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
pub(super) enum Visibility {
    Streamed,
    WholeAtTheEnd,
    OneLine,
    Hidden,
    /// It is one of many items, or part of one, so not even its tool calls are shown.
    OnlyCounted,
}

/// `key` and its ancestors, nearest first.
pub fn with_ancestors(key: &StepKey) -> impl Iterator<Item = StepKey> + use<> {
    std::iter::successors(Some(key.clone()), StepKey::parent)
}

impl Transcript {
    /// The key of the running step that is `key`, or is its nearest ancestor.
    pub(super) fn owner(&self, key: &StepKey) -> Option<StepKey> {
        with_ancestors(key).find(|key| self.steps.contains_key(key))
    }

    /// The step of [`Self::owner`]. For a step that is new or has ended, that is its parent.
    pub(super) fn step_at(&self, key: &StepKey) -> Option<&RunningStep> {
        self.steps.get(&self.owner(key)?)
    }

    fn step_at_mut(&mut self, key: &StepKey) -> Option<&mut RunningStep> {
        let owner = self.owner(key)?;
        self.steps.get_mut(&owner)
    }

    pub(super) fn start_step(&mut self, key: StepKey, start: StepStart) {
        if key.depth() == 0 {
            self.notes.begin_execution(key.run());
        }
        if let Some(parent) = self.step_at_mut(&key) {
            parent.started_children += 1;
        }
        let step = RunningStep {
            visibility: self.visibility_of(&key, &start),
            agent: start.agent,
            kind: start.kind,
            has_called_model: false,
            is_concurrent: start.is_concurrent,
            started_children: 0,
            finished_children: 0,
        };
        self.steps.insert(key, step);
    }

    fn visibility_of(&self, key: &StepKey, start: &StepStart) -> Visibility {
        if self.is_one_of_many_items(key) {
            Visibility::OnlyCounted
        } else if key.depth() > 0 && !self.display.chat {
            Visibility::Hidden
        } else if self.is_inside_a_call(key) || (start.is_concurrent && start.is_instance) {
            Visibility::OneLine
        } else if start.is_concurrent || !self.display.streaming {
            Visibility::WholeAtTheEnd
        } else {
            Visibility::Streamed
        }
    }

    /// Whether a new step is, or is part of, a `for_each` item past those that are listed.
    fn is_one_of_many_items(&self, key: &StepKey) -> bool {
        self.step_at(key).is_some_and(|parent| {
            parent.visibility == Visibility::OnlyCounted
                || (parent.kind == "for_each" && parent.started_children > MAX_LISTED_CHILDREN)
        })
    }

    /// Whether a new step works for an agent that called it, or for a step that gets only a line.
    fn is_inside_a_call(&self, key: &StepKey) -> bool {
        let Some(parent) = self.step_at(key) else { return false };
        parent.is_agent() || parent.visibility == Visibility::OneLine
    }

    pub(super) fn finish_step(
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
        let Some(parent) = self.step_at_mut(key) else {
            return self.finish_run(&step, answer.as_deref());
        };
        parent.finished_children += 1;
        if parent.finished_children > MAX_LISTED_CHILDREN && parent.lists_first_finishers() {
            return;
        }
        let is_first_child = parent.finished_children == 1;
        // A chain's step only wraps a call or an agent, which has shown how it ended.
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

    /// Shows what a workflow decided.
    pub(super) fn show_note(&mut self, key: &StepKey, agent: &str, text: &str) {
        let is_new = self.notes.is_new(key.run(), text);
        if !is_new || !self.steps.get(key).is_some_and(RunningStep::shows_decisions) {
            return;
        }
        self.under_heading = None;
        self.out.push(Output::Gap);
        let spans = [span(agent, ACCENT.bold()), span(format!(" {}", excerpt(text, 600)), DIM)];
        self.print(hang(span("◆ ", ACCENT), &spans, self.columns));
    }

    pub(super) fn show_skip(&mut self, key: &StepKey, label: &str) {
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
}
