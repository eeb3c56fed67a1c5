//! The results of an eval. An [`Attempt`] is one run of a case on one model, a [`ScoredCase`] has
//! all the repeats of that, and [`Scores`] has every case on every model.

use indexmap::IndexSet;
use serde::Serialize;

use super::case::Case;
use super::findings::{CheckResult, Findings};
use super::spans::{all_within, latency_ms, spans_at};
use super::statistics::PassCount;
use crate::message::Spend;
use crate::runtime::{Conversation, Failure, FailureKind, Outcome, comparison};
use crate::session::record::Refusal;
use crate::session::trace::{Span, Trace};

pub struct Scores {
    /// All of one model's cases, and then the next model's.
    pub cases: Vec<ScoredCase>,
    pub not_run: Vec<NotRun>,
    /// Why some runs were not made: the budget, or Ctrl-C.
    pub stopped: Option<Failure>,
    /// All that was paid, for checks and for runs that were broken off too.
    pub spend: Spend,
}

/// A case on one model that lacks some or all of its runs.
#[derive(Serialize)]
pub struct NotRun {
    pub name: String,
    pub model: Option<String>,
    /// How many runs are missing.
    pub runs: usize,
}

/// One case on one model, over all its repeats.
#[derive(Serialize)]
pub struct ScoredCase {
    #[serde(skip)]
    pub number: usize,
    pub name: String,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tags: Vec<String>,
    /// The model that was asked for, or those that answered if it took no part.
    pub model: Option<String>,
    /// The model that was asked for.
    #[serde(skip)]
    pub chosen_model: Option<String>,
    /// Every repeat passed.
    pub passed: bool,
    pub runs: Vec<Attempt>,
}

/// One run of a case. Time and cost are the agent's, without the checks'.
#[derive(Serialize)]
pub struct Attempt {
    pub passed: bool,
    pub score: f64,
    pub answer: Option<String>,
    /// The answers to the turns before the last.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub earlier_answers: Vec<String>,
    /// All that went wrong, a line for each.
    pub failure: Option<String>,
    /// Why the agent gave no answer to check.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    pub checks: Vec<CheckResult>,
    /// Where it went wrong.
    pub step: Option<String>,
    pub session: Option<String>,
    /// The ids of the models that answered.
    pub models: Vec<String>,
    pub latency_ms: u64,
    pub cost_usd: Option<f64>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub refused: Vec<Refusal>,
    #[serde(skip)]
    pub spend: Spend,
}

/// How a report names a case on a model.
pub fn label(case: &str, model: Option<&str>) -> String {
    match model {
        Some(model) => format!("{case} [{model}]"),
        None => case.into(),
    }
}

impl Scores {
    pub fn missing_runs(&self) -> usize {
        self.not_run.iter().map(|case| case.runs).sum()
    }
}

impl ScoredCase {
    pub(super) fn new(case: &Case, model: &Conversation, runs: Vec<Attempt>) -> Self {
        let answered: IndexSet<_> = runs.iter().flat_map(|run| run.models.clone()).collect();
        Self {
            number: case.number,
            name: case.name.clone(),
            tags: case.tags.clone(),
            model: comparison::credited_model(model, &Vec::from_iter(answered)),
            chosen_model: model.settings().model.clone(),
            passed: runs.iter().all(|run| run.passed),
            runs,
        }
    }

    pub fn label(&self) -> String {
        label(&self.name, self.model.as_deref())
    }

    pub fn pass_count(&self) -> PassCount {
        PassCount::of(self.runs.iter().map(|run| run.passed))
    }

    /// The mean of its runs.
    pub fn score(&self) -> f64 {
        self.runs.iter().map(|run| run.score).sum::<f64>() / self.runs.len().max(1) as f64
    }

    /// The mean of its runs.
    pub fn latency_ms(&self) -> u64 {
        self.runs.iter().map(|run| run.latency_ms).sum::<u64>() / self.runs.len().max(1) as u64
    }

    /// The total of its runs.
    pub fn spend(&self) -> Spend {
        self.runs.iter().map(|run| run.spend).sum()
    }
}

impl Attempt {
    /// Each check that failed, and the agent's own failure.
    pub fn problems(&self) -> Vec<String> {
        let failed = self.checks.iter().filter(|check| !check.passed);
        failed.map(CheckResult::describe).chain(self.error.clone()).collect()
    }

    /// Whether the two failed the same checks, whatever the reasons.
    pub fn fails_like(&self, other: &Self) -> bool {
        let verdicts = |run: &Self| Vec::from_iter(run.checks.iter().map(|check| check.passed));
        self.error == other.error && verdicts(self) == verdicts(other)
    }

    /// The first step that failed a check of its own, unless the agent itself failed.
    fn failed_step<'a>(&self, turns: &[&'a Span]) -> Option<&'a Span> {
        if self.error.is_some() {
            return None;
        }
        let mut failed = self.checks.iter().filter(|check| !check.passed && check.weight > 0.0);
        let key = failed.find_map(|check| check.step_key.as_ref())?;
        all_within(turns).into_iter().find(|span| span.step == *key)
    }

    pub(super) fn new(conversation: &Conversation, outcome: Outcome, findings: Findings) -> Self {
        let root = Trace::of(conversation.session()).runs.pop().unwrap_or_default();
        let turns = spans_at(&root, &findings.turns);
        let secrets = conversation.session().secrets();
        let mask = |text: &str| secrets.mask(text).into_owned();
        let mut earlier_answers: Vec<_> = findings.answers.iter().map(|text| mask(text)).collect();
        let (answer, error) = match &outcome.answer {
            Err(failure) if failure.kind == FailureKind::Waiting => {
                (None, Some("a step cannot wait for a person in an eval".into()))
            }
            Err(failure) if !findings.is_complete => {
                (failure.partial().map(mask), Some(failure.message.clone()))
            }
            _ => (earlier_answers.pop(), None),
        };
        let spend: Spend = turns.iter().map(|turn| turn.spend).sum();
        let mut attempt = Self {
            passed: outcome.answer.is_ok(),
            score: findings.score(),
            answer,
            earlier_answers,
            failure: None,
            error,
            checks: findings.checks,
            step: None,
            session: conversation.session().saved_id().map(Into::into),
            models: models_in(&turns),
            latency_ms: latency_ms(&turns),
            cost_usd: spend.cost_usd(),
            refused: outcome.refused,
            spend,
        };
        if !attempt.passed {
            let is_at_fault = |span: &&Span| span.error.is_some() && span.kind != "model";
            let at_fault = all_within(&turns).into_iter().rfind(is_at_fault);
            let checked = attempt.failed_step(&turns);
            let step = checked.or(at_fault).or(turns.last().copied()).unwrap_or(&root);
            attempt.step = Some(format!("{} ({})", step.step, step.name));
            attempt.failure = Some(attempt.problems().join("\n"));
        }
        attempt
    }
}

/// The ids of the models that answered a call of these turns.
fn models_in(turns: &[&Span]) -> Vec<String> {
    let calls = all_within(turns).into_iter().filter(|span| span.kind == "model");
    let answered: IndexSet<_> =
        calls.filter(|call| call.error.is_none()).map(|call| &call.name).collect();
    answered.into_iter().cloned().collect()
}
