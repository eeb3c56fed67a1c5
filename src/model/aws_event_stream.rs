//! Reads AWS's binary event stream, which Bedrock sends in place of server-sent events.
//!
//! A frame is its length, its headers' length, a checksum of those, the headers, a JSON payload and
//! a checksum of the whole. Each becomes one event whose data is `{"TYPE": PAYLOAD}`.

use futures::{Stream, StreamExt, stream};
use serde_json::{Value, json};
use tokio_util::bytes::{Buf, Bytes, BytesMut};

use crate::encoding::INPUT_LIMIT;
use crate::message::json;
use crate::net::{HttpError, SseEvent, StreamError};

const PRELUDE_BYTES: usize = 12;
const CHECKSUM_BYTES: usize = 4;

/// Tells this format from a text one. A frame starts with its length in four big-endian bytes, and
/// none is long enough for the first to be other than zero.
pub fn starts_with_frame(response: &[u8]) -> bool {
    response.first() == Some(&0)
}

/// The events in a response's chunks. Its reader must stop at the first error.
pub fn events(
    chunks: impl Stream<Item = Result<Bytes, HttpError>>,
) -> impl Stream<Item = Result<SseEvent, StreamError>> {
    let mut buffer = BytesMut::new();
    chunks.flat_map(move |chunk| {
        let mut events = Vec::new();
        match chunk {
            Ok(chunk) => buffer.extend_from_slice(&chunk),
            Err(error) => events.push(Err(StreamError::Broken(error.to_string()))),
        }
        while let Some(event) = take_frame(&mut buffer).transpose() {
            if event.is_err() {
                buffer.clear();
            }
            events.push(event);
        }
        stream::iter(events)
    })
}

/// `None` until a whole frame has arrived.
fn take_frame(buffer: &mut BytesMut) -> Result<Option<SseEvent>, StreamError> {
    let damaged = || StreamError::Broken("a frame is damaged".into());
    let Some(mut prelude) = buffer.get(..PRELUDE_BYTES) else { return Ok(None) };
    checked(prelude).ok_or_else(damaged)?;
    let length = prelude.get_u32() as usize;
    let headers_length = prelude.get_u32() as usize;
    if length > INPUT_LIMIT {
        return Err(StreamError::TooLarge);
    }
    if buffer.len() < length {
        return Ok(None);
    }
    let frame = buffer.split_to(length);
    let content = checked(&frame).and_then(|frame| frame.get(PRELUDE_BYTES..));
    let parts = content.and_then(|content| content.split_at_checked(headers_length));
    let (headers, payload) = parts.ok_or_else(damaged)?;
    let headers = text_headers(headers).ok_or_else(damaged)?;
    let header = |wanted: &str| headers.iter().find(|(name, _)| *name == wanted).map(|it| it.1);

    let payload: Value = serde_json::from_str(&json::repair(payload)).unwrap_or_default();
    let data = match header(":event-type") {
        Some(_) if payload.is_null() => return Err(damaged()),
        Some(kind) => json!({kind: payload}),
        None => {
            let kind = header(":exception-type").or(header(":error-code"));
            let message = payload["message"].as_str().or(header(":error-message"));
            json!({"exception": {"type": kind, "message": message.or(kind)}})
        }
    };
    Ok(Some(SseEvent { name: None, data: data.to_string() }))
}

/// The bytes before their checksum, if it is right.
fn checked(bytes: &[u8]) -> Option<&[u8]> {
    let (content, checksum) = bytes.split_last_chunk::<CHECKSUM_BYTES>()?;
    (crc32fast::hash(content) == u32::from_be_bytes(*checksum)).then_some(content)
}

/// The headers whose values are text. `None` if they cannot be read.
fn text_headers(mut bytes: &[u8]) -> Option<Vec<(&str, &str)>> {
    const BYTES: u8 = 6;
    const TEXT: u8 = 7;
    let mut headers = Vec::new();
    while !bytes.is_empty() {
        let name_length = bytes.try_get_u8().ok()?;
        let name = bytes.split_off(..usize::from(name_length))?;
        let kind = bytes.try_get_u8().ok()?;
        let value_length = match kind {
            BYTES | TEXT => bytes.try_get_u16().ok()?.into(),
            // True, false, integers of four sizes, then a time and a UUID.
            _ => *[0, 0, 1, 2, 4, 8, 0, 0, 8, 16].get(usize::from(kind))?,
        };
        let value = bytes.split_off(..value_length)?;
        if kind == TEXT {
            headers.push((str::from_utf8(name).ok()?, str::from_utf8(value).ok()?));
        }
    }
    Some(headers)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn frame(headers: &[u8], payload: &[u8]) -> Vec<u8> {
        let length = PRELUDE_BYTES + headers.len() + payload.len() + CHECKSUM_BYTES;
        let mut frame = [length as u32, headers.len() as u32].map(u32::to_be_bytes).concat();
        frame.extend(crc32fast::hash(&frame).to_be_bytes());
        frame.extend([headers, payload].concat());
        frame.extend(crc32fast::hash(&frame).to_be_bytes());
        frame
    }

    fn read(bytes: &[u8]) -> Result<Option<String>, StreamError> {
        Ok(take_frame(&mut bytes.into())?.map(|event| event.data))
    }

    #[test]
    fn a_frame_is_read_only_when_it_is_whole_and_undamaged() {
        let whole = frame(b"\x01n\x04\0\0\0\x07\x0b:event-type\x07\0\x02hi", b"{}");
        assert_eq!(read(&whole).unwrap().unwrap(), r#"{"hi":{}}"#);
        for at in 0..whole.len() {
            assert!(read(&whole[..at]).unwrap().is_none());
            let mut damaged = whole.clone();
            damaged[at] ^= 1;
            assert!(read(&damaged).is_err());
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]
        #[test]
        fn any_headers_give_an_event_or_an_error(headers in prop::collection::vec(0..12_u8, 0..24)) {
            let outcome = read(&frame(&headers, b"{}"));
            prop_assert!(!matches!(outcome, Ok(None)));
        }
    }
}
