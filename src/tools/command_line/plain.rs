//! Reads a *plain* command line: simple commands joined by `|`, `&&`, `||` and `;`.
//!
//! A plain line may run without a question, so this accepts a short list of the shell's syntax
//! and nothing else. It has no variable, substitution, subshell, background job or redirect to a file.

/// Redirects that touch no file.
const HARMLESS_REDIRECTS: [&str; 11] = [
    "2>&1",
    "1>&2",
    ">&2",
    "2>/dev/null",
    "2> /dev/null",
    "1>/dev/null",
    "1> /dev/null",
    ">/dev/null",
    "> /dev/null",
    "</dev/null",
    "< /dev/null",
];

/// One command of a plain line.
#[derive(Debug, Default)]
pub struct PlainCommand {
    /// Never empty.
    pub words: Vec<PlainWord>,
    /// The files after `<`.
    pub inputs: Vec<String>,
    /// `&&` follows it, so the next command runs only if it succeeds.
    pub is_followed_by_and: bool,
}

/// A word without its quotes.
#[derive(Clone, Debug, Default)]
pub struct PlainWord {
    pub text: String,
    /// The byte offsets in `text` of each unquoted `*` and `?`.
    pub wildcards: Vec<usize>,
}

/// `None` if the line is not plain.
pub fn parse(line: &str) -> Option<Vec<PlainCommand>> {
    let mut commands = Vec::new();
    let mut command = PlainCommand::default();
    let mut rest = line.trim_matches([' ', '\t', '\n']);
    while !rest.is_empty() {
        if let Some(operator) =
            ["&&", "||", "|", ";", "\n"].iter().find(|it| rest.starts_with(**it))
        {
            if command.words.is_empty() {
                return None;
            }
            command.is_followed_by_and = *operator == "&&";
            commands.push(std::mem::take(&mut command));
            rest = rest[operator.len()..].trim_start_matches([' ', '\t', '\n']);
        } else if let Some(after) = after_harmless_redirect(rest) {
            rest = after;
        } else if let Some(after) = rest.strip_prefix('<') {
            let (file, after) = word(after.trim_start_matches(' '))?;
            if !file.wildcards.is_empty() {
                return None;
            }
            command.inputs.push(file.text);
            rest = after;
        } else {
            let (word, after) = word(rest)?;
            command.words.push(word);
            rest = after;
        }
        rest = rest.trim_start_matches([' ', '\t']);
    }
    if !command.words.is_empty() {
        commands.push(command);
    } else if commands.is_empty() || !command.inputs.is_empty() {
        return None;
    }
    Some(commands)
}

fn ends_word(letter: char) -> bool {
    " \t\n;|&".contains(letter)
}

fn after_harmless_redirect(text: &str) -> Option<&str> {
    let mut rests = HARMLESS_REDIRECTS.iter().filter_map(|redirect| text.strip_prefix(redirect));
    rests.find(|rest| rest.is_empty() || rest.starts_with(ends_word))
}

/// The word that `text` begins with, and what follows it.
fn word(text: &str) -> Option<(PlainWord, &str)> {
    if text.is_empty() || text.starts_with(ends_word) {
        return None;
    }
    let mut word = PlainWord::default();
    let mut rest = text;
    while let Some(letter) = rest.chars().next().filter(|letter| !ends_word(*letter)) {
        rest = &rest[letter.len_utf8()..];
        match letter {
            '\'' => {
                let (quoted, after) = rest.split_once('\'')?;
                word.text.push_str(quoted);
                rest = after;
            }
            '"' => rest = double_quoted(rest, &mut word.text)?,
            '\\' => {
                let escaped = rest.chars().next().filter(|escaped| *escaped != '\n')?;
                word.text.push(escaped);
                rest = &rest[escaped.len_utf8()..];
            }
            '*' | '?' => {
                word.wildcards.push(word.text.len());
                word.text.push(letter);
            }
            // Elsewhere, as in `HEAD~1`, it does not stand for a home folder.
            '~' if word.text.is_empty() || word.text.ends_with(['=', ':']) => return None,
            _ if letter.is_alphanumeric() || "-_./,:=+@%^~!".contains(letter) => {
                word.text.push(letter)
            }
            _ => return None,
        }
    }
    Some((word, rest))
}

/// Adds the text up to the closing quote to `word`, and returns what follows the quote.
fn double_quoted<'a>(text: &'a str, word: &mut String) -> Option<&'a str> {
    let mut letters = text.chars();
    loop {
        match letters.next()? {
            '"' => return Some(letters.as_str()),
            '`' => return None,
            // The end of a regular expression, where the shell leaves it alone.
            '$' if letters.as_str().starts_with(['"', '|', ')']) => word.push('$'),
            '$' => return None,
            '\\' => match letters.next()? {
                '\n' => return None,
                escaped @ ('$' | '`' | '"' | '\\') => word.push(escaped),
                other => word.extend(['\\', other]),
            },
            letter => word.push(letter),
        }
    }
}
