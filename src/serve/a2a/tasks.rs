//! A2A's tasks. Each is one run, which callers can look up, follow and cancel by its id.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use a2a::{
    A2AError, Artifact, Message, Part, Role, StreamResponse, Task, TaskArtifactUpdateEvent,
    TaskState, TaskStatus, TaskStatusUpdateEvent,
};
use indexmap::IndexMap;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::Locked;
use crate::runtime::{FailureKind, Outcome};
use crate::serve::answer_stream::{AnswerDelta, AnswerStream, progress_line};
use crate::serve::coalescing::{self, Coalesce};
use crate::serve::runs::RunHandle;
use crate::serve::updates::RunUpdate;

/// How many tasks are remembered after they end.
const MAX_TASKS: usize = 1000;

/// By id, oldest first.
#[derive(Default)]
pub struct Tasks(Mutex<IndexMap<String, Arc<TrackedTask>>>);

/// A task whose run updates it, with the streams that follow it.
pub struct TrackedTask {
    state: Mutex<TaskRecord>,
    pub cancel: CancellationToken,
}

struct TaskRecord {
    task: Task,
    subscribers: Vec<coalescing::Sender<StreamResponse>>,
}

/// Where a piece of text stands in the answer.
#[derive(Clone, Copy, PartialEq)]
enum Chunk {
    Partial,
    Last,
}

impl Tasks {
    /// Makes a task of the run, and keeps it up to date until the run ends.
    pub fn track(
        &self,
        context_id: String,
        running: RunHandle,
        answer_stream: AnswerStream,
    ) -> Arc<TrackedTask> {
        // Knowing the id is the right to read the task, so it is all random.
        let id = uuid::Uuid::new_v4().to_string();
        let task = Task {
            id: id.clone(),
            context_id,
            status: status(TaskState::Submitted, None),
            artifacts: None,
            history: None,
            metadata: None,
        };
        let state = Mutex::new(TaskRecord { task, subscribers: Vec::new() });
        let tracked = Arc::new(TrackedTask { state, cancel: running.cancel.clone() });
        let mut all = self.0.locked();
        all.insert(id, tracked.clone());
        if all.len() > MAX_TASKS
            && let Some(oldest) = all.values().position(|it| it.has_ended())
        {
            all.shift_remove_index(oldest);
        }
        tokio::spawn(tracked.clone().record(running, answer_stream));
        tracked
    }

    pub fn get(&self, id: &str) -> Result<Arc<TrackedTask>, A2AError> {
        self.0.locked().get(id).cloned().ok_or_else(|| A2AError::task_not_found(id))
    }

    /// Newest first.
    pub fn of_context(&self, context: &str) -> Vec<Task> {
        let all = self.0.locked();
        let own = all.values().rev().filter(|it| it.state.locked().task.context_id == context);
        own.map(|tracked| tracked.snapshot()).collect()
    }
}

impl TrackedTask {
    pub fn snapshot(&self) -> Task {
        self.state.locked().task.clone()
    }

    pub fn has_ended(&self) -> bool {
        self.state.locked().task.status.state.is_terminal()
    }

    /// The task as it is, and then each change until it ends.
    pub fn subscribe(&self) -> coalescing::Receiver<StreamResponse> {
        let (subscriber, updates) = coalescing::channel();
        let mut state = self.state.locked();
        subscriber.send(StreamResponse::Task(state.task.clone()));
        if !state.task.status.state.is_terminal() {
            state.subscribers.push(subscriber);
        }
        updates
    }

    /// Waits for the task to end.
    pub async fn ended(&self) -> Task {
        let mut updates = self.subscribe();
        while updates.recv().await.is_some() {}
        self.snapshot()
    }

    async fn record(self: Arc<Self>, mut running: RunHandle, mut answer_stream: AnswerStream) {
        loop {
            let update = running.next().await;
            let mut state = self.state.locked();
            match update {
                RunUpdate::Done(outcome) => return state.end(&outcome, &running.warnings()),
                RunUpdate::Event(event) => {
                    match (answer_stream.feed(&event), progress_line(&event)) {
                        (Some(AnswerDelta::Text(text)), _) => {
                            state.append_answer(&text, Chunk::Partial)
                        }
                        (Some(AnswerDelta::AfterToolCall(text)), _) => {
                            state.task.artifacts = None;
                            state.append_answer(&text, Chunk::Partial);
                        }
                        (_, Some(line)) => state.set_status(TaskState::Working, Some(line)),
                        _ => {}
                    }
                }
                RunUpdate::Question(_) => {}
            }
        }
    }
}

