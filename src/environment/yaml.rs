//! YAML as a tree whose nodes can say where they were written.
//!
//! serde_yaml reports a position only with an error. So nodes are numbered as they are built, and
//! [`locate`] finds one by parsing again and failing on purpose at that number.

use std::cell::Cell;
use std::fmt;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use indexmap::IndexMap;
use serde::de::{self, DeserializeSeed, Visitor};

use super::diagnostic::{Diagnostic, Place, Source, shorten};
use crate::message::text::{self, MIB};

pub const FILE_LIMIT: usize = 4 * MIB;
const NODE_LIMIT: usize = 200_000;
/// Aliases can repeat a long string, which the node limit alone would let grow to gigabytes.
const EXPANDED_LIMIT: usize = 8 * FILE_LIMIT;
/// The scanner is quadratic in the depth of brackets, and the parser refuses 128 levels anyway.
const BRACKET_LIMIT: usize = 2_000;

#[derive(Clone, Debug)]
pub struct Node {
    pub value: Value,
    pub place: Place,
}

#[derive(Clone, Debug)]
pub enum Value {
    Null,
    Bool(bool),
    Number(serde_json::Number),
    Text(String),
    List(Vec<Node>),
    Map(IndexMap<String, Entry>),
    /// Text that names this environment variable, which is not set.
    Unset(String),
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub key: Place,
    pub node: Node,
}

impl Node {
    pub fn empty() -> Self {
        Self { value: Value::Null, place: Place::Nowhere }
    }

    pub fn text(text: impl Into<String>, place: &Place) -> Self {
        Self { value: Value::Text(text.into()), place: place.clone() }
    }

    /// Data from elsewhere, all of which is blamed on one place.
    pub fn from_json(json: &serde_json::Value, place: &Place) -> Self {
        use serde_json::Value as Json;
        let value = match json {
            Json::Null => Value::Null,
            Json::Bool(value) => Value::Bool(*value),
            Json::Number(number) => Value::Number(number.clone()),
            Json::String(text) => Value::Text(text.clone()),
            Json::Array(items) => {
                Value::List(items.iter().map(|item| Self::from_json(item, place)).collect())
            }
            Json::Object(fields) => {
                Self::map(fields.iter().map(|(key, field)| (key, Self::from_json(field, place))))
                    .value
            }
        };
        Self { value, place: place.clone() }
    }

    /// A map that was not written as one. Each key takes its value's place.
    pub fn map<K: Into<String>>(entries: impl IntoIterator<Item = (K, Node)>) -> Self {
        let entries = entries
            .into_iter()
            .map(|(key, node)| (key.into(), Entry { key: node.place.clone(), node }));
        let entries: IndexMap<_, _> = entries.collect();
        let place = entries.first().map(|(_, entry)| entry.key.clone()).unwrap_or_default();
        Self { value: Value::Map(entries), place }
    }

    /// An empty value means unset.
    pub fn is_unset(&self) -> bool {
        match &self.value {
            Value::Null => true,
            Value::Text(text) => text.is_empty(),
            _ => false,
        }
    }

    pub fn get(&self, key: &str) -> Option<&Node> {
        match &self.value {
            Value::Map(entries) => {
                entries.get(key).map(|entry| &entry.node).filter(|node| !node.is_unset())
            }
            _ => None,
        }
    }

    /// Lays `stronger` over this node: maps merge key by key, and anything else replaces.
    pub fn overlay(&mut self, stronger: Node) {
        match (&mut self.value, stronger) {
            (Value::Map(weak), Node { value: Value::Map(strong), .. }) => {
                for (key, entry) in strong {
                    match weak.get_mut(&key) {
                        Some(existing) => existing.node.overlay(entry.node),
                        None => drop(weak.insert(key, entry)),
                    }
                }
            }
            (_, stronger) if stronger.is_unset() => {}
            (_, stronger) => *self = stronger,
        }
    }
}

pub fn read_text(path: &Path) -> Result<String, Diagnostic> {
    text::read(path, FILE_LIMIT).map_err(|error| {
        Diagnostic::new(format!("cannot read {}: {error}", shorten(path).display()))
    })
}

