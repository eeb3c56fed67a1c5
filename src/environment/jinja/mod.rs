//! The Jinja templates and expressions in a chain's steps.
//!
//! They are compiled when the card is read, so that a mistake is found before any model call. They
//! can see only the values that they are given: there is no loader, clock or random number, and
//! each evaluation has a limited amount of fuel. A workflow's decisions must follow from its
//! inputs, or it could not be resumed.

mod filters;
mod inspect;

use std::fmt;
use std::io;
use std::sync::{Arc, LazyLock};

use indexmap::IndexMap;
use minijinja::syntax::SyntaxConfig;
use minijinja::value::{Serde, ValueKind};
use minijinja::{AutoEscape, Environment, ErrorKind, UndefinedBehavior};

pub use inspect::Reference;
pub use minijinja::Value;

use super::fields::FromNode;
use super::yaml::{self, Node};
use super::{Diagnostic, Location};
use crate::encoding::{INPUT_LIMIT, MIB};
use crate::text::excerpt;
use inspect::inspect;

/// About one unit an instruction: enough for a loop over a hundred thousand items.
const FUEL: u64 = 5_000_000;
/// The name under which each template is kept in an environment of its own.
const NAME: &str = "template";

/// It is built on first use, so cards with no template never pay for it.
static ENVIRONMENT: LazyLock<Environment<'static>> = LazyLock::new(|| {
    let mut environment = Environment::new();
    environment.set_undefined_behavior(UndefinedBehavior::Strict);
    environment.set_auto_escape_callback(|_| AutoEscape::None);
    environment.set_fuel(Some(FUEL));
    // Without this, an error does not say which name was undefined.
    environment.set_debug(true);
    environment.remove_global("debug");
    environment.set_unknown_method_callback(minijinja_contrib::pycompat::unknown_method_callback);
    environment.set_formatter(|output, _, value| Ok(output.write_str(&text_of(value))?));
    filters::install(&mut environment);
    if let Ok(syntax) = SyntaxConfig::builder().keep_trailing_newline(true).build() {
        environment.set_syntax(syntax);
    }
    environment
});

/// Text as it is, and any other value as JSON.
pub fn text_of(value: &Value) -> Arc<str> {
    match value.kind() {
        ValueKind::String => value.to_str().unwrap_or_default(),
        // An inline `if` with no `else`. Any other undefined value is an error before this.
        ValueKind::Undefined => "".into(),
        _ => json_of(value).to_string().into(),
    }
}

pub fn json_of(value: &Value) -> serde_json::Value {
    // Only a map whose keys are lists or maps has no JSON form.
    serde_json::to_value(value).unwrap_or_else(|_| value.to_string().into())
}

pub fn from_json(json: &serde_json::Value) -> Value {
    Value::from(Serde(json))
}

/// Why a template or an expression has no value.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct EvaluationError(String);

impl EvaluationError {
    fn new(error: &minijinja::Error, source: &str) -> Self {
        let culprit = error.range().and_then(|range| source.get(range)).unwrap_or(source);
        let culprit = excerpt(culprit, 120);
        Self(match (error.kind(), error.detail()) {
            (ErrorKind::OutOfFuel, _) => format!("`{}` ran for too long", excerpt(source, 120)),
            (ErrorKind::WriteFailure, _) => {
                format!("a template gave more than the limit of {} MiB", INPUT_LIMIT / MIB)
            }
            (ErrorKind::UndefinedError, Some(detail)) => detail.into(),
            (ErrorKind::UndefinedError, None) => format!("`{culprit}` is undefined"),
            (kind, Some(detail)) => format!("{kind} in `{culprit}`: {detail}"),
            (kind, None) => format!("{kind} in `{culprit}`"),
        })
    }
}

/// An expression, as in `if`, `until` and `for_each`.
#[derive(Clone)]
pub struct Expression {
    pub source: String,
    compiled: Arc<minijinja::Expression<'static, 'static>>,
    pub references: Vec<Reference>,
}

impl Expression {
    fn compile(source: &str, location: &Location) -> Result<Self, Diagnostic> {
        let compiled = ENVIRONMENT
            .compile_expression_owned(source.to_owned())
            .map_err(|error| syntax_error(&error, location))?;
        let references = Text::compile(&format!("{{{{ {source} }}}}"), location)?.references;
        Ok(Self { source: source.trim().into(), compiled: Arc::new(compiled), references })
    }

