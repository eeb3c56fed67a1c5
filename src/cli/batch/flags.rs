//! The flags of `fa batch run`, and the checks that they need no model for.

use std::collections::BTreeMap;
use std::num::{NonZeroU32, NonZeroU64, NonZeroUsize};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use clap::{ArgAction, Args};
use indexmap::IndexMap;

use super::provider::ProviderBatchFlags;
use crate::batch::queue::{NatsAddress, ON_THE_QUEUE};
use crate::batch::rows::split_sheet_name;
use crate::batch::{
    AttachmentFolders, OutputKind, Plan, Sample, SavedRows, Selection, TableFormat,
};
use crate::cli::cache::CacheFlags;
use crate::cli::go::flags::{Budgets, variable};
use crate::environment::card::Inputs;
use crate::environment::fields::FromNode;
use crate::environment::template::Template;
use crate::environment::{Diagnostic, paths, short_path, yaml};
use crate::text::count;

#[derive(Args)]
pub struct RunArgs {
    /// The rows: JSONL, a JSON array, CSV, TSV or .xlsx
    #[arg(short, long, value_name = "FILE")]
    pub input: PathBuf,
    /// The sheet of an .xlsx input [default: the first that has rows and is not hidden]
    #[arg(long, value_name = "NAME")]
    pub sheet: Option<String>,
    /// The answers, in input order: a table if it ends in .csv, .tsv or .xlsx, and otherwise JSONL
    #[arg(short, long, value_name = "FILE")]
    pub output: PathBuf,
    /// Each row's message, with {{field}} and {{row_json}} [default: none if columns fill the
    /// card's inputs, else the row as JSON]
    #[arg(short, long, allow_hyphen_values = true, value_name = "TEXT")]
    pub prompt: Option<String>,
    /// The same, from a file
    #[arg(long, conflicts_with = "prompt", value_name = "FILE")]
    pub template: Option<PathBuf>,
    /// Use the built-in agent, with this instruction: a file, a URL or the text
    #[arg(long, conflicts_with_all = ["agent", "agent_card"], value_name = "SOURCE")]
    pub instruction: Option<String>,
    /// Load this card, or folder of cards
    #[arg(long, alias = "card", value_name = "PATH")]
    pub agent_card: Option<PathBuf>,
    /// The agent or workflow to use
    #[arg(long, value_name = "NAME")]
    pub agent: Option<String>,
    /// The model for cards that name none
    #[arg(short, long)]
    pub model: Option<String>,
    /// Make each result JSON that is valid against this schema
    #[arg(long, value_name = "FILE")]
    pub json_schema: Option<PathBuf>,
    /// The field that identifies a row [default: its number]
    #[arg(long, value_name = "FIELD")]
    pub id_field: Option<String>,
    /// Attach the file that this field names to each row's message
    #[arg(long, value_name = "FIELD")]
    pub attach_field: Vec<String>,
    /// Copy each row into its line of JSONL, as a table does anyway
    #[arg(long)]
    pub include_input: bool,
    /// Accepted for fast-agent's scripts, as the default
    #[arg(long, hide = true, conflicts_with = "include_input")]
    no_include_input: bool,
    /// Skip this many rows
    #[arg(long, default_value_t = 0, value_name = "N")]
    pub offset: usize,
    /// Then draw this many at random
    #[arg(long, value_name = "N")]
    pub sample: Option<usize>,
    /// The seed for --sample [default: 0]
    #[arg(long, value_name = "N")]
    pub seed: Option<u64>,
    /// Then take at most this many
    #[arg(long, value_name = "N")]
    pub limit: Option<usize>,
    /// How many rows run at once [default: 1; with --queue, as many as the workers take]
    #[arg(long, value_name = "N")]
    pub parallel: Option<NonZeroUsize>,
    /// Have `fa batch worker`s run the rows, through this NATS server: nats://host:4222
    #[arg(long, conflicts_with_all = ["provider_batch", "cancel_batches", "estimate"], value_name = "URL")]
    pub queue: Option<String>,
    #[command(flatten)]
    pub provider: ProviderBatchFlags,
    /// Run only a few rows (5), and say what the rest would cost and take; --resume then goes on
    #[arg(long, num_args = 0..=1, default_missing_value = "5", conflicts_with = "cancel_batches", value_name = "ROWS")]
    pub estimate: Option<NonZeroUsize>,
    /// Give a worker's rows to others once it has been silent for this long
    #[arg(long, default_value = "30", value_parser = worker_timeout, requires = "queue", value_name = "SECONDS")]
    pub worker_timeout: NonZeroU32,
    /// Start no more rows after this many have failed
    #[arg(long, value_name = "N")]
    pub max_errors: Option<u64>,
    /// Also write the failed rows here
    #[arg(long, value_name = "FILE")]
    pub error_output: Option<PathBuf>,
    /// Write the counts, tokens and cost here, as JSON
    #[arg(long, value_name = "FILE")]
    pub summary_output: Option<PathBuf>,
    /// Write each row's time, tokens and cost here, as JSONL
    #[arg(long, value_name = "FILE")]
    pub telemetry_output: Option<PathBuf>,
    /// Keep the work folder in this folder [default: beside the output]
    #[arg(long, value_name = "DIR")]
    work_dir: Option<PathBuf>,
    /// In place of the progress bar, print a line after each this many rows
    #[arg(long, value_name = "N")]
    pub progress_every: Option<NonZeroU64>,
    /// Show neither the bar nor those lines
    #[arg(long)]
    pub no_progress: bool,
    /// Accepted for fast-agent's scripts, as the default
    #[arg(long, hide = true, conflicts_with = "no_progress")]
    progress: bool,
    /// Accepted for fast-agent's scripts, in which they turn off what fa never does
    #[arg(long, aliases = ["no-trackio", "no-keep-temp"], action = ArgAction::Count, hide = true)]
    no_final_summary: u8,
    /// Fill {{KEY}} in the message and in instructions
    #[arg(long, value_parser = variable, value_name = "KEY=VALUE")]
    pub var: Vec<(String, String)>,
    /// The same, with a file's text; or a JSON or YAML file of several
    #[arg(long, alias = "vars-json", value_name = "KEY=FILE")]
    pub var_file: Vec<String>,
    /// Let a row wait for a person's approval of a tool call, or for a form, instead of refusing
    #[arg(long)]
    pub wait: bool,
    /// Go on with the rows that have no answer yet
    #[arg(long)]
    pub resume: bool,
    /// With --queue, run again each step that was cut off and may have had its effect
    #[arg(long, requires_all = ["resume", "queue"])]
    pub rerun_unknown: bool,
    /// Start afresh, replacing the earlier output
    #[arg(long, conflicts_with = "resume")]
    pub overwrite: bool,
    #[command(flatten)]
    pub budgets: Budgets,
    #[command(flatten)]
    pub cache: CacheFlags,
    /// Trust this folder for this run
    #[arg(long)]
    pub trust: bool,
}

