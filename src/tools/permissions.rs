//! Decides whether a tool call may run.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::Access;
use super::command_line::{self, Action};
use crate::environment::paths::{self, Paths, real_path};
use crate::environment::policy::{Permissions, Rule};
use crate::os;
use crate::session::Digest;

/// In order of strictness: a call is judged by its strictest part.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Ruling {
    Allow,
    /// No rule speaks: ask if there is someone to ask, else go ahead.
    AskIfAttended,
    Ask,
    /// A deny rule might apply, so `--yes` is no answer.
    AskInPerson,
    /// With the rule that says so.
    Deny(String),
}

pub struct Policy<'a> {
    pub paths: &'a Paths,
    /// The config's rules and the card's.
    pub own: [&'a Permissions; 2],
    /// The rules of the cards above this one, of which only the denials bind it.
    pub ancestors: Vec<&'a Permissions>,
}

/// One thing that a call does.
struct Part<'a> {
    /// The tool that rules with a subject name for this kind of thing, whichever tool does it.
    family: &'a [&'a str],
    /// The spellings that an allow rule may match.
    subjects: Vec<String>,
    /// Further spellings, for deny and ask rules only.
    disguises: Vec<String>,
    unruled: Ruling,
    /// It is another reading of a part that is judged too, so only rules with a subject bear on it.
    is_hidden: bool,
}

const COMMANDS: &[&str] = &["execute", "bash", "shell", "process"];
const WRITES: &[&str] = &["edit_file", "write_text_file"];
const READS: &[&str] = &["read_text_file"];

impl Policy<'_> {
    /// `names` are the tool's own name and the one that the model knows it by.
    pub fn judge(&self, names: &[&str], access: &Access) -> Ruling {
        let parts = match access {
            Access::Other => vec![Part {
                is_hidden: false,
                family: &[],
                subjects: Vec::new(),
                disguises: Vec::new(),
                unruled: Ruling::Allow,
            }],
            Access::Read(path) => vec![self.file(READS, path)],
            Access::Write { path, .. } => vec![self.file(WRITES, path)],
            Access::Command { line, cwd } => self.command_parts(line, cwd),
        };
        parts.iter().map(|part| self.judge_part(names, part)).max().unwrap_or(Ruling::AskIfAttended)
    }

    fn denials(&self) -> impl Iterator<Item = &Rule> {
        self.own.iter().chain(&self.ancestors).flat_map(|rules| &rules.deny)
    }

    fn asks(&self) -> impl Iterator<Item = &Rule> {
        self.own.iter().flat_map(|rules| &rules.ask)
    }

    fn judge_part(&self, names: &[&str], part: &Part) -> Ruling {
        let is_named =
            |rule: &Rule, names: &[&str]| names.iter().any(|name| rule.tool.matches(name));
        let covers = |rule: &Rule, subjects: &[String]| match &rule.subject {
            None => !part.is_hidden && is_named(rule, names),
            // `git status *` also covers `git status` alone.
            Some(glob) => {
                let matches = |subject: &String| {
                    glob.matches(subject) || glob.pattern().strip_suffix(" *") == Some(subject)
                };
                is_named(rule, part.family)
                    && (glob.pattern() == "*" || subjects.iter().any(matches))
            }
        };
        // Stopping a tool also stops the other ways of doing what it does.
        let restricts = |rule: &&Rule| {
            covers(rule, &part.subjects)
                || covers(rule, &part.disguises)
                || (rule.subject.is_none()
                    && !(part.is_hidden && rule.tool.matches(names[0]))
                    && is_named(rule, &part.family[..part.family.len().min(1)]))
        };
        let is_opaque = part.family == COMMANDS && part.subjects.is_empty();
        let could_hide = |rule: &Rule| is_opaque && rule.subject.is_some();
        if let Some(rule) = self.denials().find(restricts) {
            Ruling::Deny(rule.to_string())
        } else if self.denials().any(could_hide) {
            Ruling::AskInPerson
        } else if self
            .own
            .iter()
            .flat_map(|rules| &rules.allow)
            .any(|rule| covers(&rule.value, &part.subjects))
        {
            Ruling::Allow
        } else if self.asks().any(|rule| restricts(&rule) || could_hide(rule)) {
            Ruling::Ask
        } else {
            part.unruled.clone()
        }
    }

    fn command_parts(&self, line: &str, cwd: &Path) -> Vec<Part<'static>> {
        let command = |subjects, disguises| Part {
            is_hidden: false,
            family: COMMANDS,
            subjects,
            disguises,
            unruled: Ruling::AskIfAttended,
        };
        let has_rules = self.denials().chain(self.asks()).next().is_some()
            || self.own.iter().any(|rules| !rules.allow.is_empty());
        let actions = if has_rules { command_line::actions(line) } else { Vec::new() };
        let actions = if actions.is_empty() { vec![Action::Opaque] } else { actions };
        let part = |action: &Action| match action {
            Action::Run(words) => command(vec![words.join(" ")], Vec::new()),
            Action::Read(path) => self.file(READS, &real_path(&cwd.join(path))),
            Action::Write(path) => self.file(WRITES, &real_path(&cwd.join(path))),
            Action::Opaque => command(Vec::new(), vec![line.into()]),
        };
        let disguised = actions.iter().flat_map(|action| {
            if let Action::Run(words) = action {
                command_line::disguised(words, 0)
            } else {
                Vec::new()
            }
        });
        let hidden = disguised.filter(|action| !actions.contains(action)).map(|action| Part {
            is_hidden: true,
            unruled: Ruling::Allow,
            ..part(&action)
        });
        actions.iter().map(part).chain(hidden).collect()
    }

    /// A pattern may be relative to the workspace, start with `~/`, or be absolute.
    fn file(&self, family: &'static [&'static str], path: &Path) -> Part<'static> {
        let within = |folder: &Path, prefix: &str| {
            Some(format!("{prefix}{}", path.strip_prefix(folder).ok()?.display()))
        };
        let workspace = &self.paths.workspace;
        let in_home = paths::user_home().and_then(|home| within(&real_path(&home), "~/"));
        let spellings = [
            Some(path.display().to_string()),
            in_home,
            within(workspace, ""),
            within(workspace, "./"),
        ];
        // A rule may name a link, and must then bind the file behind it.
        let through_link = |rule: &Rule| {
            let pattern = rule.subject.as_ref()?.pattern();
            let literal = pattern.find(['*', '?', '[', '{']).map_or(pattern, |wild| {
                &pattern[..pattern[..wild].rfind('/').map_or(0, |slash| slash + 1)]
            });
            within(&real_path(&paths::resolve(workspace, literal)), literal)
        };
        let holds_keys =
            self.paths.secrets.as_deref().is_some_and(|secrets| real_path(secrets) == path);
        let is_free = family == READS && self.paths.confine(path).is_ok() && !holds_keys;
        let unruled = if is_free { Ruling::Allow } else { Ruling::AskIfAttended };
        Part {
            is_hidden: false,
            family,
            subjects: spellings.into_iter().flatten().collect(),
            disguises: self.denials().chain(self.asks()).filter_map(through_link).collect(),
            unruled,
        }
    }
}

