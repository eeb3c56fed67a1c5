//! Semantic search: embeds the passages that are new, and finds those nearest to a query.

use std::fs::{File, TryLockError};
use std::path::PathBuf;
use std::sync::Mutex;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures::future::join_all;

use super::Indexed;
use super::blocks::Block;
use super::database::BackgroundDatabase;
use super::index::{PassageId, TextHash};
use super::models::{Embedded, Embedder, Progress};
use super::vectors::{Vector, VectorStore};
use crate::Locked;
use crate::session::Digest;
use crate::text::count;

/// A fixed text whose vector tells whether a model's name still stands for the same model. A change
/// here would have everything embedded again.
const PROBE: &str = "A heron stood in the shallow river, and 12 boats went by.";
const BATCH_SIZE: usize = 32;
const CONCURRENT_BATCHES: usize = 4;
/// Every model takes a text this short, so its refusal has another reason.
const SHORT_TEXT_BYTES: usize = 200;
/// How many passages that the sketches put forward are compared by their full vectors. In an index
/// of no more than this, the search is exact.
const RESCORED_CANDIDATES: usize = 2000;

/// What bringing the vectors up to date took.
#[derive(Clone, Copy, Default)]
pub struct EmbeddingStats {
    pub embedded: usize,
    /// The model would not take these, so only keywords find them.
    pub refused: usize,
    pub tokens: u64,
}

impl EmbeddingStats {
    pub fn warning(&self) -> Option<String> {
        if self.refused == 0 {
            return None;
        }
        let refused = count(self.refused, "passage");
        Some(format!("the embedding model refused {refused}, which only keywords will find"))
    }
}

/// One search's use of an embedding model and its vectors.
pub struct SemanticSearch<'a> {
    indexed: &'a Indexed,
    embedder: &'a dyn Embedder,
    progress: Progress<'a>,
    file: PathBuf,
    vectors: BackgroundDatabase<VectorStore>,
    dimensions: usize,
    /// What the index calls this model's vectors.
    space: String,
    query: Option<Vector>,
    stats: Mutex<EmbeddingStats>,
}

impl<'a> SemanticSearch<'a> {
    /// Makes one request, for the probe and the query.
    pub async fn open(
        indexed: &'a Indexed,
        embedder: &'a dyn Embedder,
        query: Option<&str>,
        progress: Progress<'a>,
    ) -> Result<Self> {
        let folder = indexed
            .knowledge
            .index_folder()
            .context("there is no environment to keep vectors in")?;
        let file = folder.join(file_name(embedder.id()));
        let Embedded { vectors, tokens } = embedder.embed(&[PROBE.into()], query, progress).await?;
        let (probe, rest) = vectors.split_first().context("the model sent no vector")?;
        let dimensions = probe.len();
        let probe = Vector::new(probe);
        let store_file = file.clone();
        let store =
            tokio::task::spawn_blocking(move || VectorStore::open(&store_file, &probe)).await??;
        Ok(Self {
            indexed,
            embedder,
            progress,
            file,
            space: store.space_name.clone(),
            vectors: BackgroundDatabase::new(store),
            dimensions,
            query: rest.first().map(|query| Vector::new(query)),
            stats: Mutex::new(EmbeddingStats { tokens, ..EmbeddingStats::default() }),
        })
    }

    /// Best first.
    pub async fn nearest(self, limit: usize) -> Result<Vec<PassageId>> {
        let query = self.query.context("the query has no vector")?;
        let space = self.space;
        let values = query.values();
        let rescored = RESCORED_CANDIDATES.max(limit);
        let index = &self.indexed.index;
        let candidates =
            index.run(move |index| index.approximate_nearest(&space, &values, rescored)).await?;
        self.vectors.run(move |vectors| vectors.nearest(&query, &candidates, limit)).await
    }

    /// Gives every passage a vector, and every block a sketch.
    pub async fn embed_missing(&self) -> Result<EmbeddingStats> {
        let mut is_complete = false;
        // Another search may change a block while this one embeds it.
        while !is_complete {
            let space = self.space.clone();
            let blocks =
                self.indexed.index.run(move |index| index.unsketched_blocks(&space)).await?;
            self.embed_blocks(&blocks).await?;
            is_complete = true;
            for block in blocks {
                is_complete &= self.sketch(block).await?;
            }
        }
        Ok(*self.stats.locked())
    }

    /// False if the block has changed since it was read.
    async fn sketch(&self, block: Block) -> Result<bool> {
        let passages = block.passages.clone();
        let dimensions = self.dimensions;
        let sketch = self.vectors.run(move |vectors| vectors.sketch(&passages, dimensions)).await?;
        let space = self.space.clone();
        self.indexed.index.run(move |index| index.save_sketch(&space, &block, &sketch)).await
    }

