//! One execution of one run, from its preflight checks to the last write of its journal.
//!
//! A run is first executed when its message is sent, and again by each resume or replay.

use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use super::failure::{Failure, FailureKind, Result};
use super::prepare::{Needs, PreparedAgents};
use super::services::Services;
use super::settings::Settings;
use super::step::{
    Answer, BudgetAccount, CardTypes, Mode, Recording, ReusableRecords, RunContext, StepPosition,
    warn_of_unused_steering, with_timeout,
};
use super::task::Task;
use super::waiting::NewReply;
use super::{agent, inputs, preflight, refusals, safeguards, workflow};
use crate::environment::card::Member;
use crate::environment::schema::Schema;
use crate::environment::{Diagnostic, credentials, paths};
use crate::message::Spend;
use crate::session::question::OpenQuestion;
use crate::session::record::{self, Record, Redo, Refusal, RunStart};
use crate::session::{Digest, RunState, SessionState, StepKey};
use crate::tools::mcp::StartingServers;

/// The ways in which the caller stops a run. It then winds up in order, and can be resumed.
#[derive(Clone, Debug, Default)]
pub struct RunControl {
    pub cancel: CancellationToken,
    pub timeout: Option<Duration>,
}

/// How an execution ended.
#[derive(Debug)]
pub struct Outcome {
    pub answer: Result<Arc<str>>,
    /// All that the run has paid for, in this execution and earlier ones.
    pub spend: Spend,
    /// Whether the run got as far as the journal, and so can be resumed.
    pub began: bool,
    /// The calls that were not allowed to run.
    pub refused: Vec<Refusal>,
    /// The answer is data: it fits an output schema, or is a chain's value that is not text.
    pub is_json: bool,
    /// The questions that the run stopped at, if it is waiting.
    pub waiting: Vec<OpenQuestion>,
}

impl<T: Into<Failure>> From<T> for Outcome {
    fn from(failure: T) -> Self {
        Self {
            answer: Err(failure.into()),
            spend: Spend::default(),
            began: false,
            refused: Vec::new(),
            is_json: false,
            waiting: Vec::new(),
        }
    }
}

/// The input of a compaction that holds a person's words about the summary.
pub const COMPACTION_FOCUS: &str = "/compact";

/// What to execute.
pub struct RunSpec {
    pub number: u32,
    pub agent: String,
    /// With no input, the run compacts the agent's history.
    pub task: Task,
    pub redo: Option<Redo>,
    pub mode: Mode,
}

impl RunSpec {
    /// Another execution of a recorded run.
    pub fn of(run: &RunState, mode: Mode) -> Result<Self> {
        let mut task = Task {
            input: run.input.clone(),
            output_schema: None,
            inputs: run.start.inputs.clone(),
        };
        if let Some(schema) = run.start.schema.clone() {
            let schema = Schema::new(schema).map_err(|why| Diagnostic::new(why.to_string()))?;
            task.output_schema = Some(schema.into());
        }
        Ok(Self {
            number: run.start.run,
            agent: run.start.agent.clone(),
            task,
            redo: run.start.redo.clone(),
            mode,
        })
    }
}

/// What a run needs before it can begin.
struct PreparedRun {
    card: Member,
    agents: PreparedAgents,
    starting: StartingServers,
}

/// Executes runs.
pub struct Executor<'a> {
    pub services: &'a Services,
    pub card_types: &'a Arc<CardTypes>,
    /// A budget that other runs draw on too.
    pub shared_account: Option<Arc<dyn BudgetAccount>>,
}

