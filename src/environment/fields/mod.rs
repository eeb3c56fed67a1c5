//! Reads typed values out of YAML maps, collecting every mistake instead of stopping at the first.
//!
//! A reader asks [`Fields`] for each key that it knows. A wrong value is added to [`Problems`] and
//! read as absent, and a key that nobody asked for is reported as unknown. So a reader must ask for
//! all of its keys before it returns early.

mod from_node;
mod problems;

use std::cell::{Cell, RefCell};

use indexmap::IndexMap;

pub use from_node::FromNode;
pub(crate) use from_node::choices;
pub use problems::Problems;

use super::diagnostic::{Deferred, Diagnostic, Location};
use super::yaml::{Entry, Node, Value};
use crate::spelling::{nearest, suggest};

/// A map that is being read. It remembers the keys that were asked for, to report the others.
pub struct Fields<'a> {
    entries: Option<&'a IndexMap<String, Entry>>,
    asked: RefCell<Vec<&'static str>>,
    accepts_any_key: Cell<bool>,
    pub location: &'a Location,
    pub problems: &'a Problems,
}

impl<'a> Fields<'a> {
    /// Reads the map at `node` with `read`, then reports the keys that it left alone.
    pub fn read<T>(node: &'a Node, problems: &'a Problems, read: impl FnOnce(&Self) -> T) -> T {
        let entries = match &node.value {
            Value::Map(entries) => Some(entries),
            _ if node.is_blank() => None,
            _ => {
                problems.add(node.mismatch("`key: value` lines"));
                None
            }
        };
        let fields = Self {
            entries,
            asked: RefCell::default(),
            accepts_any_key: Cell::new(false),
            location: &node.location,
            problems,
        };
        let value = read(&fields);
        fields.report_unknown();
        value
    }

