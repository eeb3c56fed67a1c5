//! Writes a request's body, encoding each turn of a long conversation only once.
//!
//! A turn has *settled* once it is too far from the end to get a cache marker or a note. Settled
//! turns are kept as JSON text, and spliced in before the recent ones.

use serde::ser::{SerializeMap, SerializeSeq};
use serde::{Serialize, Serializer};
use serde_json::value::{RawValue, to_raw_value};
use serde_json::{Value, json};

use super::dispatch::prepare_with;
use super::turns::{AssistantPart, WireTurn};
use super::{Call, WireRequest, anthropic, chat, gemini, optional, responses};
use crate::model::provider::Api;

/// Markers go on the last two of the user's turns.
const RECENT_TURNS: usize = 6;

/// An API's list of messages: its field, and how turns become its items.
struct MessageList {
    field: &'static str,
    items: fn(&Call, &[WireTurn]) -> Vec<Value>,
}

/// The request for `call`, with its body as bytes.
pub fn encode(call: &Call) -> serde_json::Result<WireRequest<Vec<u8>>> {
    let settled = call.turns.len().saturating_sub(RECENT_TURNS);
    let Some(list) = MessageList::of(call).filter(|_| settled > 0) else {
        return prepare_with(call, &call.turns).with_body(serde_json::to_vec);
    };
    let mut known = call.request.encoded.lock_for(call.request.messages);
    let settings = settings_of(call);
    if known.settings != settings || known.turns > settled {
        known.settings = settings;
        known.turns = 0;
        known.items.clear();
    }
    let mut added = json!({});
    added[list.field] = (list.items)(call, &call.turns[known.turns..settled]).into();
    optional::leave_out(&call.refused, &mut added);
    let items = added[list.field].as_array().into_iter().flatten().map(to_raw_value);
    let items: Vec<_> = items.collect::<Result<_, _>>()?;
    known.items.extend(items);
    known.turns = settled;

    prepare_with(call, &call.turns[settled..]).with_body(|body| {
        serde_json::to_vec(&Body { fields: body, list: list.field, settled: &known.items })
    })
}

impl MessageList {
    /// `None` where a turn's encoding depends on other turns.
    fn of(call: &Call) -> Option<Self> {
        let mut parts = call.turns.iter().flat_map(WireTurn::assistant_parts);
        match call.remote.provider.api {
            // A server tool's call is sent only if some other turn has its result.
            Api::Messages if parts.any(|part| matches!(part, AssistantPart::Native(_))) => None,
            Api::Messages => Some(Self { field: "messages", items: anthropic::messages }),
            Api::Chat => Some(Self { field: "messages", items: chat::messages }),
            Api::Responses => Some(Self { field: "input", items: responses::input }),
            Api::Gemini => Some(Self { field: "contents", items: gemini::all_contents }),
            // Its documents are numbered through the whole conversation.
            Api::Converse => None,
        }
    }
}

/// All that a turn's encoding depends on, besides the turn.
fn settings_of(call: &Call) -> String {
    let Call { model, echoes_from, media_from, refused, .. } = call;
    let provider = call.remote.provider.name;
    let refusals = (&refused.fields, refused.echoes, refused.pdfs, refused.user_after_result);
    format!("{} {provider} {echoes_from} {media_from} {refusals:?}", model.id)
}

/// A body whose `list` lacks its `settled` items.
struct Body<'a> {
    fields: &'a Value,
    list: &'a str,
    settled: &'a [Box<RawValue>],
}

/// A list of messages: the instruction in `own`, then the `settled` items, then the rest of `own`.
struct Spliced<'a> {
    own: &'a [Value],
    settled: &'a [Box<RawValue>],
}

impl Serialize for Body<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        for (key, value) in self.fields.as_object().into_iter().flatten() {
            match value {
                Value::Array(own) if key == self.list => {
                    map.serialize_entry(key, &Spliced { own, settled: self.settled })?;
                }
                _ => map.serialize_entry(key, value)?,
            }
        }
        map.end()
    }
}

impl Serialize for Spliced<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let is_instruction =
            |item: &&Value| item["role"] == "system" || item["role"] == "developer";
        let (instruction, recent) =
            self.own.split_at(self.own.iter().take_while(is_instruction).count());
        let mut list = serializer.serialize_seq(None)?;
        instruction.iter().try_for_each(|item| list.serialize_element(item))?;
        self.settled.iter().try_for_each(|item| list.serialize_element(item))?;
        recent.iter().try_for_each(|item| list.serialize_element(item))?;
        list.end()
    }
}
