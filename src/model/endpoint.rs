//! Where a model's requests go, and with which key or login.

use std::sync::Arc;

use reqwest::RequestBuilder;
use reqwest::header::HeaderMap;
use url::Url;

use super::cloud::Cloud;
use super::login::{CredentialSource, Login, codex};
use super::provider::{Api, Provider, ProviderQuirk};
use super::{ErrorKind, ModelError};
use crate::environment::config::ModelSettings;
use crate::environment::paths::variable;
use crate::environment::provider::{Overlay, OverlayKey, ProviderSettings};
use crate::environment::{Diagnostic, Spanned};
use crate::net;

/// A provider's base URL, and the headers that every request to it carries.
#[derive(Clone, Debug)]
pub struct Endpoint {
    /// Ends before the API's own route.
    base: Url,
    pub headers: HeaderMap,
    /// Where the key came from, to say which one was refused.
    pub key_source: String,
    /// The setting that changes the base URL, as advice names it.
    pub url_setting: String,
    /// What authorizes each request, where no key in `headers` does.
    pub login: Option<Arc<Login>>,
}

/// What a model's requests are authorized by.
enum Access {
    Open,
    Key(Key),
    Login(CredentialSource),
}

/// What a card or a flag puts in place of the provider's settings.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Overrides {
    pub api_key: Option<String>,
    pub base_url: Option<String>,
}

/// An API key, and the setting or variable that it came from.
pub struct Key {
    pub value: String,
    pub source: String,
}

/// The provider's key from the config, else from its variables.
pub fn find_key(provider: &Provider, settings: &ModelSettings) -> Option<Key> {
    let configured = |block: &str| {
        let key = settings.providers.get(block)?.as_ref().ok()?.api_key.as_ref()?;
        Some(Key { value: key.value.clone(), source: format!("{block}.api_key") })
    };
    let from_variable = |name: &&str| Some(Key { value: variable(name)?, source: (*name).into() });
    // The key in its block is for the maker's own API.
    if provider.has(ProviderQuirk::Vertex) {
        return None;
    }
    configured(provider.name)
        .or_else(|| configured(provider.sibling?))
        .or_else(|| provider.key_variables.iter().find_map(from_variable))
}

impl Endpoint {
    pub fn new(
        provider: &Provider,
        model: &str,
        settings: &ModelSettings,
        overlay: Option<&Overlay>,
        overrides: &Overrides,
    ) -> Result<Self, Diagnostic> {
        let config = settings.providers[provider.block].as_ref().map_err(Clone::clone)?;
        let cloud = Cloud::of(provider, settings)?;
        let access =
            choose_access(provider, settings, cloud.login(provider, config), overlay, overrides)?;
        let (credentials, key_source, login) = match access {
            Access::Open => (Vec::new(), provider.key_variable().into(), None),
            Access::Key(key) => (key_headers(provider, &key.value), key.source, None),
            Access::Login(source) => {
                (Vec::new(), source.describe().into(), Some(Arc::new(Login::new(source))))
            }
        };
        let mut headers: Vec<_> =
            credentials.iter().map(|(name, value)| (*name, value.as_str())).collect();
        let from_overlay = overlay.into_iter().flat_map(|overlay| &overlay.headers);
        for (name, value) in config.headers.iter().chain(from_overlay) {
            headers.push((name.as_str(), value.as_str()));
        }
        let given = given_base_url(provider, config, settings, &cloud, overlay, overrides);
        let url_setting = url_setting(provider, overlay, overrides);
        let mut base = base_url(provider, model, config, given, &url_setting)?;
        if let Cloud::Vertex(vertex) = &cloud {
            base.set_path(&vertex.path(base.path().trim_end_matches('/')));
        }
        let headers = net::headers(headers).map_err(Diagnostic::new)?;
        Ok(Self { base, headers, key_source, url_setting, login })
    }

    /// Adds the endpoint's headers and credentials to a request that is otherwise complete.
    pub async fn authorize(&self, request: RequestBuilder) -> Result<RequestBuilder, ModelError> {
        let request = request.headers(self.headers.clone());
        let Some(login) = &self.login else { return Ok(request) };
        let (client, request) = request.build_split();
        let mut request =
            request.map_err(|error| ModelError::new(ErrorKind::Rejected, net::explain(error)))?;
        login.authorize(&mut request).await?;
        Ok(RequestBuilder::from_parts(client, request))
    }

    /// Masks a login's tokens in an error, and discards them if they were refused. Call this on
    /// each error of a request: a session knows which API keys to mask, but not these.
    pub fn redact_error(&self, mut error: ModelError) -> ModelError {
        if let Some(login) = &self.login {
            login.note_failure(&mut error);
        }
        error
    }

