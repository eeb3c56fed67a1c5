//! Trust: what a folder could do to its user, and whether they have agreed to it.
//!
//! Two kinds of change need agreement. One is a new *privilege*: a setting that runs code, sends
//! keys somewhere or waives an approval. The other is the loss of a *safeguard*, such as the
//! sandbox, that the folder had when fa last ran it.

mod layer;
mod privilege;
mod record;
mod safeguards;
mod scan;

use std::collections::BTreeSet;
use std::io;
use std::path::PathBuf;

pub use privilege::Privilege;

use super::policy::{Permissions, Rule};
use super::{Environment, Location, Spanned, paths};
use layer::Layer;
use record::TrustRecord;
use safeguards::Safeguards;

pub const NOT_TRUSTED: &str =
    "this folder is not trusted, so nothing in it was run; read its settings, then run `fa trust`";

/// Whether the user has agreed to all that the folder's settings ask for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrustStatus {
    Trusted,
    Undecided,
    Declined,
}

/// A folder's settings, beside what the user has said about them.
pub struct Trust {
    pub privileges: Vec<Privilege>,
    /// The safeguards that the folder had, and has no longer.
    pub losses: Vec<Privilege>,
    safeguards: Safeguards,
    workspace: PathBuf,
}

impl Trust {
    /// Finds the folder's privileges and the safeguards that it has lost.
    pub fn of(environment: &Environment) -> Self {
        let workspace = environment.paths.workspace.clone();
        let safeguards = Safeguards::of(environment);
        Self {
            privileges: scan::privileges_of(environment),
            losses: TrustRecord::read(&workspace).losses(&safeguards),
            safeguards,
            workspace,
        }
    }

    /// Whether the user ever said no here. This is far quicker than [`Trust::of`].
    pub fn was_declined(environment: &Environment) -> bool {
        TrustRecord::read(&environment.paths.workspace).declined
    }

    /// The privileges that the user has not agreed to, and the lost safeguards.
    pub fn new_privileges(&self) -> Vec<&Privilege> {
        let trusted = TrustRecord::read(&self.workspace).trusted;
        let new = self.privileges.iter().filter(|privilege| !trusted.contains(&privilege.digest()));
        new.chain(&self.losses).collect()
    }

    pub fn status(&self) -> TrustStatus {
        if self.new_privileges().is_empty() {
            TrustStatus::Trusted
        } else if TrustRecord::read(&self.workspace).declined {
            TrustStatus::Declined
        } else {
            TrustStatus::Undecided
        }
    }

    /// Agrees to the settings as they are.
    pub fn grant(&self) -> io::Result<()> {
        let mut record = TrustRecord::read(&self.workspace);
        record.trusted.extend(self.privileges.iter().map(Privilege::digest));
        record.declined = false;
        let known = record.safeguards.entry(self.safeguards.environment_id.clone()).or_default();
        known.retain(|safeguard| !self.safeguards.has_lost(safeguard));
        known.extend(self.safeguards.set_by_folder.iter().cloned());
        record.save(&self.workspace)
    }

    /// Refuses the new privileges. Those that were agreed to before stay so.
    pub fn decline(&self) -> io::Result<()> {
        TrustRecord { declined: true, ..TrustRecord::read(&self.workspace) }.save(&self.workspace)
    }

    /// Refuses all the privileges.
    pub fn revoke(&self) -> io::Result<()> {
        TrustRecord {
            trusted: BTreeSet::new(),
            declined: true,
            ..TrustRecord::read(&self.workspace)
        }
        .save(&self.workspace)
    }
}

/// Records the folder's safeguards, which need no agreement, and returns those that it has lost.
pub fn note_safeguards(environment: &Environment) -> io::Result<Vec<Privilege>> {
    let workspace = &environment.paths.workspace;
    let now = Safeguards::of(environment);
    let mut record = TrustRecord::read(workspace);
    let losses = record.losses(&now);
    let known = record.safeguards.entry(now.environment_id).or_default();
    if !now.set_by_folder.is_subset(known) {
        known.extend(now.set_by_folder);
        record.save(workspace)?;
    }
    Ok(losses)
}

/// Whether `--trust` or `FA_TRUST` stands in for the user's answer.
pub fn is_given_for_this_run(environment: &Environment) -> bool {
    environment.options.is_trusted || is_granted_by_variable()
}

pub fn is_granted_by_variable() -> bool {
    paths::variable("FA_TRUST").is_some_and(|value| value == "1")
}

/// Whether `allow`, which is one of `rules`, overrides the `ask` rule that is written at `ask`. It
/// does if the user wrote it, if both are of one [`Layer`], or if it is trusted.
pub fn may_lift(
    environment: &Environment,
    rules: &Permissions,
    allow: &Spanned<Rule>,
    ask: &Location,
) -> bool {
    if allow.location.file() == ask.file() || is_given_for_this_run(environment) {
        return true;
    }
    let paths = &environment.paths;
    let layer = Layer::of(&allow.location, paths);
    if layer == Layer::User || layer == Layer::of(ask, paths) {
        return true;
    }
    let privilege = Privilege::of_allow(rules, &allow.value);
    TrustRecord::read(&paths.workspace).trusted.contains(&privilege.digest())
}
