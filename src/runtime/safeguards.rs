//! Warns, before and after a run, if a folder's settings have come to permit more than they did.
//!
//! A *safeguard* is a setting that restricts agents, such as a `deny` rule or the sandbox. An agent
//! that may write in the workspace could remove one.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::services::Services;
use crate::environment::mcp_json;
use crate::environment::paths::{self, Paths};
use crate::environment::policy::Sandbox;
use crate::environment::trust::{self, Privilege, Trust};
use crate::environment::{Environment, secrets_file, short_path};
use crate::os;

/// The files that fa reads its settings from, each with a stamp that changes whenever it does.
#[derive(PartialEq)]
pub(super) struct SettingsFiles(BTreeMap<PathBuf, String>);

impl SettingsFiles {
    fn of(environment: &Environment) -> Self {
        // Found again, because a new config can hide the one that was read.
        let found = Paths::find(&environment.options);
        let paths = found.as_ref().unwrap_or(&environment.paths);
        let mut files =
            Vec::from([".env", mcp_json::FILE_NAME].map(|name| paths.workspace.join(name)));
        files.extend(paths.config.iter().chain(&paths.secrets).cloned());
        files.extend(paths::user_settings());
        files.extend(environment.cards.valid().filter_map(|card| card.path.clone()));
        let listed = |folder: PathBuf| paths::list(&folder).unwrap_or_default();
        for folder in ["agent-cards", "tool-cards", "model-overlays"] {
            files.extend(paths.in_home(folder).into_iter().flat_map(listed));
        }
        for folder in ["card-packs", "plugins"] {
            files.extend(paths.in_home(folder).into_iter().flat_map(listed).flat_map(listed));
        }
        let stamped = files.into_iter().filter_map(|file| {
            let metadata = file.metadata().ok().filter(|metadata| metadata.is_file())?;
            Some((file, os::files::stamp(&metadata)))
        });
        Self(stamped.collect())
    }

    fn changed_since(&self, before: &Self) -> Vec<String> {
        let edited = self.0.keys().filter(|file| self.0.get(*file) != before.0.get(*file));
        let deleted = before.0.keys().filter(|file| !self.0.contains_key(*file));
        edited.chain(deleted).map(|file| short_path(file).display().to_string()).collect()
    }
}

/// To be called before a live run. The result is for [`after_run`].
pub fn before_run(services: &Services) -> Option<SettingsFiles> {
    let environment = services.environment();
    if services.runtime.is_first_time("the folder's safeguards") {
        keep_secrets_out_of_git(services);
        report_lost_safeguards(services);
    }
    // Only this sandbox both promises to confine a command and lets it write the settings.
    let is_sandboxed = environment.config.shell.sandbox == Sandbox::Workspace;
    is_sandboxed.then(|| SettingsFiles::of(environment))
}

/// To be called after the run.
pub fn after_run(services: &Services, before: Option<SettingsFiles>) {
    let environment = services.environment();
    // The run's journal may be the first thing in the environment's folder.
    if services.runtime.is_first_time("the folder's secrets") {
        keep_secrets_out_of_git(services);
    }
    let Some(before) = before else { return };
    let changed = SettingsFiles::of(environment).changed_since(&before);
    if changed.is_empty() {
        return;
    }
    let mut warning =
        format!("fa's settings changed while a sandboxed agent ran: {}", changed.join(", "));
    match distrust_new_privileges(services) {
        Ok(false) => {}
        Ok(true) => warning.push_str(
            "; they may now permit more, so read them, and run `fa trust` to use the folder again",
        ),
        Err(error) => warning += &format!("; read them, as fa cannot hold them back: {error}"),
    }
    services.warn_once(warning);
}

/// Stops scripts from running the folder if it has gained a privilege or lost a safeguard since
/// this runtime read it. True if it did so.
fn distrust_new_privileges(services: &Services) -> std::io::Result<bool> {
    let environment = services.environment();
    let before = Trust::of(environment);
    let is_old = |privilege: &Privilege| {
        before.privileges.contains(privilege) || before.losses.contains(privilege)
    };
    let is_harmless = match Environment::inspect(environment.options.clone()) {
        Ok((now, _)) => Trust::of(&now).new_privileges().into_iter().all(is_old),
        Err(_) => false,
    };
    if !is_harmless {
        before.decline()?;
    }
    Ok(!is_harmless)
}

/// Someone at a terminal has been asked about these before the run. A script is told.
fn report_lost_safeguards(services: &Services) {
    let environment = services.environment();
    if environment.paths.home.is_none() {
        return;
    }
    // `--trust` is often set once and for all, so it does not hide what was held back before.
    let is_agreed = trust::is_given_for_this_run(environment) && !Trust::was_declined(environment);
    match trust::note_safeguards(environment) {
        Ok(_) if is_agreed => {}
        Ok(losses) => {
            for Privilege { detail, .. } in losses {
                services.warn(format!(
                    "this folder has lost a safeguard: {detail}; if you meant that, run `fa trust`"
                ));
            }
        }
        Err(error) => services.warn(format!(
            "fa cannot record this folder's safeguards, so it would not notice the loss of one: \
             {error}"
        )),
    }
}

fn keep_secrets_out_of_git(services: &Services) {
    for warning in secrets_file::keep_out_of_git(&services.environment().paths) {
        services.warn_once(warning);
    }
}
