//! The answers and check results that one run of a case collects, and the score that they make.

use serde::Serialize;

use crate::session::StepKey;

/// The answers and the check results of one run of a case, so far.
#[derive(Default)]
pub struct Findings {
    /// The steps of the turns that the agent was asked.
    pub turns: Vec<StepKey>,
    pub answers: Vec<String>,
    pub checks: Vec<CheckResult>,
    /// The agent answered every turn, and every check has run.
    pub is_complete: bool,
}

/// How one expectation fared.
#[derive(Serialize)]
pub struct CheckResult {
    /// The check as a reader sees it, such as `calls_tool: search`.
    pub check: String,
    pub passed: bool,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub reason: String,
    pub weight: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub step: Option<String>,
    /// What that step answered, if the check failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub step_answer: Option<String>,
    /// That step's place in the trace, if it ran.
    #[serde(skip)]
    pub step_key: Option<String>,
    /// From 1. Absent for a check on the whole case.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub turn: Option<usize>,
}

impl CheckResult {
    /// The check, and where it applies.
    pub fn label(&self) -> String {
        let mut text = String::new();
        if let Some(turn) = self.turn {
            text += &format!("turn {turn}, ");
        }
        if let Some(step) = &self.step {
            text += &format!("step {step}, ");
        }
        text += &self.check;
        if self.weight != 1.0 {
            text += &format!(" (weight {})", self.weight);
        }
        text
    }

    /// The label, and why the check passed or failed.
    pub fn describe(&self) -> String {
        match self.reason.trim() {
            "" => self.label(),
            reason => format!("{} — {reason}", self.label()),
        }
    }
}

impl Findings {
    /// The passed checks' share of the weight.
    pub fn score(&self) -> f64 {
        let total: f64 = self.checks.iter().map(|check| check.weight).sum();
        let lost: f64 = self.failed().map(|check| check.weight).sum();
        if !self.is_complete {
            0.0
        } else if lost > 0.0 {
            (total - lost) / total
        } else {
            1.0
        }
    }

    pub fn failed(&self) -> impl Iterator<Item = &CheckResult> {
        self.checks.iter().filter(|check| !check.passed)
    }

    pub fn passes(&self, min_score: Option<f64>) -> bool {
        // Weights such as 0.1 do not add up exactly.
        const ROUNDING: f64 = 1e-9;
        match min_score {
            Some(least) => self.score() + ROUNDING >= least,
            None => self.failed().all(|check| check.weight == 0.0),
        }
    }
}
