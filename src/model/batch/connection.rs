//! The HTTP client for a provider's batch API.

use std::time::Duration;

use reqwest::header::CONTENT_TYPE;
use reqwest::{Method, RequestBuilder, Response, StatusCode};
use serde_json::Value;
use tokio::time::timeout;

use super::api::{ApiError, Batch, BatchApi, BatchRequest, Results};
use super::submission_log::Submission;
use super::{anthropic, openai};
use crate::encoding::INPUT_LIMIT;
use crate::message::json;
use crate::model::endpoint::Endpoint;
use crate::model::resolved::Backend;
use crate::model::{ErrorKind, Model, ModelError, wire};
use crate::net;
use crate::session::Digest;

/// For a small request, and for each piece of a download.
const TIMEOUT: Duration = Duration::from_secs(120);
/// For sending up to 256 MB.
pub const UPLOAD_TIMEOUT: Duration = Duration::from_secs(3600);

/// One model's batch API. Calls can share a batch only if their connections are the same.
#[derive(Clone, Debug)]
pub struct Connection {
    pub api: BatchApi,
    /// The model's id.
    pub model: String,
    endpoint: Endpoint,
    /// The route that the calls would be sent to one by one.
    pub route: String,
    headers: Vec<(&'static str, String)>,
}

impl Connection {
    /// `None` if the model has no batch API, or no key.
    pub fn for_model(model: &Model) -> Option<Self> {
        let Backend::Remote(remote) = &model.backend else { return None };
        let api = BatchApi::of(remote)?;
        let (name, version) = wire::ANTHROPIC_VERSION;
        Some(Self {
            api,
            model: model.id.clone(),
            endpoint: remote.endpoint.as_ref().ok()?.clone(),
            route: String::new(),
            headers: match api {
                BatchApi::Anthropic => vec![(name, version.into())],
                BatchApi::OpenAi => Vec::new(),
            },
        })
    }

    /// The connection for calls with this route and these headers.
    pub fn for_calls(&self, route: String, headers: Vec<(&'static str, String)>) -> Self {
        Self { route, headers, ..self.clone() }
    }

    pub fn digest(&self) -> Digest {
        let mut digest = Digest::of(&self.model).then(self.endpoint.url(&self.route).as_str());
        for (name, value) in &self.headers {
            digest = digest.then(name).then(value);
        }
        for (name, value) in &self.endpoint.headers {
            digest = digest.then(name).then(value);
        }
        digest
    }

    fn batches_route(&self) -> &'static str {
        match self.api {
            BatchApi::Anthropic => "messages/batches",
            BatchApi::OpenAi => "batches",
        }
    }

    fn read_batch(&self, json: &Value) -> Result<Batch, ApiError> {
        let batch = match self.api {
            BatchApi::Anthropic => anthropic::read_batch(json),
            BatchApi::OpenAi => openai::read_batch(json),
        };
        batch.ok_or_else(ApiError::unreadable)
    }

    /// Makes a batch of the submission's calls, whose requests are `bodies`.
    pub async fn create(
        &self,
        submission: &Submission,
        bodies: Vec<String>,
    ) -> Result<Batch, ApiError> {
        let ids = submission.calls.iter().map(|call| format!("{call}-{}", submission.token));
        let calls = ids.zip(bodies).map(|(custom_id, body)| BatchRequest { custom_id, body });
        let body = match self.api {
            BatchApi::Anthropic => anthropic::create_body(calls),
            BatchApi::OpenAi => {
                let uploaded = openai::upload(self, &submission.token, calls).await;
                // A file alone is no batch.
                let file =
                    uploaded.map_err(|error| ApiError { may_have_worked: false, ..error })?;
                openai::create_body(self, &submission.token, &file)
            }
        };
        let post = self.request(Method::POST, self.batches_route())?;
        let post = post.header(CONTENT_TYPE, "application/json").body(body);
        self.read_batch(&self.json(post, UPLOAD_TIMEOUT).await?)
    }

    pub async fn batch(&self, id: &str) -> Result<Batch, ApiError> {
        let get = self.request(Method::GET, &format!("{}/{id}", self.batches_route()))?;
        self.read_batch(&self.json(get, TIMEOUT).await?)
    }

    pub async fn cancel(&self, id: &str) -> Result<(), ApiError> {
        let post = self.request(Method::POST, &format!("{}/{id}/cancel", self.batches_route()))?;
        self.json(post.body(""), TIMEOUT).await.map(drop)
    }

