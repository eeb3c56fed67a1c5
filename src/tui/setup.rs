//! The questions that come before a first run: trust, a model, its key, and cards.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, bail};

use super::dialog::{Choice, Dialog, DialogReply};
use super::handle::UiHandle;
use super::text::{BOLD, DIM, PLAIN, line};
use crate::commands::models::{self, ModelChoice, project_config};
use crate::commands::setup::{self, KeyCheck, KeyProvider};
use crate::environment::paths;
use crate::environment::trust::{NOT_TRUSTED, Trust, TrustStatus};
use crate::environment::{Environment, Spanned, edit, secrets_file, short_path};
use crate::model::{Model, Models, Overrides};
use crate::runtime::Runtime;

const NO_MODEL: &str = "no model was chosen; pass --model, or run `fa model setup`";

/// Shows what the folder could do that the person has not agreed to, and asks.
pub async fn confirm_trust(ui: &UiHandle, environment: &Environment) -> Result<()> {
    let trust = Trust::of(environment);
    if trust.status() == TrustStatus::Trusted {
        return Ok(());
    }
    let mut detail = vec![line([
        ("The settings in ", PLAIN),
        (&environment.paths.workspace.to_string_lossy(), BOLD),
        (" can:", PLAIN),
    ])];
    for privilege in trust.new_privileges() {
        detail.push(line([("  • ", DIM), (&privilege.what, PLAIN)]));
        detail.extend(privilege.detail.lines().map(|row| line([("      ", PLAIN), (row, BOLD)])));
    }
    let answer = ui.confirm_grant("Trust this folder?", detail).await;
    let saved = match answer {
        Some(true) => trust.grant(),
        Some(false) => trust.decline(),
        None => Ok(()),
    };
    if let Err(error) = saved {
        ui.info(format!("The answer could not be saved, so you will be asked again: {error}"));
    }
    if answer != Some(true) {
        bail!(NOT_TRUSTED);
    }
    Ok(())
}

/// Opens the model picker. `None` if the person cancels.
pub async fn pick_model(ui: &UiHandle, models: &Models) -> Option<String> {
    pick_among(ui, rows_of(&list_models(ui, models).await)).await
}

async fn list_models(ui: &UiHandle, models: &Models) -> Vec<ModelChoice> {
    ui.busy("looking for local models".into());
    models::choices(models).await
}

fn rows_of(choices: &[ModelChoice]) -> Vec<Choice> {
    choices.iter().map(|choice| Choice::new(&choice.name, &choice.about)).collect()
}

/// Each row's label is a model's name.
async fn pick_among(ui: &UiHandle, rows: Vec<Choice>) -> Option<String> {
    let picked = ui.pick(Dialog::pick("Which model?", rows.clone(), 0)).await?;
    Some(rows[picked].label.clone())
}

fn resolve(models: &Models, name: &str) -> Option<Arc<Model>> {
    models.resolve(&Spanned::nowhere(name.into()), &Overrides::default()).ok()
}

/// The provider whose key the model `name` needs and lacks.
pub fn key_needed_for(models: &Models, name: &str) -> Option<KeyProvider> {
    KeyProvider::lacking_key_for(models, &*resolve(models, name)?)
}

/// Asks for a model, and for its key if that is missing. With no key at all, it begins with the
/// provider. A key that it saves counts once the environment is loaded again.
pub async fn choose_model(ui: &UiHandle, models: &Models) -> Result<String> {
    let choices = list_models(ui, models).await;
    let is_usable = |choice: &ModelChoice| {
        choice.name != "passthrough"
            && resolve(models, &choice.name).is_some_and(|model| model.ready().is_ok())
    };
    if !choices.iter().any(is_usable) {
        let providers = KeyProvider::all();
        let mut rows = Vec::new();
        for provider in &providers {
            let aliases = alias_rows(models, *provider, &choices);
            let names: Vec<_> = aliases.iter().take(3).map(|row| row.label.as_str()).collect();
            rows.push(Choice::new(provider.label, names.join(", ")));
        }
        rows.push(Choice::new("Another", "list every model"));
        let Some(picked) = ui.pick(Dialog::pick("Which provider?", rows, 0)).await else {
            bail!(NO_MODEL)
        };
        if let Some(provider) = providers.get(picked) {
            let Some(listed) = ask_for_key(ui, models, *provider).await? else { bail!(NO_MODEL) };
            return pick_model_of(ui, models, *provider, &choices, listed).await.context(NO_MODEL);
        }
    }
    let Some(model) = pick_among(ui, rows_of(&choices)).await else { bail!(NO_MODEL) };
    if let Some(provider) = key_needed_for(models, &model) {
        ask_for_key(ui, models, provider).await?;
    }
    Ok(model)
}

fn alias_rows(models: &Models, provider: KeyProvider, choices: &[ModelChoice]) -> Vec<Choice> {
    let mut rows = Vec::new();
    for choice in choices {
        if let Some(model) = resolve(models, &choice.name)
            && model.provider() == provider.provider.name
        {
            rows.push(Choice::new(&choice.name, &model.name));
        }
    }
    rows
}

