//! `fa knowledge`: indexes an agent's documents, and searches them as the agent would.

use anyhow::{Result, bail};
use clap::{Args, Subcommand};

use super::common::Common;
use super::console::Console;
use crate::commands;
use crate::environment::{Diagnostic, Environment};
use crate::knowledge::models::Progress;
use crate::knowledge::{Indexed, SearchResults};
use crate::runtime::{Failure, FailureKind, Runtime};
use crate::text::{count, printable};
use crate::tui::{self, ProgressMode};

#[derive(Args)]
pub struct Knowledge {
    #[command(subcommand)]
    action: Action,
    /// Whose documents [default: the default agent's, and its members']
    #[arg(long, global = true, value_name = "NAME")]
    agent: Option<String>,
}

#[derive(Subcommand)]
enum Action {
    /// Index and embed what changed now, rather than at the next search
    Index {
        /// Name every file that is skipped as not text, minified or generated
        #[arg(long)]
        list_skipped: bool,
    },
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
        let runtime = commands::new_runtime(common.environment()?);
        let environment = runtime.environment();
        let root =
            environment.cards.get(self.agent.as_deref().unwrap_or(&environment.cards.default))?;
        let cards = root.reachable();
        let with_documents: Vec<_> = cards
            .iter()
            .filter_map(|card| Some((&card.name, &card.agent()?.knowledge)))
            .filter(|(_, sources)| !sources.is_empty())
            .collect();
        console.warnings_of(environment);
        if with_documents.is_empty() {
            let error = Diagnostic::new(format!("`{}` has no documents", root.name));
            bail!(error.help(no_documents_advice(environment)));
        }
        let models = runtime.models().for_search()?;
        if models.embedder.is_some() || models.reranker.is_some() {
            super::trust::require(environment, console).await?;
        }
        for (agent, sources) in with_documents {
            let knowledge = runtime.knowledge(sources, models.clone());
            let documents =
                AgentDocuments { agent, runtime: &runtime, console, quiet: common.quiet };
            let indexed =
                documents.with_progress(async |progress| knowledge.indexed(progress).await).await?;
            match &self.action {
                Action::Index { list_skipped } => documents.index(&indexed, *list_skipped).await?,
                Action::Search { query, limit, json } => {
                    let passages =
                        documents.search(&indexed, &query.join(" "), *limit).await?.passages;
                    for passage in passages {
                        if *json {
                            console.line(serde_json::to_string(&passage)?)?;
                        } else {
                            console.line(printable(&format!("{passage}\n")))?;
                        }
                    }
                }
            }
        }
        Ok(())
    }
}

/// Advice for someone who chose an agent that has none.
fn no_documents_advice(environment: &Environment) -> String {
    let cards = environment.cards.valid();
    let with_documents =
        cards.filter(|card| card.agent().is_some_and(|it| !it.knowledge.is_empty()));
    let flags: Vec<_> = with_documents.map(|card| format!("`--agent {}`", card.name)).collect();
    if flags.is_empty() {
        return "put `knowledge: [FOLDER]` on its card".into();
    }
    format!("choose a card that has some, with {}", flags.join(" or "))
}

/// The work on one agent's documents, as a person sees it.
struct AgentDocuments<'a> {
    agent: &'a str,
    runtime: &'a Runtime,
    console: Console,
    quiet: bool,
}

impl AgentDocuments<'_> {
    async fn with_progress<T>(&self, work: impl AsyncFnOnce(Progress) -> T) -> T {
        let mode = ProgressMode::shown_if(!self.quiet);
        tui::run_with_progress(self.console.stderr, mode, async |ui| {
            work(&|text| ui.busy(text.into())).await
        })
        .await
    }

    async fn index(&self, indexed: &Indexed, lists_skipped: bool) -> Result<()> {
        let Self { agent, console, .. } = self;
        let warnings =
            if lists_skipped { indexed.every_warning().await } else { indexed.warnings().await };
        console.warn_all(warnings?);
        let files = count(indexed.files, "file");
        console
            .line(printable(&format!("{agent}: {files}, {} new or changed", indexed.changed)))?;

        let embedded = self.with_progress(async |progress| indexed.embed(progress).await).await;
        let failure = |error| {
            Failure::new(FailureKind::Model, self.runtime.secrets().mask(&format!("{error:#}")))
        };
        let Some(tally) = embedded.map_err(failure)? else { return Ok(()) };
        console.warn_all(tally.warning());
        let passages = count(indexed.distinct_passage_count().await?, "passage");
        let tokens = match tally.tokens {
            0 => String::new(),
            tokens => format!(" ({})", count(tokens, "token")),
        };
        let embedded = tally.embedded;
        console.line(printable(&format!("{agent}: {passages}, {embedded} newly embedded{tokens}")))
    }

    /// Searches, and prints the warnings.
    async fn search(&self, indexed: &Indexed, query: &str, limit: usize) -> Result<SearchResults> {
        let Self { agent, console, .. } = self;
        let results = self
            .with_progress(async |progress| indexed.search(query, limit, progress).await)
            .await?;
        console.warn_all(indexed.brief_warning().await?);
        console.warn_all(&results.warnings);
        if results.passages.is_empty() {
            console.note(&format!("No passage of `{agent}` has any of those words."));
        }
        Ok(results)
    }
}
