//! Plugins, and the slash commands that they, the config and cards add.

use std::path::{Path, PathBuf};

use indexmap::IndexMap;

use super::fields::{Fields, Problems};
use super::paths::{self, CONFIG_NAMES, Paths};
use super::python::Entrypoint;
use super::yaml::{self, Node};
use super::{Location, Spanned, variables};
use crate::message::JsonObject;

pub const PLUGIN_FILE: &str = "plugin.yaml";

/// A slash command that runs Python or a shell command.
#[derive(Clone, Debug)]
pub struct UserCommand {
    pub name: String,
    pub description: String,
    pub input_hint: String,
    /// A sequence such as `c-x r`.
    pub key: Option<String>,
    pub action: CommandHandler,
}

#[derive(Clone, Debug)]
pub enum CommandHandler {
    Python(Entrypoint),
    Run(Spanned<String>),
}

impl UserCommand {
    pub fn read_all(fields: &Fields) -> Vec<Self> {
        let read = |(name, entry): (&str, &yaml::Entry)| {
            Fields::read(&entry.node, fields.problems, |command| Self::read(name, command))
        };
        fields.entries("commands").into_iter().filter_map(read).collect()
    }

    fn read(name: &str, fields: &Fields) -> Option<Self> {
        fields.ignore(&["completer"]);
        Some(Self {
            name: name.trim_start_matches('/').into(),
            description: fields.or_default("description"),
            input_hint: fields.or_default("input_hint"),
            key: fields.get("key").map(|key: String| {
                key.to_lowercase().split_whitespace().collect::<Vec<_>>().join(" ")
            }),
            action: match fields.get("run") {
                Some(line) => CommandHandler::Run(line),
                None => CommandHandler::Python(fields.required("handler")?),
            },
        })
    }

    pub fn entrypoint(&self) -> Option<&Entrypoint> {
        match &self.action {
            CommandHandler::Python(entrypoint) => Some(entrypoint),
            CommandHandler::Run(_) => None,
        }
    }

    /// What it runs, and where that was written.
    pub fn code(&self) -> (String, &Location) {
        match &self.action {
            CommandHandler::Python(entrypoint) => {
                (entrypoint.with_real_path(), &entrypoint.location)
            }
            CommandHandler::Run(line) => (line.value.clone(), &line.location),
        }
    }
}

/// A folder with a `plugin.yaml`.
#[derive(Clone, Debug)]
pub struct Plugin {
    pub name: String,
    pub commands: Vec<UserCommand>,
    pub post_user_turn: Option<Entrypoint>,
}

impl Plugin {
    pub fn read(folder: &Path, problems: &Problems) -> Option<Self> {
        let mut warnings = Vec::new();
        let root =
            problems.ok_or_record(yaml::parse_file(&folder.join(PLUGIN_FILE), &mut warnings))?;
        problems.extend(warnings);
        Fields::read(&root, problems, |fields| {
            fields.ignore(&["schema_version", "version", "description"]);
            let commands = UserCommand::read_all(fields);
            let post_user_turn = fields.section("hooks", |hooks| hooks.get("post_user_turn"));
            Some(Self { name: fields.required("name")?, commands, post_user_turn })
        })
    }
}

/// The enabled plugins, and the config's settings for them.
#[derive(Debug, Default)]
pub struct Plugins {
    /// The user's global ones first.
    pub enabled: Vec<Plugin>,
    /// The config's own `commands`.
    pub inline: Vec<UserCommand>,
    /// `plugins.config`, which handlers read.
    pub settings: JsonObject,
    pub registries: Vec<String>,
}

/// Where `--global` installs.
pub fn global_home() -> Option<PathBuf> {
    paths::variable("FAST_AGENT_HOME")
        .map(PathBuf::from)
        .or_else(|| Some(paths::user_home()?.join(paths::HOME_FOLDER)))
}

/// The registries that a `cards`, `plugins` or `skills` block names.
pub fn read_registries(fields: &Fields) -> Vec<String> {
    [fields.or_default::<Vec<String>>("marketplace_url"), fields.or_default("marketplace_urls")]
        .concat()
}

impl Plugins {
    /// A plugin that is missing or broken costs only a warning.
    pub fn read(root: &Fields, paths: &Paths) -> Self {
        let inline = UserCommand::read_all(root);
        let global =
            global_home().filter(|global| paths.home.as_ref().is_some_and(|home| home != global));
        let problems = Problems::default();
        let mut reader = PluginReader {
            problems: &problems,
            enabled: IndexMap::new(),
            settings: JsonObject::new(),
            registries: Vec::new(),
        };
        if let Some(global) = &global {
            reader.read_global_config(global);
        }
        let homes: Vec<&Path> = paths.home.iter().chain(&global).map(PathBuf::as_path).collect();
        root.section("plugins", |block| reader.read_block(block, &homes));
        let PluginReader { enabled, settings, registries, .. } = reader;
        root.problems.extend(problems.into_all().into_iter().map(super::Diagnostic::into_warning));
        Self { enabled: enabled.into_values().collect(), inline, settings, registries }
    }

    /// Weakest first.
    pub fn commands(&self) -> impl Iterator<Item = &UserCommand> {
        self.enabled.iter().flat_map(|plugin| &plugin.commands).chain(&self.inline)
    }
}

/// Adds up the `plugins` blocks of the global config and the project's.
struct PluginReader<'a> {
    /// These all become warnings.
    problems: &'a Problems,
    enabled: IndexMap<String, Plugin>,
    settings: JsonObject,
    registries: Vec<String>,
}

impl PluginReader<'_> {
    fn read_global_config(&mut self, home: &Path) {
        let mut files = CONFIG_NAMES.iter().map(|name| home.join(name));
        let Some(file) = files.find(|file| file.is_file()) else { return };
        let Some(mut config) = self.problems.ok_or_record(yaml::parse_file(&file, &mut Vec::new()))
        else {
            return;
        };
        variables::expand(&mut config, &[]);
        let empty = Node::empty();
        let block = config.get("plugins").unwrap_or(&empty);
        Fields::read(block, self.problems, |block| self.read_block(block, &[home]));
    }

    /// An enabled plugin is taken from the first of `homes` that has it.
    fn read_block(&mut self, block: &Fields, homes: &[&Path]) {
        match block.get_deferred::<JsonObject>("config") {
            Ok(settings) => self.settings.extend(settings.unwrap_or_default()),
            Err(unset) => {
                self.problems.add(unset.help("until it is set, plugins get none of this `config`"))
            }
        }
        self.registries.splice(..0, read_registries(block));
        for Spanned::<String> { value: name, location } in block.or_default::<Vec<_>>("enabled") {
            let is_folder_name = !name.contains('/') && name != "..";
            let mut folders = homes.iter().map(|home| home.join("plugins").join(&name));
            match folders.find(|folder| is_folder_name && folder.is_dir()) {
                Some(folder) => {
                    if let Some(plugin) = Plugin::read(&folder, self.problems) {
                        self.enabled.insert(name, plugin);
                    }
                }
                // With `--no-home` there is nowhere to look.
                None if homes.is_empty() => {}
                None => {
                    let warning = location.warning(format!("the plugin `{name}` is not installed"));
                    self.problems.add(warning.help(format!("run `fa plugins add {name}`")));
                }
            }
        }
    }
}
