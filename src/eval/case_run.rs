//! One run of a case, as a workflow: it sends each turn to the agent, and runs every check.
//!
//! So the checks' commands and judges are journaled, traced and budgeted as any other work is.

use std::sync::{Arc, Mutex};

use super::case::{Case, Expectation, Test, Turn};
use super::findings::{CheckResult, Findings};
use super::run_check::CheckedSpans;
use super::spans::{find_step, spans_at};
use super::suite::CASE_CARD_TYPE;
use crate::Locked;
use crate::environment::card::{Check, Member};
use crate::message::{Message, Part, Role, Spend};
use crate::runtime::check::{CheckVerdict, OnFailure, verdict};
use crate::runtime::{CardTypes, Conversation, Event, Failure, FailureKind, Step, Task, attach};
use crate::session::trace::{Span, run_span};
use crate::session::{SessionState, StepKey};

/// The workflow that runs one case once. [`Self::take_findings`] gives its results afterwards.
pub struct CaseRun {
    case: Arc<Case>,
    /// The user's message of each turn.
    messages: Vec<Message>,
    findings: Mutex<Findings>,
}

/// What some expectations are checked against.
struct CheckTarget<'a> {
    /// The conversation up to the answer, for a judge.
    task: Task,
    answer: &'a str,
    /// The steps of the turns that are meant.
    turns: &'a [StepKey],
    turn_number: Option<usize>,
}

impl CaseRun {
    /// Reads the case's attachments.
    pub async fn new(case: Arc<Case>, conversation: &Conversation) -> Result<Arc<Self>, Failure> {
        let mut messages = Vec::new();
        for turn in &case.turns {
            messages.push(message_of(turn, conversation).await?);
        }
        Ok(Arc::new(Self { case, messages, findings: Mutex::default() }))
    }

    /// What a conversation needs in order to run the case's card.
    pub fn card_types(self: &Arc<Self>) -> Arc<CardTypes> {
        let this = self.clone();
        let mut types = CardTypes::new();
        types.insert(
            CASE_CARD_TYPE,
            Box::new(move |step, _| {
                let this = this.clone();
                Box::pin(async move { this.run(step).await.map(Into::into) })
            }),
        );
        Arc::new(types)
    }

    pub fn take_findings(&self) -> Findings {
        std::mem::take(&mut *self.findings.locked())
    }

    /// Gives the last answer if the case passes.
    async fn run(&self, step: &Step) -> Result<String, Failure> {
        let members: Vec<&Member> = step.card().members().into_iter().map(|(_, it)| it).collect();
        // `Suite::add_cards_to` gives the case's card these two members.
        let [agent, checks_card] = members[..] else {
            return Err(step.failure(FailureKind::Config, "it is not the card of a case"));
        };
        let checks = checks_card.checks();
        let mut transcript = Vec::new();
        // How much of the transcript the agent has been sent, or has written.
        let mut seen_by_agent = 0;
        let mut keys = Vec::new();
        for (number, (turn, message)) in (1..).zip(self.case.turns.iter().zip(&self.messages)) {
            transcript.push(message.clone());
            if let Some(answer) = &turn.answer {
                transcript.push(Message::assistant(answer));
                continue;
            }
            let position = step.next();
            let key = position.key().clone();
            keys.push(key.clone());
            self.findings.locked().turns.push(key.clone());
            let answer =
                position.run(agent, Task::of(transcript[seen_by_agent..].to_vec())).await?;
            self.findings.locked().answers.push(answer.to_string());

            let task = self.task_for_judge(&transcript);
            let mut target =
                CheckTarget { task, answer: &answer, turns: &[key], turn_number: Some(number) };
            self.check_all(step, &turn.expect, &checks, &target).await?;
            if number == self.case.turns.len() {
                target = CheckTarget { turns: &keys, turn_number: None, ..target };
                self.check_all(step, &self.case.expect, &checks, &target).await?;
            }
            transcript.push(Message::assistant(&*answer));
            seen_by_agent = transcript.len();
        }

        let mut findings = self.findings.locked();
        findings.is_complete = true;
        if findings.passes(self.case.min_score) {
            return Ok(findings.answers.last().cloned().unwrap_or_default());
        }
        let failed: Vec<_> = findings.failed().map(CheckResult::describe).collect();
        Err(Failure::new(FailureKind::CheckFailed, failed.join("\n")))
    }