    /// The Azure deployment that the URL names.
    pub fn deployment(&self) -> Option<&str> {
        self.base.path().split_once("/deployments/")?.1.split('/').next()
    }

    /// The URL of one of the API's routes, which may have a query.
    pub fn url(&self, route: &str) -> Url {
        let (path, query) = route.split_once('?').unwrap_or((route, ""));
        let mut url = self.base.clone();
        url.set_path(&format!("{}/{path}", self.base.path().trim_end_matches('/')));
        if !query.is_empty() {
            url.query_pairs_mut().extend_pairs(url::form_urlencoded::parse(query.as_bytes()));
        }
        url
    }

    /// Azure lists its models beside its deployments, not inside one.
    pub fn models_url(&self) -> Url {
        let mut url = self.url("models");
        if let Some((root, _)) = self.base.path().split_once("/openai/deployments/") {
            url.set_path(&format!("{root}/openai/models"));
        }
        url
    }

    pub fn origin(&self) -> String {
        self.base.origin().ascii_serialization()
    }
}

/// The headers in which the provider takes its key.
fn key_headers(provider: &Provider, key: &str) -> Vec<(&'static str, String)> {
    let bearer = ("authorization", format!("Bearer {}", key.trim()));
    let mut headers = vec![match provider.api {
        _ if provider.has(ProviderQuirk::Vertex) => bearer,
        Api::Messages => ("x-api-key", key.into()),
        Api::Gemini => ("x-goog-api-key", key.into()),
        Api::Chat | Api::Responses if provider.name == "azure" => ("api-key", key.into()),
        Api::Chat | Api::Responses | Api::Converse => bearer,
    }];
    if provider.has(ProviderQuirk::Subscription) {
        headers.extend(codex::account_id(key.trim()).map(|id| (codex::ACCOUNT_HEADER, id)));
    }
    headers
}

/// The first base URL that is set, from the flag's down to the cloud's usual one.
fn given_base_url(
    provider: &Provider,
    config: &ProviderSettings,
    settings: &ModelSettings,
    cloud: &Cloud,
    overlay: Option<&Overlay>,
    overrides: &Overrides,
) -> Option<Spanned<String>> {
    let from_flag = overrides.base_url.clone().map(Spanned::nowhere);
    let configured = match cloud {
        Cloud::Vertex(vertex) if provider.block == "anthropic" => vertex.base_url.clone(),
        Cloud::Vertex(vertex) if vertex.base_url.is_some() || !config.vertex.is_enabled => {
            vertex.base_url.clone()
        }
        _ => config.base_url.clone(),
    };
    from_flag
        .or_else(|| overlay?.base_url.clone())
        .or(configured)
        .or_else(|| sibling_base_url(provider, config, settings))
        .or_else(|| variable(provider.base_url_variable?).map(Spanned::nowhere))
        .or_else(|| cloud.base_url().map(Spanned::nowhere))
}

/// A key that is borrowed from a sibling's block was meant for that block's gateway.
fn sibling_base_url(
    provider: &Provider,
    config: &ProviderSettings,
    settings: &ModelSettings,
) -> Option<Spanned<String>> {
    if !provider.has(ProviderQuirk::OpenAi) || config.api_key.is_some() {
        return None;
    }
    settings.providers[provider.sibling?].as_ref().ok()?.base_url.clone()
}

/// The card's key, else the overlay's, else the provider's key or its `login`.
fn choose_access(
    provider: &Provider,
    settings: &ModelSettings,
    login: Option<CredentialSource>,
    overlay: Option<&Overlay>,
    overrides: &Overrides,
) -> Result<Access, Diagnostic> {
    let key = |value: &str, source: &str| {
        Ok(Access::Key(Key { value: value.into(), source: source.into() }))
    };
    let overlay_key = match overlay {
        Some(overlay) => &overlay.key,
        None => &OverlayKey::Inherited,
    };
    match (&overrides.api_key, overlay_key) {
        (Some(given), _) => key(given, "the card's api_key"),
        (_, OverlayKey::None) => Ok(Access::Open),
        (_, OverlayKey::Given(given)) => key(given, "model-overlays.secrets.yaml"),
        (_, OverlayKey::Variable(name)) => {
            key(&variable(name).ok_or_else(|| missing_key(provider, name))?, name)
        }
        (_, OverlayKey::Inherited) => providers_access(provider, settings, login),
    }
}

