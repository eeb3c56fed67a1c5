//! Finds the steps that would wait for a person, for runs that nobody can come back to.

use crate::environment::Diagnostic;
use crate::environment::card::{Action, ChainStep, Kind, Member};

/// Fails if every run of `card` would stop at a question, and gives a warning if some may.
/// `place` ends the sentence "a step cannot wait for a person …".
pub fn check_for_questions(card: &Member, place: &str) -> Result<Option<Diagnostic>, Diagnostic> {
    let about = |step: &ChainStep| {
        let action = step.action.name();
        step.location.error(format!("an `{action}` step cannot wait for a person {place}"))
    };
    if let Some(step) = unavoidable_question(card) {
        let help = "use a card without it, or `fa batch run` on one machine, whose rows can wait";
        return Err(about(step).help(help));
    }
    for member in card.reachable() {
        if let Kind::Chain(chain) = &member.kind
            && let Some(step) = chain.all_steps().into_iter().find(|step| asks(step))
        {
            return Ok(Some(about(step).help("a run that reaches it fails").into_warning()));
        }
    }
    Ok(None)
}

fn asks(step: &ChainStep) -> bool {
    matches!(step.action, Action::Approve(_) | Action::Ask(_))
}

/// The first step that asks a person in every run: it always runs, and no `stop_if` precedes it.
fn unavoidable_question(card: &Member) -> Option<&ChainStep> {
    let Kind::Chain(chain) = &card.kind else { return None };
    for step in &chain.steps {
        if step.runs_once() && asks(step) {
            return Some(step);
        }
        if step.with_inner_steps().iter().any(|step| !step.stop_if.is_empty()) {
            return None;
        }
    }
    None
}
