//! Anthropic's Messages API: the event stream.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::{Value, json};

use super::history::CONTAINER;
use crate::message::{Arguments, Part, Stop, ToolCall, Usage};
use crate::model::billing::Received;
use crate::model::wire::decoder::{Decoder, Flow, PARAGRAPH, cite, parse_frame, tokens};
use crate::model::wire::json::{put, text_of};
use crate::model::wire::{hosted, stop_reason};
use crate::model::{Delta, ModelError, ModelReply, Sink};

#[derive(Default, Deserialize)]
#[serde(default)]
struct Frame<'a> {
    #[serde(rename = "type", borrow)]
    kind: Cow<'a, str>,
    index: Option<u64>,
    delta: Option<FrameDelta>,
    content_block: Value,
    message: Value,
    usage: Value,
    error: Value,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct FrameDelta {
    text: Option<String>,
    thinking: Option<String>,
    partial_json: Option<String>,
    signature: Option<String>,
    citation: Value,
    stop_reason: Option<String>,
    stop_details: Value,
    container: Value,
}

/// One content block, as far as it has arrived.
#[derive(Default)]
struct Block {
    /// The block as its `content_block_start` event gave it.
    start: Value,
    /// Text, thinking or a tool's arguments.
    streamed: String,
    signature: String,
    citations: Vec<Value>,
    /// Something, such as a search, lies between this text and the text before it.
    follows_a_gap: bool,
}

#[derive(Default)]
pub struct StreamDecoder {
    /// The answer comes as a forced tool call.
    pub answers_by_tool: bool,
    blocks: BTreeMap<u64, Block>,
    /// As the API counts it: `input_tokens` leaves out what was cached.
    usage: Usage,
    container: Option<String>,
    stop: Option<Stop>,
    met_stop_sequence: bool,
}

impl StreamDecoder {
    /// Counts are cumulative, and a later frame may leave any of them out.
    fn note_usage(&mut self, usage: &Value) {
        for (key, count) in [
            ("input_tokens", &mut self.usage.input_tokens),
            ("output_tokens", &mut self.usage.output_tokens),
            ("cache_read_input_tokens", &mut self.usage.cache_read_tokens),
            ("cache_creation_input_tokens", &mut self.usage.cache_write_tokens),
        ] {
            *count = tokens(&usage[key]).max(*count);
        }
    }

    fn note_container(&mut self, container: &Value) {
        if let Some(id) = container["id"].as_str() {
            self.container = Some(id.into());
        }
    }

    fn open(&mut self, index: u64, start: Value, sink: Sink) {
        let is_text = |block: &Block| block.start["type"] == "text";
        let follows_a_gap = start["type"] == "text"
            && !self.blocks.values().next_back().is_some_and(is_text)
            && self.blocks.values().any(is_text);
        if follows_a_gap {
            sink(Delta::Text(PARAGRAPH));
        }
        if let Some(tool) = hosted::called_tool(&start) {
            sink(Delta::HostedCall(&tool));
        }
        let opening = FrameDelta::deserialize(&start).unwrap_or_default();
        self.blocks.insert(index, Block { start, follows_a_gap, ..Block::default() });
        self.extend(index, opening, sink);
    }

    fn extend(&mut self, index: u64, delta: FrameDelta, sink: Sink) {
        let block = self.blocks.entry(index).or_default();
        if let Some(text) = delta.text.filter(|text| !text.is_empty()) {
            sink(Delta::Text(&text));
            block.streamed.push_str(&text);
        }
        if let Some(thinking) = delta.thinking.filter(|text| !text.is_empty()) {
            sink(Delta::Reasoning(&thinking));
            block.streamed.push_str(&thinking);
        }
        if let Some(json) = delta.partial_json {
            if self.answers_by_tool {
                sink(Delta::Text(&json));
            }
            block.streamed.push_str(&json);
            if let Some(name) = block.start["name"].as_str() {
                sink(Delta::Call { name, arguments: &block.streamed });
            }
        }
        block.signature.extend(delta.signature);
        if !delta.citation.is_null() {
            block.citations.push(delta.citation);
        }
    }
}

