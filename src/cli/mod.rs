//! The command line: parses the arguments, runs one subcommand, and gives the exit code.

mod auth;
mod batch;
mod cache;
mod check;
mod common;
mod console;
mod eval;
mod export;
mod fast_agent_compat;
mod go;
mod graph;
mod init;
mod knowledge;
mod llamacpp;
mod manual;
mod model;
mod packages;
mod provider_auth;
mod quickstart;
mod repository;
mod schema;
mod serve;
mod session;
mod trace;
mod trust;
mod ui;

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::Result;
use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::{CommandFactory, Parser, Subcommand};

use crate::commands::package_args::PackageArgs;
use crate::os;
use crate::packages::PackageKind;
use crate::runtime::{Failure, FailureKind};
use common::Common;
use console::Console;

/// Runs agents and workflows that are written as Markdown cards.
///
/// `go` may be left out: `fa -m "hello"` is `fa go -m "hello"`, and `fa "fix the build"` opens the
/// prompt with that message.
#[derive(Parser)]
#[command(name = "fa", version, max_term_width = 110, disable_help_subcommand = true)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    common: Common,
}

// Building every subcommand's flags would be a third of a short run's work, so only one's are built.
#[derive(Subcommand)]
#[command(defer = true)]
enum Command {
    /// Open the prompt, or run one message
    Go(Box<go::GoCommand>),
    /// Run a card once, on its inputs
    Run(Box<go::Run>),
    /// Serve the agents to MCP, OpenAI, ACP or A2A clients
    Serve(Box<serve::Serve>),
    /// Serve the agents to an editor; short for `fa serve --transport acp`
    Acp(Box<serve::ServerFlags>),
    /// Write a starter environment, overwriting nothing
    Init,
    /// Write an example that runs with no key
    Quickstart(quickstart::Quickstart),
    /// Find every problem in the config, cards and skills
    Check(check::Check),
    /// Draw a workflow, with the fewest and most turns that it can take
    Graph(graph::Graph),
    /// List, show, export, fork and delete sessions
    #[command(alias = "sessions")]
    Session(session::Session),
    /// Write a session as Codex-style JSONL or as ATIF
    Export(export::Export),
    /// Show each step of a session, with its time, tokens and cost
    Trace(trace::Trace),
    /// See sessions, runs and cards in a browser, and answer what is waiting
    Ui(ui::Ui),
    /// Run an agent or a workflow on every row of a file
    #[command(subcommand)]
    Batch(batch::Batch),
    /// Score an agent on test cases
    Eval(Box<eval::Eval>),
    /// Show or clear the response cache
    Cache(cache::Cache),
    /// Index and search an agent's documents
    Knowledge(knowledge::Knowledge),
    /// List models, choose the default, or test the keys
    #[command(alias = "models")]
    Model(model::Model),
    /// Install, update and publish packs of cards
    #[command(alias = "packs")]
    Cards(PackageArgs),
    /// Install and update plugins, which add slash commands
    Plugins(PackageArgs),
    /// Find, install and update skills
    Skills(PackageArgs),
    /// Let this folder's settings run commands and use your keys
    Trust(trust::Trust),
    /// Log in to and out of MCP servers and providers
    Auth(auth::Auth),
    /// Print a JSON Schema for cards or the config, for editors
    Schema(schema::Schema),
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Print the manual page
    Man,
}

/// Puts `go` in when the first word after the common options is no command.
fn with_default_command(mut words: Vec<OsString>) -> Vec<OsString> {
    const WITH_VALUE: [&str; 6] =
        ["--home", "--env", "--workspace", "-c", "--config-path", "--config"];
    const SWITCHES: [&str; 10] = [
        "--no-home",
        "--no-env",
        "--noenv",
        "-q",
        "--quiet",
        "-v",
        "--verbose",
        "--no-color",
        "--color",
        "--no-update-check",
    ];
    let mut at = 1;
    while let Some(word) = words.get(at).and_then(|word| word.to_str()) {
        match word.split_once('=') {
            None if WITH_VALUE.contains(&word) => at += 2,
            Some((name, _)) if WITH_VALUE.contains(&name) => at += 1,
            _ if SWITCHES.contains(&word) => at += 1,
            _ if go::flags::is_prompt(word) => break,
            _ if !word.starts_with('-') || ["-h", "--help", "-V", "--version"].contains(&word) => {
                fast_agent_compat::translate_arguments(&mut words, at);
                return words;
            }
            _ => break,
        }
    }
    words.insert(words.len().min(1), "go".into());
    fast_agent_compat::translate_arguments(&mut words, 1);
    words
}

