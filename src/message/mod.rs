//! What agents, models and tools say to each other, independent of any provider.
//!
//! The serde form of these types is stored in journals: fields may be added, never renamed.

pub mod a2a_content;
pub mod attachment;
pub mod display;
pub mod history_json;
pub mod json;
pub mod mcp_content;
pub mod media_text;
mod mime;
pub mod prompt_file;
mod usage;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

pub use usage::{Spend, Usage};

pub type JsonObject = Map<String, Value>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    User,
    Assistant,
}

/// One message of a conversation. Tool results are in messages of the user's role.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Message {
    pub role: Role,
    pub parts: Vec<Part>,
    /// The `provider.model` that wrote this. Only that model is sent the parts' `echo` data.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub origin: Option<String>,
    #[serde(default, skip_serializing_if = "SentHistory::is_unchanged")]
    pub sent: SentHistory,
}

/// What was left out of, or added to, the history in the request that got a reply. Later requests
/// must do the same, or the provider refuses them or misses its prompt cache.
///
/// Messages are counted back from the reply, which stays true when older ones are summarised.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct SentHistory {
    /// The messages that went with their `echo` data, if the model had refused that of the rest.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub echoes: Option<usize>,
    /// The messages that went with their media, if the model had refused that of the rest.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub media: Option<usize>,
    /// The notes from fa that ended the request, if the reply's signed reasoning is bound to them.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub reminders: Vec<String>,
}

impl SentHistory {
    fn is_unchanged(&self) -> bool {
        *self == Self::default()
    }
}

/// A piece of a message. `echo` is data that a provider wants back unchanged, such as a thinking
/// signature.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum Part {
    Text {
        text: String,
        #[serde(default, skip_serializing_if = "Value::is_null")]
        echo: Value,
    },
    Reasoning {
        text: String,
        #[serde(default, skip_serializing_if = "Value::is_null")]
        echo: Value,
    },
    Media(Media),
    ToolCall(ToolCall),
    ToolResult(ToolResult),
    /// A page that a provider's web search drew on.
    Source {
        title: String,
        url: String,
    },
    /// A block that means something only to its provider, such as a web search that it ran.
    Native {
        echo: Value,
    },
}

/// An image, a document, audio or video.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Media {
    pub mime: String,
    /// Base64.
    pub data: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MediaKind {
    Image,
    Pdf,
    Audio,
    Video,
    Other,
}

/// A model's request to run a tool.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ToolCall {
    pub id: String,
    pub name: String,
    pub arguments: Arguments,
    #[serde(default, skip_serializing_if = "Value::is_null")]
    pub echo: Value,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Arguments {
    Object(JsonObject),
    /// What the model wrote, when that is not a JSON object. Such a call is never run.
    Broken(String),
}

/// A tool's output, with the id of the call that it answers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ToolResult {
    pub call_id: String,
    #[serde(flatten)]
    pub output: ToolOutput,
}

/// What a tool returned. A failure is output too, as the model gets to read it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ToolOutput {
    pub text: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub media: Vec<Media>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_error: bool,
    /// The result as data, for a chain's step. It is never sent to a model.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub structured: Option<Value>,
}

/// A tool as a model sees it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ToolSpec {
    pub name: String,
    pub description: String,
    pub schema: Value,
}

/// Why a model stopped writing.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stop {
    #[default]
    Done,
    MaxTokens,
    Refused(String),
    /// The provider paused a long turn of its own tools and wants to be asked again.
    Paused,
}

impl Message {
    pub fn new(role: Role, parts: Vec<Part>) -> Self {
        Self { role, parts, origin: None, sent: SentHistory::default() }
    }

    pub fn user(text: impl Into<String>) -> Self {
        Self::new(Role::User, vec![Part::text(text)])
    }

    pub fn assistant(text: impl Into<String>) -> Self {
        Self::new(Role::Assistant, vec![Part::text(text)])
    }

    pub fn tool_result(call_id: &str, output: ToolOutput) -> Self {
        Self::new(
            Role::User,
            vec![Part::ToolResult(ToolResult { call_id: call_id.into(), output })],
        )
    }

    /// The text parts. A model splits one passage around citations, so its parts are joined
    /// directly; a user's parts are separate things, such as a question and a file.
    pub fn text(&self) -> String {
        let texts = self.parts.iter().filter_map(|part| match part {
            Part::Text { text, .. } => Some(text.as_str()),
            _ => None,
        });
        texts.collect::<Vec<_>>().join(if self.role == Role::User { "\n\n" } else { "" })
    }

