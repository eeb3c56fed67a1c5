//! What the command line or a program says about which environment to load.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

/// Which folder to read, and what to add to it.
///
/// A journal stores what was added, so that a resume finds the same cards.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Options {
    #[serde(skip)]
    pub workspace: Option<PathBuf>,
    #[serde(skip)]
    pub home: Home,
    pub config: Option<PathBuf>,
    /// More card files and folders.
    pub cards: Vec<PathBuf>,
    /// Cards to attach as tools to `agent`.
    pub tool_cards: Vec<PathBuf>,
    /// The agent that will run, when it is not the default.
    pub agent: Option<String>,
    /// The built-in agent's name.
    pub name: Option<String>,
    /// The built-in agent's instruction: a file, a URL or the text itself.
    pub instruction: Option<String>,
    /// Folders of skills, instead of the usual ones.
    pub skills: Vec<PathBuf>,
    /// Nothing will be contacted, so an unset variable for a server or a key breaks no card.
    #[serde(skip)]
    pub offline: bool,
    /// `--trust` was given.
    #[serde(skip)]
    pub is_trusted: bool,
    /// Cards that a program defines, each with its name and its fields.
    #[serde(skip)]
    pub inline_cards: Vec<(String, serde_json::Value)>,
    /// The card types that a program adds.
    #[serde(skip)]
    pub card_types: Vec<&'static str>,
}

impl Options {
    /// Naming or instructing the built-in agent asks for it, in place of a default card.
    pub(super) fn wants_built_in_agent(&self) -> bool {
        self.instruction.is_some() || self.name.is_some()
    }
}

/// Where the environment's folder is.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Home {
    /// The one that a variable or the config names, or else `.fast-agent` in the workspace.
    #[default]
    Find,
    At(PathBuf),
    /// Read nothing from an environment, and write nothing.
    None,
}
