//! Cuts the newest tool results when they do not fit the model's context window.
//!
//! No summary can stand in for them: a model that never sees its call's result makes the call again.
//! Each cut halves the last, and depends on nothing but the results, so a resume makes the same ones.

use crate::environment::template;
use crate::message::{Message, Part};
use crate::runtime::step::Step;
use crate::session::{Change, Entry, History};
use crate::text::count;

const NOTE: &str = include_str!("cut_result.md");
/// Less than this many bytes of a result would tell the model too little.
const LEAST_KEPT: usize = 400;

/// The results that the model has yet to read, and how far they have been cut.
pub struct NewestResults {
    /// The history before any cut.
    whole: History,
    /// How many bytes each result keeps, once they have been cut.
    limit: Option<usize>,
}

/// A history whose newest results are shorter.
pub struct Shortened {
    pub history: History,
    limit: usize,
}

impl NewestResults {
    pub fn of(history: History) -> Self {
        Self { whole: history, limit: None }
    }

    pub fn are_cut(&self) -> bool {
        self.limit.is_some()
    }

    /// `history` with these results at half their present length. `None` if they are too short
    /// for that, or if `history` no longer has their round.
    pub fn halved(&self, step: &Step, history: &History) -> Option<Shortened> {
        history.last_reply()?;
        let secrets = step.session().secrets();
        // A resume reads the results with keys masked, and a cut through a key would hide it from
        // the mask.
        let mask = |text: &str| secrets.mask(text).into_owned();
        let after_reply = self.whole.messages()[self.whole.last_reply()? + 1..].iter();
        let masked: Vec<_> = after_reply.map(|message| with_results(message, mask)).collect();
        let results = masked.iter().flat_map(Message::results);
        let longest = results.map(|result| result.output.text.len()).max()?;
        let limit = self.limit.unwrap_or(longest) / 2;
        if limit < LEAST_KEPT {
            return None;
        }
        let entries = masked.iter().map(|message| {
            let shorter = with_results(message, |text| cut(text, limit));
            step.session().as_stored(&Entry::new(shorter))
        });
        let mut history = history.clone();
        history.apply(&Change::Drop(masked.len()));
        history.apply(&Change::append(entries));
        Some(Shortened { history, limit })
    }

    /// Makes `shortened` the agent's history.
    pub fn apply(&mut self, step: &Step, agent: &str, shortened: Shortened) {
        step.rewrite_history(agent, shortened.history.entries().collect());
        step.note(format!("cut the newest tool results to {}", count(shortened.limit, "byte")));
        self.limit = Some(shortened.limit);
    }

    /// Tells the user of each result that was cut.
    pub fn warn_of_cuts(&self, step: &Step) {
        let (Some(limit), Some(at)) = (self.limit, self.whole.last_reply()) else { return };
        let messages = self.whole.messages();
        for result in messages[at + 1..].iter().flat_map(|message| message.results()) {
            let length = result.output.text.len();
            if let Some(call) = messages[at].calls().find(|call| call.id == result.call_id)
                && is_worth_cutting(length, limit)
            {
                step.warn(format!(
                    "the result of `{}` does not fit the model's context window, so it was cut from \
                     {length} bytes to {limit}; the model is told, and the journal keeps it whole",
                    call.name
                ));
            }
        }
    }
}

/// An estimate of the size of the newest results.
pub fn tokens_in_newest(history: &History) -> u64 {
    let Some(reply) = history.last_reply() else { return 0 };
    let after_reply = history.messages()[reply + 1..].iter();
    let results = after_reply.take_while(|message| !message.starts_turn()).count();
    history.estimate(reply + 1..reply + 1 + results)
}

/// `message` with the text of each of its results changed.
fn with_results(message: &Message, change: impl Fn(&str) -> String) -> Message {
    let mut message = message.clone();
    for part in &mut message.parts {
        if let Part::ToolResult(result) = part {
            result.output.text = change(&result.output.text);
            result.output.structured = None;
        }
    }
    message
}

fn is_worth_cutting(length: usize, limit: usize) -> bool {
    length > limit + NOTE.len()
}

/// Keeps the end too, which is where a command's exit code and a reader's next line are.
fn cut(text: &str, limit: usize) -> String {
    if !is_worth_cutting(text.len(), limit) {
        return text.into();
    }
    let head = text.floor_char_boundary(limit - limit / 4);
    let tail = text.ceil_char_boundary(text.len() - limit / 4);
    let note = template::fill(NOTE.trim(), &[("left_out", &count(tail - head, "byte"))]);
    format!("{}\n{note}\n{}", &text[..head], &text[tail..])
}
