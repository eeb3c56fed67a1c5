//! A task: what a card is asked. It has messages, and perhaps inputs and an output schema.

use super::output_schema::OutputSchema;
use crate::message::{JsonObject, Media, Message, Part, Role};
use crate::session::{Digest, Entry};

/// The messages that a card is to answer.
#[derive(Clone, Default)]
pub struct Task {
    pub input: Vec<Entry>,
    pub output_schema: Option<OutputSchema>,
    /// Values for the card's `inputs`.
    pub inputs: JsonObject,
}

impl Task {
    pub fn new(text: impl Into<String>) -> Self {
        Self::of([Message::user(text)])
    }

    pub fn of(messages: impl IntoIterator<Item = Message>) -> Self {
        Self { input: messages.into_iter().map(Entry::new).collect(), ..Self::default() }
    }

    pub fn with_output_schema(self, output_schema: Option<OutputSchema>) -> Self {
        Self { output_schema, ..self }
    }

    /// The same input, for a step whose answer is not the final one.
    pub fn without_schema(&self) -> Self {
        Self { input: self.input.clone(), ..Self::default() }
    }

    /// The turns that have their answers, and the messages that have none yet.
    fn split(&self) -> (&[Entry], &[Entry]) {
        let answered = self.input.iter().rposition(|entry| entry.message.role == Role::Assistant);
        self.input.split_at(answered.map_or(0, |last| last + 1))
    }

    /// The messages up to the last reply, in a task that is a whole conversation.
    pub fn earlier_turns(&self) -> impl Iterator<Item = &Message> {
        self.split().0.iter().map(|entry| &*entry.message)
    }

    fn request(&self) -> impl Iterator<Item = &Message> {
        self.split().1.iter().map(|entry| &*entry.message)
    }

    pub fn media(&self) -> impl Iterator<Item = &Media> {
        self.request().flat_map(Message::media)
    }

    /// The text of the messages that have no answer yet.
    pub fn text(&self) -> String {
        self.request().map(Message::text).collect::<Vec<_>>().join("\n\n")
    }

    pub fn with_inputs(self, inputs: JsonObject) -> Self {
        Self { inputs, ..self }
    }

    /// Whether its message has neither words nor attachments.
    pub fn is_blank(&self) -> bool {
        self.media().next().is_none() && self.text().trim().is_empty()
    }

    /// A task with other words and the same attachments.
    pub fn with_text(&self, text: String) -> Self {
        let media = self.media().cloned().map(Part::Media);
        Self::of([Message::new(Role::User, [Part::text(text)].into_iter().chain(media).collect())])
    }

    pub fn digest(&self) -> Digest {
        Digest::default().then_all(self.input.iter().map(|entry| entry.id))
    }
}
