//! Splits a program's arguments into flags and operands, by a list of the flags that are allowed.
//!
//! In a list, `-n` is a switch, `-n=` needs a value, and `-n?` may have one attached to it.
//! `-NUM` allows a number as a flag, as in `head -20`. A flag is listed with `=` only if it takes
//! the next word in every version of the program, since that word is then not judged as a path.

/// A word as the program gets it.
#[derive(Clone, Debug)]
pub struct Argument {
    pub text: String,
    /// It came from a glob, whose words may reach the program in another order.
    pub is_from_glob: bool,
}

impl Argument {
    pub fn literal(text: &str) -> Self {
        Self { text: text.into(), is_from_glob: false }
    }

    /// The text, for a place where a word's position decides what it means.
    pub fn as_literal(&self) -> Option<&str> {
        (!self.is_from_glob).then_some(self.text.as_str())
    }
}

pub struct Flag {
    pub name: String,
    pub value: Option<String>,
}

/// A command's arguments, all of whose flags are allowed.
#[derive(Default)]
pub struct ParsedArguments {
    pub flags: Vec<Flag>,
    pub operands: Vec<Argument>,
    /// How many operands come before a `--`.
    pub separator: Option<usize>,
    /// The flags and values that follow an operand, which BSD's programs take for files.
    pub words_after_operand: Vec<String>,
}

#[derive(PartialEq)]
enum Takes {
    Nothing,
    Value,
    AttachedValue,
}

enum WordEnd {
    Complete,
    /// The next word is the value of the flag with this name.
    NeedsValue(String),
}

fn look_up(name: &str, allowed: &[&str]) -> Option<Takes> {
    let mut entries = allowed.iter().flat_map(|list| list.split_whitespace());
    entries.find_map(|entry| match entry.strip_prefix(name)? {
        "" => Some(Takes::Nothing),
        "=" => Some(Takes::Value),
        "?" => Some(Takes::AttachedValue),
        _ => None,
    })
}

impl ParsedArguments {
    /// `None` if there is a flag that none of the `allowed` lists has.
    pub fn new(arguments: &[Argument], allowed: &[&str]) -> Option<Self> {
        let mut parsed = Self::default();
        let mut rest = arguments.iter();
        while let Some(argument) = rest.next() {
            let word = argument.text.as_str();
            if parsed.separator.is_some() || word == "-" || !word.starts_with('-') {
                parsed.operands.push(argument.clone());
                continue;
            }
            parsed.record_if_after_operand(argument.as_literal()?);
            if word == "--" {
                parsed.separator = Some(parsed.operands.len());
                continue;
            }
            if let WordEnd::NeedsValue(name) = parsed.add_flags(word, allowed)? {
                let value = rest.next()?.as_literal()?;
                parsed.record_if_after_operand(value);
                parsed.flags.push(Flag { name, value: Some(value.into()) });
            }
        }
        Some(parsed)
    }

    fn record_if_after_operand(&mut self, word: &str) {
        if !self.operands.is_empty() {
            self.words_after_operand.push(word.into());
        }
    }

    /// Adds the flags in one word. `None` if one is not allowed.
    fn add_flags(&mut self, word: &str, allowed: &[&str]) -> Option<WordEnd> {
        if word.starts_with("--") {
            let (name, value) = match word.split_once('=') {
                Some((name, value)) => (name, Some(value.to_owned())),
                None => (word, None),
            };
            match (look_up(name, allowed)?, &value) {
                (Takes::Nothing, Some(_)) => return None,
                (Takes::Value, None) => return Some(WordEnd::NeedsValue(name.into())),
                _ => self.flags.push(Flag { name: name.into(), value }),
            }
            return Some(WordEnd::Complete);
        }
        if word[1..].bytes().all(|byte| byte.is_ascii_digit()) && look_up("-NUM", allowed).is_some()
        {
            self.flags.push(Flag { name: word.into(), value: None });
            return Some(WordEnd::Complete);
        }
        for (at, letter) in word.char_indices().skip(1) {
            let name = format!("-{letter}");
            let attached = &word[at + letter.len_utf8()..];
            match look_up(&name, allowed)? {
                Takes::Value if attached.is_empty() => return Some(WordEnd::NeedsValue(name)),
                Takes::Value | Takes::AttachedValue if !attached.is_empty() => {
                    self.flags.push(Flag { name, value: Some(attached.into()) });
                    break;
                }
                _ => self.flags.push(Flag { name, value: None }),
            }
        }
        Some(WordEnd::Complete)
    }

    /// `names` has spaces between them.
    pub fn has_any(&self, names: &str) -> bool {
        self.flags.iter().any(|flag| super::is_listed(&flag.name, names))
    }

    /// The values of the flags with these names.
    pub fn values(&self, names: &str) -> Vec<String> {
        let named = self.flags.iter().filter(|flag| super::is_listed(&flag.name, names));
        named.filter_map(|flag| flag.value.clone()).collect()
    }

    /// Takes out the first operand, which is a pattern or a script and not a path.
    pub fn take_first_operand(&mut self) -> Option<String> {
        let first = self.operands.first()?.as_literal()?.to_owned();
        self.operands.remove(0);
        Some(first)
    }
}
