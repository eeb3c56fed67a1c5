//! `fa batch run`.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, bail};
use clap::{Args, Subcommand};
use serde_json::json;

use super::Common;
use super::console::Console;
use super::go::flags::{Budgets, variable};
use crate::batch::{self, Plan, Progress, Tally};
use crate::environment::fields::FromNode;
use crate::environment::schema::Schema;
use crate::environment::template::Template;
use crate::environment::{Diagnostic, Environment, Options, paths, shorten, yaml};
use crate::message::text::replace_file;
use crate::runtime::report::dollars;
use crate::runtime::{Control, Conversation, Runtime, Settings};
use crate::session::Session;
use crate::tui::{self, text::duration};

#[derive(Subcommand)]
pub enum Batch {
    /// Send each row of a file to an agent or a workflow, and write the answers as JSONL
    Run(Run),
}

#[derive(Args)]
pub struct Run {
    /// The rows: JSONL, CSV or TSV
    #[arg(long, value_name = "FILE")]
    input: PathBuf,
    /// One JSON line for each row, in input order
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// Each row's message, with {{field}} and {{row_json}} [default: the row as JSON]
    #[arg(long, allow_hyphen_values = true, value_name = "TEXT")]
    prompt: Option<String>,
    /// The same, from a file
    #[arg(long, conflicts_with = "prompt", value_name = "FILE")]
    template: Option<PathBuf>,
    /// Use the built-in agent, with this instruction: a file, a URL or the text
    #[arg(long, conflicts_with_all = ["agent", "agent_card"], value_name = "SOURCE")]
    instruction: Option<String>,
    /// Load this card, or folder of cards
    #[arg(long, value_name = "PATH")]
    agent_card: Option<PathBuf>,
    /// The agent or workflow to use
    #[arg(long, value_name = "NAME")]
    agent: Option<String>,
    /// The model for cards that name none
    #[arg(long)]
    model: Option<String>,
    /// Make each result JSON that is valid against this schema
    #[arg(long, value_name = "FILE")]
    json_schema: Option<PathBuf>,
    /// The field that identifies a row [default: its number]
    #[arg(long, value_name = "FIELD")]
    id_field: Option<String>,
    /// Copy each row into its output line
    #[arg(long)]
    include_input: bool,
    /// Skip this many rows
    #[arg(long, default_value_t = 0, value_name = "N")]
    offset: usize,
    /// Then draw this many at random
    #[arg(long, value_name = "N")]
    sample: Option<usize>,
    /// The seed for --sample
    #[arg(long, default_value_t = 0, value_name = "N")]
    seed: u64,
    /// Then take at most this many
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// How many rows run at once
    #[arg(long, default_value = "1", value_name = "N")]
    parallel: NonZeroUsize,
    /// Start no more rows after this many have failed
    #[arg(long, value_name = "N")]
    max_errors: Option<u64>,
    /// Also write the failed rows here
    #[arg(long, value_name = "FILE")]
    error_output: Option<PathBuf>,
    /// Write the counts, tokens and cost here, as JSON
    #[arg(long, value_name = "FILE")]
    summary_output: Option<PathBuf>,
    /// Fill {{KEY}} in the message and in instructions
    #[arg(long, value_parser = variable, value_name = "KEY=VALUE")]
    var: Vec<(String, String)>,
    /// The same, with a file's text; or a JSON or YAML file of several
    #[arg(long, value_name = "KEY=FILE")]
    var_file: Vec<String>,
    /// Go on with the rows that have no answer yet
    #[arg(long)]
    resume: bool,
    /// Start afresh, replacing the earlier output
    #[arg(long, conflicts_with = "resume")]
    overwrite: bool,
    #[command(flatten)]
    budgets: Budgets,
    /// Trust this folder for this run
    #[arg(long)]
    trust: bool,
}

impl Run {
    pub(super) async fn run(self, common: &Common, console: Console) -> Result<u8> {
        let cards = self.agent_card.iter().cloned().collect();
        let environment = Environment::load(Options {
            cards,
            agent: self.agent.clone(),
            instruction: self.instruction.clone(),
            ..common.options()
        })?;
        let card = environment.cards.get(environment.selected())?;
        console.warnings_of(&environment);
        let plan = self.plan(&environment.paths.workspace)?;
        let schema = self.json_schema.as_deref().map(Schema::load).transpose()?;
        let (input_rows, numbers) = plan.select()?;
        self.refuse_to_overwrite(&plan)?;
        super::trust::require(
            &environment,
            self.trust || super::trust::is_granted_by_variable(),
            console,
        )
        .await?;

        let settings = Settings {
            model: self.model.clone(),
            variables: plan.variables.clone(),
            budget: self.budgets.budget(),
            ..Settings::default()
        };
        let model = Conversation::new(Runtime::new(environment), Session::in_memory(), settings);
        let control = Control::default();
        super::cancel_on_signals(&control)?;
        let (include_input, parallel) = (self.include_input, self.parallel.get());
        let mut batch = batch::Batch {
            model,
            card,
            plan,
            schema,
            include_input,
            parallel,
            max_errors: self.max_errors.unwrap_or(u64::MAX),
            control,
        };
        let cannot_write = |path: &PathBuf| format!("cannot write {}", path.display());
        let mut progress = Progress::open(&self.output, self.resume)
            .with_context(|| cannot_write(&self.output))?;

        let started = Instant::now();
        let tally = tui::attend(console.stderr, !common.quiet, async |ui| {
            batch.model.observer = Some(ui.warnings());
            batch.run(&numbers, &mut progress, |tally| ui.busy(bar(tally, started))).await
        })
        .await;
        batch.model.runtime.shut_down().await.into_iter().for_each(|warning| console.warn(warning));
        let tally = tally?;

        // A batch that could not begin leaves an earlier output as it was.
        let never_began =
            tally.stopped.is_some() && tally.processed + tally.skipped + tally.spend.calls == 0;
        for (path, only_failed) in [(Some(&self.output), false), (self.error_output.as_ref(), true)]
            .into_iter()
            .filter(|_| !never_began)
        {
            path.map_or(Ok(()), |path| {
                progress.write(path, only_failed).with_context(|| cannot_write(path))
            })?;
        }
        if let Some(path) = &self.summary_output {
            replace_file(path, summary(&tally, input_rows, started).as_bytes())
                .with_context(|| cannot_write(path))?;
        }
        if (tally.stopped.is_none() && tally.failed == 0) || (never_began && !self.resume) {
            std::fs::remove_dir_all(&progress.folder).ok();
        }
        Ok(self.conclude(tally, never_began, common, console))
    }

