//! One module for each API. Each builds a request from a [`Call`] and decodes its stream.

mod anthropic;
mod chat;
mod gemini;
mod responses;
mod schema;
mod turns;

use std::borrow::Cow;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::provider::Api;
use super::{Model, ModelError, Remote, Reply, Request, Sink};
use crate::environment::params::{Effort, Params, Reasoning};
use crate::environment::template;
use crate::message::{Part, ToolSpec};
use turns::{Said, Turn};

pub const ANTHROPIC_VERSION: (&str, &str) = ("anthropic-version", "2023-06-01");

/// A request with its history repaired and its settings settled.
pub struct Call<'a> {
    model: &'a Model,
    remote: &'a Remote,
    system: &'a str,
    turns: Vec<Turn<'a>>,
    tools: &'a [ToolSpec],
    schema: Option<&'a Value>,
    pub params: Params,
}

pub struct Prepared {
    pub route: String,
    pub headers: Vec<(&'static str, String)>,
    pub body: Value,
    pub decoder: Box<dyn Decoder>,
}

pub enum Flow {
    Progress,
    /// A ping, which does not put off the idle timeout.
    KeepAlive,
    End,
}

pub trait Decoder: Send {
    /// Takes the data of one server-sent event.
    fn feed(&mut self, data: &str, sink: Sink) -> Result<Flow, ModelError>;

    /// Fails unless the provider said that the reply was over.
    fn finish(self: Box<Self>) -> Result<Reply, ModelError>;
}

pub fn prepare(call: &Call) -> Prepared {
    match call.remote.provider.api {
        Api::Messages => anthropic::prepare(call),
        Api::Chat => chat::prepare(call),
        Api::Responses => responses::prepare(call),
        Api::Gemini => gemini::prepare(call),
    }
}

impl<'a> Call<'a> {
    /// With `echo` off, the model's own earlier reasoning is left out as if it were another's.
    pub(super) fn new(
        model: &'a Model,
        remote: &'a Remote,
        request: Request<'a>,
        echo: bool,
    ) -> Self {
        let turns =
            turns::repair(request.messages, echo.then_some(&model.id), &|kind| model.accepts(kind));
        let Request { system, tools, schema, params, .. } = request;
        Self { model, remote, system, turns, tools, schema, params: model.effective(params) }
    }

    /// Whether any provider-specific data is being sent back.
    pub fn echoes(&self) -> bool {
        let has_echo = |said: &Said| match said {
            Said::Text { echo, .. }
            | Said::Reasoning { echo, .. }
            | Said::Call { echo, .. }
            | Said::Native(echo) => !echo.is_null(),
        };
        self.turns
            .iter()
            .any(|turn| matches!(turn, Turn::Assistant(parts) if parts.iter().any(has_echo)))
    }

    /// The instruction, with the schema spelt out when the API will not enforce it.
    fn system(&self, enforced: bool) -> Cow<'a, str> {
        match self.schema.filter(|_| !enforced) {
            Some(schema) => {
                let demand = template::fill(
                    include_str!("answer_in_json.md"),
                    &[("schema", &schema.to_string())],
                );
                format!("{}\n\n{demand}", self.system).trim_start().to_owned().into()
            }
            None => self.system.into(),
        }
    }

    /// The reasoning setting as one of the model's effort levels. Off becomes its lowest.
    fn effort(&self) -> Option<Effort> {
        let wanted = match self.params.reasoning? {
            Reasoning::On => return None,
            Reasoning::Off => Effort::Minimal,
            Reasoning::Effort(effort) => effort,
            Reasoning::Budget(..=4096) => Effort::Low,
            Reasoning::Budget(..=16_384) => Effort::Medium,
            Reasoning::Budget(_) => Effort::High,
        };
        Some(self.model.facts.nearest_effort(wanted))
    }

    /// The same for OpenAI's APIs, where many models have a level named `none`.
    fn effort_or_none(&self) -> Option<Value> {
        match self.params.reasoning? {
            Reasoning::Off if self.model.facts.has_effort_none() => Some("none".into()),
            _ => serde_json::to_value(self.effort()?).ok(),
        }
    }

    /// The reasoning setting as a number of tokens, for models that take one.
    fn thinking_budget(&self) -> Option<u64> {
        match self.params.reasoning? {
            Reasoning::On => None,
            Reasoning::Off => Some(0),
            Reasoning::Budget(tokens) => Some(tokens),
            Reasoning::Effort(Effort::Minimal | Effort::Low) => Some(1024),
            Reasoning::Effort(Effort::Medium) => Some(16_000),
            Reasoning::Effort(_) => Some(32_000),
        }
    }
}

/// Sets `object[key]`, unless the value is `None` or an empty list or object.
fn put(object: &mut Value, key: &str, value: impl Serialize) {
    put_value(object, key, serde_json::to_value(value).unwrap_or_default());
}

/// The same for a value that is already JSON, which is then not copied.
fn put_value(object: &mut Value, key: &str, value: impl Into<Value>) {
    let value = value.into();
    let is_empty = value.is_null()
        || value.as_array().is_some_and(Vec::is_empty)
        || value.as_object().is_some_and(|map| map.is_empty());
    if !is_empty {
        object[key] = value;
    }
}

fn parse_frame<'a, T: Deserialize<'a>>(data: &'a str) -> Result<T, ModelError> {
    serde_json::from_str(data).map_err(|error| {
        ModelError::transient(format!("a stream event could not be read: {error}"))
    })
}

fn text_of(value: &Value) -> String {
    value.as_str().unwrap_or_default().into()
}

fn tokens(value: &Value) -> u64 {
    value.as_u64().unwrap_or(0)
}

/// Adds a cited page, once.
fn cite(sources: &mut Vec<Part>, title: &Value, url: &Value) {
    let source = Part::Source { title: text_of(title), url: text_of(url) };
    if url.is_string() && !sources.contains(&source) {
        sources.push(source);
    }
}
