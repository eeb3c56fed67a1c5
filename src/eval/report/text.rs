//! An eval's results for the terminal.

use indexmap::IndexSet;

use super::{ModelSummary, Report, describe_interval, percent};
use crate::eval::score::{Attempt, ScoredCase};
use crate::message::display::{dollars, table_of};
use crate::text::{count, excerpt};

impl Report {
    /// A Markdown table with a row for each case on each model.
    pub fn table(&self) -> String {
        let has_scores = self.has_partial_scores();
        let has_baseline = self.baseline.is_some();
        let mut headings = vec!["Case", "Passed"];
        if has_scores {
            headings.push("Score");
        }
        headings.extend(["Latency", "Cost"]);
        if has_baseline {
            headings.push("Change");
        }
        let row = |case: &ScoredCase| {
            let pass_count = case.pass_count();
            let passes = format!("{} {}/{}", mark(case.passed), pass_count.passed, pass_count.runs);
            let mut cells = vec![case.label(), passes];
            if has_scores {
                cells.push(format!("{:.2}", case.score()));
            }
            cells.extend([format!("{} ms", case.latency_ms()), dollars(&case.spend())]);
            if has_baseline {
                cells.push(self.change_in(case).unwrap_or_default().into());
            }
            cells
        };
        table_of(&headings, self.scores.cases.iter().map(row), "")
    }

    /// Each failure, then the totals for each model, and how they compare.
    pub fn details(&self) -> Vec<String> {
        let mut lines: Vec<_> = self.scores.cases.iter().flat_map(failures_of).collect();
        lines.push(String::new());
        let comparisons = self.comparisons();
        let is_repeated = self.scores.cases.iter().any(|case| case.runs.len() > 1);
        let has_scores = self.has_partial_scores();
        for ModelSummary { model, pass_rate, interval, score, latency_ms, spend, .. } in
            self.summaries()
        {
            let mut line = format!("{model}: {} passed", percent(pass_rate));
            if is_repeated || !comparisons.is_empty() {
                line += &format!(" ({})", describe_interval(interval));
            }
            if has_scores {
                line += &format!(" · score {score:.2}");
            }
            lines.push(format!("{line} · {latency_ms} ms a run · {}", dollars(&spend)));
        }
        lines.extend(comparisons.iter().map(|comparison| comparison.describe()));
        lines.extend(self.footnotes());
        lines
    }

    /// Who judged, what all of it cost, and what is missing.
    pub(super) fn footnotes(&self) -> Vec<String> {
        let mut lines = Vec::new();
        let total = dollars(&self.scores.spend);
        if !self.judge_models.is_empty() {
            lines.push(format!("judged by {} · {total} in all", self.judge_models.join(" + ")));
        }
        let missing = self.scores.missing_runs();
        if missing > 0 {
            lines.push(format!("these figures leave out {} not made", count(missing, "run")));
        }
        lines
    }
}

pub(super) fn mark(passed: bool) -> &'static str {
    if passed { "✓" } else { "✗" }
}

/// Every check that the case failed, once each, under the first run that failed it.
fn failures_of(case: &ScoredCase) -> Vec<String> {
    let mut lines = Vec::new();
    let mut shown: Vec<&Attempt> = Vec::new();
    for (number, run) in (1..).zip(&case.runs) {
        let problems = run.problems();
        if problems.is_empty() || shown.iter().any(|earlier| earlier.fails_like(run)) {
            continue;
        }
        shown.push(run);
        let mut heading = format!("\n{} {}", mark(run.passed), case.label());
        if case.runs.len() > 1 {
            let alike = case.runs.iter().filter(|other| other.fails_like(run)).count();
            heading += &format!(", run {number}");
            if alike > 1 {
                heading += &format!(" and {} more like it", alike - 1);
            }
        }
        if run.passed {
            heading += " passed, but not every check did";
        }
        lines.push(heading);
        lines.extend(problems.iter().map(|problem| format!("  ✗ {}", excerpt(problem, 400))));
        let step_answers: IndexSet<_> = run
            .checks
            .iter()
            .filter_map(|it| it.step.as_ref().zip(it.step_answer.as_ref()))
            .collect();
        for (step, answer) in step_answers {
            lines.push(format!("  answer of {step}: {}", excerpt(answer, 200)));
        }
        if let Some(answer) = &run.answer {
            lines.push(format!("  answer: {}", excerpt(answer, 200)));
        }
        let step = run.step.as_ref().map(|step| format!("step {step}"));
        let trace = run.session.as_ref().map(|session| format!("see `fa trace {session}`"));
        let pointers: Vec<_> = step.into_iter().chain(trace).collect();
        if !pointers.is_empty() {
            lines.push(format!("  {}", pointers.join("; ")));
        }
    }
    lines
}
