//! Runs one row on a worker, resuming its journal if it has one, and turns the outcome into the
//! answer for the coordinator.

use std::cell::OnceCell;
use std::collections::HashSet;
use std::sync::Arc;

use anyhow::Result;
use tokio_util::sync::CancellationToken;

use super::batch_stream::{BatchStream, PayloadError};
use super::budget::SharedAccount;
use super::limits::explain;
use super::messages::{BatchAgent, BatchSpec, RowAnswer, RowOutcome, UnusedSettings};
use super::row_journal::{RowJournal, UploadError};
use super::worker::{Worker, WorkerContext};
use crate::batch::check_for_questions;
use crate::batch::inputs::{RowRequest, fills_an_input, inputs_in_row};
use crate::batch::row_result::{RowError, result_of};
use crate::environment::Diagnostics;
use crate::environment::card::{InputError, Member};
use crate::environment::schema::{Schema, SchemaError};
use crate::message::{JsonObject, Spend};
use crate::runtime::{
    Conversation, FailureKind, Outcome, RunControl, Settings, Task, inspect, unused,
};
use crate::session::question::{OpenQuestion, QuestionKind};
use crate::session::{Session, SessionState};

/// Ends the sentence "a step cannot wait for a person …".
pub const ON_THE_QUEUE: &str = "on the queue";

/// Why a worker leaves a batch to others.
#[derive(Debug, thiserror::Error)]
pub enum CannotRun {
    #[error("its settings cannot be read: {0}")]
    UnreadableSpec(PayloadError),
    #[error("{0}")]
    InvalidSchema(SchemaError),
    /// A card, a key or a server is missing or wrong on this machine.
    #[error("{}", summarize(.0))]
    Environment(Diagnostics),
}

/// A batch's settings, resolved against this worker's own environment.
pub struct RowRunner<'a> {
    pub card: Member,
    pub unused: UnusedSettings,
    context: &'a WorkerContext<'a>,
    batch_stream: &'a BatchStream,
    /// What each row's conversation is made from.
    template: Conversation,
    /// A row of one call needs none: if it is cut off, that call was in flight.
    needs_journal: bool,
    schema: Option<Schema>,
    account: Option<Arc<SharedAccount>>,
    closed: CancellationToken,
    control: RunControl,
    /// Why this worker turned out to be unable to run the batch.
    refusal: OnceCell<CannotRun>,
}

/// How this worker's execution of a row ended.
struct Execution {
    /// Its spend includes that of earlier workers.
    outcome: Outcome,
    paid_earlier: Spend,
    /// Why the row's journal is incomplete.
    journal_error: Option<String>,
}

impl<'a> RowRunner<'a> {
    /// The runner cancels `closed` if a row shows that this worker cannot run the batch.
    /// Cancelling `cancel` breaks off the rows that are running.
    pub fn new(
        context: &'a WorkerContext<'a>,
        batch_stream: &'a BatchStream,
        spec: BatchSpec,
        closed: &CancellationToken,
        cancel: &CancellationToken,
    ) -> Result<Self, CannotRun> {
        let worker = context.worker;
        let BatchSpec { agent, model, mut variables, schema, budget, .. } = spec;
        let (runtime, name) = match &agent {
            BatchAgent::DefaultCard => (&worker.runtime, None),
            BatchAgent::Card(name) => (&worker.runtime, Some(name.as_str())),
            BatchAgent::Instruction(text) => {
                variables.insert(Worker::INSTRUCTION.trim_matches(['{', '}']).into(), text.clone());
                (&worker.instruction_runtime, None)
            }
        };
        let cards = &runtime.environment().cards;
        let card = cards.get(name.unwrap_or(&cards.default)).map_err(CannotRun::Environment)?;
        check_for_questions(&card, ON_THE_QUEUE)
            .map_err(|error| CannotRun::Environment(error.into()))?;
        let schema = schema.map(Schema::new).transpose();
        let schema = schema.map_err(CannotRun::InvalidSchema)?;

        let settings = Settings { model, variables, budget, ..Settings::default() };
        let mut template = Conversation::new(runtime.clone(), Session::in_memory(), settings);
        template.set_observer(Some(worker.observer.clone()));
        let mut account = None;
        if !budget.is_unlimited() {
            let shared = Arc::new(SharedAccount::new(batch_stream.clone(), budget));
            template.set_shared_budget(shared.clone());
            account = Some(shared);
        }
        let unused = match agent {
            BatchAgent::DefaultCard | BatchAgent::Card(_) => unused_settings(&template, &card),
            // The coordinator has filled in its variables, and has warned of the others itself.
            BatchAgent::Instruction(_) => UnusedSettings::default(),
        };
        Ok(Self {
            needs_journal: !inspect::takes_one_call(&template, &card),
            card,
            unused,
            context,
            batch_stream,
            template,
            schema,
            account,
            closed: closed.clone(),
            control: RunControl { cancel: cancel.clone(), timeout: None },
            refusal: OnceCell::new(),
        })
    }