pub fn parse_file(path: &Path, warnings: &mut Vec<Diagnostic>) -> Result<Node, Diagnostic> {
    let text = read_text(path)?;
    parse(Arc::new(Source { path: path.into(), yaml: 0..text.len(), text }), warnings)
}

/// Strict YAML first; failing that, a reading that forgives what people commonly type.
pub fn parse(source: Arc<Source>, warnings: &mut Vec<Diagnostic>) -> Result<Node, Diagnostic> {
    let strict = match parse_strictly(&source) {
        Ok(node) => return Ok(node),
        Err(strict) => strict,
    };
    let (yaml, first_change) =
        forgive(&source.text[source.yaml.clone()]).ok_or_else(|| strict.clone())?;
    let text = [&source.text[..source.yaml.start], &yaml, &source.text[source.yaml.end..]].concat();
    let range = source.yaml.start..source.yaml.start + yaml.len();
    let node = parse_strictly(&Arc::new(Source { path: source.path.clone(), text, yaml: range }))
        .map_err(|_| strict)?;
    let at = source.yaml.start + first_change.start..source.yaml.start + first_change.end;
    let warning =
        Place::Bytes(source, at).warning("this is not strict YAML, so fa read it as it looks");
    warnings.push(warning.help("put values that hold `: ` in quotes, and indent with spaces"));
    Ok(node)
}

fn parse_strictly(source: &Arc<Source>) -> Result<Node, Diagnostic> {
    let yaml = &source.text[source.yaml.clone()];
    if bracket_depth(yaml) > BRACKET_LIMIT {
        return Err(Place::Bytes(source.clone(), 0..0).error("brackets are nested too deeply"));
    }
    let builder = Builder::new(Some(source), None);
    builder.deserialize(serde_yaml::Deserializer::from_str(yaml)).map_err(|error| {
        let at = source.yaml.start + offset_of(&error, yaml);
        let message = error.to_string();
        let reason = message.split(" at line ").next().unwrap_or(&message);
        Place::Bytes(source.clone(), token_at(&source.text, at))
            .error(format!("invalid YAML: {reason}"))
    })
}

fn bracket_depth(yaml: &str) -> usize {
    let depths = yaml.bytes().scan(0_usize, |depth, byte| {
        match byte {
            b'[' | b'{' => *depth += 1,
            b']' | b'}' => *depth = depth.saturating_sub(1),
            _ => {}
        }
        Some(*depth)
    });
    depths.max().unwrap_or(0)
}

fn offset_of(error: &serde_yaml::Error, yaml: &str) -> usize {
    let Some(location) = error.location() else { return 0 };
    let line: usize = yaml.split_inclusive('\n').take(location.line() - 1).map(str::len).sum();
    let column: usize = yaml[line..].chars().take(location.column() - 1).map(char::len_utf8).sum();
    (line + column).min(yaml.trim_end().len())
}

/// The bytes of the node with this number.
pub(super) fn locate(source: &Source, number: usize) -> Range<usize> {
    let yaml = &source.text[source.yaml.clone()];
    let failure = Builder::new(None, Some(number))
        .deserialize(serde_yaml::Deserializer::from_str(yaml))
        .err();
    token_at(&source.text, source.yaml.start + failure.map_or(0, |error| offset_of(&error, yaml)))
}

fn token_at(text: &str, start: usize) -> Range<usize> {
    let line = text[start..].lines().next().unwrap_or("");
    let ends = [": ", ",", "]", "}", " #"].iter().filter_map(|end| line.find(end));
    let token = line[..ends.filter(|end| *end > 0).min().unwrap_or(line.len())]
        .trim_end()
        .trim_end_matches(':');
    start..start + token.len()
}

