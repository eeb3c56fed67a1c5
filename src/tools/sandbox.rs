//! Confines shell commands with Landlock: writes only where allowed, and no TCP.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tempfile::TempDir;
use tokio::process::{Child, Command};

use crate::environment::config::Sandbox;
use crate::environment::paths::real_path;

const UNAVAILABLE: &str = "`shell_execution.sandbox` needs Linux 6.7 or later with Landlock enabled, and this system lacks it";

#[derive(Clone, Debug)]
pub struct Confinement {
    workspace: Option<PathBuf>,
    /// The commands' own `TMPDIR`, since most tools cannot work without one.
    scratch: Arc<TempDir>,
}

impl Confinement {
    /// `None` when the sandbox is off. Fails when it is asked for and cannot be had.
    pub fn new(sandbox: Sandbox, workspace: &Path) -> io::Result<Option<Self>> {
        let workspace = match sandbox {
            Sandbox::Off => return Ok(None),
            Sandbox::Workspace => Some(workspace.into()),
            Sandbox::ReadOnly => None,
        };
        let confinement = Self {
            workspace,
            scratch: Arc::new(tempfile::Builder::new().prefix("fa-sandbox-").tempdir()?),
        };
        confinement.inside(|| Ok(()))?;
        Ok(Some(confinement))
    }

    pub fn allows_write(&self, path: &Path) -> bool {
        self.workspace.as_ref().is_some_and(|workspace| path.starts_with(workspace))
            || path.starts_with(real_path(self.scratch.path()))
    }

    pub fn spawn(&self, command: &mut Command) -> io::Result<Child> {
        command.env("TMPDIR", self.scratch.path());
        let runtime = tokio::runtime::Handle::current();
        self.inside(move || {
            let _entered = runtime.enter();
            command.spawn()
        })
    }

    /// Landlock binds a thread and whatever it starts, so a thread is spent on each use.
    fn inside<T: Send>(&self, work: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
        let writable = self.workspace.as_deref().into_iter().chain([self.scratch.path()]);
        let confined = || {
            restrict_this_thread(writable)
                .ok_or_else(|| io::Error::other(UNAVAILABLE))
                .and_then(|()| work())
        };
        std::thread::scope(|scope| scope.spawn(confined).join())
            .unwrap_or_else(|_| Err(io::ErrorKind::Other.into()))
    }
}

#[cfg(target_os = "linux")]
fn restrict_this_thread<'a>(writable: impl Iterator<Item = &'a Path>) -> Option<()> {
    use landlock::{
        ABI, Access, AccessFs, AccessNet, CompatLevel, Compatible, Ruleset, RulesetAttr,
        RulesetCreatedAttr, path_beneath_rules,
    };

    const DEVICES: [&str; 3] = ["/dev/null", "/dev/zero", "/dev/full"];
    let writes = AccessFs::from_write(ABI::V4);
    let ruleset = Ruleset::default().set_compatibility(CompatLevel::HardRequirement);
    let ruleset = ruleset
        .handle_access(writes)
        .ok()?
        .handle_access(AccessNet::from_all(ABI::V4))
        .ok()?
        .create()
        .ok()?;
    let rules = path_beneath_rules(writable.chain(DEVICES.map(Path::new)), writes);
    ruleset.add_rules(rules).ok()?.restrict_self().ok().map(drop)
}

#[cfg(not(target_os = "linux"))]
fn restrict_this_thread<'a>(_writable: impl Iterator<Item = &'a Path>) -> Option<()> {
    None
}