/// `None` if the person cancels.
pub async fn pick_provider(ui: &UiHandle) -> Option<KeyProvider> {
    let providers = KeyProvider::all();
    let rows = providers.iter().map(|it| Choice::new(it.label, it.variable())).collect();
    let picked = ui.pick(Dialog::pick("Which provider?", rows, 0)).await?;
    Some(providers[picked])
}

/// Offers the provider's aliases, or else the models that it `listed`.
async fn pick_model_of(
    ui: &UiHandle,
    models: &Models,
    provider: KeyProvider,
    choices: &[ModelChoice],
    listed: Vec<String>,
) -> Option<String> {
    let prefix = provider.provider.name;
    let mut rows = alias_rows(models, provider, choices);
    if rows.is_empty() {
        rows.extend(listed.iter().map(|name| Choice::new(format!("{prefix}.{name}"), "")));
    }
    if rows.is_empty() {
        let name = ui.ask_text(&format!("Which model, as {} names it?", provider.label)).await?;
        return Some(format!("{prefix}.{}", name.trim()));
    }
    pick_among(ui, rows).await
}

/// Asks for a key until the provider does not refuse it, and saves it. Returns the models that the
/// provider lists, or `None` if the person cancels.
pub async fn ask_for_key(
    ui: &UiHandle,
    models: &Models,
    provider: KeyProvider,
) -> Result<Option<Vec<String>>> {
    let label = provider.label;
    let mut problem = None;
    let (key, listed) = loop {
        let mut dialog = Dialog::secret(format!("Paste your {label} API key"));
        dialog.help = Some("It is saved outside the project, where only you can read it.".into());
        dialog.problem = problem.take();
        let DialogReply::Text(text) = ui.ask(dialog).await else { return Ok(None) };
        let key = text.trim().trim_matches(['"', '\'']).to_owned();
        if !setup::is_key(&key) {
            problem = Some("That is not a key. Paste it alone, with no spaces.".into());
            continue;
        }
        ui.busy(format!("asking {label} whether it takes the key"));
        match provider.check(models, &key).await {
            KeyCheck::NotRefused(listed) => break (key, listed),
            KeyCheck::Refused => problem = Some(format!("{label} refused that key.")),
            KeyCheck::Unchecked(why) => {
                ui.warn(format!("the key could not be checked, and /login replaces it: {why}"));
                break (key, Vec::new());
            }
        }
    };
    let file = provider.save(&key)?;
    ui.done(format!("Saved the key in {}", short_path(&file).display()));
    if paths::variable(provider.variable()).is_some() {
        ui.warn(format!("{} is set, and is used in its place", provider.variable()));
    }
    Ok(Some(listed))
}

/// True if the person accepts them, and they are written.
pub async fn offer_starter_cards(ui: &UiHandle, environment: &Environment) -> Result<bool> {
    let Some(home) = &environment.paths.home else { return Ok(false) };
    let folder = short_path(home).display().to_string();
    let choices = vec![
        Choice { about: format!("in {folder}"), ..Choice::keyed('y', "Yes") },
        Choice { about: "talk to a plain agent, with no tools".into(), ..Choice::keyed('n', "No") },
    ];
    let mut dialog = Dialog::pick("Add the starter cards?", choices, 0);
    let about = "`dev` reads, edits and runs code here. The others plan and review.";
    dialog.help = Some(about.into());
    if ui.pick(dialog).await != Some(0) {
        ui.info("`fa init` adds them later, and `fa -x` gives the plain agent tools.");
        return Ok(false);
    }
    setup::write_starter(&environment.paths, home)?;
    ui.done(format!("Wrote the cards in {folder}; `fa init` does the same in another project"));
    Ok(true)
}

/// Picks a model and offers to make it the default.
pub async fn choose_default_model(ui: &UiHandle, runtime: &Runtime) -> Result<String> {
    let model = choose_model(ui, runtime.models()).await?;
    offer_to_save_model(ui, runtime.environment(), &model).await;
    Ok(model)
}

pub async fn offer_to_save_model(ui: &UiHandle, environment: &Environment, model: &str) {
    let Some(file) = &ask_where_to_save(ui, environment).await else { return };
    match edit::set(file, &["default_model"], model.into()) {
        Ok(()) => ui.done(format!("Saved in {}", short_path(file).display())),
        Err(error) => ui.diagnostics(&error.into_warning().into()),
    }
    for warning in secrets_file::keep_out_of_git(&environment.paths) {
        ui.info(warning);
    }
}

/// The config file to save the default model in. `None` if the person wants neither.
async fn ask_where_to_save(ui: &UiHandle, environment: &Environment) -> Option<PathBuf> {
    let offers = [
        (project_config(environment), 'y', "Yes, for this project"),
        (paths::user_config(), 'a', "Yes, for all projects"),
    ];
    let mut files = Vec::new();
    let mut choices = Vec::new();
    for (file, key, label) in offers {
        let Some(file) = file else { continue };
        let about = short_path(&file).display().to_string();
        choices.push(Choice { about, needs_enter: true, ..Choice::keyed(key, label) });
        files.push(file);
    }
    choices.push(Choice::keyed('n', "No"));
    let picked = ui.pick(Dialog::pick("Save it as the default?", choices, 0)).await?;
    files.get(picked).cloned()
}
