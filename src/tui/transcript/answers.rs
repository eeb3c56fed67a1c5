//! Answers that are printed whole. A run's answer is printed only as far as its steps have not
//! shown it already.

use super::steps::RunningStep;
use super::{Transcript, heading, tagged_answers};
use crate::tui::markdown;
use crate::tui::output::Output;
use crate::tui::text::{PLAIN, line};

impl Transcript {
    /// Shows whatever of a run's answer is not on the screen yet.
    pub(super) fn finish_run(&mut self, root: &RunningStep, answer: Option<&str>) {
        let agent = &root.agent;
        let mut shown = std::mem::take(&mut self.shown_answers);
        self.under_heading = None;
        let Some(answer) = answer else {
            self.answer_before_failure = shown.pop();
            return self.release_held_result();
        };
        if let Some(held) =
            self.held_result.take_if(|held| self.tool_calls[held.call].has_result(answer))
        {
            self.print(held.title);
            self.print(held.deferred_output);
            if !answer.trim().is_empty() {
                self.show_verbatim(agent, answer);
            }
            return;
        }
        self.release_held_result();
        if shown.last().is_some_and(|last| last.trim() == answer.trim()) {
            return;
        }
        if root.kind == "chain" && is_json_data(answer) {
            return self.show_verbatim(agent, answer);
        }
        let parts = tagged_answers::parse(answer);
        if parts.is_empty() {
            return self.show_answer(agent, answer);
        }
        for part in parts {
            match shown.iter().position(|earlier| earlier.trim() == part.text) {
                Some(index) => drop(shown.swap_remove(index)),
                None => self.show_answer(part.agent, part.text),
            }
        }
    }

    /// The lines for what a failed run had as its answer, unless they are on the screen already.
    pub fn partial_answer(&mut self, agent: &str, text: &str, columns: usize) -> Vec<Output> {
        self.columns = columns;
        match self.answer_before_failure.take() {
            Some(shown) if shown.trim() == text.trim() => {}
            _ if is_json_data(text) => self.show_verbatim(agent, text),
            _ => self.show_answer(agent, text),
        }
        std::mem::take(&mut self.out)
    }

    pub(super) fn show_answer(&mut self, agent: &str, text: &str) {
        self.print(heading(agent));
        self.print(markdown::render(text, self.columns));
        self.under_heading = None;
    }

    /// Shows an answer that is data, which Markdown would distort.
    fn show_verbatim(&mut self, agent: &str, text: &str) {
        self.print(heading(agent));
        self.print(text.lines().map(|row| line([(row, PLAIN)])));
    }
}

fn is_json_data(text: &str) -> bool {
    text.starts_with(['{', '[']) && serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok()
}
