//! Hybrid search from start to finish: keywords, embeddings, then the reranker.

use anyhow::Result;
use indexmap::IndexMap;

use super::index::{PassageId, SearchHit};
use super::models::{Embedder, Progress, Reranker, SearchModels};
use super::semantic::{EmbeddingStats, SemanticSearch};
use super::{Indexed, passages, query, ranking};

/// How many passages each kind of search puts forward, and how many the reranker reads.
const CANDIDATES: usize = 30;

/// What a search found.
#[derive(Default)]
pub struct SearchResults {
    /// Best first.
    pub passages: Vec<SearchHit>,
    /// A model that fails makes a search worse, but does not stop it.
    pub warnings: Vec<String>,
}

impl Indexed {
    /// Embeds the passages that have no vector yet. `None` without an embedding model.
    pub async fn embed(&self, progress: Progress<'_>) -> Result<Option<EmbeddingStats>> {
        let Some(embedder) = &self.knowledge.models.embedder else { return Ok(None) };
        let search = SemanticSearch::open(self, &**embedder, None, progress).await?;
        Ok(Some(search.embed_missing().await?))
    }

    /// How many different texts there are to embed.
    pub async fn distinct_passage_count(&self) -> Result<u32> {
        self.index.run(|index| index.distinct_passage_count()).await
    }

    /// The best `limit` passages for `text`.
    pub async fn search(
        &self,
        text: &str,
        limit: usize,
        progress: Progress<'_>,
    ) -> Result<SearchResults> {
        let SearchModels { embedder, reranker } = &self.knowledge.models;
        let secrets = &self.knowledge.secrets;
        let terms = query::terms(text);
        if terms.is_empty() {
            return Ok(SearchResults::default());
        }
        let candidates = limit.max(CANDIDATES);
        let matches = self.index.run(move |index| index.keyword_search(&terms, candidates)).await?;
        let mut ranked = ranking::diversify(matches);

        let sent_query: String = secrets.mask(text).chars().take(passages::SIZE.end).collect();
        let mut warnings = Vec::new();
        if let Some(embedder) = embedder {
            match self.semantic_search(&**embedder, &sent_query, candidates, progress).await {
                Ok((nearest, stats)) => {
                    ranked = ranking::fuse([nearest, ranked]);
                    warnings.extend(stats.warning());
                }
                Err(error) => warnings.push(format!("searched by keyword only: {error:#}")),
            }
        }
        let mut passages = self.index.run(move |index| index.passages(&ranked)).await?;
        if embedder.is_some() {
            passages = ranking::deduplicate(passages, candidates);
        }
        if let Some(reranker) = reranker
            && passages.len() > 1
            && let Err(error) = self.rerank(&**reranker, &sent_query, &mut passages, progress).await
        {
            warnings.push(format!("the passages are not reranked: {error:#}"));
        }
        passages.truncate(limit);
        let warnings = warnings.iter().map(|warning| secrets.mask(warning).into()).collect();
        Ok(SearchResults { passages, warnings })
    }

    async fn semantic_search(
        &self,
        embedder: &dyn Embedder,
        query: &str,
        limit: usize,
        progress: Progress<'_>,
    ) -> Result<(Vec<PassageId>, EmbeddingStats)> {
        let search = SemanticSearch::open(self, embedder, Some(query), progress).await?;
        let stats = search.embed_missing().await?;
        Ok((search.nearest(limit).await?, stats))
    }

    async fn rerank(
        &self,
        reranker: &dyn Reranker,
        query: &str,
        passages: &mut Vec<SearchHit>,
        progress: Progress<'_>,
    ) -> Result<()> {
        let masked = |found: &SearchHit| self.knowledge.secrets.mask(&found.text).into();
        let texts: Vec<String> = passages.iter().map(masked).collect();
        let order = reranker.rerank(query, &texts, progress).await?;
        // Passages that the reranker leaves out keep their order, after the rest.
        let mut unranked: IndexMap<_, _> = passages.drain(..).enumerate().collect();
        passages.extend(order.iter().filter_map(|position| unranked.shift_remove(position)));
        passages.extend(unranked.into_values());
        Ok(())
    }
}
