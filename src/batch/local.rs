//! Runs a batch's rows in this process.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use futures::StreamExt;
use futures::stream::FuturesUnordered;

use super::estimate::RowCost;
use super::inputs::RowRequest;
use super::plan::PlannedRow;
use super::row_result::result_of;
use super::saved_rows::{JournalSpend, Payment, SavedRows};
use super::tracker::{Tracker, WaitingRow};
use crate::environment::card::Member;
use crate::environment::schema::Schema;
use crate::message::Spend;
use crate::model::batch::{Batcher, BatcherHandle};
use crate::runtime::{
    BudgetAccount, BudgetMeter, Conversation, Event, Failure, FailureKind, Observer, Outcome,
    RunControl, inspect,
};
use crate::session::{Digest, Session, SessionState, Store, waiting_notice};

/// The settings of a batch that runs without a queue.
pub struct LocalRunner {
    /// What each row's conversation is made from.
    pub template: Conversation,
    pub card: Member,
    pub schema: Option<Schema>,
    pub parallel: usize,
    pub control: RunControl,
    /// What follows the session in the command that answers a waiting row.
    pub resume_flags: String,
    /// Takes the rows' model calls to providers' batch APIs.
    pub batcher: Option<Arc<Batcher>>,
}

/// What the rows of one execution share.
struct RowContext {
    template: Conversation,
    /// `None` if the rows keep no journals.
    store: Option<Store>,
    budget: Arc<BudgetMeter>,
}

/// A row that is about to run.
struct StartedRow {
    planned: PlannedRow,
    /// The name of its session.
    journal: String,
    /// How much of what that session has paid the batch has counted, if it is known.
    counted: Option<Spend>,
}

/// A row whose run has ended, and that is not saved yet.
struct FinishedRow {
    planned: PlannedRow,
    journal: String,
    /// Its spend is what the batch has not counted yet.
    outcome: Outcome,
    /// All that its session has paid. `None` if that could not be opened.
    spend_so_far: Option<Spend>,
    elapsed: Duration,
}

impl LocalRunner {
    /// Runs the rows until they end or `tracker` stops the batch.
    pub async fn run(
        &self,
        planned_rows: impl Iterator<Item = PlannedRow>,
        tracker: &mut Tracker<'_>,
    ) -> Result<()> {
        let rows = self.run_rows(planned_rows, tracker);
        match &self.batcher {
            Some(batcher) => batcher.serve(rows, &self.control.cancel).await,
            None => rows.await,
        }
    }

    async fn run_rows(
        &self,
        planned_rows: impl Iterator<Item = PlannedRow>,
        tracker: &mut Tracker<'_>,
    ) -> Result<()> {
        let context = self.row_context(tracker.saved_rows);
        let max_running = match &self.batcher {
            Some(batcher) => batcher.most_runs(),
            None => self.parallel,
        };
        let mut planned_rows = planned_rows.fuse();
        let mut running = FuturesUnordered::new();
        loop {
            while running.len() < max_running
                && let Some((planned, request)) = tracker.next_to_run(&mut planned_rows).await?
            {
                let journal = self.journal_name(&planned, &request);
                let counted = tracker.saved_rows.counted(&planned.id, &journal);
                let row = StartedRow { planned, journal, counted };
                running.push(self.run_row(&context, row, request));
            }
            if tracker.is_stopped()
                && let Some(batcher) = &self.batcher
            {
                batcher.close();
            }
            let Some(row) = running.next().await else { return Ok(()) };
            self.save(row, context.store.as_ref(), tracker)?;
            // Rows that never wait would otherwise starve the progress bar and Ctrl-C.
            tokio::task::yield_now().await;
        }
    }

    fn row_context(&self, saved_rows: &SavedRows) -> RowContext {
        let mut template = self.template.clone();
        let budget = Arc::new(BudgetMeter::shared(template.settings().budget, saved_rows.spend));
        template.set_shared_budget(budget.clone());
        // A row of one call needs no journal: if it is cut off, that call was in flight. But the
        // reply to a call in a provider's batch outlasts fa, and a journal says whether it was used.
        let needs_journal =
            self.batcher.is_some() || !inspect::takes_one_call(&template, &self.card);
        RowContext {
            template,
            store: needs_journal.then(|| Store::new(&saved_rows.folder)),
            budget,
        }
    }

