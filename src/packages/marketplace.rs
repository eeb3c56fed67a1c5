//! Reads a registry's `marketplace.json`.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::contents;
use super::error::{Result, failed};
use super::git::{Checkouts, PackageSource};
use super::kind::PackageKind;
use super::safe_join::safe_join;
use crate::encoding;
use crate::environment::{Diagnostic, paths, yaml};

pub const MARKETPLACE_FILES: [&str; 2] = ["marketplace.json", ".claude-plugin/marketplace.json"];

/// A package's name becomes a folder's, so it must not be able to lead anywhere else.
pub const NAME_RULE: &str =
    "a name must start with a letter or a digit, and hold only those, dots, dashes and underscores";

/// What a registry lists of one kind of package.
#[derive(Default)]
pub struct Listing {
    pub entries: Vec<RegistryEntry>,
    /// The names that break [`NAME_RULE`].
    pub skipped: Vec<String>,
}

/// A package that can be installed. Install records store it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct RegistryEntry {
    pub name: String,
    #[serde(skip)]
    pub description: String,
    pub registry: String,
    pub source: PackageSource,
}

/// A parsed `marketplace.json`, and where it came from.
struct Marketplace {
    json: Value,
    /// The folder that the file is in, less any `.claude-plugin`.
    base: PackageSource,
    /// The same on disk, unless the file came alone over HTTP.
    folder: Option<PathBuf>,
}

/// Reads a registry, fetching it if it is not on this machine.
pub fn read(kind: PackageKind, registry: &str, checkouts: &mut Checkouts) -> Result<Listing> {
    let registry = canonical(registry);
    let marketplace = Marketplace::open(&registry, checkouts)?;
    let mut listing = Listing::default();
    for json in marketplace.json[kind.list_key()].as_array().into_iter().flatten() {
        let entries = match kind {
            PackageKind::Skill => marketplace.skills(json),
            PackageKind::Pack | PackageKind::Plugin => vec![marketplace.entry(json, json)],
        };
        for entry in entries {
            if is_safe_name(&entry.name) {
                listing.entries.push(RegistryEntry { registry: registry.clone(), ..entry });
            } else {
                listing.skipped.push(entry.name);
            }
        }
    }
    Ok(listing)
}

/// A local registry's absolute path, or a URL as it is.
pub fn canonical(registry: &str) -> String {
    match Path::new(registry).canonicalize() {
        Ok(path) => path.to_string_lossy().into_owned(),
        Err(_) => registry.into(),
    }
}

fn is_safe_name(name: &str) -> bool {
    name.starts_with(char::is_alphanumeric)
        && name.chars().all(|letter| letter.is_alphanumeric() || "._-".contains(letter))
}

/// Reads GitHub's URLs for a repository, a folder or a file in one; anything else is a git URL.
fn source_at(location: &str) -> PackageSource {
    let on_github = ["https://github.com/", "https://raw.githubusercontent.com/"]
        .iter()
        .find_map(|site| location.strip_prefix(site));
    match on_github.map(|rest| rest.trim_end_matches('/').split('/').collect::<Vec<_>>()).as_deref()
    {
        Some(
            [owner, name, "blob" | "tree" | "raw", reference, path @ ..]
            | [owner, name, "refs", "heads", reference, path @ ..]
            | [owner, name, reference, path @ ..],
        ) => PackageSource {
            repo: format!("https://github.com/{owner}/{name}"),
            reference: Some(reference.to_string()),
            path: path.join("/"),
        },
        _ => PackageSource { repo: location.into(), ..PackageSource::default() },
    }
}

/// Joins paths within a repository. An absolute `path` stays absolute, so that it is refused later.
fn join(base: &str, path: &str) -> String {
    let parts = base.split('/').chain(path.split('/'));
    let parts: Vec<_> = parts.filter(|part| !["", "."].contains(part)).collect();
    let root = if path.starts_with('/') { "/" } else { "" };
    format!("{root}{}", parts.join("/"))
}

/// The folder that a marketplace file's paths are relative to.
fn base_folder(file: &Path) -> PathBuf {
    let mut folders = file.ancestors().skip(1);
    folders.find(|folder| !folder.ends_with(".claude-plugin")).unwrap_or(Path::new("")).into()
}

impl Marketplace {
    fn open(registry: &str, checkouts: &mut Checkouts) -> Result<Self> {
        let parse = |text: &str| {
            serde_json::from_str(text).map_err(|error| {
                Diagnostic::new(format!("the registry {registry} is not valid JSON: {error}"))
            })
        };
        let path = Path::new(registry);
        let mut base = source_at(registry);
        if !path.exists() && !registry.contains(':') {
            let error = Diagnostic::new(format!("the registry {registry} does not exist"));
            return Err(error.help("give a marketplace.json, a folder with one, or a git URL"));
        }
        if registry.starts_with("http") && base.repo.ends_with(".json") {
            let fetched = tokio::runtime::Handle::current().block_on(crate::net::fetch(registry));
            let bytes = fetched.map_err(|why| failed("fetch", path, why))?;
            return Ok(Self { json: parse(&encoding::decode(&bytes))?, base, folder: None });
        }
        // A bare repository has no files to read until it is checked out.
        let is_readable_in_place = path.exists() && !path.join("HEAD").exists();
        let found = if is_readable_in_place { path.into() } else { checkouts.folder(&base)?.0 };
        let mut candidates = vec![found.clone()];
        candidates.extend(MARKETPLACE_FILES.map(|name| found.join(name)));
        let Some(file) = candidates.into_iter().find(|file| file.is_file()) else {
            return Err(Diagnostic::new(format!("{registry} has no marketplace.json")));
        };
        let folder = base_folder(&file);
        if is_readable_in_place {
            base.repo = folder.to_string_lossy().into();
        } else if found == file {
            base.path = base_folder(Path::new(&base.path)).to_string_lossy().into();
        }
        Ok(Self { json: parse(&yaml::read_text(&file)?)?, base, folder: Some(folder) })
    }

