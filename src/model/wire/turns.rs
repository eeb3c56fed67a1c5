//! History, repaired into the strictly alternating turns that every API accepts.
//!
//! The repair of a message never depends on later turns, so each request extends the one before
//! it and prompt caches hit.

use std::borrow::Cow;
use std::collections::HashSet;
use std::sync::{Arc, LazyLock};

use serde_json::Value;

use super::unreadable_media;
use crate::message::{Arguments, Media, MediaKind, Message, Part, Role, ToolCall, ToolOutput};

/// All that one side said before the other spoke.
#[derive(Debug)]
pub enum WireTurn<'a> {
    /// One result for each call of the turn before, in the calls' order; then what the user said.
    User {
        results: Vec<ToolResultPart<'a>>,
        content: Vec<Content<'a>>,
    },
    Assistant(Vec<AssistantPart<'a>>),
}

/// A piece of what the user said.
#[derive(Debug)]
pub enum Content<'a> {
    Text(Cow<'a, str>),
    Media(&'a Media),
}

/// A piece of an earlier reply.
///
/// An *echo* is data that the provider sent with a part and wants back, such as the signature of
/// its reasoning. It is null unless the part is going back to the model that wrote it.
#[derive(Debug)]
pub enum AssistantPart<'a> {
    Text {
        text: &'a str,
        echo: &'a Value,
    },
    Reasoning {
        text: &'a str,
        echo: &'a Value,
    },
    Call {
        id: Cow<'a, str>,
        name: &'a str,
        arguments: &'a Arguments,
        echo: &'a Value,
    },
    /// A block that only its provider understands, such as a web search that it ran.
    Native(&'a Value),
}

/// A tool's output, with the call that it answers.
#[derive(Debug)]
pub struct ToolResultPart<'a> {
    pub id: Cow<'a, str>,
    pub name: &'a str,
    /// The call's echo.
    pub echo: &'a Value,
    /// Never blank.
    pub text: Cow<'a, str>,
    pub media: Vec<&'a Media>,
    pub is_error: bool,
}

impl<'a> WireTurn<'a> {
    /// Nothing, for the user's turn.
    pub fn assistant_parts(&self) -> &[AssistantPart<'a>] {
        match self {
            Self::Assistant(parts) => parts,
            Self::User { .. } => &[],
        }
    }
}

impl AssistantPart<'_> {
    pub fn is_call(&self) -> bool {
        matches!(self, Self::Call { .. })
    }

    pub fn is_reasoning(&self) -> bool {
        matches!(self, Self::Reasoning { .. })
    }
}

impl ToolResultPart<'_> {
    /// For APIs that have no error flag.
    pub fn flagged_text(&self) -> Cow<'_, str> {
        if self.is_error {
            format!("Error: {}", self.text).into()
        } else {
            self.text.as_ref().into()
        }
    }
}

/// Whether media of this kind, in the message at this position, can be sent.
type Accepts<'a> = &'a dyn Fn(usize, MediaKind) -> bool;

/// Turns `messages` into turns. Only the replies of the model `origin` keep their echoes, and only
/// from the position `echoes_from` on.
pub fn repair<'a>(
    messages: &'a [Arc<Message>],
    origin: Option<&str>,
    echoes_from: usize,
    accepts: Accepts,
) -> Vec<WireTurn<'a>> {
    let mut turns = Vec::new();
    let mut used_ids = HashSet::new();
    for (position, message) in messages.iter().enumerate() {
        if message.role == Role::User {
            let content = message.parts.iter().filter_map(|part| content(part, position, accepts));
            add_user(&mut turns, Vec::new(), content.collect());
            continue;
        }
        let origin = origin.filter(|_| position >= echoes_from);
        let (parts, results) = repair_reply(messages, position, origin, &mut used_ids, accepts);
        if parts.is_empty() {
            continue;
        }
        if parts.iter().any(AssistantPart::is_reasoning) {
            for reminder in &message.sent.reminders {
                remind(&mut turns, reminder);
            }
        }
        match turns.last_mut() {
            Some(WireTurn::Assistant(earlier)) => earlier.extend(parts),
            _ => turns.push(WireTurn::Assistant(parts)),
        }
        add_user(&mut turns, results, Vec::new());
    }
    // An earlier step may have answered nothing, and the model must still be asked something.
    let awaits_reply = messages.last().is_none_or(|last| last.role == Role::User);
    if awaits_reply && !matches!(turns.last(), Some(WireTurn::User { .. })) {
        add_user(&mut turns, Vec::new(), vec![Content::Text("(empty message)".into())]);
    }
    turns
}

