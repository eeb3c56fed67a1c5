//! Runs one agent or workflow on many rows, each as an instance of its own.

mod plan;
mod progress;
pub mod rows;

use anyhow::{Context, Result};
use futures::StreamExt;
use serde_json::{Value, json};

pub use plan::Plan;
pub use progress::Progress;

use crate::environment::card::{Kind, Member};
use crate::environment::schema::Schema;
use crate::environment::shorten;
use crate::message::Spend;
use crate::runtime::{Control, Conversation, Failure, FailureKind, Outcome, Task};
use crate::session::{Digest, Ledger, Session, Store};
use plan::Item;

pub struct Batch {
    /// What each row's conversation is made from.
    pub model: Conversation,
    pub card: Member,
    pub plan: Plan,
    pub schema: Option<Schema>,
    pub include_input: bool,
    pub parallel: usize,
    pub max_errors: u64,
    pub control: Control,
}

#[derive(Default)]
pub struct Tally {
    pub selected: u64,
    pub processed: u64,
    pub failed: u64,
    /// They had an answer already.
    pub skipped: u64,
    pub spend: Spend,
    /// Why the batch ended before its rows did.
    pub stopped: Option<Failure>,
}

impl Batch {
    /// Calls `report` after each row.
    pub async fn run(
        &self,
        numbers: &[u64],
        progress: &mut Progress,
        report: impl Fn(&Tally),
    ) -> Result<Tally> {
        let mut model = self.model.clone();
        model.share_budget(progress.spend);
        let store = self.takes_several_calls().then(|| Store::new(&progress.folder));
        let mut tally =
            Tally { selected: numbers.len() as u64, spend: progress.spend, ..Tally::default() };
        let (mut items, mut running) =
            (self.plan.items(numbers)?.fuse(), futures::stream::FuturesUnordered::new());
        loop {
            while running.len() < self.parallel && tally.stopped.is_none() {
                match items.next() {
                    Some(item) if progress.is_done(&item.id, item.number) => tally.skipped += 1,
                    Some(item) => running.push(self.run_row(&model, store.as_ref(), item)),
                    None => break,
                }
            }
            let Some((item, session, outcome)) = running.next().await else { return Ok(tally) };
            let (row, spend) = match outcome {
                Some(Outcome { answer: Err(failure), spend, began })
                    if !began || ends_the_batch(&failure) =>
                {
                    tally.stopped.get_or_insert(failure);
                    (Value::Null, spend)
                }
                outcome => (
                    self.line(&item, outcome.as_ref()),
                    outcome.map(|outcome| outcome.spend).unwrap_or_default(),
                ),
            };
            let ok = row["ok"].as_bool();
            let masked = model.runtime.secrets().mask_json(row.to_string());
            progress.add(serde_json::from_str(&masked)?, spend).with_context(|| {
                format!("cannot save rows in {}", shorten(&progress.folder).display())
            })?;
            // Only now that the row is saved is its journal no longer needed.
            if let (Some((store, id)), Some(true)) = (store.as_ref().zip(session), ok) {
                store.delete_named(&id).ok();
            }
            tally.processed += u64::from(ok.is_some());
            tally.failed += u64::from(ok == Some(false));
            tally.spend = progress.spend;
            if ok == Some(false) && tally.failed >= self.max_errors {
                tally.stopped.get_or_insert_with(|| {
                    Failure::new(FailureKind::Workflow, "the batch reached --max-errors")
                });
            }
            report(&tally);
            // Rows that never wait would otherwise starve the progress bar and Ctrl-C.
            tokio::task::yield_now().await;
        }
    }

    /// A row of one call needs no journal: if it is cut off, that call was in flight.
    fn takes_several_calls(&self) -> bool {
        let Kind::Agent(agent) = &self.card.kind else { return true };
        let has_tools = agent.shell
            || agent.subagents
            || agent.memory
            || !agent.knowledge.is_empty()
            || agent.python.entrypoints().next().is_some()
            || !agent.delegation.agents.is_empty();
        has_tools || !self.model.servers_of(&self.card).is_empty()
    }

    /// There is no outcome for a row that is itself at fault.
    async fn run_row(
        &self,
        model: &Conversation,
        store: Option<&Store>,
        item: Item,
    ) -> (Item, Option<String>, Option<Outcome>) {
        let Ok(message) = &item.message else { return (item, None, None) };
        // An edited row, or another worker, is not the work that was begun.
        let name =
            format!("row-{}", Digest::of(item.id.to_string()).then(message).then(&self.card.name));
        let session =
            match store.map_or_else(|| Ok(Session::in_memory()), |store| store.open_named(&name)) {
                Ok(session) => session,
                Err(error) => return (item, None, Some(error.into())),
            };
        let (conversation, task) = (
            model.with_session(session),
            Task::new(message).expecting(self.schema.clone().map(Into::into)),
        );
        let paid_before = conversation.session.read(Ledger::spend);
        let mut outcome = match conversation.session.read(Ledger::last_run_number) {
            0 => conversation.send(&self.card.name, task, &self.control).await,
            _ => conversation.resume(&self.control).await,
        };
        outcome.spend = conversation.session.read(|ledger| {
            ledger
                .runs
                .values()
                .flat_map(|run| &run.paid)
                .skip(paid_before.calls as usize)
                .map(|call| call.spend())
                .sum()
        });
        (item, Some(name), Some(outcome))
    }

    fn line(&self, item: &Item, outcome: Option<&Outcome>) -> Value {
        let is_structured = self.schema.is_some()
            || self.card.agent().is_some_and(|agent| agent.output_schema.is_some());
        let result = |text: &str| {
            is_structured
                .then(|| serde_json::from_str(text).ok())
                .flatten()
                .unwrap_or_else(|| Value::from(text))
        };
        let (result, error) = match (outcome.map(|outcome| &outcome.answer), &item.message) {
            (Some(Ok(text)), _) => (result(text), Value::Null),
            (Some(Err(failure)), _) => {
                (Value::Null, json!({"type": failure.kind.status(), "message": failure.message}))
            }
            (None, fault) => (
                Value::Null,
                json!(
                    fault.as_ref().err().map(|(kind, why)| json!({"type": kind, "message": why}))
                ),
            ),
        };
        let mut line = json!({"id": item.id, "row_number": item.number, "ok": error.is_null(), "result": result, "error": error});
        if self.include_input {
            line["input"] = json!(item.fields);
        }
        line
    }
}

/// A card's own budget fails only its row.
fn ends_the_batch(failure: &Failure) -> bool {
    failure.kind == FailureKind::Interrupted || failure.is_the_runs_budget()
}
