//! The effect of calling a tool.

use std::sync::Arc;
use std::time::Instant;

use futures::future::BoxFuture;

use serde_json::json;

use super::hooks::Hooked;
use super::{Prompt, Slot, Step, millis, replay};
use crate::Locked;
use crate::environment::Placed;
use crate::environment::hook::Moment;
use crate::environment::policy::Permissions;
use crate::message::text::count;
use crate::message::{Arguments, JsonObject, Message, Stop, ToolCall, ToolOutput};
use crate::model::Overrides;
use crate::runtime::failure::Result;
use crate::runtime::{Event, FrontEnd};
use crate::session::record::{self, Record, ToolStart};
use crate::session::{Change, Digest, Effect, Entry, History};
use crate::tools::human::{Approval, Form, FormReply, Verdict};
use crate::tools::names::clean;
use crate::tools::permissions::{Grant, Policy, Ruling};
use crate::tools::{Access, Host, Sampled, Sampling, Tool};

/// A longer result reaches the model as its start and end.
const RESULT_LIMIT: usize = 50_000;

pub struct Invocation<'a> {
    pub call: &'a ToolCall,
    /// Or why there is none, which becomes the result.
    pub tool: std::result::Result<&'a dyn Tool, String>,
    /// What led to the call, so that the same call in another conversation is not taken for it.
    pub context: Digest,
    pub caller: Caller,
}

/// Permission rules and hooks are for a model's calls; the others are the user's own. With
/// `error_ends_run`, a recorded error is not reused, so that a resume tries again.
#[derive(Clone, Copy, PartialEq)]
pub enum Caller {
    Model,
    Check {
        error_ends_run: bool,
    },
    /// Its result is data for fa, and is neither shown nor shortened.
    Runtime {
        error_ends_run: bool,
    },
}

impl Slot {
    /// Returns the message that holds the result.
    pub async fn tool(&self, invocation: Invocation<'_>) -> Result<Entry> {
        self.check_cancelled()?;
        let (conversation, call) = (self.parent.conversation(), invocation.call);
        let input = invocation
            .context
            .then(&call.id)
            .then(&call.name)
            .then(conversation.session.secrets().mask_json(call.arguments.to_json()));
        if self.parent.is_replay() {
            replay::check_tool_call(self, call, input)?;
        }
        let error_ends_run = matches!(
            invocation.caller,
            Caller::Check { error_ends_run: true } | Caller::Runtime { error_ends_run: true }
        );
        let is_shown = !matches!(invocation.caller, Caller::Runtime { .. });
        let recalled = self.recall(|effect| match effect {
            Effect::Tool { start, end } if start.input == input => match end {
                Some((entry, _)) if error_ends_run && output_of(entry).is_error => None,
                Some((entry, _)) => Some(Some(entry.clone())),
                None if start.repeatable => None,
                None => Some(None),
            },
            _ => None,
        });
        let (agent, started) = (&self.parent.card().name, Instant::now());
        if is_shown {
            conversation.emit(|| Event::ToolStarted {
                step: self.key.clone(),
                agent: agent.clone(),
                name: call.name.clone(),
                arguments: call.arguments.clone(),
            });
        }
        let mut hooked = self
            .parent
            .hooked(Some(&self.key), None)
            .filter(|_| invocation.caller == Caller::Model && recalled.is_none());
        let reused = recalled.is_some();
        let finished = match recalled {
            Some(Some(entry)) => Ok(entry),
            Some(None) => Ok(self.record_result(call, ToolOutput::interrupted())),
            None => self
                .perform(invocation, input, hooked.as_mut())
                .await
                .map(|output| self.record_result(call, output)),
        };
        if let (Some(hooked), Ok(ToolOutput { text, is_error, .. })) =
            (&mut hooked, finished.as_ref().map(output_of))
        {
            hooked
                .after(
                    &[Moment::AfterTool],
                    if is_error { Err(&text) } else { Ok(json!({"text": text})) },
                )
                .await;
        }
        if !is_shown {
            return finished;
        }
        conversation.emit(|| {
            let ToolOutput { text, media, is_error } =
                finished.as_ref().map_or_else(|_| ToolOutput::error("interrupted"), output_of);
            let text = [text]
                .into_iter()
                .chain(media.iter().map(|item| item.label()))
                .collect::<Vec<_>>()
                .join("\n");
            let text = conversation.session.secrets().mask(&text).into_owned();
            Event::ToolFinished {
                step: self.key.clone(),
                name: call.name.clone(),
                text,
                is_error,
                elapsed_ms: millis(started.elapsed()),
                reused,
            }
        });
        finished
    }

