//! What the runtime's response cache and its use of providers' prompt caches need from a model.

use super::Model;
use super::resolved::Backend;
use crate::environment::params::Params;
use crate::environment::provider::CacheMode;

impl Model {
    /// All that decides a reply besides the prompt, for the response cache's key. `None` for a
    /// scripted model, whose replies are free.
    pub fn identity(&self, params: &Params) -> Option<String> {
        let Backend::Remote(remote) = &self.backend else { return None };
        let endpoint = remote.endpoint.as_ref().ok()?;
        let mut headers = Vec::new();
        for (name, value) in &endpoint.headers {
            // A gateway may route by a header. A new key changes no reply.
            if !["key", "authorization", "token"].iter().any(|word| name.as_str().contains(word)) {
                headers.push(format!("{name}: {value}", value = value.as_bytes().escape_ascii()));
            }
        }
        headers.sort();
        let identity = serde_json::json!([
            self.id,
            endpoint.url("").as_str(),
            headers,
            self.effective_params(params),
            remote.web.search,
            remote.web.fetch,
        ]);
        Some(identity.to_string())
    }

    /// The fewest tokens that the provider keeps in its prompt cache. `None` if caching is off, or
    /// is not known to lower the price.
    pub fn shortest_cached_prefix(&self) -> Option<u64> {
        let Backend::Remote(remote) = &self.backend else { return None };
        let price = self.info.price?;
        if remote.cache.mode == CacheMode::Off || price.cache_read? >= price.input {
            return None;
        }
        let name = self.name.replace('.', "-");
        let needs_more = ["haiku", "opus-4-5", "opus-4-6"].iter().any(|part| name.contains(part));
        Some(if needs_more { 4096 } else { 1024 })
    }
}
