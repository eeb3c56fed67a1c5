//! Answers the page's questions about all sessions: which ones match, and what was spent.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use super::index::{SessionIndex, SessionSummary, Snapshot};
use super::outline::Cost;
use crate::message::Spend;
use crate::os::locks::Locks;
use crate::session::record::{self, Millis};

const DAY: Millis = 24 * 60 * 60 * 1000;

/// Which sessions to list. An empty text lets all pass.
pub struct Filter {
    /// Each of its words must occur.
    pub search: String,
    /// The name of a [`StatusGroup`].
    pub group: String,
    pub agent: String,
    /// Used within this many days.
    pub days: Option<u32>,
    pub limit: usize,
}

/// The statuses that the page filters by.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum StatusGroup {
    Waiting,
    Running,
    Failed,
    Ok,
}

impl StatusGroup {
    fn of(status: &str) -> Self {
        match status {
            "waiting" => Self::Waiting,
            "running" => Self::Running,
            "ok" | "fast-agent" => Self::Ok,
            _ => Self::Failed,
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Waiting => "waiting",
            Self::Running => "running",
            Self::Failed => "failed",
            Self::Ok => "ok",
        }
    }
}

/// The sessions that pass the filter: the waiting, the running, and then the rest, each newest first.
pub fn sessions(snapshot: &Snapshot, filter: &Filter) -> Value {
    let search = filter.search.to_lowercase();
    let words: Vec<_> = search.split_whitespace().collect();
    let since = filter.days.map(|days| record::now() - Millis::from(days) * DAY);
    let passes = |summary: &SessionSummary| {
        (filter.agent.is_empty() || summary.agent == filter.agent)
            && since.is_none_or(|since| summary.updated() >= since)
            && words.iter().all(|word| summary.keywords.contains(word))
    };

    let locks = Locks::default();
    let mut counts = BTreeMap::<&str, usize>::new();
    let mut found = Vec::new();
    for summary in snapshot.summaries.iter().filter(|summary| passes(summary)) {
        let status = current_status(summary, &locks);
        let group = StatusGroup::of(status);
        *counts.entry(group.name()).or_default() += 1;
        if filter.group.is_empty() || filter.group == group.name() {
            // Failed and finished sessions are listed together.
            let rank = group.min(StatusGroup::Failed);
            found.push((rank, &**summary, status));
        }
    }
    found.sort_unstable_by_key(|&(rank, summary, _)| {
        (rank, Reverse(summary.saved.last_used), &summary.saved.id)
    });

    let shown = found.iter().take(filter.limit);
    let agents: BTreeSet<_> = snapshot.summaries.iter().map(|summary| &summary.agent).collect();
    json!({
        "sessions": shown.map(|(_, summary, status)| describe(summary, status)).collect::<Vec<_>>(),
        "matching": found.len(),
        "counts": counts,
        "agents": agents,
        "unread": snapshot.unread,
    })
}

/// A journal does not tell a run that is going on from one that crashed, but its lock does.
fn current_status<'a>(summary: &'a SessionSummary, locks: &Locks) -> &'a str {
    let saved = &summary.saved;
    let has_grown = || saved.file.metadata().is_ok_and(|file| file.len() != saved.length);
    if summary.status == "unfinished" && (locks.is_locked(&saved.file) || has_grown()) {
        return "running";
    }
    &summary.status
}

fn describe(summary: &SessionSummary, status: &str) -> Value {
    json!({
        "id": summary.saved.id,
        "status": status,
        "agent": summary.agent,
        "title": summary.title,
        "updated": summary.updated(),
        "runs": summary.runs,
        "cost": Cost::from(summary.spend),
        "questions": summary.questions,
        "question": summary.first_question,
        "left_out": summary.tolerated_failures,
    })
}

/// What was paid in the last `days` calendar days, today included, by day, model and agent.
pub fn spend(index: &SessionIndex, snapshot: &Snapshot, days: Option<u32>) -> Value {
    let now = record::now();
    let first_day = days.map(|days| index.day_of(now - (Millis::from(days) - 1) * DAY));
    let mut total = Spend::default();
    let mut by_day = BTreeMap::<_, Spend>::new();
    let mut by_model = BTreeMap::<_, Spend>::new();
    let mut by_agent = BTreeMap::<_, Spend>::new();
    for daily in snapshot.summaries.iter().flat_map(|summary| &summary.daily_spend) {
        if first_day.is_none_or(|first_day| daily.day >= first_day) {
            total += daily.spend;
            *by_day.entry(daily.day).or_default() += daily.spend;
            *by_model.entry(&daily.model).or_default() += daily.spend;
            *by_agent.entry(&daily.agent).or_default() += daily.spend;
        }
    }
    json!({
        "total": Cost::from(total),
        "today": index.day_of(now).to_string(),
        "days": shares(by_day),
        "models": shares(by_model),
        "agents": shares(by_agent),
        "unread": snapshot.unread,
    })
}

fn shares(sums: BTreeMap<impl ToString, Spend>) -> Vec<Value> {
    let mut shares = Vec::new();
    for (name, spend) in sums {
        shares.push(json!({"name": name.to_string(), "cost": Cost::from(spend)}));
    }
    shares
}
