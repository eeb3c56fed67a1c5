//! `fa eval`: runs an agent's test cases on one model or several, and prints the scores.

mod add;

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use clap::{Args, Subcommand, ValueEnum};
use indexmap::IndexSet;

use super::batch::provider::{self, JobModels, ProgressLine, ProviderBatchFlags};
use super::cache::{self, CacheFlags};
use super::common::Common;
use super::console::Console;
use super::go::flags::Budgets;
use crate::batch::check_for_questions;
use crate::commands;
use crate::environment::card::Member;
use crate::environment::{Diagnostic, Diagnostics, Environment, Options, paths, short_path};
use crate::eval::{Baseline, BatchedEval, LastFailures, Report, Scorer, Suite};
use crate::message::Spend;
use crate::model::batch::{Batcher, SUBMISSION_LOG_FILE, SubmissionLog};
use crate::runtime::{
    BudgetMeter, Conversation, Failure, FailureKind, RunControl, Runtime, Settings, comparison,
    unused,
};
use crate::session::{Digest, Session};
use crate::text::count;
use crate::tui::{self, ProgressMode};

/// The viewer's colours and small parts, so that the two look alike.
const STYLESHEET: &str = include_str!("../../serve/viewer/page/base.css");

#[derive(Args)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
pub struct Eval {
    #[command(subcommand)]
    command: Option<Command>,
    /// The agent and its cases, in YAML
    #[arg(required = true)]
    file: Option<PathBuf>,
    /// The model for cards that name none; several, with commas, are compared
    #[arg(long, visible_alias = "model", value_delimiter = ',')]
    models: Vec<String>,
    /// The model of the judges whose cards name none [default: one for all the models compared]
    #[arg(long, value_name = "MODEL")]
    judge_model: Option<String>,
    /// Run only the cases with this name, which may be a glob; repeatable
    #[arg(long = "case", value_name = "NAME")]
    names: Vec<String>,
    /// Run only the cases with this tag; repeatable
    #[arg(long = "tag", value_delimiter = ',', value_name = "TAG")]
    tags: Vec<String>,
    /// Run only the cases that failed, or were not reached, the last time
    #[arg(long)]
    failed: bool,
    /// Run each case this many times
    #[arg(long, default_value = "1", value_name = "N")]
    repeat: NonZeroUsize,
    /// How many run at once
    #[arg(long, default_value = "4", value_name = "N")]
    parallel: NonZeroUsize,
    /// Compare with this earlier JSON report
    #[arg(long, value_name = "FILE")]
    baseline: Option<PathBuf>,
    /// Exit 1 if a smaller share of the runs pass: 0.9, or 90%
    #[arg(long, default_value = "1", value_parser = share, value_name = "SHARE")]
    min_pass_rate: f64,
    #[arg(long, value_enum, default_value = "table")]
    format: Format,
    #[command(flatten)]
    cache: CacheFlags,
    #[command(flatten)]
    provider: ProviderBatchFlags,
    /// Trust this folder for this run
    #[arg(long)]
    trust: bool,
    #[command(flatten)]
    budgets: Budgets,
}

#[derive(Subcommand)]
enum Command {
    /// Turn a session's run into a case
    Add(add::Add),
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Table,
    Json,
    Junit,
    Html,
}

/// Reads `--min-pass-rate`.
fn share(text: &str) -> Result<f64, &'static str> {
    let share = match text.strip_suffix('%') {
        Some(percent) => percent.parse().map(|percent: f64| percent / 100.0),
        None => text.parse(),
    };
    match share {
        Ok(share) if (0.0..=1.0).contains(&share) => Ok(share),
        _ => Err("give a share such as 0.9, or 90%"),
    }
}

/// The error for an eval that ended before all its runs were made.
fn stopped_early(failure: &Failure, missing_runs: usize) -> Failure {
    let why = match failure.kind {
        FailureKind::Budget => "has used its budget",
        _ => "was interrupted",
    };
    let error =
        Diagnostic::new(format!("the eval {why}, with {} to go", count(missing_runs, "run")));
    let error = error.help("--failed runs the cases that were not reached, and those that failed");
    Failure { kind: failure.kind, ..error.into() }
}

/// Prints the warnings that come before a run. Fails if the agent would have to ask a person.
fn warn_about_suite(suite: &Suite, environment: &Environment, console: Console) -> Result<()> {
    console.warnings_of(environment);
    console.diagnostics(&Diagnostics(suite.warnings.clone()));
    if suite.cases.is_empty() {
        console.warn("nothing was run, since no case that was chosen failed the last time");
    }
    let card = environment.cards.get(&suite.agent)?;
    if let Some(warning) = check_for_questions(&card, "in an eval")? {
        console.diagnostics(&warning.into());
    }
    Ok(())
}

