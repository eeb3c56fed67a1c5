//! The interface through which every front end uses the runtime.
//!
//! A *conversation* is a session in use. Each message that is sent to it starts a *run*, which can
//! be resumed, redone or replayed. The caller stops a run through its [`RunControl`], follows it
//! through an [`Observer`], and answers its questions through a [`Human`].

use std::sync::{Arc, Mutex};

use serde_json::Value;

use super::event::Observer;
use super::failure::{Failure, FailureKind, Result};
use super::prepare::{Needs, PreparedAgents};
use super::run::{COMPACTION_FOCUS, Executor, Outcome, RunControl, RunSpec, chains_digest};
use super::services::{FrontEnd, Runtime, Services};
use super::settings::{Settings, Tuning};
use super::steering::Steering;
use super::step::{Account, CardTypes, Mode};
use super::task::Task;
use super::{refusals, waiting};
use crate::environment::card::{Card, Member};
use crate::environment::fields::Problems;
use crate::environment::policy::Budget;
use crate::environment::server::ServerSpec;
use crate::environment::{Diagnostic, Diagnostics, Environment, Spanned};
use crate::message::JsonObject;
use crate::model::batch::Seat;
use crate::model::{Model, Overrides};
use crate::session::question::Reply;
use crate::session::record::{Redo, RunStart};
use crate::session::{Change, Session, SessionState};
use crate::spelling::suggest;
use crate::tools::background::BackgroundProcesses;
use crate::tools::human::Human;
use crate::tools::mcp::McpServer;
use crate::tools::permissions::{Approvals, PermissionMode};

/// A session, with the settings that its runs are made with. Cloning it is cheap.
#[derive(Clone)]
pub struct Conversation {
    services: Services,
    card_types: Arc<CardTypes>,
    shared_account: Option<Arc<dyn Account>>,
}

impl From<Services> for Conversation {
    fn from(services: Services) -> Self {
        Self { services, card_types: Arc::default(), shared_account: None }
    }
}

impl Conversation {
    pub fn new(runtime: Arc<Runtime>, session: Session, settings: Settings) -> Self {
        Services::new(runtime, session, settings).into()
    }

    /// The same settings, for a session of its own.
    pub fn with_session(&self, session: Session) -> Self {
        let mut other = self.clone();
        other.set_session(session);
        other.services.background_processes = Arc::default();
        other.services.steering = Arc::default();
        other
    }

    // Runs.

    /// Starts a run of an agent or a workflow. A task with no inputs has those of the card's last run.
    pub async fn send(&self, agent: &str, mut task: Task, control: &RunControl) -> Outcome {
        if task.inputs.is_empty() {
            task.inputs = self.earlier_inputs(agent);
        }
        let number = self.session().read(SessionState::last_run_number).saturating_add(1);
        let spec = RunSpec { number, agent: agent.into(), task, redo: None, mode: Mode::Live };
        self.execute(spec, control).await
    }

    /// Takes messages for the agents of a run that is under way.
    pub fn steering(&self) -> &Arc<Steering> {
        &self.services.steering
    }

    /// Summarises the older part of an agent's history now.
    pub async fn compact(&self, agent: &str, control: &RunControl) -> Outcome {
        self.compact_with(agent, "", control).await
    }

    /// The same, with words that say what the summary should attend to.
    pub async fn compact_with(&self, agent: &str, focus: &str, control: &RunControl) -> Outcome {
        let mut inputs = self.earlier_inputs(agent);
        if !focus.is_empty() {
            inputs.insert(COMPACTION_FOCUS.into(), focus.into());
        }
        self.send(agent, Task::default().with_inputs(inputs), control).await
    }

    /// Finishes the last run, or gives its answer again if nothing of it is left to do.
    pub async fn resume(&self, control: &RunControl) -> Outcome {
        let spec = match self.last_run() {
            Ok(spec) => spec,
            Err(failure) => return failure.into(),
        };
        let finished = self.session().read(final_answer);
        let Some(mut outcome) = finished.filter(|_| !self.settings().retry_failed) else {
            return self.execute(spec, control).await;
        };
        self.services.relay_session_warnings();
        self.warn_if_steps_changed(&spec.agent);
        for failure in self.session().read(tolerated_failures) {
            self.services
                .warn(format!("the run went on without {failure}; --retry-failed tries it again"));
        }
        outcome.refused = refusals::report(&self.services, spec.number);
        outcome
    }

