//! Starts or connects to an MCP server, and agrees on a protocol revision with it.

use std::path::Path;
use std::process::Stdio;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rmcp::model::{ProtocolVersion, SubscriptionFilter};
use rmcp::service::{ClientInitializeError, ClientLifecycleMode, ClientServiceExt};
use rmcp::transport::async_rw::AsyncRwTransport;
use rmcp::transport::streamable_http_client::StreamableHttpClientTransportConfig;
use rmcp::transport::{IntoTransport, StreamableHttpClientTransport};
use rmcp::{Peer, RoleClient};
use serde_json::json;
use tokio::process::Command;
use tokio::time::timeout;
use url::Url;

use super::{Connection, SHUTDOWN_GRACE, Service, cause_of, stderr_tail};
use crate::encoding::INPUT_LIMIT;
use crate::environment::paths;
use crate::environment::server::{Endpoint, Program, ProtocolMode, Remote, ServerSpec};
use crate::net;
use crate::tools::mcp::callbacks::{Callbacks, Handler};
use crate::tools::mcp::context::ClientContext;
use crate::tools::mcp::error::ConnectionError;
use crate::tools::mcp::http::HttpClient;
use crate::tools::mcp::legacy_sse::LegacySse;
use crate::tools::mcp::oauth::Login;
use crate::tools::mcp::repair;
use crate::tools::process::{Capture, Process, describe_exit};

