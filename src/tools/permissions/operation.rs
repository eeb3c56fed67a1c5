//! Matches a rule against one *operation*: a command that a call runs, or a file that it reads or
//! writes.

use super::Ruling;
use crate::environment::policy::{Glob, Rule};
use crate::tools::names::SHELL_ALIASES;

/// One thing that a call does.
pub struct Operation {
    /// The tools whose rules apply to this kind of operation, whichever tool does it. So a rule
    /// such as `read_text_file(.env)` also binds `cat < .env`.
    pub tool_family: &'static [&'static str],
    /// The spellings that an allow rule may match.
    pub subjects: Vec<String>,
    /// Further spellings, for deny and ask rules only.
    pub other_spellings: Vec<String>,
    /// The spellings are in lower case, and patterns are to be compared in lower case too.
    pub ignores_case: bool,
    /// What holds if no rule applies.
    pub default_ruling: Ruling,
    pub role: OperationRole,
}

#[derive(Clone, Copy, PartialEq)]
pub enum OperationRole {
    /// What the call is for.
    Main,
    /// What a wrapper such as `sudo` would do. The wrapper is an operation of its own, so rules that
    /// name only the called tool skip this one.
    Indirect,
    /// A file that a tool shows in passing. Only rules with a path bear on it.
    Shown,
}

pub const COMMAND_TOOLS: &[&str] = &["execute", "bash", "shell", "process"];
pub const WRITE_TOOLS: &[&str] = &["edit_file", "write_text_file"];
pub const READ_TOOLS: &[&str] = &["read_text_file"];

impl Operation {
    fn matches(&self, glob: &Glob, subjects: &[String]) -> bool {
        let glob = if self.ignores_case { &glob.in_lower_case() } else { glob };
        // `git status *` also covers `git status` alone.
        let bare = glob.pattern().strip_suffix(" *");
        glob.pattern() == "*"
            || subjects.iter().any(|subject| glob.matches(subject) || bare == Some(subject))
    }

    /// Whether `rule` matches this directly, as an `allow` must. `names` are those of the called
    /// tool.
    pub fn is_covered_by(&self, rule: &Rule, names: &[&str]) -> bool {
        match &rule.subject {
            None => self.role == OperationRole::Main && rule.names_any(names),
            Some(glob) => rule.names_any(self.tool_family) && self.matches(glob, &self.subjects),
        }
    }

    /// Whether `rule`, a `deny` or an `ask`, applies.
    pub fn is_restricted_by(&self, rule: &Rule, names: &[&str]) -> bool {
        if self.is_covered_by(rule, names) {
            return true;
        }
        if let Some(glob) = &rule.subject {
            return rule.names_any(self.tool_family) && self.matches(glob, &self.other_spellings);
        }
        // Stopping a tool also stops the other ways of doing what it does.
        let names_the_family = self.tool_family.first().is_some_and(|tool| rule.tool.matches(tool))
            || (self.tool_family == COMMAND_TOOLS && SHELL_ALIASES.contains(&rule.tool.pattern()));
        match self.role {
            OperationRole::Main => names_the_family,
            OperationRole::Indirect => names_the_family && !rule.names_any(names),
            OperationRole::Shown => false,
        }
    }

    /// Whether this is a command that could not be analysed, and might do what `rule` is about.
    pub fn could_hide(&self, rule: &Rule) -> bool {
        self.tool_family == COMMAND_TOOLS && self.subjects.is_empty() && rule.subject.is_some()
    }
}