/// What can be sent of the reply at `position`, and a result for each of its calls.
fn repair_reply<'a>(
    messages: &'a [Arc<Message>],
    position: usize,
    origin: Option<&str>,
    used_ids: &mut HashSet<Cow<'a, str>>,
    accepts: Accepts,
) -> (Vec<AssistantPart<'a>>, Vec<ToolResultPart<'a>>) {
    let message = &messages[position];
    let is_own = origin.is_some() && message.origin.as_deref() == origin;
    let echo_if_own = |echo: &'a Value| if is_own { echo } else { &Value::Null };
    let mut parts = Vec::new();
    let mut results = Vec::new();
    for (index, part) in message.parts.iter().enumerate() {
        match part {
            Part::Text { text, echo } if !text.trim().is_empty() => {
                parts.push(AssistantPart::Text { text, echo: echo_if_own(echo) })
            }
            Part::Reasoning { text, echo } if is_own && !echo.is_null() => {
                parts.push(AssistantPart::Reasoning { text, echo })
            }
            Part::Native { echo } if is_own => parts.push(AssistantPart::Native(echo)),
            Part::ToolCall(call) => {
                let mut id = Cow::from(&call.id);
                if !(is_own || is_portable(&id)) || used_ids.contains(&id) {
                    id = format!("fa_{position}_{index}").into();
                }
                // Compaction moves messages, so an earlier call may be named for this position.
                while !used_ids.insert(id.clone()) {
                    id.to_mut().push('_');
                }
                let name = legal_name(&call.name);
                let echo = echo_if_own(&call.echo);
                let output = find_output(call, messages, position);
                results.push(tool_result_part(id.clone(), name, echo, output, accepts));
                parts.push(AssistantPart::Call { id, name, arguments: &call.arguments, echo });
            }
            _ => {}
        }
    }
    // Reasoning that led to nothing is refused by every API.
    while parts.last().is_some_and(AssistantPart::is_reasoning) {
        parts.pop();
    }
    // Some APIs take no text between a call and its result, though others write it there.
    if !is_own {
        parts.sort_by_key(AssistantPart::is_call);
    }
    (parts, results)
}

/// Ends the request with a note from fa. After tool calls it goes inside the last result, because
/// some APIs refuse a user's message straight after one.
pub fn remind(turns: &mut [WireTurn], reminder: &str) {
    // A paused reply must go back as it is.
    let Some(WireTurn::User { results, content }) = turns.last_mut() else { return };
    let reminder = format!("[Note from the agent runner: {}]", reminder.trim());
    match results.last_mut() {
        Some(last) if content.is_empty() => last.text.to_mut().extend(["\n\n", &reminder]),
        _ => content.push(Content::Text(reminder.into())),
    }
}

fn add_user<'a>(
    turns: &mut Vec<WireTurn<'a>>,
    results: Vec<ToolResultPart<'a>>,
    content: Vec<Content<'a>>,
) {
    match turns.last_mut() {
        Some(WireTurn::User { content: earlier, .. }) => earlier.extend(content),
        _ if results.is_empty() && content.is_empty() => {}
        _ => turns.push(WireTurn::User { results, content }),
    }
}

fn content<'a>(part: &'a Part, position: usize, accepts: Accepts) -> Option<Content<'a>> {
    match part {
        Part::Text { text, .. } if !text.trim().is_empty() => Some(Content::Text(text.into())),
        Part::Media(media) if accepts(position, media.kind()) => Some(Content::Media(media)),
        Part::Media(media) => Some(Content::Text(unreadable_media::in_message(media).into())),
        _ => None,
    }
}

/// The output of a call made at `position`, and the position of the message that holds it.
fn find_output<'a>(
    call: &ToolCall,
    messages: &'a [Arc<Message>],
    position: usize,
) -> (usize, &'a ToolOutput) {
    static INTERRUPTED: LazyLock<ToolOutput> = LazyLock::new(ToolOutput::interrupted);
    let later = messages.iter().enumerate().skip(position + 1);
    let mut results = later
        .take_while(|(_, message)| message.role == Role::User)
        .flat_map(|(at, message)| message.results().map(move |result| (at, result)));
    let found = results.find(|(_, result)| result.call_id == call.id);
    match found {
        Some((at, result)) => (at, &result.output),
        None => (position, &INTERRUPTED),
    }
}

