//! Models that need no network, for trying cards out and for tests of them.
//!
//! Both work from the conversation alone, so they behave the same after a resume.

use std::sync::Arc;

use super::{ErrorKind, ModelError};
use crate::message::{Arguments, Message, Part, Role, ToolCall};

#[derive(Clone, Copy, Debug)]
pub enum Script {
    /// Echoes what it is sent.
    Passthrough,
    /// Answers with the assistant turns of the conversation that it was given, in order.
    Playback,
}

impl Script {
    pub fn named(name: &str) -> Option<Self> {
        let name = name.strip_prefix("fast-agent.").unwrap_or(name);
        [Self::Passthrough, Self::Playback].into_iter().find(|script| script.name() == name)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Passthrough => "passthrough",
            Self::Playback => "playback",
        }
    }

    pub fn answer(self, messages: &[Arc<Message>]) -> Result<Vec<Part>, ModelError> {
        match self {
            Self::Passthrough => Ok(vec![passthrough(messages)]),
            Self::Playback => playback(messages),
        }
    }
}

fn passthrough(messages: &[Arc<Message>]) -> Part {
    let unanswered = messages
        .iter()
        .rposition(|message| message.role == Role::Assistant)
        .map_or(0, |last| last + 1);
    let latest = &messages[unanswered..];
    if latest.last().is_some_and(|last| !last.starts_turn()) {
        let results = latest.iter().flat_map(|message| message.results());
        return Part::text(
            results.map(|result| result.output.text.as_str()).collect::<Vec<_>>().join(" "),
        );
    }
    let texts: Vec<_> = latest
        .iter()
        .filter(|message| message.starts_turn())
        .map(|message| message.text())
        .collect();
    if let Some(call) =
        texts.last().and_then(|text| text.strip_prefix("***CALL_TOOL")).map(str::trim)
    {
        let (name, arguments) = call.split_once(char::is_whitespace).unwrap_or((call, ""));
        let (id, arguments) = (String::new(), Arguments::parse(arguments));
        return Part::ToolCall(ToolCall {
            id,
            name: name.into(),
            arguments,
            echo: Default::default(),
        });
    }
    let said = messages.iter().rev().filter(|message| message.role == Role::User);
    let mut fixed = said.filter_map(|message| {
        Some(message.text().strip_prefix("***FIXED_RESPONSE")?.trim().to_owned())
    });
    Part::text(fixed.next().unwrap_or_else(|| texts.join("\n")))
}

fn playback(messages: &[Arc<Message>]) -> Result<Vec<Part>, ModelError> {
    let replies = messages.iter().filter(|message| message.role == Role::Assistant);
    let (played, script): (Vec<_>, Vec<_>) =
        replies.partition(|reply| reply.origin.as_deref() == Some("playback"));
    script.get(played.len()).map(|reply| reply.parts.clone()).ok_or_else(|| {
        let message = format!(
            "it has no scripted answer left ({} given); add more to the card's `messages`",
            script.len()
        );
        ModelError::new(ErrorKind::Rejected, message)
    })
}
