//! A journal that is kept on a server rather than in a file, so that another machine can resume it.
//!
//! The session only queues its lines. Whoever knows the server takes them from the [`Outbox`],
//! stores them, and reports back.

use tokio::sync::{mpsc, watch};

/// The half that the session holds, and writes its lines to.
#[derive(Debug)]
pub(super) struct RemoteJournal {
    pending: Vec<u8>,
    sender: mpsc::UnboundedSender<Vec<u8>>,
    sent_bytes: usize,
    progress: watch::Receiver<Progress>,
}

/// The lines that a session has written, and that are not on the server yet.
pub struct Outbox {
    receiver: mpsc::UnboundedReceiver<Vec<u8>>,
    progress: watch::Sender<Progress>,
}

#[derive(Debug, Default)]
struct Progress {
    stored_bytes: usize,
    /// Why nothing more will be stored.
    error: Option<String>,
}

impl RemoteJournal {
    /// `earlier` is what the server has already.
    pub fn after(earlier: &[u8]) -> (Self, Outbox) {
        let (sender, receiver) = mpsc::unbounded_channel();
        let (reporter, progress) = watch::channel(Progress::default());
        // A crash may have cut the last line short, and the next record must not be joined to it.
        let is_torn = earlier.last().is_some_and(|last| *last != b'\n');
        let pending = if is_torn { vec![b'\n'] } else { Vec::new() };
        (Self { pending, sender, sent_bytes: 0, progress }, Outbox { receiver, progress: reporter })
    }

    /// Adds a line to those that the next flush hands over.
    pub fn queue(&mut self, line: &[u8]) {
        self.pending.extend_from_slice(line);
        self.pending.push(b'\n');
    }

    pub fn flush(&mut self) {
        let lines = std::mem::take(&mut self.pending);
        self.sent_bytes += lines.len();
        // This fails only after the outbox has given up, which `error` tells.
        self.sender.send(lines).ok();
    }

    /// Ends when all that has been flushed is on the server, or never will be.
    pub fn stored(&self) -> impl Future<Output = ()> + use<> {
        let mut progress = self.progress.clone();
        let sent_bytes = self.sent_bytes;
        async move {
            progress.wait_for(|progress| progress.stored_bytes >= sent_bytes).await.ok();
        }
    }

    pub fn error(&self) -> Option<String> {
        self.progress.borrow().error.clone()
    }
}

impl Outbox {
    /// Waits for lines, and takes all that there are. `None` once the session is dropped.
    pub async fn take(&mut self) -> Option<Vec<u8>> {
        let mut lines = self.receiver.recv().await?;
        while let Ok(more) = self.receiver.try_recv() {
            lines.extend(more);
        }
        Some(lines)
    }

    pub fn mark_stored(&self, bytes: usize) {
        self.progress.send_modify(|progress| progress.stored_bytes += bytes);
    }

    /// Stores no more. The run goes on, but makes no call that is unsafe to repeat.
    pub fn give_up(self, why: String) {
        self.progress.send_modify(|progress| progress.error = Some(why));
    }
}
