//! Prevents CSV injection: an apostrophe before a cell's text keeps a spreadsheet from running it
//! as a formula.

use std::borrow::Cow;

pub fn add(text: &str) -> Cow<'_, str> {
    if needs_guard(text) { format!("'{text}").into() } else { text.into() }
}

/// Undoes [`add`].
pub fn remove(text: &str) -> &str {
    text.strip_prefix('\'').filter(|rest| needs_guard(rest)).unwrap_or(text)
}

/// Text that already looks guarded is guarded again, so that it too comes back as it was.
fn needs_guard(text: &str) -> bool {
    let bare = text.trim_start_matches('\'');
    let is_in_a_number = |letter: char| letter.is_ascii_digit() || ".,%".contains(letter);
    let is_negative_number =
        bare.strip_prefix('-').is_some_and(|it| it.chars().all(is_in_a_number));
    let looks_like_a_formula =
        bare.starts_with(['\t', '\r']) || bare.trim_start().starts_with(['=', '+', '-', '@']);
    looks_like_a_formula && !is_negative_number
}
