//! A [`Step`] is one card's work in a run, and the handle through which that card does anything.
//!
//! The effects are in `model`, `tool` and `question`. What a resume takes from the journal is
//! decided in `reuse`, `tolerate` and `unsafe_repeat`.
//!
//! Invariants:
//! - A [`StepPosition`] is a place in the run's tree. Positions are handed out in program order,
//!   never as work arrives, so the same execution always gives the same keys.
//! - An effect (a model call or a tool call) happens only at a position, and in this order:
//!   cancel check, journal look-up, budget, hooks and permissions, the effect, journal write, event.
//! - Whatever a workflow decides must follow from its card, its task and its effects' results.
//!   Then executing it again, with those results from the journal, arrives at the same place.

mod answer;
mod batched;
mod branch;
mod budget;
mod cache;
mod context;
mod file_draft;
mod folder_instructions;
pub mod hooks;
mod hosted;
mod model;
mod permission;
mod position;
mod prompt;
mod prompt_cache;
pub mod python_hooks;
mod question;
mod replay;
mod reusable_records;
mod reuse;
mod scope;
mod steering;
mod stream;
mod tolerate;
mod tool;
mod tool_host;
mod unsafe_repeat;

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use futures::StreamExt;
use futures::future::BoxFuture;
use serde::de::DeserializeOwned;
use tokio_util::sync::CancellationToken;

pub use answer::Answer;
pub use batched::no_batch_api;
pub use context::{CardTypes, Mode, RunContext, with_timeout};
pub use model::ModelResult;
pub use permission::Obstacle;
pub use position::{StepPart, StepPosition};
pub use prompt::Prompt;
pub use replay::Recording;
pub use reusable_records::ReusableRecords;
pub use steering::{TurnSteering, warn_of_unused_steering};
pub use tool::{Caller, Invocation, output_of};

use super::failure::Result;
use super::prepare::PreparedAgent;
use super::services::Services;
use super::{Event, Failure, FailureKind, Task};
use crate::Locked;
use crate::environment::card::Member;
use crate::message::JsonObject;
use crate::session::record::Record;
use crate::session::recorded::StepIdentity;
use crate::session::{Change, Entry, History, Session, StepKey};
use crate::tools::mcp::StartingServers;
use branch::Branch;
pub use budget::{BudgetAccount, BudgetMeter};
use scope::HistoryScope;

/// A card that is running.
#[derive(Clone)]
pub struct Step {
    run: Arc<RunContext>,
    frame: Arc<Frame>,
    scope: Arc<HistoryScope>,
    branch: Arc<Branch>,
    cancel: CancellationToken,
    /// Other steps may be running beside this one.
    concurrent: bool,
}

/// One level of the run's call stack.
struct Frame {
    key: StepKey,
    card: Member,
    /// `None` where neither a card nor a named part of one begins, as in a tool call.
    identity: Option<StepIdentity>,
    /// The name of the part of its card's work that this is in.
    part: Option<Arc<str>>,
    /// The inputs of the card and of those above it.
    inputs: Arc<JsonObject>,
    prepared: Option<Arc<PreparedAgent>>,
    parent: Option<Arc<Frame>>,
    /// The budget that begins at this level: the run's, or a card's own.
    meter: Option<BudgetMeter>,
    /// This step is being redone, so the earlier run's records are not reused for it.
    redone: bool,
    /// The last position that was handed out beneath it, or 0.
    last_position: AtomicU32,
}

impl Frame {
    /// This frame and those above it, innermost first.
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

    /// The name of the chain's step that this is, or else its card's.
    pub fn label(&self) -> &str {
        self.frame.part.as_deref().unwrap_or(&self.frame.card.name)
    }

    /// The values of the inputs that the card declares.
    pub fn inputs(&self) -> JsonObject {
        let declared = self.card().inputs.names();
        declared
            .filter_map(|name| Some((name.into(), self.frame.inputs.get(name)?.clone())))
            .collect()
    }

    pub fn services(&self) -> &Services {
        &self.run.services
    }

    pub fn session(&self) -> &Session {
        &self.run.services.session
    }

    /// The servers that the run did not wait for.
    pub fn starting_servers(&self) -> &StartingServers {
        &self.run.starting
    }

    pub fn is_replay(&self) -> bool {
        self.run.mode == Mode::Replay
    }

    /// The model, instruction and tools of this step's card.
    pub fn prepared(&self) -> Result<Arc<PreparedAgent>> {
        self.frame
            .prepared
            .clone()
            .ok_or_else(|| self.failure(FailureKind::Workflow, "it has no model of its own"))
    }

    pub fn prepared_for(&self, card: &Member) -> Option<Arc<PreparedAgent>> {
        self.run.agents.prepared(card)
    }

    /// Takes the next position beneath this step.
    pub fn next(&self) -> StepPosition {
        let position = self.frame.last_position.fetch_add(1, Ordering::Relaxed) + 1;
        StepPosition { parent: self.clone(), key: self.frame.key.child(position) }
    }

