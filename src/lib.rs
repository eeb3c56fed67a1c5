//! fa runs agents and workflows that are written as Markdown cards.

pub mod cli;
pub mod environment;
pub mod message;
pub mod model;
pub mod net;
pub mod runtime;
pub mod session;
pub mod tools;
mod tui;

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Locks a mutex, poisoned or not: one task's panic must not stop others from saving their work.
trait Locked<T> {
    fn locked(&self) -> MutexGuard<'_, T>;
}

impl<T> Locked<T> for Mutex<T> {
    fn locked(&self) -> MutexGuard<'_, T> {
        self.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Property tests draw the same cases on every run, so that a failure in CI can be repeated.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { cases, rng_seed: RngSeed::Fixed(0xfa), failure_persistence: None, ..Config::default() }
}
