//! The Responses API: the event stream. Deltas are only shown; the reply is made of whole items.

use std::borrow::Cow;

use serde::Deserialize;
use serde_json::{Value, json};

use crate::message::{Arguments, Part, Stop, ToolCall, Usage};
use crate::model::billing::Received;
use crate::model::wire::decoder::{
    Decoder, Flow, PARAGRAPH, arguments_text, cite, parse_frame, reported_cost, tokens,
};
use crate::model::wire::json::{list, put, text_of};
use crate::model::wire::{hosted, stop_reason};
use crate::model::{Delta, ModelError, ModelReply, Sink};

/// xAI reports the searches that it ran itself as function calls.
const RUN_BY_SERVER: [&str; 4] =
    ["x_keyword_search", "x_semantic_search", "x_user_search", "x_thread_fetch"];

/// The kinds of item that become parts of a reply.
const USED_ITEMS: [&str; 4] = ["reasoning", "message", "function_call", "web_search_call"];

#[derive(Default, Deserialize)]
#[serde(default)]
struct Frame<'a> {
    #[serde(rename = "type", borrow)]
    kind: Cow<'a, str>,
    delta: Value,
    summary_index: Option<u64>,
    item: Value,
    response: Value,
    error: Value,
}

#[derive(Default)]
pub struct StreamDecoder {
    items: Vec<Value>,
    /// Kept for servers that end without ever sending the whole message.
    streamed_text: String,
    /// The length of all deltas, of whatever kind.
    streamed_bytes: usize,
    /// The latest call, only to show it as it arrives. The reply is made of whole items.
    call_name: String,
    call_arguments: String,
    usage: Usage,
    reported_usd: Option<f64>,
    /// How it ended, and the final response.
    end: Option<(Stop, Value)>,
}

impl Decoder for StreamDecoder {
    fn feed(&mut self, data: &str, sink: Sink) -> Result<Flow, ModelError> {
        if data.trim() == "[DONE]" {
            return Ok(Flow::End);
        }
        let frame: Frame = parse_frame(data)?;
        let delta = frame.delta.as_str().unwrap_or_default();
        self.streamed_bytes += delta.len();
        match frame.kind.strip_prefix("response.").unwrap_or(&frame.kind) {
            "output_text.delta" => {
                sink(Delta::Text(delta));
                self.streamed_text.push_str(delta);
            }
            "reasoning_summary_text.delta" | "reasoning_text.delta" | "reasoning.delta" => {
                sink(Delta::Reasoning(delta))
            }
            "reasoning_summary_part.added" if frame.summary_index > Some(0) => {
                sink(Delta::Reasoning(PARAGRAPH))
            }
            "output_item.added"
                if frame.item["type"] == "message" && !self.streamed_text.is_empty() =>
            {
                sink(Delta::Text(PARAGRAPH))
            }
            "output_item.added" if frame.item["type"] == "function_call" => {
                self.call_name = frame.item["name"].as_str().unwrap_or_default().into();
                self.call_arguments.clear();
            }
            "function_call_arguments.delta" => {
                self.call_arguments.push_str(delta);
                sink(Delta::Call { name: &self.call_name, arguments: &self.call_arguments });
            }
            "output_item.added" => {
                if let Some(tool) = hosted::called_tool(&frame.item) {
                    sink(Delta::HostedCall(&tool));
                }
            }
            "mcp_list_tools.failed" => {
                sink(Delta::Warning("the provider could not list an MCP server's tools"))
            }
            "output_item.done" => self.items.push(frame.item),
            kind @ ("completed" | "incomplete" | "done" | "failed" | "cancelled") => {
                self.usage = read_usage(&frame.response["usage"]);
                self.reported_usd = reported_cost(&frame.response["usage"]);
                self.end = Some((stop(kind, &frame.response)?, frame.response));
                for kind in self.unused_items() {
                    stop_reason::warn_of_unused(kind, sink);
                }
                return Ok(Flow::End);
            }
            kind if kind == "error" || !frame.error.is_null() => {
                return Err(ModelError::from_event(&parse_frame(data)?));
            }
            "ping" | "keepalive" | "queued" | "in_progress" | "" => return Ok(Flow::KeepAlive),
            _ => {}
        }
        Ok(Flow::Progress)
    }

    fn received(&self) -> Received {
        // Some servers send whole items and no deltas.
        let item_bytes = |item: &Value| {
            joined(&item["content"], "").len() + arguments_text(&item["arguments"]).len()
        };
        let whole: usize = self.output().iter().map(item_bytes).sum();
        // A program that runs at the provider makes its calls without the model.
        let is_from_program = |item: &Value| item["caller"]["type"] == "program";
        let is_free = !self.output().is_empty() && self.output().iter().all(is_from_program);
        Received {
            usage: self.usage,
            bytes: whole.max(self.streamed_bytes),
            reported_usd: self.reported_usd,
            is_free,
        }
    }

