//! The URLs of MCP servers and remote agents.

use url::Url;

/// `None` unless `text` is an http:// or https:// URL.
pub fn parse(text: &str) -> Option<Url> {
    Url::parse(text).ok().filter(|url| ["http", "https"].contains(&url.scheme()))
}

/// The URL without the parts that may hold a key. Trust records and saved logins are keyed by it.
pub fn origin_and_path(url: &Url) -> String {
    format!("{}{}", url.origin().ascii_serialization(), url.path())
}
