//! The catalogue: each known model's limits, prices and quirks, and the aliases of models.
//!
//! The data is in `models.tsv`, `prices.tsv` and `aliases.tsv`. A model that is not listed works
//! all the same, and takes after its `family` if it has one.

mod family;
mod lookup;
mod model_ids;
mod prices;
#[cfg(test)]
mod tests;

use crate::environment::params::Effort;
use crate::environment::provider::Price;
use crate::message::MediaKind;
use prices::LongContextPrice;

/// Tab-separated, with names in lower case.
const MODELS: &str = include_str!("../models.tsv");
const ALIASES: &str = include_str!("../aliases.tsv");

/// One row of the catalogue. The default stands for a model that is not listed.
#[derive(Clone, Debug, Default)]
pub struct ModelInfo {
    /// Empty for a model that is not listed and has no family.
    pub provider: &'static str,
    /// Its name in lower case, without a date or what a cloud adds.
    pub makers_name: String,
    /// The listed model that these facts are borrowed from.
    pub inherited_from: Option<&'static str>,
    pub context_window: Option<u64>,
    /// The window that `long_context` asks for.
    pub long_context_window: Option<u64>,
    pub max_output: Option<u64>,
    /// The kinds of media that it reads, separated by commas.
    inputs: &'static str,
    pub structured: Structured,
    pub thinking: Thinking,
    /// Its reasoning effort levels, lowest first, separated by commas.
    efforts: &'static str,
    /// The version of Anthropic's web search tool that it takes.
    pub web_search_tool: &'static str,
    pub price: Option<Price>,
    pub long_context_price: Option<LongContextPrice>,
    /// Its provider has shut it down.
    pub is_retired: bool,
    /// The names of its [`Quirk`]s, separated by commas.
    quirks: &'static str,
}

/// What structured output a model can be held to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Structured {
    #[default]
    Unknown,
    None,
    /// JSON of any shape.
    Object,
    Schema,
}

/// How a model's reasoning is set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Thinking {
    #[default]
    Unknown,
    None,
    Effort,
    Budget,
    Toggle,
}

/// A way in which one model departs from what its API usually takes.
#[derive(Clone, Copy, Debug)]
pub enum Quirk {
    /// It rejects `temperature`, `top_p` and `top_k`.
    NoSampling,
    /// Its thinking is blank unless a summary is asked for.
    HidesThinking,
    /// It reasons when the request does not say.
    ThinksByDefault,
    /// Its reasoning cannot be turned off.
    AlwaysThinks,
    /// The nearest that it has to no reasoning is `thinking: {type: between_tools}`.
    OffIsBetweenTools,
    /// It rejects a `tool_choice` that names a tool.
    NoForcedTool,
    NoWebFetch,
    /// It takes an output schema or tools, but not both.
    NoSchemaWithTools,
    /// It takes no media inside a tool's result.
    NoMediaInResults,
    /// Its reasoning is switched by `thinking.type`.
    SwitchThinkingObject,
    /// Its reasoning is switched by `chat_template_kwargs.thinking`.
    SwitchTemplateThinking,
    /// Its reasoning is switched by `chat_template_kwargs.enable_thinking`.
    SwitchTemplateEnableThinking,
    /// Its effort is set by `chat_template_kwargs.reasoning_strength`.
    SwitchTemplateStrength,
    /// It reuses a prefix reliably only where a `prompt_cache_breakpoint` marks its end.
    CacheBreakpoints,
    /// On Chat Completions, it takes tools only while it does not reason.
    ToolsNeedResponses,
    /// Its long context window needs a beta header.
    LongContextBeta,
    /// It takes `output_config.task_budget`.
    TaskBudget,
}

impl Quirk {
    fn name(self) -> &'static str {
        match self {
            Self::NoSampling => "no_sampling",
            Self::HidesThinking => "hides_thinking",
            Self::ThinksByDefault => "thinks_by_default",
            Self::AlwaysThinks => "always_thinks",
            Self::OffIsBetweenTools => "off_is_between_tools",
            Self::NoForcedTool => "no_forced_tool",
            Self::NoWebFetch => "no_web_fetch",
            Self::NoSchemaWithTools => "no_schema_with_tools",
            Self::NoMediaInResults => "no_media_in_results",
            Self::SwitchThinkingObject => "switch_thinking_object",
            Self::SwitchTemplateThinking => "switch_template_thinking",
            Self::SwitchTemplateEnableThinking => "switch_template_enable_thinking",
            Self::SwitchTemplateStrength => "switch_template_strength",
            Self::CacheBreakpoints => "cache_breakpoints",
            Self::ToolsNeedResponses => "tools_need_responses",
            Self::LongContextBeta => "long_context_beta",
            Self::TaskBudget => "task_budget",
        }
    }
}

