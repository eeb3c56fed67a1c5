//! Merges the layers of the config into one tree.
//!
//! Weakest first, they are: `.env`, the user's own config and secrets file, each pack's config, the
//! project's, its secrets file, and variables such as `ANTHROPIC__API_KEY`. `.mcp.json` adds the
//! servers that none defines.

use std::path::PathBuf;

use super::fields::{FromNode, Problems};
use super::paths::{self, CONFIG_NAMES, Paths};
use super::policy::Sandbox;
use super::provider::PROVIDER_BLOCKS;
use super::yaml::{self, Node, Value};
use super::{mcp_json, variables};

/// Merges the layers, and adds the credentials of each to `credentials`.
pub fn merge(paths: &Paths, problems: &Problems, credentials: &mut Vec<String>) -> Node {
    const SECTIONS: [&str; 7] =
        ["mcp", "logger", "otel", "compaction", "shell_execution", "budget", "model_references"];
    let is_section = |name: &str| PROVIDER_BLOCKS.contains(&name) || SECTIONS.contains(&name);
    let files = config_files(paths, problems);
    let mut root = variables::dotenv_layer(&paths.workspace.join(".env"), is_section);
    let mut warnings = Vec::new();
    credentials.extend(super::credentials::in_node(&root));
    for file in files {
        match problems.ok_or_record(yaml::parse_file(&file, &mut warnings)) {
            Some(layer) if layer.is_map() || layer.is_blank() => {
                credentials.extend(super::credentials::in_node(&layer));
                add_layer(&mut root, layer);
            }
            Some(other) => problems.add(other.mismatch("`key: value` lines")),
            None => {}
        }
    }
    if paths.home.is_some() {
        for (name, server) in mcp_json::read(&paths.workspace, &mut warnings) {
            credentials.extend(super::credentials::in_node(&server));
            add_server(&mut root, &name, server);
        }
    }
    problems.extend(warnings);
    variables::expand(&mut root, &["run", "prompt", "permissions"]);
    root.merge(variables::process_layer(is_section));
    root
}

/// The layers that are YAML files, weakest first.
fn config_files(paths: &Paths, problems: &Problems) -> Vec<PathBuf> {
    let mut files = Vec::new();
    files.extend(paths::user_settings().into_iter().filter(|file| file.is_file()));
    if let Some(folder) = paths.in_home("card-packs") {
        for pack in problems.ok_or_record(paths::list(&folder)).unwrap_or_default() {
            let mut candidates = CONFIG_NAMES.iter().map(|name| pack.join(name));
            files.extend(candidates.find(|file| file.is_file()));
        }
    }
    files.extend(paths.config.clone());
    files.extend(paths.secrets.clone());
    files
}

/// A stronger layer wins, except that it cannot lift a weaker one's safeguards: otherwise any
/// project would erase the user's own.
fn add_layer(root: &mut Node, layer: Node) {
    let mut safeguards = Vec::new();
    for keys in [&["permissions", "deny"][..], &["permissions", "ask"], &["hooks"]] {
        if let (Some(weak), Some(strong)) = (root.get_path(keys), layer.get_path(keys)) {
            let both = Value::List([weak.items(), strong.items()].concat());
            safeguards
                .push(Node::nested(keys, Node { value: both, location: strong.location.clone() }));
        }
    }
    let keys = ["shell_execution", "sandbox"];
    let strictness = |node: &Node| Sandbox::from_node(node).unwrap_or_default();
    if let (Some(weak), Some(strong)) = (root.get_path(&keys), layer.get_path(&keys))
        && strictness(weak) > strictness(strong)
    {
        safeguards.push(Node::nested(&keys, weak.clone()));
    }
    root.merge(layer);
    for safeguard in safeguards {
        root.merge(safeguard);
    }
}

/// Adds a server unless a layer defines it. A layer may still give it a variable or a key.
fn add_server(root: &mut Node, name: &str, mut server: Node) {
    let keys = ["mcp", "servers", name];
    if let Some(own) = root.get_path(&keys) {
        let has_endpoint = ["target", "command", "url"].iter().any(|key| own.get(key).is_some());
        if has_endpoint || !own.is_map() {
            return;
        }
        server.merge(own.clone());
    }
    root.merge(Node::nested(&keys, server));
}
