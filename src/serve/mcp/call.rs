//! One tool call: its progress, its questions and its result.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::http::request::Parts;
use rmcp::RoleServer;
use rmcp::model::{
    CallToolResponse, CallToolResult, ContentBlock, ElicitRequest, InputRequest,
    InputRequiredResult, InputResponses, ProgressNotificationParam, ServerRequest,
};
use rmcp::service::{PeerRequestOptions, RequestContext};
use serde_json::json;
use tokio::time::{Instant, MissedTickBehavior, interval_at};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::structured::{self, output_schema};
use crate::Locked;
use crate::environment::card::Member;
use crate::runtime::Outcome;
use crate::serve::answer_stream::progress_line;
use crate::serve::elicitation::ElicitationModes;
use crate::serve::inputs::InvalidInputs;
use crate::serve::runs::{Rejection, RunHandle};
use crate::serve::updates::{Question, RunUpdate};
use crate::tools::mcp::CancelOnDrop;

/// How long a run waits for a client that was sent away with a question.
const PARKED_TIMEOUT: Duration = Duration::from_secs(600);
/// Clients commonly give up on a call after 60 s with no progress.
const KEEP_ALIVE: Duration = Duration::from_secs(10);
const QUESTION_KEY: &str = "question";

/// The calls that wait for their clients to answer, by the `requestState` that each was given.
pub type ParkedCalls = Arc<Mutex<HashMap<String, ParkedCall>>>;

