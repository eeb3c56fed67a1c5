//! Judges a tool call by the permission rules of the config and of the cards that led to it.
//!
//! A call is broken into *operations*: each command that it runs, and each file that it reads or
//! writes. Each operation gets a [`Ruling`], and the strictest stands for the call.

mod approvals;
mod file;
mod mode;
mod operation;
mod prefix;
pub mod read_only;
mod unmatched;

use std::path::{Path, PathBuf};

pub use approvals::{Approvals, Grant};
pub use file::ReadDenials;
pub use mode::PermissionMode;
pub use unmatched::unmatched_patterns;

use super::Access;
use super::command_line::{self, ShellAction};
use crate::environment::card::{Card, Kind};
use crate::environment::paths::real_path;
use crate::environment::policy::{Glob, Permissions, Rule};
use crate::environment::{Environment, Spanned, secrets_file, trust};
use crate::os;
use file::RealPath;
use operation::{COMMAND_TOOLS, Operation, OperationRole, READ_TOOLS, WRITE_TOOLS};
use read_only::{ReadScope, Remainder};

/// What the rules make of a call, from the most lenient to the strictest.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Ruling {
    Allow,
    /// No rule speaks: ask if there is someone to ask, else go ahead.
    AskIfAttended,
    /// With the `allow` rule that would lift the `ask`, if the folder were trusted.
    AskUntilTrusted(String),
    Ask,
    /// A deny rule might apply, so `--yes` is no answer.
    AskInPerson,
    /// With the rule that says so.
    Deny(String),
}

/// A call that is to be judged.
pub struct ToolRequest<'a> {
    /// The tool's own name, then the spellings of it that providers accept.
    pub names: [&'a str; 3],
    pub access: Access,
    /// A file whose text the call would show the model.
    pub shows: Option<PathBuf>,
    /// Whether the call is known to change nothing, where `access` does not tell.
    pub is_read_only: bool,
}

/// The rules that bind one agent.
pub struct Policy<'a> {
    environment: &'a Environment,
    /// The agent's card, then the cards above it.
    cards: Vec<&'a Card>,
}

impl<'a> Policy<'a> {
    /// `cards` are the agent's own, then those above it.
    pub fn new(environment: &'a Environment, cards: impl Iterator<Item = &'a Card>) -> Self {
        Self { environment, cards: cards.collect() }
    }

    /// The strictest ruling on anything that the call does.
    pub fn judge(&self, request: &ToolRequest) -> Ruling {
        let mut operations = match &request.access {
            Access::Other => vec![Operation {
                tool_family: &[],
                subjects: Vec::new(),
                other_spellings: Vec::new(),
                ignores_case: false,
                default_ruling: Ruling::Allow,
                role: OperationRole::Main,
            }],
            Access::Read(path) => vec![self.file_operation(READ_TOOLS, path)],
            Access::Write { path, .. } => self.write_operations(path),
            Access::Command { line, cwd } => self.command_operations(line, cwd),
        };
        if let Some(path) = &request.shows {
            operations.push(self.shown_operation(path));
        }
        let rulings =
            operations.iter().map(|operation| self.judge_operation(&request.names, operation));
        rulings.max().unwrap_or(Ruling::AskIfAttended)
    }

    /// For tools that look through many files, and so cannot be judged before they run.
    pub fn read_denials(&self) -> ReadDenials {
        let rules = self.deny_rules().filter(|rule| rule.names_any(READ_TOOLS));
        let patterns = rules.filter_map(|rule| rule.subject.clone());
        ReadDenials::new(self.environment.paths.workspace.clone(), patterns.collect())
    }

    /// The commands of a call that do more than read. `None` if it is no plain command line.
    pub async fn beyond_reading(&self, access: &Access) -> Option<Remainder> {
        let Access::Command { line, cwd } = access else { return None };
        read_only::remainder(line, cwd, &self.read_scope()).await
    }

