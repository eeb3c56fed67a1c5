//! Whether a file system is case-insensitive.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// Whether any name on the way to `path` finds the same file in the other case, as it does by
/// default on macOS. `path` itself need not exist.
pub fn is_ignored_in(path: &Path) -> bool {
    path.ancestors().any(has_twin_in_other_case)
}

fn has_twin_in_other_case(path: &Path) -> bool {
    let Some(name) = path.file_name().and_then(|name| name.to_str()) else { return false };
    let mut twin = name.to_ascii_uppercase();
    if twin == name {
        twin = name.to_ascii_lowercase();
    }
    if twin == name {
        return false;
    }
    match (path.symlink_metadata(), path.with_file_name(twin).symlink_metadata()) {
        (Ok(one), Ok(other)) => one.dev() == other.dev() && one.ino() == other.ino(),
        _ => false,
    }
}
