//! The Agent Client Protocol, with which an editor drives fa over stdio.

mod commands;
mod editor;
mod session;
mod show;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use agent_client_protocol::v1::schema::{
    CancelNotification, ClientRequest, ListSessionsResponse, McpServer, PromptRequest,
    PromptResponse, SessionId, SessionInfo,
};
use agent_client_protocol::v1::{ConnectionTo, Responder};
use agent_client_protocol::{self as acp, ByteStreams, Client, ErrorCode};
use anyhow::{Context, Result};
use serde_json::{Value, json};
use tokio::io::AsyncRead;
use tokio_util::compat::{TokioAsyncReadCompatExt, TokioAsyncWriteCompatExt};
use tokio_util::sync::CancellationToken;

use super::elicitation::ElicitationModes;
use super::runs::RunPool;
use super::served_environment::ServedEnvironment;
use crate::Locked;
use editor::Editor;
use session::EditorSession;

/// Reads the environment of the folder that an editor works in, or of fa's own.
pub type OpenEnvironment = Box<dyn Fn(Option<&Path>) -> Result<ServedEnvironment> + Send + Sync>;

/// How many saved sessions an editor is shown.
const LISTED: usize = 100;

/// fa's side of the connection to an editor.
pub struct Agent {
    runs: Arc<RunPool>,
    open: OpenEnvironment,
    /// By the editor's working directory.
    environments: Mutex<HashMap<Option<PathBuf>, Arc<ServedEnvironment>>>,
    sessions: Mutex<HashMap<SessionId, Arc<EditorSession>>>,
    elicitation_modes: Mutex<ElicitationModes>,
}

impl Agent {
    pub fn new(runs: Arc<RunPool>, open: OpenEnvironment) -> Arc<Self> {
        Arc::new(Self {
            runs,
            open,
            environments: Mutex::default(),
            sessions: Mutex::default(),
            elicitation_modes: Mutex::default(),
        })
    }

    /// Serves the editor until it hangs up, or `close` is cancelled.
    pub async fn serve(
        self: Arc<Self>,
        input: impl AsyncRead + Send + 'static,
        close: CancellationToken,
    ) -> Result<()> {
        let transport = ByteStreams::new(tokio::io::stdout().compat_write(), input.compat());
        let agent = self.clone();
        acp::Agent
            .v1()
            .on_receive_request(
                async move |request: ClientRequest, responder, connection| {
                    agent.handle(request, responder, connection)
                },
                acp::on_receive_request!(),
            )
            .on_receive_notification(
                async move |cancel: CancelNotification, _| {
                    if let Ok(session) = self.session(&cancel.session_id) {
                        session.cancel();
                    }
                    Ok(())
                },
                acp::on_receive_notification!(),
            )
            .connect_with(transport, async |connection: ConnectionTo<Client>| {
                close.run_until_cancelled(connection.incoming_closed()).await;
                Ok(())
            })
            .await
            .context("the connection to the editor broke")
    }

    pub fn environments(&self) -> Vec<Arc<ServedEnvironment>> {
        self.environments.locked().values().cloned().collect()
    }

    /// No other message is read until this returns, so it must not wait.
    fn handle(
        &self,
        request: ClientRequest,
        responder: Responder,
        connection: ConnectionTo<Client>,
    ) -> acp::Result<()> {
        let mut opened = None;
        let mut begin = |cwd: &Path, id, servers| {
            let session = opened.insert(self.open_session(cwd, id, servers, &connection)?);
            Ok::<_, anyhow::Error>(session.clone())
        };
        let result = match request {
            ClientRequest::PromptRequest(prompt) => return self.prompt(prompt, responder),
            ClientRequest::InitializeRequest(request) => {
                let offered = json!(request.client_capabilities.elicitation);
                *self.elicitation_modes.locked() = ElicitationModes::of(&offered);
                Ok(initialize_response())
            }
            ClientRequest::NewSessionRequest(new) => begin(&new.cwd, None, new.mcp_servers)
                .map(|session| json!({"sessionId": session.editor.id, "modes": session.modes()})),
            ClientRequest::LoadSessionRequest(load) => {
                begin(&load.cwd, Some(load.session_id), load.mcp_servers).map(|session| {
                    session.replay();
                    json!({"modes": session.modes()})
                })
            }
            ClientRequest::ResumeSessionRequest(resume) => {
                begin(&resume.cwd, Some(resume.session_id), resume.mcp_servers)
                    .map(|session| json!({"modes": session.modes()}))
            }
            ClientRequest::ListSessionsRequest(list) => self.list(list.cwd.as_deref()),
            ClientRequest::SetSessionModeRequest(mode) => (self.session(&mode.session_id))
                .and_then(|session| session.switch_to(&mode.mode_id.0))
                .map(|()| json!({})),
            ClientRequest::CloseSessionRequest(close) => {
                if let Some(session) = self.sessions.locked().remove(&close.session_id) {
                    session.cancel();
                }
                Ok(json!({}))
            }
            _ => return responder.respond_with_error(acp::Error::method_not_found()),
        };
        responder
            .respond_with_result(result.map_err(|why| error(ErrorCode::INVALID_PARAMS, &why)))?;
        // An editor drops an update for a session that it has not been told of yet.
        if let Some(session) = opened {
            session.announce_commands();
        }
        Ok(())
    }