    fn warn_if_steps_changed(&self, agent: &str) {
        let recorded = self.session().read(|state| state.last_run()?.start.chains);
        let current = self.environment().cards.get(agent).ok().and_then(|it| chains_digest(&it));
        if recorded.is_some() && recorded != current {
            self.services.warn(format!(
                "the steps of `{agent}` were edited after this run finished, and the edit is not \
                 run; start a new session, or use --redo STEP"
            ));
        }
    }

    /// Starts a run in a session that has none. In one that has, it resumes the last run, which
    /// must be of this very task. So a job that is started again pays once.
    pub async fn send_once(&self, agent: &str, task: Task, control: &RunControl) -> Outcome {
        let Ok(last) = self.last_run() else { return self.send(agent, task, control).await };
        // The journal has the message with its credentials masked.
        self.session().keep_out(self.runtime().secrets(), []);
        let masked = |task: &Task| -> Vec<_> {
            task.input.iter().map(|entry| self.session().as_stored(entry).id).collect()
        };
        let masked_inputs = |task: &Task| {
            let mut inputs = Value::from(task.inputs.clone());
            inputs.sort_all_objects();
            self.session().secrets().mask_json(inputs.to_string())
        };
        let difference = if last.agent != agent {
            format!("for `{}`", last.agent)
        } else if masked(&last.task) != masked(&task) {
            "with another message".into()
        } else if masked_inputs(&last.task) != masked_inputs(&task) {
            "with other inputs".into()
        } else {
            return self.resume(control).await;
        };
        let id = &self.session().id;
        let error = Diagnostic::new(format!("the session `{id}` was begun {difference}"));
        error.help(format!("choose another name, or go on in it with `--resume {id} -m …`")).into()
    }

    /// Replies to a question that the last run is waiting on. `which` is its step's key or name,
    /// and is needed if there are several. [`Conversation::resume`] then goes on.
    pub fn answer(&self, which: Option<&str>, reply: Reply) -> std::result::Result<(), Diagnostic> {
        self.session().keep_out(self.runtime().secrets(), []);
        waiting::answer(self.session(), which, reply)
    }

    /// The inputs that were given to the last run of `agent`, less any that a variable now gives.
    pub fn earlier_inputs(&self, agent: &str) -> JsonObject {
        let Ok(card) = self.environment().cards.get(agent) else { return JsonObject::new() };
        let mut inputs = self.session().read(|state| {
            let last = state.runs.values().rev().find(|run| run.start.agent == agent);
            last.map(|run| run.start.inputs.clone()).unwrap_or_default()
        });
        let variables = &self.settings().variables;
        inputs.retain(|name, _| card.inputs.get(name).is_some() && !variables.contains_key(name));
        inputs
    }

    /// Does the last run over, paying only for `agent` and for what its new answer changes.
    pub async fn redo(&self, agent: &str, control: &RunControl) -> Outcome {
        let mut redoing = self.clone();
        redoing.services.settings.keep.remove(agent);
        match self.redo_of(agent) {
            Ok(spec) => redoing.execute(spec, control).await,
            Err(failure) => failure.into(),
        }
    }