impl Decoder for StreamDecoder {
    fn feed(&mut self, data: &str, sink: Sink) -> Result<Flow, ModelError> {
        let frame: Frame = parse_frame(data)?;
        let index = frame.index.unwrap_or(0);
        let delta = frame.delta.unwrap_or_default();
        match &*frame.kind {
            "content_block_delta" => self.extend(index, delta, sink),
            "content_block_start" => self.open(index, frame.content_block, sink),
            "message_start" => {
                self.note_usage(&frame.message["usage"]);
                self.note_container(&frame.message["container"]);
            }
            "message_delta" => {
                self.note_usage(&frame.usage);
                self.note_container(&delta.container);
                if let Some(reason) = &delta.stop_reason {
                    let details = &delta.stop_details;
                    let why = details["explanation"].as_str().or(details["category"].as_str());
                    self.stop = Some(stop_reason::stop_or_done(reason, why, sink)?);
                    self.met_stop_sequence = reason == "stop_sequence";
                }
            }
            "message_stop" => {
                self.stop.get_or_insert_with(|| stop_reason::assume_done(sink));
                return Ok(Flow::End);
            }
            kind if kind == "error" || !frame.error.is_null() => {
                return Err(ModelError::from_event(&parse_frame(data)?));
            }
            "ping" => return Ok(Flow::KeepAlive),
            _ => {}
        }
        Ok(Flow::Progress)
    }

    fn received(&self) -> Received {
        let cached = self.usage.cache_read_tokens.saturating_add(self.usage.cache_write_tokens);
        let input_tokens = self.usage.input_tokens.saturating_add(cached);
        let bytes = self.blocks.values().map(|block| block.streamed.len()).sum();
        Received { usage: Usage { input_tokens, ..self.usage }, bytes, ..Received::default() }
    }

    fn finish(self: Box<Self>) -> Result<ModelReply, ModelError> {
        let usage = self.received().usage;
        let stop = self.stop.ok_or_else(ModelError::cut_short)?;
        let mut parts = Vec::new();
        let mut sources = Vec::new();
        for block in self.blocks.into_values() {
            for citation in &block.citations {
                cite(&mut sources, &citation["title"], &citation["url"]);
            }
            if block.follows_a_gap {
                parts.push(Part::text(PARAGRAPH));
            }
            if self.answers_by_tool && block.start["type"] == "tool_use" {
                parts.push(Part::text(block.tool_input()));
            } else {
                parts.push(block.into_part());
            }
        }
        for part in &mut parts {
            if let Part::Native { echo } = part {
                put(echo, CONTAINER, &self.container);
            }
        }
        parts.extend(sources);
        let mut reply = stop_reason::reply(parts, stop, usage);
        // The user's own stop sequence would end another attempt in the same place.
        reply.is_empty &= !self.met_stop_sequence;
        Ok(reply)
    }
}

impl Block {
    /// A call's arguments, which come whole at the start if none were streamed.
    fn tool_input(&self) -> String {
        if self.streamed.is_empty() {
            self.start["input"].to_string()
        } else {
            self.streamed.clone()
        }
    }

    fn into_part(self) -> Part {
        if self.start["type"] == "tool_use" {
            return Part::ToolCall(ToolCall {
                id: text_of(&self.start["id"]),
                name: text_of(&self.start["name"]),
                arguments: Arguments::parse(&self.tool_input()),
                echo: Value::Null,
            });
        }
        let Self { mut start, streamed, signature, citations, .. } = self;
        match start["type"].as_str().unwrap_or("text") {
            "text" if citations.is_empty() => Part::text(streamed),
            "text" => Part::Text { text: streamed, echo: json!({"citations": citations}) },
            "thinking" if signature.is_empty() => {
                Part::Reasoning { text: streamed, echo: Value::Null }
            }
            "thinking" => Part::Reasoning { text: streamed, echo: json!({"signature": signature}) },
            "redacted_thinking" => Part::Reasoning { text: String::new(), echo: start },
            _ => {
                if !streamed.is_empty() {
                    start["input"] = Arguments::parse(&streamed).to_value();
                }
                Part::Native { echo: start }
            }
        }
    }
}