/// Quotes values that YAML would misread, and turns indenting tabs into spaces. Gives the new
/// text and the first line that changed.
fn forgive(yaml: &str) -> Option<(String, Range<usize>)> {
    let (mut fixed, mut first_change, mut offset) = (String::new(), None, 0);
    let mut block_indent = None;
    for line in yaml.split_inclusive('\n') {
        let content = line.trim_start_matches([' ', '\t', '\u{a0}']);
        let indent = line[..line.len() - content.len()].replace('\t', "  ").replace('\u{a0}', " ");
        let in_block =
            block_indent.is_some_and(|outer| indent.len() > outer || content.trim().is_empty());
        let mut new = format!("{indent}{content}");
        if !in_block {
            block_indent = None;
            match content.split_once(": ").map(|(key, value)| (key, value.trim())) {
                Some((_, value)) if value.starts_with(['|', '>']) => {
                    block_indent = Some(indent.len())
                }
                Some((key, value))
                    if !key.contains([' ', '#', '{', '[']) && needs_quotes(value) =>
                {
                    new = format!("{indent}{key}: {}\n", serde_json::Value::from(value));
                }
                _ => {}
            }
        }
        if new != line {
            first_change.get_or_insert(offset..offset + line.trim_end().len());
        }
        fixed.push_str(&new);
        offset += line.len();
    }
    Some((fixed, first_change?))
}

fn needs_quotes(value: &str) -> bool {
    let prose = !value.starts_with(['"', '\'', '[', '{', '&', '*', '!', '#']);
    let uncommented = value.split(" #").next().unwrap_or(value);
    prose
        && (uncommented.contains(": ")
            || uncommented.ends_with(':')
            || value.starts_with(['@', '`', '%']))
}

struct Builder<'a> {
    source: Option<&'a Arc<Source>>,
    fail_at: Option<usize>,
    nodes: Cell<usize>,
    bytes: Cell<usize>,
}

impl<'a> Builder<'a> {
    fn new(source: Option<&'a Arc<Source>>, fail_at: Option<usize>) -> Self {
        Self { source, fail_at, nodes: Cell::new(0), bytes: Cell::new(0) }
    }

    fn next_place<E: de::Error>(&self) -> Result<Place, E> {
        let number = self.nodes.replace(self.nodes.get() + 1);
        if Some(number) == self.fail_at {
            return Err(E::custom("found"));
        }
        if number >= NODE_LIMIT || self.bytes.get() > EXPANDED_LIMIT {
            return Err(E::custom("it expands past the limit of 200,000 nodes or 32 MiB"));
        }
        Ok(self.source.map_or(Place::Nowhere, |source| Place::Node(source.clone(), number)))
    }

    fn scalar<E: de::Error>(&self, value: Value) -> Result<Node, E> {
        Ok(Node { value, place: self.next_place()? })
    }
}

impl<'de> DeserializeSeed<'de> for &Builder<'_> {
    type Value = Node;

    fn deserialize<D: de::Deserializer<'de>>(self, deserializer: D) -> Result<Node, D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for &Builder<'_> {
    type Value = Node;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("text, a number, a list or a map (quote text that starts with `!`)")
    }

    fn visit_unit<E: de::Error>(self) -> Result<Node, E> {
        self.scalar(Value::Null)
    }

    fn visit_none<E: de::Error>(self) -> Result<Node, E> {
        self.scalar(Value::Null)
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<Node, E> {
        self.scalar(Value::Bool(value))
    }

    fn visit_i64<E: de::Error>(self, value: i64) -> Result<Node, E> {
        self.scalar(Value::Number(value.into()))
    }

    fn visit_u64<E: de::Error>(self, value: u64) -> Result<Node, E> {
        self.scalar(Value::Number(value.into()))
    }

    fn visit_i128<E: de::Error>(self, value: i128) -> Result<Node, E> {
        self.visit_str(&value.to_string())
    }

    fn visit_u128<E: de::Error>(self, value: u128) -> Result<Node, E> {
        self.visit_str(&value.to_string())
    }

    fn visit_f64<E: de::Error>(self, value: f64) -> Result<Node, E> {
        match serde_json::Number::from_f64(value) {
            Some(number) => self.scalar(Value::Number(number)),
            None => self.visit_str(&value.to_string()),
        }
    }

    fn visit_str<E: de::Error>(self, value: &str) -> Result<Node, E> {
        self.bytes.set(self.bytes.get() + value.len());
        self.scalar(Value::Text(value.into()))
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, mut items: A) -> Result<Node, A::Error> {
        let place = self.next_place()?;
        let mut list = Vec::new();
        while let Some(item) = items.next_element_seed(self)? {
            list.push(item);
        }
        Ok(Node { value: Value::List(list), place })
    }

    fn visit_map<A: de::MapAccess<'de>>(self, mut items: A) -> Result<Node, A::Error> {
        let place = self.next_place()?;
        let mut entries = IndexMap::new();
        while let Some((name, key)) =
            items.next_key_seed(Key { builder: self, earlier: &entries })?
        {
            entries.insert(name, Entry { key, node: items.next_value_seed(self)? });
        }
        if let Some(merged) = entries.shift_remove("<<") {
            merge_into(&mut entries, merged.node);
        }
        Ok(Node { value: Value::Map(entries), place })
    }
}

