//! Diffs of lines, words and other sequences.
//!
//! `similar` compiles all its algorithms afresh for each type of item, which adds much to the
//! binary. So [`operations`] numbers the items, and diffs the numbers.

use std::collections::HashMap;
use std::hash::Hash;
use std::time::{Duration, Instant};

use similar::{Algorithm, DiffOp, TextDiff};

/// After this long a diff settles for an answer that is right, but not the shortest.
const TIMEOUT: Duration = Duration::from_millis(500);

/// The hunks of a unified diff, with `context` unchanged lines around each change.
pub fn unified(old: &str, new: &str, context: usize) -> String {
    let lines = TextDiff::configure().timeout(TIMEOUT).diff_lines(old, new);
    let hunks =
        lines.unified_diff().context_radius(context).missing_newline_hint(false).to_string();
    hunks.replace("\r\n", "\n")
}

/// A diff whose items are words, and the spaces between them.
pub fn words<'a>(old: &'a str, new: &'a str) -> TextDiff<'a, 'a, str> {
    TextDiff::configure().timeout(TIMEOUT).diff_words(old, new)
}

/// The operations that turn `old` into `new`.
pub fn operations<T: Eq + Hash>(old: &[T], new: &[T]) -> Vec<DiffOp> {
    let mut ids = HashMap::new();
    let mut id_of = |item| {
        let next = ids.len();
        *ids.entry(item).or_insert(next)
    };
    let old: Vec<usize> = old.iter().map(&mut id_of).collect();
    let new: Vec<usize> = new.iter().map(&mut id_of).collect();
    let deadline = Instant::now() + TIMEOUT;
    similar::capture_diff_slices_deadline(Algorithm::Myers, &old, &new, Some(deadline))
}
