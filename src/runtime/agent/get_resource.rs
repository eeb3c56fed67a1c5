//! The `get_resource` harness tool, with which an agent reads its MCP servers' resources.

use std::path::PathBuf;
use std::sync::Arc;

use serde::Deserialize;
use serde_json::{Value, json};

use crate::environment::card::Filter;
use crate::environment::paths::real_path;
use crate::message::{JsonObject, ToolOutput, ToolSpec, mcp_content};
use crate::runtime::instruction::CARD_GUIDE;
use crate::runtime::prepare::PreparedAgent;
use crate::tools::mcp::McpServer;
use crate::tools::{Tool, ToolError, ToolFuture, ToolHost, parse_arguments, rename_argument, spec};

const GUIDE_URI: &str = "internal://agent_cards";

/// The real path that a `file:` URI names.
fn file_at(uri: &str) -> Option<PathBuf> {
    let url = url::Url::parse(uri).ok().filter(|url| url.scheme() == "file")?;
    Some(real_path(&url.to_file_path().ok()?))
}

pub struct GetResource(pub Arc<PreparedAgent>);

#[derive(Deserialize)]
struct ResourceArguments {
    uri: String,
    server: Option<String>,
}

impl Tool for GetResource {
    fn repair(&self, arguments: &mut JsonObject) {
        rename_argument(arguments, "server", &["server_name"]);
    }

    fn shows(&self, arguments: &JsonObject) -> Option<PathBuf> {
        file_at(arguments.get("uri")?.as_str()?)
    }

    fn spec(&self) -> ToolSpec {
        let description = format!(
            "Reads a resource from one of your MCP servers; `/resources` lists them. {GUIDE_URI} explains how to write cards."
        );
        spec(
            "get_resource",
            &description,
            &[
                ("uri", "string", "The resource's URI."),
                ("server?", "string", "Its server, if several could have it."),
            ],
        )
    }

    fn is_repeatable(&self) -> bool {
        true
    }

    fn call<'a>(&'a self, arguments: &'a JsonObject, host: &'a dyn ToolHost) -> ToolFuture<'a> {
        Box::pin(async move {
            let ResourceArguments { uri, server: wanted } = parse_arguments(arguments)?;
            if uri == GUIDE_URI {
                return Ok(ToolOutput::ok(CARD_GUIDE));
            }
            let mut servers = self.0.servers.clone();
            if let Some(wanted) = wanted {
                servers.retain(|server| server.spec.name == wanted);
            }
            let contents =
                read_resource(servers, &self.0.agent.resources, &uri, Some(host)).await?;
            // A server may answer any URI with files.
            let denials = host.read_denials();
            let mut files = contents.iter().filter_map(|it| file_at(it["uri"].as_str()?));
            if files.any(|file| denials.hides(&file)) {
                return Err(
                    "Permission denied: the resource is a file that you may not read.".into()
                );
            }
            let blocks: Value = contents
                .iter()
                .map(|resource| json!({"type": "resource", "resource": resource}))
                .collect();
            Ok(mcp_content::output_from(&json!({"content": blocks})))
        })
    }
}

/// The contents of a resource, from the first server that has it.
pub async fn read_resource(
    servers: Vec<Arc<McpServer>>,
    filter: &Filter,
    uri: &str,
    host: Option<&dyn ToolHost>,
) -> Result<Vec<Value>, ToolError> {
    let mut complaint = format!("none of this agent's servers may give {uri}");
    for server in servers.iter().filter(|server| filter.allows(&server.spec.name, uri)) {
        match server.read_resource(uri, host).await {
            Ok(result) => return Ok(result["contents"].as_array().cloned().unwrap_or_default()),
            Err(error) => complaint = error.to_string(),
        }
    }
    Err(complaint.into())
}
