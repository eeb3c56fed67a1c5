//! Embedding and reranking models, which a knowledge search uses.

use std::sync::Arc;

use futures::future::BoxFuture;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::billing::{Bill, Received, RequestOutcome, RequestSize};
use super::catalogue::ModelInfo;
use super::payer::{Payer, Unmetered};
use super::provider::{Api, ProviderQuirk};
use super::resolved::{Backend, Remote};
use super::transport::Post;
use super::{ErrorKind, Model, Models, Overrides, transport};
use crate::environment::params::Params;
use crate::environment::{Deferred, Diagnostic, Spanned};
use crate::knowledge::models::{CallError, Embedded, Embedder, Progress, Reranker, SearchModels};
use crate::message::Usage;
use crate::text::count;

#[derive(Clone, Copy)]
enum SearchTask {
    Embed,
    Rerank,
}

impl SearchTask {
    fn verb(self) -> &'static str {
        match self {
            Self::Embed => "embed",
            Self::Rerank => "rerank",
        }
    }

    fn is_offered_by(self, remote: &Remote) -> bool {
        match self {
            Self::Embed => !remote.provider.has(ProviderQuirk::NoEmbeddings),
            Self::Rerank => matches!(remote.provider.api, Api::Chat | Api::Responses),
        }
    }

    fn why_unsuitable(self, model: &Model) -> Option<String> {
        let verb = self.verb();
        let Backend::Remote(remote) = &model.backend else {
            return Some(format!("{} is scripted, and cannot {verb}", model.id));
        };
        if !self.is_offered_by(remote) {
            return Some(format!("{} has no endpoint to {verb} with", remote.provider.name));
        }
        if ModelInfo::of(&model.name).is_some() {
            return Some(format!("{} is a chat model, and cannot {verb}", model.id));
        }
        None
    }

    fn advice(self) -> &'static str {
        match self {
            Self::Embed => {
                "name an embedding model, such as `openai.text-embedding-3-small`, \
                 `google.gemini-embedding-001`, or `generic.nomic-embed-text` for Ollama"
            }
            Self::Rerank => {
                "name an overlay with `provider: generic` whose `base_url` serves `/rerank`"
            }
        }
    }
}

impl Models {
    /// As with any model, a missing key is not an error until a request is made.
    pub fn for_search(&self) -> Result<SearchModels, Diagnostic> {
        self.for_search_paid_by(Arc::new(Unmetered))
    }

    /// The same models, with their requests charged to `payer`.
    pub fn for_search_paid_by(&self, payer: Arc<dyn Payer>) -> Result<SearchModels, Diagnostic> {
        let mut models = SearchModels { embedder: None, reranker: None };
        if let Some(model) = self.for_task(SearchTask::Embed)? {
            models.embedder = Some(Arc::new(SearchModel { model, payer: payer.clone() }));
        }
        if let Some(model) = self.for_task(SearchTask::Rerank)? {
            models.reranker = Some(Arc::new(SearchModel { model, payer }));
        }
        Ok(models)
    }

    /// Mistakes in `embedding_model` and `reranking_model`, and what this machine lacks for them.
    pub fn search_problems(&self) -> impl Iterator<Item = Diagnostic> {
        [SearchTask::Embed, SearchTask::Rerank]
            .into_iter()
            .filter_map(|task| self.search_problem(task))
    }

    fn search_problem(&self, task: SearchTask) -> Option<Diagnostic> {
        let model = match self.for_task(task) {
            Ok(model) => model?,
            Err(mistake) => return Some(mistake),
        };
        let Ok(Some(configured)) = self.configured(task) else { return None };
        let missing = model.ready().err()?;
        Some(missing.or_at(&configured.location).deferred())
    }

    /// The config's `embedding_model` or `reranking_model`.
    fn configured(&self, task: SearchTask) -> &Deferred<Option<Spanned<String>>> {
        match task {
            SearchTask::Embed => &self.settings.embedding_model,
            SearchTask::Rerank => &self.settings.reranking_model,
        }
    }

    fn for_task(&self, task: SearchTask) -> Result<Option<Arc<Model>>, Diagnostic> {
        let Some(configured) = self.configured(task).clone()? else { return Ok(None) };
        let model = self.resolve(&configured, &Overrides::default())?;
        if let Some(why) = task.why_unsuitable(&model) {
            return Err(configured.location.error(why).help(task.advice()));
        }
        let settings = Params { idle_timeout: None, ..model.own_params.clone() }.names();
        if let Some(setting) = settings.first() {
            let error =
                configured.location.error(format!("{} does not take `{setting}`", model.id));
            return Err(error.help("only `streaming_timeout` applies here"));
        }
        Ok(Some(model))
    }
}

/// A model that embeds or reranks, and who pays for that.
struct SearchModel {
    model: Arc<Model>,
    payer: Arc<dyn Payer>,
}

/// The part of any answer that says what it used.
#[derive(Default, Deserialize)]
struct ReportedUsage {
    #[serde(default, alias = "usageMetadata")]
    usage: Value,
}

