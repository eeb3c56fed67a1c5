//! The fuzz targets that need this layer's private parts. `crate::fuzz` describes them all.

use super::name;
use super::test_support::{decoder_for, settings};
use super::wire::Flow;

/// A model string, such as `sonnet?reasoning=high`.
pub fn model_string(bytes: &[u8]) -> bool {
    match name::parse(&String::from_utf8_lossy(bytes), &settings()) {
        Ok(_) => true,
        Err(diagnostic) => {
            assert!(!diagnostic.to_string().is_empty());
            false
        }
    }
}

/// A streamed reply, with one event's data on each line, for every API's decoder. Nothing is sent.
pub fn model_stream(bytes: &[u8]) -> bool {
    let events = String::from_utf8_lossy(bytes);
    let providers = ["anthropic", "generic", "responses", "google"];
    providers.map(|provider| decodes(provider, &events)).contains(&true)
}

fn decodes(provider: &str, events: &str) -> bool {
    let mut decoder = decoder_for(provider);
    for data in events.lines() {
        match decoder.feed(data, &mut |_| {}) {
            Ok(Flow::Progress | Flow::KeepAlive) => {}
            Ok(Flow::End) => break,
            Err(_) => return false,
        }
    }
    decoder.finish().is_ok()
}
