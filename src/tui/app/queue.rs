//! The lines that were sent while a job ran.
//!
//! A steering line is also posted to the running turn, and leaves the queue if an agent takes it.
//! Whatever is still here when the job ends is carried out then, or given back, so no line is lost
//! or sent twice.

use std::collections::VecDeque;
use std::sync::Arc;

use ratatui::style::Style;

use crate::message::Message;
use crate::runtime::steering::{Recipient, Steering, SteeringId};
use crate::text::{count, excerpt};
use crate::tui::text::{ACCENT, CAUTION, DIM, Line, line};

const MAX_SHOWN: usize = 3;

#[derive(Default)]
pub struct LineQueue(VecDeque<QueuedLine>);

struct QueuedLine {
    text: String,
    /// Where it was posted, if it is a steering line.
    posted: Option<(Arc<Steering>, SteeringId)>,
    /// The agent that it was posted to by name.
    agent: Option<String>,
}

/// A steering line for an agent that did not take it.
pub struct UndeliveredLine {
    pub agent: String,
    pub text: String,
}

impl QueuedLine {
    fn is_waiting(&self) -> bool {
        self.posted.as_ref().is_none_or(|(steering, id)| steering.is_waiting(*id))
    }

    fn label(&self) -> (String, Style) {
        match (&self.posted, &self.agent) {
            (None, _) => ("  queued: ".into(), DIM),
            (Some((steering, _)), Some(agent)) if !steering.is_running(agent) => {
                (format!("  held, as {agent} is not running: "), CAUTION)
            }
            (Some(_), _) => ("  steering: ".into(), ACCENT),
        }
    }

    /// `None` if an agent has taken it.
    fn withdraw(self) -> Option<String> {
        match self.posted {
            Some((steering, id)) if !steering.withdraw(id) => None,
            _ => Some(self.text),
        }
    }
}

impl LineQueue {
    pub fn is_empty(&self) -> bool {
        !self.0.iter().any(QueuedLine::is_waiting)
    }

    pub fn push(&mut self, text: String) {
        self.0.push_back(QueuedLine { text, posted: None, agent: None });
    }

    /// `message` is what the line `text` says to its recipient.
    pub fn push_steering(
        &mut self,
        text: String,
        steering: &Arc<Steering>,
        recipient: Recipient,
        message: Message,
    ) {
        let agent = match &recipient {
            Recipient::Agent(name) => Some(name.clone()),
            Recipient::Root => None,
        };
        let id = steering.post(recipient, message);
        self.0.push_back(QueuedLine { text, posted: Some((steering.clone(), id)), agent });
    }

    /// Whether a line that is only queued begins with one of these.
    pub fn has_line_starting_with(&self, sigils: &[char]) -> bool {
        self.0.iter().any(|queued| queued.posted.is_none() && queued.text.starts_with(sigils))
    }

    /// Removes the lines that were posted by name to any agent but `current`, and not taken.
    pub fn take_undelivered(&mut self, current: &str) -> Vec<UndeliveredLine> {
        let mut undelivered = Vec::new();
        for queued in std::mem::take(&mut self.0) {
            match queued.agent.clone() {
                Some(agent) if agent != current => {
                    if let Some(text) = queued.withdraw() {
                        undelivered.push(UndeliveredLine { agent, text });
                    }
                }
                _ => self.0.push_back(queued),
            }
        }
        undelivered
    }

    /// The line to carry out next. A steering line that no agent took goes first.
    pub fn take_next(&mut self) -> Option<String> {
        self.0.retain(QueuedLine::is_waiting);
        let next = self.0.iter().position(|queued| queued.posted.is_some()).unwrap_or(0);
        self.0.remove(next)?.withdraw()
    }

    pub fn take_latest(&mut self) -> Option<String> {
        self.0.retain(QueuedLine::is_waiting);
        self.0.pop_back()?.withdraw()
    }

    pub fn take_all(&mut self) -> Vec<String> {
        self.0.drain(..).filter_map(QueuedLine::withdraw).collect()
    }

    pub fn lines(&self) -> Vec<Line> {
        let waiting: Vec<_> = self.0.iter().filter(|queued| queued.is_waiting()).collect();
        let mut lines = Vec::new();
        for queued in waiting.iter().take(MAX_SHOWN) {
            let (label, style) = queued.label();
            lines.push(line([(&label, style), (&excerpt(&queued.text, 200), DIM.italic())]));
        }
        let unlisted = waiting.len().saturating_sub(MAX_SHOWN);
        if unlisted > 0 {
            lines.push(line([("  and ", DIM), (&count(unlisted, "more message"), DIM)]));
        }
        if !waiting.is_empty() {
            lines.push(line([("  ↑ takes the last one back", DIM)]));
        }
        lines
    }
}
