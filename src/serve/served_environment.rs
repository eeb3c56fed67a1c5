//! The environment that a server exposes: which of its cards callers can reach, and reloading it
//! when its files change.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use crate::Locked;
use crate::environment::card::Member;
use crate::environment::trust::{Trust, TrustStatus};
use crate::environment::{Diagnostic, Diagnostics, Environment};
use crate::runtime::{Conversation, Event, FrontEnd, Observer, Runtime, Settings};
use crate::session::Session;
use crate::spelling::suggest;

/// How a server learns that the folder's settings may run code.
#[derive(Clone, Copy, PartialEq)]
pub enum Consent {
    /// By a flag or a variable.
    Given,
    /// The server was started at a terminal, so the folder must be trusted: at the start the
    /// person is asked, and a reload is refused until they have run `fa trust`.
    Required,
    /// A person is asked, through their editor, before each run.
    Asked,
    /// Nobody is there, so it is enough that nobody has declined.
    Assumed,
}

/// A card that a caller has named, and that is not served.
#[derive(Debug, thiserror::Error)]
#[error("no agent named `{name}` is served here; {suggestion}")]
pub struct UnknownCard {
    name: String,
    suggestion: String,
}

/// The runtime and the settings from which a server makes its conversations.
pub struct ServedEnvironment {
    runtime: Mutex<Arc<Runtime>>,
    settings: Settings,
    front_end: FrontEnd,
    pub consent: Consent,
    /// The flags by which `fa --resume` finds this environment, each after a space.
    pub resume_flags: String,
    watch: Option<Watch>,
}

struct Watch {
    has_changed: Arc<AtomicBool>,
    log: Observer,
    _watcher: notify::RecommendedWatcher,
}

impl ServedEnvironment {
    /// Each conversation will be made like `template`.
    pub fn new(template: Conversation, consent: Consent) -> Self {
        Self {
            runtime: Mutex::new(template.runtime().clone()),
            settings: template.settings().clone(),
            front_end: template.front_end(),
            consent,
            resume_flags: String::new(),
            watch: None,
        }
    }

    /// Reads the cards again, for the next request, whenever they change.
    pub fn watch(&mut self, log: Observer) -> notify::Result<()> {
        let has_changed = Arc::new(AtomicBool::default());
        let flag = has_changed.clone();
        let watcher =
            self.runtime().environment().watch(move || flag.store(true, Ordering::Relaxed));
        self.watch = Some(Watch { has_changed, log, _watcher: watcher? });
        Ok(())
    }

    /// The current runtime, after a reload if watched files have changed.
    pub fn runtime(&self) -> Arc<Runtime> {
        if let Some(Watch { has_changed, log, .. }) = &self.watch
            && has_changed.swap(false, Ordering::Relaxed)
        {
            let before = self.runtime.locked().clone();
            let warnings = match self.reload() {
                Ok(()) => new_warnings(before.environment(), self.runtime.locked().environment()),
                Err(why) => vec![format!("nothing was reloaded: {why}")],
            };
            for text in warnings {
                log(Event::Warning { text });
            }
        }
        self.runtime.locked().clone()
    }

    /// Runs that are in flight go on with the cards that they began with.
    pub fn reload(&self) -> Result<(), Diagnostics> {
        let mut runtime = self.runtime.locked();
        *runtime = runtime.reloaded(self.reread(runtime.environment())?);
        Ok(())
    }

    fn reread(&self, earlier: &Environment) -> Result<Environment, Diagnostics> {
        let environment = Environment::load(earlier.options.clone())?;
        let mistakes = environment
            .cards
            .mistakes()
            .filter(|new| !earlier.cards.mistakes().any(|known| known.message == new.message));
        Diagnostics(mistakes.cloned().collect()).into_result()?;
        match (self.consent, Trust::of(&environment).status()) {
            (Consent::Required, TrustStatus::Undecided)
            | (Consent::Required | Consent::Assumed, TrustStatus::Declined) => {
                let error = Diagnostic::new("the folder's new settings are not trusted");
                Err(error.help("read them, run `fa trust`, and save the file again").into())
            }
            _ => Ok(environment),
        }
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// A conversation on `session`, which shares no history and no approval with any other.
    pub fn conversation(&self, session: Session) -> Conversation {
        let mut conversation = Conversation::new(self.runtime(), session, self.settings.clone());
        conversation.set_front_end(self.front_end);
        conversation
    }

    pub fn new_conversation(&self) -> Conversation {
        self.conversation(self.runtime().new_session())
    }

    /// The served cards: the one that `--agent` names, or else all that are not only tools.
    pub fn cards(&self) -> Vec<Member> {
        let runtime = self.runtime();
        let environment = runtime.environment();
        if let Some(name) = &environment.options.agent {
            return environment.cards.get(name).into_iter().collect();
        }
        let all = || environment.cards.valid().filter(|card| !card.tool_only).cloned();
        let chosen: Vec<_> = all().filter(|card| self.is_wanted(card, environment)).collect();
        if chosen.is_empty() { all().collect() } else { chosen }
    }

    /// The built-in agent stands in for a missing default. It is not served beside the user's own
    /// cards unless something was set for it.
    fn is_wanted(&self, card: &Member, environment: &Environment) -> bool {
        let options = &environment.options;
        let settings = &self.settings;
        let (Some(agent), None) = (card.agent(), &card.path) else { return true };
        self.front_end == FrontEnd::Editor
            || options.name.is_some()
            || options.instruction.is_some()
            || !agent.delegation.agents.is_empty()
            || settings.connected.contains_key(&card.name)
            || settings.smart.contains(&card.name)
            || settings.subagents.contains(&card.name)
    }

    pub fn card(&self, name: &str) -> Result<Member, UnknownCard> {
        let cards = self.cards();
        if let Some(card) = cards.iter().find(|card| card.name == name) {
            return Ok(card.clone());
        }
        let suggestion = suggest(name, cards.iter().map(|card| card.name.as_str()));
        Err(UnknownCard { name: name.into(), suggestion })
    }

    /// The one card that A2A serves, and that an editor's session begins with.
    pub fn default_card(&self) -> Result<Member, Diagnostics> {
        let runtime = self.runtime();
        let environment = runtime.environment();
        let card = environment.cards.get(environment.selected())?;
        let error = Diagnostic::new("no card is the default, and A2A serves one agent");
        self.card(&card.name).map_err(|_| error.help("choose it with --agent").into())
    }
}

fn new_warnings(before: &Environment, now: &Environment) -> Vec<String> {
    let is_new = |new: &&Diagnostic| !before.warnings.iter().any(|old| old.message == new.message);
    let text = |warning: &Diagnostic| warning.to_string().trim_start_matches("warning: ").into();
    now.warnings.iter().filter(is_new).map(text).collect()
}

/// What callers are told about a card. Its instruction is not theirs to read.
pub fn describe(card: &Member) -> String {
    let kind = if card.type_name() == "agent" { "agent" } else { "workflow" };
    card.description.clone().unwrap_or_else(|| format!("Asks the {kind} {}.", card.name))
}
