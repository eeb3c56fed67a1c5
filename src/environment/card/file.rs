//! A card's file, split into its fields and its body.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::environment::fields::FromNode;
use crate::environment::source_file::SourceFile;
use crate::environment::template::Template;
use crate::environment::yaml::{self, Node};
use crate::environment::{Diagnostic, Location, paths, variables};

const MARKDOWN: [&str; 2] = ["md", "markdown"];
const YAML: [&str; 2] = ["yaml", "yml"];

/// A step's templates. A variable's value must not become part of one.
const STEP_TEMPLATES: [&str; 10] =
    ["input", "with", "env", "value", "if", "until", "for_each", "approve", "ask", "fail"];

/// Prose, shell commands and schemas, where `${…}` is not ours to expand.
const VERBATIM: [&str; 11] = [
    "run",
    "instruction",
    "description",
    "refinement_instruction",
    "checks",
    "require",
    "stop_if",
    "output_schema",
    "tool_input_schema",
    "permissions",
    "response_format",
];

/// A card that has a name, but whose fields have not been read yet.
pub struct CardFile {
    pub name: String,
    pub path: Option<PathBuf>,
    pub document: Result<Document, Diagnostic>,
}

/// YAML fields and a Markdown body. Cards and skills both have this form.
pub struct Document {
    pub fields: Node,
    pub body: Template,
    pub warnings: Vec<Diagnostic>,
}

/// Whether the file has a card's extension.
pub fn has_card_extension(path: &Path) -> bool {
    paths::has_extension(path, &MARKDOWN) || paths::has_extension(path, &YAML)
}

impl CardFile {
    /// `None` for a Markdown file with no front matter, which is not a card.
    pub fn read(path: &Path) -> Option<Self> {
        let document = Document::read(path).transpose()?;
        let stem = path.file_stem().unwrap_or_default().to_string_lossy();
        Some(Self::new(&stem, Some(path.into()), document))
    }

    /// Expands the document's variables and finds the card's name.
    pub fn new(
        default_name: &str,
        path: Option<PathBuf>,
        mut document: Result<Document, Diagnostic>,
    ) -> Self {
        let name = match &mut document {
            Ok(document) => {
                expand_variables(&mut document.fields);
                document.fields.get("name").and_then(|name| String::from_node(name).ok())
            }
            // Whoever asks for the card by its name must be shown the mistake.
            Err(error) => field_of_unparsed_file(error, "name").map(Into::into),
        };
        Self { name: normalize_name(name.as_deref().unwrap_or(default_name)), path, document }
    }

    /// A top-level switch such as `default`. It is found even in a file that does not parse, because a
    /// broken default card must fail the run, not hand it to another agent.
    pub fn flag(&self, key: &str) -> bool {
        let is_true = |node: &Node| bool::from_node(node).unwrap_or(false);
        match &self.document {
            Ok(document) => document.fields.get(key).is_some_and(is_true),
            Err(error) => field_of_unparsed_file(error, key)
                .is_some_and(|word| is_true(&Node::text(word, &error.location))),
        }
    }

    /// Where the `name` field is, or else where the fields begin.
    pub fn name_location(&self) -> Location {
        let Ok(Document { fields, .. }) = &self.document else { return Location::Nowhere };
        fields.get("name").unwrap_or(fields).location.clone()
    }
}

/// Finds a top-level field by scanning the lines of the file that `error` kept from parsing.
fn field_of_unparsed_file<'a>(error: &'a Diagnostic, key: &str) -> Option<&'a str> {
    let source = error.location.source()?;
    // Front matter that is never closed has no range.
    let yaml = if source.yaml.is_empty() { &source.text } else { source.yaml_text() };
    let value = yaml.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(':'))?;
    let value = value.split(" #").next()?.trim().trim_matches(['"', '\'']);
    (!value.is_empty()).then_some(value)
}

/// A warning for a file in a folder of cards that is not one, but seems to be meant as one.
pub fn unread_card_warning(path: &Path) -> Option<Diagnostic> {
    let warning =
        |help| Some(Diagnostic::file_warning(path, "it is not read as a card").help(help));
    if paths::has_extension(path, &["txt", "rtf"]) && has_card_extension(&path.with_extension("")) {
        return warning("save it as plain text, under a name that ends in .md or .yaml");
    }
    if !has_card_extension(path) {
        return None;
    }
    let text = yaml::read_text(path).ok()?;
    let is_field = |line: &str| {
        ["name:", "type:", "model:", "description:"].iter().any(|key| line.starts_with(key))
    };
    // Notes may quote a card, but they begin with a heading or with prose.
    let lines = text.lines().filter(|line| !line.trim().is_empty());
    let mut start = lines.take(3).take_while(|line| !line.starts_with('#'));
    if text.starts_with("{\\rtf") {
        warning("it was saved as rich text; save it as plain text")
    } else if start.any(is_field) {
        warning("its very first line must be `---`, with another `---` after the fields")
    } else {
        None
    }
}

