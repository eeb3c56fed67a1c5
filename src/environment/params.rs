//! Settings for one model request. Model strings, overlays and `request_params` all give these.

use std::num::NonZeroUsize;
use std::time::Duration;

use serde::Serialize;

use super::Diagnostic;
use super::fields::{Fields, FromNode, choices};
use super::yaml::Node;

/// A reasoning effort, from the least to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Effort {
    Minimal,
    Low,
    Medium,
    High,
    Xhigh,
    Max,
}

impl Effort {
    pub const NAMED: [(&str, Self); 6] = [
        ("minimal", Self::Minimal),
        ("low", Self::Low),
        ("medium", Self::Medium),
        ("high", Self::High),
        ("xhigh", Self::Xhigh),
        ("max", Self::Max),
    ];

    pub fn named(word: &str) -> Option<Self> {
        Self::NAMED.iter().find(|(name, _)| *name == word).map(|(_, effort)| *effort)
    }
}

/// How much a model thinks before it answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Reasoning {
    Off,
    /// On, with the depth left to the model.
    On,
    Effort(Effort),
    /// At most this many tokens.
    Budget(u64),
}

impl FromNode for Reasoning {
    fn from_node(node: &Node) -> Result<Self, Diagnostic> {
        let word = String::from_node(node)?.trim().to_lowercase();
        match word.as_str() {
            "off" | "none" | "false" | "no" | "disable" | "disabled" | "0" => Ok(Self::Off),
            "on" | "auto" | "adaptive" | "true" | "yes" | "enable" | "enabled" | "1" => {
                Ok(Self::On)
            }
            _ => {
                if let Some(effort) = Effort::named(&word) {
                    return Ok(Self::Effort(effort));
                }
                if let Ok(tokens) = word.parse() {
                    return Ok(Self::Budget(tokens));
                }
                let error = node.location.error(format!("`{word}` is not a reasoning setting"));
                Err(error.help(
                    "use off, auto, minimal, low, medium, high, xhigh, max, or a number of tokens",
                ))
            }
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verbosity {
    Low,
    Medium,
    High,
}
choices!(Verbosity { "low" => Self::Low, "medium" => Self::Medium, "med" => Self::Medium, "high" => Self::High });

/// How a structured answer is asked for on Anthropic's API.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum StructuredMode {
    Auto,
    Json,
    ToolUse,
}
choices!(StructuredMode { "auto" => Self::Auto, "json" => Self::Json, "tool_use" => Self::ToolUse });

/// How long a stream may stay silent.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct IdleTimeout(pub Duration);

impl FromNode for IdleTimeout {
    fn from_node(node: &Node) -> Result<Self, Diagnostic> {
        const A_YEAR: Duration = Duration::from_secs(365 * 86_400);
        let never = String::from_node(node).is_ok_and(|word| word.eq_ignore_ascii_case("none"));
        Ok(Self(if never { A_YEAR } else { Duration::from_node(node)? }))
    }
}

/// How many tokens Claude is told that it has for a whole task, tool calls included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum TaskBudget {
    Off,
    Tokens(u64),
}

/// The size of history at which it is compacted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CompactAt {
    Tokens(u64),
    /// A share of the context window.
    Fraction(f64),
}

impl FromNode for TaskBudget {
    fn from_node(node: &Node) -> Result<Self, Diagnostic> {
        const MIN_TOKENS: u64 = 20_000;
        let word = String::from_node(node)?.trim().to_lowercase();
        if ["off", "false", "none", "default", "unset"].contains(&word.as_str()) {
            return Ok(Self::Off);
        }
        parse_token_count(&word)
            .filter(|tokens| *tokens >= MIN_TOKENS)
            .map(Self::Tokens)
            .ok_or_else(|| {
                let error = node.location.error(format!("`{word}` is not a task budget"));
                error.help("use `off`, or a number of tokens from 20k up")
            })
    }
}

