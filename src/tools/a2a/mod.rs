//! Asks an agent on another server, with the A2A protocol.

mod client;

use std::sync::Mutex;
use std::time::Duration;

use a2a::{Role, StreamResponse, TaskState, TaskStatus, methods};
use futures::StreamExt;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Tool, ToolError, ToolFuture, ToolHost, spec};
use crate::Locked;
use crate::environment::card::RemoteAgent;
use crate::message::a2a_content::text_of;
use crate::message::{JsonObject, ToolOutput, ToolSpec};
use client::{A2aClient, A2aError};

/// Where a conversation stands on the other server. Histories and journals store it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct RemoteContext {
    pub context: Option<String>,
    /// The task that waits for the next message, after the agent asked a question.
    pub open_task: Option<String>,
}

/// The call's result, as JSON.
#[derive(Serialize, Deserialize)]
pub struct RemoteReply {
    pub text: String,
    #[serde(flatten)]
    pub remote_context: RemoteContext,
}

/// One message and its reply. It is a tool so that it is journaled like any other effect.
pub struct Exchange<'a> {
    agent: &'a RemoteAgent,
    message: a2a::Message,
    /// Is given the answer so far, whenever that changes.
    on_text: &'a (dyn Fn(&str) + Sync),
    /// The task that is still at work on the other server.
    unfinished: Mutex<Option<(A2aClient, String)>>,
}

impl<'a> Exchange<'a> {
    pub fn new(
        agent: &'a RemoteAgent,
        parts: Vec<a2a::Part>,
        RemoteContext { context, open_task }: RemoteContext,
        on_text: &'a (dyn Fn(&str) + Sync),
    ) -> Self {
        let message = a2a::Message::new(Role::User, parts);
        let message = a2a::Message { context_id: context, task_id: open_task, ..message };
        Self { agent, message, on_text, unfinished: Mutex::default() }
    }

    /// Asks the agent to stop work that nobody waits for any more.
    pub async fn cancel_unfinished(&self) {
        let Some((client, id)) = self.unfinished.locked().take() else { return };
        let cancel = client.call::<a2a::Task>(methods::CANCEL_TASK, json!({"id": id}));
        tokio::time::timeout(Duration::from_secs(2), cancel).await.ok();
    }

    /// Sends the message, then follows the task by streaming or polling until it settles.
    async fn perform(&self) -> Result<RemoteReply, A2aError> {
        let agent = self.agent;
        let client = A2aClient::open(agent).await?;
        let configuration = json!({
            "acceptedOutputModes": agent.accepted_output_modes,
            "returnImmediately": agent.polling,
        });
        let params = json!({"message": self.message, "configuration": configuration});
        let mut progress = TaskProgress::default();
        if agent.streaming && client.can_stream && !agent.polling {
            let mut updates = client.stream(methods::SEND_STREAMING_MESSAGE, params).await?;
            while let Some(update) = updates.next().await {
                // The task that a message continues comes first, still in its old state.
                let is_first = progress.task.is_none() && self.message.task_id.is_some();
                self.on_update(&mut progress, update?, &client);
                if progress.is_settled() && !is_first {
                    break;
                }
            }
        } else {
            self.on_update(
                &mut progress,
                client.call(methods::SEND_MESSAGE, params).await?,
                &client,
            );
        }
        let mut wait = Duration::from_millis(50);
        while !progress.is_settled() {
            let id = progress.task.as_ref().ok_or(A2aError::NoAnswer)?;
            tokio::time::sleep(wait).await;
            wait = (wait * 2).min(Duration::from_secs(2));
            let task = client.call(methods::GET_TASK, json!({"id": id})).await?;
            self.on_update(&mut progress, StreamResponse::Task(task), &client);
        }
        progress.into_reply()
    }

    fn on_update(&self, progress: &mut TaskProgress, update: StreamResponse, client: &A2aClient) {
        progress.apply(update);
        *self.unfinished.locked() = match &progress.task {
            Some(id) if !progress.is_settled() => Some((client.clone(), id.clone())),
            _ => None,
        };
        (self.on_text)(&progress.text());
    }
}

impl Tool for Exchange<'_> {
    fn spec(&self) -> ToolSpec {
        spec("a2a", "Sends a message to a remote agent.", &[("message", "string", "Its text.")])
    }

    fn call<'a>(&'a self, _: &'a JsonObject, _: &'a dyn ToolHost) -> ToolFuture<'a> {
        Box::pin(async move {
            let reply = self.perform().await.map_err(ToolError::new)?;
            Ok(ToolOutput::ok(json!(reply).to_string()))
        })
    }
}

/// What the agent's updates add up to.
#[derive(Default)]
struct TaskProgress {
    task: Option<String>,
    context: Option<String>,
    state: TaskState,
    /// The text that came with the last change of state.
    status_text: String,
    /// Each artifact's text, by its id.
    artifacts: indexmap::IndexMap<String, String>,
}

impl TaskProgress {
    fn apply(&mut self, update: StreamResponse) {
        let (task, context) = match update {
            StreamResponse::Message(message) => {
                self.state = TaskState::Completed;
                self.status_text = text_of(&message.parts);
                self.context = message.context_id.or(self.context.take());
                return;
            }
            StreamResponse::Task(task) => {
                self.artifacts.clear();
                for artifact in task.artifacts.into_iter().flatten() {
                    self.artifacts.insert(artifact.artifact_id, text_of(&artifact.parts));
                }
                self.set_status(task.status);
                (task.id, task.context_id)
            }
            StreamResponse::StatusUpdate(update) => {
                self.set_status(update.status);
                (update.task_id, update.context_id)
            }
            StreamResponse::ArtifactUpdate(update) => {
                let text = self.artifacts.entry(update.artifact.artifact_id).or_default();
                if update.append != Some(true) {
                    text.clear();
                }
                text.push_str(&text_of(&update.artifact.parts));
                (update.task_id, update.context_id)
            }
        };
        self.task = Some(task);
        self.context = Some(context);
    }

    fn set_status(&mut self, TaskStatus { state, message, .. }: TaskStatus) {
        self.state = state;
        self.status_text = message.map(|message| text_of(&message.parts)).unwrap_or_default();
    }

    /// Whether the agent has stopped working: it has finished, failed, or waits for the user.
    fn is_settled(&self) -> bool {
        !matches!(self.state, TaskState::Unspecified | TaskState::Submitted | TaskState::Working)
    }

    fn text(&self) -> String {
        let artifacts = self.artifacts.values().map(String::as_str);
        let mut texts: Vec<_> = artifacts.filter(|text| !text.is_empty()).collect();
        let is_the_answer = self.state == TaskState::Completed && texts.is_empty();
        if is_the_answer || self.state == TaskState::InputRequired {
            texts.push(&self.status_text);
        }
        texts.join("\n\n")
    }

    fn into_reply(self) -> Result<RemoteReply, A2aError> {
        let text = self.text();
        let failed = |what| {
            let message = format!("{what}: {}", self.status_text);
            Err(A2aError::TaskFailed(message.trim_end_matches(": ").into()))
        };
        let open_task = match self.state {
            TaskState::Completed => None,
            TaskState::InputRequired => self.task,
            TaskState::AuthRequired => return failed("it needs a login"),
            TaskState::Rejected => return failed("it refused the task"),
            TaskState::Canceled => return failed("its task was cancelled"),
            _ => return failed("its task failed"),
        };
        Ok(RemoteReply { text, remote_context: RemoteContext { context: self.context, open_task } })
    }
}