    /// The unconverted value under `key`. Null and empty text count as absent.
    pub fn node(&self, key: &'static str) -> Option<&'a Node> {
        self.asked.borrow_mut().push(key);
        self.entries?.get(key).map(|entry| &entry.node).filter(|node| !node.is_blank())
    }

    /// The value under `key`. `None` if it is absent, or wrong and reported.
    pub fn get<T: FromNode>(&self, key: &'static str) -> Option<T> {
        self.problems.ok_or_record(T::from_node_with_warnings(self.node(key)?, self.problems))
    }

    /// The value under whichever of several spellings is present.
    pub fn get_any<T: FromNode>(&self, keys: &[&'static str]) -> Option<T> {
        // Every spelling is asked for, or the later ones would be reported as unknown.
        let values: Vec<T> = keys.iter().filter_map(|key| self.get(key)).collect();
        values.into_iter().next()
    }

    pub fn or_default<T: FromNode + Default>(&self, key: &'static str) -> T {
        self.get(key).unwrap_or_default()
    }

    /// Like [`Fields::node`], but an absent key is an error.
    pub fn required_node(&self, key: &'static str) -> Option<&'a Node> {
        let node = self.node(key);
        // A misspelling of the key is reported by itself, with the better advice.
        let is_misspelt =
            || self.keys().any(|given| given != key && nearest(given, [key]).is_some());
        if node.is_none() && !is_misspelt() {
            let error = self.location.error(format!("`{key}` is missing"));
            self.problems.add(error.help(format!("add `{key}: …`")));
        }
        node
    }

    /// Like [`Fields::get`], but an absent key is an error.
    pub fn required<T: FromNode>(&self, key: &'static str) -> Option<T> {
        self.problems
            .ok_or_record(T::from_node_with_warnings(self.required_node(key)?, self.problems))
    }

    /// Reports a list that is missing or empty.
    pub fn require_items(&self, key: &'static str) {
        if let Some(node) = self.required_node(key)
            && node.items().is_empty()
        {
            let error = node.location.error(format!("`{key}` is empty"));
            self.problems.add(error.help("list at least one"));
        }
    }

    /// Like [`Fields::get`], but an unset variable is an error only once the value is used.
    pub fn get_deferred<T: FromNode>(&self, key: &'static str) -> Deferred<Option<T>> {
        self.problems.defer(|| self.get(key))
    }

    /// Reads the map under `key`, which counts as empty when it is absent.
    pub fn section<T>(&self, key: &'static str, read: impl FnOnce(&Fields) -> T) -> T {
        let empty = Node::empty();
        Fields::read(self.node(key).unwrap_or(&empty), self.problems, read)
    }

    /// The entries of the map under `key`, whose keys are names that the user chose.
    pub fn entries(&self, key: &'static str) -> Vec<(&'a str, &'a Entry)> {
        match self.node(key) {
            Some(Node { value: Value::Map(entries), .. }) => {
                entries.iter().map(|(name, entry)| (name.as_str(), entry)).collect()
            }
            Some(other) => {
                self.problems.add(other.mismatch("`name: …` lines"));
                Vec::new()
            }
            None => Vec::new(),
        }
    }

    /// The list under `key`. A lone value counts as a list of one.
    pub fn items(&self, key: &'static str) -> &'a [Node] {
        self.node(key).map_or(&[], Node::items)
    }

    /// Accepts keys that change only how fast-agent looks or works inside.
    pub fn ignore(&self, keys: &[&'static str]) {
        self.asked.borrow_mut().extend(keys);
    }

    /// Accepts every key, when some other mistake makes it unclear which ones belong.
    pub fn ignore_the_rest(&self) {
        self.accepts_any_key.set(true);
    }

    /// Makes an error of each key that has not been asked for, where a warning would not do.
    pub fn deny_unknown(&self) {
        let known = self.asked.borrow().clone();
        for (key, entry) in self.entries.into_iter().flatten() {
            if !known.contains(&key.as_str()) {
                let error = entry.key.error(format!("unknown key `{key}`"));
                self.problems.add(error.help(suggest(key, known.iter().copied())));
            }
        }
        self.ignore_the_rest();
    }

    /// Every field as JSON, for a card type that a program reads itself.
    pub fn to_json(&self) -> serde_json::Value {
        self.ignore_the_rest();
        let read = |(key, entry): (&'a String, &Entry)| {
            Some((key, self.problems.ok_or_record(serde_json::Value::from_node(&entry.node))?))
        };
        self.entries.into_iter().flatten().filter_map(read).collect()
    }

    /// Refuses keys that fa lacks, where ignoring them would change what runs.
    pub fn deny_unsupported(&self, keys: &[&'static str]) {
        self.problems.extend(keys.iter().filter_map(|key| self.unsupported_error(key)));
    }

    /// Like [`Fields::deny_unsupported`], but only for a run that uses what is being read.
    pub fn defer_unsupported(&self, key: &'static str) {
        self.problems.extend(self.unsupported_error(key).map(Diagnostic::deferred));
    }

    /// The error for a key that fa lacks, unless the key is absent or turned off.
    pub fn unsupported_error(&self, key: &'static str) -> Option<Diagnostic> {
        self.node(key).filter(|node| !node.is_off())?;
        let error = self.entries?[key].key.error(format!("fa does not support `{key}`"));
        Some(error.help("ignoring it would change what runs; remove it to go on without it"))
    }

    fn keys(&self) -> impl Iterator<Item = &'a str> {
        self.entries.into_iter().flatten().map(|(key, _)| key.as_str())
    }

    /// A likely misspelling of a known key is an error, and any other unknown key is a warning.
    fn report_unknown(&self) {
        if self.accepts_any_key.get() {
            return;
        }
        let asked = self.asked.borrow();
        for (key, entry) in self.entries.into_iter().flatten() {
            if asked.contains(&key.as_str()) {
                continue;
            }
            let diagnostic = match nearest(key, asked.iter().copied()) {
                Some(near) => {
                    let error = entry.key.error(format!("unknown key `{key}`"));
                    error.help(format!("did you mean `{near}`?"))
                }
                None => entry.key.warning(format!("unknown key `{key}` is ignored")),
            };
            self.problems.add(diagnostic);
        }
    }
}

impl Node {
    /// Whether the setting asks for nothing: it is empty or false, or so is all that it holds.
    fn is_off(&self) -> bool {
        match &self.value {
            Value::List(items) => items.is_empty(),
            Value::Map(entries) => entries.values().all(|entry| entry.node.is_off()),
            _ => self.is_blank() || bool::from_node(self).is_ok_and(|on| !on),
        }
    }
}
