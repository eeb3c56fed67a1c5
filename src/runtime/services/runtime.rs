//! What all the conversations of one environment share: models, MCP servers, Python and telemetry.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex};

use futures::future::join_all;
use indexmap::IndexMap;

use super::Extensions;
use crate::environment::card::Member;
use crate::environment::knowledge::KnowledgeSource;
use crate::environment::plugin::UserCommand;
use crate::environment::{Diagnostic, Diagnostics, Environment, Location, paths};
use crate::knowledge::Knowledge;
use crate::knowledge::models::SearchModels;
use crate::message::Spend;
use crate::model::{Models, PROVIDERS};
use crate::runtime::event::Observer;
use crate::runtime::log::Log;
use crate::runtime::prefix_gate::PrefixGate;
use crate::runtime::python::PythonHost;
use crate::runtime::telemetry::Exporter;
use crate::session::{Secrets, Session, SessionError, Store};
use crate::tools::mcp::ServerPool;
use crate::{Locked, net};

/// The variable with the token that `fa serve` asks of its callers.
pub const SERVE_TOKEN: &str = "FA_SERVE_TOKEN";

/// An environment, with the connections that all of its conversations share.
pub struct Runtime {
    environment: Environment,
    models: Models,
    servers: Arc<ServerPool>,
    extensions: Extensions,
    python: PythonHost,
    exporter: Arc<Exporter>,
    log: Log,
    secrets: Secrets,
    /// The pages that instructions include, by URL.
    fetched: Mutex<HashMap<String, Arc<[u8]>>>,
    warned: Mutex<HashSet<String>>,
    prefix_gate: PrefixGate,
    cache_savings: Mutex<Spend>,
}

impl Runtime {
    /// Nothing is started or contacted until a run needs it.
    pub fn new(environment: Environment, extensions: Extensions) -> Arc<Self> {
        Arc::new(Self::build(environment, extensions))
    }

    /// A runtime for a newer reading of the folder, in which unchanged servers go on running.
    pub fn reloaded(&self, environment: Environment) -> Arc<Self> {
        Arc::new(Self {
            servers: self.servers.clone(),
            exporter: self.exporter.clone(),
            ..Self::build(environment, self.extensions.clone())
        })
    }

    fn build(environment: Environment, extensions: Extensions) -> Self {
        let paths = &environment.paths;
        let models = Models::new(environment.config.models.clone());
        let servers = Arc::new(ServerPool::new(
            paths.workspace.clone(),
            paths.home.clone(),
            environment.config.auto_sampling,
        ));
        let python = PythonHost::new(paths.workspace.clone());
        let mut secrets = Secrets::default();
        secrets.extend(models.secrets().into_iter().chain(environment.secrets()));
        secrets.variables.extend(PROVIDERS.iter().flat_map(|provider| provider.key_variables));
        secrets.extend(paths::variable(SERVE_TOKEN));
        secrets.variables.push(SERVE_TOKEN);
        Self {
            environment,
            models,
            servers,
            extensions,
            python,
            secrets,
            exporter: Arc::default(),
            log: Log::default(),
            fetched: Mutex::default(),
            warned: Mutex::default(),
            prefix_gate: PrefixGate::default(),
            cache_savings: Mutex::default(),
        }
    }

    pub fn environment(&self) -> &Environment {
        &self.environment
    }

    pub fn models(&self) -> &Models {
        &self.models
    }

    /// The MCP servers, each started when it is first needed.
    pub fn servers(&self) -> &Arc<ServerPool> {
        &self.servers
    }

    /// The keys that must be masked in whatever is shown or stored.
    pub fn secrets(&self) -> &Secrets {
        &self.secrets
    }

    pub(in crate::runtime) fn extensions(&self) -> &Extensions {
        &self.extensions
    }

    pub(in crate::runtime) fn python(&self) -> &PythonHost {
        &self.python
    }

    pub(in crate::runtime) fn exporter(&self) -> &Exporter {
        &self.exporter
    }

    pub(in crate::runtime) fn prefix_gate(&self) -> &PrefixGate {
        &self.prefix_gate
    }

    /// What the calls that the response cache has answered would have cost.
    pub fn cache_savings(&self) -> Spend {
        *self.cache_savings.locked()
    }

    pub(in crate::runtime) fn add_cache_savings(&self, saved: Spend) {
        *self.cache_savings.locked() += saved;
    }

