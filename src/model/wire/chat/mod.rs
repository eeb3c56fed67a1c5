//! OpenAI's Chat Completions API, and the many services that imitate it: the request.

mod stream;

use std::sync::atomic::Ordering;

use serde_json::{Value, json};

use super::json::{put, put_value};
use super::turns::{AssistantPart, Content, WireTurn};
use super::{Call, WireRequest, gemini, prompt_cache, schema};
use crate::environment::params::Reasoning;
use crate::message::{Media, MediaKind};
use crate::model::catalogue::{Quirk, Structured, Thinking};
use crate::model::provider::ProviderQuirk;

pub fn prepare(call: &Call, turns: &[WireTurn]) -> WireRequest {
    let params = &call.params;
    let provider = call.remote.provider;
    let mut body = json!({"model": call.model.name, "stream": true, "stream_options": {"include_usage": true}});
    let limit = if provider.has(ProviderQuirk::MaxCompletionTokens) {
        "max_completion_tokens"
    } else {
        "max_tokens"
    };
    put(&mut body, limit, params.max_tokens);
    put(&mut body, "stop", &params.stop_sequences);
    put(&mut body, "verbosity", params.verbosity);
    put_shared_params(&mut body, call);
    put_reasoning(&mut body, call);

    let format = response_format(call);
    // Other services may take a schema and still not show it to the model.
    let is_enforced = provider.has(ProviderQuirk::OpenAi) && format["type"] == "json_schema";
    let system = if is_enforced { call.system() } else { call.system_with_schema() };
    put_value(&mut body, "response_format", format);
    let tools = call.tools.iter().map(|tool| {
        let parameters = schema::for_tool(&tool.schema);
        let function =
            json!({"name": tool.name, "description": tool.description, "parameters": parameters});
        json!({"type": "function", "function": function})
    });
    put_value(&mut body, "tools", tools.collect::<Vec<_>>());

    let mut messages = Vec::new();
    if !system.trim().is_empty() {
        messages.push(json!({"role": "system", "content": system}));
    }
    messages.extend(self::messages(call, turns));
    put_value(&mut body, "messages", messages);
    prompt_cache::add_to_chat_body(call, &mut body);
    let mut decoder = Box::<stream::StreamDecoder>::default();
    decoder.starts_in_reasoning = call.remote.learned.starts_in_reasoning.load(Ordering::Relaxed);
    WireRequest { route: "chat/completions".into(), headers: Vec::new(), body, decoder }
}

/// The settings that Chat Completions and Responses spell alike.
pub(super) fn put_shared_params(body: &mut Value, call: &Call) {
    let params = &call.params;
    put(body, "temperature", params.temperature);
    put(body, "top_p", params.top_p);
    put(body, "top_k", params.top_k);
    put(body, "min_p", params.min_p);
    put(body, "presence_penalty", params.presence_penalty);
    put(body, "frequency_penalty", params.frequency_penalty);
    put(body, "repetition_penalty", params.repetition_penalty);
    if !call.tools.is_empty() {
        put(body, "parallel_tool_calls", params.parallel_tool_calls);
    }
    put(body, "service_tier", params.service_tier.as_deref().map(service_tier));
}

fn service_tier(tier: &str) -> &str {
    match tier {
        "fast" => "priority",
        "standard" | "standard_only" => "default",
        tier => tier,
    }
}

/// Every family of open models has its own switch.
fn put_reasoning(body: &mut Value, call: &Call) {
    let Some(reasoning) = call.params.reasoning else { return };
    let info = &call.model.info;
    let on = reasoning != Reasoning::Off || info.has(Quirk::AlwaysThinks);
    let effort = if on && info.thinking == Thinking::Effort { call.effort() } else { None };
    if let Some(field) = &call.remote.reasoning_field {
        body[field] = match reasoning {
            Reasoning::Off | Reasoning::On => on.into(),
            Reasoning::Budget(tokens) => tokens.into(),
            Reasoning::Effort(effort) => json!(effort),
        };
    } else if call.remote.provider.has(ProviderQuirk::ReasoningObject) {
        body["reasoning"] = match reasoning {
            Reasoning::Off | Reasoning::On => json!({"enabled": on}),
            Reasoning::Budget(tokens) => json!({"max_tokens": tokens}),
            Reasoning::Effort(effort) => json!({"effort": effort}),
        };
    } else if info.has(Quirk::SwitchThinkingObject) {
        body["thinking"] = json!({"type": if on { "enabled" } else { "disabled" }});
        put(body, "reasoning_effort", effort);
    } else if info.has(Quirk::SwitchTemplateThinking) {
        body["chat_template_kwargs"] = json!({"thinking": on});
    } else if info.has(Quirk::SwitchTemplateEnableThinking) {
        body["chat_template_kwargs"] = json!({"enable_thinking": on});
        put(body, "reasoning_effort", effort);
    } else if info.has(Quirk::SwitchTemplateStrength) {
        put(
            body,
            "chat_template_kwargs",
            call.effort().map(|effort| json!({"reasoning_strength": effort})),
        );
    } else if info.thinking == Thinking::Toggle {
        body["reasoning_effort"] = if on { "default" } else { "none" }.into();
    } else {
        put(body, "reasoning_effort", call.effort_or_none());
    }
}

