//! An eval whose model calls go through providers' batch APIs, and which may outlast fa's process.

use std::sync::Arc;

use serde_json::json;

use super::case::Case;
use crate::model::batch::{Batcher, BatcherHandle};
use crate::runtime::{Conversation, Failure};
use crate::session::Digest;

pub struct BatchedEval {
    pub batcher: Arc<Batcher>,
    /// Names its sessions. It is the same when a stopped eval is taken up again with the same models.
    pub name: Digest,
}

impl BatchedEval {
    /// The conversation for one run of a case. Its session has whatever that run has done before.
    pub(super) async fn conversation(
        &self,
        model: &Conversation,
        case: &Case,
        repeat: usize,
    ) -> Result<Conversation, Failure> {
        let run =
            json!([model.settings().model, case.number, case.turns[0].input, case.inputs, repeat]);
        let id = format!("eval-{}", self.name.then(run.to_string()));
        let handle = BatcherHandle::acquire(&self.batcher, &id).await;
        let mut conversation = model.with_session(model.runtime().session_named(&id)?);
        conversation.set_batcher_handle(Some(handle));
        Ok(conversation)
    }
}
