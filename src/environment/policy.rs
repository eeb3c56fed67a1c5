//! Limits on what a run may spend and do: budgets, the sandbox and permission rules.

use globset::{GlobBuilder, GlobMatcher};
use serde::{Deserialize, Serialize};

use super::fields::{Fields, FromNode, choices};
use super::yaml::Node;
use super::{Diagnostic, Spanned};

/// The most that a run or a card may spend. `None` is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Budget {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub usd: Option<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tokens: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub calls: Option<u64>,
}

impl Budget {
    pub fn read(fields: &Fields) -> Self {
        let usd: Option<Spanned<f64>> = fields.get("usd");
        if let Some(negative) = usd.as_ref().filter(|usd| usd.value < 0.0) {
            fields.problems.add(negative.location.error("a budget cannot be negative"));
        }
        let tokens = fields.get("tokens");
        let calls = fields.get("calls");
        // A limit that is ignored is no limit.
        fields.deny_unknown();
        Self { usd: usd.map(|usd| usd.value), tokens, calls }
    }

    /// These limits, with gaps filled from `weaker`.
    pub fn or(self, weaker: Self) -> Self {
        Self {
            usd: self.usd.or(weaker.usd),
            tokens: self.tokens.or(weaker.tokens),
            calls: self.calls.or(weaker.calls),
        }
    }

    pub fn is_unlimited(&self) -> bool {
        *self == Self::default()
    }
}

/// Where commands may write, from the least strict to the most.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sandbox {
    #[default]
    Off,
    Workspace,
    ReadOnly,
}
choices!(Sandbox { "off" => Self::Off, "false" => Self::Off, "workspace" => Self::Workspace, "read-only" => Self::ReadOnly });

/// A shell-style pattern in which `*` matches anything, slashes included.
#[derive(Clone, Debug)]
pub struct Glob(GlobMatcher);

/// Why text is not a [`Glob`] or a [`Rule`].
#[derive(Debug, thiserror::Error)]
pub enum PatternError {
    #[error("bad pattern: {}", .0.kind())]
    Glob(#[from] globset::Error),
    #[error("the `(` in this rule is never closed")]
    UnclosedParenthesis,
}

impl From<PatternError> for String {
    fn from(error: PatternError) -> Self {
        error.to_string()
    }
}

impl Glob {
    pub fn new(pattern: &str) -> Result<Self, PatternError> {
        let glob = GlobBuilder::new(pattern).allow_unclosed_class(true).build()?;
        Ok(Self(glob.compile_matcher()))
    }

    pub fn matches(&self, text: &str) -> bool {
        self.0.is_match(text)
    }

    /// The same pattern, for text that has been put in lower case.
    pub fn in_lower_case(&self) -> Self {
        // Lower case can turn a range such as `[Z-a]` around.
        Self::new(&self.pattern().to_lowercase()).unwrap_or_else(|_| self.clone())
    }

    pub fn pattern(&self) -> &str {
        self.0.glob().glob()
    }
}

impl FromNode for Glob {
    fn from_node(node: &Node) -> Result<Self, Diagnostic> {
        Self::new(&String::from_node(node)?).map_err(|why| node.location.error(why))
    }
}

/// The `permissions` of the config, or of one card.
#[derive(Clone, Debug, Default)]
pub struct Permissions {
    /// The card that they are written in.
    pub card: Option<String>,
    pub deny: Vec<Spanned<Rule>>,
    pub allow: Vec<Spanned<Rule>>,
    pub ask: Vec<Spanned<Rule>>,
}

impl Permissions {
    pub fn read(fields: &Fields) -> Self {
        Self {
            card: None,
            deny: fields.or_default("deny"),
            allow: fields.or_default("allow"),
            ask: fields.or_default("ask"),
        }
    }

    /// Reads the `permissions` among a card's fields.
    pub fn of_card(name: &str, card: &Fields) -> Self {
        Self { card: Some(name.into()), ..card.section("permissions", Self::read) }
    }

    /// The rules of all three lists.
    pub fn iter(&self) -> impl Iterator<Item = &Spanned<Rule>> {
        self.deny.iter().chain(&self.allow).chain(&self.ask)
    }

    /// Whom they are for, in words. Trust records depend on this wording.
    pub fn describe_scope(&self) -> String {
        match &self.card {
            Some(name) => format!("`{name}`"),
            None => "any agent".into(),
        }
    }
}

/// `TOOL` or `TOOL(SUBJECT)`, where the subject is a command or a path.
#[derive(Clone, Debug)]
pub struct Rule {
    pub tool: Glob,
    pub subject: Option<Glob>,
}

impl Rule {
    /// Whether it is about any of these tools.
    pub fn names_any(&self, tools: &[&str]) -> bool {
        tools.iter().any(|tool| self.tool.matches(tool))
    }
}

impl std::str::FromStr for Rule {
    type Err = PatternError;

    fn from_str(text: &str) -> Result<Self, PatternError> {
        let Some((tool, rest)) = text.trim().split_once('(') else {
            return Ok(Self { tool: Glob::new(text.trim())?, subject: None });
        };
        let subject = rest.strip_suffix(')').ok_or(PatternError::UnclosedParenthesis)?;
        Ok(Self { tool: Glob::new(tool.trim())?, subject: Some(Glob::new(subject.trim())?) })
    }
}

impl std::fmt::Display for Rule {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(self.tool.pattern())?;
        if let Some(subject) = &self.subject {
            write!(f, "({})", subject.pattern())?;
        }
        Ok(())
    }
}

impl FromNode for Rule {
    fn from_node(node: &Node) -> Result<Self, Diagnostic> {
        let rule = String::from_node(node)?.parse();
        rule.map_err(|why: PatternError| {
            node.location.error(why).help("a rule looks like `github__*` or `execute(git status*)`")
        })
    }
}
