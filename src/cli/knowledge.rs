//! `fa knowledge`.

use anyhow::{Result, bail};
use clap::{Args, Subcommand};

use super::Common;
use super::console::Console;
use crate::environment::Diagnostic;
use crate::knowledge;
use crate::message::text::{count, printable};
use crate::tui;

#[derive(Args)]
pub struct Knowledge {
    #[command(subcommand)]
    verb: Verb,
    /// Whose documents [default: the default agent's, and its members']
    #[arg(long, global = true, value_name = "NAME")]
    agent: Option<String>,
}

#[derive(Subcommand)]
enum Verb {
    /// Index what changed now, rather than at the next search
    Index,
    /// Show the passages that an agent would find
    Search {
        #[arg(required = true)]
        query: Vec<String>,
        #[arg(long, default_value_t = 6, value_name = "N")]
        limit: usize,
        /// Print a JSON line for each passage
        #[arg(long)]
        json: bool,
    },
}

impl Knowledge {
    pub(super) async fn run(self, common: &Common, console: Console) -> Result<()> {
        let environment = common.environment()?;
        let root =
            environment.cards.get(self.agent.as_deref().unwrap_or(&environment.cards.default))?;
        let cards = root.reachable();
        let readers: Vec<_> = cards
            .iter()
            .filter_map(|card| Some((&card.name, &card.agent()?.knowledge)))
            .filter(|(_, sources)| !sources.is_empty())
            .collect();
        if readers.is_empty() {
            bail!(
                Diagnostic::new(format!("`{}` has no documents", root.name))
                    .help("put `knowledge: [FOLDER]` on its card, or choose another with --agent")
            );
        }
        for (agent, sources) in readers {
            let knowledge =
                knowledge::Knowledge { sources: sources.clone(), paths: environment.paths.clone() };
            let indexed = tui::attend(console.stderr, !common.quiet, async |ui| {
                knowledge.indexed(|text| ui.busy(text.into())).await
            })
            .await?;
            match &self.verb {
                Verb::Index => {
                    for (file, why) in indexed.skipped()? {
                        console.warn(format!("{file} is left out: {why}"));
                    }
                    let files = count(indexed.files, "file");
                    console.line(printable(&format!(
                        "{agent}: {files}, {} new or changed",
                        indexed.changed
                    )))?;
                }
                Verb::Search { query, limit, json } => {
                    let passages = indexed.search(&query.join(" "), *limit)?;
                    if passages.is_empty() {
                        console.note(&format!("No passage of `{agent}` has any of those words."));
                    }
                    for found in passages {
                        match json {
                            true => console.line(serde_json::to_string(&found)?)?,
                            false => console.line(printable(&format!("{found}\n")))?,
                        }
                    }
                }
            }
        }
        Ok(())
    }
}
