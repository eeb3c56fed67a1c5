//! Spreads a batch over machines, through NATS JetStream.
//!
//! The coordinator alone reads the input and writes the output. It makes a stream for the batch,
//! keeps a few rows ahead of the workers in it, and deletes it at the end. Workers find the
//! streams by their names.
//!
//! | Side | Modules |
//! |---|---|
//! | Coordinator | `coordinator`, with `pending_row`, `receiver`, `registry`, `outage`, `throttle`, `saved_journal` and `stream_marker` |
//! | Worker | `worker` has the settings, `worker_loop` finds batches, `batch_worker` pulls one batch's rows, and `row_runner` runs each |
//! | Both | `server`, `batch_stream`, `messages`, `limits`, `budget` and `row_journal` |
//!
//! Invariants:
//! - A worker stores a row's answer before it acknowledges the row, and the coordinator saves the
//!   answer before it acknowledges that. So an unsaved row is always in the stream, in one form or
//!   the other, whoever is killed.
//! - A row may be delivered twice. Only the first answer to it is saved.
//! - A row of several calls has a journal, which only one worker at a time can add to. Before the
//!   stream is deleted, the coordinator copies the journals of the rows that have no answer.
//! - What a worker receives is text. It is never read as a template, a path or a URL.

mod batch_stream;
mod batch_worker;
mod budget;
mod coordinator;
mod limits;
mod messages;
mod outage;
mod pending_row;
mod receiver;
mod registry;
mod row_journal;
mod row_runner;
mod saved_journal;
mod server;
mod stream_marker;
mod throttle;
mod worker;
mod worker_loop;

pub use coordinator::Coordinator;
pub use messages::{BatchAgent, BatchSpec};
pub use row_runner::ON_THE_QUEUE;
pub use server::{NatsAddress, NatsServer};
pub use stream_marker::StreamMarker;
pub use worker::{Worker, WorkerCounts};
