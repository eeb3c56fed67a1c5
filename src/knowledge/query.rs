//! Turns any text into full-text terms.

pub const TOKENIZER: &str = "porter unicode61 remove_diacritics 2";

/// Nearly every passage has these, so scoring them would be slow and would tell little.
const COMMON: [&str; 32] = [
    "a", "an", "and", "are", "as", "at", "be", "by", "can", "do", "does", "for", "from", "how",
    "i", "in", "is", "it", "my", "of", "on", "or", "that", "the", "this", "to", "was", "what",
    "when", "which", "with", "you",
];
const MOST_TERMS: usize = 64;

/// A control character, which the tokenizer takes for a space and which no prose has.
const GAP: char = '\u{1f}';

/// Chinese, Japanese and Korean, whose words are not set apart by spaces.
fn is_unspaced(letter: char) -> bool {
    matches!(
        letter,
        '\u{3005}'..='\u{3007}'
            | '\u{3041}'..='\u{30ff}'
            | '\u{3400}'..='\u{9fff}'
            | '\u{ac00}'..='\u{d7a3}'
            | '\u{f900}'..='\u{faff}'
            | '\u{ff66}'..='\u{ff9f}'
            | '\u{20000}'..='\u{3ffff}'
    )
}

/// The text as it is indexed: each character of an unspaced script is a token of its own.
pub fn spaced(text: &str) -> String {
    let mut spaced = String::with_capacity(text.len());
    for letter in text.chars() {
        match is_unspaced(letter) {
            true => spaced.extend([GAP, letter, GAP]),
            false => spaced.push(letter),
        }
    }
    spaced
}

pub fn unspaced(indexed: String) -> String {
    indexed.replace(GAP, "")
}

/// In lower case. A run of unspaced characters gives each pair of neighbours, with a space between.
pub fn words(text: &str) -> Vec<String> {
    let letters: Vec<char> = text.to_lowercase().chars().collect();
    // Combining accents belong to their word, and the tokenizer drops them.
    let is_gap =
        |letter: &char| !letter.is_alphanumeric() && !('\u{300}'..='\u{36f}').contains(letter);
    let runs = letters
        .split(is_gap)
        .flat_map(|run| run.chunk_by(|a, b| is_unspaced(*a) == is_unspaced(*b)));
    runs.flat_map(|run| match run {
        [first, _, ..] if is_unspaced(*first) => {
            run.windows(2).map(|pair| format!("{} {}", pair[0], pair[1])).collect()
        }
        _ => vec![String::from_iter(run)],
    })
    .collect()
}

/// The words worth searching for, once each. Each is quoted, so none is read as an operator.
pub fn terms(text: &str) -> Vec<String> {
    let words: indexmap::IndexSet<_> = words(text).into_iter().collect();
    let (common, telling): (Vec<_>, Vec<_>) =
        words.iter().partition(|word| COMMON.contains(&word.as_str()));
    let chosen = if telling.is_empty() { common } else { telling };
    chosen.iter().take(MOST_TERMS).map(|word| format!("\"{word}\"")).collect()
}
