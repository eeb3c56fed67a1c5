//! A live connection to an MCP server, over any transport and protocol revision.

use std::path::Path;
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rmcp::model::{ClientRequest, ProtocolVersion, RequestId, SubscriptionFilter};
use rmcp::service::{
    ClientInitializeError, ClientLifecycleMode, ClientServiceExt, PeerRequestOptions,
    RunningService,
};
use rmcp::transport::async_rw::AsyncRwTransport;
use rmcp::transport::streamable_http_client::StreamableHttpClientTransportConfig;
use rmcp::transport::{IntoTransport, StreamableHttpClientTransport};
use rmcp::{Peer, RoleClient, ServiceError};
use serde_json::{Value, json};
use tokio::process::Command;
use tokio::time::timeout;
use url::Url;

use super::callbacks::{Callbacks, Handler};
use super::http::Http;
use super::legacy_sse::LegacySse;
use super::oauth::Login;
use super::{Context, ToolInfo};
use crate::environment::paths;
use crate::environment::server::{Endpoint, Program, ProtocolMode, Remote, ServerSpec};
use crate::message::text::{INPUT_LIMIT, excerpt};
use crate::tools::Host;
use crate::tools::process::{Capture, Process, describe_exit};
use crate::{Locked, net};

type Service = RunningService<RoleClient, Handler>;

/// How long a server gets to leave once its input is closed, and again after SIGTERM.
const PATIENCE: Duration = Duration::from_millis(250);
/// How often a server may answer a request by asking for input.
const MOST_ROUNDS: usize = 20;

/// The only variables that a server inherits, so that no key reaches it unasked.
const INHERITED: [&str; 22] = [
    "HOME",
    "LOGNAME",
    "PATH",
    "SHELL",
    "TERM",
    "USER",
    "LANG",
    "LC_ALL",
    "TZ",
    "TMPDIR",
    "HTTP_PROXY",
    "HTTPS_PROXY",
    "ALL_PROXY",
    "NO_PROXY",
    "SSL_CERT_FILE",
    "NODE_EXTRA_CA_CERTS",
    "NPM_CONFIG_REGISTRY",
    "UV_DEFAULT_INDEX",
    "UV_INDEX_URL",
    "PYENV_ROOT",
    "PYENV_VERSION",
    "XDG_CACHE_HOME",
];

#[derive(Debug, thiserror::Error)]
pub enum Problem {
    /// The `WWW-Authenticate` header of a 401 or a 403.
    #[error("refused the credentials; check its `headers`, or log in again with `fa auth login`")]
    Challenge(String),
    #[error("{0}")]
    Hung(String),
    /// The server was reached, and did not understand or was not understood.
    #[error("failed its handshake: {0}")]
    Handshake(String),
    #[error("{0}")]
    Other(String),
}

pub struct Connection {
    peer: Peer<RoleClient>,
    pub callbacks: Arc<Callbacks>,
    pub tools: tokio::sync::Mutex<Option<Arc<[ToolInfo]>>>,
    running: Mutex<Option<(Service, Option<Process>)>>,
    stderr: Option<Capture>,
    broken: AtomicBool,
}

impl Connection {
    pub async fn open(
        spec: &Arc<ServerSpec>,
        context: &Context,
        login: &Login,
    ) -> Result<Self, Problem> {
        let opener = Opener {
            spec,
            callbacks: Arc::new(Callbacks::new(spec.clone(), context.auto_sampling)),
        };
        let mode = spec.settings.protocol;
        match &spec.settings.endpoint {
            Endpoint::Stdio(program) => match opener.launch(program, context, mode).await {
                // Some older servers crash on the newer handshake instead of declining it.
                Err(Problem::Other(_)) if mode == ProtocolMode::Auto => {
                    opener.launch(program, context, ProtocolMode::Legacy).await
                }
                launched => launched,
            },
            Endpoint::Remote(remote) => {
                let mut first_problem = None;
                for url in candidate_urls(remote) {
                    let dialled = match opener.dial(remote, &url, login, mode).await {
                        // Others answer it with nonsense.
                        Err(Problem::Handshake(_))
                            if mode == ProtocolMode::Auto && !remote.legacy_sse =>
                        {
                            opener.dial(remote, &url, login, ProtocolMode::Legacy).await
                        }
                        dialled => dialled,
                    };
                    match dialled {
                        Err(problem @ (Problem::Other(_) | Problem::Handshake(_))) => {
                            first_problem = first_problem.or(Some(problem))
                        }
                        dialled => return dialled,
                    }
                }
                Err(first_problem.unwrap_or(Problem::Other("has no URL".into())))
            }
        }
    }

