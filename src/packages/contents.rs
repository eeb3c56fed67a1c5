//! Which files a pack, a plugin or a skill puts where.

use std::collections::BTreeMap;
use std::path::Path;

use super::error::{Result, failed};
use super::kind::PackageKind;
use super::safe_join::safe_join;
use crate::encoding::text_file::read_regular;
use crate::environment::fields::{Fields, FromNode, Problems};
use crate::environment::paths::CONFIG_NAMES;
use crate::environment::plugin::{PLUGIN_FILE, Plugin};
use crate::environment::skill::Skill;
use crate::environment::{Spanned, yaml};
use crate::os;

pub const PACK_FILE: &str = "card-pack.yaml";

/// Keyed by relative path.
pub type Files = BTreeMap<String, PackageFile>;

#[derive(Clone, PartialEq)]
pub struct PackageFile {
    pub bytes: Vec<u8>,
    pub executable: bool,
}

/// What installing one package comes to.
#[derive(Default)]
pub struct Contents {
    /// Relative to the environment.
    pub files: Files,
    /// The plugins that it requires.
    pub plugins: Vec<String>,
    /// Lines for the install's report.
    pub advice: Vec<String>,
}

/// What a pack's manifest, `card-pack.yaml`, says.
#[derive(Default)]
pub struct PackManifest {
    pub placed: Vec<PlacedFile>,
    /// The plugins that it requires.
    pub plugins: Vec<String>,
    advice: Vec<String>,
}

/// A file of a pack that is also copied out of the pack's folder, as a card is to `agent-cards`.
pub struct PlacedFile {
    /// Relative to the pack's folder.
    pub source: String,
    /// Relative to the environment.
    pub destination: String,
}

impl PackageFile {
    pub fn read(path: &Path) -> Result<Self> {
        let executable = os::files::is_executable(path);
        Ok(Self {
            bytes: read_regular(path).map_err(|error| failed("read", path, error))?,
            executable,
        })
    }

    pub fn read_if_present(path: &Path) -> Result<Option<Self>> {
        if path.exists() { Self::read(path).map(Some) } else { Ok(None) }
    }

    pub fn write(&self, path: &Path) -> std::io::Result<()> {
        if let Some(folder) = path.parent() {
            std::fs::create_dir_all(folder)?;
        }
        os::replace::replace_file(path, &self.bytes)?;
        os::files::set_executable(path, self.executable)
    }
}

/// Every file beneath `root`. A link is taken only if it leads to a file inside the folder.
pub fn files_in(root: &Path) -> Result<Files> {
    let mut files = Files::new();
    let mut pending = vec![String::new()];
    while let Some(prefix) = pending.pop() {
        let folder = root.join(&prefix);
        let entries = folder.read_dir().and_then(Iterator::collect::<std::io::Result<Vec<_>>>);
        for entry in entries.map_err(|error| failed("read", &folder, error))? {
            let name = entry.file_name().to_string_lossy().into_owned();
            if [".git", "__pycache__"].contains(&name.as_str()) {
                continue;
            }
            let path = format!("{prefix}{name}");
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                pending.push(format!("{path}/"));
            } else {
                let file = PackageFile::read(&safe_join(root, &path)?)?;
                files.insert(path, file);
            }
        }
    }
    Ok(files)
}

/// The package's own description, which is empty if it has none or cannot be read.
pub fn description(kind: PackageKind, folder: &Path) -> String {
    let described_in = |file| {
        let root = yaml::parse_file(&folder.join(file), &mut Vec::new()).ok()?;
        String::from_node(root.get("description")?).ok()
    };
    let found = match kind {
        PackageKind::Pack => described_in(PACK_FILE),
        PackageKind::Plugin => described_in(PLUGIN_FILE),
        PackageKind::Skill => {
            Skill::read(folder, &Problems::default()).map(|skill| skill.description)
        }
    };
    found.unwrap_or_default()
}

/// Reads and checks the package in `folder`.
pub fn read(kind: PackageKind, name: &str, folder: &Path) -> Result<Contents> {
    let own = files_in(folder)?;
    let problems = Problems::default();
    let mut pack = PackManifest::default();
    // A plugin or a skill is read only to find its mistakes.
    match kind {
        PackageKind::Pack => pack = PackManifest::read(folder, &own)?,
        PackageKind::Plugin => {
            Plugin::read(folder, &problems);
        }
        PackageKind::Skill => {
            Skill::read(folder, &problems);
        }
    }
    first_error(problems)?;
    let PackManifest { placed, plugins, advice } = pack;
    let mut files = Files::new();
    for PlacedFile { source, destination } in placed {
        files.insert(destination, own[&source].clone());
    }
    for (path, file) in own {
        files.insert(format!("{}/{name}/{path}", kind.folder()), file);
    }
    Ok(Contents { files, plugins, advice })
}

impl PackManifest {
    pub fn read(folder: &Path, files: &Files) -> Result<Self> {
        let root = yaml::parse_file(&folder.join(PACK_FILE), &mut Vec::new())?;
        let problems = Problems::default();
        let pack = Fields::read(&root, &problems, |fields| {
            fields.ignore_the_rest();
            if let Some(Spanned { value: 3_u64.., location }) = fields.get("schema_version") {
                problems.add(location.error("this pack needs a newer fa"));
            }
            let placed = fields.section("install", |install| read_placed(install, files));
            let mut advice = Vec::new();
            let plugins = fields.section("plugins", |plugins| {
                let required = plugins.or_default("required");
                advice.extend(recommend("plugins", plugins.or_default("recommended")));
                required
            });
            let references = fields.or_default("model_references_recommended");
            advice.extend(recommend("`model_references`", references));
            Self { placed, plugins, advice }
        });
        first_error(problems)?;
        Ok(pack)
    }
}

fn recommend(what: &str, names: Vec<String>) -> Option<String> {
    if names.is_empty() {
        return None;
    }
    Some(format!("It works best with these {what}: {}", names.join(", ")))
}

fn first_error(problems: Problems) -> Result<()> {
    let (errors, _warnings) = problems.split();
    match errors.into_iter().next() {
        Some(error) => Err(error),
        None => Ok(()),
    }
}

/// Reads a manifest's `install` section into [`PackManifest::placed`].
fn read_placed(install: &Fields, files: &Files) -> Vec<PlacedFile> {
    let lists =
        [("agent_cards", Some("agent-cards")), ("tool_cards", Some("tool-cards")), ("files", None)];
    let mut placed = Vec::new();
    for (key, folder) in lists {
        for path in install.or_default::<Vec<Spanned<String>>>(key) {
            placed.extend(install.problems.ok_or_record(place(&path, folder, files)).flatten());
        }
    }
    placed
}

/// `None` for the pack's config, which stays in the pack's folder as a layer.
fn place(
    Spanned { value, location }: &Spanned<String>,
    into: Option<&str>,
    files: &Files,
) -> Result<Option<PlacedFile>> {
    let path = value.trim_start_matches("./");
    if !files.contains_key(path) {
        return Err(location
            .error(format!("{value} is not a file inside the pack, so nothing was installed")));
    }
    let is_reserved =
        ["sessions/", "installed/", "card-packs/"].iter().any(|folder| path.starts_with(folder))
            || path.ends_with("secrets.yaml");
    let destination = match into {
        Some(folder) => format!("{folder}/{}", path.rsplit('/').next().unwrap_or(path)),
        None if CONFIG_NAMES.contains(&path) => return Ok(None),
        None if is_reserved => return Err(location.error(format!("a pack may not write {value}"))),
        None => path.into(),
    };
    Ok(Some(PlacedFile { source: path.into(), destination }))
}
