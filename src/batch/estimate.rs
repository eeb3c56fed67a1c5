//! Predicts a whole batch's cost and time from a few of its rows.

use std::time::Duration;

use super::Plan;
use super::saved_rows::SavedRows;
use crate::environment::Diagnostic;
use crate::message::Spend;

/// What one row took.
#[derive(Clone, Copy)]
pub struct RowCost {
    pub spend: Spend,
    pub elapsed: Duration,
}

/// The rows that are run for an estimate.
pub struct Trial {
    /// Their numbers, in order.
    pub numbers: Vec<u64>,
    /// How many other rows are still to be paid for.
    pub others: u64,
}

impl Trial {
    /// Chooses up to `size` of the rows that need a model. They are spread evenly over the input,
    /// whose first rows may be unlike the rest.
    pub fn choose(
        plan: &Plan,
        selected: &[u64],
        saved_rows: &SavedRows,
        size: usize,
    ) -> Result<Self, Diagnostic> {
        let to_run = plan.planned_rows(selected)?.filter(|row| row.request.is_ok());
        let unanswered: Vec<_> =
            to_run.filter(|row| !saved_rows.has_answer(&row.id)).map(|row| row.number).collect();
        let size = size.min(unanswered.len());
        let middle_of = |part: usize| unanswered[(2 * part + 1) * unanswered.len() / (2 * size)];
        let others = (unanswered.len() - size) as u64;
        Ok(Self { numbers: (0..size).map(middle_of).collect(), others })
    }
}

/// What the rows that are left are expected to take, at ordinary prices.
pub struct Estimate {
    /// How many rows it rests on.
    pub measured_rows: usize,
    pub rows_left: u64,
    pub calls: u64,
    pub tokens: u64,
    /// `None` if a model's price is unknown.
    pub cost: Option<Dollars>,
    pub time: Duration,
    /// The most calls that one row made.
    pub most_calls_in_a_row: u64,
    /// Most of the input was read from the provider's cache.
    pub relies_on_prompt_cache: bool,
}

#[derive(Clone, Copy)]
pub struct Dollars {
    pub likely: f64,
    /// If every row were like the cheapest that was measured, or like the dearest.
    pub low: f64,
    pub high: f64,
}

impl Estimate {
    /// `None` if no row was measured.
    pub fn new(measured: &[RowCost], rows_left: u64, parallel: usize) -> Option<Self> {
        let typical = without_cache_writers(measured);
        let costs = || typical.iter().map(|row| row.spend.known_usd);
        let total: Spend = typical.iter().map(|row| row.spend).sum();
        let scale = rows_left as f64 / typical.len() as f64;
        let dollars = Dollars {
            likely: total.known_usd * scale,
            low: costs().reduce(f64::min)? * rows_left as f64,
            high: costs().reduce(f64::max)? * rows_left as f64,
        };
        let elapsed: Duration = typical.iter().map(|row| row.elapsed).sum();
        let waves = rows_left.div_ceil(parallel as u64);
        Some(Self {
            measured_rows: measured.len(),
            rows_left,
            calls: (total.calls as f64 * scale).round() as u64,
            tokens: (total.usage.total() as f64 * scale).round() as u64,
            cost: total.cost_usd().map(|_| dollars),
            time: elapsed.mul_f64(waves as f64 / typical.len() as f64),
            most_calls_in_a_row: measured.iter().map(|row| row.spend.calls).max()?,
            relies_on_prompt_cache: total.usage.cache_read_tokens > total.usage.input_tokens / 2,
        })
    }
}

/// The provider's cache of a shared instruction is filled once for the whole batch. So if some rows
/// have read from it, those that found it empty are not like the rows to come.
fn without_cache_writers(measured: &[RowCost]) -> &[RowCost] {
    let first_reader = measured.iter().position(|row| row.spend.usage.cache_read_tokens > 0);
    &measured[first_reader.unwrap_or(0)..]
}
