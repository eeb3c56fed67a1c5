//! Reads a Chat Completions request.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::environment::card::Card;
use crate::environment::schema::Schema;
use crate::message::{Media, Message, Part, Role, attachment};
use crate::runtime::{Task, Tuning};

#[derive(Deserialize)]
pub struct Request {
    pub model: String,
    messages: Vec<Value>,
    stream: Option<bool>,
    #[serde(default)]
    stream_options: Value,
    #[serde(default)]
    response_format: Value,
    #[serde(default)]
    tool_choice: Value,
    n: Option<u64>,
    temperature: Option<f64>,
    top_p: Option<f64>,
    max_tokens: Option<usize>,
    max_completion_tokens: Option<usize>,
    #[serde(default)]
    stop: Value,
}

impl Request {
    pub fn parse(body: &[u8]) -> Result<Self, String> {
        let request: Self = serde_json::from_slice(body)
            .map_err(|error| format!("this is not a chat completion request: {error}"))?;
        if request.n.is_some_and(|choices| choices != 1) {
            return Err("an agent gives one answer, so `n` must be 1".into());
        }
        if request.tool_choice.is_object() || request.tool_choice == "required" {
            return Err("an agent calls only its own tools; leave `tool_choice` out".into());
        }
        Ok(request)
    }

    pub fn is_streamed(&self) -> bool {
        self.stream == Some(true)
    }

    pub fn wants_usage_chunk(&self) -> bool {
        self.stream_options["include_usage"] == true
    }

    pub fn tuning(&self) -> Tuning {
        let stops = self.stop.as_array().map_or(std::slice::from_ref(&self.stop), Vec::as_slice);
        let stops: Vec<_> = stops.iter().filter_map(Value::as_str).map(Into::into).collect();
        let max_tokens = self.max_completion_tokens.or(self.max_tokens);
        Tuning {
            temperature: self.temperature,
            top_p: self.top_p,
            max_tokens: max_tokens.and_then(|limit| limit.try_into().ok()),
            stop_sequences: (!stops.is_empty()).then_some(stops),
        }
    }

    /// The whole conversation, since the client sends it again each time.
    pub fn into_task(self, card: &Card) -> Result<Task, String> {
        let mut messages = Vec::new();
        for (position, message) in self.messages.iter().enumerate() {
            let message =
                message_from(message).map_err(|why| format!("messages[{position}]: {why}"));
            messages.extend(Some(message?).filter(|message| !message.parts.is_empty()));
        }
        if messages.last().is_none_or(|last| last.role != Role::User) {
            return Err("`messages` must end with a message from the user that is not empty".into());
        }
        let has_own_schema = card.agent().is_some_and(|agent| agent.output_schema.is_some());
        let schema = match self.response_format["type"].as_str() {
            Some("json_schema") => Some(self.response_format["json_schema"]["schema"].clone()),
            Some("json_object") if !has_own_schema => Some(json!({"type": "object"})),
            _ => None,
        };
        let schema = schema.map(Schema::new).transpose();
        let schema = schema.map_err(|why| format!("`response_format`: {why}"))?;
        Ok(Task::of(messages).expecting(schema.map(Into::into)))
    }
}

/// The card's instruction is the system prompt, so a client's own is read as the user's words.
fn message_from(message: &Value) -> Result<Message, String> {
    let role = match message["role"].as_str() {
        Some("assistant") => Role::Assistant,
        Some("user" | "system" | "developer" | "tool" | "function") => Role::User,
        _ => return Err("`role` must be user, assistant, system, developer or tool".into()),
    };
    let mut parts = match &message["content"] {
        Value::Null => Vec::new(),
        Value::String(text) => vec![Part::text(text)],
        Value::Array(parts) => parts.iter().map(part_from).collect::<Result<_, _>>()?,
        _ => return Err("`content` must be a string or a list of parts".into()),
    };
    parts.retain(|part| !matches!(part, Part::Text { text, .. } if text.trim().is_empty()));
    Ok(Message::new(role, parts))
}

fn part_from(part: &Value) -> Result<Part, String> {
    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
    match part["type"].as_str() {
        Some(kind @ ("text" | "refusal")) => Ok(Part::text(text(&part[kind]))),
        Some("image_url") => {
            let image = &part["image_url"];
            embedded("image", image["url"].as_str().or(image.as_str()))
        }
        Some("file") => {
            let file = &part["file"];
            embedded(file["filename"].as_str().unwrap_or("file"), file["file_data"].as_str())
        }
        Some("input_audio") => {
            let audio = &part["input_audio"];
            let mime = if audio["format"] == "mp3" { "audio/mpeg" } else { "audio/wav" };
            Ok(Part::Media(Media { mime: mime.into(), data: text(&audio["data"]), name: None }))
        }
        _ => Err(format!("a part of type {} cannot be read", part["type"])),
    }
}

/// A caller must send the content itself: fa opens no path and no URL on its word.
fn embedded(name: &str, url: Option<&str>) -> Result<Part, String> {
    let typed = url.and_then(|url| url.strip_prefix("data:")?.split_once(";base64,"));
    let (mime, data) = typed.unzip();
    let bytes = data.or(url).and_then(|data| BASE64_STANDARD.decode(data).ok());
    let bytes = bytes
        .ok_or("fa opens no path or URL for a caller; send the content as a base64 `data:` URL")?;
    Ok(attachment::from_typed_bytes(name, mime, &bytes))
}
