//! Where the workspace, the environment and the user's own files are.
//!
//! The *workspace* is the folder that agents work in. The *home* is the environment's folder,
//! usually `.fast-agent` in the workspace; it is not the user's home folder.

use std::path::{Component, Path, PathBuf};

use directories::{BaseDirs, ProjectDirs};

use super::diagnostic::{Diagnostic, short_path};
use super::fields::FromNode;
use super::{Home, Options, yaml};

pub const HOME_FOLDER: &str = ".fast-agent";
pub const CONFIG_NAMES: [&str; 3] = ["fast-agent.yaml", "fastagent.config.yaml", "fast-agent.yml"];
const SECRETS_NAMES: [&str; 2] = ["fast-agent.secrets.yaml", "fastagent.secrets.yaml"];

/// The folders and files that an environment is read from.
#[derive(Clone, Debug)]
pub struct Paths {
    pub workspace: PathBuf,
    /// The environment's folder, which need not exist yet. `None` with `--no-home`.
    pub home: Option<PathBuf>,
    /// Whether the user chose the home, by a flag or a variable, rather than the folder's own
    /// config.
    pub is_home_given: bool,
    pub config: Option<PathBuf>,
    pub secrets: Option<PathBuf>,
}

/// A path that [`Paths::confine`] refused.
#[derive(Debug, thiserror::Error)]
#[error("{} is outside the workspace and the environment", .0.display())]
pub struct OutsideWorkspace(PathBuf);

impl From<OutsideWorkspace> for String {
    fn from(error: OutsideWorkspace) -> Self {
        error.to_string()
    }
}

impl Paths {
    pub fn find(options: &Options) -> Result<Self, Diagnostic> {
        let workspace = options.workspace.as_deref().unwrap_or(Path::new("."));
        let workspace = match workspace.canonicalize() {
            Ok(real) if real.is_dir() => real,
            _ => {
                let message = format!("the workspace {} is not a folder", workspace.display());
                return Err(Diagnostic::new(message).help("give --workspace a folder that exists"));
            }
        };
        let given = options.config.as_ref().map(|file| locate(&workspace, file));
        let from_variable = ["FAST_AGENT_HOME", "ENVIRONMENT_DIR"].into_iter().find_map(variable);
        // A config may name the home, and is then still the config if the home has none.
        let mut naming_config = None;
        let home = match (&options.home, &from_variable) {
            (Home::None, _) => None,
            (Home::At(folder), _) => Some(locate(&workspace, folder)),
            (Home::Find, Some(folder)) => Some(resolve(&workspace, folder)),
            (Home::Find, None) => {
                let usual = workspace.join(HOME_FOLDER);
                naming_config =
                    given.clone().or_else(|| first_file(&[&usual, &workspace], &CONFIG_NAMES));
                match naming_config.as_deref().and_then(home_named_in) {
                    Some(name) => Some(resolve(&workspace, name)),
                    None => Some(usual),
                }
            }
        };
        let folders: Vec<&Path> =
            home.iter().map(PathBuf::as_path).chain([workspace.as_path()]).collect();
        let beside_given = given.as_deref().and_then(Path::parent);
        let secret_folders: Vec<&Path> =
            beside_given.into_iter().chain(folders.iter().copied()).collect();
        let secrets = first_file(&secret_folders, &SECRETS_NAMES);
        let config = given.or_else(|| first_file(&folders, &CONFIG_NAMES)).or(naming_config);
        let is_home_given = options.home != Home::Find || from_variable.is_some();
        Ok(Self { workspace, home, is_home_given, config, secrets })
    }

    /// A path in the environment's folder, if there is one.
    pub fn in_home(&self, name: &str) -> Option<PathBuf> {
        self.home.as_ref().map(|home| home.join(name))
    }

    /// The real path of a file inside the workspace or the environment, after following links.
    pub fn confine(&self, path: &Path) -> Result<PathBuf, OutsideWorkspace> {
        let real = real_path(&resolve(&self.workspace, path));
        let inside_home =
            || self.home.as_deref().is_some_and(|home| real.starts_with(real_path(home)));
        if real.starts_with(&self.workspace) || inside_home() {
            return Ok(real);
        }
        Err(OutsideWorkspace(short_path(path).into()))
    }
}

/// Mistakes in the file are reported when it is read as the config.
fn home_named_in(config: &Path) -> Option<String> {
    let mut root = yaml::parse_file(config, &mut Vec::new()).ok()?;
    super::variables::expand(&mut root, &[]);
    String::from_node(root.get("home").or(root.get("environment_dir"))?).ok()
}

