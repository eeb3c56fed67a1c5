//! The interface through which every front end uses the runtime.
//!
//! A *conversation* is a session in use. Each message that is sent to it starts a *run*, which can
//! be resumed, redone or replayed. The caller stops a run through its [`RunControl`], follows it
//! through an [`Observer`], and answers its questions through a [`Human`].
//!
//! This file has the type and its accessors. Its other methods are in `runs`, `settings` and
//! `servers`.

mod runs;
mod servers;
mod settings;

use std::sync::{Arc, Mutex};

use super::event::Observer;
use super::prepare::{Needs, PreparedAgents};
use super::services::{FrontEnd, Runtime, Services};
use super::settings::Settings;
use super::steering::Steering;
use super::step::{BudgetAccount, CardTypes};
use crate::environment::card::{Card, Member};
use crate::environment::fields::Problems;
use crate::environment::{Diagnostics, Environment};
use crate::model::Model;
use crate::session::{Change, Session, SessionState};
use crate::tools::background::BackgroundProcesses;
use crate::tools::human::Human;
use crate::tools::permissions::{Approvals, PermissionMode};

/// A session, with the settings that its runs are made with. Cloning it is cheap.
#[derive(Clone)]
pub struct Conversation {
    services: Services,
    card_types: Arc<CardTypes>,
    shared_account: Option<Arc<dyn BudgetAccount>>,
}

impl From<Services> for Conversation {
    fn from(services: Services) -> Self {
        Self { services, card_types: Arc::default(), shared_account: None }
    }
}

impl Conversation {
    pub fn new(runtime: Arc<Runtime>, session: Session, settings: Settings) -> Self {
        Services::new(runtime, session, settings).into()
    }

    /// The same settings, for a session of its own.
    pub fn with_session(&self, session: Session) -> Self {
        let mut other = self.clone();
        other.set_session(session);
        other.services.background_processes = Arc::default();
        other.services.steering = Arc::default();
        other
    }

    /// Clears these agents' histories.
    pub fn clear_histories<'a>(&self, agents: impl Iterator<Item = &'a str>) {
        let histories = self.session().read(SessionState::histories);
        for agent in agents.filter(|agent| histories.contains_key(*agent)) {
            self.session().change_history(None, agent, &Change::Replace(Vec::new()));
        }
    }

    // What later runs work with.

    /// Sets who follows the events of later runs.
    pub fn set_observer(&mut self, observer: Option<Observer>) {
        self.services.observer = observer;
    }

    /// Sets who gives approvals and fills in forms. With `None`, runs are unattended.
    pub fn set_human(&mut self, human: Option<Arc<dyn Human>>) {
        self.services.human = human;
    }

    pub fn set_front_end(&mut self, front_end: FrontEnd) {
        self.services.front_end = front_end;
    }

    /// Goes on with a [reloaded](Runtime::reloaded) runtime.
    pub fn set_runtime(&mut self, runtime: Arc<Runtime>) {
        self.services.runtime = runtime;
    }

    /// Goes on in another session. Approvals and background processes stay.
    pub fn set_session(&mut self, session: Session) {
        self.services.session = Arc::new(session);
    }

    /// Supplies the card types that a Rust program has added.
    pub fn set_card_types(&mut self, card_types: Arc<CardTypes>) {
        self.card_types = card_types;
    }

    // Read-only access.

    pub fn runtime(&self) -> &Arc<Runtime> {
        &self.services.runtime
    }

    pub fn environment(&self) -> &Environment {
        self.services.environment()
    }

    pub fn session(&self) -> &Arc<Session> {
        &self.services.session
    }

    pub fn settings(&self) -> &Settings {
        &self.services.settings
    }

    pub fn background_processes(&self) -> &BackgroundProcesses {
        &self.services.background_processes
    }

    /// Takes messages for the agents of a run that is under way.
    pub fn steering(&self) -> &Arc<Steering> {
        &self.services.steering
    }

    pub fn observer(&self) -> Option<Observer> {
        self.services.observer.clone()
    }

    pub fn front_end(&self) -> FrontEnd {
        self.services.front_end
    }

    pub fn permission_mode(&self) -> PermissionMode {
        self.services.permission_mode()
    }

    /// The grants and the chosen mode, which running turns share.
    pub fn approvals(&self) -> &Mutex<Approvals> {
        &self.services.approvals
    }

    /// The model that `card` would use now.
    pub fn model_for(&self, card: &Card, problems: &Problems) -> Option<Arc<Model>> {
        self.services.model_for(card, problems)
    }

    /// The mistakes that would stop a run of `card` before it began.
    pub fn check(&self, card: &Member) -> Result<(), Diagnostics> {
        PreparedAgents::prepare(&self.services, card, Needs::Everything)?;
        Ok(())
    }

    pub(super) fn services(&self) -> &Services {
        &self.services
    }
}
