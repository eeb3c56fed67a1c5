//! The fields of a card that talks to a model.

use std::io;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;
use serde_json::Value;

use super::Member;
use super::linker::Linker;
use crate::environment::fields::{Fields, FromNode, choices};
use crate::environment::knowledge::KnowledgeSource;
use crate::environment::params::{INTERNAL_PARAMS, Params};
use crate::environment::plugin::UserCommand;
use crate::environment::policy::Glob;
use crate::environment::python::Python;
use crate::environment::schema::Schema;
use crate::environment::server::ServerSpec;
use crate::environment::template::Template;
use crate::environment::yaml::Node;
use crate::environment::{Diagnostic, Spanned, paths};
use crate::message::{JsonObject, Message, prompt_file};
use crate::spelling::{nearest, suggest};

/// The settings of an agent, or of the model behind a router or a planner.
#[derive(Clone, Debug, Default)]
pub struct Agent {
    pub model: Option<Spanned<String>>,
    pub fallback_models: Option<Vec<Spanned<String>>>,
    pub api_key: Option<String>,
    pub params: Params,
    pub use_history: bool,
    pub trim_tool_history: bool,
    /// Turns that every conversation with this agent begins with.
    pub messages: Vec<Arc<Message>>,
    /// Values for the instruction's `{{placeholders}}`.
    pub variables: IndexMap<String, String>,
    pub output_schema: Option<Schema>,
    /// The arguments that this agent takes when another calls it as a tool.
    pub tool_input_schema: Option<Schema>,
    pub max_iterations: Option<NonZeroUsize>,
    pub tool_result_mode: ToolResultMode,
    pub mcp_metadata: JsonObject,
    pub servers: Vec<Arc<ServerSpec>>,
    pub tools: Filter,
    pub tool_search: ToolSearch,
    pub resources: Filter,
    pub prompts: Filter,
    pub delegation: Delegation,
    /// Its `type` is `smart`.
    pub smart: bool,
    /// It has the `subagent` tool.
    pub subagents: bool,
    pub subagent_model: Option<Spanned<String>>,
    /// It has the `slash_command` and `get_resource` tools.
    pub harness_tools: bool,
    pub human_input: bool,
    pub shell: bool,
    /// Which tools a shell comes with. `None` is the usual ones.
    pub shell_tools: Option<Vec<ShellTool>>,
    pub cwd: Option<Spanned<String>>,
    /// `None` means the environment's skills.
    pub skills: Option<Vec<Spanned<String>>>,
    pub knowledge: Vec<KnowledgeSource>,
    pub memory: bool,
    pub python: Python,
    pub commands: Vec<UserCommand>,
    /// A hook's `scope` and `when` select agents by these three.
    pub hook_scopes: Vec<String>,
    pub tags: Vec<String>,
    pub metadata: JsonObject,
}

/// For each server that is listed, the names that the agent may use. Others are not restricted.
#[derive(Clone, Debug, Default)]
pub struct Filter(IndexMap<String, Vec<Glob>>);

impl Filter {
    pub fn allows(&self, server: &str, name: &str) -> bool {
        self.0.get(server).is_none_or(|globs| globs.iter().any(|glob| glob.matches(name)))
    }

    /// The server's patterns that match none of `names`.
    pub fn unmatched(&self, server: &str, names: &[&str]) -> Vec<&str> {
        let globs = self.0.get(server).into_iter().flatten();
        let unmatched = globs.filter(|glob| !names.iter().any(|name| glob.matches(name)));
        unmatched.map(Glob::pattern).collect()
    }

    /// `None` if the server is not restricted.
    pub fn patterns(&self, server: &str) -> Option<Vec<&str>> {
        self.0.get(server).map(|globs| globs.iter().map(Glob::pattern).collect())
    }

    fn read(fields: &Fields, key: &'static str, servers: &[Arc<ServerSpec>]) -> Self {
        let names: Vec<_> = servers.iter().map(|server| server.name.as_str()).collect();
        for (server, entry) in fields.entries(key) {
            if names.contains(&server) {
                continue;
            }
            // A misspelling here would leave the real server unfiltered.
            let message = format!("`{server}` is not one of this card's servers");
            fields.problems.add(match nearest(server, names.iter().copied()) {
                Some(near) => entry.key.error(message).help(format!("did you mean `{near}`?")),
                None => entry.key.warning(message),
            });
        }
        // `entries` has already reported anything but a map.
        if fields.node(key).is_some_and(Node::is_map) {
            Self(fields.or_default(key))
        } else {
            Self::default()
        }
    }
}

