//! What a paragraph's style makes of it: a heading, or an item of a list.

use std::collections::HashMap;

use crate::document::xml::Element;

/// Styles may be based on each other in a cycle.
const MAX_ANCESTORS: usize = 16;

/// A document's styles, by their ids.
pub struct Styles<'a>(HashMap<&'a str, &'a Element>);

/// A paragraph's place in a list.
pub struct ListLevel<'a> {
    /// The id of its list in the numbering part.
    pub list: &'a str,
    pub depth: usize,
}

impl<'a> Styles<'a> {
    pub fn new(styles: &'a Element) -> Self {
        let with_id = |style: &'a Element| Some((style.attribute("styleId")?, style));
        Self(styles.children.iter().filter_map(with_id).collect())
    }

    /// The paragraph, then its style, then those that the style is based on.
    fn lineage(&self, paragraph: &'a Element) -> impl Iterator<Item = &'a Element> {
        let parent = |element: &&'a Element| {
            let style = element.child("pPr").and_then(|properties| properties.property("pStyle"));
            self.0.get(element.property("basedOn").or(style)?).copied()
        };
        std::iter::successors(Some(paragraph), parent).take(MAX_ANCESTORS)
    }

    /// The paragraph's level as a heading, from 1. A style is known by its name, which is always
    /// English, since its id is in the author's language.
    pub fn heading_level(&self, paragraph: &Element) -> Option<usize> {
        for element in self.lineage(paragraph) {
            let properties = element.child("pPr");
            if let Some(level) = properties.and_then(|it| it.property("outlineLvl")) {
                // Level 9 means body text.
                return level.parse().ok().filter(|level| *level < 9).map(|level: usize| level + 1);
            }
            if let Some(level) = element.property("name").and_then(level_in_name) {
                return Some(level);
            }
        }
        // Some exporters use Word's own styles without defining them.
        level_in_name(paragraph.child("pPr")?.property("pStyle")?)
    }

    /// `None` for a paragraph that is in no list.
    pub fn list_level(&self, paragraph: &'a Element) -> Option<ListLevel<'a>> {
        let inherited = |name| {
            self.lineage(paragraph).find_map(|it| it.child("pPr")?.child("numPr")?.property(name))
        };
        let depth = inherited("ilvl").and_then(|depth| depth.parse().ok()).unwrap_or(0);
        Some(ListLevel { list: inherited("numId")?, depth })
    }
}

fn level_in_name(name: &str) -> Option<usize> {
    match name.to_lowercase().as_str() {
        "title" => Some(1),
        name => name.strip_prefix("heading")?.trim().parse().ok(),
    }
}
