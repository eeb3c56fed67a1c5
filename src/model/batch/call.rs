//! One model call through a batch API: each attempt at it goes in a batch of its own.

use std::time::Duration;

use serde_json::Value;

use super::api::{BatchApi, CallResult};
use super::connection::Connection;
use super::submission_log::Record;
use super::{BatcherHandle, NewCalls, anthropic};
use crate::environment::provider::CacheTtl;
use crate::model::billing::RequestSize;
use crate::model::meter::Meter;
use crate::model::payer::{Payer, Reservation};
use crate::model::resolved::{Backend, Remote};
use crate::model::retry::with_advice;
use crate::model::wire::{self, Call, WireRequest};
use crate::model::{
    Delta, ErrorKind, Model, ModelError, ModelReply, ModelRequest, Sink, transport,
};
use crate::session::Digest;

/// A [`Payer`] that can charge batch prices.
pub trait BatchPayer: Payer {
    /// Says whether the requests that follow go in a batch.
    fn use_batch_prices(&self, is_batched: bool);

    /// For a request that an earlier execution sent, and that no budget can now refuse.
    fn already_sent<'a>(&'a self, model: &'a Model, size: RequestSize)
    -> Box<dyn Reservation + 'a>;
}

/// What a model call needs in order to go in a batch: its run, its id and its payer.
#[derive(Clone, Copy)]
pub struct BatchCall<'a> {
    pub handle: &'a BatcherHandle,
    /// Tells the call from all others of its run, and is the same when the run is resumed.
    pub id: Digest,
    pub payer: &'a dyn BatchPayer,
}

/// How one attempt ended.
enum Attempt {
    ModelReply(ModelReply),
    Failed(ModelError),
    /// No other attempt may be made.
    Final(ModelError),
    /// It never reached the model, so it is made again without using up a retry.
    Postponed,
    /// The job sends no new batches.
    NotBatched,
}

/// What stays the same through a call's attempts.
struct Attempts<'a> {
    model: &'a Model,
    batch: BatchCall<'a>,
    connection: Connection,
    key: Digest,
    size: RequestSize,
}

impl Model {
    pub fn has_batch_api(&self) -> bool {
        matches!(&self.backend, Backend::Remote(remote) if BatchApi::of(remote).is_some())
    }
}

impl BatchCall<'_> {
    /// Gets one reply. After a failure it downgrades the request, or tries it in the next batch.
    pub(in crate::model) async fn complete(
        self,
        model: &Model,
        remote: &Remote,
        request: ModelRequest<'_>,
        sink: Sink<'_>,
    ) -> Result<ModelReply, ModelError> {
        let (Some(connection), Ok(endpoint)) = (Connection::for_model(model), &remote.endpoint)
        else {
            let why = "it has no batch API that fa can use, or no key";
            return Err(ModelError::new(ErrorKind::Unusable, why));
        };
        // The conversation's next call comes a whole batch later, too late for a short-lived entry.
        let is_sent_again = request.is_sent_again && remote.cache.ttl == CacheTtl::OneHour;
        let mut call = Call::new(model, remote, ModelRequest { is_sent_again, ..request });
        call.warn_of_unreadable_media(sink);
        if call.params.service_tier.take().is_some() {
            sink(Delta::Warning("`service_tier` does not apply in a provider's batch"));
        }
        self.payer.use_batch_prices(true);
        let attempts = Attempts {
            model,
            batch: self,
            connection,
            key: self.handle.key_of(self.id, model, remote),
            size: RequestSize::of_call(&request, call.max_output_tokens()),
        };
        let mut retries = 0;
        let mut empty_replies = 0;
        loop {
            let error = match self.handle.idle_during(attempts.make(&call, sink)).await {
                Attempt::ModelReply(mut reply) => {
                    call.remember_downgrades(&mut reply.message);
                    call.remember_reminders(&mut reply.message);
                    return Ok(reply);
                }
                Attempt::Failed(error) => error,
                Attempt::Final(error) => return Err(error),
                Attempt::Postponed => continue,
                Attempt::NotBatched => break,
            };
            empty_replies += u32::from(error.kind == ErrorKind::EmptyReply);
            if error.kind == ErrorKind::BadToolCall {
                call.remind_to_call_properly(&error);
            }
            if error.kind == ErrorKind::EmptyReply && empty_replies < transport::MAX_EMPTY_REPLIES {
                call.remind_to_answer();
            } else if !call.downgrade(&error, sink) {
                if !error.is_retryable() || retries >= remote.retries {
                    return Err(with_advice(error, remote, endpoint, retries));
                }
                retries += 1;
            }
            sink(Delta::Retry { reason: &error.message, wait: Duration::ZERO });
        }
        self.payer.use_batch_prices(false);
        Box::pin(transport::complete(model, remote, request, self.payer, sink)).await
    }
}

