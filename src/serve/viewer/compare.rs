//! Compares two runs: pairs their steps, and says what differs in each pair.

use std::borrow::Cow;
use std::hash::Hash;
use std::ops::Range;

use serde::Serialize;
use similar::{ChangeTag, DiffTag};

use super::outline::{Outline, OutlineStep, Row};
use crate::diff;

/// A step of each run, or of one run alone.
#[derive(Serialize)]
pub struct Pair<'a> {
    left: Option<Row<'a>>,
    right: Option<Row<'a>>,
    /// The names of the fields that differ.
    changes: Vec<&'static str>,
}

type Sides<'a> = (Option<&'a OutlineStep>, Option<&'a OutlineStep>);

/// Every step of both runs, each before its children.
pub fn pairs<'a>(left: &'a Outline, right: &'a Outline) -> Vec<Pair<'a>> {
    let children = |outline: &'a Outline, step: Option<&'a OutlineStep>| match step {
        Some(step) => outline.children_of(step),
        None => Vec::new(),
    };
    let mut pairs = Vec::new();
    let mut pending = vec![(left.steps.first(), right.steps.first())];
    while let Some((old, new)) = pending.pop() {
        let changes = match (old, new) {
            (None, None) => continue,
            (Some(_), Some(_)) => changed_fields(old, new).map(|(name, ..)| name).collect(),
            _ => Vec::new(),
        };
        pairs.push(Pair {
            left: old.map(OutlineStep::row),
            right: new.map(OutlineStep::row),
            changes,
        });
        pending.extend(align(&children(left, old), &children(right, new)).into_iter().rev());
    }
    pairs
}

/// Pairs the steps that did the same work, and then among the rest those of the same name.
fn align<'a>(old: &[&'a OutlineStep], new: &[&'a OutlineStep]) -> Vec<Sides<'a>> {
    let same_work = |step: &'a OutlineStep| (name_of(step), &step.item, &step.span.input);
    let mut aligned = Vec::new();
    for (tag, old_range, new_range) in diff_by(old, new, same_work) {
        let (old, new) = (&old[old_range], &new[new_range]);
        if tag != DiffTag::Replace {
            aligned.extend(side_by_side(old, new));
            continue;
        }
        for (tag, old_range, new_range) in diff_by(old, new, name_of) {
            let (old, new) = (&old[old_range], &new[new_range]);
            if tag == DiffTag::Equal {
                aligned.extend(side_by_side(old, new));
            } else {
                aligned.extend(side_by_side(old, &[]));
                aligned.extend(side_by_side(&[], new));
            }
        }
    }
    aligned
}

/// A call to another model is still the same call.
fn name_of(step: &OutlineStep) -> (&str, &str) {
    let span = &step.span;
    (span.kind.as_str(), if span.kind == "model" { "" } else { span.name.as_str() })
}

fn diff_by<'a, K: Eq + Hash>(
    old: &[&'a OutlineStep],
    new: &[&'a OutlineStep],
    key: impl Fn(&'a OutlineStep) -> K,
) -> Vec<(DiffTag, Range<usize>, Range<usize>)> {
    let old: Vec<_> = old.iter().copied().map(&key).collect();
    let new: Vec<_> = new.iter().copied().map(&key).collect();
    diff::operations(&old, &new).iter().map(|operation| operation.as_tag_tuple()).collect()
}

fn side_by_side<'a>(old: &[&'a OutlineStep], new: &[&'a OutlineStep]) -> Vec<Sides<'a>> {
    let length = old.len().max(new.len());
    (0..length).map(|index| (old.get(index).copied(), new.get(index).copied())).collect()
}

/// The fields that are compared. A step that is not there has them all empty.
fn fields_of(step: Option<&OutlineStep>) -> Vec<(&'static str, Cow<'_, str>)> {
    fn text(field: Option<&String>) -> Cow<'_, str> {
        field.map(String::as_str).unwrap_or_default().into()
    }
    let span = step.map(|step| &step.span);
    let model = span.filter(|span| span.kind == "model");
    let arguments = span.and_then(|span| span.arguments.as_ref());
    vec![
        ("status", text(span.map(|span| &span.status))),
        ("model", text(model.map(|span| &span.name))),
        ("instruction", text(span.and_then(|span| span.instruction.as_ref()))),
        ("input", text(span.and_then(|span| span.input.as_ref()))),
        ("arguments", arguments.map(|value| format!("{value:#}")).unwrap_or_default().into()),
        ("answer", text(span.and_then(|span| span.output.as_ref()))),
        ("error", text(span.and_then(|span| span.error.as_ref()))),
    ]
}

fn changed_fields<'a>(
    old: Option<&'a OutlineStep>,
    new: Option<&'a OutlineStep>,
) -> impl Iterator<Item = (&'static str, Cow<'a, str>, Cow<'a, str>)> {
    let both = fields_of(old).into_iter().zip(fields_of(new));
    both.map(|((name, old), (_, new))| (name, old, new)).filter(|(_, old, new)| old != new)
}

/// How one field differs, word by word.
#[derive(Serialize)]
pub struct FieldDiff {
    name: &'static str,
    pieces: Vec<Piece>,
}

#[derive(Serialize)]
struct Piece {
    /// `both`, `left` or `right`.
    side: &'static str,
    text: String,
}

pub fn differences(old: Option<&OutlineStep>, new: Option<&OutlineStep>) -> Vec<FieldDiff> {
    let fields = changed_fields(old, new);
    fields.map(|(name, old, new)| FieldDiff { name, pieces: diff_words(&old, &new) }).collect()
}

fn diff_words(old: &str, new: &str) -> Vec<Piece> {
    let diff = diff::words(old, new);
    let mut pieces: Vec<Piece> = Vec::new();
    for change in diff.iter_all_changes() {
        let side = match change.tag() {
            ChangeTag::Equal => "both",
            ChangeTag::Delete => "left",
            ChangeTag::Insert => "right",
        };
        match pieces.last_mut() {
            Some(last) if last.side == side => last.text.push_str(change.value()),
            _ => pieces.push(Piece { side, text: change.value().to_owned() }),
        }
    }
    pieces
}
