//! Decides whether a position reuses a record of an earlier execution, and journals that it does.
//!
//! A replay takes the record at the same position. A resume or a redo looks for one by the call's
//! input, in [`ReusableRecords`](super::ReusableRecords).

use super::StepPosition;
use super::position::identity_of;
use super::reusable_records::{Candidate, EnclosingJob, Lookup, ReuseFrom};
use crate::Locked;
use crate::environment::card::Member;
use crate::runtime::Task;
use crate::session::record::Record;
use crate::session::{Digest, Effect, SessionState};

impl StepPosition {
    /// Whether an earlier execution began `card` on this task, here or before an edit moved it.
    pub fn has_begun(&self, card: &Member, task: &Task) -> bool {
        let identity = identity_of(card, task);
        let records = self.parent.run.reusable.locked();
        let Some(positions) = records.positions_of(identity) else { return false };
        positions.contains_key(&self.key)
            || positions.keys().any(|key| !self.parent.is_begun_now(key, identity))
    }

    pub(super) fn reuse_from(&self) -> ReuseFrom {
        if self.parent.frame.redone { ReuseFrom::OwnRun } else { ReuseFrom::AllRuns }
    }

    pub(super) fn lookup(&self, input: Digest) -> Lookup<'_> {
        Lookup {
            position: &self.key,
            jobs: self.enclosing_jobs(),
            input,
            reuse_from: self.reuse_from(),
        }
    }

    /// The jobs of fan-outs that have begun above this position.
    fn enclosing_jobs(&self) -> Vec<EnclosingJob> {
        let step = &self.parent;
        let begun = step.branch.jobs().filter_map(|job| {
            let frame = step.frame.lineage().find(|frame| frame.key == job.key)?;
            Some(EnclosingJob { key: job.key.clone(), identity: frame.identity? })
        });
        begun.collect()
    }

    /// Whether the journal has a record of this card's call with this input.
    pub(super) fn has_record(&self, input: Digest) -> bool {
        let step = &self.parent;
        if step.is_replay() {
            let recorded = step.session().read(|state| state.effect(&self.key).map(Effect::input));
            return recorded == Some(input);
        }
        let lookup = self.lookup(input);
        step.run.reusable.locked().has_effect(&lookup, &step.card().name)
    }

    /// Reuses the journal's record of this card's call with this input, if `accept` takes it.
    pub(super) fn reuse<T>(
        &self,
        input: Digest,
        accept: impl Fn(&Effect) -> Option<T>,
    ) -> Option<T> {
        let step = &self.parent;
        let session = step.session();
        if step.is_replay() {
            let found = session.read(|state| accept(state.effect(&self.key)?))?;
            let key = self.key.clone();
            session.append_later(Record::Reused { step: key.clone(), from: key, input: None });
            return Some(found);
        }
        let lookup = self.lookup(input);
        let candidate = step.run.reusable.locked().take_effect(&lookup, &step.card().name)?;
        let is_harmless_call = match &candidate.effect {
            Effect::Tool { start, .. } => start.repeatable && start.question.is_none(),
            Effect::Model { .. } => false,
        };
        // What a harmless step reads may have been changed by the work that was redone before it.
        let is_outdated = is_harmless_call
            && step.run.redo.is_some()
            && step.frame.part.is_some()
            && candidate.performed_in < step.branch.built_on();
        if is_outdated {
            return None;
        }
        self.reuse_candidate(candidate, accept)
    }

    /// For `--keep`: reuses this card's first reply to the message `last`, whatever its card said.
    pub(super) fn reuse_kept<T>(
        &self,
        last: Option<Digest>,
        accept: impl Fn(&Effect) -> Option<T>,
    ) -> Option<T> {
        let step = &self.parent;
        let agent = &step.card().name;
        if step.is_replay() || !step.services().settings.keep.contains(agent) {
            return None;
        }
        let candidate = step.run.reusable.locked().take_first_reply(&self.key, agent, last?)?;
        self.reuse_candidate(candidate, accept)
    }

    fn reuse_candidate<T>(
        &self,
        candidate: Candidate,
        accept: impl Fn(&Effect) -> Option<T>,
    ) -> Option<T> {
        let step = &self.parent;
        let found = accept(&candidate.effect)?;
        if matches!(candidate.effect, Effect::Model { .. })
            || candidate.effect.is_unsafe_to_repeat()
        {
            self.finalise_failures();
        }
        step.branch.use_effect(candidate.performed_in);
        step.session().append_later(Record::Reused {
            step: self.key.clone(),
            from: candidate.key,
            input: Some(candidate.effect.input()),
        });
        Some(found)
    }

    /// Notes that what follows is built on an effect that this execution performs.
    pub(super) fn mark_performed(&self) {
        self.parent.branch.use_effect(self.parent.session().read(SessionState::execution_number));
    }
}
