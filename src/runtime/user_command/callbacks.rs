//! Answers the requests that a Python handler makes of fa while it runs.

use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

use crate::Locked;
use crate::environment::server::{Endpoint, ServerSpec};
use crate::message::history_json;
use crate::runtime::{Conversation, RunControl, Task};

/// Does what a handler asks through its `runtime`, or through an agent's `send`.
pub async fn answer(
    shared: &Mutex<Conversation>,
    current: &str,
    method: String,
    params: Value,
    control: &RunControl,
) -> Result<Value, String> {
    let conversation = shared.locked().clone();
    let environment = conversation.environment();
    let card = environment
        .cards
        .get(params["agent"].as_str().unwrap_or(current))
        .map_err(|error| error.to_string())?;
    let attached: Vec<_> =
        conversation.servers_of(&card).iter().map(|server| server.spec.name.clone()).collect();
    let name = params["server"].as_str().unwrap_or_default().to_owned();
    match method.as_str() {
        "attached" => Ok(json!(attached)),
        "detached" => Ok(environment
            .config
            .servers
            .keys()
            .filter(|name| !attached.contains(name))
            .cloned()
            .collect()),
        "send" => {
            let entries = params["messages"].as_array().into_iter().flatten();
            let messages: Result<Vec<_>, _> = entries.map(history_json::message_from).collect();
            let outcome = conversation.send(&card.name, Task::of(messages?), control).await;
            outcome.answer.map(|text| json!(text)).map_err(|failure| failure.message)
        }
        "detach" => {
            shared.locked().disconnect(&card, &name);
            Ok(attached.contains(&name).into())
        }
        "attach" => {
            let config = &params["config"];
            let words = [&config["command"]]
                .into_iter()
                .chain(config["args"].as_array().into_iter().flatten())
                .filter_map(Value::as_str);
            let spec = match (
                config["url"].as_str().or(config["target"].as_str()),
                environment.config.servers.get(&name),
            ) {
                (None, Some(configured)) if config.is_null() => {
                    configured.clone().map_err(|unset| unset.message)?
                }
                (None, None) if config.is_null() => {
                    return Err(format!("the config has no server `{name}`"));
                }
                (None, _) => Arc::new(ServerSpec::new(
                    Some(name.clone()),
                    Endpoint::from_words(words.map(Into::into).collect())?,
                )),
                (Some(target), _) => {
                    Arc::new(ServerSpec::new(Some(name.clone()), Endpoint::from_target(target)?))
                }
            };
            let tools = conversation
                .runtime()
                .servers()
                .server(&spec)
                .tools()
                .await
                .map_err(|error| error.to_string())?;
            shared.locked().connect(&card, spec);
            let added: Vec<_> = tools.iter().map(|tool| format!("{name}__{}", tool.name)).collect();
            Ok(
                json!({"already_attached": attached.contains(&name), "tools_total": added.len(), "tools_added": added}),
            )
        }
        other => Err(format!("fa has no `{other}`")),
    }
}