    /// For each command of `remainder` that no rule allows, the grant for its prefix. `None` if
    /// one of them has no prefix to grant.
    pub fn prefix_grants(
        &self,
        request: &ToolRequest,
        remainder: &Remainder,
    ) -> Option<Vec<Grant>> {
        let mut grants = Vec::new();
        for words in &remainder.commands {
            let line = shlex::try_join(words.iter().map(String::as_str)).ok()?;
            let access = Access::Command { line, cwd: remainder.folder.clone() };
            if self.judge(&ToolRequest { access, shows: None, ..*request }) == Ruling::Allow {
                continue;
            }
            let prefix = prefix::prefix_of(words, &remainder.folder)?;
            let grant = Grant::for_prefix(prefix, &remainder.folder);
            if !grants.contains(&grant) {
                grants.push(grant);
            }
        }
        Some(grants)
    }

    fn read_scope(&self) -> ReadScope {
        let paths = &self.environment.paths;
        let rules =
            self.deny_rules().chain(self.ask_rules()).filter(|rule| rule.names_any(READ_TOOLS));
        // A rule with no path is about every file.
        let patterns =
            rules.filter_map(|rule| rule.subject.clone().or_else(|| Glob::new("*").ok()));
        ReadScope::new(paths.clone(), ReadDenials::new(paths.workspace.clone(), patterns.collect()))
    }