    /// Each answer is saved as it arrives, so a failure or an interruption loses none.
    async fn embed_blocks(&self, blocks: &[Block]) -> Result<()> {
        if !self.missing(blocks).await?.is_empty() {
            let _lock = self.lock_vectors().await?;
            // Whoever held the lock may have embedded some.
            let missing = self.missing(blocks).await?;
            for (number, round) in missing.chunks(BATCH_SIZE * CONCURRENT_BATCHES).enumerate() {
                let done = number * BATCH_SIZE * CONCURRENT_BATCHES;
                (self.progress)(&format!("embedding {done}/{} passages", missing.len()));
                let batches = round.chunks(BATCH_SIZE).map(|batch| self.embed(batch.to_vec()));
                join_all(batches).await.into_iter().collect::<Result<()>>()?;
            }
        }
        Ok(())
    }

    async fn missing(&self, blocks: &[Block]) -> Result<Vec<PassageId>> {
        let passages: Vec<_> = blocks.iter().flat_map(|block| &block.passages).copied().collect();
        self.vectors.run(move |vectors| vectors.missing(&passages)).await
    }

    /// Searches that run at once, in any process, would otherwise each pay for the same passages.
    async fn lock_vectors(&self) -> Result<File> {
        let lock = File::create(self.file.with_extension("lock"))?;
        let mut has_reported = false;
        loop {
            match lock.try_lock() {
                Ok(()) => return Ok(lock),
                Err(TryLockError::WouldBlock) => {}
                Err(error) => return Err(error.into()),
            }
            if !has_reported {
                (self.progress)("waiting for another search to finish embedding");
                has_reported = true;
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }

    /// Limits on a request differ and are not announced, so one that is refused is halved: first
    /// the batch, and then a lone passage's text.
    async fn embed(&self, batch: Vec<PassageId>) -> Result<()> {
        let mut batch = self.indexed.index.run(move |index| index.embedding_inputs(&batch)).await?;
        for (_, text) in &mut batch {
            *text = self.indexed.knowledge.secrets.mask(text).into_owned();
        }
        let mut pending = vec![batch];
        while let Some(mut batch) = pending.pop().filter(|batch| !batch.is_empty()) {
            let (hashes, texts): (Vec<_>, Vec<_>) = batch.iter().cloned().unzip();
            match self.embedder.embed(&texts, None, self.progress).await {
                Ok(embedded) => {
                    self.save(hashes, embedded).await?;
                    continue;
                }
                Err(error) if error.blames_input => {}
                Err(error) => return Err(error.into()),
            }
            match &mut batch[..] {
                [(_, text)] if text.len() > SHORT_TEXT_BYTES => {
                    text.truncate(text.floor_char_boundary(text.len() / 2));
                    pending.push(batch);
                }
                [(hash, _)] => self.mark_refused(*hash).await?,
                _ => {
                    let second_half = batch.split_off(batch.len() / 2);
                    pending.extend([second_half, batch]);
                }
            }
        }
        Ok(())
    }

    async fn save(&self, hashes: Vec<TextHash>, embedded: Embedded) -> Result<()> {
        ensure!(
            embedded.vectors.iter().all(|vector| vector.len() == self.dimensions),
            "the vectors of {} changed in size between two requests",
            self.embedder.id()
        );
        let vectors = embedded.vectors.iter().map(|vector| Vector::new(vector));
        let pairs = hashes.into_iter().zip(vectors).collect();
        self.vectors.run(|vectors| vectors.insert(pairs)).await?;
        let mut stats = self.stats.locked();
        stats.embedded += embedded.vectors.len();
        stats.tokens += embedded.tokens;
        Ok(())
    }

    /// One passage must not hold up the rest for ever. It is to blame only if the probe still passes.
    async fn mark_refused(&self, hash: TextHash) -> Result<()> {
        self.embedder.embed(&[PROBE.into()], None, self.progress).await?;
        self.vectors.run(move |vectors| vectors.insert(vec![(hash, Vector::default())])).await?;
        self.stats.locked().refused += 1;
        Ok(())
    }
}

/// It shows the model's name, so that a person can delete the vectors of one that is out of use.
fn file_name(model: &str) -> String {
    let readable = model.replace(|letter: char| !letter.is_ascii_alphanumeric(), "-");
    format!("vectors-{readable:.80}-{:.8}.sqlite", Digest::of(model).to_string())
}