    /// The position that [`Step::next`] will give.
    pub fn upcoming(&self) -> StepPosition {
        StepPosition {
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
        job: impl Fn(StepPosition, I) -> BoxFuture<'a, T>,
    ) -> Vec<T> {
        let items: Vec<_> = items.into_iter().collect();
        let concurrent = self.concurrent || items.len().min(limit) > 1;
        let is_first_work = self.frame.last_position.load(Ordering::Relaxed) == 0;
        let opens = if is_first_work { self.frame.identity } else { None };
        let mut forks = Vec::with_capacity(items.len());
        let mut jobs = Vec::with_capacity(items.len());
        for (index, item) in items.into_iter().enumerate() {
            let key = self.next().key;
            let branch = self.branch.fork(key.clone(), opens);
            let fork = Self { scope: self.scope.fork(), branch, concurrent, ..self.clone() };
            jobs.push(numbered(index, job(StepPosition { parent: fork.clone(), key }, item)));
            forks.push(fork);
        }
        let mut results: Vec<_> =
            futures::stream::iter(jobs).buffer_unordered(limit).collect().await;
        results.sort_by_key(|(index, _)| *index);
        for fork in &forks {
            fork.scope.merge();
            fork.branch.merge();
        }
        results.into_iter().map(|(_, result)| result).collect()
    }

    /// This step with no histories: what runs in it starts afresh and is then forgotten.
    pub fn isolated(&self) -> Self {
        Self { scope: HistoryScope::throwaway(), ..self.clone() }
    }

    /// An agent's conversation, as this step sees it.
    pub fn history(&self, agent: &str) -> History {
        self.scope.history(agent)
    }

    /// Changes an agent's history.
    pub fn change_history(&self, agent: &str, change: Change) {
        self.change_history_at(self.upcoming().key, agent, change);
    }

    /// Replaces a history by changing only its end, which leaves a concurrent branch's turns alone.
    pub fn rewrite_history(&self, agent: &str, entries: Vec<Entry>) {
        let history = self.history(agent);
        let same =
            history.entries().zip(&entries).take_while(|(old, new)| old.id == new.id).count();
        self.change_history(agent, Change::Drop(history.messages().len() - same));
        self.change_history(agent, Change::append(entries.into_iter().skip(same)));
    }

    fn change_history_at(&self, key: StepKey, agent: &str, mut change: Change) {
        if let Change::Append { entries, .. } | Change::Replace(entries) = &mut change {
            for entry in entries {
                *entry = self.session().as_stored(entry);
            }
        }
        if self.scope.is_saved {
            self.session().change_history(Some(key), agent, &change);
        }
        self.scope.apply(agent, change);
    }

    /// Whether the journal has calls by this card that the execution has yet to reuse.
    pub fn has_unused_records(&self) -> bool {
        self.is_replay() || self.run.reusable.locked().has_effects_by(&self.card().name)
    }

    /// Whether this execution has begun that very step at `key`.
    fn is_begun_now(&self, key: &StepKey, identity: StepIdentity) -> bool {
        self.session().read(|state| {
            let step = state.runs.get(&key.run()).and_then(|run| run.latest.steps.get(key));
            step.is_some_and(|step| step.identity == identity)
        })
    }

    /// Where this step's card or part began. A tool call's step lies beneath that.
    fn card_key(&self) -> &StepKey {
        let begun = self.frame.lineage().find(|frame| frame.identity.is_some());
        &begun.unwrap_or(&self.frame).key
    }

    /// Tells the reader, and the trace, what the workflow decided.
    pub fn note(&self, text: impl Into<String>) {
        let text = text.into();
        let step = self.card_key().clone();
        self.session().append_later(Record::Note {
            step: step.clone(),
            text: text.clone(),
            charge: None,
        });
        self.services().emit(|| Event::Note { step, agent: self.label().into(), text });
    }

    /// Warns the user, naming this step's card.
    pub fn warn(&self, text: impl std::fmt::Display) {
        self.services().warn(format!("`{}`: {text}", self.card().name));
    }

    /// A failure that names this step's card, with keys masked.
    pub fn failure(&self, kind: FailureKind, what: impl std::fmt::Display) -> Failure {
        Failure::new(
            kind,
            self.session().secrets().mask(&format!("`{}`: {what}", self.card().name)),
        )
    }

    /// Reads a decision that the task's output schema has already validated.
    pub fn parse<T: DeserializeOwned>(&self, answer: &str) -> Result<T> {
        serde_json::from_str(answer)
            .map_err(|error| self.failure(FailureKind::InvalidAnswer, error))
    }

    /// Awaits `work`, or drops it and fails as soon as the step is cancelled.
    pub async fn unless_cancelled<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        self.cancel.run_until_cancelled(work).await.ok_or_else(Failure::interrupted)
    }
}

/// Polls `work` on a new stretch of stack if little is left. Workflows nest as deeply as their
/// cards do, and each level is several frames of the one call to `poll`.
pub fn with_stack<'a, T: 'a>(mut work: BoxFuture<'a, T>) -> BoxFuture<'a, T> {
    const ROOM: usize = 1024 * 1024;
    Box::pin(std::future::poll_fn(move |context| {
        stacker::maybe_grow(ROOM, 8 * ROOM, || work.as_mut().poll(context))
    }))
}

async fn numbered<T>(index: usize, job: BoxFuture<'_, T>) -> (usize, T) {
    (index, job.await)
}

pub fn millis(duration: Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}
