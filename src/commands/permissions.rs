//! `/permissions`: the mode, the rules and the grants that decide what an agent may do.

use anyhow::{Result, bail};

use crate::Locked;
use crate::environment::card::Member;
use crate::message::display::table;
use crate::runtime::Conversation;
use crate::tools::permissions::{Approvals, PermissionMode};

/// The modes that can be chosen, in the order in which Shift-Tab cycles through them.
fn modes(conversation: &Conversation) -> Vec<PermissionMode> {
    let mut modes =
        vec![PermissionMode::Ask, PermissionMode::AcceptEdits, PermissionMode::ReadOnly];
    if conversation.settings().assume_yes {
        modes.push(PermissionMode::ApproveAll);
    }
    modes
}

pub fn next_mode(conversation: &Conversation) -> PermissionMode {
    let current = conversation.permission_mode();
    let mut after_current = modes(conversation).into_iter().skip_while(|mode| *mode != current);
    after_current.nth(1).unwrap_or(PermissionMode::Ask)
}

/// `name` is a mode's label, with a space or a hyphen between its words.
pub fn mode_named(conversation: &Conversation, name: &str) -> Result<PermissionMode> {
    let modes = modes(conversation);
    let label = name.to_lowercase().replace(['-', '_'], " ");
    if let Some(mode) = modes.iter().find(|mode| mode.label() == label) {
        return Ok(*mode);
    }
    let names: Vec<_> = modes.iter().map(|mode| mode.label().replace(' ', "-")).collect();
    bail!("/permissions has no `{name}`; it takes {} or reset", names.join(", "))
}

/// It holds at once, also for a turn that is running.
pub fn set_mode<'a>(
    conversations: impl IntoIterator<Item = &'a Conversation>,
    mode: PermissionMode,
) {
    for conversation in conversations {
        conversation.approvals().locked().mode = Some(mode);
    }
}

/// Says that the mode has been changed.
pub fn mode_notice(mode: PermissionMode) -> String {
    format!("The mode is now {}: {}", mode.label(), mode.about())
}

/// The rules that bind `card` and the cards beneath it, and what has been granted.
pub fn report(conversation: &Conversation, card: &Member) -> String {
    let environment = conversation.environment();
    let cards = card.reachable();
    let of_cards = cards.iter().map(|card| &card.permissions);
    let mut rules = Vec::new();
    for permissions in [&environment.config.permissions].into_iter().chain(of_cards) {
        let lists =
            [("deny", &permissions.deny), ("allow", &permissions.allow), ("ask", &permissions.ask)];
        for (verdict, list) in lists {
            let source = permissions.card.as_deref().unwrap_or("the config");
            rules.extend(
                list.iter().map(|it| [verdict.into(), it.value.to_string(), source.into()]),
            );
        }
    }
    let mut grants = Vec::new();
    for label in conversation.approvals().locked().session_labels() {
        grants.push([label, "until fa exits".into()]);
    }
    for label in Approvals::saved_labels(&environment.paths.workspace) {
        grants.push([label, "always".into()]);
    }
    let mode = conversation.permission_mode();
    let sections = [
        format!("The mode is **{}**: {}. Shift-Tab changes it.", mode.label(), mode.about()),
        table(["Rule", "Covers", "From"], rules, "There are no rules."),
        table(["Granted", "Lasts"], grants, "Nothing has been granted."),
    ];
    conversation.runtime().secrets().mask(&sections.join("\n\n")).into_owned()
}
