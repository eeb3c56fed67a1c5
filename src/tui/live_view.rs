//! What the prompt and a one-shot run both show: finished output, the step tree, and questions.
//!
//! [`LiveView`] receives the [`UiMessage`]s of background work, and draws frames on the screen.

use std::collections::VecDeque;
use std::io::{Stderr, stderr};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::dialog::{Dialog, DialogReply};
use super::handle::diagnostic_lines;
use super::keyboard::{self, Input};
use super::message::{PromptRequest, UiMessage};
use super::output::{Output, OutputQueue};
use super::screen::{LiveArea, Screen, Size, TerminalCapabilities};
use super::step_tree::{SPINNER_INTERVAL, StepTree, spinner};
use super::text::{ACCENT, DIM, Line, hang, is_blank, line};
use super::transcript::{AnsweredApproval, Transcript};
use crate::environment::config::Display;
use crate::runtime::Event;

/// The least time between two frames.
const FRAME_INTERVAL: Duration = Duration::from_millis(25);

/// Everything on the screen except the composer and the status line.
pub struct LiveView {
    pub screen: Screen<Stderr>,
    pub output: OutputQueue,
    pub transcript: Transcript,
    pub tree: StepTree,
    pub size: Size,
    busy: Option<Busy>,
    waiting_questions: VecDeque<PendingQuestion>,
    open_question: Option<PendingQuestion>,
    /// Output waits here while a question is open, so that nothing comes between the question and
    /// what it is about.
    held: Vec<Output>,
    /// The detail of the question that was answered last is in the scrollback.
    has_printed_detail: bool,
    drawn_at: Instant,
    pub needs_redraw: bool,
    /// The person is writing a message, so an open question waits above the input.
    pub is_drafting: bool,
}

/// What a command is waiting for.
struct Busy {
    label: String,
    since: Instant,
}

struct PendingQuestion {
    dialog: Box<Dialog>,
    reply: oneshot::Sender<DialogReply>,
}

impl LiveView {
    pub fn new(capabilities: TerminalCapabilities, display: Display) -> Self {
        Self {
            screen: Screen::new(stderr(), capabilities),
            output: OutputQueue::new(capabilities),
            transcript: Transcript::new(display),
            tree: StepTree::default(),
            size: Size::of_terminal(),
            busy: None,
            waiting_questions: VecDeque::new(),
            open_question: None,
            held: Vec::new(),
            has_printed_detail: false,
            drawn_at: Instant::now().checked_sub(FRAME_INTERVAL).unwrap_or_else(Instant::now),
            needs_redraw: true,
            is_drafting: false,
        }
    }

    pub fn is_plain(&self) -> bool {
        self.screen.capabilities == TerminalCapabilities::Plain
    }

    pub fn is_asking(&self) -> bool {
        self.open_question.is_some()
    }

    /// Whether a step is running or a command is waiting.
    pub fn has_activity(&self) -> bool {
        !self.tree.is_empty() || self.busy.is_some()
    }

    /// The question that is open.
    pub fn question(&self) -> Option<&Dialog> {
        self.open_question.as_ref().map(|question| &*question.dialog)
    }

    /// Replaces what has been typed in answer to the open question.
    pub fn set_draft(&mut self, text: &str) {
        if let Some(question) = &mut self.open_question {
            question.dialog.set_draft(text);
        }
    }

    /// Takes in a message. A request for the prompt is handed back.
    pub fn receive(&mut self, message: UiMessage) -> Option<PromptRequest> {
        self.needs_redraw = true;
        match message {
            UiMessage::Event { event: Event::Warning { text }, .. } => {
                let lines = diagnostic_lines(&format!("warning: {text}"));
                self.held.push(Output::Gap);
                self.held.extend(lines.into_iter().map(Output::from));
            }
            UiMessage::Event { lane, in_transcript, event } => {
                self.tree.apply(lane, &event, Instant::now());
                if in_transcript {
                    self.held.extend(self.transcript.apply(event, self.size.text_columns()));
                }
            }
            UiMessage::Print(outputs) => self.held.extend(outputs),
            UiMessage::ApprovalAnswered { step, showed_diff } => {
                let waited = self.tree.restart_clock(&step, Instant::now());
                let showed_diff = showed_diff && self.has_printed_detail;
                self.transcript.note_approval(&step, AnsweredApproval { waited, showed_diff });
            }
            UiMessage::Ask(dialog, reply) => {
                self.waiting_questions.push_back(PendingQuestion { dialog, reply })
            }
            UiMessage::Busy(label) => match &mut self.busy {
                Some(busy) => busy.label = label,
                None => self.busy = Some(Busy { label, since: Instant::now() }),
            },
            UiMessage::Prompt(request) => return Some(request),
        }
        self.release_held_output();
        None
    }