/// Names have no spaces, so that `@name` and `#name` can end at one.
pub fn normalize_name(written: &str) -> String {
    written.trim().replace(' ', "_")
}

impl Document {
    pub fn read(path: &Path) -> Result<Option<Self>, Diagnostic> {
        let mut warnings = Vec::new();
        let text = yaml::read_with_warnings(path, &mut warnings)?;
        let Some(mut document) = Self::parse(path, text)? else { return Ok(None) };
        document.warnings.extend(warnings);
        Ok(Some(document))
    }

    /// Parses YAML, or Markdown with front matter. `None` if the Markdown has none.
    pub fn parse(path: &Path, text: String) -> Result<Option<Self>, Diagnostic> {
        let (yaml, body) = match layout(path, &text) {
            Layout::Card { yaml, body } => (yaml, body),
            Layout::NoFrontMatter => return Ok(None),
            Layout::Unclosed { opening } => {
                let source = Arc::new(SourceFile::new(path, text, 0..0));
                let error =
                    Location::Bytes(source, opening).error("this front matter is never closed");
                return Err(error.help("add a line with `---` after the last field"));
            }
        };
        let source = Arc::new(SourceFile::new(path, text, yaml));
        let mut warnings = Vec::new();
        let fields = yaml::parse(source.clone(), &mut warnings)?;
        let body = Template {
            text: source.text[body.clone()].into(),
            location: Location::Bytes(source, body),
        };
        Ok(Some(Self { fields, body, warnings }))
    }
}

/// The parts of a file, as ranges of its bytes.
enum Layout {
    Card { yaml: Range<usize>, body: Range<usize> },
    NoFrontMatter,
    Unclosed { opening: Range<usize> },
}

fn layout(path: &Path, text: &str) -> Layout {
    if paths::has_extension(path, &YAML) {
        return Layout::Card { yaml: 0..text.len(), body: text.len()..text.len() };
    }
    let start = text.len() - text.trim_start().len();
    let mut lines = text[start..].split_inclusive('\n').scan(start, |offset, line| {
        *offset += line.len();
        Some((*offset - line.len()..*offset, line.trim_end()))
    });
    let Some((opening, "---")) = lines.next() else { return Layout::NoFrontMatter };
    let Some((closing, _)) = lines.find(|(_, line)| matches!(*line, "---" | "...")) else {
        return Layout::Unclosed { opening: start..start + 3 };
    };
    let mut body = text[closing.end..].trim_start();
    if body.lines().next().is_some_and(|first| first.trim_end() == "---SYSTEM") {
        body = body["---SYSTEM".len()..].trim_start();
    }
    let body_start = text.len() - body.len();
    Layout::Card {
        yaml: opening.end..closing.start,
        body: body_start..body_start + body.trim_end().len(),
    }
}

fn expand_variables(fields: &mut Node) {
    let yaml::Value::Map(entries) = &mut fields.value else { return };
    for (key, entry) in entries {
        match key.as_str() {
            "sequence" => {
                variables::expand(&mut entry.node, &[&VERBATIM[..], &STEP_TEMPLATES].concat())
            }
            "inputs" | "output" => {}
            key if VERBATIM.contains(&key) => {}
            _ => variables::expand(&mut entry.node, &VERBATIM),
        }
    }
}
#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_body_keeps_its_own_rules_and_drops_the_system_marker() {
        let text = "\n--- \nname: a\n---\n\n---SYSTEM\nOne\n---\nTwo\n";
        let document = Document::parse(Path::new("a.md"), text.into()).unwrap().unwrap();
        assert_eq!(document.body.text, "One\n---\nTwo");
    }

    proptest! {
        #![proptest_config(crate::seeded(512))]
        #[test]
        fn any_body_comes_back_whole(body in "[a-z#é][-a-z \n:é]{0,40}[a-z]") {
            let document = Document::parse(Path::new("a.md"), format!("---\nname: a\n---\n{body}\n"));
            prop_assert_eq!(document.unwrap().unwrap().body.text, body);
        }

        #[test]
        fn any_front_matter_is_read_or_its_mistake_is_shown(
            text in r#"(---\n|\n|description: |name:|```|[-a: \t"'\[{*|#é\u{a0}]){0,16}"#,
        ) {
            let shown = match Document::parse(Path::new("a.md"), format!("---\n{text}")) {
                Ok(document) => document.unwrap().warnings,
                Err(error) => vec![error],
            };
            prop_assert!(shown.iter().all(|one| one.to_string().contains("a.md:")));
        }
    }
}
