//! Anthropic's Messages API: the conversation, as content blocks.

use std::collections::HashSet;

use serde_json::{Value, json};

use crate::message::{Media, MediaKind};
use crate::model::wire::json::{list, put_value};
use crate::model::wire::turns::{AssistantPart, Content, ToolResultPart, WireTurn};

/// The key under which a server tool's block keeps the id of the container that it runs in.
pub const CONTAINER: &str = "container";

pub fn messages(turns: &[WireTurn]) -> Vec<Value> {
    let sendable = sendable_server_calls(turns);
    let mut messages = Vec::new();
    for turn in turns {
        match turn {
            WireTurn::User { results, content } => {
                let blocks = results.iter().map(result).chain(content.iter().map(user_block));
                messages.push(message("user", blocks.collect()));
            }
            WireTurn::Assistant(parts) => {
                let parts: Vec<_> =
                    parts.iter().filter(|part| is_sendable(part, &sendable)).collect();
                // Leaving a block out may have left reasoning at the end, which is refused.
                if let Some(last) = parts.iter().rposition(|part| !part.is_reasoning()) {
                    let blocks = parts[..=last].iter().copied().map(assistant_block);
                    messages.push(message("assistant", blocks.collect()));
                }
            }
        }
    }
    messages
}

fn message(role: &str, blocks: Vec<Value>) -> Value {
    let mut message = json!({"role": role});
    put_value(&mut message, "content", blocks);
    message
}

fn is_sendable(part: &AssistantPart, sendable_calls: &HashSet<&str>) -> bool {
    let AssistantPart::Native(block) = part else { return true };
    let ids = [&block["id"], &block["tool_use_id"], &block["caller"]["tool_id"]];
    ids.into_iter().filter_map(Value::as_str).all(|id| sendable_calls.contains(id))
}

fn user_block(content: &Content) -> Value {
    match content {
        Content::Text(words) => text(words),
        Content::Media(item) => media(item),
    }
}

/// What has happened since the user last spoke.
fn open_turns<'a, 'b>(turns: &'a [WireTurn<'b>]) -> &'a [WireTurn<'b>] {
    let spoke =
        |turn: &WireTurn| matches!(turn, WireTurn::User { content, .. } if !content.is_empty());
    match turns.iter().rposition(spoke) {
        Some(last) => &turns[last + 1..],
        None => turns,
    }
}

/// The calls and results of server tools: those that Anthropic runs itself, such as web search.
fn server_blocks<'a>(turns: &'a [WireTurn]) -> impl Iterator<Item = &'a Value> {
    turns.iter().flat_map(WireTurn::assistant_parts).filter_map(|part| match part {
        AssistantPart::Native(block) => Some(*block),
        _ => None,
    })
}

/// The API refuses a server tool's result with no call, and a call with no result unless it can
/// still run. Cancelling, the token limit and compaction all leave such halves.
fn sendable_server_calls<'a>(turns: &'a [WireTurn]) -> HashSet<&'a str> {
    let ids =
        |turns, key: &'static str| server_blocks(turns).filter_map(move |it| it[key].as_str());
    let answered: HashSet<_> = ids(turns, "tool_use_id").collect();
    ids(turns, "id")
        .filter(|id| answered.contains(id))
        .chain(ids(open_turns(turns), "id"))
        .collect()
}

/// Server tools that are still at work go on in their container. An older one may have expired.
pub fn container<'a>(turns: &'a [WireTurn]) -> Option<&'a str> {
    server_blocks(open_turns(turns)).filter_map(|block| block[CONTAINER].as_str()).last()
}

/// Whether the reply that began the current tool loop had no reasoning at its start.
pub fn began_without_thinking(turns: &[WireTurn]) -> bool {
    let in_tool_loop = turns
        .iter()
        .rev()
        .take_while(|turn| !matches!(turn, WireTurn::User { results, .. } if results.is_empty()));
    let Some(first_turn) = in_tool_loop.last() else { return false };
    first_turn.assistant_parts().first().is_some_and(|part| !part.is_reasoning())
}

pub fn text(text: &str) -> Value {
    json!({"type": "text", "text": text})
}

fn media(media: &Media) -> Value {
    let kind = if media.kind() == MediaKind::Image { "image" } else { "document" };
    json!({"type": kind, "source": {"type": "base64", "media_type": media.mime, "data": media.data}})
}

fn result(result: &ToolResultPart) -> Value {
    let mut block = json!({"type": "tool_result", "tool_use_id": result.id});
    if result.is_error {
        block["is_error"] = true.into();
    }
    let mut content = vec![text(&result.text)];
    content.extend(result.media.iter().copied().map(media));
    block["content"] = content.into();
    block
}

fn assistant_block(part: &AssistantPart) -> Value {
    match part {
        AssistantPart::Text { text: words, echo } => {
            let mut block = text(words);
            // A citation that is sent has no such field, though one that is received has.
            let citations = list(&echo["citations"]).map(|citation| without(citation, "file_id"));
            put_value(&mut block, "citations", citations.collect::<Vec<_>>());
            block
        }
        AssistantPart::Reasoning { echo, .. } if echo["type"] == "redacted_thinking" => {
            (*echo).clone()
        }
        AssistantPart::Reasoning { text, echo } => {
            json!({"type": "thinking", "thinking": text, "signature": echo["signature"]})
        }
        AssistantPart::Call { id, name, arguments, .. } => {
            json!({"type": "tool_use", "id": id, "name": name, "input": arguments.to_value()})
        }
        AssistantPart::Native(block) => without(block, CONTAINER),
    }
}

fn without(object: &Value, key: &str) -> Value {
    let mut copy = object.clone();
    if let Some(fields) = copy.as_object_mut() {
        fields.shift_remove(key);
    }
    copy
}
