//! Graceful shutdown: on a signal a server drains its runs, and when its client has gone it
//! cancels them.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::io::{AsyncRead, AsyncWriteExt};
use tokio_util::sync::CancellationToken;

use crate::cli::console::Console;
use crate::os::signals::StopSignals;
use crate::serve::{RunPool, ServedEnvironment};
use crate::text::count;

/// How a server stops.
pub(super) struct Shutdown {
    pub(super) runs: Arc<RunPool>,
    pub(super) signals: StopSignals,
    pub(super) drain_timeout: Duration,
    /// Stdin has ended, so the client is gone.
    pub(super) disconnected: CancellationToken,
    /// Tells the server to close its connections.
    pub(super) close: CancellationToken,
    pub(super) console: Console,
}

impl Shutdown {
    /// Stdin, through a relay that notices its end.
    pub(super) fn stdin(&self) -> impl AsyncRead + Send + Unpin + use<> {
        let (mut relay, input) = tokio::io::duplex(64 * 1024);
        let disconnected = self.disconnected.clone();
        tokio::spawn(async move {
            tokio::io::copy(&mut tokio::io::stdin(), &mut relay).await.ok();
            // A script that closes the pipe after its last request still gets quick answers.
            tokio::time::sleep(Duration::from_millis(250)).await;
            disconnected.cancel();
            relay.shutdown().await.ok();
        });
        input
    }

    /// Serves until a signal, lets the runs finish, and stops what they started.
    pub(super) async fn serve_until_signal(
        mut self,
        serving: impl Future<Output = Result<()>>,
        environments: impl FnOnce() -> Vec<Arc<ServedEnvironment>>,
    ) -> Result<()> {
        let drain_on_signal = async {
            self.signals.next().await;
            if self.runs.active() > 0 {
                let runs = count(self.runs.active(), "run");
                self.console.note(&format!("Waiting for {runs}; a second signal cancels."));
            }
            tokio::select! {
                _ = tokio::time::timeout(self.drain_timeout, self.runs.drain()) => {}
                () = self.signals.next() => {}
            }
        };
        let winding_up = async {
            self.disconnected.run_until_cancelled(drain_on_signal).await;
            self.runs.cancel().await;
            // The last answers are still on their way out.
            tokio::time::sleep(Duration::from_millis(50)).await;
            self.close.cancel();
            tokio::time::sleep(Duration::from_secs(1)).await;
        };
        let result = tokio::select! { result = serving => result, () = winding_up => Ok(()) };
        self.runs.cancel().await;
        for served in environments() {
            self.console.warn_all(served.runtime().shut_down().await);
        }
        result
    }
}