fn first_file(folders: &[&Path], names: &[&str]) -> Option<PathBuf> {
    let mut candidates =
        folders.iter().flat_map(|folder| names.iter().map(|name| folder.join(name)));
    candidates.find(|path| path.is_file())
}

/// A path from the command line: as the shell sees it if it is there, else in the workspace.
pub fn locate(workspace: &Path, path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| resolve(workspace, path))
}

/// Joins `path` to `base`, reading a leading `~` as the user's home folder.
pub fn resolve(base: &Path, path: impl AsRef<Path>) -> PathBuf {
    let path = path.as_ref();
    match path.strip_prefix("~").ok().and_then(|rest| Some(user_home()?.join(rest))) {
        Some(expanded) => expanded,
        None => base.join(path).components().collect(),
    }
}

/// Creates a folder that keeps itself out of git.
pub fn create_ignored_folder(folder: &Path) -> std::io::Result<()> {
    std::fs::create_dir_all(folder)?;
    let ignore = folder.join(".gitignore");
    if ignore.exists() { Ok(()) } else { std::fs::write(ignore, "*\n") }
}

/// Where an absolute path leads once links are followed, whether or not the file exists.
pub fn real_path(path: &Path) -> PathBuf {
    fn follow(path: &Path, links_left: &mut u32) -> PathBuf {
        let mut real = PathBuf::new();
        for component in path.components() {
            match component {
                Component::ParentDir => {
                    real.pop();
                }
                Component::CurDir => {}
                other => real.push(other),
            }
            if *links_left > 0
                && let Ok(target) = real.read_link()
            {
                *links_left -= 1;
                real.pop();
                real = follow(&real.join(target), links_left);
            }
        }
        real
    }
    // Linux's own limit, which ends a loop of links.
    follow(path, &mut 40)
}

/// The files and folders in `folder`, in order of name. A missing folder has none.
pub fn list(folder: &Path) -> Result<Vec<PathBuf>, Diagnostic> {
    let entries = match folder.read_dir().and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(entries) => entries,
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(Vec::new()),
        Err(error) => {
            return Err(Diagnostic::new(format!(
                "cannot read {}: {error}",
                short_path(folder).display()
            )));
        }
    };
    // Editors and macOS leave hidden companions beside the real files.
    let visible =
        entries.iter().filter(|entry| !entry.file_name().as_encoded_bytes().starts_with(b"."));
    let mut paths: Vec<_> = visible.map(|entry| entry.path()).collect();
    paths.sort_by(|a, b| a.as_os_str().cmp(b.as_os_str()));
    Ok(paths)
}

/// In any letter case.
pub fn has_extension(path: &Path, extensions: &[&str]) -> bool {
    path.extension()
        .is_some_and(|found| extensions.iter().any(|wanted| found.eq_ignore_ascii_case(wanted)))
}

/// The interpreter of the workspace's virtual environment, if it has one.
pub fn workspace_python(workspace: &Path) -> Option<PathBuf> {
    [".venv", "venv"]
        .iter()
        .map(|name| workspace.join(name).join("bin/python"))
        .find(|file| file.is_file())
}

/// An environment variable, unless it is empty.
pub fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

pub fn user_home() -> Option<PathBuf> {
    BaseDirs::new().map(|dirs| dirs.home_dir().into())
}

/// The user's own config, the weakest layer of every environment.
pub fn user_config() -> Option<PathBuf> {
    ProjectDirs::from("", "", "fa").map(|dirs| dirs.config_dir().join(CONFIG_NAMES[0]))
}

/// The keys that the user has saved for all projects, beside their own config.
pub fn user_secrets() -> Option<PathBuf> {
    Some(user_config()?.with_file_name(SECRETS_NAMES[0]))
}

/// The user's own config and secrets file, whether or not they exist. The second is laid over the first.
pub fn user_settings() -> Vec<PathBuf> {
    [user_config(), user_secrets()].into_iter().flatten().collect()
}

/// Whether `file` is one of [`user_settings`], whose contents need no trust.
pub fn is_user_settings(file: &Path) -> bool {
    user_settings().iter().any(|own| own == file)
}

/// Where fa keeps what must not live in a project: trust, approvals, input history.
pub fn user_data(name: &str) -> Option<PathBuf> {
    ProjectDirs::from("", "", "fa").map(|dirs| dirs.data_dir().join(name))
}

/// Where fa keeps what it can find out again.
pub fn user_cache(name: &str) -> Option<PathBuf> {
    ProjectDirs::from("", "", "fa").map(|dirs| dirs.cache_dir().join(name))
}
