//! Runs a step's action once: an agent, a command, a tool, a question for a person, or a group.

use std::sync::atomic::Ordering;
use std::time::Duration;

use serde_json::json;

use super::values::{Author, REJECTED, Scope, StepValue};
use super::{ChainRun, field_of};
use crate::environment::card::{Action, ChainStep, Parse, RunAction, ToolAction};
use crate::environment::jinja::{self, Value, ValueTemplate};
use crate::message::{Arguments, JsonObject, ToolCall, ToolOutput};
use crate::runtime::check::{OnFailure, first_failure};
use crate::runtime::failure::{Failure, FailureKind, Result};
use crate::runtime::output_schema::json_values;
use crate::runtime::step::{Caller, Invocation, Step, StepPart, StepPosition, output_of};
use crate::runtime::task::Task;
use crate::session::Digest;
use crate::session::question::{Question, QuestionKind, Reply};
use crate::session::record::CommandFailure;
use crate::text::excerpt;
use crate::tools::Tool;
use crate::tools::step_tools::{Command, CommandExit, ServerTool};

/// One attempt at a step, with its templates evaluated.
struct Attempt<'a> {
    step: &'a ChainStep,
    input: StepValue,
    /// The step's `with` or `env`.
    arguments: JsonObject,
    /// The text of its `approve`, `ask` or `fail`.
    text: String,
}

impl Attempt<'_> {
    /// The step's `timeout`, unless its action applies that itself.
    fn outer_timeout(&self) -> Option<Duration> {
        match self.step.action {
            // These keep their own time, so that running out of it is a result in the journal.
            Action::Run(_) | Action::Approve(_) | Action::Ask(_) => None,
            _ => self.step.timeout,
        }
    }

    /// Tells this work from other work, so that a resume finds the failure that belongs to it.
    fn digest(&self) -> Digest {
        let action = match &self.step.action {
            Action::Run(run) => run.line.value.clone(),
            _ => self.step.label(),
        };
        let arguments = json!(self.arguments).to_string();
        Digest::of(action).then(&*self.input.text).then(arguments).then(&self.text)
    }
}

impl AsRef<str> for StepValue {
    fn as_ref(&self) -> &str {
        &self.text
    }
}