    /// `location` says where the files are. It is the entry itself, or its `source`.
    fn entry(&self, entry: &Value, location: &Value) -> RegistryEntry {
        let first = |keys: &[&str]| keys.iter().find_map(|key| location[key].as_str());
        let mut source = match first(&["repo_url", "repo", "url"]) {
            Some(repo) if location["source"] == "github" && !repo.contains(':') => {
                source_at(&format!("https://github.com/{repo}"))
            }
            Some(repo) if repo.contains(':') => source_at(repo),
            // Only a registry on this machine may point at other folders on it.
            Some(repo) if self.base.is_local() => PackageSource {
                repo: paths::real_path(&paths::resolve(Path::new(&self.base.repo), repo))
                    .to_string_lossy()
                    .into(),
                ..PackageSource::default()
            },
            relative => PackageSource {
                path: join(&self.base.path, relative.unwrap_or_default()),
                ..self.base.clone()
            },
        };
        source.path = join(
            &source.path,
            first(&["repo_path", "path"]).or(location.as_str()).unwrap_or_default(),
        );
        source.reference = first(&["repo_ref", "ref"]).map(Into::into).or(source.reference);
        let text = |key| entry[key].as_str().unwrap_or_default().to_owned();
        RegistryEntry {
            name: text("name"),
            description: text("description"),
            source,
            registry: String::new(),
        }
    }

    /// The skills of an entry, which is a bundle. Each of its paths is a skill, or a folder of them.
    fn skills(&self, entry: &Value) -> Vec<RegistryEntry> {
        let bundle = self.entry(entry, entry.get("source").unwrap_or(entry));
        let listed = match &entry["skills"] {
            Value::Array(paths) => paths.as_slice(),
            // With no `skills`, the bundle's own folder is searched.
            other => std::slice::from_ref(other),
        };
        let mut skills = Vec::new();
        for path in listed {
            let path = join(&bundle.source.path, path.as_str().unwrap_or_default());
            for path in self.skill_paths(&bundle, path) {
                skills.push(self.skill(&bundle, path));
            }
        }
        skills
    }

    /// The skills in `path` and in its `skills` folder, unless it is a skill itself or has none.
    fn skill_paths(&self, bundle: &RegistryEntry, path: String) -> Vec<String> {
        let is_skill = |path: &str| {
            self.on_disk(bundle, path).is_some_and(|folder| folder.join("SKILL.md").is_file())
        };
        if is_skill(&path) {
            return vec![path];
        }
        let mut found = Vec::new();
        for parent in [&path, &join(&path, "skills")] {
            let Some(folder) = self.on_disk(bundle, parent) else { continue };
            for child in paths::list(&folder).unwrap_or_default() {
                let Some(name) = child.file_name().and_then(|name| name.to_str()) else { continue };
                let child = join(parent, name);
                if is_skill(&child) {
                    found.push(child);
                }
            }
        }
        if found.is_empty() { vec![path] } else { found }
    }

    fn skill(&self, bundle: &RegistryEntry, path: String) -> RegistryEntry {
        let name = if path == bundle.source.path {
            &bundle.name
        } else {
            path.rsplit('/').next().unwrap_or(&path)
        };
        let description = match self.on_disk(bundle, &path) {
            Some(folder) => contents::description(PackageKind::Skill, &folder),
            None => bundle.description.clone(),
        };
        RegistryEntry {
            name: name.into(),
            description,
            source: PackageSource { path, ..bundle.source.clone() },
            registry: String::new(),
        }
    }

    /// Where a path of the bundle is on disk, if the bundle came along with the registry.
    fn on_disk(&self, bundle: &RegistryEntry, path: &str) -> Option<PathBuf> {
        if bundle.source.repo != self.base.repo {
            return None;
        }
        let relative = path.strip_prefix(&self.base.path)?.trim_start_matches('/');
        safe_join(self.folder.as_ref()?, relative).ok()
    }
}

#[test]
fn github_pages_name_a_repository_a_ref_and_a_path() {
    for url in [
        "https://github.com/o/r/blob/v1/a/marketplace.json",
        "https://raw.githubusercontent.com/o/r/v1/a/marketplace.json",
    ] {
        let PackageSource { repo, reference, path } = source_at(url);
        assert_eq!(
            (&*repo, reference.as_deref(), &*path),
            ("https://github.com/o/r", Some("v1"), "a/marketplace.json")
        );
    }
}
