//! Conversations that callers can come back to.

use std::sync::{Arc, Mutex};

use indexmap::IndexMap;

use super::Folder;
use crate::Locked;
use crate::runtime::Conversation;

/// How many idle conversations stay in memory, each with its journal open.
const KEPT: usize = 1000;

/// Whose messages an agent remembers.
#[derive(Clone, Copy, Default, PartialEq, clap::ValueEnum)]
pub enum Scope {
    /// All callers have one conversation
    Shared,
    /// Each MCP connection, ACP session or A2A context has its own
    #[default]
    Connection,
    /// Each message starts afresh
    Request,
}

/// A conversation, whose runs take turns.
#[derive(Clone)]
pub struct Thread {
    pub folder: Arc<Folder>,
    pub conversation: Arc<tokio::sync::Mutex<Conversation>>,
}

impl Thread {
    pub fn new(folder: &Arc<Folder>, conversation: Conversation) -> Self {
        Self { folder: folder.clone(), conversation: Arc::new(conversation.into()) }
    }

    pub fn fresh(folder: &Arc<Folder>) -> Self {
        Self::new(folder, folder.new_conversation())
    }

    fn is_idle(&self) -> bool {
        Arc::strong_count(&self.conversation) == 1
    }
}

/// Threads by name, least recently used first.
#[derive(Default)]
pub struct Threads(Mutex<IndexMap<String, Thread>>);

impl Threads {
    pub fn get_or_open(&self, name: &str, open: impl FnOnce() -> Thread) -> Thread {
        let Ok(thread) = self.get_or_try(name, || Ok::<_, std::convert::Infallible>(open()));
        thread
    }

    pub fn forget(&self, prefix: &str) {
        self.0.locked().retain(|name, _| !name.starts_with(prefix));
    }

    pub fn get_or_try<E>(
        &self,
        name: &str,
        open: impl FnOnce() -> Result<Thread, E>,
    ) -> Result<Thread, E> {
        let mut threads = self.0.locked();
        let thread = threads.shift_remove(name).map_or_else(open, Ok)?;
        threads.insert(name.into(), thread.clone());
        if let Some(oldest) =
            threads.values().position(Thread::is_idle).filter(|_| threads.len() > KEPT)
        {
            threads.shift_remove_index(oldest);
        }
        Ok(thread)
    }
}
