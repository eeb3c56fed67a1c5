//! An eval's results, summed up for each model, and written as text, JSON, JUnit XML or a page.

mod html;
mod junit;
mod text;

use std::collections::HashSet;

use indexmap::IndexSet;
use serde::Serialize;
use serde_json::{Value, json};

use super::comparison::{Baseline, Comparison};
use super::score::{ScoredCase, Scores};
use super::statistics::PassCount;
use crate::message::Spend;
use crate::text::{count, excerpt};

pub struct Report {
    pub agent: String,
    pub scores: Scores,
    /// The ids of the models that judged.
    pub judge_models: Vec<String>,
    pub baseline: Option<Baseline>,
}

/// How one of the chosen models did.
#[derive(Serialize)]
struct ModelSummary<'a> {
    /// The models that answered, or the agent if none was chosen.
    model: String,
    #[serde(skip)]
    cases: &'a [ScoredCase],
    #[serde(flatten)]
    pass_count: PassCount,
    pass_rate: f64,
    interval: [f64; 2],
    score: f64,
    latency_ms: u64,
    cost_usd: Option<f64>,
    #[serde(skip)]
    spend: Spend,
}

/// A case in the JSON report.
#[derive(Serialize)]
struct CaseJson<'a> {
    #[serde(flatten)]
    case: &'a ScoredCase,
    pass_rate: f64,
    score: f64,
    latency_ms: u64,
    cost_usd: Option<f64>,
    change: Option<&'static str>,
}

impl Report {
    pub fn pass_rate(&self) -> f64 {
        self.scores.cases.iter().map(ScoredCase::pass_count).sum::<PassCount>().rate()
    }

    /// What makes the scores mean less than they seem to. `names` are those of the suite's cases.
    pub fn warnings(&self, names: &HashSet<String>) -> Vec<String> {
        let mut warnings = Vec::new();
        for ModelSummary { cases, .. } in self.summaries() {
            let by_others = cases.iter().filter(|case| case.model != case.chosen_model).count();
            if let Some(chosen) = &cases[0].chosen_model
                && by_others > 0
            {
                warnings.push(format!(
                    "`{chosen}` took no part in {}, whose score names the model that did",
                    count(by_others, "case")
                ));
            }
        }
        let Some(baseline) = &self.baseline else { return warnings };
        let gone = baseline.names.iter().filter(|name| !names.contains(*name));
        let gone: Vec<_> = gone.map(String::as_str).collect();
        if !gone.is_empty() {
            let gone = excerpt(&gone.join(", "), 200);
            warnings.push(format!("the baseline has cases that were not run: {gone}"));
        }
        let earlier = &baseline.judge_models;
        if !earlier.is_empty() && self.judge_models.iter().any(|judge| !earlier.contains(judge)) {
            warnings.push(format!(
                "the baseline was judged by {}, and this run by {}; --judge-model keeps one judge",
                earlier.join(" + "),
                self.judge_models.join(" + ")
            ));
        }
        warnings
    }

    fn change_in(&self, case: &ScoredCase) -> Option<&'static str> {
        self.baseline.as_ref()?.change_in(case)
    }

    fn summaries(&self) -> Vec<ModelSummary<'_>> {
        let by_model = self.scores.cases.chunk_by(|a, b| a.chosen_model == b.chosen_model);
        by_model.map(|cases| self.summary_of(cases)).collect()
    }

    fn summary_of<'a>(&self, cases: &'a [ScoredCase]) -> ModelSummary<'a> {
        let models: IndexSet<_> = cases.iter().filter_map(|case| case.model.as_deref()).collect();
        let model =
            if models.is_empty() { self.agent.clone() } else { Vec::from_iter(models).join(" + ") };
        let pass_count: PassCount = cases.iter().map(ScoredCase::pass_count).sum();
        let spend: Spend = cases.iter().map(ScoredCase::spend).sum();
        ModelSummary {
            model,
            cases,
            pass_count,
            pass_rate: pass_count.rate(),
            interval: pass_count.interval(),
            score: cases.iter().map(ScoredCase::score).sum::<f64>() / cases.len() as f64,
            latency_ms: cases.iter().map(ScoredCase::latency_ms).sum::<u64>() / cases.len() as u64,
            cost_usd: spend.cost_usd(),
            spend,
        }
    }

    /// Each model against the first, and against the baseline.
    fn comparisons(&self) -> Vec<Comparison> {
        let summaries = self.summaries();
        let mut comparisons = Vec::new();
        if let [first, others @ ..] = &summaries[..] {
            for ModelSummary { model, cases, .. } in others {
                comparisons.extend(Comparison::with_model(model, cases, &first.model, first.cases));
            }
        }
        if let Some(baseline) = &self.baseline {
            for ModelSummary { model, cases, .. } in &summaries {
                comparisons.extend(Comparison::with_baseline(model, cases, baseline));
            }
        }
        comparisons
    }

    /// Whether some run's score says more than that it passed or failed.
    fn has_partial_scores(&self) -> bool {
        let mut runs = self.scores.cases.iter().flat_map(|case| &case.runs);
        runs.any(|run| run.score != f64::from(u8::from(run.passed)))
    }

    /// What the agent cost, without the checks.
    fn agent_spend(&self) -> Spend {
        self.scores.cases.iter().map(ScoredCase::spend).sum()
    }

    pub fn json(&self) -> Value {
        let cases = self.scores.cases.iter().map(|case| CaseJson {
            case,
            pass_rate: case.pass_count().rate(),
            score: case.score(),
            latency_ms: case.latency_ms(),
            cost_usd: case.spend().cost_usd(),
            change: self.change_in(case),
        });
        json!({
            "agent": self.agent,
            "pass_rate": (!self.scores.cases.is_empty()).then(|| self.pass_rate()),
            "cost_usd": self.agent_spend().cost_usd(),
            "total_cost_usd": self.scores.spend.cost_usd(),
            "judge_models": self.judge_models,
            "models": self.summaries(),
            "comparisons": self.comparisons(),
            "not_run": self.scores.not_run,
            "cases": cases.collect::<Vec<_>>(),
        })
    }
}

/// A share in whole percent, rounded down so that only all is 100.
fn percent(share: f64) -> String {
    // 0.29 times 100 is a little under 29.
    format!("{:.0}%", (100.0 * share + 1e-9).floor())
}

fn describe_interval([low, high]: [f64; 2]) -> String {
    format!("95% interval {:.0}–{:.0}%", (100.0 * low).floor(), (100.0 * high).ceil())
}
