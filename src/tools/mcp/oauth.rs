//! Logging in to a remote server with OAuth, through the user's browser.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use rmcp::transport::auth::{
    AuthError, AuthorizationManager, AuthorizationRequest, AuthorizationSession, CredentialStore,
    OAuthClientConfig, WWWAuthenticateParams,
};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;
use tokio::time::timeout;
use url::Url;

use super::context::ClientContext;
use super::tokens::TokenStore;
use crate::Locked;
use crate::environment::server::{Endpoint, OAuth, Persist, Remote, ServerSpec};
use crate::tools::process::open_in_browser;

const LOGIN_TIMEOUT: Duration = Duration::from_secs(300);

/// Why a login failed. Each message follows the server's name.
#[derive(Debug, thiserror::Error)]
pub enum LoginError {
    #[error("refused the credentials; check its `headers`, or `--auth`")]
    OAuthIsOff,
    #[error(
        "could not renew its login, as its authorization server is not answering as it \
         should ({cause}); try again later, or start afresh with `fa auth logout {target}`"
    )]
    Outage { cause: String, target: String },
    #[error("needs a login; run `fa auth login {target}` at a terminal")]
    NoBrowser { target: String },
    #[error("cannot take the login on port {port}: {error}; set `auth.redirect_port`")]
    Port { port: u16, error: std::io::Error },
    #[error("could not be logged in to: {0}")]
    Auth(#[from] AuthError),
    #[error("was not logged in to within five minutes")]
    TimedOut,
    #[error("refused the login: {0}")]
    Refused(String),
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error(transparent)]
    Url(#[from] url::ParseError),
}

/// One server's OAuth state, which lasts across its connections.
#[derive(Default)]
pub struct Login {
    token_source: Option<Arc<TokenSource>>,
    /// What has been asked for so far. A step-up asks for these again, with the new ones.
    scopes: Vec<String>,
    outage: Outage,
}

/// Why the last try to renew the login failed, if that was no fault of the login's.
type Outage = Arc<Mutex<Option<String>>>;

/// The cause, if the authorization server failed and did not refuse the login.
fn outage_in(error: &AuthError) -> Option<String> {
    match error {
        // rmcp keeps only the words of the cause. An OAuth error code is a refusal, but for these.
        AuthError::TokenRefreshFailed(cause) => {
            let transient = ["server_error", "temporarily_unavailable"];
            let is_refusal = cause.starts_with("Server returned error response")
                && !transient.iter().any(|code| cause.contains(code));
            if is_refusal { None } else { Some(cause.clone()) }
        }
        AuthError::DiscoveryRequestFailed { .. }
        | AuthError::AuthorizationServersUnavailable { .. } => Some(error.to_string()),
        _ => None,
    }
}

/// The source of a login's access tokens.
pub struct TokenSource {
    manager: tokio::sync::Mutex<AuthorizationManager>,
    saved: Option<TokenStore>,
    outage: Outage,
}

impl TokenSource {
    /// A token that has not expired and is not the `rejected` one, or `None` if that takes a login.
    ///
    /// A refresh token may work only once. So the check and the refresh are made under one lock,
    /// and a process that waited for it finds the token that the other one fetched.
    pub async fn token(&self, rejected: Option<&str>) -> Option<String> {
        let manager = self.manager.lock().await;
        let _lock = match &self.saved {
            Some(saved) => saved.lock().await.ok(),
            None => None,
        };
        let token = match manager.get_access_token().await {
            Ok(token) if rejected == Some(&token) => match manager.refresh_token().await {
                Ok(_) => manager.get_access_token().await,
                Err(error) => Err(error),
            },
            token => token,
        };
        *self.outage.locked() = token.as_ref().err().and_then(outage_in);
        token.ok()
    }
}

/// A server that is given an `Authorization` header is never logged in to.
fn oauth_of(spec: &ServerSpec) -> Option<(&Remote, &OAuth)> {
    let Endpoint::Remote(remote) = &spec.settings.endpoint else { return None };
    let has_token = remote.headers.keys().any(|name| name.eq_ignore_ascii_case("authorization"));
    if has_token {
        return None;
    }
    Some((remote, remote.oauth.as_ref()?))
}

