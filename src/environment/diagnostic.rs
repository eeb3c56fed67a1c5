//! Errors and warnings about users' files, shown the way a compiler shows them.
//!
//! A [`Diagnostic`] is a message, optional advice, and the [`Location`] that it points at.

use std::fmt;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};

use super::source_file::{NodeId, SourceFile};
use crate::text::printable;

/// Where a value was written. Its line is worked out only when a diagnostic is shown.
#[derive(Clone, Debug, Default)]
pub enum Location {
    /// Given on the command line or built in.
    #[default]
    Nowhere,
    /// A node of a YAML file.
    Node(Arc<SourceFile>, NodeId),
    /// A range of any file.
    Bytes(Arc<SourceFile>, Range<usize>),
    /// An environment variable such as `ANTHROPIC__API_KEY`.
    Variable(Arc<str>),
}

impl Location {
    /// An error that points here.
    pub fn error(&self, message: impl Into<String>) -> Diagnostic {
        Diagnostic {
            severity: Severity::Error,
            message: message.into(),
            help: None,
            location: self.clone(),
        }
    }

    /// A warning that points here.
    pub fn warning(&self, message: impl Into<String>) -> Diagnostic {
        Diagnostic { severity: Severity::Warning, ..self.error(message) }
    }

    /// The first `word` at or after this location, for a mistake inside a long value.
    pub fn narrowed_to(&self, word: &str) -> Self {
        let (Self::Node(source, _) | Self::Bytes(source, _)) = self else { return self.clone() };
        let Some((_, span)) = self.span() else { return self.clone() };
        let rest = source.text.get(span.start..).unwrap_or_default();
        let is_in_word = |letter: char| letter.is_alphanumeric() || letter == '_';
        let stands_alone = |at: &usize| {
            !rest[..*at].ends_with(is_in_word) && !rest[at + word.len()..].starts_with(is_in_word)
        };
        match rest.match_indices(word).map(|(at, _)| at).find(stands_alone) {
            Some(at) => Self::Bytes(source.clone(), span.start + at..span.start + at + word.len()),
            None => self.clone(),
        }
    }

    pub fn file(&self) -> Option<&Path> {
        self.source().map(|source| source.path.as_path())
    }

    /// `None` if it is in no file.
    pub fn position(&self) -> Option<Position> {
        let (source, span) = self.span()?;
        let before = &source.text[..source.text.floor_char_boundary(span.start)];
        Some(Position {
            file: short_path(&source.path).display().to_string(),
            line: before.matches('\n').count() + 1,
            column: before.chars().rev().take_while(|letter| *letter != '\n').count() + 1,
        })
    }

    /// Whether the value here may have been written with a `${VARIABLE}`, plainly or in escapes.
    pub fn may_use_variable(&self) -> bool {
        self.source()
            .is_some_and(|source| ["${", "\\"].iter().any(|sign| source.yaml_text().contains(sign)))
    }

    pub(super) fn source(&self) -> Option<&SourceFile> {
        match self {
            Self::Node(source, _) | Self::Bytes(source, _) => Some(source),
            Self::Nowhere | Self::Variable(_) => None,
        }
    }

    /// The file, and the bytes to underline in it.
    pub(super) fn span(&self) -> Option<(&SourceFile, Range<usize>)> {
        match self {
            Self::Node(source, node) => Some((source, source.span_of(*node))),
            Self::Bytes(source, span) => Some((source, span.clone())),
            Self::Nowhere | Self::Variable(_) => None,
        }
    }
}

/// A place in a file. Lines and columns count from 1.
#[derive(Clone, Debug, PartialEq, Eq, Hash, serde::Serialize)]
pub struct Position {
    pub file: String,
    pub line: usize,
    pub column: usize,
}

/// A value that remembers where it was written.
#[derive(Clone, Debug)]
pub struct Spanned<T> {
    pub value: T,
    pub location: Location,
}

impl<T> Spanned<T> {
    /// A value that came from no file.
    pub fn nowhere(value: T) -> Self {
        Self { value, location: Location::Nowhere }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    Warning,
    Error,
    /// Something that this machine lacks, such as a variable: an error only once it is needed.
    Deferred,
}

/// One error or warning.
#[derive(Clone, Debug)]
pub struct Diagnostic {
    pub severity: Severity,
    pub message: String,
    pub help: Option<String>,
    pub location: Location,
}

/// A setting, or the error to report if it is used, such as an unset `${VARIABLE}`.
pub type Deferred<T> = Result<T, Diagnostic>;

impl Diagnostic {
    /// An error that belongs to no file.
    pub fn new(message: impl Into<String>) -> Self {
        Location::Nowhere.error(message)
    }

    /// A warning about a file that could be read, but perhaps not as it was meant.
    pub fn file_warning(path: &Path, message: impl fmt::Display) -> Self {
        Location::Nowhere.warning(format!("{}: {message}", short_path(path).display()))
    }

    /// Adds advice on what to do next.
    pub fn help(self, help: impl Into<String>) -> Self {
        Self { help: Some(help.into()), ..self }
    }

    pub fn is_warning(&self) -> bool {
        self.severity == Severity::Warning
    }

    pub fn is_deferred(&self) -> bool {
        self.severity == Severity::Deferred
    }

    pub fn into_warning(self) -> Self {
        Self { severity: Severity::Warning, ..self }
    }

    /// For a report on the files themselves, where what this machine lacks is only a warning.
    pub fn lenient(self) -> Self {
        if self.severity == Severity::Deferred { self.into_warning() } else { self }
    }

