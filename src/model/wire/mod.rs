//! Wire formats: one module for each API.
//!
//! Each builds a [`WireRequest`] from a [`Call`], and has a [`Decoder`] for the stream that answers
//! it. Prompt caches match on a request's bytes, so the order of its fields must stay the same from
//! one request to the next.

mod anthropic;
mod call;
mod chat;
mod converse;
mod decoder;
#[cfg(test)]
mod decoder_tests;
mod dispatch;
mod downgrade;
mod encode;
mod gemini;
mod hosted;
mod json;
mod open_models;
mod optional;
mod prompt_cache;
mod responses;
mod schema;
mod stop_reason;
mod turns;
mod unreadable_media;
pub mod unstreamed;
mod vertex;

pub use anthropic::VERSION_HEADER as ANTHROPIC_VERSION;
pub use call::{Call, IDLE_TIMEOUT, WireRequest};
pub use decoder::{Decoder, Flow};
pub use dispatch::prepare;
pub use encode::encode;
