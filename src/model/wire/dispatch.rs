//! Picks the wire format for a call.

use super::turns::WireTurn;
use super::{Call, WireRequest, anthropic, chat, converse, gemini, optional, responses, vertex};
use crate::model::provider::{Api, ProviderQuirk};

/// Builds the HTTP request for `call`, in the format of its provider's API.
pub fn prepare(call: &Call) -> WireRequest {
    prepare_with(call, &call.turns)
}

/// The same, with only these last `turns` in its list of messages.
pub(super) fn prepare_with(call: &Call, turns: &[WireTurn]) -> WireRequest {
    let mut request = match call.remote.provider.api {
        Api::Messages => anthropic::prepare(call, turns),
        Api::Chat => chat::prepare(call, turns),
        Api::Responses => responses::prepare(call, turns),
        Api::Gemini => gemini::prepare(call, turns),
        Api::Converse => converse::prepare(call),
    };
    if call.remote.provider.has(ProviderQuirk::Vertex) {
        vertex::adapt(call, &mut request);
    }
    optional::leave_out(&call.refused, &mut request.body);
    request
}
