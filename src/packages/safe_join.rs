//! Guards against path traversal by the paths in registries, manifests and install records.

use std::path::{Path, PathBuf};

use super::error::Result;
use crate::environment::Diagnostic;
use crate::environment::paths::real_path;

/// `root` joined with a path that someone else wrote, refused if it or a link leads elsewhere.
pub fn safe_join(root: &Path, relative: &str) -> Result<PathBuf> {
    let root = real_path(root);
    let path = real_path(&root.join(relative));
    match path.strip_prefix(&root) {
        Ok(within)
            if !Path::new(relative).is_absolute()
                && !within.iter().any(|name| name.eq_ignore_ascii_case(".git")) =>
        {
            Ok(path)
        }
        _ => Err(Diagnostic::new(format!(
            "the path {relative} leads outside its folder, so nothing was changed"
        ))),
    }
}
