//! Amazon Bedrock's Converse API: the request.

mod history;
mod stream;

use serde_json::{Value, json};

use super::json::{put, put_value};
use super::{Call, WireRequest, anthropic, prompt_cache, schema};
use crate::environment::params::{Effort, Reasoning};
use crate::environment::provider::CacheTtl;
use crate::model::catalogue::{ModelInfo, Structured};
use crate::model::login::aws::encode;

/// Converse leaves reasoning and caching to each maker.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Maker {
    Anthropic,
    Amazon,
    Other,
}

impl Maker {
    fn of(info: &ModelInfo) -> Self {
        if info.is_claude() {
            Self::Anthropic
        } else if info.makers_name.starts_with("nova-") {
            Self::Amazon
        } else {
            Self::Other
        }
    }
}

pub fn prepare(call: &Call) -> WireRequest {
    let params = &call.params;
    let maker = Maker::of(&call.model.info);
    let mut max_tokens = params.max_tokens.map(|limit| limit.get() as u64);
    let mut output_config = json!({});
    let native = match maker {
        Maker::Anthropic => claude_fields(call, &mut max_tokens),
        Maker::Amazon => nova_fields(call),
        Maker::Other => other_fields(call, &mut output_config),
    };
    let mut inference = json!({});
    put(&mut inference, "maxTokens", max_tokens);
    put(&mut inference, "temperature", params.temperature);
    put(&mut inference, "topP", params.top_p);
    put(&mut inference, "stopSequences", &params.stop_sequences);

    let mut instruction = call.system_with_schema();
    if call.model.info.structured == Structured::Schema
        && let Some(schema) = call.schema.and_then(schema::for_anthropic)
    {
        let definition = json!({"name": "answer", "schema": schema.to_string()});
        output_config["textFormat"] =
            json!({"type": "json_schema", "structure": {"jsonSchema": definition}});
        instruction = call.system();
    }
    let mut system = Vec::new();
    if !instruction.trim().is_empty() {
        system.push(json!({"text": instruction}));
    }
    let mut tools = tools(call);
    let mut messages = history::messages(call, maker);
    add_cache_points(call, maker, &mut tools, &mut system, &mut messages);

    let mut body = json!({});
    put_value(&mut body, "inferenceConfig", inference);
    put_value(&mut body, "additionalModelRequestFields", native);
    put_value(&mut body, "outputConfig", output_config);
    put(&mut body, "serviceTier", params.service_tier.as_deref().map(service_tier));
    if !tools.is_empty() {
        body["toolConfig"]["tools"] = tools.into();
    }
    put_value(&mut body, "system", system);
    put_value(&mut body, "messages", messages);
    let route = format!("model/{}/converse-stream", encode(&call.model.name));
    WireRequest {
        route,
        headers: Vec::new(),
        body,
        decoder: Box::<stream::StreamDecoder>::default(),
    }
}

/// Claude takes the fields of Anthropic's own API. With no limit it would stop at 4,096 tokens.
fn claude_fields(call: &Call, max_tokens: &mut Option<u64>) -> Value {
    let mut fields = json!({});
    let mut limit = anthropic::output_limit(call);
    let mut output_config = json!({});
    let thinking = anthropic::thinking(call, &mut limit, &mut output_config);
    let mut betas = anthropic::put_extras(call, &mut output_config);
    if thinking["type"] == "enabled" && !call.tools.is_empty() {
        betas.push("interleaved-thinking-2025-05-14");
    }
    if !call.tools.is_empty() {
        // Otherwise each argument is held back until it is whole, and a long one looks like silence.
        betas.push("fine-grained-tool-streaming-2025-05-14");
    }
    if max_tokens.is_some() || call.model.info.max_output.is_some() || !thinking.is_null() {
        *max_tokens = Some(limit);
    }
    put_value(&mut fields, "thinking", thinking);
    put_value(&mut fields, "output_config", output_config);
    put(&mut fields, "top_k", call.params.top_k);
    // The Claude 3 models, which the catalogue mostly lacks, refuse betas.
    if !call.model.info.makers_name.starts_with("claude-3") {
        put(&mut fields, "anthropic_beta", betas);
    }
    fields
}

fn nova_fields(call: &Call) -> Value {
    let mut fields = json!({});
    if let Some(top_k) = call.params.top_k {
        fields["inferenceConfig"] = json!({"topK": top_k});
    }
    if call.params.reasoning.is_some_and(|reasoning| reasoning != Reasoning::Off) {
        let effort = call.effort().unwrap_or(Effort::Medium).clamp(Effort::Low, Effort::High);
        fields["reasoningConfig"] = json!({"type": "enabled", "maxReasoningEffort": effort});
    }
    fields
}

fn other_fields(call: &Call, output_config: &mut Value) -> Value {
    let mut fields = json!({});
    put(&mut fields, "top_k", call.params.top_k);
    let effort = call.effort().map(|effort| effort.max(Effort::Low));
    if call.model.info.makers_name.starts_with("gpt-oss") {
        put(&mut fields, "reasoning_effort", effort.map(|effort| effort.min(Effort::High)));
    } else {
        put(output_config, "effort", effort);
    }
    fields
}

fn service_tier(tier: &str) -> Value {
    let tier = match tier {
        "fast" => "priority",
        "auto" | "standard" | "standard_only" => "default",
        tier => tier,
    };
    json!({"type": tier})
}

fn tools(call: &Call) -> Vec<Value> {
    let mut tools = Vec::new();
    for tool in &call.tools {
        let mut spec = json!({"name": tool.name});
        // An empty description is refused.
        put(&mut spec, "description", Some(&tool.description).filter(|text| !text.is_empty()));
        spec["inputSchema"]["json"] = schema::for_tool(&tool.schema);
        tools.push(json!({"toolSpec": spec}));
    }
    tools
}

/// A model that cannot cache refuses a request that has a cache point, so only those with a price
/// for reading the cache get one. Nova takes none among its tools, or after a tool's result.
fn add_cache_points(
    call: &Call,
    maker: Maker,
    tools: &mut Vec<Value>,
    system: &mut Vec<Value>,
    messages: &mut [Value],
) {
    let info = &call.model.info;
    let can_cache = match info.price {
        Some(price) => price.cache_read.is_some(),
        None => info.inherited_from.is_some(),
    };
    let is_too_old = ["claude-3-haiku", "claude-3-sonnet", "claude-3-opus", "claude-3-5-sonnet"]
        .contains(&info.makers_name.as_str());
    if maker == Maker::Other || !can_cache || is_too_old {
        return;
    }
    let Some(turns) = prompt_cache::turns_to_mark(call) else { return };
    let mut point = json!({"cachePoint": {"type": "default"}});
    if maker == Maker::Anthropic && call.remote.cache.ttl == CacheTtl::OneHour {
        point["cachePoint"]["ttl"] = "1h".into();
    }
    if !system.is_empty() {
        system.push(point.clone());
    } else if !tools.is_empty() && maker == Maker::Anthropic {
        tools.push(point.clone());
    }
    let user_turns = messages.iter_mut().rev().filter(|message| message["role"] == "user");
    let marked = user_turns.take(turns.end).skip(turns.start);
    for blocks in marked.filter_map(|message| message["content"].as_array_mut()) {
        let has_result = blocks.iter().any(|block| block.get("toolResult").is_some());
        if maker == Maker::Anthropic || !has_result {
            blocks.push(point.clone());
        }
    }
}
