//! OpenAI's Responses API, used with nothing stored on the server: the request.

mod stream;

use serde_json::{Value, json};

use super::json::{put, put_value};
use super::turns::{AssistantPart, Content, ToolResultPart, WireTurn};
use super::{Call, WireRequest, chat, hosted, prompt_cache, schema};
use crate::message::{JsonObject, Media, MediaKind};
use crate::model::catalogue::Thinking;
use crate::model::provider::ProviderQuirk;

pub fn prepare(call: &Call, turns: &[WireTurn]) -> WireRequest {
    let params = &call.params;
    let provider = call.remote.provider;
    let reasons = call.model.info.thinking != Thinking::None;
    let mut body = json!({"model": call.model.name, "stream": true});
    if !provider.has(ProviderQuirk::PlainReasoning) {
        body["store"] = false.into();
        let is_offered = reasons && !provider.has(ProviderQuirk::NoEncryptedReasoning);
        put(&mut body, "include", is_offered.then_some(["reasoning.encrypted_content"]));
    }
    // The API refuses a lower limit.
    put(&mut body, "max_output_tokens", params.max_tokens.map(|tokens| tokens.get().max(16)));
    chat::put_shared_params(&mut body, call);

    let mut reasoning = json!({});
    put(&mut reasoning, "effort", call.effort_or_none());
    let known_to_reason =
        call.model.info.thinking == Thinking::Effort || params.reasoning.is_some();
    if known_to_reason && reasoning["effort"] != "none" && call.may_ask_for_summary {
        reasoning["summary"] = "auto".into();
    }
    put_value(&mut body, "reasoning", reasoning);

    let mut text = json!({});
    put(&mut text, "verbosity", params.verbosity);
    let mut system = call.system_with_schema();
    if let Some(mut format) = call.schema.and_then(schema::for_openai) {
        format["type"] = "json_schema".into();
        text["format"] = format;
        system = call.system();
    }
    put_value(&mut body, "text", text);
    if !system.trim().is_empty() {
        body["instructions"] = system.into();
    } else if provider.has(ProviderQuirk::Subscription) {
        body["instructions"] = "Answer the user.".into();
    }
    put_value(&mut body, "tools", tools(call));
    put_value(&mut body, "input", input(call, turns));
    prompt_cache::add_to_responses_body(call, &mut body);
    WireRequest {
        route: "responses".into(),
        headers: Vec::new(),
        body,
        decoder: Box::<stream::StreamDecoder>::default(),
    }
}

fn tools(call: &Call) -> Vec<Value> {
    let functions = call.tools.iter().map(|tool| {
        let parameters = schema::for_tool(&tool.schema);
        json!({
            "type": "function",
            "name": tool.name,
            "description": tool.description,
            "parameters": parameters,
            "strict": false,
        })
    });
    let mut tools: Vec<_> = functions.collect();
    if call.params.web_search == Some(true) {
        tools.push(web_search(&call.remote.web.search));
    }
    if call.params.x_search == Some(true) {
        tools.push(json!({"type": "x_search"}));
    }
    tools.extend(hosted::responses_tools(call.request.hosted));
    tools
}

fn web_search(options: &JsonObject) -> Value {
    let mut tool = json!({"type": "web_search"});
    let mut filters = json!({});
    for (key, value) in options {
        put(if key.ends_with("_domains") { &mut filters } else { &mut tool }, key, value);
    }
    if let Some(location) = tool.get_mut("user_location").filter(|location| location.is_object()) {
        location["type"] = "approximate".into();
    }
    put_value(&mut tool, "filters", filters);
    tool
}

pub fn input(call: &Call, turns: &[WireTurn]) -> Vec<Value> {
    turns.iter().flat_map(|turn| items(turn, call)).collect()
}

fn items(turn: &WireTurn, call: &Call) -> Vec<Value> {
    match turn {
        WireTurn::Assistant(parts) => output_items(parts, call),
        WireTurn::User { results, content } => {
            let parts = content.iter().map(|item| match item {
                Content::Text(words) => text(words),
                Content::Media(item) => media(item),
            });
            let mut items: Vec<_> = results.iter().map(result).collect();
            if !content.is_empty() {
                let parts: Vec<_> = parts.collect();
                items.push(json!({"type": "message", "role": "user", "content": parts}));
            }
            items
        }
    }
}

fn text(text: &str) -> Value {
    json!({"type": "input_text", "text": text})
}

fn media(media: &Media) -> Value {
    match media.kind() {
        MediaKind::Image => {
            json!({"type": "input_image", "image_url": media.data_url(), "detail": "auto"})
        }
        _ => {
            let name = media.name.as_deref().unwrap_or("document.pdf");
            json!({"type": "input_file", "filename": name, "file_data": media.data_url()})
        }
    }
}

fn result(result: &ToolResultPart) -> Value {
    let output: Value = if result.media.is_empty() {
        result.flagged_text().into()
    } else {
        let mut parts = vec![text(&result.flagged_text())];
        parts.extend(result.media.iter().copied().map(media));
        parts.into()
    };
    json!({"type": "function_call_output", "call_id": result.id, "output": output})
}

/// OpenAI wants a reasoning item followed by the very items that it led to, and refuses their
/// ids where the reasoning is missing. Other services have no use for ids, and some repeat them.
fn output_items(parts: &[AssistantPart], call: &Call) -> Vec<Value> {
    let mut items = Vec::new();
    if let Some(text) = call.placeholder_reasoning(parts) {
        let content = json!([{"type": "reasoning_text", "text": text}]);
        items.push(json!({"type": "reasoning", "summary": [], "content": content}));
    }
    let mut with_ids = false;
    for part in parts {
        match part {
            // It is from a reply that the same model gave on Chat Completions.
            AssistantPart::Reasoning { echo, .. } if echo["type"] != "reasoning" => {}
            AssistantPart::Reasoning { echo, .. } => {
                with_ids = call.remote.provider.has(ProviderQuirk::OpenAi);
                items.push((*echo).clone());
            }
            AssistantPart::Text { text, echo } => {
                let mut message = json!({"type": "message", "role": "assistant", "content": text});
                if with_ids && echo["id"].is_string() {
                    message["id"] = echo["id"].clone();
                    message["status"] = "completed".into();
                    message["content"] =
                        json!([{"type": "output_text", "text": text, "annotations": []}]);
                }
                put(&mut message, "phase", &echo["phase"]);
                items.push(message);
            }
            AssistantPart::Call { id, name, arguments, echo } => {
                let arguments = arguments.to_json();
                let mut item = json!({"type": "function_call", "call_id": id, "name": name, "arguments": arguments});
                if with_ids {
                    put(&mut item, "id", &echo["id"]);
                }
                items.push(item);
            }
            AssistantPart::Native(item) if with_ids || hosted::is_hosted(item) => {
                items.push((*item).clone())
            }
            AssistantPart::Native(_) => {}
        }
    }
    items
}
