//! Reads Claude Code's agent files, by translating their fields into a card's.
//!
//! An agent gets no power that its `tools` does not name. What fa lacks is warned of, or refused
//! if the agent would be less guarded without it.

use std::path::Path;

use indexmap::{IndexMap, IndexSet};

use crate::environment::config::Config;
use crate::environment::fields::{FromNode, Problems};
use crate::environment::yaml::{Entry, Node, Value};
use crate::environment::{Location, mcp_json};

/// Fields that no card has, and so mark a file as an agent for Claude Code.
const CLAUDE_CODE_ONLY_FIELDS: [&str; 7] =
    ["color", "disallowedTools", "permissionMode", "maxTurns", "mcpServers", "isolation", "effort"];
/// Tools for to-do lists, plans and tool search, whose absence is not worth a warning.
const IGNORED_TOOLS: [&str; 8] = [
    "TodoWrite",
    "TodoRead",
    "TaskCreate",
    "TaskGet",
    "TaskList",
    "TaskUpdate",
    "ExitPlanMode",
    "ToolSearch",
];

pub fn is_in_agents_folder(path: &Path) -> bool {
    path.ancestors().any(|folder| folder.ends_with(".claude/agents"))
}

/// The fields as a card's. `None` if they are not one of Claude Code's agents.
pub fn translate(fields: &Node, config: &Config, problems: &Problems) -> Option<Node> {
    let Value::Map(entries) = &fields.value else { return None };
    let is_claude_codes = fields.get("tools").is_some_and(|tools| !tools.is_map())
        || fields.get("model").is_some_and(is_inherit)
        || CLAUDE_CODE_ONLY_FIELDS.iter().any(|key| entries.contains_key(*key))
        || fields.location.file().is_some_and(is_in_agents_folder);
    if !is_claude_codes || entries.contains_key("type") {
        return None;
    }
    let card = Node { value: Value::Map(IndexMap::new()), location: fields.location.clone() };
    let mut translation = Translation { untranslated: entries.clone(), card, config, problems };
    translation.translate_servers();
    translation.translate_tools();
    translation.translate_other_fields();
    let Translation { untranslated, mut card, .. } = translation;
    let mut own = Node { value: Value::Map(untranslated), location: fields.location.clone() };
    // The file's own `deny` rules must not take the place of those from `disallowedTools`.
    let denials = |node: &Node| node.get_path(&["permissions", "deny"]).cloned();
    if let (Some(translated), Some(written)) = (denials(&card), denials(&own)) {
        let both = Value::List([translated.items(), written.items()].concat());
        let deny = Node { value: both, location: written.location };
        own.merge(Node::nested(&["permissions", "deny"], deny));
    }
    card.merge(own);
    Some(card)
}

fn is_inherit(model: &Node) -> bool {
    String::from_node(model).is_ok_and(|word| word.eq_ignore_ascii_case("inherit"))
}

/// fa's tools for one of Claude Code's.
fn shell_tools_for(name: &str) -> &'static [&'static str] {
    match name.to_lowercase().as_str() {
        "read" | "notebookread" => &["read_text_file"],
        "grep" | "glob" | "ls" => &["search_files"],
        "write" => &["write_text_file"],
        "edit" | "multiedit" | "notebookedit" => &["edit_file"],
        "bash" => &["execute"],
        "*" | "all" | "all tools" => {
            &["read_text_file", "search_files", "write_text_file", "edit_file", "execute"]
        }
        _ => &[],
    }
}

/// The names in a list, or in text with commas between them. Commas in brackets do not count.
fn names_in(node: &Node) -> Vec<String> {
    let mut names = Vec::new();
    for text in node.items().iter().filter_map(|item| String::from_node(item).ok()) {
        let mut is_in_brackets = false;
        let pieces = text.split(|letter| {
            is_in_brackets = letter == '(' || (is_in_brackets && letter != ')');
            letter == ',' && !is_in_brackets
        });
        names.extend(pieces.map(str::trim).filter(|name| !name.is_empty()).map(String::from));
    }
    names
}

/// `mcp__SERVER__TOOL` as its server and a pattern for its tools.
fn mcp_tool(name: &str) -> Option<(&str, &str)> {
    let rest = name.strip_prefix("mcp__")?;
    Some(rest.split_once("__").unwrap_or((rest, "*")))
}

fn list<T: Into<String>>(texts: impl IntoIterator<Item = T>, location: &Location) -> Node {
    let items = texts.into_iter().map(|text| Node::text(text, location)).collect();
    Node { value: Value::List(items), location: location.clone() }
}

struct Translation<'a> {
    /// The fields that are not translated yet. Those that remain are a card's own.
    untranslated: IndexMap<String, Entry>,
    card: Node,
    config: &'a Config,
    problems: &'a Problems,
}

