//! The histories that a step can see.
//!
//! A *scope* holds each agent's history. Concurrent jobs each work in a fork of it, and the forks are
//! merged in order, so that the result does not depend on which job finishes first.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use crate::Locked;
use crate::session::{Change, History};

#[derive(Default)]
pub struct HistoryScope {
    /// Changes here are part of the session, not of a throwaway instance.
    pub is_saved: bool,
    /// A fork reads through to its parent, which stands still until the fork is merged.
    parent: Option<Arc<HistoryScope>>,
    state: Mutex<ScopeState>,
}

#[derive(Default)]
struct ScopeState {
    /// In a fork, only the histories that have been read.
    histories: HashMap<String, History>,
    /// What a fork will pass to its parent.
    changes: Vec<(String, Change)>,
}

impl HistoryScope {
    pub fn saved(histories: HashMap<String, History>) -> Arc<Self> {
        Arc::new(Self {
            is_saved: true,
            parent: None,
            state: Mutex::new(ScopeState { histories, changes: Vec::new() }),
        })
    }

    pub fn throwaway() -> Arc<Self> {
        Arc::default()
    }

    pub fn fork(self: &Arc<Self>) -> Arc<Self> {
        Arc::new(Self {
            is_saved: self.is_saved,
            parent: Some(self.clone()),
            state: Mutex::default(),
        })
    }

    /// Applies a fork's changes to its parent.
    pub fn merge(&self) {
        let ScopeState { changes, histories } = std::mem::take(&mut *self.state.locked());
        // While the fork holds a copy, the parent would have to clone the history to extend it.
        drop(histories);
        if let Some(parent) = &self.parent {
            for (agent, change) in changes {
                parent.apply(&agent, change);
            }
        }
    }

    pub fn history(&self, agent: &str) -> History {
        let mut state = self.state.locked();
        if let Some(history) = state.histories.get(agent) {
            return history.clone();
        }
        let mut history =
            self.parent.as_ref().map(|parent| parent.history(agent)).unwrap_or_default();
        for (_, change) in state.changes.iter().filter(|(whose, _)| whose == agent) {
            history.apply(change);
        }
        state.histories.insert(agent.into(), history.clone());
        history
    }

    pub fn apply(&self, agent: &str, change: Change) {
        let mut state = self.state.locked();
        if self.parent.is_none() {
            return state.histories.entry(agent.into()).or_default().apply(&change);
        }
        if let Some(history) = state.histories.get_mut(agent) {
            history.apply(&change);
        }
        state.changes.push((agent.into(), change));
    }
}
