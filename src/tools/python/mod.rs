//! The one Python process that runs users' functions, hooks and commands.
//!
//! It starts on first use, and again after a crash. Each side writes one JSON object a line.

use std::collections::HashMap;
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use futures::future::BoxFuture;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::Command;
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};

use super::process::{Capture, Process};
use super::{Tool, ToolError, ToolFuture, ToolHost};
use crate::Locked;
use crate::environment::paths;
use crate::environment::python::{Entrypoint, FunctionTool};
use crate::message::{JsonObject, ToolSpec, mcp_content};

/// Loads fa's modules from the first line of stdin, unbuffered so as to take nothing after it. It
/// first drops the working folder from the import path, so that a project's own `json.py` cannot
/// break the helper.
const BOOTSTRAP: &str = "import sys
sys.path[:] = [entry for entry in sys.path if entry]
import json, types
for name, source in json.loads(sys.stdin.buffer.raw.readline()):
    module = sys.modules[name] = types.ModuleType(name)
    exec(compile(source, '<fa>', 'exec'), module.__dict__)
module.main()";

/// Answers what a running function asks of fa: a method, and its parameters.
pub type Callback<'a> = &'a (dyn Fn(String, Value) -> BoxFuture<'a, Result<Value, String>> + Sync);

/// Why a Python function gave no result.
#[derive(Debug, thiserror::Error)]
pub enum PythonError {
    #[error("cannot start {}: {error}. Install Python 3, or make a .venv in the workspace", program.display())]
    Start { program: PathBuf, error: std::io::Error },
    /// The exception, and where in the user's code it was raised.
    #[error("{0}")]
    Raised(String),
    #[error("Python stopped while it ran {function}; it restarts for the next call.{}{stderr}", if stderr.is_empty() { "" } else { " " })]
    Stopped { function: String, stderr: String },
}

impl From<PythonError> for ToolError {
    fn from(error: PythonError) -> Self {
        Self::new(error)
    }
}

type Inboxes = HashMap<u64, UnboundedSender<Value>>;

/// Runs Python functions in the helper process, `fa_helper.py`.
pub struct Python {
    workspace: PathBuf,
    helper: Mutex<Option<Arc<Helper>>>,
    /// The cached results of [`Python::describe`].
    described: Mutex<HashMap<String, Value>>,
}

/// One run of the helper process, from its start until it exits.
struct Helper {
    lines: UnboundedSender<Value>,
    /// Who waits for each request. `None` once the process has gone.
    inboxes: Arc<Mutex<Option<Inboxes>>>,
    last_id: AtomicU64,
    /// Where `print` ends up.
    stderr: Capture,
    process: Mutex<Option<Process>>,
}

impl Python {
    pub fn new(workspace: PathBuf) -> Self {
        Self { workspace, helper: Mutex::default(), described: Mutex::default() }
    }

    fn helper(&self) -> Result<Arc<Helper>, PythonError> {
        let mut helper = self.helper.locked();
        if let Some(running) = helper.clone().filter(|helper| helper.inboxes.locked().is_some()) {
            return Ok(running);
        }
        let active = || Some(PathBuf::from(paths::variable("VIRTUAL_ENV")?).join("bin/python"));
        let program = paths::workspace_python(&self.workspace)
            .or_else(active)
            .unwrap_or_else(|| "python3".into());
        let started = Helper::start(Command::new(&program).current_dir(&self.workspace));
        let started = started.map_err(|error| PythonError::Start { program, error })?;
        Ok(helper.insert(Arc::new(started)).clone())
    }

    /// Runs one `operation`: `describe`, `call`, `hook` or `command`.
    ///
    /// Dropping the future cancels the function, if it is an async one.
    pub async fn request(
        &self,
        operation: &str,
        entrypoint: &Entrypoint,
        params: Value,
        callback: Option<Callback<'_>>,
    ) -> Result<Value, PythonError> {
        let helper = self.helper()?;
        let pending =
            Pending { id: helper.last_id.fetch_add(1, Ordering::Relaxed), helper: &helper };
        let (inbox, mut replies) = unbounded_channel();
        if let Some(inboxes) = helper.inboxes.locked().as_mut() {
            inboxes.insert(pending.id, inbox);
        } else {
            // The process has just gone, so the loop below must not wait for it.
            drop(inbox);
        }
        helper.send(json!({
            "id": pending.id,
            "op": operation,
            "file": entrypoint.file.to_string_lossy(),
            "function": entrypoint.function,
            "params": params,
        }));
        while let Some(mut reply) = replies.recv().await {
            let Some(method) = reply["method"].as_str().map(String::from) else {
                return match reply["error"].as_str() {
                    Some(exception) => Err(PythonError::Raised(exception.into())),
                    None => Ok(reply["result"].take()),
                };
            };
            let answer = match callback {
                Some(callback) => callback(method, reply["params"].take()).await,
                None => Err(format!("`{method}` works only in a slash command")),
            };
            helper.send(json!({
                "answers": reply["question"],
                "result": answer.as_ref().ok(),
                "error": answer.as_ref().err(),
            }));
        }
        helper.stderr.wait_for_eof().await;
        Err(PythonError::Stopped {
            function: entrypoint.function.clone(),
            stderr: helper.stderr.text().trim().into(),
        })
    }

    /// Imports the function, and gives its description and the schema of its parameters.
    pub async fn describe(&self, entrypoint: &Entrypoint) -> Result<Value, PythonError> {
        if let Some(known) = self.described.locked().get(&entrypoint.to_string()) {
            return Ok(known.clone());
        }
        let described = self.request("describe", entrypoint, Value::Null, None).await?;
        self.described.locked().insert(entrypoint.to_string(), described.clone());
        Ok(described)
    }

    pub async fn stop(&self) {
        let Some(helper) = self.helper.locked().take() else { return };
        let process = helper.process.locked().take();
        // This closes its input, on which it flushes its files and exits.
        drop(helper);
        if let Some(process) = process {
            process.stop(std::time::Duration::from_millis(500)).await;
        }
    }
}

impl Helper {
    fn start(command: &mut Command) -> std::io::Result<Self> {
        command
            .args(["-B", "-c", BOOTSTRAP])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let mut process = Process::spawn(command)?;
        let (mut stdin, stdout, stderr) = process.pipes()?;
        let (lines, mut outgoing) = unbounded_channel::<Value>();
        tokio::spawn(async move {
            while let Some(line) = outgoing.recv().await {
                stdin.write_all(format!("{line}\n").as_bytes()).await.ok();
            }
        });
        let inboxes = Arc::new(Mutex::new(Some(Inboxes::new())));
        let shared = inboxes.clone();
        tokio::spawn(async move {
            let mut incoming = BufReader::new(stdout).split(b'\n');
            while let Ok(Some(line)) = incoming.next_segment().await {
                let reply: Value = serde_json::from_slice(&line).unwrap_or_default();
                if let Some(id) = reply["id"].as_u64()
                    && let Some(inboxes) = shared.locked().as_ref()
                    && let Some(inbox) = inboxes.get(&id)
                {
                    inbox.send(reply).ok();
                }
            }
            *shared.locked() = None;
        });
        let helper = Self {
            lines,
            inboxes,
            last_id: 0.into(),
            stderr: Capture::new(stderr, 0, 2000),
            process: Mutex::new(Some(process)),
        };
        helper.send(json!([
            ["fa_content", include_str!("fa_content.py")],
            ["fa_messages", include_str!("fa_messages.py")],
            ["fa_stand_in", include_str!("fa_stand_in.py")],
            ["fa_helper", include_str!("fa_helper.py")]
        ]));
        Ok(helper)
    }

    fn send(&self, line: Value) {
        self.lines.send(line).ok();
    }
}

/// A request in flight. Dropping it tells the helper to cancel the function.
struct Pending<'a> {
    id: u64,
    helper: &'a Helper,
}