impl Attempts<'_> {
    async fn make(&self, call: &Call<'_>, sink: Sink<'_>) -> Attempt {
        let batcher = &self.batch.handle.batcher;
        let attempt = match batcher.submission_with(self.key) {
            Some(entry) => match batcher.collect(&self.connection, entry, self.key).await {
                // By resuming, the user has asked for cancelled and failed calls to be sent again.
                CallResult::Cancelled => Attempt::Postponed,
                CallResult::Failed(error) if error.is_retryable() => Attempt::Postponed,
                result => {
                    let reservation = self.batch.payer.already_sent(self.model, self.size);
                    self.conclude(result, call, reservation, sink)
                }
            },
            None if batcher.new_calls == NewCalls::Direct => return Attempt::NotBatched,
            None => self.send(call, sink).await,
        };
        if matches!(attempt, Attempt::Failed(_) | Attempt::Postponed) {
            // If this record is lost, a resume reads the same failure from the provider.
            batcher.record(Record::Failed { call: self.key }).ok();
        }
        attempt
    }

    async fn send(&self, call: &Call<'_>, sink: Sink<'_>) -> Attempt {
        let batcher = &self.batch.handle.batcher;
        batcher.until_caught_up().await;
        let reservation = match self.batch.payer.reserve(self.model, self.size).await {
            Ok(reservation) => reservation,
            Err(over_budget) => return Attempt::Final(over_budget),
        };
        let (connection, body) = self.request_for(call);
        let result = batcher.send(connection, self.key, body).await;
        self.conclude(result, call, reservation, sink)
    }

    /// The connection that the call needs, and its request as JSON.
    fn request_for(&self, call: &Call) -> (Connection, String) {
        let WireRequest { route, headers, mut body, .. } = wire::prepare(call);
        if let Some(fields) = body.as_object_mut() {
            fields.shift_remove("stream");
            fields.shift_remove("stream_options");
        }
        if self.connection.api == BatchApi::Anthropic {
            anthropic::remove_history_cache_markers(&mut body);
        }
        (self.connection.for_calls(route, headers), body.to_string())
    }

    /// Decodes and bills a reply. Any other result drops the reservation, and so costs nothing.
    fn conclude(
        &self,
        result: CallResult,
        call: &Call,
        reservation: Box<dyn Reservation + '_>,
        sink: Sink,
    ) -> Attempt {
        match result {
            CallResult::ModelReply(document) => {
                match decode(&document, call, Meter::new(reservation, self.size), sink) {
                    Ok(reply) if reply.is_empty => Attempt::Failed(ModelError::new(
                        ErrorKind::EmptyReply,
                        "the reply was empty",
                    )),
                    Ok(reply) => Attempt::ModelReply(reply),
                    Err(error) => Attempt::Failed(error),
                }
            }
            CallResult::Failed(error) => Attempt::Failed(error),
            CallResult::Postponed => Attempt::Postponed,
            CallResult::Unknown(error) => Attempt::Final(error),
            CallResult::Cancelled => Attempt::Final(ModelError::new(
                ErrorKind::Rejected,
                "its batch was cancelled before the call had its turn",
            )),
        }
    }
}

fn decode(
    document: &Value,
    call: &Call,
    mut meter: Meter,
    sink: Sink,
) -> Result<ModelReply, ModelError> {
    let events = wire::unstreamed::events(document)?;
    meter.start(wire::prepare(call).decoder);
    for data in events {
        meter.feed(&data, sink)?;
    }
    meter.finish(|reply| call.check_reply(reply, sink))
}
