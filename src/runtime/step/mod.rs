//! The handle through which a workflow does anything.
//!
//! Invariants:
//! - A [`Slot`] is a position in the run's tree. Positions are handed out in program order, never
//!   as work arrives, so the same execution always gives the same keys.
//! - An effect (a model call or a tool call) happens only in a slot, and in this order: cancel
//!   check, journal look-up, budget, hooks and permissions, the effect, journal write, event.
//! - Whatever a workflow decides must follow from its card, its task and its effects' results.
//!   Then executing it again, with those results from the journal, arrives at the same place.

mod budget;
pub mod hooks;
mod model;
mod replay;
mod scope;
mod tool;

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use futures::StreamExt;
use futures::future::BoxFuture;
use serde::de::DeserializeOwned;
use tokio_util::sync::CancellationToken;

pub use model::{Prompt, Replied};
pub use replay::Recording;
pub use tool::{Caller, Invocation, hook_arguments, output_of};

use super::actor::Actor;
use super::failure::Result;
use super::run::{self, Mode, Run};
use super::{Conversation, Event, Failure, FailureKind, Task, agent, workflow};
use crate::environment::card::Member;
use crate::message::Message;
use crate::session::record::{self, Record, StepStart, Tolerated};
use crate::session::{Change, Digest, Effect, Entry, History, Session, StepKey};
pub use budget::{Account, Meter};
use scope::Scope;

pub type Answer = Arc<str>;

/// A card that is running.
#[derive(Clone)]
pub struct Step {
    run: Arc<Run>,
    frame: Arc<Frame>,
    scope: Arc<Scope>,
    cancel: CancellationToken,
    concurrent: bool,
}

struct Frame {
    key: StepKey,
    card: Member,
    actor: Option<Arc<Actor>>,
    parent: Option<Arc<Frame>>,
    meter: Option<Meter>,
    /// This step is being redone, so the earlier run's records are not reused for it.
    redone: bool,
    last_position: AtomicU32,
}

/// The position for one child of a step.
pub struct Slot {
    parent: Step,
    key: StepKey,
}

impl Frame {
    fn lineage(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |frame| frame.parent.as_deref())
    }
}

impl Step {
    pub fn card(&self) -> &Member {
        &self.frame.card
    }

    pub fn key(&self) -> &StepKey {
        &self.frame.key
    }

    pub fn conversation(&self) -> &Conversation {
        &self.run.conversation
    }

    pub fn session(&self) -> &Session {
        &self.run.conversation.session
    }

    pub fn is_replay(&self) -> bool {
        self.run.mode == Mode::Replay
    }

    pub fn actor(&self) -> Result<Arc<Actor>> {
        self.frame
            .actor
            .clone()
            .ok_or_else(|| self.failure(FailureKind::Workflow, "it has no model of its own"))
    }

    pub fn actor_of(&self, card: &Member) -> Option<Arc<Actor>> {
        self.run.cast.actor(card)
    }

    pub fn next(&self) -> Slot {
        let position = self.frame.last_position.fetch_add(1, Ordering::Relaxed) + 1;
        Slot { parent: self.clone(), key: self.frame.key.child(position) }
    }

    /// The position that [`Step::next`] will give.
    pub fn upcoming(&self) -> Slot {
        Slot {
            parent: self.clone(),
            key: self.frame.key.child(self.frame.last_position.load(Ordering::Relaxed) + 1),
        }
    }

