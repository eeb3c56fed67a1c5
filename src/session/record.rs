//! The lines of a journal. docs/journal.md describes them.
//!
//! This is a stored format. Within one format number, a field may be added if it has a default;
//! any other change needs a new number, and a reader for the old one.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::question::Question;
use super::{Digest, StepKey};
use crate::message::{Arguments, JsonObject, Message, Spend, Stop, Usage};

/// The format that is written, and the highest that is read.
pub const FORMAT: u64 = 1;

/// The status with which a run ends again when the user takes it back.
pub const UNDONE: &str = "undone";

/// Milliseconds since 1970.
pub type Millis = i64;

pub fn now() -> Millis {
    jiff::Timestamp::now().as_millisecond()
}

/// One line of a journal.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum Record {
    Session(Header),
    /// Content is written once, and named by its digest from then on.
    Message {
        id: Digest,
        message: Arc<Message>,
    },
    /// A message that has content in common with earlier ones, which `shared` puts back.
    SharedMessage {
        id: Digest,
        message: Message,
        shared: Vec<SharedContent>,
    },
    Text {
        id: Digest,
        text: Arc<str>,
    },
    /// An execution of a run begins. A resume writes this again with the same number.
    Run(Box<RunStart>),
    RunEnd {
        run: u32,
        #[serde(flatten)]
        end: End,
    },
    Step(StepStart),
    StepEnd {
        step: StepKey,
        #[serde(flatten)]
        end: End,
    },
    Note {
        step: StepKey,
        text: String,
        /// What the step paid for the thing that `text` names.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        charge: Option<Charge>,
    },
    Model(Arc<ModelCall>),
    /// Only for the trace: a resume makes the call again.
    ModelFailed(FailedCall),
    /// Written and synced before the tool runs.
    ToolStart(Arc<ToolStart>),
    ToolEnd {
        step: StepKey,
        result: Digest,
        at: Millis,
    },
    /// A failure that the run went on from.
    Tolerated(Arc<Tolerated>),
    /// The failures beneath `step` are to be tried again. A person has asked for that.
    Retry {
        step: StepKey,
    },
    /// This execution took the step's result from the record at `from`.
    Reused {
        step: StepKey,
        from: StepKey,
        /// Tells apart the records that have stood at `from`. Without it, the last one is meant.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        input: Option<Digest>,
    },
    History(HistoryChange),
    Steering(SteeredTurn),
}

/// The messages that a person sent to an agent during one turn. It is written again, whole, with
/// each new message.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SteeredTurn {
    pub step: StepKey,
    pub agent: String,
    /// The turn's task, by which a resume finds the turn if an edit has moved it.
    pub task: Digest,
    pub messages: Vec<SteeringMessage>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct SteeringMessage {
    pub message: Digest,
    /// How many replies the model had given in the turn before it was sent this.
    pub after_replies: usize,
}

/// Content that was cut out of a message, because an earlier message holds it.
///
/// To restore it, append the field `from_field` of the message `from` to `field`, and then the text
/// `then`. Fields number a message's texts and media from 0.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SharedContent {
    pub field: usize,
    pub from: Digest,
    pub from_field: usize,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub then: String,
}

/// A journal's first record.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Header {
    pub format: u64,
    /// The version of fa that began the session.
    pub fa: String,
    pub at: Millis,
    /// The session that this one was forked or imported from.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RunStart {
    pub run: u32,
    pub agent: String,
    /// Empty for a run that only compacts the agent's history.
    pub input: Vec<Digest>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub schema: Option<Value>,
    /// The values that were given for the card's `inputs`.
    #[serde(default, skip_serializing_if = "JsonObject::is_empty")]
    pub inputs: JsonObject,
    /// The text of the chains that the card can run, so that an edit to them can be noticed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub chains: Option<Digest>,
    /// The flags that a resume or a replay needs again.
    #[serde(default)]
    pub settings: Value,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub redo: Option<Redo>,
    pub at: Millis,
}

/// This run takes the place of `run`, and reuses all of it but the steps of `agent`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Redo {
    pub run: u32,
    pub agent: String,
    /// Until this run succeeds, a successful run that it redoes keeps its place.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub provisional: bool,
}

/// How a run or a step ended.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct End {
    /// `ok`, [`UNDONE`], or the kind of failure.
    pub status: String,
    /// The text of the answer.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub answer: Option<Digest>,
    /// A run's answer is data, and not text.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_json: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    pub at: Millis,
}

impl End {
    pub fn is_ok(&self) -> bool {
        self.status == "ok"
    }
}