/// Each row's first cell, and the rest of it.
fn rows(table: &'static str) -> impl Iterator<Item = (&'static str, &'static str)> {
    table.lines().skip(1).filter_map(|line| line.split_once('\t'))
}

/// Each alias, and the model string that it stands for.
pub fn aliases() -> impl Iterator<Item = (&'static str, &'static str)> {
    rows(ALIASES)
}

pub fn alias(name: &str) -> Option<&'static str> {
    aliases().find(|(alias, _)| alias.eq_ignore_ascii_case(name)).map(|(_, model)| model)
}

pub fn model_names() -> impl Iterator<Item = &'static str> {
    rows(MODELS).map(|(name, _)| name)
}

impl ModelInfo {
    /// The row for a maker's name of a model, or of a snapshot of it. It holds no price.
    pub fn of(model: &str) -> Option<Self> {
        let undated = model_ids::undated(model);
        // Anthropic's `claude-opus-4-0` is `claude-opus-4-20250514`.
        let is_it = |name: &str| {
            name.eq_ignore_ascii_case(model)
                || name.eq_ignore_ascii_case(undated)
                || name.strip_suffix("-0") == Some(undated)
        };
        let (name, row) = rows(MODELS).find(|(name, _)| is_it(name))?;
        let cells: [&str; 9] = row.split('\t').collect::<Vec<_>>().try_into().ok()?;
        let [
            provider,
            context,
            max_output,
            inputs,
            structured,
            thinking,
            efforts,
            web_search_tool,
            quirks,
        ] = cells;
        Some(Self {
            provider,
            makers_name: name.into(),
            context_window: context.parse().ok(),
            max_output: max_output.parse().ok(),
            inputs,
            structured: match structured {
                "schema" => Structured::Schema,
                "object" => Structured::Object,
                _ => Structured::None,
            },
            thinking: match thinking {
                "effort" => Thinking::Effort,
                "budget" => Thinking::Budget,
                "toggle" => Thinking::Toggle,
                _ => Thinking::None,
            },
            efforts,
            web_search_tool,
            quirks,
            ..Self::default()
        })
    }

    /// Whether it is one of Anthropic's, at whichever provider.
    pub fn is_claude(&self) -> bool {
        self.makers_name.trim_start_matches("anthropic/").starts_with("claude-")
    }

    /// The rates for a request with this many tokens of input.
    pub fn price_for(&self, input_tokens: u64) -> Option<Price> {
        match self.long_context_price {
            Some(tier) if input_tokens > tier.over => Some(tier.price),
            _ => self.price,
        }
    }

    pub fn has(&self, quirk: Quirk) -> bool {
        self.quirks.split(',').any(|listed| listed == quirk.name())
    }

    /// An unlisted model gets the benefit of the doubt.
    pub fn accepts(&self, kind: MediaKind) -> bool {
        let wanted = match kind {
            MediaKind::Image => "image",
            MediaKind::Pdf => "pdf",
            MediaKind::Audio => "audio",
            MediaKind::Video => "video",
            MediaKind::Other => return false,
        };
        let is_unlisted = self.provider.is_empty() || self.inherited_from.is_some();
        is_unlisted || self.inputs.split(',').any(|listed| listed == wanted)
    }

    /// The model's own effort level that is closest to `wanted`.
    pub fn nearest_effort(&self, wanted: Effort) -> Effort {
        let levels = self.efforts.split(',').filter_map(Effort::named);
        levels.rev().min_by_key(|level| (*level as u8).abs_diff(wanted as u8)).unwrap_or(wanted)
    }

    /// Whether the effort `none` turns its reasoning off.
    pub fn has_effort_none(&self) -> bool {
        self.thinking != Thinking::Effort || self.efforts.starts_with("none")
    }
}