impl Translation<'_> {
    fn take(&mut self, key: &str) -> Option<Node> {
        Some(self.untranslated.shift_remove(key)?.node).filter(|node| !node.is_blank())
    }

    fn set(&mut self, keys: &[&str], node: Node) {
        self.card.merge(Node::nested(keys, node));
    }

    /// Adds `text` to the list at `keys`.
    fn append(&mut self, keys: &[&str], text: &str, location: &Location) {
        let earlier = self.card.get_path(keys);
        let mut texts = earlier.map(names_in).unwrap_or_default();
        texts.push(text.into());
        self.set(keys, list(texts, location));
    }

    fn translate_servers(&mut self) {
        let Some(servers) = self.take("mcpServers") else { return };
        for item in servers.items() {
            for (name, server) in mcp_json::servers_in(item) {
                self.set(&["mcp_connect", &name], server);
            }
            for name in names_in(item) {
                self.append(&["servers"], &name, &item.location);
            }
        }
    }

    fn translate_tools(&mut self) {
        let denied = self.take("disallowedTools");
        let mut denied_names = denied.as_ref().map(names_in).unwrap_or_default();
        if let Some(mode) = self.take("permissionMode") {
            match String::from_node(&mode).as_deref() {
                Ok("default") => {}
                Ok("plan") => denied_names.extend(["Bash", "Write", "Edit"].map(String::from)),
                _ => {
                    let warning = mode.location.warning("`permissionMode` is ignored");
                    self.problems
                        .add(warning.help("fa asks unless an `allow` rule or --yes says not to"));
                }
            }
        }
        // A pattern such as `Bash(rm:*)` denies its whole tool, which errs on the safe side.
        let bare = |name: &String| name.split('(').next().unwrap_or_default().to_owned();
        let denied_names: Vec<_> = denied_names.iter().map(bare).collect();
        let location = self.card.location.clone();
        for name in &denied_names {
            for tool in shell_tools_for(name) {
                self.append(&["permissions", "deny"], tool, &location);
            }
            if let Some((server, tool)) = mcp_tool(name) {
                self.append(&["permissions", "deny"], &format!("{server}__{tool}"), &location);
            }
        }
        if self.untranslated.get("tools").is_some_and(|tools| !tools.node.is_map())
            && let Some(tools) = self.take("tools")
        {
            let mut names = names_in(&tools);
            names.retain(|name| !denied_names.contains(&bare(name)));
            self.grant(&names, &tools.location);
        }
    }

    /// Turns on fa's counterpart of each tool, and warns of those that have none.
    fn grant(&mut self, names: &[String], location: &Location) {
        let yes = Node { value: Value::Bool(true), location: location.clone() };
        let mut shell_tools = IndexSet::<&str>::new();
        let mut lacking = Vec::new();
        for name in names {
            match name.as_str() {
                "WebSearch" => self.set(&["request_params", "web_search"], yes.clone()),
                "WebFetch" => self.set(&["request_params", "web_fetch"], yes.clone()),
                "AskUserQuestion" => self.set(&["human_input"], yes.clone()),
                "Task" | "Agent" => self.set(&["subagents"], yes.clone()),
                "BashOutput" | "KillBash" | "KillShell" => {}
                name if IGNORED_TOOLS.contains(&name) || self.grant_mcp_tool(name, location) => {}
                name if shell_tools_for(name).is_empty() => lacking.push(name),
                name => shell_tools.extend(shell_tools_for(name)),
            }
        }
        self.set(&["shell_tools"], list(shell_tools, location));
        if !lacking.is_empty() {
            let message = format!("this agent goes without `{}`", lacking.join("`, `"));
            let help = if lacking.iter().any(|name| name.contains('(')) {
                "list the tool alone, and limit it with rules in the config's `permissions`"
            } else {
                "fa has no such tool; an MCP tool needs its server in .mcp.json or the config"
            };
            self.problems.add(location.warning(message).help(help));
        }
    }

    /// Returns false if `name` is not a tool of a known server.
    fn grant_mcp_tool(&mut self, name: &str, location: &Location) -> bool {
        let Some((server, tool)) = mcp_tool(name) else { return false };
        let is_inline = self.card.get("mcp_connect").is_some_and(|own| own.get(server).is_some());
        if !is_inline && !self.config.servers.contains_key(server) {
            return false;
        }
        if !is_inline {
            self.append(&["servers"], server, location);
        }
        self.append(&["tools", server], tool, location);
        true
    }

    fn translate_other_fields(&mut self) {
        self.take("color");
        self.take("background");
        if self.untranslated.get("model").is_some_and(|model| is_inherit(&model.node)) {
            self.take("model");
        }
        for (key, param) in [("maxTurns", "max_iterations"), ("effort", "reasoning")] {
            if let Some(node) = self.take(key) {
                self.set(&["request_params", param], node);
            }
        }
        if let Some(memory) = self.untranslated.get_mut("memory")
            && bool::from_node(&memory.node).is_err()
        {
            memory.node.value = Value::Bool(true);
        }
        if let Some(skills) = self.take("skills") {
            let folder = |name: String| {
                if name.contains('/') { name } else { format!(".claude/skills/{name}") }
            };
            self.set(
                &["skills"],
                list(names_in(&skills).into_iter().map(folder), &skills.location),
            );
        }
        for key in ["hooks", "isolation"] {
            if let Some(node) = self.take(key) {
                let error =
                    node.location.error(format!("fa does not support Claude Code's `{key}`"));
                self.problems
                    .add(error.help("the agent would be less guarded; remove it to go on"));
            }
        }
    }
}
