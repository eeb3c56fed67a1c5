//! Logging in to a remote server with OAuth, through the user's browser.

use std::sync::Arc;
use std::time::Duration;

use rmcp::transport::auth::{
    AuthError, AuthorizationManager, AuthorizationRequest, AuthorizationSession, CredentialStore,
    OAuthClientConfig, WWWAuthenticateParams,
};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;
use tokio::time::timeout;
use url::Url;

use super::Context;
use super::tokens::Tokens;
use crate::environment::server::{Endpoint, OAuth, Persist, Remote, ServerSpec};
use crate::tools::process::open_in_browser;

const LOGIN_TIMEOUT: Duration = Duration::from_secs(300);

#[derive(Default)]
pub struct Login {
    bearer: Option<Arc<Bearer>>,
    /// What has been asked for so far. A step-up asks for these again, with the new ones.
    scopes: Vec<String>,
}

/// The source of a login's access tokens.
pub struct Bearer {
    manager: tokio::sync::Mutex<AuthorizationManager>,
    saved: Option<Tokens>,
}

impl Bearer {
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
        let token = manager.get_access_token().await.ok()?;
        if rejected != Some(&token) {
            return Some(token);
        }
        manager.refresh_token().await.ok()?;
        manager.get_access_token().await.ok()
    }
}

/// A server that is given an `Authorization` header is never logged in to.
fn oauth_of(spec: &ServerSpec) -> Option<(&Remote, &OAuth)> {
    let Endpoint::Remote(remote) = &spec.settings.endpoint else { return None };
    let has_token = remote.headers.keys().any(|name| name.eq_ignore_ascii_case("authorization"));
    remote.oauth.as_ref().filter(|_| !has_token).map(|oauth| (remote, oauth))
}

impl Login {
    pub fn bearer(&self) -> Option<Arc<Bearer>> {
        self.bearer.clone()
    }

    fn adopt(&mut self, manager: AuthorizationManager, saved: Option<Tokens>) {
        self.bearer = Some(Arc::new(Bearer { manager: manager.into(), saved }));
    }

    /// Picks up the tokens of an earlier login. If they no longer work, the server will say so.
    pub async fn restore(&mut self, spec: &ServerSpec) -> Option<()> {
        let (remote, oauth) = oauth_of(spec).filter(|_| self.bearer.is_none())?;
        let saved = store(remote, oauth).filter(Tokens::exist)?;
        let mut manager = manager(remote, oauth).await.ok()?;
        if !timeout(Duration::from_secs(30), manager.initialize_from_store()).await.ok()?.ok()? {
            return None;
        }
        // A refresh needs the client's secret, which is not saved with the tokens.
        if let (Some(id), Some(secret)) = (&oauth.client_id, &oauth.client_secret) {
            let client = OAuthClientConfig::new(id, remote.url.as_str()).with_client_secret(secret);
            manager.configure_client(client).ok()?;
        }
        self.scopes = saved.load().await.ok()??.granted_scopes;
        self.adopt(manager, Some(saved));
        Some(())
    }

    pub(super) async fn authorize(
        &mut self,
        spec: &ServerSpec,
        context: &Context,
        challenge: &str,
    ) -> Result<(), String> {
        let (remote, oauth) =
            oauth_of(spec).ok_or("refused the credentials; check its `headers`, or `--auth`")?;
        let needs_login = || {
            format!(
                "needs a login; run `fa auth login {}` at a terminal",
                spec.settings.endpoint.describe()
            )
        };
        let notice = context.login_notice.get().ok_or_else(needs_login)?;
        let failed = |error: AuthError| format!("could not be logged in to: {error}");

        let port = oauth.redirect_port.unwrap_or(0);
        let listener = TcpListener::bind(("127.0.0.1", port)).await;
        let listener = listener.map_err(|error| {
            format!("cannot take the login on port {port}: {error}; set `auth.redirect_port`")
        })?;
        let address = listener.local_addr().map_err(|error| error.to_string())?;
        let redirect = format!(
            "http://{address}/{}",
            oauth.redirect_path.as_deref().unwrap_or("callback").trim_start_matches('/')
        );

        let mut manager = manager(remote, oauth).await.map_err(failed)?;
        let resolved =
            manager.resolve_metadata_from_challenge(Some(challenge)).await.map_err(failed)?;
        manager.set_metadata(resolved.metadata);
        let challenged =
            WWWAuthenticateParams::parse(challenge, &remote.url).scope.unwrap_or_default();
        let mut scopes: indexmap::IndexSet<_> =
            self.scopes.iter().chain(&oauth.scopes).cloned().collect();
        scopes.extend(challenged.split_whitespace().map(String::from));
        let mut request = AuthorizationRequest::new(&redirect)
            .with_client_name("fa")
            .with_initial_scope_selection();
        request.scopes = scopes.into_iter().collect();
        request.client_id = oauth.client_id.clone();
        request.client_secret = oauth.client_secret.clone();
        request.client_metadata_url = oauth.client_metadata_url.clone();
        let session = AuthorizationSession::new(manager, request)
            .await
            .map_err(|(_, error)| failed(error))?;

        let page =
            Url::parse(session.get_authorization_url()).map_err(|error| error.to_string())?;
        notice(&spec.name, &page);
        // With no browser to open, the person can still follow the link in the notice.
        open_in_browser(&page).ok();
        let callback = timeout(LOGIN_TIMEOUT, receive_redirect(&listener, &redirect, &page)).await;
        let callback = callback.map_err(|_| "was not logged in to within five minutes")?;
        if let Some(refusal) =
            parameter(&callback, "error_description").or_else(|| parameter(&callback, "error"))
        {
            return Err(format!("refused the login: {refusal}"));
        }
        session.handle_callback_url(callback.as_str()).await.map_err(failed)?;
        self.scopes = parameter(&page, "scope")
            .unwrap_or_default()
            .split_whitespace()
            .map(String::from)
            .collect();
        self.adopt(session.auth_manager, store(remote, oauth));
        Ok(())
    }
}

fn store(remote: &Remote, oauth: &OAuth) -> Option<Tokens> {
    Tokens::for_url(&remote.url).filter(|_| oauth.persist == Persist::Keyring)
}

async fn manager(remote: &Remote, oauth: &OAuth) -> Result<AuthorizationManager, AuthError> {
    let mut manager = AuthorizationManager::new(remote.url.clone()).await?;
    if let Some(tokens) = store(remote, oauth) {
        manager.set_credential_store(tokens);
    }
    Ok(manager)
}

fn parameter(url: &Url, name: &str) -> Option<String> {
    url.query_pairs().find(|(key, _)| key == name).map(|(_, value)| value.into())
}

/// Waits for the browser to come back with this login's `state`, ignoring any other visit.
async fn receive_redirect(listener: &TcpListener, redirect: &str, page: &Url) -> Url {
    loop {
        let Ok((mut stream, _)) = listener.accept().await else { continue };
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
