//! Finds and reads the documents that a card's `knowledge` names.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::passages::{self, Extracted};
use super::settings::Knowledge;
use crate::environment::knowledge::KnowledgeSource;
use crate::environment::paths::{CONFIG_NAMES, real_path};
use crate::environment::short_path;
use crate::os;

pub(super) struct Document {
    pub path: PathBuf,
    /// Changes whenever the file does.
    pub stamp: String,
    /// The card names this very file, and not only a folder or a glob that has it.
    pub is_named: bool,
}

#[derive(Default)]
pub(super) struct Listing {
    /// By the name under which each is cited.
    pub documents: BTreeMap<String, Document>,
    /// What went wrong in looking for them.
    pub warnings: Vec<String>,
}

impl Knowledge {
    /// Where indexes and vectors are kept. `None` without an environment.
    pub(super) fn index_folder(&self) -> Option<PathBuf> {
        self.paths.in_home("knowledge-index")
    }

    pub(super) fn list_documents(&self) -> Listing {
        let config_files = self.paths.config.iter().chain(&self.paths.secrets);
        let config_files: Vec<_> = config_files.map(|file| real_path(file)).collect();
        let mut listing = Listing::default();
        for source in &self.sources {
            self.list_source(source, &config_files, &mut listing);
        }
        listing
    }

    fn list_source(
        &self,
        source: &KnowledgeSource,
        config_files: &[PathBuf],
        listing: &mut Listing,
    ) {
        let Listing { documents, warnings } = listing;
        let mut is_empty = true;
        // A folder that the card names is wanted even if a .gitignore above it leaves it out.
        let mut walk = ignore::WalkBuilder::new(&source.root);
        for entry in walk.parents(false).require_git(false).git_global(false).build() {
            let entry = match entry {
                Ok(entry) => entry,
                Err(error) => {
                    warnings.push(format!("some documents are left out: {error}"));
                    continue;
                }
            };
            let path = entry.path();
            let is_link = entry.depth() > 0 && entry.path_is_symlink();
            if is_link && (source.includes(path) || path.is_dir()) {
                warnings.push(format!("{} is left out: it is a link", short_path(path).display()));
            }
            let Ok(metadata) = entry.metadata() else { continue };
            if metadata.is_file()
                && source.includes(path)
                && !may_hold_keys(path, config_files)
                && !self.denials.contains(path)
            {
                let name = path.strip_prefix(&self.paths.workspace).unwrap_or(path);
                let document = documents.entry(name.display().to_string()).or_insert(Document {
                    path: path.into(),
                    stamp: os::files::stamp(&metadata),
                    is_named: false,
                });
                document.is_named |= entry.depth() == 0;
                is_empty = false;
            }
        }
        if is_empty {
            let named = source.root.join(source.pattern());
            warnings
                .push(format!("`knowledge` finds no document in {}", short_path(&named).display()));
        }
    }

    /// The document's passages, with credentials masked.
    pub(super) fn read_document(&self, document: &Document) -> Result<Extracted> {
        // A fault in a library that reads one odd file must not stop every search.
        let outcome =
            std::panic::catch_unwind(|| passages::extract(&document.path, document.is_named));
        let mut extracted = outcome.ok().context("its reader failed on it")??;
        extracted.title = self.secrets.mask(&extracted.title).into_owned();
        for passage in &mut extracted.passages {
            passage.text = self.secrets.mask(&passage.text).into_owned();
            passage.heading = self.secrets.mask(&passage.heading).into_owned();
            passage.headings = self.secrets.mask(&passage.headings).into_owned();
        }
        Ok(extracted)
    }
}

fn may_hold_keys(path: &Path, config_files: &[PathBuf]) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    name.contains(".secrets.")
        || name.starts_with(".env")
        || CONFIG_NAMES.contains(&&*name)
        || config_files.iter().any(|file| file == path)
}