impl Executor<'_> {
    /// Prepares the run, does its work within the limits of `control`, and journals how it ended.
    pub async fn execute(&self, spec: RunSpec, control: &RunControl) -> Outcome {
        let services = self.services;
        let session = &services.session;
        let cancel = control.cancel.child_token();
        let is_live = spec.mode == Mode::Live;
        let settings_files = if is_live { safeguards::before_run(services) } else { None };

        let new_replies = session.read(|state| NewReply::all(state, spec.number));
        let mut begun = None;
        let work = async {
            // Starting servers is a large future. Boxed, it takes no memory once the run is going.
            let preparing = Box::pin(self.prepare(&spec));
            let prepared = cancel.run_until_cancelled(preparing).await;
            let PreparedRun { card, agents, starting } =
                prepared.ok_or_else(Failure::interrupted)??;
            let recording = match spec.mode {
                Mode::Live => None,
                Mode::Replay => Some(Recording::of(session, spec.number)),
            };
            let run = begun.insert(self.begin(&spec, agents, starting, cancel.clone()));
            let root = StepPosition::root(run.clone(), &card, cancel.clone());
            let answer = if spec.task.input.is_empty() {
                let focus = spec.task.inputs.get(COMPACTION_FOCUS).and_then(Value::as_str);
                let focus = focus.map(String::from);
                root.run_without_input(&card, |step| Box::pin(agent::compact_now(step, focus)))
                    .await?
            } else {
                root.run(&card, spec.task).await?
            };
            // A server that cannot start fails the run, though nothing happened to call it.
            let started = cancel.run_until_cancelled(run.starting.wait_for_all()).await;
            started.ok_or_else(Failure::interrupted)??;
            match recording {
                Some(recording) => recording.compare(session, &answer)?,
                None => warn_of_unused_steering(run),
            }
            Ok(answer)
        };
        let mut answer = tokio::select! {
            biased;
            answer = with_timeout(control.timeout, &cancel, "the run", work) => answer,
            never = session.flush_regularly() => match never {},
        };
        if let Err(failure) = &mut answer {
            failure.message = session.secrets().mask(&failure.message).into_owned();
        }
        let run = match (begun, &answer) {
            (Some(run), _) => run,
            (None, Err(failure)) => return failure.clone().into(),
            (None, Ok(_)) => return Failure::interrupted().into(),
        };

        self.end(&run, &answer).await;
        let spend = session.read(|state| state.runs.get(&run.number).map(RunState::spend));
        if is_live {
            safeguards::after_run(services, settings_files);
        }
        let refused = refusals::report(services, run.number);
        let is_waiting = answer.as_ref().is_err_and(|failure| failure.kind == FailureKind::Waiting);
        // A run that failed may yet come to the question when it is resumed.
        if is_live && (answer.is_ok() || is_waiting) {
            self.warn_of_unused_replies(&new_replies, run.number);
        }
        Outcome {
            is_json: is_json(&answer),
            answer: answer.map(|answer| answer.text),
            spend: spend.unwrap_or_default(),
            began: true,
            refused,
            waiting: if is_waiting {
                session.read(SessionState::open_questions)
            } else {
                Vec::new()
            },
        }
    }

    /// Does all that can fail without costing anything.
    async fn prepare(&self, spec: &RunSpec) -> Result<PreparedRun> {
        let services = self.services;
        let Services { runtime, session, settings, .. } = services;
        let of_servers = settings.ad_hoc_servers.values().flat_map(|server| server.secrets());
        let in_base_url = credentials::in_arguments(settings.base_url.as_deref());
        session.add_secrets(runtime.secrets(), of_servers.chain(in_base_url));
        let card = runtime.environment().cards.get(&spec.agent)?;
        if spec.mode == Mode::Replay {
            let agents = PreparedAgents::prepare(services, &card, Needs::Definitions)?;
            return Ok(PreparedRun { card, agents, starting: StartingServers::default() });
        }
        if !spec.task.input.is_empty() {
            inputs::check(&card, &spec.task.inputs, &settings.variables)?;
        }
        let cards = card.reachable();
        runtime.fetch_includes(&cards).await?;
        let agents = PreparedAgents::prepare(services, &card, Needs::Everything)?;
        for warning in agents.warnings.iter().map(ToString::to_string) {
            if runtime.is_first_time(&warning) {
                services.warn(warning.trim_start_matches("warning: ").into());
            }
        }
        preflight::check_task(&card, &spec.task, &agents)?;
        if services.uses_cache() && runtime.environment().paths.home.is_none() {
            services.warn_once("with --no-home there is no response cache".into());
        }
        let warn = |note: &str| services.warn(note.into());
        let python = runtime.python().start(runtime.environment(), &cards, warn);
        let (starting, _) = futures::try_join!(services.start_servers(&card), python)?;
        preflight::check_tool_steps(services, &cards).await?;
        Ok(PreparedRun { card, agents, starting })
    }

    /// Records the start of the execution.
    fn begin(
        &self,
        spec: &RunSpec,
        agents: PreparedAgents,
        starting: StartingServers,
        cancel: CancellationToken,
    ) -> Arc<RunContext> {
        let session = &self.services.session;
        // This reads the last execution, which the record of the new one then replaces.
        let mut reusable = session.read(|state| match spec.mode {
            Mode::Live => ReusableRecords::for_resume(state, spec.number, spec.redo.as_ref()),
            Mode::Replay => ReusableRecords::for_replay(state, spec.number),
        });
        let card = self.services.environment().cards.get(&spec.agent);
        session.append(Record::Run(Box::new(RunStart {
            run: spec.number,
            agent: spec.agent.clone(),
            input: session.store_all(&spec.task.input),
            schema: spec.task.output_schema.as_ref().map(|wanted| Value::clone(&wanted.schema)),
            inputs: spec.task.inputs.clone(),
            settings: without_blanks(json!(self.settings_to_record())),
            chains: card.ok().and_then(|card| chains_digest(&card)),
            redo: spec.redo.clone(),
            at: record::now(),
        })));
        if self.services.settings.retry_failed && spec.mode == Mode::Live {
            reusable.forget_failures();
            session.append(Record::Retry { step: StepKey::root(spec.number) });
        }
        self.services.relay_session_warnings();
        let card_types = self.card_types.clone();
        Arc::new(RunContext {
            services: self.services.clone(),
            run_card: Box::new(move |step, task| workflow::run(step, task, &card_types)),
            shared_account: self.shared_account.clone(),
            reusable: Mutex::new(reusable),
            repeat_choice: OnceLock::new(),
            samples: Mutex::default(),
            starting,
            agents,
            number: spec.number,
            redo: spec.redo.clone(),
            cancel,
            mode: spec.mode,
            has_message: !spec.task.is_blank(),
        })
    }

    /// Records the end of the execution, and waits until that is safely stored.
    async fn end(&self, run: &RunContext, answer: &Result<Answer>) {
        let session = &self.services.session;
        let end = record::End { is_json: is_json(answer), ..run.end(answer.as_deref()) };
        session.append(Record::RunEnd { run: run.number, end });
        self.export_trace(run);
        session.sync().await;
        self.services.relay_session_warnings();
    }

    fn warn_of_unused_replies(&self, replies: &[NewReply], run: u32) {
        for reply in replies {
            let unused = self.services.session.read(|state| reply.warning_if_unused(state, run));
            if let Some(warning) = unused {
                self.services.warn(warning);
            }
        }
    }

    fn settings_to_record(&self) -> Settings {
        let environment = self.services.environment();
        let mut settings = self.services.settings.clone();
        // A replay on another machine has no such variable.
        if settings.model.is_none() && matches!(environment.config.models.default_model, Ok(None)) {
            settings.model = paths::variable("FAST_AGENT_MODEL");
        }
        settings.had_base_url = settings.base_url.is_some();
        settings.environment =
            environment.options.with_relative_paths(&environment.paths.workspace);
        settings
    }

    fn export_trace(&self, run: &RunContext) {
        let Services { runtime, session, .. } = self.services;
        match &runtime.environment().config.telemetry {
            Ok(Some(settings)) if run.mode == Mode::Live => {
                runtime.exporter().export(settings, session, run.number);
            }
            Err(unset) if runtime.is_first_time(&unset.message) => {
                self.services.warn(format!("no trace is sent: {}", unset.message));
            }
            _ => {}
        }
    }
}

fn is_json(answer: &Result<Answer>) -> bool {
    answer.as_ref().is_ok_and(|answer| answer.is_json)
}

/// Identifies the text of the chains that `card` can run. `None` if there is none.
pub fn chains_digest(card: &Member) -> Option<Digest> {
    let cards = card.reachable();
    let mut texts = cards.iter().filter_map(|card| card.chain_source());
    let first = Digest::of(texts.next()?);
    Some(texts.fold(first, Digest::then))
}

/// Leaves out the settings that say nothing, to keep the journal short.
fn without_blanks(mut value: Value) -> Value {
    if let Some(fields) = value.as_object_mut() {
        for field in fields.values_mut() {
            *field = without_blanks(field.take());
        }
        fields.retain(|name, field| {
            let is_blank = field.is_null() || *field == json!([]) || *field == json!({});
            !(is_blank || (name == "had_base_url" && *field == false))
        });
    }
    value
}
