//! Asks for prompt caching, in each provider's own way.
//!
//! Anthropic's API, OpenRouter's Claude and Bedrock cache only up to a marker. Current GPTs mark
//! the newest message themselves, and so miss a shared instruction unless that is marked too. OpenAI
//! and xAI route by a key. The others, Gemini among them, cache unasked.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;

use serde_json::{Value, json};

use super::Call;
use crate::environment::provider::{CacheMode, CacheTtl};
use crate::model::catalogue::Quirk;
use crate::model::provider::ProviderQuirk;

/// A shorter prefix has under 1,024 tokens, and is not cached.
const SHORTEST_PREFIX_BYTES: usize = 3000;

/// Which user turns to mark besides the instruction, counting from the newest. That one writes the
/// cache, and the one before it reads what the previous request wrote. `None` if nothing is marked.
pub fn turns_to_mark(call: &Call) -> Option<Range<usize>> {
    match call.remote.cache.mode {
        CacheMode::Off => None,
        CacheMode::Prompt => Some(0..0),
        CacheMode::Auto if call.request.is_sent_again => Some(0..2),
        CacheMode::Auto => Some(1..2),
    }
}

/// Anthropic's marker.
pub fn cache_control(call: &Call) -> Value {
    match call.remote.cache.ttl {
        CacheTtl::FiveMinutes => json!({"type": "ephemeral"}),
        CacheTtl::OneHour => json!({"type": "ephemeral", "ttl": "1h"}),
    }
}

/// Adds the cache's key and markers to a finished body of Chat Completions.
pub fn add_to_chat_body(call: &Call, body: &mut Value) {
    put_options(call, body);
    let Some(messages) = body["messages"].as_array_mut() else { return };
    let has_instruction = messages.first().is_some_and(|first| first["role"] == "system");
    let (instruction, history) = messages.split_at_mut(has_instruction.into());
    if wants_breakpoint(call) {
        for message in instruction {
            mark(message, "prompt_cache_breakpoint", breakpoint());
        }
    } else if call.remote.provider.has(ProviderQuirk::PassesCacheControl)
        && call.model.info.is_claude()
        && let Some(turns) = turns_to_mark(call)
    {
        // A turn is all the messages between two replies.
        let user_turns = history.rsplit_mut(|message| message["role"] == "assistant");
        let ends = user_turns.filter_map(|turn| turn.last_mut());
        for message in ends.take(turns.end).skip(turns.start).chain(instruction) {
            mark(message, "cache_control", cache_control(call));
        }
    }
}

/// The same for the Responses API.
pub fn add_to_responses_body(call: &Call, body: &mut Value) {
    put_options(call, body);
    // `instructions` is a string, which cannot carry a marker.
    if wants_breakpoint(call)
        && let Some(fields) = body.as_object_mut()
        && let Some(instruction) = fields.shift_remove("instructions")
        && let Some(Value::Array(input)) = fields.get_mut("input")
    {
        let part = json!({"type": "input_text", "text": instruction, "prompt_cache_breakpoint": breakpoint()});
        input.insert(0, json!({"type": "message", "role": "developer", "content": [part]}));
    }
}

fn put_options(call: &Call, body: &mut Value) {
    if call.remote.provider.has(ProviderQuirk::CacheKey) {
        body["prompt_cache_key"] = cache_key(call).into();
    }
    // This turns off the provider's own marker on the newest message, whose writing costs extra.
    let writes_history = turns_to_mark(call).is_some_and(|turns| turns.contains(&0));
    if takes_breakpoints(call) && !writes_history {
        body["prompt_cache_options"] = json!({"mode": "explicit"});
    }
}

/// Requests that begin alike are routed to the same cache.
fn cache_key(call: &Call) -> String {
    let mut hasher = DefaultHasher::new();
    call.request.system.hash(&mut hasher);
    for tool in &call.tools {
        tool.name.hash(&mut hasher);
    }
    format!("fa-{:016x}", hasher.finish())
}

fn takes_breakpoints(call: &Call) -> bool {
    let provider = call.remote.provider;
    call.model.info.has(Quirk::CacheBreakpoints)
        && provider.has(ProviderQuirk::OpenAi)
        && !provider.has(ProviderQuirk::Subscription)
}

fn wants_breakpoint(call: &Call) -> bool {
    if !takes_breakpoints(call) || call.remote.cache.mode == CacheMode::Off {
        return false;
    }
    let mut bytes = call.request.system.len();
    let mut tools = call.tools.iter();
    while bytes < SHORTEST_PREFIX_BYTES {
        let Some(tool) = tools.next() else { return false };
        bytes += tool.description.len() + tool.schema.to_string().len();
    }
    true
}

fn breakpoint() -> Value {
    json!({"mode": "explicit"})
}

/// Puts a marker on the last text of a Chat message, which must be a list of parts to hold one.
fn mark(message: &mut Value, key: &str, marker: Value) {
    let content = &mut message["content"];
    if content.is_string() {
        *content = json!([{"type": "text", "text": content.take()}]);
    }
    let mut parts = content.as_array_mut().into_iter().flatten();
    if let Some(text) = parts.rfind(|part| part["type"] == "text") {
        text[key] = marker;
    }
}
