//! The `slash_command` harness tool, with which an agent looks at its own session.
//!
//! The runtime lies below this layer, so it is given the tool as one of its [`Extensions`].
//! That is why front ends make their runtime here, with [`new_runtime`].

use std::sync::Arc;

use serde::Deserialize;

use super::report;
use super::slash::{self, Caller, CommandId};
use crate::environment::card::Member;
use crate::environment::{Diagnostic, Environment, Options, short_path};
use crate::message::{JsonObject, ToolOutput, ToolSpec};
use crate::runtime::inspect::{self, Findings};
use crate::runtime::{Conversation, Extensions, Runtime, Settings};
use crate::tools::{Tool, ToolFuture, ToolHost, parse_arguments, spec};

/// Part of the tool's description. A test keeps it in step with the table.
const AGENT_COMMANDS_HELP: &str = "/agents, /tools, /mcp, /resources, /skills, /system, /usage, and /check, which reads the cards again and reports mistakes";

/// A runtime whose agents can use the slash commands.
pub fn new_runtime(environment: Environment) -> Arc<Runtime> {
    Runtime::new(environment, extensions())
}

/// What every runtime is given from this layer: the `slash_command` tool.
pub fn extensions() -> Extensions {
    Extensions {
        tools: Vec::new(),
        hooks: Vec::new(),
        slash_command: |services, card| {
            Box::new(SlashCommandTool { conversation: services.into(), card })
        },
    }
}

/// Reads the folder afresh and finds every problem, as `fa check` does.
pub fn check(options: Options, settings: &Settings) -> Findings {
    inspect::check_folder(options, settings, extensions())
}

/// Only commands that change nothing are offered: the others would get around permissions.
struct SlashCommandTool {
    conversation: Conversation,
    card: Member,
}

#[derive(Deserialize)]
struct Arguments {
    command: String,
}

impl SlashCommandTool {
    fn check(&self, host: &dyn ToolHost) -> String {
        let options = self.conversation.environment().options.clone();
        let mut problems = check(options, self.conversation.settings()).problems;
        let denials = host.read_denials();
        // A problem quotes its file, which must not leak to an agent that may not read it.
        for problem in &mut problems.0 {
            if let Some(file) = problem.location.file().filter(|file| denials.hides(file)) {
                let file = short_path(file).display().to_string();
                *problem =
                    Diagnostic::new(format!("{file}, which you may not read, has a problem"));
            }
        }
        if problems.0.is_empty() {
            "No problems. The user can load new cards with /reload.".into()
        } else {
            problems.to_string()
        }
    }
}

impl Tool for SlashCommandTool {
    fn spec(&self) -> ToolSpec {
        spec(
            "slash_command",
            &format!("Reports on this session. The commands are {AGENT_COMMANDS_HELP}."),
            &[("command", "string", "The command, such as `/agents`.")],
        )
    }

    fn is_repeatable(&self) -> bool {
        true
    }

    fn call<'a>(&'a self, arguments: &'a JsonObject, host: &'a dyn ToolHost) -> ToolFuture<'a> {
        Box::pin(async move {
            let Arguments { command } = parse_arguments(arguments)?;
            let line = command.trim().trim_start_matches('/');
            let (name, argument) = line.split_once(' ').unwrap_or((line, ""));
            if !["", "list"].contains(&argument.trim()) {
                return Err(
                    format!("These commands take no arguments: {AGENT_COMMANDS_HELP}.").into()
                );
            }
            let report = match slash::find(name, Caller::Agent).map(|command| command.id) {
                Some(CommandId::Check) => Some(self.check(host)),
                Some(id) => report::for_command(id, &self.conversation, &self.card)
                    .await
                    .map_err(|failure| failure.message)?,
                None => None,
            };
            match report {
                Some(report) => Ok(ToolOutput::ok(report)),
                None => {
                    Err(format!("Only these commands are open to you: {AGENT_COMMANDS_HELP}.")
                        .into())
                }
            }
        })
    }
}

#[test]
fn the_description_names_exactly_the_commands_that_agents_are_offered() {
    let names = AGENT_COMMANDS_HELP.split([' ', ',']).filter_map(|word| word.strip_prefix('/'));
    let described: Vec<_> =
        names.map(|name| slash::find(name, Caller::Agent).unwrap().id).collect();
    for command in slash::offered_to(Caller::Agent) {
        assert!(described.contains(&command.id), "/{}", command.name);
    }
}