impl Login {
    pub fn token_source(&self) -> Option<Arc<TokenSource>> {
        self.token_source.clone()
    }

    fn set_token_source(&mut self, manager: AuthorizationManager, saved: Option<TokenStore>) {
        let outage = self.outage.clone();
        self.token_source = Some(Arc::new(TokenSource { manager: manager.into(), saved, outage }));
    }

    /// Picks up the tokens of an earlier login. If they no longer work, the server will say so.
    pub async fn restore(&mut self, spec: &ServerSpec) -> Option<()> {
        if self.token_source.is_some() {
            return None;
        }
        let (remote, oauth) = oauth_of(spec)?;
        let mut saved = token_store(remote, oauth).filter(TokenStore::exists)?;
        let scopes = saved.reopen().await?;
        let mut manager = AuthorizationManager::new(remote.url.clone()).await.ok()?;
        manager.set_credential_store(saved.clone());
        let restored = timeout(Duration::from_secs(30), manager.initialize_from_store()).await;
        *self.outage.locked() = match &restored {
            Ok(restored) => restored.as_ref().err().and_then(outage_in),
            Err(_) => Some("no answer in 30 s".into()),
        };
        if !matches!(restored, Ok(Ok(true))) {
            return None;
        }
        let registered = saved.load().await.ok()??.client_id;
        let configured = oauth.client_id.as_ref().zip(oauth.client_secret.as_ref());
        let from_registration = saved.client_secret.as_ref().map(|secret| (&registered, secret));
        if let Some((id, secret)) = configured.or(from_registration) {
            let client = OAuthClientConfig::new(id, remote.url.as_str()).with_client_secret(secret);
            manager.configure_client(client).ok()?;
        }
        self.scopes = scopes;
        self.set_token_source(manager, Some(saved));
        Some(())
    }

    /// Logs in through the browser, in answer to the server's `WWW-Authenticate` challenge.
    pub(super) async fn authorize(
        &mut self,
        spec: &ServerSpec,
        context: &ClientContext,
        challenge: &str,
    ) -> Result<(), LoginError> {
        let (remote, oauth) = oauth_of(spec).ok_or(LoginError::OAuthIsOff)?;
        let target = spec.settings.endpoint.describe();
        if let Some(cause) = self.outage.locked().take() {
            return Err(LoginError::Outage { cause, target });
        }
        let notice = context.login_notice.get().ok_or(LoginError::NoBrowser { target })?;
        let (listener, redirect) = listen_for_redirect(oauth).await?;
        let request = self.authorization_request(remote, oauth, challenge, &redirect);
        let mut saved = token_store(remote, oauth);
        let session = start_session(remote, challenge, request, saved.as_mut()).await?;

        let page = Url::parse(session.get_authorization_url())?;
        notice(&spec.name, &page);
        // With no browser to open, the person can still follow the link in the notice.
        open_in_browser(&page).ok();
        let callback = timeout(LOGIN_TIMEOUT, receive_redirect(&listener, &redirect, &page)).await;
        let callback = callback.map_err(|_| LoginError::TimedOut)?;
        if let Some(refusal) =
            parameter(&callback, "error_description").or_else(|| parameter(&callback, "error"))
        {
            return Err(LoginError::Refused(refusal));
        }
        session.handle_callback_url(callback.as_str()).await?;
        let scopes = parameter(&page, "scope").unwrap_or_default();
        self.scopes = scopes.split_whitespace().map(String::from).collect();
        self.set_token_source(session.auth_manager, saved);
        Ok(())
    }

    /// Asks for the scopes of earlier logins, of the config and of the challenge.
    fn authorization_request(
        &self,
        remote: &Remote,
        oauth: &OAuth,
        challenge: &str,
        redirect: &str,
    ) -> AuthorizationRequest {
        let challenged =
            WWWAuthenticateParams::parse(challenge, &remote.url).scope.unwrap_or_default();
        let mut scopes: indexmap::IndexSet<_> =
            self.scopes.iter().chain(&oauth.scopes).cloned().collect();
        scopes.extend(challenged.split_whitespace().map(String::from));
        let mut request = AuthorizationRequest::new(redirect)
            .with_client_name("fa")
            .with_initial_scope_selection();
        request.scopes = scopes.into_iter().collect();
        request.client_id = oauth.client_id.clone();
        request.client_secret = oauth.client_secret.clone();
        request.client_metadata_url = oauth.client_metadata_url.clone();
        request
    }
}

