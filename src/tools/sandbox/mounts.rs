//! A command's own view of the file systems, in which all but the writable folders is read-only.
//!
//! Landlock cannot refuse `chmod`, `chown` or `touch`, nor make an exception inside a folder that
//! it allows. A read-only mount does both.

#![expect(unsafe_code, reason = "mount namespaces are set up with raw system calls")]

use std::collections::BTreeSet;
use std::ffi::{CStr, CString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::ptr::null;

use libc::{AT_FDCWD, AT_RECURSIVE, c_long, c_ulong};
use rustix::fs::{Mode, OFlags};
use rustix::process::{getegid, geteuid};

use super::write_policy::WritePolicy;

const OPEN_TREE_CLONE: i32 = 1;
const MOVE_MOUNT_F_EMPTY_PATH: i32 = 4;
/// With these, root could undo the mounts or go round them: `CAP_DAC_READ_SEARCH`,
/// `CAP_SYS_MODULE`, `CAP_SYS_RAWIO` and `CAP_SYS_ADMIN`.
const DROPPED_CAPABILITIES: [c_ulong; 4] = [2, 16, 17, 21];

/// All that [`Mounts::enter`] needs, prepared beforehand because it must not allocate.
pub struct Mounts {
    /// Each folder, and room for the descriptor of its copy.
    writable: Vec<(CString, c_long)>,
    /// The folders above protected paths. A mount point cannot be renamed to make way for another.
    pinned: Vec<CString>,
    protected: Vec<CString>,
    has_private_shm: bool,
    cwd: CString,
    uid_map: String,
    gid_map: String,
}

impl Mounts {
    pub fn plan(policy: &WritePolicy, cwd: &Path) -> io::Result<Self> {
        let mut writable = Vec::new();
        for folder in &policy.writable {
            writable.push((c_path(folder)?, -1));
        }
        let mut pinned = BTreeSet::new();
        let mut protected = Vec::new();
        for path in policy.protected.iter().filter(|path| path.exists()) {
            protected.push(c_path(path)?);
            for folder in path.ancestors().skip(1) {
                if policy.allows_write(folder) && !policy.writable.iter().any(|it| it == folder) {
                    pinned.insert(c_path(folder)?);
                }
            }
        }
        Ok(Self {
            writable,
            pinned: pinned.into_iter().collect(),
            protected,
            has_private_shm: !policy.writable.iter().any(|folder| folder.starts_with("/dev/shm")),
            cwd: c_path(cwd)?,
            uid_map: format!("{0} {0} 1", geteuid().as_raw()),
            gid_map: format!("{0} {0} 1", getegid().as_raw()),
        })
    }

    /// Moves this process, which must have one thread, into the view.
    pub fn enter(&mut self) -> io::Result<()> {
        self.unshare()?;
        mount(c"none", c"/", c"", libc::MS_REC | libc::MS_PRIVATE, c"")?;
        // Copies that are taken now keep their flags when all else turns read-only.
        for (folder, copy) in &mut self.writable {
            *copy = copy_tree(folder)?;
        }
        make_read_only(c"/")?;
        for (folder, copy) in &self.writable {
            attach_tree(*copy, folder)?;
        }
        for folder in &self.pinned {
            bind_to_itself(folder)?;
        }
        for path in &self.protected {
            bind_to_itself(path)?;
            make_read_only(path)?;
        }
        // Private ones keep the user's terminals and other programs' memory out of reach.
        mount_if_present(c"devpts", c"/dev/pts", c"newinstance,ptmxmode=0666")?;
        if self.has_private_shm {
            mount_if_present(c"tmpfs", c"/dev/shm", c"mode=1777")?;
        }
        for capability in DROPPED_CAPABILITIES {
            // SAFETY: the call takes only numbers.
            check(unsafe { libc::prctl(libc::PR_CAPBSET_DROP, capability) })?;
        }
        // The working folder is still the one beneath the new mounts.
        Ok(rustix::process::chdir(&*self.cwd)?)
    }

    fn unshare(&self) -> io::Result<()> {
        // Root needs no user namespace, and in one it would lose its rights to others' files.
        // SAFETY: the call takes only flags.
        if unsafe { libc::unshare(libc::CLONE_NEWNS) } == 0 {
            return Ok(());
        }
        // SAFETY: as above.
        check(unsafe { libc::unshare(libc::CLONE_NEWUSER | libc::CLONE_NEWNS) })?;
        write(c"/proc/self/setgroups", "deny")?;
        write(c"/proc/self/uid_map", &self.uid_map)?;
        write(c"/proc/self/gid_map", &self.gid_map)
    }
}

fn c_path(path: &Path) -> io::Result<CString> {
    Ok(CString::new(path.as_os_str().as_bytes())?)
}

fn check(result: impl Into<c_long>) -> io::Result<c_long> {
    match result.into() {
        ..0 => Err(io::Error::last_os_error()),
        result => Ok(result),
    }
}

fn write(file: &CStr, text: &str) -> io::Result<()> {
    let file = rustix::fs::open(file, OFlags::WRONLY | OFlags::CLOEXEC, Mode::empty())?;
    rustix::io::write(file, text.as_bytes())?;
    Ok(())
}

fn mount(source: &CStr, target: &CStr, kind: &CStr, flags: c_ulong, data: &CStr) -> io::Result<()> {
    let data = if data.is_empty() { null() } else { data.as_ptr().cast() };
    // SAFETY: every pointer is null or to a C string that outlives the call.
    check(unsafe { libc::mount(source.as_ptr(), target.as_ptr(), kind.as_ptr(), flags, data) })?;
    Ok(())
}

fn mount_if_present(kind: &CStr, target: &CStr, options: &CStr) -> io::Result<()> {
    match mount(kind, target, kind, libc::MS_NOSUID, options) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        mounted => mounted,
    }
}

fn bind_to_itself(path: &CStr) -> io::Result<()> {
    mount(path, path, c"", libc::MS_BIND | libc::MS_REC, c"")
}

/// Returns a descriptor for a detached copy of the mounts at `path`. It closes on exec.
fn copy_tree(path: &CStr) -> io::Result<c_long> {
    let flags = OPEN_TREE_CLONE | libc::O_CLOEXEC | AT_RECURSIVE;
    // SAFETY: the path is a C string that outlives the call.
    check(unsafe { libc::syscall(libc::SYS_open_tree, AT_FDCWD, path.as_ptr(), flags) })
}

fn attach_tree(tree: c_long, path: &CStr) -> io::Result<()> {
    let flags = MOVE_MOUNT_F_EMPTY_PATH;
    // SAFETY: both paths are C strings that outlive the call.
    check(unsafe {
        libc::syscall(libc::SYS_move_mount, tree, c"".as_ptr(), AT_FDCWD, path.as_ptr(), flags)
    })?;
    Ok(())
}

fn make_read_only(path: &CStr) -> io::Result<()> {
    let change = libc::mount_attr {
        attr_set: libc::MOUNT_ATTR_RDONLY,
        attr_clr: 0,
        propagation: 0,
        userns_fd: 0,
    };
    let size = size_of::<libc::mount_attr>();
    // SAFETY: the path is a C string, `change` has the size given, and both outlive the call.
    check(unsafe {
        let change = &raw const change;
        libc::syscall(libc::SYS_mount_setattr, AT_FDCWD, path.as_ptr(), AT_RECURSIVE, change, size)
    })?;
    Ok(())
}
