//! Lets a workflow go on from a failed step, and journals that it did.
//!
//! A tolerated failure is provisional at first, and a resume tries the work again. Once a model
//! call or a side effect is built on it, it is final: a resume then fails the same way at once,
//! since any other outcome would lose the later work.

use std::sync::Arc;

use super::reusable_records::ReuseFrom;
use super::{Step, StepPosition};
use crate::Locked;
use crate::environment::card::Member;
use crate::runtime::Failure;
use crate::runtime::failure::Result;
use crate::session::Digest;
use crate::session::record::{Record, Tolerated};

impl StepPosition {
    /// Does `work` here, and returns as `Ok(Err(…))` a failure that the run can go on from.
    ///
    /// `input` identifies the work, and `card` is what it runs.
    pub async fn tolerate<T, F: Future<Output = Result<T>>>(
        &self,
        card: &Member,
        input: Digest,
        is_tolerable: impl FnOnce(&Failure) -> bool,
        work: impl FnOnce(Self) -> F,
    ) -> Result<Result<T>> {
        let input = input.then(&card.name);
        if let Some(failure) = self.take_recorded_failure(card, input) {
            let record = Tolerated { provisional: false, ..self.record_of(input, &failure) };
            self.parent.session().append(Record::Tolerated(Arc::new(record)));
            return Ok(Err(failure));
        }
        // If the failure is tolerated, its changes to the histories are dropped with this fork.
        let scope = self.parent.scope.fork();
        let parent = Step { scope: scope.clone(), ..self.parent.clone() };
        match work(Self { parent, key: self.key.clone() }).await {
            Err(failure) if failure.is_local_to(&self.key) && is_tolerable(&failure) => {
                let record = Arc::new(self.record_of(input, &failure));
                self.parent.session().append(Record::Tolerated(record.clone()));
                self.parent.branch.add_provisional_failure(record);
                Ok(Err(failure))
            }
            finished => {
                scope.merge();
                finished.map(Ok)
            }
        }
    }

    /// Whether the journal says that this work failed here, and that the run went on.
    pub fn has_recorded_failure(&self, card: &Member, input: Digest) -> bool {
        let reusable = self.parent.run.reusable.locked();
        reusable.has_failure(&self.key, input.then(&card.name), self.reuse_from())
    }

    fn take_recorded_failure(&self, card: &Member, input: Digest) -> Option<Failure> {
        let run = &self.parent.run;
        let reaches_redone_card =
            run.redo.as_ref().is_some_and(|redo| card.names_within().contains(&redo.agent));
        let mut lookup = self.lookup(input);
        if reaches_redone_card {
            lookup.reuse_from = ReuseFrom::OwnRun;
        }
        let record = run.reusable.locked().take_failure(&lookup)?;
        Some(Failure::from(&*record))
    }

    fn record_of(&self, input: Digest, failure: &Failure) -> Tolerated {
        Tolerated {
            step: self.key.clone(),
            input,
            status: failure.kind.status().into(),
            error: failure.message.clone(),
            refused: failure.refusal(),
            command: failure.command().cloned(),
            provisional: true,
        }
    }

    /// Makes final the failures that came before this position. It is called before the effect's
    /// own record is written, so that no crash can leave that record without them.
    pub(super) fn finalise_failures(&self) {
        for failure in self.parent.branch.take_provisional_failures() {
            let settled = Tolerated { provisional: false, ..Tolerated::clone(&failure) };
            self.parent.session().append_later(Record::Tolerated(Arc::new(settled)));
        }
    }
}
