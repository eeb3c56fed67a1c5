//! One of an editor's sessions: its mode, its MCP servers and its turns.

use std::sync::{Arc, Mutex};

use agent_client_protocol::v1::schema::{
    ContentBlock, HttpHeader, McpServer, SessionMode, SessionModeState, StopReason,
};
use anyhow::{Context, Result, bail};
use futures::future::join_all;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use super::editor::Editor;
use super::show::{self, RunPresenter};
use crate::Locked;
use crate::environment::card::Member;
use crate::environment::server::{Endpoint, Program, ServerSpec};
use crate::environment::trust::{NOT_TRUSTED, Trust, TrustStatus};
use crate::message::{Message, Part, Role, mcp_content};
use crate::runtime::recovery::Recovery;
use crate::runtime::{Conversation, FailureKind, Task};
use crate::serve::answer_stream::AnswerStream;
use crate::serve::conversations::SharedConversation;
use crate::serve::runs::{RunPool, RunRequest, Work};
use crate::serve::served_environment::{Consent, ServedEnvironment};
use crate::serve::updates::RunUpdate;
use crate::session::question::{OpenQuestion, QuestionKind, Reply};
use crate::session::{SessionState, waiting_notice};

pub struct EditorSession {
    pub editor: Editor,
    pub runs: Arc<RunPool>,
    pub shared: SharedConversation,
    journal: Arc<crate::session::Session>,
    agent: Mutex<String>,
    /// Cancels the prompts so far.
    prompts: Mutex<CancellationToken>,
    /// The editor's MCP servers, until the first prompt starts them.
    unstarted: Mutex<Vec<McpServer>>,
}

impl EditorSession {
    pub fn new(
        editor: Editor,
        runs: Arc<RunPool>,
        served: &Arc<ServedEnvironment>,
        mut conversation: Conversation,
        servers: Vec<McpServer>,
    ) -> Result<Self> {
        let journal = conversation.session().clone();
        if let Some(saved) = Conversation::saved_settings(&journal) {
            for (agent, model) in &saved.agent_models {
                conversation.set_agent_model(agent, model);
            }
        }
        let last = journal.read(|state| served.card(state.last_agent()?).ok());
        let card = match last {
            Some(card) => card,
            None => served.default_card()?,
        };
        Ok(Self {
            editor,
            runs,
            shared: SharedConversation::new(served, conversation),
            journal,
            agent: Mutex::new(card.name.clone()),
            prompts: Mutex::default(),
            unstarted: Mutex::new(servers),
        })
    }

    /// The card of the current mode.
    pub fn card(&self) -> Result<Member> {
        Ok(self.shared.served.card(&self.agent.locked())?)
    }

    pub fn modes(&self) -> SessionModeState {
        let mode = |card: Member| {
            SessionMode::new(card.name.clone(), &card.name).description(card.description.clone())
        };
        let modes = self.shared.served.cards().into_iter().map(mode).collect();
        SessionModeState::new(self.agent.locked().clone(), modes)
    }

    pub fn switch_to(&self, agent: &str) -> Result<()> {
        let card = self.shared.served.card(agent)?;
        *self.agent.locked() = card.name.clone();
        self.announce_commands();
        Ok(())
    }

    /// Shows what the current agent remembers.
    pub fn replay(&self) {
        let history = self.journal.history(&self.agent.locked());
        let runtime = self.shared.served.runtime();
        let mut replies = 0;
        for message in history.messages() {
            replies += usize::from(message.role == Role::Assistant);
            show::replay(&self.editor, &runtime.environment().paths.workspace, message, replies);
        }
    }

    /// A token for one prompt, which the next [`Self::cancel`] cancels.
    pub fn new_prompt_token(&self) -> CancellationToken {
        self.prompts.locked().child_token()
    }

    pub fn cancel(&self) {
        std::mem::take(&mut *self.prompts.locked()).cancel();
    }

