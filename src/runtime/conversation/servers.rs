//! Connects MCP servers to a conversation's agents, and disconnects them.
//!
//! This changes only the settings. A server is started when a run first needs it.

use std::sync::Arc;

use super::Conversation;
use crate::environment::card::Member;
use crate::environment::server::ServerSpec;
use crate::runtime::services::Services;
use crate::tools::mcp::McpServer;

impl Conversation {
    /// The distinct MCP servers that a run of `card` can reach.
    pub fn servers_of(&self, card: &Member) -> Vec<Arc<McpServer>> {
        self.services.servers_of(card)
    }

    /// Numbers a new server's name if `card` or the config already has another server by it.
    pub fn name_uniquely(&self, mut spec: ServerSpec, card: &Member) -> Arc<ServerSpec> {
        let mut known: Vec<_> =
            self.servers_of(card).iter().map(|server| server.spec.clone()).collect();
        known.extend(self.settings().ad_hoc_servers.values().cloned());
        known.extend(self.environment().config.servers.values().flatten().cloned());
        let wanted = spec.name.clone();
        let mut number = 0;
        while known.iter().any(|other| other.name == spec.name && other.settings != spec.settings) {
            number += 1;
            spec.name = format!("{wanted}_{number}");
        }
        Arc::new(spec)
    }

    /// Gives the server to `card`, or to all the agents of a workflow.
    pub fn connect(&mut self, card: &Member, spec: Arc<ServerSpec>) {
        self.connect_configured(card, &spec.name);
        let configured = self.environment().config.servers.get(&spec.name);
        if !matches!(configured, Some(Ok(configured)) if configured.settings == spec.settings) {
            self.services.settings.ad_hoc_servers.insert(spec.name.clone(), spec);
        }
    }

    /// The same for a server of the config.
    pub fn connect_configured(&mut self, card: &Member, server: &str) {
        self.services.settings.connect(card, server);
    }

    /// Takes the server from `card`, or from all the agents of a workflow.
    pub fn disconnect(&mut self, card: &Member, server: &str) {
        self.services.settings.disconnect(card, server);
    }

    /// Forgets each connected server that nothing defines any longer, apart from those in `keep`.
    /// Returns their names, sorted.
    pub fn drop_undefined_servers(&mut self, keep: &[String]) -> Vec<String> {
        let Services { runtime, settings, .. } = &mut self.services;
        let is_undefined = |name: &mut String| {
            !settings.ad_hoc_servers.contains_key(name)
                && !runtime.environment().config.servers.contains_key(name)
                && !keep.iter().any(|kept| kept.trim() == name)
        };
        let mut dropped = Vec::new();
        for names in settings.connected.values_mut() {
            dropped.extend(names.extract_if(.., is_undefined));
        }
        dropped.sort();
        dropped.dedup();
        dropped
    }
}
