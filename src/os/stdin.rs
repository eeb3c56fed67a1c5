//! Reads stdin without waiting for ever.

use std::io::{self, Read};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

pub fn is_readable(within: Option<Duration>) -> bool {
    let (stdin, limit) = (io::stdin(), within.and_then(|limit| Timespec::try_from(limit).ok()));
    poll(&mut [PollFd::new(&stdin, PollFlags::IN)], limit.as_ref()) != Ok(0)
}

/// Unbuffered, so that polling tells the truth.
pub struct Stdin {
    pub deadline: Option<Instant>,
}

impl Read for Stdin {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if !is_readable(
            self.deadline.map(|deadline| deadline.saturating_duration_since(Instant::now())),
        ) {
            return Err(io::ErrorKind::TimedOut.into());
        }
        match rustix::io::read(io::stdin(), buffer) {
            // nohup leaves a stdin that cannot be read.
            Err(rustix::io::Errno::BADF) => Ok(0),
            read => Ok(read?),
        }
    }
}
