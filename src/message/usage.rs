//! Token counts, and what they cost.

use std::ops::AddAssign;

use serde::{Deserialize, Serialize};

/// The tokens that model calls used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Usage {
    /// The whole prompt, cached parts included.
    pub input_tokens: u64,
    /// The whole reply, reasoning included.
    pub output_tokens: u64,
    pub cache_read_tokens: u64,
    pub cache_write_tokens: u64,
}

impl Usage {
    /// Input and output tokens together.
    pub fn total(&self) -> u64 {
        self.input_tokens.saturating_add(self.output_tokens)
    }
}

/// What some model calls used together.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Spend {
    pub calls: u64,
    pub usage: Usage,
    /// The cost of the calls whose price is known.
    pub known_usd: f64,
    pub unpriced_calls: u64,
}

impl Spend {
    pub fn of_call(usage: Usage, cost_usd: Option<f64>) -> Self {
        let unpriced_calls = cost_usd.is_none().into();
        Self { calls: 1, usage, known_usd: cost_usd.unwrap_or(0.0), unpriced_calls }
    }

    /// `None` when any call's price is unknown, so that an unknown cost never reads as zero.
    pub fn cost_usd(&self) -> Option<f64> {
        if self.unpriced_calls > 0 {
            return None;
        }
        // Rounding hides the noise of adding floats.
        Some((self.known_usd * 1e9).round() / 1e9)
    }

    /// Takes one estimate out of a sum of them.
    pub fn release(&mut self, estimate: Self) {
        *self = self.saturating_sub(estimate);
        // Rounding must not leave dollars reserved when nothing else is.
        if self.usage.total() == 0 {
            self.known_usd = 0.0;
        }
    }

    /// Subtracts `part`, with no count going below zero.
    pub fn saturating_sub(self, part: Self) -> Self {
        let more = |count: fn(&Self) -> u64| count(&self).saturating_sub(count(&part));
        Self {
            calls: more(|spend| spend.calls),
            usage: Usage {
                input_tokens: more(|spend| spend.usage.input_tokens),
                output_tokens: more(|spend| spend.usage.output_tokens),
                cache_read_tokens: more(|spend| spend.usage.cache_read_tokens),
                cache_write_tokens: more(|spend| spend.usage.cache_write_tokens),
            },
            known_usd: (self.known_usd - part.known_usd).max(0.0),
            unpriced_calls: more(|spend| spend.unpriced_calls),
        }
    }
}

impl AddAssign for Spend {
    fn add_assign(&mut self, other: Self) {
        // Counts come from the network, so they may be absurd.
        let add = |sum: &mut u64, more: u64| *sum = sum.saturating_add(more);
        add(&mut self.calls, other.calls);
        add(&mut self.unpriced_calls, other.unpriced_calls);
        add(&mut self.usage.input_tokens, other.usage.input_tokens);
        add(&mut self.usage.output_tokens, other.usage.output_tokens);
        add(&mut self.usage.cache_read_tokens, other.usage.cache_read_tokens);
        add(&mut self.usage.cache_write_tokens, other.usage.cache_write_tokens);
        self.known_usd += other.known_usd;
    }
}

impl std::iter::Sum for Spend {
    fn sum<I: Iterator<Item = Self>>(spends: I) -> Self {
        spends.fold(Self::default(), |mut sum, spend| {
            sum += spend;
            sum
        })
    }
}
