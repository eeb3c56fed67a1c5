//! What each provider charges for its models, from `prices.tsv`.
//!
//! `scripts/update_prices.py` writes that table from Pydantic's genai-prices.

use super::model_ids::{BedrockId, undated};
use crate::environment::provider::Price;

/// Tab-separated, with each provider's rows together, and a model's rows in order of date.
const PRICES: &str = include_str!("../prices.tsv");

/// One row of the price list: what one provider charges for one model.
#[derive(Clone, Copy, Debug)]
pub struct PriceEntry {
    pub price: Price,
    pub long_context: Option<LongContextPrice>,
    pub context_window: Option<u64>,
    /// The provider has shut it down.
    pub is_retired: bool,
}

/// The price of a whole request once its prompt is long.
#[derive(Clone, Copy, Debug)]
pub struct LongContextPrice {
    /// It applies to a prompt of more tokens than this.
    pub over: u64,
    pub price: Price,
}

impl PriceEntry {
    /// What `provider` charges today for the model that it calls `name`, in lower case.
    pub fn find(provider: &str, name: &str) -> Option<Self> {
        if provider == "bedrock" {
            let wanted = BedrockId::parse(name);
            let has_one_price =
                |id: &str| !id.starts_with("global.") && !id.starts_with("regional.");
            return Self::first(provider, |id| {
                let listed = BedrockId::parse(id);
                (listed.vendor, listed.model) == (wanted.vendor, wanted.model)
                    && (listed.is_global == wanted.is_global || has_one_price(id))
            });
        }
        // A snapshot may have kept a price of its own.
        Self::first(provider, |id| id == name).or_else(|| {
            let model = undated(name);
            Self::first(provider, |id| id == model || id.strip_suffix("-0") == Some(model))
        })
    }

    fn first(provider: &str, is_wanted: impl Fn(&str) -> bool) -> Option<Self> {
        let rows = PRICES.lines().filter_map(|line| line.split_once('\t'));
        let own = rows.skip_while(|(of, _)| *of != provider).take_while(|(of, _)| *of == provider);
        let mut own = own.filter_map(|(_, row)| row.split_once('\t'));
        let (name, mut current) = own.find(|(name, _)| is_wanted(name))?;
        for (_, announced) in own.take_while(|(next, _)| *next == name) {
            let today = jiff::Timestamp::now().to_string();
            if announced.split('\t').next().is_some_and(|from| from <= today.as_str()) {
                current = announced;
            }
        }
        Self::read(current)
    }

    fn read(row: &str) -> Option<Self> {
        let cells: Vec<&str> = row.split('\t').collect();
        let ([_from, status, context], rates) = cells.split_first_chunk::<3>()?;
        let (base, long) = rates.split_at_checked(4)?;
        let long_context = long.split_first().and_then(|(over, rates)| {
            Some(LongContextPrice { over: over.parse().ok()?, price: read_price(rates)? })
        });
        Some(Self {
            price: read_price(base)?,
            long_context,
            context_window: context.parse().ok(),
            is_retired: *status == "retired",
        })
    }

    /// The same with a surcharge.
    pub fn times(mut self, factor: f64) -> Self {
        let long = self.long_context.as_mut().map(|tier| &mut tier.price);
        for price in long.into_iter().chain([&mut self.price]) {
            let cached = price.cache_read.iter_mut().chain(&mut price.cache_write);
            for rate in cached.chain([&mut price.input, &mut price.output]) {
                *rate = (*rate * factor * 1e6).round() / 1e6;
            }
        }
        self
    }
}

fn read_price(cells: &[&str]) -> Option<Price> {
    let rate = |index: usize| cells.get(index)?.parse::<f64>().ok();
    Some(Price { input: rate(0)?, output: rate(1)?, cache_read: rate(2), cache_write: rate(3) })
}
