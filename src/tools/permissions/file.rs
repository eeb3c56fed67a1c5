//! The spellings by which a rule can name a file.

use std::path::{Path, PathBuf};

use crate::environment::paths::{self, real_path};
use crate::environment::policy::Glob;
use crate::knowledge::Exclusions;
use crate::os;

/// A real path, to be compared as its file system compares names.
pub(super) struct RealPath<'a> {
    path: &'a Path,
    workspace: &'a Path,
    /// If so, every spelling is given in lower case.
    pub ignores_case: bool,
}

impl<'a> RealPath<'a> {
    pub fn new(path: &'a Path, workspace: &'a Path) -> Self {
        Self { path, workspace, ignores_case: os::case::is_ignored_in(path) }
    }

    fn fold(&self, path: &Path) -> PathBuf {
        if self.ignores_case { path.to_string_lossy().to_lowercase().into() } else { path.into() }
    }

    pub fn is(&self, other: &Path) -> bool {
        self.fold(self.path) == self.fold(other)
    }

    pub fn is_in(&self, folder: &Path) -> bool {
        self.fold(self.path).starts_with(self.fold(folder))
    }

    /// The path with `prefix` in the place of `folder`, if it is in there.
    fn within(&self, folder: &Path, prefix: &str) -> Option<String> {
        let path = self.fold(self.path);
        let rest = path.strip_prefix(self.fold(folder)).ok()?;
        Some(format!("{}{}", self.fold(Path::new(prefix)).display(), rest.display()))
    }

    /// A pattern may be relative to the workspace, start with `~/`, or be absolute.
    pub fn spellings(&self) -> Vec<String> {
        let mut spellings = vec![self.fold(self.path).display().to_string()];
        spellings.extend(paths::user_home().and_then(|home| self.within(&real_path(&home), "~/")));
        spellings.extend(self.within(self.workspace, ""));
        spellings.extend(self.within(self.workspace, "./"));
        spellings
    }

    /// A pattern may name a link, and must then bind the file behind it.
    pub fn spelling_through_link(&self, glob: &Glob) -> Option<String> {
        let pattern = glob.pattern();
        let literal = match pattern.find(['*', '?', '[', '{']) {
            Some(wild) => &pattern[..pattern[..wild].rfind('/').map_or(0, |slash| slash + 1)],
            None => pattern,
        };
        self.within(&real_path(&paths::resolve(self.workspace, literal)), literal)
    }
}

/// The paths that an agent's `deny` rules keep it from reading.
#[derive(Clone, Default)]
pub struct ReadDenials {
    workspace: PathBuf,
    patterns: Vec<Glob>,
}

impl ReadDenials {
    pub(super) fn new(workspace: PathBuf, patterns: Vec<Glob>) -> Self {
        Self { workspace, patterns }
    }

    /// The patterns, as they were written.
    pub fn patterns(&self) -> impl Iterator<Item = &str> {
        self.patterns.iter().map(Glob::pattern)
    }

    /// Whether the text of the file at `path` must be kept from the model.
    pub fn hides(&self, path: &Path) -> bool {
        if self.patterns.is_empty() {
            return false;
        }
        let real = real_path(&self.workspace.join(path));
        let file = RealPath::new(&real, &self.workspace);
        let spellings = file.spellings();
        self.patterns.iter().any(|pattern| {
            let through_link = file.spelling_through_link(pattern);
            let pattern = if file.ignores_case { &pattern.in_lower_case() } else { pattern };
            spellings.iter().chain(&through_link).any(|spelling| pattern.matches(spelling))
        })
    }
}

impl From<ReadDenials> for Exclusions {
    fn from(denials: ReadDenials) -> Self {
        let patterns = denials.patterns().map(String::from).collect();
        Self::new(patterns, move |file| denials.hides(file))
    }
}
