//! The person's own programs: their editor, shell and clipboard.

use std::io::Write;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};

use crate::environment::Environment;
use crate::environment::paths::variable;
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
