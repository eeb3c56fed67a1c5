//! Checks a decoded reply for the faults that servers of open models let through.
//!
//! Such a server has to parse reasoning and tool calls out of the model's raw text, and may fail
//! to. It may also truncate a prompt or an answer to fit its context window, and not say so.

use std::sync::atomic::Ordering;

use serde_json::Value;

use super::turns::{AssistantPart, Content, WireTurn};
use super::{Call, stop_reason};
use crate::message::{Part, Stop, ToolSpec};
use crate::model::provider::{Api, ProviderQuirk};
use crate::model::{Delta, ErrorKind, ModelError, ModelReply, Sink, is_blank};

const BYTES_PER_TOKEN: usize = 4;
/// Below this, a count that is lower than the estimate is more likely a server's sloppiness.
const SMALLEST_CUT_PROMPT: u64 = 1000;

/// How the chat templates of open models begin a tool call.
const CALL_MARKERS: [&str; 9] = [
    "<tool_call>",
    "<function=",
    "<function_call>",
    "<invoke name=",
    "[TOOL_CALLS]",
    "[TOOL_REQUEST]",
    "<|tool_call",
    "<|python_tag|>",
    "<｜tool▁call",
];

impl Call<'_> {
    /// Moves leaked reasoning out of the text, and marks an answer that was truncated. Fails if the
    /// text holds a tool call that the server did not parse.
    pub fn check_reply(&self, mut reply: ModelReply, sink: Sink) -> Result<ModelReply, ModelError> {
        let provider = self.remote.provider;
        let is_self_hosted = self.model.is_self_hosted();
        let hosts_open_models = provider.api == Api::Chat && !provider.has(ProviderQuirk::OpenAi);
        if !is_self_hosted && !hosts_open_models {
            return Ok(reply);
        }
        if split_off_reasoning(&mut reply.message.parts) {
            self.remote.learned.starts_in_reasoning.store(true, Ordering::Relaxed);
            reply.is_empty = reply.stop == Stop::Done && is_blank(&reply.message);
        }
        if is_self_hosted {
            self.check_for_cut_answer(&mut reply, sink);
        }
        if reply.stop == Stop::Done
            && reply.message.calls().next().is_none()
            && let Some(tool) = self.call_in_text(&reply.message.text())
        {
            let what = format!("the model wrote a call to `{tool}` as text, so it was not made");
            return Err(ModelError::new(ErrorKind::BadToolCall, what));
        }
        Ok(reply)
    }

    fn check_for_cut_answer(&self, reply: &mut ModelReply, sink: Sink) {
        let usage = reply.usage;
        let filled_window = self.model.served_window().filter(|window| usage.total() >= *window);
        if let Some(window) = filled_window {
            sink(Delta::Warning(&format!(
                "{} filled its server's context window of {window} tokens, so its answer may be \
                 cut or have lost sight of the prompt; start the server with a larger window",
                self.model.id
            )));
        }
        let is_limit_sent = !self.refused.fields.contains(&"max_output_tokens");
        let limit =
            self.params.max_tokens.filter(|_| is_limit_sent).map(|limit| limit.get() as u64);
        let is_at_limit = limit.is_some_and(|limit| usage.output_tokens >= limit);
        // llama.cpp says `completed` on this API, however the reply ended.
        if self.remote.provider.api == Api::Responses
            && reply.stop == Stop::Done
            && (is_at_limit || filled_window.is_some())
        {
            reply.stop = Stop::MaxTokens;
            reply.is_empty = false;
            stop_reason::break_last_call(&mut reply.message.parts);
        }
    }

    /// Warns if the server counted far fewer tokens than it was sent.
    pub fn warn_of_cut_prompt(&self, reply: &ModelReply, sink: Sink) {
        let read = reply.usage.input_tokens;
        let sent = (self.text_bytes() / BYTES_PER_TOKEN) as u64;
        // The estimate is rough, so without the window it takes a wider gap to be sure.
        let is_cut = match self.model.served_window() {
            Some(window) => sent > window && read < sent / 4 * 3,
            None => read >= SMALLEST_CUT_PROMPT && read < sent / 2,
        };
        if is_cut && !reply.is_usage_estimated {
            let warning = format!(
                "{} was sent about {sent} tokens and read only {read}, so its server seems to have \
                 cut the prompt; start the server with a larger context window (for Ollama, set \
                 OLLAMA_CONTEXT_LENGTH)",
                self.model.id
            );
            self.warn_once("a cut prompt", &warning, sink);
        }
    }

    /// The length of the text that every chat template shows to the model.
    fn text_bytes(&self) -> usize {
        let mut bytes = self.request.system.len();
        for tool in &self.tools {
            bytes += tool.name.len() + tool.description.len();
        }
        for turn in &self.turns {
            if let WireTurn::User { results, content } = turn {
                bytes += results.iter().map(|result| result.text.len()).sum::<usize>();
                for item in content {
                    if let Content::Text(text) = item {
                        bytes += text.len();
                    }
                }
            }
            for part in turn.assistant_parts() {
                bytes += match part {
                    AssistantPart::Text { text, .. } => text.len(),
                    AssistantPart::Call { arguments, .. } => arguments.to_json().len(),
                    AssistantPart::Reasoning { .. } | AssistantPart::Native(_) => 0,
                };
            }
        }
        bytes
    }

    /// The offered tool that `text` tries to call.
    fn call_in_text(&self, text: &str) -> Option<&str> {
        // An answer with a schema may have any shape, and quote anything.
        let is_json = || serde_json::from_str::<Value>(text).is_ok();
        if self.request.schema.is_some() && is_json() {
            return None;
        }
        let tool = marked_call(text, &self.tools).or_else(|| bare_call(text, &self.tools))?;
        Some(&tool.name)
    }
}

