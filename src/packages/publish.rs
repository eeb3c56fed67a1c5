//! Commits a pack, with the user's edits to its cards, to a registry's repository.

use std::path::Path;

use serde_json::{Value, json};

use super::contents::{self, Files, PackManifest, PackageFile, PlacedFile, files_in};
use super::error::{Result, failed};
use super::git::{PackageSource, git};
use super::installer::Installer;
use super::kind::PackageKind;
use super::marketplace::{self, MARKETPLACE_FILES, RegistryEntry};
use super::record::InstallRecord;
use super::safe_join::safe_join;
use super::transaction::{Overwrite, Transaction};
use crate::environment::fields::FromNode;
use crate::environment::paths::CONFIG_NAMES;
use crate::environment::{Diagnostic, yaml};

/// A plugin that is published along with the pack that requires it.
struct RequiredPlugin<'a> {
    name: &'a str,
    /// Where it goes in the repository.
    path: String,
    files: Files,
    description: String,
}

impl Installer {
    /// Commits the pack to where it came from, or to `registry` along with its plugins.
    pub fn publish(
        &mut self,
        which: &str,
        registry: Option<&str>,
        message: Option<&str>,
    ) -> Result<Vec<String>> {
        let name = self.name_of(which)?;
        let before = InstallRecord::read(&self.home, PackageKind::Pack, &name)?;
        let entry = destination(&name, registry, before.as_ref())?;
        let (files, pack) = self.files_to_publish(&name)?;
        let scratch = tempfile::tempdir()
            .map_err(|error| failed("write to", &std::env::temp_dir(), error))?;
        let PackageSource { repo, reference, path } = &entry.source;
        let is_working_copy = Path::new(repo).join(".git").exists();
        let root = if is_working_copy { Path::new(repo) } else { scratch.path() };
        if !is_working_copy {
            (self.checkouts.progress)(format!("cloning {repo}"));
            let branch = reference.iter().flat_map(|reference| ["--branch", reference]);
            git(root, ["clone", "--quiet"].into_iter().chain(branch).chain(["--", repo, "."]))
                .map_err(|error| error.help("a pack is published to a git repository"))?;
        }
        let installed = before.as_ref().filter(|record| record.entry.source.repo == *repo);
        self.refuse_to_overwrite(root, path, installed, &files)?;
        let plugins = match registry {
            Some(_) => self.required_plugins(&pack, repo, root, installed)?,
            None => Vec::new(),
        };

        if let Some(installed) = installed {
            remove_dropped_files(root, path, installed, &files)?;
        }
        let mut touched = vec![write_all(root, path, &files)?];
        if registry.is_some() {
            let folder = self.folder_of(PackageKind::Pack, &name);
            let description = contents::description(PackageKind::Pack, &folder);
            touched.push(add_to_marketplace(root, PackageKind::Pack, &name, path, &description)?);
        }
        for RequiredPlugin { name, path, files, description } in &plugins {
            touched.push(write_all(root, path, files)?);
            add_to_marketplace(root, PackageKind::Plugin, name, path, description)?;
        }
        let default_message = format!("Publish the pack {name}");
        if !commit_if_changed(root, &touched, message.unwrap_or(&default_message))? {
            return Ok(vec![format!("{name} has no changes to publish")]);
        }
        if !is_working_copy {
            git(root, ["push", "--quiet", "origin", "HEAD"])?;
        }

        // What is installed now is what was published.
        let published = contents::read(PackageKind::Pack, &name, &safe_join(root, path)?)?;
        let mut transaction = Transaction::new(&self.home, Overwrite::Anything);
        let record = transaction.replace(
            PackageKind::Pack,
            before.as_ref(),
            InstallRecord::new(entry.clone(), Some(git(root, ["rev-parse", "HEAD"])?)),
            published.files,
        )?;
        transaction.commit(|| Ok(()))?;
        Ok(vec![format!("Published {name} to {repo} ({})", record.version())])
    }

