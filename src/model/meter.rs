//! Bills one streamed attempt however it ends: with a reply, with an error, or by being cancelled.

use super::billing::{Bill, Received, RequestOutcome, RequestSize};
use super::payer::Reservation;
use super::wire::{Decoder, Flow};
use super::{Delta, ModelError, ModelReply, Sink};

/// An attempt's reservation, and the decoder that knows how much has arrived.
///
/// Dropped while it runs, it bills the attempt as broken off.
pub struct Meter<'a> {
    /// `None` once it is settled.
    reservation: Option<Box<dyn Reservation + 'a>>,
    size: RequestSize,
    /// `Some` while the meter runs.
    decoder: Option<Box<dyn Decoder>>,
    has_begun: bool,
}

impl<'a> Meter<'a> {
    pub fn new(reservation: Box<dyn Reservation + 'a>, size: RequestSize) -> Self {
        Self { reservation: Some(reservation), size, decoder: None, has_begun: false }
    }

    /// The request is being sent, and from now on it costs something.
    pub fn start(&mut self, decoder: Box<dyn Decoder>) {
        self.decoder = Some(decoder);
    }

    /// The provider did no work on the request, so it costs nothing.
    pub fn waive(mut self) {
        self.decoder = None;
    }

    /// Takes the data of one server-sent event.
    pub fn feed(&mut self, data: &str, sink: Sink) -> Result<Flow, ModelError> {
        let Some(decoder) = &mut self.decoder else { return Ok(Flow::End) };
        let flow = decoder.feed(data, sink)?;
        if !self.has_begun && !matches!(flow, Flow::KeepAlive) {
            self.has_begun = true;
            sink(Delta::Began);
        }
        Ok(flow)
    }

    /// Whether the model has written anything, seen or only counted.
    pub fn has_output(&self) -> bool {
        let received = self.decoder.as_ref().map(|decoder| decoder.received());
        received.is_some_and(|received| received.bytes > 0 || received.usage.output_tokens > 0)
    }

    /// The reply, with an estimate for any usage that the server left out.
    ///
    /// `check` sees it before it is billed, since one that it rejects is billed as broken off.
    pub fn finish(
        mut self,
        check: impl FnOnce(ModelReply) -> Result<ModelReply, ModelError>,
    ) -> Result<ModelReply, ModelError> {
        let decoder = self.decoder.take().ok_or_else(ModelError::cut_short)?;
        let received = decoder.received();
        let mut reply = match decoder.finish().and_then(check) {
            Ok(reply) => reply,
            Err(error) => {
                self.settle(received, RequestOutcome::BrokenOff);
                return Err(error);
            }
        };
        let outcome = if reply.is_empty {
            RequestOutcome::Empty
        } else if reply.message.calls().next().is_some() {
            RequestOutcome::ToolCalls
        } else {
            RequestOutcome::Answer
        };
        let bill = self.settle(received, outcome);
        reply.usage = bill.usage;
        reply.reported_usd = bill.reported_usd;
        reply.is_usage_estimated = bill.is_estimate;
        Ok(reply)
    }

    fn settle(&mut self, received: Received, outcome: RequestOutcome) -> Bill {
        let bill = Bill::new(self.size, received, outcome);
        if let Some(reservation) = self.reservation.take() {
            reservation.settle(bill);
        }
        bill
    }
}

impl Drop for Meter<'_> {
    fn drop(&mut self) {
        if let Some(decoder) = self.decoder.take() {
            self.settle(decoder.received(), RequestOutcome::BrokenOff);
        }
    }
}
