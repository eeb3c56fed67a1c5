//! Reads XML one element at a time, so that a sheet of any length needs the memory of one row.
//!
//! Names are compared without their namespaces, which differ between the Transitional and the
//! Strict form of Office files. Entities that a document defines for itself are never expanded.

use std::io::{BufReader, Read, Take};

use quick_xml::XmlVersion;
use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::{BytesRef, BytesStart, Event};

use super::error::{DocumentError, Result};
use crate::encoding::MIB;

// The limits of one element that is read whole: a paragraph, a table, a slide or a row.
const MAX_BYTES: u64 = 64 * MIB as u64;
const MAX_NODES: usize = 2_000_000;
/// Readers walk an element by recursion.
const MAX_DEPTH: usize = 128;

/// An XML element, with whatever has been read of its content.
#[derive(Default)]
pub struct Element {
    /// Without its namespace's prefix.
    pub name: String,
    /// With their prefixes.
    attributes: Vec<(String, String)>,
    pub children: Vec<Element>,
    /// The text directly inside it.
    pub text: String,
}

impl Element {
    fn new(tag: &BytesStart) -> Result<Self> {
        let mut attributes = Vec::new();
        // The check for repeated names takes quadratic time.
        for attribute in tag.attributes().with_checks(false) {
            let attribute = attribute.map_err(DocumentError::damaged)?;
            let value = attribute.normalized_value(XmlVersion::Implicit1_0);
            let value = value.map_err(DocumentError::damaged)?;
            attributes.push((attribute.key.0.to_owned(), value.into_owned()));
        }
        Ok(Self { name: tag.local_name().as_ref().to_owned(), attributes, ..Self::default() })
    }

    /// The value of the first attribute that has this name, under any prefix.
    pub fn attribute(&self, name: &str) -> Option<&str> {
        let is_named = |key: &str| key.rsplit(':').next() == Some(name);
        self.attributes.iter().find(|(key, _)| is_named(key)).map(|(_, value)| value.as_str())
    }

    /// An attribute's value, if it parses.
    pub fn number<T: std::str::FromStr>(&self, attribute: &str) -> Option<T> {
        self.attribute(attribute)?.trim().parse().ok()
    }

    pub fn is_true(&self, attribute: &str) -> bool {
        matches!(self.attribute(attribute), Some("1" | "true"))
    }

    /// Its `r:id`, which an element may have beside a plain `id`.
    pub fn relationship_id(&self) -> Option<&str> {
        let found = self.attributes.iter().find(|(key, _)| key.ends_with(":id"));
        found.map(|(_, value)| value.as_str())
    }

    pub fn child(&self, name: &str) -> Option<&Self> {
        self.children.iter().find(|child| child.name == name)
    }

    pub fn children_named<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a Self> {
        self.children.iter().filter(move |child| child.name == name)
    }

    /// The `val` of a child, which is how Word writes a property.
    pub fn property(&self, name: &str) -> Option<&str> {
        self.child(name)?.attribute("val")
    }

    /// The elements of this name at any depth, without those inside them.
    pub fn find_all(&self, name: &str) -> Vec<&Self> {
        let mut found = Vec::new();
        for child in &self.children {
            if child.name == name {
                found.push(child);
            } else {
                found.extend(child.find_all(name));
            }
        }
        found
    }

    /// The first element of this name at any depth.
    pub fn find(&self, name: &str) -> Option<&Self> {
        self.children
            .iter()
            .find_map(|child| if child.name == name { Some(child) } else { child.find(name) })
    }
}

/// A pull parser, with limits on the size and the depth of what it reads.
pub struct XmlReader {
    reader: quick_xml::Reader<BufReader<Take<Box<dyn Read>>>>,
    buffer: Vec<u8>,
    depth: usize,
}

enum Token {
    Open(Element),
    Text(String),
    Close,
    End,
}

impl XmlReader {
    pub fn new(source: Box<dyn Read>) -> Self {
        let mut reader = quick_xml::Reader::from_reader(BufReader::new(source.take(MAX_BYTES)));
        reader.config_mut().expand_empty_elements = true;
        Self { reader, buffer: Vec::new(), depth: 0 }
    }

    /// The next element at any depth, with its attributes and none of its content.
    pub fn next_tag(&mut self) -> Result<Option<Element>> {
        loop {
            self.reader.get_mut().get_mut().set_limit(MAX_BYTES);
            match self.next_token()? {
                Token::Open(element) => return Ok(Some(element)),
                Token::Text(_) | Token::Close => {}
                Token::End => return Ok(None),
            }
        }
    }

    /// The next element that has one of these names, whole.
    pub fn next_of(&mut self, names: &[&str]) -> Result<Option<Element>> {
        while let Some(tag) = self.next_tag()? {
            if names.contains(&tag.name.as_str()) {
                return self.with_content(tag).map(Some);
            }
        }
        Ok(None)
    }

    /// Reads the rest of the element that [`Self::next_tag`] has just given.
    pub fn with_content(&mut self, tag: Element) -> Result<Element> {
        let mut current = tag;
        let mut parents = Vec::new();
        for _ in 0..MAX_NODES {
            match self.next_token()? {
                Token::Open(child) => parents.push(std::mem::replace(&mut current, child)),
                Token::Text(text) => current.text.push_str(&text),
                Token::Close | Token::End => {
                    let Some(parent) = parents.pop() else { return Ok(current) };
                    let child = std::mem::replace(&mut current, parent);
                    // It repeats the `Choice` beside it, for older programs.
                    if child.name != "Fallback" {
                        current.children.push(child);
                    }
                }
            }
        }
        Err(too_large())
    }

    fn next_token(&mut self) -> Result<Token> {
        loop {
            self.buffer.clear();
            let event = self.reader.read_event_into(&mut self.buffer);
            if self.reader.get_ref().get_ref().limit() == 0 {
                return Err(too_large());
            }
            return match event.map_err(DocumentError::damaged)? {
                Event::Start(_) if self.depth == MAX_DEPTH => {
                    Err(DocumentError::damaged(format!("it is nested over {MAX_DEPTH} deep")))
                }
                Event::Start(tag) => {
                    self.depth += 1;
                    Element::new(&tag).map(Token::Open)
                }
                Event::End(_) => {
                    self.depth = self.depth.saturating_sub(1);
                    Ok(Token::Close)
                }
                Event::Text(text) => Ok(Token::Text(text.xml10_content().into_owned())),
                Event::CData(text) => Ok(Token::Text(text.xml10_content().into_owned())),
                Event::GeneralRef(reference) => resolve(&reference).map(Token::Text),
                Event::Eof if self.depth > 0 => Err(DocumentError::damaged("a part is cut short")),
                Event::Eof => Ok(Token::End),
                _ => continue,
            };
        }
    }
}

fn too_large() -> DocumentError {
    DocumentError::TooLarge("a paragraph, table, slide or row in it")
}

/// The character that `&amp;` or `&#233;` stands for.
fn resolve(reference: &BytesRef) -> Result<String> {
    if let Some(letter) = reference.resolve_char_ref().map_err(DocumentError::damaged)? {
        return Ok(letter.into());
    }
    match resolve_xml_entity(reference) {
        Some(text) => Ok(text.into()),
        None => Err(DocumentError::damaged("it uses an XML entity of its own")),
    }
}
