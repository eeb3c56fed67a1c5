//! What a server sends to fa: progress, list changes, and requests for elicitation, sampling and
//! roots.
//!
//! These are answered inside the tool call that caused them, so that they belong to its step.

use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use rmcp::model::{
    ClientConfig, ClientResult, ErrorData, ProtocolVersion, ServerNotification, ServerRequest,
};
use rmcp::service::{NotificationContext, RequestContext};
use rmcp::{RoleClient, Service};
use serde_json::{Value, json};
use tokio::sync::{mpsc, oneshot};

use crate::Locked;
use crate::environment::params::Params;
use crate::environment::server::{Elicitation, ServerSpec};
use crate::message::mcp_content;
use crate::tools::human::{Form, FormBody, FormReply};
use crate::tools::{Sampling, ToolError, ToolHost};

/// Why a server's request was not answered. The server is sent the message.
#[derive(Debug, thiserror::Error)]
pub enum CallbackError {
    #[error("fa does not support {0}")]
    Unsupported(String),
    #[error("sampling is only allowed during a tool call, and when the config permits it")]
    SamplingNotAllowed,
    #[error(transparent)]
    Sampling(#[from] ToolError),
    #[error("the tool call has ended")]
    CallEnded,
    #[error("cancelled")]
    Cancelled,
    #[error(transparent)]
    InvalidAnswer(#[from] serde_json::Error),
}

/// Routes what one server sends to the request of fa's that it belongs to.
pub struct Callbacks {
    spec: Arc<ServerSpec>,
    may_sample: bool,
    pub tools_changed: AtomicBool,
    /// The requests in flight, oldest first.
    listeners: Mutex<Vec<Listener>>,
}

/// One of fa's requests that is in flight.
struct Listener {
    progress_token: Value,
    /// It is part of a step, which can show forms and call models.
    has_host: bool,
    caller: Option<String>,
    inbox: mpsc::UnboundedSender<Callback>,
}

/// A server's message, on its way to the call that it belongs to.
pub enum Callback {
    Progress(String),
    Request { method: String, params: Value, reply: oneshot::Sender<Result<Value, CallbackError>> },
}

impl Callbacks {
    pub fn new(spec: Arc<ServerSpec>, auto_sampling: bool) -> Self {
        let may_sample = auto_sampling || spec.settings.sampling_model.is_some();
        Self { spec, may_sample, tools_changed: false.into(), listeners: Mutex::default() }
    }

    /// Receives callbacks for one request, until the receiver is dropped.
    pub fn listen(
        &self,
        progress_token: Value,
        host: Option<&dyn ToolHost>,
    ) -> mpsc::UnboundedReceiver<Callback> {
        let (inbox, receiver) = mpsc::unbounded_channel();
        let mut listeners = self.listeners.locked();
        listeners.retain(|listener| !listener.inbox.is_closed());
        let caller = host.and_then(ToolHost::caller).map(Into::into);
        listeners.push(Listener { progress_token, has_host: host.is_some(), caller, inbox });
        receiver
    }

    /// The inbox of the newest request in flight that is `wanted`.
    fn inbox(&self, wanted: impl Fn(&Listener) -> bool) -> Option<mpsc::UnboundedSender<Callback>> {
        let listeners = self.listeners.locked();
        listeners
            .iter()
            .rev()
            .find(|listener| !listener.inbox.is_closed() && wanted(listener))
            .map(|listener| listener.inbox.clone())
    }

    pub async fn handle(&self, callback: Callback, host: Option<&dyn ToolHost>) {
        match callback {
            Callback::Progress(text) => {
                if let Some(host) = host {
                    host.progress(&text);
                }
            }
            Callback::Request { method, params, mut reply } => tokio::select! {
                answer = self.answer(&method, &params, host) => drop(reply.send(answer)),
                () = reply.closed() => {}
            },
        }
    }

    /// Answers a server's request, however it arrived.
    pub async fn answer(
        &self,
        method: &str,
        params: &Value,
        host: Option<&dyn ToolHost>,
    ) -> Result<Value, CallbackError> {
        let settings = &self.spec.settings;
        match (method, host) {
            ("ping", _) => Ok(json!({})),
            ("roots/list", _) => {
                let roots =
                    settings.roots.iter().map(|root| json!({"uri": root.uri, "name": root.name}));
                Ok(json!({"roots": roots.collect::<Value>()}))
            }
            ("elicitation/create", Some(host)) if settings.elicitation == Elicitation::Forms => {
                Ok(self.elicit(params, host).await)
            }
            ("elicitation/create", _) => Ok(json!({"action": "cancel"})),
            ("sampling/createMessage", Some(host)) if self.may_sample => {
                self.sample(params, host).await
            }
            ("sampling/createMessage", _) => Err(CallbackError::SamplingNotAllowed),
            _ => Err(CallbackError::Unsupported(method.into())),
        }
    }

    async fn elicit(&self, params: &Value, host: &dyn ToolHost) -> Value {
        let body = match params["url"].as_str() {
            Some(url) if params["mode"] == "url" => FormBody::Url(url.into()),
            _ => FormBody::Fields(params["requestedSchema"].clone()),
        };
        let is_url = matches!(body, FormBody::Url(_));
        let message = params["message"].as_str().unwrap_or_default().into();
        match host.fill(Form { asker: self.spec.name.clone(), message, body }).await {
            FormReply::Accept(_) if is_url => json!({"action": "accept"}),
            FormReply::Accept(content) => json!({"action": "accept", "content": content}),
            FormReply::Decline => json!({"action": "decline"}),
            FormReply::Cancel => json!({"action": "cancel"}),
        }
    }

    async fn sample(&self, params: &Value, host: &dyn ToolHost) -> Result<Value, CallbackError> {
        if params["tools"].as_array().is_some_and(|tools| !tools.is_empty()) {
            return Err(CallbackError::Unsupported("tools in sampling".into()));
        }
        let messages = params["messages"].as_array().into_iter().flatten();
        let max_tokens = params["maxTokens"].as_u64();
        let stop_sequences = serde_json::from_value(params["stopSequences"].clone());
        let request = Sampling {
            model: self.spec.settings.sampling_model.clone(),
            system: params["systemPrompt"].as_str().unwrap_or_default().into(),
            messages: messages.map(mcp_content::message_from).collect(),
            params: Params {
                max_tokens: max_tokens.and_then(|tokens| NonZeroUsize::new(tokens as usize)),
                temperature: params["temperature"].as_f64(),
                stop_sequences: stop_sequences.unwrap_or_default(),
                ..Params::default()
            },
        };
        let sampled = host.sample(request).await?;
        let stop = if sampled.truncated { "maxTokens" } else { "endTurn" };
        let content = mcp_content::text_block(&sampled.text);
        Ok(
            json!({"role": "assistant", "content": content, "model": sampled.model, "stopReason": stop}),
        )
    }

    /// Before the 2026-07-28 revision, a request does not say which call it belongs to. The
    /// newest is the best guess, but one caller must never be shown a question for another.
    async fn route(&self, method: String, params: Value) -> Result<Value, CallbackError> {
        let is_for_a_host = match method.as_str() {
            "ping" => false,
            "elicitation/create" => self.has_one_caller(),
            _ => true,
        };
        let inbox = if is_for_a_host { self.inbox(|listener| listener.has_host) } else { None };
        let Some(inbox) = inbox else {
            return self.answer(&method, &params, None).await;
        };
        let (reply, answer) = oneshot::channel();
        inbox.send(Callback::Request { method, params, reply }).ok();
        answer.await.unwrap_or(Err(CallbackError::CallEnded))
    }

    fn has_one_caller(&self) -> bool {
        let listeners = self.listeners.locked();
        let mut waiting = listeners.iter().filter(|it| it.has_host && !it.inbox.is_closed());
        waiting.next().is_none_or(|first| waiting.all(|other| other.caller == first.caller))
    }

    fn report_progress(&self, params: &Value) {
        let done = params["progress"].as_f64().unwrap_or_default();
        let amount = match params["total"].as_f64() {
            Some(total) => format!("{done}/{total}"),
            None => done.to_string(),
        };
        let text = format!("{amount} {}", params["message"].as_str().unwrap_or_default());
        if let Some(inbox) =
            self.inbox(|listener| listener.progress_token == params["progressToken"])
        {
            inbox.send(Callback::Progress(text.trim().into())).ok();
        }
    }
}

/// Connects [`Callbacks`] to rmcp.
pub struct Handler(pub Arc<Callbacks>);

impl Service<RoleClient> for Handler {
    async fn handle_request(
        &self,
        request: ServerRequest,
        context: RequestContext<RoleClient>,
    ) -> Result<ClientResult, ErrorData> {
        let mut request = json!(request);
        let method = request["method"].as_str().unwrap_or_default().to_owned();
        let answering = async {
            let answer = self.0.route(method, request["params"].take()).await?;
            Ok::<ClientResult, CallbackError>(serde_json::from_value(answer)?)
        };
        let answer = context.ct.run_until_cancelled(answering).await;
        let answer = answer.unwrap_or(Err(CallbackError::Cancelled));
        answer.map_err(|why| ErrorData::internal_error(why.to_string(), None))
    }

    async fn handle_notification(
        &self,
        notification: ServerNotification,
        _: NotificationContext<RoleClient>,
    ) -> Result<(), ErrorData> {
        match notification {
            ServerNotification::ToolListChangedNotification(_) => {
                self.0.tools_changed.store(true, Ordering::Relaxed)
            }
            ServerNotification::ProgressNotification(progress) => {
                self.0.report_progress(&json!(progress.params))
            }
            _ => {}
        }
        Ok(())
    }

    fn get_info(&self) -> ClientConfig {
        let settings = &self.0.spec.settings;
        let mut capabilities = json!({});
        if !settings.roots.is_empty() {
            capabilities["roots"] = json!({});
        }
        if self.0.may_sample {
            capabilities["sampling"] = json!({});
        }
        if settings.elicitation != Elicitation::None {
            capabilities["elicitation"] = json!({"form": {}, "url": {}});
        }
        let info = json!({
            "protocolVersion": ProtocolVersion::LATEST_WITH_INITIALIZE,
            "capabilities": capabilities,
            "clientInfo": {"name": "fa", "version": env!("CARGO_PKG_VERSION")},
        });
        serde_json::from_value(info).unwrap_or_default()
    }
}
