//! A history: the messages of one agent's conversation.
//!
//! It is cheap to copy, and keeps its digest and its size in tokens up to date as it changes.

use std::ops::Range;
use std::sync::Arc;

use super::Digest;
use crate::message::{Message, Part, Role};

/// A message, with the digest under which a journal stores it once.
#[derive(Clone, Debug)]
pub struct Entry {
    pub id: Digest,
    pub message: Arc<Message>,
}

impl Entry {
    pub fn new(message: impl Into<Arc<Message>>) -> Self {
        let message = message.into();
        Self { id: Digest::of(serde_json::to_vec(&message).unwrap_or_default()), message }
    }
}

/// An edit of a [`History`].
#[derive(Clone, Debug)]
pub enum Change {
    /// `tokens` is the size of the whole conversation after these, when a provider has said.
    Append {
        entries: Vec<Entry>,
        tokens: Option<u64>,
    },
    Replace(Vec<Entry>),
    /// Removes this many of the last messages.
    Drop(usize),
}

impl Change {
    pub fn append(entries: impl IntoIterator<Item = Entry>) -> Self {
        Self::Append { entries: entries.into_iter().collect(), tokens: None }
    }
}

#[derive(Clone, Debug, Default)]
pub struct History {
    messages: Arc<Vec<Arc<Message>>>,
    ids: Arc<Vec<Digest>>,
    digest: Digest,
    tokens: u64,
}

impl History {
    pub fn apply(&mut self, change: &Change) {
        match change {
            Change::Append { entries, tokens } => {
                self.extend(entries);
                let is_summed = entries.iter().any(|entry| used_providers_tools(&entry.message));
                match *tokens {
                    Some(sum) if is_summed => self.tokens = self.tokens.min(sum),
                    Some(measured) => self.tokens = measured,
                    None => {}
                }
            }
            Change::Replace(entries) => self.replace(entries),
            Change::Drop(count) => self.drop_last(*count),
        }
    }

    fn extend(&mut self, entries: &[Entry]) {
        for Entry { id, message } in entries {
            self.digest = self.digest.then(id.bytes());
            self.tokens = self.tokens.saturating_add(estimate_tokens(message));
            Arc::make_mut(&mut self.ids).push(*id);
            Arc::make_mut(&mut self.messages).push(message.clone());
        }
    }

    fn replace(&mut self, entries: &[Entry]) {
        *self = Self::default();
        self.extend(entries);
    }

    fn drop_last(&mut self, count: usize) {
        let mut kept: Vec<_> = self.entries().collect();
        let dropped = kept.split_off(kept.len().saturating_sub(count));
        let dropped_tokens = dropped.iter().map(|entry| estimate_tokens(&entry.message)).sum();
        // A provider's count includes the instruction and the tools, which an estimate would lose.
        let remaining_tokens = self.tokens.saturating_sub(dropped_tokens);
        self.replace(&kept);
        self.tokens = self.tokens.max(remaining_tokens);
    }

    pub fn messages(&self) -> &[Arc<Message>] {
        &self.messages
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry> {
        self.ids
            .iter()
            .zip(self.messages())
            .map(|(id, message)| Entry { id: *id, message: message.clone() })
    }

    pub fn last_id(&self) -> Option<Digest> {
        self.ids.last().copied()
    }

    /// The index of the model's last reply.
    pub fn last_reply(&self) -> Option<usize> {
        self.messages.iter().rposition(|message| message.role == Role::Assistant)
    }

    /// Equal for two histories that have the same messages.
    pub fn digest(&self) -> Digest {
        self.digest
    }

    /// The provider's last count, plus an estimate of what came after it.
    pub fn tokens(&self) -> u64 {
        self.tokens
    }

    /// The size of the messages at these positions, from their length alone.
    pub fn estimate(&self, positions: Range<usize>) -> u64 {
        let messages = self.messages.get(positions).unwrap_or_default();
        messages.iter().map(|message| estimate_tokens(message)).sum()
    }

    /// The index of each message that opens a turn.
    pub fn turn_starts(&self) -> Vec<usize> {
        let opens = |at: &usize| self.messages[*at].starts_turn();
        (0..self.messages.len()).filter(opens).collect()
    }
}

/// Whether the provider ran tools of its own, such as a search. It reads the history again after
/// each, so the tokens that it reports are a sum, and more than the history's size.
fn used_providers_tools(reply: &Message) -> bool {
    reply.parts.iter().any(|part| matches!(part, Part::Native { .. } | Part::Source { .. }))
}

fn estimate_tokens(message: &Message) -> u64 {
    const BYTES_PER_TOKEN: usize = 4;
    const TOKENS_PER_IMAGE: usize = 1500;
    let tokens = |part: &Part| match part {
        Part::Text { text, .. } => text.len() / BYTES_PER_TOKEN,
        Part::ToolResult(result) => {
            result.output.text.len() / BYTES_PER_TOKEN
                + result.output.media.len() * TOKENS_PER_IMAGE
        }
        Part::ToolCall(call) => call.arguments.to_json().len() / BYTES_PER_TOKEN,
        Part::Media(_) => TOKENS_PER_IMAGE,
        Part::Native { echo } => echo.to_string().len() / BYTES_PER_TOKEN,
        Part::Reasoning { .. } | Part::Source { .. } => 0,
    };
    message.parts.iter().map(tokens).sum::<usize>() as u64
}
