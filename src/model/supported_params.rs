//! Leaves out of a request the settings that its model or its API is known not to take.
//!
//! This goes by the catalogue and the provider's quirks, before anything is sent. What a provider
//! refuses all the same is left out afterwards, by `wire::downgrade`.

use super::catalogue::{Quirk, Thinking};
use super::provider::{Api, Provider, ProviderQuirk};
use super::resolved::{Backend, Model, Remote};
use crate::environment::params::{Params, Reasoning, TaskBudget};

/// The least window that `long_context` can be said to have got.
const LONG_WINDOW: u64 = 800_000;

impl Model {
    /// The names of settings in `params` that this model cannot take, and that are left out.
    pub fn ignored(&self, params: &Params) -> Vec<&'static str> {
        let given = params.clone().or(&self.params).names();
        let kept = self.effective_params(params).names();
        let mut ignored: Vec<_> = given.into_iter().filter(|name| !kept.contains(name)).collect();
        if self.window.is_long && self.info.context_window < Some(LONG_WINDOW) {
            ignored.push("long_context");
        }
        ignored
    }

    /// The card's settings over the model's, without those that the request would be refused for.
    pub(super) fn effective_params(&self, card: &Params) -> Params {
        let mut params = card.clone().or(&self.params);
        if let Backend::Remote(remote) = &self.backend {
            self.drop_unsupported_sampling(&mut params, remote.provider);
            self.drop_unsupported_output_settings(&mut params, remote);
            self.drop_unsupported_web_tools(&mut params, remote.provider);
        }
        params
    }

    /// A gateway translates for Claude, but Bedrock passes its own fields on.
    fn has_anthropics_fields(&self, provider: &Provider) -> bool {
        matches!(provider.api, Api::Messages | Api::Converse) && self.is_claude(provider)
    }

    fn drop_unsupported_sampling(&self, params: &mut Params, provider: &Provider) {
        if self.info.has(Quirk::NoSampling)
            || provider.has(ProviderQuirk::Subscription)
            || self.reasoning_forbids_sampling(params, provider)
        {
            params.temperature = None;
            params.top_p = None;
            params.top_k = None;
            params.presence_penalty = None;
            params.frequency_penalty = None;
        }
        if !provider.has(ProviderQuirk::ExtraSampling) {
            params.min_p = None;
            params.repetition_penalty = None;
            if matches!(provider.api, Api::Chat | Api::Responses) {
                params.top_k = None;
            }
            if matches!(provider.api, Api::Messages | Api::Responses | Api::Converse) {
                params.presence_penalty = None;
                params.frequency_penalty = None;
            }
        }
        if self.has_anthropics_fields(provider) && params.temperature.is_some() {
            // Current models refuse the two together.
            params.top_p = None;
        }
    }

    /// Anthropic's and OpenAI's models take no sampling settings while they reason.
    fn reasoning_forbids_sampling(&self, params: &Params, provider: &Provider) -> bool {
        if self.info.thinking == Thinking::None {
            return false;
        }
        let is_asked = params.reasoning.is_some_and(|reasoning| reasoning != Reasoning::Off);
        if self.has_anthropics_fields(provider) {
            return is_asked;
        }
        let is_default = params.reasoning.is_none() && self.info.has(Quirk::ThinksByDefault);
        provider.has(ProviderQuirk::OpenAi)
            && (is_asked || is_default || !self.info.has_effort_none())
    }

    fn drop_unsupported_output_settings(&self, params: &mut Params, remote: &Remote) {
        let api = remote.provider.api;
        let thinking = self.info.thinking;
        if thinking == Thinking::None && remote.reasoning_field.is_none() {
            params.reasoning = None;
        }
        let has_effort = thinking == Thinking::Effort;
        if api == Api::Responses || (has_effort && remote.provider.has(ProviderQuirk::OpenAi)) {
            params.stop_sequences = None;
        }
        let may_take_verbosity =
            thinking == Thinking::Unknown || (has_effort && self.name.starts_with("gpt-"));
        if matches!(api, Api::Messages | Api::Gemini | Api::Converse) || !may_take_verbosity {
            params.verbosity = None;
        }
        if remote.provider.has(ProviderQuirk::Subscription) {
            params.max_tokens = None;
        }
        if remote.provider.has(ProviderQuirk::NoServiceTier) {
            params.service_tier = None;
        }
        let takes_task_budget =
            self.has_anthropics_fields(remote.provider) && self.info.has(Quirk::TaskBudget);
        if params.task_budget != Some(TaskBudget::Off) && !takes_task_budget {
            params.task_budget = None;
        }
    }

    /// A tool that is turned off is left so, since that needs no support and deserves no warning.
    fn drop_unsupported_web_tools(&self, params: &mut Params, provider: &Provider) {
        if params.web_search == Some(true) && matches!(provider.api, Api::Chat | Api::Converse) {
            params.web_search = None;
        }
        let can_fetch = matches!(provider.api, Api::Messages | Api::Gemini)
            && !self.info.has(Quirk::NoWebFetch);
        if params.web_fetch == Some(true) && !can_fetch {
            params.web_fetch = None;
        }
        if params.x_search == Some(true) && !provider.has(ProviderQuirk::XSearch) {
            params.x_search = None;
        }
    }
}
