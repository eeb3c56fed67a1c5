//! Why a step has no answer. A failure is never passed on as if it were one.

use std::fmt;

use crate::environment::{Diagnostic, Diagnostics};
use crate::session::record::{CommandFailure, Refusal, Tolerated};
use crate::session::{SessionError, StepKey};
use crate::tools::mcp::ServerError;

pub type Result<T> = std::result::Result<T, Failure>;

/// What kind of thing went wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FailureKind {
    /// A mistake in flags, config or cards. Nothing was run.
    Config,
    /// A model call failed, after any retries and fallbacks.
    Model,
    /// The conversation does not fit the model's context window.
    ContextOverflow,
    /// The model declined to answer, or a call to an agent was not permitted.
    Refused,
    /// The answer was cut off at the token limit.
    Truncated,
    /// The answer does not fit its JSON Schema.
    InvalidAnswer,
    /// The answer did not pass a check that a card requires.
    CheckFailed,
    /// An MCP server or a remote agent failed.
    Server,
    /// A workflow could not reach an answer.
    Workflow,
    /// A hook blocked a model call, or a Python hook raised an exception.
    Hook,
    /// Today's cards depart from the recording.
    ReplayMismatch,
    /// The run, or one card, has used its budget.
    Budget,
    /// An agent was still calling tools at its limit, or kept repeating itself.
    MaxIterations,
    /// The run, or a call to an agent, reached its time limit.
    Timeout,
    /// The run was cancelled.
    Interrupted,
    /// A resume stopped before a call that could repeat a side effect.
    UnsafeRepeat,
    /// A call that is unsafe to repeat did not run, because its start could not be saved.
    Journal,
    /// The run stopped at a question, and goes on once a person has answered it.
    Waiting,
    /// A person rejected a step.
    Rejected,
}

impl FailureKind {
    /// Each kind's name in output and in journals, and its exit code.
    const TABLE: [(Self, &str, u8); 19] = [
        (Self::Config, "config_error", 2),
        (Self::Model, "model_error", 1),
        (Self::ContextOverflow, "context_overflow", 1),
        (Self::Refused, "refused", 1),
        (Self::Truncated, "truncated", 1),
        (Self::InvalidAnswer, "invalid_answer", 1),
        (Self::CheckFailed, "check_failed", 1),
        (Self::Server, "server_error", 1),
        (Self::Workflow, "workflow_error", 1),
        (Self::Hook, "hook_error", 1),
        (Self::ReplayMismatch, "replay_mismatch", 1),
        (Self::Budget, "budget", 3),
        (Self::MaxIterations, "max_iterations", 3),
        (Self::Timeout, "timeout", 124),
        (Self::Interrupted, "interrupted", 130),
        (Self::UnsafeRepeat, "unsafe_repeat", 1),
        (Self::Journal, "journal_error", 1),
        (Self::Waiting, "waiting", 4),
        (Self::Rejected, "rejected", 1),
    ];

    /// Its name in JSON output and in journals.
    pub fn status(self) -> &'static str {
        Self::TABLE[self as usize].1
    }

    /// The exit code that the `fa` command gives for it.
    pub fn exit_code(self) -> u8 {
        Self::TABLE[self as usize].2
    }

    pub(super) fn from_status(status: &str) -> Self {
        Self::TABLE
            .iter()
            .find(|(_, name, _)| *name == status)
            .map_or(Self::Workflow, |(kind, ..)| *kind)
    }
}

/// Why a step or a run has no answer.
#[derive(Clone, Debug)]
pub struct Failure {
    pub kind: FailureKind,
    /// It names the agent that failed.
    pub message: String,
    pub(crate) detail: Detail,
}

/// What a failure carries besides its message.
#[derive(Clone, Debug)]
pub(crate) enum Detail {
    None,
    Diagnostics(Diagnostics),
    /// As much of the answer as there is.
    Partial(String),
    /// The step whose own budget ran out. The run's budget belongs to no step.
    BudgetOf(StepKey),
    /// The step is a call to an agent that was not allowed to run.
    Refusal(Box<Refusal>),
    /// A `run` step's command failed.
    Command(Box<CommandFailure>),
    /// A `fail` step is ending its chain, with this as the answer.
    FailStep(String),
    /// An `until` ran out of rounds, with this as its last value.
    OutOfRounds(String),
}

