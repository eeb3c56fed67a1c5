//! Reads a chain's fields.

use std::cell::Cell;
use std::num::NonZeroUsize;
use std::sync::Arc;

use super::{
    Action, Arguments, Chain, ChainStep, ForEach, Parse, RunAction, ToolAction, Until, references,
};
use crate::environment::Spanned;
use crate::environment::card::inputs::is_identifier;
use crate::environment::card::linker::Linker;
use crate::environment::card::{Inputs, Member};
use crate::environment::fields::{Fields, FromNode, choices};
use crate::environment::jinja::{self, ValueTemplate};
use crate::environment::server::ServerSpec;
use crate::environment::yaml::{Node, Value};
use crate::spelling::suggest;

const ACTIONS: [&str; 9] =
    ["agent", "run", "tool", "approve", "ask", "fail", "value", "sequence", "parallel"];
const MAX_PARALLEL: usize = 8;
const MAX_ROUNDS: usize = 3;

choices!(Parse { "json" => Self::Json, "lines" => Self::Lines });

impl Chain {
    pub(in crate::environment::card) fn read(
        fields: &Fields,
        linker: &Linker,
        inputs: &Inputs,
    ) -> Self {
        let reader =
            StepReader { linker, steps_read: Cell::new(0), has_unread_step: Cell::new(false) };
        let chain = Self {
            steps: reader.steps(fields, "sequence"),
            output: fields.get("output"),
            cumulative: fields.or_default("cumulative"),
            continue_with_final: fields.or_default("continue_with_final"),
        };
        // With a step missing, every use of its name would be reported as well.
        if !reader.has_unread_step.get() {
            fields.problems.extend(references::check(&chain, inputs));
        }
        chain
    }
}

struct StepReader<'a> {
    linker: &'a Linker<'a>,
    steps_read: Cell<usize>,
    /// Some step could not be read.
    has_unread_step: Cell<bool>,
}

impl StepReader<'_> {
    fn steps(&self, fields: &Fields, key: &'static str) -> Vec<ChainStep> {
        fields.require_items(key);
        let mut steps = Vec::new();
        for node in fields.items(key) {
            let entry = if node.is_map() { node } else { &Node::map([("agent", node.clone())]) };
            match Fields::read(entry, fields.problems, |step| self.step(step, entry)) {
                Some(step) => steps.push(step),
                None => self.has_unread_step.set(true),
            }
        }
        steps
    }

    /// It asks for every field before giving up, so that all mistakes are reported.
    fn step(&self, fields: &Fields, node: &Node) -> Option<ChainStep> {
        let number = self.steps_read.replace(self.steps_read.get() + 1);
        let action = self.action(fields);
        let id = read_id(fields);
        let input = read_input(fields, node);
        let condition = fields.get("if");
        let is_parallel = fields.node("parallel").is_some();
        let for_each = read_for_each(fields);
        if !is_parallel {
            check_only_with(fields, "max_parallel", &["for_each"]);
        }
        let until = read_until(fields);
        let parse = fields.get("parse");
        let on_error = fields.or_default("on_error");
        let timeout = fields.get("timeout_seconds");
        let require = self.linker.checks(fields, "require");
        let stop_if = self.linker.checks(fields, "stop_if");
        check_only_with(fields, "with", &["agent", "tool"]);
        check_only_with(fields, "env", &["run"]);
        check_only_with(fields, "repeatable", &["run", "tool"]);
        check_only_with(fields, "max_rounds", &["until"]);
        let mut step = ChainStep {
            id,
            number,
            action: action?,
            input,
            condition,
            for_each,
            until,
            parse,
            on_error,
            timeout,
            require,
            stop_if,
            location: fields.location.clone(),
        };
        if step.id.is_none() {
            step.id = step.card().map(|card| card.name.clone());
        }
        Some(step)
    }

    fn action(&self, fields: &Fields) -> Option<Action> {
        let given: Vec<_> = ACTIONS.into_iter().filter(|key| fields.node(key).is_some()).collect();
        let [action] = given[..] else {
            let message = match given.len() {
                0 => "this step has no action".into(),
                _ => format!("this step has several actions: `{}`", given.join("`, `")),
            };
            let help = format!("give each list item exactly one of: {}", ACTIONS.join(", "));
            fields.problems.add(fields.location.error(message).help(help));
            return None;
        };
        match action {
            "agent" => {
                let card = self.linker.required_member(fields, "agent")?;
                Some(Action::Agent { with: read_inputs_for(&card, fields), card })
            }
            "run" => read_run(fields).map(Action::Run),
            "tool" => self.tool(fields).map(Action::Tool),
            "approve" => fields.get(action).map(Action::Approve),
            "ask" => fields.get(action).map(Action::Ask),
            "fail" => fields.get(action).map(Action::Fail),
            "value" => {
                if let Some(input) = fields.node("input") {
                    let error = input.location.error("a `value` step takes no `input`");
                    fields.problems.add(error.help("write the template under `value`"));
                }
                fields.get(action).map(Action::Value)
            }
            "sequence" => Some(Action::Sequence(self.steps(fields, action))),
            _ => {
                // With `for_each`, the limit is on the items.
                let limit =
                    fields.get("max_parallel").filter(|_| fields.node("for_each").is_none());
                let max_parallel = limit.map_or(usize::MAX, NonZeroUsize::get);
                Some(Action::Parallel { steps: self.steps(fields, action), max_parallel })
            }
        }
    }

    fn tool(&self, fields: &Fields) -> Option<ToolAction> {
        let with = read_arguments(fields, "with");
        let repeatable = fields.or_default("repeatable");
        if let Some(input) = fields.node("input") {
            let error = input.location.error("a `tool` step takes no `input`");
            fields.problems.add(error.help("give the tool's arguments under `with`"));
        }
        let Spanned::<String> { value: full_name, location } = fields.get("tool")?;
        let servers = &self.linker.config.servers;
        // A server's own name may hold `__`, so the longest one that fits is taken.
        let found = servers.iter().filter_map(|(server, spec)| {
            Some((server, spec, full_name.strip_prefix(server.as_str())?.strip_prefix("__")?))
        });
        let Some((server, spec, name)) = found.max_by_key(|(server, ..)| server.len()) else {
            let error = match full_name.split_once("__") {
                Some((server, _)) => location
                    .error(format!("there is no MCP server named `{server}` in the config"))
                    .help(suggest(server, servers.keys().map(String::as_str))),
                None => location
                    .error(format!("`{full_name}` does not say which server has the tool"))
                    .help("write it as SERVER__TOOL"),
            };
            fields.problems.add(error);
            return None;
        };
        let server = match spec {
            Ok(spec) => spec.clone(),
            Err(unset_variable) => {
                fields.problems.add(unset_variable.clone());
                Arc::new(ServerSpec::unreachable(server))
            }
        };
        Some(ToolAction {
            server,
            name: Spanned { value: name.into(), location },
            with,
            repeatable,
        })
    }
}

