//! Sessions: saved conversations that can be resumed.
//!
//! A session is its journal, an append-only file of [records](record). Histories, traces, costs and
//! the results that a resume reuses are all derived from it, by way of [`SessionState`]. A [`Store`]
//! finds and opens sessions, and a [`Session`] is an open one.

mod error;
mod file_version;
mod follow;
mod handle;
mod history;
mod import;
mod input_breakdown;
mod journal;
mod key;
pub mod question;
pub mod record;
pub mod recorded;
mod redact;
mod remote;
mod run_state;
pub mod seen;
mod shared_content;
mod state;
mod store;
mod title_and_pin;
pub mod trace;
pub mod undo_log;
mod waiting_notice;

pub use error::SessionError;
pub use follow::Follower;
pub use handle::Session;
pub use history::{Change, Entry, History};
pub use input_breakdown::InputBreakdown;
pub use journal::JOURNAL_FILE;
pub use key::{Digest, StepKey};
pub use recorded::Effect;
pub use redact::{MASK, Secrets};
pub use remote::Outbox;
pub use run_state::RunState;
pub use state::SessionState;
pub use store::{SavedSession, Store, Summary};
pub use waiting_notice::waiting_notice;
