//! Lists the settings that hold an agent back: the sandbox, `deny` and `ask` rules, and hooks that
//! can block a call.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::layer::is_set_by_user;
use super::privilege::digest;
use crate::environment::config::Config;
use crate::environment::hook::OnFailure;
use crate::environment::policy::{Permissions, Sandbox};
use crate::environment::{Environment, Location};

/// One such setting, as the trust record keeps it.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Safeguard {
    /// A digest of the whole setting, which may include a command with a key.
    id: String,
    /// `None` for the config's.
    card: Option<String>,
    pub description: String,
}

/// The safeguards of one reading of a folder.
pub struct Safeguards {
    /// Tells apart the environments that the user can choose for one workspace. Nothing that the
    /// folder says goes into it, or the folder could move to one with no record.
    pub environment_id: String,
    /// Only these are recorded, since the user's own are theirs to drop.
    pub set_by_folder: BTreeSet<Safeguard>,
    /// The ids of all safeguards, the user's own too.
    in_force: BTreeSet<String>,
    /// The names of the valid cards that files define.
    cards: BTreeSet<String>,
}

impl Safeguards {
    pub fn of(environment: &Environment) -> Self {
        let Environment { options, paths, config, cards, .. } = environment;
        let given_home = paths.home.as_ref().filter(|_| paths.is_home_given);
        let given_config = paths.config.as_ref().filter(|_| options.config.is_some());
        let mut choice = format!("{}", u8::from(paths.is_home_given));
        for path in [given_home, given_config] {
            choice.push('\0');
            choice.extend(path.map(|path| path.to_string_lossy()));
        }
        let mut found = Self {
            environment_id: format!("{:.16}", digest(choice)),
            set_by_folder: BTreeSet::new(),
            in_force: BTreeSet::new(),
            cards: BTreeSet::new(),
        };
        found.add_sandbox(config);
        found.add_hooks(config);
        found.add_rules(&config.permissions);
        for card in cards.valid().filter(|card| card.path.is_some()) {
            found.cards.insert(card.name.clone());
            found.add_rules(&card.permissions);
            if let Some(hook) = card.agent().and_then(|agent| agent.python.hook("before_tool_call"))
            {
                let description = format!("the hook `{}` of `{}`", hook.function, card.name);
                found.add(&hook.location, Some(&card.name), description, "");
            }
        }
        found
    }

    /// Whether `earlier` is gone. A card that is gone, or cannot run, needs no safeguard.
    pub fn has_lost(&self, earlier: &Safeguard) -> bool {
        !self.in_force.contains(&earlier.id)
            && earlier.card.as_ref().is_none_or(|card| self.cards.contains(card))
    }

    fn add(&mut self, location: &Location, card: Option<&str>, description: String, details: &str) {
        let id = format!("{:.32}", digest(format!("{description}\0{details}")));
        self.in_force.insert(id.clone());
        if !is_set_by_user(location) {
            self.set_by_folder.insert(Safeguard { id, card: card.map(Into::into), description });
        }
    }

    fn add_sandbox(&mut self, config: &Config) {
        let location = &config.sandbox_location;
        // With a variable, the user has chosen for this run.
        let is_overridden = matches!(location, Location::Variable(_));
        for (level, description) in
            [(Sandbox::Workspace, "the sandbox"), (Sandbox::ReadOnly, "`sandbox: read-only`")]
        {
            if config.shell.sandbox >= level || is_overridden {
                self.add(location, None, description.into(), "");
            }
        }
    }

    fn add_hooks(&mut self, config: &Config) {
        for hook in &config.hooks {
            let scope = hook.scope.as_deref().unwrap_or_default();
            let details = format!("{}\0{scope}\0{}", hook.run.value, hook.when);
            for event in hook.events.iter().filter(|event| event.can_block()) {
                let event = serde_json::json!(event);
                let description =
                    format!("a hook on the event {event}, which was changed or removed");
                self.add(&hook.run.location, None, description, &details);
                if hook.on_failure == OnFailure::Block {
                    let description = format!("`on_failure: block` in a hook on the event {event}");
                    self.add(&hook.run.location, None, description, &details);
                }
            }
        }
    }

    fn add_rules(&mut self, rules: &Permissions) {
        let card = rules.card.as_deref();
        for (list, listed) in [("deny", &rules.deny), ("ask", &rules.ask)] {
            for rule in listed {
                let description =
                    format!("`{list}: {}` for {}", rule.value, rules.describe_scope());
                self.add(&rule.location, card, description, "");
            }
        }
    }
}
