//! The questions of a chain's steps: `approve`, `ask`, and what to do after an unknown outcome.

use serde_json::Value;

use super::dialog::{Choice, Dialog, DialogReply};
use super::handle::UiHandle;
use super::screen::columns;
use super::text::{AGENT, BOLD, DIM, Line, PLAIN, block, line, span, wrap};
use crate::session::question::{Question, QuestionKind, Reply};
use crate::text::excerpt;

const MARGIN: &str = "  │ ";
/// A longer question is printed above its dialog, which could not hold all of it.
const MAX_TITLE: usize = 200;

#[derive(Clone, Copy)]
enum Decision {
    Approve,
    Edit,
    Reject,
    Later,
}

/// `None` if the person defers it. Esc defers the run's other questions too.
pub async fn ask(ui: &UiHandle, asker: &str, question: &Question) -> Option<Reply> {
    if ui.is_deferring_questions() {
        return None;
    }
    let title = excerpt(&question.text, MAX_TITLE);
    let input = readable(&question.input);
    let mut detail = vec![line([(asker, AGENT), (" asks", PLAIN)])];
    detail.extend(quoted(&input));
    if title != question.text {
        detail.extend(block(span("  ", PLAIN), &question.text, BOLD, columns()));
    }
    ui.print(detail);

    let [approve, edit, reject] = match question.kind {
        QuestionKind::Ask | QuestionKind::Form => return ask_for_text(ui, &title).await,
        QuestionKind::Approve | QuestionKind::ToolApproval => ["Approve", "Edit", "Reject"],
        QuestionKind::UnknownOutcome => ["Run it again", "Give its result", "Fail the step"],
    };
    let options = [
        (Choice::keyed('y', approve), Decision::Approve),
        (Choice::keyed('e', edit), Decision::Edit),
        (Choice::keyed('n', reject), Decision::Reject),
        (Choice::keyed('l', "Later"), Decision::Later),
    ];
    loop {
        let choices = options.iter().map(|(choice, _)| choice.clone()).collect();
        let Some(picked) = ui.pick(as_first_dialog(Dialog::pick(&title, choices, 0))).await else {
            ui.defer_questions();
            return None;
        };
        let reply = match options[picked].1 {
            Decision::Approve => Some(Reply::Approve),
            Decision::Edit if question.kind == QuestionKind::UnknownOutcome => {
                follow_up(ui, "Its result", "").await.map(Reply::Answer)
            }
            Decision::Edit => match follow_up(ui, "Approve this text instead", &input).await {
                Some(text) if text == input => Some(Reply::Approve),
                edited => edited.map(Reply::Answer),
            },
            Decision::Reject => follow_up(ui, "Why? (optional)", "").await.map(Reply::Reject),
            Decision::Later => return None,
        };
        if reply.is_some() {
            return reply;
        }
    }
}

/// The dialog that a question opens with, which keys typed earlier must not answer.
fn as_first_dialog(mut dialog: Dialog) -> Dialog {
    dialog.is_consent = true;
    dialog.escape_hint = Some("puts it off");
    dialog
}

async fn ask_for_text(ui: &UiHandle, title: &str) -> Option<Reply> {
    loop {
        let DialogReply::Text(text) = ui.ask(as_first_dialog(Dialog::multiline(title, ""))).await
        else {
            ui.defer_questions();
            return None;
        };
        if !text.trim().is_empty() {
            return Some(Reply::Answer(text));
        }
        ui.info("An answer is required.");
    }
}

/// `None` if the person goes back to the question.
async fn follow_up(ui: &UiHandle, title: &str, initial: &str) -> Option<String> {
    let mut dialog = Dialog::multiline(title, initial);
    dialog.escape_hint = Some("goes back");
    match ui.ask(dialog).await {
        DialogReply::Text(text) => Some(text),
        DialogReply::Picked(_) | DialogReply::Cancelled => None,
    }
}

/// JSON is indented, if that changes nothing but its spacing.
fn readable(input: &str) -> String {
    let Ok(json) = serde_json::from_str::<Value>(input) else { return input.into() };
    let compact = json.to_string();
    if compact == input { format!("{json:#}") } else { input.into() }
}

/// Nothing is shortened: the person must be able to read all that they approve.
fn quoted(text: &str) -> Vec<Line> {
    let margin = span(MARGIN, DIM);
    let width = columns().saturating_sub(margin.width()).max(1);
    let mut lines = Vec::new();
    for row in text.lines().flat_map(|row| wrap(&[span(row, PLAIN)], width)) {
        lines.push([margin.clone()].into_iter().chain(row).collect());
    }
    lines
}
