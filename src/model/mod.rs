//! Language models: naming them, reaching them, and what a call costs.
//!
//! [`Models`] resolves a model string to a [`Model`], and [`Model::complete`] streams its reply.
//!
//! - Resolving: `name` parses the string, and `registry` builds the model from its `provider`, the
//!   `catalogue`, and an `endpoint` with its key or `login`.
//! - Calling: `complete` hands the request to `transport`, which sends and retries it, or to
//!   `batch`. `wire` builds each API's request and decodes the `response`.
//! - Paying: each attempt gets a reservation from a `payer`, and a `meter` settles it with a bill.

mod attachments;
mod aws_event_stream;
pub mod batch;
pub mod billing;
mod caching;
pub mod catalogue;
mod cloud;
mod complete;
mod context_window;
mod cost;
mod delivery;
mod embedding;
mod encoded_history;
mod endpoint;
mod error;
mod forecast;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod learned;
mod login;
mod meter;
mod name;
pub mod payer;
mod provider;
mod rate_limit;
mod registry;
mod request;
mod resolved;
mod response;
mod responses_switch;
mod retry;
mod scripted;
mod supported_params;
#[cfg(any(test, fuzzing))]
mod test_support;
mod transport;
mod wire;

pub use encoded_history::EncodedHistory;
pub use endpoint::Overrides;
pub use error::{ErrorKind, ModelError};
pub use provider::{PROVIDERS, Provider};
pub use registry::Models;
use request::Sink;
pub use request::{Delta, ModelReply, ModelRequest, is_blank};
pub use resolved::Model;
