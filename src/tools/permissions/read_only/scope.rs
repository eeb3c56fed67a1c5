//! The files that a command may read without a question.

use std::path::Path;

use globset::{Glob, GlobSet, GlobSetBuilder};
use ignore::WalkBuilder;
use ignore::overrides::OverrideBuilder;

use super::flags::Argument;
use super::programs::{Read, Searched};
use crate::environment::paths::{Paths, real_path};
use crate::environment::secrets_file;
use crate::tools::command_line::plain::PlainWord;
use crate::tools::permissions::ReadDenials;

/// A search of more files than this asks, since checking them would keep the person waiting.
const MAX_SEARCHED: usize = 200_000;
const MAX_GLOB_MATCHES: usize = 10_000;

/// The workspace and the environment, less secret files and those that a rule restricts.
#[derive(Clone)]
pub struct ReadScope {
    paths: Paths,
    restricted: ReadDenials,
}

impl ReadScope {
    pub(in crate::tools::permissions) fn new(paths: Paths, restricted: ReadDenials) -> Self {
        Self { paths, restricted }
    }

    /// `path` is absolute, and is judged by where its links lead.
    pub(super) fn allows(&self, path: &Path) -> bool {
        // What these lead to depends on which process follows them.
        if path.starts_with("/proc") || path.starts_with("/dev") {
            return false;
        }
        let Ok(real) = self.paths.confine(path) else { return false };
        let secrets = self.paths.secrets.as_deref().map(real_path);
        !secrets_file::looks_secret(path) && self.allows_real(&real, secrets.as_deref())
    }

    fn allows_real(&self, real: &Path, secrets: Option<&Path>) -> bool {
        !secrets_file::looks_secret(real) && Some(real) != secrets && !self.restricted.hides(real)
    }

    /// Whether the PATH could find `program` in the workspace, where a model may have put it.
    pub(super) fn could_shadow(&self, program: &str, cwd: &Path) -> bool {
        let Some(search_path) = std::env::var_os("PATH") else { return true };
        let files =
            std::env::split_paths(&search_path).map(|folder| cwd.join(folder).join(program));
        files.filter(|file| file.is_file()).any(|file| {
            let folder = file.parent().unwrap_or(&file);
            self.paths.confine(folder).is_ok() || self.paths.confine(&file).is_ok()
        })
    }

    /// This may block.
    pub(super) fn allows_read(&self, read: &Read, cwd: &Path) -> bool {
        match read {
            Read::Shallow(path) => self.allows(&cwd.join(path)),
            Read::File(path) => self.allows(&cwd.join(path)) && !cwd.join(path).is_dir(),
            Read::Search(path, searched) => {
                let path = cwd.join(path);
                self.allows(&path) && (!path.is_dir() || self.allows_search(&path, searched))
            }
        }
    }

    /// Like the programs, it follows no link inside `folder`.
    fn allows_search(&self, folder: &Path, searched: &Searched) -> bool {
        let Some((walk, names)) = plan_walk(&real_path(folder), searched) else { return false };
        let secrets = self.paths.secrets.as_deref().map(real_path);
        for (seen, entry) in walk.build().enumerate() {
            if seen > MAX_SEARCHED {
                return false;
            }
            // The program cannot read it either.
            let Ok(entry) = entry else { continue };
            let is_file = entry.file_type().is_some_and(|kind| kind.is_file());
            if !is_file || !(names.is_empty() || names.is_match(entry.file_name())) {
                continue;
            }
            if !self.allows_real(entry.path(), secrets.as_deref()) {
                return false;
            }
        }
        true
    }

    /// The words with their globs expanded. `None` if one looks outside the scope. This may block.
    pub(super) fn expand(&self, words: &[PlainWord], cwd: &Path) -> Option<Vec<Argument>> {
        let mut arguments = Vec::new();
        for word in words {
            let matches =
                if word.wildcards.is_empty() { Vec::new() } else { self.matches(word, cwd)? };
            if matches.is_empty() {
                arguments.push(Argument::literal(&word.text));
            }
            arguments.extend(matches.into_iter().map(|text| Argument { text, is_from_glob: true }));
        }
        Some(arguments)
    }

    /// All that the shell would match, and perhaps more.
    fn matches(&self, word: &PlainWord, cwd: &Path) -> Option<Vec<String>> {
        let mut found = vec![String::new()];
        let mut start = 0;
        for component in word.text.split_inclusive('/') {
            let range = start..start + component.len();
            start = range.end;
            if !word.wildcards.iter().any(|at| range.contains(at)) {
                for path in &mut found {
                    path.push_str(component);
                }
                continue;
            }
            // In some shells, `.*` matches `..`.
            if component.starts_with('.') {
                return None;
            }
            let pattern = component.trim_end_matches('/');
            let slash = &component[pattern.len()..];
            let mut deeper = Vec::new();
            for path in &found {
                let names = self.names_in(&cwd.join(path))?;
                let matching = names.iter().filter(|name| is_match(pattern, name));
                deeper.extend(matching.map(|name| format!("{path}{name}{slash}")));
            }
            if deeper.len() > MAX_GLOB_MATCHES {
                return None;
            }
            found = deeper;
        }
        found.retain(|path| cwd.join(path).symlink_metadata().is_ok());
        Some(found)
    }

    /// Those that a wildcard can match, which are the ones that are not hidden.
    fn names_in(&self, folder: &Path) -> Option<Vec<String>> {
        if !self.allows(folder) {
            return None;
        }
        let mut names = Vec::new();
        for entry in folder.read_dir().into_iter().flatten() {
            names.push(entry.ok()?.file_name().into_string().ok()?);
        }
        names.retain(|name| !name.starts_with('.'));
        Some(names)
    }
}

/// A `?` is taken for a `*`, since how many bytes it matches depends on the locale.
fn is_match(pattern: &str, name: &str) -> bool {
    let parts: Vec<_> = pattern.split(['*', '?']).collect();
    let [first, middle @ .., last] = &parts[..] else { return pattern == name };
    let Some(mut rest) = name.strip_prefix(first) else { return false };
    for part in middle {
        let Some((_, after)) = rest.split_once(part) else { return false };
        rest = after;
    }
    rest.ends_with(last)
}

/// How to walk `folder`, and the names that count, unless all do.
fn plan_walk(folder: &Path, searched: &Searched) -> Option<(WalkBuilder, GlobSet)> {
    let mut walk = WalkBuilder::new(folder);
    let mut names = GlobSetBuilder::new();
    match searched {
        Searched::Named(globs) => {
            walk.standard_filters(false);
            // Beyond this form, grep's globs are not the same as these.
            let is_extension = |glob: &String| {
                glob.strip_prefix("*.").is_some_and(|rest| rest.chars().all(char::is_alphanumeric))
            };
            if globs.iter().all(is_extension) {
                for glob in globs {
                    names.add(Glob::new(glob).ok()?);
                }
            }
        }
        Searched::NotIgnored { globs, has_hidden } => {
            let mut overrides = OverrideBuilder::new(folder);
            for glob in globs {
                overrides.add(glob).ok()?;
            }
            walk.hidden(!has_hidden).add_custom_ignore_filename(".rgignore");
            walk.overrides(overrides.build().ok()?);
        }
    }
    Some((walk, names.build().ok()?))
}