fn tool_result_part<'a>(
    id: Cow<'a, str>,
    name: &'a str,
    echo: &'a Value,
    (position, output): (usize, &'a ToolOutput),
    accepts: Accepts,
) -> ToolResultPart<'a> {
    let (media, refused): (Vec<_>, Vec<_>) =
        output.media.iter().partition(|media| accepts(position, media.kind()));
    let mut text = Cow::from(&output.text);
    for item in refused {
        text.to_mut().extend(["\n", &unreadable_media::in_result(item)]);
    }
    if text.trim().is_empty() {
        text = if media.is_empty() { "(no output)" } else { "(see the attached content)" }.into();
    }
    ToolResultPart { id, name, echo, text, media, is_error: output.is_error }
}

fn is_plain(text: &str, longest: usize) -> bool {
    (1..=longest).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte))
}

/// Whether every API takes this as a call's id. OpenAI's limit is the shortest.
fn is_portable(id: &str) -> bool {
    is_plain(id, 40)
}

/// A model may invent a name that its own API then refuses in history.
fn legal_name(name: &str) -> &str {
    if is_plain(name, 64) { name } else { "unknown_tool" }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn call(id: &str) -> Part {
        Part::ToolCall(ToolCall {
            id: id.into(),
            name: "t".into(),
            arguments: Arguments::parse(""),
            echo: Value::Null,
        })
    }

    #[test]
    fn every_call_gets_one_result_in_order_and_strays_are_dropped() {
        let history = [
            Message::user("go"),
            Message::new(Role::Assistant, vec![call("functions.t:0"), call("b")]),
            Message::tool_result("b", ToolOutput::ok("second")),
            Message::tool_result("stray", ToolOutput::ok("x")),
            Message::assistant(" "),
            Message::user("again"),
        ]
        .map(Arc::new);
        let turns = repair(&history, None, 0, &|_, _| true);
        let [_, WireTurn::Assistant(_), WireTurn::User { results, content }] = &turns[..] else {
            panic!("{turns:?}")
        };
        assert_eq!(results.iter().map(|result| &*result.id).collect::<Vec<_>>(), ["fa_1_0", "b"]);
        assert!(
            results[0].text.contains("interrupted")
                && results[1].text == "second"
                && content.len() == 1
        );
    }

    #[test]
    fn a_repeated_id_is_replaced_by_one_that_is_free() {
        let calling = || Message::new(Role::Assistant, vec![call("fa_2_0")]);
        let history = [calling(), Message::user("go on"), calling()].map(Arc::new);
        let turns = repair(&history, None, 0, &|_, _| true);
        let ids = turns.iter().flat_map(WireTurn::assistant_parts).filter_map(|part| match part {
            AssistantPart::Call { id, .. } => Some(&**id),
            _ => None,
        });
        assert_eq!(ids.collect::<Vec<_>>(), ["fa_2_0", "fa_2_0_"]);
    }

    #[test]
    fn reasoning_that_ends_a_turn_is_dropped_and_foreign_text_precedes_its_calls() {
        let thought = Part::Reasoning { text: "hm".into(), echo: "signed".into() };
        let reply = Message::new(Role::Assistant, vec![call("a"), Part::text("so"), thought]);
        let history = [Arc::new(Message { origin: Some("a.m".into()), ..reply })];
        let own = repair(&history, Some("a.m"), 0, &|_, _| true);
        assert!(matches!(
            own[0].assistant_parts(),
            [AssistantPart::Call { .. }, AssistantPart::Text { .. }]
        ));
        let foreign = repair(&history, None, 0, &|_, _| true);
        assert!(matches!(
            foreign[0].assistant_parts(),
            [AssistantPart::Text { .. }, AssistantPart::Call { .. }]
        ));
    }

    #[test]
    fn reasoning_goes_back_only_to_its_origin() {
        let parts =
            vec![Part::Reasoning { text: "hm".into(), echo: "signed".into() }, Part::text("so")];
        let history = [Arc::new(Message {
            origin: Some("a.m".into()),
            ..Message::new(Role::Assistant, parts)
        })];
        let parts_for = |origin: &str| match &repair(&history, Some(origin), 0, &|_, _| true)[..] {
            [WireTurn::Assistant(parts)] => parts.len(),
            other => panic!("{other:?}"),
        };
        assert_eq!((parts_for("a.m"), parts_for("b.m")), (2, 1));
    }
}