fn providers_access(
    provider: &Provider,
    settings: &ModelSettings,
    login: Option<CredentialSource>,
) -> Result<Access, Diagnostic> {
    match (find_key(provider, settings), login) {
        // The config asks for these by name, so they beat a key that happens to be there.
        (
            _,
            Some(
                login @ (CredentialSource::Entra | CredentialSource::Aws { profile: Some(_), .. }),
            ),
        ) => Ok(Access::Login(login)),
        (Some(key), _) => Ok(Access::Key(key)),
        (None, Some(login)) => Ok(Access::Login(login)),
        (None, None) if provider.has(ProviderQuirk::KeyOptional) => Ok(Access::Open),
        (None, None) if provider.has(ProviderQuirk::Subscription) => {
            let error = Diagnostic::new(format!("there is no login for {}", provider.name));
            Err(error.help(
                "run `codex login`, with its credentials kept in a file, or set CODEX_API_KEY",
            ))
        }
        (None, None) => {
            let unset_in_sibling =
                provider.sibling.and_then(|name| settings.providers[name].clone().err());
            let error = missing_key(provider, provider.key_variable());
            let config = settings.providers[provider.block].as_ref();
            if config.is_ok_and(|config| config.vertex.is_enabled) {
                return Err(error.help("for Claude on Vertex AI, write `anthropic-vertex.MODEL`"));
            }
            Err(unset_in_sibling.unwrap_or(error))
        }
    }
}

fn missing_key(provider: &Provider, variable: &str) -> Diagnostic {
    let help = format!(
        "set {variable}, or put `{}: {{api_key: …}}` in .fast-agent/fast-agent.secrets.yaml",
        provider.block
    );
    Diagnostic::new(format!("there is no API key for {}", provider.name)).help(help)
}

/// The setting that gives the base URL now, or that would outrank whatever does.
fn url_setting(provider: &Provider, overlay: Option<&Overlay>, overrides: &Overrides) -> String {
    if overrides.base_url.is_some() {
        "`--base-url`".into()
    } else if overlay.is_some_and(|overlay| overlay.base_url.is_some()) {
        "the overlay's `connection.base_url`".into()
    } else if provider.has(ProviderQuirk::Vertex) {
        format!("`{}.vertex_ai.base_url`", provider.block)
    } else {
        format!("`{}.base_url`", provider.block)
    }
}

fn base_url(
    provider: &Provider,
    model: &str,
    config: &ProviderSettings,
    given: Option<Spanned<String>>,
    setting: &str,
) -> Result<Url, Diagnostic> {
    let is_azure = provider.name == "azure";
    let Spanned { value, location } = match (given, &config.azure.resource_name) {
        (Some(given), _) => given,
        (None, Some(resource)) if is_azure => Spanned {
            value: format!("https://{}.openai.azure.com", resource.value),
            location: resource.location.clone(),
        },
        (None, _) => Spanned::nowhere(provider.base_url.into()),
    };
    match Url::parse(value.trim()) {
        Ok(url) if ["http", "https"].contains(&url.scheme()) => {
            Ok(with_api_path(url, provider, model, config))
        }
        _ => {
            let also = if is_azure { ", or set `azure.resource_name`" } else { "" };
            let help = format!("{setting} must start with https:// or http://{also}");
            Err(location.error(format!("{} has no usable base URL", provider.name)).help(help))
        }
    }
}

/// Adds the API version or the deployment, which users may leave out of a base URL.
fn with_api_path(mut url: Url, provider: &Provider, model: &str, config: &ProviderSettings) -> Url {
    let path = url.path().trim_end_matches('/').to_owned();
    let ending_in =
        |suffix: &str| format!("{}{suffix}", path.strip_suffix(suffix).unwrap_or(&path));
    let path = match provider.name {
        "anthropic" => ending_in("/v1"),
        "google" if !path.ends_with("/v1") && !path.ends_with("/v1alpha") => ending_in("/v1beta"),
        "tensorzero" if !path.ends_with("/v1") => ending_in("/openai/v1"),
        // Azure's newer `/openai/v1` routes take neither a deployment nor a version.
        "azure" if provider.api == Api::Responses && !path.ends_with("/openai/v1") => {
            url.set_query(None);
            let root = path.split("/deployments/").next().unwrap_or(&path);
            format!("{}/openai/v1", root.strip_suffix("/openai").unwrap_or(root))
        }
        "azure" if !path.ends_with("/openai/v1") => {
            url.query_pairs_mut().append_pair(
                "api-version",
                config.azure.api_version.as_deref().unwrap_or("2024-10-21"),
            );
            if path.contains("/deployments/") {
                path
            } else {
                format!("{}/deployments/{model}", ending_in("/openai"))
            }
        }
        _ => path,
    };
    url.set_path(&path);
    url
}

#[test]
fn azure_lists_its_models_outside_the_deployment() {
    let base = Url::parse("http://localhost/openai/deployments/d?api-version=1").unwrap();
    let endpoint = Endpoint {
        base,
        headers: HeaderMap::new(),
        key_source: String::new(),
        url_setting: String::new(),
        login: None,
    };
    assert_eq!(endpoint.models_url().as_str(), "http://localhost/openai/models?api-version=1");
}
