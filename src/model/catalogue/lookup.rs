//! Looks a model up at one provider: its maker's limits and quirks, with that provider's price.

use super::family::{VersionedName, predecessor};
use super::model_ids::{BedrockId, undated};
use super::prices::PriceEntry;
use super::{ModelInfo, Quirk, model_names};
use crate::model::provider::{Provider, ProviderQuirk};

/// The window of a Claude that is sent Anthropic's long-context beta header.
const BETA_WINDOW: u64 = 1_000_000;
/// The most that a ChatGPT subscription serves of a long window.
const SUBSCRIPTION_WINDOW: u64 = 872_000;
/// What Vertex AI adds for a Claude that is not on its global endpoint, from version 4.5 on.
const REGIONAL_SURCHARGE: f64 = 1.1;

impl ModelInfo {
    /// All that is known of the model that `provider` calls `name`.
    pub fn at(provider: &Provider, name: &str) -> Self {
        let name = name.to_lowercase();
        let name = name.trim_start_matches("models/");
        let makers_name = makers_name(provider, name);
        let listed = Self::of(makers_name);
        let is_listed = listed.is_some();
        let mut info = listed.or_else(|| Self::inherited(makers_name)).unwrap_or_default();
        info.makers_name = makers_name.into();

        if provider.has(ProviderQuirk::Subscription) {
            let window = PriceEntry::find("openai", name).and_then(|entry| entry.context_window);
            info.long_context_window = window.map(|tokens| tokens.min(SUBSCRIPTION_WINDOW));
        }
        let mut price_lists = provider.price_lists.iter();
        if let Some(entry) = price_lists.find_map(|list| PriceEntry::find(list, name)) {
            info.take_price(entry);
            info.long_context_window = entry.context_window;
            if !is_listed {
                let windows = [info.context_window, entry.context_window];
                info.context_window = windows.into_iter().flatten().min();
            }
        }
        if info.has(Quirk::LongContextBeta) {
            info.long_context_window = Some(BETA_WINDOW);
        }
        info
    }

    /// Raises the price to that of a regional endpoint of Vertex AI.
    pub fn add_regional_surcharge(&mut self) {
        let is_charged =
            self.is_claude() && VersionedName::of(&self.makers_name).version >= vec![4, 5];
        if let Some(price) = self.price.filter(|_| is_charged) {
            let entry = PriceEntry {
                price,
                long_context: self.long_context_price,
                context_window: self.context_window,
                is_retired: self.is_retired,
            };
            self.take_price(entry.times(REGIONAL_SURCHARGE));
        }
    }

    fn take_price(&mut self, entry: PriceEntry) {
        self.price = Some(entry.price);
        self.long_context_price = entry.long_context;
        self.is_retired = entry.is_retired;
    }

    fn inherited(name: &str) -> Option<Self> {
        let quirk_count =
            |name: &str| Self::of(name).map_or(0, |info| info.quirks.split(',').count());
        let predecessor = predecessor(name, model_names(), quirk_count)?;
        Some(Self { inherited_from: Some(predecessor), ..Self::of(predecessor)? })
    }
}

/// The name without what a cloud or a router adds to it, and without a date.
fn makers_name<'a>(provider: &Provider, name: &'a str) -> &'a str {
    let name = match provider.name {
        "bedrock" => BedrockId::parse(name).model,
        "hf" => name.split(':').next().unwrap_or(name),
        _ => name,
    };
    // For some, such as `chat-latest`, that is the whole name.
    if model_names().any(|listed| listed == name) { name } else { undated(name) }
}
