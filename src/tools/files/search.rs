//! The `search_files` tool, for agents that may look through files but not run commands.

use std::path::{Path, PathBuf};

use globset::{Glob, GlobMatcher};
use regex::Regex;
use serde::Deserialize;

use super::locate;
use crate::encoding::text_file::read_regular;
use crate::encoding::{self, MIB};
use crate::message::{JsonObject, ToolOutput, ToolSpec};
use crate::os::off_thread;
use crate::text::{count, excerpt};
use crate::tools::shell::Shell;
use crate::tools::{Access, Tool, ToolError, ToolFuture, ToolHost, parse_arguments, spec};

const MAX_LINES: usize = 200;
const MAX_FILE_BYTES: u64 = 8 * MIB as u64;

/// The `search_files` tool.
pub struct SearchFiles(pub Shell);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SearchArguments {
    pattern: Option<String>,
    glob: Option<String>,
    path: Option<String>,
}

impl SearchFiles {
    fn root(&self, arguments: &SearchArguments) -> PathBuf {
        locate(&self.0, arguments.path.as_deref().unwrap_or("."))
    }
}

impl Tool for SearchFiles {
    fn spec(&self) -> ToolSpec {
        spec(
            "search_files",
            "Finds the lines that match `pattern`, or without one lists files. It leaves out \
             hidden files, those that git ignores, and the text of binary or very large ones.",
            &[
                ("pattern?", "string", "A regular expression. Begin it with (?i) to ignore case."),
                ("glob?", "string", "Only files whose path matches this, such as *.rs or src/**."),
                ("path?", "string", "The folder or file to search. The working folder by default."),
            ],
        )
    }

    fn is_repeatable(&self) -> bool {
        true
    }

    fn access(&self, arguments: &JsonObject) -> Access {
        match parse_arguments(arguments) {
            Ok(arguments) => Access::Read(self.root(&arguments)),
            Err(_) => Access::Other,
        }
    }

    fn call<'a>(&'a self, arguments: &'a JsonObject, host: &'a dyn ToolHost) -> ToolFuture<'a> {
        Box::pin(async move {
            let arguments: SearchArguments = parse_arguments(arguments)?;
            let root = self.root(&arguments);
            let search = Search::new(arguments, root.clone(), self.0.cwd.clone())?;
            let mut walk = search.walk();
            let mut lines = Vec::new();
            let mut withheld = 0;
            // The rules are asked before a file is opened, so that no count reveals what it holds.
            while lines.len() <= MAX_LINES {
                let (rest, mut files) = off_thread(move || next_files(walk)).await;
                walk = rest;
                if files.is_empty() {
                    break;
                }
                files.retain(|file| search.selects(file));
                withheld +=
                    files.extract_if(.., |file| *file != root && !host.may_read(file)).count();
                let search = search.clone();
                lines.extend(off_thread(move || search.lines_in(&files)).await);
            }
            Ok(ToolOutput::ok(report(lines, withheld)))
        })
    }
}

#[derive(Clone)]
struct Search {
    pattern: Option<Regex>,
    glob: Option<GlobMatcher>,
    root: PathBuf,
    cwd: PathBuf,
}

impl Search {
    fn new(arguments: SearchArguments, root: PathBuf, cwd: PathBuf) -> Result<Self, ToolError> {
        if !root.exists() {
            return Err(format!("{} does not exist.", root.display()).into());
        }
        let given = |text: Option<String>| text.filter(|text| !text.is_empty());
        let pattern = given(arguments.pattern).map(|text| Regex::new(&text)).transpose();
        let glob = given(arguments.glob).map(|text| Glob::new(&text)).transpose();
        Ok(Self {
            pattern: pattern.map_err(ToolError::new)?,
            glob: glob.map_err(ToolError::new)?.map(|glob| glob.compile_matcher()),
            root,
            cwd,
        })
    }

    fn walk(&self) -> ignore::Walk {
        let mut builder = ignore::WalkBuilder::new(&self.root);
        builder.require_git(false).sort_by_file_name(Ord::cmp).build()
    }

    fn selects(&self, file: &Path) -> bool {
        let Some(glob) = &self.glob else { return true };
        let spellings = [file.strip_prefix(&self.root).ok(), file.strip_prefix(&self.cwd).ok()];
        let name = file.file_name().map(Path::new);
        spellings.into_iter().chain([name]).flatten().any(|spelling| glob.is_match(spelling))
    }

    fn lines_in(&self, files: &[PathBuf]) -> Vec<String> {
        let mut lines = Vec::new();
        for file in files {
            let name = file.strip_prefix(&self.cwd).unwrap_or(file).display();
            let Some(pattern) = &self.pattern else {
                lines.push(name.to_string());
                continue;
            };
            let text = text_of(file).unwrap_or_default();
            let matching = (1..).zip(text.lines()).filter(|(_, line)| pattern.is_match(line));
            for (number, line) in matching.take(MAX_LINES + 1) {
                lines.push(format!("{name}:{number}: {}", excerpt(line, 240)));
            }
        }
        lines
    }
}

/// The next few plain files of the walk. Links are not followed.
fn next_files(mut walk: ignore::Walk) -> (ignore::Walk, Vec<PathBuf>) {
    let entries = walk.by_ref().flatten();
    let files = entries.filter(|entry| entry.file_type().is_some_and(|kind| kind.is_file()));
    let files = files.map(ignore::DirEntry::into_path).take(64).collect();
    (walk, files)
}

fn text_of(file: &Path) -> Option<String> {
    if file.metadata().ok()?.len() > MAX_FILE_BYTES {
        return None;
    }
    Some(encoding::decode(&read_regular(file).ok()?)).filter(|text| !text.contains('\0'))
}

fn report(mut lines: Vec<String>, withheld: usize) -> String {
    if lines.is_empty() {
        lines.push("Nothing matches.".into());
    }
    if lines.len() > MAX_LINES {
        lines.truncate(MAX_LINES);
        lines.push(format!("[There are more than these {MAX_LINES}. Narrow the search.]"));
    }
    if withheld > 0 {
        let files = count(withheld, "file");
        lines.push(format!("[{files} left out, which you may not read without approval.]"));
    }
    lines.join("\n")
}
