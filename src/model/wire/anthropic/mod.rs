//! Anthropic's Messages API: the request.

mod history;
mod stream;

use serde_json::{Value, json};

use super::json::{put, put_value};
use super::turns::WireTurn;
use super::{Call, WireRequest, hosted, prompt_cache, schema};
use crate::environment::params::{Effort, Reasoning, StructuredMode, TaskBudget};
use crate::message::JsonObject;
use crate::model::catalogue::{Quirk, Structured, Thinking};
use history::{began_without_thinking, text};

pub const VERSION_HEADER: (&str, &str) = ("anthropic-version", "2023-06-01");
/// The tool that a model with no structured output is made to call with its answer.
const ANSWER_TOOL: &str = "return_structured_output";
/// The API requires a limit, so this is sent for a model whose own is unknown.
const DEFAULT_MAX_TOKENS: u64 = 8192;
/// The least reasoning budget that the API takes.
const SMALLEST_BUDGET: u64 = 1024;

/// How the model is held to the answer's schema.
enum Enforcement {
    /// It is made to call [`ANSWER_TOOL`], which has these parameters.
    ForcedTool(Value),
    /// The API constrains its output to this schema.
    OutputFormat(Value),
    /// It is only told, in the instruction, if there is a schema at all.
    None,
}

pub fn prepare(call: &Call, turns: &[WireTurn]) -> WireRequest {
    let params = &call.params;
    let mut max_tokens = output_limit(call);
    let mut output_config = json!({});
    let thinking = thinking(call, &mut max_tokens, &mut output_config);
    let mut betas = put_extras(call, &mut output_config);
    let mut tools = tools(call, &mut betas);
    if thinking["type"] == "enabled" && !tools.is_empty() {
        betas.push("interleaved-thinking-2025-05-14");
    }

    let mut tool_choice = Value::Null;
    if !tools.is_empty() && params.parallel_tool_calls == Some(false) {
        tool_choice = json!({"type": "auto", "disable_parallel_tool_use": true});
    }
    let mut decoder = Box::<stream::StreamDecoder>::default();
    let instruction = match enforcement(call, &tools, &thinking) {
        Enforcement::ForcedTool(parameters) => {
            tools.push(json!({
                "name": ANSWER_TOOL,
                "description": "Gives the answer.",
                "input_schema": parameters,
                "eager_input_streaming": true,
            }));
            tool_choice = json!({"type": "tool", "name": ANSWER_TOOL});
            decoder.answers_by_tool = true;
            call.system()
        }
        Enforcement::OutputFormat(schema) => {
            output_config["format"] = json!({"type": "json_schema", "schema": schema});
            call.system()
        }
        Enforcement::None => call.system_with_schema(),
    };
    let mut system = Vec::new();
    if !instruction.trim().is_empty() {
        system.push(text(&instruction));
    }
    let mut messages = messages(call, turns);
    mark_for_caching(call, system.last_mut().or(tools.last_mut()), &mut messages);

    let mut body = json!({"model": call.model.name, "max_tokens": max_tokens, "stream": true});
    put_value(&mut body, "thinking", thinking);
    put_value(&mut body, "output_config", output_config);
    put(&mut body, "temperature", params.temperature);
    put(&mut body, "top_p", params.top_p);
    put(&mut body, "top_k", params.top_k);
    put(&mut body, "stop_sequences", &params.stop_sequences);
    put(&mut body, "service_tier", params.service_tier.as_deref().map(service_tier));
    put(&mut body, "container", history::container(&call.turns));
    put_value(&mut body, "mcp_servers", hosted::anthropic_servers(call.request.hosted));
    put_value(&mut body, "tool_choice", tool_choice);
    put_value(&mut body, "tools", tools);
    put_value(&mut body, "system", system);
    put_value(&mut body, "messages", messages);
    let mut headers = vec![(VERSION_HEADER.0, VERSION_HEADER.1.into())];
    if !betas.is_empty() {
        headers.push(("anthropic-beta", betas.join(",")));
    }
    WireRequest { route: "messages".into(), headers, body, decoder }
}

pub fn messages(_: &Call, turns: &[WireTurn]) -> Vec<Value> {
    history::messages(turns)
}

pub(super) fn output_limit(call: &Call) -> u64 {
    match call.params.max_tokens {
        Some(limit) => limit.get() as u64,
        None => call.model.info.max_output.unwrap_or(DEFAULT_MAX_TOKENS),
    }
}

/// Asks for a task budget and a long context window. Returns the betas that those need.
pub(super) fn put_extras(call: &Call, output_config: &mut Value) -> Vec<&'static str> {
    let mut betas = Vec::new();
    if let Some(TaskBudget::Tokens(total)) = call.params.task_budget {
        output_config["task_budget"] = json!({"type": "tokens", "total": total});
        betas.push("task-budgets-2026-03-13");
    }
    if call.model.window.is_long && call.model.info.has(Quirk::LongContextBeta) {
        betas.push("context-1m-2025-08-07");
    }
    betas
}