/// Reads `--worker-timeout`, which must span a few heartbeats. One is sent each second.
fn worker_timeout(text: &str) -> Result<NonZeroU32, &'static str> {
    let seconds = text.parse().ok().filter(|seconds: &NonZeroU32| seconds.get() >= 3);
    seconds.ok_or("give a whole number of seconds, 3 or more")
}

impl RunArgs {
    /// With `--work-dir` it is still a folder of its own, since fa deletes what is in it.
    pub fn work_folder(&self) -> PathBuf {
        let beside = SavedRows::folder_for(&self.output);
        match (&self.work_dir, beside.file_name()) {
            (Some(folder), Some(name)) => folder.join(name),
            _ => beside,
        }
    }

    pub fn queue_address(&self) -> Result<Option<NatsAddress>, Diagnostic> {
        let Some(queue) = &self.queue else { return Ok(None) };
        if self.cache.choice().is_some() {
            let error = Diagnostic::new("--cache and --no-cache do not reach a queue's workers");
            return Err(error.help("set `cache: {enabled: …}` in the workers' config"));
        }
        if self.wait {
            let error = Diagnostic::new(format!("a step cannot wait for a person {ON_THE_QUEUE}"));
            return Err(error.help("leave out --wait, or --queue"));
        }
        let for_workers = [("--agent-card", self.agent_card.is_some()), ("--trust", self.trust)];
        if let Some((flag, _)) = for_workers.iter().find(|(_, is_given)| *is_given) {
            let error =
                format!("{flag} cannot be used with --queue, since workers run their own cards");
            return Err(Diagnostic::new(error).help(format!("give {flag} to `fa batch worker`")));
        }
        NatsAddress::parse(queue).map(Some)
    }

    /// `warnings` is given a warning for each file whose encoding had to be guessed.
    pub fn plan(
        &self,
        workspace: &Path,
        inputs: Inputs,
        warnings: &mut Vec<Diagnostic>,
    ) -> Result<Plan> {
        let locate = |path: &Path| paths::locate(workspace, path);
        let template = match (&self.prompt, &self.template) {
            (Some(text), _) => Some(text.clone()),
            (_, Some(file)) => {
                Some(yaml::read_with_warnings(&locate(file), warnings)?.trim_end().to_owned())
            }
            _ => None,
        };
        let mut variables = BTreeMap::new();
        for given in &self.var_file {
            match given.split_once('=') {
                Some((key, file)) => {
                    let text = yaml::read_with_warnings(&locate(file.as_ref()), warnings)?;
                    variables.insert(key.trim().into(), text);
                }
                None => {
                    let document = yaml::parse_file(&locate(given.as_ref()), warnings)?;
                    variables.extend(IndexMap::<String, String>::from_node(&document)?);
                }
            }
        }
        variables.extend(self.var.iter().cloned());
        let (input, sheet) = match &self.sheet {
            Some(sheet) => (self.input.clone(), Some(sheet.clone())),
            None if locate(&self.input).exists() => (self.input.clone(), None),
            None => split_sheet_name(&self.input),
        };
        let input = locate(&input);
        Ok(Plan {
            attachment_folders: AttachmentFolders::new(&input, workspace),
            attach_fields: self.attach_field.clone(),
            input,
            sheet,
            template: template.map(Template::new),
            inputs,
            variables,
            id_field: self.id_field.clone(),
            offset: self.offset,
            limit: self.limit.unwrap_or(usize::MAX),
            sample: self.sample.map(|size| Sample { size, seed: self.seed.unwrap_or(0) }),
        })
    }

