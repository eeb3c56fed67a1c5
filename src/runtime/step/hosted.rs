//! Guards the MCP servers that a provider runs.
//!
//! fa learns of their calls only once they are made, so nothing can be refused or asked about then.
//! Whatever would have to stop such a call stops the request that offers the server instead.

use super::Step;
use crate::environment::hook::HookEvent;
use crate::environment::hosted::HostedServer;
use crate::environment::policy::Rule;
use crate::runtime::FailureKind;
use crate::runtime::failure::Result;
use crate::tools::names::clean;
use crate::tools::permissions::PermissionMode;

impl Step {
    /// A request that fails in a provider's batch is sent again, whatever calls it had made, so one
    /// that offers `servers` stays out.
    pub(super) fn may_batch(&self, servers: &[HostedServer]) -> bool {
        let services = self.services();
        if !servers.is_empty()
            && services.batcher_handle.as_deref().is_some_and(|handle| handle.sends_batches())
        {
            let warning =
                "an agent whose provider runs an MCP server is called at once, at full price";
            services.warn_once(warning.into());
        }
        servers.is_empty()
    }

    /// Fails if a rule or the permission mode could forbid a call to one of `servers`.
    pub(super) fn check_hosted(&self, servers: &[HostedServer]) -> Result<()> {
        let services = self.services();
        let config = &services.environment().config;
        for server in servers {
            if services.permission_mode() == PermissionMode::ReadOnly {
                let why = format!(
                    "read-only mode cannot be applied to the server `{}`, which the provider \
                     calls. Remove its `management: provider`, or leave that mode",
                    server.name
                );
                return Err(self.failure(FailureKind::Refused, why));
            }
            let of_cards = self.frame.lineage().map(|frame| &frame.card.permissions);
            let lists = of_cards.chain([&config.permissions]);
            let mut restrictions = lists.flat_map(|rules| rules.deny.iter().chain(&rules.ask));
            if let Some(rule) = restrictions.find(|rule| may_name(&rule.value, server)) {
                let obstacle = format!("the rule `{}`", rule.value);
                let why = format!(
                    "{obstacle} cannot be applied to the server `{}`, which the provider calls. \
                     Remove its `management: provider`, or list only the `tools` that need no rule",
                    server.name
                );
                return Err(self.failure(FailureKind::Refused, why));
            }
            let watches_tools = |event: &HookEvent| event.has_tool();
            let python = self.card().agent().map(|agent| &agent.python);
            let has_python_hook = ["before_tool_call", "after_tool_call"]
                .iter()
                .any(|name| python.is_some_and(|python| python.hook(name).is_some()));
            if has_python_hook
                || config.hooks.iter().any(|hook| hook.events.iter().any(watches_tools))
            {
                services.warn_once(format!(
                    "tool hooks do not see calls to the server `{}`, which the provider makes",
                    server.name
                ));
            }
        }
        Ok(())
    }
}

/// Whether `rule` could be about a tool of `server`. Unless the card lists them, they are unknown.
fn may_name(rule: &Rule, server: &HostedServer) -> bool {
    let Some(tools) = &server.tools else {
        let pattern = rule.tool.pattern();
        let fixed = pattern.split(['*', '?', '[', '{', '\\']).next().unwrap_or_default();
        let prefix = format!("{}__", server.name);
        return [clean(&prefix), prefix].iter().any(|prefix| {
            fixed.starts_with(prefix) || (fixed != pattern && prefix.starts_with(fixed))
        });
    };
    tools.iter().any(|tool| {
        let name = format!("{}__{tool}", server.name);
        rule.names_any(&[&name, &clean(&name)])
    })
}
