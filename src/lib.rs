//! fa runs agents and workflows that are written as Markdown cards. This library runs them from
//! Rust, on the same runtime as the `fa` command.
//!
//! ```
//! use fa::{Card, Fa};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> fa::Result<()> {
//! let fa = Fa::builder()
//!     .model("passthrough") // It echoes. A real one is named as in `--model sonnet`.
//!     .card(Card::agent("writer", "Write a draft."))
//!     .card(Card::agent("editor", "Tighten the text."))
//!     .card(Card::workflow("post", "chain").set("sequence", ["writer", "editor"]))
//!     .build()?;
//! let answer = fa.chat().send("post", "Tides").await?;
//! assert_eq!(answer.text, "Tides");
//! # Ok(())
//! # }
//! ```
//!
//! The Cargo features `cli`, `knowledge` and `keyring` are on by default. A library needs none of
//! them to run agents, and builds much faster with `default-features = false`.

// The lower layers have items that only the command uses. The full build finds any real dead code.
#![cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports))]

mod api;
#[cfg(feature = "cli")]
mod batch;
#[cfg(feature = "cli")]
mod cli;
mod commands;
mod diff;
mod document;
mod encoding;
mod environment;
#[cfg(feature = "cli")]
mod eval;
#[cfg(feature = "cli")]
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
#[cfg_attr(not(feature = "knowledge"), path = "knowledge/disabled.rs")]
mod knowledge;
mod message;
mod model;
mod net;
mod os;
#[cfg(feature = "cli")]
mod packages;
mod runtime;
#[cfg(feature = "cli")]
mod serve;
mod session;
mod spelling;
mod text;
mod tools;
#[cfg(feature = "cli")]
mod tui;

pub use api::{
    Answer, Approval, Budget, Builder, CancelHandle, Card, Chat, Error, ErrorKind, Fa, Form,
    FormBody, FormReply, Human, Message, Question, Reply, Result, Verdict, Workflow,
};
/// The `fa` command itself.
#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::main;
pub use environment::hook::HookEvent;
pub use message::{Arguments, Usage};
pub use runtime::Event;
pub use session::StepKey;
pub use session::record::{Refusal, RefusedBy};

/// The earlier name of [`HookEvent`].
pub use environment::hook::HookEvent as Moment;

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

/// Puts an awkward value in the place of one that is somewhere inside `document`.
#[cfg(test)]
fn damage(
    document: &mut serde_json::Value,
    place: &proptest::sample::Index,
    value: &proptest::sample::Index,
) {
    use serde_json::{Value, json};
    fn places_in(value: &Value, pointer: &str) -> Vec<String> {
        let children: Vec<_> = match value {
            Value::Array(items) => (0..).map(|at| format!("{pointer}/{at}")).zip(items).collect(),
            Value::Object(map) => {
                map.iter().map(|(key, it)| (format!("{pointer}/{key}"), it)).collect()
            }
            _ => Vec::new(),
        };
        children
            .into_iter()
            .flat_map(|(at, child)| [places_in(child, &at), vec![at]].concat())
            .collect()
    }
    let awkward = [
        json!(null),
        json!(""),
        json!("1.1"),
        json!(0),
        json!(-1),
        json!(u64::MAX),
        json!([]),
        json!({}),
    ];
    let places = places_in(document, "");
    if let Some(slot) = document.pointer_mut(&places[place.index(places.len())]) {
        *slot = value.get(&awkward).clone();
    }
}