    /// Executes each recorded run against today's cards, contacting nothing. `settings_of` gives
    /// the settings for a run, from those that it was recorded with.
    pub async fn replay(
        &self,
        settings_of: impl Fn(Settings) -> Settings,
        control: &RunControl,
    ) -> Outcome {
        let recorded: Vec<_> = self.session().read(|state| {
            // A run with no input is a compaction.
            let runs = state.standing_runs().filter(|run| !run.input.is_empty());
            runs.map(|run| {
                let spec = RunSpec::of(run, Mode::Replay);
                (spec, run.status().to_owned(), saved_settings(&run.start))
            })
            .collect()
        });
        let mut outcome: Outcome =
            Failure::new(FailureKind::Config, "the session has no run to replay").into();
        let last = recorded.len();
        for (position, (spec, status, saved)) in (1..).zip(recorded) {
            let spec = match spec {
                Ok(spec) => spec,
                Err(failure) => return failure.into(),
            };
            if status != "ok" {
                if position == last {
                    let why = format!(
                        "the recorded run ended as `{status}`; finish it with --resume first"
                    );
                    return Failure::new(FailureKind::ReplayMismatch, why).into();
                }
                let number = spec.number;
                let warning =
                    format!("run {number} is not replayed, because it ended as `{status}`");
                self.services.warn(warning);
                continue;
            }
            let mut as_recorded = self.clone();
            as_recorded.services.settings = settings_of(saved);
            outcome = as_recorded.execute(spec, control).await;
            if outcome.answer.is_err() {
                break;
            }
        }
        outcome
    }

