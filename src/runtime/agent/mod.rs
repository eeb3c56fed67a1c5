//! The agent loop: ask the model, run the tools that it calls, and ask again until it answers.

mod compact;
mod delegate;
mod get_resource;
mod long_results;
mod order;
mod repetition;
mod toolbox;

use std::num::NonZeroUsize;
use std::sync::Arc;

pub use compact::{compact_now, kept_by_compact, summary_prompt};
pub use delegate::{input_schema, task_in};
pub use get_resource::read_resource;
pub use toolbox::{Toolbox, has_tools, system_prompt};

use super::failure::Result;
use super::output_schema::OutputSchema;
use super::prepare::PreparedAgent;
use super::step::python_hooks::{self, HookOutcome};
use super::step::{
    Answer, Caller, Invocation, ModelResult, Obstacle, Prompt, Step, StepPosition, TurnSteering,
    hooks,
};
use super::{Failure, FailureKind, Task};
use crate::environment::card::ToolResultMode;
use crate::environment::hook::HookEvent;
use crate::environment::template;
use crate::message::{Arguments, Message, Stop, ToolCall};
use crate::runtime::failure::Detail;
use crate::session::{Change, Digest, Entry};
use crate::text::count;
use delegate::Delegator;
use order::{CallOrder, FileEffect};
use repetition::RepetitionDetector;
use toolbox::Route;

const MAX_ITERATIONS: usize = 1000;
/// How often a model is asked for a structured answer before the step fails.
const MAX_SCHEMA_ATTEMPTS: usize = 3;

/// One turn of the step's own card: from its task to its answer.
///
/// `outer` has the caller's histories. An agent with `use_history: false` has its turn
/// in a throwaway scope instead.
pub async fn turn(outer: &Step, task: Task) -> Result<Answer> {
    let prepared = outer.prepared()?;
    let step = if prepared.agent.use_history { outer.clone() } else { outer.isolated() };
    let name = &prepared.card.name;
    let card_schema = || prepared.agent.output_schema.clone().map(OutputSchema::from);
    let task_ids: Vec<_> =
        task.input.iter().map(|entry| outer.session().as_stored(entry).id).collect();
    let turn = Turn {
        prepared: &prepared,
        step: &step,
        output_schema: task.output_schema.clone().or_else(card_schema),
        delegator: Delegator::new(outer, &step, &prepared),
        compaction: compact::TurnState::new(task_ids.first().copied()),
    };

    let mut hook_context = outer.turn_hook_context();
    if let Some(hook_context) = &mut hook_context {
        hook_context.set_input(task.text());
    }
    let task_digest = Digest::default().then_all(task_ids.iter().copied());
    let mut steering = TurnSteering::begin(&step, task_digest);
    step.change_history(name, Change::append(task.input));
    let mut is_last_reply_reused = false;
    let mut answer = turn.run_loop(&mut steering, &mut is_last_reply_reused).await;
    // A turn that waits for a person has not ended.
    let is_waiting = answer.as_ref().is_err_and(|failure| failure.kind == FailureKind::Waiting);
    if !is_last_reply_reused
        && !is_waiting
        && let Some(hook_context) = &mut hook_context
    {
        hook_context.after_answer(HookEvent::TurnEnd, &answer).await;
    }
    match &mut answer {
        Ok(_) if prepared.agent.trim_tool_history => {
            trim_tool_rounds(&step, name, task_ids.last().copied(), &steering)
        }
        Err(failure) if failure.kind == FailureKind::Interrupted => {
            // What had streamed goes into this agent's history, and into no caller's.
            if let Some(partial) = failure.partial() {
                step.change_history(
                    name,
                    Change::append([Entry::new(Message::assistant(partial))]),
                );
            }
            failure.detail = Detail::None;
        }
        Ok(_) | Err(_) => {}
    }
    turn.delegator.merge_into_caller();
    answer
}

struct Turn<'a> {
    prepared: &'a Arc<PreparedAgent>,
    /// In the scope that holds this agent's history.
    step: &'a Step,
    output_schema: Option<OutputSchema>,
    delegator: Delegator<'a>,
    compaction: compact::TurnState,
}

/// One reply of the model, and the tool calls in it.
#[derive(Clone, Copy)]
struct Round {
    /// From 0, within the turn.
    number: usize,
    /// The reply ended at the token limit.
    is_truncated: bool,
    /// The reply came from the journal.
    is_reused: bool,
}

