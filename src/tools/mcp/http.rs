//! The client under rmcp's streamable HTTP transport. It adds the login's token, and notices two
//! kinds of refusal that rmcp would wait on or give up at.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use futures::stream::BoxStream;
use reqwest::Client;
use reqwest::header::{HeaderName, HeaderValue};
use rmcp::model::{ClientJsonRpcMessage, ErrorData, JsonRpcMessage};
use rmcp::transport::streamable_http_client::{
    SseError, StreamableHttpClient, StreamableHttpError, StreamableHttpPostResponse,
    StreamableHttpResponseLimits,
};
use sse_stream_of_rmcp::Sse;

use super::oauth::TokenSource;
use crate::encoding::INPUT_LIMIT;
use crate::net;

type Error = StreamableHttpError<reqwest::Error>;
type Headers = HashMap<HeaderName, HeaderValue>;

#[derive(Clone)]
pub struct HttpClient {
    pub client: Client,
    pub token_source: Option<Arc<TokenSource>>,
}

impl HttpClient {
    /// Sends with the current token, and once more with a new one if that is rejected.
    pub async fn authorized<T, E, F: Future<Output = Result<T, E>>>(
        &self,
        send: impl Fn(Option<String>) -> F,
        is_rejection: fn(&E) -> bool,
    ) -> Result<T, E> {
        let Some(token_source) = &self.token_source else { return send(None).await };
        let token = token_source.token(None).await;
        match send(token.clone()).await {
            Err(error) if token.is_some() && is_rejection(&error) => {
                match token_source.token(token.as_deref()).await {
                    None => Err(error),
                    renewed => send(renewed).await,
                }
            }
            outcome => outcome,
        }
    }
}

fn is_rejection(error: &Error) -> bool {
    matches!(error, Error::AuthRequired(_))
}

/// The protocol asks for a 404 here, but servers modelled on the TypeScript SDK's examples send
/// a 400 with words like these.
fn is_unknown_session(error: &ErrorData) -> bool {
    let message = error.message.to_lowercase();
    message.starts_with("bad request") && message.contains("session id")
}

impl StreamableHttpClient for HttpClient {
    type Error = reqwest::Error;

    async fn post_message(
        &self,
        uri: Arc<str>,
        message: ClientJsonRpcMessage,
        session: Option<Arc<str>>,
        _: Option<String>,
        headers: Headers,
    ) -> Result<StreamableHttpPostResponse, Error> {
        let mut limits = StreamableHttpResponseLimits::default();
        limits.max_sse_event_size = INPUT_LIMIT;
        limits.max_json_response_size = INPUT_LIMIT;
        let post = |token| {
            let uri = uri.clone();
            let message = message.clone();
            let session = session.clone();
            let headers = headers.clone();
            self.client
                .post_message_with_response_limits(uri, message, session, token, headers, limits)
        };
        let mut response = match self.authorized(post, is_rejection).await {
            // rmcp would hide the cause.
            Err(Error::Client(error)) => return Err(io::Error::other(net::explain(error)).into()),
            response => response?,
        };
        if let StreamableHttpPostResponse::Json(JsonRpcMessage::Error(refusal), _) = &mut response
            && let JsonRpcMessage::Request(request) = message
        {
            if session.is_some() && is_unknown_session(&refusal.error) {
                return Err(Error::SessionExpired);
            }
            // Without an id, the error would never reach the request that it answers.
            refusal.id.get_or_insert(request.id);
        }
        Ok(response)
    }

    async fn get_stream(
        &self,
        uri: Arc<str>,
        session: Option<Arc<str>>,
        last_event: Option<String>,
        _: Option<String>,
        headers: Headers,
    ) -> Result<BoxStream<'static, Result<Sse, SseError>>, Error> {
        let get = |token| {
            self.client.get_stream_with_max_sse_event_size(
                uri.clone(),
                session.clone(),
                last_event.clone(),
                token,
                headers.clone(),
                INPUT_LIMIT,
            )
        };
        self.authorized(get, is_rejection).await
    }

    async fn delete_session(
        &self,
        uri: Arc<str>,
        session: Arc<str>,
        _: Option<String>,
        headers: Headers,
    ) -> Result<(), Error> {
        let delete = |token| {
            self.client.delete_session(uri.clone(), session.clone(), token, headers.clone())
        };
        self.authorized(delete, |_| false).await
    }
}
