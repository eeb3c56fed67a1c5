//! `fa model`: lists the models, saves the default one, and checks the keys.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};
use futures::future::join_all;
use indexmap::IndexMap;

use super::common::Common;
use super::console::Console;
use super::llamacpp::LlamaCpp;
use crate::commands;
use crate::environment::fields::Problems;
use crate::environment::{Diagnostics, Spanned, edit, paths, secrets_file, short_path};
use crate::message::display::table;
use crate::model::{Overrides, PROVIDERS, catalogue};
use crate::runtime::{Conversation, Runtime, Settings};
use crate::session::Session;
use crate::tui::{self, ProgressMode, setup};

#[derive(Args)]
pub struct Model {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(Subcommand)]
enum Action {
    /// List the aliases and overlays, with their limits and prices
    List {
        /// Show only those that mention this
        filter: Option<String>,
    },
    /// Choose the default model, and save it
    Setup {
        /// Save this one without asking
        model: Option<String>,
        /// Save it for all projects
        #[arg(long, requires = "model")]
        global: bool,
    },
    /// Show which keys are found, and whether each agent's model can be used
    Doctor {
        /// Also ask each provider in use whether it accepts the key, which is free
        #[arg(long)]
        online: bool,
    },
    /// List a llama.cpp server's models, or write an overlay for one
    Llamacpp(LlamaCpp),
}

impl Model {
    pub(super) async fn run(self, common: &Common, console: Console) -> Result<u8> {
        let runtime = commands::new_runtime(common.environment()?);
        match self.action.unwrap_or(Action::List { filter: None }) {
            Action::List { filter } => {
                console.markdown(&list(&runtime, &filter.unwrap_or_default().to_lowercase()))?
            }
            Action::Llamacpp(server) => server.run(&runtime.environment().paths, console).await?,
            Action::Doctor { online } => {
                let conversation =
                    Conversation::new(runtime, Session::in_memory(), Settings::default());
                return doctor(conversation, online, console).await;
            }
            Action::Setup { model: Some(model), global } => {
                let file = if global {
                    paths::user_config()
                } else {
                    crate::commands::models::project_config(runtime.environment())
                };
                let file = file.context(
                    "there is no config to save it in; leave out --no-home, or add --global",
                )?;
                save_default(&runtime, &model, &file, console)?;
            }
            Action::Setup { model: None, .. } => {
                ensure!(
                    console.is_attended(),
                    "there is no terminal to choose at; name the model, as in `fa model setup sonnet`"
                );
                super::trust::require(runtime.environment(), console).await?;
                tui::run_with_progress(console.stderr, ProgressMode::Shown, async |ui| {
                    setup::choose_default_model(&ui, &runtime).await
                })
                .await?;
            }
        }
        Ok(0)
    }
}

fn save_default(runtime: &Runtime, name: &str, file: &Path, console: Console) -> Result<()> {
    let model = runtime.models().resolve(&Spanned::nowhere(name.into()), &Overrides::default())?;
    edit::set(file, &["default_model"], name.into())?;
    console.warn_all(secrets_file::keep_out_of_git(&runtime.environment().paths));
    if let Err(missing_key) = model.ready() {
        console.diagnostics(&missing_key.into_warning().into());
    }
    console.line(format!("The default model in {} is now {name}.", short_path(file).display()))
}

/// A Markdown table of the overlays and aliases that mention `filter`.
fn list(runtime: &Runtime, filter: &str) -> String {
    let overlays = runtime.models().settings.overlays.keys().map(String::as_str);
    let aliases = catalogue::aliases().map(|(alias, _)| -> &str { alias });
    let rows = overlays.chain(aliases).filter_map(|name| list_row(runtime, name));
    table(
        ["Name", "Model", "Context", "$/Mtok in / out", "Key"],
        rows.filter(|row| row.concat().to_lowercase().contains(filter)),
        "No model matches.",
    )
}

fn list_row(runtime: &Runtime, name: &str) -> Option<[String; 5]> {
    let model =
        runtime.models().resolve(&Spanned::nowhere(name.into()), &Overrides::default()).ok()?;
    let context = match model.info.context_window {
        Some(tokens) => format!("{}k", tokens / 1000),
        None => String::new(),
    };
    let price = match model.info.price {
        Some(price) => format!("{} / {}", price.input, price.output),
        None => "unknown".into(),
    };
    let has_key = if model.ready().is_ok() { "yes" } else { "" };
    Some([name.into(), model.id.clone(), context, price, has_key.into()])
}

/// A Markdown table of where each provider's key comes from.
fn key_table(runtime: &Runtime) -> String {
    let models = runtime.models();
    let rows = PROVIDERS.iter().map(|provider| {
        let state = match (models.key_source(provider), models.login_source(provider)) {
            (Some(source), _) => format!("found in {source}"),
            (None, Some(login)) => format!("left to {login}"),
            (None, None) => format!("not set ({})", provider.key_variable()),
        };
        [provider.name.into(), state]
    });
    table(["Provider", "Key"], rows, "")
}

/// `fa model doctor`. Returns the exit code.
async fn doctor(conversation: Conversation, online: bool, console: Console) -> Result<u8> {
    let runtime = conversation.runtime();
    console.markdown(&key_table(runtime))?;
    if online {
        super::trust::require(runtime.environment(), console).await?;
    }

    let problems = Problems::default();
    // Each model by its id, with the agents that use it.
    let mut in_use = IndexMap::new();
    for card in runtime.environment().cards.valid() {
        if let Some(model) = conversation.model_for(card, &problems) {
            let (_, agents) = in_use.entry(model.id.clone()).or_insert((model, BTreeSet::new()));
            agents.insert(card.name.as_str());
        }
    }
    let rows = join_all(in_use.values().map(|(model, agents)| async {
        let checked = match problems.ok_or_record(model.ready()) {
            None => Err("no key".into()),
            Some(()) if online => model.check_access().await.map_err(|error| error.message),
            Some(()) => Ok("ok".into()),
        };
        let state = match (&checked, model.info.inherited_from) {
            (Ok(state), Some(listed)) => {
                format!("{state}; unlisted, and taken to be like {listed}")
            }
            (Ok(state), None) => state.clone(),
            (Err(why), _) => why.clone(),
        };
        let users = agents.iter().copied().collect::<Vec<_>>().join(", ");
        (checked.is_ok(), [model.id.clone(), state, users])
    }))
    .await;
    let all_work = rows.iter().all(|(works, _)| *works);
    let rows = rows.into_iter().map(|(_, row)| row);
    console.line("")?;
    console.markdown(&table(["Model", "State", "Used by"], rows, "No agent has a model."))?;
    let problems = problems.into_all();
    let is_healthy = all_work && problems.iter().all(|problem| problem.is_warning());
    console.diagnostics(&Diagnostics(problems));
    Ok(if is_healthy { 0 } else { 1 })
}
