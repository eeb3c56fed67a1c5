//! What the stream decoders of all APIs have in common.

use std::borrow::Cow;

use serde::Deserialize;
use serde_json::Value;

use super::json::text_of;
use crate::message::Part;
use crate::model::billing::Received;
use crate::model::{ModelError, ModelReply, Sink};

/// Separates two passages of one reply. As a part of its own it is blank, and so is never sent back.
pub const PARAGRAPH: &str = "\n\n";

/// What an event means for the reading of its stream.
pub enum Flow {
    Progress,
    /// A ping, which does not put off the idle timeout.
    KeepAlive,
    End,
}

/// Assembles a reply from the events of one stream.
pub trait Decoder: Send {
    /// Takes the data of one server-sent event.
    fn feed(&mut self, data: &str, sink: Sink) -> Result<Flow, ModelError>;

    /// How much of the reply has arrived.
    fn received(&self) -> Received;

    /// Fails unless the provider said that the reply was over.
    fn finish(self: Box<Self>) -> Result<ModelReply, ModelError>;
}

/// Parses a frame: the JSON data of one event.
pub fn parse_frame<'a, T: Deserialize<'a>>(data: &'a str) -> Result<T, ModelError> {
    serde_json::from_str(data).map_err(|error| {
        ModelError::transient(format!("a stream event could not be read: {error}"))
    })
}

/// A call's arguments come as JSON text from some servers, and as an object from others.
pub fn arguments_text(arguments: &Value) -> Cow<'_, str> {
    match arguments {
        Value::String(text) => text.into(),
        Value::Null => "".into(),
        whole => whole.to_string().into(),
    }
}

/// A count of tokens, or 0 if the server left it out.
pub fn tokens(value: &Value) -> u64 {
    value.as_u64().unwrap_or(0)
}

/// The dollars that OpenRouter or xAI says a request cost.
pub fn reported_cost(usage: &Value) -> Option<f64> {
    const TICKS_PER_DOLLAR: f64 = 1e10;
    if let Some(ticks) = usage["cost_in_usd_ticks"].as_f64() {
        // A reseller of xAI's models leaves it at zero.
        return (ticks > 0.0).then_some(ticks / TICKS_PER_DOLLAR);
    }
    let mut cost = usage["cost"].as_f64()?;
    // With the user's own key, `cost` is only OpenRouter's fee.
    if usage["is_byok"] == true {
        cost += usage["cost_details"]["upstream_inference_cost"].as_f64()?;
    }
    Some(cost)
}

/// Adds a cited page, once.
pub fn cite(sources: &mut Vec<Part>, title: &Value, url: &Value) {
    let source = Part::Source { title: text_of(title), url: text_of(url) };
    if url.is_string() && !sources.contains(&source) {
        sources.push(source);
    }
}
