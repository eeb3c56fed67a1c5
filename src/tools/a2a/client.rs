//! A client for one A2A agent, over either of the protocol's HTTP bindings: JSON-RPC or REST.

use std::time::Duration;

use a2a::{AgentInterface, methods};
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use reqwest::header::{CONTENT_TYPE, HeaderMap};
use reqwest::{RequestBuilder, Response, StatusCode};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::time::timeout;
use url::Url;

use crate::environment::card::{Binding, RemoteAgent};
use crate::net::{self, HttpError, StreamError};
use crate::text::excerpt;

/// Why a remote agent gave no answer. Each message follows the agent's address.
#[derive(Debug, thiserror::Error)]
pub enum A2aError {
    #[error(transparent)]
    Http(#[from] HttpError),
    #[error(transparent)]
    Stream(#[from] StreamError),
    #[error("nothing arrived for {} s (`request_timeout_seconds`)", .0.as_secs_f64())]
    Timeout(Duration),
    #[error("the server answered {status}{detail}")]
    Status { status: StatusCode, detail: String },
    #[error("the server sent something that is not JSON")]
    NotJson,
    #[error("its reply is not valid A2A: {0}")]
    InvalidReply(serde_json::Error),
    /// The error that the server sent in place of a result.
    #[error("{0}")]
    Reported(String),
    #[error("cannot read its agent card: {0}")]
    UnreadableCard(Box<A2aError>),
    #[error("its agent card has a bad URL: {0}")]
    BadUrl(url::ParseError),
    #[error(
        "its agent card points to {0}, which must not get your `headers` unless `url` names it"
    )]
    OtherOrigin(String),
    #[error("its agent card offers no A2A 1.x interface, and fa speaks no other")]
    UnsupportedVersion,
    #[error("it offers {offered}, and not {usable}")]
    UnsupportedBinding { offered: String, usable: String },
    #[error("it ended its reply without an answer")]
    NoAnswer,
    /// How the task ended, and what the agent said of that.
    #[error("{0}")]
    TaskFailed(String),
}

#[derive(Clone)]
pub struct A2aClient {
    url: Url,
    binding: Binding,
    tenant: Option<String>,
    headers: HeaderMap,
    idle_timeout: Duration,
    pub can_stream: bool,
}

impl A2aClient {
    /// Reads the agent's card, which says where and how to reach it.
    pub async fn open(agent: &RemoteAgent) -> Result<Self, A2aError> {
        let given = agent.headers.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        let headers = net::headers(given.chain([(a2a::SVC_PARAM_VERSION, a2a::VERSION)]))?;
        let get = net::api_client()?.get(agent.card_url.value.clone()).headers(headers.clone());
        let card = async { read_json(send(get, agent.timeout).await?, agent.timeout).await };
        let card = card.await.map_err(|why| A2aError::UnreadableCard(Box::new(why)))?;
        let (interface, binding) = choose_interface(&card, agent.binding)?;
        let url = agent.card_url.value.join(&interface.url);
        let url = url.map_err(A2aError::BadUrl)?;
        if !agent.headers.is_empty() && url.origin() != agent.card_url.value.origin() {
            return Err(A2aError::OtherOrigin(url.origin().ascii_serialization()));
        }
        Ok(Self {
            url,
            binding,
            tenant: interface.tenant.filter(|tenant| !tenant.is_empty()),
            headers,
            idle_timeout: agent.timeout,
            can_stream: card["capabilities"]["streaming"] == true,
        })
    }

    pub async fn call<T: DeserializeOwned>(
        &self,
        method: &str,
        params: Value,
    ) -> Result<T, A2aError> {
        let response = send(self.request(method, params)?, self.idle_timeout).await?;
        self.result(read_json(response, self.idle_timeout).await?)
    }

