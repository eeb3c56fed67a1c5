//! A position in a run's tree: running a card, or a part of one, there.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::BoxFuture;
use tokio_util::sync::CancellationToken;

use super::context::with_timer;
use super::scope::HistoryScope;
use super::{Answer, BudgetMeter, Frame, RunContext, Step, millis, with_stack};
use crate::environment::card::{ChainStep, Kind, Member};
use crate::message::{JsonObject, Message};
use crate::runtime::failure::Result;
use crate::runtime::output_schema::OutputSchema;
use crate::runtime::prepare::PreparedAgent;
use crate::runtime::{Event, Failure, FailureKind, PlannedStep, Task, inputs};
use crate::session::record::{self, Record, StepStart};
use crate::session::recorded::StepIdentity;
use crate::session::{Change, Entry, StepKey};

/// The position for one child of a step.
pub struct StepPosition {
    pub(super) parent: Step,
    pub(super) key: StepKey,
}

/// A named part of a card's own work, such as a chain's `run` step or its loop. Traces and the live
/// tree show it as a step, and `--redo` can name it.
pub struct StepPart<'a> {
    pub label: &'a str,
    pub kind: &'static str,
    pub input: &'a str,
}

impl StepPosition {
    /// The position of the card that a run's message is sent to.
    pub fn root(run: Arc<RunContext>, card: &Member, cancel: CancellationToken) -> Self {
        let key = StepKey::root(run.number);
        let scope = HistoryScope::saved(
            run.services.session.read(|state| state.histories_before(run.number)),
        );
        let meter = BudgetMeter::for_run(&run);
        let frame = Frame {
            key: key.clone(),
            card: card.clone(),
            identity: None,
            part: None,
            inputs: Arc::default(),
            prepared: None,
            parent: None,
            meter,
            redone: false,
            last_position: 0.into(),
        };
        let parent = Step {
            run,
            frame: Arc::new(frame),
            scope,
            branch: Arc::default(),
            cancel,
            concurrent: false,
        };
        Self { parent, key }
    }

    pub fn key(&self) -> &StepKey {
        &self.key
    }

    pub fn parent(&self) -> &Step {
        &self.parent
    }

    /// This position, for a separate instance of an agent.
    pub fn isolated(&self) -> Self {
        Self { parent: self.parent.isolated(), key: self.key.clone() }
    }

    /// Adds to a history at this position, wherever the other jobs of the step have got to.
    pub fn change_history(&self, agent: &str, change: Change) {
        self.parent.change_history_at(self.key.clone(), agent, change);
    }

    /// Goes on as the same card, with positions beneath this one.
    pub fn enter(&self) -> Step {
        Step { frame: Arc::new(self.inner_frame()), ..self.parent.clone() }
    }

    fn inner_frame(&self) -> Frame {
        let parent = &self.parent.frame;
        Frame {
            key: self.key.clone(),
            card: parent.card.clone(),
            identity: None,
            part: parent.part.clone(),
            inputs: parent.inputs.clone(),
            prepared: parent.prepared.clone(),
            parent: Some(parent.clone()),
            meter: None,
            redone: parent.redone,
            last_position: 0.into(),
        }
    }

