//! `fa check`: reports every problem in the config, the cards and the skills.

use anyhow::{Context, Result};
use clap::{Args, Subcommand, ValueEnum};
use indexmap::IndexSet;
use serde::Serialize;

use super::common::Common;
use super::console::Console;
use crate::commands;
use crate::environment::{Diagnostic, Position, short_path, yaml};
use crate::runtime::{FailureKind, Settings};
use crate::text::{count, printable};

#[derive(Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct Check {
    #[command(subcommand)]
    action: Option<Action>,
    #[arg(long, value_enum, default_value = "text")]
    format: Format,
    /// Also check these cards, from a file or a folder
    #[arg(long, visible_alias = "agent-cards", value_name = "PATH")]
    card: Vec<std::path::PathBuf>,
}

#[derive(Subcommand)]
enum Action {
    /// Print the config file, with its keys masked
    Show,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    /// Each problem on stderr, with its line quoted
    Text,
    /// One object on stdout
    Json,
    /// Annotations for GitHub Actions
    Github,
}

/// A problem, as programs are given it.
#[derive(PartialEq, Eq, Hash, Serialize)]
struct Problem {
    severity: &'static str,
    message: String,
    help: Option<String>,
    #[serde(flatten)]
    position: Option<Position>,
}

impl Check {
    pub(super) fn run(self, common: &Common, console: Console) -> Result<u8> {
        if let Some(Action::Show) = self.action {
            return show_config(common, console).map(|()| 0);
        }
        let mut options = common.options();
        options.cards = self.card;
        let checked = commands::check(options, &Settings::default());
        // Problems that repeat one another are shown, and so counted, once.
        let problems: IndexSet<_> = checked.problems.0.iter().map(Problem::of).collect();
        let errors = problems.iter().filter(|problem| problem.severity == "error").count();
        let warnings = problems.len() - errors;
        let summary = format!(
            "{}, {}, {}: {}, {}",
            count(checked.cards, "card"),
            count(checked.servers, "server"),
            count(checked.skills, "skill"),
            count(errors, "error"),
            count(warnings, "warning")
        );
        match self.format {
            Format::Text => {
                console.diagnostics(&checked.problems);
                console.line(summary)?;
            }
            Format::Github => {
                for problem in &problems {
                    console.line(problem.annotation())?;
                }
                console.line(summary)?;
            }
            Format::Json => console.line(serde_json::json!({
                "cards": checked.cards,
                "servers": checked.servers,
                "skills": checked.skills,
                "errors": errors,
                "warnings": warnings,
                "problems": Vec::from_iter(&problems),
            }))?,
        }
        Ok(if errors > 0 { FailureKind::Config.exit_code() } else { 0 })
    }
}

fn show_config(common: &Common, console: Console) -> Result<()> {
    let runtime = commands::new_runtime(common.environment()?);
    let file = runtime.environment().paths.config.as_ref();
    let file = file.context("there is no config here; `fa init` writes one")?;
    let text = yaml::read_text(file)?;
    console.line(format!(
        "# {}\n{}",
        short_path(file).display(),
        runtime.secrets().mask(text.trim_end())
    ))
}

impl Problem {
    fn of(diagnostic: &Diagnostic) -> Self {
        Self {
            severity: if diagnostic.is_warning() { "warning" } else { "error" },
            message: diagnostic.message.clone(),
            help: diagnostic.help.clone(),
            position: diagnostic.location.position(),
        }
    }

    /// A workflow command. Its text is escaped, so that a card cannot issue commands of its own.
    fn annotation(&self) -> String {
        let escape = |text: &str| printable(text).replace('%', "%25").replace('\n', "%0A");
        let mut place = String::new();
        if let Some(Position { file, line, column }) = &self.position {
            let file = escape(file).replace(':', "%3A").replace(',', "%2C");
            place = format!(" file={file},line={line},col={column}");
        }
        let text = match &self.help {
            Some(help) => format!("{}\nhelp: {help}", self.message),
            None => self.message.clone(),
        };
        format!("::{}{place}::{}", self.severity, escape(&text).replace('\r', "%0D"))
    }
}