    /// Prints after what is pending, and not between an open question and its detail.
    pub fn print(&mut self, outputs: Vec<Output>) {
        self.held.extend(outputs);
        self.release_held_output();
    }

    fn release_held_output(&mut self) {
        if !self.is_asking() {
            self.output.push(self.held.drain(..));
        }
    }

    /// Drops questions whose askers have gone, and opens the next. True if one was opened.
    pub fn advance_questions(&mut self) -> bool {
        if self.open_question.take_if(|question| question.reply.is_closed()).is_some() {
            self.needs_redraw = true;
        }
        self.release_held_output();
        self.waiting_questions.retain(|question| !question.reply.is_closed());
        if self.is_asking() {
            return false;
        }
        let Some(question) = self.waiting_questions.pop_front() else { return false };
        let plain_view = if self.is_plain() { question.dialog.plain_view() } else { Vec::new() };
        self.open_question = Some(question);
        self.print_detail_unless_live();
        self.output.push(plain_view);
        self.needs_redraw = true;
        true
    }

    /// An approval's detail stays in the live area while all of it fits there, because the
    /// transcript will show the call anyway. Any other detail goes into the scrollback.
    fn print_detail_unless_live(&mut self) {
        let shows_calls = self.transcript.display.tools && !self.is_plain();
        let Some(PendingQuestion { dialog, .. }) = &mut self.open_question else { return };
        let is_approval = dialog.is_consent && dialog.subject.is_some();
        let size = self.size;
        let fits = || {
            dialog.detail.len() < size.rows
                && view_with_detail(dialog, size).lines.len() + 2 <= size.rows
        };
        if dialog.detail.is_empty() || (is_approval && shows_calls && fits()) {
            return;
        }
        self.output.push([Output::Gap]);
        self.output.push(std::mem::take(&mut dialog.detail));
    }

    /// Gives input to the open question, and replies to its asker if that answers it.
    pub fn answer(&mut self, input: Input) {
        self.needs_redraw = true;
        let Some(mut question) = self.open_question.take() else { return };
        let Some(answer) = question.dialog.handle_input(input) else {
            self.open_question = Some(question);
            return;
        };
        // Printing takes the detail out of its dialog. Only an approval's may still be there.
        self.has_printed_detail = question.dialog.detail.is_empty();
        let summary = question.dialog.summary(&answer, self.size.text_columns());
        let is_allow_once = answer == DialogReply::Picked(vec![0]);
        if self.has_printed_detail {
            self.output.push(summary);
        } else if !is_allow_once {
            // After "allow once", the call's own line says enough.
            self.output.push([Output::Gap]);
            self.output.push(summary);
        }
        question.reply.send(answer).ok();
    }

    /// When to draw next. With nothing moving there is no timer, so an idle prompt uses no CPU.
    pub fn next_frame(&self) -> Option<Instant> {
        if self.needs_redraw || !self.output.is_empty() {
            Some(self.drawn_at + FRAME_INTERVAL)
        } else if self.has_activity() && !self.is_plain() && !self.is_asking() {
            Some(self.drawn_at + SPINNER_INTERVAL)
        } else {
            None
        }
    }

