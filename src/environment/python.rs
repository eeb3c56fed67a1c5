//! The Python functions that cards and plugins name: tools, hooks and command handlers.

use std::path::{Path, PathBuf};

use super::fields::{Fields, FromNode, Problems};
use super::yaml::Node;
use super::{Diagnostic, Location, paths, short_path};

const TOOL_HOOKS: [&str; 5] = [
    "before_llm_call",
    "after_llm_call",
    "before_tool_call",
    "after_tool_call",
    "after_turn_complete",
];
const LIFECYCLE_HOOKS: [&str; 2] = ["on_start", "on_shutdown"];

/// `file.py:function`, relative to the file that names it.
#[derive(Clone, Debug)]
pub struct Entrypoint {
    pub file: PathBuf,
    pub function: String,
    pub location: Location,
}

impl FromNode for Entrypoint {
    fn from_node(node: &Node) -> Result<Self, Diagnostic> {
        let written = String::from_node(node)?;
        let location = node.location.clone();
        let (file, function) = written.rsplit_once(':').ok_or_else(|| {
            location.error("this names no function").help("write it as `file.py:function`")
        })?;
        let folder = location.file().and_then(Path::parent).unwrap_or(Path::new(""));
        let file = paths::resolve(folder, file.trim());
        if !file.is_file() {
            return Err(location
                .error(format!("{} does not exist", short_path(&file).display()))
                .help("the path is relative to the file that names it"));
        }
        Ok(Self { file, function: function.trim().into(), location })
    }
}

impl Entrypoint {
    /// With the path that the file really has, for a person to judge.
    pub fn with_real_path(&self) -> String {
        format!("{}:{}", paths::real_path(&self.file).display(), self.function)
    }
}

impl std::fmt::Display for Entrypoint {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{}:{}", self.file.display(), self.function)
    }
}

/// A Python function that is offered to the model as a tool.
#[derive(Clone, Debug)]
pub struct FunctionTool {
    pub entrypoint: Entrypoint,
    pub name: Option<String>,
    pub description: Option<String>,
}

impl FunctionTool {
    /// An item of `function_tools` is an entrypoint, or a map that has one.
    fn read(node: &Node, problems: &Problems) -> Option<Self> {
        let entry = if node.is_map() { node } else { &Node::map([("entrypoint", node.clone())]) };
        Fields::read(entry, problems, |tool| {
            // These only make fast-agent show an argument as code.
            tool.ignore(&["variant", "code_arg", "language"]);
            Some(Self {
                name: tool.get("name"),
                description: tool.get("description"),
                entrypoint: tool.required("entrypoint")?,
            })
        })
    }
}

/// The Python functions that a card names.
#[derive(Clone, Debug, Default)]
pub struct Python {
    pub tools: Vec<FunctionTool>,
    /// `tool_hooks` and `lifecycle_hooks` together, by name.
    hooks: Vec<(&'static str, Entrypoint)>,
}

impl Python {
    pub fn read(fields: &Fields) -> Self {
        let tools = fields.items("function_tools").iter();
        let tools = tools.filter_map(|node| FunctionTool::read(node, fields.problems)).collect();
        let mut hooks = fields.section("tool_hooks", |section| read_hooks(section, &TOOL_HOOKS));
        hooks.extend(
            fields.section("lifecycle_hooks", |section| read_hooks(section, &LIFECYCLE_HOOKS)),
        );
        Self { tools, hooks }
    }

    pub fn hook(&self, name: &str) -> Option<&Entrypoint> {
        self.hooks.iter().find(|(known, _)| *known == name).map(|(_, entrypoint)| entrypoint)
    }

    /// Every function that the card names.
    pub fn entrypoints(&self) -> impl Iterator<Item = &Entrypoint> {
        self.tools
            .iter()
            .map(|tool| &tool.entrypoint)
            .chain(self.hooks.iter().map(|(_, entrypoint)| entrypoint))
    }
}

fn read_hooks(fields: &Fields, names: &[&'static str]) -> Vec<(&'static str, Entrypoint)> {
    names.iter().filter_map(|name| Some((*name, fields.get(name)?))).collect()
}