    /// Runs a member.
    pub fn run<'a>(&self, card: &'a Member, task: Task) -> BoxFuture<'a, Result<Answer>> {
        self.next().run(card, task)
    }

    /// Runs jobs at once, at most `limit` at a time, and returns their results in order.
    ///
    /// Each job sees histories as they are now, and their turns are appended in order afterwards.
    /// A job that fails does not stop the others.
    pub async fn all<'a, I, T>(
        &self,
        items: impl IntoIterator<Item = I>,
        limit: usize,
        job: impl Fn(Slot, I) -> BoxFuture<'a, T>,
    ) -> Vec<T> {
        let items: Vec<_> = items.into_iter().collect();
        let concurrent = self.concurrent || items.len().min(limit) > 1;
        let forks: Vec<_> = items
            .iter()
            .map(|_| Self { scope: self.scope.fork(), concurrent, ..self.clone() })
            .collect();
        let mut jobs = Vec::with_capacity(items.len());
        for (index, (fork, item)) in forks.iter().zip(items).enumerate() {
            jobs.push(numbered(index, job(fork.next(), item)));
        }
        let mut results: Vec<_> =
            futures::stream::iter(jobs).buffer_unordered(limit).collect().await;
        results.sort_by_key(|(index, _)| *index);
        forks.iter().for_each(|fork| fork.scope.merge());
        results.into_iter().map(|(_, result)| result).collect()
    }

    /// This step with no histories: what runs in it starts afresh and is then forgotten.
    pub fn isolated(&self) -> Self {
        Self { scope: Scope::throwaway(), ..self.clone() }
    }

    pub fn history(&self, agent: &str) -> History {
        self.scope.history(agent)
    }

    pub fn remember(&self, agent: &str, change: Change) {
        self.remember_at(self.upcoming().key, agent, change);
    }

    /// Replaces a history by changing only its end, which leaves a concurrent branch's turns alone.
    pub fn rewrite(&self, agent: &str, entries: Vec<Entry>) {
        let history = self.history(agent);
        let same =
            history.entries().zip(&entries).take_while(|(old, new)| old.id == new.id).count();
        self.remember(agent, Change::Drop(history.messages().len() - same));
        self.remember(agent, Change::append(entries.into_iter().skip(same)));
    }

    fn remember_at(&self, key: StepKey, agent: &str, mut change: Change) {
        if let Change::Append { entries, .. } | Change::Replace(entries) = &mut change {
            entries.iter_mut().for_each(|entry| *entry = self.session().as_stored(entry));
        }
        if self.scope.is_saved {
            self.session().change_history(Some(key), agent, &change);
        }
        self.scope.apply(agent, change);
    }

    /// Withdraws the failures that were tolerated beneath this step, so that a resume retries them.
    pub fn retry_on_resume(&self) {
        self.session().append(Record::Retry { step: self.frame.key.clone() });
    }

    /// Tells the reader, and the trace, what the workflow decided.
    pub fn note(&self, text: impl Into<String>) {
        let text = text.into();
        let same_card =
            self.frame.lineage().take_while(|frame| Arc::ptr_eq(&frame.card, self.card()));
        let step = same_card.last().map_or(&self.frame.key, |frame| &frame.key).clone();
        self.session().append_later(Record::Note { step: step.clone(), text: text.clone() });
        self.conversation().emit(|| Event::Note { step, agent: self.card().name.clone(), text });
    }

    pub fn warn(&self, text: impl std::fmt::Display) {
        self.conversation().warn(format!("`{}`: {text}", self.card().name));
    }

    pub fn failure(&self, kind: FailureKind, what: impl std::fmt::Display) -> Failure {
        Failure::new(
            kind,
            self.session().secrets().mask(&format!("`{}`: {what}", self.card().name)),
        )
    }

    /// Reads a decision that [`Task::expect`] has already validated.
    pub fn parse<T: DeserializeOwned>(&self, answer: &str) -> Result<T> {
        serde_json::from_str(answer)
            .map_err(|error| self.failure(FailureKind::InvalidAnswer, error))
    }

    pub async fn unless_cancelled<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        self.cancel.run_until_cancelled(work).await.ok_or_else(Failure::interrupted)
    }
}

async fn numbered<T>(index: usize, job: BoxFuture<'_, T>) -> (usize, T) {
    (index, job.await)
}

impl Slot {
    pub(super) fn root(run: Arc<Run>, card: &Member, cancel: CancellationToken) -> Self {
        let key = StepKey::root(run.number);
        let scope = Scope::saved(
            run.conversation.session.read(|ledger| ledger.histories_before(run.number)),
        );
        let meter = Meter::new(&run, run.conversation.budget(), &key, None);
        let frame = Frame {
            key: key.clone(),
            card: card.clone(),
            actor: None,
            parent: None,
            meter,
            redone: false,
            last_position: 0.into(),
        };
        Self { parent: Step { run, frame: Arc::new(frame), scope, cancel, concurrent: false }, key }
    }

    pub fn key(&self) -> &StepKey {
        &self.key
    }

