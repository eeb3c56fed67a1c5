//! Provider batches: model calls that are sent together and answered within a day, at half price.
//!
//! A *job* is one `fa batch run` or `fa eval`, with its resumes. Its runs share a [`Batcher`], and
//! each has a [`BatcherHandle`], its handle on that. A run's call waits in a queue. Once every run is
//! waiting, the queue is sent as one *submission*, which is polled until it ends.
//!
//! Invariants:
//! - A submission is in the [`SubmissionLog`], a write-ahead log, before its first byte is sent.
//! - A call that the submission log has is collected from its submission, and is sent again only once the
//!   provider has said that it gave no reply, or has no such batch in its list.

mod anthropic;
mod api;
mod batcher;
mod call;
mod cancel;
mod connection;
mod handle;
mod openai;
mod submission;
mod submission_log;

pub use batcher::{Batcher, NewCalls, Notice};
pub use call::{BatchCall, BatchPayer};
pub use cancel::cancel_open_batches;
pub use handle::{BatcherHandle, WorkGuard};
pub use submission_log::{SUBMISSION_LOG_FILE, SubmissionLog};

/// The share of a model's ordinary prices that both providers charge in a batch.
pub const PRICE_FACTOR: f64 = 0.5;
