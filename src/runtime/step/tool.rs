//! The effect of calling a tool.

use std::sync::Arc;
use std::time::Instant;

use super::hooks::{HookContext, HookOutput};
use super::permission::{Admission, Obstacle};
use super::unsafe_repeat::Clearance;
use super::{Step, StepPosition, millis, replay};
use crate::environment::hook::HookEvent;
use crate::message::{Message, ToolCall, ToolOutput};
use crate::runtime::failure::Result;
use crate::runtime::{Event, FailureKind};
use crate::session::question::{Question, QuestionKind, Reply};
use crate::session::record::{self, Record, ToolStart};
use crate::session::{Digest, Effect, Entry, MASK, SessionState};
use crate::text::excerpt;
use crate::tools::step_tools::CommandExit;
use crate::tools::write_diff::replaced_diff;
use crate::tools::{Tool, ToolHost};

/// A longer result reaches the model as its start and end.
const RESULT_LIMIT: usize = 50_000;

/// A tool call, with all that is needed to make it or to find it in the journal.
pub struct Invocation<'a> {
    pub call: &'a ToolCall,
    /// Or why there is none, which becomes the result.
    pub tool: std::result::Result<&'a dyn Tool, Obstacle>,
    /// What led to the call, so that the same call in another conversation is not taken for it.
    pub context: Digest,
    pub caller: Caller,
}

/// Who makes a call.
///
/// A model's calls go through permission rules and hooks; checks are the user's own. With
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
    /// A chain's `run` or `tool` step. Hooks see it, and its result is never shortened.
    Step {
        /// Permission rules apply.
        is_subject_to_rules: bool,
        retries_errors: bool,
    },
}

/// What the journal knows of a call.
enum RecordedCall {
    Finished(Entry),
    /// It began, and is not safe to make again.
    Interrupted {
        start: Arc<ToolStart>,
    },
    Absent,
}

impl StepPosition {
    /// Makes a tool call, or reuses its record. Returns the message that holds the result.
    pub async fn tool(&self, invocation: Invocation<'_>) -> Result<Entry> {
        self.check_cancelled()?;
        let services = self.parent.services();
        let call = invocation.call;
        let input = invocation
            .context
            .then(&call.id)
            .then(&call.name)
            .then(services.session.secrets().mask_json(call.arguments.to_json()));
        if self.parent.is_replay() {
            replay::check_tool_call(self, call, input)?;
        }
        let recorded = self.recorded_call(input, invocation.caller);
        let is_reused = !matches!(recorded, RecordedCall::Absent);
        let is_shown = !matches!(invocation.caller, Caller::Runtime { .. });
        let started = Instant::now();
        if is_shown {
            services.emit(|| Event::ToolStarted {
                step: self.key.clone(),
                agent: self.parent.card().name.clone(),
                name: call.name.clone(),
                arguments: call.arguments.clone(),
            });
        }
        let finished = match recorded {
            RecordedCall::Finished(entry) => Ok(entry),
            RecordedCall::Interrupted { start } => {
                Box::pin(self.after_interruption(invocation, input, &start)).await
            }
            RecordedCall::Absent => self.perform_with_hooks(invocation, input).await,
        };
        if is_shown {
            services.emit(|| {
                let output = match &finished {
                    Ok(entry) => output_of(entry),
                    Err(failure) if failure.kind == FailureKind::Interrupted => {
                        let start = self.cancelled_call();
                        match start.as_ref().and_then(|start| start.partial_output.as_ref()) {
                            Some(output) => ToolOutput::error(format!("{output}\n[interrupted]")),
                            None => ToolOutput::error("interrupted"),
                        }
                    }
                    Err(failure) if failure.kind == FailureKind::Waiting => {
                        ToolOutput::error("waiting for a person")
                    }
                    Err(_) => ToolOutput::error("not run"),
                };
                let diff = replaced_diff(&output);
                let mut lines = vec![output.text];
                lines.extend(output.media.iter().map(|item| item.label()));
                Event::ToolFinished {
                    step: self.key.clone(),
                    name: call.name.clone(),
                    text: services.session.secrets().mask(&lines.join("\n")).into_owned(),
                    is_error: output.is_error,
                    elapsed_ms: millis(started.elapsed()),
                    reused: is_reused,
                    diff: diff.map(|diff| services.session.secrets().mask(&diff).into_owned()),
                }
            });
        }
        finished
    }

    /// What to tell the model of the command here, if it printed something and was cancelled.
    pub fn partial_result(&self) -> Option<ToolOutput> {
        let start = self.cancelled_call()?;
        Some(interrupted_result(&start))
    }

