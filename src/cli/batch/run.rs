//! `fa batch run`: checks the input, runs the rows here or on workers, and writes the outputs.

use std::num::NonZeroUsize;
use std::time::Instant;

use anyhow::{Context, Result, bail};

use super::estimate::Forecast;
use super::execute::Executor;
use super::finish::never_began;
use super::flags::RunArgs;
use super::provider::{self, JobModels, ProgressLine};
use super::report::{ProgressBar, ProgressInterval, summary};
use crate::batch::estimate::{Estimate, Trial};
use crate::batch::queue::{Coordinator, ON_THE_QUEUE};
use crate::batch::{
    LocalRunner, Plan, RowLog, SavedRows, Selection, Tally, Tracker, check_for_questions,
};
use crate::cli::common::{Common, cancel_on_signals};
use crate::cli::console::Console;
use crate::commands;
use crate::environment::schema::Schema;
use crate::environment::{Diagnostic, Diagnostics, Environment, Options, shorten};
use crate::model::batch::{Batcher, Ledger, NewCalls};
use crate::runtime::{Conversation, Event, RunControl, Settings, unused};
use crate::session::Session;
use crate::text::count;
use crate::tui::{self, ProgressMode};

impl RunArgs {
    pub(super) async fn run(self, common: &Common, console: Console) -> Result<u8> {
        let console = console.keeping_warnings();
        let queue = self.queue_address()?;
        let cards = self.agent_card.iter().cloned().collect();
        let runtime = commands::new_runtime(Environment::load(Options {
            cards,
            agent: self.agent.clone(),
            instruction: self.instruction.clone(),
            is_trusted: self.trust,
            ..common.options()
        })?);
        let environment = runtime.environment();
        let mut warnings = Vec::new();
        // With a queue, only the workers need to have the card.
        let own_card = environment.cards.get(environment.selected()).ok();
        if let (Some(card), Some(_)) = (&own_card, &queue) {
            warnings.extend(check_for_questions(card, ON_THE_QUEUE)?);
        }
        let inputs = own_card.map(|card| card.inputs.clone()).unwrap_or_default();
        let plan = self.plan(&environment.paths.workspace, inputs, &mut warnings)?;
        let load_schema = |file| Schema::load_with_warnings(file, &mut warnings);
        let schema = self.json_schema.as_deref().map(load_schema).transpose()?;
        let selection = plan.select()?;
        plan.check_inputs(&selection)?;
        self.check_output_formats(&selection)?;
        warnings.extend(self.unused_warnings(&plan, &selection));
        warnings.extend(plan.check_attachments(&selection)?);
        let Selection { input_rows, numbers, .. } = selection;
        self.refuse_to_overwrite(&plan)?;

        let settings = Settings {
            model: self.model.clone(),
            variables: plan.variables.clone(),
            budget: self.budgets.budget(),
            wait: self.wait,
            cache: self.cache.choice(),
            is_one_message: true,
            ..Settings::default()
        };
        let mut template = Conversation::new(runtime.clone(), Session::in_memory(), settings);
        let executor = match queue {
            Some(address) => {
                self.queue_executor(address, &template, schema.as_ref(), &mut warnings).await?
            }
            None => self.local_executor(environment, console).await?,
        };
        let work_folder = self.work_folder();
        let cards = match &executor {
            Executor::Local(card) => card.reachable(),
            Executor::Queue { .. } => Vec::new(),
        };
        let job_models = JobModels::of(std::slice::from_ref(&template), &cards, &runtime);
        if self.provider.cancel_batches {
            return job_models.run_cancel_batches(&work_folder, "--resume", console).await;
        }
        if self.provider.provider_batch {
            warnings.extend(job_models.check()?);
        }
        // Workers check their own cards, and only the built-in agent is known to be the same there.
        let known_card = match &executor {
            Executor::Local(card) => Some(card.clone()),
            Executor::Queue { .. } if self.instruction.is_some() => {
                Some(environment.cards.get(&environment.cards.default)?)
            }
            Executor::Queue { .. } => None,
        };
        if let Some(card) = known_card {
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
        let (mut saved_rows, ledger) = self.open_work_folder(&job_models, console).await?;
        let choose = |size: NonZeroUsize| Trial::choose(&plan, &numbers, &saved_rows, size.get());
        let trial = self.estimate.map(choose).transpose()?;
        let numbers = trial.as_ref().map_or(&numbers, |trial| &trial.numbers);

        let started = Instant::now();
        let bar = ProgressBar::new(ledger.is_none());
        let log = self.open_log()?;
        let lines = ProgressInterval::every(self.progress_every.filter(|_| !self.no_progress));
        let shows_bar =
            common.shows_progress() && !self.no_progress && self.progress_every.is_none();
        let tally =
            tui::run_with_progress(console.stderr, ProgressMode::shown_if(shows_bar), async |ui| {
                let tally = Tally {
                    selected: numbers.len() as u64,
                    spend: saved_rows.spend,
                    costs: trial.as_ref().map(|_| Vec::new()),
                    ..Tally::default()
                };
                let parallel = self.parallel.map(NonZeroUsize::get);
                let batcher = ledger.map(|ledger| {
                    let notify = provider::notifier(&ui, runtime.secrets(), common, console);
                    Batcher::new(ledger, self.new_calls(), parallel.unwrap_or(1), notify)
                });
                let progress = ProgressLine::new(&ui, batcher.as_deref());
                if batcher.is_some() {
                    progress.show(bar.line(&tally));
                }
                let mut tracker = Tracker {
                    saved_rows: &mut saved_rows,
                    tally,
                    include_input: self.copies_input(),
                    max_errors: self.max_errors,
                    secrets: runtime.secrets().clone(),
                    log,
                    report: &|tally| {
                        progress.show(bar.line(tally));
                        if lines.is_due(tally) {
                            console.note(&bar.line(tally));
                        }
                    },
                };
                let observer = console.observer(&ui, common);
                runtime.report_lost_traces_to(observer.clone());
                match executor {
                    Executor::Local(card) => {
                        template.set_observer(Some(observer));
                        let runner = LocalRunner {
                            template,
                            card,
                            schema,
                            parallel: parallel.unwrap_or(1),
                            control,
                            resume_flags: self.resume_flags(common),
                            batcher: batcher.clone(),
                        };
                        progress.during(runner.run(plan.items(numbers)?, &mut tracker)).await?;
                    }
                    Executor::Queue { server, spec } => {
                        let coordinator = Coordinator {
                            server: *server,
                            spec: *spec,
                            parallel: parallel.unwrap_or(usize::MAX),
                            resume: self.resume,
                            rerun_unknown: self.rerun_unknown,
                            placeholders: plan.placeholders(),
                            control,
                            warn: &|text| observer(Event::Warning { text }),
                        };
                        coordinator.run(&plan, numbers, &mut tracker).await;
                    }
                }
                if let Some(batcher) = &batcher {
                    tracker.tally.has_sent_calls = batcher.has_sent_calls();
                    tracker.tally.open_batches = batcher.open_count();
                }
                anyhow::Ok(tracker.tally)
            })
            .await;
        console.warn_all(runtime.shut_down().await);
        crate::cli::cache::report_savings(&runtime, common, console);
        let tally = tally?;
        if tally.stale > 0 {
            console.warn(format!(
                "the message of {} has changed, and the earlier answer is kept; --overwrite runs all again",
                count(tally.stale, "finished row")
            ));
        }

        let mut summary = summary(&tally, input_rows, started);
        let forecast = trial.and_then(|trial| self.forecast(&trial, &tally, &job_models));
        if let Some(forecast) = &forecast {
            summary["estimate"] = forecast.json();
        }
        if !never_began(&tally) {
            self.protect_edits(&saved_rows, console)?;
        }
        console.add_warnings_to(&mut summary);
        self.write_outputs(&saved_rows, &tally, &summary)?;
        self.remove_work_folder_if_unneeded(&saved_rows, &tally, console);
        if let Some(forecast) = &forecast {
            console.line(forecast.text())?;
        } else if self.estimate.is_some() && !never_began(&tally) {
            console.warn("there is no estimate, since no row was run to its answer");
        }
        Ok(self.report_outcome(tally, common, console))
    }

    fn open_log(&self) -> Result<Option<RowLog>> {
        let Some(path) = &self.telemetry_output else { return Ok(None) };
        let log = if self.resume { RowLog::append(path) } else { RowLog::create(path) };
        log.map(Some).with_context(|| format!("cannot write {}", path.display()))
    }

    /// An estimate is wanted at once, so its rows never go in a provider's batch.
    fn new_calls(&self) -> NewCalls {
        if self.estimate.is_some() { NewCalls::Direct } else { self.provider.new_calls() }
    }

    /// There is a ledger if calls are to be sent to a provider's batch API, or have been.
    async fn open_work_folder(
        &self,
        job_models: &JobModels,
        console: Console,
    ) -> Result<(SavedRows, Option<Ledger>)> {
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
            let marked = saved_rows.mark_replaceable(&self.output);
            marked.with_context(|| format!("cannot use {}", self.output.display()))?;
        }
        if self.new_calls() == NewCalls::Direct && !Ledger::exists_in(&folder) {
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
        Ok((saved_rows, Some(provider::open_ledger(&folder)?)))
    }

    fn forecast(&self, trial: &Trial, tally: &Tally, job_models: &JobModels) -> Option<Forecast> {
        let measured = tally.costs.as_deref()?;
        let parallel = self.parallel.map_or(1, NonZeroUsize::get);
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

    /// The flags that the command which answers a waiting row must repeat.
    fn resume_flags(&self, common: &Common) -> String {
        let trust = if self.trust { " --trust" } else { "" };
        common.location_flags() + trust
    }
}

fn nothing_to_run(plan: &Plan, input_rows: u64) -> String {
    let input = shorten(&plan.input).display();
    match input_rows {
        0 => format!("{input} has no rows; a sheet needs a header, and a row beneath it"),
        rows => format!(
            "{input} has {}, and --offset, --sample or --limit leaves none",
            count(rows, "row")
        ),
    }
}
