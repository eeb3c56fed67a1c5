//! The harness tools, with which an agent looks at its own session and its servers' resources.

use std::sync::Arc;

use serde::Deserialize;
use serde_json::{Value, json};

use crate::environment::card::Member;
use crate::message::{JsonObject, ToolOutput, ToolSpec, mcp_content};
use crate::runtime::actor::Actor;
use crate::runtime::instruction::CARD_GUIDE;
use crate::runtime::{Conversation, report};
use crate::tools::{Called, Host, Tool, parse_arguments, spec};

const GUIDE_URI: &str = "internal://agent_cards";
const COMMANDS: &str = "/agents, /tools, /mcp, /resources, /skills, /system, /usage, and /check, which reads the cards again and reports mistakes";

/// Only commands that change nothing are offered: the others would get around permissions.
pub struct SlashCommand {
    pub conversation: Conversation,
    pub card: Member,
}

#[derive(Deserialize)]
struct Line {
    command: String,
}

impl Tool for SlashCommand {
    fn spec(&self) -> ToolSpec {
        spec(
            "slash_command",
            &format!("Reports on this session. The commands are {COMMANDS}."),
            &[("command", "string", "The command, such as `/agents`.")],
        )
    }

    fn is_repeatable(&self) -> bool {
        true
    }

    fn call<'a>(&'a self, arguments: &'a JsonObject, _: &'a dyn Host) -> Called<'a> {
        Box::pin(async move {
            let Line { command } = parse_arguments(arguments)?;
            let (conversation, card) = (&self.conversation, &self.card);
            let name = command.trim().trim_start_matches('/').split(' ').next().unwrap_or_default();
            let report = match name {
                "check" => Ok(
                    match report::check(
                        conversation.runtime.environment.options.clone(),
                        &conversation.settings,
                    )
                    .problems
                    .to_string()
                    {
                        found if found.is_empty() => {
                            "No problems. The user can load new cards with /reload.".into()
                        }
                        found => found,
                    },
                ),
                _ => report::named(name, conversation, card)
                    .await
                    .ok_or_else(|| format!("Only these commands are open to you: {COMMANDS}."))?,
            };
            report.map(ToolOutput::ok).map_err(|failure| failure.message)
        })
    }
}

pub struct GetResource(pub Arc<Actor>);

#[derive(Deserialize)]
struct Wanted {
    uri: String,
    #[serde(alias = "server_name")]
    server: Option<String>,
}

impl Tool for GetResource {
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

    fn call<'a>(&'a self, arguments: &'a JsonObject, host: &'a dyn Host) -> Called<'a> {
        Box::pin(async move {
            let Wanted { uri, server: wanted } = parse_arguments(arguments)?;
            if uri == GUIDE_URI {
                return Ok(ToolOutput::ok(CARD_GUIDE));
            }
            let servers = self
                .0
                .servers
                .iter()
                .filter(|server| wanted.as_ref().is_none_or(|name| *name == server.spec.name));
            let contents = report::read_resource(
                servers.cloned().collect(),
                &self.0.agent.resources,
                &uri,
                Some(host),
            )
            .await?;
            let blocks: Value = contents
                .iter()
                .map(|resource| json!({"type": "resource", "resource": resource}))
                .collect();
            Ok(mcp_content::output_from(&json!({"content": blocks})))
        })
    }
}