    pub fn is_alive(&self) -> bool {
        !self.broken.load(Ordering::Relaxed) && !self.peer.is_transport_closed()
    }

    pub fn offers(&self, capability: &str) -> bool {
        self.peer.peer_info().is_some_and(|info| json!(info.capabilities).get(capability).is_some())
    }

    pub fn instructions(&self) -> Option<String> {
        self.peer.peer_info()?.instructions.clone().filter(|text| !text.trim().is_empty())
    }

    /// Sends a request, and sends it again with the answers whenever the server asks for input.
    pub async fn request(
        &self,
        method: &str,
        mut params: Value,
        limit: Option<Duration>,
        host: Option<&dyn Host>,
    ) -> Result<Value, Problem> {
        for _ in 0..MOST_ROUNDS {
            let mut result = self.exchange(method, &params, limit, host).await?;
            if result["resultType"] != "input_required" {
                return Ok(result);
            }
            let mut responses = serde_json::Map::new();
            for (key, request) in result["inputRequests"].as_object().into_iter().flatten() {
                let response = self
                    .callbacks
                    .answer(
                        request["method"].as_str().unwrap_or_default(),
                        &request["params"],
                        host,
                    )
                    .await;
                responses.insert(
                    key.clone(),
                    response.map_err(|why| Problem::Other(format!("asked for input: {why}")))?,
                );
            }
            if responses.is_empty() {
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
            params["inputResponses"] =
                if responses.is_empty() { Value::Null } else { responses.into() };
            params["requestState"] = result["requestState"].take();
            if let Some(params) = params.as_object_mut() {
                params.retain(|_, value| !value.is_null());
            }
        }
        Err(Problem::Other(format!("was still asking for input after {MOST_ROUNDS} rounds")))
    }

    /// `limit` bounds the server's silence: progress and time spent on its questions reset it.
    async fn exchange(
        &self,
        method: &str,
        params: &Value,
        limit: Option<Duration>,
        host: Option<&dyn Host>,
    ) -> Result<Value, Problem> {
        let request: ClientRequest =
            serde_json::from_value(json!({"method": method, "params": params}))
                .map_err(|error| Problem::Other(format!("cannot be sent this request: {error}")))?;
        let handle = match self
            .peer
            .send_cancellable_request(request, PeerRequestOptions::no_options())
            .await
        {
            Ok(handle) => handle,
            Err(error) => return Err(self.explain(error).await),
        };
        let mut unanswered = CancelOnDrop(Some((self.peer.clone(), handle.id.clone())));
        let mut inbox = self.callbacks.listen(json!(handle.progress_token), host.is_some());
        let mut response = std::pin::pin!(handle.await_response());
        loop {
            tokio::select! {
                biased;
                Some(callback) = inbox.recv() => self.callbacks.handle(callback, host).await,
                response = &mut response => {
                    unanswered.0 = None;
                    return match response {
                        Ok(result) => Ok(json!(result)),
                        Err(error) => Err(self.explain(error).await),
                    };
                }
                () = tokio::time::sleep(limit.unwrap_or_default()), if limit.is_some() => {
                    let seconds = limit.unwrap_or_default().as_secs_f64();
                    return Err(Problem::Hung(format!("timed out: no answer in {seconds} s (`read_timeout_seconds`)")));
                }
            }
        }
    }

    async fn explain(&self, error: ServiceError) -> Problem {
        if let Some(challenge) = error.auth_challenge() {
            return Problem::Challenge(challenge.into());
        }
        match error {
            ServiceError::McpError(error) => {
                Problem::Other(format!("answered with an error: {}", error.message))
            }
            ServiceError::TransportClosed | ServiceError::TransportSend(_) => {
                self.broken.store(true, Ordering::Relaxed);
                let cause = if self.stderr.is_some() {
                    String::new()
                } else {
                    format!(" ({})", cause_of(&error))
                };
                let stderr = last_words(self.stderr.as_ref()).await;
                Problem::Other(format!(
                    "stopped before it answered{cause}, so the outcome is unknown; it restarts for the next call{stderr}"
                ))
            }
            other => Problem::Other(format!("failed: {other}")),
        }
    }

    pub async fn close(&self) {
        let Some((service, process)) = self.running.locked().take() else { return };
        timeout(PATIENCE, service.cancel()).await.ok();
        if let Some(process) = process {
            process.stop(PATIENCE).await;
        }
    }
}

/// Tells the server when fa stops waiting for an answer.
struct CancelOnDrop(Option<(Peer<RoleClient>, RequestId)>);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        let (Some((peer, id)), Ok(runtime)) =
            (self.0.take(), tokio::runtime::Handle::try_current())
        else {
            return;
        };
        if let Ok(notice) = serde_json::from_value(json!({"requestId": id, "reason": "cancelled"}))
        {
            runtime.spawn(async move { peer.notify_cancelled(notice).await.ok() });
        }
    }
}

