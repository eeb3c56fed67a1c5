//! `/history review`: one turn, with nothing shortened.

use anyhow::{Result, bail, ensure};

use crate::message::{Message, Role};
use crate::session::History;
use crate::text::count;
use crate::tui::markdown;
use crate::tui::output::Output;
use crate::tui::screen::columns;
use crate::tui::state::PromptState;
use crate::tui::text::{BOLD, DIM, PLAIN, block, span};
use crate::tui::transcript::echo;

/// The turn that was typed, counting from 1, or else the last.
pub fn turn_number(state: &PromptState, history: &History, typed: &str) -> Result<usize> {
    let turns = history.turn_starts().len();
    ensure!(turns > 0, "{} has no history yet", state.agent);
    match typed.parse() {
        _ if typed.is_empty() => Ok(turns),
        Ok(number) if (1..=turns).contains(&number) => Ok(number),
        _ => bail!("the history has {}; /history numbers them", count(turns, "turn")),
    }
}

pub fn review(state: &PromptState, history: &History, turn: &str) -> Result<()> {
    let turn = turn_number(state, history, turn)?;
    let starts = history.turn_starts();
    let end = starts.get(turn).copied().unwrap_or(history.messages().len());
    let secrets = state.conversation.session().secrets();
    let mask = |text: &str| secrets.mask(text).into_owned();
    let mut out = Vec::new();
    for message in &history.messages()[starts[turn - 1]..end] {
        if message.starts_turn() {
            out.extend(echo(&format!("[{turn}] {}", message.describe()), columns()));
        } else {
            out.push(Output::Gap);
            out.extend(message_in_full(message, &mask));
        }
    }
    state.ui.print(out);
    Ok(())
}

fn message_in_full(message: &Message, mask: &dyn Fn(&str) -> String) -> Vec<Output> {
    let columns = columns();
    let mut out = match message.role {
        Role::Assistant => markdown::render(&message.text(), columns),
        Role::User if message.text().is_empty() => Vec::new(),
        Role::User => echo(&message.text(), columns),
    };
    let mut lines = Vec::new();
    for call in message.calls() {
        let name = span(format!("{} ", call.name), BOLD);
        lines.extend(block(name, &mask(&call.arguments.to_json()), PLAIN, columns));
    }
    for result in message.results() {
        for row in mask(&result.output.text).lines() {
            lines.extend(block(span("  │ ", DIM), row, DIM, columns));
        }
    }
    out.extend(lines.into_iter().map(Output::from));
    out
}
