//! `--provider-batch` and `--cancel-batches`, which `fa batch run` and `fa eval` share.
//!
//! Here a *job* is one of those two commands, and a *batch* is a set of model calls that the job
//! has sent to a provider's batch API.

use std::cell::RefCell;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Args;
use indexmap::IndexSet;

use crate::cli::common::Common;
use crate::cli::console::Console;
use crate::environment::card::Member;
use crate::environment::fields::Problems;
use crate::environment::{Diagnostic, Spanned, short_path};
use crate::model::batch::{Batcher, NewCalls, Notice, SubmissionLog, cancel_open_batches};
use crate::model::{Model, Overrides};
use crate::runtime::{Conversation, Runtime, no_batch_api};
use crate::session::Secrets;
use crate::tui::UiHandle;

#[derive(Args)]
pub struct ProviderBatchFlags {
    /// Send model calls through Anthropic's or OpenAI's batch API: half the price, and up to a day
    /// for each round of calls
    #[arg(long)]
    pub provider_batch: bool,
    /// Run nothing, and cancel the batches that this command left running at a provider
    #[arg(long)]
    pub cancel_batches: bool,
}

impl ProviderBatchFlags {
    pub fn new_calls(&self) -> NewCalls {
        if self.provider_batch { NewCalls::Batched } else { NewCalls::Direct }
    }
}

/// The warning for a job that was begun with `--provider-batch`, and goes on without it.
pub const RESUMED_WITHOUT_BATCHING: &str = "the calls that --provider-batch sent are collected; without \
    that flag, the rest are made at full price";

/// How many of a job's models have a batch API.
#[derive(Clone, Copy, PartialEq)]
pub enum BatchSupport {
    All,
    Some,
    None,
}

/// The models that a job's cards name.
pub struct JobModels {
    models: Vec<Arc<Model>>,
    runtime: Arc<Runtime>,
}

impl JobModels {
    /// A card whose model is not usable is left to the run, which says what is wrong.
    pub fn of(conversations: &[Conversation], cards: &[Member], runtime: &Arc<Runtime>) -> Self {
        let mut models: Vec<Arc<Model>> = Vec::new();
        for conversation in conversations {
            for card in cards {
                if let Some(model) = conversation.model_for(card, &Problems::default())
                    && !models.iter().any(|known| Arc::ptr_eq(known, &model))
                {
                    models.push(model);
                }
            }
        }
        Self { models, runtime: runtime.clone() }
    }

    pub fn model_ids(&self) -> Vec<&str> {
        self.models.iter().map(|model| model.id.as_str()).collect()
    }

    pub fn support(&self) -> BatchSupport {
        match self.models.iter().filter(|model| model.has_batch_api()).count() {
            0 => BatchSupport::None,
            some if some < self.models.len() => BatchSupport::Some,
            _ => BatchSupport::All,
        }
    }

    /// Fails if `--provider-batch` could save nothing, and names the models that it leaves out.
    pub fn check(&self) -> Result<Vec<Diagnostic>, Diagnostic> {
        let left_out = self.models.iter().filter(|model| !model.has_batch_api());
        if self.support() == BatchSupport::None && !self.models.is_empty() {
            let ids: IndexSet<_> = left_out.map(|model| model.id.as_str()).collect();
            let ids = Vec::from_iter(ids).join(", ");
            let error = Diagnostic::new(format!("fa has no batch API for {ids}"));
            return Err(error.help(
                "--provider-batch needs a model of `anthropic`, `openai` or `responses`; leave it \
                 out to run at full price",
            ));
        }
        let warnings = left_out.map(|model| no_batch_api(model));
        let new = warnings.filter(|warning| self.runtime.is_first_time(warning));
        Ok(new.map(|warning| Diagnostic::new(warning).into_warning()).collect())
    }

