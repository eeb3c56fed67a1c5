//! The HTTP+SSE transport of the 2024-11-05 revision, which rmcp no longer has: one long GET
//! for what the server says, and a POST for each message to it.

use std::io;

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use reqwest::header::{ACCEPT, CONTENT_TYPE, HeaderMap, WWW_AUTHENTICATE};
use reqwest::{Client, RequestBuilder, Response, StatusCode};
use rmcp::RoleClient;
use rmcp::service::{RxJsonRpcMessage, TxJsonRpcMessage};
use rmcp::transport::Transport;
use url::Url;

use super::error::ConnectionError;
use super::http::HttpClient;
use crate::net;

pub struct LegacySse {
    sender: Sender,
    post_to: Url,
    events: BoxStream<'static, net::SseEvent>,
}

#[derive(Clone)]
struct Sender {
    http: HttpClient,
    headers: HeaderMap,
}

impl Sender {
    async fn send(
        &self,
        request: impl Fn(&Client) -> RequestBuilder,
    ) -> Result<Response, ConnectionError> {
        let attempt = |token| self.attempt(request(&self.http.client), token);
        self.http
            .authorized(attempt, |problem| matches!(problem, ConnectionError::Challenge(_)))
            .await
    }

    async fn attempt(
        &self,
        mut request: RequestBuilder,
        token: Option<String>,
    ) -> Result<Response, ConnectionError> {
        if let Some(token) = token {
            request = request.bearer_auth(token);
        }
        let sent = request.headers(self.headers.clone()).send().await;
        let response = sent.map_err(|error| {
            ConnectionError::Other(format!("cannot be reached: {}", net::explain(error)))
        })?;
        let challenge =
            response.headers().get(WWW_AUTHENTICATE).and_then(|value| value.to_str().ok());
        match (response.status(), challenge) {
            (StatusCode::UNAUTHORIZED, Some(challenge)) => {
                Err(ConnectionError::Challenge(challenge.into()))
            }
            (status, _) if !status.is_success() => {
                Err(ConnectionError::Other(format!("answered HTTP {status}")))
            }
            _ => Ok(response),
        }
    }
}

impl LegacySse {
    pub async fn open(
        http: HttpClient,
        url: Url,
        headers: HeaderMap,
    ) -> Result<Self, ConnectionError> {
        let sender = Sender { http, headers };
        let response = sender
            .send(|client| client.get(url.clone()).header(ACCEPT, "text/event-stream"))
            .await?;
        let events = net::sse_events(response.bytes_stream().map_err(net::HttpError::from));
        // The stream ends at its first error.
        let mut events = events.scan((), |(), event| std::future::ready(event.ok())).boxed();
        while let Some(event) = events.next().await {
            if event.name.as_deref() == Some("endpoint") {
                // The headers hold the user's credentials, so they go to no other origin.
                let post_to =
                    url.join(event.data.trim()).ok().filter(|to| to.origin() == url.origin());
                let post_to = post_to.ok_or_else(|| {
                    ConnectionError::Other("named an endpoint on another origin".into())
                })?;
                return Ok(Self { sender, post_to, events });
            }
        }
        Err(ConnectionError::Other(
            "never named its message endpoint; if it speaks streamable HTTP, set `transport: http`"
                .into(),
        ))
    }
}

impl Transport<RoleClient> for LegacySse {
    type Error = io::Error;

    fn send(
        &mut self,
        message: TxJsonRpcMessage<RoleClient>,
    ) -> impl Future<Output = io::Result<()>> + Send + 'static {
        let sender = self.sender.clone();
        let url = self.post_to.clone();
        async move {
            let body = serde_json::to_vec(&message)?;
            let post = |client: &Client| {
                client.post(url.clone()).header(CONTENT_TYPE, "application/json").body(body.clone())
            };
            sender.send(post).await.map(drop).map_err(io::Error::other)
        }
    }

    async fn receive(&mut self) -> Option<RxJsonRpcMessage<RoleClient>> {
        loop {
            if let Ok(message) = serde_json::from_str(&self.events.next().await?.data) {
                return Some(message);
            }
        }
    }

    async fn close(&mut self) -> io::Result<()> {
        Ok(())
    }
}