impl Drop for Pending<'_> {
    fn drop(&mut self) {
        if let Some(inboxes) = self.helper.inboxes.locked().as_mut() {
            inboxes.remove(&self.id);
        }
        self.helper.send(json!({"cancel": self.id}));
    }
}

/// One of a card's `function_tools`.
pub struct PythonTool {
    python: Arc<Python>,
    entrypoint: Entrypoint,
    spec: ToolSpec,
}

impl PythonTool {
    pub async fn new(
        python: &Arc<Python>,
        FunctionTool { entrypoint, name, description }: &FunctionTool,
    ) -> Result<Self, PythonError> {
        let mut described = python.describe(entrypoint).await?;
        let spec = ToolSpec {
            name: name.clone().unwrap_or_else(|| entrypoint.function.clone()),
            description: description
                .as_deref()
                .or(described["description"].as_str())
                .unwrap_or_default()
                .into(),
            schema: described["schema"].take(),
        };
        Ok(Self { python: python.clone(), entrypoint: entrypoint.clone(), spec })
    }
}

impl Tool for PythonTool {
    fn spec(&self) -> ToolSpec {
        self.spec.clone()
    }

    fn call<'a>(&'a self, arguments: &'a JsonObject, _: &'a dyn ToolHost) -> ToolFuture<'a> {
        Box::pin(async move {
            let params = arguments.clone().into();
            let result = self.python.request("call", &self.entrypoint, params, None).await?;
            Ok(mcp_content::output_from(&result))
        })
    }
}
