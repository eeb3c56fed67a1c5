//! Backpressure: how many rows may be in a stream at once, on a server that is short of room.
//!
//! A row leaves the stream only once its answer is in it, so a store that is full of rows would
//! stay full.

use std::time::{Duration, Instant};

/// How long the server must go without refusing a message before it is given more.
const RECOVERY: Duration = Duration::from_secs(30);

pub struct Throttle {
    max_rows: usize,
    changed: Instant,
}

impl Throttle {
    pub fn unlimited() -> Self {
        Self { max_rows: usize::MAX, changed: Instant::now() }
    }

    /// The store was full when the stream had this many rows.
    pub fn tighten(&mut self, rows: usize) {
        self.max_rows = (rows / 2).clamp(1, self.max_rows);
        self.changed = Instant::now();
    }

    pub fn max_rows(&mut self) -> usize {
        if self.changed.elapsed() > RECOVERY {
            self.max_rows = self.max_rows.saturating_mul(2);
            self.changed = Instant::now();
        }
        self.max_rows
    }
}
