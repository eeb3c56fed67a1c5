//! Runs a batch's rows, in this process or on a queue's workers.

use std::num::NonZeroUsize;

use anyhow::Result;

use super::flags::RunArgs;
use super::provider::{self, ProgressLine};
use super::report::{ProgressBar, ProgressInterval};
use crate::batch::queue::{
    BatchAgent, BatchSpec, Coordinator, NatsAddress, NatsServer, StreamMarker,
};
use crate::batch::{LocalRunner, Plan, RowLog, SavedRows, Tally, Tracker};
use crate::cli::common::Common;
use crate::cli::console::Console;
use crate::cli::trust;
use crate::environment::card::Member;
use crate::environment::schema::Schema;
use crate::environment::{Diagnostic, Environment};
use crate::model::batch::{Batcher, NewCalls, SubmissionLog};
use crate::runtime::{Conversation, Event, RunControl, Runtime, Settings, inspect};
use crate::tui::{self, ProgressMode, UiHandle};

/// Where the rows run.
pub(super) enum Executor {
    Local(Member),
    Queue { server: Box<NatsServer>, spec: Box<BatchSpec> },
}

impl Executor {
    /// The cards that run in this process.
    pub(super) fn local_cards(&self) -> Vec<Member> {
        match self {
            Self::Local(card) => card.reachable(),
            Self::Queue { .. } => Vec::new(),
        }
    }
}

/// A batch that has passed its checks, and has its work folder open.
pub(super) struct BatchJob<'a> {
    pub(super) flags: &'a RunArgs,
    pub(super) runtime: &'a Runtime,
    pub(super) executor: Executor,
    /// What each row's conversation is made from.
    pub(super) template: Conversation,
    pub(super) schema: Option<Schema>,
    pub(super) plan: &'a Plan,
    /// The numbers of the rows to run.
    pub(super) numbers: &'a [u64],
    pub(super) saved_rows: &'a mut SavedRows,
    /// `Some` if a provider's batch API is in use.
    pub(super) submission_log: Option<SubmissionLog>,
    pub(super) log: Option<RowLog>,
    pub(super) control: RunControl,
}

impl BatchJob<'_> {
    /// Runs the rows, with their progress on stderr.
    pub(super) async fn run(self, common: &Common, console: Console) -> Result<Tally> {
        let flags = self.flags;
        let shows_bar =
            common.shows_progress() && !flags.no_progress && flags.progress_every.is_none();
        let work = async |ui| self.run_rows(&ui, common, console).await;
        tui::run_with_progress(console.stderr, ProgressMode::shown_if(shows_bar), work).await
    }

    async fn run_rows(mut self, ui: &UiHandle, common: &Common, console: Console) -> Result<Tally> {
        let Self { flags, runtime, plan, numbers, .. } = self;
        let shows_rate = self.submission_log.is_none();
        let bar = ProgressBar::new(shows_rate);
        let interval = if flags.no_progress { None } else { flags.progress_every };
        let interval = ProgressInterval::every(interval);
        let tally = Tally {
            selected: numbers.len() as u64,
            spend: self.saved_rows.spend,
            costs: if flags.estimate.is_some() { Some(Vec::new()) } else { None },
            ..Tally::default()
        };
        let batcher = self.submission_log.map(|submission_log| {
            let notify = provider::notifier(ui, runtime.secrets(), common, console);
            Batcher::new(submission_log, flags.new_calls(), flags.local_parallelism(), notify)
        });
        let progress = ProgressLine::new(ui, batcher.as_deref());
        if batcher.is_some() {
            progress.show(bar.line(&tally));
        }
        let mut tracker = Tracker {
            saved_rows: self.saved_rows,
            tally,
            include_input: flags.copies_input(),
            max_errors: flags.max_errors,
            secrets: runtime.secrets().clone(),
            log: self.log,
            report: &|tally| {
                progress.show(bar.line(tally));
                if interval.is_due(tally) {
                    console.note(&bar.line(tally));
                }
            },
        };
        let observer = console.observer(ui, common);
        runtime.report_lost_traces_to(observer.clone());
        match self.executor {
            Executor::Local(card) => {
                self.template.set_observer(Some(observer));
                let runner = LocalRunner {
                    template: self.template,
                    card,
                    schema: self.schema,
                    parallel: flags.local_parallelism(),
                    control: self.control,
                    resume_flags: flags.resume_flags(common),
                    batcher: batcher.clone(),
                };
                progress.during(runner.run(plan.planned_rows(numbers)?, &mut tracker)).await?;
            }
            Executor::Queue { server, spec } => {
                let coordinator = Coordinator {
                    server: *server,
                    spec: *spec,
                    parallel: flags.parallel.map_or(usize::MAX, NonZeroUsize::get),
                    resume: flags.resume,
                    rerun_unknown: flags.rerun_unknown,
                    placeholders: plan.placeholders(),
                    control: self.control,
                    warn: &|text| observer(Event::Warning { text }),
                };
                coordinator.run(plan, numbers, &mut tracker).await;
            }
        }
        if let Some(batcher) = &batcher {
            tracker.tally.has_sent_calls = batcher.has_sent_calls();
            tracker.tally.open_batches = batcher.open_count();
        }
        Ok(tracker.tally)
    }
}

impl RunArgs {
    /// How many rows run at once without a queue.
    pub(super) fn local_parallelism(&self) -> usize {
        self.parallel.map_or(1, NonZeroUsize::get)
    }

    /// An estimate is wanted at once, so its rows never go in a provider's batch.
    pub(super) fn new_calls(&self) -> NewCalls {
        if self.estimate.is_some() { NewCalls::Direct } else { self.provider.new_calls() }
    }

    /// The flags that the command which answers a waiting row must repeat.
    fn resume_flags(&self, common: &Common) -> String {
        let trust = if self.trust { " --trust" } else { "" };
        common.location_flags() + trust
    }

    pub(super) async fn local_executor(
        &self,
        environment: &Environment,
        console: Console,
    ) -> Result<Executor> {
        let card = environment.cards.get(environment.selected())?;
        console.warnings_of(environment);
        if let Some(StreamMarker { server, .. }) = StreamMarker::read(&self.work_folder()) {
            console.warn(format!(
                "this batch left a stream on {server}; without --queue it stays there, and rows whose answers wait in it run again"
            ));
        }
        trust::require(environment, console).await?;
        Ok(Executor::Local(card))
    }

    pub(super) async fn queue_executor(
        &self,
        address: NatsAddress,
        template: &Conversation,
        schema: Option<&Schema>,
        warnings: &mut Vec<Diagnostic>,
    ) -> Result<Executor> {
        let cards = &template.environment().cards;
        let agent = match (&self.agent, cards.get(&cards.default)) {
            (Some(name), _) => BatchAgent::Card(name.clone()),
            (None, built_in) if self.instruction.is_some() => BatchAgent::Instruction(
                inspect::instruction_text(template, &built_in?, warnings).await?,
            ),
            (None, Ok(card)) if card.path.is_none() => BatchAgent::DefaultCard,
            // Named, so that a worker in the wrong folder refuses rather than answers.
            (None, _) => BatchAgent::Card(cards.default.clone()),
        };
        let Settings { model, variables, budget, .. } = template.settings().clone();
        let schema = schema.map(|schema| schema.json().clone());
        let timeout_seconds = self.worker_timeout;
        let spec = BatchSpec { agent, model, variables, schema, budget, timeout_seconds };
        let server = NatsServer::connect(address).await?;
        Ok(Executor::Queue { server: Box::new(server), spec: Box::new(spec) })
    }
}