    pub fn evaluate(&self, context: &Value) -> Result<Value, EvaluationError> {
        check_comparisons(&self.references, context)?;
        let value = self
            .compiled
            .eval(context.clone())
            .map_err(|error| EvaluationError::new(&error, &self.source))?;
        if value.is_undefined() {
            return Err(EvaluationError(format!("`{}` is undefined", self.source)));
        }
        Ok(value)
    }

    /// Its value as a condition. Text such as `false` is refused, since Jinja counts it as true.
    pub fn is_true(&self, context: &Value) -> Result<bool, EvaluationError> {
        let value = self.evaluate(context)?;
        let text = value.as_str().unwrap_or_default().trim();
        if ["false", "False", "0", "null", "[]", "{}"].contains(&text) {
            return Err(EvaluationError(format!(
                "`{}` is the text `{text}`, and any text counts as true; give its step \
                 `parse: json`, or compare it with a text in quotes",
                self.source
            )));
        }
        Ok(value.is_true())
    }

    /// Whether it reads this top-level name.
    pub fn reads(&self, name: &str) -> bool {
        self.references.iter().any(|reference| reference.path[0] == name)
    }
}

/// People write conditions both bare and in braces.
impl FromNode for Expression {
    fn from_node(node: &Node) -> Result<Self, Diagnostic> {
        let source = match &node.value {
            yaml::Value::List(_) => serde_json::Value::from_node(node)?.to_string(),
            yaml::Value::Map(_) => return Err(unquoted_braces(&node.location)),
            _ => String::from_node(node)?,
        };
        let bare = lone_expression(&source).unwrap_or(&source).trim();
        Self::compile(bare, &node.location).map_err(|error| match bare.contains("{{") {
            true => error.help("this field is one expression; leave out the `{{` and `}}`"),
            false => error,
        })
    }
}

/// Refuses to compare the text `7` with a number. Jinja would, and rank all text above all numbers.
fn check_comparisons(references: &[Reference], context: &Value) -> Result<(), EvaluationError> {
    for reference in references.iter().filter(|reference| reference.is_compared_with_number) {
        let value = field_at(context, reference.path.iter().map(String::as_str));
        let text = value.as_str().unwrap_or_default().trim();
        if text.parse::<f64>().is_ok() || text.parse::<bool>().is_ok() {
            return Err(EvaluationError(format!(
                "`{}` is the text `{text}`, which cannot be compared with a number or a boolean; \
                 give its step `parse: json`",
                reference.path.join(".")
            )));
        }
    }
    Ok(())
}

/// What `path` leads to within `value`, which is undefined if there is no such field.
fn field_at<'a>(value: &Value, path: impl Iterator<Item = &'a str>) -> Value {
    let mut found = value.clone();
    for name in path {
        let field = match name.parse::<i64>() {
            Ok(index) => found.get_item(&index.into()),
            Err(_) => found.get_attr(name),
        };
        found = field.unwrap_or_default();
    }
    found
}

impl fmt::Debug for Expression {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.source)
    }
}

/// Text with `{{ … }}` or `{% … %}` in it.
#[derive(Clone)]
pub struct Text {
    source: String,
    environment: Arc<Environment<'static>>,
    references: Vec<Reference>,
}

impl Text {
    fn compile(source: &str, location: &Location) -> Result<Self, Diagnostic> {
        let mut environment = ENVIRONMENT.clone();
        let invalid = |error| syntax_error(&error, location);
        environment.add_template_owned(NAME, source.to_owned()).map_err(invalid)?;
        let references = inspect(&environment.get_template(NAME).map_err(invalid)?, location)?;
        Ok(Self { source: source.into(), environment: Arc::new(environment), references })
    }

    fn render(&self, context: &Value) -> Result<Value, EvaluationError> {
        check_comparisons(&self.references, context)?;
        let failed = |error| EvaluationError::new(&error, &self.source);
        let mut output = LimitedOutput(Vec::new());
        let template = self.environment.get_template(NAME).map_err(failed)?;
        template.render_captured_to(context.clone(), &mut output).map_err(failed)?;
        Ok(String::from_utf8_lossy(&output.0).into())
    }
}