/// One of the tools that come with `shell`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ShellTool {
    /// `execute`, and with it `process`.
    Execute,
    Read,
    Write,
    Edit,
    Search,
}
choices!(ShellTool {
    "execute" => Self::Execute, "read_text_file" => Self::Read, "write_text_file" => Self::Write,
    "edit_file" => Self::Edit, "search_files" => Self::Search,
});

/// Whether the model searches for its MCP tools, instead of being sent them all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ToolSearch {
    #[default]
    Auto,
    On,
    Off,
}
choices!(ToolSearch { "auto" => Self::Auto, "true" => Self::On, "false" => Self::Off });

impl ToolSearch {
    /// Whether an agent that has this many tools searches.
    pub fn applies_to(self, tools: usize) -> bool {
        match self {
            Self::Auto => tools > 100,
            Self::On => true,
            Self::Off => false,
        }
    }
}

/// Other agents that this one may call as tools.
#[derive(Clone, Debug, Default)]
pub struct Delegation {
    pub agents: Vec<Member>,
    pub max_parallel: Option<NonZeroUsize>,
    pub timeout: Option<Duration>,
    pub history_source: HistorySource,
    pub merge_target: MergeTarget,
}

/// The history that an agent starts with when it is called as a tool.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum HistorySource {
    #[default]
    None,
    Messages,
    Child,
    Orchestrator,
}
choices!(HistorySource {
    "none" => Self::None, "messages" => Self::Messages, "child" => Self::Child, "orchestrator" => Self::Orchestrator,
});

/// Whose history gets the turns of an agent that was called as a tool.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum MergeTarget {
    #[default]
    None,
    Child,
    Orchestrator,
}
choices!(MergeTarget { "none" => Self::None, "child" => Self::Child, "orchestrator" => Self::Orchestrator });

/// What becomes of the results of an agent's tool calls.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ToolResultMode {
    /// The model reads the results and writes the answer.
    #[default]
    Postprocess,
    /// The results are the answer.
    Passthrough,
    /// A calling agent chooses for each call.
    Selectable,
}
choices!(ToolResultMode {
    "postprocess" => Self::Postprocess, "passthrough" => Self::Passthrough, "selectable" => Self::Selectable,
});

impl Agent {
    /// Whether its shell, if it has one, comes with `tool`.
    pub fn has_shell_tool(&self, tool: ShellTool) -> bool {
        match &self.shell_tools {
            Some(tools) => tools.contains(&tool),
            // With `execute`, grep does the job better.
            None => tool != ShellTool::Search,
        }
    }

    /// Reads a card of type `smart`: an agent whose subagents and harness tools are on by default.
    pub(super) fn read_smart(fields: &Fields, linker: &Linker, instruction: &mut Template) -> Self {
        Self { smart: true, subagents: true, harness_tools: true, ..Self::default() }
            .with_agent_fields(fields, linker, instruction)
    }

    /// Reads a card of type `agent`.
    pub(super) fn read(fields: &Fields, linker: &Linker, instruction: &mut Template) -> Self {
        Self::default().with_agent_fields(fields, linker, instruction)
    }

    /// Reads the model settings of a router or a planner, which keep no history by default.
    pub(super) fn read_coordinator(
        fields: &Fields,
        linker: &Linker,
        instruction: &mut Template,
    ) -> Self {
        Self::default().with_shared_fields(fields, linker, instruction)
    }