    /// Whether an earlier execution got as far as an effect in this position.
    pub fn has_begun(&self) -> bool {
        self.sources()
            .any(|key| self.parent.session().read(|ledger| ledger.has_effects_within(&key)))
    }

    pub fn parent(&self) -> &Step {
        &self.parent
    }

    /// This position, for a separate instance of an agent.
    pub fn isolated(&self) -> Self {
        Self { parent: self.parent.isolated(), key: self.key.clone() }
    }

    /// Adds to a history at this position, wherever the other jobs of the step have got to.
    pub fn remember(&self, agent: &str, change: Change) {
        self.parent.remember_at(self.key.clone(), agent, change);
    }

    fn step(
        &self,
        card: Member,
        actor: Option<Arc<Actor>>,
        meter: Option<Meter>,
        redone: bool,
    ) -> Step {
        let parent = Some(self.parent.frame.clone());
        let frame = Frame {
            key: self.key.clone(),
            card,
            actor,
            parent,
            meter,
            redone,
            last_position: 0.into(),
        };
        Step { frame: Arc::new(frame), ..self.parent.clone() }
    }

    /// Goes on as the same card, with positions beneath this one.
    pub fn enter(&self) -> Step {
        let frame = &self.parent.frame;
        self.step(frame.card.clone(), frame.actor.clone(), None, frame.redone)
    }

