//! Turns any text into FTS5 search terms, and prepares text for the index to match them.

use unicode_normalization::UnicodeNormalization;

pub const TOKENIZER: &str = "porter unicode61 remove_diacritics 2";

/// Nearly every passage has these, so scoring them would be slow and would tell little.
const STOP_WORDS: [&str; 32] = [
    "a", "an", "and", "are", "as", "at", "be", "by", "can", "do", "does", "for", "from", "how",
    "i", "in", "is", "it", "my", "of", "on", "or", "that", "the", "this", "to", "was", "what",
    "when", "which", "with", "you",
];
const MAX_TERMS: usize = 64;

/// Chinese, Japanese and Korean, whose words are not set apart by spaces.
fn is_cjk(letter: char) -> bool {
    matches!(
        letter,
        '\u{3005}'..='\u{3007}'
            | '\u{3041}'..='\u{30ff}'
            | '\u{3400}'..='\u{9fff}'
            | '\u{ac00}'..='\u{d7a3}'
            | '\u{f900}'..='\u{faff}'
            | '\u{20000}'..='\u{3ffff}'
    )
}

/// One spelling for all the ways to typeset a text: no ligatures, one width, and lower case.
fn fold(text: &str) -> String {
    if text.is_ascii() {
        return text.to_ascii_lowercase();
    }
    let visible = text.chars().filter_map(|letter| match letter {
        // A soft hyphen, and the joiners, are invisible inside a word.
        '\u{ad}' | '\u{200c}' | '\u{200d}' | '\u{2060}' | '\u{feff}' => None,
        // A trade mark and a footnote's number would become letters of the word before them.
        '™' | '℠' | '¹' | '²' | '³' | '⁰' | '⁴'..='⁹' => Some(' '),
        _ => Some(letter),
    });
    let mut folded = String::with_capacity(text.len());
    for letter in visible.nfkc().flat_map(char::to_lowercase) {
        match letter {
            'ß' => folded.push_str("ss"),
            'œ' => folded.push_str("oe"),
            'æ' => folded.push_str("ae"),
            // Their capitals are those of σ and i.
            'ς' => folded.push('σ'),
            'ı' => folded.push('i'),
            _ => folded.push(letter),
        }
    }
    folded
}

/// The text as it is indexed: folded, and with each CJK character a token of its own.
pub fn searchable(text: &str) -> String {
    let folded = fold(text);
    if folded.is_ascii() {
        return folded;
    }
    let mut separated = String::with_capacity(folded.len());
    for letter in folded.chars() {
        if is_cjk(letter) {
            separated.extend([' ', letter, ' ']);
        } else {
            separated.push(letter);
        }
    }
    separated
}

/// Folded. A run of CJK characters gives each pair of neighbours, with a space between.
pub fn words(text: &str) -> Vec<String> {
    let letters: Vec<char> = fold(text).chars().collect();
    // Combining accents belong to their word, and the tokenizer drops them.
    let is_gap =
        |letter: &char| !letter.is_alphanumeric() && !('\u{300}'..='\u{36f}').contains(letter);
    let runs = letters.split(is_gap).flat_map(|run| run.chunk_by(|a, b| is_cjk(*a) == is_cjk(*b)));
    let mut words = Vec::new();
    for run in runs {
        if run.len() > 1 && is_cjk(run[0]) {
            words.extend(run.windows(2).map(|pair| format!("{} {}", pair[0], pair[1])));
        } else {
            words.push(String::from_iter(run));
        }
    }
    words
}

/// The words worth searching for, once each. Each is quoted, so none is read as an operator.
pub fn terms(text: &str) -> Vec<String> {
    let words: indexmap::IndexSet<_> = words(text).into_iter().collect();
    let (stop_words, keywords): (Vec<_>, Vec<_>) =
        words.iter().partition(|word| STOP_WORDS.contains(&word.as_str()));
    let chosen = if keywords.is_empty() { stop_words } else { keywords };
    chosen.iter().take(MAX_TERMS).map(|word| format!("\"{word}\"")).collect()
}
