//! A live connection to an MCP server, over any transport and protocol revision.

mod open;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rmcp::model::ClientRequest;
use rmcp::service::{PeerRequestOptions, RunningService};
use rmcp::{Peer, RoleClient, ServiceError};
use serde_json::{Value, json};
use tokio::time::timeout;

use super::CancelOnDrop;
use super::ToolInfo;
use super::callbacks::{Callbacks, Handler};
use super::error::ConnectionError;
use crate::encoding::{INPUT_LIMIT, MIB};
use crate::message::JsonObject;
use crate::text::excerpt;
use crate::tools::ToolHost;
use crate::tools::process::{Capture, Process};
use crate::{Locked, net};

type Service = RunningService<RoleClient, Handler>;

/// How long a server gets to exit once its input is closed, and again after SIGTERM.
const SHUTDOWN_GRACE: Duration = Duration::from_millis(250);
/// How often a server may answer a request by asking for input.
const MAX_INPUT_ROUNDS: usize = 20;

/// One session with a server, from its handshake until it closes or breaks.
pub struct Connection {
    peer: Peer<RoleClient>,
    pub callbacks: Arc<Callbacks>,
    /// The cached list of its tools.
    pub tools: tokio::sync::Mutex<Option<Arc<[ToolInfo]>>>,
    /// The protocol's task, and a local server's process. `None` once closed.
    running: Mutex<Option<(Service, Option<Process>)>>,
    stderr: Option<Capture>,
    broken: AtomicBool,
}

impl Connection {
    pub fn is_alive(&self) -> bool {
        !self.broken.load(Ordering::Relaxed) && !self.peer.is_transport_closed()
    }

    pub fn offers(&self, capability: &str) -> bool {
        self.peer.peer_info().is_some_and(|info| json!(info.capabilities).get(capability).is_some())
    }

    pub fn instructions(&self) -> Option<String> {
        self.peer.peer_info()?.instructions.clone().filter(|text| !text.trim().is_empty())
    }

    /// Sends a request, and sends it again with the answers whenever the server asks for input.
    pub async fn request(
        &self,
        method: &str,
        mut params: Value,
        limit: Option<Duration>,
        host: Option<&dyn ToolHost>,
    ) -> Result<Value, ConnectionError> {
        for _ in 0..MAX_INPUT_ROUNDS {
            let mut result = self.exchange(method, &params, limit, host).await?;
            if result["resultType"] != "input_required" {
                return Ok(result);
            }
            let responses = self.answer_input_requests(&result["inputRequests"], host).await?;
            if responses.is_empty() {
                // The server wants only to be asked again.
                tokio::time::sleep(Duration::from_millis(100)).await;
                params["inputResponses"] = Value::Null;
            } else {
                params["inputResponses"] = responses.into();
            }
            params["requestState"] = result["requestState"].take();
            if let Some(params) = params.as_object_mut() {
                params.retain(|_, value| !value.is_null());
            }
        }
        Err(ConnectionError::Other(format!(
            "was still asking for input after {MAX_INPUT_ROUNDS} rounds"
        )))
    }

    async fn answer_input_requests(
        &self,
        requests: &Value,
        host: Option<&dyn ToolHost>,
    ) -> Result<JsonObject, ConnectionError> {
        let mut responses = JsonObject::new();
        for (key, request) in requests.as_object().into_iter().flatten() {
            let method = request["method"].as_str().unwrap_or_default();
            match self.callbacks.answer(method, &request["params"], host).await {
                Ok(response) => responses.insert(key.clone(), response),
                Err(why) => return Err(ConnectionError::Other(format!("asked for input: {why}"))),
            };
        }
        Ok(responses)
    }

    /// `limit` bounds the server's silence: progress and time spent on its questions reset it.
    async fn exchange(
        &self,
        method: &str,
        params: &Value,
        limit: Option<Duration>,
        host: Option<&dyn ToolHost>,
    ) -> Result<Value, ConnectionError> {
        let request: ClientRequest = serde_json::from_value(
            json!({"method": method, "params": params}),
        )
        .map_err(|error| ConnectionError::Other(format!("cannot be sent this request: {error}")))?;
        let sending = self.peer.send_cancellable_request(request, PeerRequestOptions::no_options());
        let handle = match sending.await {
            Ok(handle) => handle,
            Err(error) => return Err(self.explain(error).await),
        };
        let mut unanswered = CancelOnDrop::of(&handle);
        let mut inbox = self.callbacks.listen(json!(handle.progress_token), host);
        let mut response = std::pin::pin!(handle.await_response());
        loop {
            tokio::select! {
                biased;
                Some(callback) = inbox.recv() => self.callbacks.handle(callback, host).await,
                response = &mut response => {
                    unanswered.answered();
                    return match response {
                        Ok(result) => Ok(json!(result)),
                        Err(error) => Err(self.explain(error).await),
                    };
                }
                () = tokio::time::sleep(limit.unwrap_or_default()), if limit.is_some() => {
                    let seconds = limit.unwrap_or_default().as_secs_f64();
                    return Err(ConnectionError::TimedOut(format!("timed out: no answer in {seconds} s (`read_timeout_seconds`)")));
                }
            }
        }
    }

    async fn explain(&self, error: ServiceError) -> ConnectionError {
        if let Some(challenge) = error.auth_challenge() {
            return ConnectionError::Challenge(challenge.into());
        }
        match error {
            ServiceError::McpError(error) => {
                ConnectionError::Other(format!("answered with an error: {}", error.message))
            }
            ServiceError::TransportClosed | ServiceError::TransportSend(_) => {
                self.broken.store(true, Ordering::Relaxed);
                let cause = if self.stderr.is_some() {
                    String::new()
                } else {
                    format!(" ({})", cause_of(&error))
                };
                let stderr = stderr_tail(self.stderr.as_ref()).await;
                ConnectionError::Other(format!(
                    "stopped before it answered{cause}, so the outcome is unknown; it restarts for the next call{stderr}"
                ))
            }
            // rmcp's own advice is for programmers.
            other if other.to_string().contains("maximum line length") => {
                ConnectionError::Other(format!(
                    "sent an answer that is larger than the limit of {} MiB",
                    INPUT_LIMIT / MIB
                ))
            }
            other => ConnectionError::Other(format!("failed: {other}")),
        }
    }

    pub async fn close(&self) {
        let Some((service, process)) = self.running.locked().take() else { return };
        timeout(SHUTDOWN_GRACE, service.cancel()).await.ok();
        if let Some(process) = process {
            process.stop(SHUTDOWN_GRACE).await;
        }
    }
}

/// Transport errors quote whole URLs, whose query may hold a key.
fn cause_of(error: &dyn std::error::Error) -> String {
    let cause = net::root_cause(error);
    let words = cause.split(' ').map(|word| {
        if word.contains("://") { word.split('?').next().unwrap_or(word) } else { word }
    });
    excerpt(&words.collect::<Vec<_>>().join(" "), 300)
}

/// The end of a local server's stderr, as a sentence to add to an error.
async fn stderr_tail(stderr: Option<&Capture>) -> String {
    let Some(stderr) = stderr else { return String::new() };
    stderr.wait_for_eof().await;
    match stderr.text().trim() {
        "" => String::new(),
        text => format!(". Its stderr ended:\n{text}"),
    }
}
