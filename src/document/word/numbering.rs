//! The numbers that Word shows before list items and headings. The file has only their rules, and
//! a contract's "see 4.2" needs them counted.

use std::collections::{HashMap, HashSet};

use super::styles::ListLevel;
use crate::document::xml::Element;

const LEVELS: usize = 9;
/// A longer pattern is no label.
const MAX_PATTERN_BYTES: usize = 100;

/// A document's lists, and how far each has counted. Items must be given in the document's order.
pub struct Numbering<'a> {
    /// The `num` elements, by their ids.
    lists: HashMap<&'a str, &'a Element>,
    /// The `abstractNum` elements, which lists share.
    definitions: HashMap<&'a str, &'a Element>,
    /// The last number at each level. Lists with one definition count on from each other.
    counters: HashMap<&'a str, [Option<u32>; LEVELS]>,
    /// The levels of lists that have had an item.
    begun: HashSet<(String, usize)>,
}

impl<'a> Numbering<'a> {
    pub fn new(numbering: &'a Element) -> Self {
        let by_id = |name, id| {
            let elements = numbering.children_named(name);
            elements.filter_map(|element| Some((element.attribute(id)?, element))).collect()
        };
        Self {
            lists: by_id("num", "numId"),
            definitions: by_id("abstractNum", "abstractNumId"),
            counters: HashMap::new(),
            begun: HashSet::new(),
        }
    }

    /// Counts an item, and gives its label: `-` for a bullet. `None` if it shows none.
    pub fn next_label(&mut self, item: &ListLevel) -> Option<String> {
        let list = *self.lists.get(item.list)?;
        let definition_id = list.property("abstractNumId")?;
        let definition = *self.definitions.get(definition_id)?;
        let depth = item.depth.min(LEVELS - 1);
        let override_at = |depth| at_depth(list, "lvlOverride", depth);
        let rules_at = |depth| {
            let own = override_at(depth).and_then(|it| it.child("lvl"));
            own.or_else(|| at_depth(definition, "lvl", depth))
        };
        let start_at = |depth| {
            let start = rules_at(depth).and_then(|rules| rules.property("start")?.parse().ok());
            start.unwrap_or(1)
        };

        let is_first = self.begun.insert((item.list.into(), depth));
        let restart = override_at(depth).and_then(|it| it.property("startOverride")?.parse().ok());
        let counters = self.counters.entry(definition_id).or_default();
        counters[depth] = Some(match (restart, counters[depth]) {
            (Some(start), _) if is_first => start,
            (_, Some(last)) => last.saturating_add(1),
            (_, None) => start_at(depth),
        });
        counters[depth + 1..].fill(None);

        let rules = rules_at(depth)?;
        if rules.property("numFmt") == Some("bullet") {
            return Some("-".into());
        }
        let pattern = rules.property("lvlText").filter(|text| text.len() <= MAX_PATTERN_BYTES)?;
        let mut label = pattern.to_owned();
        for (level, counter) in counters.iter_mut().enumerate().take(depth + 1) {
            let number = *counter.get_or_insert_with(|| start_at(level));
            let style = match rules.child("isLgl") {
                Some(_) => None,
                None => rules_at(level).and_then(|rules| rules.property("numFmt")),
            };
            label = label.replace(&format!("%{}", level + 1), &format_number(number, style));
        }
        Some(label).filter(|label| !label.trim().is_empty())
    }
}

fn at_depth<'a>(parent: &'a Element, name: &'a str, depth: usize) -> Option<&'a Element> {
    parent.children_named(name).find(|child| child.number("ilvl") == Some(depth))
}

fn format_number(number: u32, style: Option<&str>) -> String {
    match style {
        Some("none") => String::new(),
        _ if !(1..4000).contains(&number) => number.to_string(),
        Some("lowerLetter") => letters(number),
        Some("upperLetter") => letters(number).to_uppercase(),
        Some("lowerRoman") => roman(number),
        Some("upperRoman") => roman(number).to_uppercase(),
        Some("decimalZero") => format!("{number:02}"),
        _ => number.to_string(),
    }
}

/// After z, Word goes on with aa, bb and cc.
fn letters(number: u32) -> String {
    let letter = char::from(b'a' + ((number - 1) % 26) as u8);
    letter.to_string().repeat(number.div_ceil(26) as usize)
}

fn roman(mut number: u32) -> String {
    let values = [1000, 900, 500, 400, 100, 90, 50, 40, 10, 9, 5, 4, 1];
    let numerals = ["m", "cm", "d", "cd", "c", "xc", "l", "xl", "x", "ix", "v", "iv", "i"];
    let mut text = String::new();
    for (value, numeral) in values.into_iter().zip(numerals) {
        text.push_str(&numeral.repeat((number / value) as usize));
        number %= value;
    }
    text
}