/// fast-agent adds `/mcp` to a URL that lacks it, and folders rely on that.
fn candidate_urls(remote: &Remote) -> Vec<Url> {
    let path = remote.url.path().trim_end_matches('/');
    let mut extended = remote.url.clone();
    extended.set_path(&format!("{path}/mcp"));
    match path {
        _ if remote.legacy_sse || path.ends_with("/mcp") || remote.url.query().is_some() => {
            vec![remote.url.clone()]
        }
        "" => vec![extended, remote.url.clone()],
        _ => vec![remote.url.clone(), extended],
    }
}

struct Opener<'a> {
    spec: &'a ServerSpec,
    callbacks: Arc<Callbacks>,
}

impl Opener<'_> {
    async fn launch(
        &self,
        program: &Program,
        context: &Context,
        mode: ProtocolMode,
    ) -> Result<Connection, Problem> {
        let cwd = paths::resolve(&context.workspace, program.cwd.as_deref().unwrap_or("."));
        let executable = if program.command.contains('/') {
            paths::resolve(&cwd, &program.command)
        } else {
            (&program.command).into()
        };
        let mut command = Command::new(executable);
        let inherited = std::env::vars_os()
            .filter(|(name, _)| INHERITED.iter().any(|kept| name.eq_ignore_ascii_case(kept)));
        command
            .env_clear()
            .envs(inherited)
            .envs(context.home.iter().map(|home| ("FAST_AGENT_HOME", home)))
            .envs(&program.env);
        command
            .args(&program.args)
            .current_dir(&cwd)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let mut process = Process::spawn(&mut command)
            .map_err(|error| Problem::Other(launch_failure(program, &cwd, &error)))?;
        let child = &mut process.child;
        let (Some(stdin), Some(stdout), Some(stderr)) =
            (child.stdin.take(), child.stdout.take(), child.stderr.take())
        else {
            return Err(Problem::Other("could not be given its pipes".into()));
        };
        let stderr = Capture::new(stderr, 0, 2000);
        match self
            .shake_hands(
                AsyncRwTransport::new(stdout, stdin).with_max_line_length(INPUT_LIMIT),
                mode,
            )
            .await
        {
            Ok(service) => Ok(self.connected(service, Some(process), Some(stderr))),
            Err(problem) => {
                let status = process.stop(PATIENCE).await.filter(|status| status.code().is_some());
                let said = last_words(Some(&stderr)).await;
                Err(match (problem, status) {
                    (Problem::Hung(what), _) => Problem::Hung(format!("{what}{said}")),
                    (_, Some(status)) if !status.success() => Problem::Other(format!(
                        "ended at start with {}{said}",
                        describe_exit(status)
                    )),
                    (problem, _) => Problem::Other(format!("{problem}{said}")),
                })
            }
        }
    }

    async fn dial(
        &self,
        remote: &Remote,
        url: &Url,
        login: &Login,
        mode: ProtocolMode,
    ) -> Result<Connection, Problem> {
        let headers = net::headers(
            remote.headers.iter().map(|(name, value)| (name.as_str(), value.as_str())),
        )
        .map_err(Problem::Other)?;
        let http =
            Http { client: net::api_client().map_err(Problem::Other)?, bearer: login.bearer() };
        let service = if remote.legacy_sse {
            let opened =
                timeout(self.start_limit(), LegacySse::open(http, url.clone(), headers)).await;
            self.shake_hands(opened.map_err(|_| self.hung())??, ProtocolMode::Legacy).await?
        } else {
            let mut config = StreamableHttpClientTransportConfig::with_uri(url.as_str());
            config.custom_headers =
                headers.iter().map(|(name, value)| (name.clone(), value.clone())).collect();
            config.max_sse_event_size = INPUT_LIMIT;
            (config.reinit_on_expired_session, config.max_concurrent_requests) = (true, 256);
            self.shake_hands(StreamableHttpClientTransport::with_client(http, config), mode).await?
        };
        Ok(self.connected(service, None, None))
    }

    async fn shake_hands<E, A>(
        &self,
        transport: impl IntoTransport<RoleClient, E, A>,
        mode: ProtocolMode,
    ) -> Result<Service, Problem>
    where
        E: std::error::Error + Send + Sync + 'static,
    {
        let preferred_versions = vec![ProtocolVersion::LATEST];
        let lifecycle = match mode {
            ProtocolMode::Auto => ClientLifecycleMode::Auto {
                preferred_versions,
                legacy_version: Some(ProtocolVersion::LATEST_WITH_INITIALIZE),
            },
            ProtocolMode::Modern => ClientLifecycleMode::Discover { preferred_versions },
            ProtocolMode::Legacy => ClientLifecycleMode::Initialize,
        };
        let handshake =
            Box::pin(Handler(self.callbacks.clone()).serve_with_lifecycle(transport, lifecycle));
        timeout(self.start_limit(), handshake)
            .await
            .map_err(|_| self.hung())?
            .map_err(handshake_failure)
    }

    /// Launchers may have a package to download first.
    fn start_limit(&self) -> Duration {
        let downloads = matches!(&self.spec.settings.endpoint, Endpoint::Stdio(program) if ["npx", "uvx", "docker", "uv"].contains(&&*program.command));
        let usual = Duration::from_secs(if downloads { 120 } else { 30 });
        self.spec.settings.read_timeout.map_or(usual, |given| given.max(Duration::from_secs(3)))
    }

    fn hung(&self) -> Problem {
        Problem::Hung(format!(
            "did not start in {} s; `read_timeout_seconds` allows it longer",
            self.start_limit().as_secs_f64()
        ))
    }

    fn connected(
        &self,
        service: Service,
        process: Option<Process>,
        stderr: Option<Capture>,
    ) -> Connection {
        let peer = service.peer().clone();
        tokio::spawn(watch_tool_list(peer.clone(), self.callbacks.clone()));
        let running = Mutex::new(Some((service, process)));
        Connection {
            peer,
            callbacks: self.callbacks.clone(),
            tools: Default::default(),
            running,
            stderr,
            broken: false.into(),
        }
    }
}

