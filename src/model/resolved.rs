//! A model that is ready to call: what is known of it, its settings, and what is behind it.

use std::num::NonZeroUsize;
use std::sync::Arc;

use super::catalogue::ModelInfo;
use super::endpoint::Endpoint;
use super::forecast::Forecast;
use super::learned::Learned;
use super::name::WindowSettings;
use super::provider::{Api, Provider};
use super::rate_limit::RateLimiter;
use super::scripted::Script;
use crate::Locked;
use crate::environment::Diagnostic;
use crate::environment::hosted::{Hosted, HostedAddress};
use crate::environment::params::{CompactAt, Params};
use crate::environment::provider::{Cache, WebOptions};
use crate::message::MediaKind;

/// A resolved model string. Agents that name the same model share one.
#[derive(Debug)]
pub struct Model {
    /// `provider.model`.
    pub id: String,
    /// The provider's own name for it.
    pub name: String,
    pub info: ModelInfo,
    /// Its overlay's advice, for `{{model_specific}}`.
    pub guidance: Option<String>,
    pub forecast: Forecast,
    /// From the model string, then the overlay.
    pub own_params: Params,
    /// `own_params`, over the defaults in the provider's block.
    pub(super) params: Params,
    pub(super) window: WindowSettings,
    pub(super) backend: Backend,
}

#[derive(Debug)]
pub(super) enum Backend {
    Scripted(Script),
    Remote(Box<Remote>),
}

/// How to reach a model at a provider.
#[derive(Debug)]
pub(super) struct Remote {
    pub provider: &'static Provider,
    /// A missing key or a bad URL is an error only once the model is called.
    pub endpoint: Result<Endpoint, Diagnostic>,
    pub rate_limiter: Arc<RateLimiter>,
    pub retries: u64,
    pub cache: Cache,
    pub web: WebOptions,
    /// The request field that an overlay names for the reasoning setting.
    pub reasoning_field: Option<String>,
    /// The output limit that is sent when the user sets none.
    pub default_max_tokens: Option<NonZeroUsize>,
    /// An overlay gives its price.
    pub has_users_price: bool,
    /// The same model on the Responses API, for the requests that Chat Completions refuses.
    pub on_responses: Option<Model>,
    pub learned: Learned,
}

impl Model {
    pub fn provider(&self) -> &'static str {
        match &self.backend {
            Backend::Scripted(script) => script.name(),
            Backend::Remote(remote) => remote.provider.name,
        }
    }

    /// Whether the key and the URL are in place.
    pub fn ready(&self) -> Result<(), Diagnostic> {
        match &self.backend {
            Backend::Scripted(_) => Ok(()),
            Backend::Remote(remote) => remote.endpoint.as_ref().map(drop).map_err(Clone::clone),
        }
    }

    /// Whether both the model and its API take this kind of attachment.
    pub fn accepts(&self, kind: MediaKind) -> bool {
        let Backend::Remote(remote) = &self.backend else { return true };
        let api_accepts = match remote.provider.api {
            Api::Chat | Api::Gemini | Api::Converse => true,
            Api::Messages | Api::Responses => matches!(kind, MediaKind::Image | MediaKind::Pdf),
        };
        let is_refused = kind == MediaKind::Pdf && remote.learned.refused.locked().pdfs;
        api_accepts && self.info.accepts(kind) && !is_refused
    }

    /// Whether its provider can connect to this MCP server.
    pub fn can_host(&self, server: &Hosted) -> bool {
        let Backend::Remote(remote) = &self.backend else { return true };
        match (remote.provider.name, remote.provider.api) {
            ("anthropic", _) => matches!(server.address, HostedAddress::Url(_)),
            ("responses" | "azure", Api::Responses) => true,
            _ => false,
        }
    }

    /// The tokens of history at which it is compacted: the model string's `compact_at`, or else the
    /// config's `share` of the context window.
    pub fn compaction_threshold(&self, share: f64) -> Option<u64> {
        let part_of_window =
            |share: f64| Some((self.context_window()? as f64 * share).ceil() as u64);
        match self.window.compact_at {
            Some(CompactAt::Tokens(tokens)) => {
                Some(tokens.min(part_of_window(1.0).unwrap_or(tokens)))
            }
            Some(CompactAt::Fraction(fraction)) => part_of_window(fraction),
            None => part_of_window(share),
        }
    }

    /// Whether it follows Anthropic's rules for settings and caching.
    pub(super) fn is_claude(&self, provider: &Provider) -> bool {
        provider.api == Api::Messages || self.info.is_claude()
    }
}
