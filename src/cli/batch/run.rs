//! `fa batch run`: checks the input, runs the rows here or on workers, and writes the outputs.

use std::time::Instant;

use anyhow::{Context, Result, bail};

use super::estimate::Forecast;
use super::execute::{BatchJob, Executor};
use super::flags::RunArgs;
use super::provider::{self, JobModels};
use super::report::summary;
use crate::batch::estimate::{Estimate, Trial};
use crate::batch::queue::ON_THE_QUEUE;
use crate::batch::{Plan, RowLog, SavedRows, Selection, Tally, check_for_questions};
use crate::cli::cache;
use crate::cli::common::{Common, cancel_on_signals};
use crate::cli::console::Console;
use crate::commands;
use crate::environment::card::Member;
use crate::environment::schema::Schema;
use crate::environment::{Diagnostic, Diagnostics, Environment, Options, short_path};
use crate::model::batch::{NewCalls, SubmissionLog};
use crate::runtime::{Conversation, RunControl, Settings, unused};
use crate::session::Session;
use crate::text::count;

/// The rows to run, and the schema for their answers.
struct CheckedInput {
    plan: Plan,
    schema: Option<Schema>,
    selection: Selection,
}

impl RunArgs {
    /// Returns the exit code.
    pub(super) async fn run(self, common: &Common, console: Console) -> Result<u8> {
        let console = console.recording_warnings();
        let queue = self.queue_address()?;
        let runtime = commands::new_runtime(self.environment(common)?);
        let environment = runtime.environment();
        let mut warnings = Vec::new();
        let CheckedInput { plan, schema, selection } =
            self.check_input(environment, &mut warnings)?;
        let Selection { input_rows, numbers, .. } = selection;
        self.refuse_to_overwrite(&plan)?;

        let template =
            Conversation::new(runtime.clone(), Session::in_memory(), self.settings(&plan));
        let executor = match queue {
            Some(address) => {
                self.queue_executor(address, &template, schema.as_ref(), &mut warnings).await?
            }
            None => self.local_executor(environment, console).await?,
        };
        let cards = executor.local_cards();
        let job_models = JobModels::of(std::slice::from_ref(&template), &cards, &runtime);
        if self.provider.cancel_batches {
            return job_models.run_cancel_batches(&self.work_folder(), "--resume", console).await;
        }
        if self.provider.provider_batch {
            warnings.extend(job_models.check()?);
        }
        if let Some(card) = self.known_card(&executor, environment)? {
            let cards = card.reachable();
            warnings.extend(unused::variables(&template, &cards, &plan.placeholders()));
            warnings.extend(unused::model(&template, &cards));
        }
        console.diagnostics(&Diagnostics(warnings));
        if numbers.is_empty() {
            console.warn(nothing_to_run(&plan, input_rows));
        }

        let control = RunControl::default();
        cancel_on_signals(&control)?;
        let (mut saved_rows, submission_log) = self.open_work_folder(&job_models, console).await?;
        let trial = match self.estimate {
            Some(size) => Some(Trial::choose(&plan, &numbers, &saved_rows, size.get())?),
            None => None,
        };
        let started = Instant::now();
        let job = BatchJob {
            flags: &self,
            runtime: &runtime,
            executor,
            template,
            schema,
            plan: &plan,
            numbers: match &trial {
                Some(trial) => &trial.numbers,
                None => &numbers,
            },
            saved_rows: &mut saved_rows,
            submission_log,
            log: self.open_log()?,
            control,
        };
        let tally = job.run(common, console).await;
        console.warn_all(runtime.shut_down().await);
        cache::report_savings(&runtime, common, console);
        let tally = tally?;

        let summary = summary(&tally, input_rows, started);
        let forecast = trial.and_then(|trial| self.forecast(&trial, &tally, &job_models));
        self.finish(&saved_rows, &tally, summary, forecast, console)?;
        Ok(self.report_outcome(tally, common, console))
    }

    fn environment(&self, common: &Common) -> Result<Environment> {
        Ok(Environment::load(Options {
            cards: self.agent_card.iter().cloned().collect(),
            agent: self.agent.clone(),
            instruction: self.instruction.clone(),
            is_trusted: self.trust,
            ..common.options()
        })?)
    }