/// The only variables that a server inherits, so that no key reaches it unasked.
const INHERITED_VARIABLES: [&str; 22] = [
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

impl Connection {
    pub async fn open(
        spec: &Arc<ServerSpec>,
        context: &ClientContext,
        login: &Login,
    ) -> Result<Self, ConnectionError> {
        let opener = Opener {
            spec,
            callbacks: Arc::new(Callbacks::new(spec.clone(), context.auto_sampling)),
        };
        match &spec.settings.endpoint {
            Endpoint::Stdio(program) => opener.open_local(program, context).await,
            Endpoint::Remote(remote) => opener.open_remote(remote, login).await,
            Endpoint::Hosted(_) => Err(ConnectionError::Other(
                "has `management: provider`, so only a model's provider can call it".into(),
            )),
        }
    }
}

/// fast-agent adds `/mcp` to a URL that lacks it, and existing configs rely on that.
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
    async fn open_local(
        &self,
        program: &Program,
        context: &ClientContext,
    ) -> Result<Connection, ConnectionError> {
        let mode = self.spec.settings.protocol;
        match self.launch(program, context, mode).await {
            // Some older servers crash on the newer handshake instead of declining it.
            Err(ConnectionError::Other(_)) if mode == ProtocolMode::Auto => {
                self.launch(program, context, ProtocolMode::Legacy).await
            }
            launched => launched,
        }
    }

    async fn open_remote(
        &self,
        remote: &Remote,
        login: &Login,
    ) -> Result<Connection, ConnectionError> {
        let mode = self.spec.settings.protocol;
        let may_fall_back = mode == ProtocolMode::Auto && !remote.legacy_sse;
        let mut first_error = None;
        for url in candidate_urls(remote) {
            let mut attempt = self.connect_http(remote, &url, login, mode).await;
            // Some older servers answer the newer handshake with nonsense.
            if may_fall_back && matches!(attempt, Err(ConnectionError::Handshake(_))) {
                attempt = self.connect_http(remote, &url, login, ProtocolMode::Legacy).await;
            }
            match attempt {
                Err(error @ (ConnectionError::Other(_) | ConnectionError::Handshake(_))) => {
                    first_error.get_or_insert(error);
                }
                attempt => return attempt,
            }
        }
        Err(first_error.unwrap_or(ConnectionError::Other("has no URL".into())))
    }

    async fn launch(
        &self,
        program: &Program,
        context: &ClientContext,
        mode: ProtocolMode,
    ) -> Result<Connection, ConnectionError> {
        let cwd = paths::resolve(&context.workspace, program.cwd.as_deref().unwrap_or("."));
        let mut command = server_command(program, &cwd, context);
        let mut process = Process::spawn(&mut command)
            .map_err(|error| ConnectionError::Other(launch_failure(program, &cwd, &error)))?;
        let Ok((stdin, stdout, stderr)) = process.pipes() else {
            return Err(ConnectionError::Other("could not be given its pipes".into()));
        };
        let stderr = Capture::new(stderr, 0, 2000);
        let transport =
            AsyncRwTransport::new(repair::lines(stdout), stdin).with_max_line_length(INPUT_LIMIT);
        match self.handshake(transport, mode).await {
            Ok(service) => Ok(self.connected(service, Some(process), Some(stderr))),
            Err(problem) => {
                let status =
                    process.stop(SHUTDOWN_GRACE).await.filter(|status| status.code().is_some());
                let stderr = stderr_tail(Some(&stderr)).await;
                Err(match (problem, status) {
                    (ConnectionError::TimedOut(what), _) => {
                        ConnectionError::TimedOut(format!("{what}{stderr}"))
                    }
                    (_, Some(status)) if !status.success() => ConnectionError::Other(format!(
                        "ended at start with {}{stderr}",
                        describe_exit(status)
                    )),
                    (problem, _) => ConnectionError::Other(format!("{problem}{stderr}")),
                })
            }
        }
    }

    async fn connect_http(
        &self,
        remote: &Remote,
        url: &Url,
        login: &Login,
        mode: ProtocolMode,
    ) -> Result<Connection, ConnectionError> {
        let headers = net::headers(
            remote.headers.iter().map(|(name, value)| (name.as_str(), value.as_str())),
        )
        .map_err(|error| ConnectionError::Other(error.to_string()))?;
        let http = HttpClient {
            client: net::api_client().map_err(|error| ConnectionError::Other(error.to_string()))?,
            token_source: login.token_source(),
        };
        let service = if remote.legacy_sse {
            let opened =
                timeout(self.start_timeout(), LegacySse::open(http, url.clone(), headers)).await;
            self.handshake(opened.map_err(|_| self.start_timed_out())??, ProtocolMode::Legacy)
                .await?
        } else {
            let mut config = StreamableHttpClientTransportConfig::with_uri(url.as_str());
            config.custom_headers =
                headers.iter().map(|(name, value)| (name.clone(), value.clone())).collect();
            config.max_sse_event_size = INPUT_LIMIT;
            config.reinit_on_expired_session = true;
            config.max_concurrent_requests = 256;
            self.handshake(StreamableHttpClientTransport::with_client(http, config), mode).await?
        };
        Ok(self.connected(service, None, None))
    }

    async fn handshake<E, A>(
        &self,
        transport: impl IntoTransport<RoleClient, E, A>,
        mode: ProtocolMode,
    ) -> Result<Service, ConnectionError>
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
        timeout(self.start_timeout(), handshake)
            .await
            .map_err(|_| self.start_timed_out())?
            .map_err(handshake_failure)
    }

    /// Launchers may have a package to download first.
    fn start_timeout(&self) -> Duration {
        if let Some(configured) = self.spec.settings.read_timeout {
            return configured.max(Duration::from_secs(3));
        }
        match &self.spec.settings.endpoint {
            Endpoint::Stdio(program)
                if ["npx", "uvx", "docker", "uv"].contains(&&*program.command) =>
            {
                Duration::from_secs(120)
            }
            Endpoint::Stdio(_) | Endpoint::Remote(_) | Endpoint::Hosted(_) => {
                Duration::from_secs(30)
            }
        }
    }

    fn start_timed_out(&self) -> ConnectionError {
        ConnectionError::TimedOut(format!(
            "did not start in {} s; `read_timeout_seconds` allows it longer",
            self.start_timeout().as_secs_f64()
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

/// Expands `~` at the start of an argument, or of a flag's value, since no shell does it here.
fn expand_tilde(argument: &str) -> String {
    let value_start = match argument.split_once('=') {
        Some((flag, _)) if flag.starts_with("--") => flag.len() + 1,
        _ => 0,
    };
    let (flag, value) = argument.split_at(value_start);
    match (value.strip_prefix('~'), paths::user_home()) {
        (Some(rest), Some(home)) if rest.is_empty() || rest.starts_with('/') => {
            format!("{flag}{}{rest}", home.display())
        }
        _ => argument.into(),
    }
}

fn server_command(program: &Program, cwd: &Path, context: &ClientContext) -> Command {
    let executable = if program.command.contains('/') {
        paths::resolve(cwd, &program.command)
    } else {
        (&program.command).into()
    };
    let mut command = Command::new(executable);
    let inherited = std::env::vars_os()
        .filter(|(name, _)| INHERITED_VARIABLES.iter().any(|kept| name.eq_ignore_ascii_case(kept)));
    command
        .env_clear()
        .envs(inherited)
        .envs(context.home.iter().map(|home| ("FAST_AGENT_HOME", home)))
        .envs(&program.env);
    command
        .args(program.args.iter().map(|argument| expand_tilde(argument)))
        .current_dir(cwd)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    command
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

fn handshake_failure(error: ClientInitializeError) -> ConnectionError {
    if let Some(challenge) = error.auth_challenge() {
        return ConnectionError::Challenge(challenge.into());
    }
    match error {
        ClientInitializeError::LegacyFallbackFailed { fallback, .. } => {
            handshake_failure(*fallback)
        }
        ClientInitializeError::ConnectionClosed(_) => {
            ConnectionError::Other("closed the connection at start; is it an MCP server?".into())
        }
        ClientInitializeError::TransportError { error, .. } => {
            ConnectionError::Other(format!("cannot be reached: {}", cause_of(&*error.error)))
        }
        other => ConnectionError::Handshake(cause_of(&other)),
    }
}
