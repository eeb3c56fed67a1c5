//! Servers in the form that Claude Code and other clients share, as in a workspace's `.mcp.json`.

use std::path::Path;

use super::Diagnostic;
use super::yaml::{self, Node, Value};

pub const FILE_NAME: &str = ".mcp.json";

/// The file's servers by name, as entries of `mcp.servers`. The file is not fa's own, so one that
/// cannot be read costs only a warning.
pub fn read(workspace: &Path, warnings: &mut Vec<Diagnostic>) -> Vec<(String, Node)> {
    let file = workspace.join(FILE_NAME);
    if !file.is_file() {
        return Vec::new();
    }
    match yaml::parse_file(&file, warnings) {
        Ok(root) => root.get("mcpServers").map(servers_in).unwrap_or_default(),
        Err(error) => {
            warnings.push(error.into_warning().help("no server comes from this file"));
            Vec::new()
        }
    }
}

/// Translates a map from names to servers.
pub fn servers_in(map: &Node) -> Vec<(String, Node)> {
    let Value::Map(entries) = &map.value else { return Vec::new() };
    entries.iter().map(|(name, entry)| (name.clone(), translate(&entry.node))).collect()
}

fn translate(server: &Node) -> Node {
    let mut fields = Vec::new();
    fields.extend(server.get("type").map(|kind| ("transport", kind.clone())));
    for key in ["command", "args", "env", "cwd", "url", "headers", "description"] {
        fields.extend(server.get(key).map(|node| (key, node.clone())));
    }
    let mut translated = Node { location: server.location.clone(), ..Node::map(fields) };
    respell_defaults(&mut translated);
    translated
}

/// These clients write `${NAME:-default}` for fa's `${NAME:default}`.
fn respell_defaults(node: &mut Node) {
    match &mut node.value {
        Value::Text(text) => {
            let mut pieces = text.split("${");
            let mut respelt = pieces.next().unwrap_or_default().to_owned();
            for piece in pieces {
                let name_end = piece.find([':', '}']).unwrap_or(piece.len());
                respelt += "${";
                match piece[name_end..].strip_prefix(":-") {
                    Some(default) => respelt.extend([&piece[..name_end], ":", default]),
                    None => respelt += piece,
                }
            }
            *text = respelt;
        }
        Value::List(items) => items.iter_mut().for_each(respell_defaults),
        Value::Map(entries) => {
            for entry in entries.values_mut() {
                respell_defaults(&mut entry.node);
            }
        }
        Value::Null | Value::Bool(_) | Value::Number(_) | Value::UnsetVariable(_) => {}
    }
}
