//! What a request uses: its size before it is sent, and its [`Bill`] afterwards.
//!
//! Token counts that the server leaves out are estimated from the length of the text.

use super::ModelRequest;
use crate::message::{Message, Part, Usage};

const BYTES_PER_TOKEN: usize = 4;
const TOKENS_PER_ATTACHMENT: u64 = 1500;

/// What is known of a request before it is sent.
#[derive(Clone, Copy, Debug)]
pub struct RequestSize {
    /// An estimate, from its length.
    pub input_tokens: u64,
    pub max_output_tokens: u64,
    /// It embeds or reranks, and so is not counted as a model call.
    pub is_search: bool,
}

/// What a request used.
#[derive(Clone, Copy, Debug)]
pub struct Bill {
    pub usage: Usage,
    /// What the server says that it cost.
    pub reported_usd: Option<f64>,
    /// The server left out a count, and fa estimated it.
    pub is_estimate: bool,
    pub outcome: RequestOutcome,
}

/// What a request gave for its cost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestOutcome {
    Answer,
    ToolCalls,
    Empty,
    /// It failed or was cancelled after the provider had begun on it.
    BrokenOff,
    Search,
}

/// What has arrived of a reply, whole or not.
#[derive(Clone, Copy, Debug, Default)]
pub struct Received {
    /// As far as the server has reported it.
    pub usage: Usage,
    pub reported_usd: Option<f64>,
    /// The length of its text, reasoning and arguments.
    pub bytes: usize,
    /// No model worked on it, so counts of zero are true, where they otherwise mean "unknown".
    pub is_free: bool,
}

impl RequestSize {
    pub(super) fn of_call(request: &ModelRequest, max_output_tokens: u64) -> Self {
        let mut input_tokens = tokens_in(request.system.len());
        for tool in request.tools {
            let schema = tool.schema.to_string();
            input_tokens += tokens_in(tool.name.len() + tool.description.len() + schema.len());
        }
        if let Some(schema) = request.schema {
            input_tokens += tokens_in(schema.to_string().len());
        }
        let mut known = request.encoded.lock_for(request.messages);
        for message in &request.messages[known.measured..] {
            known.tokens += message_tokens(message);
        }
        known.measured = request.messages.len();
        input_tokens += known.tokens;
        Self { input_tokens, max_output_tokens, is_search: false }
    }

    pub(super) fn of_search(bytes: usize) -> Self {
        Self { input_tokens: tokens_in(bytes), max_output_tokens: 0, is_search: true }
    }
}

impl Bill {
    /// Takes the server's counts, and estimates those that it left out.
    pub(super) fn new(size: RequestSize, received: Received, outcome: RequestOutcome) -> Self {
        let Received { mut usage, reported_usd, .. } = received;
        if received.is_free {
            return Self { usage, reported_usd, is_estimate: false, outcome };
        }
        if usage.input_tokens == 0 {
            usage.input_tokens = size.input_tokens;
        }
        // A count from the start of a stream says nothing of what followed it.
        if usage.output_tokens == 0 || outcome == RequestOutcome::BrokenOff {
            usage.output_tokens = usage.output_tokens.max(tokens_in(received.bytes));
        }
        Self { usage, reported_usd, is_estimate: usage != received.usage, outcome }
    }
}

fn tokens_in(bytes: usize) -> u64 {
    bytes.div_ceil(BYTES_PER_TOKEN) as u64
}

/// An estimate, from the length of its text and the number of its attachments.
pub fn message_tokens(message: &Message) -> u64 {
    let in_results: usize = message.results().map(|result| result.output.media.len()).sum();
    let attachments = message.media().count() + in_results;
    tokens_in(text_bytes(&message.parts)) + attachments as u64 * TOKENS_PER_ATTACHMENT
}

/// The length of all that a model writes or reads as text in `parts`.
pub(super) fn text_bytes(parts: &[Part]) -> usize {
    let length = |part: &Part| match part {
        Part::Text { text, .. } | Part::Reasoning { text, .. } => text.len(),
        Part::ToolCall(call) => call.name.len() + call.arguments.to_json().len(),
        Part::ToolResult(result) => result.output.text.len(),
        Part::Media(_) | Part::Source { .. } | Part::Native { .. } => 0,
    };
    parts.iter().map(length).sum()
}
