//! The tools that one agent is offered, and the table that routes its calls.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

use indexmap::IndexMap;

use super::delegate::Child;
use super::get_resource::GetResource;
use crate::environment::card::ShellTool;
use crate::message::{Arguments, ToolCall, ToolSpec};
use crate::runtime::failure::Result;
use crate::runtime::prepare::PreparedAgent;
use crate::runtime::services::Services;
use crate::spelling::suggest;
use crate::tools::ask::AskHuman;
use crate::tools::background::ProcessTool;
use crate::tools::execute::Execute;
use crate::tools::files::{EditFile, ReadFile, SearchFiles, WriteFile};
use crate::tools::mcp::search::{self, CALL_TOOL, CallTool, FindTools};
use crate::tools::mcp::{
    McpServer, McpTool, ServerManifest, ServerStatus, StartingServers, ToolInfo,
};
use crate::tools::python::PythonTool;
use crate::tools::skills::ReadSkill;
use crate::tools::{Tool, names, repair_arguments};

/// Where a call goes.
pub enum Route {
    Tool(Box<dyn Tool>),
    Agent(Child),
}

/// One agent's tools, as they were when they were last listed.
pub struct Toolbox {
    /// Keyed by the name that the model sees. A tool that is not here cannot be called.
    table: IndexMap<String, (ToolSpec, Route)>,
    /// The server of each MCP tool, by the same names.
    servers: HashMap<String, Arc<McpServer>>,
    /// What each server offered when the table was made.
    listed: Vec<(Arc<McpServer>, ServerManifest)>,
    /// The MCP tools are not declared, and the model searches for them.
    is_searched: bool,
    /// A call to `call_tool` stands for a call to the tool that it names.
    unwraps_calls: bool,
}

impl Toolbox {
    /// Only the tools that need neither a server nor Python, for a replay.
    pub fn offline(services: &Services, prepared: &Arc<PreparedAgent>) -> Self {
        Self::of(prepared, own_routes(services, prepared), Vec::new())
    }

    /// All of the agent's tools. A server that is `starting` has those that it had last time.
    pub async fn connected(
        services: &Services,
        prepared: &Arc<PreparedAgent>,
        starting: &StartingServers,
    ) -> Result<Self> {
        let agent = &prepared.agent;
        let mut routes = own_routes(services, prepared);
        for tool in &agent.python.tools {
            let described = PythonTool::new(&services.runtime.python().process, tool)
                .await
                .map_err(|why| tool.entrypoint.location.error(why.to_string()))?;
            routes.push(Route::Tool(Box::new(described)));
        }
        let mut listed = Vec::new();
        for server in &prepared.servers {
            let offer = starting.offer_of(server).await?;
            if !starting.is_cached(server, &offer) {
                warn_of_unmatched_filters(services, prepared, &server.spec.name, &offer.tools);
            }
            listed.push((server.clone(), offer));
        }
        Ok(Self::of(prepared, routes, listed))
    }

    /// `routes` come first, so that a server's tool can never take one's name.
    fn of(
        prepared: &PreparedAgent,
        mut routes: Vec<Route>,
        listed: Vec<(Arc<McpServer>, ServerManifest)>,
    ) -> Self {
        let agent = &prepared.agent;
        let own_tools = routes.len();
        let mut servers = Vec::new();
        for (server, offer) in &listed {
            let is_allowed = |info: &&ToolInfo| agent.tools.allows(&server.spec.name, &info.name);
            for info in offer.tools.iter().filter(is_allowed) {
                routes.push(Route::Tool(Box::new(McpTool {
                    server: server.clone(),
                    info: info.clone(),
                    meta: agent.mcp_metadata.clone(),
                })));
                servers.push(server.clone());
            }
        }
        let specs = routes.iter().map(|route| match route {
            Route::Tool(tool) => tool.spec(),
            Route::Agent(child) => child.spec(),
        });
        let specs: Vec<_> = specs.collect();
        let names =
            names::legalize(&specs.iter().map(|spec| spec.name.clone()).collect::<Vec<_>>());
        let servers = names[own_tools..].iter().cloned().zip(servers).collect();
        let table = names.into_iter().zip(specs.into_iter().zip(routes)).collect();
        let mut toolbox = Self { table, servers, listed, is_searched: false, unwraps_calls: false };
        // A replay has no servers' tools to count, and a resume may have fewer than there were.
        toolbox.unwraps_calls = !prepared.servers.is_empty()
            && agent.tool_search.applies_to(usize::MAX)
            && toolbox.route(CALL_TOOL).is_err();
        if !toolbox.servers.is_empty() && agent.tool_search.applies_to(toolbox.table.len()) {
            toolbox.add_search();
        }
        toolbox
    }

