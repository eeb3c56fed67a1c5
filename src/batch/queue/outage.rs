//! Decides how long the coordinator retries while its requests to the server fail.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::server::NatsServer;

/// How long a connected server may go on refusing requests. A disconnected one is waited for.
const RETRY_LIMIT: Duration = Duration::from_secs(30);

/// A time during which requests to the server fail.
pub struct Outage {
    since: Instant,
    /// The last thing that the user was told about it.
    warning: String,
}

impl Outage {
    pub fn begin() -> Self {
        Self { since: Instant::now(), warning: String::new() }
    }

    /// Notes another failure, and gives a warning unless the user has just had the same.
    /// Gives `error` back once it is no longer worth retrying.
    pub fn record(&mut self, server: &NatsServer, error: anyhow::Error) -> Result<Option<String>> {
        if !server.is_connected() {
            self.since = Instant::now();
        } else if self.since.elapsed() > RETRY_LIMIT {
            return Err(error);
        }
        let warning = server.describe(&error);
        if self.warning == warning {
            return Ok(None);
        }
        self.warning.clone_from(&warning);
        Ok(Some(warning))
    }
}
