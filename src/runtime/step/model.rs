//! The effect of calling a model.
//!
//! A reply comes from the journal, or else from the response cache, or else from the provider. If a
//! model fails, each of its fallbacks is tried in turn.

use std::sync::Arc;
use std::time::Instant;

use super::budget::StepPayer;
use super::cache::Sample;
use super::hooks::{self, Blocked, HookContext, HookOutput};
use super::stream::CallOutcome;
use super::{Prompt, StepPosition, millis, replay};
use crate::environment::hook::HookEvent;
use crate::message::{Message, Part, Spend, Stop, Usage};
use crate::model::{Model, ModelError, ModelReply, is_blank};
use crate::runtime::failure::{Detail, Result};
use crate::runtime::response_cache::CachedReply;
use crate::runtime::{Event, Failure, FailureKind};
use crate::session::record::{self, FailedCall, Fingerprint, Millis, ModelCall, Record};
use crate::session::{Digest, Effect, Entry, History};

/// The result of a model call.
pub struct ModelResult {
    pub entry: Entry,
    pub stop: Stop,
    pub usage: Usage,
    pub model: String,
    /// The reply came from the journal.
    pub reused: bool,
    /// What a hook sent in place of the new part of the history.
    pub replaced_input: Option<Arc<str>>,
}

/// What one call has been through, over all its retries and fallbacks.
struct Attempts {
    at: Millis,
    started: Instant,
    /// Why each attempt so far has failed.
    retries: Vec<String>,
}

impl Attempts {
    fn begin() -> Self {
        Self { at: record::now(), started: Instant::now(), retries: Vec::new() }
    }
}

/// The model that a call is being tried on: the card's own, or a fallback.
struct TargetModel<'a> {
    model: &'a Model,
    payer: StepPayer,
    /// What a hook sends in place of the new part of the history.
    replaced_input: Option<String>,
    /// The response cache has the reply.
    is_cached: bool,
}

impl StepPosition {
    /// Whether the journal has this very call.
    pub fn has_recorded_reply(&self, prompt: &Prompt, history: &History) -> bool {
        self.has_record(prompt.input_digest(history))
    }

    /// Calls the model, or reuses the record of this very call.
    pub async fn model(&self, prompt: &Prompt, history: &History) -> Result<ModelResult> {
        // A scripted model or the journal answers at once, which would starve timers and signals.
        tokio::task::coop::consume_budget().await;
        self.check_cancelled()?;
        let input = prompt.input_digest(history);
        let request = Fingerprint { input, last: history.last_id(), ..prompt.fingerprint.clone() };
        if self.parent.is_replay() {
            replay::check_model_call(self, &request, history)?;
        }
        let sample = self.next_sample(prompt, history);
        let accept = |effect: &Effect| match effect {
            // A reply that ended its run is asked for again: that is what the resume is for.
            Effect::Model { call, reply }
                if !self.asks_again(prompt, &call.stop, &reply.message) =>
            {
                Some((call.clone(), reply.clone()))
            }
            _ => None,
        };
        let recorded = self.reuse_kept(request.last, accept).or_else(|| self.reuse(input, accept));
        let reused = recorded.is_some();
        let (call, entry) = match recorded {
            Some(recorded) => recorded,
            None => self.call_model(prompt, history, request, sample).await?,
        };
        let services = self.parent.services();
        for part in &entry.message.parts {
            if let Part::Source { title, url } = part {
                services.emit(|| Event::Source {
                    step: self.key.clone(),
                    title: title.clone(),
                    url: url.clone(),
                });
            }
        }
        services.emit(|| Event::ModelFinished {
            step: self.key.clone(),
            agent: call.agent.clone(),
            model: call.model.clone(),
            usage: call.usage,
            cost_usd: call.cost_usd,
            elapsed_ms: call.ms,
            reused,
            cached: call.cached.is_some(),
        });
        let replaced_input = match call.replaced_input {
            Some(id) => services.session.read(|state| state.text(id).cloned()),
            None => None,
        };
        Ok(ModelResult {
            replaced_input,
            entry,
            stop: call.stop.clone(),
            usage: call.cached.map_or(call.usage, |saved| saved.usage),
            model: call.model.clone(),
            reused,
        })
    }

