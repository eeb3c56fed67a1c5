//! A batch's progress bar and its summary file.

use std::cell::Cell;
use std::num::NonZeroU64;
use std::time::Instant;

use serde_json::{Value, json};

use crate::batch::Tally;
use crate::commands::format::duration;
use crate::message::display::dollars;
use crate::text::count;

pub struct ProgressBar {
    started: Cell<Instant>,
    /// Rows that go through a provider's batch API finish all at once, at no rate.
    shows_rate: bool,
}

impl ProgressBar {
    pub fn new(shows_rate: bool) -> Self {
        Self { started: Cell::new(Instant::now()), shows_rate }
    }

    pub fn line(&self, tally: &Tally) -> String {
        const WIDTH: u64 = 20;
        // The wait for the first worker says nothing about the rate.
        if tally.processed == 0 && tally.workers == Some(0) {
            self.started.set(Instant::now());
        }
        let done = tally.processed + tally.skipped;
        let rate = tally.processed as f64 / self.started.get().elapsed().as_secs_f64().max(1e-3);
        let filled = done * WIDTH / tally.selected.max(1);
        let bar = "█".repeat(filled as usize) + &"░".repeat((WIDTH - filled) as usize);
        let mut parts = vec![format!("{bar} {done}/{}", tally.selected)];
        if self.shows_rate {
            parts.push(format!("{rate:.1} rows/s"));
        }
        parts.push(dollars(&tally.spend));
        if self.shows_rate && tally.processed > 0 {
            let seconds = (tally.selected - done) as f64 / rate.max(1e-3);
            parts.push(format!("{} left", duration((seconds * 1000.0) as u64)));
        }
        if let Some(workers) = tally.workers {
            parts.push(count(workers, "worker"));
        }
        if tally.failed > 0 {
            parts.push(format!("{} failed", tally.failed));
        }
        if !tally.waiting.is_empty() {
            parts.push(format!("{} waiting", tally.waiting.len()));
        }
        parts.join(" · ")
    }
}

/// Says when `--progress-every` wants a line.
pub struct ProgressInterval {
    interval: Option<NonZeroU64>,
    printed: Cell<u64>,
}

impl ProgressInterval {
    pub fn every(interval: Option<NonZeroU64>) -> Self {
        Self { interval, printed: Cell::new(0) }
    }

    pub fn is_due(&self, tally: &Tally) -> bool {
        let Some(interval) = self.interval else { return false };
        let due = tally.processed / interval;
        self.printed.replace(due) < due
    }
}

/// What `--summary-output` holds.
pub fn summary(tally: &Tally, input_rows: u64, started: Instant) -> Value {
    json!({
        "input_rows": input_rows,
        "selected_rows": tally.selected,
        "processed_rows": tally.processed,
        "skipped_rows": tally.skipped,
        "failed_rows": tally.failed,
        "waiting_rows": tally.waiting.len(),
        "duration_ms": started.elapsed().as_millis() as u64,
        "usage": tally.spend.usage,
        "cost_usd": tally.spend.cost_usd(),
        "stopped": tally.stopped.as_ref().map(|failure| failure.kind.status()),
    })
}
