//! A worker's main loop: it finds the batches on the server, serves each that it can, and sends
//! its heartbeats.

use std::cell::RefCell;
use std::collections::HashSet;

use anyhow::Result;
use futures::{StreamExt, stream};

use super::batch_stream::{BatchStream, Phase};
use super::batch_worker::BatchWorker;
use super::messages::{HEARTBEAT_INTERVAL, Heartbeat, WorkerStatus};
use super::worker::{Worker, WorkerContext, WorkerCounts};
use crate::text::excerpt;

/// The ids of the batches that are being served.
type Serving = RefCell<HashSet<String>>;

impl Worker<'_> {
    /// Returns once it has been stopped and its rows have ended.
    pub async fn run(&self) -> WorkerCounts {
        let context = WorkerContext::new(self);
        let serving = Serving::default();
        (self.report)(&WorkerCounts::default());
        let batches = stream::repeat(()).then(|()| next_batch(&context, &serving));
        batches
            .take_until(self.stop.cancelled())
            .for_each_concurrent(None, async |batch_stream| {
                if let Err(error) = serve(&context, &batch_stream).await {
                    context.warn_of_server(&error);
                    tokio::time::sleep(HEARTBEAT_INTERVAL).await;
                }
                serving.borrow_mut().remove(&batch_stream.id);
            })
            .await;
        if self.server.is_connected() {
            tokio::time::timeout(HEARTBEAT_INTERVAL, self.server.client.flush()).await.ok();
        }
        context.counts()
    }
}

/// Waits for an open batch that is not being served yet.
async fn next_batch(context: &WorkerContext<'_>, serving: &Serving) -> BatchStream {
    loop {
        match find_batch(context.worker, serving).await {
            Ok(Some(batch_stream)) => {
                serving.borrow_mut().insert(batch_stream.id.clone());
                return batch_stream;
            }
            Ok(None) => context.end_outage(),
            Err(error) => context.warn_of_server(&error),
        }
        tokio::time::sleep(HEARTBEAT_INTERVAL).await;
    }
}

async fn find_batch(worker: &Worker<'_>, serving: &Serving) -> Result<Option<BatchStream>> {
    for id in BatchStream::list(&worker.server).await? {
        let batch_stream = BatchStream::named(&worker.server, &id).await?;
        let is_new = !serving.borrow().contains(&id);
        if is_new && batch_stream.phase().await.is_ok_and(|phase| phase == Phase::Open) {
            return Ok(Some(batch_stream));
        }
    }
    Ok(None)
}

/// Runs a batch's rows until it ends or the worker is stopped.
async fn serve(context: &WorkerContext<'_>, batch_stream: &BatchStream) -> Result<()> {
    let worker = context.worker;
    let id = &batch_stream.id;
    let closed = worker.stop.child_token();
    let cancel = worker.abort.child_token();
    let spec = batch_stream.spec().await?;
    let rows = batch_stream.rows().await?;
    let mut cancellations = batch_stream.cancellations().await?;
    let heartbeat = RefCell::new(context.heartbeat());
    let send_heartbeat = async || {
        let full_store = batch_stream.take_limit_reached().map(|limit| limit.to_string());
        let current = Heartbeat { full_store, ..heartbeat.borrow().clone() };
        batch_stream.send_heartbeat(&current).await;
    };

    let work = async {
        let refusal = match BatchWorker::new(context, batch_stream, spec, &closed, &cancel) {
            Ok(batch_worker) => {
                (worker.note)(format!("batch {id}: running `{}`", batch_worker.runner.card.name));
                heartbeat.borrow_mut().unused = batch_worker.runner.unused.clone();
                // The coordinator waits only for the rows of workers that it knows.
                send_heartbeat().await;
                batch_worker.take_rows(&rows).await
            }
            Err(why) => Some(why),
        };
        if let Some(why) = refusal {
            let why = worker.runtime.secrets().mask(&why.to_string()).into_owned();
            (worker.warn)(format!("batch {id} is left to others: {why}"));
            heartbeat.borrow_mut().status = WorkerStatus::Refusing { why: excerpt(&why, 300) };
            send_heartbeat().await;
            closed.cancelled().await;
        }
    };
    // Sends the heartbeats, and notices when the batch is closed or cancelled.
    let monitor = async {
        loop {
            let is_cancelled = tokio::select! {
                Some(_) = cancellations.next() => true,
                () = tokio::time::sleep(HEARTBEAT_INTERVAL) => false,
            };
            send_heartbeat().await;
            let phase = if is_cancelled { Ok(Phase::Deleted) } else { batch_stream.phase().await };
            match phase {
                Ok(Phase::Open) | Err(_) => {}
                Ok(Phase::Closed) => closed.cancel(),
                Ok(Phase::Deleted) => {
                    closed.cancel();
                    cancel.cancel();
                }
            }
        }
    };
    tokio::select! { () = work => {}, () = monitor => {} }

    let last = Heartbeat { status: WorkerStatus::Gone, ..context.heartbeat() };
    batch_stream.send_heartbeat(&last).await;
    if !worker.stop.is_cancelled() {
        (worker.note)(format!("batch {id}: ended"));
    }
    Ok(())
}
