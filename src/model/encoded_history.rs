//! A cache of a conversation's messages as they were encoded and measured for the last request.
//!
//! Each request of a tool loop repeats all the earlier ones. Without this, encoding them again
//! would take most of a long loop's time.

use std::sync::{Arc, Mutex, MutexGuard};

use serde_json::value::RawValue;

use crate::Locked;
use crate::message::Message;

/// One serves all the requests of a turn. It is cleared whenever the history is not an extension of
/// the last one.
#[derive(Default)]
pub struct EncodedHistory(Mutex<Encoded>);

#[derive(Default)]
pub(super) struct Encoded {
    /// Those of the last request.
    messages: Vec<Arc<Message>>,
    /// How many of them have been measured, and their estimated tokens.
    pub measured: usize,
    pub tokens: u64,
    /// All else that the encoding depends on.
    pub settings: String,
    /// How many turns have been encoded, and their items in the API's list of messages.
    pub turns: usize,
    pub items: Vec<Box<RawValue>>,
}

impl EncodedHistory {
    /// Locks the cache, after clearing it if it is not for a prefix of `messages`.
    pub(super) fn lock_for(&self, messages: &[Arc<Message>]) -> MutexGuard<'_, Encoded> {
        let mut encoded = self.0.locked();
        let pairs = encoded.messages.iter().zip(messages);
        let same = pairs.take_while(|(old, new)| Arc::ptr_eq(old, new)).count();
        if same < encoded.messages.len() {
            *encoded = Encoded::default();
        }
        let known = encoded.messages.len();
        encoded.messages.extend_from_slice(&messages[known..]);
        encoded
    }
}