    /// Puts `find_tools` and `call_tool` in place of the MCP tools, unless their names are taken.
    fn add_search(&mut self) {
        let mut tools = self.all_specs();
        tools.retain(|tool| self.servers.contains_key(&tool.name));
        let servers = self.listed.iter().map(|(server, _)| server.spec.name.clone()).collect();
        let stand_ins: [Box<dyn Tool>; 2] =
            [Box::new(FindTools { servers, tools }), Box::new(CallTool)];
        if stand_ins.iter().any(|tool| self.table.contains_key(&tool.spec().name)) {
            return;
        }
        for tool in stand_ins {
            self.table.insert(tool.spec().name, (tool.spec(), Route::Tool(tool)));
        }
        self.is_searched = true;
        self.unwraps_calls = true;
    }

    /// Waits for the servers that `calls` go to. Returns whether any was listed from memory.
    pub async fn wait_for_servers(
        &self,
        calls: impl Iterator<Item = &ToolCall>,
        starting: &StartingServers,
    ) -> Result<bool> {
        starting.check()?;
        let mut was_remembered = false;
        for call in calls {
            let call = self.unwrap_call(call);
            let Some(server) = self.name_for(&call.name).and_then(|name| self.servers.get(name))
            else {
                continue;
            };
            starting.wait_for(server).await?;
            let mut offers = self.listed.iter().filter(|(listed, _)| Arc::ptr_eq(listed, server));
            was_remembered |= offers.any(|(_, offer)| starting.is_cached(server, offer));
        }
        Ok(was_remembered)
    }

    /// Waits for all its servers, and names those whose remembered offers were out of date.
    pub async fn outdated_servers(&self, starting: &StartingServers) -> Result<Vec<&str>> {
        let mut outdated = Vec::new();
        for (server, offer) in &self.listed {
            if starting.is_cached(server, offer) {
                starting.wait_for(server).await?;
                if server.offer().await? != *offer {
                    outdated.push(server.spec.name.as_str());
                }
            }
        }
        Ok(outdated)
    }

    /// Whether a server's tools have changed. One that is down keeps its old list: its next call
    /// will try to start it, and tell the model if that fails.
    pub async fn is_stale(&self) -> bool {
        for (server, known) in
            self.listed.iter().filter(|(server, _)| server.status() == ServerStatus::Ready)
        {
            if server.tools().await.is_ok_and(|tools| !Arc::ptr_eq(&tools, &known.tools)) {
                return true;
            }
        }
        false
    }

    /// The tools that are declared to the model.
    pub fn specs(&self) -> Vec<ToolSpec> {
        let mut specs = self.all_specs();
        specs.retain(|spec| !(self.is_searched && self.servers.contains_key(&spec.name)));
        specs
    }

    /// Those, and the ones that it must search for.
    pub fn all_specs(&self) -> Vec<ToolSpec> {
        self.table
            .iter()
            .map(|(name, (spec, _))| ToolSpec { name: name.clone(), ..spec.clone() })
            .collect()
    }

    /// The call itself, or the one that it makes through `call_tool`.
    pub fn unwrap_call<'a>(&self, call: &'a ToolCall) -> Cow<'a, ToolCall> {
        match search::unwrap_call(call) {
            Some(inner) if self.unwraps_calls => Cow::Owned(inner),
            _ => Cow::Borrowed(call),
        }
    }

    /// The call as it will be made: with its tool's own name, and its arguments repaired.
    pub fn resolve(&self, call: &ToolCall) -> ToolCall {
        let mut call = self.unwrap_call(call).into_owned();
        let spec = match self.route(&call.name) {
            Ok(Route::Tool(tool)) => {
                if let Arguments::Object(arguments) = &mut call.arguments {
                    repair_arguments(&**tool, arguments);
                }
                tool.spec()
            }
            Ok(Route::Agent(child)) => {
                call = child.repaired(&call);
                child.spec()
            }
            Err(_) => return call,
        };
        call.name = names::offered(&call.name, &spec.name);
        call
    }

    /// The table's name for what a model called. Another name is taken if it can mean only one tool.
    fn name_for(&self, called: &str) -> Option<&str> {
        if let Some((name, _)) = self.table.get_key_value(called) {
            return Some(name);
        }
        let mut matching =
            self.table.iter().filter(|(_, (spec, _))| names::can_mean(called, &spec.name));
        match (matching.next(), matching.next()) {
            (Some((only, _)), None) => Some(only),
            _ => None,
        }
    }

    /// Where a call of `name` goes, or what to tell the model if it has no such tool.
    pub fn route(&self, name: &str) -> std::result::Result<&Route, String> {
        if let Some(name) = self.name_for(name) {
            let (_, route) = &self.table[name];
            return Ok(route);
        }
        if self.is_searched {
            return Err(format!("There is no tool named `{name}`. Search with `find_tools`."));
        }
        if self.table.is_empty() {
            return Err(format!("There is no tool named `{name}`. You have no tools."));
        }
        let suggestion = suggest(name, self.table.keys().map(String::as_str));
        Err(format!("There is no tool named `{name}`; {suggestion}"))
    }
}

