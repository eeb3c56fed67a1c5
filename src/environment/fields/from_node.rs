//! Converts one YAML value to a Rust type.
//!
//! Scalars convert freely, as `"3"` does to a number, because a `${VARIABLE}` always gives text.

use std::num::NonZeroUsize;
use std::time::Duration;

use indexmap::IndexMap;

use super::Problems;
use crate::environment::diagnostic::{Diagnostic, Location, Spanned};
use crate::environment::yaml::{Node, Value, lenient};
use crate::message::JsonObject;
use crate::spelling::suggest;

/// A type that a YAML value can be read as.
pub trait FromNode: Sized {
    fn from_node(node: &Node) -> Result<Self, Diagnostic>;

    /// What [`Fields`] calls. A type whose reading can give warnings overrides it.
    fn from_node_with_warnings(node: &Node, _problems: &Problems) -> Result<Self, Diagnostic> {
        Self::from_node(node)
    }
}

impl Node {
    /// The error for a value that is not what was `expected`.
    pub fn mismatch(&self, expected: &str) -> Diagnostic {
        let found = match &self.value {
            Value::UnsetVariable(name) => {
                let error =
                    self.location.error(format!("the environment variable {name} is not set"));
                let help = format!("set it, or give a default as in ${{{name}:value}}");
                return error.help(help).deferred();
            }
            Value::Null => "nothing",
            Value::Bool(_) => "true or false",
            Value::Number(_) => "this number",
            Value::Text(_) => "this text",
            Value::List(_) => "a list",
            Value::Map(_) => "`key: value` lines",
        };
        let help = match &self.value {
            Value::Text(text) => lenient::advice_on_value(text).map(Into::into),
            _ => None,
        };
        Diagnostic { help, ..self.location.error(format!("expected {expected}, found {found}")) }
    }

    /// One of a fixed set of words, in any letter case.
    pub fn choice<T: Clone>(&self, options: &[(&str, T)]) -> Result<T, Diagnostic> {
        let word = String::from_node(self)?;
        let same = |name: &str| {
            name.replace('-', "_").eq_ignore_ascii_case(&word.trim().replace('-', "_"))
        };
        if let Some((_, value)) = options.iter().find(|(name, _)| same(name)) {
            return Ok(value.clone());
        }
        let error = self.location.error(format!("`{word}` is not a choice here"));
        Err(error.help(suggest(&word, options.iter().map(|(name, _)| *name))))
    }

    fn number<T: std::str::FromStr>(&self, expected: &str) -> Result<T, Diagnostic> {
        let text = match &self.value {
            Value::Number(number) => number.to_string(),
            Value::Text(text) => text.trim().replace('_', ""),
            _ => String::new(),
        };
        text.strip_suffix(".0").unwrap_or(&text).parse().map_err(|_| self.mismatch(expected))
    }
}

/// Lets a fieldless enum be read from the words that name its variants.
macro_rules! choices {
    ($kind:ty { $($word:literal => $value:expr),+ $(,)? }) => {
        impl $crate::environment::fields::FromNode for $kind {
            fn from_node(
                node: &$crate::environment::yaml::Node,
            ) -> Result<Self, $crate::environment::Diagnostic> {
                node.choice(&[$(($word, $value)),+])
            }
        }
    };
}
pub(crate) use choices;

impl FromNode for String {
    fn from_node(node: &Node) -> Result<Self, Diagnostic> {
        match &node.value {
            Value::Text(text) => Ok(text.clone()),
            Value::Bool(value) => Ok(value.to_string()),
            // As it was typed: the version 1.10 is not 1.1.
            Value::Number(number) => {
                Ok(as_typed(number, &node.location).unwrap_or_else(|| number.to_string()))
            }
            _ => Err(node.mismatch("text")),
        }
    }
}