    /// Reads an agent's fields over the defaults in `self`.
    fn with_agent_fields(
        self,
        fields: &Fields,
        linker: &Linker,
        instruction: &mut Template,
    ) -> Self {
        fields.ignore(&["max_display_instances"]);
        let has_marker = take_subagent_marker(instruction);
        let mut agent =
            Self { use_history: true, ..self }.with_shared_fields(fields, linker, instruction);
        if instruction.text.is_empty() {
            *instruction = Template::new(include_str!("default_instruction.md").trim_end());
        }

        agent.subagents = fields.get("subagents").unwrap_or(agent.subagents || has_marker);
        agent.subagent_model = fields.get("subagent_model");
        agent.harness_tools = fields.get("harness_tools").unwrap_or(agent.harness_tools);
        agent.trim_tool_history = fields.or_default("trim_tool_history");
        agent.output_schema = fields.get("output_schema").or(agent.output_schema);
        agent.tool_input_schema = fields.get("tool_input_schema");
        agent.shell_tools = fields.get("shell_tools");
        let names_shell_tools = agent.shell_tools.as_ref().is_some_and(|tools| !tools.is_empty());
        agent.shell = fields.get("shell").unwrap_or(names_shell_tools);
        agent.cwd = fields.get("cwd");
        agent.skills = fields.get("skills");
        agent.delegation = Delegation {
            agents: linker.members(fields, "agents"),
            max_parallel: fields.get("max_parallel"),
            timeout: fields.get("child_timeout_sec"),
            history_source: fields.or_default("history_source"),
            merge_target: fields.or_default("history_merge_target"),
        };
        agent.python = Python::read(fields);
        agent.commands = UserCommand::read_all(fields);
        let sources: Vec<Spanned<String>> = fields.or_default("knowledge");
        let read =
            |source| fields.problems.ok_or_record(KnowledgeSource::read(source, linker.paths));
        agent.knowledge = sources.iter().filter_map(read).collect();
        agent.memory = fields.or_default("memory");
        if !cfg!(feature = "knowledge") {
            for (key, is_used) in [("knowledge", !sources.is_empty()), ("memory", agent.memory)] {
                if is_used && let Some(node) = fields.node(key) {
                    let error = format!("`{key}` needs fa's Cargo feature `knowledge`");
                    let help = "turn it on in this program's Cargo.toml, or remove the field";
                    fields.problems.add(node.location.error(error).help(help));
                }
            }
        }
        agent
    }

    /// Reads what routers and planners share with agents.
    fn with_shared_fields(
        self,
        fields: &Fields,
        linker: &Linker,
        instruction: &mut Template,
    ) -> Self {
        // Every run is journaled, which covers what a trajectory would hold.
        fields.ignore(&["save_trajectory"]);
        let servers = read_servers(fields, linker);
        let mut agent = Self {
            model: fields.get("model"),
            fallback_models: fields.get("fallback_models"),
            api_key: fields.get("api_key"),
            messages: read_messages(fields, linker, instruction),
            variables: fields.or_default("variables"),
            tools: Filter::read(fields, "tools", &servers),
            tool_search: fields.or_default("tool_search"),
            resources: Filter::read(fields, "resources", &servers),
            prompts: Filter::read(fields, "prompts", &servers),
            human_input: fields.or_default("human_input"),
            hook_scopes: fields.or_default("hook_scopes"),
            tags: fields.or_default("tags"),
            metadata: fields.or_default("metadata"),
            skills: Some(Vec::new()),
            servers,
            ..self
        };
        fields.section("request_params", |request| agent.read_request_params(request));
        agent.use_history = fields.get("use_history").unwrap_or(agent.use_history);
        agent
    }

    fn read_request_params(&mut self, fields: &Fields) {
        fields.ignore(&INTERNAL_PARAMS);
        // fast-agent overwrites the first two with the card's own, and sends the rest nowhere.
        fields.ignore(&[
            "system_prompt",
            "systemPrompt",
            "metadata",
            "modelPreferences",
            "includeContext",
        ]);
        fields.deny_unsupported(&["template_vars"]);
        self.params = Params::read(fields);
        self.model = self.model.take().or(fields.get("model"));
        self.use_history =
            fields.get_any(&["use_history", "useHistory"]).unwrap_or(self.use_history);
        self.max_iterations = fields.get_any(&["max_iterations", "maxIterations"]);
        self.tool_result_mode =
            fields.get_any(&["tool_result_mode", "toolResultMode"]).unwrap_or_default();
        self.mcp_metadata = fields.get_any(&["mcp_metadata", "mcpMetadata"]).unwrap_or_default();
        let format: Option<ResponseFormat> =
            fields.get_any(&["response_format", "responseFormat", "structured_schema"]);
        self.output_schema = format.and_then(|ResponseFormat(schema)| schema);
    }
}

/// OpenAI's `response_format`, or a bare schema.
struct ResponseFormat(Option<Schema>);

impl FromNode for ResponseFormat {
    fn from_node(node: &Node) -> Result<Self, Diagnostic> {
        let format = Value::from_node(node)?;
        let schema = match format["type"].as_str() {
            Some("text") => return Ok(Self(None)),
            Some("json_object") => serde_json::json!({"type": "object"}),
            Some("json_schema") => format.get("json_schema").unwrap_or(&format)["schema"].clone(),
            _ => format,
        };
        Schema::new(schema).map(|schema| Self(Some(schema))).map_err(|why| node.location.error(why))
    }
}

