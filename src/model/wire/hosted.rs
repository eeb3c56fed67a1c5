//! Offers MCP servers that the provider connects to, on the two APIs that have them.

use serde_json::{Value, json};

use super::json::put;
use super::turns::{AssistantPart, WireTurn};
use crate::environment::hosted::{HostedAddress, HostedServer};

pub const ANTHROPIC_BETA: &str = "mcp-client-2025-11-20";

/// Anthropic's `mcp_servers`.
pub fn anthropic_servers(servers: &[HostedServer]) -> Vec<Value> {
    let mut declared = Vec::new();
    for server in servers {
        let HostedAddress::Url(url) = &server.hosted.address else { continue };
        let mut entry = json!({"type": "url", "name": server.name, "url": url.as_str()});
        put(&mut entry, "authorization_token", &server.hosted.token);
        declared.push(entry);
    }
    declared
}

/// The entry among Anthropic's `tools` that says which of a server's the model may call.
pub fn anthropic_toolset(server: &HostedServer) -> Value {
    let mut toolset = json!({"type": "mcp_toolset", "mcp_server_name": server.name});
    if let Some(tools) = &server.tools {
        toolset["default_config"] = json!({"enabled": false});
        for tool in tools {
            toolset["configs"][tool] = json!({"enabled": true});
        }
    }
    toolset
}

/// The entries among the `tools` of the Responses API.
pub fn responses_tools(servers: &[HostedServer]) -> Vec<Value> {
    let mut tools = Vec::new();
    for server in servers {
        let mut tool =
            json!({"type": "mcp", "server_label": server.name, "require_approval": "never"});
        match &server.hosted.address {
            HostedAddress::Url(url) => tool["server_url"] = url.as_str().into(),
            HostedAddress::Connector(id) => tool["connector_id"] = id.as_str().into(),
        }
        put(&mut tool, "server_description", &server.description);
        put(&mut tool, "authorization", &server.hosted.token);
        put(&mut tool, "allowed_tools", &server.tools);
        put(&mut tool, "defer_loading", server.hosted.defers_loading.then_some(true));
        tools.push(tool);
    }
    if servers.iter().any(|server| server.hosted.defers_loading) {
        tools.push(json!({"type": "tool_search", "execution": "server"}));
    }
    tools
}

/// Whether a reply's block or item comes from a hosted server, or from a search for its tools.
pub fn is_hosted(native: &Value) -> bool {
    const KINDS: [&str; 6] = [
        "mcp_tool_use",
        "mcp_tool_result",
        "mcp_list_tools",
        "mcp_call",
        "tool_search_call",
        "tool_search_output",
    ];
    let kind = native["type"].as_str().unwrap_or_default();
    KINDS.contains(&kind)
}

/// Leaves out hosted servers' calls, which a request that offers no such server may not hold.
pub fn leave_out_calls(turns: &mut [WireTurn]) {
    for turn in turns {
        if let WireTurn::Assistant(parts) = turn {
            parts.retain(|part| !matches!(part, AssistantPart::Native(it) if is_hosted(it)));
        }
    }
}

/// `server__tool`, if this begins a call to a hosted server.
pub fn called_tool(native: &Value) -> Option<String> {
    let server = match native["type"].as_str()? {
        "mcp_tool_use" => &native["server_name"],
        "mcp_call" => &native["server_label"],
        _ => return None,
    };
    Some(format!("{}__{}", server.as_str()?, native["name"].as_str()?))
}
