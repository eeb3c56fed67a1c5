//! Tool search: two small tools that stand in for MCP tools that are too many to declare.
//!
//! `find_tools` returns the specs that match a query. `call_tool` has no code of its own: a call to
//! it is [unwrapped](unwrap_call) first, so that rules, hooks and the journal see the real tool.

use std::collections::HashSet;

use serde::Deserialize;
use serde_json::{Value, json};

use crate::message::{Arguments, JsonObject, ToolCall, ToolOutput, ToolSpec};
use crate::tools::{Tool, ToolFuture, ToolHost, parse_arguments, spec};

pub const CALL_TOOL: &str = "call_tool";
/// How many matches are given with their schemas, and how many more by name.
const MAX_SHOWN: usize = 8;
const MAX_NAMED: usize = 40;
/// A word counts this many times more in a tool's name than in its description.
const NAME_WEIGHT: f64 = 3.0;

/// `find_tools`.
pub struct FindTools {
    pub servers: Vec<String>,
    /// Under the names that they are called by.
    pub tools: Vec<ToolSpec>,
}

/// `call_tool`, which is reached only by a call that names no tool.
pub struct CallTool;

#[derive(Deserialize)]
struct Search {
    query: String,
}

impl Tool for FindTools {
    /// It names no tool, so that the cached prompt prefix stays valid when the tools change.
    fn spec(&self) -> ToolSpec {
        let description = format!(
            "Searches the tools of these servers, which are too many to list: {}. Returns the \
             names and argument schemas of the best matches, for use with `{CALL_TOOL}`. Search \
             before you conclude that something cannot be done.",
            self.servers.join(", ")
        );
        let query = "A few keywords for the action and its object, or a tool's name.";
        spec("find_tools", &description, &[("query", "string", query)])
    }

    fn is_repeatable(&self) -> bool {
        true
    }

    fn call<'a>(&'a self, arguments: &'a JsonObject, _: &'a dyn ToolHost) -> ToolFuture<'a> {
        Box::pin(async move {
            let Search { query } = parse_arguments(arguments)?;
            Ok(ToolOutput::ok(self.report(&query)))
        })
    }
}

impl FindTools {
    fn report(&self, query: &str) -> String {
        let matches = rank(&self.tools, query);
        if matches.is_empty() {
            let names = some_names(&Vec::from_iter(&self.tools));
            return format!("No tool matches. Try other words. The tools are: {names}");
        }
        let (shown, others) = matches.split_at(matches.len().min(MAX_SHOWN));
        let mut lines = Vec::new();
        for ToolSpec { name, description, schema } in shown {
            let tool = json!({"name": name, "description": description, "parameters": schema});
            lines.push(tool.to_string());
        }
        if !others.is_empty() {
            lines.push(format!("Weaker matches, to search for by name: {}", some_names(others)));
        }
        lines.join("\n")
    }
}

fn some_names(tools: &[&ToolSpec]) -> String {
    let names: Vec<_> = tools.iter().take(MAX_NAMED).map(|tool| tool.name.as_str()).collect();
    match tools.len() - names.len() {
        0 => names.join(", "),
        more => format!("{}, and {more} more", names.join(", ")),
    }
}

/// The tools that share a word with `query`, best first. A rare word counts for more.
fn rank<'a>(tools: &'a [ToolSpec], query: &str) -> Vec<&'a ToolSpec> {
    if let Some(named) = tools.iter().find(|tool| tool.name == query.trim()) {
        return vec![named];
    }
    let words: Vec<_> =
        tools.iter().map(|tool| (stems(&tool.name), stems(&tool.description))).collect();
    let mut scores = vec![0.0; tools.len()];
    // Sorted, since the order of a sum of floats could otherwise decide a tie.
    let mut wanted = Vec::from_iter(stems(query));
    wanted.sort();
    for stem in &wanted {
        let mut weights = Vec::new();
        for (in_name, in_description) in &words {
            let name_weight = if in_name.contains(stem) { NAME_WEIGHT } else { 0.0 };
            weights.push(name_weight + f64::from(u8::from(in_description.contains(stem))));
        }
        let holders = weights.iter().filter(|weight| **weight > 0.0).count();
        let rarity = (1.0 + tools.len() as f64 / holders.max(1) as f64).ln();
        for (score, weight) in scores.iter_mut().zip(weights) {
            *score += weight * rarity;
        }
    }
    let mut ranked: Vec<_> = tools.iter().zip(scores).filter(|(_, score)| *score > 0.0).collect();
    ranked.sort_by(|a, b| b.1.total_cmp(&a.1).then(a.0.name.len().cmp(&b.0.name.len())));
    ranked.into_iter().map(|(tool, _)| tool).collect()
}