/// The config's servers that the card names in `servers`, then its own from `mcp_connect`.
fn read_servers(fields: &Fields, linker: &Linker) -> Vec<Arc<ServerSpec>> {
    let mut servers = Vec::new();
    for name in fields.or_default::<Vec<Spanned<String>>>("servers") {
        servers.extend(fields.problems.ok_or_record(configured_server(&name, linker)));
    }
    let entries: Vec<_> = match fields.node("mcp_connect") {
        // A map is keyed by name, unless it is a single server.
        Some(node) if node.is_map() && node.get("target").is_none() => {
            let named = fields.entries("mcp_connect").into_iter();
            named.map(|(name, entry)| (Some(name), &entry.node)).collect()
        }
        _ => fields.items("mcp_connect").iter().map(|node| (None, node)).collect(),
    };
    for (name, node) in entries {
        let server = ServerSpec::read(name, node, &linker.config.server_defaults, fields);
        servers.extend(server.map(Arc::new));
    }
    without_duplicates(servers, fields)
}

fn configured_server(
    Spanned { value: name, location }: &Spanned<String>,
    linker: &Linker,
) -> Result<Arc<ServerSpec>, Diagnostic> {
    let configured = &linker.config.servers;
    match configured.get(name) {
        Some(Err(_)) if linker.options.offline => Ok(Arc::new(ServerSpec::unreachable(name))),
        Some(server) => server.clone(),
        None => {
            let error =
                location.error(format!("there is no MCP server named `{name}` in the config"));
            Err(error.help(suggest(name, configured.keys().map(String::as_str))))
        }
    }
}

/// A server may be given twice, but two different ones may not share a name.
fn without_duplicates(servers: Vec<Arc<ServerSpec>>, fields: &Fields) -> Vec<Arc<ServerSpec>> {
    let mut distinct: Vec<Arc<ServerSpec>> = Vec::new();
    for server in servers {
        match distinct.iter().find(|earlier| earlier.name == server.name) {
            None => distinct.push(server),
            Some(earlier) if earlier.settings == server.settings => {}
            Some(_) => {
                let error = server
                    .location()
                    .error(format!("two servers of this card are named `{}`", server.name));
                fields.problems.add(error.help("give this one a `name` of its own"));
            }
        }
    }
    distinct
}

/// History files, then any `---USER` sections, which older cards have in their body.
fn read_messages(
    fields: &Fields,
    linker: &Linker,
    instruction: &mut Template,
) -> Vec<Arc<Message>> {
    let folder = fields.location.file().and_then(Path::parent).unwrap_or(&linker.paths.workspace);
    // A card given by --card may live anywhere, with its files beside it.
    let guard = |path: &Path| -> io::Result<PathBuf> {
        let real = paths::real_path(path);
        if real.starts_with(paths::real_path(folder)) {
            Ok(real)
        } else {
            linker.paths.confine(path).map_err(io::Error::other)
        }
    };
    let mut messages = Vec::new();
    for Spanned { value, location } in fields.or_default::<Vec<Spanned<String>>>("messages") {
        let loaded = match guard(&paths::resolve(folder, value)) {
            Ok(file) => {
                let mut warn =
                    |warning| fields.problems.add(Diagnostic::file_warning(&file, warning));
                prompt_file::load(&file, &guard, &mut warn)
            }
            Err(refusal) => Err(refusal.into()),
        };
        let loaded = loaded.map_err(|why| {
            location.error(why).help("paths in `messages` are relative to the card")
        });
        messages.extend(fields.problems.ok_or_record(loaded).unwrap_or_default());
    }
    if let Some(start) = prompt_file::first_marker(&instruction.text) {
        let mut warn = |warning: String| fields.problems.add(instruction.location.warning(warning));
        let parsed = prompt_file::parse(&instruction.text[start..], folder, &guard, &mut warn);
        let parsed = parsed.map_err(|why| instruction.location.error(why));
        messages.extend(fields.problems.ok_or_record(parsed).unwrap_or_default());
        instruction.text.truncate(instruction.text[..start].trim_end().len());
    }
    messages.into_iter().map(Arc::new).collect()
}

/// fast-agent also turns subagents on by a line in the instruction, which the model never sees.
fn take_subagent_marker(instruction: &mut Template) -> bool {
    const MARKER: &str = "fast-agent-subagents";
    let is_marker = |line: &&str| {
        line.trim().trim_start_matches("<!--").trim_end_matches("-->").trim() == MARKER
    };
    let found =
        instruction.text.contains(MARKER) && instruction.text.lines().any(|line| is_marker(&line));
    if found {
        instruction.text =
            instruction.text.lines().filter(|line| !is_marker(line)).collect::<Vec<_>>().join("\n");
    }
    found
}
