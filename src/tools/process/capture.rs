//! Collects a child process's output in bounded memory, and cleans it for a model.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::{Locked, text};

/// Reads a pipe in the background, keeping its start and its end when it is too long.
#[derive(Debug)]
pub struct Capture {
    kept: Arc<Mutex<HeadAndTail>>,
    reader: JoinHandle<()>,
    /// Cancelled when the pipe has been read to its end.
    closed: CancellationToken,
}

#[derive(Debug, Default)]
struct HeadAndTail {
    head: Vec<u8>,
    tail: VecDeque<u8>,
    dropped: usize,
}

impl Capture {
    /// Keeps the first `head_limit` and the last `tail_limit` bytes.
    pub fn new(
        mut pipe: impl AsyncRead + Send + Unpin + 'static,
        head_limit: usize,
        tail_limit: usize,
    ) -> Self {
        let kept = Arc::<Mutex<HeadAndTail>>::default();
        let shared = kept.clone();
        let closed = CancellationToken::new();
        let on_close = closed.clone();
        let reader = tokio::spawn(async move {
            let mut buffer = vec![0; 32 * 1024];
            while let Ok(length @ 1..) = pipe.read(&mut buffer).await {
                let mut kept = shared.locked();
                let room_in_head = head_limit.saturating_sub(kept.head.len());
                let (head, tail) = buffer[..length].split_at(room_in_head.min(length));
                kept.head.extend(head);
                kept.tail.extend(tail);
                let excess = kept.tail.len().saturating_sub(tail_limit);
                kept.tail.drain(..excess);
                kept.dropped += excess;
            }
            on_close.cancel();
        });
        Self { kept, reader, closed }
    }

    /// Waits briefly for the writers to close the pipe. One that left the group may never.
    pub async fn wait_for_eof(&self) {
        timeout(Duration::from_millis(500), self.closed.cancelled()).await.ok();
    }

    pub fn text(&self) -> String {
        self.kept.locked().text()
    }

    /// What has arrived since the last time.
    pub fn take(&self) -> String {
        std::mem::take(&mut *self.kept.locked()).text()
    }

    /// Whether nothing was left out for want of room.
    pub fn is_whole(&self) -> bool {
        self.kept.locked().dropped == 0
    }

    pub fn is_utf8(&self) -> bool {
        std::str::from_utf8(&self.kept.locked().head).is_ok()
    }

    /// The last `count` lines that are not blank, as a terminal would show them.
    pub fn last_lines(&self, count: usize) -> Vec<String> {
        const BYTES_PER_LINE: usize = 400;
        let kept = self.kept.locked();
        let all = kept.head.iter().chain(&kept.tail);
        let mut end: Vec<u8> = all.rev().take(count * BYTES_PER_LINE).copied().collect();
        end.reverse();
        let shown = text::as_displayed(&String::from_utf8_lossy(&end));
        let lines = shown.lines().map(str::trim_end).filter(|line| !line.is_empty());
        let mut last: Vec<String> = lines.rev().take(count).map(String::from).collect();
        last.reverse();
        last
    }
}

impl Drop for Capture {
    fn drop(&mut self) {
        self.reader.abort();
    }
}

impl HeadAndTail {
    fn text(&self) -> String {
        let gap = match self.dropped {
            0 => String::new(),
            _ if self.head.is_empty() => "…".into(),
            dropped => format!("\n[… {} left out …]\n", text::count(dropped, "byte")),
        };
        let bytes: Vec<u8> =
            self.head.iter().chain(gap.as_bytes()).chain(&self.tail).copied().collect();
        String::from_utf8_lossy(&bytes).into()
    }
}

/// Tells the model what [`for_model`] cut. A person expects that of a terminal, and is not shown it.
pub const OVERWRITTEN_NOTE: &str = "\n[text that a carriage return wrote over is left out]";

/// A command's output without its colours and the earlier frames of its progress bars. A CRLF
/// stays, since it may be what the model is looking for.
pub fn for_model(output: String) -> String {
    if !output.contains(['\x1b', '\r', '\x08', '\x07']) {
        return output;
    }
    let lines = output.split("\r\n").map(text::as_displayed);
    let mut shown = lines.collect::<Vec<_>>().join("\r\n");
    // It may have been data, such as a file whose lines end in a bare CR.
    if output.lines().any(|line| line.trim_matches('\r').contains('\r')) {
        shown.truncate(shown.trim_end().len());
        shown.push_str(OVERWRITTEN_NOTE);
    }
    shown
}
