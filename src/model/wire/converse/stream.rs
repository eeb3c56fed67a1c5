//! Amazon Bedrock's Converse API: the events, as `aws_event_stream` gives them.

use std::collections::BTreeMap;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};

use crate::message::{Arguments, Part, Stop, ToolCall, Usage};
use crate::model::billing::Received;
use crate::model::wire::decoder::{Decoder, Flow, PARAGRAPH, cite, parse_frame, tokens};
use crate::model::wire::json::text_of;
use crate::model::wire::stop_reason;
use crate::model::{Delta, ModelError, ModelReply, Sink};

/// One content block, as far as it has arrived.
enum Block {
    Text(String),
    Reasoning {
        text: String,
        signature: String,
        redacted: Vec<u8>,
    },
    Call {
        id: String,
        name: String,
        input: String,
    },
    /// The call or the result of a tool that Bedrock ran itself, or a picture.
    Unused,
}

#[derive(Default)]
pub struct StreamDecoder {
    blocks: BTreeMap<u64, Block>,
    sources: Vec<Part>,
    /// It comes in an event of its own, after the stop.
    usage: Option<Usage>,
    stop: Option<Stop>,
    met_stop_sequence: bool,
}

impl StreamDecoder {
    fn open(&mut self, index: u64, start: &Value, sink: Sink) {
        let call = &start["toolUse"];
        if call.is_object() && call["type"] != "server_tool_use" {
            let id = text_of(&call["toolUseId"]);
            let name = text_of(&call["name"]);
            self.blocks.insert(index, Block::Call { id, name, input: String::new() });
        } else if let Some(kind) = start.as_object().and_then(|start| start.keys().next()) {
            if kind != "toolResult" {
                stop_reason::warn_of_unused(call["name"].as_str().unwrap_or(kind), sink);
            }
            self.blocks.insert(index, Block::Unused);
        }
    }

    /// Text and reasoning begin with their first delta.
    fn extend(&mut self, index: u64, delta: &Value, sink: Sink) {
        if let Some(more) = delta["text"].as_str().filter(|text| !text.is_empty()) {
            self.add_text(index, more, sink);
        } else if let Some(more) = delta.get("reasoningContent") {
            self.add_reasoning(index, more, sink);
        } else if let Some(citation) = delta.get("citation") {
            let page = &citation["location"]["web"];
            cite(&mut self.sources, citation.get("title").unwrap_or(&page["domain"]), &page["url"]);
        } else if let Some(Block::Call { name, input, .. }) = self.blocks.get_mut(&index) {
            input.extend(delta["toolUse"]["input"].as_str());
            sink(Delta::Call { name, arguments: input });
        }
    }

    fn add_text(&mut self, index: u64, more: &str, sink: Sink) {
        let is_text = |block: &Block| matches!(block, Block::Text(_));
        if !self.blocks.contains_key(&index) {
            let follows_a_gap = !self.blocks.values().next_back().is_some_and(is_text)
                && self.blocks.values().any(is_text);
            let opening = if follows_a_gap { PARAGRAPH } else { "" };
            if follows_a_gap {
                sink(Delta::Text(opening));
            }
            self.blocks.insert(index, Block::Text(opening.into()));
        }
        if let Some(Block::Text(text)) = self.blocks.get_mut(&index) {
            sink(Delta::Text(more));
            text.push_str(more);
        }
    }

    fn add_reasoning(&mut self, index: u64, more: &Value, sink: Sink) {
        let block = self.blocks.entry(index).or_insert(Block::Reasoning {
            text: String::new(),
            signature: String::new(),
            redacted: Vec::new(),
        });
        let Block::Reasoning { text, signature, redacted } = block else { return };
        if let Some(thought) = more["text"].as_str().filter(|text| !text.is_empty()) {
            sink(Delta::Reasoning(thought));
            text.push_str(thought);
        }
        signature.extend(more["signature"].as_str());
        // Each piece is padded, so they cannot be joined as text.
        if let Some(piece) = more["redactedContent"].as_str() {
            redacted.extend(BASE64_STANDARD.decode(piece).unwrap_or_default());
        }
    }
}