    /// What a judge is shown: all that the agent had been told when it answered the last of
    /// these messages.
    fn task_for_judge(&self, transcript: &[Message]) -> Task {
        let mut texts = self.case.input_lines();
        for message in transcript {
            texts.push(match message.role {
                _ if transcript.len() == 1 => message.text(),
                Role::User => format!("User: {}", message.text()),
                Role::Assistant => format!("Assistant: {}", message.text()),
            });
        }
        let mut parts = vec![Part::text(texts.join("\n\n").trim())];
        parts.extend(transcript.iter().flat_map(Message::media).cloned().map(Part::Media));
        Task::of([Message::new(Role::User, parts)])
    }

    async fn check_all(
        &self,
        step: &Step,
        expectations: &[Expectation],
        checks: &[&Check],
        target: &CheckTarget<'_>,
    ) -> Result<(), Failure> {
        if expectations.is_empty() {
            return Ok(());
        }
        let root = step.session().read(|state| run_span(state, state.last_run()?));
        let root = root.unwrap_or_default();
        let turns = spans_at(&root, target.turns);
        for expectation in expectations {
            let CheckVerdict { passed, reason } =
                check_one(step, expectation, checks, target, &turns).await?;
            let check = match &expectation.test {
                Test::Answer(index) => checks[*index].to_string(),
                Test::Run(check) => check.to_string(),
            };
            let secrets = step.session().secrets();
            let named = expectation.step.as_ref().and_then(|name| find_step(&turns, name));
            let step_answer = named.filter(|_| !passed).and_then(|span| span.output.as_deref());
            self.findings.locked().checks.push(CheckResult {
                check: secrets.mask(&check).into_owned(),
                passed,
                reason: secrets.mask(&reason).into_owned(),
                weight: expectation.weight,
                step: expectation.step.clone(),
                step_answer: step_answer.map(|text| secrets.mask(text).into_owned()),
                step_key: named.map(|span| span.step.clone()),
                turn: target.turn_number,
            });
        }
        Ok(())
    }
}

async fn check_one(
    step: &Step,
    expectation: &Expectation,
    checks: &[&Check],
    target: &CheckTarget<'_>,
    turns: &[&Span],
) -> Result<CheckVerdict, Failure> {
    let named = match &expectation.step {
        Some(name) => match find_step(turns, name) {
            Some(span) => Some(span),
            None => return Ok(CheckVerdict::failed("the step did not run")),
        },
        None => None,
    };
    let check = match &expectation.test {
        Test::Answer(index) => checks[*index],
        Test::Run(check) => {
            let spans = if named.is_some() { named.as_slice() } else { turns };
            let saved = step.session().read(|state| saved_by_cache(state, spans));
            return Ok(check.verdict(&CheckedSpans { spans, saved }));
        }
    };
    let mut task = target.task.clone();
    let mut text = target.answer;
    if let Some(span) = named {
        if span.has_failed() {
            let why = span.error.as_deref().unwrap_or(&span.status);
            return Ok(CheckVerdict::failed(format!("the step failed: {why}")));
        }
        text = span.output.as_deref().unwrap_or_default();
        task = task.with_text(format!(
            "{}\n\nTo answer that, a workflow ran its step `{}`, which wrote the text. The step was \
             given:\n\n{}",
            task.text(),
            span.name,
            span.input.as_deref().unwrap_or_default()
        ));
    }
    let judge_key = step.upcoming().key().clone();
    match verdict(step, check, Some(&task), text, OnFailure::EndRun).await {
        Err(failure) if failure.is_local_to(&judge_key) => {
            Ok(CheckVerdict::failed(format!("the check could not be made: {}", failure.message)))
        }
        other => other,
    }
}

/// What the calls within `spans` that the response cache answered would have cost.
fn saved_by_cache(state: &SessionState, spans: &[&Span]) -> Spend {
    let prefixes: Vec<_> = spans.iter().map(|span| format!("{}.", span.step)).collect();
    let is_within = |key: &StepKey| prefixes.iter().any(|it| key.to_string().starts_with(it));
    let calls = state.last_run().into_iter().flat_map(|run| &run.paid);
    calls.filter(|call| is_within(&call.step)).filter_map(|call| call.cached).sum()
}

async fn message_of(turn: &Turn, conversation: &Conversation) -> Result<Message, Failure> {
    let mut parts = Vec::new();
    if !turn.input.is_empty() || turn.attachments.is_empty() {
        parts.push(Part::text(&turn.input));
    }
    let mut warnings = Vec::new();
    for source in &turn.attachments {
        let workspace = &conversation.environment().paths.workspace;
        parts.push(attach(workspace, source, |warning| warnings.push(warning)).await?);
    }
    for warning in warnings {
        let text = warning.to_string().trim_start_matches("warning: ").to_owned();
        if let Some(observer) = conversation.observer()
            && conversation.runtime().is_first_time(&text)
        {
            observer(Event::Warning { text });
        }
    }
    Ok(Message::new(Role::User, parts))
}
