//! Hooks around model calls and tool calls. They run only for effects that are performed, never
//! for those that come from the journal.

use std::time::Instant;

use serde::Serialize;
use serde_json::{Value, json};

use super::{Answer, Step, StepPosition, millis};
use crate::environment::hook::{Hook, HookEvent, OnFailure};
use crate::message::{JsonObject, Message, Part, Usage};
use crate::model::Model;
use crate::runtime::failure::Failure;
use crate::runtime::services::Closure;
use crate::session::{Entry, History, StepKey};
use crate::tools::process::{self, describe_exit};
use crate::tools::{Tool, repair_arguments};

/// The JSON that a hook reads. It grows as the call goes on.
#[derive(Serialize)]
struct HookPayload {
    event: Option<HookEvent>,
    agent: String,
    step: StepKey,
    provider: Option<String>,
    model: Option<String>,
    tags: Value,
    metadata: Value,
    #[serde(skip_serializing_if = "Option::is_none")]
    input: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    tool: Option<ToolPayload>,
    /// The hook is being asked again, since a later one changed the arguments.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    rewritten: bool,
    #[serde(flatten)]
    ending: Option<Ending>,
}

#[derive(Serialize)]
struct ToolPayload {
    name: String,
    arguments: JsonObject,
}

/// How the call ended. It has either an error or an output.
#[derive(Serialize)]
struct Ending {
    elapsed_ms: u64,
    error: Option<String>,
    output: Option<HookOutput>,
}

/// What a successful call gave.
#[derive(Serialize)]
#[serde(untagged)]
pub enum HookOutput {
    /// Of a tool or a turn.
    Text {
        text: String,
    },
    Reply {
        text: String,
        usage: Usage,
        cost_usd: Option<f64>,
    },
}

/// A hook has stopped the call, for this reason.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Blocked(pub String);

/// The hooks of one model call, tool call or turn.
pub struct HookContext<'a> {
    step: &'a Step,
    payload: HookPayload,
    started: Instant,
}

impl StepPosition {
    /// The hooks of the tool call, or the call to an agent, at this position.
    pub fn tool_hook_context(&self) -> Option<HookContext<'_>> {
        self.parent.hook_context(&self.key, None)
    }

    pub(super) fn model_hook_context(&self, model: &Model) -> Option<HookContext<'_>> {
        self.parent.hook_context(&self.key, Some(model))
    }
}

impl Step {
    pub fn turn_hook_context(&self) -> Option<HookContext<'_>> {
        self.hook_context(self.key(), None)
    }

    /// `None` when there are no hooks, so that they then cost nothing. With no `model`, the hooks
    /// are told of the card's own.
    fn hook_context(&self, key: &StepKey, model: Option<&Model>) -> Option<HookContext<'_>> {
        let runtime = &self.services().runtime;
        if self.is_replay()
            || (runtime.environment().config.hooks.is_empty()
                && runtime.extensions().hooks.is_empty())
        {
            return None;
        }
        let card = self.card();
        let own_model = self.frame.prepared.as_ref().map(|prepared| &*prepared.model);
        let model = model.or(own_model);
        let payload = HookPayload {
            event: None,
            agent: card.name.clone(),
            step: key.clone(),
            provider: model.map(|model| model.provider().to_owned()),
            model: model.map(|model| model.name.clone()),
            tags: json!(card.agent().map(|agent| &agent.tags)),
            metadata: json!(card.agent().map(|agent| &agent.metadata)),
            input: None,
            tool: None,
            rewritten: false,
            ending: None,
        };
        Some(HookContext { step: self, payload, started: Instant::now() })
    }
}

