//! Compares a model's scores with another's, or with those of an earlier report.

use std::collections::HashMap;
use std::path::Path;

use indexmap::IndexSet;
use serde::{Deserialize, Serialize};

use super::score::ScoredCase;
use super::statistics::{Difference, PassCount};
use crate::environment::{Diagnostic, yaml};
use crate::text::count;

/// What is needed of an earlier report in JSON.
pub struct Baseline {
    /// A case has an entry for each model, in the order of the report.
    cases: HashMap<String, Vec<EarlierCase>>,
    /// The names of its cases.
    pub names: IndexSet<String>,
    pub judge_models: Vec<String>,
}

#[derive(Deserialize)]
struct EarlierReport {
    cases: Vec<EarlierCase>,
    #[serde(default)]
    judge_models: Vec<String>,
}

#[derive(Deserialize)]
struct EarlierCase {
    name: String,
    model: Option<String>,
    passed: bool,
    #[serde(default)]
    runs: Vec<EarlierRun>,
}

#[derive(Deserialize)]
struct EarlierRun {
    passed: bool,
}

/// One model's pass rates against another model's, or against the baseline's.
#[derive(Serialize)]
pub struct Comparison {
    pub model: String,
    /// Another model, or `the baseline`.
    pub against: String,
    #[serde(flatten)]
    pub difference: Difference,
}

impl Baseline {
    pub fn read(file: &Path) -> Result<Self, Diagnostic> {
        // A report holds every answer, so it may be larger than any settings file.
        let text = match std::fs::read_to_string(file) {
            Ok(text) => text,
            Err(_) => yaml::read_text(file)?,
        };
        let report = serde_json::from_str(text.trim_start_matches('\u{feff}'));
        let Ok(EarlierReport { cases: earlier, judge_models }) = report else {
            let file = file.display();
            return Err(Diagnostic::new(format!(
                "{file} is not a report from `fa eval --format json`"
            )));
        };
        let names = earlier.iter().map(|case| case.name.clone()).collect();
        let mut cases = HashMap::<_, Vec<_>>::new();
        for case in earlier {
            cases.entry(case.name.clone()).or_default().push(case);
        }
        Ok(Self { cases, names, judge_models })
    }

    /// The earlier result of the case on the same model. Failing that, its result on any model, so
    /// that a new model can be compared with an old report.
    fn find(&self, case: &ScoredCase) -> Option<&EarlierCase> {
        let named = self.cases.get(&case.name)?;
        named.iter().find(|earlier| earlier.model == case.model).or(named.first())
    }

    /// `new`, `regressed` or `fixed`. `None` if the case has the result that it had before.
    pub fn change_in(&self, case: &ScoredCase) -> Option<&'static str> {
        let Some(earlier) = self.find(case) else { return Some("new") };
        match (earlier.passed, case.passed) {
            (true, false) => Some("regressed"),
            (false, true) => Some("fixed"),
            _ => None,
        }
    }

    fn pass_count_of(&self, case: &ScoredCase) -> Option<PassCount> {
        let earlier = self.find(case)?;
        if earlier.runs.is_empty() {
            return Some(PassCount::of([earlier.passed]));
        }
        Some(PassCount::of(earlier.runs.iter().map(|run| run.passed)))
    }
}

impl Comparison {
    /// `None` if they have no case in common.
    pub fn with_baseline(model: &str, cases: &[ScoredCase], baseline: &Baseline) -> Option<Self> {
        Self::of(model, "the baseline", cases, |case| baseline.pass_count_of(case))
    }

    pub fn with_model(
        model: &str,
        cases: &[ScoredCase],
        other_model: &str,
        other_cases: &[ScoredCase],
    ) -> Option<Self> {
        let pass_counts: HashMap<_, _> =
            other_cases.iter().map(|it| (it.number, it.pass_count())).collect();
        Self::of(model, other_model, cases, |case| pass_counts.get(&case.number).copied())
    }

    fn of(
        model: &str,
        against: &str,
        cases: &[ScoredCase],
        other: impl Fn(&ScoredCase) -> Option<PassCount>,
    ) -> Option<Self> {
        let pairs: Vec<_> =
            cases.iter().filter_map(|it| Some((it.pass_count(), other(it)?))).collect();
        if pairs.is_empty() {
            return None;
        }
        Some(Self {
            model: model.into(),
            against: against.into(),
            difference: Difference::of(&pairs),
        })
    }

    pub fn describe(&self) -> String {
        let Self { model, against, difference } = self;
        let Difference { cases, better, worse, change, p_value, significant } = difference;
        let cases = count(cases, "case");
        if better + worse == 0 {
            return format!("{model} against {against}: no difference in {cases}");
        }
        let verdict = if *significant { "more than noise" } else { "could be noise" };
        let chance =
            if *p_value < 0.001 { "p < 0.001".into() } else { format!("p = {p_value:.3}") };
        format!(
            "{model} against {against}: {:+.1} points, {better} better and {worse} worse of {cases}: \
             {verdict} ({chance})",
            100.0 * change
        )
    }
}
