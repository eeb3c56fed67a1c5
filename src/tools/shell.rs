//! Runs shell commands in an agent's working folder, under its timeout and its sandbox.

use std::io;
use std::path::{Path, PathBuf};
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::net::unix::pipe::Receiver;
use tokio::process::Command;

use super::ToolHost;
use super::live_output::wait_showing_output;
use super::process::{Capture, Process, is_installed};
use super::sandbox::AgentSandbox;
use crate::encoding::MIB;
use crate::environment::config;
use crate::environment::paths::{self, Paths};
use crate::session::Secrets;

/// Variables under which common programs fail or go on, where they would wait for a person.
const NON_INTERACTIVE_VARIABLES: [(&str, &str); 11] = [
    ("TERM", "dumb"),
    ("PAGER", "cat"),
    ("GIT_PAGER", "cat"),
    ("MANPAGER", "cat"),
    ("EDITOR", "false"),
    ("VISUAL", "false"),
    // A merge or a rebase keeps the message that git proposes, and a commit without one fails.
    ("GIT_EDITOR", "true"),
    ("GIT_SEQUENCE_EDITOR", "false"),
    ("GIT_TERMINAL_PROMPT", "0"),
    ("GCM_INTERACTIVE", "never"),
    ("DEBIAN_FRONTEND", "noninteractive"),
];

/// Where and under which limits an agent's commands and file tools work.
#[derive(Clone, Debug)]
pub struct Shell {
    pub cwd: PathBuf,
    pub settings: config::Shell,
    secrets: Secrets,
    sandbox: Option<AgentSandbox>,
}

/// How a command ended, and its stdout and stderr together.
pub struct Finished {
    pub output: String,
    /// `None` if it ran out of time.
    pub status: Option<ExitStatus>,
}

impl Shell {
    /// A shell with no sandbox, for commands that the user wrote.
    pub fn new(cwd: PathBuf, settings: config::Shell, secrets: Secrets) -> Self {
        Self { cwd, settings, secrets, sandbox: None }
    }

    /// The same inside the configured sandbox, for commands that a model writes.
    pub fn sandboxed(self, paths: &Paths) -> io::Result<Self> {
        Ok(Self { sandbox: AgentSandbox::new(self.settings.sandbox, paths)?, ..self })
    }

    /// Tells the person what the sandbox cannot enforce on this system.
    pub fn warn_of_sandbox_limits(&self, host: &dyn ToolHost) {
        if let Some(limitation) = self.sandbox.as_ref().and_then(AgentSandbox::limitation) {
            host.warn(limitation);
        }
    }

    pub fn may_write(&self, path: &Path) -> bool {
        self.sandbox.as_ref().is_none_or(|sandbox| sandbox.allows_write(path))
    }

    /// `program`, in the working folder, with the user's variables less the providers' keys.
    pub fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        for (name, value) in std::env::vars_os() {
            if self.secrets.is_in_variable(&name.to_string_lossy(), &value.to_string_lossy()) {
                command.env_remove(name);
            }
        }
        command.current_dir(&self.cwd);
        command
    }

    /// The command that runs `line` with no person to wait for.
    pub fn command_for(&self, line: &str) -> Command {
        // Permission rules read a line as bash does, so the user's own shell is not used.
        let mut command =
            self.command(if is_installed("bash", &self.cwd) { "bash" } else { "/bin/sh" });
        command.arg("-c").arg(line).envs(NON_INTERACTIVE_VARIABLES);
        // A script that supplies ssh's password sets both. A desktop sets one, to open a dialog.
        if paths::variable("SSH_ASKPASS_REQUIRE").as_deref() != Some("force") {
            command.env_remove("SSH_ASKPASS").env("SSH_ASKPASS_REQUIRE", "never");
        }
        command
    }

    /// Starts `line` with stdout and stderr in one pipe, so that their order is kept.
    pub fn start(&self, line: &str, stdin: Stdio) -> io::Result<(Process, Capture)> {
        let mut command = self.command_for(line);
        let (reader, writer) = io::pipe()?;
        command.stdin(stdin).stdout(writer.try_clone()?).stderr(writer);
        if let Some(sandbox) = &self.sandbox {
            sandbox.apply_to(&mut command, &self.cwd)?;
        }
        let process = Process::spawn(&mut command)?;
        Ok((process, Capture::new(Receiver::from_owned_fd(reader.into())?, 24 * MIB, 8 * MIB)))
    }

    /// Runs `line` to its end, or for `limit`. Whatever it started in the background ends with it.
    pub async fn run(
        &self,
        line: &str,
        input: Option<&str>,
        limit: Duration,
        host: &dyn ToolHost,
    ) -> io::Result<Finished> {
        let stdin = if input.is_some() { Stdio::piped() } else { Stdio::null() };
        let (mut process, capture) = self.start(line, stdin)?;
        if let Some(input) = input.map(String::from)
            && let Some(mut stdin) = process.child.stdin.take()
        {
            // A command need not read its input.
            tokio::spawn(async move { stdin.write_all(input.as_bytes()).await.ok() });
        }
        let kept_bytes = self.settings.output_byte_limit;
        let status =
            wait_showing_output(&mut process, &[&capture], limit, kept_bytes, host).await?;
        process.stop(Duration::from_millis(100)).await;
        capture.wait_for_eof().await;
        Ok(Finished { output: capture.take(), status })
    }
}