/// Every card that the suite's cases can reach.
fn cards_of_cases(suite: &Suite, environment: &Environment) -> Result<Vec<Member>> {
    let mut cards = Vec::new();
    for case in &suite.cases {
        cards.extend(environment.cards.get(&case.card_name())?.reachable());
    }
    Ok(cards)
}

/// Removes the work folder, unless it knows of calls that the eval's next run should collect.
fn remove_work_folder_if_unneeded(
    folder: &Path,
    batcher: &Batcher,
    is_complete: bool,
    console: Console,
) {
    let how_to_resume = "the same command goes on, and sends no call twice";
    match batcher.open_count() {
        0 if is_complete || !batcher.has_sent_calls() => {
            let removed = [SUBMISSION_LOG_FILE, ".gitignore"]
                .iter()
                .try_for_each(|name| std::fs::remove_file(folder.join(name)))
                .and_then(|()| std::fs::remove_dir(folder));
            if let Err(error) = removed {
                console.warn(format!("cannot remove {}: {error}", short_path(folder).display()));
            }
        }
        0 => console.note(how_to_resume),
        open => console.note(&format!("{how_to_resume}. {}", provider::open_batches_advice(open))),
    }
}

impl Eval {
    pub(super) async fn run(self, common: &Common, console: Console) -> Result<u8> {
        if let Some(Command::Add(add)) = self.command {
            add.run(common, console)?;
            return Ok(0);
        }
        let console = console.recording_warnings();
        let environment = common.environment()?;
        let file = self.file.as_deref().context("name the eval's file")?;
        let file = paths::locate(&environment.paths.workspace, file);
        let last_failures = LastFailures::of(&file, &environment);
        let suite = self.chosen_cases(&file, &environment, &last_failures)?;
        let baseline = self.baseline.as_deref().map(Baseline::read).transpose()?;
        warn_about_suite(&suite, &environment, console)?;
        // The cases run as cards, so the environment is loaded again with them.
        let mut options = Options { is_trusted: self.trust, ..common.options() };
        suite.add_cards_to(&mut options);
        let environment = Environment::load(options)?;
        super::trust::require(&environment, console).await?;

        let runtime = commands::new_runtime(environment);
        let mut models = self.conversations(&runtime, &suite.agent, console)?;
        let judges = suite.assign_judge_models(&mut models, self.judge_model.as_deref())?;
        console.diagnostics(&Diagnostics(judges.warnings));
        let cards = cards_of_cases(&suite, runtime.environment())?;
        let job_models = JobModels::of(&models, &cards, &runtime);
        let work_folder = file.with_added_extension("work");
        if self.provider.cancel_batches {
            return job_models
                .run_cancel_batches(&work_folder, "the eval's next run", console)
                .await;
        }
        if self.failed {
            console.diagnostics(&Diagnostics(last_failures.left_out(&suite, &models)));
        }
        console.diagnostics(&Diagnostics(suite.unknown_tools(&models[0]).await));
        let submission_log = self.open_submission_log(&work_folder, &job_models, console)?;
        let total = (suite.cases.len() * models.len()).saturating_mul(self.repeat.get());
        let control = RunControl::default();
        super::common::cancel_on_signals(&control)?;
        let mut batched = None;
        let mode = ProgressMode::shown_if(common.shows_progress());
        let scores = tui::run_with_progress(console.stderr, mode, async |ui| {
            let observer = console.observer(&ui, common);
            for conversation in &mut models {
                conversation.set_observer(Some(observer.clone()));
            }
            runtime.report_lost_traces_to(observer);
            let parallel = self.parallel.get();
            batched = submission_log.map(|submission_log| {
                let name = Digest::of(submission_log.job()).then(job_models.model_ids().join(" "));
                let notify = provider::notifier(&ui, runtime.secrets(), common, console);
                let batcher =
                    Batcher::new(submission_log, self.provider.new_calls(), parallel, notify);
                BatchedEval { batcher, name }
            });
            let batcher = batched.as_ref().map(|batched| &*batched.batcher);
            let progress = ProgressLine::new(&ui, batcher);
            progress.show(format!("0/{total}"));
            let report = |done| progress.show(format!("{done}/{total}"));
            let repeat = self.repeat.get();
            let batched = batched.as_ref();
            let scorer = Scorer { models: &models, repeat, parallel, batched, control: &control };
            let scores = scorer.run(&suite.cases, report);
            match batcher {
                Some(batcher) => progress.during(batcher.serve(scores, &control.cancel)).await,
                None => scores.await,
            }
        })
        .await;
        console.warn_all(runtime.shut_down().await);
        cache::report_savings(&runtime, common, console);
        if let Some(batched) = &batched {
            let is_complete = scores.as_ref().is_ok_and(|scores| scores.stopped.is_none());
            remove_work_folder_if_unneeded(&work_folder, &batched.batcher, is_complete, console);
        }

        let scores = scores?;
        if let Err(error) = last_failures.update(&suite, &models, &scores, self.failed) {
            console.warn(format!("cannot keep the failed cases' names for --failed: {error}"));
        }
        let agent = suite.agent.clone();
        let report = Report { agent, scores, judge_models: judges.models, baseline };
        self.print(&report, &suite, &runtime, console)?;
        if let Some(failure) = &report.scores.stopped {
            return Err(stopped_early(failure, report.scores.missing_runs()).into());
        }
        let has_failed = !suite.cases.is_empty() && report.pass_rate() < self.min_pass_rate;
        Ok(if has_failed { 1 } else { 0 })
    }