    /// The files that rows are written to.
    pub(super) fn row_outputs(&self) -> Vec<(OutputKind, &Path)> {
        let mut outputs = vec![(OutputKind::AllRows, self.output.as_path())];
        if let Some(path) = &self.error_output {
            outputs.push((OutputKind::FailedRows, path));
        }
        outputs
    }

    /// Whether each row is saved with its answer.
    pub fn copies_input(&self) -> bool {
        self.include_input
            || self.row_outputs().iter().any(|(_, path)| TableFormat::of(path).is_some())
    }

    /// Fails if the rows could not be written in the format that an output's name asks for.
    pub fn check_output_formats(&self, selection: &Selection) -> Result<()> {
        for (_, path) in self.row_outputs() {
            if let Some(why) = TableFormat::why_unwritable(path, selection.numbers.len()) {
                bail!("cannot write {}: {why}", path.display());
            }
        }
        Ok(())
    }

    /// A warning for each flag and each part of the input that has no effect.
    pub fn unused_warnings(&self, plan: &Plan, selection: &Selection) -> Vec<Diagnostic> {
        let warning = |text: String| Diagnostic::new(text).into_warning();
        let mut warnings = selection.warnings.clone();
        if self.seed.is_some() && self.sample.is_none() {
            warnings.push(warning("--seed has no effect without --sample".into()));
        }
        let available = selection.input_rows.saturating_sub(self.offset as u64);
        if let Some(size) = self.sample.filter(|size| *size as u64 > available) {
            warnings.push(warning(format!(
                "--sample {size} has only {} to draw from",
                count(available, "row")
            )));
        }
        for name in plan.shadowed_variables(selection) {
            warnings.push(warning(format!(
                "`{{{{{name}}}}}` is filled from the column of that name, and from the variable only in a row without it"
            )));
        }
        let unused = plan.unused_columns(selection);
        let is_same_for_every_row = plan.template.is_some()
            && plan.attach_fields.is_empty()
            && !plan.fills_inputs(selection)
            && plan.placeholders().iter().all(|name| plan.variables.contains_key(*name))
            && plan.shadowed_variables(selection).is_empty();
        if is_same_for_every_row {
            let same =
                warning("the message names no column, so every row sends the same one".into());
            warnings.push(same.help("write `{{COLUMN}}`, or `{{row_json}}` for the whole row"));
        } else if !unused.is_empty() && !self.copies_input() {
            let unsent =
                warning(format!("no message has the column `{}`", unused.join("`, nor `")));
            warnings.push(
                unsent.help("`{{COLUMN}}` sends one, and --include-input copies all to the output"),
            );
        }
        warnings
    }

    /// Fails if an output would replace the input, another output or earlier work.
    /// Also makes the outputs' folders.
    pub fn refuse_to_overwrite(&self, plan: &Plan) -> Result<()> {
        let outputs: Vec<_> = [&self.output]
            .into_iter()
            .chain(&self.error_output)
            .chain(&self.summary_output)
            .chain(&self.telemetry_output)
            .collect();
        let mut seen = vec![paths::real_path(&plan.input)];
        for output in &outputs {
            let real = paths::real_path(&std::path::absolute(output)?);
            if seen.contains(&real) || (real.exists() && !real.is_file()) {
                bail!(
                    "{} must be an ordinary file, other than the input and the other outputs",
                    output.display()
                );
            }
            if let Some(folder) = real.parent() {
                std::fs::create_dir_all(folder)
                    .with_context(|| format!("cannot write {}", output.display()))?;
            }
            seen.push(real);
        }
        if self.resume || self.overwrite || self.provider.cancel_batches {
            return Ok(());
        }
        let work = self.work_folder();
        if let Some(path) = outputs.into_iter().chain([&work]).find(|path| path.exists()) {
            bail!(
                Diagnostic::new(format!("{} already exists", short_path(path).display()))
                    .help("--resume goes on with it, and --overwrite starts afresh")
            );
        }
        Ok(())
    }
}
