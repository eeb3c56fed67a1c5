//! Predicts what a request will use, so that a budget can reserve that much while it is in flight.
//!
//! A forecast that is too low lets a fan-out overspend, and one that is too high makes it run in
//! turn. So it starts at the most that the request could use, and comes down as answers arrive.

use std::collections::HashMap;
use std::sync::Mutex;

use super::billing::{Bill, RequestOutcome, RequestSize};
use crate::Locked;
use crate::message::Usage;

/// However short the replies have been, the next may be this long.
const MIN_OUTPUT_TOKENS: u64 = 4096;

/// What one model's requests have used so far.
#[derive(Debug, Default)]
pub struct Forecast {
    by_agent: Mutex<HashMap<String, Observed>>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Observed {
    /// Rounds of tool calls are not counted, since they say little about the answer that follows.
    answers: u32,
    longest_output: u64,
    /// The most by which a request's input has exceeded the estimate from its length.
    input_excess: u64,
}

impl Observed {
    /// Takes the larger of each maximum, and keeps its own count of answers.
    fn with_peaks_of(self, other: &Self) -> Self {
        Self {
            answers: self.answers,
            longest_output: self.longest_output.max(other.longest_output),
            input_excess: self.input_excess.max(other.input_excess),
        }
    }
}

impl Forecast {
    /// A cautious estimate for a request by `agent`.
    pub fn estimate(&self, agent: &str, size: RequestSize) -> Usage {
        let by_agent = self.by_agent.locked();
        let observed = match by_agent.get(agent) {
            Some(own) => *own,
            None => by_agent.values().fold(Observed::default(), Observed::with_peaks_of),
        };
        // Other agents' requests are weak evidence, so together they count as one answer.
        let evidence = observed.answers.saturating_add((!by_agent.is_empty()).into());
        let margin = |worst_case: u64| worst_case / 4_u64.saturating_pow(evidence);

        // At worst every byte is a token, which is four times the estimate.
        let input_tokens = size.input_tokens + margin(3 * size.input_tokens);
        let input_tokens = input_tokens.saturating_add(observed.input_excess);
        let output_tokens = margin(size.max_output_tokens)
            .max(MIN_OUTPUT_TOKENS)
            .max(observed.longest_output.saturating_mul(2))
            .min(size.max_output_tokens.max(observed.longest_output));
        // Writing to the cache is the dearest way to pay for input.
        Usage {
            input_tokens,
            output_tokens,
            cache_write_tokens: input_tokens,
            cache_read_tokens: 0,
        }
    }

    /// Takes note of what a request by `agent` used.
    pub fn learn(&self, agent: &str, size: RequestSize, bill: &Bill) {
        let mut by_agent = self.by_agent.locked();
        let observed = by_agent.entry(agent.into()).or_default();
        if matches!(bill.outcome, RequestOutcome::Answer | RequestOutcome::Search) {
            observed.answers = observed.answers.saturating_add(1);
        }
        let excess = bill.usage.input_tokens.saturating_sub(size.input_tokens);
        observed.input_excess = observed.input_excess.max(excess);
        observed.longest_output = observed.longest_output.max(bill.usage.output_tokens);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIZE: RequestSize =
        RequestSize { input_tokens: 100, max_output_tokens: 64_000, is_search: false };

    fn bill(output_tokens: u64, outcome: RequestOutcome) -> Bill {
        let usage = Usage { input_tokens: 100, output_tokens, ..Usage::default() };
        Bill { usage, reported_usd: None, is_estimate: false, outcome }
    }

    #[test]
    fn only_an_agents_own_answers_bring_its_forecast_all_the_way_down() {
        let forecast = Forecast::default();
        let output = |agent| forecast.estimate(agent, SIZE).output_tokens;
        assert_eq!(output("writer"), 64_000);
        for _ in 0..50 {
            forecast.learn("router", SIZE, &bill(10, RequestOutcome::Answer));
            forecast.learn("writer", SIZE, &bill(10, RequestOutcome::ToolCalls));
        }
        assert_eq!(output("router"), MIN_OUTPUT_TOKENS);
        assert_eq!(output("writer"), 16_000);
        forecast.learn("writer", SIZE, &bill(20_000, RequestOutcome::Answer));
        assert_eq!(output("writer"), 40_000);
    }
}