/// Opens the loopback port that the browser comes back to, and gives its URL.
async fn listen_for_redirect(oauth: &OAuth) -> Result<(TcpListener, String), LoginError> {
    let port = oauth.redirect_port.unwrap_or(0);
    let listener = TcpListener::bind(("127.0.0.1", port)).await;
    let listener = listener.map_err(|error| LoginError::Port { port, error })?;
    let address = listener.local_addr()?;
    let path = oauth.redirect_path.as_deref().unwrap_or("callback").trim_start_matches('/');
    Ok((listener, format!("http://{address}/{path}")))
}

/// Discovers the authorization server, and registers fa with it unless it knows the client.
async fn start_session(
    remote: &Remote,
    challenge: &str,
    mut request: AuthorizationRequest,
    mut saved: Option<&mut TokenStore>,
) -> Result<AuthorizationSession, AuthError> {
    let mut manager = AuthorizationManager::new(remote.url.clone()).await?;
    let metadata = manager.resolve_metadata_from_challenge(Some(challenge)).await?.metadata;
    let takes_url = metadata.additional_fields.get("client_id_metadata_document_supported");
    let is_known = request.client_id.is_some()
        || (request.client_metadata_url.is_some() && takes_url.is_some_and(|it| *it == true));
    manager.set_metadata(metadata);
    if !is_known && request.client_secret.is_none() {
        let client = register(&mut manager, &request).await?;
        if let Some(saved) = &mut saved {
            saved.client_secret = client.client_secret.clone();
        }
        request.client_id = Some(client.client_id);
        request.client_secret = client.client_secret;
    }
    if let Some(saved) = saved {
        manager.set_credential_store(saved.clone());
    }
    AuthorizationSession::new(manager, request).await.map_err(|(_, error)| error)
}

/// Where the login is saved, unless it is to be kept only in memory.
fn token_store(remote: &Remote, oauth: &OAuth) -> Option<TokenStore> {
    if oauth.persist == Persist::Keyring { TokenStore::for_url(&remote.url) } else { None }
}

/// Dynamic client registration. [`AuthorizationSession`] could do it, but would not reveal the
/// client secret, which must be saved.
async fn register(
    manager: &mut AuthorizationManager,
    request: &AuthorizationRequest,
) -> Result<OAuthClientConfig, AuthError> {
    let scopes = if request.scopes.is_empty() {
        manager.select_initial_scopes(&[]).await
    } else {
        manager.select_scopes(Some(&request.scopes.join(" ")), &[])
    };
    let scopes: Vec<_> = scopes.iter().map(String::as_str).collect();
    manager.register_client("fa", &request.redirect_uri, &scopes).await
}

fn parameter(url: &Url, name: &str) -> Option<String> {
    url.query_pairs().find(|(key, _)| key == name).map(|(_, value)| value.into())
}

/// Waits for the browser to come back with this login's `state`, ignoring any other visit.
async fn receive_redirect(listener: &TcpListener, redirect: &str, page: &Url) -> Url {
    loop {
        let Ok((mut stream, _)) = listener.accept().await else {
            // An error such as too many open files would otherwise come again at once.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let mut first_line = String::new();
        // Browsers open spare connections and say nothing on them.
        timeout(
            Duration::from_secs(2),
            BufReader::new((&mut stream).take(16 * 1024)).read_line(&mut first_line),
        )
        .await
        .ok();
        let visited = first_line
            .split(' ')
            .nth(1)
            .and_then(|target| Url::parse(redirect).ok()?.join(target).ok());
        let callback = visited.filter(|url| parameter(url, "state") == parameter(page, "state"));
        let (status, text) = if callback.is_some() {
            ("200 OK", "You can close this page and go back to fa.")
        } else {
            ("404 Not Found", "")
        };
        let response = format!(
            "HTTP/1.1 {status}\r\ncontent-type: text/plain\r\ncontent-length: {}\r\nconnection: close\r\n\r\n{text}",
            text.len()
        );
        stream.write_all(response.as_bytes()).await.ok();
        if let Some(callback) = callback {
            return callback;
        }
    }
}