/// Why a call starts no run. The client gets it as the tool's result.
#[derive(Debug, thiserror::Error)]
pub enum CallError {
    #[error(transparent)]
    InvalidArguments(#[from] InvalidInputs),
    #[error(transparent)]
    Rejected(#[from] Rejection),
    #[error("the run no longer waits for this answer; call the tool again")]
    Expired,
}

/// The request that a call is being answered on.
pub struct CallContext {
    context: RequestContext<RoleServer>,
    pub elicitation_modes: ElicitationModes,
}

impl CallContext {
    pub fn new(context: RequestContext<RoleServer>) -> Self {
        let elicitation_modes =
            ElicitationModes::of(&json!(context.client_capabilities())["elicitation"]);
        Self { context, elicitation_modes }
    }

    /// Before the 2026-07-28 revision, a server could send requests of its own.
    fn takes_requests(&self) -> bool {
        self.context.protocol_version().is_none_or(|version| version.has_initialize())
    }

    /// Ends when the client cancels the call, or its HTTP stream closes.
    async fn cancelled(&self) {
        let head = self.context.extensions.get::<Parts>();
        let disconnected = head.and_then(|head| head.extensions.get::<CancellationToken>());
        let disconnected = disconnected.unwrap_or(&self.context.ct);
        disconnected.run_until_cancelled(self.context.ct.cancelled()).await;
    }

    async fn report(&self, count: u32, line: String) {
        if let Some(token) = self.context.meta.get_progress_token() {
            let progress = ProgressNotificationParam::new(token, count.into()).with_message(line);
            self.context.peer.notify_progress(progress).await.ok();
        }
    }

    async fn ask(&self, mut question: Question, request: ElicitRequest) {
        let request = ServerRequest::ElicitRequest(request);
        let options = PeerRequestOptions::no_options();
        let Ok(asked) = self.context.peer.send_cancellable_request(request, options).await else {
            return;
        };
        let mut open = CancelOnDrop::of(&asked);
        tokio::select! {
            result = asked.await_response() => {
                open.answered();
                if let Ok(result) = result {
                    question.answer(&json!(result));
                }
            }
            () = question.withdrawn() => {}
        }
    }
}

/// A tool call whose run has started.
pub struct PendingCall {
    running: RunHandle,
    /// The card has an output schema, so the result has structured content.
    is_structured: bool,
    /// Progress must grow with each report.
    reports: u32,
}

impl PendingCall {
    pub fn new(running: RunHandle, card: &Member) -> Self {
        Self { running, is_structured: output_schema(card).is_some(), reports: 0 }
    }

    /// Follows the run to its result, or to a question that the client must call again to answer.
    pub async fn respond(
        self,
        client: &CallContext,
        parked_calls: &ParkedCalls,
    ) -> CallToolResponse {
        tokio::select! {
            response = self.follow(client, parked_calls) => response,
            () = client.cancelled() => failed("the call was cancelled".into()),
        }
    }

    async fn follow(
        mut self,
        client: &CallContext,
        parked_calls: &ParkedCalls,
    ) -> CallToolResponse {
        let mut keep_alive = interval_at(Instant::now() + KEEP_ALIVE, KEEP_ALIVE);
        keep_alive.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let update = tokio::select! {
                update = self.running.next() => update,
                _ = keep_alive.tick() => {
                    self.reports += 1;
                    client.report(self.reports, "still working".into()).await;
                    continue;
                }
            };
            match update {
                RunUpdate::Done(outcome) => return self.result(outcome),
                RunUpdate::Event(event) => {
                    if let Some(line) = progress_line(&event) {
                        self.reports += 1;
                        client.report(self.reports, line).await;
                    }
                }
                RunUpdate::Question(question) => {
                    let params = question.elicitation(client.elicitation_modes);
                    let params = params.and_then(|params| serde_json::from_value(params).ok());
                    match params.map(ElicitRequest::new) {
                        Some(request) if client.takes_requests() => {
                            client.ask(question, request).await
                        }
                        Some(request) => {
                            return ParkedCall::park(parked_calls, self, question, request);
                        }
                        None => {}
                    }
                }
            }
        }
    }

    fn result(&self, outcome: Outcome) -> CallToolResponse {
        match outcome.answer {
            Ok(text) => {
                let mut result = CallToolResult::success(vec![ContentBlock::text(&*text)]);
                if self.is_structured || outcome.is_json {
                    result.structured_content = structured::content(&text);
                }
                if !outcome.refused.is_empty() {
                    let refused = json!(outcome.refused);
                    result.meta.get_or_insert_default().insert("fa/refused".into(), refused);
                }
                let warnings = self.running.warnings();
                if !warnings.is_empty() {
                    result
                        .meta
                        .get_or_insert_default()
                        .insert("fa/warnings".into(), json!(warnings));
                }
                result.into()
            }
            Err(failure) => {
                let mut content = vec![ContentBlock::text(failure.brief())];
                content.extend(failure.partial().map(ContentBlock::text));
                let mut result = CallToolResult::error(content);
                if !outcome.waiting.is_empty() {
                    let waiting = json!(outcome.waiting);
                    result.meta.get_or_insert_default().insert("fa/waiting".into(), waiting);
                }
                result.into()
            }
        }
    }
}

pub fn failed(why: String) -> CallToolResponse {
    CallToolResult::error(vec![ContentBlock::text(why)]).into()
}

/// A run that waits while its client fetches an answer and calls again, with its `requestState`.
pub struct ParkedCall {
    call: PendingCall,
    question: Question,
    _expiry: AbortOnDropHandle<()>,
}

impl ParkedCall {
    fn park(
        parked_calls: &ParkedCalls,
        call: PendingCall,
        question: Question,
        request: ElicitRequest,
    ) -> CallToolResponse {
        let request_state = uuid::Uuid::new_v4().to_string();
        let expiry = tokio::spawn({
            let parked_calls = parked_calls.clone();
            let request_state = request_state.clone();
            let cancel = call.running.cancel.clone();
            async move {
                tokio::time::timeout(PARKED_TIMEOUT, cancel.cancelled()).await.ok();
                parked_calls.locked().remove(&request_state);
            }
        });
        let parked = Self { call, question, _expiry: AbortOnDropHandle::new(expiry) };
        parked_calls.locked().insert(request_state.clone(), parked);
        let requests = [(QUESTION_KEY.into(), InputRequest::Elicitation(request))].into();
        CallToolResponse::InputRequired(InputRequiredResult::new(
            Some(requests),
            Some(request_state),
        ))
    }

    /// Gives the run its answer, and the call back to whoever will follow it.
    pub fn take(
        parked_calls: &ParkedCalls,
        request_state: &str,
        answers: Option<InputResponses>,
    ) -> Result<PendingCall, CallError> {
        let parked = parked_calls.locked().remove(request_state);
        let Self { call, question, .. } = parked.ok_or(CallError::Expired)?;
        question.answer(&json!(answers)[QUESTION_KEY]);
        Ok(call)
    }
}
