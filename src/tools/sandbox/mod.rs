//! Confines a model's commands: they write only where allowed, and have no TCP.
//!
//! [`WritePolicy`] says where that is, and `linux` has the kernel enforce it.

#[cfg(target_os = "linux")]
mod linux;
#[cfg(target_os = "linux")]
mod mounts;
mod write_policy;

use std::io;
use std::path::Path;
use std::sync::Arc;

use tempfile::TempDir;
use tokio::process::Command;

use crate::environment::paths::{Paths, real_path};
use crate::environment::policy::Sandbox;
#[cfg(target_os = "linux")]
use linux::Enforcer;
use write_policy::WritePolicy;

const UNAVAILABLE: &str = "`shell_execution.sandbox` needs Linux 6.7 or later with Landlock enabled, and this system lacks it";
const WITHOUT_MOUNTS: &str = "this system allows no user namespaces, so sandboxed commands can still change \
     fa's settings and git's hooks in the workspace, and the modes and times of files outside it";

/// One agent's sandbox.
#[derive(Clone, Debug)]
pub struct AgentSandbox {
    policy: Arc<WritePolicy>,
    enforcer: Enforcer,
    /// The commands' own `TMPDIR`, since most tools cannot work without one.
    scratch: Arc<TempDir>,
}

impl AgentSandbox {
    /// `None` when the sandbox is off. Fails when it is asked for and cannot be had.
    pub fn new(sandbox: Sandbox, paths: &Paths) -> io::Result<Option<Self>> {
        let mut policy = match sandbox {
            Sandbox::Off => return Ok(None),
            Sandbox::Workspace => WritePolicy::of_workspace(paths),
            Sandbox::ReadOnly => WritePolicy::default(),
        };
        let scratch = tempfile::Builder::new().prefix("fa-sandbox-").tempdir()?;
        policy.writable.push(real_path(scratch.path()));
        let enforcer = Enforcer::new(&policy)?;
        Ok(Some(Self { policy: Arc::new(policy), enforcer, scratch: Arc::new(scratch) }))
    }

    /// Whether fa's own file tools may write to this real path.
    pub fn allows_write(&self, path: &Path) -> bool {
        self.policy.allows_write(path)
    }

    /// What this system cannot enforce, for the person to know.
    pub fn limitation(&self) -> Option<&'static str> {
        (!self.enforcer.has_mounts).then_some(WITHOUT_MOUNTS)
    }

    /// Makes `command`, which is to start in `cwd`, enter the sandbox first.
    pub fn apply_to(&self, command: &mut Command, cwd: &Path) -> io::Result<()> {
        command.env("TMPDIR", self.scratch.path());
        self.enforcer.apply_to(command.as_std_mut(), &self.policy, cwd)
    }
}

/// Other systems have no sandbox.
#[cfg(not(target_os = "linux"))]
#[derive(Clone, Debug)]
struct Enforcer {
    has_mounts: bool,
}

#[cfg(not(target_os = "linux"))]
impl Enforcer {
    fn new(_: &WritePolicy) -> io::Result<Self> {
        Err(io::Error::other(UNAVAILABLE))
    }

    fn apply_to(&self, _: &mut std::process::Command, _: &WritePolicy, _: &Path) -> io::Result<()> {
        Err(io::Error::other(UNAVAILABLE))
    }
}
