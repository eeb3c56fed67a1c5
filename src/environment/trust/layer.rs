//! Who wrote a setting: the user, a pack or the project.

use std::path::Path;

use serde_json::Value;

use crate::environment::Location;
use crate::environment::paths::{self, Paths};

#[derive(PartialEq)]
pub enum Layer {
    /// The user's own config, variables and flags, and a program's cards.
    User,
    /// With the pack's name.
    Pack(String),
    /// The project's config and its own cards.
    Project,
}

impl Layer {
    pub fn of(location: &Location, paths: &Paths) -> Self {
        let file = match location.file() {
            Some(file) if !is_set_by_user(location) => file,
            _ => return Self::User,
        };
        match paths.home.as_deref().and_then(|home| pack_of(file, home)) {
            Some(pack) => Self::Pack(pack),
            None => Self::Project,
        }
    }
}

/// Whether the setting comes from the user's own config, a variable or a flag.
pub fn is_set_by_user(location: &Location) -> bool {
    location.file().is_none_or(paths::is_user_settings)
}

/// A pack has a folder of its own, and its install record lists the cards that it put elsewhere.
fn pack_of(file: &Path, home: &Path) -> Option<String> {
    let inside = file.strip_prefix(home).ok()?;
    if let Ok(in_packs) = inside.strip_prefix("card-packs") {
        return Some(in_packs.iter().next()?.to_string_lossy().into());
    }
    let lists_it = |record: &Path| {
        let Ok(bytes) = std::fs::read(record) else { return false };
        let Ok(record) = serde_json::from_slice::<Value>(&bytes) else { return false };
        inside.to_str().is_some_and(|path| record["files"].get(path).is_some())
    };
    let records = paths::list(&home.join("installed/card-packs")).ok()?;
    let record = records.iter().find(|record| lists_it(record))?;
    Some(record.file_stem()?.to_string_lossy().into())
}