    /// Does `--cancel-batches`, and gives the exit code. `how_to_resume` names, for the advice,
    /// what goes on with the job.
    pub async fn run_cancel_batches(
        &self,
        folder: &Path,
        how_to_resume: &str,
        console: Console,
    ) -> Result<u8> {
        let notices = self.cancel(folder, console).await?;
        if notices.is_empty() {
            console.note("no batch of this job is running");
        } else {
            console.note(&format!(
                "the calls that were answered first are paid for; {how_to_resume} collects them, and \
                 makes the others"
            ));
        }
        let has_failed = notices.iter().any(|notice| matches!(notice, Notice::Warning(_)));
        Ok(if has_failed { 1 } else { 0 })
    }

    /// Cancels the running batches of the job whose work is in `folder`, and says how that went.
    pub async fn cancel(&self, folder: &Path, console: Console) -> Result<Vec<Notice>> {
        if !SubmissionLog::exists_in(folder) {
            return Ok(Vec::new());
        }
        let notices =
            cancel_open_batches(&mut open_submission_log(folder)?, |id| self.with_id(id)).await;
        let secrets = self.runtime.secrets();
        for notice in &notices {
            match notice {
                Notice::Progress(text) => console.note(&secrets.mask(text)),
                Notice::Warning(text) => console.warn(secrets.mask(text)),
            }
        }
        Ok(notices)
    }

    /// A fallback, or a subagent's model, is on no card and is found by its id alone.
    fn with_id(&self, id: &str) -> Vec<Arc<Model>> {
        let mut models: Vec<_> =
            self.models.iter().filter(|model| model.id == id).cloned().collect();
        if models.is_empty() {
            let name = Spanned::nowhere(id.into());
            models.extend(self.runtime.models().resolve(&name, &Overrides::default()));
        }
        models
    }
}

pub fn open_submission_log(folder: &Path) -> Result<SubmissionLog> {
    SubmissionLog::open(folder)
        .with_context(|| format!("cannot use {}", short_path(folder).display()))
}

/// What to say of `open` batches when fa stops before they do.
pub fn open_batches_advice(open: usize) -> String {
    match open {
        1 => "1 batch is still with its provider, and is collected then; with --cancel-batches, \
              the command cancels it"
            .into(),
        _ => format!(
            "{open} batches are still with their provider, and are collected then; with \
             --cancel-batches, the command cancels them"
        ),
    }
}

/// Shows what a [`Batcher`] has to tell.
pub fn notifier(
    ui: &UiHandle,
    secrets: &Secrets,
    common: &Common,
    console: Console,
) -> impl Fn(Notice) + Send + Sync + 'static {
    let ui = ui.clone();
    let secrets = secrets.clone();
    let is_quiet = common.quiet;
    move |notice| match notice {
        Notice::Progress(_) if is_quiet => {}
        Notice::Progress(text) => ui.info(secrets.mask(&text)),
        Notice::Warning(text) => {
            let text = secrets.mask(&text);
            console.record_warning(&text);
            ui.warn(text);
        }
    }
}

/// The progress line: the job's own counts, and where its calls are.
pub struct ProgressLine<'a> {
    ui: &'a UiHandle,
    batcher: Option<&'a Batcher>,
    counts: RefCell<String>,
}

impl<'a> ProgressLine<'a> {
    pub fn new(ui: &'a UiHandle, batcher: Option<&'a Batcher>) -> Self {
        Self { ui, batcher, counts: RefCell::default() }
    }

    pub fn show(&self, counts: String) {
        self.counts.replace(counts);
        self.draw();
    }

    /// Keeps the line up to date during `work`, in which no row may finish for hours.
    pub async fn during<T>(&self, work: impl Future<Output = T>) -> T {
        let mut work = std::pin::pin!(work);
        while self.batcher.is_some() {
            match tokio::time::timeout(Duration::from_millis(500), &mut work).await {
                Ok(outcome) => return outcome,
                Err(_) => self.draw(),
            }
        }
        work.await
    }

    fn draw(&self) {
        let counts = self.counts.borrow();
        self.ui.busy(match self.batcher.and_then(Batcher::progress) {
            Some(calls) => format!("{counts} · {calls}"),
            None => counts.clone(),
        });
    }
}
