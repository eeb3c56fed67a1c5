//! Stop reasons, or finish reasons: why a reply ended.
//!
//! Gateways pass on the words of the API behind them, so all APIs share one table.

use crate::message::{Arguments, Message, Part, Role, Stop, Usage};
use crate::model::{Delta, ErrorKind, ModelError, ModelReply, Sink, is_blank};
use crate::text::excerpt;

/// The meaning of a stop reason, or `None` if it is not known. `detail` is the provider's own
/// explanation.
pub fn stop(reason: &str, detail: Option<&str>) -> Result<Option<Stop>, ModelError> {
    let described = match detail {
        Some(detail) => format!("{reason}: {detail}"),
        None => reason.into(),
    };
    let failed = |kind| Err(ModelError::new(kind, format!("the reply ended with {described}")));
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
        | "spii" => Stop::Refused(format!("a content filter stopped it ({described})")),
        "missing_thought_signature" => return failed(ErrorKind::BadSignature),
        "error" | "abort" | "network_error" | "insufficient_system_resource" | "other" => {
            return failed(ErrorKind::Transient);
        }
        // These are accidents of sampling, which another attempt usually avoids.
        "malformed_function_call"
        | "malformed_response"
        | "malformed_model_output"
        | "malformed_tool_use"
        | "unexpected_tool_call"
        | "function_call_filter" => return failed(ErrorKind::BadToolCall),
        _ => return Ok(None),
    }))
}

/// The same, for APIs whose imitators have words of their own for a normal end.
pub fn stop_or_done(reason: &str, detail: Option<&str>, sink: Sink) -> Result<Stop, ModelError> {
    const NORMAL: [&str; 7] =
        ["eos", "eos_token", "end", "complete", "completed", "function_call", "tool_call"];
    if let Some(stop) = stop(reason, detail)? {
        return Ok(stop);
    }
    if !NORMAL.contains(&reason.to_lowercase().as_str()) {
        let reason = excerpt(reason, 60);
        sink(Delta::Warning(&format!(
            "a reply ended for the unknown reason `{reason}`, and is taken as complete"
        )));
    }
    Ok(Stop::Done)
}

/// For a stream that was closed in good order, but never said why the reply ended.
pub fn assume_done(sink: Sink) -> Stop {
    sink(Delta::Warning("a reply ended with no finish reason, and is taken as complete"));
    Stop::Done
}

/// Reports a piece of a reply that fa has no use for.
pub fn warn_of_unused(kind: &str, sink: Sink) {
    let kind = excerpt(kind, 60);
    sink(Delta::Warning(&format!("a reply held `{kind}`, which fa cannot use and left out")));
}

/// A reply without the calls that must not run.
pub fn reply(mut parts: Vec<Part>, stop: Stop, usage: Usage) -> ModelReply {
    match stop {
        Stop::Refused(_) => parts.retain(|part| !matches!(part, Part::ToolCall(_))),
        Stop::MaxTokens => break_last_call(&mut parts),
        Stop::Done | Stop::Paused => {}
    }
    let message = Message::new(Role::Assistant, parts);
    let is_empty = stop == Stop::Done && is_blank(&message);
    ModelReply { message, stop, usage, reported_usd: None, is_usage_estimated: false, is_empty }
}

/// Keeps a call that ends a cut reply from running. Arguments that parse prove nothing: some
/// servers close the JSON of a call that was cut.
pub fn break_last_call(parts: &mut [Part]) {
    let last = parts.iter_mut().rfind(|part| !matches!(part, Part::Source { .. }));
    if let Some(Part::ToolCall(call)) = last
        && matches!(call.arguments, Arguments::Object(_))
    {
        call.arguments = Arguments::Broken("(cut off at the token limit)".into());
    }
}
