//! The message is split into items, and a separate instance of the worker takes each.

use std::sync::OnceLock;

use serde_json::Value;

use super::parallel::{branch, gather, tagged};
use crate::environment::card::{Map, Split};
use crate::message::text::count;
use crate::runtime::failure::Result;
use crate::runtime::step::{Answer, Step};
use crate::runtime::task::json_values;
use crate::runtime::{Failure, FailureKind, Task};

pub async fn run(step: &Step, map: &Map, task: Task) -> Result<Answer> {
    let items = split(&task.text(), map.split).ok_or_else(|| {
        step.failure(
            FailureKind::Workflow,
            "`split: json` needs a JSON list, and the message holds none",
        )
    })?;
    step.note(count(items.len(), "item"));
    // After a failure, items that have not begun would most likely fail the same way.
    let stopped = &OnceLock::<Failure>::new();
    let branches = step.all(items, map.max_parallel, |slot, item| {
        Box::pin(async move {
            stopped.get().cloned().map_or(Ok(()), Err)?;
            branch(slot.isolated(), &map.worker, Task::new(item), map.on_error)
                .await
                .inspect_err(|failure| drop(stopped.set(failure.clone())))
        })
    });
    let outcomes = gather(step, branches.await)?;
    let results = outcomes.iter().map(|outcome| match outcome {
        Ok(answer) if map.fan_in.is_none() => answer.to_string(),
        _ => tagged(&map.worker, outcome),
    });
    let text = results.collect::<Vec<_>>().join("\n\n");
    match &map.fan_in {
        Some(fan_in) => step.run(fan_in, Task::new(text).expecting(task.expect)).await,
        None => Ok(text.into()),
    }
}

fn split(text: &str, split: Split) -> Option<Vec<String>> {
    let items: Vec<String> = match split {
        Split::Lines => text.lines().map(|line| line.trim().into()).collect(),
        Split::Chars(size) => sections(text, size),
        Split::Json => {
            let values = json_values(text);
            let (_, value) = values.iter().max_by_key(|(source, _)| source.len())?;
            // Structured output must be an object on some APIs, so a list often comes in one.
            let only_list = || value.as_object()?.values().filter_map(Value::as_array).next();
            let list = value.as_array().or_else(only_list)?;
            list.iter()
                .map(|item| item.as_str().map_or_else(|| item.to_string(), Into::into))
                .collect()
        }
    };
    Some(items.into_iter().filter(|item| !item.trim().is_empty()).collect())
}

/// Pieces of at most `size` characters, ending at the strongest break in their second half.
fn sections(mut text: &str, size: usize) -> Vec<String> {
    let mut pieces = Vec::new();
    while let Some((limit, _)) = text.char_indices().nth(size) {
        let break_at = |mark: &&str| {
            text[..limit].rfind(mark).filter(|at| *at >= limit / 2).map(|at| at + mark.len())
        };
        let (piece, rest) =
            text.split_at(["\n\n", "\n", ". ", " "].iter().find_map(break_at).unwrap_or(limit));
        pieces.push(piece.into());
        text = rest;
    }
    pieces.push(text.into());
    pieces
}

#[test]
fn sections_lose_nothing_and_end_at_breaks() {
    let text = "One é. Two.\n\nThree four five sixseveneightnineten";
    assert_eq!(
        sections(text, 16),
        ["One é. Two.\n\n", "Three four five ", "sixseveneightnin", "eten"]
    );
}
