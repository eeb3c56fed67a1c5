//! Converts a cell's text and its address, such as `AB12`, to and from a workbook's XML.

use std::sync::LazyLock;

use regex::{Captures, Regex};

use crate::document::xml::Element;
use crate::text::escape_markup;

pub const MAX_COLUMNS: usize = 16_384;

/// XML cannot hold control characters, so a workbook writes them as `_x000D_`.
static ESCAPE: LazyLock<Regex> =
    LazyLock::new(|| Regex::new("_x([0-9A-Fa-f]{4})_").expect("a valid pattern"));

/// The text of a string, which may be in runs. The reading of a Japanese word is left out.
pub fn of_string(string: &Element) -> String {
    let mut text = String::new();
    for child in &string.children {
        match child.name.as_str() {
            "t" => text.push_str(&child.text),
            "r" => text.extend(child.children_named("t").map(|run| run.text.as_str())),
            _ => {}
        }
    }
    unescape(text)
}

/// Decodes `_x000D_` escapes, and gives every line end as `\n`.
pub fn unescape(text: String) -> String {
    if !text.contains("_x") && !text.contains('\r') {
        return text;
    }
    let unescaped = ESCAPE.replace_all(&text, |escape: &Captures| {
        let letter = u32::from_str_radix(&escape[1], 16).ok().and_then(char::from_u32);
        letter.map_or_else(|| escape[0].to_owned(), String::from)
    });
    unescaped.replace("\r\n", "\n").replace('\r', "\n")
}

/// Text as it goes between a workbook's tags.
pub fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for (offset, letter) in text.char_indices() {
        let is_forbidden =
            matches!(letter, '\0'..='\x08' | '\x0b'..='\x1f' | '\u{fffe}' | '\u{ffff}');
        if is_forbidden || (letter == '_' && looks_like_an_escape(&text.as_bytes()[offset..])) {
            escaped.push_str(&format!("_x{:04X}_", u32::from(letter)));
        } else {
            escaped.push(letter);
        }
    }
    escape_markup(&escaped)
}

fn looks_like_an_escape(text: &[u8]) -> bool {
    text.starts_with(b"_x") && text.get(2..6).is_some_and(|it| it.iter().all(u8::is_ascii_hexdigit))
}

/// The column of an address such as `AB12`, from 0.
pub fn column_of(address: &str) -> Option<usize> {
    let mut number = 0;
    for letter in address.bytes().take_while(u8::is_ascii_alphabetic).take(4) {
        number = number * 26 + usize::from(letter.to_ascii_uppercase() - b'A') + 1;
    }
    number.checked_sub(1)
}

/// The address of a cell, whose column counts from 0.
pub fn address(column: usize, row: u32) -> String {
    let mut letters = String::new();
    let mut number = column + 1;
    while number > 0 {
        letters.insert(0, char::from(b'A' + ((number - 1) % 26) as u8));
        number = (number - 1) / 26;
    }
    format!("{letters}{row}")
}
