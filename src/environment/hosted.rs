//! An MCP server with `management: provider`: the model's provider connects to it, and fa does not.

use url::Url;

use super::fields::Fields;
use super::{Spanned, http_url};

/// How the provider reaches the server.
#[derive(Clone, Debug, PartialEq)]
pub struct Hosted {
    pub address: HostedAddress,
    pub token: Option<String>,
    /// OpenAI: the model is shown its tools only when it searches for them.
    pub defers_loading: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum HostedAddress {
    Url(Url),
    /// One of OpenAI's own, such as `connector_gmail`.
    Connector(String),
}

/// A hosted server as one agent has it.
#[derive(Clone, Debug)]
pub struct HostedServer {
    pub name: String,
    pub description: Option<String>,
    pub hosted: Hosted,
    /// `None` for all of its tools.
    pub tools: Option<Vec<String>>,
}

impl Hosted {
    /// Reads the fields of a server's entry that say where it is.
    pub(super) fn read(fields: &Fields) -> Option<Spanned<Self>> {
        for key in ["command", "args", "env", "cwd", "headers", "auth", "roots"] {
            if let Some(node) = fields.node(key) {
                let error =
                    node.location.error(format!("a provider cannot be given a server's `{key}`"));
                let help = "it takes a `url` or a `connector_id`, and an `access_token`";
                fields.problems.add(error.help(help).deferred());
            }
        }
        let is_sse = fields.get::<String>("transport").is_some_and(|transport| transport == "sse");
        let token: Option<String> = fields.get("access_token");
        let token = token.map(|token| token.trim().trim_start_matches("Bearer ").to_owned());
        let defers_loading = fields.or_default("defer_loading");
        let url: Option<Spanned<String>> = fields.get_any(&["url", "target"]);
        let connector: Option<Spanned<String>> = fields.get("connector_id");
        let (address, location) = match (url, connector) {
            (Some(url), None) => {
                let parsed = endpoint_url(&url.value, is_sse)
                    .ok_or_else(|| url.location.error("this is not an http:// or https:// URL"));
                (HostedAddress::Url(fields.problems.ok_or_record(parsed)?), url.location)
            }
            (None, Some(connector)) => {
                if fields.node("access_token").is_none() {
                    let error = connector.location.error("a connector needs an `access_token`");
                    fields.problems.add(error.deferred());
                }
                (HostedAddress::Connector(connector.value), connector.location)
            }
            _ => {
                let why =
                    "a server that its provider runs needs exactly one of `url` and `connector_id`";
                fields.problems.add(fields.location.error(why));
                return None;
            }
        };
        Some(Spanned { value: Self { address, token, defers_loading }, location })
    }

    /// The connector, or the URL without the parts that may hold a key.
    pub fn describe(&self) -> String {
        match &self.address {
            HostedAddress::Url(url) => http_url::origin_and_path(url),
            HostedAddress::Connector(id) => id.clone(),
        }
    }
}

/// fast-agent adds `/mcp` to a URL that lacks it, and fa cannot try both here.
fn endpoint_url(text: &str, is_sse: bool) -> Option<Url> {
    let mut url = http_url::parse(text.trim())?;
    let path = url.path().trim_end_matches('/').to_owned();
    let is_whole =
        is_sse || url.query().is_some() || path.ends_with("/mcp") || path.ends_with("/sse");
    if !is_whole {
        url.set_path(&format!("{path}/mcp"));
    }
    Some(url)
}
