//! Chat Completions: the event stream, as loosely as compatible servers write it.

use serde::Deserialize;
use serde_json::{Value, json};

use crate::message::{Arguments, Part, Stop, ToolCall, Usage};
use crate::model::billing::Received;
use crate::model::wire::decoder::{
    Decoder, Flow, arguments_text, cite, parse_frame, reported_cost, tokens,
};
use crate::model::wire::json::list;
use crate::model::wire::stop_reason;
use crate::model::{Delta, ModelError, ModelReply, Sink};

#[derive(Default, Deserialize)]
#[serde(default)]
struct Frame {
    choices: Option<Vec<Choice>>,
    usage: Value,
    x_groq: Value,
    error: Value,
    /// Only an error that is the whole frame has one.
    message: Value,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Choice {
    delta: Option<FrameDelta>,
    finish_reason: Option<String>,
    usage: Value,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct FrameDelta {
    content: Value,
    refusal: Option<String>,
    reasoning: Value,
    reasoning_content: Value,
    reasoning_details: Option<Vec<Value>>,
    tool_calls: Option<Vec<Value>>,
    annotations: Option<Vec<Value>>,
    images: Option<Vec<Value>>,
}

impl FrameDelta {
    /// Some servers send empty deltas as their pings.
    fn is_empty(&self) -> bool {
        let texts = [&self.content, &self.reasoning, &self.reasoning_content];
        let lists = [&self.reasoning_details, &self.tool_calls, &self.annotations, &self.images];
        texts.iter().all(|text| text.is_null() || **text == "")
            && lists.iter().all(|list| list.as_ref().is_none_or(Vec::is_empty))
            && self.refusal.as_ref().is_none_or(String::is_empty)
    }
}

/// A tool call, as far as its fragments have arrived.
#[derive(Default)]
struct PendingCall {
    index: Option<u64>,
    id: String,
    name: String,
    arguments: String,
    extra_content: Value,
}

/// Some servers leave a model's reasoning in its text, inside a leading `<think>` element.
#[derive(Clone, Copy, Default, PartialEq)]
enum ThinkTag {
    #[default]
    Undecided,
    Thinking,
    /// No tag has opened, so it is reasoning only if one closes.
    PresumedThinking,
    Answering,
}

#[derive(Default)]
pub struct StreamDecoder {
    /// The model's earlier replies began inside a `<think>` that its chat template had opened.
    pub starts_in_reasoning: bool,
    text: String,
    think_tag: ThinkTag,
    /// Content that may be the start of a tag.
    held: String,
    reasoning: String,
    reasoning_field: Option<&'static str>,
    reasoning_details: Vec<Value>,
    refusal: String,
    calls: Vec<PendingCall>,
    sources: Vec<Part>,
    usage: Usage,
    reported_usd: Option<f64>,
    stop: Option<Stop>,
}

impl Decoder for StreamDecoder {
    fn feed(&mut self, data: &str, sink: Sink) -> Result<Flow, ModelError> {
        if data.trim() == "[DONE]" {
            self.end_content(sink);
            if self.stop.is_none() && (!self.text.is_empty() || !self.calls.is_empty()) {
                self.stop = Some(stop_reason::assume_done(sink));
            }
            return Ok(Flow::End);
        }
        let frame: Frame = parse_frame(data)?;
        let is_bare_error = frame.message.is_string() && frame.choices.is_none();
        if !frame.error.is_null() || is_bare_error {
            return Err(ModelError::from_event(&parse_frame(data)?));
        }
        let choice = frame.choices.and_then(|all| all.into_iter().next()).unwrap_or_default();
        // Frames before and after the one that counts may hold zeros.
        let candidates = [&frame.usage, &frame.x_groq["usage"], &choice.usage].into_iter();
        let mut counted = candidates.filter(|usage| usage.is_object()).map(read_usage);
        if let Some(usage) = counted.find(|usage| usage.total() > 0) {
            self.usage = usage;
            self.reported_usd = reported_cost(&frame.usage);
        }
        let mut flow = Flow::KeepAlive;
        if let Some(delta) = choice.delta
            && !delta.is_empty()
        {
            self.apply(delta, sink);
            flow = Flow::Progress;
        }
        let Some(reason) = choice.finish_reason.filter(|reason| !reason.is_empty()) else {
            return Ok(flow);
        };
        let stop = stop_reason::stop_or_done(&reason, None, sink)?;
        // A gateway may add a `stop` to the frame that carries the usage, whatever came before it.
        if matches!(self.stop, None | Some(Stop::Done)) {
            self.stop = Some(stop);
        }
        self.end_content(sink);
        Ok(Flow::Progress)
    }

    fn received(&self) -> Received {
        let calls: usize = self.calls.iter().map(|it| it.name.len() + it.arguments.len()).sum();
        let texts = self.text.len() + self.held.len() + self.reasoning.len() + self.refusal.len();
        Received {
            usage: self.usage,
            bytes: calls + texts,
            reported_usd: self.reported_usd,
            is_free: false,
        }
    }

    fn finish(self: Box<Self>) -> Result<ModelReply, ModelError> {
        let stream = *self;
        let stop = stream.stop.ok_or_else(ModelError::cut_short)?;
        let mut parts = Vec::new();
        if !stream.reasoning.is_empty() || !stream.reasoning_details.is_empty() {
            let echo = if !stream.reasoning_details.is_empty() {
                json!({"details": stream.reasoning_details})
            } else if let Some(field) = stream.reasoning_field {
                json!({"field": field})
            } else {
                Value::Null
            };
            parts.push(Part::Reasoning { text: stream.reasoning, echo });
        }
        if !stream.text.is_empty() {
            parts.push(Part::text(stream.text));
        }
        for call in stream.calls {
            parts.push(Part::ToolCall(ToolCall {
                id: call.id,
                name: call.name,
                arguments: Arguments::parse(&call.arguments),
                echo: call.extra_content,
            }));
        }
        parts.extend(stream.sources);
        let stop = if stream.refusal.is_empty() { stop } else { Stop::Refused(stream.refusal) };
        Ok(stop_reason::reply(parts, stop, stream.usage))
    }
}

fn read_usage(usage: &Value) -> Usage {
    let details = &usage["prompt_tokens_details"];
    let mut input_tokens = tokens(&usage["prompt_tokens"]);
    let output_tokens = tokens(&usage["completion_tokens"]);
    let total = tokens(&usage["total_tokens"]);
    // Mistral counts a prompt's audio only in the total.
    let unexplained = total.saturating_sub(input_tokens).saturating_sub(output_tokens);
    if unexplained == tokens(&details["audio_tokens"]) {
        input_tokens += unexplained;
    }
    let cached =
        [&details["cached_tokens"], &usage["cached_tokens"], &usage["prompt_cache_hit_tokens"]];
    Usage {
        input_tokens,
        // Google counts reasoning only in the total.
        output_tokens: output_tokens.max(total.saturating_sub(input_tokens)),
        cache_read_tokens: cached.into_iter().map(tokens).max().unwrap_or(0),
        cache_write_tokens: tokens(&details["cache_write_tokens"]),
    }
}

impl StreamDecoder {
    fn apply(&mut self, delta: FrameDelta, sink: Sink) {
        let fields =
            [("reasoning_content", &delta.reasoning_content), ("reasoning", &delta.reasoning)];
        for (field, value) in fields {
            if let Some(text) = non_empty(value) {
                self.reasoning_field = Some(field);
                self.add_reasoning(text, sink);
                break;
            }
        }
        // Most servers that send details repeat their text in a field of its own.
        if self.reasoning_field.is_none() {
            for detail in delta.reasoning_details.iter().flatten() {
                self.add_reasoning(detail["text"].as_str().unwrap_or_default(), sink);
            }
        }
        match &delta.content {
            Value::String(text) => self.add_content(text, sink),
            Value::Array(parts) => {
                for part in parts {
                    self.add_part(part, sink);
                }
            }
            _ => {}
        }
        if delta.images.is_some_and(|images| !images.is_empty()) {
            stop_reason::warn_of_unused("images", sink);
        }
        self.refusal.extend(delta.refusal);
        for detail in delta.reasoning_details.into_iter().flatten() {
            self.add_detail(detail);
        }
        for fragment in delta.tool_calls.iter().flatten() {
            self.add_call_fragment(fragment, sink);
        }
        for note in delta.annotations.iter().flatten() {
            cite(&mut self.sources, &note["url_citation"]["title"], &note["url_citation"]["url"]);
        }
    }

    fn add_reasoning(&mut self, text: &str, sink: Sink) {
        if !text.is_empty() {
            self.reasoning.push_str(text);
            sink(Delta::Reasoning(text));
        }
    }

    /// Mistral sends its content as a list of parts.
    fn add_part(&mut self, part: &Value, sink: Sink) {
        if let Some(text) = part["text"].as_str() {
            self.add_content(text, sink);
        } else if part["type"] == "thinking" {
            for thought in list(&part["thinking"]) {
                self.add_reasoning(thought["text"].as_str().unwrap_or_default(), sink);
            }
        } else if let Some(kind) = part["type"].as_str() {
            stop_reason::warn_of_unused(kind, sink);
        }
    }

    fn add_content(&mut self, text: &str, sink: Sink) {
        const OPEN: &str = "<think>";
        const CLOSE: &str = "</think>";
        self.held.push_str(text);
        if self.think_tag == ThinkTag::Undecided {
            match self.held.trim_start() {
                start if start.starts_with(OPEN) => {
                    self.held = start[OPEN.len()..].into();
                    self.think_tag = ThinkTag::Thinking;
                }
                start if OPEN.starts_with(start) => return,
                _ if self.starts_in_reasoning && self.reasoning.is_empty() => {
                    self.think_tag = ThinkTag::PresumedThinking
                }
                _ => self.think_tag = ThinkTag::Answering,
            }
        }
        if matches!(self.think_tag, ThinkTag::Thinking | ThinkTag::PresumedThinking) {
            let Some(end) = self.held.find(CLOSE) else {
                // The last few bytes may be the start of the closing tag.
                let certain = self.held.len().saturating_sub(CLOSE.len());
                return self.release(self.held.floor_char_boundary(certain), sink);
            };
            self.release(end, sink);
            self.held.drain(..CLOSE.len());
            self.think_tag = ThinkTag::Answering;
        }
        if self.text.is_empty() && !self.reasoning.is_empty() {
            // Blank lines between the reasoning and the answer belong to neither.
            self.held = self.held.trim_start_matches('\n').to_owned();
        }
        self.release(self.held.len(), sink);
    }

    fn end_content(&mut self, sink: Sink) {
        // No tag closed, so the model answered without reasoning, unless it was cut off.
        if self.think_tag == ThinkTag::PresumedThinking && self.stop != Some(Stop::MaxTokens) {
            self.held.insert_str(0, &std::mem::take(&mut self.reasoning));
            self.think_tag = ThinkTag::Answering;
        }
        self.release(self.held.len(), sink);
    }

    /// Passes on the first `length` bytes of what is held.
    fn release(&mut self, length: usize, sink: Sink) {
        let text = &self.held[..length];
        match self.think_tag {
            _ if text.is_empty() => {}
            ThinkTag::Thinking | ThinkTag::PresumedThinking => {
                sink(Delta::Reasoning(text));
                self.reasoning.push_str(text);
            }
            ThinkTag::Undecided | ThinkTag::Answering => {
                sink(Delta::Text(text));
                self.text.push_str(text);
            }
        }
        self.held.drain(..length);
    }

    /// OpenRouter streams each reasoning block in pieces and wants it back whole.
    fn add_detail(&mut self, detail: Value) {
        let continues = |last: &&mut Value| {
            last["type"] == detail["type"]
                && last["index"] == detail["index"]
                && detail["data"].is_null()
        };
        let (Some(Value::Object(last)), Some(more)) =
            (self.reasoning_details.last_mut().filter(continues), detail.as_object())
        else {
            return self.reasoning_details.push(detail);
        };
        for (key, value) in more.iter().filter(|(_, value)| !value.is_null() && **value != "") {
            match (key.as_str(), last.get_mut(key)) {
                ("text" | "summary", Some(Value::String(so_far))) => {
                    so_far.push_str(value.as_str().unwrap_or_default())
                }
                _ => {
                    last.insert(key.clone(), value.clone());
                }
            }
        }
    }

    fn add_call_fragment(&mut self, json: &Value, sink: Sink) {
        let fragment = CallFragment {
            index: json["index"].as_u64(),
            id: non_empty(&json["id"]),
            name: non_empty(&json["function"]["name"]),
            arguments: &arguments_text(&json["function"]["arguments"]),
        };
        let position = match self.call_of(&fragment) {
            Some(position) if !fragment.begins_call_after(&self.calls[position]) => position,
            _ => {
                self.calls.push(PendingCall { index: fragment.index, ..PendingCall::default() });
                self.calls.len() - 1
            }
        };
        let call = &mut self.calls[position];
        call.arguments.push_str(fragment.arguments);
        if call.id.is_empty() {
            call.id = fragment.id.unwrap_or_default().into();
        }
        if let Some(name) = fragment.name {
            call.name = name.into();
        }
        sink(Delta::Call { name: &call.name, arguments: &call.arguments });
        if !json["extra_content"].is_null() {
            call.extra_content = json["extra_content"].clone();
        }
    }

    /// A fragment belongs to the call with its id, else its index, else the latest call.
    fn call_of(&self, fragment: &CallFragment) -> Option<usize> {
        let index_fits = |call: &PendingCall| {
            fragment.index.is_none() || call.index.is_none() || call.index == fragment.index
        };
        let has_its_id = |call: &PendingCall| fragment.id == Some(&call.id) && index_fits(call);
        if let Some(position) = self.calls.iter().rposition(has_its_id) {
            return Some(position);
        }
        let position = self.calls.iter().rposition(index_fits)?;
        let is_another_call = fragment.id.is_some()
            && fragment.name.is_some()
            && !self.calls[position].name.is_empty();
        if is_another_call { None } else { Some(position) }
    }
}

/// One event's piece of a tool call. Servers differ in which fields they repeat or leave out.
struct CallFragment<'a> {
    index: Option<u64>,
    id: Option<&'a str>,
    name: Option<&'a str>,
    arguments: &'a str,
}

impl CallFragment<'_> {
    /// A name that arrives for a call that is already whole begins another call.
    fn begins_call_after(&self, call: &PendingCall) -> bool {
        let Some(name) = self.name else { return false };
        if call.name.is_empty() {
            return false;
        }
        if name != call.name {
            return true;
        }
        !self.arguments.trim().is_empty() && serde_json::from_str::<Value>(&call.arguments).is_ok()
    }
}