    /// Reads the input and the files that flags name, and checks them against the card.
    fn check_input(
        &self,
        environment: &Environment,
        warnings: &mut Vec<Diagnostic>,
    ) -> Result<CheckedInput> {
        // With a queue, only the workers need to have the card.
        let own_card = environment.cards.get(environment.selected()).ok();
        if let Some(card) = &own_card
            && self.queue.is_some()
        {
            warnings.extend(check_for_questions(card, ON_THE_QUEUE)?);
        }
        let inputs = own_card.map(|card| card.inputs.clone()).unwrap_or_default();
        let plan = self.plan(&environment.paths.workspace, inputs, warnings)?;
        let schema = match &self.json_schema {
            Some(file) => Some(Schema::load_with_warnings(file, warnings)?),
            None => None,
        };
        let selection = plan.select()?;
        plan.check_inputs(&selection)?;
        self.check_output_formats(&selection)?;
        warnings.extend(self.unused_warnings(&plan, &selection));
        warnings.extend(plan.check_attachments(&selection)?);
        Ok(CheckedInput { plan, schema, selection })
    }

    fn settings(&self, plan: &Plan) -> Settings {
        Settings {
            model: self.model.clone(),
            variables: plan.variables.clone(),
            budget: self.budgets.budget(),
            wait: self.wait,
            cache: self.cache.choice(),
            is_one_message: true,
            ..Settings::default()
        }
    }

    /// The card that the rows will run on, if this process can know it. Workers have their own
    /// cards, and only the built-in agent is sure to be the same there.
    fn known_card(&self, executor: &Executor, environment: &Environment) -> Result<Option<Member>> {
        Ok(match executor {
            Executor::Local(card) => Some(card.clone()),
            Executor::Queue { .. } if self.instruction.is_some() => {
                Some(environment.cards.get(&environment.cards.default)?)
            }
            Executor::Queue { .. } => None,
        })
    }

    fn open_log(&self) -> Result<Option<RowLog>> {
        let Some(path) = &self.telemetry_output else { return Ok(None) };
        let log = if self.resume { RowLog::append(path) } else { RowLog::create(path) };
        log.map(Some).with_context(|| format!("cannot write {}", path.display()))
    }

    /// There is a submission log if calls are to be sent to a provider's batch API, or have been.
    async fn open_work_folder(
        &self,
        job_models: &JobModels,
        console: Console,
    ) -> Result<(SavedRows, Option<SubmissionLog>)> {
        let folder = self.work_folder();
        let opened = if self.resume {
            SavedRows::resume(folder.clone(), &self.output, self.id_field.as_deref())
        } else {
            // Nothing will read the batches that the earlier work left running.
            job_models.cancel(&folder, console).await?;
            SavedRows::create(folder.clone())
        };
        let saved_rows = opened.with_context(|| format!("cannot use {}", self.output.display()))?;
        if !self.resume {
            for (kind, path) in self.row_outputs() {
                let marked = saved_rows.mark_replaceable(kind, path);
                marked.with_context(|| format!("cannot use {}", path.display()))?;
            }
        }
        if self.new_calls() == NewCalls::Direct && !SubmissionLog::exists_in(&folder) {
            return Ok((saved_rows, None));
        }
        if self.queue.is_some() {
            let error =
                Diagnostic::new("workers cannot collect the calls that --provider-batch sent");
            bail!(error.help("leave out --queue, or start afresh with --overwrite"));
        }
        if !self.provider.provider_batch {
            console.warn(provider::RESUMED_WITHOUT_BATCHING);
        }
        Ok((saved_rows, Some(provider::open_submission_log(&folder)?)))
    }

    fn forecast(&self, trial: &Trial, tally: &Tally, job_models: &JobModels) -> Option<Forecast> {
        let measured = tally.costs.as_deref()?;
        let parallel = self.local_parallelism();
        let rows_left = trial.others + tally.selected - measured.len() as u64;
        Some(Forecast {
            estimate: Estimate::new(measured, rows_left, parallel)?,
            spent: tally.spend,
            parallel,
            is_batched: self.provider.provider_batch,
            batch_support: job_models.support(),
            budget_usd: self.budgets.budget().usd,
        })
    }
}

fn nothing_to_run(plan: &Plan, input_rows: u64) -> String {
    let input = short_path(&plan.input).display();
    match input_rows {
        0 => format!("{input} has no rows; a sheet needs a header, and a row beneath it"),
        rows => format!(
            "{input} has {}, and --offset, --sample or --limit leaves none",
            count(rows, "row")
        ),
    }
}
