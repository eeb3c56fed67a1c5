//! The files that hold keys: which they are, and keeping them out of git.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use ignore::gitignore::Gitignore;

use super::paths::{Paths, real_path};
use super::short_path;

const PATTERN: &str = "*.secrets.yaml";

/// Whether the file has a name under which keys are usually kept.
pub fn looks_secret(path: &Path) -> bool {
    const NAMES: [&str; 8] = [
        ".env",
        ".git-credentials",
        ".netrc",
        ".pypirc",
        "id_dsa",
        "id_ecdsa",
        "id_ed25519",
        "id_rsa",
    ];
    const SAMPLES: [&str; 4] = [".example", ".sample", ".template", ".dist"];
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    NAMES.contains(&name.as_str())
        || name.ends_with(".secrets.yaml")
        || name.ends_with(".key")
        || (name.ends_with(".pem") && !name.contains("cert"))
        || (name.starts_with(".env.") && !SAMPLES.iter().any(|sample| name.ends_with(sample)))
}

/// Has git ignore secrets files in the environment's folder, if that exists, and the one that is in
/// use, if it is in a repository. Returns a warning for each file that is left exposed.
pub fn keep_out_of_git(paths: &Paths) -> Vec<String> {
    let Some(home) = &paths.home else { return Vec::new() };
    let in_repository =
        |file: &PathBuf| file.ancestors().any(|folder| folder.join(".git").exists());
    let in_use = paths.secrets.clone().filter(in_repository);
    let mut warnings = Vec::new();
    for file in in_use.into_iter().chain([home.join("fast-agent.secrets.yaml")]) {
        let Some(folder) = file.parent().filter(|folder| folder.is_dir()) else { continue };
        let file = real_path(folder).join(file.file_name().unwrap_or_default());
        // A failure matters only once there are keys to expose.
        if has_no_ignore_rule(&file)
            && let Err(error) = ignore(&file)
            && file.exists()
        {
            warnings.push(format!(
                "git could commit {}, because fa cannot write a .gitignore beside it: {error}",
                short_path(&file).display()
            ));
        }
    }
    warnings
}

/// Adds the pattern to the `.gitignore` beside `file`.
fn ignore(file: &Path) -> io::Result<()> {
    let path = file.with_file_name(".gitignore");
    if path.is_symlink() {
        return Err(io::Error::other("it is a link, which git does not follow"));
    }
    let addition = match std::fs::read(&path) {
        Ok(text) if text.is_empty() || text.ends_with(b"\n") => format!("{PATTERN}\n"),
        Ok(_) => format!("\n{PATTERN}\n"),
        Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
        Err(_) if file.exists() => format!("{PATTERN}\n"),
        // With no keys yet, the new `.gitignore` ignores itself, so that a checkout stays clean.
        Err(_) => format!("{PATTERN}\n/.gitignore\n"),
    };
    std::fs::File::options().append(true).create(true).open(path)?.write_all(addition.as_bytes())
}

/// Whether no `.gitignore` speaks of `file`. One that says to commit it is the user's decision.
fn has_no_ignore_rule(file: &Path) -> bool {
    for folder in file.ancestors().skip(1) {
        let rules = folder.join(".gitignore");
        // A line that cannot be read ignores nothing, for git as well.
        if rules.is_file()
            && !Gitignore::new(rules).0.matched_path_or_any_parents(file, false).is_none()
        {
            return false;
        }
        if folder.join(".git").exists() {
            break;
        }
    }
    true
}