/// A hook from the config, or one that a program added.
#[derive(Clone, Copy)]
enum Handler<'a> {
    Command(&'a Hook),
    Closure(&'a Closure<Value>),
}

impl<'a> HookContext<'a> {
    /// The text that the call adds to the conversation, as the hooks have left it.
    pub fn input(&self) -> Option<&str> {
        self.payload.input.as_deref()
    }

    pub fn set_input(&mut self, input: String) {
        self.payload.input = Some(input);
    }

    pub fn set_tool(&mut self, name: &str, arguments: JsonObject) {
        self.payload.tool = Some(ToolPayload { name: name.into(), arguments });
    }

    /// Runs the hooks in order, each seeing what the one before changed. Fails with the reason if
    /// one of them blocks the call.
    pub async fn before(&mut self, event: HookEvent) -> Result<(), Blocked> {
        self.payload.event = Some(event);
        for handler in self.handlers(event) {
            let changes = self.consult(handler, event).await?;
            self.apply(handler, &changes)?;
        }
        self.started = Instant::now();
        Ok(())
    }

    /// The same for a call of the tool `name`, whose `arguments` the hooks may rewrite. `tool` is
    /// `None` for a call to an agent, which they may not.
    ///
    /// No call runs with arguments that one of its hooks has not seen: after a rewrite, the hooks
    /// that came before it are asked again, and may then only block.
    pub async fn before_tool(
        &mut self,
        name: &str,
        arguments: &mut JsonObject,
        tool: Option<&dyn Tool>,
    ) -> Result<(), Blocked> {
        let event = HookEvent::BeforeTool;
        self.payload.event = Some(event);
        self.set_tool(name, arguments.clone());
        let mut passed = Vec::new();
        for handler in self.handlers(event) {
            let changes = self.consult(handler, event).await?;
            self.apply(handler, &changes)?;
            if let Some(ToolPayload { arguments: rewritten, .. }) = &self.payload.tool
                && *rewritten != *arguments
            {
                match tool {
                    Some(tool) => {
                        *arguments = self.unmasked(rewritten, arguments);
                        repair_arguments(tool, arguments);
                    }
                    None => self.fail(
                        handler,
                        "it cannot change the arguments of a call to an agent; change that \
                         agent's `input` instead",
                    )?,
                }
                self.set_tool(name, arguments.clone());
            }
            passed.push((handler, arguments.clone()));
        }
        for (handler, seen) in passed {
            if seen != *arguments {
                self.payload.rewritten = true;
                self.consult(handler, event).await?;
            }
        }
        self.started = Instant::now();
        Ok(())
    }

    /// Runs the hooks that are told of a turn or a call to an agent once it has ended.
    pub async fn after_answer(&mut self, event: HookEvent, answer: &Result<Answer, Failure>) {
        let outcome = match answer {
            Ok(text) => Ok(HookOutput::Text { text: text.to_string() }),
            Err(failure) => Err(failure.message.as_str()),
        };
        self.after(&[event], outcome).await;
    }

    /// Runs the hooks of each event, which can no longer block the call.
    pub async fn after(&mut self, events: &[HookEvent], outcome: Result<HookOutput, &str>) {
        let elapsed_ms = millis(self.started.elapsed());
        self.payload.ending = Some(match outcome {
            Ok(output) => Ending { elapsed_ms, error: None, output: Some(output) },
            Err(error) => Ending { elapsed_ms, error: Some(error.into()), output: None },
        });
        for event in events {
            if let Err(why) = self.before(*event).await {
                self.step.warn(format!("a hook failed: {why}"));
            }
        }
    }

    fn handlers(&self, event: HookEvent) -> Vec<Handler<'a>> {
        let step = self.step;
        let runtime = &step.services().runtime;
        let scopes = step.card().agent().map_or(&[][..], |agent| &agent.hook_scopes);
        let commands = runtime.environment().config.hooks.iter().filter(|hook| {
            hook.events.contains(&event)
                && hook.scope.as_ref().is_none_or(|scope| scopes.contains(scope))
        });
        let closures = runtime.extensions().hooks.iter().filter(|(at, _)| *at == event);
        let closures = closures.map(|(_, closure)| Handler::Closure(closure));
        commands.map(Handler::Command).chain(closures).collect()
    }

    /// The changes that a hook asks for, or its reason for blocking the call.
    async fn consult(&self, handler: Handler<'a>, event: HookEvent) -> Result<Value, Blocked> {
        match handler {
            Handler::Command(hook) if hook.when.holds(&json!(self.payload)) => {
                self.run(hook, event).await
            }
            Handler::Command(_) => Ok(Value::Null),
            Handler::Closure(closure) => closure(json!(self.payload)).await.map_err(Blocked),
        }
    }

    async fn run(&self, hook: &Hook, event: HookEvent) -> Result<Value, Blocked> {
        let line = &hook.run.value;
        let workspace = &self.step.services().environment().paths.workspace;
        let can_block = event.can_block();
        let input = self.step.session().secrets().mask_json(json!(self.payload).to_string()) + "\n";
        let running = process::run_configured_command(line, &[], workspace, input, hook.timeout);
        // Hooks that only watch still run for a cancelled call; the others have nothing to block.
        let finished = if can_block {
            self.step.unless_cancelled(running).await.map_err(|failure| Blocked(failure.message))?
        } else {
            running.await
        };
        let problem = match finished {
            Ok(output) if output.status.code() == Some(2) && can_block => {
                let why = output.stderr.trim();
                return Err(Blocked(if why.is_empty() { line.clone() } else { why.into() }));
            }
            Ok(output) if !output.status.success() => {
                format!("{} {}", describe_exit(output.status), output.stderr.trim())
            }
            Ok(output) if !can_block || !output.stdout.trim_start().starts_with('{') => {
                return Ok(Value::Null);
            }
            Ok(output) => match serde_json::from_str(&output.stdout) {
                Ok(changes) => return Ok(changes),
                Err(error) => format!("its output is not JSON: {error}"),
            },
            Err(error) => error.to_string(),
        };
        if can_block {
            self.fail(Handler::Command(hook), problem.trim_end())?;
        } else {
            self.warn_of(Handler::Command(hook), problem.trim_end());
        }
        Ok(Value::Null)
    }

    /// A hook is shown masked text. An argument that it hands back as it was shown is unchanged.
    fn unmasked(&self, rewritten: &JsonObject, original: &JsonObject) -> JsonObject {
        let secrets = self.step.session().secrets();
        let mut arguments = rewritten.clone();
        for (name, new) in &mut arguments {
            let Some(old) = original.get(name).filter(|old| *old != new) else { continue };
            let whole = old.to_string();
            let given = new.to_string();
            let shown = secrets.mask_json(whole.clone());
            if shown == given {
                *new = old.clone();
            } else if shown != whole {
                self.step.warn(format!(
                    "a hook rewrote the argument `{name}`, in which it was shown a key masked; the \
                     tool gets the hook's text"
                ));
            }
        }
        arguments
    }

    /// Blocks the call if the hook is set to, and otherwise warns.
    fn fail(&self, handler: Handler<'_>, problem: &str) -> Result<(), Blocked> {
        match handler {
            Handler::Command(hook) if hook.on_failure == OnFailure::Block => {
                Err(Blocked(format!("the hook `{}` failed: {problem}", hook.run.value)))
            }
            _ => {
                self.warn_of(handler, problem);
                Ok(())
            }
        }
    }

    fn warn_of(&self, handler: Handler<'_>, problem: &str) {
        let which = match handler {
            Handler::Command(hook) => format!("the hook `{}`", hook.run.value),
            Handler::Closure(_) => "a hook".into(),
        };
        self.step.warn(format!("{which} failed, and is ignored: {problem}"));
    }

    /// Takes over the changes that a hook returned. One hook may serve several events, so a change
    /// to something that this event lacks is ignored.
    fn apply(&mut self, handler: Handler<'_>, changes: &Value) -> Result<(), Blocked> {
        if let Some(input) = &mut self.payload.input {
            match &changes["input"] {
                Value::Null => {}
                Value::String(new) => input.clone_from(new),
                _ => self.fail(handler, "it gave `input` of the wrong type")?,
            }
        }
        if let Some(tool) = &mut self.payload.tool {
            let is_renamed = changes["tool"].get("name").is_some_and(|new| *new != tool.name);
            match &changes["tool"]["arguments"] {
                Value::Null => {}
                Value::Object(new) => tool.arguments.clone_from(new),
                _ => self.fail(handler, "it gave `tool/arguments` of the wrong type")?,
            }
            if is_renamed {
                self.fail(handler, "it cannot change which tool is called")?;
            }
        }
        for (name, value) in changes["metadata"].as_object().into_iter().flatten() {
            self.payload.metadata[name] = value.clone();
        }
        Ok(())
    }
}

