//! The tool list cache: each server's tools and instructions from its last start, so that a run
//! need not wait for it. The manual calls these *remembered tools*.
//!
//! The files are in the user's cache folder, named by a digest of the server's definition. Losing
//! one only costs a wait, so errors are ignored.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::ToolInfo;
use super::context::ClientContext;
use crate::environment::paths;
use crate::environment::server::ServerSpec;
use crate::os;
use crate::session::{Digest, Secrets};

/// Older files are deleted. A definition that holds a token gets a new file whenever that changes.
const MAX_AGE: Duration = Duration::from_secs(30 * 86_400);

/// A server's tools and instructions: all that a model is told of it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct ServerManifest {
    pub tools: Arc<[ToolInfo]>,
    pub instructions: Option<String>,
}

/// Where one server's [`ServerManifest`] is kept.
pub(super) struct CacheFile(PathBuf);

impl CacheFile {
    /// `None` with `--no-home`, which writes nothing.
    pub fn of(spec: &ServerSpec, context: &ClientContext) -> Option<Self> {
        context.home.as_ref()?;
        let key = Digest::of(format!("{:?} {:?}", context.workspace, spec.settings));
        Some(Self(paths::user_cache("mcp-servers")?.join(format!("{key}.json"))))
    }

    pub async fn read(self) -> Option<ServerManifest> {
        os::off_thread(move || serde_json::from_slice(&std::fs::read(self.0).ok()?).ok()).await
    }

    /// An offer that quotes one of the server's credentials is not kept.
    pub async fn write(self, offer: &ServerManifest, spec: &ServerSpec) {
        let json = serde_json::json!(offer).to_string();
        let mut secrets = Secrets::default();
        secrets.extend(spec.secrets());
        if secrets.mask_json(json.clone()) == json {
            os::off_thread(move || replace_if_changed(&self.0, &json).ok()).await;
        }
    }

    pub async fn remove(self) {
        os::off_thread(move || std::fs::remove_file(self.0).ok()).await;
    }
}

fn replace_if_changed(file: &Path, json: &str) -> io::Result<()> {
    if std::fs::read(file).is_ok_and(|old| old == json.as_bytes()) {
        return Ok(());
    }
    let folder = file.parent().ok_or(io::ErrorKind::NotFound)?;
    os::files::create_private_folder(folder)?;
    let mut draft = tempfile::NamedTempFile::new_in(folder)?;
    draft.write_all(json.as_bytes())?;
    draft.persist(file)?;
    for entry in folder.read_dir()? {
        let entry = entry?;
        if entry.metadata()?.modified()?.elapsed().is_ok_and(|age| age > MAX_AGE) {
            std::fs::remove_file(entry.path())?;
        }
    }
    Ok(())
}