    pub fn calls(&self) -> impl Iterator<Item = &ToolCall> {
        self.parts.iter().filter_map(|part| match part {
            Part::ToolCall(call) => Some(call),
            _ => None,
        })
    }

    pub fn results(&self) -> impl Iterator<Item = &ToolResult> {
        self.parts.iter().filter_map(|part| match part {
            Part::ToolResult(result) => Some(result),
            _ => None,
        })
    }

    pub fn media(&self) -> impl Iterator<Item = &Media> {
        self.parts.iter().filter_map(|part| match part {
            Part::Media(media) => Some(media),
            _ => None,
        })
    }

    /// The media in its tool results too.
    pub fn all_media(&self) -> impl Iterator<Item = &Media> {
        self.media().chain(self.results().flat_map(|result| &result.output.media))
    }

    /// True for what a person or a workflow said, as opposed to replies and tool results.
    pub fn starts_turn(&self) -> bool {
        self.role == Role::User && self.results().next().is_none()
    }

    /// Everything in the message that can be read, one part a paragraph.
    pub fn describe(&self) -> String {
        let parts = self.parts.iter().filter_map(|part| match part {
            Part::Text { text, .. } => Some(text.clone()),
            Part::Media(media) => Some(media.label()),
            Part::ToolCall(call) => {
                Some(format!("[calls {} {}]", call.name, call.arguments.to_json()))
            }
            Part::ToolResult(result) => Some(format!("[tool result] {}", result.output.text)),
            Part::Source { title, url } => Some(format!("[source: {title} {url}]")),
            Part::Reasoning { .. } | Part::Native { .. } => None,
        });
        parts.collect::<Vec<_>>().join("\n\n")
    }
}

impl Part {
    pub fn text(text: impl Into<String>) -> Self {
        Self::Text { text: text.into(), echo: Value::Null }
    }
}

impl Media {
    pub fn kind(&self) -> MediaKind {
        match self.mime.split_once('/') {
            Some(("image", "png" | "jpeg" | "gif" | "webp")) => MediaKind::Image,
            Some(("application", "pdf")) => MediaKind::Pdf,
            Some(("audio", _)) => MediaKind::Audio,
            Some(("video", _)) => MediaKind::Video,
            _ => MediaKind::Other,
        }
    }

    /// The content as a `data:` URL.
    pub fn data_url(&self) -> String {
        format!("data:{};base64,{}", self.mime, self.data)
    }

    /// Stands for the content where only text can be shown.
    pub fn label(&self) -> String {
        let kilobytes = (self.data.len() / 4 * 3).div_ceil(1000);
        match &self.name {
            Some(name) => format!("[{name}: {}, {kilobytes} KB]", self.mime),
            None => format!("[{}, {kilobytes} KB]", self.mime),
        }
    }
}

impl Arguments {
    /// Reads what a model streamed, and repairs the JSON errors that have only one meaning. Empty
    /// text means no arguments.
    pub(crate) fn parse(text: &str) -> Self {
        let value = match json::parse_leniently(text) {
            // The object was encoded twice.
            Ok(Value::String(inner)) => json::parse_leniently(&inner),
            value => value,
        };
        match value {
            Ok(Value::Object(object)) => Self::Object(object),
            Ok(Value::Null) => Self::Object(JsonObject::new()),
            Err(_) if text.trim().is_empty() => Self::Object(JsonObject::new()),
            _ => Self::Broken(text.into()),
        }
    }

    /// What is sent back in history. Providers reject anything but an object there.
    pub fn to_value(&self) -> Value {
        match self {
            Self::Object(object) => Value::Object(object.clone()),
            Self::Broken(_) => Value::Object(JsonObject::new()),
        }
    }

    pub fn to_json(&self) -> String {
        self.to_value().to_string()
    }
}

impl ToolOutput {
    pub fn ok(text: impl Into<String>) -> Self {
        Self { text: text.into(), ..Self::default() }
    }

    pub fn error(text: impl Into<String>) -> Self {
        Self { is_error: true, ..Self::ok(text) }
    }

    /// The result of a call that began and never reported back.
    pub fn interrupted() -> Self {
        Self::error(
            "This call was interrupted, and its outcome is unknown: it may or may not have taken \
             effect. Check before repeating it.",
        )
    }
}
