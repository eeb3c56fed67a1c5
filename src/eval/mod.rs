//! Scores an agent on cases.
//!
//! A [`Suite`] is read from its file. Each case then runs as a small workflow (`case_run`), which
//! sends the agent its turns and runs the checks, so they behave as they do in a card and appear in
//! the case's trace. A [`Scorer`] does that for each model, and a [`Report`] sums it up.

pub mod append;
mod batched;
mod case;
mod case_run;
mod comparison;
mod dataset;
mod findings;
mod judge;
mod recorded_case;
mod report;
mod run_check;
mod score;
mod scorer;
mod selection;
mod spans;
mod statistics;
mod suite;
mod unknown_tools;

pub use batched::BatchedEval;
pub use comparison::Baseline;
pub use recorded_case::RecordedCase;
pub use report::Report;
pub use scorer::Scorer;
pub use selection::LastFailures;
pub use suite::{Suite, check_expectations};
