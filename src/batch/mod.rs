//! Runs one agent or workflow on many rows, each in a conversation of its own.
//!
//! A [`Plan`] turns the input's rows into messages. A [`LocalRunner`] or the queue's coordinator
//! runs them, and a [`Tracker`] counts each result and adds it to the [`SavedRows`].

mod attachments;
mod decode;
pub mod estimate;
pub mod inputs;
mod local;
mod output;
mod plan;
pub mod queue;
mod row_log;
mod row_result;
pub mod rows;
mod saved_rows;
mod tracker;
mod unattended;

pub use attachments::AttachmentFolders;
pub use local::LocalRunner;
pub use output::TableFormat;
pub use output::edits::OutputKind;
pub use plan::{Plan, Sample, Selection};
pub use row_log::RowLog;
pub use saved_rows::SavedRows;
pub use tracker::{Tally, Tracker};
pub use unattended::check_for_questions;
