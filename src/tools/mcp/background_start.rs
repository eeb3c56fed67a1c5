//! Servers that start in the background, while the model is called with their cached tools.

use std::sync::Arc;

use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use tokio_util::task::AbortOnDropHandle;

use super::{McpServer, ServerError, ServerManifest, ServerStatus};

/// The servers that one run did not wait for. Dropping it abandons their starts.
#[derive(Default)]
pub struct StartingServers(Vec<Start>);

struct Start {
    server: Arc<McpServer>,
    cached: ServerManifest,
    outcome: Shared<BoxFuture<'static, Result<(), ServerError>>>,
}

impl StartingServers {
    /// Returns false, and starts nothing, if the server is running or its tools are not cached.
    pub async fn start_if_cached(&mut self, server: &Arc<McpServer>) -> bool {
        if !matches!(server.status(), ServerStatus::Stopped | ServerStatus::Starting) {
            return false;
        }
        let Some(cached) = server.cached_offer().await else { return false };
        let starting = server.clone();
        let task = AbortOnDropHandle::new(tokio::spawn(async move {
            let listed = starting.tools().await;
            if listed.is_err() {
                // The next run then finds this out before it spends anything.
                starting.clear_cached_offer().await;
            }
            listed.map(drop)
        }));
        let name = server.spec.name.clone();
        let outcome = task.map(move |joined| {
            joined.map_err(|error| ServerError { server: name, problem: error.to_string() })?
        });
        self.0.push(Start { server: server.clone(), cached, outcome: outcome.boxed().shared() });
        true
    }

    /// What `server` offers now, or what it offered last time if it has yet to start.
    pub async fn offer_of(&self, server: &Arc<McpServer>) -> Result<ServerManifest, ServerError> {
        if let Some(start) = self.start_of(server) {
            match start.outcome.clone().now_or_never() {
                Some(outcome) => outcome?,
                None => return Ok(start.cached.clone()),
            }
        }
        server.offer().await
    }

    /// Fails if a server is known by now not to start.
    pub fn check(&self) -> Result<(), ServerError> {
        self.0.iter().try_for_each(|start| start.outcome.clone().now_or_never().unwrap_or(Ok(())))
    }

    pub async fn wait_for(&self, server: &Arc<McpServer>) -> Result<(), ServerError> {
        match self.start_of(server) {
            Some(start) => start.outcome.clone().await,
            None => Ok(()),
        }
    }

    pub async fn wait_for_all(&self) -> Result<(), ServerError> {
        for start in &self.0 {
            start.outcome.clone().await?;
        }
        Ok(())
    }

    /// Whether `offer` came from the cache, and not from `server` in this run.
    pub fn is_cached(&self, server: &Arc<McpServer>, offer: &ServerManifest) -> bool {
        let start = self.start_of(server);
        start.is_some_and(|start| Arc::ptr_eq(&start.cached.tools, &offer.tools))
    }

    fn start_of(&self, server: &Arc<McpServer>) -> Option<&Start> {
        self.0.iter().find(|start| Arc::ptr_eq(&start.server, server))
    }
}
