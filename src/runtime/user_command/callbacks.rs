//! Answers the requests that a Python handler makes of fa while it runs.

use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

use crate::Locked;
use crate::environment::server::{Endpoint, ServerSpec, TargetError};
use crate::environment::{Diagnostic, Diagnostics, Environment};
use crate::message::history_json::{self, MessageError};
use crate::runtime::{Conversation, Failure, RunControl, Task};
use crate::tools::mcp::ServerError;

/// Why a request failed. The handler gets it as an exception.
#[derive(Debug, thiserror::Error)]
pub enum CallbackError {
    #[error("fa has no `{0}`")]
    UnknownMethod(String),
    #[error(transparent)]
    Card(#[from] Diagnostics),
    #[error(transparent)]
    Message(#[from] MessageError),
    #[error(transparent)]
    Run(#[from] Failure),
    #[error("the config has no server `{0}`")]
    UnknownServer(String),
    /// The config has the server, but it cannot be used here.
    #[error("{}", .0.message)]
    UnusableServer(Diagnostic),
    #[error(transparent)]
    Target(#[from] TargetError),
    #[error(transparent)]
    Server(#[from] ServerError),
}

/// Does what a handler asks through its `runtime`, or through an agent's `send`.
pub async fn answer(
    shared: &Mutex<Conversation>,
    current_agent: &str,
    method: String,
    params: Value,
    control: &RunControl,
) -> Result<Value, CallbackError> {
    let conversation = shared.locked().clone();
    let environment = conversation.environment();
    let card = environment.cards.get(params["agent"].as_str().unwrap_or(current_agent))?;
    let attached: Vec<_> =
        conversation.servers_of(&card).iter().map(|server| server.spec.name.clone()).collect();
    let name = params["server"].as_str().unwrap_or_default().to_owned();
    match method.as_str() {
        "attached" => Ok(json!(attached)),
        "detached" => {
            let configured = environment.config.servers.keys();
            Ok(configured.filter(|name| !attached.contains(name)).cloned().collect())
        }
        "send" => {
            let entries = params["messages"].as_array().into_iter().flatten();
            let messages: Result<Vec<_>, _> = entries.map(history_json::message_from).collect();
            let outcome = conversation.send(&card.name, Task::of(messages?), control).await;
            Ok(json!(outcome.answer?))
        }
        "detach" => {
            shared.locked().disconnect(&card, &name);
            Ok(attached.contains(&name).into())
        }
        "attach" => {
            let spec = server_spec(environment, &name, &params["config"])?;
            let tools = conversation.runtime().servers().server(&spec).tools().await?;
            shared.locked().connect(&card, spec);
            let added: Vec<_> = tools.iter().map(|tool| format!("{name}__{}", tool.name)).collect();
            Ok(json!({
                "already_attached": attached.contains(&name),
                "tools_total": added.len(),
                "tools_added": added,
            }))
        }
        other => Err(CallbackError::UnknownMethod(other.into())),
    }
}

/// The server that `given` describes or, if that is null, the config's server of that name.
fn server_spec(
    environment: &Environment,
    name: &str,
    given: &Value,
) -> Result<Arc<ServerSpec>, CallbackError> {
    if given.is_null() {
        return match environment.config.servers.get(name) {
            Some(configured) => configured.clone().map_err(CallbackError::UnusableServer),
            None => Err(CallbackError::UnknownServer(name.into())),
        };
    }
    let endpoint = match given["url"].as_str().or(given["target"].as_str()) {
        Some(target) => Endpoint::from_target(target)?,
        None => {
            let arguments = given["args"].as_array().into_iter().flatten();
            let words = [&given["command"]].into_iter().chain(arguments).filter_map(Value::as_str);
            Endpoint::from_words(words.map(Into::into).collect())?
        }
    };
    Ok(Arc::new(ServerSpec::new(Some(name.into()), endpoint)))
}
