//! What the parts of a run work with: the [`Runtime`], the session, the settings, and the ways to
//! reach the user.

mod extensions;
mod runtime;

use std::sync::{Arc, Mutex};

use futures::future::join_all;

pub use extensions::{Closure, ClosureTool, Extensions};
pub use runtime::{Runtime, SERVE_TOKEN};

use super::event::{Event, Observer};
use super::failure::{Failure, FailureKind};
use super::settings::Settings;
use super::steering::Steering;
use crate::Locked;
use crate::environment::card::{Card, Member};
use crate::environment::fields::Problems;
use crate::environment::policy::Budget;
use crate::environment::server::ServerSpec;
use crate::environment::{Diagnostic, Environment, Spanned};
use crate::model::batch::BatcherHandle;
use crate::model::{Model, Overrides};
use crate::session::Session;
use crate::spelling::suggest;
use crate::tools::background::BackgroundProcesses;
use crate::tools::human::Human;
use crate::tools::mcp::{McpServer, StartingServers};
use crate::tools::permissions::{Approvals, PermissionMode};
use crate::tools::shell::Shell;

/// Where a conversation's messages come from.
#[derive(Clone, Copy, PartialEq)]
pub enum FrontEnd {
    /// fa's own user, at a terminal or in a program.
    Own,
    /// The same person, through their editor.
    Editor,
    /// One of a server's callers, who has no say over this machine.
    Server,
}

/// The services of one conversation. Each run works on a clone, so settings can change meanwhile.
#[derive(Clone)]
pub struct Services {
    pub(super) runtime: Arc<Runtime>,
    pub(super) session: Arc<Session>,
    pub(super) settings: Settings,
    pub(super) observer: Option<Observer>,
    /// `None` when nobody is there to ask.
    pub(super) human: Option<Arc<dyn Human>>,
    pub(super) front_end: FrontEnd,
    pub(super) approvals: Arc<Mutex<Approvals>>,
    /// Held while a question is open, so that the person is asked one at a time.
    pub(super) asking: Arc<tokio::sync::Mutex<()>>,
    /// The session's background processes.
    pub(super) background_processes: Arc<BackgroundProcesses>,
    pub(super) steering: Arc<Steering>,
    /// Takes model calls to providers' batch APIs.
    pub(super) batcher_handle: Option<Arc<BatcherHandle>>,
}

impl Services {
    pub(super) fn new(runtime: Arc<Runtime>, session: Session, settings: Settings) -> Self {
        Self {
            runtime,
            session: Arc::new(session),
            settings,
            observer: None,
            human: None,
            front_end: FrontEnd::Own,
            approvals: Arc::default(),
            asking: Arc::default(),
            background_processes: Arc::default(),
            steering: Arc::default(),
            batcher_handle: None,
        }
    }

    pub(super) fn environment(&self) -> &Environment {
        self.runtime.environment()
    }

    /// The budget of a whole run: that of the flags, laid over the config's.
    pub(super) fn budget(&self) -> Budget {
        self.settings.budget.or(self.environment().config.budget)
    }

    pub(super) fn uses_cache(&self) -> bool {
        self.settings.cache.unwrap_or(self.environment().config.cache.enabled)
    }

    pub(super) fn permission_mode(&self) -> PermissionMode {
        match self.approvals.locked().mode {
            Some(chosen) => chosen,
            None if self.settings.assume_yes => PermissionMode::ApproveAll,
            None => PermissionMode::Ask,
        }
    }

    pub(super) fn shell(&self) -> Shell {
        let environment = self.environment();
        Shell::new(
            environment.paths.workspace.clone(),
            environment.config.shell,
            self.runtime.secrets().clone(),
        )
    }

    /// Gives an event to the log and the observer. It is not even made if there is neither.
    pub(super) fn emit(&self, event: impl FnOnce() -> Event) {
        let environment = self.environment();
        let log = if environment.options.offline { None } else { environment.config.log.as_ref() };
        if log.is_none() && self.observer.is_none() {
            return;
        }
        let event = event();
        let logged = match log {
            Some(log) => self.runtime.log().write(log, &environment.paths, &self.session, &event),
            None => Ok(()),
        };
        let Some(observer) = &self.observer else { return };
        observer(event);
        if let Err(error) = logged {
            observer(Event::Warning { text: error.to_string() });
        }
    }

    pub(super) fn warn(&self, text: String) {
        self.emit(|| Event::Warning { text });
    }

    /// Warns, unless this runtime has already given the same warning.
    pub(super) fn warn_once(&self, text: String) {
        if self.runtime.is_first_time(&text) {
            self.warn(text);
        }
    }

    /// Passes on the session's own warnings, such as that the disk is full.
    pub(super) fn relay_session_warnings(&self) {
        for warning in self.session.take_warnings() {
            self.warn(warning);
        }
    }

