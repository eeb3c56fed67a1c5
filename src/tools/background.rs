//! The `process` tool: commands that go on between tool calls.

use std::process::Stdio;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use serde::Deserialize;
use tokio::time::timeout;

use super::process::{Capture, Process, describe_exit, for_model};
use super::shell::Shell;
use super::{Access, Tool, ToolError, ToolFuture, ToolHost, parse_arguments, spec};
use crate::Locked;
use crate::message::{JsonObject, ToolOutput, ToolSpec};

/// A conversation's background commands. They end when this is dropped.
#[derive(Default)]
pub struct BackgroundProcesses(Mutex<Vec<Arc<BackgroundProcess>>>);

/// What a person is shown of a background process.
pub struct ProcessSummary {
    pub command: String,
    /// `running`, or how it ended.
    pub state: String,
    /// The time since it was started.
    pub age: Duration,
    /// The end of the output that the model has not read yet.
    pub last_lines: Vec<String>,
}

impl BackgroundProcesses {
    /// Each process, in the order of their ids, with up to `lines` of its output.
    pub async fn summaries(&self, lines: usize) -> Vec<ProcessSummary> {
        let processes = self.0.locked().clone();
        let mut summaries = Vec::new();
        for process in processes {
            // The lock is held for as long as a model waits for the process to end.
            let is_awaited = process.state.try_lock().is_err();
            let state =
                if is_awaited { "running".into() } else { process.wait(Duration::ZERO).await };
            summaries.push(ProcessSummary {
                command: process.command.clone(),
                state,
                age: process.started.elapsed(),
                last_lines: process.output.last_lines(lines),
            });
        }
        summaries
    }

    /// Stops a process with all that it started, and says how it ended. `None` for an unknown id.
    pub async fn stop(&self, id: usize) -> Option<String> {
        let process = self.get(id)?;
        Some(process.stop().await)
    }

    fn get(&self, id: usize) -> Option<Arc<BackgroundProcess>> {
        self.0.locked().get(id.checked_sub(1)?).cloned()
    }
}

struct BackgroundProcess {
    command: String,
    started: Instant,
    output: Capture,
    state: tokio::sync::Mutex<ProcessState>,
}

enum ProcessState {
    Running(Box<Process>),
    /// With how it ended, in words for the model.
    Ended(String),
}

/// The `process` tool. A process's id is its position in the list, counted from 1.
pub struct ProcessTool {
    pub shell: Shell,
    pub processes: Arc<BackgroundProcesses>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ProcessArguments {
    action: ProcessAction,
    command: Option<String>,
    id: Option<usize>,
    wait_seconds: Option<f64>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "snake_case")]
enum ProcessAction {
    Start,
    Read,
    Stop,
    List,
}

impl Tool for ProcessTool {
    fn repair(&self, arguments: &mut JsonObject) {
        let given = |name| arguments.get(name).filter(|value| !value.is_null());
        let action = match given("action") {
            None if given("command").is_some() => "start",
            None => "read",
            Some(action) => match action.as_str() {
                Some("status" | "wait" | "poll") => "read",
                Some("kill") => "stop",
                _ => return,
            },
        };
        arguments.insert("action".into(), action.into());
    }

    fn spec(&self) -> ToolSpec {
        let description = "Manages bash commands that keep running in the background, such as servers, watchers and long builds. \
                           They all end when the session does.";
        let mut spec = spec(
            "process",
            description,
            &[
                (
                    "action",
                    "string",
                    "`start` a command, `read` its new output and state, `stop` it with all that it started, or `list` them.",
                ),
                ("command?", "string", "For `start`: the command line, without a trailing `&`."),
                ("id?", "integer", "For `read` and `stop`: the id that `start` gave."),
                (
                    "wait_seconds?",
                    "number",
                    "For `start` and `read`: how long to wait for it to end before reporting. Default 1, at most 600.",
                ),
            ],
        );
        spec.schema["properties"]["action"]["enum"] =
            ["start", "read", "stop", "list"].as_slice().into();
        spec
    }

