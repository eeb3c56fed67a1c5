//! Gives a turn the messages that a person sent during it, now or from the journal.
//!
//! When a message arrives depends on the clock, so the journal records how many replies came before
//! it. A resume, a redo or a replay gives it to the model at that same point.

use super::{RunContext, Step};
use crate::Locked;
use crate::environment::card::Kind;
use crate::message::Role;
use crate::runtime::Event;
use crate::runtime::steering::Subscription;
use crate::session::record::{Record, SteeredTurn, SteeringMessage};
use crate::session::{Change, Digest, Entry};
use crate::text::excerpt;

/// The steering of one turn.
pub struct TurnSteering<'a> {
    step: &'a Step,
    /// `None` for a turn that takes no new messages.
    subscription: Option<Subscription<'a>>,
    /// Its first `delivered` messages are in the history. The rest are from an earlier execution.
    record: SteeredTurn,
    delivered: usize,
    replies: usize,
    is_last_reply_new: bool,
}

impl<'a> TurnSteering<'a> {
    /// `step` is in the scope that holds the agent's history.
    pub fn begin(step: &'a Step, task: Digest) -> Self {
        let agent = &step.card().name;
        let key = step.card_key();
        let recorded = step.run.reusable.locked().take_steering(key, agent, task);
        // A router's or a planner's own turns are decisions, and not a conversation.
        let is_steerable = matches!(step.card().kind, Kind::Agent(_)) && !step.is_replay();
        let subscribe = || step.services().steering.subscribe(agent, key.depth() == 0);
        let steering = Self {
            step,
            subscription: is_steerable.then(subscribe),
            record: SteeredTurn {
                step: key.clone(),
                agent: agent.clone(),
                task,
                messages: recorded,
            },
            delivered: 0,
            replies: 0,
            is_last_reply_new: false,
        };
        // The turn may have moved, or be in a redo, and a replay looks only where it now stands.
        if !steering.record.messages.is_empty() {
            steering.save();
        }
        steering
    }

    pub fn count_reply(&mut self, is_reused: bool) {
        self.replies += 1;
        self.is_last_reply_new = !is_reused;
    }

    /// Adds to the history what is due before a model call. True if anything was.
    pub fn deliver_before_call(&mut self) -> bool {
        // A paused reply must go back to its provider as it is.
        let history = self.step.history(&self.record.agent);
        if history.messages().last().is_some_and(|last| last.role == Role::Assistant) {
            return false;
        }
        // While this holds a copy, the history would have to be cloned to be extended.
        drop(history);
        let before = self.delivered;
        self.deliver_recorded();
        // A new message in the middle of recorded work would lose the rest of that work.
        if self.is_last_reply_new || !self.step.has_unused_records() {
            self.deliver_new();
        }
        self.delivered > before
    }

    /// The same when the model has answered. If this is true, the turn goes on.
    pub fn deliver_after_answer(&mut self) -> bool {
        let before = self.delivered;
        self.deliver_recorded();
        // A workflow would go on with an answer that the person has corrected. For the run's own
        // agent, the front end makes the message the next turn.
        if self.is_last_reply_new && self.record.step.depth() > 0 {
            self.deliver_new();
        }
        if self.delivered == before && self.delivered < self.record.messages.len() {
            // After an edit to its card, the turn is shorter than it was.
            self.record.messages[self.delivered].after_replies = self.replies;
            self.save();
            self.deliver_recorded();
        }
        self.delivered > before
    }

    /// Whether this entry of the history is one of the turn's steering messages.
    pub fn includes(&self, entry: &Entry) -> bool {
        self.record.messages.iter().any(|sent| sent.message == entry.id)
    }

    fn deliver_recorded(&mut self) {
        while let Some(next) = self.record.messages.get(self.delivered)
            && next.after_replies <= self.replies
        {
            let entry = self.step.session().read(|state| state.entry(next.message));
            self.step.change_history(&self.record.agent, Change::append(entry));
            self.delivered += 1;
        }
    }

    fn deliver_new(&mut self) {
        let Some(subscription) = &self.subscription else { return };
        let step = self.step;
        for message in subscription.take() {
            let entry = step.session().as_stored(&Entry::new(message));
            let message = step.session().store(&entry);
            let sent = SteeringMessage { message, after_replies: self.replies };
            self.record.messages.insert(self.delivered, sent);
            self.delivered += 1;
            self.save();
            step.services().emit(|| Event::Steered {
                step: self.record.step.clone(),
                agent: self.record.agent.clone(),
                text: entry.message.text(),
            });
            step.change_history(&self.record.agent, Change::append([entry]));
        }
    }

    fn save(&self) {
        self.step.session().append(Record::Steering(self.record.clone()));
    }
}

/// Names each recorded message that no turn of this execution was given.
pub fn warn_of_unused_steering(run: &RunContext) {
    let unused = run.reusable.locked().unused_steering();
    for (agent, id) in unused {
        let Some(entry) = run.services.session.read(|state| state.entry(id)) else { continue };
        run.services.warn(format!(
            "`{agent}` was not told \"{}\" this time, because it was not given the task that the \
             message was about",
            excerpt(&entry.message.text(), 80)
        ));
    }
}
