//! A job is the one thing that the prompt is doing: a turn, a command or a reload.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use futures::FutureExt;
use futures::future::BoxFuture;
use tokio_util::sync::CancellationToken;

use super::notifications::UNATTENDED_AFTER;
use crate::commands::diagnostics_of;
use crate::commands::slash::{self, Caller};
use crate::tui::commands;
use crate::tui::message::PromptRequest;
use crate::tui::state::PromptState;
use crate::tui::submit::{Submission, parse_for, submit};

/// How long a cancelled job has to end by itself before it is dropped.
const CANCEL_GRACE: Duration = Duration::from_millis(600);

pub enum JobKind {
    /// Carries out a line that the person sent.
    Submit(String),
    /// Shows where the session left off.
    Recap,
    /// For `--watch`.
    Reload,
}

pub struct PromptJob {
    /// Gives the state as the job left it, whether or not it succeeded.
    pub finished: BoxFuture<'static, PromptState>,
    pub cancel: CancellationToken,
    /// When the person last used the terminal, or else when the job began.
    pub last_interaction: Instant,
}

impl PromptJob {
    pub fn new(kind: JobKind, mut state: PromptState) -> Self {
        let cancel = CancellationToken::new();
        state.control.cancel = cancel.clone();
        state.ui.stop_deferring_questions();
        Self { finished: run(kind, state).boxed(), cancel, last_interaction: Instant::now() }
    }

    /// Whether the person may have turned to something else.
    pub fn is_unattended(&self) -> bool {
        self.last_interaction.elapsed() >= UNATTENDED_AFTER && !self.cancel.is_cancelled()
    }
}

async fn run(kind: JobKind, mut state: PromptState) -> PromptState {
    let run_before = last_run_number(&state);
    let attachments = state.attachments.clone();
    let cancel = state.control.cancel.clone();
    let grace_is_over = async {
        cancel.cancelled().await;
        tokio::time::sleep(CANCEL_GRACE).await;
    };
    let result = tokio::select! {
        result = perform(&kind, &mut state) => result,
        () = grace_is_over => Err(anyhow!("cancelled")),
    };
    let Err(error) = result else { return state };
    state.ui.diagnostics(&diagnostics_of(&error));

    // A line that failed before anything was recorded goes back into the input.
    if let JobKind::Submit(line) = kind
        && last_run_number(&state) == run_before
        && may_have_typo(&line, &state)
    {
        state.attachments = attachments;
        state.ui.request(PromptRequest::SetInput(line));
    }
    state
}

/// Whether a line that failed is worth editing. A known command with no arguments is not.
fn may_have_typo(line: &str, state: &PromptState) -> bool {
    match parse_for(line, state) {
        Submission::Command { name, arguments: "" } => {
            let added = state.conversation.runtime().user_commands(&state.agent);
            slash::find(name, Caller::Terminal).is_none()
                && !added.iter().any(|command| command.name == name)
        }
        Submission::Shell { .. } => false,
        _ => true,
    }
}

fn perform<'a>(kind: &'a JobKind, state: &'a mut PromptState) -> BoxFuture<'a, Result<()>> {
    match kind {
        JobKind::Submit(line) => submit(state, line).boxed(),
        JobKind::Recap => commands::show_recap(state).boxed(),
        JobKind::Reload => commands::reload(state).boxed(),
    }
}

fn last_run_number(state: &PromptState) -> u32 {
    state.conversation.session().read(|session| session.last_run_number())
}
