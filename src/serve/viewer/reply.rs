//! Takes a person's reply to a question, by starting `fa --resume` with it.
//!
//! So the run goes on under the very trust, rules and budget of that command, and outlives the viewer.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde::Deserialize;
use tempfile::NamedTempFile;
use tokio::process::{Child, Command};

use super::cards::environment_of;
use super::session_cache::SessionCache;
use crate::environment::trust::{self, Trust, TrustStatus};
use crate::environment::{Diagnostics, Options};
use crate::session::question::Reply;
use crate::session::recorded::ExecutionNumber;
use crate::session::{SessionError, SessionState, StepKey};
use crate::{Locked, os};

const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// How to start the fa that goes on with a session.
pub struct ResumeCommand {
    pub program: PathBuf,
    /// The flags by which it finds the same environment.
    pub flags: Vec<OsString>,
    /// The viewer was started at a terminal, where `fa --resume` would first ask for trust.
    pub is_attended: bool,
}

/// What the page sends.
#[derive(Deserialize)]
pub struct ReplyRequest {
    /// The id of the question that the person was shown.
    question: String,
    reply: Reply,
}

#[derive(Debug, thiserror::Error)]
pub enum ReplyError {
    #[error(transparent)]
    Session(#[from] SessionError),
    #[error(transparent)]
    Environment(#[from] Diagnostics),
    #[error("this question is no longer waiting: it has been answered, or its input has changed")]
    NotWaiting,
    #[error("{}", trust::NOT_TRUSTED)]
    NotTrusted,
    #[error("cannot start fa to go on with the run: {0}")]
    Start(#[from] io::Error),
    /// What `fa --resume` said.
    #[error("{0}")]
    Refused(String),
}

/// Passes replies on to their sessions, one at a time for each.
pub struct Replies {
    command: ResumeCommand,
    options: Options,
    sessions: Arc<SessionCache>,
    /// By session. A reply waits until the resume before it has ended, since that holds the journal.
    resume_locks: Mutex<HashMap<String, Arc<tokio::sync::Mutex<()>>>>,
    /// By session: those of its last resume, which no terminal has shown.
    warnings: Mutex<HashMap<String, Vec<String>>>,
}

impl Replies {
    pub fn new(command: ResumeCommand, options: Options, sessions: Arc<SessionCache>) -> Self {
        Self {
            command,
            options,
            sessions,
            resume_locks: Mutex::default(),
            warnings: Mutex::default(),
        }
    }

    pub fn warnings_of(&self, session: &str) -> Vec<String> {
        self.warnings.locked().get(session).cloned().unwrap_or_default()
    }

    /// Returns once the run is going on.
    pub async fn send(
        self: Arc<Self>,
        session: String,
        request: ReplyRequest,
    ) -> Result<(), ReplyError> {
        let resume_lock = self.resume_locks.locked().entry(session.clone()).or_default().clone();
        let resume_lock = resume_lock.lock_owned().await;
        let (step, execution) = {
            let replies = self.clone();
            let session = session.clone();
            let question = request.question;
            os::off_thread(move || replies.check(&session, &question)).await?
        };
        let mut resume = Resume::start(&self.command, &session, &step, request.reply)?;
        loop {
            let has_ended = tokio::time::timeout(POLL_INTERVAL, resume.child.wait()).await.is_ok();
            if self.execution_of(&session).await? > execution {
                break;
            }
            if has_ended {
                let unexplained =
                    "fa ended before it went on with the run; try `fa --resume` in a terminal";
                return Err(ReplyError::Refused(
                    resume.result().error.unwrap_or(unexplained.into()),
                ));
            }
        }
        self.warnings.locked().remove(&session);
        tokio::spawn(async move {
            resume.child.wait().await.ok();
            self.warnings.locked().insert(session, resume.result().warnings);
            drop(resume_lock);
        });
        Ok(())
    }

    /// Finds the question's step and the session's last execution, if the reply may be given.
    fn check(
        &self,
        session: &str,
        question: &str,
    ) -> Result<(StepKey, ExecutionNumber), ReplyError> {
        let find = |state: &SessionState| {
            let open = state.open_questions().into_iter().find(|open| open.id == question)?;
            Some((open.step, state.last_run()?.start.clone(), state.execution_number()))
        };
        let found = self.sessions.with(session, |session| session.read(find))?;
        let (step, run, execution) = found.ok_or(ReplyError::NotWaiting)?;
        // The resume has no terminal to ask at, and would run the folder as a script does.
        if self.command.is_attended && !trust::is_granted_by_variable() {
            let environment = environment_of(&run, &self.options)?;
            if Trust::of(&environment).status() != TrustStatus::Trusted {
                return Err(ReplyError::NotTrusted);
            }
        }
        Ok((step, execution))
    }

    async fn execution_of(&self, session: &str) -> Result<ExecutionNumber, SessionError> {
        let sessions = self.sessions.clone();
        let session = session.to_owned();
        os::off_thread(move || {
            sessions.with(&session, |open| open.read(SessionState::execution_number))
        })
        .await
    }
}

/// A running `fa --resume`.
struct Resume {
    child: Child,
    /// A file, because a pipe would break when the viewer ends.
    stdout: File,
    /// An answer goes in a file: an argument has a limit, and other users can read it.
    _answer: NamedTempFile,
}

/// The part of its JSON result that the journal lacks.
#[derive(Default, Deserialize)]
#[serde(default)]
struct ResumeResult {
    error: Option<String>,
    warnings: Vec<String>,
}

impl Resume {
    fn start(
        resume: &ResumeCommand,
        session: &str,
        step: &StepKey,
        reply: Reply,
    ) -> io::Result<Self> {
        let mut answer = tempfile::Builder::new().prefix("fa-answer-").tempfile()?;
        let reply_flag = match reply {
            Reply::Approve => "--approve".to_owned(),
            Reply::Reject(reason) => format!("--reject={reason}"),
            Reply::Answer(text) => {
                answer.write_all(text.as_bytes())?;
                format!("--answer=@{}", answer.path().display())
            }
        };
        let stdout = tempfile::tempfile()?;
        let mut command = Command::new(&resume.program);
        command.arg("go").args(&resume.flags);
        command.args([format!("--resume={session}"), format!("--step={step}"), reply_flag]);
        // With `--wait`, a later tool approval comes to the page instead of being refused.
        command.args(["--wait", "--output-format=json"]);
        command.stdin(Stdio::null()).stdout(stdout.try_clone()?).stderr(Stdio::null());
        // Ctrl-C at the viewer must not reach it, and it must not ask at the viewer's terminal.
        command.process_group(0);
        os::terminal::detach(command.as_std_mut());
        Ok(Self { child: command.spawn()?, stdout, _answer: answer })
    }

    fn result(&mut self) -> ResumeResult {
        let mut json = String::new();
        self.stdout.rewind().and_then(|()| self.stdout.read_to_string(&mut json)).ok();
        serde_json::from_str(&json).unwrap_or_default()
    }
}
