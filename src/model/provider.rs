//! The providers, each as a row of data.
//!
//! A provider is a service that hosts models. To add one that speaks a known [`Api`], add a row to
//! [`PROVIDERS`], and its name to the config's `PROVIDER_BLOCKS`.

/// A wire format. Each has its module under `wire`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Api {
    /// Anthropic's.
    Messages,
    /// OpenAI's Chat Completions.
    Chat,
    /// OpenAI's newer API.
    Responses,
    Gemini,
    /// Amazon Bedrock's.
    Converse,
}

/// The ways in which a provider departs from its API's owner.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProviderQuirk {
    /// It usually runs on the user's machine and wants no key.
    KeyOptional,
    /// It is OpenAI's own service, with every optional field.
    OpenAi,
    /// It takes `max_completion_tokens` in place of `max_tokens`.
    MaxCompletionTokens,
    /// It takes `top_k`, `min_p` and `repetition_penalty`.
    ExtraSampling,
    /// It takes `reasoning: {…}` in place of `reasoning_effort`.
    ReasoningObject,
    /// It returns reasoning as text, and rejects `store` and `include`.
    PlainReasoning,
    /// It rejects `reasoning.summary`.
    NoReasoningSummary,
    /// It has a JSON mode but takes no schema, unless the catalogue says that the model does.
    JsonObjectOnly,
    /// It has xAI's `x_search` tool.
    XSearch,
    /// It wants a signature on every tool call, as Gemini does.
    SignsCalls,
    /// It wants reasoning on every turn that has a tool call.
    ReasonsBeforeCalls,
    NoEmbeddings,
    /// It routes requests that have the same `prompt_cache_key` to the same cache.
    CacheKey,
    /// It passes Anthropic's `cache_control` on to Claude.
    PassesCacheControl,
    /// A reply's usage says what it cost.
    ReportsCost,
    /// It counts all of `max_tokens` against the rate limit, which a high one would exceed.
    LimitUsesQuota,
    /// It rejects `service_tier`.
    NoServiceTier,
    /// It rejects a request for encrypted reasoning.
    NoEncryptedReasoning,
    /// It is Google's Vertex AI, which has routes of its own for its API.
    Vertex,
    /// It serves a ChatGPT plan. It needs an instruction, and takes no limit or sampling setting.
    Subscription,
}

/// One row of [`PROVIDERS`].
#[derive(Clone, Copy, Debug)]
pub struct Provider {
    /// Its name in model strings.
    pub name: &'static str,
    /// Its block in the config, which is usually its name.
    pub block: &'static str,
    pub api: Api,
    pub base_url: &'static str,
    /// The variables that may hold its key, in order.
    pub key_variables: &'static [&'static str],
    pub base_url_variable: Option<&'static str>,
    pub default_model: Option<&'static str>,
    /// The provider that has the same models and key.
    pub sibling: Option<&'static str>,
    /// The sections of `prices.tsv` that hold its prices, in the order in which they are tried.
    pub price_lists: &'static [&'static str],
    pub quirks: &'static [ProviderQuirk],
}

impl Provider {
    pub fn named(name: &str) -> Option<&'static Self> {
        let name = if name == "huggingface" { "hf" } else { name };
        PROVIDERS.iter().find(|provider| provider.name.eq_ignore_ascii_case(name))
    }

    /// The same service on the Responses API, for one that has that beside Chat Completions.
    pub fn on_responses(&self) -> Option<&'static Self> {
        static AZURE_RESPONSES: Provider = Provider { api: Api::Responses, ..AZURE };
        static OPENAI_RESPONSES: Provider = Provider { api: Api::Responses, ..OPENAI };
        match (self.name, self.api) {
            ("azure", Api::Chat) => Some(&AZURE_RESPONSES),
            ("openai", Api::Chat) => Some(&OPENAI_RESPONSES),
            _ => None,
        }
    }

    /// Whether it is Bedrock, Vertex AI or a ChatGPT plan. These have no list of models to ask for,
    /// nor any other free way to try credentials.
    pub fn is_cloud(&self) -> bool {
        self.api == Api::Converse
            || self.has(ProviderQuirk::Vertex)
            || self.has(ProviderQuirk::Subscription)
    }

    /// The variable to suggest for its key. Vertex AI has none.
    pub fn key_variable(&self) -> &'static str {
        self.key_variables.first().unwrap_or(&"GOOGLE_APPLICATION_CREDENTIALS")
    }

    pub fn has(&self, wanted: ProviderQuirk) -> bool {
        self.quirks.contains(&wanted)
    }

    const fn new(
        name: &'static str,
        api: Api,
        base_url: &'static str,
        key_variables: &'static [&'static str],
    ) -> Self {
        Self {
            name,
            block: name,
            api,
            base_url,
            key_variables,
            base_url_variable: None,
            default_model: None,
            sibling: None,
            price_lists: &[],
            quirks: &[],
        }
    }

    const fn with_default_model(self, name: &'static str) -> Self {
        Self { default_model: Some(name), ..self }
    }

    const fn with_url_variable(self, variable: &'static str) -> Self {
        Self { base_url_variable: Some(variable), ..self }
    }

    const fn with_sibling(self, sibling: &'static str) -> Self {
        Self { sibling: Some(sibling), ..self }
    }

    const fn with_block(self, block: &'static str) -> Self {
        Self { block, ..self }
    }

    const fn with_prices(self, price_lists: &'static [&'static str]) -> Self {
        Self { price_lists, ..self }
    }

    const fn with_quirks(self, quirks: &'static [ProviderQuirk]) -> Self {
        Self { quirks, ..self }
    }
}