    pub(super) fn log(&self) -> &Log {
        &self.log
    }

    /// The slash commands that users have added. The card's own beat the config's, and those beat
    /// plugins'.
    pub fn user_commands(&self, agent: &str) -> Vec<UserCommand> {
        let card = self.environment.cards.get(agent).ok();
        let own = card.iter().filter_map(|card| card.agent()).flat_map(|agent| &agent.commands);
        let all = self.environment.config.plugins.commands().chain(own);
        let by_name: IndexMap<_, _> = all.map(|command| (&command.name, command)).collect();
        by_name.into_values().cloned().collect()
    }

    /// A searchable view of these folders and files.
    pub fn knowledge(&self, sources: &[KnowledgeSource], models: SearchModels) -> Knowledge {
        Knowledge {
            sources: sources.into(),
            paths: self.environment.paths.clone(),
            models,
            secrets: self.secrets.clone(),
            denials: Default::default(),
        }
    }

    /// Where sessions are kept. `None` with `--no-home`.
    pub fn store(&self) -> Option<Store> {
        self.environment.paths.home.as_deref().map(Store::new)
    }

    fn store_for_new_sessions(&self) -> Option<Store> {
        if self.environment.config.session_history { self.store() } else { None }
    }

    /// It is only in memory if the environment keeps no sessions.
    pub fn new_session(&self) -> Session {
        match self.store_for_new_sessions() {
            Some(store) => store.create(),
            None => Session::in_memory(),
        }
    }

    /// Goes on with the session that has this id, or begins it.
    pub fn session_named(&self, id: &str) -> Result<Session, SessionError> {
        match self.store_for_new_sessions() {
            Some(store) => store.open_named(id),
            None => Ok(Session::in_memory()),
        }
    }

    /// For work that goes on for long: tells `observer` of a lost trace at once, not only on exit.
    pub fn report_lost_traces_to(&self, observer: Observer) {
        self.exporter.report_losses_to(observer);
    }

    /// Runs each `on_shutdown` hook, and ends the Python process. Returns warnings.
    pub async fn stop_python(&self) -> Vec<String> {
        self.python.stop(&self.environment).await
    }

    /// Stops all that runs, and prunes old sessions if the config asks for that. Returns warnings.
    pub async fn shut_down(&self) -> Vec<String> {
        let ((), mut warnings, unsent) = tokio::join!(
            self.servers.stop_unless(|_| false),
            self.stop_python(),
            self.exporter.flush()
        );
        warnings.extend(unsent);
        self.prune_sessions();
        warnings
    }

    /// Deletes the sessions that are beyond `session_history_window`.
    pub fn prune_sessions(&self) {
        if !self.environment.options.offline
            && let Some(window) = self.environment.config.session_history_window
            && let Some(store) = self.store()
        {
            store.prune(window.get(), None);
        }
    }

    /// A page that [`Runtime::fetch_includes`] has downloaded.
    pub(in crate::runtime) fn fetched(&self, url: &str) -> Option<Arc<[u8]>> {
        self.fetched.locked().get(url).cloned()
    }

    /// Downloads, all at once and only once, the pages that these cards' instructions include.
    pub(in crate::runtime) async fn fetch_includes(
        &self,
        cards: &[Member],
    ) -> Result<(), Diagnostics> {
        let mut wanted = HashMap::new();
        for template in cards.iter().map(|card| &card.instruction) {
            for placeholder in template.placeholders() {
                if let Some(url) = placeholder.name.strip_prefix("url:").map(str::trim)
                    && self.fetched(url).is_none()
                {
                    wanted.insert(url.to_owned(), template.location_of(&placeholder));
                }
            }
        }
        let downloads = wanted.into_iter().map(|(url, location)| self.fetch(url, location));
        let errors = join_all(downloads).await.into_iter().filter_map(Result::err);
        Diagnostics(errors.collect()).into_result()
    }

    async fn fetch(&self, url: String, location: Location) -> Result<(), Diagnostic> {
        let page = net::fetch(&url)
            .await
            .map_err(|why| location.error(format!("cannot fetch {url}: {why}")))?;
        self.fetched.locked().insert(url, page.into());
        Ok(())
    }

    /// True only the first time that it is given this text. Every run prepares its cards afresh,
    /// and would otherwise repeat their warnings.
    pub fn is_first_time(&self, warning: &str) -> bool {
        self.warned.locked().insert(warning.into())
    }
}
