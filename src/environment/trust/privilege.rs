//! One item of the trust question.
//!
//! Agreement is stored as a digest of the item's words, so changing them makes fa ask again.

use sha2::{Digest, Sha256};

use crate::environment::policy::{Permissions, Rule};

/// One setting that runs code or sends keys somewhere, or the loss of a safeguard.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Privilege {
    /// What it allows, as in "run a hook".
    pub what: String,
    /// The command, the URL or the rule.
    pub detail: String,
}

impl Privilege {
    pub(super) fn of_allow(rules: &Permissions, rule: &Rule) -> Self {
        let what = format!("let {} do this without asking", rules.describe_scope());
        Self { what, detail: rule.to_string() }
    }

    pub(super) fn of_loss(safeguard: &str) -> Self {
        let what = "do without a safeguard that it had".into();
        Self { what, detail: safeguard.into() }
    }

    /// What the trust record stores once the user agrees.
    pub(super) fn digest(&self) -> String {
        digest(format!("{}\0{}", self.what, self.detail))
    }
}

/// SHA-256, in hexadecimal.
pub(super) fn digest(text: impl AsRef<[u8]>) -> String {
    Sha256::digest(text).iter().map(|byte| format!("{byte:02x}")).collect()
}
