//! Hooks around model calls and tool calls. They run only for effects that are performed, never
//! for those that come from the journal.

use std::time::Instant;

use serde_json::{Value, json};

use super::{Step, millis};
use crate::environment::hook::{Hook, Moment};
use crate::message::{Message, Part, Role};
use crate::model::Model;
use crate::session::{Entry, History, StepKey};
use crate::tools::process::{self, describe_exit};

/// One call's hooks, and the facts that they are told, which grow as the call goes on.
pub struct Hooked<'a> {
    step: &'a Step,
    pub facts: Value,
    started: Instant,
}

impl Step {
    /// `None` when there are no hooks, so that they then cost nothing.
    pub fn hooked(&self, key: Option<&StepKey>, model: Option<&Model>) -> Option<Hooked<'_>> {
        let runtime = &self.conversation().runtime;
        if self.is_replay()
            || (runtime.environment.config.hooks.is_empty() && runtime.extensions.hooks.is_empty())
        {
            return None;
        }
        let (card, model) =
            (self.card(), model.or(self.frame.actor.as_ref().map(|actor| &*actor.model)));
        let facts = json!({
            "event": null,
            "agent": card.name,
            "step": key.unwrap_or(&self.frame.key),
            "provider": model.map(Model::provider),
            "model": model.map(|model| &model.name),
            "tags": card.agent().map(|agent| &agent.tags),
            "metadata": card.agent().map(|agent| &agent.metadata),
        });
        Some(Hooked { step: self, facts, started: Instant::now() })
    }
}

impl Hooked<'_> {
    /// Runs the hooks in order, each seeing what the one before changed. Fails with the reason if
    /// one of them blocks the call.
    pub async fn before(&mut self, moment: Moment) -> Result<(), String> {
        self.facts["event"] = json!(moment);
        let runtime = &self.step.conversation().runtime;
        let scopes = self.step.card().agent().map_or(&[][..], |agent| &agent.hook_scopes);
        let is_for_now = |hook: &&Hook| {
            hook.moments.contains(&moment)
                && hook.scope.as_ref().is_none_or(|scope| scopes.contains(scope))
        };
        for hook in runtime.environment.config.hooks.iter().filter(is_for_now) {
            if hook.when.holds(&self.facts) {
                let changes =
                    self.run(hook, matches!(moment, Moment::Before | Moment::BeforeTool)).await?;
                self.adopt(changes);
            }
        }
        for (_, hook) in runtime.extensions.hooks.iter().filter(|(at, _)| *at == moment) {
            let changes = hook(self.facts.clone()).await?;
            self.adopt(changes);
        }
        self.started = Instant::now();
        Ok(())
    }

    /// `outcome` is the call's output, or its error.
    pub async fn after(&mut self, moments: &[Moment], outcome: Result<Value, &str>) {
        self.facts["elapsed_ms"] = millis(self.started.elapsed()).into();
        (self.facts["error"], self.facts["output"]) =
            (json!(outcome.as_ref().err()), outcome.unwrap_or_default());
        for moment in moments {
            if let Err(why) = self.before(*moment).await {
                self.step.warn(format!("a hook failed: {why}"));
            }
        }
    }

    async fn run(&self, hook: &Hook, may_steer: bool) -> Result<Value, String> {
        let (line, workspace) =
            (&hook.run.value, &self.step.conversation().runtime.environment.paths.workspace);
        let input = self.step.session().secrets().mask_json(self.facts.to_string()) + "\n";
        let running = process::consult(line, &[], workspace, input, hook.timeout);
        // Hooks that only watch still run for a cancelled call; the others have nothing to steer.
        let finished = if may_steer {
            self.step.unless_cancelled(running).await.map_err(|failure| failure.message)?
        } else {
            running.await
        };
        let problem = match finished {
            Ok(said) if said.status.code() == Some(2) && may_steer => {
                return Err(Some(said.stderr.trim())
                    .filter(|why| !why.is_empty())
                    .unwrap_or(line)
                    .into());
            }
            Ok(said) if !said.status.success() => {
                format!("{} {}", describe_exit(said.status), said.stderr.trim())
            }
            Ok(said) if !may_steer || !said.stdout.trim_start().starts_with('{') => {
                return Ok(Value::Null);
            }
            Ok(said) => match serde_json::from_str(&said.stdout) {
                Ok(changes) => return Ok(changes),
                Err(error) => format!("its output is not JSON: {error}"),
            },
            Err(error) => error.to_string(),
        };
        self.step.warn(format!("the hook `{line}` failed, and is ignored: {}", problem.trim_end()));
        Ok(Value::Null)
    }

    fn adopt(&mut self, changes: Value) {
        for (pointer, fits) in [
            ("/input", Value::is_string as fn(&Value) -> bool),
            ("/tool/arguments", Value::is_object),
        ] {
            match (
                changes.pointer(pointer).filter(|new| !new.is_null()),
                self.facts.pointer_mut(pointer),
            ) {
                (Some(new), Some(old)) if fits(new) => *old = new.clone(),
                (Some(_), Some(_)) => self.step.warn(format!(
                    "a hook gave `{}` of the wrong type, which is ignored",
                    &pointer[1..]
                )),
                _ => {}
            }
        }
        for (name, value) in changes["metadata"].as_object().into_iter().flatten() {
            self.facts["metadata"][name] = value.clone();
        }
    }
}

/// Where the messages that the model has not seen yet begin.
fn unseen(history: &History) -> usize {
    history
        .messages()
        .iter()
        .rposition(|message| message.role == Role::Assistant)
        .map_or(0, |last| last + 1)
}

fn words(part: &mut Part) -> Option<&mut String> {
    match part {
        Part::Text { text, .. } => Some(text),
        Part::ToolResult(result) => Some(&mut result.output.text),
        _ => None,
    }
}

/// A hook's `input`: the text that this call adds to the conversation.
pub fn input_of(history: &History) -> String {
    let parts =
        history.messages()[unseen(history)..].iter().flat_map(|message| message.parts.clone());
    parts
        .filter_map(|mut part| words(&mut part).map(std::mem::take))
        .collect::<Vec<_>>()
        .join("\n\n")
}

/// The history with `input` in place of that text. Attachments and calls' ids stay.
pub fn with_input(history: &History, input: &str) -> Vec<Entry> {
    let (from, mut input) = (unseen(history), Some(input));
    let mut entries: Vec<_> = history.entries().take(from).collect();
    for message in &history.messages()[from..] {
        let mut message = Message::clone(message);
        for part in &mut message.parts {
            let rest = if matches!(part, Part::ToolResult(_)) {
                "(included in the first result)"
            } else {
                ""
            };
            if let Some(text) = words(part) {
                *text = input.take().unwrap_or(rest).into();
            }
        }
        entries.push(Entry::new(message));
    }
    entries
}