impl Failure {
    pub fn new(kind: FailureKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), detail: Detail::None }
    }

    pub(crate) fn with(self, detail: Detail) -> Self {
        Self { detail, ..self }
    }

    /// The message for a server's caller, who must not be shown the text of the cards.
    pub(crate) fn brief(&self) -> String {
        match self.detail {
            Detail::Diagnostics(_) => self.message.lines().next().unwrap_or_default().into(),
            _ => self.message.clone(),
        }
    }

    pub(crate) fn interrupted() -> Self {
        Self::new(FailureKind::Interrupted, "the run was interrupted")
    }

    /// Keeps an answer that is worth reading, though it did not pass.
    pub(crate) fn with_answer(self, text: &str) -> Self {
        self.with(Detail::Partial(text.into()))
    }

    pub(crate) fn of_command(self, command: CommandFailure) -> Self {
        self.with(Detail::Command(Box::new(command)))
    }

    pub(crate) fn command(&self) -> Option<&CommandFailure> {
        match &self.detail {
            Detail::Command(command) => Some(command),
            _ => None,
        }
    }

    pub(crate) fn of_fail_step(self, answer: &str) -> Self {
        self.with(Detail::FailStep(answer.into()))
    }

    pub(crate) fn is_out_of_rounds(&self) -> bool {
        matches!(self.detail, Detail::OutOfRounds(_))
    }

    pub(crate) fn is_from_fail_step(&self) -> bool {
        matches!(self.detail, Detail::FailStep(_))
    }

    /// To the chain's caller, a `fail` step's failure is one like any other.
    pub(crate) fn outside_its_chain(mut self) -> Self {
        if let Detail::FailStep(answer) = self.detail {
            self.detail = Detail::Partial(answer);
        }
        self
    }

    /// The answer as far as there is one: it was cut off, or did not pass a check.
    pub fn partial(&self) -> Option<&str> {
        match &self.detail {
            Detail::Partial(text) | Detail::OutOfRounds(text) => {
                Some(text.as_str()).filter(|text| !text.trim().is_empty())
            }
            _ => None,
        }
    }

    pub(crate) fn refusal(&self) -> Option<Refusal> {
        match &self.detail {
            Detail::Refusal(refusal) => Some(Refusal::clone(refusal)),
            _ => None,
        }
    }

    /// Whether the whole run's budget ran out, and not one card's.
    pub fn is_the_runs_budget(&self) -> bool {
        self.kind == FailureKind::Budget && !matches!(self.detail, Detail::BudgetOf(_))
    }

    /// Whether it concerns only the step at `key`, so that the run could go on without that.
    pub(crate) fn is_local_to(&self, key: &StepKey) -> bool {
        match (self.kind, &self.detail) {
            (FailureKind::Budget, Detail::BudgetOf(owner)) => owner.is_within(key),
            (
                FailureKind::Budget
                | FailureKind::Interrupted
                | FailureKind::ReplayMismatch
                | FailureKind::UnsafeRepeat
                | FailureKind::Journal
                | FailureKind::Waiting
                | FailureKind::Config,
                _,
            ) => false,
            _ => true,
        }
    }

    /// The failure as a compiler would show it.
    pub fn diagnostics(&self) -> Diagnostics {
        match &self.detail {
            Detail::Diagnostics(diagnostics) => diagnostics.clone(),
            _ => Diagnostic::new(&self.message).into(),
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Failure {}

impl From<Diagnostics> for Failure {
    fn from(diagnostics: Diagnostics) -> Self {
        Self::new(FailureKind::Config, diagnostics.to_string().trim_start_matches("error: "))
            .with(Detail::Diagnostics(diagnostics))
    }
}

impl From<Diagnostic> for Failure {
    fn from(diagnostic: Diagnostic) -> Self {
        Diagnostics::from(diagnostic).into()
    }
}

impl From<&Tolerated> for Failure {
    fn from(recorded: &Tolerated) -> Self {
        let failure = Self::new(FailureKind::from_status(&recorded.status), &recorded.error);
        match (&recorded.refused, &recorded.command) {
            (Some(refusal), _) => failure.with(Detail::Refusal(Box::new(refusal.clone()))),
            (None, Some(command)) => failure.of_command(command.clone()),
            (None, None) => failure,
        }
    }
}

impl From<SessionError> for Failure {
    fn from(error: SessionError) -> Self {
        Self::new(FailureKind::Config, error.to_string())
    }
}

impl From<ServerError> for Failure {
    fn from(error: ServerError) -> Self {
        Self::new(FailureKind::Server, error.to_string())
    }
}

#[test]
fn the_table_is_in_the_order_of_the_kinds() {
    assert!(FailureKind::TABLE.iter().enumerate().all(|(at, (kind, ..))| *kind as usize == at));
}
