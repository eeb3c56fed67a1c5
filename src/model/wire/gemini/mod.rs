//! Google's Gemini API: the request.

mod stream;

use serde_json::{Value, json};

use super::json::{put, put_value};
use super::turns::{AssistantPart, Content, ToolResultPart, WireTurn};
use super::{Call, WireRequest, schema};
use crate::environment::params::{Effort, Reasoning};
use crate::message::{Media, MediaKind};
use crate::model::catalogue::{Quirk, Thinking};

/// What Google says to send as the signature of a call that another model made.
pub const UNSIGNED: &str = "skip_thought_signature_validator";

pub fn all_contents(call: &Call, turns: &[WireTurn]) -> Vec<Value> {
    turns.iter().flat_map(|turn| contents(turn, call)).collect()
}

pub fn prepare(call: &Call, turns: &[WireTurn]) -> WireRequest {
    let params = &call.params;
    let tools = tools(call);

    let mut config = json!({});
    put(&mut config, "maxOutputTokens", params.max_tokens);
    put(&mut config, "temperature", params.temperature);
    put(&mut config, "topP", params.top_p);
    put(&mut config, "topK", params.top_k);
    put(&mut config, "presencePenalty", params.presence_penalty);
    put(&mut config, "frequencyPenalty", params.frequency_penalty);
    put(&mut config, "stopSequences", &params.stop_sequences);
    put_value(&mut config, "thinkingConfig", thinking(call));
    let mut system = call.system_with_schema();
    let takes_schema = tools.is_empty() || !call.model.info.has(Quirk::NoSchemaWithTools);
    if takes_schema && let Some(schema) = call.schema {
        config["responseMimeType"] = "application/json".into();
        config["responseJsonSchema"] = schema::for_gemini(schema.clone());
        system = call.system();
    }

    let mut body = json!({});
    put_value(&mut body, "generationConfig", config);
    put(&mut body, "serviceTier", params.service_tier.as_deref().map(service_tier));
    if tools.len() > 1 && !call.tools.is_empty() {
        body["toolConfig"] = json!({"includeServerSideToolInvocations": true});
    }
    if !system.trim().is_empty() {
        body["systemInstruction"] = json!({"parts": [{"text": system}]});
    }
    put_value(&mut body, "tools", tools);
    put_value(&mut body, "contents", all_contents(call, turns));
    let model = call.model.name.trim_start_matches("models/");
    let route = format!("models/{model}:streamGenerateContent?alt=sse");
    WireRequest {
        route,
        headers: Vec::new(),
        body,
        decoder: Box::<stream::StreamDecoder>::default(),
    }
}

fn tools(call: &Call) -> Vec<Value> {
    let mut tools = Vec::new();
    if !call.tools.is_empty() {
        let mut declarations = Vec::new();
        for tool in &call.tools {
            let parameters = schema::for_gemini(schema::for_tool(&tool.schema));
            declarations.push(json!({
                "name": tool.name,
                "description": tool.description,
                "parametersJsonSchema": parameters,
            }));
        }
        tools.push(json!({"functionDeclarations": declarations}));
    }
    if call.params.web_search == Some(true) {
        tools.push(json!({"googleSearch": {}}));
    }
    if call.params.web_fetch == Some(true) {
        tools.push(json!({"urlContext": {}}));
    }
    tools
}

fn service_tier(tier: &str) -> &str {
    match tier {
        "fast" => "priority",
        "auto" | "default" | "standard_only" => "standard",
        tier => tier,
    }
}

fn thinking(call: &Call) -> Value {
    let info = &call.model.info;
    let mut config = json!({"includeThoughts": true});
    match (info.thinking, call.params.reasoning) {
        (Thinking::None, _) | (Thinking::Unknown, None) => return Value::Null,
        // Every model that thinks takes a budget, but only the newer take a level.
        (Thinking::Budget, _)
        | (Thinking::Unknown, Some(Reasoning::Off | Reasoning::Budget(_))) => {
            let least = if info.has(Quirk::AlwaysThinks) { 128 } else { 0 };
            let budget = call.thinking_budget().map(|tokens| tokens.clamp(least, 24_576));
            config["includeThoughts"] = (budget != Some(0)).into();
            put(&mut config, "thinkingBudget", budget);
        }
        _ => {
            let level = json!(call.effort().map(|effort| effort.min(Effort::High)));
            put(&mut config, "thinkingLevel", level.as_str().map(str::to_uppercase));
        }
    }
    config
}

fn contents(turn: &WireTurn, call: &Call) -> Vec<Value> {
    let media_in_results = !call.model.info.has(Quirk::NoMediaInResults);
    let (role, groups) = match turn {
        WireTurn::Assistant(parts) => ("model", vec![model_parts(parts)]),
        // Function responses must be alone in their content.
        WireTurn::User { results, content } => {
            let fits_in_result = |media: &Media| {
                media_in_results && matches!(media.kind(), MediaKind::Image | MediaKind::Pdf)
            };
            let all_media = results.iter().flat_map(|result| &result.media);
            let loose_media = all_media.filter(|media| !fits_in_result(media));
            let from_user = content.iter().map(|item| match item {
                Content::Text(text) => json!({"text": text}),
                Content::Media(item) => media(item),
            });
            let responses =
                results.iter().map(|result| function_response(result, fits_in_result)).collect();
            ("user", vec![responses, loose_media.copied().map(media).chain(from_user).collect()])
        }
    };
    let content = |parts: Vec<Value>| {
        let mut content = json!({"role": role});
        put_value(&mut content, "parts", parts);
        content
    };
    groups.into_iter().filter(|parts| !parts.is_empty()).map(content).collect()
}

fn media(media: &Media) -> Value {
    json!({"inlineData": {"mimeType": media.mime, "data": media.data}})
}

fn function_response(result: &ToolResultPart, fits: impl Fn(&Media) -> bool) -> Value {
    let key = if result.is_error { "error" } else { "output" };
    let mut response = json!({"name": result.name, "response": {key: result.text}});
    put(&mut response, "id", &result.echo["id"]);
    put_value(
        &mut response,
        "parts",
        result.media.iter().copied().filter(|item| fits(item)).map(media).collect::<Vec<_>>(),
    );
    json!({"functionResponse": response})
}

fn model_parts(parts: &[AssistantPart]) -> Vec<Value> {
    let first_call = parts.iter().position(AssistantPart::is_call);
    let mut encoded = Vec::new();
    for (index, part) in parts.iter().enumerate() {
        let (mut json, echo) = match part {
            AssistantPart::Text { text, echo } => (json!({"text": text}), *echo),
            AssistantPart::Reasoning { text, echo } => {
                (json!({"text": text, "thought": true}), *echo)
            }
            AssistantPart::Native(native) => ((*native).clone(), &Value::Null),
            AssistantPart::Call { name, arguments, echo, .. } => {
                let mut call = json!({"name": name, "args": arguments.to_value()});
                put(&mut call, "id", &echo["id"]);
                (json!({"functionCall": call}), *echo)
            }
        };
        // A turn's first call must be signed. Its real signature, if it has one, replaces this.
        if Some(index) == first_call {
            json["thoughtSignature"] = UNSIGNED.into();
        }
        put(&mut json, "thoughtSignature", &echo["thoughtSignature"]);
        encoded.push(json);
    }
    encoded
}
