//! Lists, adds, updates and removes the packages of one kind in one environment.

use std::collections::BTreeSet;
use std::path::PathBuf;

use super::contents;
use super::error::Result;
use super::git::Checkouts;
use super::kind::PackageKind;
use super::marketplace::{self, Listing, NAME_RULE, RegistryEntry};
use super::record::InstallRecord;
use super::transaction::{self, Overwrite, Transaction};
use crate::environment::{Diagnostic, paths, yaml};
use crate::spelling::suggest;

/// Manages one kind of package. Its methods that change something return a report, a line for each
/// thing done.
pub struct Installer {
    pub kind: PackageKind,
    pub home: PathBuf,
    /// The file whose `plugins.enabled` is kept up to date.
    pub config: PathBuf,
    /// Empty means the default ones.
    pub registries: Vec<String>,
    /// Overwrite and remove files that the user wrote or edited.
    pub force: bool,
    pub(super) checkouts: Checkouts,
}

/// A package in the environment.
pub struct Installed {
    pub name: String,
    pub description: String,
    /// Its commit, and whether it was edited since.
    pub state: String,
}

impl Installer {
    /// `progress` is told of each slow step, such as a fetch.
    pub fn new(
        kind: PackageKind,
        home: PathBuf,
        config: PathBuf,
        progress: Box<dyn Fn(String) + Send>,
    ) -> Self {
        Self {
            kind,
            home,
            config,
            registries: Vec::new(),
            force: false,
            checkouts: Checkouts::new(progress),
        }
    }

    pub(super) fn folder_of(&self, kind: PackageKind, name: &str) -> PathBuf {
        self.home.join(kind.folder()).join(name)
    }

    /// What was put there by hand or by fast-agent is listed too.
    pub fn installed(&self) -> Result<Vec<Installed>> {
        let mut installed = Vec::new();
        for folder in paths::list(&self.home.join(self.kind.folder()))? {
            if !folder.is_dir() {
                continue;
            }
            let name = folder.file_name().unwrap_or_default().to_string_lossy().into_owned();
            let state = match InstallRecord::read(&self.home, self.kind, &name)? {
                Some(record) => record.state(&self.home),
                None => "not from a registry".into(),
            };
            let description = contents::description(self.kind, &folder);
            installed.push(Installed { name, description, state });
        }
        Ok(installed)
    }

    pub fn is_installed(&self, name: &str) -> bool {
        self.folder_of(self.kind, name).is_dir()
    }

    /// What the registries list, in their order.
    pub fn available(&mut self) -> Result<Listing> {
        let registries: Vec<&str> = if self.registries.is_empty() {
            self.kind.default_registries().into()
        } else {
            self.registries.iter().map(String::as_str).collect()
        };
        let mut all = Listing::default();
        for registry in registries {
            let listing = marketplace::read(self.kind, registry, &mut self.checkouts)?;
            all.entries.extend(listing.entries);
            all.skipped.extend(listing.skipped);
        }
        Ok(all)
    }

    /// `which` is a name, or a number in the list of what is available.
    pub fn add(&mut self, which: &str) -> Result<Vec<String>> {
        let Listing { entries, skipped } = self.available()?;
        let noun = self.kind.noun();
        if skipped.iter().any(|name| name == which) {
            let error =
                Diagnostic::new(format!("the {noun} `{which}` cannot be installed: {NAME_RULE}"));
            return Err(error.help("rename it in the registry"));
        }
        let names: Vec<_> = entries.iter().map(|entry| entry.name.as_str()).collect();
        let entry = &entries[choose(which, &names, &format!("the registry has no {noun}"))?];
        let name = &entry.name;
        if InstallRecord::read(&self.home, self.kind, name)?.is_some() && !self.force {
            let update = format!("fa {} update {name}", self.kind.command());
            return Ok(vec![format!(
                "{name} is already installed; `{update}` brings it up to date"
            )]);
        }
        self.install(entry)
    }

    /// With no name, everything that came from a registry.
    pub fn update(&mut self, which: Option<&str>) -> Result<Vec<String>> {
        let names = match which {
            Some(which) if which != "all" => vec![self.name_of(which)?],
            _ => self.installed()?.into_iter().map(|item| item.name).collect(),
        };
        let mut report = Vec::new();
        for name in names {
            match InstallRecord::read(&self.home, self.kind, &name)? {
                Some(record) => report.extend(self.install(&record.entry)?),
                None => report
                    .push(format!("{name} is left alone: fa has no record of where it came from")),
            }
        }
        Ok(report)
    }

    /// A line for each package that [`Self::update`] would change, with the files. Writes nothing.
    pub fn outdated(&mut self) -> Result<Vec<String>> {
        let mut report = Vec::new();
        for Installed { name, .. } in self.installed()? {
            let Some(before) = InstallRecord::read(&self.home, self.kind, &name)? else { continue };
            let (folder, commit) = self.checkouts.folder(&before.entry.source)?;
            let files = contents::read(self.kind, &name, &folder)?.files;
            let record = InstallRecord::new(before.entry.clone(), commit);
            let after = self.transaction().replace(self.kind, Some(&before), record, files)?;
            let paths: BTreeSet<_> = before.files.keys().chain(after.files.keys()).collect();
            let changed =
                paths.into_iter().filter(|path| before.files.get(*path) != after.files.get(*path));
            let changed: Vec<_> = changed.map(String::as_str).collect();
            if !changed.is_empty() {
                let versions = format!("{} to {}", before.version(), after.version());
                report.push(format!("{name} ({versions}): {}", changed.join(", ")));
            }
        }
        Ok(report)
    }

