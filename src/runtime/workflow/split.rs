//! Splits a `map`'s message into items.
//!
//! A message may hold several JSON lists, or brackets that only look like one. Where the choice of
//! list is a guess it comes with a warning, and a guess never yields "nothing to do".

use serde_json::Value;

use crate::environment::card::Split;
use crate::runtime::output_schema::json_values;
use crate::spelling::suggest;
use crate::text::excerpt;

/// What a message was split into.
#[derive(Debug, Default)]
pub struct Items {
    pub texts: Vec<String>,
    /// What was guessed or left out on the way.
    pub warnings: Vec<String>,
}

/// Why a message has no list to work on.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum SplitError {
    #[error("`split: json` needs a JSON list, and the message holds none")]
    Absent,
    #[error("`split: json` needs a JSON list, and the `{0}` in the message is part of other text")]
    Stray(String),
    #[error(
        "the message has several lists: `{empty}` is empty, and `{filled}` is not; \
         choose one with `split: {{json: {filled}}}`"
    )]
    Ambiguous { empty: String, filled: String },
    #[error("the message has no JSON list under `{key}`; {advice}")]
    NoSuchKey { key: String, advice: String },
}

/// The items of `text` that are not blank.
pub fn items(text: &str, split: &Split) -> Result<Items, SplitError> {
    let mut warnings = Vec::new();
    let mut texts: Vec<String> = match split {
        Split::Lines => text.lines().map(|line| line.trim().into()).collect(),
        Split::Chars(size) => sections(text, *size),
        Split::Json => likeliest_list(text, &mut warnings)?,
        Split::JsonKey(key) => list_under(key, text, &mut warnings)?,
    };
    texts.retain(|item| !item.trim().is_empty());
    Ok(Items { texts, warnings })
}

fn likeliest_list(text: &str, warnings: &mut Vec<String>) -> Result<Vec<String>, SplitError> {
    let mut candidates = json_values(text);
    candidates.retain(|(_, value)| value.is_array() || !lists_in(value).is_empty());
    let longest = (0..candidates.len()).max_by_key(|at| candidates[*at].0.len());
    let (source, value) = candidates.remove(longest.ok_or(SplitError::Absent)?);
    let list = match &value {
        Value::Array(list) => list,
        // Structured output must be an object on some APIs, so a list often comes in one.
        object => first_list(object, warnings)?,
    };

    let shown = excerpt(source, 60);
    match Surroundings::of(source, text) {
        Surroundings::OnItsOwn => {}
        Surroundings::InText if !list.is_empty() => {
            warnings.push(format!("the items are taken from `{shown}`, in the middle of a line"));
        }
        Surroundings::InText | Surroundings::Subscript => return Err(SplitError::Stray(shown)),
    }
    if let Some((other, _)) = candidates.iter().find(|(_, other)| may_be_items(other)) {
        warnings.push(format!(
            "the message has several JSON lists; `{shown}` is used, and `{}` is not",
            excerpt(other, 60)
        ));
    }
    Ok(texts_of(list))
}

/// Prose is full of `[]` and of citations such as `[1]`.
fn may_be_items(value: &Value) -> bool {
    !matches!(value.as_array().map(Vec::as_slice), Some([] | [Value::Number(_)]))
}

fn first_list<'a>(
    object: &'a Value,
    warnings: &mut Vec<String>,
) -> Result<&'a [Value], SplitError> {
    let lists = lists_in(object);
    let (&(key, list), others) = lists.split_first().ok_or(SplitError::Absent)?;
    for (other, _) in others.iter().filter(|(_, other)| !other.is_empty()) {
        if list.is_empty() {
            return Err(SplitError::Ambiguous { empty: key.into(), filled: other.to_string() });
        }
        warnings.push(format!(
            "the list `{key}` is used, and `{other}` is not; `split: {{json: KEY}}` chooses one"
        ));
    }
    Ok(list)
}