/// Exits on a mistake, or after printing help.
fn parse(words: Vec<OsString>) -> Cli {
    Cli::try_parse_from(&words).unwrap_or_else(|mut error| {
        let has_command = words.iter().any(|word| Cli::command().find_subcommand(word).is_some());
        if !has_command && error.kind() == ErrorKind::InvalidSubcommand {
            let tip = "to send a message, put all of it in quotes, or give it with -m";
            error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![tip.into()]));
        }
        fast_agent_compat::add_migration_hint(&mut error);
        error.exit()
    })
}

/// Runs the `fa` command, with this process's arguments.
pub fn main() -> ExitCode {
    let Cli { command, mut common } = parse(with_default_command(std::env::args_os().collect()));
    let console = Console::new(common.no_color);
    os::files::allow_many_open();
    if !matches!(
        command,
        Command::Init
            | Command::Quickstart(_)
            | Command::Schema(_)
            | Command::Completions { .. }
            | Command::Man
    ) {
        repository::find_environment_in_parents(&mut common, console);
    }
    match run_to_completion(command, common, console) {
        Ok(code) => ExitCode::from(code),
        Err(error) => {
            console.error(&error);
            let kind = match error.downcast_ref::<Failure>() {
                Some(failure) => failure.kind,
                None => FailureKind::Config,
            };
            ExitCode::from(kind.exit_code())
        }
    }
}

fn run_to_completion(command: Command, common: Common, console: Console) -> Result<u8> {
    // One thread starts fastest, and the work is nearly all waiting.
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build_local(Default::default())?;
    // Waking a task costs no system call, and waking `block_on` costs two.
    let task = runtime.spawn_local(async move { run(command, &common, console).await });
    let outcome = runtime.block_on(task);
    // A blocked read of stdin must not hold up the exit.
    runtime.shutdown_background();
    outcome.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
}

/// Returns the exit code.
async fn run(command: Command, common: &Common, console: Console) -> Result<u8> {
    match command {
        Command::Go(go) => return Box::pin(go.run(common, console)).await,
        Command::Run(run) if run.asks_for_usage() => print_help_of("run", console)?,
        Command::Run(run) => return Box::pin(run.run(common, console)).await,
        Command::Batch(batch) => return Box::pin(batch.run(common, console)).await,
        Command::Eval(eval) => return Box::pin(eval.run(common, console)).await,
        Command::Check(check) => return check.run(common, console),
        Command::Model(model) => return model.run(common, console).await,
        Command::Cards(request) => {
            packages::run(request, PackageKind::Pack, common, console).await?
        }
        Command::Plugins(request) => {
            packages::run(request, PackageKind::Plugin, common, console).await?
        }
        Command::Skills(request) => {
            packages::run(request, PackageKind::Skill, common, console).await?
        }
        Command::Knowledge(knowledge) => knowledge.run(common, console).await?,
        Command::Serve(serve) => Box::pin(serve.run(common, console)).await?,
        Command::Acp(flags) => Box::pin(flags.serve_editor(common, console)).await?,
        Command::Cache(cache) => cache.run(common, console)?,
        Command::Init => init::run(common, console)?,
        Command::Quickstart(quickstart) => quickstart.run(console)?,
        Command::Export(export) => export.run(common, console)?,
        Command::Graph(graph) => graph.run(common, console)?,
        Command::Session(session) => session.run(common, console)?,
        Command::Trace(trace) => trace.run(common, console)?,
        Command::Ui(ui) => Box::pin(ui.run(common, console)).await?,
        Command::Trust(trust) => trust.run(common, console)?,
        Command::Auth(auth) => auth.run(common, console).await?,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "fa", &mut script);
            console.out(&String::from_utf8_lossy(&script))?;
        }
        Command::Schema(schema) => schema.run(console)?,
        Command::Man => console.out(&manual::page(Cli::command())?)?,
    }
    Ok(0)
}

/// For a subcommand that takes `--help` itself.
fn print_help_of(subcommand: &str, console: Console) -> Result<()> {
    let mut command = Cli::command();
    command.build();
    match command.find_subcommand_mut(subcommand) {
        Some(found) => console.out(&found.render_help().to_string()),
        None => Ok(()),
    }
}

#[test]
fn the_command_line_is_well_formed() {
    Cli::command().debug_assert();
}

/// A doc comment on a struct of flags would replace its subcommand's summary, once that is built.
#[test]
fn a_subcommands_help_opens_with_its_line_in_the_list() {
    let summaries = |command: &clap::Command| -> Vec<_> {
        let subcommands = command.get_subcommands();
        subcommands.map(|it| (it.get_about().cloned(), it.get_long_about().cloned())).collect()
    };
    let mut command = Cli::command();
    let listed = summaries(&command);
    command.build();
    assert_eq!(summaries(&command), listed);
}
