//! Tells the other side of an MCP connection when fa stops waiting for an answer.

use rmcp::model::{CancelledNotification, RequestId};
use rmcp::service::{Peer, RequestHandle, ServiceRole};
use serde_json::json;

pub struct CancelOnDrop<R: ServiceRole>(Option<(Peer<R>, RequestId)>);

impl<R: ServiceRole> CancelOnDrop<R> {
    pub fn of(request: &RequestHandle<R>) -> Self {
        Self(Some((request.peer.clone(), request.id.clone())))
    }

    pub fn answered(&mut self) {
        self.0 = None;
    }
}

impl<R: ServiceRole> Drop for CancelOnDrop<R> {
    fn drop(&mut self) {
        let (Some((peer, id)), Ok(runtime)) =
            (self.0.take(), tokio::runtime::Handle::try_current())
        else {
            return;
        };
        if let Ok(params) = serde_json::from_value(json!({"requestId": id, "reason": "cancelled"}))
        {
            let notice = CancelledNotification::new(params).into();
            runtime.spawn(async move { peer.send_notification(notice).await.ok() });
        }
    }
}
