//! Repairs the invalid JSON that other programs write.
//!
//! JavaScript writes half an emoji where a text was cut, Python writes `NaN`, and programs on a
//! legacy code page write bytes that are not UTF-8. Models leave line breaks in strings.

use serde_json::Value;

/// Parses what a model wrote, which may have raw control characters in its strings, and a comma
/// after a last item. What was cut off is never completed.
pub fn parse_leniently(text: &str) -> serde_json::Result<Value> {
    serde_json::from_str(text).or_else(|_| serde_json::from_str(&to_strict_json(text)))
}

/// Escapes the control characters in strings, and removes trailing commas.
fn to_strict_json(text: &str) -> String {
    let mut strict = String::with_capacity(text.len());
    let mut in_string = false;
    let mut letters = text.chars();
    while let Some(letter) = letters.next() {
        match letter {
            '\\' if in_string => {
                strict.push(letter);
                strict.extend(letters.next());
            }
            '\0'..' ' if in_string => strict.push_str(&format!("\\u{:04x}", letter as u32)),
            ',' if !in_string && letters.as_str().trim_start().starts_with(['}', ']']) => {}
            _ => {
                in_string ^= letter == '"';
                strict.push(letter);
            }
        }
    }
    strict
}

/// Replaces what JSON forbids: a lone surrogate with U+FFFD, and `NaN` or `Infinity` with `null`.
pub fn repair(line: &[u8]) -> String {
    let line = String::from_utf8_lossy(line);
    let mut repaired = String::with_capacity(line.len());
    let mut rest = &*line;
    let mut in_string = false;
    loop {
        let next = if in_string {
            rest.bytes().position(|byte| matches!(byte, b'"' | b'\\'))
        } else {
            rest.bytes().position(|byte| matches!(byte, b'"' | b'N' | b'I' | b'-'))
        };
        let Some(at) = next else { return repaired + rest };
        repaired.push_str(&rest[..at]);
        rest = &rest[at..];
        if rest.starts_with('"') {
            in_string = !in_string;
        }
        let (length, replacement) = repair_token(rest);
        repaired.push_str(replacement.unwrap_or(&rest[..length]));
        rest = &rest[length..];
    }
}

/// The length of the escape, word or sign that `text` starts with, and what must replace it.
fn repair_token(text: &str) -> (usize, Option<&'static str>) {
    const ESCAPE: usize = r"\u0000".len();
    if let Some(word) =
        ["NaN", "Infinity", "-Infinity"].iter().find(|word| text.starts_with(**word))
    {
        return (word.len(), Some("null"));
    }
    let low_surrogate_follows = || matches!(escaped_unit(&text[ESCAPE..]), Some(0xdc00..=0xdfff));
    match escaped_unit(text) {
        Some(0xd800..=0xdbff) if low_surrogate_follows() => (2 * ESCAPE, None),
        Some(0xd800..=0xdfff) => (ESCAPE, Some("\u{fffd}")),
        _ if text.starts_with('\\') => (text.ceil_char_boundary(2), None),
        _ => (1, None),
    }
}

/// The number in the `\uXXXX` that `text` starts with.
fn escaped_unit(text: &str) -> Option<u16> {
    u16::from_str_radix(text.strip_prefix("\\u")?.get(..4)?, 16).ok()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    #[test]
    fn only_what_json_forbids_is_replaced() {
        let line = br#"["\ud83d\ude00\ud83d", "\ude00\\ud83d \"NaN", NaN, -Infinity, -1]"#;
        let value: Value = serde_json::from_str(&repair(line)).unwrap();
        assert_eq!(value, json!(["😀\u{fffd}", "\u{fffd}\\ud83d \"NaN", null, null, -1]));
    }

    proptest! {
        #![proptest_config(crate::seeded(512))]
        #[test]
        fn valid_json_is_left_alone(text in r#"(NaN|\\u|d83d|de00|[-"\\é😀\n]){0,12}"#) {
            let line = json!({&text: [text, -1.5]}).to_string();
            prop_assert_eq!(repair(line.as_bytes()), line);
            // As it stands it may be anything, and repairing it twice changes nothing more.
            prop_assert_eq!(repair(repair(text.as_bytes()).as_bytes()), repair(text.as_bytes()));
        }
    }
}
