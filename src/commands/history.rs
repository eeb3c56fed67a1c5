//! `/clear`. Each function returns the confirmation to show.

use crate::environment::card::Member;
use crate::runtime::Conversation;
use crate::session::SessionState;

/// Forgets an agent's history. For a workflow, that is the histories of its members.
pub fn clear_agent<'a>(
    conversations: impl IntoIterator<Item = &'a Conversation>,
    card: &Member,
) -> String {
    let members = card.reachable();
    for conversation in conversations {
        conversation.clear_histories(members.iter().map(|member| member.name.as_str()));
    }
    format!("Cleared the history of {}", card.name)
}

pub fn clear_all<'a>(conversations: impl IntoIterator<Item = &'a Conversation>) -> String {
    for conversation in conversations {
        let histories = conversation.session().read(SessionState::histories);
        conversation.clear_histories(histories.keys().map(String::as_str));
    }
    "Cleared every history".into()
}