/// A card begins its work at `step`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StepStart {
    pub step: StepKey,
    pub agent: String,
    /// The card's type.
    pub kind: String,
    pub input: Vec<Digest>,
    pub at: Millis,
}

/// A model call that was answered.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ModelCall {
    pub step: StepKey,
    pub agent: String,
    pub request: Fingerprint,
    /// The model that answered, which may be a fallback.
    pub model: String,
    pub reply: Digest,
    pub stop: Stop,
    pub usage: Usage,
    /// The server left out part of `usage`, and fa estimated it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub estimated: bool,
    pub cost_usd: Option<f64>,
    /// What the call would have cost, if the response cache answered it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cached: Option<Spend>,
    /// A text: what a hook put in place of the new part of the conversation.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replaced_input: Option<Digest>,
    /// Why each earlier attempt failed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub retries: Vec<String>,
    pub at: Millis,
    /// How long it took.
    pub ms: u64,
}

impl ModelCall {
    pub fn spend(&self) -> Spend {
        match self.cached {
            Some(_) => Spend::default(),
            None => Spend::of_call(self.usage, self.cost_usd),
        }
    }
}

/// The cost of a request that gave no reply to keep: a broken-off attempt, an empty reply or a search.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Charge {
    pub agent: String,
    pub model: String,
    pub spend: Spend,
}

/// A model call that no retry or fallback answered.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FailedCall {
    pub step: StepKey,
    /// The last model that was tried.
    pub model: String,
    pub error: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub retries: Vec<String>,
    pub at: Millis,
    /// How long it took.
    pub ms: u64,
}

/// What a request was made of, without the history itself.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Fingerprint {
    /// The card's instruction, the schema and the messages. A resume compares only this.
    pub input: Digest,
    /// A text: the instruction with its files, less what varies between days and machines.
    pub instruction: Digest,
    /// A text: the model, the settings and the tools that the card asks for.
    pub setup: Digest,
    /// The last message.
    pub last: Option<Digest>,
    /// A text: the instruction as it was sent.
    pub system: Digest,
    /// A text: the tools as they were offered, in JSON.
    pub tools: Digest,
}

/// A tool call that is about to run, or that was refused.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ToolStart {
    pub step: StepKey,
    pub agent: String,
    pub name: String,
    /// The tool that `name` led to, if its own name is another.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tool: Option<String>,
    pub arguments: Arguments,
    /// The call, and the conversation that led to it.
    pub input: Digest,
    /// Running it twice does no harm.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub repeatable: bool,
    /// Present if the call was not allowed to run.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub refused: Option<Refusal>,
    /// Present if the call is a question for a person.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub question: Option<Question>,
    /// What a command had printed when it was cancelled. The record is written again with it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub partial_output: Option<String>,
    pub at: Millis,
}

impl ToolStart {
    /// The tool's own name, whatever the model called it.
    pub fn tool_name(&self) -> &str {
        self.tool.as_deref().unwrap_or(&self.name)
    }
}

/// A model's call that was not allowed to run.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Refusal {
    /// The agent that made the call.
    pub agent: String,
    /// The tool's own name, whatever the model called it.
    pub tool: String,
    /// The start of the command, the path or the arguments.
    pub subject: String,
    /// What stopped it.
    pub by: RefusedBy,
    /// What the model was told.
    pub reason: String,
}

/// What stopped a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum RefusedBy {
    /// It needed approval, and nobody was there. `--yes` would have let it run.
    Unattended,
    /// A `deny` rule.
    Rule,
    /// A hook of any kind.
    Hook,
    /// The person who was asked.
    Person,
}

/// A failed step that its workflow went on without.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Tolerated {
    pub step: StepKey,
    pub input: Digest,
    pub status: String,
    pub error: String,
    /// Present if the step is a call to an agent that was not allowed to run.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub refused: Option<Refusal>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub command: Option<CommandFailure>,
    /// No finished step is built on it yet, so a resume tries the work again. Once one is, the
    /// record is written again without this, and a resume fails the same way.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub provisional: bool,
}

/// The stored form of a [`Change`](super::Change).
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HistoryChange {
    /// Orders the change within its run. Absent for one that the user made between runs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub step: Option<StepKey>,
    pub agent: String,
    pub messages: Vec<Digest>,
    /// How many of the last messages are removed, in a record that adds none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub drop: Option<usize>,
    /// The messages take the place of the history, instead of extending it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub replace: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tokens: Option<u64>,
}

/// What templates can read of a `run` step that failed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CommandFailure {
    pub exit_code: Option<i32>,
    /// Stdout, then stderr.
    pub output: String,
}