/// From the 2026-07-28 revision on, a server reports changes only to a client that subscribes.
async fn watch_tool_list(peer: Peer<RoleClient>, callbacks: Arc<Callbacks>) -> Option<()> {
    let info = peer.peer_info()?;
    if info.protocol_version.has_initialize()
        || info.capabilities.tools.as_ref()?.list_changed != Some(true)
    {
        return None;
    }
    let filter: SubscriptionFilter =
        serde_json::from_value(json!({"toolsListChanged": true})).ok()?;
    let mut changes = peer.listen(filter).await.ok()?;
    loop {
        changes.next().await.ok()??;
        callbacks.tools_changed.store(true, Ordering::Relaxed);
    }
}

fn launch_failure(program: &Program, cwd: &Path, error: &std::io::Error) -> String {
    match error.kind() {
        _ if !cwd.is_dir() => {
            format!("cannot start: its `cwd`, {}, is not a folder", cwd.display())
        }
        std::io::ErrorKind::NotFound => format!(
            "cannot start: `{}` was not found; install it, or give its full path",
            program.command
        ),
        _ => format!("cannot start `{}`: {error}", program.command),
    }
}

fn handshake_failure(error: ClientInitializeError) -> Problem {
    if let Some(challenge) = error.auth_challenge() {
        return Problem::Challenge(challenge.into());
    }
    match error {
        ClientInitializeError::LegacyFallbackFailed { fallback, .. } => {
            handshake_failure(*fallback)
        }
        ClientInitializeError::ConnectionClosed(_) => {
            Problem::Other("closed the connection at start; is it an MCP server?".into())
        }
        ClientInitializeError::TransportError { error, .. } => {
            Problem::Other(format!("cannot be reached: {}", cause_of(&*error.error)))
        }
        other => Problem::Handshake(cause_of(&other)),
    }
}

/// Transport errors quote whole URLs, whose query may hold a key.
fn cause_of(error: &dyn std::error::Error) -> String {
    let cause = net::root_cause(error);
    let words = cause.split(' ').map(|word| {
        if word.contains("://") { word.split('?').next().unwrap_or(word) } else { word }
    });
    excerpt(&words.collect::<Vec<_>>().join(" "), 300)
}

async fn last_words(stderr: Option<&Capture>) -> String {
    let Some(stderr) = stderr else { return String::new() };
    stderr.settle().await;
    match stderr.text().trim() {
        "" => String::new(),
        text => format!(". Its stderr ended:\n{text}"),
    }
}
