//! One model call, in the form from which every API's request is built.

use std::borrow::Cow;
use std::num::NonZeroUsize;
use std::time::Duration;

use serde_json::Value;

use super::turns::{self, AssistantPart, WireTurn};
use super::{Decoder, hosted, unreadable_media};
use crate::Locked;
use crate::environment::params::{Effort, Params, Reasoning};
use crate::environment::template;
use crate::message::{MediaKind, Message, Part, SentHistory, ToolSpec};
use crate::model::catalogue::{Quirk, Thinking};
use crate::model::learned::Refused;
use crate::model::provider::{Api, ProviderQuirk};
use crate::model::resolved::Remote;
use crate::model::{Delta, Model, ModelError, ModelRequest, Sink};

/// The longest reply that is expected from a model whose limit is unknown.
const ASSUMED_MAX_OUTPUT: u64 = 16_384;
/// How long a stream may stay silent, unless `streaming_timeout` says.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(120);
/// The same for a model that may reason out of sight, wait in a queue, or run on a laptop.
const LONG_IDLE_TIMEOUT: Duration = Duration::from_secs(600);

/// A request with its history repaired and its settings resolved.
///
/// It lasts through all attempts, and `downgrade` removes from it what the provider refuses.
pub struct Call<'a> {
    pub(super) model: &'a Model,
    pub(super) remote: &'a Remote,
    pub(super) request: ModelRequest<'a>,
    pub(super) turns: Vec<WireTurn<'a>>,
    pub(super) tools: Vec<&'a ToolSpec>,
    /// The schema for the API to enforce.
    pub(super) schema: Option<&'a Value>,
    /// Before this position, the model's own reasoning is left out as if it were another's.
    pub(super) echoes_from: usize,
    /// Whether a summary of the reasoning may be asked for.
    pub(super) may_ask_for_summary: bool,
    /// Media in the messages before this position is left out.
    pub(super) media_from: usize,
    /// What the model had refused before, and has refused in this call.
    pub(super) refused: Refused,
    pub(super) is_downgraded: bool,
    /// What the model is told was wrong with its last attempt.
    correction: Option<String>,
    pub params: Params,
}

/// One attempt's HTTP request, and the decoder for its response.
pub struct WireRequest<Body = Value> {
    pub route: String,
    pub headers: Vec<(&'static str, String)>,
    pub body: Body,
    pub decoder: Box<dyn Decoder>,
}

impl WireRequest {
    /// The same request with its body converted. The JSON tree, which may be large, is dropped.
    pub(super) fn with_body<T, E>(
        self,
        convert: impl FnOnce(&Value) -> Result<T, E>,
    ) -> Result<WireRequest<T>, E> {
        let Self { route, headers, body, decoder } = self;
        Ok(WireRequest { route, headers, body: convert(&body)?, decoder })
    }
}

impl<'a> Call<'a> {
    pub(in crate::model) fn new(
        model: &'a Model,
        remote: &'a Remote,
        request: ModelRequest<'a>,
    ) -> Self {
        let refused = remote.learned.refused.locked().clone();
        let mut call = Self {
            model,
            remote,
            request,
            turns: Vec::new(),
            tools: request.tools.iter().filter(|tool| !refused.tools.contains(tool)).collect(),
            schema: request.schema.filter(|schema| !refused.schemas.contains(schema)),
            echoes_from: start_of_sent(model, &request, |sent| sent.echoes),
            may_ask_for_summary: !refused.reasoning_summary
                && !remote.provider.has(ProviderQuirk::NoReasoningSummary),
            media_from: start_of_sent(model, &request, |sent| sent.media),
            refused,
            is_downgraded: false,
            correction: None,
            params: model.effective_params(request.params),
        };
        call.params.max_tokens = call.params.max_tokens.or(remote.default_max_tokens);
        if let Some(most) = call.refused.max_tokens_above.and_then(NonZeroUsize::new) {
            call.params.max_tokens = Some(call.params.max_tokens.unwrap_or(most).min(most));
        }
        call.repair_history();
        call
    }

    /// Builds `turns` from the request's messages. Call this after each change to what is left out.
    pub(super) fn repair_history(&mut self) {
        let accepts = |position, kind| position >= self.media_from && self.accepts(kind);
        let origin = if self.refused.echoes { None } else { Some(self.model.id.as_str()) };
        let mut turns = turns::repair(self.request.messages, origin, self.echoes_from, &accepts);
        if self.request.hosted.is_empty() {
            hosted::leave_out_calls(&mut turns);
        }
        for reminder in self.reminders() {
            turns::remind(&mut turns, reminder);
        }
        self.turns = turns;
    }

    /// Whether media of this kind is sent as it is.
    pub(super) fn accepts(&self, kind: MediaKind) -> bool {
        self.model.accepts(kind) && !(kind == MediaKind::Pdf && self.refused.pdfs)
    }

    fn reminders(&self) -> impl Iterator<Item = &str> {
        self.request.reminder.into_iter().chain(self.correction.as_deref())
    }

    /// Claude's signature covers all that it was sent, so the notes must be sent again with it.
    pub fn remember_reminders(&self, reply: &mut Message) {
        let is_signed = |part: &Part| matches!(part, Part::Reasoning { echo, .. } if echo["signature"].is_string());
        if reply.parts.iter().any(is_signed) {
            reply.sent.reminders = self.reminders().map(Into::into).collect();
        }
    }

    /// Adds a note that asks for an answer, since the same request would get the same empty reply.
    pub fn remind_to_answer(&mut self) {
        self.correction = Some(include_str!("empty_reply.md").into());
        self.repair_history();
    }