fn response_format(call: &Call) -> Value {
    let provider = call.remote.provider;
    // Outside OpenAI, a JSON grammar also stops the model from writing tool calls.
    if !call.tools.is_empty() && !provider.has(ProviderQuirk::OpenAi) {
        return Value::Null;
    }
    let Some(format) = call.schema.and_then(schema::for_openai) else { return Value::Null };
    match call.model.info.structured {
        Structured::None => Value::Null,
        Structured::Object => json!({"type": "json_object"}),
        Structured::Unknown if provider.has(ProviderQuirk::JsonObjectOnly) => {
            json!({"type": "json_object"})
        }
        Structured::Schema | Structured::Unknown => {
            json!({"type": "json_schema", "json_schema": format})
        }
    }
}

pub fn messages(call: &Call, turns: &[WireTurn]) -> Vec<Value> {
    let mut messages = Vec::new();
    for turn in turns {
        add_turn(&mut messages, turn, call);
    }
    messages
}

fn add_turn(messages: &mut Vec<Value>, turn: &WireTurn, call: &Call) {
    let (results, content) = match turn {
        WireTurn::Assistant(parts) => return messages.push(assistant(parts, call)),
        WireTurn::User { results, content } => (results, content),
    };
    // A tool message holds only text, so its images follow in a user message.
    let mut parts = Vec::new();
    for result in results {
        messages.push(
            json!({"role": "tool", "tool_call_id": result.id, "content": result.flagged_text()}),
        );
        if !result.media.is_empty() {
            parts.push(
                json!({"type": "text", "text": format!("From the result of {}:", result.name)}),
            );
            parts.extend(result.media.iter().copied().map(media));
        }
    }
    parts.extend(content.iter().map(|item| match item {
        Content::Text(text) => json!({"type": "text", "text": text}),
        Content::Media(item) => media(item),
    }));
    // Mistral's models take no user's message straight after a result, as a cancelled tool leaves.
    let may_be_strict = !content.is_empty() && !call.remote.provider.has(ProviderQuirk::OpenAi);
    if !results.is_empty() && !parts.is_empty() && (may_be_strict || call.refused.user_after_result)
    {
        messages.push(json!({"role": "assistant", "content": "(no reply yet)"}));
    }
    // Some local servers take only a string.
    let only_text: Option<Vec<_>> = parts.iter().map(|part| part["text"].as_str()).collect();
    match only_text {
        Some(texts) if texts.is_empty() => {}
        Some(texts) => messages.push(json!({"role": "user", "content": texts.join("\n\n")})),
        None => messages.push(json!({"role": "user", "content": parts})),
    }
}

fn media(media: &Media) -> Value {
    match media.kind() {
        MediaKind::Image => json!({"type": "image_url", "image_url": {"url": media.data_url()}}),
        MediaKind::Video => json!({"type": "video_url", "video_url": {"url": media.data_url()}}),
        MediaKind::Audio => {
            let format = if media.mime.ends_with("mpeg") {
                "mp3"
            } else {
                media.mime.rsplit(['/', '-']).next().unwrap_or("wav")
            };
            json!({"type": "input_audio", "input_audio": {"data": media.data, "format": format}})
        }
        MediaKind::Pdf | MediaKind::Other => {
            let name = media.name.as_deref().unwrap_or("document.pdf");
            json!({"type": "file", "file": {"filename": name, "file_data": media.data_url()}})
        }
    }
}

fn assistant(parts: &[AssistantPart], call: &Call) -> Value {
    let signs_calls = call.remote.provider.has(ProviderQuirk::SignsCalls);
    let mut message = json!({"role": "assistant"});
    put(&mut message, "reasoning_content", call.placeholder_reasoning(parts));
    let mut content = String::new();
    let mut calls = Vec::new();
    for part in parts {
        match part {
            AssistantPart::Text { text, .. } => content.push_str(text),
            // It goes back under the name that it came by.
            AssistantPart::Reasoning { text, echo } => match echo["field"].as_str() {
                Some(field) => message[field] = (*text).into(),
                None => put(&mut message, "reasoning_details", &echo["details"]),
            },
            AssistantPart::Call { id, name, arguments, echo } => {
                let function = json!({"name": name, "arguments": arguments.to_json()});
                let mut call = json!({"id": id, "type": "function", "function": function});
                // An item's id is from a reply that the same model gave on the Responses API.
                if echo.get("id").is_none() {
                    put(&mut call, "extra_content", echo);
                }
                if signs_calls && calls.is_empty() && echo.is_null() {
                    call["extra_content"] =
                        json!({"google": {"thought_signature": gemini::UNSIGNED}});
                }
                calls.push(call);
            }
            AssistantPart::Native(_) => {}
        }
    }
    message["content"] = if content.is_empty() { Value::Null } else { content.into() };
    put_value(&mut message, "tool_calls", calls);
    message
}