    pub async fn stream<T: DeserializeOwned + Send + 'static>(
        &self,
        method: &str,
        params: Value,
    ) -> Result<BoxStream<'_, Result<T, A2aError>>, A2aError> {
        let response = send(self.request(method, params)?, self.idle_timeout).await?;
        let content_type = response.headers().get(CONTENT_TYPE);
        if !content_type.is_some_and(|kind| kind.as_bytes().starts_with(b"text/event-stream")) {
            let only = self.result(read_json(response, self.idle_timeout).await?);
            return Ok(stream::iter([only]).boxed());
        }
        // A comment is no event, but it shows that the agent is still at work.
        let chunks = stream::try_unfold(response, |mut response| async {
            let chunk = timeout(self.idle_timeout, response.chunk()).await;
            let silence = A2aError::Timeout(self.idle_timeout);
            let chunk = chunk.map_err(|_| net::HttpError::Transport(silence.to_string()))??;
            Ok(chunk.map(|chunk| (chunk, response)))
        });
        let read =
            |event: Result<net::SseEvent, StreamError>| self.result(parse(event?.data.as_bytes())?);
        Ok(net::sse_events(chunks).map(read).boxed())
    }

    fn request(&self, method: &str, mut params: Value) -> Result<RequestBuilder, A2aError> {
        let client = net::api_client()?;
        let mut url = self.url.clone();
        let body = match self.binding {
            Binding::JsonRpc => {
                if let Some(tenant) = &self.tenant {
                    params["tenant"] = json!(tenant);
                }
                Some(json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params}))
            }
            Binding::Rest => {
                let id = params["id"].as_str().unwrap_or_default();
                let route = match method {
                    methods::GET_TASK => vec!["tasks".into(), id.to_owned()],
                    methods::CANCEL_TASK => vec!["tasks".into(), format!("{id}:cancel")],
                    methods::SEND_STREAMING_MESSAGE => vec!["message:stream".into()],
                    _ => vec!["message:send".into()],
                };
                if let Ok(mut path) = url.path_segments_mut() {
                    path.pop_if_empty().extend(&self.tenant).extend(route);
                }
                if method == methods::GET_TASK { None } else { Some(params) }
            }
        };
        let request = match body {
            Some(body) => {
                client.post(url).header(CONTENT_TYPE, "application/json").body(body.to_string())
            }
            None => client.get(url),
        };
        Ok(request.headers(self.headers.clone()))
    }

    /// Takes the result out of a reply, or the error that it holds.
    fn result<T: DeserializeOwned>(&self, reply: Value) -> Result<T, A2aError> {
        let error = &reply["error"];
        if let Some(message) = error["message"].as_str() {
            return Err(A2aError::Reported(message.into()));
        }
        if !error.is_null() {
            return Err(A2aError::Reported(error.to_string()));
        }
        let result = match self.binding {
            Binding::JsonRpc => &reply["result"],
            Binding::Rest => &reply,
        };
        T::deserialize(result).map_err(A2aError::InvalidReply)
    }
}

fn choose_interface(
    card: &Value,
    wanted: Option<Binding>,
) -> Result<(AgentInterface, Binding), A2aError> {
    let offered = card["supportedInterfaces"].as_array().into_iter().flatten();
    let current: Vec<AgentInterface> = offered
        .filter_map(|interface| serde_json::from_value(interface.clone()).ok())
        .filter(|interface: &AgentInterface| interface.protocol_version.starts_with("1."))
        .collect();
    if current.is_empty() {
        return Err(A2aError::UnsupportedVersion);
    }
    let usable = match wanted {
        Some(binding) => vec![binding],
        None => Binding::ALL.into(),
    };
    for interface in &current {
        if let Some(binding) = usable.iter().find(|it| it.name() == interface.protocol_binding) {
            return Ok((interface.clone(), *binding));
        }
    }
    let offered: Vec<_> = current.iter().map(|it| it.protocol_binding.as_str()).collect();
    let usable: Vec<_> = usable.iter().map(|binding| binding.name()).collect();
    Err(A2aError::UnsupportedBinding {
        offered: offered.join(" and "),
        usable: usable.join(" or "),
    })
}

async fn send(request: RequestBuilder, idle_timeout: Duration) -> Result<Response, A2aError> {
    let sent =
        timeout(idle_timeout, request.send()).await.map_err(|_| A2aError::Timeout(idle_timeout))?;
    let response = sent.map_err(HttpError::from)?;
    let status = response.status();
    if status.is_success() {
        return Ok(response);
    }
    let body = read_json(response, idle_timeout).await.unwrap_or_default();
    let detail = match (status, body["error"]["message"].as_str()) {
        (StatusCode::UNAUTHORIZED, _) => "; give its token in `headers`, or with --auth".into(),
        (_, Some(message)) => format!(": {}", excerpt(message, 500)),
        (_, None) => String::new(),
    };
    Err(A2aError::Status { status, detail })
}

async fn read_json(response: Response, idle_timeout: Duration) -> Result<Value, A2aError> {
    let Ok(body) = timeout(idle_timeout, net::read_body(response)).await else {
        return Err(A2aError::Timeout(idle_timeout));
    };
    parse(&body?)
}

fn parse(bytes: &[u8]) -> Result<Value, A2aError> {
    serde_json::from_slice(bytes).map_err(|_| A2aError::NotJson)
}