    pub async fn prompt(
        &self,
        blocks: Vec<ContentBlock>,
        cancel: &CancellationToken,
    ) -> Result<StopReason> {
        // A link stays a link: the agent's own tools, under their rules, can open it.
        let message = Message::new(Role::User, mcp_content::parts_from(&json!(blocks)));
        if message.describe().trim().is_empty() {
            bail!("the prompt is empty");
        }
        let prepared = async {
            self.require_trust().await?;
            self.start_servers().await;
            anyhow::Ok(())
        };
        if cancel.run_until_cancelled(prepared).await.transpose()?.is_none() {
            return Ok(StopReason::Cancelled);
        }
        if let Some(Part::Text { text, .. }) = message.parts.first()
            && let Some(reason) = self.command(text, cancel).await?
        {
            return Ok(reason);
        }
        let card = self.card()?;
        if let Some(asked) = self.question_for_next_message(&card) {
            let reply = Reply::Answer(message.text());
            self.shared.conversation.lock().await.answer(Some(&asked.step.to_string()), reply)?;
            return self.run(card, Work::Resume, cancel).await;
        }
        self.run(card, Work::Send(Task::of([message])), cancel).await
    }

    /// An editor with no forms cannot ask for text, so there a message answers an `ask` step.
    fn question_for_next_message(&self, card: &Member) -> Option<OpenQuestion> {
        let is_its_run = self.journal.read(|state| state.last_agent() == Some(card.name.as_str()));
        if self.editor.elicitation_modes.forms || !is_its_run {
            return None;
        }
        let open = self.journal.read(SessionState::open_questions);
        open.into_iter().find(|open| open.question.kind == QuestionKind::Ask)
    }

    /// What the run waits for, and how to answer, as Markdown.
    fn explain_waiting(&self, card: &Member, questions: &[OpenQuestion]) -> String {
        if let Some(OpenQuestion { question, .. }) = self.question_for_next_message(card) {
            let asked = show::fenced("", &format!("{}\n\n{}", question.text, question.input));
            return format!("{asked}\n\nYour next message is the answer.");
        }
        let flags = &self.shared.served.resume_flags;
        let command = self.journal.saved_id().map(|id| format!("fa --resume {id}{flags}"));
        let questions = show::fenced("", &waiting_notice(questions, command.as_deref()));
        format!(
            "{questions}\n\n`/resume` asks again. The commands work once this session is closed."
        )
    }

    pub async fn run(
        &self,
        card: Member,
        work: Work,
        cancel: &CancellationToken,
    ) -> Result<StopReason> {
        let runtime = self.shared.served.runtime();
        let run_request = RunRequest { agent: card.name.clone(), work, is_attended: true };
        let mut running = self.runs.start(self.shared.clone(), run_request)?;
        let workspace = &runtime.environment().paths.workspace;
        let mut presenter =
            RunPresenter::new(&self.editor, workspace, AnswerStream::new(card.clone()));
        let outcome = loop {
            let update = match cancel.run_until_cancelled(running.next()).await {
                Some(update) => update,
                None => {
                    running.cancel.cancel();
                    running.next().await
                }
            };
            match update {
                RunUpdate::Event(event) => presenter.show(event),
                RunUpdate::Question(question) => {
                    tokio::spawn(self.editor.clone().ask(question));
                }
                RunUpdate::Done(outcome) => break outcome,
            }
        };
        let failure = match outcome.answer {
            Ok(answer) => {
                presenter.finish(&answer);
                return Ok(if cancel.is_cancelled() {
                    StopReason::Cancelled
                } else {
                    StopReason::EndTurn
                });
            }
            Err(failure) => failure,
        };
        if !outcome.waiting.is_empty() && !cancel.is_cancelled() {
            self.editor.say(format!("\n\n{}", self.explain_waiting(&card, &outcome.waiting)));
            return Ok(StopReason::EndTurn);
        }
        if let Some(answer) = failure.partial() {
            presenter.finish(answer);
        }
        let reason = match failure.kind {
            FailureKind::Interrupted | FailureKind::Waiting => return Ok(StopReason::Cancelled),
            FailureKind::Truncated => StopReason::MaxTokens,
            FailureKind::Refused => StopReason::Refusal,
            FailureKind::MaxIterations | FailureKind::Budget => StopReason::MaxTurnRequests,
            _ if outcome.began && Recovery::of(&failure, &card, &outcome.spend).is_some() => {
                bail!("{failure}\n/resume tries again from where it stopped")
            }
            _ => bail!(failure),
        };
        self.editor.say(format!("\n\n{}", show::fenced("", &failure.message)));
        Ok(reason)
    }

