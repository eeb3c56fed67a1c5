//! Reads a model's HTTP response: an event stream, a reply in one document, or an error.

use std::pin::pin;
use std::time::Duration;

use futures::{Stream, StreamExt, TryStreamExt, stream};
use reqwest::header::CONTENT_TYPE;
use serde_json::Value;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::bytes::Bytes;

use super::meter::Meter;
use super::wire::{self, Flow};
use super::{ErrorKind, ModelError, Sink, aws_event_stream};
use crate::encoding::INPUT_LIMIT;
use crate::message::json;
use crate::net::{self, HttpError, StreamError};

/// Why a response could not be read to its end.
pub enum ReadFailure {
    /// It was cut, or went silent.
    Connection(ModelError),
    /// It held an error, or something that cannot be read.
    Content(ModelError),
}

/// The error in a response that has an error status.
pub async fn read_error(response: reqwest::Response) -> ModelError {
    let status = response.status();
    let headers = response.headers().clone();
    let body = net::read_body(response).await.unwrap_or_default();
    ModelError::from_response(status, &headers, &body)
}

pub fn idle_timeout_error(idle: Duration) -> ModelError {
    let message = format!("nothing arrived for {} s", idle.as_secs_f64());
    ModelError::transient(message)
        .advise("Gave up after {{attempts}}; a slow model needs a longer `streaming_timeout`.")
}

/// Feeds a successful response to the meter's decoder. Gateways mislabel their responses, so the
/// first bytes tell a document from a stream.
pub async fn read_reply(
    response: reqwest::Response,
    meter: &mut Meter<'_>,
    idle: Duration,
    sink: Sink<'_>,
) -> Result<(), ReadFailure> {
    let label = response.headers().get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
    let is_labelled_document =
        label.is_some_and(|it| it.starts_with("application/json") || it.starts_with("text/html"));
    let mut chunks = pin!(response.bytes_stream().map_err(HttpError::from));
    let deadline = Instant::now() + idle;
    let mut first = Bytes::new();
    while first.trim_ascii().is_empty()
        && let Some(chunk) = next_chunk(&mut chunks, deadline, idle).await?
    {
        first = chunk;
    }
    match BodyFormat::of(&first, is_labelled_document) {
        BodyFormat::AwsEventStream => {
            let events = aws_event_stream::events(stream::iter([Ok(first)]).chain(chunks));
            read_events(events, meter, idle, sink).await
        }
        BodyFormat::ServerSentEvents => {
            let events = net::sse_events(stream::iter([Ok(first)]).chain(chunks));
            read_events(events, meter, idle, sink).await
        }
        BodyFormat::Document => {
            let body = read_to_end(first.to_vec(), &mut chunks, idle).await?;
            read_document(&body, meter, sink).map_err(ReadFailure::Content)
        }
    }
}

enum BodyFormat {
    AwsEventStream,
    ServerSentEvents,
    /// One whole JSON reply, or a gateway's HTML page.
    Document,
}

impl BodyFormat {
    /// The content type counts only where the first bytes do not tell.
    fn of(first_chunk: &[u8], is_labelled_document: bool) -> Self {
        if aws_event_stream::starts_with_frame(first_chunk) {
            return Self::AwsEventStream;
        }
        match first_chunk.trim_ascii().first() {
            Some(b'{' | b'[' | b'<') => Self::Document,
            // `data:`, `event:` or a comment.
            Some(b'd' | b'e' | b':') => Self::ServerSentEvents,
            _ if is_labelled_document => Self::Document,
            _ => Self::ServerSentEvents,
        }
    }
}

/// Adds the remaining chunks to the start of a body.
async fn read_to_end(
    mut body: Vec<u8>,
    chunks: &mut (impl Stream<Item = Result<Bytes, HttpError>> + Unpin),
    idle: Duration,
) -> Result<Vec<u8>, ReadFailure> {
    while let Some(chunk) = next_chunk(chunks, Instant::now() + idle, idle).await? {
        body.extend_from_slice(&chunk);
        if body.len() > INPUT_LIMIT {
            let why = format!("the reply cannot be read: {}", HttpError::TooLarge);
            return Err(ReadFailure::Content(ModelError::new(ErrorKind::Rejected, why)));
        }
    }
    Ok(body)
}

async fn next_chunk(
    chunks: &mut (impl Stream<Item = Result<Bytes, HttpError>> + Unpin),
    deadline: Instant,
    idle: Duration,
) -> Result<Option<Bytes>, ReadFailure> {
    let error = match timeout_at(deadline, chunks.try_next()).await {
        Ok(Ok(chunk)) => return Ok(chunk),
        Ok(Err(error)) => ModelError::transient(StreamError::Broken(error.to_string()).to_string()),
        Err(_) => idle_timeout_error(idle),
    };
    Err(ReadFailure::Connection(error))
}

fn read_document(body: &[u8], meter: &mut Meter<'_>, sink: Sink) -> Result<(), ModelError> {
    let document = match serde_json::from_str(&json::repair(body)) {
        Ok(document) => document,
        Err(error) if error.is_eof() => return Err(ModelError::cut_short()),
        Err(_) => Value::Null,
    };
    for data in wire::unstreamed::events(&document)? {
        meter.feed(&data, sink)?;
    }
    Ok(())
}

async fn read_events(
    events: impl Stream<Item = Result<net::SseEvent, StreamError>>,
    meter: &mut Meter<'_>,
    idle: Duration,
    sink: Sink<'_>,
) -> Result<(), ReadFailure> {
    let mut events = pin!(events);
    let mut deadline = Instant::now() + idle;
    while let Some(event) = timeout_at(deadline, events.next())
        .await
        .map_err(|_| ReadFailure::Connection(idle_timeout_error(idle)))?
    {
        let net::SseEvent { data, .. } = event.map_err(|error| match error {
            StreamError::TooLarge => {
                ReadFailure::Content(ModelError::new(ErrorKind::Rejected, error.to_string()))
            }
            StreamError::Broken(_) => {
                ReadFailure::Connection(ModelError::transient(error.to_string()))
            }
        })?;
        // A gateway in JavaScript may end a piece in the middle of an emoji.
        let data = if data.contains("\\ud") { json::repair(data.as_bytes()) } else { data };
        match meter.feed(&data, sink).map_err(ReadFailure::Content)? {
            Flow::Progress => deadline = Instant::now() + idle,
            Flow::KeepAlive => {}
            Flow::End => break,
        }
    }
    // Reading to the end lets the connection be used again, but is not worth waiting for.
    timeout(Duration::from_millis(50), events.count()).await.ok();
    Ok(())
}