    /// The account's batches that were made at `since` or later.
    pub async fn batches_since(&self, since: i64) -> Result<Vec<Batch>, ApiError> {
        let cursor = match self.api {
            BatchApi::Anthropic => "after_id",
            BatchApi::OpenAi => "after",
        };
        let first_page = format!("{}?limit=100", self.batches_route());
        let mut route = first_page.clone();
        let mut batches = Vec::new();
        loop {
            let page = self.json(self.request(Method::GET, &route)?, TIMEOUT).await?;
            // Both providers list the newest first.
            for json in page["data"].as_array().ok_or_else(ApiError::unreadable)? {
                let batch = self.read_batch(json)?;
                if batch.created < since {
                    return Ok(batches);
                }
                batches.push(batch);
            }
            let next = match batches.last() {
                Some(last) if page["has_more"] == true => {
                    format!("{first_page}&{cursor}={}", last.id)
                }
                _ => return Ok(batches),
            };
            if next == route {
                return Err(ApiError::unreadable());
            }
            route = next;
        }
    }

    /// The results that an ended batch has for the submission with this token. There are none if
    /// it is another's batch, of which only the first line is read.
    pub async fn results(&self, batch: &Batch, token: &str) -> Result<Results, ApiError> {
        let mut results = Results::new();
        for route in &batch.result_routes {
            let get = self.send(self.request(Method::GET, route)?);
            let response = timeout(TIMEOUT, get).await.map_err(|_| stalled())??;
            let mut lines = JsonLines { response, buffer: Vec::new(), start: 0 };
            while let Some(line) = lines.next().await? {
                let Some(key) = key_in(&line, token) else { return Ok(results) };
                let result = match self.api {
                    BatchApi::Anthropic => anthropic::read_result(line),
                    BatchApi::OpenAi => openai::read_result(line),
                };
                results.insert(key, result);
            }
        }
        Ok(results)
    }

    pub fn request(&self, method: Method, route: &str) -> Result<RequestBuilder, ApiError> {
        let client = net::api_client().map_err(|error| ApiError {
            error: ModelError::new(ErrorKind::Rejected, error),
            status: None,
            may_have_worked: false,
        })?;
        let mut request = client.request(method, self.endpoint.url(route));
        for (name, value) in &self.headers {
            request = request.header(*name, value);
        }
        Ok(request.headers(self.endpoint.headers.clone()))
    }

    /// Sends a request whose answer is one JSON document.
    pub async fn json(&self, request: RequestBuilder, limit: Duration) -> Result<Value, ApiError> {
        let response = self.send(request.timeout(limit)).await?;
        let body = net::read_body(response).await.map_err(ApiError::unanswered)?;
        serde_json::from_slice(&body).map_err(|_| ApiError::unreadable())
    }

    async fn send(&self, request: RequestBuilder) -> Result<Response, ApiError> {
        let response = request.send().await.map_err(|error| {
            let may_have_worked = !error.is_connect();
            let why = format!("cannot reach {}: {}", self.endpoint.origin(), net::explain(error));
            ApiError { may_have_worked, ..ApiError::unanswered(why) }
        })?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let headers = response.headers().clone();
        let body = net::read_body(response).await.unwrap_or_default();
        Err(ApiError {
            error: ModelError::from_response(status, &headers, &body),
            status: Some(status),
            may_have_worked: status.is_server_error() || status == StatusCode::REQUEST_TIMEOUT,
        })
    }
}

/// The key of the call that a line of results is for, if that call was in this submission.
fn key_in(line: &Value, token: &str) -> Option<Digest> {
    line["custom_id"].as_str()?.strip_suffix(token)?.strip_suffix('-')?.parse().ok()
}

fn stalled() -> ApiError {
    ApiError::unanswered(format!("nothing arrived for {} s", TIMEOUT.as_secs()))
}

/// Reads a response a line at a time, since a batch's results may be far larger than one reply.
struct JsonLines {
    response: Response,
    buffer: Vec<u8>,
    /// Where the next line begins in `buffer`.
    start: usize,
}

impl JsonLines {
    async fn next(&mut self) -> Result<Option<Value>, ApiError> {
        let mut is_over = false;
        loop {
            let unread = &self.buffer[self.start..];
            if let Some(length) = unread.iter().position(|byte| *byte == b'\n') {
                let line = unread[..length].trim_ascii();
                self.start += length + 1;
                if line.is_empty() {
                    continue;
                }
                let parsed = serde_json::from_slice(line)
                    .or_else(|_| serde_json::from_str(&json::repair(line)));
                return match parsed {
                    Ok(value) => Ok(Some(value)),
                    Err(_) if is_over => Err(ApiError::unanswered("the results were cut short")),
                    Err(_) => Err(ApiError::unreadable()),
                };
            }
            if is_over {
                return Ok(None);
            }
            if unread.len() > INPUT_LIMIT {
                return Err(ApiError::unreadable());
            }
            self.buffer.drain(..std::mem::take(&mut self.start));
            let chunk = timeout(TIMEOUT, self.response.chunk()).await.map_err(|_| stalled())?;
            match chunk.map_err(|error| ApiError::unanswered(net::explain(error)))? {
                Some(chunk) => self.buffer.extend_from_slice(&chunk),
                None => {
                    // The last line may have no line end.
                    self.buffer.push(b'\n');
                    is_over = true;
                }
            }
        }
    }
}
