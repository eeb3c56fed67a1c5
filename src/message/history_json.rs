//! The JSON history format that fast-agent reads and writes.

use serde_json::{Value, json};

use super::mcp_content::{media_block, output_from, parts_from, text_block};
use super::{Arguments, JsonObject, Message, Part, Role, ToolCall, ToolResult};
use crate::text::JSON_RULES;

/// Why a text is not a history.
#[derive(Debug, thiserror::Error)]
pub enum HistoryError {
    #[error("it is not valid JSON: {0}; {JSON_RULES}")]
    Json(serde_json::Error),
    #[error("it must be a list of messages, or an object with one in `messages`")]
    NotAList,
    #[error("message {number}: {error}")]
    Message { number: usize, error: MessageError },
}

/// Why an entry of a history is not a message.
#[derive(Debug, thiserror::Error)]
pub enum MessageError {
    #[error("a `system` message belongs in the card, as its instruction")]
    SystemRole,
    #[error("`role` must be `user` or `assistant`")]
    UnknownRole,
    #[error("its text must be under `content`")]
    MisplacedText,
    #[error("`tool_calls` and `tool_results` must be objects, keyed by each call's id")]
    ListedCalls,
    #[error("a tool call needs `params.name`")]
    UnnamedCall,
}

/// Reads a whole history file.
pub fn parse(text: &str) -> Result<Vec<Message>, HistoryError> {
    let document: Value = serde_json::from_str(text).map_err(HistoryError::Json)?;
    let entries = document.as_array().or(document["messages"].as_array());
    let entries = entries.ok_or(HistoryError::NotAList)?;
    (1..)
        .zip(entries)
        .map(|(number, entry)| {
            message_from(entry).map_err(|error| HistoryError::Message { number, error })
        })
        .collect()
}

/// Reads one entry of a history.
pub fn message_from(entry: &Value) -> Result<Message, MessageError> {
    let role = match entry["role"].as_str().map(str::to_lowercase).as_deref() {
        Some("user") => Role::User,
        Some("assistant") => Role::Assistant,
        Some("system") => return Err(MessageError::SystemRole),
        _ => return Err(MessageError::UnknownRole),
    };
    if entry["content"].is_null() && ["text", "parts"].iter().any(|key| !entry[key].is_null()) {
        return Err(MessageError::MisplacedText);
    }
    let is_listed = |key: &str| entry[key].as_array().is_some_and(|list| !list.is_empty());
    if is_listed("tool_calls") || is_listed("tool_results") {
        return Err(MessageError::ListedCalls);
    }
    let mut parts = Vec::new();
    for (id, result) in entry["tool_results"].as_object().into_iter().flatten() {
        parts.push(Part::ToolResult(ToolResult {
            call_id: id.clone(),
            output: output_from(result),
        }));
    }
    parts.extend(parts_from(&entry["content"]));
    for (id, call) in entry["tool_calls"].as_object().into_iter().flatten() {
        let name = call["params"]["name"].as_str().ok_or(MessageError::UnnamedCall)?;
        let arguments = call["params"]["arguments"].as_object().cloned().unwrap_or_default();
        parts.push(Part::ToolCall(ToolCall {
            id: id.clone(),
            name: name.into(),
            arguments: Arguments::Object(arguments),
            echo: Value::Null,
        }));
    }
    Ok(Message::new(role, parts))
}

/// The text of a history file.
pub fn render<'a>(messages: impl IntoIterator<Item = &'a Message>) -> String {
    format!("{:#}\n", json!({"messages": entries(messages)}))
}

/// The messages as entries of a history.
pub fn entries<'a>(messages: impl IntoIterator<Item = &'a Message>) -> Vec<Value> {
    let mut entries: Vec<Value> = Vec::new();
    for message in messages {
        let results: JsonObject = message.results().map(result_entry).collect();
        // The format wants all the results of one round of calls in one message.
        let earlier =
            entries.last_mut().and_then(|entry| entry.get_mut("tool_results")?.as_object_mut());
        match earlier {
            Some(earlier) if results.len() == message.parts.len() => earlier.extend(results),
            _ => entries.push(entry_from(message, results)),
        }
    }
    entries
}

fn result_entry(ToolResult { call_id, output }: &ToolResult) -> (String, Value) {
    let mut content = vec![text_block(&output.text)];
    content.extend(output.media.iter().map(media_block));
    (call_id.clone(), json!({"content": content, "isError": output.is_error}))
}

fn entry_from(message: &Message, results: JsonObject) -> Value {
    let content = message.parts.iter().filter_map(|part| match part {
        Part::Text { text, .. } => Some(text_block(text)),
        Part::Media(media) => Some(media_block(media)),
        _ => None,
    });
    let mut entry = json!({"role": message.role, "content": content.collect::<Vec<_>>()});
    let calls: JsonObject = message
        .calls()
        .map(|call| {
            let params = json!({"name": call.name, "arguments": call.arguments.to_value()});
            (call.id.clone(), json!({"method": "tools/call", "params": params}))
        })
        .collect();
    if message.role == Role::Assistant {
        entry["stop_reason"] = if calls.is_empty() { "endTurn" } else { "toolUse" }.into();
    }
    for (key, map) in [("tool_calls", calls), ("tool_results", results)] {
        if !map.is_empty() {
            entry[key] = map.into();
        }
    }
    entry
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::message::ToolOutput;

    #[test]
    fn a_tool_round_survives_the_trip() {
        let call = |id: &str| {
            let arguments = Arguments::parse(r#"{"a": 1}"#);
            Part::ToolCall(ToolCall {
                id: id.into(),
                name: "add".into(),
                arguments,
                echo: Value::Null,
            })
        };
        let history = [
            Message::user("sum"),
            Message::new(Role::Assistant, vec![call("x"), call("y")]),
            Message::tool_result("x", ToolOutput::ok("1")),
            Message::tool_result("y", ToolOutput::error("no")),
        ];
        let read = parse(&render(&history)).unwrap();
        assert_eq!(read[..2], history[..2]);
        assert_eq!(read[2].parts, [history[2].parts.clone(), history[3].parts.clone()].concat());
    }
}
