//! Loads an environment: finds its folder, then reads its config, then builds its cards.

use std::path::PathBuf;

use super::cards::Cards;
use super::config::Config;
use super::credentials;
use super::diagnostic::{Diagnostic, Diagnostics};
use super::fields::Problems;
use super::options::{Home, Options};
use super::paths::{self, Paths};

/// A loaded environment. It never changes: a reload makes a new one.
#[derive(Debug)]
pub struct Environment {
    pub options: Options,
    pub paths: Paths,
    pub config: Config,
    pub cards: Cards,
    pub warnings: Vec<Diagnostic>,
}

impl Environment {
    /// Fails on a mistake in the config. A broken card matters only to a run that reaches it.
    pub fn load(options: Options) -> Result<Self, Diagnostics> {
        let (environment, errors) = Self::inspect(options)?;
        Diagnostics(errors).into_result().map(|()| environment)
    }

    /// Reads as much as it can, and returns the config's errors beside it.
    pub fn inspect(options: Options) -> Result<(Self, Vec<Diagnostic>), Diagnostic> {
        let paths = Paths::find(&options)?;
        let problems = Problems::default();
        problems.extend(missing_folders(&options, &paths));
        let config = Config::load(&paths, &problems);
        let cards = Cards::load(&options, &paths, &config, &problems);
        if paths.home.is_some() && !options.wants_built_in_agent() && cards.are_only_built_in() {
            problems.extend(super::python_app::migration_warning(&paths.workspace));
        }
        let (errors, warnings) = problems.split();
        Ok((Self { options, paths, config, cards, warnings }, errors))
    }

    /// The agent that flags apply to.
    pub fn selected(&self) -> &str {
        self.options.agent.as_deref().unwrap_or(&self.cards.default)
    }

    /// The credentials in the config's layers and in the cards.
    pub fn secrets(&self) -> Vec<String> {
        let mut secrets = [&self.config.credentials[..], &self.cards.credentials[..]].concat();
        // These may come from OpenTelemetry's own variables.
        if let Ok(Some(telemetry)) = &self.config.telemetry {
            for (name, value) in &telemetry.headers {
                secrets.extend(credentials::in_setting(name, value));
            }
        }
        secrets
    }

    /// Where the skills of an agent that names none are looked for, weakest first.
    pub fn skill_folders(&self) -> Vec<PathBuf> {
        let workspace = &self.paths.workspace;
        match (&self.options.skills[..], &self.config.skill_folders) {
            ([], None) => {
                let shared =
                    [".agents/skills", ".claude/skills"].map(|folder| workspace.join(folder));
                self.paths.in_home("skills").into_iter().chain(shared).collect()
            }
            ([], Some(configured)) => {
                configured.iter().map(|folder| paths::resolve(workspace, folder)).collect()
            }
            (given, _) => given.iter().map(|folder| paths::locate(workspace, folder)).collect(),
        }
    }
}

/// A folder that is looked for by default may be absent, but one that a flag names is meant to be read.
fn missing_folders(options: &Options, paths: &Paths) -> Vec<Diagnostic> {
    let mut warnings = Vec::new();
    if let (Home::At(_), Some(home)) = (&options.home, &paths.home)
        && !home.exists()
    {
        let message = "there is no such environment yet, so no cards come from it";
        warnings.push(Diagnostic::file_warning(home, message));
    }
    for given in &options.skills {
        let folder = paths::locate(&paths.workspace, given);
        if !folder.exists() {
            let message = "there is no such folder, so no skills come from it";
            warnings.push(Diagnostic::file_warning(&folder, message));
        }
    }
    warnings
}