impl Turn<'_> {
    /// The loop itself. It sets `is_last_reply_reused` to whether its last reply was reused.
    async fn run_loop(
        &self,
        steering: &mut TurnSteering<'_>,
        is_last_reply_reused: &mut bool,
    ) -> Result<Answer> {
        let step = self.step;
        let agent = &self.prepared.agent;
        let limit = agent.max_iterations.map_or(MAX_ITERATIONS, NonZeroUsize::get);
        let (mut toolbox, mut prompt) = self.build_prompt().await?;
        let mut rounds = 0;
        let mut attempts = 0;
        let mut repetitions = RepetitionDetector::default();
        loop {
            *is_last_reply_reused = false;
            if steering.deliver_before_call() {
                // The person has stepped in, so the agent is no longer stuck on its own.
                repetitions = RepetitionDetector::default();
                prompt.reminder = None;
            }
            let ModelResult { stop, reused, .. } = self.ask(&prompt, rounds).await?;
            steering.count_reply(reused);
            *is_last_reply_reused = reused;
            prompt.reminder = None;
            let reply = self.last_message();
            let has_calls = reply.calls().next().is_some();
            match &stop {
                Stop::Refused(why) => {
                    return Err(
                        step.failure(FailureKind::Refused, format!("the model refused: {why}"))
                    );
                }
                Stop::MaxTokens if !has_calls => {
                    let failure = step.failure(
                        FailureKind::Truncated,
                        "the answer was cut off at the token limit; raise `max_tokens`",
                    );
                    return Err(failure.with(Detail::Partial(reply.text())));
                }
                Stop::Done if !has_calls => match self.extract_answer(reply.text()) {
                    Ok(_) if steering.deliver_after_answer() => continue,
                    Ok(answer) => {
                        self.confirm_servers(&toolbox).await?;
                        self.warn_of_what_is_missing(&reply);
                        self.python_hook("after_turn_complete", rounds).await?;
                        return Ok(answer);
                    }
                    Err(why) => {
                        // Replies from the journal do not count, so that a resume tries again.
                        attempts += usize::from(!reused);
                        self.ask_again(&why, attempts)?;
                        continue;
                    }
                },
                _ => {}
            }
            let round =
                Round { number: rounds, is_truncated: stop == Stop::MaxTokens, is_reused: reused };
            // A call is judged by what its server says now, not by what was remembered.
            let waiting = toolbox.wait_for_servers(reply.calls(), step.starting_servers());
            if step.unless_cancelled(Box::pin(waiting)).await?? {
                (toolbox, prompt) = self.build_prompt().await?;
            }
            let results = self.run_tools(&toolbox, round).await?;
            if has_calls && agent.tool_result_mode == ToolResultMode::Passthrough {
                let answer = self.answer_with_results(&results)?;
                self.python_hook("after_turn_complete", rounds).await?;
                return Ok(answer);
            }
            rounds += 1;
            if rounds >= limit {
                let what = format!(
                    "it was still calling tools after {}; raise `request_params.max_iterations`",
                    count(limit, "round")
                );
                return Err(step.failure(FailureKind::MaxIterations, what));
            }
            // This may start a server, whose large future would otherwise be part of every turn's.
            if step.unless_cancelled(Box::pin(toolbox.is_stale())).await? {
                (toolbox, prompt) = self.build_prompt().await?;
            }
            let repeats = repetitions.add(&reply, &results);
            // A round from the journal does not end the turn: a recording may have gone on from
            // it, and a resume should find out whether the obstacle is still there.
            if repeats >= repetition::STOP_AT && !reused {
                return Err(self.repetition_failure(&reply, repeats));
            }
            prompt.reminder = self.reminder_for(repeats);
        }
    }

    /// What a model is told when it has done the same thing `repeats` times.
    fn reminder_for(&self, repeats: usize) -> Option<String> {
        if repeats < repetition::REMIND_AT {
            return None;
        }
        self.step.note(format!("made the same calls {repeats} times, and is told so"));
        Some(template::fill(include_str!("repeating.md"), &[("times", &repeats.to_string())]))
    }

    fn repetition_failure(&self, reply: &Message, repeats: usize) -> Failure {
        let mut tools: Vec<_> = reply.calls().map(|call| format!("`{}`", call.name)).collect();
        tools.dedup();
        let what = format!(
            "it made the same calls {repeats} times with the same results, the last to {}; \
             `fa trace` shows what is in its way",
            tools.join(", ")
        );
        self.step.failure(FailureKind::MaxIterations, what)
    }

    /// An answer does not count until the servers that the model was told of have started.
    async fn confirm_servers(&self, toolbox: &Toolbox) -> Result<()> {
        let waiting = toolbox.outdated_servers(self.step.starting_servers());
        for server in self.step.unless_cancelled(Box::pin(waiting)).await?? {
            self.step.warn(format!(
                "the MCP server `{server}` has changed since it last ran, and this answer was \
                 given with its earlier tools; ask again to use the new ones"
            ));
        }
        Ok(())
    }

    /// An answer is only the text of a reply, which may have none, or more besides.
    fn warn_of_what_is_missing(&self, reply: &Message) {
        if reply.text().trim().is_empty() {
            self.step.warn("its answer has no text");
        }
        for media in reply.media() {
            let label = media.label();
            self.step.warn(format!("its answer leaves out {label}, which only the session keeps"));
        }
    }

    /// Asks the model, and adds its reply to the history.
    async fn ask(&self, prompt: &Prompt, round: usize) -> Result<ModelResult> {
        let step = self.step;
        let name = &self.prepared.card.name;
        self.python_hook("before_llm_call", round).await?;
        let replied =
            compact::ask_within_window(step, self.prepared, prompt, &self.compaction).await?;
        // Otherwise the next request would send what the hook took out of this one.
        if let Some(input) = &replied.replaced_input {
            step.rewrite_history(name, hooks::with_input(&step.history(name), input));
        }
        let tokens = Some(replied.usage.total()).filter(|tokens| *tokens > 0);
        step.change_history(name, Change::Append { entries: vec![replied.entry.clone()], tokens });
        self.python_hook("after_llm_call", round).await?;
        Ok(replied)
    }

    /// The model's reply. It is read from the history, where a hook may have changed it.
    fn last_message(&self) -> Arc<Message> {
        match self.step.history(&self.prepared.card.name).messages().last() {
            Some(last) => last.clone(),
            None => Arc::new(Message::assistant("")),
        }
    }

    async fn python_hook(&self, name: &str, round: usize) -> Result<()> {
        match python_hooks::run(self.step, name, round).await? {
            HookOutcome::Returned => Ok(()),
            HookOutcome::Raised(why) => Err(self.step.failure(FailureKind::Hook, why)),
        }
    }

    /// Lists the tools, and builds the prompt that offers them.
    async fn build_prompt(&self) -> Result<(Toolbox, Prompt)> {
        let services = self.step.services();
        let building = async {
            let toolbox = if self.step.is_replay() {
                Toolbox::offline(services, self.prepared)
            } else {
                Toolbox::connected(services, self.prepared, self.step.starting_servers()).await?
            };
            let system = system_prompt(self.prepared, &toolbox);
            let tools = toolbox.specs();
            let is_sent_again = !tools.is_empty() || self.step.may_send_history_again();
            let mut prompt = Prompt::for_turn(
                self.step.session(),
                self.prepared,
                system,
                tools,
                self.output_schema.as_ref(),
            );
            prompt.is_sent_again = is_sent_again;
            Ok((toolbox, prompt))
        };
        self.step.unless_cancelled(Box::pin(building)).await?
    }

    /// The answer in a reply, or what to tell the model is wrong with it.
    fn extract_answer(&self, text: String) -> std::result::Result<Answer, String> {
        match &self.output_schema {
            Some(schema) => {
                schema.extract(&text).map(|json| Answer { text: json.into(), is_json: true })
            }
            None => Ok(text.into()),
        }
    }

    /// Tells the model what was wrong with its answer, or gives up.
    fn ask_again(&self, why: &str, attempts: usize) -> Result<()> {
        if attempts >= MAX_SCHEMA_ATTEMPTS {
            return Err(self.step.failure(
                FailureKind::InvalidAnswer,
                format!("no valid answer in {MAX_SCHEMA_ATTEMPTS} attempts: {why}"),
            ));
        }
        let schema = match &self.output_schema {
            Some(wanted) => wanted.schema.to_string(),
            None => String::new(),
        };
        let objection =
            template::fill(include_str!("try_again.md"), &[("problem", why), ("schema", &schema)]);
        self.step.note(format!("asking again: {why}"));
        self.step.change_history(
            &self.prepared.card.name,
            Change::append([Entry::new(Message::user(objection))]),
        );
        Ok(())
    }

    async fn run_tools(&self, toolbox: &Toolbox, round: Round) -> Result<Vec<Entry>> {
        // A guard that fails has not said yes, so none of the calls runs.
        let guard =
            python_hooks::guard(self.step, round.number, &|call| toolbox.resolve(call)).await?;
        let reply = self.last_message();
        let unwrapped: Vec<_> = reply.calls().map(|call| toolbox.unwrap_call(call)).collect();
        let mut calls = Vec::new();
        for call in unwrapped.iter().map(AsRef::as_ref) {
            let is_cut = round.is_truncated && matches!(call.arguments, Arguments::Broken(_));
            let route = match &guard {
                HookOutcome::Raised(why) => {
                    Err(self.step.blocked_by_hook(&toolbox.resolve(call), why))
                }
                HookOutcome::Returned if is_cut => Err(self.report_truncated_call(call)),
                HookOutcome::Returned => toolbox.route(&call.name).map_err(Obstacle::Mistake),
            };
            calls.push((call, route));
        }
        let order = &CallOrder::new(calls.iter().map(|(_, route)| match route {
            Ok(route) => FileEffect::of(route),
            Err(_) => FileEffect::Independent,
        }));
        let context = self.step.history(&self.prepared.card.name).digest();
        let is_serial = self.prepared.agent.params.parallel_tool_calls == Some(false);
        let limit = if is_serial { 1 } else { usize::MAX };
        let results = self
            .step
            .all(calls.into_iter().enumerate(), limit, |position, (index, (call, route))| {
                let work = Box::pin(self.run_tool(position, route, call, context, round));
                Box::pin(order.run(index, work))
            })
            .await;
        self.delegator.merge_into_children();
        let results = results.into_iter().collect::<Result<_>>()?;
        self.python_hook("after_tool_call", round.number).await?;
        Ok(results)
    }

    /// Tells the user, and through its result the model, that a call hit the token limit.
    fn report_truncated_call(&self, call: &ToolCall) -> Obstacle {
        self.step.warn(format!(
            "a call to `{}` was cut off at the token limit and not run; raise `max_tokens`",
            call.name
        ));
        Obstacle::Mistake(include_str!("cut_call.md").trim().into())
    }

    async fn run_tool(
        &self,
        position: StepPosition,
        route: std::result::Result<&Route, Obstacle>,
        call: &ToolCall,
        context: Digest,
        round: Round,
    ) -> Result<Entry> {
        let invocation = |tool| Invocation { call, tool, context, caller: Caller::Model };
        let result = match route {
            Ok(Route::Tool(tool)) => {
                let result = position.tool(invocation(Ok(&**tool))).await;
                // The next turn may well be about why the command hung.
                if result.is_err()
                    && let Some(output) = position.partial_result()
                {
                    let entry = Entry::new(Message::tool_result(&call.id, output));
                    position.change_history(&self.prepared.card.name, Change::append([entry]));
                }
                result?
            }
            Ok(Route::Agent(child)) => {
                self.delegator.call(&position, child, call, context, round).await?
            }
            Err(why) => position.tool(invocation(Err(why))).await?,
        };
        position.change_history(&self.prepared.card.name, Change::append([result.clone()]));
        Ok(result)
    }

    /// For `tool_result_mode: passthrough`.
    fn answer_with_results(&self, results: &[Entry]) -> Result<Answer> {
        let outputs: Vec<_> = results
            .iter()
            .flat_map(|entry| entry.message.results())
            .map(|result| &result.output)
            .collect();
        if let Some(failed) = outputs.iter().find(|output| output.is_error) {
            return Err(self.step.failure(
                FailureKind::Workflow,
                format!("the tool whose result was to be the answer failed: {}", failed.text),
            ));
        }
        let text = outputs.iter().map(|output| output.text.as_str()).collect::<Vec<_>>().join("\n");
        self.step.change_history(
            &self.prepared.card.name,
            Change::append([Entry::new(Message::assistant(&text))]),
        );
        self.extract_answer(text).map_err(|why| self.step.failure(FailureKind::InvalidAnswer, why))
    }
}

/// Drops all of the turn's tool rounds but the last. What the person said between them stays.
fn trim_tool_rounds(
    step: &Step,
    agent: &str,
    task_message_id: Option<Digest>,
    steering: &TurnSteering,
) {
    let mut entries: Vec<_> = step.history(agent).entries().collect();
    let Some(task_index) = entries.iter().rposition(|entry| Some(entry.id) == task_message_id)
    else {
        return;
    };
    let first_round = task_index + 1;
    let last_round = entries.iter().rposition(|entry| entry.message.calls().next().is_some());
    if let Some(last_round) = last_round
        && last_round > first_round
    {
        let is_dropped = |entry: &mut Entry| !steering.includes(entry);
        entries.extract_if(first_round..last_round, is_dropped).for_each(drop);
        step.rewrite_history(agent, entries);
    }
}