    pub fn run<'a>(&self, card: &'a Member, task: Task) -> BoxFuture<'a, Result<Answer>> {
        self.run_as(card, self.parent.actor_of(card), task)
    }

    pub fn run_as<'a>(
        &self,
        card: &'a Member,
        actor: Option<Arc<Actor>>,
        task: Task,
    ) -> BoxFuture<'a, Result<Answer>> {
        let slot = Self { parent: self.parent.clone(), key: self.key.clone() };
        Box::pin(async move {
            let (step, started) = slot.begin(card, actor, &task)?;
            // Such a card never reads its history, but /history and --results show it.
            let is_unrecorded_root = slot.key.depth() == 0 && !card.uses_history();
            if is_unrecorded_root {
                step.remember(&card.name, Change::append(task.input.clone()));
            }
            let expect = task.expect.clone();
            let answer = workflow::run(&step, task).await.and_then(|answer| match expect {
                Some(expect) => expect.extract(&answer).map(Into::into).map_err(|why| {
                    step.failure(
                        FailureKind::InvalidAnswer,
                        format!("the answer does not fit the schema: {why}"),
                    )
                }),
                None => Ok(answer),
            });
            if let (true, Ok(answer)) = (is_unrecorded_root, &answer) {
                step.remember(
                    &card.name,
                    Change::append([Entry::new(Message::assistant(&**answer))]),
                );
            }
            slot.finish(card, started, answer)
        })
    }

    pub(super) async fn compact(&self, card: &Member) -> Result<Answer> {
        let (step, started) = self.begin(card, self.parent.actor_of(card), &Task::default())?;
        self.finish(card, started, agent::compact_now(&step).await)
    }

    fn begin(
        &self,
        card: &Member,
        actor: Option<Arc<Actor>>,
        task: &Task,
    ) -> Result<(Step, Instant)> {
        let Step { run, frame: parent, scope, concurrent, cancel } = &self.parent;
        if cancel.is_cancelled() {
            return Err(Failure::interrupted());
        }
        let (step, agent, kind) = (self.key.clone(), card.name.clone(), card.type_name());
        let input = self.parent.session().store_all(&task.input);
        self.parent.session().append_later(Record::Step(StepStart {
            step: step.clone(),
            agent: agent.clone(),
            kind: kind.into(),
            input,
            at: record::now(),
        }));
        run.conversation.emit(|| Event::StepStarted {
            step,
            agent,
            kind,
            concurrent: *concurrent,
            instance: !scope.is_saved,
        });
        // Redoing a workflow means redoing its members; redoing an agent leaves those it calls.
        let redone = run.redo.as_ref().is_some_and(|redo| redo.agent == card.name)
            || (parent.redone && parent.actor.is_none());
        let meter = Meter::new(run, card.budget, &self.key, Some(&card.name));
        Ok((self.step(card.clone(), actor, meter, redone), Instant::now()))
    }

    fn finish(&self, card: &Member, started: Instant, answer: Result<Answer>) -> Result<Answer> {
        let run = &self.parent.run;
        run.conversation
            .session
            .append_later(Record::StepEnd { step: self.key.clone(), end: run.end(&answer) });
        run.conversation.emit(|| Event::StepFinished {
            step: self.key.clone(),
            agent: card.name.clone(),
            status: answer.as_ref().map_or_else(|failure| failure.kind.status(), |_| "ok"),
            text: answer.as_ref().ok().cloned(),
            error: answer.as_ref().err().map(|failure| failure.message.clone()),
            elapsed_ms: millis(started.elapsed()),
        });
        answer
    }

    /// Does `work` here, stopping it after `limit`.
    pub async fn within<T, F: Future<Output = Result<T>>>(
        &self,
        limit: Option<Duration>,
        name: &str,
        work: impl FnOnce(Self) -> F,
    ) -> Result<T> {
        let cancel = self.parent.cancel.child_token();
        let slot = Self {
            parent: Step { cancel: cancel.clone(), ..self.parent.clone() },
            key: self.key.clone(),
        };
        let result = run::within(limit, &cancel, work(slot), |seconds| {
            format!("`{name}` timed out after {seconds} s")
        })
        .await;
        if self.parent.cancel.is_cancelled() && result.is_err() {
            Err(Failure::interrupted())
        } else {
            result
        }
    }

    /// Does `work` here, and returns as `Ok(Err(…))` a failure that the run can go on from.
    ///
    /// What follows will build on that failure, so it is journaled, and happens again on resume
    /// instead of being retried. `input` identifies the work, and `card` is what it runs.
    pub async fn tolerate<T, F: Future<Output = Result<T>>>(
        &self,
        card: &Member,
        input: Digest,
        is_tolerable: impl FnOnce(&Failure) -> bool,
        work: impl FnOnce(Self) -> F,
    ) -> Result<Result<T>> {
        let session = self.parent.session();
        let input = input.then(&card.name);
        let holds_redone = || {
            self.parent
                .run
                .redo
                .as_ref()
                .is_some_and(|redo| card.reachable().iter().any(|card| card.name == redo.agent))
        };
        let recorded = self.sources().find_map(|key| {
            let failure = session.read(|ledger| ledger.tolerated(&key).cloned())?;
            (failure.input == input && (key == self.key || !holds_redone())).then_some(failure)
        });
        let failure = match recorded {
            Some(failure) => {
                Failure::new(FailureKind::from_status(&failure.status), &failure.error)
            }
            None => {
                let fork = self.parent.scope.fork();
                match work(Self {
                    parent: Step { scope: fork.clone(), ..self.parent.clone() },
                    key: self.key.clone(),
                })
                .await
                {
                    Err(failure) if failure.is_local_to(&self.key) && is_tolerable(&failure) => {
                        failure
                    }
                    finished => {
                        fork.merge();
                        return finished.map(Ok);
                    }
                }
            }
        };
        let (status, error) = (failure.kind.status().into(), failure.message.clone());
        session.append(Record::Tolerated(Arc::new(Tolerated {
            step: self.key.clone(),
            input,
            status,
            error,
        })));
        Ok(Err(failure))
    }

    /// Where this position's record may be: in this run, then in those that it redoes.
    fn sources(&self) -> impl Iterator<Item = StepKey> {
        let earlier = self.parent.run.redone_runs.iter().filter(|_| !self.parent.frame.redone);
        [self.key.clone()].into_iter().chain(earlier.map(|run| self.key.in_run(*run)))
    }

    /// The journal's record for this position, if `accept` takes it, marked as reused.
    fn recall<T>(&self, accept: impl Fn(&Effect) -> Option<T>) -> Option<T> {
        let session = self.parent.session();
        let (from, found) = self.sources().find_map(|key| {
            session.read(|ledger| accept(ledger.effect(&key)?)).map(|found| (key, found))
        })?;
        session.append_later(Record::Reused { step: self.key.clone(), from });
        Some(found)
    }

    fn check_cancelled(&self) -> Result<()> {
        if self.parent.cancel.is_cancelled() { Err(Failure::interrupted()) } else { Ok(()) }
    }
}

pub fn millis(duration: Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}
