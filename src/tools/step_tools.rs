//! The tools behind a chain's `run` and `tool` steps.
//!
//! Their results are data for later steps, not text for a model, so nothing is added or cut.

use std::io;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::io::AsyncWriteExt;

use super::live_output::wait_showing_output;
use super::mcp::{McpServer, ServerError};
use super::process::{Capture, Process, describe_exit};
use super::shell::Shell;
use super::{Tool, ToolError, ToolFuture, ToolHost, parse_arguments, spec};
use crate::encoding::{INPUT_LIMIT, MIB};
use crate::environment::card::as_text;
use crate::message::{JsonObject, ToolOutput, ToolSpec, mcp_content};
use crate::text::excerpt;

/// How much of each end of stderr is kept.
const STDERR_LIMIT: usize = 32 * 1024;

/// A `run` step. Its result is stdout, and after a failure also stderr and a [`CommandExit`].
pub struct Command<'a> {
    pub shell: Shell,
    pub stdin: &'a str,
    pub timeout: Option<Duration>,
    pub repeatable: bool,
}

#[derive(Deserialize)]
struct CommandArguments {
    command: String,
    #[serde(default)]
    env: IndexMap<String, String>,
}

/// How a command failed.
#[derive(Serialize, Deserialize)]
pub struct CommandExit {
    /// `None` if a signal or the timeout ended it.
    pub code: Option<i32>,
    pub timed_out: bool,
    /// The same in words.
    pub ending: String,
    pub stderr: String,
}

impl CommandExit {
    /// `None` if the command never ran.
    pub fn of(output: &ToolOutput) -> Option<Self> {
        Self::deserialize(output.structured.as_ref()?).ok()
    }
}

impl Command<'_> {
    /// The call's arguments, as hooks and the journal see them.
    pub fn arguments(line: &str, env: &JsonObject) -> JsonObject {
        let mut arguments = JsonObject::from_iter([("command".into(), line.into())]);
        if !env.is_empty() {
            let texts = env.iter().map(|(name, value)| (name.clone(), as_text(value)));
            arguments.insert("env".into(), texts.collect());
        }
        arguments
    }

    async fn run(
        &self,
        arguments: CommandArguments,
        host: &dyn ToolHost,
    ) -> io::Result<ToolOutput> {
        let mut command = self.shell.command_for(&arguments.command);
        command.envs(arguments.env);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut process = Process::spawn(&mut command)?;
        let (mut stdin, stdout, stderr) = process.pipes()?;
        let stdout = Capture::new(stdout, INPUT_LIMIT, 0);
        let stderr = Capture::new(stderr, STDERR_LIMIT, STDERR_LIMIT);
        let input = self.stdin.to_owned();
        // A command need not read its input.
        tokio::spawn(async move { stdin.write_all(input.as_bytes()).await.ok() });

        let limit = self.timeout.unwrap_or(Duration::MAX);
        let kept_bytes = self.shell.settings.output_byte_limit;
        let streams = [&stderr, &stdout];
        let status = wait_showing_output(&mut process, &streams, limit, kept_bytes, host).await?;
        // Whatever the command left running in the background ends with it.
        process.stop(Duration::from_millis(100)).await;
        tokio::join!(stdout.wait_for_eof(), stderr.wait_for_eof());

        let is_whole = stdout.is_whole();
        if !stdout.is_utf8() {
            host.warn("a command printed bytes that are not UTF-8, which were replaced");
        }
        let ending = match status {
            Some(status) if status.success() && is_whole => {
                if let Some(error) = hidden_error(&arguments.command, &stderr.take()) {
                    host.warn(&format!(
                        "a command printed `{}`, but only the last one's exit code counts; begin \
                         the line with `set -eo pipefail;` to fail on any",
                        excerpt(error, 200)
                    ));
                }
                return Ok(ToolOutput::ok(stdout.take()));
            }
            Some(status) if status.success() => {
                format!("it printed more than the limit of {} MiB", INPUT_LIMIT / MIB)
            }
            Some(status) => describe_exit(status),
            None => format!("it timed out after {} s", limit.as_secs_f64()),
        };
        let exit = CommandExit {
            code: status.and_then(|status| status.code()),
            timed_out: status.is_none(),
            ending,
            stderr: stderr.take(),
        };
        let output = ToolOutput::error(stdout.take() + &exit.stderr);
        Ok(ToolOutput { structured: Some(json!(exit)), ..output })
    }
}

/// The line of `stderr` that suggests that a command before the last one in `line` failed.
fn hidden_error<'a>(line: &str, stderr: &'a str) -> Option<&'a str> {
    const SIGNS: [&str; 6] =
        ["fatal:", "error:", "not found", "no such file", "permission denied", "cannot "];
    let has_several_commands = line.trim().contains(['|', ';', '\n']);
    // The author has decided what a failure means.
    let handles_failures = ["set -e", "pipefail", "||"].iter().any(|it| line.contains(it));
    if !has_several_commands || handles_failures {
        return None;
    }
    stderr.lines().find(|printed| SIGNS.iter().any(|sign| printed.to_lowercase().contains(sign)))
}

impl Tool for Command<'_> {
    fn spec(&self) -> ToolSpec {
        spec("run", "A chain's shell line.", &[("command", "string", "The command line.")])
    }

    fn is_repeatable(&self) -> bool {
        self.repeatable
    }

    fn call<'a>(&'a self, arguments: &'a JsonObject, host: &'a dyn ToolHost) -> ToolFuture<'a> {
        Box::pin(async move {
            self.run(parse_arguments(arguments)?, host).await.map_err(|error| {
                let advice = match error.kind() {
                    io::ErrorKind::ArgumentListTooLong => {
                        "; pass a large value as `input`, not in `env`"
                    }
                    _ => "",
                };
                ToolError::new(format!("the command could not start: {error}{advice}"))
            })
        })
    }
}

/// A `tool` step. Its result keeps the server's structured content.
pub struct ServerTool<'a> {
    pub server: Arc<McpServer>,
    pub name: &'a str,
    pub repeatable: bool,
}

impl ServerTool<'_> {
    /// Counts the tool as repeatable if its server declares it so.
    pub async fn read_annotations(&mut self) -> Result<(), ServerError> {
        let tools = self.server.tools().await?;
        self.repeatable |= tools.iter().any(|tool| tool.name == self.name && tool.repeatable);
        Ok(())
    }
}

impl Tool for ServerTool<'_> {
    fn spec(&self) -> ToolSpec {
        spec(&format!("{}__{}", self.server.spec.name, self.name), "A chain's tool.", &[])
    }

    fn is_repeatable(&self) -> bool {
        self.repeatable
    }

    fn call<'a>(&'a self, arguments: &'a JsonObject, host: &'a dyn ToolHost) -> ToolFuture<'a> {
        Box::pin(async move {
            let meta = JsonObject::new();
            let called = self.server.call_tool(self.name, arguments, &meta, host).await;
            let result = called.map_err(ToolError::new)?;
            let structured = result.get("structuredContent").filter(|it| !it.is_null()).cloned();
            Ok(ToolOutput { structured, ..mcp_content::output_from(&result) })
        })
    }
}
