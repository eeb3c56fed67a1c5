//! The user's saved answers to the trust question, one file for each workspace.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::privilege::{Privilege, digest};
use super::safeguards::{Safeguard, Safeguards};
use crate::environment::paths;
use crate::os;

/// A workspace's entry in the user's data folder. This is a stored format. It holds digests, as a
/// command may hold a key.
#[derive(Default, Serialize, Deserialize)]
pub struct TrustRecord {
    pub workspace: PathBuf,
    /// The digests of the privileges that the user has agreed to.
    pub trusted: BTreeSet<String>,
    pub declined: bool,
    /// For each environment that the user has run the workspace with.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub safeguards: BTreeMap<String, BTreeSet<Safeguard>>,
}

impl TrustRecord {
    fn file(workspace: &Path) -> Option<PathBuf> {
        let name = format!("{:.32}.json", digest(workspace.as_os_str().as_encoded_bytes()));
        Some(paths::user_data("trust")?.join(name))
    }

    pub fn read(workspace: &Path) -> Self {
        let bytes = Self::file(workspace).and_then(|file| std::fs::read(file).ok());
        let Some(bytes) = bytes else { return Self::default() };
        // A damaged entry may have been a refusal.
        serde_json::from_slice(&bytes).unwrap_or(Self { declined: true, ..Self::default() })
    }

    pub fn save(mut self, workspace: &Path) -> io::Result<()> {
        let file = Self::file(workspace)
            .ok_or_else(|| io::Error::other("there is no home folder to keep the answer in"))?;
        os::files::create_private_folder(file.parent().unwrap_or(&file))?;
        self.workspace = workspace.to_string_lossy().as_ref().into();
        os::replace::replace_file(&file, &serde_json::to_vec_pretty(&self)?)
    }

    /// The recorded safeguards that are no longer in force, as items of the trust question.
    pub fn losses(&self, now: &Safeguards) -> Vec<Privilege> {
        let known = self.safeguards.get(&now.environment_id).into_iter().flatten();
        let lost = known.filter(|safeguard| now.has_lost(safeguard));
        lost.map(|safeguard| Privilege::of_loss(&safeguard.description)).collect()
    }
}