    /// The installed plugins that the pack requires. `root` is a working copy of `repo`.
    fn required_plugins<'a>(
        &self,
        pack: &'a PackManifest,
        repo: &str,
        root: &Path,
        pack_record: Option<&InstallRecord>,
    ) -> Result<Vec<RequiredPlugin<'a>>> {
        let mut plugins = Vec::new();
        for name in &pack.plugins {
            let folder = self.folder_of(PackageKind::Plugin, name);
            if !folder.is_dir() {
                continue;
            }
            let path = format!("plugins/{name}");
            let files = files_in(&folder)?;
            // A plugin that was written here has no record, and was last published with the pack.
            let record = InstallRecord::read(&self.home, PackageKind::Plugin, name)?;
            let record = record.as_ref().filter(|record| record.entry.source.repo == repo);
            self.refuse_to_overwrite(root, &path, record.or(pack_record), &files)?;
            let description = contents::description(PackageKind::Plugin, &folder);
            plugins.push(RequiredPlugin { name, path, files, description });
        }
        Ok(plugins)
    }

    /// The files of the pack's folder, with each [`PlacedFile`] as the user has edited it.
    fn files_to_publish(&self, name: &str) -> Result<(Files, PackManifest)> {
        let folder = self.folder_of(PackageKind::Pack, name);
        let mut files = files_in(&folder)?;
        // A new pack needs only its manifest: the files that it lists are taken from the environment.
        let listed = yaml::parse_file(&folder.join(contents::PACK_FILE), &mut Vec::new())?;
        for node in ["agent_cards", "tool_cards", "files"]
            .iter()
            .filter_map(|key| listed.get("install")?.get(key))
            .flat_map(yaml::Node::items)
        {
            let path = String::from_node(node)?;
            let source = safe_join(&self.home, &path)?;
            // The environment's own config is not the pack's.
            if !files.contains_key(&path)
                && !CONFIG_NAMES.contains(&path.as_str())
                && let Ok(file) = PackageFile::read(&source)
            {
                files.insert(path, file);
            }
        }
        let pack = PackManifest::read(&folder, &files)?;
        for PlacedFile { source, destination } in &pack.placed {
            if let Ok(file) = PackageFile::read(&safe_join(&self.home, destination)?) {
                files.insert(source.clone(), file);
            }
        }
        Ok((files, pack))
    }

    /// What the repository has at `path` may be replaced only if it is what was installed.
    fn refuse_to_overwrite(
        &self,
        root: &Path,
        path: &str,
        installed: Option<&InstallRecord>,
        files: &Files,
    ) -> Result<()> {
        let folder = safe_join(root, path)?;
        if self.force || !folder.exists() || files_in(&folder)? == *files {
            return Ok(());
        }
        let path = if path.is_empty() { "." } else { path };
        let has_new_commits = match installed.and_then(|record| record.commit.as_deref()) {
            Some(commit) => {
                git(root, ["diff", "--quiet", "--end-of-options", commit, "HEAD", "--", path])
                    .is_err()
            }
            None => true,
        };
        if has_new_commits || !git(root, ["status", "--porcelain", "--", path])?.is_empty() {
            return Err(Diagnostic::new(format!(
                "the repository has changes to {path} that this copy lacks"
            ))
            .help("update it first, or pass --force"));
        }
        Ok(())
    }
}

/// Where the pack goes: into the given registry, or else back where it came from.
fn destination(
    name: &str,
    registry: Option<&str>,
    record: Option<&InstallRecord>,
) -> Result<RegistryEntry> {
    match (registry.map(marketplace::canonical), record) {
        (Some(repo), Some(record)) if record.entry.source.repo == repo => Ok(record.entry.clone()),
        (Some(repo), _) => Ok(RegistryEntry {
            name: name.into(),
            description: String::new(),
            registry: repo.clone(),
            source: PackageSource { repo, reference: None, path: format!("packs/{name}") },
        }),
        (None, Some(record)) => Ok(record.entry.clone()),
        (None, None) => {
            let error = Diagnostic::new(format!("{name} did not come from a registry"));
            Err(error.help("name a git repository with --registry"))
        }
    }
}

/// Commits these paths and no others. Returns false if none of them has changed.
fn commit_if_changed(root: &Path, paths: &[String], message: &str) -> Result<bool> {
    let git_on_paths = |words: &[&str]| {
        git(root, words.iter().copied().chain(["--"]).chain(paths.iter().map(String::as_str)))
    };
    git_on_paths(&["add"])?;
    if git_on_paths(&["status", "--porcelain"])?.is_empty() {
        return Ok(false);
    }
    git_on_paths(&["commit", "--quiet", "-m", message])?;
    Ok(true)
}

/// Deletes from the repository the files that were installed and that the pack no longer has.
fn remove_dropped_files(
    root: &Path,
    path: &str,
    installed: &InstallRecord,
    files: &Files,
) -> Result<()> {
    let own_folder = format!("{}/{}/", PackageKind::Pack.folder(), installed.entry.name);
    for file in installed.files.keys().filter_map(|file| file.strip_prefix(&own_folder)) {
        let target = safe_join(&safe_join(root, path)?, file)?;
        if !files.contains_key(file) && target.exists() {
            std::fs::remove_file(&target).map_err(|error| failed("remove", &target, error))?;
        }
    }
    Ok(())
}

/// Returns the folder as git should be given it.
fn write_all(root: &Path, folder: &str, files: &Files) -> Result<String> {
    for (path, file) in files {
        let target = safe_join(&safe_join(root, folder)?, path)?;
        file.write(&target).map_err(|error| failed("write", &target, error))?;
    }
    Ok(if folder.is_empty() { "." } else { folder }.into())
}

/// Adds an entry to the repository's marketplace, and returns that file's name.
fn add_to_marketplace(
    root: &Path,
    kind: PackageKind,
    name: &str,
    path: &str,
    description: &str,
) -> Result<String> {
    let file_name = MARKETPLACE_FILES
        .into_iter()
        .find(|name| root.join(name).exists())
        .unwrap_or(MARKETPLACE_FILES[0]);
    let file = safe_join(root, file_name)?;
    let text = if file.exists() { yaml::read_text(&file)? } else { "{}".into() };
    let mut listing =
        Value::Object(serde_json::from_str(&text).map_err(|error| failed("read", &file, error))?);
    let mut entries = match &listing[kind.list_key()] {
        Value::Array(entries) => entries.clone(),
        Value::Null => Vec::new(),
        _ => return Err(failed("add to", &file, format!("`{}` is not a list", kind.list_key()))),
    };
    if !entries.iter().any(|entry| entry["name"] == name) {
        entries.push(
            json!({"name": name, "description": description, "repo_url": ".", "repo_path": path}),
        );
        listing[kind.list_key()] = entries.into();
        std::fs::write(&file, format!("{listing:#}\n"))
            .map_err(|error| failed("write", &file, error))?;
    }
    Ok(file_name.into())
}
