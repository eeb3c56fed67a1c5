//! A prompt: the part of a model request that stays the same while the history grows.

use std::borrow::Cow;
use std::sync::{Arc, OnceLock};

use serde_json::json;

use super::hooks;
use crate::environment::hosted::HostedServer;
use crate::environment::params::Params;
use crate::message::{Message, ToolSpec};
use crate::model::billing::message_tokens;
use crate::model::{EncodedHistory, Model, ModelRequest};
use crate::runtime::instruction::Instruction;
use crate::runtime::output_schema::OutputSchema;
use crate::runtime::prepare::PreparedAgent;
use crate::session::record::Fingerprint;
use crate::session::{Digest, History, Session};

/// All of a request but its history. One serves every round of a turn.
pub struct Prompt {
    /// The model, then its fallbacks.
    pub(super) models: Vec<Arc<Model>>,
    system: String,
    /// The card's own `messages`, which come before the history.
    preamble: Vec<Arc<Message>>,
    tools: Vec<ToolSpec>,
    pub(super) hosted: Vec<HostedServer>,
    output_schema: Option<OutputSchema>,
    pub(super) params: Params,
    /// The reply is for fa, not for the reader.
    pub(super) aside: bool,
    /// Its `input` and `last` do not cover the history yet.
    pub(super) fingerprint: Fingerprint,
    /// A note from fa for the next request. It is in neither the history nor the fingerprint, so a
    /// recording that was made without it still fits.
    pub reminder: Option<String>,
    /// A later request may begin with all of this one, which is then worth caching whole.
    pub is_sent_again: bool,
    /// The run goes on from a reply that is cut at the token limit, so a resume must reuse it.
    pub accepts_truncated_reply: bool,
    /// A running tool waits for the reply, so the call cannot wait for a provider's batch.
    pub is_for_a_tool: bool,
    prefix_digest: OnceLock<Digest>,
    encoded: EncodedHistory,
}

impl Prompt {
    /// For the calls of an agent's turn.
    pub fn for_turn(
        session: &Session,
        prepared: &PreparedAgent,
        system: String,
        tools: Vec<ToolSpec>,
        output_schema: Option<&OutputSchema>,
    ) -> Self {
        // fa's own schemas follow from the cards, and may be reworded between releases.
        let own_schema = output_schema
            .filter(|wanted| !wanted.is_decision)
            .map(|wanted| format!("\nschema: {}", wanted.schema))
            .unwrap_or_default();
        let setup = prepared.setup() + &own_schema;
        let mut fingerprint = fingerprint(session, &prepared.instruction, &setup, &system, &tools);
        fingerprint.input = fingerprint.input.then(&prepared.card.name).then(own_schema);
        Self {
            models: prepared.models().cloned().collect(),
            preamble: prepared.agent.messages.clone(),
            output_schema: output_schema.cloned(),
            params: prepared.agent.params.clone(),
            aside: output_schema.is_some_and(|wanted| wanted.is_decision),
            system,
            tools,
            hosted: prepared.hosted.clone(),
            fingerprint,
            reminder: None,
            is_sent_again: true,
            accepts_truncated_reply: false,
            is_for_a_tool: false,
            prefix_digest: OnceLock::new(),
            encoded: EncodedHistory::default(),
        }
    }

    /// For a call with no tools that is not part of the agent's conversation.
    pub fn aside(session: &Session, models: Vec<Arc<Model>>, system: &str, params: Params) -> Self {
        let fingerprint = fingerprint(session, &Instruction::plain(system), "", system, &[]);
        Self {
            models,
            system: system.into(),
            preamble: Vec::new(),
            tools: Vec::new(),
            hosted: Vec::new(),
            output_schema: None,
            params,
            aside: true,
            fingerprint,
            reminder: None,
            is_sent_again: false,
            accepts_truncated_reply: false,
            is_for_a_tool: false,
            prefix_digest: OnceLock::new(),
            encoded: EncodedHistory::default(),
        }
    }

    /// The digest by which a resume finds the call that sends `history` with this prompt.
    pub(super) fn input_digest(&self, history: &History) -> Digest {
        self.fingerprint.input.then(history.digest().bytes())
    }

    /// Identifies all that is sent before the history.
    pub(super) fn prefix_digest(&self) -> Digest {
        *self.prefix_digest.get_or_init(|| {
            let schema = self.output_schema.as_ref().map(|wanted| &wanted.schema);
            let digest = self.fingerprint.system.then(self.fingerprint.tools.bytes());
            digest.then(json!([schema, self.preamble]).to_string())
        })
    }

    /// An estimate of the length of all that is sent before the history.
    pub(super) fn prefix_tokens(&self, session: &Session) -> u64 {
        let preamble: u64 = self.preamble.iter().map(|message| message_tokens(message)).sum();
        let texts = [self.fingerprint.system, self.fingerprint.tools];
        preamble + session.read(|state| texts.iter().map(|id| state.tokens_in(*id)).sum::<u64>())
    }

    /// Whether `answer` has the shape that was asked for.
    pub(super) fn accepts(&self, answer: &str) -> bool {
        self.output_schema.as_ref().is_none_or(|wanted| wanted.extract(answer).is_ok())
    }

    /// The messages to send: the card's own, and then the history, with any input from a hook.
    pub(super) fn messages<'a>(
        &self,
        history: &'a History,
        replaced_input: Option<&str>,
    ) -> Cow<'a, [Arc<Message>]> {
        match replaced_input {
            None if self.preamble.is_empty() => history.messages().into(),
            None => [&self.preamble, history.messages()].concat().into(),
            Some(input) => {
                let entries = hooks::with_input(history, input).into_iter();
                self.preamble.iter().cloned().chain(entries.map(|entry| entry.message)).collect()
            }
        }
    }

    pub(super) fn request<'a>(&'a self, messages: &'a [Arc<Message>]) -> ModelRequest<'a> {
        let Self { system, tools, output_schema, params, reminder, .. } = self;
        ModelRequest {
            system,
            messages,
            tools,
            hosted: &self.hosted,
            schema: output_schema.as_ref().map(|wanted| &*wanted.schema),
            params,
            reminder: reminder.as_deref(),
            is_sent_again: self.is_sent_again,
            encoded: &self.encoded,
        }
    }
}

fn fingerprint(
    session: &Session,
    instruction: &Instruction,
    setup: &str,
    system: &str,
    tools: &[ToolSpec],
) -> Fingerprint {
    Fingerprint {
        input: instruction.key,
        instruction: session.store_text(&instruction.stable),
        setup: session.store_text(setup),
        last: None,
        system: session.store_text(system),
        tools: session.store_text(&json!(tools).to_string()),
    }
}
