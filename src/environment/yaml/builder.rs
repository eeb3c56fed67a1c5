//! Builds the tree of nodes from serde_yaml's events. It enforces the size limits, refuses a
//! repeated key and applies merge keys.
//!
//! The secrets file that fast-agent scaffolds repeats a block, and is full of placeholders. So in a
//! secrets file those count as not given, and a block may be repeated if the two agree.

use std::cell::Cell;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use indexmap::IndexMap;
use serde::de::{self, DeserializeSeed, Visitor};

use super::node::{Entry, Node, Value};
use crate::encoding::MIB;
use crate::environment::diagnostic::Location;
use crate::environment::source_file::{NODE_LIMIT, NodeId, SourceFile};

/// Aliases can repeat a long string, which the node limit alone would let grow to gigabytes.
const EXPANDED_LIMIT: usize = 32 * MIB;
pub const TOO_LARGE: &str = "it expands past the limit of 200,000 nodes or 32 MiB";

pub fn build(source: &Arc<SourceFile>) -> Result<Node, serde_yaml::Error> {
    let builder = Builder {
        source,
        is_secrets_file: source.is_secrets_file(),
        nodes: Cell::new(0),
        bytes: Cell::new(0),
        estimate: Cell::new(source.yaml.start),
    };
    builder.deserialize(serde_yaml::Deserializer::from_str(source.yaml_text()))
}

/// A serde visitor that makes [`Node`]s, and numbers them in document order.
struct Builder<'a> {
    source: &'a Arc<SourceFile>,
    is_secrets_file: bool,
    /// How many nodes, and how many bytes of text, have been built.
    nodes: Cell<usize>,
    bytes: Cell<usize>,
    /// The next node's [`NodeId::estimate`].
    estimate: Cell<usize>,
}

impl Builder<'_> {
    /// Where `text` is in the file, if the parser lent it from there rather than copying it.
    fn span_of_borrowed(&self, text: &str) -> Option<Range<usize>> {
        let start = text.as_ptr().addr().checked_sub(self.source.text.as_ptr().addr())?;
        let span = start..start + text.len();
        self.source.text.get(span.clone())?;
        Some(span)
    }

    fn next_location<E: de::Error>(&self) -> Result<Location, E> {
        let number = self.nodes.replace(self.nodes.get() + 1);

        if number >= NODE_LIMIT || self.bytes.get() > EXPANDED_LIMIT {
            return Err(E::custom(TOO_LARGE));
        }
        let node = NodeId { number, estimate: self.estimate.get() };
        Ok(Location::Node(self.source.clone(), node))
    }

    fn scalar<E: de::Error>(&self, value: Value) -> Result<Node, E> {
        Ok(Node { value, location: self.next_location()? })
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

    fn visit_borrowed_str<E: de::Error>(self, value: &'de str) -> Result<Node, E> {
        if let Some(span) = self.span_of_borrowed(value) {
            self.estimate.set(span.start);
        }
        self.visit_str(value)
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, mut items: A) -> Result<Node, A::Error> {
        let location = self.next_location()?;
        let mut list = Vec::new();
        while let Some(item) = items.next_element_seed(self)? {
            list.push(item);
        }
        Ok(Node { value: Value::List(list), location })
    }

    fn visit_map<A: de::MapAccess<'de>>(self, mut items: A) -> Result<Node, A::Error> {
        let location = self.next_location()?;
        let mut entries: IndexMap<String, Entry> = IndexMap::new();
        while let Some((name, key)) =
            items.next_key_seed(KeySeed { builder: self, earlier: &entries })?
        {
            let node = items.next_value_seed(self)?;
            if self.is_secrets_file && is_placeholder(&node) {
                continue;
            }
            match entries.get_mut(&name) {
                None => drop(entries.insert(name, Entry { key, node })),
                Some(earlier) if agree(&earlier.node, &node) => earlier.node.merge(node),
                Some(_) => return Err(given_twice(&name)),
            }
        }
        if let Some(merged) = entries.shift_remove("<<") {
            merge_into(&mut entries, merged.node);
        }
        Ok(Node { value: Value::Map(entries), location })
    }
}

fn given_twice<E: de::Error>(name: &str) -> E {
    E::custom(format!("`{name}` is given twice"))
}

fn is_placeholder(node: &Node) -> bool {
    let Value::Text(text) = &node.value else { return false };
    text == "<your-api-key-here>" || text.contains("...resource_name...")
}

/// Whether no setting has one value in `first` and another in `second`.
fn agree(first: &Node, second: &Node) -> bool {
    match (&first.value, &second.value) {
        (Value::Map(first), Value::Map(second)) => first.iter().all(|(key, entry)| {
            second.get(key).is_none_or(|other| agree(&entry.node, &other.node))
        }),
        (Value::Text(first), Value::Text(second)) if first == second => true,
        _ => first.is_blank() || second.is_blank(),
    }
}

/// YAML's `<<: *anchor`.
fn merge_into(entries: &mut IndexMap<String, Entry>, merged: Node) {
    match merged.value {
        Value::Map(defaults) => {
            for (key, entry) in defaults {
                entries.entry(key).or_insert(entry);
            }
        }
        Value::List(maps) => {
            for map in maps {
                merge_into(entries, map);
            }
        }
        _ => {}
    }
}

/// Reads a map's key, refusing one that came `earlier`.
struct KeySeed<'a> {
    builder: &'a Builder<'a>,
    earlier: &'a IndexMap<String, Entry>,
}

impl<'de> DeserializeSeed<'de> for KeySeed<'_> {
    type Value = (String, Location);

    fn deserialize<D: de::Deserializer<'de>>(
        self,
        deserializer: D,
    ) -> Result<Self::Value, D::Error> {
        deserializer.deserialize_str(self)
    }
}

impl<'de> Visitor<'de> for KeySeed<'_> {
    type Value = (String, Location);

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a key (quote text that starts with `{{`)")
    }

    fn visit_str<E: de::Error>(self, name: &str) -> Result<Self::Value, E> {
        if self.earlier.contains_key(name) && !self.builder.is_secrets_file {
            return Err(given_twice(name));
        }
        self.builder.bytes.set(self.builder.bytes.get() + name.len());
        Ok((name.into(), self.builder.next_location()?))
    }

    /// A key that is lent from the file has an exact span, with no second parse.
    fn visit_borrowed_str<E: de::Error>(self, name: &'de str) -> Result<Self::Value, E> {
        let builder = self.builder;
        let Some(span) = builder.span_of_borrowed(name) else { return self.visit_str(name) };
        let (name, _) = self.visit_str::<E>(name)?;
        let text = &builder.source.text;
        let value = text[span.end..].trim_start_matches(['"', '\'', ':']).trim_start();
        builder.estimate.set(text.len() - value.len());
        Ok((name, Location::Bytes(builder.source.clone(), span)))
    }
}
