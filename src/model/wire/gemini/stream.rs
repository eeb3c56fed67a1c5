//! Gemini: the event stream.

use serde_json::{Value, json};

use crate::message::{Arguments, Media, Part, Stop, ToolCall, Usage};
use crate::model::billing::{Received, text_bytes};
use crate::model::wire::decoder::{Decoder, Flow, arguments_text, cite, parse_frame, tokens};
use crate::model::wire::json::{list, put, text_of};
use crate::model::wire::stop_reason;
use crate::model::{Delta, ModelError, ModelReply, Sink};

#[derive(Default)]
pub struct StreamDecoder {
    parts: Vec<Part>,
    sources: Vec<Part>,
    usage: Usage,
    stop: Option<Stop>,
}

impl Decoder for StreamDecoder {
    fn feed(&mut self, data: &str, sink: Sink) -> Result<Flow, ModelError> {
        let frame: Value = parse_frame(data)?;
        if !frame["error"].is_null() {
            return Err(ModelError::from_event(&frame));
        }
        if let Some(usage) = frame.get("usageMetadata") {
            let sum = |first: &str, second: &str| {
                tokens(&usage[first]).saturating_add(tokens(&usage[second]))
            };
            let usage = Usage {
                input_tokens: sum("promptTokenCount", "toolUsePromptTokenCount"),
                output_tokens: sum("candidatesTokenCount", "thoughtsTokenCount"),
                cache_read_tokens: tokens(&usage["cachedContentTokenCount"]),
                cache_write_tokens: 0,
            };
            // Some frames have the object, but no counts in it.
            if usage.total() > 0 {
                self.usage = usage;
            }
        }
        if let Some(reason) = frame["promptFeedback"]["blockReason"].as_str() {
            self.stop = Some(Stop::Refused(format!("the prompt was blocked ({reason})")));
        }
        let Some(candidate) = frame["candidates"].get(0) else { return Ok(Flow::KeepAlive) };
        for part in list(&candidate["content"]["parts"]) {
            self.add(part, sink);
        }
        for chunk in list(&candidate["groundingMetadata"]["groundingChunks"]) {
            cite(&mut self.sources, &chunk["web"]["title"], &chunk["web"]["uri"]);
        }
        let reason = candidate["finishReason"].as_str();
        if let Some(reason) = reason.filter(|it| !["", "FINISH_REASON_UNSPECIFIED"].contains(it)) {
            // Every good ending is known, and new filters keep being added.
            let unknown = || Stop::Refused(format!("the reply was stopped ({reason})"));
            let stop = stop_reason::stop(reason, candidate["finishMessage"].as_str())?;
            self.stop = Some(stop.unwrap_or_else(unknown));
        }
        Ok(Flow::Progress)
    }

    fn received(&self) -> Received {
        Received { usage: self.usage, bytes: text_bytes(&self.parts), ..Received::default() }
    }

    fn finish(self: Box<Self>) -> Result<ModelReply, ModelError> {
        let stop = self.stop.ok_or_else(ModelError::cut_short)?;
        Ok(stop_reason::reply([self.parts, self.sources].concat(), stop, self.usage))
    }
}

#[derive(Clone, Copy)]
enum TextKind {
    Thought,
    Answer,
}

impl StreamDecoder {
    fn add(&mut self, part: &Value, sink: Sink) {
        let mut echo = Value::Null;
        put(&mut echo, "thoughtSignature", &part["thoughtSignature"]);
        if let Some(call) = part.get("functionCall") {
            put(&mut echo, "id", &call["id"]);
            let arguments = Arguments::parse(&arguments_text(&call["args"]));
            self.parts.push(Part::ToolCall(ToolCall {
                id: text_of(&call["id"]),
                name: text_of(&call["name"]),
                arguments,
                echo,
            }));
        } else if let Some(text) = part["text"].as_str() {
            let kind = if part["thought"] == true { TextKind::Thought } else { TextKind::Answer };
            self.add_text(text, kind, echo, sink);
        } else if let Some(data) = part.get("inlineData") {
            self.parts.push(Part::Media(Media {
                mime: text_of(&data["mimeType"]),
                data: text_of(&data["data"]),
                name: None,
            }));
        } else if !echo.is_null() && part.as_object().is_some_and(|keys| keys.len() == 1) {
            self.add_text("", TextKind::Answer, echo, sink);
        } else if *part != json!({}) {
            self.parts.push(Part::Native { echo: part.clone() });
        }
    }

    /// A signature often comes last, on an empty part, and belongs to the text before it.
    fn add_text(&mut self, more: &str, kind: TextKind, signature: Value, sink: Sink) {
        if !more.is_empty() {
            sink(match kind {
                TextKind::Thought => Delta::Reasoning(more),
                TextKind::Answer => Delta::Text(more),
            });
        }
        match (self.parts.last_mut(), kind) {
            (Some(Part::Reasoning { text, echo }), TextKind::Thought)
            | (Some(Part::Text { text, echo }), TextKind::Answer)
                if echo.is_null() =>
            {
                text.push_str(more);
                *echo = signature;
            }
            _ if more.is_empty() && signature.is_null() => {}
            (_, TextKind::Thought) => {
                self.parts.push(Part::Reasoning { text: more.into(), echo: signature })
            }
            (_, TextKind::Answer) => {
                self.parts.push(Part::Text { text: more.into(), echo: signature })
            }
        }
    }
}