fn non_empty(value: &Value) -> Option<&str> {
    value.as_str().filter(|text| !text.is_empty())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::message::Message;

    fn decode(deltas: impl IntoIterator<Item = Value>) -> Message {
        let mut stream = Box::<StreamDecoder>::default();
        let frames = deltas.into_iter().map(|delta| json!({"choices": [{"delta": delta}]}));
        for frame in frames.chain([json!({"choices": [{"finish_reason": "stop"}]})]) {
            assert!(stream.feed(&frame.to_string(), &mut |_| {}).is_ok());
        }
        stream.finish().unwrap().message
    }

    fn calls(fragments: Value) -> Vec<String> {
        let deltas =
            fragments.as_array().unwrap().iter().map(|fragment| json!({"tool_calls": [fragment]}));
        decode(deltas)
            .calls()
            .map(|call| format!("{} {} {}", call.id, call.name, call.arguments.to_json()))
            .collect()
    }

    #[test]
    fn interleaved_fragments_find_their_calls_and_empty_fields_overwrite_nothing() {
        let fragments = json!([
            {"index": 0, "id": "x", "function": {"name": "a", "arguments": "{\"n\""}},
            {"index": 1, "id": "y", "function": {"name": "b"}},
            {"index": 0, "id": "", "function": {"name": "", "arguments": ":1}"}},
            {"id": "y", "function": {"name": "b", "arguments": "{}"}},
        ]);
        assert_eq!(calls(fragments), [r#"x a {"n":1}"#, "y b {}"]);
    }

    #[test]
    fn whole_calls_that_share_an_index_stay_apart() {
        let whole =
            |id| json!({"index": 0, "id": id, "function": {"name": "a", "arguments": {"n": 1}}});
        assert_eq!(
            calls(json!([whole(json!("x")), whole(json!("y")), whole(json!(null))])).len(),
            3
        );
    }

    #[test]
    fn reasoning_is_kept_from_content_parts_and_from_details() {
        let part = json!({"type": "thinking", "thinking": [{"type": "text", "text": "hm"}]});
        let details = json!([{"type": "reasoning.text", "text": "hm"}]);
        for delta in [
            json!({"content": [part]}),
            json!({"reasoning_details": details}),
            json!({"reasoning_details": details, "reasoning": "hm"}),
        ] {
            let parts = decode([delta]).parts;
            assert!(
                matches!(&parts[..], [Part::Reasoning { text, .. }] if text == "hm"),
                "{parts:?}"
            );
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]
        #[test]
        fn inline_thinking_is_split_off_however_it_is_chunked(size in 1_usize..12, thought in "[a<é/ ]{1,20}", answer in "[a<é>]{1,20}") {
            let characters: Vec<char> = format!("<think>{thought}</think>\n\n{answer}").chars().collect();
            let message = decode(characters.chunks(size).map(|piece| json!({"content": String::from_iter(piece)})));
            prop_assert_eq!(message.parts, [Part::Reasoning { text: thought, echo: Value::Null }, Part::text(answer)]);
        }
    }
}
