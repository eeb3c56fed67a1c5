//! The shell escape: `!command` runs in the person's own shell, and its output goes with
//! their next message.

use anyhow::Result;
use serde_json::json;
use tokio::sync::oneshot;

use super::message::PromptRequest;
use super::state::PromptState;
use crate::message::Part;
use crate::os::pseudo_terminal::Recording;
use crate::text::{as_displayed, count};
use crate::tools::process::describe_exit;

/// A program that sends one of these draws whole screens, as an editor or `top` does.
const FULL_SCREEN: [&str; 3] = ["\x1b[?1049h", "\x1b[H\x1b[2J", "\x1b[H\x1b[J"];

/// With no command, the shell itself opens, and nothing of that is shared.
pub async fn run(state: &mut PromptState, command: &str, is_shared: bool) -> Result<()> {
    if !is_shared || command.is_empty() {
        state.ui.request(PromptRequest::RunInTerminal(command.into()));
        return Ok(());
    }
    let (reply, recording) = oneshot::channel();
    state.ui.request(PromptRequest::RunAndRecord(command.into(), reply));
    // If it could not start, the prompt has said so.
    let Ok(Recording { status, output }) = recording.await else { return Ok(()) };
    let output = String::from_utf8_lossy(&output);
    let ending = describe_exit(status);
    if !status.success() {
        state.ui.info(format!("The command ended with {ending}."));
    }
    if FULL_SCREEN.iter().any(|sequence| output.contains(sequence)) {
        state.ui.info("It drew on the whole screen, so the model is not shown its output.");
        return Ok(());
    }
    let secrets = state.conversation.runtime().secrets();
    let output = secrets.mask(&as_displayed(&output)).into_owned();
    let limit = state.environment().config.shell.output_byte_limit;
    let (shown, what) = match end_of(output.trim_end(), limit) {
        Some(end) => (end, "The end of its output"),
        None => (output.trim_end().into(), "Its output"),
    };
    let command = json!(secrets.mask(command));
    state.attachments.push(Part::text(format!(
        "<command_run_by_user line={command} ending=\"{ending}\">\n{shown}\n</command_run_by_user>"
    )));
    state.ui.info(format!(
        "{what} goes with your next message. /attach clear drops it; !!command shares nothing."
    ));
    Ok(())
}

/// The last `limit` bytes, after a note of the cut. `None` if all of it fits.
fn end_of(output: &str, limit: usize) -> Option<String> {
    let excess = output.len().checked_sub(limit).filter(|excess| *excess > 0)?;
    let end = &output[output.ceil_char_boundary(excess)..];
    Some(format!("[… only the last {} follow]\n{end}", count(end.len(), "byte")))
}
