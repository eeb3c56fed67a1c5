//! Answers a model call from the response cache, and keeps the replies that are worth keeping.

use super::{Prompt, StepPosition};
use crate::message::{Arguments, Stop};
use crate::model::{Model, ModelReply};
use crate::runtime::Event;
use crate::runtime::response_cache::{CachedReply, ResponseCache};
use crate::session::{Digest, History};
use crate::{Locked, os};

/// Identifies a request, and which sample of it this is, whatever model it goes to.
#[derive(Clone, Copy)]
pub struct Sample(Digest);

/// A call's place in the cache.
pub struct CacheEntry {
    cache: ResponseCache,
    key: Digest,
    pub reply: Option<CachedReply>,
}

impl Sample {
    /// The same, once a hook has changed the input.
    pub fn with_input(self, input: &str) -> Self {
        Self(self.0.then(input))
    }
}

impl StepPosition {
    /// `None` when the cache is off.
    ///
    /// A run that makes one request twice wants two opinions, as votes and attempts do. So its
    /// repeats are numbered, those that come from the journal too, and each has its own entry.
    pub(super) fn next_sample(&self, prompt: &Prompt, history: &History) -> Option<Sample> {
        let services = self.parent.services();
        // A reply from the cache would leave out the calls that the provider makes for it.
        if !services.uses_cache() || self.parent.is_replay() || !prompt.hosted.is_empty() {
            return None;
        }
        let request = prompt
            .prefix_digest()
            .then(history.digest().bytes())
            .then(prompt.reminder.as_deref().unwrap_or_default())
            .then(serde_json::json!(prompt.params).to_string());
        let mut samples = self.parent.run.samples.locked();
        let number = samples.entry(request).or_default();
        *number += 1;
        Some(Sample(request.then(format!("{number} of {}", services.settings.repeat))))
    }

    /// `None` for a call that is not cached at all.
    pub(super) async fn cache_entry(
        &self,
        sample: Option<Sample>,
        model: &Model,
        prompt: &Prompt,
    ) -> Option<CacheEntry> {
        let key = sample?.0.then(model.identity(&prompt.params)?);
        let cache = ResponseCache::of(self.parent.services().environment())?;
        let mut entry = CacheEntry { cache: cache.clone(), key, reply: None };
        // A redo asks for a new answer, which then takes the old one's place.
        if !self.parent.frame.redone {
            entry.reply = os::off_thread(move || cache.get(key)).await;
        }
        Some(entry)
    }

    /// Shows a cached reply as if it had streamed.
    pub(super) fn show_cached(
        &self,
        cached: CachedReply,
        model: &Model,
        prompt: &Prompt,
    ) -> ModelReply {
        let CachedReply { message, usage } = cached;
        self.announce_start(model, prompt);
        let text = message.text();
        if !text.is_empty() {
            self.parent.services().emit(|| Event::Text { step: self.key.clone(), text });
        }
        ModelReply::finished(message, usage)
    }

    /// Keeps a reply, unless it is cut, refused or invalid, or holds a credential.
    pub(super) async fn keep_in_cache(
        &self,
        entry: CacheEntry,
        prompt: &Prompt,
        reply: CachedReply,
        stop: &Stop,
    ) {
        let is_answer = reply.message.calls().next().is_none();
        let is_invalid = is_answer && !prompt.accepts(&reply.message.text());
        let has_broken_call =
            reply.message.calls().any(|call| matches!(call.arguments, Arguments::Broken(_)));
        if *stop != Stop::Done || is_invalid || has_broken_call {
            return;
        }
        let json = serde_json::json!(reply).to_string();
        if self.parent.session().secrets().mask_json(json.clone()) != json {
            return;
        }
        let CacheEntry { cache, key, .. } = entry;
        if let Err(error) = os::off_thread(move || cache.put(key, &json)).await {
            let warning = format!("the response cache cannot be written: {error}");
            self.parent.services().warn_once(warning);
        }
    }
}
