//! Properties that every wire's stream decoder must have.

use proptest::prelude::*;
use proptest::sample::{Index, select};
use serde_json::{Value, json};

use super::Flow;
use crate::model::test_support::decoder_for;
use crate::model::{Delta, ModelError, ModelReply};

const WIRES: [&str; 4] = ["anthropic", "generic", "responses", "google"];

/// The reply, and the text that was shown on the way.
fn decode(provider: &str, frames: &[Value]) -> Result<(ModelReply, String), ModelError> {
    let mut decoder = decoder_for(provider);
    let mut shown = String::new();
    for frame in frames {
        let flow = decoder.feed(&frame.to_string(), &mut |delta| {
            if let Delta::Text(text) = delta {
                shown.push_str(text);
            }
        })?;
        if matches!(flow, Flow::End) {
            break;
        }
    }
    decoder.finish().map(|reply| (reply, shown))
}

/// A reply that says `chunks` and then calls `note` with them. Only its last frame finishes it.
fn frames(provider: &str, chunks: &[String], piece_length: usize) -> Vec<Value> {
    let text = chunks.concat();
    let arguments = json!({"chunks": chunks});
    let letters: Vec<_> = arguments.to_string().chars().collect();
    let pieces = letters.chunks(piece_length).map(String::from_iter);
    let mut frames = Vec::new();
    match provider {
        "anthropic" => {
            let start = |index, block| json!({"type": "content_block_start", "index": index, "content_block": block});
            let delta = |index, delta| json!({"type": "content_block_delta", "index": index, "delta": delta});
            frames
                .push(json!({"type": "message_start", "message": {"usage": {"input_tokens": 1}}}));
            frames.push(start(0, json!({"type": "text", "text": ""})));
            frames.extend(
                chunks.iter().map(|text| delta(0, json!({"type": "text_delta", "text": text}))),
            );
            frames.push(start(
                1,
                json!({"type": "tool_use", "id": "a", "name": "note", "input": {}}),
            ));
            frames.extend(
                pieces.map(|json| {
                    delta(1, json!({"type": "input_json_delta", "partial_json": json}))
                }),
            );
            frames.push(json!({"type": "message_delta", "delta": {"stop_reason": "tool_use"}}));
        }
        "generic" => {
            let delta = |delta| json!({"choices": [{"delta": delta}]});
            let call =
                |function| delta(json!({"tool_calls": [{"index": 0, "function": function}]}));
            frames.extend(chunks.iter().map(|text| delta(json!({"content": text}))));
            frames.push(call(json!({"name": "note"})));
            frames.extend(pieces.map(|piece| call(json!({"arguments": piece}))));
            frames.push(json!({"choices": [{"finish_reason": "tool_calls"}], "usage": {"prompt_tokens": 1}}));
        }
        "responses" => {
            let done = |item| json!({"type": "response.output_item.done", "item": item});
            frames.extend(
                chunks
                    .iter()
                    .map(|text| json!({"type": "response.output_text.delta", "delta": text})),
            );
            frames.push(done(
                json!({"type": "message", "content": [{"type": "output_text", "text": text}]}),
            ));
            frames.push(done(json!({"type": "function_call", "call_id": "a", "name": "note", "arguments": arguments.to_string()})));
            frames.push(json!({"type": "response.completed", "response": {"status": "completed"}}));
        }
        _ => {
            let part = |part| json!({"candidates": [{"content": {"parts": [part]}}]});
            frames.extend(chunks.iter().map(|text| part(json!({"text": text}))));
            frames.push(part(json!({"functionCall": {"name": "note", "args": arguments}})));
            frames.push(json!({"candidates": [{"finishReason": "STOP"}]}));
        }
    }
    frames
}

fn chunks() -> impl Strategy<Value = Vec<String>> {
    prop::collection::vec(r#"[a-c"\\{}<é🌍]{0,5}"#, 0..6)
}

proptest! {
    #![proptest_config(crate::seeded(512))]
    #[test]
    fn any_chunking_gives_the_whole_reply(wire in select(&WIRES[..]), chunks in chunks(), length in 1_usize..9) {
        let (reply, shown) = decode(wire, &frames(wire, &chunks, length)).unwrap();
        prop_assert_eq!(reply.message.text(), chunks.concat());
        // What may yet become a `<think>` tag is held back.
        prop_assert!(shown == chunks.concat() || chunks.concat() == "<");
        let calls: Vec<_> = reply.message.calls().map(|call| (&*call.name, call.arguments.to_value())).collect();
        prop_assert_eq!(calls, [("note", json!({"chunks": chunks}))]);
    }

    #[test]
    fn a_stream_that_is_cut_anywhere_is_tried_again(wire in select(&WIRES[..]), chunks in chunks(), cut: Index) {
        let frames = frames(wire, &chunks, 4);
        prop_assert!(decode(wire, &frames[..cut.index(frames.len())]).unwrap_err().is_retryable());
    }

    #[test]
    fn damaged_frames_give_a_reply_or_a_reason(wire in select(&WIRES[..]), chunks in chunks(), harm: [(Index, Index); 3]) {
        let mut frames = Value::from(frames(wire, &chunks, 4));
        for (location, value) in &harm {
            crate::damage(&mut frames, location, value);
        }
        let failure = decode(wire, frames.as_array().unwrap()).err();
        prop_assert!(failure.is_none_or(|failure| !failure.message.is_empty()));
    }
}
