//! The viewer's HTTP server. Its routes serve its own page, and are no public interface.

use std::collections::HashMap;
use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;

use axum::extract::{DefaultBodyLimit, Path, State};
use axum::http::{StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::serve::ListenerExt;
use axum::{Json, Router, middleware};
use serde::Serialize;
use serde_json::json;
use tokio::net::TcpListener;

use super::details::Details;
use super::index::SessionIndex;
use super::launch::{self, Launch};
use super::listing::{self, Filter};
use super::outline::Outline;
use super::reply::{Replies, ReplyError, ReplyRequest, ResumeCommand};
use super::session_cache::SessionCache;
use super::{access, assets, cards, compare};
use crate::encoding::INPUT_LIMIT;
use crate::environment::Options;
use crate::environment::paths::Paths;
use crate::os::off_thread;
use crate::serve::http_error::HttpError;
use crate::session::{SessionError, Store};

/// A viewer that listens, and has yet to serve.
pub struct Viewer {
    listener: TcpListener,
    token: Arc<str>,
    launch: Arc<Launch>,
    app: Arc<AppState>,
}

struct AppState {
    options: Options,
    index: Arc<SessionIndex>,
    sessions: Arc<SessionCache>,
    replies: Arc<Replies>,
}

impl Viewer {
    /// Port 0 takes a free one.
    pub async fn bind(
        port: u16,
        store: Store,
        options: Options,
        resume: ResumeCommand,
    ) -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await?;
        let sessions = Arc::new(SessionCache::new(store.clone()));
        let replies = Arc::new(Replies::new(resume, options.clone(), sessions.clone()));
        let app =
            Arc::new(AppState { options, index: SessionIndex::start(store), sessions, replies });
        let token = access::new_secret();
        let launch = Arc::new(Launch::new(path_with_token(&token)));
        Ok(Self { listener, token: token.into(), launch, app })
    }

    /// The link to print, which works until the viewer stops.
    pub fn link(&self) -> io::Result<String> {
        Ok(format!("http://{}{}", self.listener.local_addr()?, path_with_token(&self.token)))
    }

    /// The link to start a browser with, which works once.
    pub fn launch_link(&self) -> io::Result<String> {
        Ok(format!("http://{}{}", self.listener.local_addr()?, self.launch.path()))
    }

    pub async fn serve(self) -> io::Result<()> {
        let data = Router::new()
            .route("/about", get(about))
            .route("/sessions", get(list_sessions))
            .route("/sessions/{id}", get(session))
            .route("/sessions/{id}/reply", post(reply))
            .route("/sessions/{id}/runs/{run}", get(rows))
            .route("/sessions/{id}/runs/{run}/plan", get(plan))
            .route("/sessions/{id}/runs/{run}/steps/{step}", get(step))
            .route("/compare/{left_id}/{left_run}/{right_id}/{right_run}", get(compare_runs))
            .route("/diff/{left_id}/{left_run}/{right_id}/{right_run}", get(compare_steps))
            .route("/spend", get(spend))
            .route("/cards", get(list_cards))
            .layer(DefaultBodyLimit::max(INPUT_LIMIT))
            .layer(middleware::from_fn_with_state(self.token, access::require_token))
            .with_state(self.app);
        let routes = Router::new()
            .nest("/api", data)
            .route(Launch::ROUTE, get(launch::redeem).with_state(self.launch))
            .fallback(get(asset))
            .layer(middleware::from_fn(access::refuse_other_sites));
        let listener = self.listener.tap_io(|stream| {
            stream.set_nodelay(true).ok();
        });
        axum::serve(listener, routes).await
    }
}

/// The token is in the fragment, which a browser sends to no server.
fn path_with_token(token: &str) -> String {
    format!("/#token={token}")
}

type App = State<Arc<AppState>>;
type HandlerResult = Result<Response, HttpError>;

async fn asset(uri: Uri) -> HandlerResult {
    let asset = assets::find(uri.path()).ok_or_else(|| not_found(uri.path()))?;
    Ok(([(header::CONTENT_TYPE, asset.content_type())], asset.text).into_response())
}

async fn about(State(app): App) -> HandlerResult {
    let workspace = Paths::find(&app.options).map(|paths| paths.workspace).unwrap_or_default();
    to_json(&json!({"workspace": workspace.to_string_lossy()}))
}

async fn list_sessions(State(app): App, uri: Uri) -> HandlerResult {
    let query = Query::of(&uri);
    let filter = Filter {
        search: query.text("search").into(),
        group: query.text("status").into(),
        agent: query.text("agent").into(),
        days: query.number("days")?,
        limit: query.number("limit")?.unwrap_or(100) as usize,
    };
    off_thread(move || to_json(&listing::sessions(&app.index.snapshot(), &filter))).await
}

async fn spend(State(app): App, uri: Uri) -> HandlerResult {
    let days = Query::of(&uri).number("days")?;
    off_thread(move || to_json(&listing::spend(&app.index, &app.index.snapshot(), days))).await
}

async fn list_cards(State(app): App) -> Response {
    json_response(off_thread(move || cards::catalogue(&app.options)).await)
}

