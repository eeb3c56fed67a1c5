//! Tool names that every provider accepts, and the other names that models call tools by.

use std::collections::HashSet;

use crate::session::Digest;

const MAX_LENGTH: usize = 64;

/// fa's own tools.
pub const BUILT_IN: [&str; 15] = [
    "execute",
    "process",
    "read_text_file",
    "write_text_file",
    "edit_file",
    "search_files",
    "read_skill",
    "search_knowledge",
    "remember",
    "recall",
    "subagent",
    "slash_command",
    "get_resource",
    "find_tools",
    "__human_input",
];

/// What models also call `execute`.
pub const SHELL_ALIASES: [&str; 2] = ["bash", "shell"];

/// Whether `called` can mean the tool whose spec has the name `own`. Models call tools by names
/// that they know from elsewhere, or without their server's.
pub fn can_mean(called: &str, own: &str) -> bool {
    let is_shell = SHELL_ALIASES.iter().any(|alias| alias.eq_ignore_ascii_case(called));
    let name = if is_shell { "execute" } else { called };
    own == name || own.split_once("__").is_some_and(|(_, bare)| bare == name)
}

/// The name that the model was offered for the tool whose spec has the name `own`. That is
/// `called`, unless `called` is an alias (see [`can_mean`]).
pub fn offered(called: &str, own: &str) -> String {
    if can_mean(called, own) { legalize(&[own.into()]).concat() } else { called.into() }
}

/// A legal, distinct name for each of `wanted`, in order.
///
/// A name that is legal keeps its spelling whatever else is listed, and a changed one depends
/// only on its original, so names stay the same when a server's list changes.
pub fn legalize(wanted: &[String]) -> Vec<String> {
    let cleaned: Vec<_> = wanted.iter().map(|name| clean(name)).collect();
    // Names that are legal already claim their spelling first.
    let mut taken = HashSet::new();
    let mut is_kept = Vec::new();
    for (name, clean) in wanted.iter().zip(&cleaned) {
        is_kept.push(name == clean && name.len() <= MAX_LENGTH && taken.insert(name.clone()));
    }
    let mut names = Vec::new();
    for (index, clean) in cleaned.iter().enumerate() {
        let is_unique = || cleaned.iter().filter(|other| *other == clean).count() == 1;
        if is_kept[index] || (clean.len() <= MAX_LENGTH && is_unique()) {
            names.push(clean.clone());
        } else {
            names.push(with_digest(&wanted[index], clean, &mut taken));
        }
    }
    names
}

/// The start of `clean` with a digest of the original name, which is added to `taken`.
fn with_digest(original: &str, clean: &str, taken: &mut HashSet<String>) -> String {
    let mut digest = Digest::of(original);
    loop {
        let candidate = format!("{clean:.55}_{:.8}", digest.to_string());
        if taken.insert(candidate.clone()) {
            return candidate;
        }
        digest = digest.then("");
    }
}

/// The name with an underscore for each character that some provider refuses.
pub fn clean(name: &str) -> String {
    let mut cleaned = String::new();
    // Gemini wants a letter or an underscore first.
    if name.is_empty() || name.starts_with(|first: char| first.is_ascii_digit() || first == '-') {
        cleaned.push('_');
    }
    for letter in name.chars() {
        let is_legal = letter.is_ascii_alphanumeric() || letter == '-';
        cleaned.push(if is_legal { letter } else { '_' });
    }
    cleaned
}

#[test]
fn names_become_legal_and_distinct_and_legal_ones_stay() {
    let wanted =
        ["s__docs.create", "s__docs_create", "s__a.b", "1x", &"long_".repeat(20), "s__docs_create"]
            .map(String::from);
    let names = legalize(&wanted);
    assert_eq!(names[1..4], ["s__docs_create", "s__a_b", "_1x"]);
    assert!(names.iter().all(|name| name.len() <= MAX_LENGTH && clean(name) == *name));
    assert_eq!(names.iter().collect::<HashSet<_>>().len(), wanted.len());
}
