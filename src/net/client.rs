//! The HTTP clients, which every agent shares, and the headers and bodies of their requests.

use std::sync::LazyLock;
use std::time::Duration;

use reqwest::Client;
use reqwest::header::{HeaderMap, HeaderName, HeaderValue};
use reqwest::redirect::{Action, Attempt, Policy};

use super::error::HttpError;
use super::{proxy, tls};
use crate::encoding::INPUT_LIMIT;

const REDIRECT_LIMIT: usize = 10;

/// For requests that carry keys. It follows no redirect to another origin, which would get them.
pub fn api_client() -> Result<Client, HttpError> {
    static CLIENT: LazyLock<Result<Client, HttpError>> =
        LazyLock::new(|| build(Policy::custom(follow_within_origin)));
    CLIENT.clone()
}

/// For a cloud's metadata service, which is on the machine's own link, and gives out credentials.
pub fn direct_client() -> Result<Client, HttpError> {
    Ok(builder(Policy::none())?.no_proxy().build()?)
}

fn follow_within_origin(redirect: Attempt) -> Action {
    let visited = redirect.previous();
    let is_same_origin =
        visited.first().is_some_and(|first| first.origin() == redirect.url().origin());
    if is_same_origin && visited.len() < REDIRECT_LIMIT {
        redirect.follow()
    } else {
        redirect.stop()
    }
}

/// Downloads a public URL.
pub async fn fetch(url: &str) -> Result<Vec<u8>, HttpError> {
    static CLIENT: LazyLock<Result<Client, HttpError>> = LazyLock::new(|| build(Policy::default()));
    let request = CLIENT.clone()?.get(url).timeout(Duration::from_secs(60));
    let response = request.send().await?;
    if !response.status().is_success() {
        return Err(HttpError::Status(response.status()));
    }
    read_body(response).await
}

/// Reads a whole response, up to [`INPUT_LIMIT`].
pub async fn read_body(mut response: reqwest::Response) -> Result<Vec<u8>, HttpError> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        body.extend_from_slice(&chunk);
        if body.len() > INPUT_LIMIT {
            return Err(HttpError::TooLarge);
        }
    }
    Ok(body)
}

/// Builds headers that are marked as sensitive, so that no log shows their values.
pub fn headers<'a>(
    pairs: impl IntoIterator<Item = (&'a str, &'a str)>,
) -> Result<HeaderMap, HttpError> {
    let mut headers = HeaderMap::new();
    for (name, value) in pairs {
        let header = HeaderName::try_from(name).map_err(|_| HttpError::HeaderName(name.into()))?;
        let mut value =
            HeaderValue::try_from(value.trim()).map_err(|_| HttpError::HeaderValue(name.into()))?;
        value.set_sensitive(true);
        headers.insert(header, value);
    }
    Ok(headers)
}

fn build(redirects: Policy) -> Result<Client, HttpError> {
    Ok(builder(redirects)?.proxy(proxy::from_system()).build()?)
}

fn builder(redirects: Policy) -> Result<reqwest::ClientBuilder, HttpError> {
    Ok(Client::builder()
        .tls_backend_preconfigured(tls::config()?)
        .user_agent(concat!("fa/", env!("CARGO_PKG_VERSION")))
        .connect_timeout(Duration::from_secs(20))
        .redirect(redirects))
}