    /// The call that this execution began here, if it has partial output and no result.
    fn cancelled_call(&self) -> Option<Arc<ToolStart>> {
        self.parent.session().read(|state| {
            if !state.runs.get(&self.key.run())?.latest.effects.contains(&self.key) {
                return None;
            }
            let Effect::Tool { start, end: None } = state.effect(&self.key)? else { return None };
            start.partial_output.is_some().then(|| start.clone())
        })
    }

    fn recorded_call(&self, input: Digest, caller: Caller) -> RecordedCall {
        let retries_errors = matches!(
            caller,
            Caller::Check { error_ends_run: true }
                | Caller::Runtime { error_ends_run: true }
                | Caller::Step { retries_errors: true, .. }
        );
        let recorded = self.reuse(input, |effect| {
            let Effect::Tool { start, end } = effect else { return None };
            match end {
                // A command that was stopped halfway may have had its effect.
                Some((entry, _)) if retries_errors && !start.repeatable && timed_out(entry) => {
                    Some(RecordedCall::Interrupted { start: start.clone() })
                }
                Some((entry, _)) if retries_errors && output_of(entry).is_error => None,
                Some((entry, _)) => Some(RecordedCall::Finished(entry.clone())),
                None if start.repeatable => None,
                None => Some(RecordedCall::Interrupted { start: start.clone() }),
            }
        });
        recorded.unwrap_or(RecordedCall::Absent)
    }

    /// A model is told that the call's outcome is unknown. A chain has no model to find out, and
    /// asks a person.
    async fn after_interruption(
        &self,
        invocation: Invocation<'_>,
        input: Digest,
        start: &ToolStart,
    ) -> Result<Entry> {
        let step = &self.parent;
        let call = invocation.call;
        let arguments = call.arguments.to_json();
        if !matches!(invocation.caller, Caller::Step { .. }) {
            let arguments = excerpt(&step.session().secrets().mask(&arguments), 200);
            step.warn(format!(
                "its call {} {arguments} was cut off, and may or may not have had its effect",
                call.name
            ));
            return Ok(self.record_result(call, interrupted_result(start)));
        }
        let text = format!(
            "The step `{}` was cut off, and its outcome is unknown. Run it again?",
            step.label()
        );
        let question = Question::new(
            QuestionKind::UnknownOutcome,
            &text,
            &format!("{} {arguments}", call.name),
        );
        // Should it be cut off again, that is another question.
        match self.ask_about_call(question, input.then(start.at.to_be_bytes())).await? {
            Reply::Approve => self.perform_with_hooks(invocation, input).await,
            Reply::Answer(result) => Ok(self.record_result(call, ToolOutput::ok(result))),
            Reply::Reject(reason) => {
                let what =
                    format!("the step `{}` was cut off, and not run again: {reason}", step.label());
                Err(step.failure(FailureKind::Rejected, what.trim_end_matches([':', ' '])))
            }
        }
    }

    async fn perform_with_hooks(&self, invocation: Invocation<'_>, input: Digest) -> Result<Entry> {
        let _working = self.parent.work_before_next_batch().await?;
        let call = invocation.call;
        let mut hook_context = match invocation.caller {
            Caller::Model | Caller::Step { .. } => self.tool_hook_context(),
            Caller::Check { .. } | Caller::Runtime { .. } => None,
        };
        let output = self.perform(invocation, input, hook_context.as_mut()).await?;
        let entry = self.record_result(call, output);
        if let Some(hook_context) = &mut hook_context {
            let ToolOutput { text, is_error, .. } = output_of(&entry);
            let outcome = if is_error {
                Err(text.as_str())
            } else {
                Ok(HookOutput::Text { text: text.clone() })
            };
            hook_context.after(&[HookEvent::AfterTool], outcome).await;
        }
        Ok(entry)
    }

