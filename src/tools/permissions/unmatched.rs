//! Finds rules and hook conditions that can match nothing, since those guard nothing.

use super::operation::{COMMAND_TOOLS, READ_TOOLS, WRITE_TOOLS};
use crate::environment::policy::{Glob, Permissions, Rule};
use crate::environment::{Diagnostic, Environment, Spanned};
use crate::spelling::nearest;
use crate::tools::names::{BUILT_IN, SHELL_ALIASES, clean};

/// What hooks call a chain's `run` step. Rules do not see it.
const RUN_STEP: &str = "run";

/// A warning for each such pattern. No server is contacted, so any name that begins with a
/// server's is taken to be a tool.
pub fn unmatched_patterns(environment: &Environment) -> Vec<Diagnostic> {
    let tools = KnownTools::of(environment);
    let cards = environment.cards.valid().map(|card| &card.permissions);
    let mut warnings = Vec::new();
    for rules in [&environment.config.permissions].into_iter().chain(cards) {
        for rule in rules.iter() {
            if let Some(help) = tools.correction_for(rule, rules) {
                let message = format!("the rule `{}` can match no call", rule.value);
                warnings.push(rule.location.warning(message).help(help));
            } else if let Some(start) = prefix_of_colon_wildcard(&rule.value) {
                let message = format!("this rule matches only commands that begin `{start}:`");
                let help = format!("for `{start}` with any arguments, write `execute({start} *)`");
                warnings.push(rule.location.warning(message).help(help));
            }
        }
    }
    for hook in &environment.config.hooks {
        for Spanned { value: glob, location } in hook.when.tool_patterns() {
            let help = if !hook.events.iter().any(|event| event.has_tool()) {
                "only `before_tool` and `after_tool` events have a tool".into()
            } else if !tools.could_match(glob) && !glob.matches(RUN_STEP) {
                tools.advice(glob.pattern())
            } else {
                continue;
            };
            let message = format!("the hook's `tool: {}` can match no call", glob.pattern());
            warnings.push(location.warning(message).help(help));
        }
    }
    warnings
}

/// Other agent runners write `git push:*` for a command with any arguments. Further into a command,
/// as in `npm run test:*`, the colon is likely to be meant.
fn prefix_of_colon_wildcard(rule: &Rule) -> Option<&str> {
    let start = rule.subject.as_ref()?.pattern().strip_suffix(":*")?;
    let is_short = start.split(' ').count() <= 2 && !start.contains('*');
    (rule.names_any(COMMAND_TOOLS) && is_short).then_some(start)
}

/// The tools that an environment's agents can have.
struct KnownTools {
    names: Vec<String>,
    /// Such as `github__`, for each server.
    prefixes: Vec<String>,
}

impl KnownTools {
    fn of(environment: &Environment) -> Self {
        let mut names: Vec<String> = BUILT_IN.map(String::from).into();
        names.extend(environment.cards.names().map(|name| format!("agent__{name}")));
        let mut servers: Vec<_> = environment.config.servers.keys().collect();
        for agent in environment.cards.valid().filter_map(|card| card.agent()) {
            servers.extend(agent.servers.iter().map(|server| &server.name));
            for tool in &agent.python.tools {
                names.push(tool.name.as_ref().unwrap_or(&tool.entrypoint.function).clone());
            }
        }
        let prefixes = servers.iter().map(|server| format!("{server}__")).collect();
        let with_clean_forms = |names: Vec<String>| -> Vec<String> {
            names.into_iter().flat_map(|name| [clean(&name), name]).collect()
        };
        Self { names: with_clean_forms(names), prefixes: with_clean_forms(prefixes) }
    }

    fn could_match(&self, glob: &Glob) -> bool {
        let pattern = glob.pattern();
        let wild = pattern.find(['*', '?', '[', '{']);
        let could_follow = |prefix: &String| match wild {
            Some(wild) => pattern.starts_with(prefix) || prefix.starts_with(&pattern[..wild]),
            None => pattern.len() > prefix.len() && pattern.starts_with(prefix),
        };
        self.names.iter().any(|name| glob.matches(name)) || self.prefixes.iter().any(could_follow)
    }

    /// How to correct `rule`, which is one of `rules`. `None` if it is sound.
    fn correction_for(&self, rule: &Spanned<Rule>, rules: &Permissions) -> Option<String> {
        let is_allow = rules.allow.iter().any(|allow| std::ptr::eq(allow, rule));
        let rule = &rule.value;
        let tool = rule.tool.pattern();
        let Some(subject) = &rule.subject else {
            let stops_commands = !is_allow && SHELL_ALIASES.contains(&tool);
            if stops_commands || self.could_match(&rule.tool) {
                return None;
            }
            return Some(self.advice(tool));
        };
        let subject = subject.pattern();
        let is_for_commands = rule.names_any(COMMAND_TOOLS);
        let is_for_files = rule.names_any(READ_TOOLS) || rule.names_any(WRITE_TOOLS);
        if !is_for_commands && !is_for_files {
            return Some(if self.could_match(&rule.tool) {
                "only `execute`, `edit_file` and `read_text_file` take a pattern in brackets; \
                 a hook can judge another tool's arguments"
                    .into()
            } else {
                self.advice(tool)
            });
        }
        if subject.is_empty() {
            return Some(format!("write `{tool}` for all its calls"));
        }
        if !is_for_commands && subject.ends_with('/') {
            return Some(format!("write `{tool}({subject}*)` for the files in a folder"));
        }
        None
    }

    fn advice(&self, name: &str) -> String {
        // What other agent runners call these tools.
        let known = match name.to_lowercase().as_str() {
            "bash" | "shell" => Some("execute"),
            "read" => Some("read_text_file"),
            "edit" | "write" => Some("edit_file"),
            _ => nearest(name, self.names.iter().map(String::as_str)),
        };
        match known {
            Some(tool) => format!("did you mean `{tool}`?"),
            None => "no tool has such a name; a server's tool is `SERVER__TOOL`, and an agent is \
                     `agent__NAME`"
                .into(),
        }
    }
}
