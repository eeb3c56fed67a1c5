//! Conversations that callers can come back to.

use std::sync::{Arc, Mutex};

use indexmap::IndexMap;

use super::served_environment::ServedEnvironment;
use crate::Locked;
use crate::runtime::Conversation;

/// How many idle conversations stay in memory, each with its journal open.
const MAX_CACHED: usize = 1000;

/// Whose messages an agent remembers.
#[derive(Clone, Copy, Default, PartialEq, clap::ValueEnum)]
pub enum InstanceScope {
    /// All callers have one conversation
    Shared,
    /// Each MCP connection, ACP session or A2A context has its own
    #[default]
    Connection,
    /// Each message starts afresh
    Request,
}

/// A conversation that several requests may hold. Their runs take turns, by its lock.
#[derive(Clone)]
pub struct SharedConversation {
    pub served: Arc<ServedEnvironment>,
    pub conversation: Arc<tokio::sync::Mutex<Conversation>>,
}

impl SharedConversation {
    pub fn new(served: &Arc<ServedEnvironment>, conversation: Conversation) -> Self {
        Self { served: served.clone(), conversation: Arc::new(conversation.into()) }
    }

    pub fn fresh(served: &Arc<ServedEnvironment>) -> Self {
        Self::new(served, served.new_conversation())
    }

    fn is_idle(&self) -> bool {
        Arc::strong_count(&self.conversation) == 1
    }
}

/// Conversations by name, least recently used first.
#[derive(Default)]
pub struct ConversationCache(Mutex<IndexMap<String, SharedConversation>>);

impl ConversationCache {
    pub fn get_or_open(
        &self,
        name: &str,
        open: impl FnOnce() -> SharedConversation,
    ) -> SharedConversation {
        let Ok(shared) = self.get_or_try_open(name, || Ok::<_, std::convert::Infallible>(open()));
        shared
    }

    /// Drops those whose names begin with `prefix`.
    pub fn forget(&self, prefix: &str) {
        self.0.locked().retain(|name, _| !name.starts_with(prefix));
    }

    /// The conversation with this name, which `open` makes if it is not in the cache.
    pub fn get_or_try_open<E>(
        &self,
        name: &str,
        open: impl FnOnce() -> Result<SharedConversation, E>,
    ) -> Result<SharedConversation, E> {
        let mut conversations = self.0.locked();
        let shared = match conversations.shift_remove(name) {
            Some(shared) => shared,
            None => open()?,
        };
        conversations.insert(name.into(), shared.clone());
        if conversations.len() > MAX_CACHED
            && let Some(oldest) = conversations.values().position(SharedConversation::is_idle)
        {
            conversations.shift_remove_index(oldest);
        }
        Ok(shared)
    }
}
