//! Gives an agent the `AGENTS.md` of a sub-folder when it first works there.
//!
//! The text is added to the result of the call that went there, so it is journaled with that result,
//! and the request's prefix stays as it was.

use std::path::{Path, PathBuf};

use indexmap::IndexSet;

use super::Step;
use crate::encoding;
use crate::encoding::text_file::read_regular;
use crate::environment::paths::{real_path, resolve};
use crate::message::{Arguments, ToolOutput};
use crate::os::off_thread;
use crate::session::record::ToolStart;
use crate::tools::ToolHost;

const FILE_NAME: &str = "AGENTS.md";
const LONGEST: usize = 32 * 1024;
/// How many of a command's words are tried as paths.
const MOST_WORDS: usize = 40;

impl Step {
    /// Adds the instructions for the folders that the call names, unless the history has them.
    pub(super) async fn add_folder_instructions(&self, call: &ToolStart, output: &mut ToolOutput) {
        let Some(shell) = self.frame.prepared.as_ref().and_then(|it| it.shell.as_ref()) else {
            return;
        };
        let named: Vec<_> = paths_in(call).iter().map(|path| resolve(&shell.cwd, path)).collect();
        if named.is_empty() {
            return;
        }
        let workspace = self.services().environment().paths.workspace.clone();
        let root = workspace.clone();
        for file in off_thread(move || instruction_files(&root, &named)).await {
            let name = file.strip_prefix(&workspace).unwrap_or(&file).display().to_string();
            let heading = format!("[Instructions for work in this folder, from {name}]");
            let real = real_path(&file);
            if self.has_result_with(&heading) || !self.may_read(&real) {
                continue;
            }
            match off_thread(move || read_regular(&real)).await {
                Ok(bytes) => {
                    let text = self.shorten(encoding::decode(&bytes), LONGEST).await;
                    output.text += &format!("\n\n{heading}\n{}", text.trim());
                }
                Err(error) => self.warn(format!("cannot read {name}: {error}")),
            }
        }
    }

    fn has_result_with(&self, text: &str) -> bool {
        let history = self.history(&self.card().name);
        let mut results = history.messages().iter().flat_map(|message| message.results());
        results.any(|result| result.output.text.contains(text))
    }
}

/// What may be paths among the arguments of a shell or file tool.
fn paths_in(call: &ToolStart) -> Vec<String> {
    let Arguments::Object(arguments) = &call.arguments else { return Vec::new() };
    let text = |key: &str| arguments.get(key).and_then(|value| value.as_str()).unwrap_or_default();
    match call.tool_name() {
        "read_text_file" | "write_text_file" | "edit_file" | "search_files" => {
            vec![text("path").into()]
        }
        "execute" => {
            let words = shlex::split(text("command")).unwrap_or_default().into_iter();
            words.take(MOST_WORDS).map(|word| word.trim_end_matches(';').into()).collect()
        }
        _ => Vec::new(),
    }
}

/// The instruction files above `named` and below the workspace's root, outermost first.
fn instruction_files(workspace: &Path, named: &[PathBuf]) -> IndexSet<PathBuf> {
    let mut files = IndexSet::new();
    for path in named.iter().filter_map(|path| path.canonicalize().ok()) {
        let is_inside = |folder: &&Path| folder.starts_with(workspace) && *folder != workspace;
        let folders: Vec<_> = path.ancestors().take_while(is_inside).collect();
        let candidates = folders.iter().rev().map(|folder| folder.join(FILE_NAME));
        files.extend(candidates.filter(|file| *file != path && file.is_file()));
    }
    files
}
