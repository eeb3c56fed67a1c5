//! What a model's call costs in dollars.

use super::Model;
use super::provider::ProviderQuirk;
use super::resolved::Backend;
use crate::environment::provider::CacheTtl;
use crate::message::Usage;

impl Model {
    /// By the price list. `None` when the price is unknown.
    pub fn cost(&self, usage: &Usage) -> Option<f64> {
        let price = self.info.price_for(usage.input_tokens)?;
        let write_price = match &self.backend {
            // The list has the five-minute rate; Anthropic charges twice the input for an hour.
            Backend::Remote(remote)
                if remote.cache.ttl == CacheTtl::OneHour && self.is_claude(remote.provider) =>
            {
                price.input * 2.0
            }
            _ => price.cache_write.unwrap_or(price.input),
        };
        let uncached = usage
            .input_tokens
            .saturating_sub(usage.cache_read_tokens)
            .saturating_sub(usage.cache_write_tokens);
        let charges = [
            (uncached, price.input),
            (usage.cache_read_tokens, price.cache_read.unwrap_or(price.input)),
            (usage.cache_write_tokens, write_price),
            (usage.output_tokens, price.output),
        ];
        Some(charges.iter().map(|(tokens, rate)| *tokens as f64 * rate).sum::<f64>() / 1e6)
    }

    /// The cost that a reply `reported`, if it is to be used in place of the price list's. That
    /// needs a provider that is known to report dollars, and no price in the user's overlay.
    pub fn reported_cost(&self, reported: Option<f64>) -> Option<f64> {
        let Backend::Remote(remote) = &self.backend else { return None };
        let is_trusted = remote.provider.has(ProviderQuirk::ReportsCost) && !remote.has_users_price;
        reported.filter(|usd| is_trusted && *usd >= 0.0)
    }
}