    fn conclude(&self, tally: Tally, never_began: bool, common: &Common, console: Console) -> u8 {
        let left = tally.selected - tally.processed - tally.skipped;
        let counts = format!(
            "{} done, {} failed, {left} left · {}",
            tally.processed - tally.failed + tally.skipped,
            tally.failed,
            dollars(&tally.spend)
        );
        let again = "the same command with --resume runs only the rows that have no answer";
        match &tally.stopped {
            Some(failure) if never_began => console.diagnostics(&failure.diagnostics()),
            Some(failure) => console
                .diagnostics(&Diagnostic::new(format!("{failure} ({counts})")).help(again).into()),
            None if tally.failed > 0 => console.diagnostics(
                &Diagnostic::new(format!("{counts}; {} says why", self.output.display()))
                    .help(again)
                    .into(),
            ),
            None if common.quiet => {}
            None => console.note(&counts),
        }
        tally.stopped.map_or(u8::from(tally.failed > 0), |failure| failure.kind.exit_code())
    }

    fn plan(&self, workspace: &std::path::Path) -> Result<Plan> {
        let locate = |path: &std::path::Path| paths::locate(workspace, path);
        let template = match (&self.prompt, &self.template) {
            (Some(text), _) => text.clone(),
            (_, Some(file)) => yaml::read_text(&locate(file))?.trim_end().into(),
            _ => "{{row_json}}".into(),
        };
        let mut variables = std::collections::BTreeMap::new();
        for given in &self.var_file {
            match given.split_once('=') {
                Some((key, file)) => {
                    drop(variables.insert(key.into(), yaml::read_text(&locate(file.as_ref()))?))
                }
                None => variables.extend(indexmap::IndexMap::<String, String>::from_node(
                    &yaml::parse_file(&locate(given.as_ref()), &mut Vec::new())?,
                )?),
            }
        }
        variables.extend(self.var.iter().cloned());
        let (offset, limit, sample) = (
            self.offset,
            self.limit.unwrap_or(usize::MAX),
            self.sample.map(|size| (size, self.seed)),
        );
        Ok(Plan {
            input: locate(&self.input),
            template: Template::new(template),
            variables,
            id_field: self.id_field.clone(),
            offset,
            limit,
            sample,
        })
    }

    fn refuse_to_overwrite(&self, plan: &Plan) -> Result<()> {
        let outputs: Vec<_> = [&self.output]
            .into_iter()
            .chain(&self.error_output)
            .chain(&self.summary_output)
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
            real.parent()
                .map_or(Ok(()), std::fs::create_dir_all)
                .with_context(|| format!("cannot write {}", output.display()))?;
            seen.push(real);
        }
        let work = Progress::folder_for(&self.output);
        match outputs
            .into_iter()
            .chain([&work])
            .find(|path| path.exists() && !self.resume && !self.overwrite)
        {
            Some(path) => bail!(
                Diagnostic::new(format!("{} already exists", shorten(path).display()))
                    .help("--resume goes on with it, and --overwrite starts afresh")
            ),
            None => Ok(()),
        }
    }
}

fn bar(tally: &Tally, started: Instant) -> String {
    const WIDTH: u64 = 20;
    let (done, rate) =
        (tally.processed + tally.skipped, tally.processed as f64 / started.elapsed().as_secs_f64());
    let full = done * WIDTH / tally.selected.max(1);
    let left = duration(((tally.selected - done) as f64 / rate.max(1e-3) * 1000.0) as u64);
    let failed =
        if tally.failed > 0 { format!(" · {} failed", tally.failed) } else { String::new() };
    let (full, empty) = ("█".repeat(full as usize), "░".repeat((WIDTH - full) as usize));
    format!(
        "{full}{empty} {done}/{} · {rate:.1} rows/s · {} · {left} left{failed}",
        tally.selected,
        dollars(&tally.spend)
    )
}

fn summary(tally: &Tally, input_rows: u64, started: Instant) -> String {
    let summary = json!({
        "input_rows": input_rows,
        "selected_rows": tally.selected,
        "processed_rows": tally.processed,
        "skipped_rows": tally.skipped,
        "failed_rows": tally.failed,
        "duration_ms": started.elapsed().as_millis() as u64,
        "usage": tally.spend.usage,
        "cost_usd": tally.spend.cost_usd(),
        "stopped": tally.stopped.as_ref().map(|failure| failure.kind.status()),
    });
    format!("{summary:#}\n")
}
