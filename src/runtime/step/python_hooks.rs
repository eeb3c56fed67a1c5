//! Runs a card's Python `tool_hooks` on its history.
//!
//! A hook goes through the journal as a tool call does, so a resume gets its changes without it.

use std::collections::HashMap;

use serde_json::Value;

use super::{Caller, Invocation, Step, output_of};
use crate::environment::python::Entrypoint;
use crate::message::{Arguments, JsonObject, Message, Part, ToolCall, ToolOutput, ToolSpec};
use crate::runtime::failure::Result;
use crate::runtime::python::{self, Trigger, changed_history, notes_in};
use crate::runtime::services::Services;
use crate::session::{Change, Entry, History, SessionState};
use crate::tools::{Tool, ToolFuture, ToolHost, spec};

/// The hook whose exception refuses calls, and does not end the run.
const GUARD: &str = "before_tool_call";

/// Gives a call as it will be made: with its tool's own name, and its arguments repaired.
type Resolve<'a> = &'a (dyn Fn(&ToolCall) -> ToolCall + Sync);

/// How a Python hook ended.
#[must_use]
pub enum HookOutcome {
    Returned,
    /// With a message that names the hook and quotes the exception.
    Raised(String),
}

/// Runs the hook of this type, if the card has one.
pub async fn run(step: &Step, hook_type: &str, iteration: usize) -> Result<HookOutcome> {
    run_hook(step, hook_type, iteration, None).await
}

/// Runs `before_tool_call`, which is shown the last reply's calls as they will be made.
pub async fn guard(step: &Step, iteration: usize, resolve: Resolve<'_>) -> Result<HookOutcome> {
    run_hook(step, GUARD, iteration, Some(resolve)).await
}

/// Puts one call to `before_tool_call` again, after a hook command has rewritten it. The hook may
/// only refuse it, so there is nothing to journal.
pub(super) async fn guard_again(step: &Step, call: ToolCall) -> HookOutcome {
    let card = step.card();
    let Some(entrypoint) = card.agent().and_then(|agent| agent.python.hook(GUARD)) else {
        return HookOutcome::Returned;
    };
    let history = step.history(&card.name);
    let this_turn = history.messages().iter().rev().take_while(|message| {
        message.calls().next().is_some() || message.results().next().is_some()
    });
    let rounds = this_turn.filter(|message| message.calls().next().is_some()).count();
    let reply = Message { parts: vec![Part::ToolCall(call)], ..Message::assistant("") };
    let hook = HookCall {
        step,
        entrypoint,
        history: with_last_message(history, reply),
        hook_type: GUARD,
        iteration: rounds.saturating_sub(1),
    };
    match step.unless_cancelled(hook.call(&JsonObject::new(), step)).await {
        Ok(Ok(_)) => HookOutcome::Returned,
        Ok(Err(why)) => HookOutcome::Raised(format!("{GUARD} failed: {why}")),
        Err(interrupted) => HookOutcome::Raised(interrupted.message),
    }
}

fn with_last_message(mut history: History, message: Message) -> History {
    history.apply(&Change::Drop(1));
    history.apply(&Change::append([Entry::new(message)]));
    history
}

fn with_calls_resolved(history: History, resolve: Resolve<'_>) -> History {
    let Some(last) = history.messages().last() else { return history };
    let mut reply = Message::clone(last);
    for part in &mut reply.parts {
        if let Part::ToolCall(call) = part {
            *call = resolve(call);
        }
    }
    with_last_message(history, reply)
}

async fn run_hook(
    step: &Step,
    hook_type: &str,
    iteration: usize,
    resolve: Option<Resolve<'_>>,
) -> Result<HookOutcome> {
    let card = step.card();
    let Some(entrypoint) = card.agent().and_then(|agent| agent.python.hook(hook_type)) else {
        return Ok(HookOutcome::Returned);
    };
    let history = step.history(&card.name);
    let shown = match resolve {
        Some(resolve) => with_calls_resolved(history.clone(), resolve),
        None => history.clone(),
    };
    let hook = HookCall { step, entrypoint, history: shown, hook_type, iteration };
    let call = ToolCall {
        id: "hook".into(),
        name: format!("hook {hook_type}"),
        arguments: Arguments::parse(""),
        echo: Value::Null,
    };
    let caller = Caller::Runtime { error_ends_run: hook_type != GUARD };
    let invocation = Invocation { call: &call, tool: Ok(&hook), context: history.digest(), caller };
    let output = output_of(&step.next().tool(invocation).await?);

    let raised = |why: String| Ok(HookOutcome::Raised(format!("{hook_type} failed: {why}")));
    if output.is_error {
        return raised(output.text);
    }
    let returned: Value = match serde_json::from_str(&output.text) {
        Ok(returned) => returned,
        Err(error) => return raised(format!("its recorded result cannot be read: {error}")),
    };
    for note in notes_in(&returned) {
        step.note(note);
    }
    match changed_history(&history, &returned["histories"][&card.name]) {
        Ok(Some(entries)) => step.rewrite_history(&card.name, entries),
        Ok(None) => {}
        Err(why) => return raised(why.to_string()),
    }
    Ok(HookOutcome::Returned)
}

/// One call of a hook, in the shape of a tool.
struct HookCall<'a> {
    step: &'a Step,
    entrypoint: &'a Entrypoint,
    history: History,
    hook_type: &'a str,
    iteration: usize,
}

impl Tool for HookCall<'_> {
    fn spec(&self) -> ToolSpec {
        spec("hook", "A card's Python hook.", &[])
    }

    fn is_repeatable(&self) -> bool {
        true
    }

    fn call<'a>(&'a self, _: &'a JsonObject, _: &'a dyn ToolHost) -> ToolFuture<'a> {
        Box::pin(async move {
            let Services { runtime, session, .. } = self.step.services();
            let agent = &self.step.card().name;
            let histories = HashMap::from([(agent.clone(), self.history.clone())]);
            let trigger = Trigger::ToolHook {
                hook_type: self.hook_type,
                iteration: self.iteration,
                turn: format!("{} {}", session.id, self.step.key()),
            };
            let spend = session.read(SessionState::spend);
            let payload = python::payload(runtime.environment(), agent, &histories, spend, trigger);
            let process = &runtime.python().process;
            let returned = process.request("hook", self.entrypoint, payload, None).await?;
            Ok(ToolOutput::ok(returned.to_string()))
        })
    }
}
