//! The fields of an `a2a` card, which stands for an agent on another server.

use std::time::Duration;

use indexmap::IndexMap;
use url::Url;

use crate::environment::fields::{Fields, choices};
use crate::environment::{Spanned, http_url};

const CARD_PATH: &str = "/.well-known/agent-card.json";

#[derive(Clone, Debug)]
pub struct RemoteAgent {
    /// Where the agent's own card is.
    pub card_url: Spanned<Url>,
    pub headers: IndexMap<String, String>,
    /// `None` takes the one that the agent prefers.
    pub binding: Option<Binding>,
    pub streaming: bool,
    pub polling: bool,
    pub accepted_output_modes: Vec<String>,
    /// How long the agent may stay silent.
    pub timeout: Duration,
}

/// The A2A protocol binding: how requests are laid out over HTTP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Binding {
    JsonRpc,
    Rest,
}
choices!(Binding { "JSONRPC" => Self::JsonRpc, "HTTP+JSON" => Self::Rest });

impl Binding {
    pub const ALL: [Self; 2] = [Self::JsonRpc, Self::Rest];

    pub fn name(self) -> &'static str {
        match self {
            Self::JsonRpc => "JSONRPC",
            Self::Rest => "HTTP+JSON",
        }
    }
}

impl RemoteAgent {
    pub(super) fn read(fields: &Fields) -> Option<Self> {
        let oauth = fields.section("auth", |auth| {
            auth.ignore_the_rest();
            auth.get::<Spanned<bool>>("oauth")
        });
        if let Some(Spanned { value: true, location }) = oauth {
            let error = location.error("fa cannot log in to an A2A agent with OAuth");
            fields.problems.add(error.help("put a token in `headers` instead").deferred());
        }
        let headers = fields.or_default("headers");
        let binding = fields.get("transport");
        let streaming = fields.get("streaming").unwrap_or(true);
        let polling = fields.or_default("polling");
        let accepted_output_modes = fields.or_default("accepted_output_modes");
        let timeout = fields.get("request_timeout_seconds").unwrap_or(Duration::from_secs(120));
        let card_path: Option<String> = fields.get("relative_card_path");
        let Spanned::<String> { value, location } = fields.required("url")?;
        let url = card_url(&value, card_path.as_deref()).ok_or_else(|| {
            let error = location.error("this is not an http:// or https:// URL");
            error.help("give the agent's base URL, or the URL of its agent card")
        });
        let card_url = Spanned { value: fields.problems.ok_or_record(url)?, location };
        Some(Self {
            card_url,
            headers,
            binding,
            streaming,
            polling,
            accepted_output_modes,
            timeout,
        })
    }

    /// The server, without the parts of the URL that may hold a key.
    pub fn origin(&self) -> String {
        self.card_url.value.origin().ascii_serialization()
    }
}

fn card_url(given: &str, card_path: Option<&str>) -> Option<Url> {
    let mut url = http_url::parse(given)?;
    if card_path.is_some() || !url.path().ends_with(".json") {
        let path = card_path.unwrap_or(CARD_PATH).trim_start_matches('/');
        url.set_path(&format!("{}/{path}", url.path().trim_end_matches('/')));
    }
    Some(url)
}