    /// Makes this an error only for a run that uses the setting.
    pub fn deferred(self) -> Self {
        Self { severity: Severity::Deferred, ..self }
    }

    /// Gives the diagnostic a location, if it has none.
    pub fn or_at(self, location: &Location) -> Self {
        match self.location {
            Location::Nowhere => Self { location: location.clone(), ..self },
            _ => self,
        }
    }

    /// The message, the quoted line and the advice, with likely secrets masked.
    pub fn render(&self, color: bool) -> String {
        let level = if self.is_warning() { Level::WARNING } else { Level::ERROR };
        let mut group =
            annotate_snippets::Group::with_title(level.primary_title(printable(&self.message)));
        let quoted = self.location.span().map(|(source, span)| QuotedLine::new(source, span));
        if let Some(quote) = &quoted {
            let snippet = Snippet::source(&quote.text).line_start(quote.line).path(&quote.path);
            group =
                group.element(snippet.annotation(AnnotationKind::Primary.span(quote.span.clone())));
        }
        if let Location::Variable(name) = &self.location {
            group = group.element(Level::NOTE.message(format!("set by the variable {name}")));
        }
        if let Some(help) = &self.help {
            group = group.element(Level::HELP.message(printable(help)));
        }
        let renderer = if color { Renderer::styled() } else { Renderer::plain() };
        let rendered = renderer.render(&[group]);
        // With no snippet above it, the empty gutter line is only noise.
        if quoted.is_none() && self.help.is_some() {
            drop_empty_gutter(&rendered)
        } else {
            rendered
        }
    }
}

fn drop_empty_gutter(rendered: &str) -> String {
    let is_gutter = |line: &str| line.contains('|') && !line.contains(['=', ':']);
    let lines: Vec<_> = rendered.lines().filter(|line| !is_gutter(line)).collect();
    lines.join("\n")
}

/// The line that a diagnostic points at.
struct QuotedLine {
    path: String,
    line: usize,
    text: String,
    span: Range<usize>,
}

impl QuotedLine {
    fn new(source: &SourceFile, span: Range<usize>) -> Self {
        let text = &source.text;
        let at = text.floor_char_boundary(span.start);
        let start = text[..at].rfind('\n').map_or(0, |newline| newline + 1);
        let end = text[at..].find('\n').map_or(text.len(), |newline| at + newline);
        let shown = mask_secrets(&text[start..end], &source.path);
        let clamp = |offset: usize| shown.floor_char_boundary(offset.saturating_sub(start));
        Self {
            path: printable(&short_path(&source.path).to_string_lossy()).into(),
            line: text[..start].matches('\n').count() + 1,
            span: clamp(at)..clamp(span.end.max(at)),
            text: shown,
        }
    }
}

/// Errors end up in CI logs, so the value on a line that may hold a key is starred out.
fn mask_secrets(line: &str, path: &Path) -> String {
    // `max_tokens` is no secret. The replacement keeps the offsets.
    let lower = line.to_ascii_lowercase().replace("tokens", "******");
    let hints = ["key", "token", "secret", "password", "authorization"];
    let first_hint = hints.iter().filter_map(|word| lower.find(word)).min();
    let in_secrets_file =
        path.file_name().is_some_and(|name| name.to_string_lossy().contains("secrets"));
    let name_start = match first_hint {
        Some(at) => at,
        None if in_secrets_file => 0,
        None => return line.into(),
    };
    let mut value_start = match line[name_start..].find([':', '=', ' ']) {
        Some(separator) => name_start + separator + 1,
        None => line.len(),
    };
    // If that separator was only indentation, the name is still to come.
    if line[..value_start].trim().is_empty()
        && let Some(colon) = line[value_start..].find(':')
    {
        value_start += colon + 1;
    }
    let (name, value) = line.split_at(value_start);
    if value.contains("${") {
        return line.into();
    }
    let stars = value.bytes().map(|byte| if byte == b' ' { ' ' } else { '*' });
    name.chars().chain(stars).collect()
}

/// A path as a person would type it from the current folder.
pub fn short_path(path: &Path) -> &Path {
    let Ok(here) = std::env::current_dir() else { return path };
    match path.strip_prefix(here) {
        Ok(relative) if !relative.as_os_str().is_empty() => relative,
        _ => path,
    }
}

/// One or more mistakes that stop fa before it calls a model.
#[derive(Clone, Debug, Default)]
pub struct Diagnostics(pub Vec<Diagnostic>);

impl Diagnostics {
    /// Each distinct diagnostic, rendered. Many agents may share one mistake.
    pub fn rendered(&self, color: bool) -> Vec<String> {
        // A file of nothing but mistakes would flood the terminal.
        const SHOWN: usize = 200;
        let mut all: indexmap::IndexSet<_> =
            self.0.iter().take(SHOWN).map(|one| one.render(color)).collect();
        if self.0.len() > SHOWN {
            all.insert(format!("… and {} more", self.0.len() - SHOWN));
        }
        all.into_iter().collect()
    }

    /// Fails unless there are none.
    pub fn into_result(self) -> Result<(), Self> {
        if self.0.is_empty() { Ok(()) } else { Err(self) }
    }
}

impl From<Diagnostic> for Diagnostics {
    fn from(diagnostic: Diagnostic) -> Self {
        Self(vec![diagnostic])
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.render(false))
    }
}

impl fmt::Display for Diagnostics {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.rendered(false).join("\n\n"))
    }
}

impl std::error::Error for Diagnostic {}
impl std::error::Error for Diagnostics {}