/// Whether the agent has any tool, or any Python that could call one.
pub fn has_tools(services: &Services, prepared: &Arc<PreparedAgent>) -> bool {
    !built_in(services, prepared).is_empty()
        || !prepared.servers.is_empty()
        || prepared.agent.python.entrypoints().next().is_some()
        || !prepared.agent.delegation.agents.is_empty()
        || prepared.agent.subagents
}

fn warn_of_unmatched_filters(
    services: &Services,
    prepared: &PreparedAgent,
    server: &str,
    tools: &[ToolInfo],
) {
    let names: Vec<_> = tools.iter().map(|tool| tool.name.as_str()).collect();
    for pattern in prepared.agent.tools.unmatched(server, &names) {
        let warning = format!(
            "`{}`: `{pattern}` under `tools` matches no tool of the MCP server `{server}`; {}",
            prepared.card.name,
            suggest(pattern, names.iter().copied())
        );
        services.warn_once(warning);
    }
}

/// The agent's children and fa's own tools.
fn own_routes(services: &Services, prepared: &Arc<PreparedAgent>) -> Vec<Route> {
    let agent = &prepared.agent;
    let mut routes = Vec::new();
    for card in &agent.delegation.agents {
        routes.push(Route::Agent(Child::Card(card.clone())));
    }
    if agent.subagents {
        let model_is_fixed = agent.subagent_model.is_some();
        routes.push(Route::Agent(Child::Subagent { model_is_fixed }));
    }
    routes.extend(built_in(services, prepared).into_iter().map(Route::Tool));
    routes
}

fn built_in(services: &Services, prepared: &Arc<PreparedAgent>) -> Vec<Box<dyn Tool>> {
    let mut tools: Vec<Box<dyn Tool>> = Vec::new();
    if let Some(shell) = &prepared.shell {
        let has = |tool| prepared.agent.has_shell_tool(tool);
        if has(ShellTool::Execute) {
            tools.push(Box::new(Execute(shell.clone())));
            tools.push(Box::new(ProcessTool {
                shell: shell.clone(),
                processes: services.background_processes.clone(),
            }));
        }
        if has(ShellTool::Read) && shell.settings.read_tool {
            tools.push(Box::new(ReadFile(shell.clone())));
        }
        if has(ShellTool::Search) {
            tools.push(Box::new(SearchFiles(shell.clone())));
        }
        if has(ShellTool::Write) && shell.settings.write_tools {
            tools.push(Box::new(WriteFile(shell.clone())));
        }
        if has(ShellTool::Edit) && shell.settings.write_tools {
            tools.push(Box::new(EditFile(shell.clone())));
        }
    }
    for (_, tool) in
        services.runtime.extensions().tools.iter().filter(|(agent, _)| *agent == prepared.card.name)
    {
        tools.push(Box::new(tool.clone()));
    }
    if !prepared.skills.is_empty() {
        tools.push(Box::new(ReadSkill(prepared.skills.clone())));
    }
    #[cfg(feature = "knowledge")]
    {
        use crate::knowledge::Memories;
        use crate::tools::knowledge::{Recall, Remember, SearchKnowledge};

        if let Some(knowledge) = &prepared.knowledge {
            tools.push(Box::new(SearchKnowledge(knowledge.clone())));
        }
        if prepared.agent.memory {
            let memories = Memories::of(&prepared.card.name, &services.environment().paths);
            tools.push(Box::new(Remember(memories.clone(), services.runtime.secrets().clone())));
            tools.push(Box::new(Recall(memories)));
        }
    }
    if prepared.agent.human_input {
        tools.push(Box::new(AskHuman { agent: prepared.card.name.clone() }));
    }
    if prepared.agent.harness_tools {
        let slash_command = services.runtime.extensions().slash_command;
        tools.push(slash_command(services.clone(), prepared.card.clone()));
        tools.push(Box::new(GetResource(prepared.clone())));
    }
    tools
}

/// The instruction, with what its servers say about themselves.
pub fn system_prompt(prepared: &PreparedAgent, toolbox: &Toolbox) -> String {
    if !prepared.instruction.mentions_servers() {
        return prepared.instruction.render("");
    }
    let mut sections = Vec::new();
    for (server, offer) in &toolbox.listed {
        if let Some(text) = &offer.instructions {
            let name = &server.spec.name;
            sections.push(format!(
                "The MCP server `{name}`, whose tools begin with `{}__`, says:\n{}",
                names::clean(name),
                text.trim()
            ));
        }
    }
    prepared.instruction.render(&sections.join("\n\n"))
}
