//! Agents as tools: a card's `agents`, and the built-in `subagent`. Each call is a new instance.

use std::num::NonZeroUsize;
use std::sync::{Arc, Mutex};

use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::Semaphore;

use super::Round;
use crate::Locked;
use crate::environment::card::{
    Card, HistorySource, Kind, Member, MergeTarget, ToolResultMode, as_text,
};
use crate::environment::hook::HookEvent;
use crate::environment::{Diagnostic, Spanned};
use crate::message::{Arguments, JsonObject, Message, ToolCall, ToolOutput, ToolSpec};
use crate::model::Overrides;
use crate::runtime::Task;
use crate::runtime::failure::Result;
use crate::runtime::prepare::PreparedAgent;
use crate::runtime::step::{Caller, Invocation, Obstacle, Step, StepPosition};
use crate::session::{Change, Digest, Entry, StepKey};
use crate::text::excerpt;
use crate::tools::{ToolError, coerce, parse_arguments, spec};

/// An agent that another one calls as a tool.
pub enum Child {
    Card(Member),
    Subagent { model_is_fixed: bool },
}

impl Child {
    pub fn spec(&self) -> ToolSpec {
        let card = match self {
            Self::Card(card) => card,
            Self::Subagent { model_is_fixed } => {
                let parameters = [
                    ("message", "string", "The whole task, and what to report back."),
                    ("label?", "string", "A short name for the user to see."),
                    ("model?", "string", "Another model to use. Leave it out for your own."),
                ];
                let offered = if *model_is_fixed { &parameters[..2] } else { &parameters[..] };
                return spec("subagent", include_str!("subagent.md"), offered);
            }
        };
        let name = format!("agent__{}", card.name);
        let description = card.summary().trim().into();
        let mut spec = ToolSpec { name, description, schema: input_schema(card) };
        if card.agent().is_some_and(|agent| agent.tool_result_mode == ToolResultMode::Selectable) {
            let about = "`passthrough` returns the agent's tool results as they are; `postprocess` has it write an answer.";
            spec.schema["properties"]["response_mode"] = json!({"type": "string", "enum": ["inherit", "postprocess", "passthrough"], "description": about});
        }
        spec
    }

    /// The call with its arguments brought to the types of the schema.
    pub fn repaired(&self, call: &ToolCall) -> ToolCall {
        let mut call = call.clone();
        if let Arguments::Object(arguments) = &mut call.arguments {
            coerce(arguments, &self.spec().schema);
        }
        call
    }
}

/// The arguments that a card takes as a tool.
pub fn input_schema(card: &Card) -> Value {
    let about = "The task. The agent sees nothing else, so include all that it needs.";
    if !card.inputs.is_empty() {
        let mut schema = card.inputs.schema();
        let reads_message = !matches!(&card.kind, Kind::Chain(chain) if !chain.reads_request());
        if reads_message && card.inputs.get("message").is_none() {
            let about = "Anything more to say than the other arguments do.";
            schema["properties"]["message"] = json!({"type": "string", "description": about});
        }
        return schema;
    }
    match card.agent().and_then(|agent| agent.tool_input_schema.as_ref()) {
        Some(schema) => schema.json().clone(),
        None => spec("", "", &[("message", "string", about)]).schema,
    }
}

/// The task that those arguments make.
pub fn task_in(card: &Card, mut arguments: JsonObject) -> std::result::Result<Task, ToolError> {
    if card.inputs.is_empty() {
        return message_in(card, arguments).map(Task::new);
    }
    let mut message = String::new();
    if card.inputs.get("message").is_none()
        && let Some(given) = arguments.shift_remove("message").filter(|it| !it.is_null())
    {
        message = as_text(&given);
    }
    Ok(Task::new(message).with_inputs(arguments))
}

