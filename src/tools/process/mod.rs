//! Child processes that cannot outlive fa.
//!
//! Each runs in a process group led by a watchdog: a shell that waits on a pipe from fa, and
//! kills the whole group when the pipe closes. That happens when the [`Process`] is dropped, and
//! also when fa is killed outright. Since the leader lives until then, the group's id cannot be
//! reused for someone else's processes.

mod browser;
mod capture;

use std::io;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process_group, waitid};
use tokio::io::AsyncWriteExt;
use tokio::process::{Child, ChildStderr, ChildStdin, ChildStdout, Command};
use tokio::time::timeout;

pub use browser::{open_file_in_browser, open_in_browser};
pub use capture::{Capture, OVERWRITTEN_NOTE, for_model};

use crate::{encoding, os};

/// A child process. Dropping it kills it, and all that it started.
#[derive(Debug)]
pub struct Process {
    pub child: Child,
    group: Option<Pid>,
    _watchdog: Child,
}

impl Process {
    /// Starts `command` with no controlling terminal, so that it cannot wait for a person there.
    pub fn spawn(command: &mut Command) -> io::Result<Self> {
        os::terminal::detach(command.as_std_mut());
        Self::spawn_attached(command)
    }

    /// Starts `command` as a background job of the terminal, which it may write to but not read.
    fn spawn_attached(command: &mut Command) -> io::Result<Self> {
        let watchdog = Command::new("/bin/sh")
            .args(["-c", "trap '' TERM INT HUP TTIN TTOU; read _; kill -s KILL 0"])
            .env_clear()
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn()?;
        let leader =
            watchdog.id().and_then(|id| i32::try_from(id).ok()).ok_or(io::ErrorKind::Other)?;
        command.process_group(leader).kill_on_drop(true);
        let child = command.spawn()?;
        Ok(Self { child, group: Pid::from_raw(leader), _watchdog: watchdog })
    }

    /// Takes its stdin, stdout and stderr, which must all have been piped.
    pub fn pipes(&mut self) -> io::Result<(ChildStdin, ChildStdout, ChildStderr)> {
        match (self.child.stdin.take(), self.child.stdout.take(), self.child.stderr.take()) {
            (Some(stdin), Some(stdout), Some(stderr)) => Ok((stdin, stdout, stderr)),
            _ => Err(io::ErrorKind::BrokenPipe.into()),
        }
    }

    /// Gives the process `grace` to exit by itself, as long again after SIGTERM, then kills
    /// it and all that it started.
    pub async fn stop(mut self, grace: Duration) -> Option<ExitStatus> {
        if let Ok(status) = timeout(grace, self.child.wait()).await {
            return status.ok();
        }
        self.signal(Signal::TERM);
        timeout(grace, self.child.wait()).await.ok()?.ok()
    }

    /// Waits for the process to end. Fails if it is stopped, as one that reads the terminal is.
    async fn wait_unless_stopped(&mut self) -> io::Result<ExitStatus> {
        loop {
            if let Ok(status) = timeout(Duration::from_millis(100), self.child.wait()).await {
                return status;
            }
            if self.is_stopped() {
                return Err(io::Error::other("it waited for the terminal, which it cannot read"));
            }
        }
    }

    fn is_stopped(&self) -> bool {
        let Some(group) = self.group else { return false };
        let options = WaitIdOptions::STOPPED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        matches!(waitid(WaitId::Pgid(Some(group)), options), Ok(Some(_)))
    }

    fn signal(&self, signal: Signal) {
        if let Some(group) = self.group {
            // It fails only if the group has ended already.
            kill_process_group(group, signal).ok();
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.signal(Signal::KILL);
    }
}

/// Such as "exit code 1" or "signal 9".
pub fn describe_exit(status: ExitStatus) -> String {
    use std::os::unix::process::ExitStatusExt;
    match status.code() {
        Some(code) => format!("exit code {code}"),
        None => format!("signal {}", status.signal().unwrap_or_default()),
    }
}

/// How a command ended, and what it printed.
pub struct CommandOutput {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

/// Runs a command line that the user configured, with `input` on its stdin and `parameters` as
/// `$1` and so on. It keeps the terminal, since hooks ring its bell and set its title.
pub async fn run_configured_command(
    line: &str,
    parameters: &[&str],
    cwd: &std::path::Path,
    input: String,
    limit: Duration,
) -> io::Result<CommandOutput> {
    let mut command = Command::new("/bin/sh");
    command
        .args(["-c", line, "sh"])
        .args(parameters)
        .current_dir(cwd)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut process = Process::spawn_attached(&mut command)?;
    let (mut stdin, stdout, stderr) = process.pipes()?;
    let stdout = Capture::new(stdout, encoding::INPUT_LIMIT, 0);
    let stderr = Capture::new(stderr, 2000, 2000);
    // A command need not read its input.
    tokio::spawn(async move { stdin.write_all(input.as_bytes()).await.ok() });
    let late = |_| io::Error::other(format!("it took more than {} s", limit.as_secs_f64()));
    let status = timeout(limit, process.wait_unless_stopped()).await.map_err(late)??;
    drop(process);
    tokio::join!(stdout.wait_for_eof(), stderr.wait_for_eof());
    Ok(CommandOutput { status, stdout: stdout.take(), stderr: stderr.take() })
}

/// Whether `program` is a file that exists, or is found on the PATH.
pub fn is_installed(program: &str, cwd: &std::path::Path) -> bool {
    let on_path = |path| std::env::split_paths(&path).any(|folder| folder.join(program).is_file());
    if program.contains('/') {
        cwd.join(program).is_file()
    } else {
        std::env::var_os("PATH").is_some_and(on_path)
    }
}
