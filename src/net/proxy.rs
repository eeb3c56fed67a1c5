//! Chooses the proxy for a request.
//!
//! Proxies come from the usual variables. A request to loopback never uses one, since it would
//! reach the proxy's machine and not this one.

use std::sync::LazyLock;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use reqwest::Proxy;
use url::{Host, Url};

use crate::os::proxy::ProxyExceptions;

/// The proxy setting for a client. It is decided for each request's URL.
pub(super) fn from_system() -> Proxy {
    Proxy::custom(|url| with_credentials(&intercept(url)?))
}

/// Whether the URL leads to this machine.
pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost" || name.ends_with(".localhost"),
        Some(Host::Ipv4(address)) => address.is_loopback() || address.is_unspecified(),
        Some(Host::Ipv6(address)) => address.is_loopback() || address.is_unspecified(),
        None => false,
    }
}

/// The proxy that a request for `url` goes through, without its credentials.
pub fn proxy_for(url: &Url) -> Option<String> {
    Some(intercept(url)?.uri().to_string().trim_end_matches('/').into())
}

fn intercept(url: &Url) -> Option<Intercept> {
    static SYSTEM: LazyLock<Matcher> = LazyLock::new(Matcher::from_system);
    static EXCEPTIONS: LazyLock<ProxyExceptions> = LazyLock::new(ProxyExceptions::of_system);
    if is_loopback(url) {
        return None;
    }
    let proxy = SYSTEM.intercept(&url.origin().ascii_serialization().parse().ok()?)?;
    (!EXCEPTIONS.cover(url.host_str()?)).then_some(proxy)
}

/// The matcher takes a proxy's credentials out of its URL, which is where reqwest looks for them.
fn with_credentials(proxy: &Intercept) -> Option<Url> {
    let mut url = Url::parse(&proxy.uri().to_string()).ok()?;
    let basic = proxy.basic_auth().and_then(|header| {
        let encoded = header.to_str().ok()?.strip_prefix("Basic ")?;
        String::from_utf8(BASE64_STANDARD.decode(encoded).ok()?).ok()
    });
    if let Some((user, password)) = proxy.raw_auth().or_else(|| basic.as_ref()?.split_once(':')) {
        // These escape all but the escape sign.
        url.set_username(&user.replace('%', "%25")).ok()?;
        url.set_password(Some(&password.replace('%', "%25"))).ok()?;
    }
    Some(url)
}
