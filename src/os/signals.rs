//! The signals that fa answers.

use std::io;

use rustix::process::Signal as Raw;
use tokio::signal::unix::{self, SignalKind};

#[derive(Clone, Copy)]
pub enum Kind {
    Interrupt,
    Terminate,
    HangUp,
    Quit,
    Continue,
}

/// From now on the signal no longer has its usual effect.
pub fn listen(kind: Kind) -> io::Result<unix::Signal> {
    let raw = match kind {
        Kind::Interrupt => Raw::INT,
        Kind::Terminate => Raw::TERM,
        Kind::HangUp => Raw::HUP,
        Kind::Quit => Raw::QUIT,
        Kind::Continue => Raw::CONT,
    };
    unix::signal(SignalKind::from_raw(raw.as_raw()))
}

/// The signals that ask fa to stop.
pub struct StopSignals([unix::Signal; 3]);

impl StopSignals {
    pub fn new() -> io::Result<Self> {
        Ok(Self([listen(Kind::Interrupt)?, listen(Kind::Terminate)?, listen(Kind::HangUp)?]))
    }

    pub async fn next(&mut self) {
        futures::future::select_all(self.0.iter_mut().map(|signal| Box::pin(signal.recv()))).await;
    }
}

/// Does what Ctrl-Z does when the terminal is not taken, and returns once fa is continued.
pub fn suspend() -> io::Result<()> {
    Ok(rustix::process::kill_current_process_group(Raw::TSTP)?)
}