impl fmt::Debug for Text {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.source)
    }
}

/// A buffer that refuses to grow past [`INPUT_LIMIT`].
struct LimitedOutput(Vec<u8>);

impl io::Write for LimitedOutput {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.0.len() + bytes.len() > INPUT_LIMIT {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A field whose value is worked out when its step runs. Lists and maps hold templates in turn.
#[derive(Clone, Debug)]
pub enum ValueTemplate {
    Literal(Value),
    /// Exactly one `{{ … }}`, whose value keeps its type.
    Expression(Expression),
    Text(Text),
    List(Vec<ValueTemplate>),
    Map(IndexMap<String, ValueTemplate>),
}

impl ValueTemplate {
    pub fn evaluate(&self, context: &Value) -> Result<Value, EvaluationError> {
        match self {
            Self::Literal(value) => Ok(value.clone()),
            Self::Expression(expression) => expression.evaluate(context),
            Self::Text(text) => text.render(context),
            Self::List(items) => items.iter().map(|item| item.evaluate(context)).collect(),
            Self::Map(fields) => {
                let mut pairs = Vec::new();
                for (name, field) in fields {
                    pairs.push((name.as_str(), field.evaluate(context)?));
                }
                Ok(Value::from_pairs(pairs))
            }
        }
    }

    pub fn references(&self) -> Vec<&Reference> {
        match self {
            Self::Literal(_) => Vec::new(),
            Self::Expression(expression) => expression.references.iter().collect(),
            Self::Text(text) => text.references.iter().collect(),
            Self::List(items) => items.iter().flat_map(Self::references).collect(),
            Self::Map(fields) => fields.values().flat_map(Self::references).collect(),
        }
    }

    /// Whether it reads this top-level name.
    pub fn reads(&self, name: &str) -> bool {
        self.references().iter().any(|reference| reference.path[0] == name)
    }

    /// The template as it was written, for a label.
    pub fn source(&self) -> String {
        match self {
            Self::Literal(value) => text_of(value).to_string(),
            Self::Expression(expression) => format!("{{{{ {} }}}}", expression.source),
            Self::Text(text) => text.source.clone(),
            Self::List(_) => "[…]".into(),
            Self::Map(_) => "{…}".into(),
        }
    }
}

impl FromNode for ValueTemplate {
    fn from_node(node: &Node) -> Result<Self, Diagnostic> {
        let text = match &node.value {
            yaml::Value::Text(text) => text,
            yaml::Value::List(_) => return Vec::from_node(node).map(Self::List),
            yaml::Value::Map(entries) => {
                let mut fields = IndexMap::new();
                for (name, entry) in entries {
                    fields.insert(name.clone(), Self::from_node(&entry.node)?);
                }
                return Ok(Self::Map(fields));
            }
            _ => return Ok(Self::Literal(from_json(&serde_json::Value::from_node(node)?))),
        };
        if !["{{", "{%", "{#"].iter().any(|opening| text.contains(opening)) {
            return Ok(Self::Literal(text.into()));
        }
        match lone_expression(text) {
            Some(source) => {
                Expression::compile(source.trim(), &node.location).map(Self::Expression)
            }
            None => Text::compile(text, &node.location).map(Self::Text),
        }
    }
}

/// What is between the braces, if `text` is exactly one `{{ … }}`.
fn lone_expression(text: &str) -> Option<&str> {
    let inside = text.strip_prefix("{{")?.strip_suffix("}}")?;
    // Two of them, as in `{{ a }} and {{ b }}`, do not parse as one expression.
    let is_one =
        !inside.contains("}}") || ENVIRONMENT.compile_expression_owned(inside.to_owned()).is_ok();
    let trims_spaces = inside.starts_with('-') || inside.ends_with('-');
    (is_one && !trims_spaces).then_some(inside)
}

fn syntax_error(error: &minijinja::Error, location: &Location) -> Diagnostic {
    let detail = error.detail().unwrap_or("it cannot be read");
    location
        .error(format!("invalid template: {detail}"))
        .help("this is Jinja; put `{% raw %}` and `{% endraw %}` around braces that are only text")
}

fn unquoted_braces(location: &Location) -> Diagnostic {
    location.error("YAML reads these braces as a map").help("put the whole value in quotes")
}
