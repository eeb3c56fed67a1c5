//! An MCP server's settings: how to start or reach it.

mod default_name;
mod read;
mod target;

pub use target::TargetError;

use std::time::Duration;

use indexmap::IndexMap;
use url::Url;

use super::fields::choices;
use super::hosted::{Hosted, HostedAddress};
use super::{Location, credentials, http_url};

/// One MCP server, as the config, a card or a flag defines it.
#[derive(Clone, Debug)]
pub struct ServerSpec {
    pub name: String,
    pub settings: ServerSettings,
    /// Where its settings were written, which may be several layers: the command or URL first.
    pub locations: Vec<Location>,
}

/// What two definitions must agree on to be the same server. Its `Debug` form is the key of the
/// cache of servers' tools.
#[derive(Clone, Debug, PartialEq)]
pub struct ServerSettings {
    pub endpoint: Endpoint,
    pub description: Option<String>,
    pub protocol: ProtocolMode,
    pub read_timeout: Option<Duration>,
    pub include_instructions: bool,
    /// False keeps the server stopped until someone connects it.
    pub load_on_start: bool,
    pub roots: Vec<Root>,
    pub sampling_model: Option<String>,
    pub elicitation: Elicitation,
}

/// Where a server is, and who connects to it.
#[derive(Clone, Debug, PartialEq)]
pub enum Endpoint {
    Stdio(Program),
    Remote(Remote),
    Hosted(Hosted),
}

/// A server that fa starts, and talks to over stdio.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Program {
    pub command: String,
    pub args: Vec<String>,
    pub env: IndexMap<String, String>,
    pub cwd: Option<String>,
}

/// A server that fa reaches over HTTP.
#[derive(Clone, Debug, PartialEq)]
pub struct Remote {
    pub url: Url,
    /// The HTTP+SSE transport that came before streamable HTTP.
    pub legacy_sse: bool,
    pub headers: IndexMap<String, String>,
    pub oauth: Option<OAuth>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct OAuth {
    pub scopes: Vec<String>,
    pub redirect_port: Option<u16>,
    pub redirect_path: Option<String>,
    pub persist: Persist,
    pub client_metadata_url: Option<String>,
    pub client_id: Option<String>,
    pub client_secret: Option<String>,
}

/// Where OAuth tokens are kept.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Persist {
    #[default]
    Keyring,
    Memory,
}
choices!(Persist { "keyring" => Self::Keyring, "memory" => Self::Memory });

/// A folder that the server is told it may work in.
#[derive(Clone, Debug, PartialEq)]
pub struct Root {
    pub uri: String,
    pub name: Option<String>,
}

/// Which handshake is used: `Modern` is discovery, `Legacy` is `initialize`, and `Auto` tries them
/// in that order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ProtocolMode {
    #[default]
    Auto,
    Modern,
    Legacy,
}
choices!(ProtocolMode { "auto" => Self::Auto, "modern" => Self::Modern, "legacy" => Self::Legacy });

/// How a server's requests for input from the user are handled.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Elicitation {
    #[default]
    Forms,
    AutoCancel,
    None,
}
choices!(Elicitation { "forms" => Self::Forms, "auto-cancel" => Self::AutoCancel, "none" => Self::None });

impl Endpoint {
    /// The command line, or the URL without the parts that may hold a key.
    pub fn describe(&self) -> String {
        match self {
            Self::Stdio(Program { command, args, .. }) => {
                let words = std::iter::once(command).chain(args).map(String::as_str);
                shlex::try_join(words).unwrap_or_else(|_| command.clone())
            }
            Self::Remote(remote) => http_url::origin_and_path(&remote.url),
            Self::Hosted(hosted) => format!("{}, through the model's provider", hosted.describe()),
        }
    }
}

impl Remote {
    pub fn set_bearer(&mut self, token: &str) {
        self.headers.insert(
            "Authorization".into(),
            format!("Bearer {}", token.trim_start_matches("Bearer ")),
        );
    }
}

impl ServerSpec {
    pub fn new(name: Option<String>, endpoint: Endpoint) -> Self {
        let name = name.unwrap_or_else(|| endpoint.default_name());
        let settings = ServerSettings {
            endpoint,
            description: None,
            protocol: ProtocolMode::Auto,
            read_timeout: None,
            include_instructions: true,
            load_on_start: true,
            roots: Vec::new(),
            sampling_model: None,
            elicitation: Elicitation::Forms,
        };
        Self { name, settings, locations: Vec::new() }
    }

    /// Its description, or else its command or URL.
    pub fn summary(&self) -> String {
        self.settings.description.clone().unwrap_or_else(|| self.settings.endpoint.describe())
    }

    /// The values of its variables, headers and URL parameters whose names suggest a key.
    pub fn secrets(&self) -> Vec<String> {
        let (mut secrets, named) = match &self.settings.endpoint {
            Endpoint::Stdio(program) => {
                (credentials::in_arguments(program.args.iter().map(String::as_str)), &program.env)
            }
            Endpoint::Remote(remote) => (credentials::in_url(&remote.url), &remote.headers),
            Endpoint::Hosted(hosted) => {
                let in_url = match &hosted.address {
                    HostedAddress::Url(url) => credentials::in_url(url),
                    HostedAddress::Connector(_) => Vec::new(),
                };
                return in_url.into_iter().chain(hosted.token.clone()).collect();
            }
        };
        for (name, value) in named {
            secrets.extend(credentials::in_setting(name, value));
        }
        secrets
    }

    /// Whether the model's provider connects to it, and fa does not.
    pub fn is_hosted(&self) -> bool {
        matches!(self.settings.endpoint, Endpoint::Hosted(_))
    }

    pub fn location(&self) -> Location {
        self.locations.first().cloned().unwrap_or_default()
    }

    /// A server that is known only by name, which is all that a replay needs.
    pub fn unreachable(name: &str) -> Self {
        Self::new(Some(name.into()), Endpoint::Stdio(Program::default()))
    }
}
