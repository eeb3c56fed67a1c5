//! Commands that list, install and remove packs, plugins and skills.

use anyhow::{Result, bail, ensure};

use super::{agents, shell_words, split_subcommand};
use crate::commands::package_args::parse_slash_command;
use crate::commands::packages::{PackageAction, PackageReport, configured_registries};
use crate::environment::paths;
use crate::message::display::table;
use crate::packages::PackageKind;
use crate::tui::state::PromptState;

/// `/packs`, `/plugins`, and `/skills` with arguments.
pub async fn packages(state: &mut PromptState, kind: PackageKind, arguments: &str) -> Result<()> {
    if let ("registry" | "source", choice) = split_subcommand(arguments) {
        if choice.is_empty() {
            list_registries(state, kind);
            return Ok(());
        }
        return choose_registry(state, kind, choice);
    }
    let mut command = parse_slash_command(kind, shell_words(arguments)?)?;
    // A pack is published to where it came from, unless a flag says otherwise.
    if command.registry.is_none() && !matches!(command.action, PackageAction::Publish { .. }) {
        command.registry = state.registries.get(kind.noun()).cloned();
    }
    let ui = state.ui.clone();
    let installer = command.installer(state.environment(), Box::new(move |step| ui.busy(step)))?;
    match command.run(installer).await? {
        PackageReport::Markdown(text) => state.ui.markdown(&text),
        PackageReport::Changed(lines) => {
            state.ui.done(lines.join("\n"));
            agents::reload(state).await?;
        }
    }
    Ok(())
}

fn list_registries(state: &PromptState, kind: PackageKind) {
    let mut known = configured_registries(state.environment(), kind);
    let chosen = state.registries.get(kind.noun());
    if let Some(chosen) = chosen
        && !known.contains(chosen)
    {
        known.push(chosen.clone());
    }
    let rows = (1_usize..).zip(&known).map(|(number, registry)| {
        let is_used = chosen.is_none_or(|chosen| chosen == registry);
        [number.to_string(), registry.clone(), if is_used { "in use" } else { "" }.into()]
    });
    let listing = table(["#", "Registry", ""], rows, "");
    state.ui.markdown(&state.conversation.runtime().secrets().mask(&listing));
}

/// Chooses a registry until fa exits: by its number, its URL or its path.
fn choose_registry(state: &mut PromptState, kind: PackageKind, choice: &str) -> Result<()> {
    let noun = kind.noun();
    let mut known = configured_registries(state.environment(), kind);
    let chosen = match choice.parse::<usize>() {
        Ok(number @ 1..) if number <= known.len() => known.swap_remove(number - 1),
        Ok(number) => bail!("there is no registry number {number}; /{noun}s registry lists them"),
        Err(_) => choice.trim_matches(['"', '\'']).to_owned(),
    };
    let is_found = chosen.contains(':')
        || paths::locate(&state.environment().paths.workspace, chosen.as_ref()).exists();
    ensure!(is_found, "`{chosen}` is neither a URL nor a path that exists");
    state.ui.done(format!("Until you leave, {noun}s now come from {chosen}"));
    state.registries.insert(noun, chosen);
    Ok(())
}