    /// Whether a recorded reply is one that a resume must ask for again.
    fn asks_again(&self, prompt: &Prompt, stop: &Stop, reply: &Message) -> bool {
        if prompt.accepts_truncated_reply && *stop == Stop::MaxTokens && !is_blank(reply) {
            return false;
        }
        // Earlier releases took an empty reply for an answer, and their recordings must replay.
        let is_empty = *stop == Stop::Done && is_blank(reply) && !self.parent.is_replay();
        is_empty || ends_the_run(stop, reply)
    }

    /// Calls the model, and then each fallback for as long as another model could help.
    async fn call_model(
        &self,
        prompt: &Prompt,
        history: &History,
        request: Fingerprint,
        sample: Option<Sample>,
    ) -> Result<(Arc<ModelCall>, Entry)> {
        let step = &self.parent;
        step.check_hosted(&prompt.hosted)?;
        let mut attempts = Attempts::begin();
        for (index, model) in prompt.models.iter().enumerate() {
            let payer = StepPayer::new(step);
            let mut cache_entry = self.cache_entry(sample, model, prompt).await;
            if cache_entry.as_ref().is_none_or(|entry| entry.reply.is_none()) {
                payer.check(model)?;
            }
            let mut hook_context = self.model_hook_context(model);
            let replaced_input = self.run_before_hooks(hook_context.as_mut(), history).await?;
            if let Some(input) = &replaced_input {
                let sample = sample.map(|sample| sample.with_input(input));
                cache_entry = self.cache_entry(sample, model, prompt).await;
            }
            let cached = cache_entry.as_mut().and_then(|entry| entry.reply.take());
            let is_cached = cached.is_some();
            let target = TargetModel { model, payer, replaced_input, is_cached };
            let outcome = match cached {
                Some(cached) => CallOutcome::Complete(self.show_cached(cached, model, prompt)),
                None => self.send(&target, prompt, history, request.input, &mut attempts).await?,
            };
            if let (Some(hook_context), Some(error)) = (&mut hook_context, outcome.error()) {
                hook_context.after(&[HookEvent::Error, HookEvent::Finally], Err(error)).await;
            }
            if let Some(over_budget) = target.payer.refusal() {
                return Err(over_budget);
            }
            let reply = match (outcome, prompt.models.get(index + 1)) {
                (CallOutcome::Complete(reply), _) => reply,
                // Keeping the partial reply would mark its input as seen, and no hook would change
                // that again.
                (CallOutcome::Cancelled(failure), _) if target.replaced_input.is_some() => {
                    return Err(failure.with(Detail::None));
                }
                (CallOutcome::Cancelled(failure), _) => return Err(failure),
                (CallOutcome::Failed(error), Some(next)) if !error.kind.blames_request() => {
                    let reason = format!("{}: {error}", model.id);
                    let reason = step.session().secrets().mask(&reason).into_owned();
                    self.announce_fallback(next, prompt, &reason);
                    attempts.retries.push(reason);
                    continue;
                }
                (CallOutcome::Failed(error), _) => {
                    return Err(self.record_failure(model, &error, attempts));
                }
            };
            let (call, entry) = self.record_reply(&target, request, reply, attempts);
            let ModelCall { usage, cost_usd, .. } = *call;
            if !is_cached && let Some(cache_entry) = cache_entry {
                let reply = CachedReply { message: Message::clone(&entry.message), usage };
                self.keep_in_cache(cache_entry, prompt, reply, &call.stop).await;
            }
            if let Some(hook_context) = &mut hook_context {
                let output = HookOutput::Reply { text: entry.message.text(), usage, cost_usd };
                hook_context.after(&[HookEvent::After, HookEvent::Finally], Ok(output)).await;
            }
            return Ok((call, entry));
        }
        Err(step.failure(FailureKind::Model, "it has no model"))
    }

