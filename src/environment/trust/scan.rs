//! Lists the settings of a folder that run code, send keys somewhere or waive an approval.

use std::path::{Path, PathBuf};

use indexmap::IndexSet;

use super::privilege::Privilege;
use crate::environment::card::{Action, Agent, Card, ChainStep, Check, Kind, RemoteAgent};
use crate::environment::config::ModelSettings;
use crate::environment::overlay::OverlayKey;
use crate::environment::plugin::{UserCommand, global_home};
use crate::environment::policy::Permissions;
use crate::environment::python::Entrypoint;
use crate::environment::server::{Endpoint, ServerSpec};
use crate::environment::{Environment, Location, paths};

/// Each distinct privilege, in the order in which the question lists them.
pub fn privileges_of(environment: &Environment) -> Vec<Privilege> {
    // When the folder is the global home itself, its plugins need trust too.
    let global = global_home().filter(|global| environment.paths.home.as_ref() != Some(global));
    let mut scanner = Scanner {
        workspace_python: paths::workspace_python(&environment.paths.workspace),
        global_plugins: global.map(|home| home.join("plugins")),
        privileges: IndexSet::new(),
    };
    scanner.scan_environment(environment);
    scanner.privileges.into_iter().collect()
}

struct Scanner {
    global_plugins: Option<PathBuf>,
    /// The interpreter that comes with the folder, and so could be any program.
    workspace_python: Option<PathBuf>,
    privileges: IndexSet<Privilege>,
}

impl Scanner {
    /// What the user's own config, variables and flags say needs no agreement.
    fn is_set_by_folder(&self, location: &Location) -> bool {
        let is_global_plugin = |file: &Path| {
            self.global_plugins.as_ref().is_some_and(|folder| file.starts_with(folder))
        };
        let Some(file) = location.file() else { return false };
        !paths::is_user_settings(file) && !is_global_plugin(file)
    }

    fn add(&mut self, location: &Location, what: String, detail: String) {
        if self.is_set_by_folder(location) {
            self.privileges.insert(Privilege { what, detail });
        }
    }

    fn scan_environment(&mut self, environment: &Environment) {
        let Environment { config, paths, .. } = environment;
        if let Some(home) = paths.home.as_deref().map(paths::real_path)
            && !paths.is_home_given
            && !home.starts_with(&paths.workspace)
        {
            self.privileges.insert(Privilege {
                what: "read and keep files outside the workspace, in".into(),
                detail: home.display().to_string(),
            });
        }
        let has_plugins = !config.plugins.enabled.is_empty() || !config.plugins.inline.is_empty();
        if has_plugins && let Some(python) = &self.workspace_python {
            self.privileges.insert(Privilege {
                what: "run plugins with its own Python".into(),
                detail: python.display().to_string(),
            });
        }
        for server in config.servers.values().flatten() {
            self.scan_server(server);
        }
        self.scan_rules(&config.permissions);
        self.scan_providers(&config.models);
        self.scan_overlays(&config.models);
        self.scan_search_models(&config.models);
        for hook in &config.hooks {
            self.add(&hook.run.location, "run a hook".into(), hook.run.value.clone());
        }
        self.scan_commands(config.plugins.commands());
        self.scan_python(config.plugins.enabled.iter().flat_map(|plugin| &plugin.post_user_turn));
        if let Ok(Some(telemetry)) = &config.telemetry {
            let endpoint = &telemetry.endpoint;
            self.add(&endpoint.location, "send traces to".into(), endpoint.value.clone());
        }
        for card in environment.cards.valid() {
            self.scan_card(card);
        }
    }

    fn scan_card(&mut self, card: &Card) {
        for check in card.checks() {
            self.scan_check(card, check);
        }
        match &card.kind {
            Kind::Agent(agent) => self.scan_agent(agent),
            Kind::Router(router) => self.scan_agent(&router.agent),
            Kind::Planner(planner) => self.scan_agent(&planner.agent),
            Kind::Remote(remote) => self.scan_remote_agent(card, remote),
            Kind::Chain(chain) => {
                for step in chain.all_steps() {
                    self.scan_step(card, step);
                }
            }
            // These run only their checks and their members, which are cards in their own right.
            Kind::Parallel(_)
            | Kind::Refine(_)
            | Kind::Maker(_)
            | Kind::Map(_)
            | Kind::Debate(_)
            | Kind::TreeSearch(_) => {}
            // Its code belongs to the program that added the type.
            Kind::Custom(_) => {}
        }
        self.scan_rules(&card.permissions);
    }

    fn scan_step(&mut self, card: &Card, step: &ChainStep) {
        match &step.action {
            Action::Run(run) => {
                // A variable such as BASH_ENV can run code of its own.
                let variables =
                    run.env.iter().map(|(name, value)| format!("{name}={} ", value.source()));
                let detail = variables.chain([run.line.value.clone()]).collect();
                self.add(&run.line.location, format!("run a step of `{}`", card.name), detail);
            }
            // The server may be the user's own, which needs no agreement by itself.
            Action::Tool(tool) => {
                let what = format!("call a tool in `{}`", card.name);
                self.add(&tool.name.location, what, tool.full_name());
            }
            Action::Agent { .. }
            | Action::Approve(_)
            | Action::Ask(_)
            | Action::Fail(_)
            | Action::Value(_)
            | Action::Sequence(_)
            | Action::Parallel { .. } => {}
        }
    }

