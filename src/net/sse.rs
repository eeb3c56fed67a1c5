//! Reads server-sent events (SSE), with a limit on the size of each.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use futures::{Stream, StreamExt, stream};
use sse_stream::{Sse, SseByteStream};
use tokio_util::bytes::Bytes;

use super::error::{HttpError, root_cause};
use crate::encoding::{INPUT_LIMIT, MIB};

/// Why a stream of server-sent events ended early.
#[derive(Debug, thiserror::Error)]
pub enum StreamError {
    #[error("a stream event is larger than the limit of {} MiB", INPUT_LIMIT / MIB)]
    TooLarge,
    #[error("the stream broke: {0}")]
    Broken(String),
}

/// One server-sent event.
pub struct SseEvent {
    pub name: Option<String>,
    pub data: String,
}

/// The server-sent events in a response's chunks, except those with no data.
pub fn sse_events(
    chunks: impl Stream<Item = Result<Bytes, HttpError>>,
) -> impl Stream<Item = Result<SseEvent, StreamError>> {
    let since_last_event = Arc::new(AtomicUsize::new(0));
    let count = since_last_event.clone();
    let chunks = chunks.map(move |chunk| {
        let chunk = chunk.map_err(std::io::Error::other)?;
        if count.fetch_add(chunk.len(), Ordering::Relaxed) > INPUT_LIMIT {
            return Err(std::io::Error::from(std::io::ErrorKind::FileTooLarge));
        }
        Ok(chunk)
    });
    // Some servers leave out the blank line that ends their last event.
    let events = SseByteStream::new(chunks.chain(stream::iter([Ok("\n\n".into())])));
    events.filter_map(move |event| {
        let event_size = since_last_event.swap(0, Ordering::Relaxed);
        std::future::ready(match event {
            _ if event_size > INPUT_LIMIT => Some(Err(StreamError::TooLarge)),
            Ok(Sse { event: name, data, .. }) => {
                data.filter(|data| !data.trim().is_empty()).map(|data| Ok(SseEvent { name, data }))
            }
            Err(error) => Some(Err(StreamError::Broken(root_cause(&error)))),
        })
    })
}
