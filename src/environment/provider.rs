//! A provider's block in the config, such as `anthropic:`.

use std::num::NonZeroUsize;

use indexmap::IndexMap;

use super::Spanned;
use super::fields::{Fields, choices};
pub use super::overlay::{Overlay, OverlayKey, Price};
use super::params::Params;
use super::yaml::Node;
use crate::message::JsonObject;

/// The config blocks that hold a provider's settings.
pub const PROVIDER_BLOCKS: [&str; 20] = [
    "anthropic",
    "openai",
    "azure",
    "responses",
    "google",
    "xai",
    "deepseek",
    "openresponses",
    "generic",
    "groq",
    "openrouter",
    "hf",
    "moonshot",
    "zai",
    "aliyun",
    "googleoai",
    "tensorzero",
    "metaai",
    "codexresponses",
    "bedrock",
];

/// How to reach one provider, and the defaults for its models.
#[derive(Clone, Debug, Default)]
pub struct ProviderSettings {
    pub api_key: Option<Spanned<String>>,
    pub base_url: Option<Spanned<String>>,
    pub headers: IndexMap<String, String>,
    pub default_model: Option<String>,
    pub params: Params,
    pub web: WebOptions,
    pub cache: Cache,
    pub azure: Azure,
    pub aws: Aws,
    pub vertex: Vertex,
    /// Hugging Face: the inference provider for a model that names none.
    pub default_provider: Option<String>,
    /// This and `requests_per_minute` are the provider's rate limits.
    pub max_concurrency: Option<NonZeroUsize>,
    pub requests_per_minute: Option<NonZeroUsize>,
}

/// Options for the provider's own web tools, such as `allowed_domains`.
#[derive(Clone, Debug, Default)]
pub struct WebOptions {
    pub search: JsonObject,
    pub fetch: JsonObject,
}

/// Prompt caching.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cache {
    pub mode: CacheMode,
    pub ttl: CacheTtl,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum CacheMode {
    Off,
    /// Only the tools and the instruction.
    Prompt,
    #[default]
    Auto,
}
choices!(CacheMode { "off" => Self::Off, "false" => Self::Off, "prompt" => Self::Prompt, "auto" => Self::Auto });

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum CacheTtl {
    #[default]
    FiveMinutes,
    OneHour,
}
choices!(CacheTtl { "5m" => Self::FiveMinutes, "1h" => Self::OneHour });

#[derive(Clone, Debug, Default)]
pub struct Azure {
    pub resource_name: Option<Spanned<String>>,
    pub deployment: Option<String>,
    pub api_version: Option<String>,
    pub api: AzureApi,
    /// It signs in with Microsoft Entra, and not with a key.
    pub uses_entra: bool,
}

/// The API on which Azure's deployments are called.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum AzureApi {
    /// Chat Completions, unless a request needs Responses.
    #[default]
    Auto,
    Responses,
}
choices!(AzureApi { "auto" => Self::Auto, "responses" => Self::Responses });

/// Which AWS region and account serve Bedrock.
#[derive(Clone, Debug, Default)]
pub struct Aws {
    pub region: Option<Spanned<String>>,
    pub profile: Option<String>,
}

/// The `vertex_ai` section of the `google` or the `anthropic` block.
#[derive(Clone, Debug, Default)]
pub struct Vertex {
    pub is_enabled: bool,
    pub project: Option<String>,
    pub location: Option<Spanned<String>>,
    pub base_url: Option<Spanned<String>>,
}

impl ProviderSettings {
    pub fn read(fields: &Fields) -> Self {
        fields.ignore(&[
            "transport",
            "native_compaction",
            "cache_diagnostics",
            "reasoning_summary",
            "stream_tool_calls",
            "image_upload_mode",
            "image_upload_ttl_seconds",
        ]);
        let vertex = fields.section("vertex_ai", |vertex| Vertex {
            is_enabled: vertex.or_default("enabled"),
            project: vertex.get("project_id"),
            location: vertex.get("location"),
            base_url: vertex.get("base_url"),
        });
        let (web_search, search) = web_tool(fields, "web_search");
        let (web_fetch, fetch) = web_tool(fields, "web_fetch");
        let params = Params {
            reasoning: fields.get_any(&["reasoning", "reasoning_effort"]),
            verbosity: fields.get("text_verbosity"),
            service_tier: fields.get("service_tier"),
            structured: fields.get("structured_output_mode"),
            task_budget: fields.get("task_budget"),
            x_search: web_tool(fields, "x_search").0,
            web_search,
            web_fetch,
            ..Params::default()
        };
        Self {
            // fast-agent's sample secrets file ships with this placeholder.
            api_key: fields
                .get("api_key")
                .filter(|key: &Spanned<String>| key.value != "<your-api-key-here>"),
            base_url: fields.get("base_url"),
            headers: fields.or_default("default_headers"),
            default_model: fields.get("default_model"),
            params,
            web: WebOptions { search, fetch },
            cache: Cache {
                mode: fields.or_default("cache_mode"),
                ttl: fields.or_default("cache_ttl"),
            },
            azure: Azure {
                resource_name: fields.get("resource_name"),
                deployment: fields.get("azure_deployment"),
                api_version: fields.get("api_version"),
                api: fields.or_default("api"),
                uses_entra: fields.or_default("use_default_azure_credential"),
            },
            aws: Aws { region: fields.get("region"), profile: fields.get("profile") },
            vertex,
            default_provider: fields.get("default_provider"),
            max_concurrency: fields.get("max_concurrency"),
            requests_per_minute: fields.get("requests_per_minute"),
        }
    }
}

/// A web tool is a switch, or a map of `enabled` and options.
fn web_tool(fields: &Fields, key: &'static str) -> (Option<bool>, JsonObject) {
    if !fields.node(key).is_some_and(Node::is_map) {
        return (fields.get(key), JsonObject::new());
    }
    let mut options: JsonObject = fields.or_default(key);
    options.retain(|name, value| {
        !value.is_null() && !["enabled", "tool_type"].contains(&name.as_str())
    });
    let enabled = fields.section(key, |tool| {
        tool.ignore_the_rest();
        tool.get("enabled")
    });
    (enabled, options)
}