    /// It covers the request and the card, so that an edited row or another agent starts afresh.
    fn journal_name(&self, planned: &PlannedRow, request: &RowRequest) -> String {
        let digest =
            Digest::of(planned.id.to_string()).then(&*request.fingerprint()).then(&self.card.name);
        format!("row-{digest}")
    }

    fn save(&self, row: FinishedRow, store: Option<&Store>, tracker: &mut Tracker) -> Result<()> {
        let FinishedRow { planned, journal, outcome, spend_so_far, elapsed } = row;
        let mut payment = Payment::from(outcome.spend);
        if let Some(spend) = spend_so_far
            && store.is_some()
            && outcome.answer.is_err()
        {
            payment.counted = Some(JournalSpend { journal: journal.clone(), spend });
        }
        if let Err(failure) = &outcome.answer
            && (!outcome.began || ends_the_batch(failure))
        {
            tracker.stop(failure.clone());
            return tracker.charge(payment);
        }
        let spend_so_far = spend_so_far.unwrap_or_default();
        if !outcome.waiting.is_empty() {
            let command = store.map(|store| self.resume_command(store, &journal));
            let notice = waiting_notice(&outcome.waiting, command.as_deref());
            let waiting = WaitingRow { questions: &outcome.waiting, notice, spend_so_far };
            return tracker.wait(&planned, waiting, &outcome.refused, payment);
        }
        let result = result_of(&outcome, &self.card, self.schema.is_some());
        tracker.finish(&planned, result, &outcome.refused, payment)?;
        if outcome.answer.is_ok() {
            if let Some(costs) = &mut tracker.tally.costs {
                costs.push(RowCost { spend: spend_so_far, elapsed });
            }
            // Only now that the row is saved is its journal no longer needed.
            if let Some(store) = store {
                store.delete_named(&journal).ok();
            }
        }
        Ok(())
    }

    fn resume_command(&self, store: &Store, journal: &str) -> String {
        let folder = store.folder_of(journal);
        let folder = folder.to_string_lossy();
        // Only a NUL cannot be quoted, and no path holds one.
        let folder = shlex::try_quote(&folder).unwrap_or_default();
        format!("fa --resume {folder}{}", self.resume_flags)
    }

    /// Runs a row, or resumes it if an earlier execution left its journal.
    async fn run_row(
        &self,
        context: &RowContext,
        row: StartedRow,
        request: RowRequest,
    ) -> FinishedRow {
        let StartedRow { planned, journal, counted } = row;
        let RowContext { template, store, budget } = context;
        let handle = match &self.batcher {
            Some(batcher) => Some(BatcherHandle::acquire(batcher, &journal).await),
            None => None,
        };
        let started = Instant::now();
        let session = match store {
            Some(store) => match store.open_named(&journal) {
                Ok(session) => session,
                Err(error) => {
                    let outcome = error.into();
                    let elapsed = Duration::ZERO;
                    return FinishedRow { planned, journal, outcome, spend_so_far: None, elapsed };
                }
            },
            None => Session::in_memory(),
        };
        let mut conversation = template.with_session(session);
        let observer = template.observer().map(|all| with_row_number(planned.number, all));
        conversation.set_observer(observer);
        conversation.set_batcher_handle(handle);
        let paid_before = conversation.session().read(model_spend);
        let is_new = conversation.session().read(SessionState::last_run_number) == 0;
        let counted = counted.filter(|_| !is_new).unwrap_or(paid_before);
        budget.settle(Spend::default(), paid_before.saturating_sub(counted));
        let mut outcome = if is_new {
            let task = request.into_task(self.schema.as_ref());
            conversation.send(&self.card.name, task, &self.control).await
        } else {
            conversation.resume(&self.control).await
        };
        let spend_so_far = conversation.session().read(model_spend);
        outcome.spend = spend_so_far.saturating_sub(counted);
        let elapsed = started.elapsed();
        FinishedRow { planned, journal, outcome, spend_so_far: Some(spend_so_far), elapsed }
    }
}

/// Passes events on, with the row's number on each warning.
fn with_row_number(number: u64, observer: Observer) -> Observer {
    Arc::new(move |event| match event {
        Event::Warning { text } => {
            observer(Event::Warning { text: format!("row {number}: {text}") })
        }
        other => observer(other),
    })
}

fn model_spend(state: &SessionState) -> Spend {
    state.runs.values().map(|run| run.model_spend()).sum()
}

/// A card's own budget fails only its row.
fn ends_the_batch(failure: &Failure) -> bool {
    failure.kind == FailureKind::Interrupted || failure.is_the_runs_budget()
}
