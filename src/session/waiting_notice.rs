//! Tells a person what a run is waiting for, and how to answer.

use super::question::{OpenQuestion, QuestionKind};
use crate::text::count;

/// A long input is cut in the notice. The JSON result and `fa trace` have all of it.
const MOST_LINES: usize = 200;
const MOST_QUESTIONS: usize = 20;

/// Each question, with the commands that answer it. `resume` is the command line that resumes the
/// session, or `None` if it is not saved.
pub fn waiting_notice(questions: &[OpenQuestion], resume: Option<&str>) -> String {
    let mut lines = Vec::new();
    for OpenQuestion { step, name, question, .. } in questions.iter().take(MOST_QUESTIONS) {
        lines.push(format!("waiting at step {step} ({name}): {}", question.text));
        let input: Vec<_> = question.input.lines().collect();
        lines.extend(input.iter().take(MOST_LINES).map(|line| format!("  | {line}")));
        if input.len() > MOST_LINES {
            let more = count(input.len() - MOST_LINES, "more line");
            lines.push(format!("  | … and {more}, which `fa trace --format json` shows"));
        }
        if let Some(fields) = &question.fields {
            lines.push(format!("  | fields: {}", fields["properties"]));
        }
        let Some(resume) = resume else { continue };
        let which = if questions.len() > 1 { format!(" --step {step}") } else { String::new() };
        let replies: &[&str] = match question.kind {
            QuestionKind::Approve => &["--approve", "--answer EDITED_TEXT", "--reject REASON"],
            QuestionKind::ToolApproval => &["--approve", "--reject REASON"],
            QuestionKind::Form if question.fields.is_none() => &["--approve", "--reject REASON"],
            QuestionKind::Ask | QuestionKind::Form => &["--answer TEXT", "--reject REASON"],
            QuestionKind::UnknownOutcome => {
                &["--approve", "--answer ITS_RESULT", "--reject REASON"]
            }
        };
        lines.extend(replies.iter().map(|reply| format!("  {resume}{which} {reply}")));
    }
    if questions.len() > MOST_QUESTIONS {
        let more = count(questions.len() - MOST_QUESTIONS, "more question");
        lines.push(format!("{more} are waiting; `--output-format json` lists them all"));
    }
    if resume.is_none() {
        lines.push("This session is not saved, so it cannot be answered later. Run it at a terminal, or with --session-id.".into());
    }
    lines.join("\n")
}
