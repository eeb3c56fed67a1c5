//! How far a pass rate can be trusted, and whether two differ by more than chance.
//!
//! Both are about the suite's own cases: the chance is that of a model answering differently on
//! another run, and says nothing of cases that the suite lacks.

use serde::Serialize;

/// A difference counts as real if chance alone would give one as large less often than this.
const SIGNIFICANCE: f64 = 0.05;

/// How many of some runs passed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct PassCount {
    pub passed: usize,
    pub runs: usize,
}

impl PassCount {
    pub fn of(outcomes: impl IntoIterator<Item = bool>) -> Self {
        outcomes.into_iter().map(|passed| Self { passed: passed.into(), runs: 1 }).sum()
    }

    pub fn rate(self) -> f64 {
        self.passed as f64 / self.runs.max(1) as f64
    }

    /// The 95% confidence interval for the rate: the Wilson score interval.
    pub fn interval(self) -> [f64; 2] {
        const Z: f64 = 1.959_964;
        let runs = self.runs as f64;
        let rate = self.rate();
        let centre = self.passed as f64 + Z * Z / 2.0;
        let margin = Z * (runs * rate * (1.0 - rate) + Z * Z / 4.0).sqrt();
        let low = if self.passed == 0 { 0.0 } else { (centre - margin) / (runs + Z * Z) };
        let high = if self.passed == self.runs { 1.0 } else { (centre + margin) / (runs + Z * Z) };
        [low, high]
    }
}

impl std::iter::Sum for PassCount {
    fn sum<I: Iterator<Item = Self>>(pass_counts: I) -> Self {
        pass_counts.fold(Self::default(), |sum, pass_count| Self {
            passed: sum.passed + pass_count.passed,
            runs: sum.runs + pass_count.runs,
        })
    }
}

/// How one set of runs did against another, on the cases that both have.
#[derive(Debug, Serialize)]
pub struct Difference {
    pub cases: usize,
    /// The number of cases with a higher pass rate.
    pub better: usize,
    pub worse: usize,
    /// The mean change in a case's pass rate, from -1 to 1.
    pub change: f64,
    pub p_value: f64,
    pub significant: bool,
}

impl Difference {
    /// Each pair has one case's count in the runs of interest, and then in those to compare with.
    ///
    /// The test is exact: if the two did not differ, any of a case's runs could as well have been
    /// in either. With one run on each side that is the sign test, and with one case Fisher's.
    pub fn of(pairs: &[(PassCount, PassCount)]) -> Self {
        // The chance of each number of passes beyond the fewest possible, in the runs of interest.
        let mut chances = vec![1.0];
        let mut observed = 0;
        let mut changes = Vec::new();
        for (ours, theirs) in pairs {
            let passed = ours.passed + theirs.passed;
            let fewest = passed.saturating_sub(theirs.runs);
            let of_case = hypergeometric(ours.runs, theirs.runs, passed);
            if of_case.len() > 1 {
                chances = convolve(&chances, &of_case);
            }
            observed += ours.passed - fewest;
            changes.push(ours.rate() - theirs.rate());
        }
        let at_most: f64 = chances[..=observed].iter().sum();
        let at_least: f64 = chances[observed..].iter().sum();
        let p_value = (2.0 * at_most.min(at_least)).min(1.0);
        Self {
            cases: pairs.len(),
            better: changes.iter().filter(|change| **change > 0.0).count(),
            worse: changes.iter().filter(|change| **change < 0.0).count(),
            change: changes.iter().sum::<f64>() / pairs.len().max(1) as f64,
            p_value,
            significant: p_value < SIGNIFICANCE,
        }
    }
}

/// The chance that `ours` runs, of `ours + theirs` with `passed` passes among them, have each
/// possible number of those, from the fewest up.
fn hypergeometric(ours: usize, theirs: usize, passed: usize) -> Vec<f64> {
    // Logarithms, since the ratios overflow with a thousand repeats.
    let mut logs = vec![0.0];
    let mut log = 0.0;
    for taken in passed.saturating_sub(theirs)..passed.min(ours) {
        let more = (ours - taken) as f64 * (passed - taken) as f64;
        let fewer = (taken + 1) as f64 * (theirs + taken + 1 - passed) as f64;
        log += (more / fewer).ln();
        logs.push(log);
    }
    let highest = logs.iter().copied().fold(0.0, f64::max);
    let weights: Vec<f64> = logs.iter().map(|log| (log - highest).exp()).collect();
    let total: f64 = weights.iter().sum();
    weights.iter().map(|weight| weight / total).collect()
}

/// The distribution of the sum of two counts.
fn convolve(first: &[f64], second: &[f64]) -> Vec<f64> {
    let mut sum = vec![0.0; first.len() + second.len() - 1];
    for (shift, chance) in second.iter().enumerate() {
        for (total, other) in sum[shift..].iter_mut().zip(first) {
            *total += chance * other;
        }
    }
    sum
}