/// Providers that fast-agent has and fa does not.
pub const UNSUPPORTED: [&str; 1] = ["copilot"];

const AS_OPENAI: &[ProviderQuirk] =
    &[ProviderQuirk::OpenAi, ProviderQuirk::MaxCompletionTokens, ProviderQuirk::CacheKey];

const OPENAI: Provider =
    Provider::new("openai", Api::Chat, "https://api.openai.com/v1", &["OPENAI_API_KEY"])
        .with_url_variable("OPENAI_BASE_URL")
        .with_default_model("gpt-5-mini")
        .with_sibling("responses")
        .with_prices(&["openai"])
        .with_quirks(AS_OPENAI);

const AZURE: Provider =
    Provider::new("azure", Api::Chat, "", &["AZURE_API_KEY", "AZURE_OPENAI_API_KEY"])
        .with_prices(&["azure", "openai"])
        .with_quirks(AS_OPENAI);

pub static PROVIDERS: [Provider; 22] = {
    use Api::*;
    use ProviderQuirk::*;
    [
        Provider::new("anthropic", Messages, "https://api.anthropic.com", &["ANTHROPIC_API_KEY"])
            .with_url_variable("ANTHROPIC_BASE_URL")
            .with_prices(&["anthropic"])
            .with_default_model("claude-sonnet-5-5")
            .with_quirks(&[NoEmbeddings]),
        Provider::new("responses", Responses, "https://api.openai.com/v1", &["OPENAI_API_KEY"])
            .with_url_variable("OPENAI_BASE_URL")
            .with_default_model("gpt-5.2")
            .with_prices(&["openai"])
            .with_sibling("openai")
            .with_quirks(&[OpenAi, CacheKey]),
        OPENAI,
        Provider::new(
            "google",
            Gemini,
            "https://generativelanguage.googleapis.com",
            &["GOOGLE_API_KEY", "GEMINI_API_KEY"],
        )
        .with_url_variable("GOOGLE_GEMINI_BASE_URL")
        .with_prices(&["google"])
        .with_default_model("gemini-3.1-pro-preview"),
        AZURE,
        Provider::new("xai", Responses, "https://api.x.ai/v1", &["XAI_API_KEY"])
            .with_url_variable("XAI_BASE_URL")
            .with_default_model("grok-4.7")
            .with_prices(&["xai"])
            .with_quirks(&[NoReasoningSummary, XSearch, CacheKey, ReportsCost]),
        Provider::new("deepseek", Responses, "https://api.deepseek.com", &["DEEPSEEK_API_KEY"])
            .with_default_model("deepseek-flash")
            .with_prices(&["deepseek"])
            .with_quirks(&[PlainReasoning, NoReasoningSummary, ReasonsBeforeCalls, NoEmbeddings]),
        Provider::new(
            "openresponses",
            Responses,
            "http://localhost:8080/v1",
            &["OPENRESPONSES_API_KEY"],
        )
        .with_url_variable("OPENRESPONSES_BASE_URL")
        .with_quirks(&[KeyOptional, ExtraSampling]),
        Provider::new("generic", Chat, "http://localhost:11434/v1", &["GENERIC_API_KEY"])
            .with_url_variable("GENERIC_BASE_URL")
            .with_default_model("llama3.2:latest")
            .with_quirks(&[KeyOptional, ExtraSampling]),
        Provider::new("groq", Chat, "https://api.groq.com/openai/v1", &["GROQ_API_KEY"])
            .with_default_model("openai/gpt-oss-120b")
            .with_prices(&["groq"])
            .with_quirks(&[JsonObjectOnly, LimitUsesQuota]),
        Provider::new("openrouter", Chat, "https://openrouter.ai/api/v1", &["OPENROUTER_API_KEY"])
            .with_url_variable("OPENROUTER_BASE_URL")
            .with_prices(&["openrouter"])
            .with_quirks(&[ReasoningObject, ExtraSampling, PassesCacheControl, ReportsCost]),
        Provider::new("hf", Chat, "https://router.huggingface.co/v1", &["HF_TOKEN"])
            .with_prices(&["hf"])
            .with_default_model("moonshotai/Kimi-K2-Instruct-0905")
            .with_quirks(&[ExtraSampling]),
        Provider::new("moonshot", Chat, "https://api.moonshot.ai/v1", &["MOONSHOT_API_KEY"])
            .with_default_model("kimi-k3")
            .with_prices(&["moonshot"])
            .with_quirks(&[MaxCompletionTokens, ReasonsBeforeCalls]),
        Provider::new("zai", Chat, "https://api.z.ai/api/paas/v4", &["ZAI_API_KEY"])
            .with_default_model("glm-5.2")
            .with_prices(&["zai"])
            .with_quirks(&[JsonObjectOnly]),
        Provider::new(
            "aliyun",
            Chat,
            "https://dashscope-intl.aliyuncs.com/compatible-mode/v1",
            &["ALIYUN_API_KEY"],
        )
        .with_default_model("qwen-turbo")
        .with_quirks(&[JsonObjectOnly]),
        Provider::new(
            "googleoai",
            Chat,
            "https://generativelanguage.googleapis.com/v1beta/openai",
            &["GOOGLEOAI_API_KEY", "GOOGLE_API_KEY"],
        )
        .with_default_model("gemini-3.1-pro-preview")
        .with_sibling("google")
        .with_prices(&["google"])
        .with_quirks(&[SignsCalls]),
        Provider::new(
            "tensorzero",
            Chat,
            "http://localhost:3000/openai/v1",
            &["TENSORZERO_API_KEY"],
        )
        .with_quirks(&[KeyOptional]),
        Provider::new("metaai", Responses, "https://api.meta.ai/v1", &["META_AI_API_KEY"])
            .with_url_variable("META_AI_BASE_URL")
            .with_default_model("muse-spark-1.3")
            .with_prices(&["metaai"])
            .with_quirks(&[NoServiceTier, NoEncryptedReasoning, NoEmbeddings]),
        Provider::new(
            "codexresponses",
            Responses,
            "https://chatgpt.com/backend-api/codex",
            &["CODEX_API_KEY"],
        )
        .with_default_model("gpt-6.1-sol")
        .with_quirks(&[OpenAi, CacheKey, Subscription, NoEmbeddings]),
        // The base URLs of these three depend on their region.
        Provider::new("bedrock", Converse, "", &["AWS_BEARER_TOKEN_BEDROCK"])
            .with_url_variable("AWS_ENDPOINT_URL_BEDROCK_RUNTIME")
            .with_default_model("amazon.nova-lite-v1:0")
            .with_prices(&["bedrock"])
            .with_quirks(&[NoEmbeddings]),
        Provider::new("vertex", Gemini, "", &[])
            .with_block("google")
            .with_url_variable("GOOGLE_VERTEX_BASE_URL")
            .with_default_model("gemini-3.1-pro-preview")
            .with_prices(&["google"])
            .with_quirks(&[Vertex, NoEmbeddings]),
        Provider::new("anthropic-vertex", Messages, "", &[])
            .with_block("anthropic")
            .with_url_variable("ANTHROPIC_VERTEX_BASE_URL")
            .with_default_model("claude-sonnet-5-5")
            .with_prices(&["google", "anthropic"])
            .with_quirks(&[Vertex, NoServiceTier, NoEmbeddings]),
    ]
};

#[test]
fn every_provider_has_a_config_block() {
    let mut blocks = crate::environment::provider::PROVIDER_BLOCKS;
    let mut names: Vec<_> = PROVIDERS.iter().map(|provider| provider.block).collect();
    blocks.sort_unstable();
    names.sort_unstable();
    names.dedup();
    assert_eq!(names, blocks);
}
