//! The formats of OpenAI's Batch API, which takes its calls as an uploaded file.

use reqwest::Method;
use reqwest::header::CONTENT_TYPE;
use serde_json::{Value, json};

use super::api::{ApiError, Batch, BatchRequest, CallResult, ValidationError, expired, read_id};
use super::connection::{Connection, UPLOAD_TIMEOUT};
use crate::model::{ErrorKind, ModelError};

/// The key in a batch's `metadata` that holds its submission's token.
const TOKEN_KEY: &str = "fa_submission";

/// The API wants its own path here, wherever a gateway has put it.
fn endpoint(connection: &Connection) -> String {
    format!("/v1/{}", connection.route)
}

/// Uploads the calls as a JSONL file, and gives the file's id.
pub async fn upload(
    connection: &Connection,
    token: &str,
    calls: impl Iterator<Item = BatchRequest>,
) -> Result<String, ApiError> {
    // JSON has no bare carriage return, so no request can hold the delimiter.
    let boundary = format!("fa-{token}");
    let part = format!("--{boundary}\r\nContent-Disposition: form-data");
    let mut form = format!("{part}; name=\"purpose\"\r\n\r\nbatch\r\n");
    form += &format!("{part}; name=\"file\"; filename=\"fa-{token}.jsonl\"\r\n");
    form += "Content-Type: application/jsonl\r\n\r\n";
    let url = endpoint(connection);
    for BatchRequest { custom_id, body } in calls {
        form += &format!(
            r#"{{"custom_id":"{custom_id}","method":"POST","url":"{url}","body":{body}}}"#
        );
        form.push('\n');
    }
    form += &format!("\r\n--{boundary}--\r\n");
    let post = connection
        .request(Method::POST, "files")?
        .header(CONTENT_TYPE, format!("multipart/form-data; boundary={boundary}"))
        .body(form);
    let file = connection.json(post, UPLOAD_TIMEOUT).await?;
    read_id(&file["id"]).ok_or_else(ApiError::unreadable)
}

/// The body that creates a batch from an uploaded file.
pub fn create_body(connection: &Connection, token: &str, file: &str) -> String {
    let body = json!({
        "input_file_id": file,
        "endpoint": endpoint(connection),
        "completion_window": "24h",
        "metadata": {TOKEN_KEY: token},
    });
    body.to_string()
}

pub fn read_batch(json: &Value) -> Option<Batch> {
    let count = |state: &str| json["request_counts"][state].as_u64().unwrap_or(0);
    let status = json["status"].as_str()?;
    let files = [&json["output_file_id"], &json["error_file_id"]].into_iter().filter_map(read_id);
    let errors = json["errors"]["data"].as_array().into_iter().flatten();
    Some(Batch {
        id: read_id(&json["id"])?,
        created: json["created_at"].as_i64()?,
        calls: count("total"),
        finished_calls: count("completed").saturating_add(count("failed")),
        has_ended: matches!(status, "completed" | "failed" | "expired" | "cancelled"),
        token: json["metadata"][TOKEN_KEY].as_str().map(String::from),
        result_routes: files.map(|file| format!("files/{file}/content")).collect(),
        errors: errors.filter(|_| status == "failed").map(read_validation_error).collect(),
        is_cancelled: status == "cancelled",
    })
}

fn read_validation_error(json: &Value) -> ValidationError {
    let mut error = ModelError::from_json(json, Some(400));
    // The account's limit on the tokens that are queued for one model.
    if json["code"] == "token_limit_exceeded" {
        error.kind = ErrorKind::RateLimited;
    }
    let line = json["line"].as_u64().and_then(|line| line.try_into().ok());
    ValidationError { line, error }
}

pub fn read_result(mut line: Value) -> CallResult {
    let status = line["response"]["status_code"].as_u64().and_then(|code| code.try_into().ok());
    match (status, line["error"]["code"].as_str()) {
        (Some(200), _) => CallResult::ModelReply(line["response"]["body"].take()),
        (_, Some("batch_expired")) => expired(),
        (_, Some("batch_cancelled")) => CallResult::Cancelled,
        _ if line["error"].is_null() => {
            CallResult::Failed(ModelError::from_json(&line["response"]["body"]["error"], status))
        }
        _ => CallResult::Failed(ModelError::from_json(&line["error"], status)),
    }
}
