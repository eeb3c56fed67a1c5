//! Reads a Chat Completions request.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::encoding::Warn;
use crate::environment::card::Card;
use crate::environment::schema::{Schema, SchemaError};
use crate::message::{JsonObject, Media, Message, Part, Role, attachment};
use crate::runtime::{Task, Tuning};
use crate::serve::http_error::HttpError;

/// The fields of the API that would change an answer, and that an agent has no use for.
const UNUSED_FIELDS: [&str; 13] = [
    "audio",
    "frequency_penalty",
    "functions",
    "logit_bias",
    "logprobs",
    "prediction",
    "presence_penalty",
    "reasoning_effort",
    "seed",
    "tools",
    "top_logprobs",
    "verbosity",
    "web_search_options",
];

/// What is wrong with a request. The caller gets it with the status 400.
#[derive(Debug, thiserror::Error)]
pub enum RequestError {
    #[error("this is not a chat completion request: {0}")]
    Malformed(serde_json::Error),
    #[error("an agent gives one answer, so `n` must be 1")]
    SeveralChoices,
    #[error("an agent calls only its own tools; leave `tool_choice` out")]
    ForcedTool,
    #[error("messages[{position}]: {error}")]
    Message { position: usize, error: MessageError },
    #[error("`messages` must end with a message from the user that is not empty")]
    NoUserMessage,
    #[error("`response_format`: {0}")]
    InvalidSchema(SchemaError),
}

#[derive(Debug, thiserror::Error)]
pub enum MessageError {
    #[error("`role` must be user, assistant, system, developer or tool")]
    UnknownRole,
    #[error("`content` must be a string or a list of parts")]
    InvalidContent,
    #[error("a part of type {0} needs a string in `{0}`")]
    MissingText(String),
    #[error("`input_audio.data` must be base64")]
    InvalidAudio,
    #[error("a part of type {0} cannot be read")]
    UnknownPart(Value),
    #[error("fa opens no path or URL for a caller; send the content as a base64 `data:` URL")]
    NotEmbedded,
}

impl From<RequestError> for HttpError {
    fn from(error: RequestError) -> Self {
        Self::bad_request(error.to_string())
    }
}

#[derive(Deserialize)]
pub struct ChatRequest {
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
    #[serde(flatten)]
    others: JsonObject,
}

impl ChatRequest {
    pub fn parse(body: &[u8]) -> Result<Self, RequestError> {
        let request: Self = serde_json::from_slice(body).map_err(RequestError::Malformed)?;
        if request.n.is_some_and(|choices| choices != 1) {
            return Err(RequestError::SeveralChoices);
        }
        if request.tool_choice.is_object() || request.tool_choice == "required" {
            return Err(RequestError::ForcedTool);
        }
        Ok(request)
    }

    pub fn is_streamed(&self) -> bool {
        self.stream == Some(true)
    }

    pub fn wants_usage_chunk(&self) -> bool {
        self.stream_options["include_usage"] == true
    }

    /// The sampling parameters that the caller asks for.
    pub fn tuning(&self) -> Tuning {
        let stops = match &self.stop {
            Value::Array(several) => several.as_slice(),
            one => std::slice::from_ref(one),
        };
        let stops: Vec<_> = stops.iter().filter_map(Value::as_str).map(Into::into).collect();
        let max_tokens = self.max_completion_tokens.or(self.max_tokens);
        Tuning {
            temperature: self.temperature,
            top_p: self.top_p,
            max_tokens: max_tokens.and_then(|limit| limit.try_into().ok()),
            stop_sequences: (!stops.is_empty()).then_some(stops),
        }
    }

    /// The fields that ask for something and have no effect on `card`.
    pub fn ignored(&self, card: &Card) -> Vec<&'static str> {
        let is_given = |name: &&str| self.others.get(*name).is_some_and(asks_for_something);
        let mut ignored: Vec<_> = UNUSED_FIELDS.into_iter().filter(is_given).collect();