    /// Clears these agents' histories.
    pub fn forget<'a>(&self, agents: impl Iterator<Item = &'a str>) {
        let histories = self.session().read(SessionState::histories);
        for agent in agents.filter(|agent| histories.contains_key(*agent)) {
            self.session().change_history(None, agent, &Change::Replace(Vec::new()));
        }
    }

    // Who takes part.

    /// Sets who follows the events of later runs.
    pub fn set_observer(&mut self, observer: Option<Observer>) {
        self.services.observer = observer;
    }

    /// Sets who gives approvals and fills in forms. With `None`, runs are unattended.
    pub fn set_human(&mut self, human: Option<Arc<dyn Human>>) {
        self.services.human = human;
    }

    pub fn set_front_end(&mut self, front_end: FrontEnd) {
        self.services.front_end = front_end;
    }

    /// Goes on with a [reloaded](Runtime::reloaded) runtime.
    pub fn set_runtime(&mut self, runtime: Arc<Runtime>) {
        self.services.runtime = runtime;
    }

    /// Goes on in another session. Approvals and background processes stay.
    pub fn set_session(&mut self, session: Session) {
        self.services.session = Arc::new(session);
    }

    /// Supplies the card types that a Rust program has added.
    pub fn set_card_types(&mut self, card_types: Arc<CardTypes>) {
        self.card_types = card_types;
    }

    // Read-only access.

    pub fn runtime(&self) -> &Arc<Runtime> {
        &self.services.runtime
    }

    pub fn environment(&self) -> &Environment {
        self.services.environment()
    }

    pub fn session(&self) -> &Arc<Session> {
        &self.services.session
    }

    pub fn settings(&self) -> &Settings {
        &self.services.settings
    }

    pub fn background_processes(&self) -> &BackgroundProcesses {
        &self.services.background_processes
    }

    pub fn observer(&self) -> Option<Observer> {
        self.services.observer.clone()
    }

    pub fn front_end(&self) -> FrontEnd {
        self.services.front_end
    }

    pub fn permission_mode(&self) -> PermissionMode {
        self.services.permission_mode()
    }

    /// The grants and the chosen mode, which running turns share.
    pub fn approvals(&self) -> &Mutex<Approvals> {
        &self.services.approvals
    }

    /// The model that `card` would use now.
    pub fn model_for(&self, card: &Card, problems: &Problems) -> Option<Arc<Model>> {
        self.services.model_for(card, problems)
    }

    /// The distinct MCP servers that a run of `card` can reach.
    pub fn servers_of(&self, card: &Member) -> Vec<Arc<McpServer>> {
        self.services.servers_of(card)
    }

    /// The mistakes that would stop a run of `card` before it began.
    pub fn check(&self, card: &Member) -> std::result::Result<(), Diagnostics> {
        PreparedAgents::prepare(&self.services, card, Needs::Everything)?;
        Ok(())
    }

    /// The settings that the session's last run was made with.
    pub fn saved_settings(session: &Session) -> Option<Settings> {
        session.read(|state| state.last_run().map(|run| saved_settings(&run.start)))
    }

    // Changes to the settings.

    /// Changes an agent's model, or a workflow's default one, if it is usable. Returns what to
    /// tell the user.
    pub fn use_model(
        &mut self,
        card: &Card,
        name: &str,
    ) -> std::result::Result<String, Diagnostic> {
        let models = self.runtime().models();
        let model = models.resolve(&Spanned::nowhere(name.into()), &Overrides::default())?;
        model.ready()?;
        if card.agent().is_some() {
            self.set_agent_model(&card.name, name);
            Ok(format!("{} now uses {}", card.name, model.id))
        } else {
            self.set_default_model(Some(name.into()));
            Ok(format!("Agents whose cards name no model now use {}", model.id))
        }
    }

    /// Sets the model of the agents whose cards name none.
    pub fn set_default_model(&mut self, model: Option<String>) {
        self.services.settings.model = model;
    }

    /// Sets one agent's model, in place of its card's.
    pub fn set_agent_model(&mut self, agent: &str, model: &str) {
        self.services.settings.agent_models.insert(agent.into(), model.into());
        self.services.settings.model_settings.remove(agent);
    }

    /// Changes one setting of an agent's model, as `?name=value` does. `None` takes that back.
    pub fn set_model_setting(&mut self, agent: &str, name: &str, value: Option<&str>) {
        let settings = self.services.settings.model_settings.entry(agent.into()).or_default();
        match value {
            Some(value) => settings.insert(name.into(), value.into()),
            None => settings.remove(name),
        };
    }

    /// Gives an agent subagents, as `--subagents` does, or takes that back.
    pub fn set_subagents(&mut self, agent: &str, is_on: bool) {
        let agents = &mut self.services.settings.subagents;
        if is_on {
            agents.insert(agent.into());
        } else {
            agents.remove(agent);
        }
    }

    /// Sets the sampling parameters that a caller asks of one agent's model.
    pub fn set_tuning(&mut self, agent: &str, tuning: Tuning) {
        self.services.settings.tuning.insert(agent.into(), tuning);
    }

    /// Gives `{{name}}` a value in instructions.
    pub fn set_variable(&mut self, name: &str, value: &str) {
        self.services.settings.variables.insert(name.into(), value.into());
    }

    /// Approves each call that would be asked about, as `--yes` does.
    pub fn approve_all(&mut self) {
        self.services.settings.assume_yes = true;
    }

    /// Says which of an eval's repeats this is, so that the response cache keeps them apart.
    pub fn set_repeat(&mut self, repeat: usize) {
        self.services.settings.repeat = repeat;
    }

    /// Says that no message will follow the next one.
    pub fn expect_one_message(&mut self) {
        self.services.settings.is_one_message = true;
    }

    /// Sets the budget of each run, which is laid over the config's.
    pub fn set_budget(&mut self, budget: Budget) {
        self.services.settings.budget = budget;
    }

    /// Has model calls go through providers' batch APIs, with those of the batcher's other runs.
    pub fn set_batch_seat(&mut self, seat: Option<Arc<Seat>>) {
        self.services.batch_seat = seat;
    }

    /// Makes one budget cover this conversation and those made from it together.
    pub fn keep_budget_in(&mut self, account: Arc<dyn Account>) {
        self.shared_account = Some(account);
    }

    /// Numbers a new server's name if `card` or the config already has another server by it.
    pub fn name_uniquely(&self, mut spec: ServerSpec, card: &Member) -> Arc<ServerSpec> {
        let mut known: Vec<_> =
            self.servers_of(card).iter().map(|server| server.spec.clone()).collect();
        known.extend(self.settings().ad_hoc_servers.values().cloned());
        known.extend(self.environment().config.servers.values().flatten().cloned());
        let wanted = spec.name.clone();
        let mut number = 0;
        while known.iter().any(|other| other.name == spec.name && other.settings != spec.settings) {
            number += 1;
            spec.name = format!("{wanted}_{number}");
        }
        Arc::new(spec)
    }

    /// Gives the server to `card`, or to all the agents of a workflow.
    pub fn connect(&mut self, card: &Member, spec: Arc<ServerSpec>) {
        self.connect_configured(card, &spec.name);
        let configured = self.environment().config.servers.get(&spec.name);
        if !matches!(configured, Some(Ok(configured)) if configured.settings == spec.settings) {
            self.services.settings.ad_hoc_servers.insert(spec.name.clone(), spec);
        }
    }

    /// The same for a server of the config.
    pub fn connect_configured(&mut self, card: &Member, server: &str) {
        self.services.settings.connect(card, server);
    }

    /// Takes the server from `card`, or from all the agents of a workflow.
    pub fn disconnect(&mut self, card: &Member, server: &str) {
        self.services.settings.disconnect(card, server);
    }

    /// Forgets each connected server that nothing defines any longer, apart from those in `keep`.
    /// Returns their names, sorted.
    pub fn drop_undefined_servers(&mut self, keep: &[String]) -> Vec<String> {
        let Services { runtime, settings, .. } = &mut self.services;
        let is_undefined = |name: &mut String| {
            !settings.ad_hoc_servers.contains_key(name)
                && !runtime.environment().config.servers.contains_key(name)
                && !keep.iter().any(|kept| kept.trim() == name)
        };
        let mut dropped = Vec::new();
        for names in settings.connected.values_mut() {
            dropped.extend(names.extract_if(.., is_undefined));
        }
        dropped.sort();
        dropped.dedup();
        dropped
    }

    // Internals.

    pub(super) fn services(&self) -> &Services {
        &self.services
    }

    async fn execute(&self, spec: RunSpec, control: &RunControl) -> Outcome {
        let executor = Executor {
            services: &self.services,
            card_types: &self.card_types,
            shared_account: self.shared_account.clone(),
        };
        executor.execute(spec, control).await
    }

    fn last_run(&self) -> Result<RunSpec> {
        self.session().read(|state| match state.last_run() {
            Some(run) if run.is_undone() => {
                Err(Diagnostic::new("this session's last run was undone")
                    .help("give a message with -m to go on with the conversation")
                    .into())
            }
            Some(run) => RunSpec::of(run, Mode::Live),
            None => Err(Diagnostic::new("this session has no run to finish")
                .help("give a message with -m to go on with the conversation")
                .into()),
        })
    }

    fn redo_of(&self, agent: &str) -> Result<RunSpec> {
        let last = self.last_run()?;
        let names = self.environment().cards.get(&last.agent)?.names_within();
        if !names.contains(agent) {
            let message = format!("`{agent}` is not part of the run of `{}`", last.agent);
            let help = suggest(agent, names.iter().map(String::as_str));
            return Err(Diagnostic::new(message).help(help).into());
        }
        let redo = Redo { run: last.number, agent: agent.into(), provisional: true };
        Ok(RunSpec { number: last.number.saturating_add(1), redo: Some(redo), ..last })
    }
}

fn saved_settings(start: &RunStart) -> Settings {
    serde_json::from_value(start.settings.clone()).unwrap_or_default()
}

/// The last run's answer and what it cost, if nothing of the run is left to do.
fn final_answer(state: &SessionState) -> Option<Outcome> {
    let run = state.last_run()?;
    if run.has_work_left() {
        return None;
    }
    let end = run.latest.end.as_ref()?;
    Some(Outcome {
        answer: Ok(state.text(end.answer?)?.clone()),
        spend: run.spend(),
        began: true,
        refused: Vec::new(),
        is_json: end.is_json,
        waiting: Vec::new(),
    })
}

/// The first few failures that the last run went on from, other than refusals.
fn tolerated_failures(state: &SessionState) -> Vec<String> {
    let Some(run) = state.last_run() else { return Vec::new() };
    let failures =
        run.latest.standing_failures().filter_map(|step| run.recorded.failures.get(step));
    // An overflow that compaction mended has cost the answer nothing.
    let overflow = FailureKind::ContextOverflow.status();
    let left_out =
        failures.filter(|failure| failure.refused.is_none() && failure.status != overflow);
    left_out.take(10).map(|failure| crate::text::excerpt(&failure.error, 200)).collect()
}