    /// Why this worker cannot run the batch, if a row has shown that it cannot.
    pub fn into_refusal(self) -> Option<CannotRun> {
        self.refusal.into_inner()
    }

    /// Checks the row against this worker's card. A coordinator that does not have the card cannot
    /// tell inputs from other columns, and sends the whole row as JSON.
    fn with_inputs(&self, mut row: RowRequest) -> Result<RowRequest, InputError> {
        let inputs = &self.card.inputs;
        if row.inputs.is_empty()
            && !inputs.is_empty()
            && let Ok(fields) = serde_json::from_str::<JsonObject>(&row.message)
            && fills_an_input(inputs, &fields)
        {
            row.message.clear();
            row.inputs = fields;
        } else if let Some(name) = row.inputs.keys().find(|name| inputs.get(name).is_none()) {
            return Err(InputError::Unknown { name: name.clone(), advice: inputs.advice_on(name) });
        }
        row.inputs = inputs_in_row(inputs, &row.inputs, &self.template.settings().variables)?;
        Ok(row)
    }

    /// Runs the row, and gives the answer to publish. `None` if another worker has taken it over.
    pub async fn run(&self, key: &str, row: RowRequest) -> Result<Option<RowAnswer>> {
        let task = match self.with_inputs(row) {
            Ok(row) => row.into_task(self.schema.as_ref()),
            Err(why) => {
                self.context.count(|counts| counts.failed += 1);
                let why = format!("{why}; run the batch in a folder that has the workers' card");
                return Ok(Some(self.failed("InvalidRow", why).into()));
            }
        };
        self.context.count(|counts| counts.running += 1);
        let executed = if self.needs_journal {
            self.execute_with_journal(key, task).await
        } else {
            Ok(Some(self.execute(Session::in_memory(), task, &self.control).await))
        };
        if let Some(account) = &self.account {
            account.flush().await;
        }
        self.context.count(|counts| counts.running -= 1);
        Ok(executed?.map(|execution| self.answer_of(execution)))
    }

    /// Goes on from the row's journal in the stream, and adds to it.
    async fn execute_with_journal(&self, key: &str, task: Task) -> Result<Option<Execution>> {
        let mut journal = RowJournal::of(self.batch_stream, key);
        let (session, outbox) = Session::remote(&journal.read().await?)?;
        let control = RunControl { cancel: self.control.cancel.child_token(), timeout: None };
        let mut running = std::pin::pin!(self.execute(session, task, &control));
        // A run ends only once all of its journal is stored, or refused.
        let uploaded = tokio::select! {
            execution = &mut running => return Ok(Some(execution)),
            uploaded = journal.upload(outbox, &self.control.cancel) => uploaded,
        };
        match uploaded {
            Ok(()) => Ok(Some(running.await)),
            Err(UploadError::TakenOver) => {
                control.cancel.cancel();
                running.await;
                (self.context.worker.note)("a row has gone to another worker".into());
                Ok(None)
            }
            Err(UploadError::Refused(error)) => {
                let why = explain(&error);
                if !control.cancel.is_cancelled() {
                    self.context.warn_of_unstored_journal(self.batch_stream, &why).await;
                }
                Ok(Some(Execution { journal_error: Some(why), ..running.await }))
            }
        }
    }

    /// Runs the row, or resumes it if `session` has begun it.
    async fn execute(&self, session: Session, task: Task, control: &RunControl) -> Execution {
        let paid_earlier = session.read(SessionState::spend);
        let begun_by = session.read(|state| state.last_run().map(|run| run.start.agent.clone()));
        let conversation = self.template.with_session(session);
        let mut outcome = if begun_by.as_ref() == Some(&self.card.name) {
            conversation.resume(control).await
        } else {
            conversation.send(&self.card.name, task, control).await
        };
        outcome.spend = conversation.session().read(SessionState::spend);
        let secrets = self.template.runtime().secrets();
        match &mut outcome.answer {
            Ok(text) => *text = secrets.mask(text).into_owned().into(),
            Err(failure) => {
                if let Some(partial) = failure.partial() {
                    *failure = failure.clone().with_answer(&secrets.mask(partial));
                }
            }
        }
        Execution { outcome, paid_earlier, journal_error: None }
    }

