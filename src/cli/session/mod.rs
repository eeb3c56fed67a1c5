//! `fa session`: lists, shows, exports, forks and deletes saved sessions.

mod markdown;

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use clap::{ArgGroup, Args, Subcommand, ValueEnum};
use serde_json::json;

use super::common::Common;
use super::console::Console;
use crate::commands::report;
use crate::environment::paths;
use crate::message::history_json;
use crate::os::replace::replace_file;
use crate::session::{self, SessionState, Store};
use crate::spelling::suggest;
use crate::text::count;

#[derive(Args)]
pub struct Session {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(Subcommand)]
enum Action {
    /// List the sessions, newest first
    List {
        /// Show at most this many
        #[arg(long, value_name = "N")]
        limit: Option<usize>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Show a session's messages, inputs, answers and open questions
    Show {
        #[arg(default_value = "latest")]
        id: String,
    },
    /// Write a session as Markdown, or one agent's history as JSON
    Export {
        #[arg(default_value = "latest")]
        id: String,
        /// [default: markdown, or json for a .json file]
        #[arg(long, value_enum)]
        format: Option<Format>,
        /// Export this agent's history [default for JSON: the last agent's]
        #[arg(long, value_name = "NAME")]
        agent: Option<String>,
        /// [default: stdout]
        #[arg(short, long, value_name = "FILE")]
        output: Option<PathBuf>,
    },
    /// Copy a session, and print the copy's id
    Fork {
        #[arg(default_value = "latest")]
        id: String,
    },
    /// Delete sessions
    Delete {
        #[arg(required = true)]
        ids: Vec<String>,
    },
    /// Delete old sessions; unfinished ones, and those that fast-agent saved, are left alone
    #[command(group = ArgGroup::new("which").required(true).multiple(true))]
    Prune {
        /// Keep the newest N
        #[arg(long, value_name = "N", group = "which")]
        keep: Option<usize>,
        /// Delete only those not used for this many days
        #[arg(long, value_name = "DAYS", group = "which")]
        older_than: Option<u16>,
    },
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    #[value(alias = "md")]
    Markdown,
    Json,
}

/// Opens a session read-only, by its id or its journal's path.
pub fn read(common: &Common, which: &str, console: Console) -> Result<session::Session> {
    let session = Store::read(common.session_store()?.as_ref(), which)?;
    console.warn_all(session.take_warnings());
    Ok(session)
}

impl Session {
    pub(super) fn run(self, common: &Common, console: Console) -> Result<()> {
        let store = || common.session_store()?.context("there are no sessions with --no-home");
        match self.action.unwrap_or(Action::List { limit: None, json: false }) {
            Action::List { limit, json } => {
                let sessions = store()?.list(limit.unwrap_or(usize::MAX));
                if json {
                    console.line(format!("{:#}", json!(sessions)))
                } else {
                    console.markdown(&report::sessions(&sessions))
                }
            }
            Action::Show { id } => {
                console.markdown(&markdown::of_session(&read(common, &id, console)?))
            }
            Action::Fork { id } => console.line(store()?.fork(&id)?),
            Action::Delete { ids } => {
                for id in ids {
                    let deleted = store()?.delete(&id)?;
                    console.line(format!("Deleted {deleted}."))?;
                }
                Ok(())
            }
            Action::Prune { keep, older_than } => {
                let before = older_than
                    .map(|days| SystemTime::now() - Duration::from_secs(u64::from(days) * 86_400));
                let pruned = store()?.prune(keep.unwrap_or(0), before);
                console.warn_all(pruned.errors.iter().map(ToString::to_string));
                console.line(format!("Deleted {}.", count(pruned.deleted, "session")))?;
                if pruned.unfinished > 0 {
                    console.line(format!(
                        "Kept {}; resume them, or use `fa session delete`.",
                        count(pruned.unfinished, "unfinished session")
                    ))?;
                }
                Ok(())
            }
            Action::Export { id, format, agent, output } => {
                let session = read(common, &id, console)?;
                let format = match (format, &output) {
                    (Some(format), _) => format,
                    (None, Some(file)) if paths::has_extension(file, &["json"]) => Format::Json,
                    (None, _) => Format::Markdown,
                };
                let text = match (format, agent) {
                    (Format::Markdown, None) => markdown::of_session(&session),
                    (_, agent) => one_history(&session, agent, format)?,
                };
                match output {
                    Some(file) => replace_file(&file, text.as_bytes())
                        .with_context(|| format!("cannot write {}", file.display())),
                    None => console.out(&text),
                }
            }
        }
    }
}

/// The history of `agent`, or else of the last agent that ran.
fn one_history(
    session: &session::Session,
    agent: Option<String>,
    format: Format,
) -> Result<String> {
    let agent = agent
        .or_else(|| session.read(|state| state.last_agent().map(Into::into)))
        .unwrap_or_default();
    let histories = session.read(SessionState::histories);
    let unknown = || {
        format!(
            "`{agent}` has no history in this session; {}",
            suggest(&agent, histories.keys().map(String::as_str))
        )
    };
    let messages =
        histories.get(&agent).with_context(unknown)?.messages().iter().map(|message| &**message);
    Ok(match format {
        Format::Json => history_json::render(messages),
        Format::Markdown => messages.map(|message| markdown::of_message(message, &agent)).collect(),
    })
}
