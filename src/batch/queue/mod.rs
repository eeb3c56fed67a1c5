//! Spreads a batch over machines, through NATS JetStream.
//!
//! The coordinator alone reads the input and writes the output. It makes a stream for the batch,
//! keeps a few rows ahead of the workers in it, and deletes it at the end. Workers find the
//! streams by their names.
//!
//! Invariants:
//! - A worker stores a row's answer before it acknowledges the row, and the coordinator saves the
//!   answer before it acknowledges that. So an unsaved row is always in the stream, in one form or
//!   the other, whoever is killed.
//! - A row may be delivered twice. Only the first answer to it is saved.
//! - What a worker receives is text. It is never read as a template, a path or a URL.

mod budget;
mod channel;
mod coordinator;
mod crew;
mod link;
mod messages;
mod server;
mod shift;
mod worker;

use std::time::Duration;

pub use coordinator::{Coordinator, Marker};
pub use messages::{Brief, Performer};
pub use server::{Address, Server};
pub use worker::{Counts, Worker};

/// How often workers look for batches and say that they are there.
const BEAT: Duration = Duration::from_secs(1);