/// Has no content if the session is still at the `version` that the page gives.
async fn session(State(app): App, Path(id): Path<String>, uri: Uri) -> HandlerResult {
    let query = Query::of(&uri);
    let warnings = app.replies.warnings_of(&id);
    let read =
        move || app.sessions.with(&id, |open| open.overview(query.text("version"), warnings));
    Ok(match off_thread(read).await?? {
        Some(overview) => json_response(overview),
        None => StatusCode::NO_CONTENT.into_response(),
    })
}

async fn rows(State(app): App, Path((id, run)): Path<(String, u32)>) -> HandlerResult {
    off_thread(move || to_json(&app.outline(&id, run)?.rows())).await
}

async fn step(State(app): App, Path((id, run, key)): Path<(String, u32, String)>) -> HandlerResult {
    off_thread(move || {
        let outline = app.outline(&id, run)?;
        let step = outline.find(&key).ok_or_else(|| not_found(&format!("step {key}")))?;
        to_json(&Details::of_step(&outline, step))
    })
    .await
}

async fn plan(State(app): App, Path((id, run)): Path<(String, u32)>) -> HandlerResult {
    off_thread(move || {
        let start = app.sessions.with(&id, |open| {
            open.read(|state| state.runs.get(&run).map(|run| run.start.clone()))
        })?;
        let start = start.ok_or_else(|| not_found(&format!("run {run}")))?;
        to_json(&cards::plan_of(&start, &app.options))
    })
    .await
}

/// A session's id and a run's number, for the left side and then for the right.
type TwoRuns = (String, u32, String, u32);

async fn compare_runs(State(app): App, Path(runs): Path<TwoRuns>) -> HandlerResult {
    off_thread(move || {
        let [left, right] = app.outlines(runs)?;
        to_json(&compare::pairs(&left, &right))
    })
    .await
}

/// The query names a step of each run, or of one.
async fn compare_steps(State(app): App, Path(runs): Path<TwoRuns>, uri: Uri) -> HandlerResult {
    let query = Query::of(&uri);
    off_thread(move || {
        let [left, right] = app.outlines(runs)?;
        let left_step = left.find(query.text("left"));
        let right_step = right.find(query.text("right"));
        to_json(&compare::differences(left_step, right_step))
    })
    .await
}

async fn reply(
    State(app): App,
    Path(id): Path<String>,
    Json(request): Json<ReplyRequest>,
) -> HandlerResult {
    // In a task of its own, a reply that waits for its turn survives the closing of the page.
    let sent = tokio::spawn(app.replies.clone().send(id, request)).await;
    match sent.map_err(internal_error)? {
        Ok(()) => Ok(StatusCode::NO_CONTENT.into_response()),
        Err(ReplyError::Session(error)) => Err(error.into()),
        Err(error) => Err(HttpError::new(StatusCode::CONFLICT, "not_taken", error.to_string())),
    }
}

impl AppState {
    fn outline(&self, id: &str, run: u32) -> Result<Arc<Outline>, HttpError> {
        let outline = self.sessions.with(id, |open| open.outline(run))?;
        outline.ok_or_else(|| not_found(&format!("run {run} in the session `{id}`")))
    }

    fn outlines(&self, runs: TwoRuns) -> Result<[Arc<Outline>; 2], HttpError> {
        let (left_id, left_run, right_id, right_run) = runs;
        Ok([self.outline(&left_id, left_run)?, self.outline(&right_id, right_run)?])
    }
}

struct Query(HashMap<String, String>);

impl Query {
    fn of(uri: &Uri) -> Self {
        let query = uri.query().unwrap_or_default();
        Self(url::form_urlencoded::parse(query.as_bytes()).into_owned().collect())
    }

    /// Empty if it is not given.
    fn text(&self, name: &str) -> &str {
        self.0.get(name).map(String::as_str).unwrap_or_default()
    }

    fn number(&self, name: &str) -> Result<Option<u32>, HttpError> {
        match self.text(name) {
            "" => Ok(None),
            text => match text.parse() {
                Ok(number) => Ok(Some(number)),
                Err(_) => Err(HttpError::bad_request(format!("`{name}` must be a whole number"))),
            },
        }
    }
}

fn to_json(value: &impl Serialize) -> HandlerResult {
    Ok(json_response(serde_json::to_string(value).map_err(internal_error)?))
}

fn json_response(json: String) -> Response {
    ([(header::CONTENT_TYPE, "application/json")], json).into_response()
}

fn not_found(what: &str) -> HttpError {
    HttpError::new(StatusCode::NOT_FOUND, "not_found", format!("there is no {what}"))
}

fn internal_error(error: impl ToString) -> HttpError {
    HttpError::new(StatusCode::INTERNAL_SERVER_ERROR, "internal_error", error.to_string())
}

impl From<SessionError> for HttpError {
    fn from(error: SessionError) -> Self {
        let (status, code) = match error {
            SessionError::NotFound(_) => (StatusCode::NOT_FOUND, "not_found"),
            _ => (StatusCode::UNPROCESSABLE_ENTITY, "unreadable"),
        };
        Self::new(status, code, error.to_string())
    }
}
