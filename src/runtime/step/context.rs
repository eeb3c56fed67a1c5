//! What all the steps of one execution share.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use futures::future::BoxFuture;
use tokio_util::sync::CancellationToken;

use super::unsafe_repeat::RepeatChoice;
use super::{Answer, BudgetAccount, ReusableRecords, Step};
use crate::runtime::failure::{Failure, FailureKind, Result};
use crate::runtime::prepare::PreparedAgents;
use crate::runtime::services::Services;
use crate::runtime::task::Task;
use crate::session::Digest;
use crate::session::record::{self, End, Redo};
use crate::tools::mcp::StartingServers;

/// Runs a step's card on a task. Steps know nothing of the card types but through this.
pub type CardRunner = dyn Fn(&Step, Task) -> BoxFuture<'_, Result<Answer>> + Send + Sync;

/// The card types that a Rust program has added, by name.
pub type CardTypes = HashMap<&'static str, Box<CardRunner>>;

/// What an execution does with a step.
#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    /// Steps that the journal has are reused, and the others are performed.
    Live,
    /// Every step must be in the journal, exactly.
    Replay,
}

/// One execution of a run.
pub struct RunContext {
    pub services: Services,
    pub run_card: Box<CardRunner>,
    /// A budget that other runs draw on too.
    pub shared_account: Option<Arc<dyn BudgetAccount>>,
    pub agents: PreparedAgents,
    /// The run's number in its session.
    pub number: u32,
    pub redo: Option<Redo>,
    /// Cancels every step of the execution.
    pub cancel: CancellationToken,
    pub reusable: Mutex<ReusableRecords>,
    /// What a person has chosen for every call that may repeat an earlier one.
    pub repeat_choice: OnceLock<RepeatChoice>,
    /// How often each request has been made, while the response cache is on.
    pub samples: Mutex<HashMap<Digest, u32>>,
    pub starting: StartingServers,
    pub mode: Mode,
    /// False for a run that has only inputs.
    pub has_message: bool,
}

impl RunContext {
    /// The journal's record of how a step or the run ended.
    pub fn end(&self, answer: std::result::Result<&str, &Failure>) -> End {
        let at = record::now();
        match answer {
            Ok(text) => {
                let answer = Some(self.services.session.store_text(text));
                End { status: "ok".into(), answer, is_json: false, error: None, at }
            }
            Err(failure) => {
                let error = Some(failure.message.clone());
                End {
                    status: failure.kind.status().into(),
                    answer: None,
                    is_json: false,
                    error,
                    at,
                }
            }
        }
    }
}

/// Runs `work`, cancelling it at the limit and then letting it wind up in order. `subject` names
/// the work in the failure.
pub async fn with_timeout<T>(
    limit: Option<Duration>,
    cancel: &CancellationToken,
    subject: &str,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    with_timer(limit, tokio::time::sleep, cancel, subject, work).await
}

/// The same, with `timer` to say when that much time has passed.
pub async fn with_timer<T, F: Future<Output = ()>>(
    limit: Option<Duration>,
    timer: impl FnOnce(Duration) -> F,
    cancel: &CancellationToken,
    subject: &str,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    let Some(limit) = limit else { return work.await };
    let mut work = std::pin::pin!(work);
    tokio::select! {
        biased;
        finished = &mut work => return finished,
        () = timer(limit) => {}
    }
    cancel.cancel();
    let message = format!("{subject} timed out after {} s", limit.as_secs_f64());
    work.await.map_err(|_| Failure::new(FailureKind::Timeout, message))
}