    async fn perform(
        &self,
        invocation: Invocation<'_>,
        input: Digest,
        hooked: Option<&mut Hooked<'_>>,
    ) -> Result<ToolOutput> {
        let (step, call) = (&self.parent, invocation.call);
        let arguments = hook_arguments(hooked, call).await;
        self.check_cancelled()?;
        let admitted = match (invocation.tool, &arguments) {
            (Err(why), _) => Err(why),
            (_, Err(why)) => Err(why.clone()),
            (Ok(tool), Ok(arguments)) if invocation.caller != Caller::Model => {
                Ok((tool, arguments))
            }
            (Ok(tool), Ok(arguments)) => self
                .permit(&[&call.name, &tool.spec().name], tool.access(arguments), arguments)
                .await?
                .map(|()| (tool, arguments)),
        };
        let repeatable = admitted.as_ref().map_or(true, |(tool, _)| tool.is_repeatable());
        let (agent, name, arguments) = (
            step.card().name.clone(),
            call.name.clone(),
            arguments.clone().map_or_else(|_| call.arguments.clone(), Arguments::Object),
        );
        step.session().append(Record::ToolStart(Arc::new(ToolStart {
            step: self.key.clone(),
            agent,
            name,
            arguments,
            input,
            repeatable,
            at: record::now(),
        })));
        if !repeatable {
            step.session().sync().await;
        }
        step.run.relay_warnings();
        let host = self.enter();
        let mut output = match admitted {
            Ok((tool, arguments)) => step.unless_cancelled(tool.call(arguments, &host)).await?,
            Err(why) => Err(why),
        }
        .unwrap_or_else(ToolOutput::error);
        if !matches!(invocation.caller, Caller::Runtime { .. }) {
            output.text = host.shorten(output.text, RESULT_LIMIT);
        }
        Ok(output)
    }

    fn record_result(&self, call: &ToolCall, output: ToolOutput) -> Entry {
        let (session, entry) =
            (self.parent.session(), Entry::new(Message::tool_result(&call.id, output)));
        session.append(Record::ToolEnd {
            step: self.key.clone(),
            result: session.store(&entry),
            at: record::now(),
        });
        entry
    }

    /// `names` are the name that the model used and the tool's own. The inner error is the refusal
    /// that the model is told.
    pub async fn permit(
        &self,
        names: &[&str; 2],
        access: Access,
        arguments: &JsonObject,
    ) -> Result<std::result::Result<(), String>> {
        let (step, conversation) = (&self.parent, self.parent.conversation());
        let paths = &conversation.runtime.environment.paths;
        let name = names[1];
        let none = Permissions::default();
        let ancestors = step
            .frame
            .lineage()
            .filter_map(|frame| Some(&frame.card.agent()?.permissions))
            .collect();
        let own = [
            &conversation.runtime.environment.config.permissions,
            step.card().agent().map_or(&none, |agent| &agent.permissions),
        ];
        let ruling =
            Policy { paths, own, ancestors }.judge(&[names[0], name, &clean(name)], &access);
        let human = match (&ruling, &conversation.human) {
            (Ruling::Deny(rule), _) => {
                return Ok(Err(format!(
                    "Permission denied by the rule `{rule}`. Do not try to get around it."
                )));
            }
            (Ruling::Allow, _) | (Ruling::AskIfAttended, None) => return Ok(Ok(())),
            _ if conversation.settings.assume_yes && ruling != Ruling::AskInPerson => {
                return Ok(Ok(()));
            }
            (Ruling::AskInPerson, None) => {
                return Ok(Err("Permission denied: this command is too intricate to check against the deny rules. Write it more simply.".into()));
            }
            (_, None) => {
                return Ok(Err(
                    "Permission denied: this needs approval, and nobody is there to give it."
                        .into(),
                ));
            }
            (_, Some(human)) => human,
        };
        // One question at a time, since the answer to one may cover those that are waiting.
        let _turn = step.unless_cancelled(conversation.asking.lock()).await?;
        let grant = Grant::for_call(name, &access, &ruling, paths);
        if conversation.approvals.locked().has(&grant, &paths.workspace) {
            return Ok(Ok(()));
        }
        let mut agents: Vec<_> =
            step.frame.lineage().map(|frame| frame.card.name.clone()).collect();
        agents.dedup();
        agents.reverse();
        let request = Approval {
            step: self.key.to_string(),
            agents,
            tool: name.into(),
            arguments: arguments.clone(),
            access,
            covers: grant.covers.into(),
        };
        match step.unless_cancelled(human.approve(request)).await? {
            Verdict::Once => {}
            Verdict::Session => conversation.approvals.locked().grant_for_session(&grant),
            Verdict::Always => {
                if let Err(error) =
                    conversation.approvals.locked().grant_always(&grant, &paths.workspace)
                {
                    conversation.warn(format!("the approval lasts only for this session, because it cannot be saved: {error}"));
                }
            }
            Verdict::Deny(reason) => {
                return Ok(Err(format!("The user denied this call. {reason}").trim_end().into()));
            }
        }
        Ok(Ok(()))
    }
}

