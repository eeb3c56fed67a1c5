//! Credentials that are fetched, and expire: the clouds', and the Codex CLI's.
//!
//! Nothing is read or fetched until a request is about to be sent. The credentials are then kept in
//! memory until shortly before they expire, and are never written anywhere.

pub mod aws;
pub mod codex;
mod entra;
mod fetch;
pub mod google;

use std::fmt;
use std::sync::{Arc, Mutex};

use jiff::{SignedDuration, Timestamp};
use reqwest::Request;

use super::{ErrorKind, ModelError};
use crate::Locked;
use crate::net;
use crate::session::MASK;
use fetch::LoginError;

/// Credentials are renewed this long before they expire, which allows for a slow clock.
const RENEWAL_MARGIN: SignedDuration = SignedDuration::from_mins(5);

/// Where credentials come from.
#[derive(Clone, Debug)]
pub enum CredentialSource {
    Aws { profile: Option<String>, region: String },
    Google { needs_project: bool },
    Entra,
    Codex,
}

/// What authorizes requests for a while.
enum Credentials {
    Aws(aws::Keys),
    Google(google::Credentials),
    Entra(fetch::Token),
    Codex(codex::Account),
}

/// One provider's credentials, which all its models share.
pub struct Login {
    source: CredentialSource,
    current: Mutex<Option<Arc<Credentials>>>,
    /// Held while fetching, so that parallel calls fetch once.
    fetching: tokio::sync::Mutex<()>,
    /// Every secret that has been sent.
    sent: Mutex<Vec<String>>,
}

impl fmt::Debug for Login {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.source.fmt(formatter)
    }
}

impl CredentialSource {
    /// For messages.
    pub fn describe(&self) -> &'static str {
        match self {
            Self::Aws { .. } => "your AWS credentials",
            Self::Google { .. } => "your Google application default credentials",
            Self::Entra => "your Microsoft Entra login",
            Self::Codex => "the Codex CLI's login",
        }
    }
}

impl Credentials {
    fn is_fresh(&self) -> bool {
        let expires = match self {
            Self::Aws(keys) => keys.expires,
            Self::Google(found) => found.token.expires,
            Self::Entra(token) => token.expires,
            // The Codex CLI may renew it or sign out at any time, and it costs little to read.
            Self::Codex(_) => return false,
        };
        expires.is_none_or(|expires| expires.duration_since(Timestamp::now()) > RENEWAL_MARGIN)
    }

    /// The secret that goes into requests, which a server may quote back.
    fn sent_secret(&self) -> Option<&str> {
        match self {
            Self::Aws(keys) => keys.session_token.as_deref(),
            Self::Google(found) => Some(&found.token.value),
            Self::Entra(token) => Some(&token.value),
            Self::Codex(account) => Some(&account.token),
        }
    }
}

impl Login {
    pub fn new(source: CredentialSource) -> Self {
        Self {
            source,
            current: Mutex::default(),
            fetching: tokio::sync::Mutex::default(),
            sent: Mutex::default(),
        }
    }

    /// Adds the credentials to a request that is otherwise complete.
    pub async fn authorize(&self, request: &mut Request) -> Result<(), ModelError> {
        let bearer = |token: &str| ("authorization", format!("Bearer {token}"));
        let headers = match &*self.credentials().await? {
            Credentials::Aws(keys) => aws::sign(request, keys, "bedrock", Timestamp::now()),
            Credentials::Google(found) => {
                found.fill_in_project(request.url_mut());
                let billed = found.quota_project.clone().map(|id| ("x-goog-user-project", id));
                billed.into_iter().chain([bearer(&found.token.value)]).collect()
            }
            Credentials::Entra(token) => vec![bearer(&token.value)],
            Credentials::Codex(account) => {
                let id = account.id.clone().map(|id| (codex::ACCOUNT_HEADER, id));
                id.into_iter().chain([bearer(&account.token)]).collect()
            }
        };
        let headers = net::headers(headers.iter().map(|(name, value)| (*name, value.as_str())));
        let headers = headers.map_err(|error| self.failure(LoginError::Refused(error.into())))?;
        request.headers_mut().extend(headers);
        Ok(())
    }

    /// Masks the credentials in a failed request's error, and discards them if they were refused.
    pub fn note_failure(&self, error: &mut ModelError) {
        if error.kind == ErrorKind::Unauthorized {
            *self.current.locked() = None;
            // An error of the login's own has its advice in its message.
            error.advice =
                error.advice.and(Some("Check {{key}}, and that the account may use this model."));
        }
        for secret in self.sent.locked().iter() {
            error.message = mask_secret(&error.message, secret);
        }
    }

    async fn credentials(&self) -> Result<Arc<Credentials>, ModelError> {
        let _fetching = self.fetching.lock().await;
        let current = self.current.locked().clone();
        if let Some(fresh) = current.filter(|credentials| credentials.is_fresh()) {
            return Ok(fresh);
        }
        // Boxed, so that calls which need no login do not carry this future's size.
        let fetched = Box::pin(self.fetch()).await;
        let credentials = Arc::new(fetched.map_err(|error| self.failure(error))?);
        if let Some(secret) = credentials.sent_secret() {
            let mut sent = self.sent.locked();
            if sent.last().is_none_or(|last| last != secret) {
                sent.push(secret.into());
            }
        }
        *self.current.locked() = Some(credentials.clone());
        Ok(credentials)
    }

    async fn fetch(&self) -> Result<Credentials, LoginError> {
        Ok(match &self.source {
            CredentialSource::Aws { profile, region } => {
                Credentials::Aws(aws::find_keys(profile.as_deref(), region).await?)
            }
            CredentialSource::Google { needs_project } => {
                Credentials::Google(google::find_credentials(*needs_project).await?)
            }
            CredentialSource::Entra => Credentials::Entra(entra::token().await?),
            CredentialSource::Codex => Credentials::Codex(codex::read_login()?),
        })
    }

    fn failure(&self, error: LoginError) -> ModelError {
        let message = format!("cannot use {}: {error}", self.source.describe());
        match error {
            LoginError::Unavailable(_) => ModelError::transient(message),
            // The message has its own advice.
            LoginError::Refused(_) => {
                ModelError { advice: None, ..ModelError::new(ErrorKind::Unauthorized, message) }
            }
        }
    }
}

/// Masks a secret, and any start of it: an error's text is cut to length, and tokens are long.
fn mask_secret(text: &str, secret: &str) -> String {
    const MIN_PREFIX_BYTES: usize = 12;
    let Some(start) = secret.get(..MIN_PREFIX_BYTES) else { return text.into() };
    let mut masked = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once(start) {
        let pairs = after.chars().zip(secret[MIN_PREFIX_BYTES..].chars());
        let quoted: usize = pairs.take_while(|(a, b)| a == b).map(|(a, _)| a.len_utf8()).sum();
        masked.extend([before, MASK]);
        rest = &after[quoted..];
    }
    masked + rest
}
