//! The HTTP server: its socket, its middleware, and the routes that all protocols share.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::extract::{DefaultBodyLimit, State};
use axum::http::{StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::serve::ListenerExt;
use axum::{Json, Router, middleware};
use serde_json::{Value, json};
use tokio::net::{TcpListener, TcpSocket};
use tokio_util::sync::CancellationToken;

use super::access::{self, AccessPolicy};
use super::http_error::HttpError;
use super::runs::RunPool;
use super::service::Service;
use super::{a2a, mcp, openai};

/// The protocols that one port speaks.
#[derive(Clone, Copy)]
pub enum Api {
    McpAndOpenAi,
    A2a,
}

pub struct HttpListener {
    listener: TcpListener,
    pub address: SocketAddr,
}

impl HttpListener {
    pub fn bind(address: SocketAddr) -> std::io::Result<Self> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        let listener = socket.listen(4096)?;
        Ok(Self { address: listener.local_addr()?, listener })
    }

    /// Once `close` is cancelled, ends when the open responses have.
    pub async fn serve(
        self,
        api: Api,
        service: Service,
        access: AccessPolicy,
        close: CancellationToken,
    ) -> std::io::Result<()> {
        let protocols = match api {
            Api::McpAndOpenAi => mcp::routes(&service).merge(openai::routes(&service)),
            Api::A2a => a2a::routes(&service, &access),
        };
        let routes = Router::new()
            .route("/healthz", get(health))
            .route("/metrics", get(metrics))
            .with_state(service.runs.clone())
            .merge(protocols)
            .fallback(not_found)
            .layer(DefaultBodyLimit::disable())
            .layer(middleware::from_fn_with_state(Arc::new(access), access::check))
            .layer(middleware::map_response_with_state(service.runs, count_response));
        // Each piece of an answer leaves as soon as it is written.
        let listener = self.listener.tap_io(|stream| {
            stream.set_nodelay(true).ok();
        });
        axum::serve(listener, routes).with_graceful_shutdown(close.cancelled_owned()).await
    }
}

async fn health(State(runs): State<Arc<RunPool>>) -> (StatusCode, Json<Value>) {
    if runs.is_draining() {
        (StatusCode::SERVICE_UNAVAILABLE, Json(json!({"status": "draining"})))
    } else {
        (StatusCode::OK, Json(json!({"status": "ok"})))
    }
}

async fn metrics(State(runs): State<Arc<RunPool>>) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4")], runs.metrics.render(runs.active()))
}

async fn count_response(State(runs): State<Arc<RunPool>>, response: Response) -> Response {
    runs.metrics.count_response(response.status().as_str());
    response
}

async fn not_found(uri: Uri) -> HttpError {
    let why = format!("nothing is served at {}; `fa serve --help` lists the routes", uri.path());
    HttpError::new(StatusCode::NOT_FOUND, "not_found", why)
}
