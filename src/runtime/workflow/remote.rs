//! `a2a`: an agent on another server answers.
//!
//! That server keeps the conversation. fa keeps the server's ids for it in the last reply of the
//! history, and journals each exchange as a tool call, so that a resume does not repeat it.

use std::sync::Mutex;
use std::time::Instant;

use serde_json::{Value, json};

use crate::Locked;
use crate::environment::card::RemoteAgent;
use crate::environment::template;
use crate::message::{
    Arguments, Message, Part, ToolCall, ToolOutput, Usage, a2a_content, mcp_content, prompt_file,
};
use crate::runtime::failure::Result;
use crate::runtime::step::{Answer, Caller, Invocation, Step, StepPosition, millis, output_of};
use crate::runtime::{Event, FailureKind, Task};
use crate::session::{Change, Entry, History};
use crate::tools::a2a::{Exchange, RemoteContext, RemoteReply};

/// What events give as the model's name.
const MODEL: &str = "a2a";

pub async fn run(step: &Step, agent: &RemoteAgent, task: Task) -> Result<Answer> {
    let name = &step.card().name;
    let position = step.next();
    let history = step.history(name);
    let text = text_for(&task);
    let arguments = Arguments::Object([("message".into(), json!(text))].into_iter().collect());
    let call = ToolCall { id: "a2a".into(), name: "a2a".into(), arguments, echo: Value::Null };
    let media = task.media().filter_map(a2a_content::media_part);
    let parts = [a2a::Part::text(text)].into_iter().chain(media).collect();

    let stream =
        ReplyStream { position: &position, shown: Mutex::default(), started: Instant::now() };
    let on_text = |text: &str| stream.show(text);
    let exchange = Exchange::new(agent, parts, remote_context_in(&history), &on_text);
    let context = history.digest().then(task.digest().bytes());
    let caller = Caller::Runtime { error_ends_run: true };
    let result =
        position.tool(Invocation { call: &call, tool: Ok(&exchange), context, caller }).await;
    exchange.cancel_unfinished().await;

    let failed = |why: &str| {
        step.failure(FailureKind::Server, format!("the agent at {}: {why}", agent.origin()))
    };
    let RemoteReply { text, remote_context } = match output_of(&result?) {
        output if output == ToolOutput::interrupted() => {
            return Err(failed(
                "it may have acted on the message already; resume to send it again",
            ));
        }
        ToolOutput { is_error: true, text, .. } => return Err(failed(&text)),
        output => step.parse(&output.text)?,
    };
    stream.finish();
    let mut reply = Message::assistant(&text);
    reply.parts.push(Part::Native { echo: json!(remote_context) });
    reply.origin = Some(MODEL.into());
    step.change_history(name, Change::append(task.input.into_iter().chain([Entry::new(reply)])));
    Ok(text.into())
}

/// A2A has no place for earlier turns or for a schema, so they go in the text.
fn text_for(task: &Task) -> String {
    let mut blocks = Vec::new();
    if task.earlier_turns().next().is_some() {
        let earlier = prompt_file::render(task.earlier_turns());
        blocks.push(mcp_content::labelled("the conversation so far", &earlier));
    }
    blocks.push(task.text());
    if let Some(output_schema) = &task.output_schema {
        let schema = output_schema.schema.to_string();
        blocks.push(template::fill(include_str!("remote_schema.md"), &[("schema", &schema)]));
    }
    blocks.join("\n\n")
}

fn remote_context_in(history: &History) -> RemoteContext {
    let mut parts = history.messages().last().into_iter().flat_map(|reply| &reply.parts);
    let found = parts.find_map(|part| match part {
        Part::Native { echo } => serde_json::from_value(echo.clone()).ok(),
        _ => None,
    });
    found.unwrap_or_default()
}

/// Streams the remote agent's text to the front end, as if a model were writing it.
struct ReplyStream<'a> {
    position: &'a StepPosition,
    /// The reply so far. `None` until one has begun.
    shown: Mutex<Option<String>>,
    started: Instant,
}

impl ReplyStream<'_> {
    /// `text` is the whole reply so far, and only what is new in it is sent on.
    fn show(&self, text: &str) {
        let parent = self.position.parent();
        let step = || self.position.key().clone();
        let services = parent.services();
        let mut shown = self.shown.locked();
        if text == shown.as_deref().unwrap_or_default() {
            return;
        }
        // An agent that replaces its text has begun a new reply, as a model does after a tool call.
        if shown.take_if(|shown| !text.starts_with(shown.as_str())).is_some() {
            self.end_reply();
        }
        let shown = shown.get_or_insert_with(|| {
            let agent = parent.card().name.clone();
            let model = MODEL.into();
            services.emit(|| Event::ModelStarted { step: step(), agent, model, aside: false });
            String::new()
        });
        let more = &text[shown.len()..];
        services.emit(|| Event::Text { step: step(), text: more.into() });
        shown.push_str(more);
    }

    fn finish(&self) {
        if self.shown.locked().is_some() {
            self.end_reply();
        }
    }

    fn end_reply(&self) {
        let parent = self.position.parent();
        parent.services().emit(|| Event::ModelFinished {
            step: self.position.key().clone(),
            agent: parent.card().name.clone(),
            model: MODEL.into(),
            usage: Usage::default(),
            cost_usd: None,
            elapsed_ms: millis(self.started.elapsed()),
            reused: false,
            cached: false,
        });
    }
}