/// The arguments once hooks have had their say, or why the call cannot be made.
pub async fn hook_arguments(
    hooked: Option<&mut Hooked<'_>>,
    call: &ToolCall,
) -> std::result::Result<JsonObject, String> {
    let arguments = match &call.arguments {
        Arguments::Object(arguments) => arguments,
        Arguments::Broken(text) => return Err(broken_arguments(text)),
    };
    let Some(hooked) = hooked else { return Ok(arguments.clone()) };
    hooked.facts["tool"] = json!({"name": call.name, "arguments": arguments});
    hooked
        .before(Moment::BeforeTool)
        .await
        .map_err(|why| format!("A hook blocked this call: {why}"))?;
    Ok(hooked.facts["tool"]["arguments"].as_object().unwrap_or(arguments).clone())
}

pub fn output_of(entry: &Entry) -> ToolOutput {
    entry.message.results().next().map(|result| result.output.clone()).unwrap_or_default()
}

fn broken_arguments(text: &str) -> String {
    let start = crate::message::text::excerpt(text, 200);
    format!("The tool was not run, because its arguments are not a complete JSON object: {start}")
}

impl Host for Step {
    fn progress(&self, text: &str) {
        self.conversation()
            .emit(|| Event::ToolProgress { step: self.frame.key.clone(), text: text.into() });
    }

    fn caller(&self) -> Option<&str> {
        (self.conversation().front_end == FrontEnd::Server).then(|| self.session().id.as_str())
    }

    fn warn(&self, text: &str) {
        if self.conversation().runtime.is_first_time(text) {
            Step::warn(self, text);
        }
    }

    fn fill(&self, form: Form) -> BoxFuture<'_, FormReply> {
        match &self.conversation().human {
            Some(human) => human.fill(form),
            None => Box::pin(std::future::ready(FormReply::Cancel)),
        }
    }

    fn sample(
        &self,
        Sampling { model, system, messages, params }: Sampling,
    ) -> BoxFuture<'_, std::result::Result<Sampled, String>> {
        Box::pin(async move {
            let model = match model {
                Some(name) => self
                    .conversation()
                    .runtime
                    .models
                    .resolve(&Placed::nowhere(name), &Overrides::default())
                    .map_err(|error| error.message)?,
                None => self.actor().map_err(|failure| failure.message)?.model.clone(),
            };
            let mut history = History::default();
            history.apply(&Change::append(messages.into_iter().map(Entry::new)));
            let prompt = Prompt::aside(self.session(), vec![model], &system, params);
            let replied =
                self.next().model(&prompt, &history).await.map_err(|failure| failure.message)?;
            Ok(Sampled {
                model: replied.model,
                text: replied.entry.message.text(),
                truncated: replied.stop == Stop::MaxTokens,
            })
        })
    }

    fn shorten(&self, output: String, limit: usize) -> String {
        if output.len() <= limit {
            return output;
        }
        let whole = match self.session().keep_output(&output) {
            Ok(path) => format!("All of it is in {}", path.display()),
            Err(error) => format!("It could not be saved: {error}"),
        };
        // The note counts too, so that a shortened output is never shortened again.
        let half = limit.saturating_sub(whole.len() + 60).max(limit / 2) / 2;
        let (head, tail) =
            (output.floor_char_boundary(half), output.ceil_char_boundary(output.len() - half));
        format!(
            "{}\n[… {} left out. {whole}]\n{}",
            &output[..head],
            count(tail - head, "byte"),
            &output[tail..]
        )
    }
}
