//! Compares models: one message is answered by several, each in a conversation of its own.

use std::time::Instant;

use futures::future::join_all;

use crate::runtime::{Conversation, Outcome, RunControl, Task, comparison};

/// How one of the compared models did.
pub struct ModelAnswer {
    pub model: String,
    pub outcome: Outcome,
    pub elapsed_ms: u64,
}

/// Sends `task` to every conversation at once. The answers are in the conversations' order.
pub async fn ask_each(
    conversations: &[Conversation],
    agent: &str,
    task: &Task,
    control: &RunControl,
) -> Vec<ModelAnswer> {
    let answers = conversations.iter().map(|conversation| async {
        let started = Instant::now();
        let outcome = conversation.send(agent, task.clone(), control).await;
        let model =
            comparison::credited_model(conversation, &comparison::models_of_last_run(conversation));
        ModelAnswer {
            model: model.unwrap_or_default(),
            outcome,
            elapsed_ms: started.elapsed().as_millis() as u64,
        }
    });
    join_all(answers).await
}