    /// Runs a card here.
    pub fn run<'a>(&self, card: &'a Member, task: Task) -> BoxFuture<'a, Result<Answer>> {
        self.run_as(card, self.parent.prepared_for(card), task)
    }

    /// The same, with other settings than those that the run prepared for the card.
    pub fn run_as<'a>(
        &self,
        card: &'a Member,
        prepared: Option<Arc<PreparedAgent>>,
        mut task: Task,
    ) -> BoxFuture<'a, Result<Answer>> {
        let position = Self { parent: self.parent.clone(), key: self.key.clone() };
        with_stack(Box::pin(async move {
            let started = Instant::now();
            let step = position.begin(card, prepared, &mut task)?;
            // Such a card never reads its history, but /history and --results show it.
            let is_unrecorded_root = position.key.depth() == 0 && !card.uses_history();
            if is_unrecorded_root {
                step.change_history(&card.name, Change::append(task.input.clone()));
            }
            let output_schema = task.output_schema.clone();
            let answer = (step.run.run_card)(&step, task).await;
            let answer = answer.and_then(|answer| fit_to_schema(&step, answer, output_schema));
            if is_unrecorded_root && let Ok(answer) = &answer {
                let reply = Entry::new(Message::assistant(&**answer));
                step.change_history(&card.name, Change::append([reply]));
            }
            position.record_end(&card.name, started, answer.as_deref());
            answer
        }))
    }

    /// Does `work` as a step of `card` that has no input, such as compacting its history.
    pub async fn run_without_input(
        &self,
        card: &Member,
        work: impl FnOnce(&Step) -> BoxFuture<'_, Result<Answer>>,
    ) -> Result<Answer> {
        self.check_cancelled()?;
        let started = Instant::now();
        let prepared = self.parent.prepared_for(card);
        let step = self.enter_card(card, prepared, &Task::default(), Arc::default());
        let answer = work(&step).await;
        self.record_end(&card.name, started, answer.as_deref());
        answer
    }

    /// Does `work` as a part of this card's own work. Its result's text is the part's answer.
    pub async fn run_part<T: AsRef<str>, F: Future<Output = Result<T>>>(
        &self,
        StepPart { label, kind, input }: StepPart<'_>,
        work: impl FnOnce(Step) -> F,
    ) -> Result<T> {
        // A long run of parts that all come from the journal must not starve timers and signals.
        tokio::task::coop::consume_budget().await;
        self.check_cancelled()?;
        let started = Instant::now();
        let input = Entry::new(Message::user(input));
        let identity = Some(StepIdentity::new(label, [input.id]));
        self.record_beginning(label, kind, &[input], &[]);
        let mut frame = Frame { identity, part: Some(label.into()), ..self.inner_frame() };
        frame.redone |= self.parent.run.redo.as_ref().is_some_and(|redo| redo.agent == label);
        let result = work(Step { frame: Arc::new(frame), ..self.parent.clone() }).await;
        self.record_end(label, started, result.as_ref().map(AsRef::as_ref));
        result
    }

    /// Says that the step which would have run here does not.
    pub fn skip(&self, label: &str) {
        let step = self.parent.card_key().clone();
        let text = format!("skipped {label}");
        self.parent.session().append_later(Record::Note { step, text, charge: None });
        self.parent
            .services()
            .emit(|| Event::StepSkipped { step: self.key.clone(), agent: label.into() });
    }

    /// Gives the card its inputs, which the task then no longer holds, and enters it.
    fn begin(
        &self,
        card: &Member,
        mut prepared: Option<Arc<PreparedAgent>>,
        task: &mut Task,
    ) -> Result<Step> {
        self.check_cancelled()?;
        let run = &self.parent.run;
        let given = std::mem::take(&mut task.inputs);
        let variables = &run.services.settings.variables;
        let values =
            inputs::bind(card, &given, &self.parent.frame.inputs, variables).map_err(|errors| {
                let errors: Vec<_> = errors.iter().map(ToString::to_string).collect();
                Failure::new(
                    FailureKind::Workflow,
                    format!("`{}`: {}", card.name, errors.join("; ")),
                )
            })?;
        inputs::add_to_message(card, &values, task, run.has_message);
        if let Some(agent) = &mut prepared
            && let Some(instruction) = agent.instruction.with_inputs(&values)
        {
            Arc::make_mut(agent).instruction = instruction;
        }
        Ok(self.enter_card(card, prepared, task, values))
    }

    fn enter_card(
        &self,
        card: &Member,
        prepared: Option<Arc<PreparedAgent>>,
        task: &Task,
        inputs: Arc<JsonObject>,
    ) -> Step {
        let Step { run, frame: parent, .. } = &self.parent;
        let steps = if let Kind::Chain(chain) = &card.kind { &chain.steps[..] } else { &[] };
        self.record_beginning(&card.name, card.type_name(), &task.input, steps);
        // Redoing a workflow means redoing its members; redoing an agent leaves those it calls.
        let is_redone = run.redo.as_ref().is_some_and(|redo| redo.agent == card.name)
            || (parent.redone && parent.prepared.is_none());
        let frame = Frame {
            card: card.clone(),
            identity: Some(identity_of(card, task)),
            part: None,
            inputs,
            prepared,
            meter: BudgetMeter::for_card(run, card, &self.key),
            redone: is_redone && !run.services.settings.keep.contains(&card.name),
            ..self.inner_frame()
        };
        Step { frame: Arc::new(frame), ..self.parent.clone() }
    }

    fn record_beginning(
        &self,
        name: &str,
        kind: &'static str,
        input: &[Entry],
        steps: &[ChainStep],
    ) {
        let step = &self.parent;
        let input = step.session().store_all(input);
        step.session().append_later(Record::Step(StepStart {
            step: self.key.clone(),
            agent: name.into(),
            kind: kind.into(),
            input,
            at: record::now(),
        }));
        step.services().emit(|| Event::StepStarted {
            step: self.key.clone(),
            agent: name.into(),
            kind,
            concurrent: step.concurrent,
            instance: !step.scope.is_saved,
            plan: steps.iter().map(PlannedStep::of).collect(),
        });
    }

    fn record_end(
        &self,
        name: &str,
        started: Instant,
        answer: std::result::Result<&str, &Failure>,
    ) {
        let run = &self.parent.run;
        let end = run.end(answer);
        run.services.session.append_later(Record::StepEnd { step: self.key.clone(), end });
        run.services.emit(|| Event::StepFinished {
            step: self.key.clone(),
            agent: name.into(),
            status: match answer {
                Ok(_) => "ok",
                Err(failure) => failure.kind.status(),
            },
            text: answer.ok().map(Arc::from),
            error: answer.err().map(|failure| failure.message.clone()),
            elapsed_ms: millis(started.elapsed()),
        });
    }

    /// Does `work` here, stopping it after `limit`.
    pub async fn with_time_limit<T, F: Future<Output = Result<T>>>(
        &self,
        limit: Option<Duration>,
        name: &str,
        work: impl FnOnce(Self) -> F,
    ) -> Result<T> {
        let cancel = self.parent.cancel.child_token();
        let position = Self {
            parent: Step { cancel: cancel.clone(), ..self.parent.clone() },
            key: self.key.clone(),
        };
        let timer = |limit| self.parent.sleep_until_time_limit(limit);
        let result = with_timer(limit, timer, &cancel, &format!("`{name}`"), work(position)).await;
        if self.parent.cancel.is_cancelled() && result.is_err() {
            Err(Failure::interrupted())
        } else {
            result
        }
    }

    pub(super) fn check_cancelled(&self) -> Result<()> {
        if self.parent.cancel.is_cancelled() { Err(Failure::interrupted()) } else { Ok(()) }
    }
}

/// The JSON in a card's answer, if its task has a schema.
fn fit_to_schema(step: &Step, answer: Answer, schema: Option<OutputSchema>) -> Result<Answer> {
    let Some(schema) = schema else { return Ok(answer) };
    match schema.extract(&answer) {
        Ok(json) => Ok(Answer { text: json.into(), is_json: true }),
        Err(why) => {
            let message = format!("the answer does not fit the schema: {why}");
            Err(step.failure(FailureKind::InvalidAnswer, message))
        }
    }
}

pub(super) fn identity_of(card: &Member, task: &Task) -> StepIdentity {
    StepIdentity::new(&card.name, task.input.iter().map(|entry| entry.id))
}
