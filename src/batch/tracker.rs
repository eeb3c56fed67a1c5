//! Saves and counts rows as they finish, wherever they ran, and knows when the batch must stop.

use anyhow::{Context, Result};
use serde::Serialize;
use serde_json::{Value, json};

use super::estimate::RowCost;
use super::inputs::RowRequest;
use super::plan::PlannedRow;
use super::row_log::RowLog;
use super::row_result::{RowError, RowResult};
use super::saved_rows::{MESSAGE_DIGEST, Payment, SPEND_SO_FAR, SavedRows};
use crate::environment::short_path;
use crate::message::Spend;
use crate::runtime::{Failure, FailureKind};
use crate::session::question::OpenQuestion;
use crate::session::record::Refusal;
use crate::session::{Digest, Secrets};

/// The counts of one execution of a batch.
#[derive(Default)]
pub struct Tally {
    pub selected: u64,
    pub processed: u64,
    pub failed: u64,
    /// For each row that waits for a person, its number and the notice that says how to answer.
    pub waiting: Vec<(u64, String)>,
    /// Rows that had an answer already.
    pub skipped: u64,
    /// Those of the skipped whose message has changed since.
    pub stale: u64,
    pub spend: Spend,
    /// How many workers are taking rows, if there is a queue.
    pub workers: Option<usize>,
    /// A provider's batch API has been sent calls that may have replies.
    pub has_sent_calls: bool,
    /// How many batches a provider may still be working on.
    pub open_batches: usize,
    /// For an estimate: what each row took that got an answer, in the order of finishing.
    pub costs: Option<Vec<RowCost>>,
    /// Why the batch ended before its rows did.
    pub stopped: Option<Failure>,
}

/// A row that has stopped at a question.
pub struct WaitingRow<'a> {
    pub questions: &'a [OpenQuestion],
    /// The questions for a reader, with the commands that answer them.
    pub notice: String,
    /// All that the row's session has paid.
    pub spend_so_far: Spend,
}

/// A row's line of the output.
#[derive(Serialize)]
struct OutputLine<'a> {
    id: &'a Value,
    row_number: u64,
    ok: bool,
    result: Option<&'a Value>,
    error: Option<&'a RowError>,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    refused: &'a [Refusal],
    #[serde(skip_serializing_if = "Option::is_none")]
    input: Option<Value>,
}

/// Takes the result of each row, from the local runner or from the queue.
pub struct Tracker<'a> {
    pub saved_rows: &'a mut SavedRows,
    pub tally: Tally,
    /// Each line of the output also has the row's own fields.
    pub include_input: bool,
    pub max_errors: Option<u64>,
    pub secrets: Secrets,
    pub log: Option<RowLog>,
    /// Called whenever the tally has changed.
    pub report: &'a dyn Fn(&Tally),
}

