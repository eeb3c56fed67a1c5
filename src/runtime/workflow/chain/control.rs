//! Whether and how often a step runs: `if`, `for_each`, `until`, `on_error`, `stop_if` and groups.
//!
//! They nest in that order. So each item has its own rounds, and each round may fail on its own.

use std::sync::OnceLock;

use futures::future::BoxFuture;
use minijinja::value::ValueKind;

use super::values::{Item, Scope, StepError, StepValue};
use super::{ChainRun, field_of};
use crate::environment::card::{Action, ChainStep, ForEach, OnError, Until};
use crate::environment::jinja::{Expression, Value};
use crate::runtime::check::{OnFailure, first_failure};
use crate::runtime::failure::{Detail, Failure, FailureKind, Result};
use crate::runtime::step::{Step, StepPart, StepPosition, with_stack};
use crate::text::{count, excerpt};

/// What a step came to. With `on_error: continue`, that may include failures.
struct StepOutcome {
    value: StepValue,
    errors: Vec<StepError>,
}

impl StepOutcome {
    fn of(value: StepValue) -> Self {
        Self { value, errors: Vec::new() }
    }
}

impl AsRef<str> for StepOutcome {
    fn as_ref(&self) -> &str {
        &self.value.text
    }
}

impl ChainRun<'_> {
    /// Runs a step and records its value in `scope`. `None` if it was skipped.
    pub(super) fn run_step<'a>(
        &'a self,
        position: StepPosition,
        step: &'a ChainStep,
        scope: &'a mut Scope,
    ) -> BoxFuture<'a, Result<Option<StepValue>>> {
        with_stack(Box::pin(async move {
            let outcome = match self.run_unless_skipped(&position, step, scope).await {
                Ok(Some(outcome)) => outcome,
                Ok(None) => {
                    for skipped in step.with_inner_steps() {
                        scope.record(skipped, &Value::from(()), Vec::new());
                    }
                    position.skip(&step.label());
                    return Ok(None);
                }
                Err(failure) => apply_on_error(failure, &position, step)?,
            };
            let StepOutcome { value, errors } = outcome;
            let has_failed = step.for_each.is_none() && !errors.is_empty();
            scope.record(step, &value.value, errors);
            scope.set_previous(value.clone());
            if !step.stop_if.is_empty() && !has_failed && !scope.is_stopped {
                let parent = position.parent();
                let failed = first_failure(parent, &step.stop_if, &value.text, OnFailure::GoOn);
                if failed.await?.is_none() {
                    parent.note(format!("stopped early, after {}", step.label()));
                    scope.is_stopped = true;
                }
            }
            Ok(Some(value))
        }))
    }

    async fn run_unless_skipped(
        &self,
        position: &StepPosition,
        step: &ChainStep,
        scope: &mut Scope,
    ) -> Result<Option<StepOutcome>> {
        if item_filter(step).is_none()
            && !self.is_condition_met(step, step.condition.as_ref(), scope)?
        {
            return Ok(None);
        }
        let outcome = match &step.for_each {
            Some(for_each) => Box::pin(self.run_for_each(position, step, for_each, scope)).await?,
            None => self.run_rounds(position, step, scope).await?,
        };
        Ok(Some(outcome))
    }

    fn is_condition_met(
        &self,
        step: &ChainStep,
        condition: Option<&Expression>,
        scope: &Scope,
    ) -> Result<bool> {
        let Some(condition) = condition else { return Ok(true) };
        self.is_true(&field_of(step, "if"), condition, scope)
    }

    async fn run_for_each(
        &self,
        position: &StepPosition,
        step: &ChainStep,
        for_each: &ForEach,
        scope: &mut Scope,
    ) -> Result<StepOutcome> {
        let items = self.items_of(step, &for_each.items, scope)?;
        let list = StepValue::new(Value::from(&items[..]));
        let part = StepPart { label: &step.label(), kind: "for_each", input: &list.text };
        let work = async move |part: Step| {
            part.note(count(items.len(), "item"));
            // After a failure, items that have not begun would most likely fail the same way.
            let stopped = &OnceLock::<Failure>::new();
            let before = &*scope;
            let jobs =
                part.all(items.into_iter().enumerate(), for_each.max_parallel, |at, item| {
                    let (index, value) = item;
                    Box::pin(self.run_item(at, step, Item { index, value }, before, stopped))
                });
            let finished = all_or_failure(jobs.await)?;
            let mut values = Vec::new();
            let mut errors = Vec::new();
            for (outcome, item_scope) in finished {
                values.push(outcome.value.value);
                errors.extend(outcome.errors);
                if let Some(item_scope) = item_scope {
                    scope.adopt_failures_in(&item_scope, step);
                }
            }
            Ok(StepOutcome { value: StepValue::new(values), errors })
        };
        position.run_part(part, work).await
    }

    fn items_of(&self, step: &ChainStep, items: &Expression, scope: &Scope) -> Result<Vec<Value>> {
        let field = field_of(step, "for_each");
        let value = self.evaluate_expression(&field, items, scope)?;
        let advice = match value.kind() {
            ValueKind::Seq | ValueKind::Iterable => {
                let items = value.try_iter().and_then(|items| items.checked().collect());
                return items.map_err(|error| self.template_failure(&field, error));
            }
            ValueKind::String => "is text; give its step `parse: lines` or `parse: json`",
            ValueKind::Map => "is an object; name the field that holds the list",
            ValueKind::None => "is none, as after a skipped step; add `or []` if that may be",
            _ => "is not a list",
        };
        Err(self.template_failure(&field, format!("`{}` {advice}", items.source)))
    }

    /// Also returns the item's scope, if the step is a group, whose steps may have failed.
    async fn run_item(
        &self,
        position: StepPosition,
        step: &ChainStep,
        item: Item,
        before: &Scope,
        stopped: &OnceLock<Failure>,
    ) -> Result<(StepOutcome, Option<Box<Scope>>)> {
        if let Some(failure) = stopped.get() {
            return Err(failure.clone());
        }
        let mut scope = Box::new(before.clone());
        scope.set_previous(StepValue::new(item.value.clone()));
        scope.item = Some(item.clone());
        scope.is_concurrent = true;
        let position = position.isolated();
        let result = match self.is_condition_met(step, item_filter(step), &scope) {
            Ok(true) => Box::pin(self.run_rounds(&position, step, &mut scope)).await,
            Ok(false) => Ok(StepOutcome::of(StepValue::none())),
            Err(failure) => Err(failure),
        };
        match result.or_else(|failure| apply_on_error(failure, &position, step)) {
            Ok(mut outcome) => {
                for error in &mut outcome.errors {
                    error.item = Some(item.clone());
                }
                let is_group = !step.inner_steps().is_empty();
                Ok((outcome, is_group.then_some(scope)))
            }
            Err(failure) if failure.kind == FailureKind::Waiting => Err(failure),
            Err(mut failure) => {
                if failure.is_local_to(position.key()) {
                    failure.message = format!("{}: {}", item.describe(), failure.message);
                }
                Err(stopped.get_or_init(|| failure).clone())
            }
        }
    }

    async fn run_rounds(
        &self,
        position: &StepPosition,
        step: &ChainStep,
        scope: &mut Scope,
    ) -> Result<StepOutcome> {
        let Some(until) = &step.until else {
            return self.attempt(position, step, scope).await;
        };
        let input = scope.previous.text.clone();
        let part = StepPart { label: &step.label(), kind: "until", input: &input };
        let outer_round = scope.round;
        let rounds = async |part: Step| self.repeat(&part, step, until, scope).await;
        let outcome = Box::pin(position.run_part(part, rounds)).await;
        scope.round = outer_round;
        outcome
    }

    async fn repeat(
        &self,
        part: &Step,
        step: &ChainStep,
        until: &Until,
        scope: &mut Scope,
    ) -> Result<StepOutcome> {
        let mut last_text = None;
        for round in 1..=until.max_rounds {
            scope.round = Some(round);
            part.note(format!("round {round} of {}", until.max_rounds));
            let previous = scope.previous.clone();
            let default_task = scope.default_task.clone();
            let outcome = self.attempt(&part.next(), step, scope).await?;
            scope.record(step, &outcome.value.value, outcome.errors.clone());
            if outcome.value.value.is_none() {
                // A round that gave nothing leaves the next one the input that it had itself.
                scope.previous = previous;
                scope.default_task = default_task;
            } else {
                last_text = Some(outcome.value.text.clone());
                scope.set_previous(outcome.value.clone());
            }
            let field = field_of(step, "until");
            if scope.is_stopped || self.is_true(&field, &until.condition, scope)? {
                return Ok(outcome);
            }
        }
        let mut problem = format!(
            "`{}` was still not true after {} of the step `{}`",
            excerpt(&until.condition.source, 120),
            count(until.max_rounds, "round"),
            step.label()
        );
        let inner_steps = step.with_inner_steps();
        let mut failed = inner_steps.iter().filter_map(|it| scope.tolerated.get(&it.number));
        if let Some((_, error)) = failed.next_back().and_then(|errors| errors.first()) {
            problem += &format!(". In the last round, {}", error.failure.message);
        }
        let failure = self.step.failure(FailureKind::CheckFailed, problem);
        Err(failure.with(Detail::OutOfRounds(last_text.as_deref().unwrap_or_default().into())))
    }

    /// Runs the step once.
    async fn attempt(
        &self,
        position: &StepPosition,
        step: &ChainStep,
        scope: &mut Scope,
    ) -> Result<StepOutcome> {
        let was_tolerant = scope.is_tolerant;
        scope.is_tolerant |= step.on_error == OnError::Continue;
        let result = self.perform(position, step, scope).await;
        scope.is_tolerant = was_tolerant;
        match result {
            Ok(value) => Ok(StepOutcome::of(value)),
            Err(failure) => apply_on_error(failure, position, step),
        }
    }

    /// Runs the steps of a `sequence` or a `parallel` beneath `group`.
    pub(super) async fn run_group(
        &self,
        group: &Step,
        step: &ChainStep,
        scope: &mut Scope,
    ) -> Result<StepValue> {
        let Action::Parallel { steps, max_parallel } = &step.action else {
            for inner in step.inner_steps() {
                self.run_step(group.next(), inner, scope).await?;
                if scope.is_stopped {
                    break;
                }
            }
            return Ok(scope.previous.clone());
        };
        let before = &*scope;
        let jobs = group.all(steps, *max_parallel, |position, branch| {
            Box::pin(async move {
                let mut scope = before.clone();
                scope.is_concurrent = true;
                (self.run_step(position, branch, &mut scope).await, scope)
            })
        });
        let mut results = Vec::new();
        for (branch, (result, branch_scope)) in steps.iter().zip(jobs.await) {
            scope.adopt(&branch_scope, branch);
            results.push(result);
        }
        let values = all_or_failure(results)?.into_iter().map(|value| value.map(|it| it.value));
        Ok(StepValue::new(values.collect::<Value>()))
    }
}

/// An `if` that reads the item is asked of each item, and any other of the step as a whole.
fn item_filter(step: &ChainStep) -> Option<&Expression> {
    step.for_each.as_ref()?;
    step.condition.as_ref().filter(|condition| condition.reads("item") || condition.reads("index"))
}

/// Applies the step's `on_error`.
fn apply_on_error(
    failure: Failure,
    position: &StepPosition,
    step: &ChainStep,
) -> Result<StepOutcome> {
    let may_go_on = failure.is_local_to(position.key()) && !failure.is_from_fail_step();
    if step.on_error == OnError::Fail || !may_go_on {
        return Err(failure);
    }
    Ok(StepOutcome { value: StepValue::none(), errors: vec![StepError { failure, item: None }] })
}

/// Every job's result, or the failure that matters most: a run that has failed is not waiting.
fn all_or_failure<T>(results: Vec<Result<T>>) -> Result<Vec<T>> {
    let mut failures = results.iter().filter_map(|result| result.as_ref().err());
    match failures.find(|failure| failure.kind != FailureKind::Waiting) {
        Some(failure) => Err(failure.clone()),
        None => results.into_iter().collect(),
    }
}