    /// Opening a folder in an editor is not agreeing to run what its settings say.
    async fn require_trust(&self) -> Result<()> {
        let served = &self.shared.served;
        let trust = Trust::of(served.runtime().environment());
        if served.consent == Consent::Given || trust.status() == TrustStatus::Trusted {
            return Ok(());
        }
        match self.editor.confirm(&trust).await {
            Some(true) => trust.grant().context("cannot save that the folder is trusted"),
            Some(false) => {
                trust.decline().context(NOT_TRUSTED)?;
                bail!(NOT_TRUSTED)
            }
            None => bail!(NOT_TRUSTED),
        }
    }

    /// An editor sends all the servers that it knows, so one that fails must not stop the session.
    async fn start_servers(&self) {
        let mut conversation = self.shared.conversation.lock().await;
        let cards = self.shared.served.cards();
        let given = self.unstarted.locked().clone();
        let leave_out = |why: String| self.editor.think(format!("Left out: {why}\n\n"));
        let mut specs = Vec::new();
        for server in given {
            match spec_of(server) {
                Ok(spec) => specs.push(spec),
                Err(why) => leave_out(why.to_string()),
            }
        }
        let mut servers = Vec::new();
        for mut spec in specs {
            self.editor.think(format!("Starting {}…\n\n", spec.name));
            for card in &cards {
                spec = Arc::unwrap_or_clone(conversation.name_uniquely(spec, card));
            }
            servers.push(conversation.runtime().servers().server(&spec.into()));
        }
        let started = join_all(servers.iter().map(|server| server.tools())).await;
        for (server, started) in servers.iter().zip(started) {
            match started {
                Ok(_) => {
                    for card in &cards {
                        conversation.connect(card, server.spec.clone());
                    }
                }
                Err(why) => leave_out(why.to_string()),
            }
        }
        self.unstarted.locked().clear();
    }
}

/// An MCP server of the editor's that fa cannot use.
#[derive(Debug, thiserror::Error)]
enum UnusableServer {
    #[error("an MCP server that uses neither stdio, HTTP nor SSE")]
    UnknownTransport,
    #[error("MCP server `{0}` has no http:// or https:// URL")]
    InvalidUrl(String),
}

fn spec_of(server: McpServer) -> Result<ServerSpec, UnusableServer> {
    let remote = |url: &str, headers: Vec<HttpHeader>, legacy_sse| {
        let Ok(Endpoint::Remote(mut remote)) = Endpoint::from_target(url) else { return None };
        remote.headers = headers.into_iter().map(|header| (header.name, header.value)).collect();
        remote.legacy_sse = legacy_sse;
        Some(Endpoint::Remote(remote))
    };
    let (name, endpoint) = match server {
        McpServer::Http(it) => (it.name, remote(&it.url, it.headers, false)),
        McpServer::Sse(it) => (it.name, remote(&it.url, it.headers, true)),
        McpServer::Stdio(it) => {
            let command = it.command.to_string_lossy().into();
            let env = it.env.into_iter().map(|variable| (variable.name, variable.value)).collect();
            (it.name, Some(Endpoint::Stdio(Program { command, args: it.args, env, cwd: None })))
        }
        _ => return Err(UnusableServer::UnknownTransport),
    };
    match endpoint {
        Some(endpoint) => Ok(ServerSpec::new(Some(name), endpoint)),
        None => Err(UnusableServer::InvalidUrl(name)),
    }
}
