//! The one model call whose answer and reasoning are printed as they arrive.

use super::Transcript;
use super::steps::Visibility;
use crate::session::StepKey;
use crate::tui::markdown::MarkdownStream;
use crate::tui::output::Output;
use crate::tui::text::{CAUTION, DIM, Line, PLAIN, block, span};

/// The model call whose text is streaming into the transcript.
pub(super) struct StreamingCall {
    call: StepKey,
    pub(super) owner: StepKey,
    open_block: Option<TextBlock>,
    /// The answer so far, without reasoning.
    answer: String,
}

/// An unbroken stretch of answer or of reasoning.
struct TextBlock {
    kind: TextKind,
    markdown: MarkdownStream,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum TextKind {
    Answer,
    Reasoning,
}

impl Transcript {
    /// The model call that is streaming.
    pub fn streaming(&self) -> Option<&StepKey> {
        self.stream.as_ref().map(|stream| &stream.call)
    }

    /// The streamed text that is not final yet, as it would look if it ended here.
    pub fn preview(&self, columns: usize) -> Vec<Line> {
        match &self.stream {
            Some(StreamingCall { open_block: Some(block), .. }) => block.markdown.preview(columns),
            _ => Vec::new(),
        }
    }

    /// Returns the rest of a stream whose run was dropped before it could end it.
    pub fn abandon_stream(&mut self, columns: usize) -> Vec<Output> {
        self.columns = columns;
        self.release_held_result();
        self.end_stream();
        std::mem::take(&mut self.out)
    }

    pub(super) fn start_model_call(&mut self, call: StepKey) {
        let Some(owner) = self.owner(&call) else { return };
        let Some(step) = self.steps.get_mut(&owner) else { return };
        step.has_called_model = true;
        if step.visibility == Visibility::Streamed {
            self.stream =
                Some(StreamingCall { call, owner, open_block: None, answer: String::new() });
        }
    }

    pub(super) fn stream_text(&mut self, call: &StepKey, text: &str, kind: TextKind) {
        let Some(stream) = self.stream.as_ref().filter(|stream| stream.call == *call) else {
            return;
        };
        let continues_block = stream.open_block.as_ref().is_some_and(|block| block.kind == kind);
        if !continues_block {
            let owner = stream.owner.clone();
            self.close_text_block();
            self.begin_section(&owner);
        }
        let Some(stream) = &mut self.stream else { return };
        let style = match kind {
            TextKind::Answer => PLAIN,
            TextKind::Reasoning => DIM.italic(),
        };
        let block = stream
            .open_block
            .get_or_insert_with(|| TextBlock { kind, markdown: MarkdownStream::styled(style) });
        self.out.extend(block.markdown.push(text, self.columns));
        if kind == TextKind::Answer {
            stream.answer.push_str(text);
        }
    }

    pub(super) fn close_text_block(&mut self) {
        if let Some(stream) = &mut self.stream
            && let Some(mut block) = stream.open_block.take()
        {
            self.out.extend(block.markdown.finish(self.columns));
        }
    }

    pub(super) fn end_stream(&mut self) {
        self.close_text_block();
        if let Some(stream) = self.stream.take() {
            self.shown_answers.push(stream.answer.into());
        }
    }

    pub(super) fn show_retry(&mut self, reason: &str) {
        self.close_text_block();
        let Some(stream) = &mut self.stream else { return };
        let text = if stream.answer.is_empty() {
            format!("Trying again: {reason}")
        } else {
            format!("Discarding that and trying again: {reason}")
        };
        stream.answer.clear();
        self.out.push(Output::Gap);
        self.print(block(span("↻ ", CAUTION), &text, CAUTION, self.columns));
    }
}