    /// The suite, with only the cases that the flags choose.
    fn chosen_cases(
        &self,
        file: &Path,
        environment: &Environment,
        last_failures: &LastFailures,
    ) -> Result<Suite> {
        let mut suite = Suite::load(file, environment)?;
        suite.select(&self.names, &self.tags)?;
        if self.failed {
            suite.select_failed(last_failures)?;
        }
        if self.provider.provider_batch && suite.limits_latency() {
            let error =
                Diagnostic::new("`max_latency_ms` cannot be measured with --provider-batch");
            return Err(error.help("leave out one of the two").into());
        }
        Ok(suite)
    }

    fn print(
        &self,
        report: &Report,
        suite: &Suite,
        runtime: &Runtime,
        console: Console,
    ) -> Result<()> {
        let warnings = report.warnings(&suite.names);
        console.warn_all(&warnings);
        match self.format {
            Format::Json => {
                let mut json = report.json();
                console.add_warnings_to(&mut json);
                console.line(format!("{json:#}"))
            }
            Format::Junit => console.line(report.junit()),
            Format::Html => {
                console.line(report.html(suite, &warnings, runtime.secrets(), STYLESHEET))
            }
            Format::Table if report.scores.cases.is_empty() => Ok(()),
            Format::Table => {
                console.markdown(&report.table())?;
                console.line(report.details().join("\n"))
            }
        }
    }

    /// There is a submission log if calls are to be sent to a provider's batch API, or have been.
    fn open_submission_log(
        &self,
        folder: &Path,
        job_models: &JobModels,
        console: Console,
    ) -> Result<Option<SubmissionLog>> {
        let was_stopped = SubmissionLog::exists_in(folder);
        if self.provider.provider_batch {
            console.diagnostics(&Diagnostics(job_models.check()?));
        } else if was_stopped {
            console.warn(provider::RESUMED_WITHOUT_BATCHING);
        } else {
            return Ok(None);
        }
        let shown = short_path(folder).display();
        if was_stopped {
            console
                .note(&format!("going on with the eval in {shown}; delete that to start afresh"));
        }
        paths::create_ignored_folder(folder).with_context(|| format!("cannot write {shown}"))?;
        provider::open_submission_log(folder).map(Some)
    }

    /// A conversation for each model that is to be scored.
    fn conversations(
        &self,
        runtime: &Arc<Runtime>,
        agent: &str,
        console: Console,
    ) -> Result<Vec<Conversation>> {
        let card = runtime.environment().cards.get(agent)?;
        let settings = Settings {
            cache: self.cache.choice(),
            budget: self.budgets.budget(),
            // A case that finished before its eval was stopped is scored by today's cards.
            retry_failed: true,
            ..Settings::default()
        };
        let mut plain = Conversation::new(runtime.clone(), Session::in_memory(), settings);
        if !plain.settings().budget.is_unlimited() {
            plain.set_shared_budget(Arc::new(BudgetMeter::shared(
                self.budgets.budget(),
                Spend::default(),
            )));
        }
        let models: IndexSet<_> = self.models.iter().map(|model| model.trim()).collect();
        if models.len() < self.models.len() {
            console.warn("--models names a model twice, and it runs once; --repeat runs it again");
        }
        if models.len() < 2 {
            plain.set_default_model(models.first().map(|model| model.to_string()));
            if let Some(unused) = unused::model(&plain, &card.reachable()) {
                console.diagnostics(&unused.into());
            }
            return Ok(vec![plain]);
        }
        let mut conversations = Vec::new();
        for model in models {
            let mut conversation = plain.with_session(Session::in_memory());
            if let Some(warning) = comparison::enter(&mut conversation, &card, model)? {
                console.diagnostics(&warning.into());
            }
            conversations.push(conversation);
        }
        Ok(conversations)
    }
}
