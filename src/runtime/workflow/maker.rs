//! `MAKER`: independent samples vote, until one answer is `k` votes ahead.

use indexmap::IndexMap;

use crate::environment::card::{Maker, MatchStrategy};
use crate::runtime::failure::Result;
use crate::runtime::output_schema::json_values;
use crate::runtime::step::{Answer, Step};
use crate::runtime::{FailureKind, Task};
use crate::text::count;

#[derive(Default)]
struct Votes {
    /// The samples that agree, by their [`vote_key`], in order of first appearance.
    groups: IndexMap<String, Vec<Answer>>,
    /// Samples that got no vote.
    too_long: usize,
    /// Samples that were to be compared as JSON, and held none.
    not_json: usize,
}

impl Votes {
    fn add(&mut self, sample: Answer, maker: &Maker) {
        if sample.chars().count() > maker.red_flag_max_length {
            self.too_long += 1;
            return;
        }
        let key = match vote_key(&sample, maker.match_strategy) {
            Some(key) => key,
            None => {
                self.not_json += 1;
                sample.to_string()
            }
        };
        self.groups.entry(key).or_default().push(sample);
    }

    /// Largest first. The earlier one wins a tie.
    fn ranked(&self) -> Vec<&[Answer]> {
        let mut groups: Vec<_> = self.groups.values().map(Vec::as_slice).collect();
        groups.sort_by_key(|group| std::cmp::Reverse(group.len()));
        groups
    }

    /// How many votes the largest group is ahead by.
    fn lead(&self) -> usize {
        match self.ranked()[..] {
            [] => 0,
            [only] => only.len(),
            [first, second, ..] => first.len() - second.len(),
        }
    }
}

pub async fn run(step: &Step, maker: &Maker, task: Task) -> Result<Answer> {
    let mut votes = Votes::default();
    let mut drawn = 0;
    while votes.lead() < maker.k && drawn < maker.max_samples {
        // No fewer samples could settle the vote, so drawing these at once wastes none.
        let needed = (maker.k - votes.lead()).min(maker.max_samples - drawn);
        let samples = step.all(0..needed, needed, |position, _| {
            position.isolated().run(&maker.worker, task.clone())
        });
        for sample in samples.await {
            votes.add(sample?, maker);
        }
        drawn += needed;
    }
    let Some(&winners) = votes.ranked().first() else {
        let message = format!("all {drawn} samples were longer than `red_flag_max_length`");
        return Err(step.failure(FailureKind::Workflow, message));
    };
    let Votes { too_long, not_json, .. } = votes;
    step.note(format!("{} of {} agree", winners.len(), count(drawn, "sample")));
    if too_long > 0 {
        step.warn(format!(
            "{too_long} of {drawn} samples got no vote, being longer than `red_flag_max_length`"
        ));
    }
    if not_json > 0 {
        step.warn(format!("{not_json} of {drawn} samples held no JSON, and voted as exact text"));
    }
    if votes.lead() < maker.k {
        step.warn(format!(
            "no answer got {} ahead in {}; the most common one is used",
            count(maker.k, "vote"),
            count(drawn, "sample")
        ));
    }
    Ok(winners[0].clone())
}

/// What agreeing samples have in common. `None` if that is their JSON, and this one has none.
fn vote_key(sample: &str, strategy: MatchStrategy) -> Option<String> {
    match strategy {
        MatchStrategy::Exact => Some(sample.into()),
        MatchStrategy::Normalized => {
            Some(sample.to_lowercase().split_whitespace().collect::<Vec<_>>().join(" "))
        }
        MatchStrategy::Structured => {
            let (_, mut value) = json_values(sample).pop()?;
            value.sort_all_objects();
            Some(value.to_string())
        }
    }
}
