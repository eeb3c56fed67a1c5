//! Chooses the model that judges an eval's answers.
//!
//! Scores can be compared only if one judge gave them all, so the models that are compared never
//! each judge their own answers.

use indexmap::IndexSet;

use super::suite::Suite;
use crate::environment::card::{Check, Member};
use crate::environment::fields::Problems;
use crate::environment::{Diagnostic, Diagnostics, Environment, Spanned};
use crate::model::Overrides;
use crate::runtime::Conversation;

pub struct Judges {
    /// The ids of the models that judge.
    pub models: Vec<String>,
    pub warnings: Vec<Diagnostic>,
}

impl Suite {
    /// Gives the judges that name no model the same one in all the `conversations`, of which there
    /// is one for each model that is scored. `flag` is `--judge-model`.
    pub fn assign_judge_models(
        &self,
        conversations: &mut [Conversation],
        flag: Option<&str>,
    ) -> Result<Judges, Diagnostics> {
        let mut warnings = Vec::new();
        let mut warn = |message: String, help: &str| {
            warnings.push(Diagnostic::new(message).help(help).into_warning());
        };
        let first = conversations[0].clone();
        let cards = &first.environment().cards;
        let judges = self.judge_agents(first.environment())?;

        let is_comparison = conversations.len() > 1;
        let named = flag.or(self.judge_model.as_deref()).map(String::from);
        let chosen = match &named {
            Some(model) => Some(model.clone()),
            None if is_comparison => usable_default(&first).or(first.settings().model.clone()),
            None => None,
        };
        let scored = cards.get(&self.agent)?.names_within();
        let mut is_used = false;
        for judge in judges.iter().filter(|judge| !names_its_model(judge)) {
            let Some(model) = &chosen else { break };
            if scored.contains(&judge.name) {
                let message = format!("`{}` is both scored and a judge, on one model", judge.name);
                warn(message, "give the judge a card of its own");
                continue;
            }
            is_used = true;
            for conversation in conversations.iter_mut() {
                conversation.set_agent_model(&judge.name, model);
            }
        }
        match (&named, &chosen) {
            (None, Some(model)) if is_used => {
                warn(
                    format!("`{model}` judges every model's answers"),
                    "choose with --judge-model",
                );
            }
            _ if flag.is_some() && !is_used => {
                let help = "it is for `judge` checks whose agent's card names no model";
                warn("--judge-model has no effect".into(), help);
            }
            _ => {}
        }

        // A model that cannot be used is reported by the first case that needs it.
        let model_of = |judge: &Member| conversations[0].model_for(judge, &Problems::default());
        let models: IndexSet<_> =
            judges.iter().filter_map(model_of).map(|it| it.id.clone()).collect();
        Ok(Judges { models: models.into_iter().collect(), warnings })
    }

    /// The agents that the cases' `judge` checks can run, once each.
    fn judge_agents(&self, environment: &Environment) -> Result<Vec<Member>, Diagnostics> {
        let mut judges: Vec<Member> = Vec::new();
        for case in &self.cases {
            let within = environment.cards.get(&case.card_name())?.reachable();
            let own_cards = within.iter().filter(|card| card.name.starts_with(&case.card_name()));
            for judge in own_cards.flat_map(|card| card.checks()).filter_map(Check::judge) {
                for card in judge.reachable().into_iter().filter(|card| card.agent().is_some()) {
                    if judges.iter().all(|known| known.name != card.name) {
                        judges.push(card);
                    }
                }
            }
        }
        Ok(judges)
    }
}

fn names_its_model(card: &Member) -> bool {
    let own = card.agent().and_then(|agent| agent.model.as_ref());
    own.is_some_and(|model| model.value.trim() != "$system.default")
}

/// The environment's default model, if it has a key.
fn usable_default(conversation: &Conversation) -> Option<String> {
    let models = conversation.runtime().models();
    let default: Spanned<String> = models.choose(None, None, &mut Vec::new()).ok()??;
    models.resolve(&default, &Overrides::default()).ok()?.ready().ok()?;
    Some(default.value)
}