    async fn perform(
        &self,
        invocation: Invocation<'_>,
        input: Digest,
        hook_context: Option<&mut HookContext<'_>>,
    ) -> Result<ToolOutput> {
        let step = &self.parent;
        let Invocation { call, tool, caller, .. } = invocation;
        let tool = tool.and_then(|tool| self.check_unmasked(call, caller).map(|()| tool));
        let Admission { own_name, arguments, outcome: admitted, prepared } =
            self.admit(call, tool, caller, hook_context).await?;
        let start = ToolStart {
            step: self.key.clone(),
            agent: step.card().name.clone(),
            name: call.name.clone(),
            tool: own_name,
            arguments,
            input,
            repeatable: match &admitted {
                Ok((tool, _)) => tool.is_repeatable(),
                Err(_) => true,
            },
            refused: admitted.as_ref().err().and_then(Obstacle::refusal),
            question: None,
            partial_output: None,
            at: record::now(),
        };
        let start = Arc::new(start);
        let clearance = if start.repeatable {
            Clearance::Run
        } else {
            self.clear_unsafe_call(&start, caller).await?
        };
        self.record_start(&start).await?;
        if let Clearance::Reuse(earlier) = clearance {
            return Ok(output_of(&earlier));
        }
        // A form that has to wait for a person stops the call through this token.
        let host = Step { cancel: step.cancel.child_token(), ..self.enter() };
        let result = match admitted {
            Ok((tool, arguments)) => {
                let running = match prepared {
                    Some(call) => call(&host),
                    None => tool.call(&arguments, &host),
                };
                let Ok(result) = host.unless_cancelled(running).await else {
                    self.check_cancelled()?;
                    self.allow_repeat(&start);
                    return Err(step.waiting());
                };
                result.map_err(String::from)
            }
            Err(obstacle) => Err(obstacle.into_text()),
        };
        let mut output = result.unwrap_or_else(ToolOutput::error);
        if matches!(caller, Caller::Model | Caller::Check { .. }) {
            output.text = host.shorten(output.text, RESULT_LIMIT).await;
        }
        if caller == Caller::Model && start.refused.is_none() {
            Box::pin(step.add_folder_instructions(&start, &mut output)).await;
        }
        Ok(output)
    }

    /// A call in a reply from the journal would be made with a mask in place of a credential.
    fn check_unmasked(&self, call: &ToolCall, caller: Caller) -> std::result::Result<(), Obstacle> {
        let session = self.parent.session();
        if caller == Caller::Model
            && session.may_hold_saved_mask(&call.arguments.to_json())
            && self.parent.branch.built_on() < session.read(SessionState::execution_number)
        {
            self.parent
                .warn(format!("its saved call of {} holds `{MASK}`, and is not run", call.name));
            return Err(Obstacle::Mistake(format!(
                "The call was not run. The session was saved and resumed, and a credential in the \
                 arguments became `{MASK}`. Get the value again, and make the call with it."
            )));
        }
        Ok(())
    }

    /// Fails if the call is unsafe to repeat and a resume would not know that it was made.
    async fn record_start(&self, start: &Arc<ToolStart>) -> Result<()> {
        let step = &self.parent;
        let session = step.session();
        self.mark_performed();
        if start.repeatable {
            session.append(Record::ToolStart(start.clone()));
            step.services().relay_session_warnings();
            return Ok(());
        }
        self.finalise_failures();
        session.append(Record::ToolStart(start.clone()));
        session.sync().await;
        step.services().relay_session_warnings();
        let Some(error) = session.write_error() else { return Ok(()) };
        // Should the disk recover, the journal must not say that the call may have run.
        self.allow_repeat(start);
        Err(step.failure(
            FailureKind::Journal,
            format!(
                "{} was not run, because a resume could not tell that it had been: {error}. Free \
                 some space or make the folder writable; `session_history: false` runs with no journal",
                start.name
            ),
        ))
    }

    /// Lets a resume make a call that has begun, as if it had not.
    fn allow_repeat(&self, start: &ToolStart) {
        let repeatable = ToolStart { repeatable: true, ..start.clone() };
        self.parent.session().append(Record::ToolStart(Arc::new(repeatable)));
    }

    pub(super) fn record_result(&self, call: &ToolCall, output: ToolOutput) -> Entry {
        let session = self.parent.session();
        let entry = Entry::new(Message::tool_result(&call.id, output));
        session.append(Record::ToolEnd {
            step: self.key.clone(),
            result: session.store(&entry),
            at: record::now(),
        });
        entry
    }
}

/// The result of a call that never ended, after whatever it had printed.
fn interrupted_result(start: &ToolStart) -> ToolOutput {
    let mut result = ToolOutput::interrupted();
    if let Some(output) = &start.partial_output {
        result.text = format!("{output}\n[{}]", result.text);
    }
    result
}

fn timed_out(entry: &Entry) -> bool {
    CommandExit::of(&output_of(entry)).is_some_and(|exit| exit.timed_out)
}

/// The output in a message that holds one tool result.
pub fn output_of(entry: &Entry) -> ToolOutput {
    entry.message.results().next().map(|result| result.output.clone()).unwrap_or_default()
}
