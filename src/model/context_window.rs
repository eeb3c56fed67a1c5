//! A model's context window, which for a self-hosted model is whatever its server was started with.
//!
//! Each server tells that on a route of its own, so all are asked at once. None is asked until a
//! conversation is long enough for the answer to matter.

use std::time::Duration;

use futures::future::join4;
use serde_json::Value;
use url::Url;

use super::Model;
use super::endpoint::Endpoint;
use super::learned::ServedWindow;
use super::provider::ProviderQuirk;
use super::resolved::{Backend, Remote};
use crate::net;

/// A conversation with fewer tokens comes near no server's window.
const MIN_TOKENS_TO_PROBE: u64 = 400;
const TIMEOUT: Duration = Duration::from_secs(2);

impl Model {
    /// The smaller of what the catalogue or an overlay says, and what the server has said.
    pub fn context_window(&self) -> Option<u64> {
        [self.info.context_window, self.served_window()].into_iter().flatten().min()
    }

    /// What the model's own server has said so far.
    pub fn served_window(&self) -> Option<u64> {
        let Backend::Remote(remote) = &self.backend else { return None };
        let learned = &remote.learned;
        match learned.window_once_loaded.get().or(learned.window.get())? {
            ServedWindow::Tokens(tokens) => Some(*tokens),
            ServedWindow::NotLoaded | ServedWindow::Unknown => None,
        }
    }

    /// Whether it may be on a server that its user runs. A listed model on loopback is a gateway's.
    pub(super) fn is_self_hosted(&self) -> bool {
        let Backend::Remote(remote) = &self.backend else { return false };
        let is_on_loopback = |endpoint: &Endpoint| net::is_loopback(&endpoint.url(""));
        if remote.provider.is_cloud() {
            return false;
        }
        remote.provider.has(ProviderQuirk::KeyOptional)
            || (self.info.provider.is_empty() && remote.endpoint.as_ref().is_ok_and(is_on_loopback))
    }

    /// Asks a self-hosted server for its window, once, if a conversation of `tokens` could fill one.
    pub async fn learn_window(&self, tokens: u64) {
        if let Backend::Remote(remote) = &self.backend
            && tokens >= MIN_TOKENS_TO_PROBE
            && self.is_self_hosted()
        {
            remote.learned.window.get_or_init(|| Box::pin(probe(remote, &self.name))).await;
        }
    }

    /// The same after a reply, when the server must have loaded the model.
    pub(super) async fn learn_loaded_window(&self, tokens: u64) {
        self.learn_window(tokens).await;
        if let Backend::Remote(remote) = &self.backend
            && remote.learned.window.get() == Some(&ServedWindow::NotLoaded)
        {
            let cell = &remote.learned.window_once_loaded;
            cell.get_or_init(|| Box::pin(probe(remote, &self.name))).await;
        }
    }
}

/// Asks on the routes of Ollama, llama.cpp, LM Studio and vLLM.
async fn probe(remote: &Remote, model: &str) -> ServedWindow {
    let Ok(endpoint) = &remote.endpoint else { return ServedWindow::Unknown };
    // The servers' own routes lie beside `/v1`.
    let beside = |route: &str| {
        let mut url = endpoint.url("");
        let root = url.path().trim_end_matches('/').trim_end_matches("/v1").to_owned();
        url.set_path(&format!("{root}/{route}"));
        url
    };
    let mut props = beside("props");
    // A llama.cpp that serves several models needs to be told which.
    props.query_pairs_mut().append_pair("model", model);
    let (ollama, llama_cpp, lm_studio, vllm) = join4(
        get(endpoint, beside("api/ps")),
        get(endpoint, props),
        get(endpoint, beside("api/v0/models")),
        get(endpoint, endpoint.url("models")),
    )
    .await;
    let windows = [
        &entry(&ollama["models"], "name", model)["context_length"],
        &llama_cpp["default_generation_settings"]["n_ctx"],
        &entry(&lm_studio["data"], "id", model)["loaded_context_length"],
        &entry(&vllm["data"], "id", model)["max_model_len"],
    ];
    match windows.into_iter().filter_map(Value::as_u64).find(|tokens| *tokens > 0) {
        Some(tokens) => ServedWindow::Tokens(tokens),
        None if ollama["models"].is_array() || lm_studio["data"].is_array() => {
            ServedWindow::NotLoaded
        }
        None => ServedWindow::Unknown,
    }
}

/// The item of `list` whose `key` names the model, or null. Ollama adds `:latest` to a bare name.
fn entry<'a>(list: &'a Value, key: &str, model: &str) -> &'a Value {
    let model = model.trim_end_matches(":latest");
    let is_it = |item: &&Value| {
        let name = item[key].as_str().unwrap_or_default();
        name.trim_end_matches(":latest").eq_ignore_ascii_case(model)
    };
    list.as_array().and_then(|items| items.iter().find(is_it)).unwrap_or(&Value::Null)
}

/// Null for any failure, since most servers lack most of the routes.
async fn get(endpoint: &Endpoint, url: Url) -> Value {
    let document = async {
        let request = net::api_client().ok()?.get(url).headers(endpoint.headers.clone());
        let response = request.timeout(TIMEOUT).send().await.ok()?.error_for_status().ok()?;
        serde_json::from_slice(&net::read_body(response).await.ok()?).ok()
    };
    document.await.unwrap_or_default()
}