impl Decoder for StreamDecoder {
    fn feed(&mut self, data: &str, sink: Sink) -> Result<Flow, ModelError> {
        let frame: BTreeMap<String, Value> = parse_frame(data)?;
        let Some((kind, event)) = frame.first_key_value() else { return Ok(Flow::KeepAlive) };
        let index = event["contentBlockIndex"].as_u64().unwrap_or(0);
        match kind.as_str() {
            "contentBlockStart" => self.open(index, &event["start"], sink),
            "contentBlockDelta" => self.extend(index, &event["delta"], sink),
            "messageStop" => {
                let reason = event["stopReason"].as_str().unwrap_or_default();
                self.stop = Some(stop_reason::stop_or_done(reason, None, sink)?);
                self.met_stop_sequence = reason == "stop_sequence";
            }
            "metadata" => self.usage = Some(read_usage(&event["usage"])),
            "exception" => return Err(ModelError::from_json(event, status_of(event))),
            "messageStart" | "contentBlockStop" => {}
            _ => return Ok(Flow::KeepAlive),
        }
        Ok(if self.stop.is_some() && self.usage.is_some() { Flow::End } else { Flow::Progress })
    }

    fn received(&self) -> Received {
        let length = |block: &Block| match block {
            Block::Text(text) | Block::Reasoning { text, .. } => text.len(),
            Block::Call { name, input, .. } => name.len() + input.len(),
            Block::Unused => 0,
        };
        let bytes = self.blocks.values().map(length).sum();
        Received { usage: self.usage.unwrap_or_default(), bytes, ..Received::default() }
    }

    fn finish(self: Box<Self>) -> Result<ModelReply, ModelError> {
        let stop = self.stop.ok_or_else(ModelError::cut_short)?;
        let has_unused = self.blocks.values().any(|block| matches!(block, Block::Unused));
        let parts = self.blocks.into_values().filter_map(Block::into_part).chain(self.sources);
        let mut reply = stop_reason::reply(parts.collect(), stop, self.usage.unwrap_or_default());
        // Another attempt would end in the same way.
        reply.is_empty &= !self.met_stop_sequence && !has_unused;
        Ok(reply)
    }
}

impl Block {
    fn into_part(self) -> Option<Part> {
        Some(match self {
            Self::Text(text) => Part::text(text),
            Self::Reasoning { text, signature, redacted } => {
                // Models that do not sign their reasoning refuse to be sent it.
                let echo = if !redacted.is_empty() {
                    json!({"redactedContent": BASE64_STANDARD.encode(redacted)})
                } else if !signature.is_empty() {
                    json!({"signature": signature})
                } else {
                    Value::Null
                };
                Part::Reasoning { text, echo }
            }
            Self::Call { id, name, input } => {
                let arguments = Arguments::parse(&input);
                Part::ToolCall(ToolCall { id, name, arguments, echo: Value::Null })
            }
            Self::Unused => return None,
        })
    }
}

/// Bedrock's `inputTokens` leaves out what was cached.
fn read_usage(usage: &Value) -> Usage {
    let cache_read_tokens = tokens(&usage["cacheReadInputTokens"]);
    let cache_write_tokens = tokens(&usage["cacheWriteInputTokens"]);
    let cached = cache_read_tokens.saturating_add(cache_write_tokens);
    Usage {
        input_tokens: tokens(&usage["inputTokens"]).saturating_add(cached),
        output_tokens: tokens(&usage["outputTokens"]),
        cache_read_tokens,
        cache_write_tokens,
    }
}

/// The status that the same exception has outside a stream.
fn status_of(exception: &Value) -> Option<u16> {
    match exception["type"].as_str()? {
        "validationException" => Some(400),
        "throttlingException" => Some(429),
        "internalServerException" => Some(500),
        "serviceUnavailableException" => Some(503),
        _ => None,
    }
}