    fn prompt(&self, prompt: PromptRequest, responder: Responder) -> acp::Result<()> {
        let session = match self.session(&prompt.session_id) {
            Ok(session) => session,
            Err(why) => {
                return responder.respond_with_error(error(ErrorCode::INVALID_PARAMS, &why));
            }
        };
        let cancel = session.new_prompt_token();
        let delivery = self.runs.hold_drain();
        tokio::spawn(async move {
            let withdrawn = responder.cancellation();
            let mut turn = std::pin::pin!(session.prompt(prompt.prompt, &cancel));
            let ended = tokio::select! {
                ended = &mut turn => ended,
                () = withdrawn.cancelled() => {
                    cancel.cancel();
                    turn.await
                }
            };
            let response = ended.map(|reason| json!(PromptResponse::new(reason)));
            let response = response.map_err(|why| error(ErrorCode::INTERNAL_ERROR, &why));
            responder.respond_with_result(response).ok();
            drop(delivery);
        });
        Ok(())
    }

    fn session(&self, id: &SessionId) -> Result<Arc<EditorSession>> {
        let found = self.sessions.locked().get(id).cloned();
        found
            .with_context(|| format!("the session `{id}` is not open; load it, or start a new one"))
    }

    /// The environment of `cwd`, which is loaded when it is first asked for.
    fn served(&self, cwd: Option<&Path>) -> Result<Arc<ServedEnvironment>> {
        let mut environments = self.environments.locked();
        let key = cwd.map(Path::to_owned);
        if let Some(served) = environments.get(&key) {
            return Ok(served.clone());
        }
        let served = Arc::new((self.open)(cwd)?);
        environments.insert(key, served.clone());
        Ok(served)
    }

    fn open_session(
        &self,
        cwd: &Path,
        id: Option<SessionId>,
        servers: Vec<McpServer>,
        connection: &ConnectionTo<Client>,
    ) -> Result<Arc<EditorSession>> {
        if let Some(open) = id.as_ref().and_then(|id| self.session(id).ok()) {
            return Ok(open);
        }
        let served = self.served(Some(cwd))?;
        let conversation = match &id {
            Some(id) => {
                let store = served.runtime().store().context("--no-home keeps no sessions")?;
                served.conversation(store.open(&id.0)?)
            }
            None => served.new_conversation(),
        };
        let id = id.unwrap_or_else(|| conversation.session().id.clone().into());
        let elicitation_modes = *self.elicitation_modes.locked();
        let editor = Editor { connection: connection.clone(), id: id.clone(), elicitation_modes };
        let session =
            EditorSession::new(editor, self.runs.clone(), &served, conversation, servers)?;
        Ok(self.sessions.locked().entry(id).or_insert(session.into()).clone())
    }

    fn list(&self, cwd: Option<&Path>) -> Result<Value> {
        let runtime = self.served(cwd)?.runtime();
        let cwd = cwd.unwrap_or(&runtime.environment().paths.workspace);
        let saved = runtime.store().into_iter().flat_map(|store| store.list(LISTED));
        let info = |it: crate::session::Summary| {
            SessionInfo::new(it.id, cwd).title(it.title).updated_at(it.updated)
        };
        Ok(json!(ListSessionsResponse::new(saved.map(info).collect())))
    }
}

fn initialize_response() -> Value {
    json!({
        "protocolVersion": acp::schema::ProtocolVersion::V1,
        "agentInfo": {"name": "fa", "version": env!("CARGO_PKG_VERSION")},
        "agentCapabilities": {
            "loadSession": true,
            "promptCapabilities": {"image": true, "audio": true, "embeddedContext": true},
            "mcpCapabilities": {"http": true, "sse": true},
            "sessionCapabilities": {"list": {}, "resume": {}, "close": {}},
        },
        "authMethods": [],
    })
}

fn error(code: ErrorCode, why: &anyhow::Error) -> acp::Error {
    acp::Error::new(code, format!("{why:#}").trim_start_matches("error: "))
}