/// Where the messages that the model has not seen yet begin.
fn first_unseen(history: &History) -> usize {
    match history.last_reply() {
        Some(last) => last + 1,
        None => 0,
    }
}

fn text_of(part: &mut Part) -> Option<&mut String> {
    match part {
        Part::Text { text, .. } => Some(text),
        Part::ToolResult(result) => Some(&mut result.output.text),
        _ => None,
    }
}

/// A hook's `input`: the text that this call adds to the conversation.
pub fn input_of(history: &History) -> String {
    let mut texts = Vec::new();
    for message in &history.messages()[first_unseen(history)..] {
        for part in &message.parts {
            match part {
                Part::Text { text, .. } => texts.push(text.as_str()),
                Part::ToolResult(result) => texts.push(result.output.text.as_str()),
                _ => {}
            }
        }
    }
    texts.join("\n\n")
}

/// The history with `input` in place of that text. Attachments and calls' ids stay.
pub fn with_input(history: &History, input: &str) -> Vec<Entry> {
    let from = first_unseen(history);
    let mut input = Some(input);
    let mut entries: Vec<_> = history.entries().take(from).collect();
    for message in &history.messages()[from..] {
        let mut message = Message::clone(message);
        for part in &mut message.parts {
            let rest = if matches!(part, Part::ToolResult(_)) {
                "(included in the first result)"
            } else {
                ""
            };
            if let Some(text) = text_of(part) {
                *text = input.take().unwrap_or(rest).into();
            }
        }
        entries.push(Entry::new(message));
    }
    entries
}
