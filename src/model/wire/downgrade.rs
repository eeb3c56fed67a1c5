//! Downgrades a request: leaves out the part that its provider refused, so that it can be retried.
//!
//! Without this, one stale signature, odd tool or oversized picture would fail every later request
//! of its conversation. Each downgrade removes something, so they cannot go on for ever.
//!
//! Only a reply shows that what was left out was to blame, so it is remembered then: with the model
//! if it concerns every conversation, and in the reply if it concerns this one's history.

use std::num::NonZeroUsize;

use super::{Call, optional};
use crate::Locked;
use crate::message::{MediaKind, Message, Role, media_text};
use crate::model::provider::Api;
use crate::model::{Delta, ErrorKind, ModelError, Sink};

const ABOUT_THE_ANSWERS_SCHEMA: &[&str] = &[
    "response_format",
    "output_config.format",
    "text.format",
    "outputconfig",
    "json_schema",
    "response_schema",
    "response mime type",
    "structured output",
    "compiled grammar",
    "schema is too complex",
    "optional parameters",
    "union types",
];

const EARLIER_MEDIA: &str = "the conversation's earlier images and documents";

impl Call<'_> {
    /// Leaves out what `error` objects to. False if there is nothing more to give up.
    pub fn downgrade(&mut self, error: &ModelError, sink: Sink) -> bool {
        // The other API takes the request whole.
        if self.remote.on_responses.is_some() && error.asks_for_responses() {
            return false;
        }
        let error_text = error.message.to_lowercase();
        let is_downgraded = match error.kind {
            ErrorKind::BadSignature => {
                self.drop_tool(error, sink)
                    || self.drop_echoes(error, sink)
                    || self.drop_setting(&error_text, error, sink)
            }
            ErrorKind::Rejected | ErrorKind::NotFound => {
                self.drop_tool(error, sink)
                    || self.drop_setting(&error_text, error, sink)
                    || self.send_pdfs_as_text(sink)
            }
            // A tool's or a model's name may be what made it look like that.
            ErrorKind::UnreadableMedia => {
                self.drop_tool(error, sink)
                    || self.drop_setting(&error_text, error, sink)
                    || self.send_pdfs_as_text(sink)
                    || self.drop_media(self.start_of_newer_media(), error, sink)
            }
            ErrorKind::TooLarge => self.drop_media(self.start_of_half_the_media(), error, sink),
            ErrorKind::ContextOverflow => self.drop_own_limit(&error_text),
            ErrorKind::BadRoleOrder if !self.refused.user_after_result => {
                self.refused.user_after_result = true;
                true
            }
            _ => false,
        };
        if is_downgraded {
            self.is_downgraded = true;
            self.repair_history();
        }
        is_downgraded
    }

    /// Notes what had to be left out to get `reply`, so that later requests do without it at once.
    pub fn remember_downgrades(&self, reply: &mut Message) {
        if self.is_downgraded {
            self.remote.learned.refused.locked().merge(self.refused.clone());
            let length = self.request.messages.len();
            reply.sent.echoes = (self.echoes_from > 0).then(|| length - self.echoes_from);
            reply.sent.media = (self.media_from > 0).then(|| length - self.media_from);
        }
    }

    fn drop_tool(&mut self, error: &ModelError, sink: Sink) -> bool {
        let Some(index) = self.blamed_tool(&error.message) else { return false };
        let tool = self.tools.remove(index);
        self.refused.tools.push(tool.clone());
        self.warn_of_omission(&format!("the tool `{}`", tool.name), error, sink);
        true
    }

    /// A signature may be bound to all that came before it, such as the instruction. Reasoning that
    /// is written from now on is bound to the history as it is now sent, and so stays good.
    fn drop_echoes(&mut self, error: &ModelError, sink: Sink) -> bool {
        if !self.has_echoes() {
            return false;
        }
        self.echoes_from = self.request.messages.len();
        self.refused.echoes |= optional::says_unsupported(&error.message.to_lowercase());
        self.warn_of_omission("its earlier reasoning", error, sink);
        true
    }

    fn drop_setting(&mut self, error_text: &str, error: &ModelError, sink: Sink) -> bool {
        let says = |words: &[&str]| words.iter().any(|word| error_text.contains(word));
        if self.may_ask_for_summary && says(&["reasoning summaries", "reasoning.summary"]) {
            self.may_ask_for_summary = false;
            self.refused.reasoning_summary = true;
            return true;
        }
        // The instruction then spells it out, and the answer is checked against it as ever.
        if let Some(schema) = self.schema.take_if(|_| says(ABOUT_THE_ANSWERS_SCHEMA)) {
            self.refused.schemas.push(schema.clone());
            return true;
        }
        // A property of a tool's schema may have the name of a setting.
        if says(&["for function '", "input_schema", "function_declarations["]) {
            return false;
        }
        let Some(field) = self.blamed_field(error_text) else { return false };
        let api = self.remote.provider.api;
        if field.is_output_limit() && api == Api::Messages {
            return self.lower_limit(error_text, error, sink);
        }
        let may_rename =
            field.is_output_limit() && api == Api::Chat && !self.refused.limit_field_name;
        if may_rename && optional::says_unsupported(error_text) {
            self.refused.limit_field_name = true;
            return true;
        }
        self.refused.fields.push(field.name);
        self.warn_of_omission(&format!("`{}`", field.name), error, sink);
        true
    }

    /// Anthropic's API needs a limit, and says `max_tokens: 128000 > 64000, which is the maximum`.
    fn lower_limit(&mut self, error_text: &str, error: &ModelError, sink: Sink) -> bool {
        let Some((_, rest)) = error_text.split_once("> ") else { return false };
        let digits = rest.split(|letter: char| !letter.is_ascii_digit()).next().unwrap_or_default();
        let Ok(most) = digits.parse::<NonZeroUsize>() else { return false };
        if self.refused.max_tokens_above.is_some_and(|known| known <= most.get()) {
            return false;
        }
        self.refused.max_tokens_above = Some(most.get());
        self.params.max_tokens = Some(most);
        let warning = format!("{} is asked for at most {most} tokens: {error}", self.model.id);
        self.warn_once("a lower limit", &warning, sink);
        true
    }

    /// Some servers refuse a prompt that leaves less room than the output limit. If the user set
    /// none, they can use whatever room there is.
    fn drop_own_limit(&mut self, error_text: &str) -> bool {
        let users_limit = self.request.params.max_tokens.or(self.model.params.max_tokens);
        if users_limit.is_some() || self.remote.provider.api == Api::Messages {
            return false;
        }
        match self.blamed_field(error_text) {
            Some(field) if field.is_output_limit() => {
                self.refused.fields.push(field.name);
                true
            }
            _ => false,
        }
    }

    /// An unlisted model was given the benefit of the doubt. Servers that take no files refuse
    /// them in too many ways to tell by the message.
    fn send_pdfs_as_text(&mut self, sink: Sink) -> bool {
        if !self.model.info.provider.is_empty() || !self.accepts(MediaKind::Pdf) {
            return false;
        }
        let messages = self.request.messages.get(self.media_from..).unwrap_or_default();
        let media = messages.iter().flat_map(|message| message.all_media());
        let pdfs: Vec<_> = media.filter(|media| media.kind() == MediaKind::Pdf).collect();
        let has_text = |pdf| media_text::of(pdf).is_some_and(|text| text.is_ok());
        if pdfs.is_empty() || !pdfs.into_iter().all(has_text) {
            return false;
        }
        self.refused.pdfs = true;
        self.warn_of_unreadable_media(sink);
        true
    }

    fn drop_media(&mut self, from: Option<usize>, error: &ModelError, sink: Sink) -> bool {
        let Some(from) = from else { return false };
        self.media_from = from;
        self.warn_of_omission(EARLIER_MEDIA, error, sink);
        true
    }

    /// The user is told again in each process that goes on with such a conversation.
    pub(super) fn warn_of_media_given_up(&self, sink: Sink) {
        if self.media_bytes(0..self.media_from) > 0 {
            let model = &self.model.id;
            let warning = format!("{model} is asked without {EARLIER_MEDIA}, which it has refused");
            self.warn_once(EARLIER_MEDIA, &warning, sink);
        }
    }

    fn warn_of_omission(&self, omitted: &str, error: &ModelError, sink: Sink) {
        let warning = format!("{} is asked without {omitted}: {error}", self.model.id);
        self.warn_once(omitted, &warning, sink);
    }

    /// Gives one warning on a topic for each model.
    pub(super) fn warn_once(&self, topic: &str, warning: &str, sink: Sink) {
        let is_new = self.remote.learned.reported.locked().insert(topic.into());
        if is_new {
            sink(Delta::Warning(warning));
        }
    }

    fn blamed_field(&self, error_text: &str) -> Option<&'static optional::Field> {
        optional::blamed(error_text, &mut super::prepare(self).body)
    }

    /// The tool whose schema `error_text` is about. If every tool is refused, the fault lies
    /// elsewhere, so the last is kept.
    fn blamed_tool(&self, error_text: &str) -> Option<usize> {
        let is_about_a_schema = error_text.contains("schema") || error_text.contains("parameters");
        if self.tools.len() < 2 || !is_about_a_schema {
            return None;
        }
        let between =
            |lead: &str, end: char| Some(error_text.split_once(lead)?.1.split_once(end)?.0);
        if let Some(name) = between("for function '", '\'') {
            return self.tools.iter().position(|tool| tool.name == name);
        }
        let number = |lead, end| between(lead, end)?.parse().ok();
        let at = number("function_declarations[", ']').or_else(|| number("tools.", '.'));
        at.filter(|at| *at < self.tools.len())
    }

    /// The next position before which media can be left out: first what the model has already
    /// replied to, then the newest results too.
    fn start_of_newer_media(&self) -> Option<usize> {
        let messages = self.request.messages;
        let last_reply = messages.iter().rposition(|message| message.role == Role::Assistant);
        let mut starts = last_reply.into_iter().chain([self.start_of_new_attachments()]);
        starts.find(|from| self.media_bytes(self.media_from..*from) > 0)
    }

    /// The position that leaves out the older half of the media, by size. Less would soon have to
    /// be done again, and each time the prompt cache is lost.
    fn start_of_half_the_media(&self) -> Option<usize> {
        let end = self.start_of_new_attachments();
        let half = self.media_bytes(self.media_from..end).div_ceil(2).max(1);
        let mut left_out = 0;
        let last = (self.media_from..end).find(|position| {
            left_out += self.media_bytes(*position..position + 1);
            left_out >= half
        })?;
        Some(last + 1)
    }

    /// What the user has just attached is never left out.
    fn start_of_new_attachments(&self) -> usize {
        let messages = self.request.messages;
        messages.len() - usize::from(messages.last().is_some_and(|last| last.starts_turn()))
    }

    /// The size of the media that the model could be sent from the messages at these positions.
    fn media_bytes(&self, positions: std::ops::Range<usize>) -> usize {
        let messages = self.request.messages.get(positions).unwrap_or_default();
        let media = messages.iter().flat_map(|message| message.all_media());
        media.filter(|it| self.accepts(it.kind())).map(|it| it.data.len().max(1)).sum()
    }
}
