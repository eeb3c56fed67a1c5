//! Where OAuth tokens are kept: the system keyring, or an owner-only file where there is none.
//!
//! Each login has a small file either way. It lets `fa auth list` find logins, and spares every
//! other server a slow question to the keyring.

use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;

use rmcp::transport::auth::{AuthError, CredentialStore, StoredCredentials};
use serde::{Deserialize, Serialize};
use url::Url;

use super::system_keyring;
use crate::environment::{http_url, paths};
use crate::os;
use crate::session::Digest;

/// Saves and loads the login for one server's URL.
#[derive(Clone)]
pub struct TokenStore {
    pub url: String,
    file: PathBuf,
    /// From dynamic registration. It is saved with the tokens, since a refresh needs it.
    pub(super) client_secret: Option<String>,
}

#[derive(Serialize, Deserialize)]
struct Credentials {
    #[serde(flatten)]
    tokens: StoredCredentials,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    client_secret: Option<String>,
}

/// The content of a login's file.
#[derive(Serialize, Deserialize)]
pub struct SavedLogin {
    pub url: String,
    /// `None` when they are in the keyring.
    credentials: Option<Credentials>,
}

impl SavedLogin {
    pub fn kept_in(&self) -> &'static str {
        if self.credentials.is_some() { "file" } else { "keyring" }
    }

    fn read(file: &std::path::Path) -> Option<Self> {
        serde_json::from_slice(&std::fs::read(file).ok()?).ok()
    }

    pub fn all() -> Vec<Self> {
        let files = paths::user_data("logins").and_then(|folder| paths::list(&folder).ok());
        files.into_iter().flatten().filter_map(|file| Self::read(&file)).collect()
    }
}

impl TokenStore {
    pub fn for_url(url: &Url) -> Option<Self> {
        let url = http_url::origin_and_path(url);
        Some(Self {
            file: paths::user_data("logins")?.join(format!("{}.json", Digest::of(&url))),
            url,
            client_secret: None,
        })
    }

    pub fn exists(&self) -> bool {
        self.file.exists()
    }

    fn read(&self) -> Option<Credentials> {
        let in_keyring = || serde_json::from_str(&system_keyring::get(&self.url).ok()?).ok();
        SavedLogin::read(&self.file)?.credentials.or_else(in_keyring)
    }

    /// Takes up the saved login's client secret, and gives its scopes.
    pub(super) async fn reopen(&mut self) -> Option<Vec<String>> {
        let saved = self.off_thread(|tokens| Ok(tokens.read())).await.ok()??;
        self.client_secret = saved.client_secret;
        Some(saved.tokens.granted_scopes)
    }

    fn write(&self, tokens: StoredCredentials) -> io::Result<()> {
        let credentials = Credentials { tokens, client_secret: self.client_secret.clone() };
        let secret = serde_json::to_string(&credentials)?;
        let in_keyring = system_keyring::set(&self.url, &secret).is_ok();
        let saved =
            SavedLogin { url: self.url.clone(), credentials: (!in_keyring).then_some(credentials) };
        // A temporary file is created for its owner alone.
        let mut draft = tempfile::NamedTempFile::new_in(self.folder()?)?;
        draft.write_all(&serde_json::to_vec(&saved)?)?;
        draft.persist(&self.file).map(drop).map_err(|failure| failure.error)
    }

    pub fn delete(&self) -> io::Result<()> {
        if SavedLogin::read(&self.file).is_some_and(|saved| saved.credentials.is_none()) {
            system_keyring::delete(&self.url)?;
        }
        if self.exists() { std::fs::remove_file(&self.file) } else { Ok(()) }
    }

    fn folder(&self) -> io::Result<&std::path::Path> {
        let folder = self.file.parent().ok_or(io::ErrorKind::NotFound)?;
        os::files::create_private_folder(folder).map(|()| folder)
    }

    /// Keeps other processes waiting here until the file is dropped.
    pub(super) async fn lock(&self) -> Result<File, AuthError> {
        self.off_thread(|tokens| {
            tokens.folder()?;
            let file = File::create(tokens.file.with_extension("lock"))?;
            file.lock().map(|()| file)
        })
        .await
    }

    /// The keyring and the lock may both block.
    async fn off_thread<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> io::Result<T> + Send + 'static,
    ) -> Result<T, AuthError> {
        let tokens = self.clone();
        let done = tokio::task::spawn_blocking(move || work(&tokens))
            .await
            .unwrap_or_else(|error| Err(io::Error::other(error)));
        done.map_err(|error| AuthError::CredentialStoreError(error.to_string()))
    }
}

#[async_trait::async_trait]
impl CredentialStore for TokenStore {
    async fn load(&self) -> Result<Option<StoredCredentials>, AuthError> {
        self.off_thread(|tokens| Ok(tokens.read().map(|saved| saved.tokens))).await
    }

    async fn save(&self, credentials: StoredCredentials) -> Result<(), AuthError> {
        self.off_thread(move |tokens| tokens.write(credentials)).await
    }

    async fn clear(&self) -> Result<(), AuthError> {
        self.off_thread(Self::delete).await
    }
}
