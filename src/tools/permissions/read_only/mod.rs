//! Finds the commands of a line that only read inside the workspace, which need no approval.
//!
//! Everything here is an allow-list: of the shell's syntax ([`plain`]), of programs and their flags
//! ([`programs`]), and of git's settings ([`git`]). Whatever is not known to be harmless asks.
//! The paths that a command would read are then judged by the [`ReadScope`].

mod flags;
mod git;
mod programs;
mod scope;

use std::path::{Path, PathBuf};

pub use programs::is_known_reader;
pub use scope::ReadScope;

use crate::environment::paths;
use crate::os::off_thread;
use crate::tools::command_line::plain::{self, PlainCommand};
use flags::Argument;

/// Builtins and keywords that change what the commands after them mean.
const CHANGES_THE_SHELL: &str = "cd pushd popd export declare typeset local readonly unset set \
    shopt source . eval exec alias hash enable builtin command trap read printf let mapfile \
    readarray getopts time ! if then elif else fi for while until do done case select function coproc";

/// What is left of a plain line once its read-only commands are taken out.
pub struct Remainder {
    /// Where they run.
    pub folder: PathBuf,
    /// The words of each.
    pub commands: Vec<Vec<String>>,
}

/// `None` if the line cannot be judged command by command.
pub async fn remainder(line: &str, cwd: &Path, scope: &ReadScope) -> Option<Remainder> {
    let mut commands = plain::parse(line)?;
    let mut folder = paths::real_path(cwd);
    if commands[0].words[0].text == "cd" {
        folder = entered_folder(&commands.remove(0), &folder, scope)?;
    }
    let mut others = Vec::new();
    for command in commands {
        let program = &command.words[0];
        if changes_the_shell(&program.text) || !program.wildcards.is_empty() {
            return None;
        }
        if !command.inputs.iter().all(|file| scope.allows(&folder.join(file))) {
            return None;
        }
        let words = command.words.iter().map(|word| word.text.clone()).collect();
        if !only_reads(command, &folder, scope).await {
            others.push(words);
        }
    }
    Some(Remainder { folder, commands: others })
}

/// Whether the line's programs and flags change nothing, whatever files they read.
pub fn changes_nothing(line: &str) -> bool {
    let Some(commands) = plain::parse(line) else { return false };
    commands.iter().all(|command| {
        let arguments: Vec<_> =
            command.words[1..].iter().map(|word| Argument::literal(&word.text)).collect();
        match command.words[0].text.as_str() {
            "cd" => true,
            "git" => git::GitCommand::parse(&arguments).is_some(),
            program => programs::reads(program, &arguments).is_some(),
        }
    })
}

fn changes_the_shell(program: &str) -> bool {
    program.contains('=') || is_listed(program, CHANGES_THE_SHELL)
}

/// Whether `word` is among those of `list`, which has spaces between them.
pub(super) fn is_listed(word: &str, list: &str) -> bool {
    list.split_whitespace().any(|listed| listed == word)
}

/// Where a leading `cd FOLDER &&` goes, if it is sure to get there.
fn entered_folder(cd: &PlainCommand, cwd: &Path, scope: &ReadScope) -> Option<PathBuf> {
    let [_, target] = &cd.words[..] else { return None };
    // The shell takes `..` back through a link, and looks for a relative folder in CDPATH.
    let is_direct = target.wildcards.is_empty()
        && !target.text.starts_with('-')
        && !target.text.split('/').any(|name| name == "..")
        && (target.text.starts_with('/') || paths::variable("CDPATH").is_none());
    let folder = paths::real_path(&cwd.join(&target.text));
    let can_be_entered = folder.join(".").is_dir();
    let is_sure = is_direct && can_be_entered && cd.is_followed_by_and && cd.inputs.is_empty();
    (is_sure && scope.allows(&folder)).then_some(folder)
}

async fn only_reads(command: PlainCommand, folder: &Path, scope: &ReadScope) -> bool {
    let program = command.words[0].text.clone();
    if !is_known_reader(&program) && program != "git" {
        return false;
    }
    if !scope.allows(folder) || scope.could_shadow(&program, folder) {
        return false;
    }
    let expanding = {
        let scope = scope.clone();
        let folder = folder.to_owned();
        off_thread(move || scope.expand(&command.words[1..], &folder))
    };
    let Some(arguments) = expanding.await else { return false };
    if program == "git" {
        return git::only_reads(&arguments, folder, scope).await.is_some();
    }
    let Some(reads) = programs::reads(&program, &arguments) else { return false };
    let scope = scope.clone();
    let folder = folder.to_owned();
    off_thread(move || reads.iter().all(|read| scope.allows_read(read, &folder))).await
}
