//! The texts of steps, which the page shows when a step is chosen.

use std::collections::{BTreeMap, HashMap};

use serde::Serialize;
use serde_json::Value;

use super::markdown::Text;
use super::outline::{Outline, OutlineStep};
use crate::message::Usage;

/// The page shows this many of an agent's calls with the agent itself.
const MAX_CALLS: usize = 100;

/// Some steps' details. Each text is held once, since many steps share an instruction or an answer.
#[derive(Default, Serialize)]
pub struct Details<'a> {
    steps: BTreeMap<&'a str, Detail<'a>>,
    texts: Vec<Text<'a>>,
    #[serde(skip)]
    known: HashMap<(&'a str, Style), TextId>,
}

/// An index into [`Details::texts`].
type TextId = usize;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Style {
    Plain,
    Markdown,
}

#[derive(Serialize)]
struct Detail<'a> {
    instruction: Option<TextId>,
    input: Option<TextId>,
    reasoning: Option<TextId>,
    output: Option<TextId>,
    /// The tool that a chain's step called.
    tool: Option<&'a str>,
    arguments: Option<&'a Value>,
    error: Option<&'a str>,
    notes: &'a [String],
    retries: &'a [String],
    usage: Usage,
}

impl<'a> Details<'a> {
    /// The details of one step, and of the calls that it made itself.
    pub fn of_step(outline: &'a Outline, step: &'a OutlineStep) -> Self {
        let mut details = Self::default();
        details.add(step);
        let calls = outline.children_of(step).into_iter().filter(|child| child.is_call());
        for call in calls.take(MAX_CALLS) {
            details.add(call);
        }
        details
    }

    pub fn add(&mut self, step: &'a OutlineStep) {
        let span = &step.span;
        let (input_style, output_style) = match span.kind.as_str() {
            "tool" | "run" => (Style::Plain, Style::Plain),
            "approve" | "ask" => (Style::Markdown, Style::Markdown),
            _ => (Style::Plain, Style::Markdown),
        };
        let detail = Detail {
            instruction: self.intern(&span.instruction, Style::Plain),
            input: self.intern(&span.input, input_style),
            reasoning: self.intern(&span.reasoning, Style::Markdown),
            output: self.intern(&span.output, output_style),
            tool: span.tool.as_deref(),
            arguments: span.arguments.as_ref(),
            error: span.error.as_deref(),
            notes: &span.notes,
            retries: &span.retries,
            usage: span.usage,
        };
        self.steps.insert(&span.step, detail);
    }

    fn intern(&mut self, text: &'a Option<String>, style: Style) -> Option<TextId> {
        let text = text.as_deref().filter(|text| !text.is_empty())?;
        let id = self.known.entry((text, style)).or_insert_with(|| {
            self.texts.push(match style {
                Style::Plain => Text::plain(text),
                Style::Markdown => Text::markdown(text),
            });
            self.texts.len() - 1
        });
        Some(*id)
    }
}
