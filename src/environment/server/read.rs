//! Reads a server's entry in the config or in a card.

use super::{Endpoint, OAuth, Program, Remote, Root, ServerSettings, ServerSpec};
use crate::environment::fields::{Fields, Problems, choices};
use crate::environment::hosted::Hosted;
use crate::environment::yaml::Node;
use crate::environment::{Spanned, mcp_json};

/// Who connects to a server.
#[derive(Clone, Copy, Default)]
enum Management {
    #[default]
    Client,
    Provider,
}
choices!(Management { "client" => Self::Client, "provider" => Self::Provider });

#[derive(Clone, Copy, PartialEq)]
enum Transport {
    Stdio,
    Http,
    Sse,
}
choices!(Transport { "stdio" => Self::Stdio, "http" => Self::Http, "streamable-http" => Self::Http, "sse" => Self::Sse });

impl ServerSpec {
    /// Reads one entry of `mcp.servers`, `mcp.targets` or `mcp_connect`, over `mcp.defaults`.
    pub fn read(
        name: Option<&str>,
        entry: &Node,
        defaults: &Node,
        parent: &Fields,
    ) -> Option<Self> {
        let mut node = defaults.clone();
        node.merge(if entry.is_map() {
            entry.clone()
        } else {
            Node::map([("target", entry.clone())])
        });
        node.location = entry.location.clone();
        // These files also serve other programs and other projects, so a server that is wrong or
        // incomplete in them stops only a run that uses it.
        let source = entry.location.source();
        let is_shared = source.is_some_and(|source| {
            source.is_secrets_file() || source.path.ends_with(mcp_json::FILE_NAME)
        });
        let problems = Problems::default();
        let server = Fields::read(&node, &problems, |fields| Self::read_fields(name, fields));
        for problem in problems.into_all() {
            let is_deferred = is_shared && !problem.is_warning();
            parent.problems.add(if is_deferred { problem.deferred() } else { problem });
        }
        server
    }

    fn read_fields(name: Option<&str>, fields: &Fields) -> Option<Self> {
        fields.ignore(&[
            "reconnect_on_disconnect",
            "ping_interval_seconds",
            "max_missed_pings",
            "implementation",
            "http_timeout_seconds",
            "http_read_timeout_seconds",
            "defer_loading",
            "read_transport_sse_timeout_seconds",
        ]);
        let own_name = fields.get("name");
        let description = fields.get("description");
        let protocol = fields.or_default("protocol_mode");
        let read_timeout = fields.get("read_timeout_seconds");
        let include_instructions = fields.get("include_instructions").unwrap_or(true);
        let load_on_start = fields.get("load_on_start").unwrap_or(true);
        let roots =
            fields.items("roots").iter().filter_map(|root| read_root(root, fields)).collect();
        let sampling_model = fields.section("sampling", |sampling| sampling.get("model"));
        let elicitation =
            fields.section("elicitation", |elicitation| elicitation.or_default("mode"));
        let Spanned { value: endpoint, location } = match fields.or_default("management") {
            Management::Client => read_endpoint(fields)?,
            Management::Provider => {
                let Spanned { value, location } = Hosted::read(fields)?;
                Spanned { value: Endpoint::Hosted(value), location }
            }
        };
        let mut locations = vec![location];
        for key in ["args", "cwd"] {
            locations.extend(fields.node(key).map(|node| node.location.clone()));
        }
        for key in ["env", "headers"] {
            for (_, entry) in fields.entries(key) {
                locations.push(entry.node.location.clone());
            }
        }
        Some(Self {
            name: name.map(Into::into).or(own_name).unwrap_or_else(|| endpoint.default_name()),
            locations,
            settings: ServerSettings {
                endpoint,
                description,
                protocol,
                read_timeout,
                include_instructions,
                load_on_start,
                roots,
                sampling_model,
                elicitation,
            },
        })
    }
}

fn read_root(node: &Node, parent: &Fields) -> Option<Root> {
    Fields::read(node, parent.problems, |root| {
        let uri = root.required("uri");
        let alias = root.get("server_uri_alias");
        let name = root.get("name");
        Some(Root { uri: alias.or(uri)?, name })
    })
}

fn read_endpoint(fields: &Fields) -> Option<Spanned<Endpoint>> {
    if let Some(connector) = fields.node("connector_id") {
        let error = connector.location.error("only a provider can use a `connector_id`");
        fields.problems.add(error.help("add `management: provider`").deferred());
        fields.ignore_the_rest();
        return None;
    }
    let transport = fields.get("transport");
    let args: Vec<String> = fields.or_default("args");
    let env = fields.or_default("env");
    let cwd = fields.get("cwd");
    let headers = fields.or_default("headers");
    let token: Option<String> = fields.get("access_token");
    let oauth = fields.section("auth", read_oauth);
    let key = endpoint_key(fields, transport)?;
    let Spanned::<String> { value: text, location } = fields.get(key)?;
    let endpoint = match key {
        "target" => Endpoint::from_target(&text),
        "url" => Remote::from_url(&text).map(Endpoint::Remote),
        _ => Ok(Endpoint::Stdio(Program { command: text, ..Program::default() })),
    };
    let mut endpoint = fields.problems.ok_or_record(endpoint.map_err(|why| location.error(why)))?;
    match &mut endpoint {
        Endpoint::Stdio(program) => {
            program.args.extend(args);
            program.env = env;
            program.cwd = cwd;
        }
        Endpoint::Remote(remote) => {
            if let Some(transport) = transport {
                remote.legacy_sse = transport == Transport::Sse;
            }
            remote.headers = headers;
            remote.oauth = oauth;
            if let Some(token) = token {
                remote.set_bearer(&token);
            }
        }
        Endpoint::Hosted(_) => {}
    }
    Some(Spanned { value: endpoint, location })
}

/// Which of `target`, `url` and `command` gives the endpoint. A `url` wins over a `command`,
/// unless the transport is stdio.
fn endpoint_key(fields: &Fields, transport: Option<Transport>) -> Option<&'static str> {
    let is_stdio = transport == Some(Transport::Stdio);
    match (fields.node("target"), fields.node("url"), fields.node("command")) {
        (Some(_), None, None) => Some("target"),
        (None, Some(_), Some(_)) if is_stdio => Some("command"),
        (None, Some(_), _) => Some("url"),
        (None, None, Some(_)) => Some("command"),
        _ => {
            let error = fields
                .location
                .error("a server needs exactly one of `target`, `command` and `url`");
            fields.problems.add(error.help("for example `target: uvx mcp-server-fetch`"));
            None
        }
    }
}

/// `None` if `oauth` is turned off.
fn read_oauth(fields: &Fields) -> Option<OAuth> {
    fields.defer_unsupported("forward");
    let scopes: Vec<String> = fields.or_default("scope");
    let oauth = OAuth {
        scopes: scopes.iter().flat_map(|scope| scope.split_whitespace()).map(Into::into).collect(),
        redirect_port: fields.get("redirect_port"),
        redirect_path: fields.get("redirect_path"),
        persist: fields.or_default("persist"),
        client_metadata_url: fields.get("client_metadata_url"),
        client_id: fields.get("client_id"),
        client_secret: fields.get("client_secret"),
    };
    let is_enabled = fields.get("oauth").unwrap_or(true);
    if is_enabled { Some(oauth) } else { None }
}
