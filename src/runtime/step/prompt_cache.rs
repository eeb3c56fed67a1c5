//! What a model call does to get the most from its provider's prompt cache.

use std::time::Duration;

use super::{Prompt, Step, StepPosition};
use crate::environment::card::{Card, Kind};
use crate::model::Model;
use crate::runtime::prefix_gate::Permit;
use crate::session::History;

/// Some servers send nothing until the model has finished thinking, long after they have read the
/// prefix. So a call waits this long at most, and a second more for each `TOKENS_PER_SECOND`.
const BASE_WAIT: Duration = Duration::from_secs(10);
const TOKENS_PER_SECOND: u64 = 5000;

impl StepPosition {
    /// The size of a whole request, from its length alone.
    pub fn estimate_tokens(&self, prompt: &Prompt, history: &History) -> u64 {
        let messages = history.estimate(0..history.messages().len());
        prompt.prefix_tokens(self.parent.session()).saturating_add(messages)
    }

    /// Waits for any call that is writing this one's prefix. `None` if no prefix of it is cached.
    pub(super) async fn wait_for_prefix(
        &self,
        model: &Model,
        prompt: &Prompt,
        history: &History,
    ) -> Option<Permit<'_>> {
        let shortest = model.shortest_cached_prefix()?;
        let fixed_tokens = prompt.prefix_tokens(self.parent.session());
        let all_tokens = fixed_tokens.saturating_add(history.tokens());
        if all_tokens < shortest {
            return None;
        }
        let fixed = prompt.prefix_digest().then(&model.id);
        let mut prefixes = Vec::new();
        if fixed_tokens >= shortest {
            prefixes.push(fixed);
        }
        // Samples of one request share its messages too.
        if self.parent.concurrent && prompt.is_sent_again {
            prefixes.push(fixed.then(history.digest().bytes()));
        }
        let max_wait = BASE_WAIT + Duration::from_secs((all_tokens / TOKENS_PER_SECOND).min(60));
        Some(self.parent.services().runtime.prefix_gate().enter(prefixes, max_wait).await)
    }
}

impl Step {
    /// Whether a later request may begin with this turn's messages. If none can, it would be a waste
    /// to pay for writing them to the provider's cache.
    pub fn may_send_history_again(&self) -> bool {
        let agent = &self.card().name;
        let is_conversation = self.scope.is_saved && !self.services().settings.is_one_message;
        is_conversation
            || self.history(agent).turn_starts().len() > 1
            || self.frame.lineage().any(|frame| may_ask_twice(&frame.card, agent))
    }
}

/// Whether `workflow` may ask `agent` again with the same history.
fn may_ask_twice(workflow: &Card, agent: &str) -> bool {
    match &workflow.kind {
        Kind::Refine(_)
        | Kind::Planner(_)
        | Kind::Maker(_)
        | Kind::Debate(_)
        | Kind::TreeSearch(_)
        | Kind::Custom(_) => true,
        Kind::Chain(chain) => {
            let steps = chain.all_steps();
            let members = steps.iter().filter_map(|step| step.card());
            members.filter(|member| member.name == agent).count() > 1
                || steps.iter().any(|step| step.until.is_some())
        }
        Kind::Agent(_) | Kind::Parallel(_) | Kind::Router(_) | Kind::Map(_) | Kind::Remote(_) => {
            false
        }
    }
}