fn message_in(card: &Card, arguments: JsonObject) -> std::result::Result<String, ToolError> {
    let schema = card.agent().and_then(|agent| agent.tool_input_schema.as_ref());
    let arguments = Value::Object(arguments);
    if let Some(schema) = schema {
        schema.validate(&arguments).map_err(|why| format!("Invalid arguments: {why}."))?;
    }
    let takes_only_message = schema.is_none_or(|schema| {
        schema.json()["properties"].as_object().is_some_and(|names| names.keys().eq(["message"]))
    });
    match arguments["message"].as_str() {
        Some(message) if takes_only_message => Ok(message.into()),
        _ if schema.is_some() => Ok(arguments.to_string()),
        _ => Err("Invalid arguments: give the task as a string in `message`.".into()),
    }
}

/// A child that is ready to run.
struct ChildCall {
    card: Member,
    prepared: Option<Arc<PreparedAgent>>,
    task: Task,
}

/// Runs one turn's children.
pub struct Delegator<'a> {
    /// The step, in the scope where the children's own histories are.
    outer: &'a Step,
    /// The step, in the scope where the caller's history is.
    step: &'a Step,
    caller: &'a Arc<PreparedAgent>,
    running: Semaphore,
    /// The children's turns that are still to be merged.
    turns: Mutex<Vec<ChildTurn>>,
}

struct ChildTurn {
    position: StepKey,
    agent: String,
    entries: Vec<Entry>,
}

impl<'a> Delegator<'a> {
    pub fn new(outer: &'a Step, step: &'a Step, caller: &'a Arc<PreparedAgent>) -> Self {
        let max_parallel = caller.agent.delegation.max_parallel;
        let limit = max_parallel.map_or(usize::MAX, NonZeroUsize::get).min(Semaphore::MAX_PERMITS);
        Self { outer, step, caller, running: Semaphore::new(limit), turns: Mutex::default() }
    }

    /// Returns the message that holds the call's result. A child's failure is such a result.
    pub async fn call(
        &self,
        position: &StepPosition,
        child: &Child,
        call: &ToolCall,
        context: Digest,
        round: Round,
    ) -> Result<Entry> {
        let repaired = &child.repaired(call);
        let ChildCall { card, prepared, task } = match self.child_call(child, repaired) {
            Ok(child_call) => child_call,
            Err(why) => {
                let tool = Err(Obstacle::Mistake(why.into()));
                return position
                    .tool(Invocation { call, tool, context, caller: Caller::Model })
                    .await;
            }
        };
        let delegation = &self.caller.agent.delegation;
        let seed = self.seed(child, &card);
        let card = &card;
        let name = card.name.as_str();
        let attempt = |position: StepPosition| async move {
            // A child that has begun was already permitted, and a resume must not ask again.
            let is_new = !(round.is_reused && position.has_begun(card, &task));
            let mut hook_context = None;
            if is_new {
                hook_context = position.tool_hook_context();
                position.admit_agent(repaired, &child.spec().name, hook_context.as_mut()).await?;
            }
            let _turn = self.running.acquire().await;
            let instance = position.isolated();
            instance.change_history(name, Change::append(seed.iter().cloned()));
            let answer = instance
                .with_time_limit(delegation.timeout, name, |position| {
                    position.run_as(card, prepared, task)
                })
                .await;
            if let Some(hook_context) = &mut hook_context {
                hook_context.after_answer(HookEvent::AfterTool, &answer).await;
            }
            let answer = answer?;
            if delegation.merge_target != MergeTarget::None && matches!(child, Child::Card(_)) {
                let entries = instance.parent().history(name).entries().skip(seed.len()).collect();
                self.turns.locked().push(ChildTurn {
                    position: position.key().clone(),
                    agent: name.into(),
                    entries,
                });
            }
            Ok(answer)
        };
        let output =
            match position.tolerate(card, context.then(&call.id), |_| true, attempt).await? {
                Ok(answer) => ToolOutput::ok(&*answer),
                Err(failure) => ToolOutput::error(failure.message),
            };
        Ok(Entry::new(Message::tool_result(&call.id, output)))
    }

    fn child_call(
        &self,
        child: &Child,
        call: &ToolCall,
    ) -> std::result::Result<ChildCall, ToolError> {
        let Arguments::Object(arguments) = &call.arguments else {
            return Err(
                "The agent was not run, because its arguments are not a complete JSON object."
                    .into(),
            );
        };
        match child {
            Child::Card(card) => self.card_call(card, arguments.clone()),
            Child::Subagent { .. } => self.subagent_call(parse_arguments(arguments)?),
        }
    }

