//! `/compact`.

use std::time::Instant;

use anyhow::{Result, ensure};

use crate::commands::format::tokens;
use crate::runtime::{kept_by_compact, summary_prompt};
use crate::text::count;
use crate::tui::screen::columns;
use crate::tui::state::PromptState;
use crate::tui::text::{PLAIN, block, span};

/// Any words but `preview` and `prompt` say what the summary should attend to.
pub async fn compact(state: &PromptState, arguments: &str) -> Result<()> {
    if arguments.eq_ignore_ascii_case("prompt") {
        let prompt = summary_prompt(state.environment());
        state.ui.print(block(span("  ", PLAIN), prompt, PLAIN, columns()));
        return Ok(());
    }
    ensure!(
        state.card()?.agent().is_some(),
        "a workflow has no history to summarise; switch to one of its members"
    );
    if arguments.eq_ignore_ascii_case("preview") {
        state.ui.info(preview(state));
        return Ok(());
    }
    let mut conversation = state.conversation.clone();
    conversation.set_observer(Some(state.ui.progress_observer(0)));
    let started = Instant::now();
    let outcome = conversation.compact_with(&state.agent, arguments, &state.control).await;
    if let Some(report) = state.report_outcome(outcome, started)? {
        state.ui.done(format!("Compaction {report}"));
    }
    Ok(())
}

fn preview(state: &PromptState) -> String {
    let history = state.conversation.session().history(&state.agent);
    let kept = kept_by_compact(state.environment(), &history);
    if kept.start == 0 {
        return "There is nothing to summarise.".into();
    }
    format!(
        "/compact would summarise {} (about {}), and keep the last {} (about {}).",
        count(kept.start, "message"),
        tokens(history.estimate(0..kept.start)),
        kept.len(),
        tokens(history.estimate(kept.clone())),
    )
}
