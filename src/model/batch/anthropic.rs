//! The formats of Anthropic's Message Batches API.

use serde_json::Value;

use super::api::{Batch, BatchRequest, CallResult, expired, read_id};
use crate::model::ModelError;

/// The body that creates a batch.
pub fn create_body(calls: impl Iterator<Item = BatchRequest>) -> String {
    let mut body = String::from(r#"{"requests":["#);
    for (index, BatchRequest { custom_id, body: params }) in calls.enumerate() {
        if index > 0 {
            body.push(',');
        }
        body += &format!(r#"{{"custom_id":"{custom_id}","params":{params}}}"#);
    }
    body + "]}"
}

pub fn read_batch(json: &Value) -> Option<Batch> {
    let id = read_id(&json["id"])?;
    let count = |state: &str| json["request_counts"][state].as_u64().unwrap_or(0);
    let finished_calls = ["succeeded", "errored", "canceled", "expired"]
        .into_iter()
        .map(count)
        .fold(0, u64::saturating_add);
    let created: jiff::Timestamp = json["created_at"].as_str()?.parse().ok()?;
    Some(Batch {
        // `results_url` says the same, but behind a gateway it names a host that the key is not for.
        result_routes: vec![format!("messages/batches/{id}/results")],
        id,
        created: created.as_second(),
        calls: finished_calls.saturating_add(count("processing")),
        finished_calls,
        has_ended: json["processing_status"].as_str()? == "ended",
        token: None,
        errors: Vec::new(),
        is_cancelled: json["cancel_initiated_at"].is_string(),
    })
}

pub fn read_result(mut line: Value) -> CallResult {
    let mut result = line["result"].take();
    match result["type"].as_str() {
        Some("succeeded") => CallResult::ModelReply(result["message"].take()),
        Some("canceled") => CallResult::Cancelled,
        Some("expired") => expired(),
        _ => CallResult::Failed(ModelError::from_event(&result["error"])),
    }
}

/// Leaves a five-minute cache marker only on the prefix that a batch's calls share. The rest would
/// be read by the conversation's next call, which comes a whole batch later.
pub fn remove_history_cache_markers(request: &mut Value) {
    let messages = request.get_mut("messages").and_then(Value::as_array_mut);
    for message in messages.into_iter().flatten() {
        let blocks = message.get_mut("content").and_then(Value::as_array_mut);
        for block in blocks.into_iter().flatten() {
            if block["cache_control"]["ttl"].is_null()
                && let Some(fields) = block.as_object_mut()
            {
                fields.shift_remove("cache_control");
            }
        }
    }
}