/// Reports `key` if the step has none of the fields that it goes with.
fn check_only_with(fields: &Fields, key: &'static str, owners: &[&'static str]) {
    if let Some(node) = fields.node(key)
        && owners.iter().all(|owner| fields.node(owner).is_none())
    {
        let error = node.location.error(format!("`{key}` has no effect on this step"));
        fields.problems.add(error.help(format!("it goes with `{}`", owners.join("` or `"))));
    }
}

fn read_id(fields: &Fields) -> Option<String> {
    let Spanned::<String> { value, location } = fields.get("id")?;
    if !is_identifier(&value.replace('-', "_")) {
        let error = location.error(format!("`{value}` cannot be a step's id"));
        fields.problems.add(error.help("use letters, digits and `_`, and start with a letter"));
    }
    Some(value)
}

/// Elsewhere an empty text means that a field is not set. Here it gives a step no input.
fn read_input(fields: &Fields, step: &Node) -> Option<ValueTemplate> {
    let Value::Map(entries) = &step.value else { return None };
    let written = entries.get("input").map(|entry| &entry.node.value);
    let is_empty_text = matches!(written, Some(Value::Text(text)) if text.is_empty());
    let empty = || ValueTemplate::Literal("".into());
    fields.get("input").or_else(|| is_empty_text.then(empty))
}

fn read_for_each(fields: &Fields) -> Option<ForEach> {
    let max_parallel = fields.get("max_parallel").map_or(MAX_PARALLEL, NonZeroUsize::get);
    Some(ForEach { items: fields.get("for_each")?, max_parallel })
}

fn read_until(fields: &Fields) -> Option<Until> {
    let max_rounds = fields.get("max_rounds").map_or(MAX_ROUNDS, NonZeroUsize::get);
    Some(Until { condition: fields.get("until")?, max_rounds })
}

fn read_arguments(fields: &Fields, key: &'static str) -> Arguments {
    let mut arguments = Arguments::new();
    for (name, entry) in fields.entries(key) {
        if let Some(value) = fields.problems.ok_or_record(ValueTemplate::from_node(&entry.node)) {
            arguments.insert(name.into(), value);
        }
    }
    arguments
}

/// An agent step's `with`, checked against its card's `inputs`.
fn read_inputs_for(card: &Member, fields: &Fields) -> Arguments {
    let with = read_arguments(fields, "with");
    for (name, entry) in fields.entries("with") {
        let Some(input) = card.inputs.get(name) else {
            let error = entry.key.error(format!("`{}` has no input named `{name}`", card.name));
            fields.problems.add(error.help(card.inputs.advice_on(name)));
            continue;
        };
        if let Some(ValueTemplate::Literal(value)) = with.get(name)
            && !value.is_none()
            && let Err(error) = input.convert(name, jinja::json_of(value))
        {
            fields.problems.add(entry.node.location.error(error.to_string()));
        }
    }
    with
}

fn read_run(fields: &Fields) -> Option<RunAction> {
    let env = read_arguments(fields, "env");
    for (name, entry) in fields.entries("env") {
        if !is_identifier(name) {
            fields.problems.add(entry.key.error(format!("`{name}` cannot be a variable's name")));
        }
    }
    let repeatable = fields.or_default("repeatable");
    let line: Spanned<String> = fields.get("run")?;
    if let Some(name) = template_name_in(&line.value) {
        let error = line.location.narrowed_to("{{").error("a `run` line is never a template");
        let help = format!(
            "pass the value in `env`, as `env: {{VALUE: \"{{{{ {name} }}}}\"}}`, and write \"$VALUE\""
        );
        fields.problems.add(error.help(help));
    }
    Some(RunAction { line, env, repeatable })
}

/// What a `{{ … }}` in a shell line reads, if it is meant for fa. Other programs take such braces
/// too, as in `docker ps --format '{{.ID}}'`.
fn template_name_in(line: &str) -> Option<&str> {
    line.split("{{").skip(1).find_map(|rest| {
        let inside = rest.split_once("}}")?.0.trim();
        let first_word = inside.split(|letter: char| !letter.is_alphanumeric()).next()?;
        let is_ours =
            references::TEMPLATE_NAMES.contains(&first_word) && !inside.starts_with("index ");
        is_ours.then_some(inside)
    })
}
