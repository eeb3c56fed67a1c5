//! OpenAI's Chat Completions API, with each card as a model.

mod completion;
mod request;

use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde_json::{Value, json};

use super::answer_stream::AnswerStream;
use super::conversations::SharedConversation;
use super::http_error::HttpError;
use super::runs::{RunRequest, Work};
use super::served_environment::describe;
use super::service::Service;
use crate::environment::card::Member;
use completion::Completion;
use request::ChatRequest;

pub fn routes(service: &Service) -> Router {
    Router::new()
        .route("/v1/models", get(models))
        .route("/v1/models/{*name}", get(model))
        .route("/v1/chat/completions", post(complete))
        .with_state(service.clone())
}

fn listing(card: &Member) -> Value {
    json!({"id": card.name, "object": "model", "created": 0, "owned_by": "fa", "description": describe(card)})
}

fn find(service: &Service, name: &str) -> Result<Member, HttpError> {
    let card = service.served.card(name);
    card.map_err(|why| HttpError::new(StatusCode::NOT_FOUND, "model_not_found", why.to_string()))
}

async fn models(State(service): State<Service>) -> Json<Value> {
    let data: Value = service.served.cards().iter().map(listing).collect();
    Json(json!({"object": "list", "data": data}))
}

async fn model(
    State(service): State<Service>,
    Path(name): Path<String>,
) -> Result<Json<Value>, HttpError> {
    Ok(Json(listing(&find(&service, &name)?)))
}

async fn complete(State(service): State<Service>, body: Bytes) -> Result<Response, HttpError> {
    let request = ChatRequest::parse(&body)?;
    // It may be large, and the run may be long.
    drop(body);
    let card = find(&service, &request.model)?;
    let is_streamed = request.is_streamed();
    let wants_usage_chunk = request.wants_usage_chunk();
    let mut conversation = service.served.new_conversation();
    conversation.set_tuning(&card.name, request.tuning());
    let ignored = request.ignored(&card);
    let mut file_warnings = Vec::new();
    let task = request.into_task(&card, &mut |warning| file_warnings.push(warning))?;
    for field in &ignored {
        let warning = format!("a caller's `{field}` has no effect on `{}`", card.name);
        if conversation.runtime().is_first_time(&warning) {
            service.runs.warn(warning);
        }
    }
    let common_fields = json!({
        "id": format!("chatcmpl-{}", conversation.session().id),
        "object": if is_streamed { "chat.completion.chunk" } else { "chat.completion" },
        "created": jiff::Timestamp::now().as_second(),
        "model": card.name,
    });
    let mut answer_stream = AnswerStream::new(card.clone());
    if task.output_schema.is_some() {
        answer_stream = answer_stream.with_schema();
    }
    let run_request =
        RunRequest { agent: card.name.clone(), work: Work::Send(task), is_attended: false };
    let shared = SharedConversation::new(&service.served, conversation);
    let mut running = service.runs.start(shared, run_request)?;
    for warning in file_warnings {
        running.add_warning(&warning);
        service.runs.warn(warning);
    }
    let completion = Completion { common_fields, running, answer_stream, wants_usage_chunk };
    let response = if is_streamed { completion.stream().await } else { completion.whole().await }?;
    if ignored.is_empty() {
        return Ok(response);
    }
    Ok(([("x-fa-ignored", ignored.join(", "))], response).into_response())
}
