//! `chain`: steps run in order, and each can read the values of those before it.
//!
//! `control` decides whether and how often a step runs, `action` runs it once, and `values` holds
//! what its templates see.

mod action;
mod control;
mod values;

use std::sync::atomic::{AtomicBool, Ordering};

use crate::environment::card::{Chain, ChainStep, Kind};
use crate::environment::jinja::{Expression, Value, ValueTemplate};
use crate::environment::template;
use crate::runtime::failure::{Failure, FailureKind, Result};
use crate::runtime::step::{Answer, Step};
use crate::runtime::task::Task;
use crate::text::{count, excerpt};
use values::{Scope, StepError, StepValue};

/// How many of one step's failed items are named.
const MOST_NAMED: usize = 10;

/// One run of a chain.
struct ChainRun<'a> {
    step: &'a Step,
    chain: &'a Chain,
    task: &'a Task,
    /// Some agent was sent the task's attachments.
    attachments_used: AtomicBool,
}

pub async fn run(step: &Step, chain: &Chain, task: Task) -> Result<Answer> {
    let run = ChainRun { step, chain, task: &task, attachments_used: AtomicBool::new(false) };
    // A `fail` step ends this chain whatever its `on_error`, but a caller may go on from it.
    run.answer().await.map_err(Failure::outside_its_chain)
}

impl ChainRun<'_> {
    async fn answer(&self) -> Result<Answer> {
        let mut scope = Scope::new(self.chain, self.task, &self.step.inputs());
        let mut responses = String::new();
        for chain_step in &self.chain.steps {
            let so_far = self.chain.cumulative.then(|| scope.default_task.clone());
            let value = match self.run_step(self.step.next(), chain_step, &mut scope).await {
                Ok(value) => value,
                Err(failure) => {
                    self.report_failures_before(chain_step, &scope);
                    return Err(failure);
                }
            };
            if scope.is_stopped {
                break;
            }
            if let (Some(value), Some(so_far)) = (value, so_far) {
                responses += &format!(
                    "\n\n<fastagent:response agent='{}'>{}</fastagent:response>",
                    chain_step.label(),
                    value.text
                );
                scope.default_task = so_far;
                scope.add_previous(value);
            }
        }
        self.report_what_is_left_out(&scope);

        let gives_transcript =
            self.chain.cumulative && !scope.is_stopped && self.task.output_schema.is_none();
        if let Some(output) = &self.chain.output {
            Ok(StepValue::new(self.evaluate("output", output, &scope)?).into_answer())
        } else if gives_transcript {
            let request = self.task.text();
            Ok(format!("<fastagent:request>{request}</fastagent:request>{responses}").into())
        } else {
            self.fit_to_schema(scope.previous).await
        }
    }

    /// Only the final step is told the task's schema. When the chain ends on another step's answer,
    /// an agent puts that into shape.
    async fn fit_to_schema(&self, value: StepValue) -> Result<Answer> {
        let (Some(schema), Some(author)) = (&self.task.output_schema, &value.author) else {
            return Ok(value.into_answer());
        };
        let cards = author.card.reachable();
        let agent = cards.iter().find(|card| matches!(card.kind, Kind::Agent(_)));
        let Some(agent) = agent.filter(|_| schema.extract(&value.text).is_err()) else {
            return Ok(value.into_answer());
        };
        let request = template::fill(include_str!("restate.md"), &[("answer", &value.text)]);
        let mut task = Task::new(request).with_output_schema(Some(schema.clone()));
        task.inputs = author.inputs.clone();
        task.inputs.retain(|name, _| agent.inputs.get(name).is_some());
        self.step.run(agent, task).await
    }

    /// An earlier failure may be why `last` failed, and whoever answers its question should know.
    fn report_failures_before(&self, last: &ChainStep, scope: &Scope) {
        let within: Vec<_> = last.with_inner_steps().iter().map(|step| step.number).collect();
        for (number, errors) in scope.tolerated.iter() {
            if !within.contains(number) {
                self.report_failures(errors);
            }
        }
    }

    fn report_failures(&self, errors: &[(String, StepError)]) {
        for (label, error) in errors.iter().take(MOST_NAMED) {
            self.step.warn(format!("went on without {}", describe(label, error)));
        }
        if let Some((label, _)) = errors.get(MOST_NAMED) {
            let more = count(errors.len() - MOST_NAMED, "more item");
            self.step.warn(format!("went on without {more} of `{label}`"));
        }
    }

    fn report_what_is_left_out(&self, scope: &Scope) {
        for errors in scope.tolerated.values() {
            self.report_failures(errors);
        }
        if !self.attachments_used.load(Ordering::Relaxed) {
            for media in self.task.media() {
                self.step.warn(format!(
                    "no agent was sent {}; it goes with `{{{{ request }}}}` in an `input`",
                    media.label()
                ));
            }
        }
        if self.step.key().depth() == 0
            && !self.task.text().trim().is_empty()
            && !self.chain.reads_request()
        {
            self.step.warn("no step reads the message; `fa run` needs none");
        }
    }

    /// `field` says where the template stands, for an error.
    fn evaluate(&self, field: &str, template: &ValueTemplate, scope: &Scope) -> Result<Value> {
        template.evaluate(&scope.context()).map_err(|error| self.template_failure(field, error))
    }

    fn evaluate_expression(
        &self,
        field: &str,
        expression: &Expression,
        scope: &Scope,
    ) -> Result<Value> {
        expression.evaluate(&scope.context()).map_err(|error| self.template_failure(field, error))
    }

    fn is_true(&self, field: &str, condition: &Expression, scope: &Scope) -> Result<bool> {
        condition.is_true(&scope.context()).map_err(|error| self.template_failure(field, error))
    }

    fn template_failure(&self, field: &str, error: impl std::fmt::Display) -> Failure {
        self.step.failure(FailureKind::Workflow, format!("in {field}: {error}"))
    }
}

/// Names a field of a step, for an error.
fn field_of(step: &ChainStep, field: &str) -> String {
    format!("`{field}` of the step `{}`", step.label())
}

fn describe(label: &str, StepError { failure, item }: &StepError) -> String {
    let why = excerpt(&failure.message, 300);
    match item {
        Some(item) => format!("{} of `{label}`: {why}", item.describe()),
        None => format!("the step `{label}`: {why}"),
    }
}
