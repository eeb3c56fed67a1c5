//! Comparisons, in which one card runs on several models: sets each model, and says which answered.

use super::conversation::Conversation;
use super::unused;
use crate::environment::card::Member;
use crate::environment::{Diagnostic, Spanned};
use crate::model::Overrides;

/// Makes `model` the one that `card` runs on in a comparison of several.
///
/// Fails if it would answer nothing, and warns of the members that it does not reach.
pub fn enter(
    conversation: &mut Conversation,
    card: &Member,
    model: &str,
) -> Result<Option<Diagnostic>, Diagnostic> {
    conversation.set_default_model(Some(model.into()));
    conversation.set_agent_model(&card.name, model);
    let cards = card.reachable();
    if let Some(unused) = unused::model(conversation, &cards) {
        let error = Diagnostic::new(format!("cannot compare models: {}", unused.message));
        return Err(Diagnostic { help: unused.help, ..error });
    }
    let names = unused::keeping_own_model(conversation, &cards);
    if names.is_empty() {
        return Ok(None);
    }
    let names = names.join("`, `");
    let warning = Diagnostic::new(format!("`{model}` does not replace the `model` of `{names}`"));
    Ok(Some(warning.into_warning()))
}

/// The model to credit with work that the models with these ids did: the chosen one if it took
/// part, and otherwise those that did.
pub fn credited_model(conversation: &Conversation, answered: &[String]) -> Option<String> {
    let chosen = conversation.settings().model.as_deref()?;
    let models = conversation.runtime().models();
    let resolved = models.resolve(&Spanned::nowhere(chosen.into()), &Overrides::default());
    let took_part = resolved.is_ok_and(|model| answered.contains(&model.id));
    if took_part || answered.is_empty() {
        return Some(chosen.into());
    }
    Some(answered.join(" + "))
}

/// The ids of the models that answered in the session's last run.
pub fn models_of_last_run(conversation: &Conversation) -> Vec<String> {
    let mut ids = Vec::new();
    conversation.session().read(|state| {
        for call in state.last_run().iter().flat_map(|run| &run.paid) {
            if !ids.contains(&call.model) {
                ids.push(call.model.clone());
            }
        }
    });
    ids
}