    fn access(&self, arguments: &JsonObject) -> Access {
        match parse_arguments(arguments) {
            Ok(ProcessArguments { command: Some(line), .. }) => {
                Access::Command { line, cwd: self.shell.cwd.clone() }
            }
            _ => Access::Other,
        }
    }

    fn call<'a>(&'a self, arguments: &'a JsonObject, host: &'a dyn ToolHost) -> ToolFuture<'a> {
        Box::pin(async move {
            let request: ProcessArguments = parse_arguments(arguments)?;
            let wait =
                Duration::from_secs_f64(request.wait_seconds.unwrap_or(1.0).clamp(0.0, 600.0));
            let action = request.action;
            let has_command = request.command.as_ref().is_some_and(|line| !line.is_empty());
            if has_command && !matches!(action, ProcessAction::Start) {
                return Err("Only `start` takes a `command`. Nothing was done.".into());
            }
            let id = match action {
                ProcessAction::List => return Ok(ToolOutput::ok(self.list().await)),
                ProcessAction::Start => {
                    self.shell.warn_of_sandbox_limits(host);
                    self.start(request.command.ok_or("`start` needs a `command`.")?)?
                }
                ProcessAction::Read | ProcessAction::Stop => {
                    request.id.ok_or("Give the `id` that `start` returned.")?
                }
            };
            let Some(process) = self.processes.get(id) else {
                return Err(ToolError::new(format!(
                    "There is no process {id}. Processes do not survive a restart of the session."
                )));
            };
            let state = match action {
                ProcessAction::Stop => process.stop().await,
                _ => process.wait(wait).await,
            };
            let output = for_model(process.output.take());
            let output = host.shorten(output, self.shell.settings.output_byte_limit).await;
            Ok(ToolOutput::ok(
                format!("{}\n[process {id}: {state}]", output.trim_end()).trim_start_matches('\n'),
            ))
        })
    }
}

impl ProcessTool {
    fn start(&self, command: String) -> Result<usize, ToolError> {
        let (process, output) = self
            .shell
            .start(&command, Stdio::null())
            .map_err(|error| format!("The command could not start: {error}."))?;
        let mut processes = self.processes.0.locked();
        processes.push(Arc::new(BackgroundProcess {
            command,
            started: Instant::now(),
            output,
            state: ProcessState::Running(Box::new(process)).into(),
        }));
        Ok(processes.len())
    }

    async fn list(&self) -> String {
        let mut lines = Vec::new();
        for (id, process) in (1..).zip(self.processes.summaries(0).await) {
            lines.push(format!("{id}: {} [{}]", process.command, process.state));
        }
        if lines.is_empty() { "No processes have been started.".into() } else { lines.join("\n") }
    }
}

impl BackgroundProcess {
    /// Waits up to `longest` for it to end, and describes its state.
    async fn wait(&self, longest: Duration) -> String {
        let mut state = self.state.lock().await;
        let ending = match &mut *state {
            ProcessState::Ended(ending) => return ending.clone(),
            ProcessState::Running(process) => match timeout(longest, process.child.wait()).await {
                Ok(Ok(status)) => describe_exit(status),
                Ok(Err(error)) => error.to_string(),
                Err(_) => return "running".into(),
            },
        };
        *state = ProcessState::Ended(ending.clone());
        self.output.wait_for_eof().await;
        ending
    }

    async fn stop(&self) -> String {
        // One that has failed already must not be reported as stopped.
        let ending = self.wait(Duration::ZERO).await;
        let mut state = self.state.lock().await;
        if let ProcessState::Ended(_) = *state {
            return ending;
        }
        if let ProcessState::Running(process) =
            std::mem::replace(&mut *state, ProcessState::Ended("stopped".into()))
        {
            process.stop(Duration::from_millis(500)).await;
            self.output.wait_for_eof().await;
        }
        "stopped".into()
    }
}