impl TaskRecord {
    fn end(&mut self, outcome: &Outcome, warnings: &[&str]) {
        let Outcome { answer, spend, refused, waiting, .. } = outcome;
        let mut metadata =
            vec![("usage", json!(spend.usage)), ("cost_usd", json!(spend.cost_usd()))];
        if !refused.is_empty() {
            metadata.push(("refused", json!(refused)));
        }
        if !waiting.is_empty() {
            metadata.push(("waiting", json!(waiting)));
        }
        if !warnings.is_empty() {
            metadata.push(("warnings", json!(warnings)));
        }
        let metadata = metadata.into_iter().map(|(name, value)| (name.into(), value));
        self.task.metadata = Some(metadata.collect());
        match answer {
            Ok(text) => {
                self.finish_answer(text);
                self.set_status(TaskState::Completed, None);
            }
            Err(failure) => {
                if let Some(answer) = failure.partial() {
                    self.finish_answer(answer);
                }
                let state = match failure.kind {
                    FailureKind::Interrupted => TaskState::Canceled,
                    FailureKind::Refused => TaskState::Rejected,
                    _ => TaskState::Failed,
                };
                self.set_status(state, Some(failure.brief()));
            }
        }
        self.subscribers.clear();
    }

    /// The text of the answer so far.
    fn answer_so_far(&mut self) -> Option<&mut String> {
        text_of(self.task.artifacts.as_mut()?.first_mut()?)
    }

    /// An artifact can be replaced, so the task ends with exactly the answer, whatever streamed.
    fn finish_answer(&mut self, answer: &str) {
        let tail = self.answer_so_far().and_then(|written| answer.strip_prefix(written.as_str()));
        if tail.is_none() {
            self.task.artifacts = None;
        }
        self.append_answer(tail.unwrap_or(answer), Chunk::Last);
    }

    fn append_answer(&mut self, text: &str, chunk: Chunk) {
        let artifact = Artifact {
            artifact_id: "answer".into(),
            name: Some("answer".into()),
            description: None,
            parts: vec![Part::text(text)],
            metadata: None,
            extensions: None,
        };
        let is_appended = match self.answer_so_far() {
            Some(written) => {
                written.push_str(text);
                true
            }
            None => {
                self.task.artifacts = Some(vec![artifact.clone()]);
                false
            }
        };
        self.broadcast(StreamResponse::ArtifactUpdate(TaskArtifactUpdateEvent {
            task_id: self.task.id.clone(),
            context_id: self.task.context_id.clone(),
            artifact,
            append: Some(is_appended),
            last_chunk: Some(chunk == Chunk::Last),
            metadata: None,
        }));
    }

    fn set_status(&mut self, state: TaskState, remark: Option<String>) {
        let task_id = self.task.id.clone();
        let context_id = self.task.context_id.clone();
        let message = remark.map(|text| Message {
            task_id: Some(task_id.clone()),
            context_id: Some(context_id.clone()),
            ..Message::new(Role::Agent, vec![Part::text(text)])
        });
        self.task.status = status(state, message);
        let status = self.task.status.clone();
        let metadata = self.task.metadata.clone();
        let update = TaskStatusUpdateEvent { task_id, context_id, status, metadata };
        self.broadcast(StreamResponse::StatusUpdate(update));
    }

    fn broadcast(&mut self, update: StreamResponse) {
        self.subscribers.retain(|subscriber| !subscriber.is_closed());
        for subscriber in &self.subscribers {
            subscriber.send(update.clone());
        }
    }
}

impl Coalesce for StreamResponse {
    /// Text that is appended to the answer joins the text before it.
    fn add_to(mut self, backlog: &mut VecDeque<Self>) {
        if let Some(Self::ArtifactUpdate(previous)) = backlog.back_mut()
            && let Self::ArtifactUpdate(update) = &mut self
            && update.append == Some(true)
            && let Some(text) = text_of(&mut previous.artifact)
            && let Some(more) = text_of(&mut update.artifact)
        {
            text.push_str(more);
            previous.last_chunk = update.last_chunk;
            return;
        }
        backlog.push_back(self);
    }
}

fn text_of(artifact: &mut Artifact) -> Option<&mut String> {
    match &mut artifact.parts.first_mut()?.content {
        a2a::PartContent::Text(text) => Some(text),
        _ => None,
    }
}

fn status(state: TaskState, message: Option<Message>) -> TaskStatus {
    TaskStatus { state, message, timestamp: Some(std::time::SystemTime::now().into()) }
}

#[tokio::test]
async fn a_slow_subscriber_gets_the_whole_answer_from_a_short_backlog() {
    let (subscriber, mut updates) = coalescing::channel();
    let task = Task {
        id: "task".into(),
        context_id: "context".into(),
        status: status(TaskState::Working, None),
        artifacts: None,
        history: None,
        metadata: None,
    };
    let mut record = TaskRecord { task, subscribers: vec![subscriber] };
    for _ in 0..10_000 {
        record.append_answer("a", Chunk::Partial);
    }
    let answer = "a".repeat(10_000) + ".";
    record.finish_answer(&answer);
    drop(record);

    let mut read = String::new();
    let mut last_chunks = Vec::new();
    while let Some(StreamResponse::ArtifactUpdate(mut update)) = updates.recv().await {
        read.push_str(text_of(&mut update.artifact).unwrap());
        last_chunks.push(update.last_chunk);
    }
    assert_eq!(read, answer);
    assert_eq!(last_chunks.len(), coalescing::MERGE_AFTER);
    assert_eq!(last_chunks.pop(), Some(Some(true)));
}
