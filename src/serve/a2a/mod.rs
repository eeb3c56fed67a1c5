//! One card as an A2A (Agent2Agent) agent, over the protocol's JSON-RPC binding.

mod tasks;

use std::sync::Arc;

use a2a::{A2AError, JsonRpcId, JsonRpcRequest, JsonRpcResponse, SendMessageRequest, methods};
use axum::body::Bytes;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use futures::stream;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio_util::sync::DropGuard;

use super::access::AccessPolicy;
use super::answer_stream::AnswerStream;
use super::conversations::{ConversationCache, InstanceScope, SharedConversation};
use super::http_error::HttpError;
use super::runs::{Rejection, RunRequest, Work};
use super::served_environment::describe;
use super::service::Service;
use super::sse::event_stream;
use crate::message::{Message, Role, a2a_content};
use crate::runtime::Task;
use crate::session::{Digest, SessionError, SessionState};
use tasks::{Tasks, TrackedTask};

const RPC_PATH: &str = "/a2a/jsonrpc";
const HAS_ENDED: &str = "the task has ended; GetTask gives its result";

struct A2aService {
    service: Service,
    needs_token: bool,
    contexts: ConversationCache,
    tasks: Tasks,
}

#[derive(thiserror::Error, Debug)]
enum CallError {
    #[error(transparent)]
    Rpc(#[from] A2AError),
    #[error(transparent)]
    Rejected(#[from] Rejection),
}

pub fn routes(service: &Service, access: &AccessPolicy) -> Router {
    let server = A2aService {
        service: service.clone(),
        needs_token: access.token.is_some(),
        contexts: ConversationCache::default(),
        tasks: Tasks::default(),
    };
    Router::new()
        .route("/.well-known/agent-card.json", get(agent_card))
        .route(RPC_PATH, post(call))
        .with_state(Arc::new(server))
}

async fn agent_card(
    State(server): State<Arc<A2aService>>,
    headers: HeaderMap,
) -> Result<Json<Value>, HttpError> {
    let card = server.service.served.default_card().map_err(|why| {
        HttpError::new(StatusCode::INTERNAL_SERVER_ERROR, "config_error", why.to_string())
    })?;
    // The address that the caller used is the one that works for it, through any proxy.
    let host = headers.get(header::HOST).and_then(|host| host.to_str().ok()).unwrap_or_default();
    let is_secure = headers.get("x-forwarded-proto").is_some_and(|scheme| scheme == "https");
    let url = format!("{}://{host}{RPC_PATH}", if is_secure { "https" } else { "http" });
    let name = &card.name;
    let description = describe(&card);
    let mut document = json!({
        "name": name,
        "description": description,
        "version": env!("CARGO_PKG_VERSION"),
        "supportedInterfaces": [a2a::AgentInterface::new(url, a2a::TRANSPORT_PROTOCOL_JSONRPC)],
        "capabilities": {"streaming": true, "pushNotifications": false},
        "defaultInputModes": ["text/plain", "application/json", "application/pdf", "image/*"],
        "defaultOutputModes": ["text/plain"],
        "skills": [{"id": name, "name": name, "description": description, "tags": [card.type_name()]}],
    });
    if server.needs_token {
        document["securitySchemes"] =
            json!({"bearer": {"httpAuthSecurityScheme": {"scheme": "bearer"}}});
        document["securityRequirements"] = json!([{"schemes": {"bearer": {"list": []}}}]);
    }
    Ok(Json(document))
}

async fn call(State(server): State<Arc<A2aService>>, headers: HeaderMap, body: Bytes) -> Response {
    let parsed = serde_json::from_slice::<JsonRpcRequest>(&body);
    // It may be large, and the run may be long.
    drop(body);
    let (id, answered) = match parsed {
        Ok(request) => (request.id.clone(), server.answer(request, &headers).await),
        Err(why) if why.is_data() => {
            (JsonRpcId::Null, Err(A2AError::invalid_request(why.to_string()).into()))
        }
        Err(why) => (JsonRpcId::Null, Err(A2AError::parse_error(why.to_string()).into())),
    };
    answered.unwrap_or_else(|error| match error {
        CallError::Rpc(error) => Json(JsonRpcResponse::error(id, error.into())).into_response(),
        CallError::Rejected(rejection) => HttpError::from(rejection).into_response(),
    })
}

fn parse<T: DeserializeOwned>(params: Value) -> Result<T, A2AError> {
    serde_json::from_value(params).map_err(|why| A2AError::invalid_params(why.to_string()))
}

impl A2aService {
    async fn answer(
        &self,
        request: JsonRpcRequest,
        headers: &HeaderMap,
    ) -> Result<Response, CallError> {
        let version = headers.get(a2a::SVC_PARAM_VERSION).and_then(|value| value.to_str().ok());
        if let Some(version) = version.filter(|version| version.split('.').next() != Some("1")) {
            return Err(A2AError::version_not_supported(version).into());
        }
        let JsonRpcRequest { id, method, params, .. } = request;
        let params = params.unwrap_or_default();
        let named_task = || self.tasks.get(&parse::<a2a::GetTaskRequest>(params.clone())?.id);
        let result = match method.as_str() {
            methods::SEND_MESSAGE => {
                let is_detached = params["configuration"]["returnImmediately"] == true;
                let task = self.start(parse(params)?)?;
                if is_detached {
                    json!({"task": task.snapshot()})
                } else {
                    let _cancel_on_disconnect = task.cancel.clone().drop_guard();
                    json!({"task": task.ended().await})
                }
            }
            methods::SEND_STREAMING_MESSAGE => {
                let task = self.start(parse(params)?)?;
                return Ok(updates(id, &task, Some(task.cancel.clone().drop_guard())));
            }
            methods::SUBSCRIBE_TO_TASK => {
                let task = named_task()?;
                if task.has_ended() {
                    return Err(A2AError::unsupported_operation(HAS_ENDED).into());
                }
                return Ok(updates(id, &task, None));
            }
            methods::GET_TASK => json!(named_task()?.snapshot()),
            methods::CANCEL_TASK => {
                let task = named_task()?;
                if task.has_ended() {
                    return Err(A2AError::task_not_cancelable(&task.snapshot().id).into());
                }
                task.cancel.cancel();
                json!(task.ended().await)
            }
            methods::LIST_TASKS => self.list(parse(params)?)?,
            methods::GET_EXTENDED_AGENT_CARD => Err(A2AError::extended_card_not_configured())?,
            other if methods::is_valid(other) => Err(A2AError::push_notification_not_supported())?,
            other => Err(A2AError::method_not_found(other))?,
        };
        Ok(Json(JsonRpcResponse::success(id, result)).into_response())
    }

    fn start(&self, request: SendMessageRequest) -> Result<Arc<TrackedTask>, CallError> {
        let SendMessageRequest { message, configuration, .. } = request;
        if configuration.is_some_and(|given| given.task_push_notification_config.is_some()) {
            return Err(A2AError::push_notification_not_supported().into());
        }
        if let Some(id) = message.task_id.filter(|id| !id.is_empty()) {
            self.tasks.get(&id)?;
            let why = "a task takes one message; send the next with only its `contextId`";
            return Err(A2AError::unsupported_operation(why).into());
        }
        if a2a_content::text_of(&message.parts).trim().is_empty() {
            return Err(A2AError::invalid_params("the message is empty").into());
        }
        let card = self.service.served.default_card();
        let card = card.map_err(|why| A2AError::internal(why.to_string()))?;
        let context = message.context_id.filter(|id| !id.is_empty());
        let context = context.unwrap_or_else(|| uuid::Uuid::new_v4().to_string());
        let parts = message.parts.iter().map(a2a_content::part_from).collect();
        let work = Work::Send(Task::of([Message::new(Role::User, parts)]));
        let run_request = RunRequest { agent: card.name.clone(), work, is_attended: false };
        let mut running = self.service.runs.start(self.conversation_for(&context)?, run_request)?;
        for problem in message.parts.iter().filter_map(a2a_content::encoding_warning) {
            let warning = format!("a caller's file: {problem}");
            running.add_warning(&warning);
            self.service.runs.warn(warning);
        }
        Ok(self.tasks.track(context, running, AnswerStream::new(card)))
    }

    /// A context's session is named after it, so that it outlasts this server.
    fn conversation_for(&self, context: &str) -> Result<SharedConversation, A2AError> {
        let served = &self.service.served;
        let fresh = || Ok(SharedConversation::fresh(served));
        let name = format!("a2a-{}", Digest::of(context));
        let reopen = || {
            let session = served.runtime().session_named(&name)?;
            // A new run there would take the place of the one that a person is yet to answer.
            if !session.read(SessionState::open_questions).is_empty() {
                return fresh();
            }
            Ok(SharedConversation::new(served, served.conversation(session)))
        };
        let shared = match self.service.scope {
            InstanceScope::Shared => self.contexts.get_or_try_open("", fresh),
            InstanceScope::Connection => self.contexts.get_or_try_open(&name, reopen),
            InstanceScope::Request => fresh(),
        };
        shared.map_err(|why: SessionError| A2AError::internal(why.to_string()))
    }

    /// Callers share one token, so a context's id is all that tells whose tasks are whose.
    fn list(&self, request: a2a::ListTasksRequest) -> Result<Value, A2AError> {
        let context = request.context_id.filter(|id| !id.is_empty());
        let context = context.ok_or_else(|| A2AError::invalid_params("give a `contextId`"))?;
        let mut tasks = self.tasks.of_context(&context);
        let state = request.status.filter(|state| *state != a2a::TaskState::Unspecified);
        tasks.retain(|task| {
            state.as_ref().is_none_or(|state| *state == task.status.state)
                && task.status.timestamp >= request.status_timestamp_after
        });
        let total = tasks.len();
        let size = request.page_size.unwrap_or(50).clamp(1, 100) as usize;
        let start = match request.page_token.as_deref() {
            None | Some("") => 0,
            Some(token) => token.parse().map_err(|_| {
                A2AError::invalid_params("`pageToken` must be the `nextPageToken` of a reply")
            })?,
        };
        let start = total.min(start);
        let mut page: Vec<_> = tasks.into_iter().skip(start).take(size).collect();
        if request.include_artifacts != Some(true) {
            for task in &mut page {
                task.artifacts = None;
            }
        }
        let next = if start + size < total { (start + size).to_string() } else { String::new() };
        Ok(json!({"tasks": page, "nextPageToken": next, "pageSize": size, "totalSize": total}))
    }
}

/// Streams the task's changes. `on_disconnect` cancels the task when the stream is dropped.
fn updates(id: JsonRpcId, task: &TrackedTask, on_disconnect: Option<DropGuard>) -> Response {
    let state = (task.subscribe(), id, on_disconnect);
    event_stream(stream::unfold(state, async |(mut changes, id, on_disconnect)| {
        let change = changes.recv().await?;
        let response = JsonRpcResponse::success(id.clone(), json!(change));
        Some((json!(response).to_string(), (changes, id, on_disconnect)))
    }))
}
