//! Finds the checks that name a tool which does not exist, and so would always pass or always fail.

use indexmap::{IndexMap, IndexSet};

use super::case::Test;
use super::suite::Suite;
use crate::environment::Diagnostic;
use crate::environment::card::{Action, Kind, Member};
use crate::runtime::{Conversation, inspect};
use crate::spelling::suggest;

impl Suite {
    /// A warning for each tool that a check names and no agent has. If any check is on tools, this
    /// starts the agents' servers.
    pub async fn unknown_tools(&self, conversation: &Conversation) -> Vec<Diagnostic> {
        let mut globs = IndexMap::new();
        for expectation in self.cases.iter().flat_map(|case| case.expectations()) {
            if let Test::Run(check) = &expectation.test {
                globs.extend(check.tool_names().map(|glob| (glob.pattern(), glob)));
            }
        }
        if globs.is_empty() {
            return Vec::new();
        }
        let Ok(root) = conversation.environment().cards.get(&self.agent) else { return Vec::new() };
        let Some(tools) = tools_within(&root, conversation).await else { return Vec::new() };
        globs.retain(|_, glob| !tools.iter().any(|tool| glob.matches(tool)));
        let warning = |name: &str| {
            let help = if tools.is_empty() {
                format!("`{}` has no tools", root.name)
            } else {
                suggest(name, tools.iter().map(String::as_str))
            };
            let message = format!(
                "a check names the tool `{name}`, which no agent is offered, so it tests nothing"
            );
            Diagnostic::new(message).help(help).into_warning()
        };
        globs.into_keys().map(warning).collect()
    }
}

/// The tools that a run of `root` could call. `None` if some cannot be listed: a provider runs
/// them, or their server is broken, which the run itself will report.
async fn tools_within(root: &Member, conversation: &Conversation) -> Option<IndexSet<String>> {
    let mut tools = IndexSet::new();
    for card in root.reachable() {
        if let Kind::Chain(chain) = &card.kind {
            for step in chain.all_steps() {
                if let Action::Tool(tool) = &step.action {
                    tools.insert(tool.full_name());
                }
            }
        }
        let Some(agent) = card.agent() else { continue };
        if agent.servers.iter().any(|server| server.is_hosted()) {
            return None;
        }
        let specs = inspect::tool_specs(conversation, &card).await.ok()?;
        tools.extend(specs.into_iter().map(|spec| spec.name));
        tools.extend(card.members().iter().map(|(_, member)| format!("agent__{}", member.name)));
    }
    Some(tools)
}
