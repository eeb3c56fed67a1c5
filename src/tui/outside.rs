//! The person's own programs and files: their editor, shell and clipboard, and edits to cards.

use std::io::Write;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use notify::{RecursiveMode, Watcher};

use super::handle::{Handle, Request};
use crate::environment::Environment;
use crate::environment::paths::{self, variable};
use crate::message::text::{self, INPUT_LIMIT};
use crate::tools::process::describe_exit;

pub async fn edit(draft: &str) -> Result<String> {
    let file = tempfile::Builder::new().prefix("fa-message-").suffix(".md").tempfile()?;
    std::fs::write(file.path(), draft)?;
    let editor = variable("VISUAL").or_else(|| variable("EDITOR")).unwrap_or_else(|| "vi".into());
    // The variable may hold arguments too, as in `code --wait`.
    let status = tokio::process::Command::new("/bin/sh")
        .args(["-c", &format!("{editor} \"$1\""), "sh"])
        .arg(file.path())
        .status()
        .await?;
    ensure!(
        status.success(),
        "`{editor}` ended with {}, so the draft is unchanged; $EDITOR chooses the editor",
        describe_exit(status)
    );
    Ok(text::read(file.path(), INPUT_LIMIT)?.trim_end().into())
}

/// With no command, the shell itself opens.
pub async fn shell(line: &str, environment: &Environment) -> Result<()> {
    let shell = variable("SHELL").unwrap_or_else(|| "/bin/sh".into());
    let mut command = tokio::process::Command::new(&shell);
    command
        .args(if line.is_empty() { Vec::new() } else { vec!["-c", line] })
        .current_dir(&environment.paths.workspace);
    let status = command.status().await.with_context(|| format!("cannot start {shell}"))?;
    ensure!(status.success(), "the command ended with {}", describe_exit(status));
    Ok(())
}

/// Returns a sequence to send when only the terminal can do it, as over SSH.
pub fn copy(text: &str) -> Option<String> {
    const PROGRAMS: [&[&str]; 4] =
        [&["pbcopy"], &["wl-copy"], &["xclip", "-selection", "clipboard"], &["clip.exe"]];
    let copies = |words: &&[&str]| {
        let child = Command::new(words[0])
            .args(&words[1..])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn();
        child.is_ok_and(|mut child| {
            let written = child
                .stdin
                .take()
                .is_some_and(|mut stdin| stdin.write_all(text.as_bytes()).is_ok());
            child.wait().is_ok_and(|status| status.success()) && written
        })
    };
    let is_copied = variable("SSH_TTY").is_none() && PROGRAMS.iter().any(copies);
    (!is_copied).then(|| format!("\x1b]52;c;{}\x07", BASE64_STANDARD.encode(text)))
}

/// Reports changes to cards and configs for as long as the result is kept.
pub fn watch(environment: &Environment, ui: Handle) -> Result<notify::RecommendedWatcher> {
    let Environment { paths, options, .. } = environment;
    let given: Vec<_> = options
        .cards
        .iter()
        .chain(&options.tool_cards)
        .map(|path| paths::locate(&paths.workspace, path))
        .collect();
    let in_home = ["", "agent-cards", "tool-cards", "model-overlays"]
        .into_iter()
        .filter_map(|folder| paths.in_home(folder));
    let sources: Vec<_> = in_home
        .chain(given)
        .chain(paths.config.clone())
        .chain(paths.secrets.clone())
        .filter(|path| path.exists())
        .collect();
    // Editors save by replacing a file, so it is the folders that are watched.
    let folders: Vec<_> = sources
        .iter()
        .filter_map(|path| if path.is_dir() { Some(path.as_path()) } else { path.parent() })
        .map(std::path::Path::to_owned)
        .collect();
    let matters = move |path: &std::path::PathBuf| {
        paths::has_extension(path, &["md", "markdown", "yaml", "yml"])
            && sources.iter().any(|source| source == path || Some(&**source) == path.parent())
    };
    let mut watcher = notify::recommended_watcher(move |event: notify::Result<notify::Event>| {
        if event.is_ok_and(|event| !event.kind.is_access() && event.paths.iter().any(&matters)) {
            ui.request(Request::FilesChanged);
        }
    })?;
    folders.iter().try_for_each(|folder| watcher.watch(folder, RecursiveMode::NonRecursive))?;
    Ok(watcher)
}
