//! `fa auth provider`: which providers have a key, and saving or removing one.

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Subcommand;
use serde_json::json;

use super::common::Common;
use super::console::Console;
use crate::commands;
use crate::commands::setup::KeyProvider;
use crate::environment::{edit, paths, short_path, yaml};
use crate::message::display::table;
use crate::model::{Models, PROVIDERS};
use crate::runtime::Runtime;
use crate::spelling::suggest;
use crate::tui::{self, ProgressMode};

#[derive(Subcommand)]
pub enum ProviderAction {
    /// Say where each provider's key comes from, or only this one's
    #[command(alias = "show", alias = "status")]
    List { provider: Option<String> },
    /// Paste a key, which is saved for all projects where only you can read it
    Login { provider: String },
    /// Remove a key that was saved so
    Logout { provider: String },
}

impl ProviderAction {
    pub(super) async fn run(self, json: bool, common: &Common, console: Console) -> Result<()> {
        let runtime = commands::new_runtime(common.environment()?);
        match self {
            Self::List { provider } => {
                let sources = key_sources(runtime.models(), provider.as_deref())?;
                if json {
                    let rows = sources
                        .iter()
                        .map(|(name, key)| json!({"provider": name, "key_source": key}));
                    return console.line(serde_json::Value::from_iter(rows));
                }
                let rows =
                    sources.into_iter().map(|(name, key)| [name.into(), key.unwrap_or_default()]);
                console.markdown(&table(["Provider", "Key from"], rows, ""))
            }
            Self::Login { provider } => {
                log_in(key_provider_named(&provider)?, &runtime, console).await
            }
            Self::Logout { provider } => log_out(key_provider_named(&provider)?, console),
        }
    }
}

/// Each provider's name, or only the `wanted` one's, with where its key comes from if it has one.
fn key_sources(
    models: &Models,
    wanted: Option<&str>,
) -> Result<Vec<(&'static str, Option<String>)>> {
    let mut sources = Vec::new();
    for provider in &PROVIDERS {
        if wanted.is_none_or(|wanted| wanted == provider.name) {
            let login = || Some(models.login_source(provider)?.to_string());
            sources.push((provider.name, models.key_source(provider).or_else(login)));
        }
    }
    if let Some(wanted) = wanted
        && sources.is_empty()
    {
        let suggestion = suggest(wanted, PROVIDERS.iter().map(|it| it.name));
        bail!("there is no provider named `{wanted}`; {suggestion}");
    }
    Ok(sources)
}

async fn log_in(provider: KeyProvider, runtime: &Runtime, console: Console) -> Result<()> {
    let variable = provider.variable();
    ensure!(console.is_attended(), "there is no terminal to paste a key at; set {variable}");
    // The key is checked at the address that the folder's config gives.
    super::trust::require(runtime.environment(), console).await?;
    let asking = async |ui| tui::setup::ask_for_key(&ui, runtime.models(), provider).await;
    let saved = tui::run_with_progress(console.stderr, ProgressMode::Shown, asking).await?;
    saved.map(drop).context("no key was saved")
}

fn log_out(provider: KeyProvider, console: Console) -> Result<()> {
    let name = provider.provider.name;
    let file = paths::user_secrets().filter(|file| has_saved_key(file, name));
    let file = file.with_context(|| {
        format!("fa has saved no key for {name}; `fa auth provider list` says where keys come from")
    })?;
    // Only the message is kept, since the rest of a diagnostic quotes the key.
    edit::set(&file, &[name, "api_key"], "".into())
        .map_err(|error| anyhow!("{}; delete the key there by hand", error.message))?;
    console.line(format!("Removed the key for {name} from {}.", short_path(&file).display()))
}

fn has_saved_key(secrets_file: &Path, provider: &str) -> bool {
    if !secrets_file.is_file() {
        return false;
    }
    let Ok(saved) = yaml::parse_file(secrets_file, &mut Vec::new()) else { return false };
    saved.get(provider).is_some_and(|block| block.get("api_key").is_some())
}

fn key_provider_named(name: &str) -> Result<KeyProvider> {
    KeyProvider::named(name).with_context(|| {
        let names: Vec<_> = KeyProvider::all().iter().map(|it| it.provider.name).collect();
        format!(
            "fa saves keys only for {}; docs/models.md says how others log in",
            names.join(", ")
        )
    })
}