/// Whether the end of `before` lies inside a code span or a code block.
fn is_in_code(before: &str) -> bool {
    before.matches('`').count() % 2 == 1
}

/// A template's marker outside any code, with a tool's name soon after it.
fn marked_call<'a>(text: &str, tools: &[&'a ToolSpec]) -> Option<&'a ToolSpec> {
    const REACH: usize = 200;
    let mut starts = CALL_MARKERS.iter().flat_map(|marker| text.match_indices(marker));
    starts.find_map(|(start, _)| {
        let call = &text[start..text.floor_char_boundary(start + REACH)];
        let is_name_part = |letter: char| letter.is_alphanumeric() || "_-".contains(letter);
        let mut words = call.split(|letter| !is_name_part(letter));
        let tool = words.find_map(|word| tools.iter().find(|tool| tool.name == word))?;
        if is_in_code(&text[..start]) { None } else { Some(*tool) }
    })
}

/// A reply that is nothing but a call's JSON, perhaps in a code block.
fn bare_call<'a>(text: &str, tools: &[&'a ToolSpec]) -> Option<&'a ToolSpec> {
    let text = text.trim().trim_matches('`').trim_start_matches("json");
    let json: Value = serde_json::from_str(text).ok()?;
    let call = json.get(0).unwrap_or(&json);
    let call = call.get("function").filter(|it| it.is_object()).unwrap_or(call);
    call.get("arguments").or(call.get("parameters"))?;
    tools.iter().copied().find(|tool| call["name"] == *tool.name)
}

/// Makes reasoning of the text before a `</think>` that nothing opened. Returns whether it did.
fn split_off_reasoning(parts: &mut Vec<Part>) -> bool {
    let Some(Part::Text { text, .. }) = parts.first_mut() else { return false };
    let Some((thought, answer)) = text.split_once("</think>") else { return false };
    let is_quoted = is_in_code(thought) || thought.ends_with([' ', '"', '\'', '(']);
    if is_quoted || thought.contains("<think>") {
        return false;
    }
    let reasoning = Part::Reasoning { text: thought.trim().into(), echo: Value::Null };
    *text = answer.trim_start_matches('\n').into();
    parts.insert(0, reasoning);
    true
}
