//! `fa cards`, `fa plugins` and `fa skills`.

use std::path::Path;

use anyhow::{Result, ensure};

use super::common::Common;
use super::console::Console;
use crate::commands::package_args::PackageArgs;
use crate::commands::packages::{PackageAction, PackageCommand, PackageReport};
use crate::environment::{Environment, secrets_file, short_path, skill};
use crate::message::display::table;
use crate::packages::{Installer, PackageKind};
use crate::text::count;
use crate::tui::{self, ProgressMode};

pub async fn run(
    args: PackageArgs,
    kind: PackageKind,
    common: &Common,
    console: Console,
) -> Result<()> {
    let may_ask = console.is_attended() && !args.yes;
    let command = args.into_command(kind);
    let lists_skills = kind == PackageKind::Skill && matches!(command.action, PackageAction::List);
    let environment = common.environment()?;
    let mut installer = command.installer(&environment, progress_notes(common, console))?;
    if let PackageAction::Update { name } = &command.action
        && name.as_ref().is_none_or(|name| name == "all")
        && may_ask
    {
        installer = confirm_updates(installer, console).await?;
    }
    let installed_skills = installer.home.join("skills");
    match command.run(installer).await? {
        PackageReport::Markdown(text) => console.markdown(&text)?,
        PackageReport::Changed(lines) => {
            for line in &lines {
                console.line(line)?;
            }
            for warning in secrets_file::keep_out_of_git(&environment.paths) {
                console.warn(warning);
            }
        }
    }
    if lists_skills {
        list_other_skills(&environment, &installed_skills, console)?;
    }
    Ok(())
}

/// Shows what is new, and fails unless the user wants it. The installer keeps what it fetched, so
/// that what is installed is what was shown.
async fn confirm_updates(mut installer: Installer, console: Console) -> Result<Installer> {
    let find_updates = move || installer.outdated().map(|updates| (installer, updates));
    let (installer, updates) = tokio::task::spawn_blocking(find_updates).await??;
    if updates.is_empty() {
        return Ok(installer);
    }
    console.note(&updates.join("\n"));
    let question = format!("Update {}?", count(updates.len(), installer.kind.noun()));
    let asking = async |ui: tui::UiHandle| ui.confirm(&question, Vec::new()).await;
    let answer = tui::run_with_progress(console.stderr, ProgressMode::Hidden, asking).await;
    ensure!(answer == Some(true), "nothing was updated");
    Ok(installer)
}

/// Lists the skills that agents find outside the folder that fa installs into.
fn list_other_skills(environment: &Environment, installed: &Path, console: Console) -> Result<()> {
    let mut folders = environment.skill_folders();
    folders.retain(|folder| folder != installed);
    let skills = skill::discover(&folders, &mut Vec::new());
    if skills.is_empty() {
        return Ok(());
    }
    let rows = skills.into_iter().map(|skill| {
        [skill.name, short_path(&skill.folder).display().to_string(), skill.description]
    });
    console.line("")?;
    console.markdown(&table(["Also found", "Folder", "Description"], rows, ""))
}

/// Installs the pack that `--pack` names, if it is missing. It reports on stderr, since stdout is
/// for the answer.
pub async fn ensure_pack(
    name: &str,
    registry: Option<&String>,
    common: &Common,
    console: Console,
) -> Result<()> {
    let command = PackageCommand {
        kind: PackageKind::Pack,
        action: PackageAction::Add { name: name.into() },
        registry: registry.cloned(),
        global: false,
        force: false,
    };
    let installer = command.installer(&common.environment()?, progress_notes(common, console))?;
    if installer.is_installed(name) {
        return Ok(());
    }
    let report = command.run(installer).await?;
    if let PackageReport::Changed(lines) = report
        && !common.quiet
    {
        for line in &lines {
            console.note(line);
        }
    }
    Ok(())
}

fn progress_notes(common: &Common, console: Console) -> Box<dyn Fn(String) + Send> {
    let quiet = common.quiet;
    Box::new(move |step| {
        if !quiet {
            console.note(&format!("{step}…"));
        }
    })
}