impl ChainRun<'_> {
    /// Runs the step's action, and then its `parse` and `require`.
    pub(super) async fn perform(
        &self,
        position: &StepPosition,
        step: &ChainStep,
        scope: &mut Scope,
    ) -> Result<StepValue> {
        let attempt = self.prepare(step, scope)?;
        if let Action::Fail(_) = step.action {
            let failure = self.step.failure(FailureKind::CheckFailed, &attempt.text);
            return Err(failure.of_fail_step(&attempt.input.text));
        }
        // A group fails only as its steps do, which record that themselves, unless it times out.
        let is_group = !step.inner_steps().is_empty();
        if !scope.is_tolerant || (is_group && step.timeout.is_none()) {
            return self.run_with_timeout(position, &attempt, scope).await;
        }
        // A resume skips a recorded failure, so what led up to it must leave no mark.
        let mut trial = scope.clone();
        let card = step.card().unwrap_or(self.step.card());
        let is_tolerable = |failure: &Failure| !failure.is_from_fail_step();
        let work = async |position| self.run_with_timeout(&position, &attempt, &mut trial).await;
        let value =
            Box::pin(position.tolerate(card, attempt.digest(), is_tolerable, work)).await??;
        *scope = trial;
        Ok(value)
    }

    fn prepare<'a>(&self, step: &'a ChainStep, scope: &Scope) -> Result<Attempt<'a>> {
        let evaluate =
            |field: &str, template| self.evaluate(&field_of(step, field), template, scope);
        let input = match &step.input {
            Some(template) => StepValue::new(evaluate("input", template)?),
            None => scope.previous.clone(),
        };
        let mut attempt =
            Attempt { step, input, arguments: JsonObject::new(), text: String::new() };
        let (field, templates) = match &step.action {
            Action::Agent { with, .. } => ("with", with),
            Action::Tool(tool) => ("with", &tool.with),
            Action::Run(run) => ("env", &run.env),
            Action::Approve(text) | Action::Ask(text) | Action::Fail(text) => {
                attempt.text = jinja::text_of(&evaluate(step.action.name(), text)?).trim().into();
                return Ok(attempt);
            }
            Action::Value(template) => {
                attempt.input = StepValue::new(evaluate("value", template)?);
                return Ok(attempt);
            }
            Action::Sequence(_) | Action::Parallel { .. } => return Ok(attempt),
        };
        for (name, template) in templates {
            attempt.arguments.insert(name.clone(), jinja::json_of(&evaluate(field, template)?));
        }
        Ok(attempt)
    }

    async fn run_with_timeout(
        &self,
        position: &StepPosition,
        attempt: &Attempt<'_>,
        scope: &mut Scope,
    ) -> Result<StepValue> {
        let Some(limit) = attempt.outer_timeout() else {
            return self.run_attempt(position, attempt, scope).await;
        };
        let work = async |position| self.run_attempt(&position, attempt, scope).await;
        Box::pin(position.with_time_limit(Some(limit), &attempt.step.label(), work)).await
    }

    /// Runs the action in a [`Part`] that is named for the step. A plain agent step needs none, and
    /// stands directly beneath the chain, which is where older journals have it.
    async fn run_attempt(
        &self,
        position: &StepPosition,
        attempt: &Attempt<'_>,
        scope: &mut Scope,
    ) -> Result<StepValue> {
        let step = attempt.step;
        let label = step.label();
        let checks_need_a_part =
            !step.require.is_empty() && (scope.is_concurrent || scope.is_tolerant);
        if step.card().is_some_and(|card| card.name == label) && !checks_need_a_part {
            let value = self.run_action(position, attempt, scope).await?;
            return self.check_and_parse(position.parent(), step, value).await;
        }
        let kind = if step.card().is_some() { "step" } else { step.action.name() };
        let part = StepPart { label: &label, kind, input: &attempt.input.text };
        let work = async |part: Step| {
            let value = match step.inner_steps() {
                [] => self.run_action(&part.next(), attempt, scope).await?,
                _ => {
                    if step.input.is_some() {
                        scope.set_previous(attempt.input.clone());
                    }
                    self.run_group(&part, step, scope).await?
                }
            };
            self.check_and_parse(&part, step, value).await
        };
        Box::pin(position.run_part(part, work)).await
    }

    async fn run_action(
        &self,
        position: &StepPosition,
        attempt: &Attempt<'_>,
        scope: &Scope,
    ) -> Result<StepValue> {
        match &attempt.step.action {
            Action::Agent { card, .. } => {
                let answer = position.run(card, self.task_for(attempt, scope)).await?;
                let author = Author { card: card.clone(), inputs: attempt.arguments.clone() };
                Ok(StepValue::of_answer(answer, author))
            }
            Action::Run(run) => Box::pin(self.run_command(position, run, attempt, scope)).await,
            Action::Tool(tool) => Box::pin(self.call_tool(position, tool, attempt, scope)).await,
            Action::Approve(_) => {
                Box::pin(self.ask(position, QuestionKind::Approve, attempt)).await
            }
            Action::Ask(_) => Box::pin(self.ask(position, QuestionKind::Ask, attempt)).await,
            // The callers have dealt with these.
            Action::Fail(_) | Action::Value(_) | Action::Sequence(_) | Action::Parallel { .. } => {
                Ok(attempt.input.clone())
            }
        }
    }

    fn task_for(&self, attempt: &Attempt, scope: &Scope) -> Task {
        let step = attempt.step;
        let mut task = match &step.input {
            None => scope.default_task.clone(),
            Some(ValueTemplate::Expression(only)) if only.source == "request" => {
                Task { input: self.task.input.clone(), ..Task::default() }
            }
            Some(template) if template.reads("request") => {
                self.task.with_text(attempt.input.text.to_string())
            }
            Some(_) => Task::new(&*attempt.input.text),
        };
        if task.media().next().is_some() {
            self.attachments_used.store(true, Ordering::Relaxed);
        }
        if self.chain.final_step().is_some_and(|last| last.number == step.number) {
            task.output_schema = self.task.output_schema.clone();
        }
        task.inputs = attempt.arguments.clone();
        task
    }

    async fn run_command(
        &self,
        position: &StepPosition,
        run: &RunAction,
        attempt: &Attempt<'_>,
        scope: &Scope,
    ) -> Result<StepValue> {
        let command = Command {
            shell: self.step.services().shell(),
            stdin: &attempt.input.text,
            timeout: attempt.step.timeout,
            repeatable: run.repeatable,
        };
        let call = call_of("run", Command::arguments(&run.line.value, &attempt.arguments));
        let stdin = self.step.session().secrets().mask(&attempt.input.text).into_owned();
        let caller = Caller::Step {
            is_subject_to_rules: false,
            retries_errors: retries_errors(&command, scope),
        };
        let invocation =
            Invocation { call: &call, tool: Ok(&command), context: Digest::of(stdin), caller };
        let output = output_of(&position.tool(invocation).await?);
        if !output.is_error {
            let text = output.text.strip_suffix('\n').unwrap_or(&output.text);
            return Ok(StepValue::new(text.strip_suffix('\r').unwrap_or(text)));
        }
        let Some(exit) = CommandExit::of(&output) else {
            return Err(self.step_failure(attempt.step, FailureKind::Workflow, &output.text));
        };
        let kind = if exit.timed_out { FailureKind::Timeout } else { FailureKind::Workflow };
        let said = if exit.stderr.trim().is_empty() { &output.text } else { &exit.stderr };
        let what = format!("{}\n{}", exit.ending, last_lines(said));
        let failure = self.step_failure(attempt.step, kind, what.trim_end());
        Err(failure.of_command(CommandFailure { exit_code: exit.code, output: output.text }))
    }

    async fn call_tool(
        &self,
        position: &StepPosition,
        action: &ToolAction,
        attempt: &Attempt<'_>,
        scope: &Scope,
    ) -> Result<StepValue> {
        let mut tool = ServerTool {
            server: self.step.services().runtime.servers().server(&action.server),
            name: &action.name.value,
            repeatable: action.repeatable,
        };
        if !self.step.is_replay() {
            self.step.unless_cancelled(Box::pin(tool.read_annotations())).await??;
        }
        let call = call_of(&action.full_name(), attempt.arguments.clone());
        let caller = Caller::Step {
            is_subject_to_rules: true,
            retries_errors: retries_errors(&tool, scope),
        };
        let invocation =
            Invocation { call: &call, tool: Ok(&tool), context: Digest::default(), caller };
        let ToolOutput { text, media, is_error, structured } =
            output_of(&position.tool(invocation).await?);
        if is_error {
            return Err(self.step_failure(attempt.step, FailureKind::Workflow, &text));
        }
        for item in media {
            self.step.warn(format!("the value of `{}` leaves out {}", call.name, item.label()));
        }
        Ok(match structured {
            Some(structured) => StepValue::new(jinja::from_json(&structured)),
            None => StepValue::new(text),
        })
    }

    async fn ask(
        &self,
        position: &StepPosition,
        kind: QuestionKind,
        attempt: &Attempt<'_>,
    ) -> Result<StepValue> {
        let Attempt { step, input, text, .. } = attempt;
        let question = Question::new(kind, text, &input.text);
        let context = Digest::of(step.label());
        match position.ask_person(question, context, step.timeout).await? {
            Reply::Approve => Ok(input.clone()),
            Reply::Answer(edit) if kind == QuestionKind::Approve && !input.is_text() => {
                // An edit of JSON is JSON, so later steps can still read its fields.
                Ok(match serde_json::from_str(&edit) {
                    Ok(json) => StepValue::new(jinja::from_json(&json)),
                    Err(_) => StepValue::new(edit),
                })
            }
            Reply::Answer(answer) => Ok(StepValue::new(answer)),
            Reply::Reject(reason) => {
                let what = format!("\"{}{REJECTED} {reason}", excerpt(text, 120));
                Err(self.step.failure(FailureKind::Rejected, what.trim_end_matches([':', ' '])))
            }
        }
    }

    /// Applies the step's `parse` and `require` to its value.
    async fn check_and_parse(
        &self,
        parent: &Step,
        step: &ChainStep,
        value: StepValue,
    ) -> Result<StepValue> {
        let failed = first_failure(parent, &step.require, &value.text, OnFailure::EndRun).await?;
        if let Some(failed) = failed {
            let what = format!(
                "the answer of `{}` failed the check `{}`: {}",
                step.label(),
                failed.check,
                failed.feedback
            );
            return Err(self.step.failure(FailureKind::CheckFailed, what).with_answer(&value.text));
        }
        match step.parse {
            Some(parse) if value.is_text() => self.parse(step, parse, &value),
            _ => Ok(value),
        }
    }

    fn parse(&self, step: &ChainStep, parse: Parse, value: &StepValue) -> Result<StepValue> {
        let text = &*value.text;
        if parse == Parse::Lines {
            let lines = text.lines().filter(|line| !line.trim().is_empty());
            return Ok(StepValue::new(lines.collect::<Value>()));
        }
        let error = match serde_json::from_str(text.trim_start_matches('\u{feff}')) {
            Ok(json) => return Ok(StepValue::new(jinja::from_json(&json))),
            Err(error) => error,
        };
        // A model puts JSON in a fence or among words. With two values there, fa does not guess.
        if value.author.is_some()
            && let [(_, json)] = &json_values(text)[..]
        {
            return Ok(StepValue::new(jinja::from_json(json)));
        }
        let what = format!("its value is not JSON ({error}): {}", excerpt(text, 200));
        Err(self.step_failure(step, FailureKind::InvalidAnswer, &what))
    }

    fn step_failure(&self, step: &ChainStep, kind: FailureKind, what: &str) -> Failure {
        self.step.failure(kind, format!("the step `{}` failed: {what}", step.label()))
    }
}

fn call_of(name: &str, arguments: JsonObject) -> ToolCall {
    ToolCall {
        id: "step".into(),
        name: name.into(),
        arguments: Arguments::Object(arguments),
        echo: serde_json::Value::Null,
    }
}

/// A failure that ends the run is what a resume is for. One that the chain goes on from is a
/// result like any other, and is tried again only if that is harmless.
fn retries_errors(tool: &dyn Tool, scope: &Scope) -> bool {
    !scope.is_tolerant || tool.is_repeatable()
}

/// The end of a command's output, where the reason for a failure usually is.
fn last_lines(output: &str) -> &str {
    const MOST_BYTES: usize = 2000;
    let output = output.trim_end();
    if output.len() <= MOST_BYTES {
        return output;
    }
    let tail = &output[output.ceil_char_boundary(output.len() - MOST_BYTES)..];
    tail.split_once('\n').map_or(tail, |(_, whole_lines)| whole_lines)
}