impl Tracker<'_> {
    /// The next row that needs a model, and its request. On the way, rows that have an answer are
    /// skipped, and invalid rows are saved as failures.
    pub async fn next_to_run(
        &mut self,
        planned_rows: &mut impl Iterator<Item = PlannedRow>,
    ) -> Result<Option<(PlannedRow, RowRequest)>> {
        while !self.is_stopped()
            && let Some(planned) = planned_rows.next()
        {
            match planned.request.clone() {
                _ if self.saved_rows.is_done(&planned.id, planned.number) => self.skip(&planned)?,
                Ok(request) => {
                    if let Some(log) = &mut self.log {
                        log.start(planned.number);
                    }
                    return Ok(Some((planned, request)));
                }
                Err(fault) => {
                    self.finish(&planned, Err(fault), &[], Spend::default())?;
                    // A file of nothing but faults would otherwise starve the progress bar.
                    tokio::task::yield_now().await;
                }
            }
        }
        Ok(None)
    }

    fn skip(&mut self, planned: &PlannedRow) -> Result<()> {
        self.tally.skipped += 1;
        if let Ok(request) = &planned.request
            && self.saved_rows.is_stale(&planned.id, &request.fingerprint())
        {
            self.tally.stale += 1;
        }
        if self.include_input {
            let masked = || {
                let input = self.secrets.mask_json(json!(planned.fields).to_string());
                serde_json::from_str(&input).unwrap_or_default()
            };
            self.saved_rows
                .supply_input(&planned.id, masked)
                .with_context(|| self.cannot_save())?;
        }
        Ok(())
    }

    /// Saves and counts a row that has ended.
    pub fn finish(
        &mut self,
        planned: &PlannedRow,
        result: RowResult,
        refused: &[Refusal],
        payment: impl Into<Payment>,
    ) -> Result<()> {
        let line = self.line(planned, result, refused)?;
        let ok = line["ok"] == true;
        self.save_attempt(planned, line, payment.into())?;
        self.tally.processed += 1;
        self.tally.failed += u64::from(!ok);
        if !ok && self.max_errors.is_some_and(|most| self.tally.failed >= most) {
            self.stop(Failure::new(FailureKind::Workflow, "the batch reached --max-errors"));
        }
        (self.report)(&self.tally);
        Ok(())
    }

    /// Saves and counts a row that waits for a person, which is no failure.
    pub fn wait(
        &mut self,
        planned: &PlannedRow,
        row: WaitingRow,
        refused: &[Refusal],
        payment: impl Into<Payment>,
    ) -> Result<()> {
        let error = RowError::new(FailureKind::Waiting.status(), &row.notice);
        let mut line = self.line(planned, Err(error), refused)?;
        let questions = self.secrets.mask_json(serde_json::to_string(row.questions)?);
        line["waiting"] = serde_json::from_str(&questions)?;
        line[SPEND_SO_FAR] = json!(row.spend_so_far);
        self.save_attempt(planned, line, payment.into())?;
        self.tally.processed += 1;
        self.tally.waiting.push((planned.number, self.secrets.mask(&row.notice).into_owned()));
        (self.report)(&self.tally);
        Ok(())
    }

    /// The row as it is saved, with credentials masked.
    fn line(&self, planned: &PlannedRow, result: RowResult, refused: &[Refusal]) -> Result<Value> {
        let masked_line = |result: &RowResult, input: Value| {
            let line = OutputLine {
                id: &planned.id,
                row_number: planned.number,
                ok: result.is_ok(),
                result: result.as_ref().ok(),
                error: result.as_ref().err(),
                refused,
                input: self.include_input.then_some(input),
            };
            serde_json::from_str::<Value>(&self.secrets.mask_json(serde_json::to_string(&line)?))
        };
        let mut line = match masked_line(&result, json!(planned.fields)) {
            Ok(line) => line,
            Err(_) => {
                let why = "the row or its answer is nested too deeply to be saved";
                masked_line(&Err(RowError::invalid_row(why)), Value::Null)?
            }
        };
        if let Ok(request) = &planned.request {
            line[MESSAGE_DIGEST] = json!(Digest::of(&*request.fingerprint()));
        }
        Ok(line)
    }

    /// Records what was paid for a row that is still to do.
    pub fn charge(&mut self, payment: impl Into<Payment>) -> Result<()> {
        let payment = payment.into();
        if payment.spend != Spend::default() {
            self.save(Value::Null, payment)?;
            (self.report)(&self.tally);
        }
        Ok(())
    }

    /// The first reason is the one that is reported.
    pub fn stop(&mut self, why: Failure) {
        self.tally.stopped.get_or_insert(why);
    }

    pub fn is_stopped(&self) -> bool {
        self.tally.stopped.is_some()
    }

    fn cannot_save(&self) -> String {
        format!("cannot save rows in {}", short_path(&self.saved_rows.folder).display())
    }

    fn save_attempt(&mut self, planned: &PlannedRow, line: Value, payment: Payment) -> Result<()> {
        let id = line["id"].clone();
        let ok = line["ok"] == true;
        let spend = payment.spend;
        self.save(line, payment)?;
        let Some(log) = &mut self.log else { return Ok(()) };
        log.end(planned.number, &id, ok, spend).context("cannot write to --telemetry-output")
    }

    fn save(&mut self, line: Value, payment: Payment) -> Result<()> {
        self.saved_rows.add(line, payment).with_context(|| self.cannot_save())?;
        self.tally.spend = self.saved_rows.spend;
        Ok(())
    }
}
