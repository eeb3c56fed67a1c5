//! Instruction text with `{{placeholders}}`.

use std::ops::Range;

use super::Location;

/// Text whose placeholders are replaced by name. A chain's steps use [`super::jinja`] instead.
#[derive(Clone, Debug, Default)]
pub struct Template {
    pub text: String,
    /// Where `text` begins.
    pub location: Location,
}

#[derive(Debug, PartialEq)]
pub enum Piece<'a> {
    Text(&'a str),
    Placeholder(Placeholder<'a>),
}

#[derive(Debug, PartialEq)]
pub struct Placeholder<'a> {
    /// What stands between the braces, trimmed.
    pub name: &'a str,
    /// The placeholder with its braces, which is what an unknown name stays as.
    pub written: &'a str,
    span: Range<usize>,
}

impl Template {
    pub fn new(text: impl Into<String>) -> Self {
        Self { text: text.into(), location: Location::Nowhere }
    }

    /// Splits the text at its placeholders. A backslash before `{{` makes it plain text.
    pub fn pieces(&self) -> Vec<Piece<'_>> {
        let text = self.text.as_str();
        let mut pieces = Vec::new();
        // Where the text that is not in `pieces` yet begins.
        let mut plain_from = 0;
        let mut search_from = 0;
        while let Some(open) = text[search_from..].find("{{").map(|at| search_from + at) {
            if text[..open].ends_with('\\') {
                pieces.push(Piece::Text(&text[plain_from..open - 1]));
                plain_from = open;
                search_from = open + 2;
                continue;
            }
            let inside = &text[open + 2..];
            let length = inside.find(['{', '}', '\n']).unwrap_or(inside.len());
            search_from = open + 1;
            if inside[length..].starts_with("}}") {
                let span = open..open + length + 4;
                pieces.push(Piece::Text(&text[plain_from..open]));
                plain_from = span.end;
                search_from = span.end;
                pieces.push(Piece::Placeholder(Placeholder {
                    name: inside[..length].trim(),
                    written: &text[span.clone()],
                    span,
                }));
            }
        }
        pieces.push(Piece::Text(&text[plain_from..]));
        pieces
    }

    pub fn placeholders(&self) -> impl Iterator<Item = Placeholder<'_>> {
        self.pieces().into_iter().filter_map(|piece| match piece {
            Piece::Placeholder(placeholder) => Some(placeholder),
            Piece::Text(_) => None,
        })
    }

    /// Fills the placeholders that `value_of` knows. What it returns is never expanded again.
    pub fn fill<S: AsRef<str>>(
        &self,
        mut value_of: impl FnMut(&Placeholder) -> Option<S>,
    ) -> String {
        let mut filled = String::with_capacity(self.text.len());
        for piece in self.pieces() {
            match piece {
                Piece::Text(text) => filled.push_str(text),
                Piece::Placeholder(placeholder) => match value_of(&placeholder) {
                    Some(value) => filled.push_str(value.as_ref()),
                    None => filled.push_str(placeholder.written),
                },
            }
        }
        filled
    }

    /// The text up to one of this template's placeholders.
    pub fn text_before(&self, placeholder: &Placeholder) -> &str {
        &self.text[..placeholder.span.start]
    }

    /// The placeholder's own bytes in a card's body, and otherwise the template's location.
    pub fn location_of(&self, placeholder: &Placeholder) -> Location {
        match &self.location {
            Location::Bytes(source, body) => Location::Bytes(
                source.clone(),
                body.start + placeholder.span.start..body.start + placeholder.span.end,
            ),
            other => other.clone(),
        }
    }
}

/// Fills one of fa's own prompts.
pub fn fill(prompt: &str, values: &[(&str, &str)]) -> String {
    let value_of = |placeholder: &Placeholder| {
        values.iter().find(|(name, _)| *name == placeholder.name).map(|(_, value)| *value)
    };
    Template::new(prompt.trim_end()).fill(value_of)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn escapes_and_unknown_names_stay_and_values_are_not_expanded() {
        let filled = fill(r"{{a}} {{ a }} \{{a}} {{b}} {{{a}}} {{a", &[("a", "{{b}}")]);
        assert_eq!(filled, "{{b}} {{b}} {{a}} {{b}} {{{b}}} {{a");
    }

    proptest! {
        #![proptest_config(crate::seeded(512))]
        #[test]
        fn with_no_values_only_escapes_change(text in r"[{}a\\ \né]{0,30}") {
            prop_assert_eq!(Template::new(&*text).fill(|_| None::<&str>), text.replace(r"\{{", "{{"));
        }
    }
}