/// The words of a text or of a name in snake or camel case, without their English endings.
fn stems(text: &str) -> HashSet<String> {
    let mut spaced = String::new();
    let mut follows_lowercase = false;
    for letter in text.chars() {
        if follows_lowercase && letter.is_uppercase() {
            spaced.push(' ');
        }
        follows_lowercase = letter.is_lowercase();
        spaced.extend(letter.to_lowercase());
    }
    let words = spaced.split(|letter: char| !letter.is_alphanumeric());
    words.filter(|word| !word.is_empty()).map(|word| stem(word).into()).collect()
}

fn stem(word: &str) -> &str {
    const ENDINGS: [&str; 7] = ["ing", "ies", "ed", "es", "s", "e", "y"];
    let mut stems = ENDINGS.iter().filter_map(|ending| word.strip_suffix(ending));
    stems.find(|stem| stem.len() >= 3).unwrap_or(word)
}

impl Tool for CallTool {
    fn spec(&self) -> ToolSpec {
        let parameters = [
            ("name", "string", "The tool's name, exactly as it was found."),
            ("arguments", "object", "Its arguments, which must fit its schema."),
        ];
        let mut spec = spec(CALL_TOOL, "Calls a tool that `find_tools` found.", &parameters);
        spec.schema["properties"]["arguments"]["additionalProperties"] = true.into();
        spec
    }

    fn is_repeatable(&self) -> bool {
        true
    }

    fn call<'a>(&'a self, _: &'a JsonObject, _: &'a dyn ToolHost) -> ToolFuture<'a> {
        Box::pin(async { Err("Give the `name` of a tool that `find_tools` found.".into()) })
    }
}

/// The call that a call to `call_tool` stands for. `None` if it is no such call.
pub fn unwrap_call(call: &ToolCall) -> Option<ToolCall> {
    let Arguments::Object(outer) = &call.arguments else { return None };
    if call.name != CALL_TOOL {
        return None;
    }
    let mut outer = outer.clone();
    let Value::String(name) = outer.shift_remove("name")? else { return None };
    let arguments = match outer.shift_remove("arguments") {
        // Some models put the arguments beside the name, and some encode them twice.
        None | Some(Value::Null) => Arguments::Object(outer),
        Some(Value::Object(inner)) if outer.is_empty() => Arguments::Object(inner),
        Some(Value::String(text)) if outer.is_empty() => Arguments::parse(&text),
        Some(_) => Arguments::Broken(call.arguments.to_json()),
    };
    Some(ToolCall { name, arguments, ..call.clone() })
}

#[test]
fn rare_words_and_words_in_a_name_rank_a_tool_first() {
    let tools = [
        ("hub__list_issues", "Lists the issues of a repository."),
        ("hub__createPullRequest", "Opens a request to merge a branch of a repository."),
        ("hub__create_issue", "Adds a bug report to a repository."),
        ("hub__list_repositories", "Lists them."),
    ];
    let tools = tools.map(|(name, description)| spec(name, description, &[]));
    for (query, best) in [
        ("creating issues", "hub__create_issue"),
        ("pull requests", "hub__createPullRequest"),
        ("list a repository", "hub__list_repositories"),
        ("report a bug", "hub__create_issue"),
    ] {
        assert_eq!(rank(&tools, query)[0].name, best, "{query}");
    }
    assert!(rank(&tools, "weather").is_empty());
}