impl SearchModel {
    /// Returns the answer, and the tokens that the provider counted: 0 if it does not say.
    async fn send<T: DeserializeOwned>(
        &self,
        task: SearchTask,
        request: Post,
        progress: Progress<'_>,
    ) -> Result<(T, u64), CallError> {
        let Backend::Remote(remote) = &self.model.backend else {
            return Err(self.failure(task, "it is scripted"));
        };
        let posted = transport::post(&self.model, remote, &request, &*self.payer, progress).await;
        let (answer, reservation) = posted.map_err(|error| {
            let blames_input =
                error.kind.blames_request() || error.kind == ErrorKind::UnreadableMedia;
            CallError { blames_input, ..self.failure(task, &error.message) }
        })?;
        // An answer that cannot be read is reported below, once it has been paid for.
        let ReportedUsage { usage } = serde_json::from_slice(&answer).unwrap_or_default();
        let names = ["prompt_tokens", "total_tokens", "promptTokenCount"];
        let tokens = names.iter().find_map(|name| usage[name].as_u64()).unwrap_or(0);
        let usage = Usage { input_tokens: tokens, ..Usage::default() };
        reservation.settle(Bill::new(
            request.size,
            Received { usage, ..Received::default() },
            RequestOutcome::Search,
        ));
        let answer = serde_json::from_slice(&answer).map_err(|_| {
            self.failure(task, "the answer is not in the API's format. Check its `base_url`.")
        })?;
        Ok((answer, tokens))
    }

    fn failure(&self, task: SearchTask, why: &str) -> CallError {
        let message = format!("cannot {} with {}: {why}", task.verb(), self.model.id);
        CallError { message, blames_input: false }
    }

    fn embedding_request(&self, passages: &[String], query: Option<&str>) -> Post {
        let Model { name, backend, .. } = &*self.model;
        let passages = passages.iter().map(|text| (text.as_str(), "RETRIEVAL_DOCUMENT"));
        let texts = passages.chain(query.map(|text| (text, "RETRIEVAL_QUERY")));
        let size = RequestSize::of_search(texts.clone().map(|(text, _)| text.len()).sum());
        if matches!(backend, Backend::Remote(remote) if remote.provider.api == Api::Gemini) {
            let model = format!("models/{}", name.trim_start_matches("models/"));
            let request = |(text, task_type)| {
                let content = json!({"parts": [{"text": text}]});
                json!({"model": model, "content": content, "taskType": task_type})
            };
            let requests: Value = texts.map(request).collect();
            let route = format!("{model}:batchEmbedContents");
            return Post { route, body: json!({"requests": requests}), size };
        }
        let input: Value = texts.map(|(text, _)| text).collect();
        Post { route: "embeddings".into(), body: json!({"model": name, "input": input}), size }
    }
}

/// OpenAI's response. The aliases make it read Gemini's too.
#[derive(Deserialize)]
struct Embeddings {
    #[serde(alias = "embeddings")]
    data: Vec<Embedding>,
}

#[derive(Deserialize)]
struct Embedding {
    index: Option<usize>,
    #[serde(alias = "values")]
    embedding: Vec<f32>,
}

impl Embedder for SearchModel {
    fn id(&self) -> &str {
        &self.model.id
    }

    fn embed<'a>(
        &'a self,
        passages: &'a [String],
        query: Option<&'a str>,
        progress: Progress<'a>,
    ) -> BoxFuture<'a, Result<Embedded, CallError>> {
        Box::pin(async move {
            let request = self.embedding_request(passages, query);
            let (Embeddings { mut data }, tokens) =
                self.send(SearchTask::Embed, request, progress).await?;
            let asked = passages.len() + usize::from(query.is_some());
            if data.len() != asked {
                let sent = count(data.len(), "vector");
                let asked = count(asked, "text");
                return Err(self.failure(SearchTask::Embed, &format!("it sent {sent} for {asked}")));
            }
            // Gemini's OpenAI-compatible endpoint leaves out an index of 0, and `None` sorts first.
            data.sort_by_key(|item| item.index);
            let vectors: Vec<_> = data.into_iter().map(|item| item.embedding).collect();
            if vectors.iter().any(|vector| vector.is_empty() || vector.len() != vectors[0].len()) {
                return Err(
                    self.failure(SearchTask::Embed, "its vectors are empty or differ in size")
                );
            }
            Ok(Embedded { vectors, tokens })
        })
    }
}

#[derive(Deserialize)]
struct Reranked {
    results: Vec<Relevance>,
}

#[derive(Deserialize)]
struct Relevance {
    index: usize,
    relevance_score: f64,
}

impl Reranker for SearchModel {
    fn rerank<'a>(
        &'a self,
        query: &'a str,
        passages: &'a [String],
        progress: Progress<'a>,
    ) -> BoxFuture<'a, Result<Vec<usize>, CallError>> {
        Box::pin(async move {
            let body = json!({
                "model": self.model.name, "query": query, "documents": passages, "top_n": passages.len(),
            });
            // The model reads the query once with each passage.
            let size =
                RequestSize::of_search(passages.iter().map(|text| query.len() + text.len()).sum());
            let request = Post { route: "rerank".into(), body, size };
            let (Reranked { mut results }, _) =
                self.send(SearchTask::Rerank, request, progress).await?;
            if results.is_empty() || results.iter().any(|result| result.index >= passages.len()) {
                return Err(
                    self.failure(SearchTask::Rerank, "its scores are not for the passages sent")
                );
            }
            results.sort_by(|a, b| b.relevance_score.total_cmp(&a.relevance_score));
            Ok(results.iter().map(|result| result.index).collect())
        })
    }
}
