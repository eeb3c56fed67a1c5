//! Starts a conversation's runs, and resumes, redoes and replays them.

use serde_json::Value;

use super::Conversation;
use super::settings::saved_settings;
use crate::environment::Diagnostic;
use crate::message::JsonObject;
use crate::runtime::failure::{Failure, FailureKind, Result};
use crate::runtime::run::{
    COMPACTION_FOCUS, Executor, Outcome, RunControl, RunSpec, chains_digest,
};
use crate::runtime::settings::Settings;
use crate::runtime::step::Mode;
use crate::runtime::task::Task;
use crate::runtime::{refusals, waiting};
use crate::session::SessionState;
use crate::session::question::Reply;
use crate::session::record::Redo;
use crate::spelling::suggest;

impl Conversation {
    /// Starts a run of an agent or a workflow. A task with no inputs has those of the card's last run.
    pub async fn send(&self, agent: &str, mut task: Task, control: &RunControl) -> Outcome {
        if task.inputs.is_empty() {
            task.inputs = self.earlier_inputs(agent);
        }
        let number = self.session().read(SessionState::last_run_number).saturating_add(1);
        let spec = RunSpec { number, agent: agent.into(), task, redo: None, mode: Mode::Live };
        self.execute(spec, control).await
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
        self.session().add_secrets(self.runtime().secrets(), []);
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
        self.session().add_secrets(self.runtime().secrets(), []);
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
    // An overflow that compaction recovered from left nothing out of the answer.
    let overflow = FailureKind::ContextOverflow.status();
    let left_out =
        failures.filter(|failure| failure.refused.is_none() && failure.status != overflow);
    left_out.take(10).map(|failure| crate::text::excerpt(&failure.error, 200)).collect()
}
