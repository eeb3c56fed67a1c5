//! Turns any text into a full-text query.

pub const TOKENIZER: &str = "porter unicode61 remove_diacritics 2";

/// Nearly every passage has these, so scoring them would be slow and would tell little.
const COMMON: [&str; 32] = [
    "a", "an", "and", "are", "as", "at", "be", "by", "can", "do", "does", "for", "from", "how",
    "i", "in", "is", "it", "my", "of", "on", "or", "that", "the", "this", "to", "was", "what",
    "when", "which", "with", "you",
];
const MOST_WORDS: usize = 64;

/// Matches any of the words. Each is quoted, so none is read as an operator.
pub fn any_word_of(text: &str) -> Option<String> {
    let text = text.to_lowercase();
    // Combining accents belong to their word, and the tokenizer drops them.
    let is_gap =
        |letter: char| !letter.is_alphanumeric() && !('\u{300}'..='\u{36f}').contains(&letter);
    let words = text.split(is_gap).filter(|word| !word.is_empty());
    let (common, telling): (Vec<_>, Vec<_>) = words.partition(|word| COMMON.contains(word));
    let chosen = if telling.is_empty() { common } else { telling };
    let quoted: Vec<_> = chosen.iter().take(MOST_WORDS).map(|word| format!("\"{word}\"")).collect();
    (!quoted.is_empty()).then(|| quoted.join(" OR "))
}