impl FromNode for CompactAt {
    fn from_node(node: &Node) -> Result<Self, Diagnostic> {
        const MIN_TOKENS: u64 = 1000;
        let word = String::from_node(node)?.trim().to_lowercase();
        let fraction = match word.strip_suffix('%') {
            Some(percent) => percent.parse::<f64>().map(|percent| percent / 100.0),
            None => word.parse(),
        };
        match (parse_token_count(&word), fraction) {
            (Some(tokens @ MIN_TOKENS..), _) => Ok(Self::Tokens(tokens)),
            (None, Ok(fraction)) if fraction > 0.0 && fraction <= 1.0 => {
                Ok(Self::Fraction(fraction))
            }
            _ => {
                let error = node.location.error(format!("`{word}` is not a size to compact at"));
                Err(error
                    .help("use 1k tokens or more, or a share of the window, such as 0.4 or 40%"))
            }
        }
    }
}

/// Reads `190000`, `190k` or `1m`.
fn parse_token_count(word: &str) -> Option<u64> {
    let (digits, unit) = match (word.strip_suffix('k'), word.strip_suffix('m')) {
        (Some(digits), _) => (digits, 1000),
        (_, Some(digits)) => (digits, 1_000_000),
        _ => (word, 1),
    };
    digits.trim().replace('_', "").parse::<u64>().ok()?.checked_mul(unit)
}

/// Declares each setting once: its type, and the spellings that it is read from.
macro_rules! params {
    ($($(#[$attribute:meta])* $name:ident: $kind:ty = $keys:expr),+ $(,)?) => {
        /// A request's settings. `None` leaves one to a weaker source, or to the provider.
        #[derive(Clone, Debug, Default, PartialEq, Serialize)]
        pub struct Params {
            $($(#[$attribute])* #[serde(skip_serializing_if = "Option::is_none")] pub $name: Option<$kind>),+
        }

        impl Params {
            pub fn read(fields: &Fields) -> Self {
                Self { $($name: fields.get_any(&$keys)),+ }
            }

            /// The names of the settings that are given.
            pub fn names(&self) -> Vec<&'static str> {
                [$(self.$name.is_some().then_some(stringify!($name))),+].into_iter().flatten().collect()
            }

            /// These settings, with gaps filled from `weaker`.
            pub fn or(self, weaker: &Self) -> Self {
                Self { $($name: self.$name.or_else(|| weaker.$name.clone())),+ }
            }
        }
    };
}

params! {
    reasoning: Reasoning = ["reasoning", "reasoning_effort"],
    max_tokens: NonZeroUsize = ["max_tokens", "maxTokens"],
    temperature: f64 = ["temperature", "temp"],
    top_p: f64 = ["top_p", "topP"],
    top_k: i64 = ["top_k", "topK"],
    min_p: f64 = ["min_p", "minP"],
    presence_penalty: f64 = ["presence_penalty", "presencePenalty"],
    frequency_penalty: f64 = ["frequency_penalty", "frequencyPenalty"],
    repetition_penalty: f64 = ["repetition_penalty", "repetitionPenalty"],
    stop_sequences: Vec<String> = ["stop_sequences", "stopSequences"],
    parallel_tool_calls: bool = ["parallel_tool_calls", "parallelToolCalls"],
    verbosity: Verbosity = ["verbosity", "text_verbosity"],
    service_tier: String = ["service_tier", "serviceTier"],
    web_search: bool = ["web_search"],
    web_fetch: bool = ["web_fetch"],
    x_search: bool = ["x_search"],
    structured: StructuredMode = ["structured", "structured_output_mode"],
    task_budget: TaskBudget = ["task_budget", "taskBudget"],
    #[serde(skip)]
    idle_timeout: IdleTimeout = ["streaming_timeout", "streamingTimeout"],
}

/// fast-agent settings that choose between its own ways of doing the same thing.
pub const INTERNAL_PARAMS: [&str; 8] = [
    "transport",
    "poll_period",
    "compaction",
    "structured_tools",
    "structured_tool_policy",
    "structuredToolPolicy",
    "emit_loop_progress",
    "lite",
];