/// How a float is spelt in its file. Its location may be an estimate, or its anchor's, so the
/// words that follow are searched too.
fn as_typed(number: &serde_json::Number, location: &Location) -> Option<String> {
    const SEARCHED: usize = 1000;
    if !number.is_f64() || !matches!(location, Location::Node(..)) {
        return None;
    }
    let (source, span) = location.span()?;
    let is_separator = |letter: char| letter.is_whitespace() || ",[]{}".contains(letter);
    let mut words = source.text[span.start..].split(is_separator).take(SEARCHED);
    words.find(|word| word.parse().ok() == number.as_f64()).map(Into::into)
}

impl FromNode for bool {
    fn from_node(node: &Node) -> Result<Self, Diagnostic> {
        match String::from_node(node).unwrap_or_default().trim().to_lowercase().as_str() {
            "true" | "yes" | "on" | "1" => Ok(true),
            "false" | "no" | "off" | "0" => Ok(false),
            _ => Err(node.mismatch("true or false")),
        }
    }
}

macro_rules! numbers {
    ($($kind:ty => $expected:literal),+) => {$(
        impl FromNode for $kind {
            fn from_node(node: &Node) -> Result<Self, Diagnostic> {
                node.number($expected)
            }
        }
    )+};
}
numbers!(
    i64 => "a whole number",
    u64 => "a whole number, 0 or more",
    usize => "a whole number, 0 or more",
    u16 => "a port number",
    NonZeroUsize => "a whole number, 1 or more"
);

impl FromNode for f64 {
    fn from_node(node: &Node) -> Result<Self, Diagnostic> {
        let number: f64 = node.number("a number")?;
        if number.is_finite() { Ok(number) } else { Err(node.mismatch("a number")) }
    }
}

impl FromNode for Duration {
    fn from_node(node: &Node) -> Result<Self, Diagnostic> {
        const A_CENTURY: f64 = 3.2e9;
        match f64::from_node(node)? {
            seconds if seconds > 0.0 => Ok(Self::from_secs_f64(seconds.min(A_CENTURY))),
            _ => Err(node.mismatch("a number of seconds above 0")),
        }
    }
}

impl<T: FromNode> FromNode for Vec<T> {
    fn from_node(node: &Node) -> Result<Self, Diagnostic> {
        node.items().iter().map(T::from_node).collect()
    }
}

impl<T: FromNode> FromNode for IndexMap<String, T> {
    fn from_node(node: &Node) -> Result<Self, Diagnostic> {
        let Value::Map(entries) = &node.value else {
            return Err(node.mismatch("`key: value` lines"));
        };
        let given = entries.iter().filter(|(_, entry)| !matches!(entry.node.value, Value::Null));
        given.map(|(key, entry)| Ok((key.clone(), T::from_node(&entry.node)?))).collect()
    }
}

impl<T: FromNode> FromNode for Spanned<T> {
    fn from_node(node: &Node) -> Result<Self, Diagnostic> {
        Ok(Self { value: T::from_node(node)?, location: node.location.clone() })
    }
}

impl FromNode for serde_json::Value {
    fn from_node(node: &Node) -> Result<Self, Diagnostic> {
        Ok(match &node.value {
            Value::Null => Self::Null,
            Value::Bool(value) => Self::Bool(*value),
            Value::Number(number) => Self::Number(number.clone()),
            Value::Text(text) => Self::String(text.clone()),
            Value::List(_) => Self::Array(Vec::from_node(node)?),
            Value::Map(_) => Self::Object(JsonObject::from_node(node)?),
            Value::UnsetVariable(_) => return Err(node.mismatch("a value")),
        })
    }
}

impl FromNode for JsonObject {
    fn from_node(node: &Node) -> Result<Self, Diagnostic> {
        let Value::Map(entries) = &node.value else {
            return Err(node.mismatch("`key: value` lines"));
        };
        entries
            .iter()
            .map(|(key, entry)| Ok((key.clone(), FromNode::from_node(&entry.node)?)))
            .collect()
    }
}
