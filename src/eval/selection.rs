//! Chooses some of a suite's cases: by name, by tag, or because they failed the last time.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::score::Scores;
use super::suite::Suite;
use crate::environment::policy::Glob;
use crate::environment::{Diagnostic, Environment, paths};
use crate::os::replace::replace_file;
use crate::runtime::Conversation;
use crate::session::Digest;
use crate::spelling::suggest;
use crate::text::count;

impl Suite {
    /// Keeps the cases that fit one of the `names` and have one of the `tags`. An empty list leaves
    /// out nothing. A name or a tag that no case has is a mistake.
    pub fn select(&mut self, names: &[String], tags: &[String]) -> Result<(), Diagnostic> {
        let patterns: Vec<_> = names.iter().map(|name| NamePattern::new(name)).collect();
        for pattern in &patterns {
            let known = self.cases.iter().map(|case| case.name.as_str());
            if !known.clone().any(|name| pattern.matches(name)) {
                let error = Diagnostic::new(format!("no case is named `{}`", pattern.text));
                return Err(error.help(suggest(pattern.text, known)));
            }
        }
        let known: BTreeSet<_> = self.cases.iter().flat_map(|case| &case.tags).collect();
        if let Some(tag) = tags.iter().find(|tag| !known.contains(tag)) {
            let error = Diagnostic::new(format!("no case has the tag `{tag}`"));
            return Err(error.help(suggest(tag, known.iter().map(|tag| tag.as_str()))));
        }
        self.cases.retain(|case| {
            let is_named = names.is_empty() || patterns.iter().any(|it| it.matches(&case.name));
            is_named && (tags.is_empty() || tags.iter().any(|tag| case.tags.contains(tag)))
        });
        if self.cases.is_empty() {
            return Err(Diagnostic::new(
                "no case has both one of those names and one of those tags",
            ));
        }
        Ok(())
    }

    /// Keeps the cases that failed, or were not reached, when they were last chosen.
    pub fn select_failed(&mut self, last: &LastFailures) -> Result<(), Diagnostic> {
        let Some(failed) = last.read() else {
            let error = Diagnostic::new("no earlier run of this eval is on record");
            return Err(error.help("run it without --failed, in a folder that has a .fast-agent"));
        };
        let names: BTreeSet<_> = failed.into_iter().map(|case| case.name).collect();
        self.cases.retain(|case| names.contains(&case.name));
        Ok(())
    }

    fn has_chosen(&self, name: &str) -> bool {
        self.cases.iter().any(|case| case.name == name)
    }
}

/// A value of `--case`. It matches as it is written too, since a name may hold `*` or `[`.
struct NamePattern<'a> {
    text: &'a str,
    glob: Option<Glob>,
}

impl<'a> NamePattern<'a> {
    fn new(text: &'a str) -> Self {
        Self { text, glob: Glob::new(text).ok() }
    }

    fn matches(&self, name: &str) -> bool {
        self.text == name || self.glob.as_ref().is_some_and(|glob| glob.matches(name))
    }
}

/// The record of which cases of one eval are failing.
pub struct LastFailures {
    /// `None` with no home to keep it in.
    path: Option<PathBuf>,
}

impl LastFailures {
    /// The record for the eval in `file`.
    pub fn of(file: &Path, environment: &Environment) -> Self {
        // The record still applies once the project has been moved, or checked out elsewhere.
        let file = paths::real_path(file);
        let workspace = paths::real_path(&environment.paths.workspace);
        let name = file.strip_prefix(workspace).unwrap_or(&file);
        let digest = Digest::of(name.as_os_str().as_encoded_bytes());
        let home = environment.paths.home.as_ref();
        Self { path: home.map(|home| home.join("evals").join(format!("{digest}.json"))) }
    }

    fn read(&self) -> Option<BTreeSet<FailedCase>> {
        serde_json::from_slice(&std::fs::read(self.path.as_ref()?).ok()?).ok()
    }

    /// The failures of the suite's cases on other models than these.
    fn on_other_models(&self, suite: &Suite, models: &[Conversation]) -> BTreeSet<FailedCase> {
        let mut failed = self.read().unwrap_or_default();
        failed.retain(|it| suite.has_chosen(&it.name) && !it.is_on_one_of(models));
        failed
    }

    /// A warning for each model whose failures `--failed` will not try again.
    pub fn left_out(&self, suite: &Suite, models: &[Conversation]) -> Vec<Diagnostic> {
        let mut counts: BTreeMap<Option<String>, usize> = BTreeMap::new();
        for failed in self.on_other_models(suite, models) {
            *counts.entry(failed.model).or_default() += 1;
        }
        let warning = |(model, cases): (Option<String>, usize)| {
            let (model, advice) = match model {
                Some(model) => (format!("`{model}`"), format!("give --models {model}")),
                None => ("the default model".into(), "leave out --models".into()),
            };
            let message = format!(
                "{} failed on {model}, which does not run this time, so that stays on record",
                count(cases, "case")
            );
            let help = format!("{advice}; a run without --failed starts the record afresh");
            Diagnostic::new(message).help(help).into_warning()
        };
        counts.into_iter().map(warning).collect()
    }

    /// Records this run's failures. A case that was not chosen this time stays as it was. With
    /// `only_failed`, which is `--failed`, so does a failure on a model that did not run.
    pub fn update(
        &self,
        suite: &Suite,
        models: &[Conversation],
        scores: &Scores,
        only_failed: bool,
    ) -> io::Result<()> {
        // A folder that has no environment is not given one for this.
        let has_home = |path: &&PathBuf| path.ancestors().nth(2).is_some_and(Path::is_dir);
        let Some(path) = self.path.as_ref().filter(has_home) else { return Ok(()) };
        let mut failed = self.read().unwrap_or_default();
        failed.retain(|it| suite.names.contains(&it.name) && !suite.has_chosen(&it.name));
        if only_failed {
            failed.extend(self.on_other_models(suite, models));
        }
        for case in scores.cases.iter().filter(|case| !case.passed) {
            failed.insert(FailedCase { name: case.name.clone(), model: case.chosen_model.clone() });
        }
        for case in &scores.not_run {
            failed.insert(FailedCase { name: case.name.clone(), model: case.model.clone() });
        }
        paths::create_ignored_folder(path.parent().unwrap_or(path))?;
        replace_file(path, &serde_json::to_vec(&failed)?)
    }
}

#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct FailedCase {
    name: String,
    /// As `--models` named it.
    model: Option<String>,
}

impl FailedCase {
    fn is_on_one_of(&self, models: &[Conversation]) -> bool {
        models.iter().any(|model| model.settings().model == self.model)
    }
}
