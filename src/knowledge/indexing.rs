//! Brings a card's index up to date with its documents, reading only those that changed.

use std::path::PathBuf;

use anyhow::{Context, Result};

use super::Knowledge;
use super::database::BackgroundDatabase;
use super::documents::Listing;
use super::index::{self, FileUpdate, Index};
use super::models::Progress;
use super::skipped;
use crate::session::Digest;

/// An interrupted first run keeps each transaction that it finished.
const FILES_PER_TRANSACTION: usize = 32;

/// An index that is up to date.
pub struct Indexed {
    pub(super) knowledge: Knowledge,
    pub(super) index: BackgroundDatabase<Index>,
    /// How many documents there are.
    pub files: usize,
    /// How many of them were new or had changed.
    pub changed: usize,
    listing_warnings: Vec<String>,
}

impl Indexed {
    /// What a search cannot find, or may have misread. The files that are no documents share a line.
    pub async fn warnings(&self) -> Result<Vec<String>> {
        let mut warnings = self.document_warnings().await?;
        warnings.extend(self.summary_of_skipped().await?);
        Ok(warnings)
    }

    /// Like [`Self::warnings`], but with a line for each skipped file.
    pub async fn every_warning(&self) -> Result<Vec<String>> {
        let mut warnings = self.document_warnings().await?;
        let skipped = self.index.run(|index| index.skipped_files()).await?;
        warnings.extend(skipped.iter().map(|file| file.warning()));
        Ok(warnings)
    }

    /// The warnings in one line: the first, and a count of the rest.
    pub async fn brief_warning(&self) -> Result<Option<String>> {
        let warnings = self.warnings().await?;
        Ok(match &warnings[..] {
            [] => None,
            [only] => Some(only.clone()),
            [first, rest @ ..] => {
                Some(format!("{first} (`fa knowledge index` lists {} more)", rest.len()))
            }
        })
    }

    async fn document_warnings(&self) -> Result<Vec<String>> {
        let mut warnings = self.listing_warnings.clone();
        warnings.extend(self.index.run(|index| index.warnings()).await?);
        Ok(warnings)
    }

    async fn summary_of_skipped(&self) -> Result<Option<String>> {
        Ok(skipped::summary(&self.index.run(|index| index.skipped_files()).await?))
    }
}

impl Knowledge {
    /// Opens the index, and updates it on another thread.
    pub async fn indexed(&self, progress: Progress<'_>) -> Result<Indexed> {
        let knowledge = self.clone();
        let (sender, mut reports) = tokio::sync::mpsc::unbounded_channel();
        let work = tokio::task::spawn_blocking(move || {
            knowledge.update_index(|done, total| {
                // Nobody listens once the search is cancelled.
                sender.send(format!("indexing {done}/{total} files")).ok();
            })
        });
        while let Some(text) = reports.recv().await {
            progress(&text);
        }
        work.await?.context(
            "cannot update the search index (the environment's `knowledge-index` folder is safe to delete)",
        )
    }

    /// `report` is told how many changed files are done, and how many there are.
    fn update_index(self, report: impl Fn(usize, usize)) -> Result<Indexed> {
        let mut index = Index::open(self.index_file().as_deref())?;
        let mut indexed_stamps = index.stamps()?;
        let Listing { documents, warnings } = self.list_documents();
        let mut changed = Vec::new();
        for (name, document) in &documents {
            if indexed_stamps.remove(name).as_ref() != Some(&document.stamp) {
                changed.push((name, document));
            }
        }
        // The files that are left no longer exist.
        index.remove(indexed_stamps.keys())?;

        for (number, group) in changed.chunks(FILES_PER_TRANSACTION).enumerate() {
            report(number * FILES_PER_TRANSACTION, changed.len());
            let updates = group.iter().map(|(name, document)| FileUpdate {
                name,
                stamp: &document.stamp,
                content: self.read_document(document),
            });
            index.replace(updates.collect())?;
        }
        Ok(Indexed {
            knowledge: self,
            index: BackgroundDatabase::new(index),
            files: documents.len(),
            changed: changed.len(),
            listing_warnings: warnings,
        })
    }

    /// Cards with the same sources and denials share an index. `None` keeps it in memory.
    fn index_file(&self) -> Option<PathBuf> {
        let mut name = Digest::of(index::SCHEMA);
        for source in &self.sources {
            name = name.then(&*source.root.to_string_lossy()).then(source.pattern());
        }
        for pattern in &self.denials.patterns {
            name = name.then(pattern);
        }
        Some(self.index_folder()?.join(format!("{name}.sqlite")))
    }
}