/// YAML's `<<: *anchor`.
fn merge_into(entries: &mut IndexMap<String, Entry>, merged: Node) {
    match merged.value {
        Value::Map(defaults) => defaults.into_iter().for_each(|(key, entry)| {
            entries.entry(key).or_insert(entry);
        }),
        Value::List(several) => several.into_iter().for_each(|one| merge_into(entries, one)),
        _ => {}
    }
}

struct Key<'a> {
    builder: &'a Builder<'a>,
    earlier: &'a IndexMap<String, Entry>,
}

impl<'de> DeserializeSeed<'de> for Key<'_> {
    type Value = (String, Place);

    fn deserialize<D: de::Deserializer<'de>>(
        self,
        deserializer: D,
    ) -> Result<Self::Value, D::Error> {
        deserializer.deserialize_str(self)
    }
}

impl Visitor<'_> for Key<'_> {
    type Value = (String, Place);

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a key (quote text that starts with `{{`)")
    }

    fn visit_str<E: de::Error>(self, name: &str) -> Result<Self::Value, E> {
        if self.earlier.contains_key(name) {
            return Err(E::custom(format!("`{name}` is given twice")));
        }
        self.builder.bytes.set(self.builder.bytes.get() + name.len());
        Ok((name.into(), self.builder.next_place()?))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn read(text: &str) -> (Result<Node, Diagnostic>, Vec<Diagnostic>) {
        let mut warnings = Vec::new();
        let source = Source { path: "t.yaml".into(), text: text.into(), yaml: 0..text.len() };
        (parse(Arc::new(source), &mut warnings), warnings)
    }

    #[test]
    fn a_node_finds_its_line_after_wide_characters() {
        let root = read("a: 世界世界\nb:\n  c: wrong # note\n").0.unwrap();
        let (source, span) = root.get("b").unwrap().get("c").unwrap().place.span().unwrap();
        assert_eq!(&source.text[span], "wrong");
    }

    #[test]
    fn a_repeated_key_is_refused_at_its_second_place() {
        let shown = read("a: 1\nb: 2\na: 3\n").0.unwrap_err().to_string();
        assert!(shown.contains("given twice") && shown.contains("t.yaml:3"), "{shown}");
    }

    #[test]
    fn aliases_cannot_expand_without_bound() {
        let mut text = format!("a0: &a0 [{}]\n", ["x"; 700].join(","));
        text += &format!("a1: [{}]\n", ["*a0"; 700].join(","));
        assert!(read(&text).0.unwrap_err().message.contains("200,000"));
    }

    #[test]
    fn the_lenient_reading_leaves_block_text_alone() {
        let (root, warnings) = read("description: Use when: asked\nbody: |\n  a: b: c\n");
        let root = root.unwrap();
        assert!(
            matches!(&root.get("description").unwrap().value, Value::Text(text) if text == "Use when: asked")
        );
        assert!(
            matches!(&root.get("body").unwrap().value, Value::Text(text) if text == "a: b: c\n")
        );
        assert_eq!(warnings.len(), 1);
    }

    proptest! {
        #![proptest_config(crate::seeded(512))]
        #[test]
        fn any_mistake_is_shown_with_its_file(text in r#"[a-c:\- \n\t\[\]{}"'&*|#é世\u{85}\u{2028}]{0,40}"#) {
            let (parsed, mut shown) = read(&text);
            shown.push(parsed.map_or_else(|error| error, |node| node.place.error("x")));
            for diagnostic in shown {
                prop_assert!(diagnostic.to_string().contains("t.yaml"));
            }
        }
    }
}
