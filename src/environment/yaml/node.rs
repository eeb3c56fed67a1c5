//! The tree that a YAML file is read into.

use indexmap::IndexMap;

use crate::environment::diagnostic::Location;

/// A value, and where it was written.
#[derive(Clone, Debug)]
pub struct Node {
    pub value: Value,
    pub location: Location,
}

#[derive(Clone, Debug)]
pub enum Value {
    Null,
    Bool(bool),
    Number(serde_json::Number),
    Text(String),
    List(Vec<Node>),
    Map(IndexMap<String, Entry>),
    /// Text that uses `${NAME}` for this variable, which is not set. Reading it is an error.
    UnsetVariable(String),
}

/// A map's value, with the location of its key.
#[derive(Clone, Debug)]
pub struct Entry {
    pub key: Location,
    pub node: Node,
}

impl Node {
    pub fn empty() -> Self {
        Self { value: Value::Null, location: Location::Nowhere }
    }

    pub fn text(text: impl Into<String>, location: &Location) -> Self {
        Self { value: Value::Text(text.into()), location: location.clone() }
    }

    /// Converts JSON, giving every node the same location.
    pub fn from_json(json: &serde_json::Value, location: &Location) -> Self {
        use serde_json::Value as Json;
        let value = match json {
            Json::Null => Value::Null,
            Json::Bool(value) => Value::Bool(*value),
            Json::Number(number) => Value::Number(number.clone()),
            Json::String(text) => Value::Text(text.clone()),
            Json::Array(items) => {
                Value::List(items.iter().map(|item| Self::from_json(item, location)).collect())
            }
            Json::Object(fields) => {
                let entries =
                    fields.iter().map(|(key, field)| (key, Self::from_json(field, location)));
                Self::map(entries).value
            }
        };
        Self { value, location: location.clone() }
    }

    /// A map that was not written as one. Each key gets its value's location.
    pub fn map<K: Into<String>>(entries: impl IntoIterator<Item = (K, Node)>) -> Self {
        let entries = entries
            .into_iter()
            .map(|(key, node)| (key.into(), Entry { key: node.location.clone(), node }));
        let entries: IndexMap<_, _> = entries.collect();
        let location = entries.first().map(|(_, entry)| entry.key.clone()).unwrap_or_default();
        Self { value: Value::Map(entries), location }
    }

    /// A tree that holds only `node`, beneath `keys`.
    pub fn nested(keys: &[&str], node: Node) -> Self {
        keys.iter().rev().fold(node, |node, key| Self::map([(*key, node)]))
    }

    /// The items of a list. A lone value counts as a list of one.
    pub fn items(&self) -> &[Node] {
        match &self.value {
            Value::List(items) => items,
            _ if self.is_blank() => &[],
            _ => std::slice::from_ref(self),
        }
    }

    pub fn is_map(&self) -> bool {
        matches!(self.value, Value::Map(_))
    }

    /// Whether it is null or empty text, either of which counts as not given.
    pub fn is_blank(&self) -> bool {
        match &self.value {
            Value::Null => true,
            Value::Text(text) => text.is_empty(),
            _ => false,
        }
    }

    /// The value under `key`, if this is a map and the value is given.
    pub fn get(&self, key: &str) -> Option<&Node> {
        match &self.value {
            Value::Map(entries) => {
                entries.get(key).map(|entry| &entry.node).filter(|node| !node.is_blank())
            }
            _ => None,
        }
    }

    /// Follows `keys` down through nested maps.
    pub fn get_path(&self, keys: &[&str]) -> Option<&Node> {
        keys.iter().try_fold(self, |node, key| node.get(key))
    }

    /// Lays `stronger` over this node: maps merge key by key, and anything else replaces.
    pub fn merge(&mut self, stronger: Node) {
        match (&mut self.value, stronger) {
            (Value::Map(weak), Node { value: Value::Map(strong), .. }) => {
                for (key, entry) in strong {
                    match weak.get_mut(&key) {
                        Some(existing) => existing.node.merge(entry.node),
                        None => {
                            weak.insert(key, entry);
                        }
                    }
                }
            }
            (_, stronger) if stronger.is_blank() => {}
            (_, stronger) => *self = stronger,
        }
    }
}
