//! `/undo`, `/rewind` and `/diff`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::commands::format::time_since;
use crate::commands::undo::{FileDiff, Restoration, SessionDiff, Timeline, UndoableTurn, Undone};
use crate::environment::{paths, short_path};
use crate::os::off_thread;
use crate::text::{count, excerpt};
use crate::tui::dialog::{Choice, Dialog};
use crate::tui::diff::{diff_lines, diffstat};
use crate::tui::mentions;
use crate::tui::message::PromptRequest;
use crate::tui::screen::columns;
use crate::tui::state::PromptState;
use crate::tui::text::{BAD, BOLD, CAUTION, DIM, GOOD, Line, PLAIN, block, line, span};

const MAX_CALLS_LISTED: usize = 10;
const UNREADABLE_LOG: &str = "cannot read which files this session changed";

/// Takes back the last turn, or this many.
pub async fn undo(state: &mut PromptState, how_many: &str) -> Result<()> {
    let timeline = Timeline::of(&state.conversation);
    let turns = turns_to_undo(state, &timeline)?;
    let number = match how_many.parse() {
        _ if how_many.is_empty() => 1,
        Ok(number) if (1..=turns.len()).contains(&number) => number,
        _ => bail!(
            "give a number of turns, from 1 to {}; /rewind lets you pick one from a list",
            turns.len()
        ),
    };
    undo_turns(state, timeline, &turns[..number]).await
}

/// Asks which turn to go back to.
pub async fn rewind(state: &mut PromptState) -> Result<()> {
    let timeline = Timeline::of(&state.conversation);
    let turns = turns_to_undo(state, &timeline)?;
    let mut choices = Vec::new();
    for turn in &turns {
        let files = match timeline.files_since(turn).context(UNREADABLE_LOG)?.len() {
            0 => "no file to put back".into(),
            files => format!("puts back {}", count(files, "file")),
        };
        let about = format!("{} ago · {} · {files}", time_since(turn.at), turn.agent);
        choices.push(Choice::new(excerpt(&turn.message, 40), about));
    }
    match state.ui.pick(Dialog::pick("Go back to before which message?", choices, 0)).await {
        Some(picked) => undo_turns(state, timeline, &turns[..=picked]).await,
        None => Ok(()),
    }
}

fn turns_to_undo(state: &PromptState, timeline: &Timeline) -> Result<Vec<UndoableTurn>> {
    ensure!(
        state.compared.is_empty(),
        "a comparison has a session for each model; open one with `fa --resume ID` to undo it"
    );
    let turns = timeline.turns();
    ensure!(!turns.is_empty(), "there is no turn to undo in this session");
    Ok(turns)
}

/// `turns` are those to take back, the latest first.
async fn undo_turns(
    state: &mut PromptState,
    timeline: Timeline,
    turns: &[UndoableTurn],
) -> Result<()> {
    let Some(earliest) = turns.last() else { return Ok(()) };
    let sensitive = timeline.sensitive_files_since(earliest).context(UNREADABLE_LOG)?;
    if !sensitive.is_empty() {
        let mut detail = vec![line([("These are hidden, or outside the workspace:", PLAIN)])];
        detail.extend(
            sensitive.iter().map(|path| line([("  ", PLAIN), (&display_path(path), BOLD)])),
        );
        if state.ui.confirm("Go on, and put them back too?", detail).await != Some(true) {
            state.ui.info("Nothing was undone.");
            return Ok(());
        }
    }
    let turn = earliest.clone();
    let undone = off_thread(move || timeline.undo(&turn)).await.context(UNREADABLE_LOG)?;
    state.conversation.session().sync().await;
    state.ui.print(report(turns.len(), &undone));
    for warning in state.conversation.session().take_warnings() {
        state.ui.warn(warning);
    }
    if let Some(error) = &undone.log_error {
        state.ui.warn(format!("after fa exits, /diff may miss what was not restored: {error}"));
    }
    state.last_answer = None;
    restore_message_to_input(state, earliest);
    if state.environment().cards.get(&earliest.agent).is_ok() {
        state.switch_to(&earliest.agent)?;
    }
    Ok(())
}

