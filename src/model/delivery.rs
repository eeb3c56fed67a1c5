//! The two ways in which a request reaches its provider.

use super::batch::BatchCall;
use super::payer::Payer;
use super::resolved::Remote;
use super::{Model, ModelError, ModelReply, ModelRequest, Sink, transport};

/// Whether a request is sent at once or in a provider's batch.
#[derive(Clone, Copy)]
pub enum Delivery<'a> {
    /// At once, with the reply streamed.
    Direct(&'a dyn Payer),
    Batch(BatchCall<'a>),
}

impl<'a> Delivery<'a> {
    pub fn payer(self) -> &'a dyn Payer {
        match self {
            Self::Direct(payer) => payer,
            Self::Batch(batch) => batch.payer,
        }
    }

    /// Whether an earlier execution sent this call to `model`, which may have its reply.
    pub fn has_sent_to(self, model: &Model) -> bool {
        matches!(self, Self::Batch(batch) if batch.handle.has_sent(batch.id, model))
    }

    pub async fn complete(
        self,
        model: &Model,
        remote: &Remote,
        request: ModelRequest<'_>,
        sink: Sink<'_>,
    ) -> Result<ModelReply, ModelError> {
        // Boxed, so that this future is not as large as the larger of the two.
        match self {
            Self::Direct(payer) => {
                Box::pin(transport::complete(model, remote, request, payer, sink)).await
            }
            Self::Batch(batch) => Box::pin(batch.complete(model, remote, request, sink)).await,
        }
    }
}