    fn card_call(
        &self,
        card: &Member,
        mut arguments: JsonObject,
    ) -> std::result::Result<ChildCall, ToolError> {
        let mut prepared = self.outer.prepared_for(card);
        if let Some(prepared) = &mut prepared
            && prepared.agent.tool_result_mode == ToolResultMode::Selectable
            && arguments.shift_remove("response_mode").is_some_and(|mode| mode == "passthrough")
        {
            Arc::make_mut(prepared).agent.tool_result_mode = ToolResultMode::Passthrough;
        }
        let task = task_in(card, arguments)?;
        Ok(ChildCall { card: card.clone(), prepared, task })
    }

    /// A copy of the caller, with its instruction and tools but not its history.
    fn subagent_call(
        &self,
        SubagentCall { message, label, model }: SubagentCall,
    ) -> std::result::Result<ChildCall, ToolError> {
        let mut prepared = PreparedAgent::clone(self.caller);
        let chosen = model.filter(|name| !name.trim().is_empty()).map(Spanned::nowhere);
        if let Some(name) = prepared.agent.subagent_model.take().or(chosen) {
            let unusable =
                |error: Diagnostic| format!("That model cannot be used: {}.", error.message);
            let models = self.outer.services().runtime.models();
            prepared.model = models.resolve(&name, &Overrides::default()).map_err(unusable)?;
            if !self.outer.is_replay() {
                prepared.model.ready().map_err(unusable)?;
            }
        }
        prepared.agent.subagents = false;
        prepared.agent.use_history = true;
        prepared.agent.output_schema = None;
        let name = match label {
            Some(label) => format!("subagent({})", excerpt(&label, 32)),
            None => "subagent".into(),
        };
        let mut card =
            Card::built_in(&name, prepared.card.instruction.clone(), prepared.agent.clone());
        card.permissions = prepared.card.permissions.clone();
        prepared.card = Arc::new(card);
        Ok(ChildCall {
            card: prepared.card.clone(),
            prepared: Some(Arc::new(prepared)),
            task: Task::new(message),
        })
    }

    /// The history that an instance starts with. A card's own `messages` always come before it.
    fn seed(&self, child: &Child, card: &Card) -> Vec<Entry> {
        match (child, self.caller.agent.delegation.history_source) {
            (Child::Subagent { .. }, _) | (_, HistorySource::None | HistorySource::Messages) => {
                Vec::new()
            }
            (_, HistorySource::Child) => self.outer.history(&card.name).entries().collect(),
            (_, HistorySource::Orchestrator) => {
                let mut entries: Vec<_> =
                    self.step.history(&self.caller.card.name).entries().collect();
                // The last message is the one with this call, which has no result yet.
                entries.pop();
                entries
            }
        }
    }

    /// The finished turns in the order of their calls, if the card merges them into `target`.
    fn take_turns(&self, target: MergeTarget) -> Vec<ChildTurn> {
        if self.caller.agent.delegation.merge_target != target {
            return Vec::new();
        }
        let mut turns = std::mem::take(&mut *self.turns.locked());
        turns.sort_by(|a, b| a.position.cmp(&b.position));
        turns
    }

    /// Adds each finished turn to its own agent's history.
    pub fn merge_into_children(&self) {
        for turn in self.take_turns(MergeTarget::Child) {
            self.outer.change_history(&turn.agent, Change::append(turn.entries));
        }
    }

    /// Adds them to the caller's history. This waits for the end of its turn, since nothing may
    /// come between a call and its result.
    pub fn merge_into_caller(&self) {
        for turn in self.take_turns(MergeTarget::Orchestrator) {
            self.step.change_history(&self.caller.card.name, Change::append(turn.entries));
        }
    }
}

#[derive(Deserialize)]
struct SubagentCall {
    message: String,
    label: Option<String>,
    model: Option<String>,
}