/// What a lasting approval of one call covers.
pub struct Grant {
    key: String,
    pub covers: &'static str,
}

impl Grant {
    pub fn for_call(tool: &str, access: &Access, ruling: &Ruling, paths: &Paths) -> Self {
        // A write to these can make fa or git run code later.
        let is_ordinary = |path: &Path| {
            let hidden = path
                .strip_prefix(&paths.workspace)
                .map(|inside| inside.iter().any(|name| name.as_encoded_bytes().starts_with(b".")));
            hidden == Ok(false)
                && !paths.home.as_deref().is_some_and(|home| path.starts_with(real_path(home)))
        };
        let (key, covers) = match access {
            Access::Other => (format!("tool {tool}"), "this tool"),
            Access::Command { line, cwd } => {
                (format!("run in {} {line}", cwd.display()), "this command")
            }
            Access::Read(path) => (format!("read {}", path.display()), "reading this file"),
            Access::Write { path, .. } if *ruling == Ruling::AskIfAttended && is_ordinary(path) => {
                ("write".into(), "edits in the workspace")
            }
            Access::Write { path, .. } => {
                (format!("write {}", path.display()), "edits to this file")
            }
        };
        Self { key, covers }
    }
}

/// Approvals that last. "Always" is kept in the user's data folder, where a project cannot plant
/// one, as digests, since a command may hold a key.
#[derive(Debug, Default)]
pub struct Approvals {
    session: BTreeSet<String>,
}

impl Approvals {
    pub fn file(workspace: &Path) -> Option<PathBuf> {
        Some(
            paths::user_data("approvals")?
                .join(Digest::of(workspace.as_os_str().as_encoded_bytes()).to_string()),
        )
    }

    pub fn has(&self, grant: &Grant, workspace: &Path) -> bool {
        let kept = || std::fs::read_to_string(Self::file(workspace)?).ok();
        self.session.contains(&grant.key)
            || kept().is_some_and(|kept| kept.contains(&Digest::of(&grant.key).to_string()))
    }

    pub fn grant_for_session(&mut self, grant: &Grant) {
        self.session.insert(grant.key.clone());
    }

    pub fn grant_always(&mut self, grant: &Grant, workspace: &Path) -> io::Result<()> {
        self.grant_for_session(grant);
        let file =
            Self::file(workspace).ok_or_else(|| io::Error::other("there is no home folder"))?;
        file.parent().map_or(Ok(()), os::files::create_private_folder)?;
        writeln!(
            std::fs::OpenOptions::new().append(true).create(true).open(file)?,
            "{}",
            Digest::of(&grant.key)
        )
    }
}