/// Puts the turn's message in the input. An attachment that came from a mention becomes that
/// mention again, so that deleting the text drops it.
fn restore_message_to_input(state: &mut PromptState, turn: &UndoableTurn) {
    let workspace = &state.environment().paths.workspace;
    let mut text = turn.message.clone();
    let mut others = Vec::new();
    for part in &turn.attachments {
        match mentions::restore(&text, part, workspace) {
            Some(restored) => text = restored,
            None => others.push(part.clone()),
        }
    }
    if !others.is_empty() {
        state.ui.info(format!(
            "Your next message takes {} from the undone one, unless you give /attach clear.",
            count(others.len(), "attachment")
        ));
    }
    state.attachments = others;
    state.ui.request(PromptRequest::SetInput(text));
}

fn display_path(path: &Path) -> String {
    short_path(path).display().to_string()
}

fn report(turns: usize, undone: &Undone) -> Vec<Line> {
    let columns = columns();
    let heading = format!("Undid {}; the message is back in the input", count(turns, "turn"));
    let mut lines = block(span("✓ ", GOOD), &heading, PLAIN, columns);
    let copy = |original: &Option<PathBuf>| match original {
        Some(copy) => format!("\nits earlier content is in {}", display_path(copy)),
        None => String::new(),
    };
    for (path, restoration) in &undone.files {
        let path = display_path(path);
        let (mark, text) = match restoration {
            Restoration::Restored => (span("  ", PLAIN), format!("restored {path}")),
            Restoration::Removed => (span("  ", PLAIN), format!("removed {path}")),
            Restoration::Partly { original } => (
                span("! ", CAUTION),
                format!(
                    "{path} is restored only as far as a change by you or a command{}",
                    copy(original)
                ),
            ),
            Restoration::ChangedSince { original } => (
                span("! ", CAUTION),
                format!(
                    "{path} is not restored: you or a command changed it since{}",
                    copy(original)
                ),
            ),
            Restoration::Failed { error, original } => {
                (span("✗ ", BAD), format!("{path} is not restored: {error}{}", copy(original)))
            }
        };
        lines.extend(block(mark, &text, PLAIN, columns));
    }
    lines.extend(call_lines("Whatever these calls changed is not undone:", &undone.other_calls));
    lines
}

fn call_lines(heading: &str, calls: &[String]) -> Vec<Line> {
    if calls.is_empty() {
        return Vec::new();
    }
    let mut lines = block(span("! ", CAUTION), heading, PLAIN, columns());
    for call in calls.iter().take(MAX_CALLS_LISTED) {
        lines.extend(block(span("    ", PLAIN), call, DIM, columns()));
    }
    if calls.len() > MAX_CALLS_LISTED {
        let more = format!("    and {} more; /trace lists them", calls.len() - MAX_CALLS_LISTED);
        lines.push(line([(&more, DIM)]));
    }
    lines
}

/// Shows what the session changed: in all files, or in this file or folder.
pub async fn diff(state: &PromptState, within: &str) -> Result<()> {
    let workspace = &state.environment().paths.workspace;
    let wanted = paths::real_path(&paths::resolve(workspace, within.trim_matches(['"', '\''])));
    for conversation in state.conversations() {
        let timeline = Timeline::of(conversation);
        let SessionDiff { mut files, other_calls } =
            off_thread(move || timeline.diff()).await.context(UNREADABLE_LOG)?;
        if !within.is_empty() {
            files.retain(|diff| workspace.join(&diff.path).starts_with(&wanted));
        }
        if files.is_empty() {
            let place = if within.is_empty() { "any file" } else { within };
            state.ui.info(format!("This session's file tools have left no change in {place}."));
        }
        for diff in &files {
            state.ui.print(file_lines(state, diff));
        }
        if !other_calls.is_empty() {
            state.ui.print(call_lines("These calls may have changed other files:", &other_calls));
        }
    }
    Ok(())
}

fn file_lines(state: &PromptState, file: &FileDiff) -> Vec<Line> {
    let path = display_path(&file.path);
    let diff = match &file.diff {
        Ok(diff) => state.conversation.runtime().secrets().mask(diff),
        Err(error) => {
            let text = format!("{path} cannot be compared: {error}");
            return block(span("✗ ", BAD), &text, PLAIN, columns());
        }
    };
    let mut about = format!("  {}", diffstat(&diff));
    if file.is_new {
        about += " · new";
    }
    if file.has_other_changes {
        about += " · with changes by you or a command";
    }
    let mut lines = vec![line([(&path, BOLD), (&about, DIM)])];
    lines.extend(diff_lines("  │ ", &diff));
    lines
}