    fn transaction(&self) -> Transaction {
        let overwrite = if self.force { Overwrite::Anything } else { Overwrite::OnlyUnedited };
        Transaction::new(&self.home, overwrite)
    }

    /// Installs the entry and the plugins that it requires, all or none.
    fn install(&mut self, entry: &RegistryEntry) -> Result<Vec<String>> {
        let mut transaction = self.transaction();
        let mut report = Vec::new();
        let required = self.stage(self.kind, entry, &mut transaction, &mut report)?;
        for name in &required {
            if !self.folder_of(PackageKind::Plugin, name).is_dir() {
                let plugin = self.required_plugin(entry, name)?;
                self.stage(PackageKind::Plugin, &plugin, &mut transaction, &mut report)?;
            }
        }
        let to_enable =
            if self.kind == PackageKind::Plugin { vec![entry.name.clone()] } else { required };
        transaction.commit(|| {
            transaction::edit_enabled_plugins(&self.config, |enabled| enabled.extend(to_enable))
        })?;
        Ok(report)
    }

    /// Finds a plugin in the registry of the pack that requires it.
    fn required_plugin(&mut self, pack: &RegistryEntry, name: &str) -> Result<RegistryEntry> {
        let listing = marketplace::read(PackageKind::Plugin, &pack.registry, &mut self.checkouts)?;
        if let Some(plugin) = listing.entries.into_iter().find(|plugin| plugin.name == name) {
            return Ok(plugin);
        }
        let requirement = format!("{} requires the plugin `{name}`", pack.name);
        if listing.skipped.iter().any(|skipped| skipped == name) {
            let error = Diagnostic::new(format!("{requirement}, but {NAME_RULE}"));
            return Err(error.help("rename it in the registry and in the pack"));
        }
        let error = Diagnostic::new(format!("{requirement}, which its registry lacks"));
        Err(error.help("install that plugin first"))
    }

    /// Adds one package to the transaction and the report, and returns the plugins that it requires.
    fn stage(
        &mut self,
        kind: PackageKind,
        entry: &RegistryEntry,
        transaction: &mut Transaction,
        report: &mut Vec<String>,
    ) -> Result<Vec<String>> {
        let (folder, commit) = self.checkouts.folder(&entry.source)?;
        let contents = contents::read(kind, &entry.name, &folder)?;
        let before = InstallRecord::read(&self.home, kind, &entry.name)?;
        let record = InstallRecord::new(entry.clone(), commit);
        let record = transaction.replace(kind, before.as_ref(), record, contents.files)?;
        let done = match before {
            None => "Installed",
            Some(before) if before.files == record.files && !self.force => "Nothing new in",
            Some(_) => "Updated",
        };
        report.push(format!("{done} the {} {} ({})", kind.noun(), entry.name, record.version()));
        report.extend(contents.advice);
        Ok(contents.plugins)
    }

    /// Removes a package, but keeps the files of it that the user edited.
    pub fn remove(&self, which: &str) -> Result<Vec<String>> {
        let name = self.name_of(which)?;
        let record = match InstallRecord::read(&self.home, self.kind, &name)? {
            Some(record) => record,
            None if self.force => InstallRecord::of_folder(&self.home, self.kind, &name)?,
            None => {
                return Err(Diagnostic::new(format!(
                    "fa did not install {name}, so it may be your own work"
                ))
                .help("--force deletes its folder all the same"));
            }
        };
        let mut transaction = self.transaction();
        let kept = transaction.remove(self.kind, &record)?;
        transaction.commit(|| {
            transaction::edit_enabled_plugins(&self.config, |enabled| {
                enabled.retain(|plugin| self.kind != PackageKind::Plugin || *plugin != name)
            })
        })?;
        let mut report = vec![format!("Removed the {} {name}", self.kind.noun())];
        report.extend(kept.iter().map(|file| format!("Kept {file}, which you edited")));
        Ok(report)
    }

    pub fn readme(&self, which: &str) -> Result<String> {
        let folder = self.folder_of(self.kind, &self.name_of(which)?);
        let file = ["README.md", "readme.md", "SKILL.md"]
            .iter()
            .map(|name| folder.join(name))
            .find(|file| file.is_file());
        match file {
            Some(file) => yaml::read_text(&file),
            None => Err(Diagnostic::new(format!("{which} has no README.md"))),
        }
    }

    pub(super) fn name_of(&self, which: &str) -> Result<String> {
        let installed = self.installed()?;
        let names: Vec<_> = installed.iter().map(|item| item.name.as_str()).collect();
        let not_found = format!("there is no installed {}", self.kind.noun());
        Ok(names[choose(which, &names, &not_found)?].into())
    }
}

/// The index of `which`, which is one of `names` or a number counted from 1.
fn choose(which: &str, names: &[&str], not_found: &str) -> Result<usize> {
    if let Some(index) = names.iter().position(|name| *name == which) {
        return Ok(index);
    }
    match which.parse::<usize>() {
        Ok(number) if (1..=names.len()).contains(&number) => Ok(number - 1),
        _ => {
            let error = Diagnostic::new(format!("{not_found} `{which}`"));
            Err(error.help(suggest(which, names.iter().copied())))
        }
    }
}
