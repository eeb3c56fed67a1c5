//! Makes one list out of several searches' results: rank fusion, and removal of near-duplicates.

use std::collections::{HashMap, HashSet};

use indexmap::IndexMap;

use super::index::{PassageId, SearchHit};
use super::keyword::KeywordMatch;
use super::query;

/// The least Jaccard similarity of two near-duplicates' word pairs.
const NEAR_DUPLICATE_SIMILARITY: f64 = 0.8;

/// What a passage's score is multiplied by, for each better one from its file.
const SAME_FILE_FACTOR: f64 = 0.9;

/// Reorders matches, which come best first, so that one long page does not crowd out the others.
pub fn diversify(mut matches: Vec<KeywordMatch>) -> Vec<PassageId> {
    let mut factors = HashMap::new();
    for KeywordMatch { file, score, .. } in &mut matches {
        let factor = factors.entry(file.as_str()).or_insert(1.0);
        *score *= *factor;
        *factor *= SAME_FILE_FACTOR;
    }
    matches.sort_by(|a, b| b.score.total_cmp(&a.score));
    matches.iter().map(|found| found.passage).collect()
}

/// Reciprocal rank fusion; a tie goes to the earlier list.
///
/// The usual constant of 60 would put every passage that is in both lists, however low, above the
/// best of either, and so bury a paraphrase under passages that share a stray word with the query.
pub fn fuse(lists: [Vec<PassageId>; 2]) -> Vec<PassageId> {
    let mut scores = IndexMap::<_, f64>::new();
    for (position, passage) in lists.into_iter().flat_map(|list| list.into_iter().enumerate()) {
        *scores.entry(passage).or_default() += 1.0 / (position + 2) as f64;
    }
    scores.sorted_by(|_, a, _, b| b.total_cmp(a)).map(|(passage, _)| passage).collect()
}

/// The first `limit` passages that do not repeat an earlier one.
///
/// Words are compared, not vectors: two versions of a rule that differ in a figure have nearly the
/// same vector, and a reader needs to see both.
pub fn deduplicate(passages: Vec<SearchHit>, limit: usize) -> Vec<SearchHit> {
    let mut seen: Vec<Shingles> = Vec::new();
    let mut kept = Vec::new();
    for passage in passages {
        if kept.len() == limit {
            break;
        }
        let shingles = Shingles::of(&passage.text);
        if !seen.iter().any(|earlier| earlier.is_like(&shingles)) {
            seen.push(shingles);
            kept.push(passage);
        }
    }
    kept
}

/// A text's pairs of neighbouring words, and its words that have a digit.
struct Shingles {
    pairs: HashSet<String>,
    figures: Vec<String>,
}

impl Shingles {
    fn of(text: &str) -> Self {
        let mut words = query::words(text);
        let pairs = words.windows(words.len().clamp(1, 2)).map(|pair| pair.join(" ")).collect();
        words.retain(|word| word.contains(char::is_numeric));
        Self { pairs, figures: words }
    }

    fn is_like(&self, other: &Self) -> bool {
        let shared = || self.pairs.intersection(&other.pairs).count() as f64;
        self.figures == other.figures
            && shared() >= NEAR_DUPLICATE_SIMILARITY * self.pairs.union(&other.pairs).count() as f64
    }
}

#[test]
fn the_best_of_each_list_beats_what_is_middling_in_both() {
    assert_eq!(fuse([vec![1, 2, 3, 4, 9], vec![5, 6, 7, 8, 9]])[..2], [1, 5]);
    assert_eq!(fuse([vec![1, 9], vec![5, 9]]), [9, 1, 5]);
}
