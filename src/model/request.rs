//! What a model is asked and what it answers, in the same form for every provider.

use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;

use super::encoded_history::EncodedHistory;
use crate::environment::hosted::HostedServer;
use crate::environment::params::Params;
use crate::message::{Message, Part, Stop, ToolSpec, Usage};

/// One call to a model.
#[derive(Clone, Copy)]
pub struct ModelRequest<'a> {
    pub system: &'a str,
    pub messages: &'a [Arc<Message>],
    pub tools: &'a [ToolSpec],
    /// MCP servers that the provider calls itself.
    pub hosted: &'a [HostedServer],
    /// The shape that the answer must have.
    pub schema: Option<&'a Value>,
    /// The card's settings, which beat the model's.
    pub params: &'a Params,
    /// A note from fa that is added to this request alone, and is not kept in the history.
    pub reminder: Option<&'a str>,
    /// A later request may begin with all of this one. Otherwise its last turn is not worth caching.
    pub is_sent_again: bool,
    /// The messages as earlier requests of this conversation encoded them.
    pub encoded: &'a EncodedHistory,
}

/// What a model answered, why it stopped, and what that used.
#[derive(Clone, Debug)]
pub struct ModelReply {
    pub message: Message,
    pub stop: Stop,
    pub usage: Usage,
    /// What the server says that it cost; see [`Model::reported_cost`](super::Model::reported_cost).
    pub reported_usd: Option<f64>,
    /// The server left out part of `usage`, and fa estimated it.
    pub is_usage_estimated: bool,
    /// The model ended its turn with nothing to show for it, and nothing explains why.
    pub is_empty: bool,
}

impl ModelReply {
    /// A finished reply that no provider has just given, such as one from the response cache.
    pub fn finished(message: Message, usage: Usage) -> Self {
        Self {
            message,
            stop: Stop::Done,
            usage,
            reported_usd: None,
            is_usage_estimated: false,
            is_empty: false,
        }
    }
}

/// What a caller sees while a reply streams.
#[derive(Debug)]
pub enum Delta<'a> {
    /// The provider has read the request, and its reply has begun.
    Began,
    Text(&'a str),
    Reasoning(&'a str),
    /// A tool call that is still arriving, with all of its arguments' JSON so far.
    Call {
        name: &'a str,
        arguments: &'a str,
    },
    /// The provider has begun a call to this tool of a hosted server.
    HostedCall(&'a str),
    /// Something was left out of the request or of the reply, or is in doubt.
    Warning(&'a str),
    /// The attempt failed, and what it streamed is void.
    Retry {
        reason: &'a str,
        wait: Duration,
    },
}

/// Receives a reply's [`Delta`]s as they arrive.
pub type Sink<'a> = &'a mut (dyn FnMut(Delta) + Send);

/// Whether a reply holds nothing but reasoning and white space.
pub fn is_blank(reply: &Message) -> bool {
    reply.parts.iter().all(|part| match part {
        Part::Text { text, .. } => text.trim().is_empty(),
        Part::Reasoning { .. } | Part::Source { .. } => true,
        Part::Media(_) | Part::ToolCall(_) | Part::ToolResult(_) | Part::Native { .. } => false,
    })
}
