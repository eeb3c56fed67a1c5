//! Runs a program on a terminal of its own, as `script` does: the person sees it and types to it
//! as usual, and what it prints is recorded.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{FromRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus};
use std::ptr::null_mut;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, FdFlags, fcntl_setfd};
use rustix::termios::{OptionalActions, Termios, tcgetattr, tcgetwinsize, tcsetattr, tcsetwinsize};

/// How often the window's size, and whether the program has ended, are checked.
const TICK: Timespec = Timespec { tv_sec: 0, tv_nsec: 50_000_000 };
/// What the program left running may hold its terminal open, and is not waited for beyond this.
const LAST_OUTPUT: Duration = Duration::from_millis(200);
/// At least this much of the end of the output is kept.
const KEPT_BYTES: usize = 1 << 20;

/// How a program ended, and the end of what it printed.
pub struct Recording {
    pub status: ExitStatus,
    pub output: Vec<u8>,
}

/// Blocks until the program ends. Its output is copied to stderr, where fa draws.
pub fn run_recorded(mut command: Command) -> io::Result<Recording> {
    let (master, slave) = open()?;
    let raw_mode = RawMode::enter();
    if let Some(RawMode(usual)) = &raw_mode {
        tcsetattr(&slave, OptionalActions::Now, usual)?;
    }
    copy_window_size(&master);
    command.stdin(slave.try_clone()?).stdout(slave.try_clone()?).stderr(slave);
    set_controlling_terminal(&mut command);
    let mut child = command.spawn()?;
    // The end of the output shows only once no copy of the other side is open here.
    drop(command);
    let output = relay(master, &mut child);
    let status = child.wait()?;
    Ok(Recording { status, output: output? })
}

/// Passes keys in and output out. Returning closes the terminal, which hangs up on the program.
fn relay(mut master: File, child: &mut Child) -> io::Result<Vec<u8>> {
    let stdin = io::stdin();
    let mut output = Vec::new();
    let mut typed = Vec::new();
    let mut buffer = [0; 8192];
    let mut ended_at: Option<Instant> = None;
    while ended_at.is_none_or(|at| at.elapsed() < LAST_OUTPUT) {
        copy_window_size(&master);
        // Keys are read only as fast as the program takes them.
        let (from_master, from_stdin) = match typed[..] {
            [] if ended_at.is_some() => (PollFlags::IN, PollFlags::empty()),
            [] => (PollFlags::IN, PollFlags::IN),
            _ => (PollFlags::IN | PollFlags::OUT, PollFlags::empty()),
        };
        let mut waiting = [PollFd::new(&master, from_master), PollFd::new(&stdin, from_stdin)];
        match poll(&mut waiting, Some(&TICK)) {
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
        let [master_events, stdin_events] = waiting.map(|fd| fd.revents());
        if !(master_events - PollFlags::OUT).is_empty() {
            let Ok(length @ 1..) = master.read(&mut buffer) else {
                // The program has closed its terminal, but a hang-up could still cut it short.
                child.wait()?;
                break;
            };
            io::stderr().write_all(&buffer[..length])?;
            output.extend(&buffer[..length]);
            if output.len() > 2 * KEPT_BYTES {
                output.drain(..KEPT_BYTES);
            }
        }
        if master_events.contains(PollFlags::OUT) {
            master.write_all(&std::mem::take(&mut typed)).ok();
        }
        if !stdin_events.is_empty() {
            let Ok(length @ 1..) = rustix::io::read(&stdin, &mut buffer[..256]) else { break };
            typed.extend(&buffer[..length]);
        }
        if ended_at.is_none() && child.try_wait()?.is_some() {
            ended_at = Some(Instant::now());
        }
    }
    Ok(output)
}

fn copy_window_size(master: &File) {
    if let Ok(size) = tcgetwinsize(io::stderr()) {
        tcsetwinsize(master, size).ok();
    }
}

/// Holds the real terminal's usual modes, and puts them back when it is dropped.
struct RawMode(Termios);

impl RawMode {
    /// `None` if stdin is no terminal.
    fn enter() -> Option<Self> {
        let usual = tcgetattr(io::stdin()).ok()?;
        let mut raw = usual.clone();
        raw.make_raw();
        tcsetattr(io::stdin(), OptionalActions::Now, &raw).ok()?;
        Some(Self(usual))
    }
}

impl Drop for RawMode {
    fn drop(&mut self) {
        tcsetattr(io::stdin(), OptionalActions::Now, &self.0).ok();
    }
}

/// fa's side of a new pseudo-terminal, and the program's.
#[expect(unsafe_code, reason = "the standard library has no pseudo-terminals")]
fn open() -> io::Result<(File, OwnedFd)> {
    let mut master = -1;
    let mut slave = -1;
    // SAFETY: both pointers are to live integers, and the other arguments may be null.
    if unsafe { libc::openpty(&mut master, &mut slave, null_mut(), null_mut(), null_mut()) } != 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: both have just been opened, and nothing else owns them.
    let [master, slave] = [master, slave].map(|fd| unsafe { OwnedFd::from_raw_fd(fd) });
    fcntl_setfd(&master, FdFlags::CLOEXEC)?;
    fcntl_setfd(&slave, FdFlags::CLOEXEC)?;
    Ok((master.into(), slave))
}

/// Makes the program's stdin its controlling terminal, so that Ctrl-C and `/dev/tty` work there.
#[expect(unsafe_code, reason = "the standard library has no safe way to do this")]
fn set_controlling_terminal(command: &mut Command) {
    let take_terminal = || {
        rustix::process::setsid()?;
        // SAFETY: stdin is open, and the request takes a plain integer.
        match unsafe { libc::ioctl(0, libc::TIOCSCTTY as _, 0) } {
            -1 => Err(io::Error::last_os_error()),
            _ => Ok(()),
        }
    };
    // SAFETY: the closure makes two system calls, and neither allocates nor locks.
    unsafe { command.pre_exec(take_terminal) };
}