        // A workflow takes no tuning, and an agent's own settings win.
        let own = card.agent().map(|agent| &agent.params);
        let asked = self.tuning();
        if self.temperature.is_some() && own.is_none_or(|own| own.temperature.is_some()) {
            ignored.push("temperature");
        }
        if self.top_p.is_some() && own.is_none_or(|own| own.top_p.is_some()) {
            ignored.push("top_p");
        }
        let takes_limit =
            asked.max_tokens.is_some() && own.is_some_and(|own| own.max_tokens.is_none());
        if self.max_completion_tokens.or(self.max_tokens).is_some() && !takes_limit {
            ignored.push("max_tokens");
        }
        if asked.stop_sequences.is_some() && own.is_none_or(|own| own.stop_sequences.is_some()) {
            ignored.push("stop");
        }
        let format = self.response_format["type"].as_str();
        if !self.response_format.is_null()
            && !matches!(format, Some("text" | "json_object" | "json_schema"))
        {
            ignored.push("response_format");
        }
        ignored
    }

    /// The whole conversation, since the client sends it again each time.
    pub fn into_task(self, card: &Card, warn: Warn) -> Result<Task, RequestError> {
        let mut messages = Vec::new();
        for (position, message) in self.messages.iter().enumerate() {
            let message = message_from(message, warn)
                .map_err(|error| RequestError::Message { position, error })?;
            if !message.parts.is_empty() {
                messages.push(message);
            }
        }
        if messages.last().is_none_or(|last| last.role != Role::User) {
            return Err(RequestError::NoUserMessage);
        }
        let has_own_schema = card.agent().is_some_and(|agent| agent.output_schema.is_some());
        let schema = match self.response_format["type"].as_str() {
            Some("json_schema") => Some(self.response_format["json_schema"]["schema"].clone()),
            Some("json_object") if !has_own_schema => Some(json!({"type": "object"})),
            _ => None,
        };
        let schema = schema.map(Schema::new).transpose();
        let schema = schema.map_err(RequestError::InvalidSchema)?;
        Ok(Task::of(messages).with_output_schema(schema.map(Into::into)))
    }
}

/// Clients send defaults such as `0`, `false` and `[]` unasked.
fn asks_for_something(value: &Value) -> bool {
    match value {
        Value::Null => false,
        Value::Bool(is_on) => *is_on,
        Value::Number(number) => number.as_f64() != Some(0.0),
        Value::String(text) => !text.is_empty(),
        Value::Array(items) => !items.is_empty(),
        Value::Object(fields) => !fields.is_empty(),
    }
}

/// The card's instruction is the system prompt, so a client's own is read as the user's words.
fn message_from(message: &Value, warn: Warn) -> Result<Message, MessageError> {
    let role = match message["role"].as_str() {
        Some("assistant") => Role::Assistant,
        Some("user" | "system" | "developer" | "tool" | "function") => Role::User,
        _ => return Err(MessageError::UnknownRole),
    };
    let mut parts = match &message["content"] {
        Value::Null => Vec::new(),
        Value::String(text) => vec![Part::text(text)],
        Value::Array(parts) => {
            parts.iter().map(|part| part_from(part, warn)).collect::<Result<_, _>>()?
        }
        _ => return Err(MessageError::InvalidContent),
    };
    parts.retain(|part| !matches!(part, Part::Text { text, .. } if text.trim().is_empty()));
    Ok(Message::new(role, parts))
}

fn part_from(part: &Value, warn: Warn) -> Result<Part, MessageError> {
    match part["type"].as_str() {
        Some(kind @ ("text" | "refusal")) => match part[kind].as_str() {
            Some(text) => Ok(Part::text(text)),
            None => Err(MessageError::MissingText(kind.into())),
        },
        Some("image_url") => {
            let image = &part["image_url"];
            embedded("image", image["url"].as_str().or(image.as_str()), warn)
        }
        Some("file") => {
            let file = &part["file"];
            embedded(file["filename"].as_str().unwrap_or("file"), file["file_data"].as_str(), warn)
        }
        Some("input_audio") => {
            let audio = &part["input_audio"];
            let mime = if audio["format"] == "mp3" { "audio/mpeg" } else { "audio/wav" };
            let data = audio["data"].as_str().filter(|data| BASE64_STANDARD.decode(data).is_ok());
            let data = data.ok_or(MessageError::InvalidAudio)?;
            Ok(Part::Media(Media { mime: mime.into(), data: data.into(), name: None }))
        }
        _ => Err(MessageError::UnknownPart(part["type"].clone())),
    }
}

/// A caller must send the content itself: fa opens no path and no URL on its word.
fn embedded(name: &str, url: Option<&str>, warn: Warn) -> Result<Part, MessageError> {
    let url = url.ok_or(MessageError::NotEmbedded)?;
    let (mime, data) = match url.strip_prefix("data:").and_then(|it| it.split_once(";base64,")) {
        Some((mime, data)) => (Some(mime), data),
        // Some clients send bare base64.
        None => (None, url),
    };
    let bytes = BASE64_STANDARD.decode(data).map_err(|_| MessageError::NotEmbedded)?;
    if let Some(warning) = attachment::encoding_warning(&bytes) {
        warn(format!("a caller's file: {warning}"));
    }
    Ok(attachment::from_typed_bytes(name, mime, &bytes))
}