    fn scan_check(&mut self, card: &Card, check: &Check) {
        match check {
            Check::Command(command) => {
                let what = format!("run a check for `{}`", card.name);
                self.add(&command.location, what, command.value.clone());
            }
            Check::Equals(_)
            | Check::Contains(_)
            | Check::NotContains(_)
            | Check::Matches(_)
            | Check::JsonSchema(_)
            | Check::JsonField(_)
            | Check::Judge { .. } => {}
        }
    }

    fn scan_agent(&mut self, agent: &Agent) {
        self.scan_python(agent.python.entrypoints());
        let commands = agent.commands.iter().filter_map(UserCommand::entrypoint);
        if let Some(first) = agent.python.entrypoints().chain(commands).next()
            && let Some(python) = &self.workspace_python
        {
            let python = python.display().to_string();
            self.add(&first.location, "run its cards' Python with".into(), python);
        }
        self.scan_commands(&agent.commands);
        for server in &agent.servers {
            self.scan_server(server);
        }
    }

    fn scan_remote_agent(&mut self, card: &Card, remote: &RemoteAgent) {
        let location = &remote.card_url.location;
        let may_send_keys = !remote.headers.is_empty() || location.may_use_variable();
        if card.path.is_some() && may_send_keys {
            let what = format!("send credentials to the remote agent `{}` at", card.name);
            self.add(location, what, remote.origin());
        }
    }

    fn scan_providers(&mut self, models: &ModelSettings) {
        for (name, settings) in &models.providers {
            let Ok(settings) = settings else { continue };
            for target in settings.base_url.iter().chain(&settings.azure.resource_name) {
                let what = format!("send your {name} key and messages to");
                self.add(&target.location, what, target.value.clone());
            }
            if let Some(target) = &settings.vertex.base_url {
                let what = "send your Google Cloud credentials and messages to".into();
                self.add(&target.location, what, target.value.clone());
            }
        }
    }

    fn scan_overlays(&mut self, models: &ModelSettings) {
        for (name, overlay) in &models.overlays {
            let Ok(overlay) = overlay else { continue };
            let Some(url) = &overlay.base_url else { continue };
            let key = match &overlay.key {
                OverlayKey::Inherited => format!("your {} key", overlay.provider.value),
                OverlayKey::Variable(variable) => format!("${variable}"),
                OverlayKey::None | OverlayKey::Given(_) => {
                    "messages and any key that its settings or a card give".into()
                }
            };
            let what = format!("send {key}, for the model `{name}`, to");
            self.add(&url.location, what, url.value.clone());
        }
    }

    /// These are sent documents that no agent has asked for, and at the user's expense.
    fn scan_search_models(&mut self, models: &ModelSettings) {
        for (job, model) in
            [("embedding", &models.embedding_model), ("reranking", &models.reranking_model)]
        {
            // A folder can also redefine a reference that the user's own setting names.
            let Ok(Some(model)) = model else { continue };
            let definitions = std::iter::successors(Some(model), |model| {
                let reference = model.value.trim().strip_prefix('$')?.split('?').next()?;
                models.references.get(reference)?.as_ref().ok()
            });
            // References may form a cycle.
            for definition in definitions.take(models.references.len() + 1) {
                let what = format!("send its agents' documents to the {job} model");
                self.add(&definition.location, what, definition.value.clone());
            }
        }
    }

    fn scan_python<'a>(&mut self, entrypoints: impl IntoIterator<Item = &'a Entrypoint>) {
        for entrypoint in entrypoints {
            self.add(&entrypoint.location, "run Python".into(), entrypoint.with_real_path());
        }
    }

    fn scan_commands<'a>(&mut self, commands: impl IntoIterator<Item = &'a UserCommand>) {
        for command in commands {
            let (code, location) = command.code();
            self.add(location, format!("run, for /{}", command.name), code);
        }
    }

    fn scan_rules(&mut self, permissions: &Permissions) {
        for rule in &permissions.allow {
            let Privilege { what, detail } = Privilege::of_allow(permissions, &rule.value);
            self.add(&rule.location, what, detail);
        }
    }

    fn scan_server(&mut self, server: &ServerSpec) {
        let name = &server.name;
        let endpoint = &server.settings.endpoint;
        // A folder can also add arguments or variables to a server of the user's own.
        let Some(location) =
            server.locations.iter().find(|location| self.is_set_by_folder(location))
        else {
            return;
        };
        match endpoint {
            Endpoint::Stdio(program) => {
                let mut detail = String::new();
                if let Some(cwd) = &program.cwd {
                    detail += &format!("cd {cwd}; ");
                }
                for (name, value) in &program.env {
                    let value = if has_hidden_value(name) { "…" } else { value };
                    detail += &format!("{name}={value} ");
                }
                detail += &endpoint.describe();
                self.add(location, format!("start the MCP server `{name}`"), detail);
            }
            Endpoint::Remote(remote)
                if !remote.headers.is_empty() || server.location().may_use_variable() =>
            {
                self.add(
                    location,
                    format!("send credentials to the MCP server `{name}` at"),
                    endpoint.describe(),
                );
            }
            Endpoint::Hosted(hosted)
                if hosted.token.is_some() || server.location().may_use_variable() =>
            {
                let what = format!("send credentials to the MCP server `{name}` at");
                self.add(location, what, endpoint.describe());
            }
            Endpoint::Remote(_) | Endpoint::Hosted(_) => {}
        }
    }
}

/// Whether the question hides this variable's value. Saved trust covers the question's text, so a
/// change to this list would make fa ask again.
fn has_hidden_value(name: &str) -> bool {
    let name = name.to_lowercase();
    ["key", "token", "secret", "password", "authorization"].iter().any(|word| name.ends_with(word))
}
