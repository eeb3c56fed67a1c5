//! How a reply ended. Gateways pass on the words of the API behind them, so all share one table.

use crate::message::{Arguments, Message, Part, Role, Stop, Usage};
use crate::model::{ErrorKind, ModelError, Reply};

/// The meaning of a stop reason, or `None` if it is not known. `detail` is the provider's own
/// explanation.
pub fn stop(reason: &str, detail: Option<&str>) -> Result<Option<Stop>, ModelError> {
    let described = || detail.map_or(reason.into(), |detail| format!("{reason}: {detail}"));
    let failed = |kind| Err(ModelError::new(kind, format!("the reply ended with {}", described())));
    // Google's OpenAI-compatible endpoint writes `content_filter: RECITATION`.
    let word = reason.split(':').next().unwrap_or(reason).to_lowercase();
    Ok(Some(match word.as_str() {
        "stop" | "end_turn" | "stop_sequence" | "tool_use" | "tool_calls" => Stop::Done,
        "length" | "max_tokens" | "max_output_tokens" | "continuation" => Stop::MaxTokens,
        "model_length" | "model_context_window_exceeded" => Stop::MaxTokens,
        "pause_turn" => Stop::Paused,
        "refusal" => Stop::Refused(detail.unwrap_or("it gave no reason").into()),
        "content_filter"
        | "content_filtered"
        | "guardrail_intervened"
        | "sensitive"
        | "safety"
        | "recitation"
        | "blocklist"
        | "prohibited_content"
        | "spii" => Stop::Refused(format!("a content filter stopped it ({})", described())),
        "missing_thought_signature" => return failed(ErrorKind::BadSignature),
        "error" | "abort" | "network_error" | "insufficient_system_resource" | "other" => {
            return failed(ErrorKind::Transient);
        }
        // These are accidents of sampling, which another attempt usually avoids.
        "malformed_function_call"
        | "malformed_response"
        | "unexpected_tool_call"
        | "function_call_filter" => return failed(ErrorKind::Transient),
        _ => return Ok(None),
    }))
}

/// A reply without the calls that must not run.
pub fn reply(mut parts: Vec<Part>, stop: Stop, usage: Usage) -> Reply {
    match stop {
        Stop::Refused(_) => parts.retain(|part| !matches!(part, Part::ToolCall(_))),
        // A call that was cut before its first argument looks like one that takes none.
        Stop::MaxTokens => {
            let last = parts.iter_mut().rfind(|part| !matches!(part, Part::Source { .. }));
            if let Some(Part::ToolCall(call)) = last
                && matches!(&call.arguments, Arguments::Object(given) if given.is_empty())
            {
                call.arguments = Arguments::Broken("(cut off at the token limit)".into());
            }
        }
        Stop::Done | Stop::Paused => {}
    }
    Reply { message: Message::new(Role::Assistant, parts), stop, usage }
}