    /// Adds a note that says why the model's last tool call could not be read.
    pub fn remind_to_call_properly(&mut self, error: &ModelError) {
        let reason = error.message.as_str();
        self.correction = Some(template::fill(include_str!("bad_call.md"), &[("reason", reason)]));
        self.repair_history();
    }

    /// How long the response may stay silent.
    pub fn idle_timeout(&self) -> Duration {
        if let Some(configured) = self.params.idle_timeout {
            return configured.0;
        }
        let is_queued = self.params.service_tier.as_deref() == Some("flex");
        if self.may_reason() || is_queued || self.model.is_self_hosted() {
            LONG_IDLE_TIMEOUT
        } else {
            IDLE_TIMEOUT
        }
    }

    fn may_reason(&self) -> bool {
        let info = &self.model.info;
        match self.params.reasoning {
            _ if info.thinking == Thinking::None => false,
            Some(Reasoning::Off) => info.has(Quirk::AlwaysThinks),
            None if self.model.is_claude(self.remote.provider) => {
                info.has(Quirk::ThinksByDefault) || info.thinking == Thinking::Unknown
            }
            _ => true,
        }
    }

    /// The most that the reply can hold.
    pub fn max_output_tokens(&self) -> u64 {
        let Some(limit) = self.params.max_tokens else {
            return self.model.info.max_output.unwrap_or(ASSUMED_MAX_OUTPUT);
        };
        // Anthropic's reasoning budget may be added to the limit.
        let reasoning = match self.remote.provider.api {
            Api::Messages | Api::Converse => self.thinking_budget().unwrap_or(0),
            Api::Chat | Api::Responses | Api::Gemini => 0,
        };
        (limit.get() as u64).saturating_add(reasoning)
    }

    /// The model is told what was left out, and so is the user.
    pub fn warn_of_unreadable_media(&self, sink: Sink) {
        self.warn_of_media_given_up(sink);
        for message in self.request.messages {
            for media in message.all_media() {
                if !self.accepts(media.kind()) {
                    sink(Delta::Warning(&unreadable_media::warning(&self.model.id, media)));
                }
            }
        }
    }

    /// Whether any provider-specific data is being sent back.
    pub(super) fn has_echoes(&self) -> bool {
        let has_echo = |part: &AssistantPart| match part {
            AssistantPart::Text { echo, .. }
            | AssistantPart::Reasoning { echo, .. }
            | AssistantPart::Call { echo, .. }
            | AssistantPart::Native(echo) => !echo.is_null(),
        };
        self.turns.iter().flat_map(WireTurn::assistant_parts).any(has_echo)
    }

    /// Some providers refuse calls that come with no reasoning, as another model's do.
    pub(super) fn placeholder_reasoning(&self, parts: &[AssistantPart]) -> Option<&'static str> {
        let is_needed = self.remote.provider.has(ProviderQuirk::ReasonsBeforeCalls)
            && parts.iter().any(AssistantPart::is_call)
            && !parts.iter().any(AssistantPart::is_reasoning);
        is_needed.then_some("(not recorded)")
    }

    /// The instruction with the answer's schema spelt out, for when the API will not enforce it.
    pub(super) fn system_with_schema(&self) -> Cow<'a, str> {
        let Some(schema) = self.request.schema else { return self.system() };
        let demand =
            template::fill(include_str!("answer_in_json.md"), &[("schema", &schema.to_string())]);
        format!("{}\n\n{demand}", self.request.system).trim_start().to_owned().into()
    }

    /// The instruction alone.
    pub(super) fn system(&self) -> Cow<'a, str> {
        self.request.system.into()
    }

    /// The reasoning setting as one of the model's effort levels. Off becomes its lowest.
    pub(super) fn effort(&self) -> Option<Effort> {
        let wanted = match self.params.reasoning? {
            Reasoning::On => return None,
            Reasoning::Off => Effort::Minimal,
            Reasoning::Effort(effort) => effort,
            Reasoning::Budget(..=4096) => Effort::Low,
            Reasoning::Budget(..=16_384) => Effort::Medium,
            Reasoning::Budget(_) => Effort::High,
        };
        Some(self.model.info.nearest_effort(wanted))
    }

    /// The same for OpenAI's APIs, where many models have a level named `none`.
    pub(super) fn effort_or_none(&self) -> Option<Value> {
        let info = &self.model.info;
        match self.params.reasoning? {
            Reasoning::Off if info.has_effort_none() && !info.has(Quirk::AlwaysThinks) => {
                Some("none".into())
            }
            _ => serde_json::to_value(self.effort()?).ok(),
        }
    }

    /// The reasoning setting as a number of tokens, for models that take one.
    pub(super) fn thinking_budget(&self) -> Option<u64> {
        match self.params.reasoning? {
            Reasoning::On => None,
            Reasoning::Off => Some(0),
            Reasoning::Budget(tokens) => Some(tokens),
            Reasoning::Effort(Effort::Minimal | Effort::Low) => Some(1024),
            Reasoning::Effort(Effort::Medium) => Some(16_000),
            Reasoning::Effort(_) => Some(32_000),
        }
    }
}

/// The position from which `model` is sent echoes or media, as its latest reply to record that
/// says. `count` picks which of the two.
fn start_of_sent(
    model: &Model,
    request: &ModelRequest,
    count: fn(&SentHistory) -> Option<usize>,
) -> usize {
    let replies = request.messages.iter().enumerate().rev();
    let mut own = replies.filter(|(_, reply)| reply.origin.as_ref() == Some(&model.id));
    let start = own.find_map(|(at, reply)| Some(at.saturating_sub(count(&reply.sent)?)));
    start.unwrap_or(0)
}
