//! Fetches sources with the user's own `git`, and so with their credentials and settings.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde::{Deserialize, Serialize};
use tempfile::TempDir;

use super::error::{Result, failed};
use super::safe_join::safe_join;
use crate::environment::Diagnostic;
use crate::os;

/// Where a package's files come from. Install records store it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PackageSource {
    /// A git URL, or a folder.
    pub repo: String,
    #[serde(rename = "ref")]
    pub reference: Option<String>,
    pub path: String,
}

impl PackageSource {
    pub fn is_local(&self) -> bool {
        Path::new(&self.repo).is_dir()
    }

    /// Whether git must fetch it: it is a URL, a working copy or a bare repository.
    pub fn is_repository(&self) -> bool {
        !self.is_local()
            || [".git", "HEAD"].iter().any(|name| Path::new(&self.repo).join(name).exists())
    }
}

/// Runs git in `folder`, and returns what it printed.
pub fn git<S: AsRef<OsStr>>(
    folder: &Path,
    arguments: impl IntoIterator<Item = S>,
) -> Result<String> {
    let mut command = Command::new("git");
    // `ext::` would let a registry name a command to run.
    command
        .args(["-c", "protocol.ext.allow=never", "-C"])
        .arg(folder)
        .args(arguments)
        .env("GIT_TERMINAL_PROMPT", "0");
    // At a shell, ssh may ask for a passphrase. At fa's prompt the two would fight for the keys.
    if os::terminal::is_in_raw_mode() {
        os::terminal::detach(&mut command);
    }
    let output = command
        .env_remove("GIT_DIR")
        .env_remove("GIT_WORK_TREE")
        .env_remove("GIT_INDEX_FILE")
        .stdin(Stdio::null())
        .output();
    let output = output
        .map_err(|error| Diagnostic::new(format!("cannot run git: {error}")).help("install git"))?;
    if !output.status.success() {
        let stderr = String::from_utf8_lossy(&output.stderr);
        return Err(Diagnostic::new(format!("git failed: {}", stderr.trim())));
    }
    Ok(String::from_utf8_lossy(&output.stdout).trim().into())
}

/// Fetches each repository once, into a temporary folder that lasts as long as this does.
pub struct Checkouts {
    /// By repository and ref.
    fetched: HashMap<(String, Option<String>), Checkout>,
    pub progress: Box<dyn Fn(String) + Send>,
}

struct Checkout {
    folder: TempDir,
    commit: String,
}

impl Checkouts {
    pub fn new(progress: Box<dyn Fn(String) + Send>) -> Self {
        Self { fetched: HashMap::new(), progress }
    }

    /// Where the source's path is on disk, and its commit unless it is a plain folder.
    pub fn folder(&mut self, source: &PackageSource) -> Result<(PathBuf, Option<String>)> {
        let key = (source.repo.clone(), source.reference.clone());
        if source.is_repository() && !self.fetched.contains_key(&key) {
            (self.progress)(format!("fetching {}", source.repo));
            self.fetched.insert(key.clone(), fetch(source)?);
        }
        match self.fetched.get(&key) {
            Some(Checkout { folder, commit }) => {
                Ok((safe_join(folder.path(), &source.path)?, Some(commit.clone())))
            }
            None => Ok((safe_join(Path::new(&source.repo), &source.path)?, None)),
        }
    }
}

fn fetch(PackageSource { repo, reference, .. }: &PackageSource) -> Result<Checkout> {
    let folder =
        tempfile::tempdir().map_err(|error| failed("write to", &std::env::temp_dir(), error))?;
    git(folder.path(), ["init", "--quiet"])?;
    let fetched = git(
        folder.path(),
        ["fetch", "--quiet", "--depth", "1", "--", repo, reference.as_deref().unwrap_or("HEAD")],
    );
    fetched.map_err(|error| {
        error.help(format!("check that `git clone {repo}` works, and that the ref exists"))
    })?;
    git(folder.path(), ["-c", "core.autocrlf=false", "checkout", "--quiet", "FETCH_HEAD"])?;
    let commit = git(folder.path(), ["rev-parse", "HEAD"])?;
    Ok(Checkout { folder, commit })
}
