//! Finds the settings that have no effect on the cards that will run.
//!
//! A card's own fields beat most flags, so a flag can be valid and still change nothing.

use super::conversation::Conversation;
use crate::environment::card::{Card, Kind, Member};
use crate::environment::{Diagnostic, Spanned};
use crate::spelling::nearest;

fn warning(message: String) -> Diagnostic {
    Diagnostic::new(message).into_warning()
}

/// A warning for each variable that no instruction of `cards` uses, other than those `in_use`.
pub fn variables(
    conversation: &Conversation,
    cards: &[Member],
    in_use: &[&str],
) -> Vec<Diagnostic> {
    let instructed = cards.iter().filter(|card| card.agent().is_some());
    let written = instructed.flat_map(|card| card.instruction.placeholders());
    let mut placeholders: Vec<&str> = written.map(|it| it.name).collect();
    placeholders.extend(in_use);
    placeholders.extend(cards.iter().flat_map(|card| card.inputs.names()));
    let mut warnings = Vec::new();
    for name in conversation.settings().variables.keys() {
        if placeholders.contains(&name.as_str()) {
            continue;
        }
        let help = match nearest(name, placeholders.iter().copied()) {
            Some(near) => format!("did you mean `{near}`?"),
            None => format!("it would fill `{{{{{name}}}}}` in an agent's instruction"),
        };
        warnings.push(warning(format!("the variable `{name}` is not used")).help(help));
    }
    warnings
}

/// An error for each variable that is used by nothing, in a run whose card declares its inputs or
/// that has a placeholder of nearly that name with no value.
pub fn misspelt_variables(conversation: &Conversation, card: &Member) -> Vec<Diagnostic> {
    let cards = card.reachable();
    let given = &conversation.settings().variables;
    let mut known: Vec<&str> = cards.iter().flat_map(|card| card.inputs.names()).collect();
    for card in cards.iter().filter(|card| card.agent().is_some()) {
        known.extend(card.instruction.placeholders().map(|placeholder| placeholder.name));
    }
    let mut errors = Vec::new();
    for name in given.keys().filter(|name| !known.contains(&name.as_str())) {
        let without_value = known.iter().copied().filter(|known| !given.contains_key(*known));
        let help = match nearest(name, without_value) {
            Some(near) => format!("did you mean `{near}`?"),
            None if card.inputs.is_empty() => continue,
            None => card.inputs.advice_on(name),
        };
        errors.push(Diagnostic::new(format!("the variable `{name}` is not used")).help(help));
    }
    errors
}

/// A warning if every one of `cards` that calls a model has another than the chosen one.
pub fn model(conversation: &Conversation, cards: &[Member]) -> Option<Diagnostic> {
    let chosen = conversation.settings().model.as_deref()?;
    if cards.iter().any(|card| takes_chosen_model(conversation, card)) {
        return None;
    }
    let help = match &keeping_own_model(conversation, cards)[..] {
        [] => "no card here calls a model itself".into(),
        names => format!("a card's own `model` wins; remove it from `{}`", names.join("`, `")),
    };
    Some(warning(format!("the model `{chosen}` is not used by any agent")).help(help))
}

/// A warning for each of the other settings that none of `cards` can use.
pub fn other_settings(conversation: &Conversation, cards: &[Member]) -> Vec<Diagnostic> {
    let settings = conversation.settings();
    let any_agent = cards.iter().any(|card| matches!(card.kind, Kind::Agent(_)));
    let any_subagents = !settings.smart.is_empty()
        || !settings.subagents.is_empty()
        || cards.iter().filter_map(|card| card.agent()).any(|agent| agent.subagents);
    let skills = &conversation.environment().options.skills;

    let mut warnings = Vec::new();
    let mut unused = |flag: &str, why: &str| {
        warnings.push(warning(format!("{flag} has no effect: {why}")));
    };
    if settings.base_url.is_some()
        && !cards.iter().any(|card| conversation.services().takes_base_url(card))
    {
        unused("--base-url", "it applies only to agents whose cards name no model");
    }
    if settings.shell == Some(true) && !any_agent {
        unused("--shell", "no agent runs on this machine");
    }
    if !settings.ad_hoc_servers.is_empty() && !any_agent {
        unused("connecting a server", "no agent runs on this machine");
    }
    if settings.subagent_model.is_some() && !any_subagents {
        unused("--subagent-model", "no agent has subagents; give a card `subagents: true`");
    }
    if !skills.is_empty() && !cards.iter().any(|card| takes_shared_skills(card)) {
        unused("--skills", "it needs `{{agentSkills}}` in a card that has no `skills` field");
    }
    warnings
}

pub(super) fn keeping_own_model<'a>(
    conversation: &Conversation,
    cards: &'a [Member],
) -> Vec<&'a str> {
    let keeps = |card: &&Member| card.agent().is_some() && !takes_chosen_model(conversation, card);
    cards.iter().filter(keeps).map(|card| card.name.as_str()).collect()
}

fn takes_chosen_model(conversation: &Conversation, card: &Card) -> bool {
    let Some(agent) = card.agent() else { return false };
    let picked =
        conversation.settings().agent_models.get(&card.name).cloned().map(Spanned::nowhere);
    // Preparing the run reports whatever is wrong with either name.
    let choice = |own: Option<&Spanned<String>>| {
        let chosen = conversation.settings().model.as_deref();
        let found = conversation.runtime().models().choose(own, chosen, &mut Vec::new());
        Some(found.ok()??.value)
    };
    choice(picked.as_ref().or(agent.model.as_ref())) == choice(None)
}

fn takes_shared_skills(card: &Card) -> bool {
    card.agent().is_some_and(|agent| agent.skills.is_none())
        && card.instruction.placeholders().any(|it| it.name == "agentSkills")
}