    /// Counts the execution, and says what becomes of its row.
    fn answer_of(&self, execution: Execution) -> RowAnswer {
        let Execution { outcome: ended, paid_earlier, journal_error } = execution;
        let is_broken_off = self.control.cancel.is_cancelled();
        let outcome = match &ended.answer {
            Err(failure) if failure.kind == FailureKind::Journal && is_broken_off => {
                RowOutcome::Returned
            }
            Err(failure) if failure.kind == FailureKind::Interrupted => RowOutcome::Returned,
            // A key or a server that is missing here would fail every row, and fast.
            Err(failure) if !ended.began => {
                self.refusal.get_or_init(|| CannotRun::Environment(failure.diagnostics()));
                self.closed.cancel();
                RowOutcome::Returned
            }
            Err(failure) if failure.is_the_runs_budget() => {
                RowOutcome::OverBudget(failure.message.clone())
            }
            Err(failure) if failure.kind == FailureKind::Waiting => {
                self.unanswerable(&ended.waiting)
            }
            Err(failure) if failure.kind == FailureKind::Journal => {
                let cause = journal_error.unwrap_or_default();
                let why = format!(
                    "a call that is unsafe to repeat was not made, because the row's journal \
                     cannot be stored: {cause}"
                );
                self.failed(failure.kind.status(), why)
            }
            _ => {
                let result = result_of(&ended, &self.card, self.schema.is_some());
                RowOutcome::Finished(result.map_err(|error| self.with_worker_name(error)))
            }
        };
        self.context.count(|counts| {
            match outcome {
                RowOutcome::Finished(Ok(_)) => counts.done += 1,
                RowOutcome::Finished(Err(_)) => counts.failed += 1,
                RowOutcome::OverBudget(_) | RowOutcome::Returned => {}
            }
            counts.spend += ended.spend.saturating_sub(paid_earlier);
        });
        let journaled = self.needs_journal;
        RowAnswer { outcome, spend: ended.spend, journaled, refused: ended.refused }
    }

    /// The failure of a row that stopped at these questions.
    fn unanswerable(&self, questions: &[OpenQuestion]) -> RowOutcome {
        let is_cut_off = |open: &&OpenQuestion| open.question.kind == QuestionKind::UnknownOutcome;
        let Some(cut_off) = questions.iter().find(is_cut_off) else {
            let why = format!("a step cannot wait for a person {ON_THE_QUEUE}");
            return self.failed("CannotWait", why);
        };
        let why = format!(
            "the step `{}` was cut off, and may or may not have had its effect; \
             `--resume --rerun-unknown` runs it again, as `repeatable: true` on the step always would",
            cut_off.name
        );
        self.failed("UnknownOutcome", why)
    }

    /// A failed row, with this worker's name on its error.
    pub fn failed(&self, kind: &str, why: String) -> RowOutcome {
        RowOutcome::Finished(Err(self.with_worker_name(RowError::new(kind, why))))
    }

    fn with_worker_name(&self, error: RowError) -> RowError {
        RowError { worker: Some(self.context.worker.name.clone()), ..error }
    }
}

fn unused_settings(conversation: &Conversation, card: &Member) -> UnusedSettings {
    let cards = card.reachable();
    let agents = cards.iter().filter(|card| card.agent().is_some());
    let placeholders = agents.flat_map(|card| card.instruction.placeholders());
    let mut used: HashSet<_> = placeholders.map(|placeholder| placeholder.name).collect();
    used.extend(cards.iter().flat_map(|card| card.inputs.names()));
    let given = conversation.settings().variables.keys();
    UnusedSettings {
        variables: given.filter(|name| !used.contains(name.as_str())).cloned().collect(),
        model: unused::model(conversation, &cards).map(|warning| summarize(&warning.into())),
    }
}

/// The first problem and its help, without the lines that it would quote from this machine's files.
fn summarize(diagnostics: &Diagnostics) -> String {
    let Some(first) = diagnostics.0.first() else { return String::new() };
    match &first.help {
        Some(help) => format!("{}; {help}", first.message),
        None => first.message.to_string(),
    }
}