fn enforcement(call: &Call, tools: &[Value], thinking: &Value) -> Enforcement {
    let Some(schema) = call.schema else { return Enforcement::None };
    let info = &call.model.info;
    let mode = call.params.structured;
    let lacks_output_format = info.structured == Structured::None;
    let wants_tool = mode == Some(StructuredMode::ToolUse)
        || (lacks_output_format && mode != Some(StructuredMode::Json));
    let can_force_tool = tools.is_empty() && thinking.is_null() && !info.has(Quirk::NoForcedTool);
    if wants_tool && can_force_tool && schema["type"] == "object" {
        return Enforcement::ForcedTool(schema::for_tool(schema));
    }
    if wants_tool && lacks_output_format {
        return Enforcement::None;
    }
    match schema::for_anthropic(schema) {
        Some(converted) => Enforcement::OutputFormat(converted),
        None => Enforcement::None,
    }
}

fn service_tier(tier: &str) -> &str {
    match tier {
        // It is `auto` that may use priority capacity.
        "auto" | "priority" | "fast" => "auto",
        _ => "standard_only",
    }
}

/// The `thinking` field. A budget may raise `max_tokens`, and an effort goes in `output_config`.
pub(super) fn thinking(call: &Call, max_tokens: &mut u64, output_config: &mut Value) -> Value {
    let info = &call.model.info;
    let reasoning = call.params.reasoning;
    let takes_budget = info.thinking == Thinking::Budget
        || (info.thinking == Thinking::Unknown && matches!(reasoning, Some(Reasoning::Budget(_))));
    match reasoning {
        None | Some(Reasoning::Off) if !info.has(Quirk::ThinksByDefault) => Value::Null,
        Some(Reasoning::Off) if info.has(Quirk::OffIsBetweenTools) => {
            json!({"type": "between_tools"})
        }
        Some(Reasoning::Off) if !info.has(Quirk::AlwaysThinks) => json!({"type": "disabled"}),
        // A turn that began without thinking must end without it.
        _ if takes_budget && began_without_thinking(&call.turns) => Value::Null,
        _ if takes_budget => {
            let budget = call.thinking_budget().unwrap_or(SMALLEST_BUDGET).max(SMALLEST_BUDGET);
            if *max_tokens <= budget {
                *max_tokens = budget
                    .saturating_add(*max_tokens)
                    .min(info.max_output.unwrap_or(u64::MAX))
                    .max(2 * SMALLEST_BUDGET);
            }
            json!({"type": "enabled", "budget_tokens": budget.min(*max_tokens - 1)})
        }
        _ => {
            put(output_config, "effort", call.effort().map(|effort| effort.max(Effort::Low)));
            let mut adaptive = json!({"type": "adaptive"});
            put(&mut adaptive, "display", info.has(Quirk::HidesThinking).then_some("summarized"));
            adaptive
        }
    }
}

fn tools(call: &Call, betas: &mut Vec<&'static str>) -> Vec<Value> {
    let mut tools = Vec::new();
    for tool in &call.tools {
        let schema = schema::for_tool(&tool.schema);
        let mut declared =
            json!({"name": tool.name, "description": tool.description, "input_schema": schema});
        // Otherwise each argument is held back until it is whole, and a long one looks like silence.
        declared["eager_input_streaming"] = true.into();
        tools.push(declared);
    }
    // The newer web tools filter their results with code, which needs a beta header.
    let filters_results = call.model.info.web_search_tool == "web_search_20260209";
    let [search, fetch] = if filters_results { ["20260209"; 2] } else { ["20250305", "20250910"] };
    if call.params.web_search == Some(true) {
        tools.push(web_tool("web_search", search, &call.remote.web.search));
    }
    if call.params.web_fetch == Some(true) {
        tools.push(web_tool("web_fetch", fetch, &call.remote.web.fetch));
    }
    if filters_results && tools.len() > call.tools.len() {
        betas.push("code-execution-web-tools-2026-02-09");
    }
    if !call.request.hosted.is_empty() {
        tools.extend(call.request.hosted.iter().map(hosted::anthropic_toolset));
        betas.push(hosted::ANTHROPIC_BETA);
    }
    tools
}

fn web_tool(name: &str, version: &str, options: &JsonObject) -> Value {
    let mut tool = json!({"type": format!("{name}_{version}"), "name": name});
    for key in
        ["max_uses", "allowed_domains", "blocked_domains", "user_location", "max_content_tokens"]
    {
        put(&mut tool, key, options.get(key));
    }
    if let Some(location) = tool.get_mut("user_location").filter(|location| location.is_object()) {
        location["type"] = "approximate".into();
    }
    put(
        &mut tool,
        "citations",
        options.get("citations_enabled").map(|enabled| json!({"enabled": enabled})),
    );
    tool
}

/// Marks the fixed prefix, and the last two user turns: the newest writes the cache, and the one
/// before it reads what the previous request wrote, however many blocks lie between.
fn mark_for_caching(call: &Call, prefix_end: Option<&mut Value>, messages: &mut [Value]) {
    let Some(turns_to_mark) = prompt_cache::turns_to_mark(call) else { return };
    let marker = prompt_cache::cache_control(call);
    let user_turns = messages.iter_mut().rev().filter(|message| message["role"] == "user");
    let user_turns = user_turns.take(turns_to_mark.end).skip(turns_to_mark.start);
    let last_blocks =
        user_turns.filter_map(|message| message["content"].as_array_mut()?.last_mut());
    for block in last_blocks.chain(prefix_end) {
        block["cache_control"] = marker.clone();
    }
}