    fn finish(self: Box<Self>) -> Result<ModelReply, ModelError> {
        let Some((stop, _)) = &self.end else { return Err(ModelError::cut_short()) };
        let mut stop = stop.clone();
        let has_text = |parts: &[Part]| parts.iter().any(|part| matches!(part, Part::Text { .. }));
        let mut parts = Vec::new();
        let mut sources = Vec::new();
        for item in self.output() {
            let mut echo = Value::Null;
            put(&mut echo, "id", &item["id"]);
            match item["type"].as_str() {
                Some("reasoning") => parts.push(reasoning(item)),
                Some("message") => {
                    for content in list(&item["content"]) {
                        for note in list(&content["annotations"]) {
                            cite(&mut sources, &note["title"], &note["url"]);
                        }
                        if content["type"] == "refusal" {
                            stop = Stop::Refused(text_of(&content["refusal"]));
                        }
                    }
                    if has_text(&parts) {
                        parts.push(Part::text(PARAGRAPH));
                    }
                    put(&mut echo, "phase", &item["phase"]);
                    parts.push(Part::Text { text: joined(&item["content"], ""), echo });
                }
                Some("function_call")
                    if !RUN_BY_SERVER.iter().any(|name| item["name"] == *name) =>
                {
                    let arguments = Arguments::parse(&arguments_text(&item["arguments"]));
                    let id = text_of(&item["call_id"]);
                    let name = text_of(&item["name"]);
                    parts.push(Part::ToolCall(ToolCall { id, name, arguments, echo }));
                }
                Some("web_search_call") => parts.push(Part::Native { echo: item.clone() }),
                _ if hosted::is_hosted(item) => parts.push(Part::Native { echo: item.clone() }),
                _ => {}
            }
        }
        if !self.streamed_text.is_empty() && !has_text(&parts) {
            let first_call = parts.iter().position(|part| matches!(part, Part::ToolCall(_)));
            parts.insert(first_call.unwrap_or(parts.len()), Part::text(&self.streamed_text));
        }
        parts.extend(sources);
        let mut reply = stop_reason::reply(parts, stop, self.usage);
        // The model did answer, with something that has been reported as left out.
        reply.is_empty &= self.unused_items().next().is_none();
        Ok(reply)
    }
}

impl StreamDecoder {
    /// The items that were streamed, or those of the final response if it has more.
    fn output(&self) -> &[Value] {
        let listed = self.end.as_ref().and_then(|(_, response)| response["output"].as_array());
        match listed {
            Some(listed) if listed.len() > self.items.len() => listed,
            _ => &self.items,
        }
    }

    fn unused_items(&self) -> impl Iterator<Item = &str> {
        let items = self.output().iter().filter(|item| !hosted::is_hosted(item));
        let kinds = items.filter_map(|item| item["type"].as_str());
        kinds.filter(|kind| !USED_ITEMS.contains(kind))
    }
}

fn read_usage(usage: &Value) -> Usage {
    Usage {
        input_tokens: tokens(&usage["input_tokens"]),
        output_tokens: tokens(&usage["output_tokens"]),
        cache_read_tokens: tokens(&usage["input_tokens_details"]["cached_tokens"]),
        cache_write_tokens: tokens(&usage["input_tokens_details"]["cache_write_tokens"]),
    }
}

/// Either the last event's name or the response's status may be what says how it ended.
fn stop(event: &str, response: &Value) -> Result<Stop, ModelError> {
    let is = |state: &str| event == state || response["status"] == state;
    if is("failed") || is("cancelled") {
        return Err(match &response["error"] {
            Value::Null => ModelError::transient("the provider gave up on the reply"),
            error => ModelError::from_json(error, None),
        });
    }
    Ok(match response["incomplete_details"]["reason"].as_str().filter(|it| !it.is_empty()) {
        Some(reason) => stop_reason::stop(reason, None)?.unwrap_or(Stop::MaxTokens),
        None if is("incomplete") => Stop::MaxTokens,
        None => Stop::Done,
    })
}

fn joined(parts: &Value, separator: &str) -> String {
    list(parts).filter_map(|part| part["text"].as_str()).collect::<Vec<_>>().join(separator)
}

/// An item can go back only if it carries its content, since nothing is stored on the server.
fn reasoning(item: &Value) -> Part {
    let summary = joined(&item["summary"], "\n\n");
    let content = joined(&item["content"], "");
    let mut echo = Value::Null;
    if item["encrypted_content"].is_string() || !content.is_empty() {
        echo = json!({"type": "reasoning", "summary": list(&item["summary"]).collect::<Vec<_>>()});
        for key in ["id", "encrypted_content", "content"] {
            put(&mut echo, key, &item[key]);
        }
    }
    Part::Reasoning { text: if summary.is_empty() { content } else { summary }, echo }
}