fn list_under(
    key: &str,
    text: &str,
    warnings: &mut Vec<String>,
) -> Result<Vec<String>, SplitError> {
    let values = json_values(text);
    let lists: Vec<_> = values.iter().flat_map(|(_, value)| lists_in(value)).collect();
    let named: Vec<_> = lists.iter().filter(|(name, _)| *name == key).collect();
    // A model that thinks aloud gives its conclusion last.
    let Some((_, list)) = named.last() else {
        let advice = if lists.is_empty() {
            "it needs an object with that key".into()
        } else {
            suggest(key, lists.iter().map(|(name, _)| *name))
        };
        return Err(SplitError::NoSuchKey { key: key.into(), advice });
    };
    if named.len() > 1 {
        warnings.push(format!("the message has several lists named `{key}`; the last is used"));
    }
    Ok(texts_of(list))
}

/// The fields of an object that are lists.
fn lists_in(value: &Value) -> Vec<(&str, &[Value])> {
    let mut lists = Vec::new();
    for (key, field) in value.as_object().into_iter().flatten() {
        if let Value::Array(list) = field {
            lists.push((key.as_str(), list.as_slice()));
        }
    }
    lists
}

fn texts_of(list: &[Value]) -> Vec<String> {
    let text = |item: &Value| match item {
        Value::String(text) => text.clone(),
        other => other.to_string(),
    };
    list.iter().map(text).collect()
}

/// How a JSON value stands in the text around it.
enum Surroundings {
    /// On lines of its own, or after a colon.
    OnItsOwn,
    InText,
    /// Directly after a name, as in `rows[0]`.
    Subscript,
}

impl Surroundings {
    /// `source` must be a slice of `text`.
    fn of(source: &str, text: &str) -> Self {
        let start = source.as_ptr().addr() - text.as_ptr().addr();
        let before = text[..start].rsplit('\n').next().unwrap_or_default();
        let after = text[start + source.len()..].lines().next().unwrap_or_default();
        let ends_a_name = |letter: char| letter.is_ascii_alphanumeric() || "_)]".contains(letter);
        if source.starts_with('[') && before.ends_with(ends_a_name) {
            return Self::Subscript;
        }
        let is_decoration = |letter: char| letter.is_whitespace() || "`*.".contains(letter);
        let before = before.trim_end_matches(is_decoration);
        let opens = before.is_empty() || before.ends_with([':', '>']) || before.ends_with("`json");
        let after = after.trim_start_matches(is_decoration);
        let closes = after.is_empty() || after.starts_with("</");
        if opens && closes { Self::OnItsOwn } else { Self::InText }
    }
}

/// Pieces of at most `size` characters, ending at the strongest break in their second half.
fn sections(mut text: &str, size: usize) -> Vec<String> {
    let mut pieces = Vec::new();
    while let Some((limit, _)) = text.char_indices().nth(size) {
        let break_at = |mark: &&str| {
            text[..limit].rfind(mark).filter(|at| *at >= limit / 2).map(|at| at + mark.len())
        };
        let (piece, rest) =
            text.split_at(["\n\n", "\n", ". ", " "].iter().find_map(break_at).unwrap_or(limit));
        pieces.push(piece.into());
        text = rest;
    }
    pieces.push(text.into());
    pieces
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sections_lose_nothing_and_end_at_breaks() {
        let text = "One é. Two.\n\nThree four five sixseveneightnineten";
        assert_eq!(
            sections(text, 16),
            ["One é. Two.\n\n", "Three four five ", "sixseveneightnin", "eten"]
        );
    }

    #[test]
    fn a_list_is_taken_without_a_warning_only_when_it_is_plainly_the_one() {
        for (text, is_plain) in [
            (r#"["a"]"#, true),
            ("Found these [1].\n```json\n[\"a\"]\n```\nDone.", true),
            (r#"Here: {"count": 1, "files": ["a"], "errors": []}"#, true),
            (r#"{"files": ["a"], "tests": ["b"]}"#, false),
            (r#"x = ["a"] + y"#, false),
            ("[\"b\"]\n[\"a\"]", false),
        ] {
            let found = items(text, &Split::Json).unwrap();
            assert_eq!(found.texts, ["a"], "{text}");
            assert_eq!(found.warnings.is_empty(), is_plain, "{text}");
        }
    }

    #[test]
    fn brackets_in_code_or_prose_are_no_list() {
        for text in ["+users = []", "- [ ] buy milk", "return rows[0]"] {
            assert!(matches!(items(text, &Split::Json), Err(SplitError::Stray(_))), "{text}");
        }
    }
}