    fn config(&self) -> &'a Permissions {
        &self.environment.config.permissions
    }

    fn all_permissions(&self) -> impl Iterator<Item = &'a Permissions> {
        [self.config()].into_iter().chain(self.cards.iter().map(|card| &card.permissions))
    }

    fn deny_rules(&self) -> impl Iterator<Item = &'a Rule> {
        self.all_permissions().flat_map(|rules| &rules.deny).map(|rule| &rule.value)
    }

    fn ask_rules(&self) -> impl Iterator<Item = &'a Rule> {
        self.all_permissions().flat_map(|rules| &rules.ask).map(|rule| &rule.value)
    }

    /// Where an `allow` for this agent can stand: the config, its own card, and the workflows above
    /// it. Another agent's `allow` is for that agent's own calls.
    fn allow_sources(&self) -> Vec<&'a Permissions> {
        let workflows = self.cards.iter().filter(|card| !matches!(card.kind, Kind::Agent(_)));
        let cards = self.cards.first().into_iter().chain(workflows);
        cards.map(|card| &card.permissions).chain([self.config()]).collect()
    }

    fn judge_operation(&self, names: &[&str], operation: &Operation) -> Ruling {
        if let Some(rule) = self.deny_rules().find(|rule| operation.is_restricted_by(rule, names)) {
            return Ruling::Deny(rule.to_string());
        }
        if self.deny_rules().any(|rule| operation.could_hide(rule)) {
            return Ruling::AskInPerson;
        }
        let allow_sources = self.allow_sources();
        let mut allows = allow_sources.iter().flat_map(|rules| &rules.allow);
        let mut ruling = if allows.any(|rule| operation.is_covered_by(&rule.value, names)) {
            Ruling::Allow
        } else {
            operation.default_ruling.clone()
        };
        for ask in &self.config().ask {
            ruling = ruling.max(self.judge_ask(ask, &allow_sources, names, operation));
        }
        // A card's `ask` binds the cards beneath it, whatever those allow.
        for card in &self.cards {
            let allow_sources = [&card.permissions, self.config()];
            for ask in &card.permissions.ask {
                ruling = ruling.max(self.judge_ask(ask, &allow_sources, names, operation));
            }
        }
        ruling
    }

    /// What one `ask` rule makes of `operation`, given the rules whose `allow` may lift it.
    fn judge_ask(
        &self,
        ask: &Spanned<Rule>,
        allow_sources: &[&Permissions],
        names: &[&str],
        operation: &Operation,
    ) -> Ruling {
        if !operation.is_restricted_by(&ask.value, names) && !operation.could_hide(&ask.value) {
            return Ruling::Allow;
        }
        let mut ruling = Ruling::Ask;
        for rules in allow_sources {
            for allow in rules.allow.iter().filter(|it| operation.is_covered_by(&it.value, names)) {
                if trust::may_lift(self.environment, rules, allow, &ask.location) {
                    return Ruling::Allow;
                }
                ruling = Ruling::AskUntilTrusted(allow.value.to_string());
            }
        }
        ruling
    }

    fn command_operations(&self, line: &str, cwd: &Path) -> Vec<Operation> {
        let command = |subjects, other_spellings| Operation {
            tool_family: COMMAND_TOOLS,
            subjects,
            other_spellings,
            ignores_case: false,
            default_ruling: Ruling::AskIfAttended,
            role: OperationRole::Main,
        };
        // With no rules there is nothing to match, so the line is not parsed.
        let has_rules = self.all_permissions().any(|rules| rules.iter().next().is_some());
        let actions = if has_rules { command_line::actions(line) } else { Vec::new() };
        let actions = if actions.is_empty() { vec![ShellAction::Opaque] } else { actions };
        let operation = |action: &ShellAction| match action {
            ShellAction::Run(words) => {
                command(vec![words.join(" ")], case_folded_spelling(words, cwd))
            }
            ShellAction::Read(path) => self.file_operation(READ_TOOLS, &real_path(&cwd.join(path))),
            ShellAction::Write(path) => {
                self.file_operation(WRITE_TOOLS, &real_path(&cwd.join(path)))
            }
            ShellAction::Opaque => command(Vec::new(), vec![line.into()]),
        };
        let mut operations: Vec<_> = actions.iter().map(operation).collect();
        for action in &actions {
            let ShellAction::Run(words) = action else { continue };
            for indirect in command_line::indirect_actions(words) {
                if !actions.contains(&indirect) {
                    operations.push(Operation {
                        role: OperationRole::Indirect,
                        default_ruling: Ruling::Allow,
                        ..operation(&indirect)
                    });
                }
            }
        }
        operations
    }

    /// A change to a file shows its old text in the diff, and even a failed edit tells what is in it.
    fn write_operations(&self, path: &Path) -> Vec<Operation> {
        let mut operations = vec![self.file_operation(WRITE_TOOLS, path)];
        if path.exists() {
            operations.push(self.shown_operation(path));
        }
        operations
    }

    fn shown_operation(&self, path: &Path) -> Operation {
        Operation {
            role: OperationRole::Shown,
            default_ruling: Ruling::Allow,
            ..self.file_operation(READ_TOOLS, path)
        }
    }

    fn file_operation(&self, tool_family: &'static [&'static str], path: &Path) -> Operation {
        let paths = &self.environment.paths;
        let file = RealPath::new(path, &paths.workspace);
        let holds_keys = secrets_file::looks_secret(path)
            || paths.secrets.as_deref().is_some_and(|it| file.is(&real_path(it)));
        let is_free = tool_family == READ_TOOLS && paths.confine(path).is_ok() && !holds_keys;
        let patterns =
            self.deny_rules().chain(self.ask_rules()).filter_map(|rule| rule.subject.as_ref());
        Operation {
            tool_family,
            subjects: file.spellings(),
            other_spellings: patterns
                .filter_map(|pattern| file.spelling_through_link(pattern))
                .collect(),
            ignores_case: file.ignores_case,
            default_ruling: if is_free { Ruling::Allow } else { Ruling::AskIfAttended },
            role: OperationRole::Main,
        }
    }
}

/// Where the file system ignores case, `RM` runs `rm`.
fn case_folded_spelling(words: &[String], cwd: &Path) -> Vec<String> {
    let mut lowered = words.to_vec();
    if let Some(program) = lowered.first_mut() {
        *program = program.to_lowercase();
    }
    if lowered != words && os::case::is_ignored_in(cwd) {
        vec![lowered.join(" ")]
    } else {
        Vec::new()
    }
}