    /// The model that `card` would use now. `None` for a card that calls none, and after a problem.
    pub(super) fn model_for(&self, card: &Card, problems: &Problems) -> Option<Arc<Model>> {
        let agent = card.agent()?;
        let models = self.runtime.models();
        let picked = self.settings.agent_models.get(&card.name).cloned().map(Spanned::nowhere);
        let mut warnings = Vec::new();
        let chosen = models.choose(
            picked.as_ref().or(agent.model.as_ref()),
            self.settings.model.as_deref(),
            &mut warnings,
        );
        problems.extend(warnings);
        let Some(mut chosen) = problems.ok_or_record(chosen)? else {
            problems.add(no_model());
            return None;
        };
        for (name, value) in self.settings.model_settings.get(&card.name).into_iter().flatten() {
            let joint = if chosen.value.contains('?') { '&' } else { '?' };
            let value: String = url::form_urlencoded::byte_serialize(value.as_bytes()).collect();
            chosen = Spanned::nowhere(format!("{}{joint}{name}={value}", chosen.value));
        }
        let mut overrides = Overrides::default();
        // The card's key is for the card's own model.
        if picked.is_none() {
            overrides.api_key = agent.api_key.clone();
        }
        if self.takes_base_url(card) {
            overrides.base_url = self.settings.base_url.clone();
        }
        problems.ok_or_record(models.resolve(&chosen, &overrides))
    }

    /// Whether `--base-url` applies to the card's model.
    pub(super) fn takes_base_url(&self, card: &Card) -> bool {
        let Some(agent) = card.agent() else { return false };
        agent.model.as_ref().is_none_or(|own| own.value.starts_with("$system.default"))
            || self.environment().selected() == card.name
    }

    /// The servers that `card` has now: its own, and those that were connected since.
    pub(super) fn server_specs(&self, card: &Card, problems: &Problems) -> Vec<Arc<ServerSpec>> {
        let connected = self.settings.connected.get(&card.name).cloned().unwrap_or_default();
        let disconnected = self.settings.disconnected.get(&card.name).cloned().unwrap_or_default();
        let mut specs = Vec::new();
        for spec in card.agent().into_iter().flat_map(|agent| &agent.servers) {
            if spec.settings.load_on_start
                && !disconnected.contains(&spec.name)
                && !connected.contains(&spec.name)
            {
                specs.push(spec.clone());
            }
        }
        for name in &connected {
            specs.extend(problems.ok_or_record(self.server_named(name)));
        }
        specs
    }

    fn server_named(&self, name: &str) -> Result<Arc<ServerSpec>, Diagnostic> {
        let environment = self.environment();
        let configured = &environment.config.servers;
        match (self.settings.ad_hoc_servers.get(name), configured.get(name)) {
            (Some(spec), _) | (_, Some(Ok(spec))) => Ok(spec.clone()),
            _ if environment.options.offline => Ok(Arc::new(ServerSpec::unreachable(name))),
            (_, Some(Err(unset))) => Err(unset.clone()),
            (_, None) => {
                Err(Diagnostic::new(format!("there is no MCP server named `{name}` in the config"))
                    .help(suggest(name, configured.keys().map(String::as_str))))
            }
        }
    }

    /// The distinct servers that a run of `card` can reach.
    pub(super) fn servers_of(&self, card: &Member) -> Vec<Arc<McpServer>> {
        let mut servers: Vec<Arc<McpServer>> = Vec::new();
        for member in card.reachable() {
            let mut specs = self.server_specs(&member, &Problems::default());
            specs.retain(|spec| !spec.is_hosted());
            specs
                .extend(member.steps().iter().filter_map(|step| Some(step.tool()?.server.clone())));
            for spec in specs {
                let server = self.runtime.servers().server(&spec);
                if !servers.iter().any(|known| Arc::ptr_eq(known, &server)) {
                    servers.push(server);
                }
            }
        }
        servers
    }

    /// Starts those servers, all at once. It waits only for those whose tools are not remembered,
    /// and for those of `tool` steps, which are checked against the server itself.
    pub(super) async fn start_servers(&self, card: &Member) -> Result<StartingServers, Failure> {
        let cards = card.reachable();
        let steps: Vec<_> = cards.iter().flat_map(|card| card.steps()).collect();
        let has_tool_step = |server: &McpServer| {
            let mut actions = steps.iter().filter_map(|step| step.tool());
            actions.any(|action| action.server.name == server.spec.name)
        };
        let mut starting = StartingServers::default();
        let mut servers = Vec::new();
        for server in self.servers_of(card) {
            if has_tool_step(&server) || !starting.start_if_cached(&server).await {
                servers.push(server);
            }
        }
        let started = join_all(servers.iter().map(|server| server.tools())).await;
        let errors: Vec<_> =
            started.into_iter().filter_map(Result::err).map(|error| error.to_string()).collect();
        if errors.is_empty() {
            return Ok(starting);
        }
        Err(Failure::new(FailureKind::Server, errors.join("\n")))
    }
}

fn no_model() -> Diagnostic {
    let help =
        "pass `--model sonnet`, set `default_model` in fast-agent.yaml, or run `fa model setup`";
    Diagnostic::new("no model is chosen").help(help).deferred()
}