    /// Sends the request in a provider's batch if it can go in one, and otherwise at once.
    async fn send(
        &self,
        target: &TargetModel<'_>,
        prompt: &Prompt,
        history: &History,
        input: Digest,
        attempts: &mut Attempts,
    ) -> Result<CallOutcome> {
        let TargetModel { model, payer, replaced_input, .. } = target;
        let retries = &mut attempts.retries;
        let messages = prompt.messages(history, replaced_input.as_deref());
        if self.parent.may_batch(&prompt.hosted) {
            let batched = self.call_in_batch(model, prompt, &messages, input, payer, retries).await;
            if let Some(outcome) = batched {
                return Ok(outcome);
            }
        }
        let _working = self.parent.work_before_next_batch().await?;
        let waiting = self.wait_for_prefix(model, prompt, history);
        Ok(self.stream(model, prompt, &messages, waiting, payer, retries).await)
    }

    /// Journals a reply with what it cost. One from the response cache costs nothing.
    fn record_reply(
        &self,
        target: &TargetModel,
        request: Fingerprint,
        reply: ModelReply,
        attempts: Attempts,
    ) -> (Arc<ModelCall>, Entry) {
        let step = &self.parent;
        let session = step.session();
        let TargetModel { model, payer, replaced_input, is_cached } = target;
        let ModelReply { message, stop, mut usage, reported_usd, is_usage_estimated, .. } = reply;
        let entry = Entry::new(message);
        let mut cost_usd = model.reported_cost(reported_usd).or(payer.cost(model, &usage));
        let mut saved = None;
        if *is_cached {
            let spend = Spend::of_call(usage, cost_usd);
            step.services().runtime.add_cache_savings(spend);
            saved = Some(spend);
            usage = Usage::default();
            cost_usd = Some(0.0);
        }
        let call = Arc::new(ModelCall {
            step: self.key.clone(),
            agent: step.card().name.clone(),
            request,
            model: model.id.clone(),
            reply: session.store(&entry),
            stop,
            usage,
            estimated: is_usage_estimated,
            cost_usd,
            cached: saved,
            replaced_input: replaced_input.as_ref().map(|text| session.store_text(text)),
            retries: attempts.retries,
            at: attempts.at,
            ms: millis(attempts.started.elapsed()),
        });
        self.finalise_failures();
        self.mark_performed();
        session.append(Record::Model(call.clone()));
        step.services().relay_session_warnings();
        (call, entry)
    }

    /// Journals, for the trace, that no model answered. `model` is the last that was tried.
    fn record_failure(&self, model: &Model, error: &ModelError, attempts: Attempts) -> Failure {
        let failure = self.parent.failure(kind_of(error), format!("{}: {error}", model.id));
        self.parent.session().append_later(Record::ModelFailed(FailedCall {
            step: self.key.clone(),
            model: model.id.clone(),
            error: failure.message.clone(),
            retries: attempts.retries,
            at: attempts.at,
            ms: millis(attempts.started.elapsed()),
        }));
        failure
    }

    fn announce_fallback(&self, next: &Model, prompt: &Prompt, reason: &str) {
        self.parent.warn(format!("falling back to {}, after {reason}", next.id));
        for name in next.ignored(&prompt.params) {
            self.warn_once(&format!("{} does not take `{name}` here, so it is left out", next.id));
        }
        let retry = || Event::Retry { step: self.key.clone(), reason: reason.into(), wait_ms: 0 };
        self.parent.services().emit(retry);
    }

    /// Returns the input if the hooks changed it.
    async fn run_before_hooks(
        &self,
        hook_context: Option<&mut HookContext<'_>>,
        history: &History,
    ) -> Result<Option<String>> {
        let Some(hook_context) = hook_context else { return Ok(None) };
        let input = hooks::input_of(history);
        hook_context.set_input(input.clone());
        if let Err(Blocked(why)) = hook_context.before(HookEvent::Before).await {
            hook_context.after(&[HookEvent::Error, HookEvent::Finally], Err(&why)).await;
            self.check_cancelled()?;
            let message = format!("a hook blocked the model call: {why}");
            return Err(self.parent.failure(FailureKind::Hook, message));
        }
        Ok(hook_context.input().filter(|now| *now != input).map(Into::into))
    }
}

fn kind_of(error: &ModelError) -> FailureKind {
    if error.kind.is_overflow() { FailureKind::ContextOverflow } else { FailureKind::Model }
}

fn ends_the_run(stop: &Stop, reply: &Message) -> bool {
    matches!(stop, Stop::Refused(_)) || (*stop == Stop::MaxTokens && reply.calls().next().is_none())
}
