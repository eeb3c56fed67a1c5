//! Turns what cards and flags say into models that are ready to call.

use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::sync::{Arc, Mutex};

use percent_encoding::percent_decode_str;

use super::catalogue::{self, ModelInfo};
use super::cloud::Cloud;
use super::endpoint::{Endpoint, Overrides, find_key};
use super::forecast::Forecast;
use super::learned::Learned;
use super::login::Login;
use super::name::{self, Target, WindowSettings};
use super::provider::{Api, ProviderQuirk};
use super::rate_limit::RateLimiter;
use super::resolved::{Backend, Model, Remote};
use super::scripted::Script;
use super::{PROVIDERS, Provider};
use crate::Locked;
use crate::environment::config::ModelSettings;
use crate::environment::params::Params;
use crate::environment::paths::variable;
use crate::environment::provider::{AzureApi, Overlay, OverlayKey, Price, ProviderSettings};
use crate::environment::{Diagnostic, Spanned};

const DEFAULT_REFERENCE: &str = "$system.default";

/// Resolves model strings, and keeps the models and the providers' rate limiters for reuse.
pub struct Models {
    pub settings: Arc<ModelSettings>,
    resolved: Mutex<HashMap<(String, Overrides), Arc<Model>>>,
    rate_limiters: Mutex<HashMap<&'static str, Arc<RateLimiter>>>,
    logins: Mutex<HashMap<&'static str, Arc<Login>>>,
}

/// What a model string, with its card, asks for.
#[derive(Clone, Copy)]
struct ModelSpec<'a> {
    provider: &'static Provider,
    /// The name that goes in the request.
    name: &'a str,
    overlay: Option<&'a Overlay>,
    params: &'a Params,
    window: WindowSettings,
    overrides: &'a Overrides,
}

impl Models {
    pub fn new(settings: Arc<ModelSettings>) -> Self {
        Self {
            settings,
            resolved: Mutex::default(),
            rate_limiters: Mutex::default(),
            logins: Mutex::default(),
        }
    }

    /// The first model string that leads somewhere, of: the card's, the flag's, the config's and
    /// the variable's. Undefined references on the way become warnings.
    pub fn choose(
        &self,
        card: Option<&Spanned<String>>,
        flag: Option<&str>,
        warnings: &mut Vec<Diagnostic>,
    ) -> Result<Option<Spanned<String>>, Diagnostic> {
        let unlocated =
            |model: Option<&str>| Ok(model.map(|model| Spanned::nowhere(model.to_owned())));
        let has_default = self.settings.references.contains_key(&DEFAULT_REFERENCE[1..]);
        let default_reference = has_default.then_some(DEFAULT_REFERENCE);
        // A card that only asks for the default gives way to the flag.
        let card_wants_default = card.is_some_and(|model| model.value.trim() == DEFAULT_REFERENCE);
        let candidates = [
            Ok(if card_wants_default { None } else { card.cloned() }),
            unlocated(flag),
            unlocated(if card_wants_default { default_reference } else { None }),
            self.settings.default_model.clone(),
            unlocated(variable("FAST_AGENT_MODEL").as_deref()),
            unlocated(default_reference),
        ];
        for candidate in candidates {
            let Some(Spanned { value: written, location }) = candidate? else { continue };
            let followed = name::dereference(&written, &self.settings);
            if let Some(value) = followed.map_err(|error| error.or_at(&location))? {
                return Ok(Some(Spanned { value, location }));
            }
            if written != DEFAULT_REFERENCE {
                let message = format!("the model reference `{written}` is not defined");
                let help = "the default model is used; define it under `model_references`";
                warnings.push(location.warning(message).help(help));
            }
        }
        Ok(None)
    }

    /// A missing key is not an error here but in [`Model::ready`], since a replay needs none.
    pub fn resolve(
        &self,
        written: &Spanned<String>,
        overrides: &Overrides,
    ) -> Result<Arc<Model>, Diagnostic> {
        let key = (written.value.clone(), overrides.clone());
        if let Some(model) = self.resolved.locked().get(&key) {
            return Ok(model.clone());
        }
        let built = self.build(&written.value, overrides);
        let model = Arc::new(built.map_err(|error| error.or_at(&written.location))?);
        self.resolved.locked().insert(key, model.clone());
        Ok(model)
    }

