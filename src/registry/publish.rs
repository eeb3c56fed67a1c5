//! Commits a pack, with the user's edits to its cards, to a registry's repository.

use std::path::Path;

use serde_json::{Value, json};

use super::contents::{self, Files, Pack, files_in};
use super::git::{Source, git, inside};
use super::install::Transaction;
use super::market::{MARKET_FILES, list_key};
use super::record::Record;
use super::{Installer, Kind, Offer, Result, failed};
use crate::environment::{Diagnostic, yaml};

impl Installer {
    /// It goes back where it came from, unless a registry is given.
    pub fn publish(
        &mut self,
        which: &str,
        registry: Option<&str>,
        message: Option<&str>,
    ) -> Result<Vec<String>> {
        let name = self.name_of(which)?;
        let before = Record::read(&self.home, Kind::Pack, &name)?;
        let offer = match (registry, &before) {
            (Some(registry), _) => {
                let repo: String = Path::new(registry)
                    .canonicalize()
                    .map_or_else(|_| registry.into(), |path| path.to_string_lossy().into());
                Offer {
                    name: name.clone(),
                    registry: repo.clone(),
                    source: Source { repo, reference: None, path: format!("packs/{name}") },
                    ..Offer::default()
                }
            }
            (None, Some(record)) => record.offer.clone(),
            (None, None) => {
                return Err(Diagnostic::new(format!("{name} did not come from a registry"))
                    .help("name a git repository with --registry"));
            }
        };
        let (files, pack) = self.gather(&name)?;
        let scratch = tempfile::tempdir()
            .map_err(|error| failed("write to", &std::env::temp_dir(), error))?;
        let Source { repo, reference, path } = &offer.source;
        let is_working_copy = Path::new(repo).join(".git").exists();
        let root = if is_working_copy { Path::new(repo) } else { scratch.path() };
        if !is_working_copy {
            (self.checkouts.progress)(format!("cloning {repo}"));
            let branch = reference.iter().flat_map(|reference| ["--branch", reference]);
            git(root, ["clone", "--quiet"].into_iter().chain(branch).chain(["--", repo, "."]))
                .map_err(|error| error.help("a pack is published to a git repository"))?;
        }
        let installed_from = before
            .as_ref()
            .filter(|_| registry.is_none())
            .and_then(|record| record.commit.as_deref());
        self.refuse_to_overwrite(root, path, installed_from)?;

        let mut touched = vec![write_all(root, path, &files)?];
        if registry.is_some() {
            touched.push(list(
                root,
                Kind::Pack,
                &name,
                path,
                &contents::description(Kind::Pack, &self.folder_of(Kind::Pack, &name)),
            )?);
            for (plugin, folder) in pack
                .plugins
                .iter()
                .map(|plugin| (plugin, self.folder_of(Kind::Plugin, plugin)))
                .filter(|(_, folder)| folder.is_dir())
            {
                let path = format!("plugins/{plugin}");
                self.refuse_to_overwrite(root, &path, None)?;
                touched.push(write_all(root, &path, &files_in(&folder)?)?);
                list(
                    root,
                    Kind::Plugin,
                    plugin,
                    &path,
                    &contents::description(Kind::Plugin, &folder),
                )?;
            }
        }
        let on_touched = |words: &[&str]| {
            git(root, words.iter().copied().chain(["--"]).chain(touched.iter().map(String::as_str)))
        };
        on_touched(&["add"])?;
        if on_touched(&["status", "--porcelain"])?.is_empty() {
            return Ok(vec![format!("{name} has no changes to publish")]);
        }
        on_touched(&[
            "commit",
            "--quiet",
            "-m",
            message.unwrap_or(&format!("Publish the pack {name}")),
        ])?;
        if !is_working_copy {
            git(root, ["push", "--quiet", "origin", "HEAD"])?;
        }

        // What is installed now is what was published.
        let published = contents::read(Kind::Pack, &name, &inside(root, path)?)?;
        let mut transaction = Transaction::new(&self.home, true);
        let record = transaction.replace(
            Kind::Pack,
            before.as_ref(),
            Record::new(offer.clone(), Some(git(root, ["rev-parse", "HEAD"])?)),
            published.files,
        )?;
        transaction.commit(|| Ok(()))?;
        Ok(vec![format!("Published {name} to {repo} ({})", record.version())])
    }

    /// The pack's folder, with the copies that are in use in place of its own.
    fn gather(&self, name: &str) -> Result<(Files, Pack)> {
        let folder = self.folder_of(Kind::Pack, name);
        let mut files = files_in(&folder)?;
        // A new pack needs only its manifest: the files that it lists are taken from the environment.
        let listed = yaml::parse_file(&folder.join(contents::PACK_FILE), &mut Vec::new())?;
        for node in ["agent_cards", "tool_cards", "files"]
            .iter()
            .filter_map(|key| listed.get("install")?.get(key))
            .flat_map(yaml::Node::items)
        {
            let path: String = crate::environment::fields::FromNode::from_node(node)?;
            if let (false, Ok(file)) =
                (files.contains_key(&path), contents::File::read(&inside(&self.home, &path)?))
            {
                files.extend(
                    (!crate::environment::paths::CONFIG_NAMES.contains(&path.as_str()))
                        .then_some((path, file)),
                );
            }
        }
        let pack = Pack::read(&folder, &files)?;
        for (own, placed) in &pack.placed {
            files.extend(
                contents::File::read(&inside(&self.home, placed)?)
                    .ok()
                    .map(|file| (own.clone(), file)),
            );
        }
        Ok((files, pack))
    }

    fn refuse_to_overwrite(
        &self,
        root: &Path,
        path: &str,
        installed_from: Option<&str>,
    ) -> Result<()> {
        let path = if path.is_empty() { "." } else { path };
        let has_moved_on = installed_from.is_some_and(|commit| {
            git(root, ["diff", "--quiet", "--end-of-options", commit, "HEAD", "--", path]).is_err()
        });
        if !self.force
            && (has_moved_on || !git(root, ["status", "--porcelain", "--", path])?.is_empty())
        {
            return Err(Diagnostic::new(format!(
                "the repository has changes to {path} that this copy lacks"
            ))
            .help("update the pack first, or pass --force"));
        }
        Ok(())
    }
}

fn write_all(root: &Path, folder: &str, files: &Files) -> Result<String> {
    for (path, file) in files {
        let target = inside(&inside(root, folder)?, path)?;
        file.write(&target).map_err(|error| failed("write", &target, error))?;
    }
    Ok(if folder.is_empty() { "." } else { folder }.into())
}

/// Adds an entry to the repository's marketplace, and returns that file's name.
fn list(root: &Path, kind: Kind, name: &str, path: &str, description: &str) -> Result<String> {
    let file_name =
        MARKET_FILES.into_iter().find(|name| root.join(name).exists()).unwrap_or(MARKET_FILES[0]);
    let file = inside(root, file_name)?;
    let text = if file.exists() { yaml::read_text(&file)? } else { "{}".into() };
    let mut listing =
        Value::Object(serde_json::from_str(&text).map_err(|error| failed("read", &file, error))?);
    let mut entries = listing[list_key(kind)].as_array().cloned().unwrap_or_default();
    if !entries.iter().any(|entry| entry["name"] == name) {
        entries.push(
            json!({"name": name, "description": description, "repo_url": ".", "repo_path": path}),
        );
        listing[list_key(kind)] = entries.into();
        std::fs::write(&file, format!("{listing:#}\n"))
            .map_err(|error| failed("write", &file, error))?;
    }
    Ok(file_name.into())
}