    /// Draws a frame. From the top, the live area has the text that is streaming, the running
    /// steps, and then what `input` gives, unless a question takes its place.
    pub fn draw(&mut self, input: impl FnOnce(Size) -> LiveArea) {
        let now = Instant::now();
        self.size = Size::of_terminal();
        self.drawn_at = now;
        self.needs_redraw = false;
        // The window may have shrunk.
        self.print_detail_unless_live();
        let finished = self.output.take_ready();

        let bottom = match self.question() {
            None => input(self.size),
            Some(dialog) if self.is_drafting => {
                let mut area = LiveArea::from(dialog.waiting_view(self.size));
                area.append(input(self.size));
                area
            }
            Some(dialog) => view_with_detail(dialog, self.size),
        };
        let free_rows = self.size.rows.saturating_sub(bottom.lines.len() + 3);
        let activity = self.activity_lines((free_rows * 2 / 3).max(2), now);
        let preview = self.preview_lines(free_rows.saturating_sub(activity.len()));

        let mut area = LiveArea::from(preview);
        self.append_section(&mut area, activity.into());
        self.append_section(&mut area, bottom);
        // Otherwise Ctrl-Z, or a signal that ends fa at once, would leave the shell with no cursor.
        if area.cursor.is_none() && !keyboard::is_raw_mode() {
            area.cursor = area.lines.first().map(|first| (0, first.width()));
        }
        self.screen.draw(self.size, &finished, area);
    }

    /// The step tree, or else what a command is waiting for.
    fn activity_lines(&self, max_rows: usize, now: Instant) -> Vec<Line> {
        if !self.transcript.display.progress || self.is_asking() {
            return Vec::new();
        }
        if self.tree.is_empty()
            && let Some(Busy { label, since }) = &self.busy
        {
            return vec![line([(spinner(*since, now), ACCENT), (&format!(" {label}"), DIM)])];
        }
        self.tree.lines(self.size.text_columns(), max_rows, self.transcript.streaming(), now)
    }

    /// The end of the text that is streaming and is not final yet.
    fn preview_lines(&self, max_rows: usize) -> Vec<Line> {
        if self.is_asking() {
            return Vec::new();
        }
        let mut lines = self.transcript.preview(self.size.text_columns());
        lines.split_off(lines.len().saturating_sub(max_rows))
    }

    /// Appends `section` after a blank line, unless it is empty.
    fn append_section(&self, area: &mut LiveArea, section: LiveArea) {
        if section.lines.is_empty() {
            return;
        }
        let is_after_blank = match area.lines.last() {
            Some(last) => is_blank(last),
            None => self.output.is_after_blank(),
        };
        if !is_after_blank {
            area.lines.push(Line::default());
        }
        area.append(section);
    }

    /// Prints all that is pending and removes the live area.
    pub fn flush(&mut self) {
        self.screen.draw(Size::of_terminal(), &self.output.take_all(), LiveArea::default());
        self.needs_redraw = true;
    }

    /// Clears the spinner, and what is left of a run that was dropped before it reported its end.
    pub fn clear_activity(&mut self) {
        self.held.extend(self.transcript.abandon_stream(self.size.text_columns()));
        self.release_held_output();
        self.tree = StepTree::default();
        self.busy = None;
        self.needs_redraw = true;
    }
}

/// The question, beneath whatever of its detail has not been printed. Long lines wrap, since the
/// live area would cut them off.
fn view_with_detail(dialog: &Dialog, size: Size) -> LiveArea {
    let mut area = LiveArea::default();
    for detail in &dialog.detail {
        area.lines.extend(wrap_detail(detail, size.text_columns()));
    }
    if !area.lines.is_empty() {
        area.lines.push(Line::default());
    }
    area.append(dialog.view(size));
    area
}

/// Wraps a line after its first span, which is its margin.
fn wrap_detail(detail: &Line, columns: usize) -> Vec<Line> {
    match detail.spans.split_first() {
        Some((margin, text)) if detail.width() > columns => {
            if margin.width() < columns / 2 {
                hang(margin.clone(), text, columns)
            } else {
                // A margin that would leave no room is wrapped with the text.
                hang("".into(), &detail.spans, columns)
            }
        }
        _ => vec![detail.clone()],
    }
}

/// With no deadline, this never returns.
pub async fn sleep_until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until(deadline.into()).await,
        None => std::future::pending().await,
    }
}