    fn build(&self, written: &str, overrides: &Overrides) -> Result<Model, Diagnostic> {
        let Some(followed) = name::dereference(written, &self.settings)? else {
            let error = Diagnostic::new(format!("the model reference `{written}` is not defined"));
            return Err(error.help("define it under `model_references`"));
        };
        let name = name::parse(&followed, &self.settings)?;
        let (provider, model, overlay) = match name.target {
            Target::Remote { provider, model, overlay } => (provider, model, overlay),
            Target::Scripted(script) => return Ok(scripted(script, name.params, name.window)),
        };
        let provider = self.serving(provider, model.as_deref(), overlay);
        let config = self.settings.providers[provider.block].clone().unwrap_or_default();
        let spec = ModelSpec {
            provider,
            name: &wire_name(provider, model, &config)?,
            overlay,
            params: &name.params,
            window: name.window,
            overrides,
        };
        // A gateway that an overlay names may have names of its own.
        if overlay.is_none() {
            refuse_alias_on_bedrock(provider, spec.name)?;
        }
        Ok(self.remote(spec, &config))
    }

    /// The provider that really serves a model: a block's settings may send it to Vertex AI, or to
    /// Azure's Responses API.
    fn serving(
        &self,
        named: &'static Provider,
        model: Option<&str>,
        overlay: Option<&Overlay>,
    ) -> &'static Provider {
        let Ok(config) = &self.settings.providers[named.block] else { return named };
        let has_own_address = overlay.is_some_and(|overlay| overlay.base_url.is_some());
        let is_on_vertex = named.name == "vertex"
            || (named.name == "google" && config.vertex.is_enabled && !has_own_address);
        let serving = if is_on_vertex {
            let is_claude = model
                .is_some_and(|model| model.starts_with("claude-") || claude_alias(model).is_some());
            Provider::named(if is_claude { "anthropic-vertex" } else { "vertex" })
        } else {
            named.on_responses().filter(|_| config.azure.api == AzureApi::Responses)
        };
        serving.unwrap_or(named)
    }

    /// Builds a model that a provider serves, with its copy on the Responses API if it has one.
    fn remote(&self, spec: ModelSpec, config: &ProviderSettings) -> Model {
        let ModelSpec { provider, name, overlay, params, window, .. } = spec;
        let info = self.model_info(spec);
        let new_rate_limiter =
            || Arc::new(RateLimiter::new(config.max_concurrency, config.requests_per_minute));
        let rate_limiter = self
            .rate_limiters
            .locked()
            .entry(provider.name)
            .or_insert_with(new_rate_limiter)
            .clone();
        let endpoint = self.endpoint(spec);
        let on_responses = provider.on_responses().map(|provider| {
            let mut model = self.remote(ModelSpec { provider, ..spec }, config);
            // A base URL may name the deployment, which Responses takes in the body.
            if let Some(deployment) = endpoint.as_ref().ok().and_then(Endpoint::deployment) {
                model.name = percent_decode_str(deployment).decode_utf8_lossy().into();
            }
            model
        });
        let remote = Remote {
            provider,
            endpoint,
            rate_limiter,
            retries: self.settings.retries,
            cache: config.cache,
            web: config.web.clone(),
            reasoning_field: overlay.and_then(|overlay| overlay.reasoning_field.clone()),
            default_max_tokens: default_max_tokens(provider, &info, overlay),
            has_users_price: overlay.is_some_and(|overlay| overlay.price.is_some()),
            on_responses,
            learned: Learned::default(),
        };
        Model {
            id: format!("{}.{name}", provider.name),
            name: name.into(),
            info,
            guidance: overlay.and_then(|overlay| overlay.guidance.clone()),
            forecast: Forecast::default(),
            params: params.clone().or(&config.params),
            own_params: params.clone(),
            window,
            backend: Backend::Remote(Box::new(remote)),
        }
    }

    /// A provider's models share its login, so that credentials are fetched once.
    fn endpoint(&self, spec: ModelSpec) -> Result<Endpoint, Diagnostic> {
        let ModelSpec { provider, name, overlay, overrides, .. } = spec;
        let mut endpoint = Endpoint::new(provider, name, &self.settings, overlay, overrides)?;
        if let Some(login) = &mut endpoint.login {
            *login = self.logins.locked().entry(provider.name).or_insert(login.clone()).clone();
        }
        Ok(endpoint)
    }

    /// What the catalogue knows of a model, with what its overlay says in place of that.
    fn model_info(&self, spec: ModelSpec) -> ModelInfo {
        let mut info = ModelInfo::at(spec.provider, spec.name);
        if let Ok(Cloud::Vertex(vertex)) = Cloud::of(spec.provider, &self.settings)
            && !vertex.is_global()
        {
            info.add_regional_surcharge();
        }
        if spec.window.is_long {
            info.context_window = info.context_window.max(info.long_context_window);
        }
        if let Some(overlay) = spec.overlay {
            info.context_window = overlay.context_window.or(info.context_window);
            info.max_output = overlay.max_output_tokens.or(info.max_output);
            if overlay.price.is_some() {
                info.price = overlay.price;
                info.long_context_price = None;
            }
        }
        info
    }

    /// The login that the provider would use, for when it has no key.
    pub fn login_source(&self, provider: &Provider) -> Option<&'static str> {
        let config = self.settings.providers[provider.block].as_ref().ok()?;
        let login = Cloud::of(provider, &self.settings).ok()?.login(provider, config)?;
        Some(login.describe())
    }

    /// Where the provider's key was found, if it was.
    pub fn key_source(&self, provider: &Provider) -> Option<String> {
        find_key(provider, &self.settings).map(|key| key.source)
    }

    /// Every key that fa knows of, so that none is written to a session.
    pub fn secrets(&self) -> Vec<String> {
        let mut keys = Vec::new();
        for provider in &PROVIDERS {
            keys.extend(provider.key_variables.iter().filter_map(|name| variable(name)));
        }
        for block in self.settings.providers.values().flatten() {
            if let Some(key) = &block.api_key {
                keys.push(key.value.clone());
            }
        }
        for overlay in self.settings.overlays.values().flatten() {
            match &overlay.key {
                OverlayKey::Given(key) => keys.push(key.clone()),
                OverlayKey::Variable(name) => keys.extend(variable(name)),
                OverlayKey::Inherited | OverlayKey::None => {}
            }
        }
        keys
    }
}

