//! Notices a model that keeps making the same calls and getting the same results.

use crate::message::{Message, ToolCall, ToolOutput};
use crate::session::{Digest, Entry};

/// After this many repeats the model is told.
pub const REMIND_AT: usize = 3;
/// After this many the turn fails.
pub const STOP_AT: usize = 10;
/// The most rounds in a cycle that is noticed.
const LONGEST_CYCLE: usize = 5;
/// What comes before the path in the note of a shortened output.
const SAVED_IN: &str = " left out. All of it is in ";

/// The rounds of tool calls in one turn.
#[derive(Default)]
pub struct RepetitionDetector {
    /// A digest of each round's calls and results, back to the last one that was a wait.
    digests: Vec<Digest>,
}

impl RepetitionDetector {
    /// Adds a round, and returns how many times in a row it, or a short cycle of rounds that ends
    /// with it, has now happened.
    pub fn add(&mut self, reply: &Message, results: &[Entry]) -> usize {
        let outputs = results.iter().flat_map(|entry| entry.message.results());
        let mut calls = Vec::new();
        for (call, result) in reply.calls().zip(outputs) {
            if is_wait(call, &result.output) {
                self.digests.clear();
                return 0;
            }
            calls.push(digest(call, &result.output));
        }
        // A paused reply has no calls of its own.
        if calls.is_empty() {
            return 0;
        }
        self.digests.push(Digest::default().then_all(calls));
        (1..=LONGEST_CYCLE).map(|length| self.repeats_of_last(length)).max().unwrap_or(0)
    }

    fn repeats_of_last(&self, length: usize) -> usize {
        let cycles = self.digests.rchunks_exact(length);
        let last = cycles.clone().next();
        cycles.take_while(|cycle| Some(*cycle) == last).count()
    }
}

/// Leaves out the call's id, which differs each time, and the order of its arguments.
fn digest(call: &ToolCall, output: &ToolOutput) -> Digest {
    let mut arguments = call.arguments.to_value();
    arguments.sort_all_objects();
    let digest = Digest::of(&call.name).then(arguments.to_string());
    let digest = digest.then(without_saved_files(&output.text));
    output.media.iter().fold(digest, |digest, media| digest.then(&media.data))
}

/// A long output names the file that holds all of it, which is a new one each time.
fn without_saved_files(text: &str) -> String {
    let lines = text.split_inclusive('\n');
    lines.map(|line| line.split_once(SAVED_IN).map_or(line, |(before, _)| before)).collect()
}

/// Whether the call found a background process still running.
fn is_wait(call: &ToolCall, output: &ToolOutput) -> bool {
    call.name == "process"
        && !output.is_error
        && output.text.lines().any(|line| line.ends_with("running]"))
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;
    use crate::message::{Arguments, Part, Role};

    /// Each letter is a round that calls the tool of that name.
    fn repeats_after(rounds: &str) -> usize {
        let mut seen = RepetitionDetector::default();
        let mut repeats = 0;
        for (number, name) in rounds.chars().enumerate() {
            let id = number.to_string();
            let result = Entry::new(Message::tool_result(&id, ToolOutput::ok("same")));
            let arguments = Arguments::parse("");
            let call = ToolCall { id, name: name.into(), arguments, echo: Value::Null };
            repeats =
                seen.add(&Message::new(Role::Assistant, vec![Part::ToolCall(call)]), &[result]);
        }
        repeats
    }

    #[test]
    fn repeats_and_short_cycles_are_counted_until_something_new_happens() {
        for (rounds, repeats) in
            [("a", 1), ("baaa", 3), ("ababab", 3), ("xaabaabaab", 3), ("aaab", 1), ("abacad", 1)]
        {
            assert_eq!(repeats_after(rounds), repeats, "{rounds}");
        }
    }
}
