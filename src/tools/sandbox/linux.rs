//! Enforces a [`WritePolicy`] with three of Linux's mechanisms, each covering what the others miss.
//!
//! - Landlock refuses writes outside the writable folders.
//! - A seccomp filter refuses network sockets but UDP. Landlock's own TCP rules overlook MPTCP,
//!   TCP Fast Open and a `listen` without a `bind`.
//! - [`Mounts`], where the system allows them, refuse changes to metadata and to protected paths.

use std::collections::BTreeMap;
use std::io;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::OnceLock;

use landlock::{
    ABI, Access, AccessFs, AccessNet, CompatLevel, Compatible, PathBeneath, Ruleset, RulesetAttr,
    RulesetCreated, RulesetCreatedAttr, RulesetError, path_beneath_rules,
};
use rustix::fs::{Mode, OFlags};
use seccompiler::{
    BackendError, BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition,
    SeccompFilter, SeccompRule,
};

use super::UNAVAILABLE;
use super::mounts::Mounts;
use super::write_policy::WritePolicy;

const LANDLOCK: ABI = ABI::V4;
/// `/dev/tty` can only be a pseudo-terminal that the command opened, since it is detached from fa's.
const DEVICES: [&str; 5] = ["/dev/null", "/dev/zero", "/dev/full", "/dev/ptmx", "/dev/tty"];

/// What this system can enforce.
#[derive(Clone, Debug)]
pub struct Enforcer {
    pub has_mounts: bool,
    filter: BpfProgram,
}

impl Enforcer {
    /// Finds out what this system can enforce, and fails if that is too little.
    pub fn new(policy: &WritePolicy) -> io::Result<Self> {
        static HAS_MOUNTS: OnceLock<bool> = OnceLock::new();
        ruleset(policy).map_err(|_| io::Error::other(UNAVAILABLE))?;
        let filter = socket_filter().map_err(io::Error::other)?;
        let full = Self { has_mounts: true, filter };
        let has_mounts = *HAS_MOUNTS.get_or_init(|| full.probe(policy).is_ok());
        Ok(Self { has_mounts, ..full })
    }

    /// Runs an empty command in the sandbox, to see whether it can be entered.
    fn probe(&self, policy: &WritePolicy) -> io::Result<()> {
        let mut command = Command::new("/bin/sh");
        command.args(["-c", ":"]).stdin(Stdio::null());
        self.apply_to(&mut command, policy, Path::new("/"))?;
        command.output().map(drop)
    }

    #[expect(unsafe_code, reason = "a process can enter namespaces only between fork and exec")]
    pub fn apply_to(
        &self,
        command: &mut Command,
        policy: &WritePolicy,
        cwd: &Path,
    ) -> io::Result<()> {
        let mut mounts = if self.has_mounts { Some(Mounts::plan(policy, cwd)?) } else { None };
        let mut ruleset = Some(ruleset(policy).map_err(io::Error::other)?);
        let filter = self.filter.clone();
        let enter = move || {
            if let Some(mounts) = &mut mounts {
                mounts.enter()?;
            }
            restrict(ruleset.take().ok_or(io::ErrorKind::InvalidInput)?)?;
            seccompiler::apply_filter(&filter).map_err(|_| io::Error::last_os_error())
        };
        // SAFETY: the closure makes system calls on what was prepared above, and neither
        // allocates nor locks.
        unsafe { command.pre_exec(enter) };
        Ok(())
    }
}

fn ruleset(policy: &WritePolicy) -> Result<RulesetCreated, RulesetError> {
    let writes = AccessFs::from_write(LANDLOCK);
    Ruleset::default()
        .set_compatibility(CompatLevel::HardRequirement)
        .handle_access(writes)?
        .handle_access(AccessNet::from_all(LANDLOCK))?
        .create()?
        .add_rules(path_beneath_rules(&policy.writable, writes))?
        .add_rules(path_beneath_rules(DEVICES, writes))
}

/// Allows pseudo-terminals and shared memory, and turns Landlock on. Rules hold for inodes, so
/// these two must be added once the private file systems are mounted.
fn restrict(mut ruleset: RulesetCreated) -> io::Result<()> {
    for folder in [c"/dev/pts", c"/dev/shm"] {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        // A small container may have neither.
        let Ok(folder) = rustix::fs::open(folder, flags, Mode::empty()) else { continue };
        let rule = PathBeneath::new(folder, AccessFs::from_write(LANDLOCK));
        ruleset = ruleset.add_rule(rule).map_err(|_| io::Error::last_os_error())?;
    }
    ruleset.restrict_self().map_err(|_| io::Error::last_os_error())?;
    Ok(())
}

/// Refuses all sockets but Unix, netlink and datagram ones, and io_uring, which can make its own.
fn socket_filter() -> Result<BpfProgram, BackendError> {
    /// The rest of a socket's type is flags.
    const TYPE_MASK: u64 = 0xf;
    /// x86-64 has each call a second time, for its x32 ABI.
    const X32: i64 = 0x4000_0000;
    let argument = |index, comparison, value: i32| {
        SeccompCondition::new(index, SeccompCmpArgLen::Dword, comparison, value as u64)
    };
    let mut refused_sockets = Vec::new();
    for kind in [libc::SOCK_STREAM, libc::SOCK_SEQPACKET, libc::SOCK_RAW, libc::SOCK_RDM] {
        refused_sockets.push(SeccompRule::new(vec![
            argument(0, SeccompCmpOp::Ne, libc::AF_UNIX)?,
            argument(0, SeccompCmpOp::Ne, libc::AF_NETLINK)?,
            argument(1, SeccompCmpOp::MaskedEq(TYPE_MASK), kind)?,
        ])?);
    }
    refused_sockets.push(SeccompRule::new(vec![argument(0, SeccompCmpOp::Eq, libc::AF_PACKET)?])?);
    let mut refused = BTreeMap::new();
    for abi in [0, X32] {
        refused.insert(libc::SYS_socket | abi, refused_sockets.clone());
        refused.insert(libc::SYS_io_uring_setup | abi, Vec::new());
    }
    let refusal = SeccompAction::Errno(libc::EACCES as u32);
    let architecture = std::env::consts::ARCH.try_into()?;
    SeccompFilter::new(refused, SeccompAction::Allow, refusal, architecture)?.try_into()
}