fn scripted(script: Script, params: Params, window: WindowSettings) -> Model {
    let mut info = ModelInfo::default();
    info.price = Some(Price { input: 0.0, output: 0.0, cache_read: None, cache_write: None });
    Model {
        id: script.name().into(),
        name: script.name().into(),
        info,
        guidance: None,
        forecast: Forecast::default(),
        params: params.clone(),
        own_params: params,
        window,
        backend: Backend::Scripted(script),
    }
}

/// Hosts of open models may stop at a few thousand tokens unless a request names a limit.
fn default_max_tokens(
    provider: &Provider,
    info: &ModelInfo,
    overlay: Option<&Overlay>,
) -> Option<NonZeroUsize> {
    let has_low_default = provider.api == Api::Chat
        && info.provider == provider.name
        && !provider.has(ProviderQuirk::OpenAi)
        && !provider.has(ProviderQuirk::LimitUsesQuota);
    let limit = match overlay.and_then(|overlay| overlay.max_output_tokens) {
        _ if provider.has(ProviderQuirk::Subscription) => return None,
        Some(limit) => limit,
        // The prompt needs room too.
        None if has_low_default => info.max_output?.min(info.context_window? / 2),
        None => return None,
    };
    NonZeroUsize::new(limit.try_into().ok()?)
}

/// The name that goes in the request.
fn wire_name(
    provider: &Provider,
    model: Option<String>,
    config: &ProviderSettings,
) -> Result<String, Diagnostic> {
    let configured = || config.default_model.clone().or_else(|| config.azure.deployment.clone());
    let name =
        model.or_else(configured).or(provider.default_model.map(Into::into)).ok_or_else(|| {
            let help = format!("write `{0}.MODEL`, or set `{0}.default_model`", provider.name);
            Diagnostic::new(format!("{} has no default model", provider.name)).help(help)
        })?;
    Ok(match provider.name {
        "hf" if !name.contains(':') => {
            match config.default_provider.clone().or_else(|| variable("HF_DEFAULT_PROVIDER")) {
                Some(host) => format!("{name}:{host}"),
                None => name,
            }
        }
        "tensorzero" if !name.starts_with("tensorzero::") => {
            format!("tensorzero::function_name::{name}")
        }
        // Older cards write `anthropic.sonnet`.
        "anthropic" | "anthropic-vertex" => claude_alias(&name).map_or(name, Into::into),
        _ => name,
    })
}

/// The Claude model that `name` is an alias of.
fn claude_alias(name: &str) -> Option<&'static str> {
    catalogue::alias(name).filter(|full| full.starts_with("claude-"))
}

/// A Bedrock id also says in which countries a request may be served, which is not for fa to guess.
fn refuse_alias_on_bedrock(provider: &Provider, name: &str) -> Result<(), Diagnostic> {
    match claude_alias(name) {
        Some(full) if provider.api == Api::Converse => {
            let error = Diagnostic::new(format!("`{name}` is an alias, and Bedrock needs an id"));
            Err(error.help(format!(
                "write the id that `aws bedrock list-inference-profiles` gives for {full}; one \
                 looks like `bedrock.global.anthropic.claude-sonnet-5-5`"
            )))
        }
        _ => Ok(()),
    }
}
