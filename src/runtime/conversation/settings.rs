//! Changes the settings that a conversation's later runs are made with.

use std::sync::Arc;

use super::Conversation;
use crate::environment::card::Card;
use crate::environment::policy::Budget;
use crate::environment::{Diagnostic, Spanned};
use crate::model::Overrides;
use crate::model::batch::BatcherHandle;
use crate::runtime::settings::{Settings, Tuning};
use crate::runtime::step::BudgetAccount;
use crate::session::Session;
use crate::session::record::RunStart;

impl Conversation {
    /// The settings that the session's last run was made with.
    pub fn saved_settings(session: &Session) -> Option<Settings> {
        session.read(|state| state.last_run().map(|run| saved_settings(&run.start)))
    }

    /// Changes an agent's model, or a workflow's default one, if it is usable. Returns what to
    /// tell the user.
    pub fn use_model(&mut self, card: &Card, name: &str) -> Result<String, Diagnostic> {
        let models = self.runtime().models();
        let model = models.resolve(&Spanned::nowhere(name.into()), &Overrides::default())?;
        model.ready()?;
        if card.agent().is_some() {
            self.set_agent_model(&card.name, name);
            Ok(format!("{} now uses {}", card.name, model.id))
        } else {
            self.set_default_model(Some(name.into()));
            Ok(format!("Agents whose cards name no model now use {}", model.id))
        }
    }

    /// Sets the model of the agents whose cards name none.
    pub fn set_default_model(&mut self, model: Option<String>) {
        self.services.settings.model = model;
    }

    /// Sets one agent's model, in place of its card's.
    pub fn set_agent_model(&mut self, agent: &str, model: &str) {
        self.services.settings.agent_models.insert(agent.into(), model.into());
        self.services.settings.model_settings.remove(agent);
    }

    /// Changes one setting of an agent's model, as `?name=value` does. `None` takes that back.
    pub fn set_model_setting(&mut self, agent: &str, name: &str, value: Option<&str>) {
        let settings = self.services.settings.model_settings.entry(agent.into()).or_default();
        match value {
            Some(value) => settings.insert(name.into(), value.into()),
            None => settings.remove(name),
        };
    }

    /// Gives an agent subagents, as `--subagents` does, or takes that back.
    pub fn set_subagents(&mut self, agent: &str, is_on: bool) {
        let agents = &mut self.services.settings.subagents;
        if is_on {
            agents.insert(agent.into());
        } else {
            agents.remove(agent);
        }
    }

    /// Sets the sampling parameters that a caller asks of one agent's model.
    pub fn set_tuning(&mut self, agent: &str, tuning: Tuning) {
        self.services.settings.tuning.insert(agent.into(), tuning);
    }

    /// Gives `{{name}}` a value in instructions.
    pub fn set_variable(&mut self, name: &str, value: &str) {
        self.services.settings.variables.insert(name.into(), value.into());
    }

    /// Approves each call that would be asked about, as `--yes` does.
    pub fn approve_all(&mut self) {
        self.services.settings.assume_yes = true;
    }

    /// Says which of an eval's repeats this is, so that the response cache keeps them apart.
    pub fn set_repeat(&mut self, repeat: usize) {
        self.services.settings.repeat = repeat;
    }

    /// Says that no message will follow the next one.
    pub fn expect_one_message(&mut self) {
        self.services.settings.is_one_message = true;
    }

    /// Sets the budget of each run, which is laid over the config's.
    pub fn set_budget(&mut self, budget: Budget) {
        self.services.settings.budget = budget;
    }

    /// Has model calls go through providers' batch APIs, with those of the batcher's other runs.
    pub fn set_batcher_handle(&mut self, handle: Option<Arc<BatcherHandle>>) {
        self.services.batcher_handle = handle;
    }

    /// Makes one budget cover this conversation and those made from it together.
    pub fn set_shared_budget(&mut self, account: Arc<dyn BudgetAccount>) {
        self.shared_account = Some(account);
    }
}

pub(super) fn saved_settings(start: &RunStart) -> Settings {
    serde_json::from_value(start.settings.clone()).unwrap_or_default()
}
