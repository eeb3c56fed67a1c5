//! The prompt's event loop: keys, messages and signals in, one job at a time, frames out.

mod job;
mod key_binding;
mod keys;
mod notifications;
mod paste;
mod queue;
mod sending;
mod view;

use std::future::pending;
use std::time::{Duration, Instant};

use anyhow::Result;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};

use super::channel::UiReceiver;
use super::composer::Composer;
use super::dialog::Dialog;
use super::file_search::FileIndex;
use super::input_history::InputHistory;
use super::keyboard::{self, Input, Keyboard};
use super::live_view::{LiveView, sleep_until};
use super::message::{PromptRequest, UiMessage};
use super::output::Output;
use super::state::PromptState;
use super::status_line::StatusLine;
use super::submit::{Submission, parse_for};
use super::{external_programs, transcript};
use crate::commands::diagnostics_of;
use crate::environment::paths;
use crate::os::signals::{Kind, listen};
use job::{JobKind, PromptJob};
use key_binding::KeySequence;
use queue::LineQueue;

/// A second Ctrl-C within this time leaves.
const SECOND_CTRL_C: Duration = Duration::from_millis(1500);
/// Editors write a file in several steps.
const RELOAD_DEBOUNCE: Duration = Duration::from_millis(150);

/// The interactive prompt. Its methods are spread over this module's files, by topic.
pub struct App {
    pub state: PromptState,
    pub live_view: LiveView,
    composer: Composer,
    key_sequence: KeySequence,
    /// `None` while another program has the terminal.
    keyboard: Option<Keyboard>,
    job: Option<PromptJob>,
    /// The job has started a run, and so is not just a command.
    has_begun_run: bool,
    /// The person has typed in the input since the open question was asked, so what their keys and
    /// commands print is not held back.
    prints_over_question: bool,
    /// Commands that only show something, and so need not wait for the job.
    side_jobs: FuturesUnordered<BoxFuture<'static, ()>>,
    queue: LineQueue,
    files: FileIndex,
    /// The files that hold what was pasted from the clipboard, until fa ends.
    pasted_images: Vec<tempfile::TempPath>,
    status: StatusLine,
    /// Until then, keys follow the last one into the input, even if a question is open.
    typing_until: Option<Instant>,
    /// Until then, Ctrl-C leaves.
    exit_armed_until: Option<Instant>,
    /// With `--watch`, when to reload after a change.
    reload_at: Option<Instant>,
    /// On a plain terminal, `agent> ` is to be printed when the prompt is next idle.
    needs_plain_prompt: bool,
    /// Once this is set, the loop ends with the current job.
    exit_code: Option<u8>,
}

impl App {
    pub fn new(state: PromptState, live_view: LiveView) -> Result<Self> {
        let has_home = state.environment().paths.home.is_some();
        let history = match paths::user_data("input-history.jsonl") {
            Some(file) if has_home => InputHistory::load(file),
            _ => InputHistory::default(),
        };
        Ok(Self {
            keyboard: Some(Keyboard::open(live_view.screen.capabilities)?),
            composer: Composer::new(history),
            status: StatusLine::of(&state),
            files: FileIndex::new(state.environment().paths.workspace.clone(), state.ui.clone()),
            state,
            live_view,
            key_sequence: KeySequence::default(),
            job: None,
            has_begun_run: false,
            prints_over_question: false,
            side_jobs: FuturesUnordered::new(),
            queue: LineQueue::default(),
            pasted_images: Vec::new(),
            typing_until: None,
            exit_armed_until: None,
            reload_at: None,
            needs_plain_prompt: true,
            exit_code: None,
        })
    }

    /// Returns the exit code.
    pub async fn run(&mut self, mut messages: UiReceiver) -> Result<u8> {
        let mut interrupt = listen(Kind::Interrupt)?;
        let mut terminate = listen(Kind::Terminate)?;
        let mut hang_up = listen(Kind::HangUp)?;
        let mut quit = listen(Kind::Quit)?;
        let mut resumed = listen(Kind::Continue)?;
        self.start_job(JobKind::Recap);
        let mut received = None;
        let exit_code = loop {
            // Every waiting message is handled first, so that a job's output comes before the next's.
            while let Some(message) = received.take().or_else(|| messages.try_recv()) {
                if let Some(request) = self.receive(message) {
                    self.handle_request(request).await?;
                    // A Ctrl-C for the person's own program was not meant for fa.
                    interrupt.recv().now_or_never();
                }
            }
            let has_opened_question = self.live_view.advance_questions();
            if has_opened_question {
                self.prints_over_question = false;
            }
            // Only a run's question notifies. A command's comes right after the person's own keys.
            if has_opened_question && !self.live_view.tree.is_empty() {
                let title = self.live_view.question().map(|dialog| dialog.title.clone());
                self.notify(&title.unwrap_or_default());
            }
            if self.job.is_none() {
                match self.exit_code {
                    Some(code) => break code,
                    None => self.start_next_job(),
                }
            }
            let is_idle = self.job.is_none();
            let next_frame = self.next_frame();
            let deadline = self.live_view.question().and_then(Dialog::shortcut_deadline);
            tokio::select! {
                input = next_input(&mut self.keyboard, deadline), if self.exit_code.is_none() => {
                    self.handle_input(input).await?
                }
                state = job_end(&mut self.job) => self.finish_job(state),
                Some(()) = self.side_jobs.next() => {}
                message = messages.recv() => received = Some(message),
                () = sleep_until(next_frame) => self.draw(),
                () = sleep_until(self.reload_at), if is_idle => {
                    self.reload_at = None;
                    self.start_job(JobKind::Reload);
                }
                _ = interrupt.recv() => self.interrupt(),
                // As a shell reports them: 128 and the signal's number.
                _ = terminate.recv() => self.request_exit(143),
                _ = hang_up.recv() => self.request_exit(129),
                _ = quit.recv() => self.request_exit(131),
                _ = resumed.recv() => keyboard::reenter_raw_mode(),
            }
        };
        self.live_view.clear_activity();
        self.live_view.flush();
        self.keyboard = None;
        Ok(exit_code)
    }

    fn receive(&mut self, message: UiMessage) -> Option<PromptRequest> {
        if let UiMessage::Print(outputs) = message {
            self.print(outputs);
            return None;
        }
        let request = self.live_view.receive(message);
        self.has_begun_run |= !self.live_view.tree.is_empty();
        request
    }

    /// A run's output waits while a question is open, but what the person asks for there does not.
    fn print(&mut self, outputs: Vec<Output>) {
        self.live_view.needs_redraw = true;
        if self.prints_over_question && self.live_view.is_asking() {
            self.live_view.output.push(outputs);
        } else {
            self.live_view.print(outputs);
        }
    }

    fn next_frame(&self) -> Option<Instant> {
        // An open question takes the keys over when the typing stops.
        let question_gets_keys = if self.live_view.is_asking() { self.typing_until } else { None };
        self.live_view.next_frame().or(question_gets_keys).or(self.exit_armed_until)
    }

    fn start_next_job(&mut self) {
        if self.live_view.has_activity() {
            self.live_view.clear_activity();
        }
        if std::mem::take(&mut self.has_begun_run) {
            self.restore_undelivered_steering();
        }
        let Some(line) = self.queue.take_next() else { return };
        self.echo(&line);
        // Switch before the job does, so that the status line and steering follow the new agent.
        if let Submission::Switch { agent, .. } = parse_for(&line, &self.state)
            && let Ok(card) = self.state.environment().cards.get(agent)
        {
            self.state.agent = card.name.clone();
            self.status = StatusLine::of(&self.state);
        }
        self.start_job(JobKind::Submit(line));
    }

    fn echo(&mut self, line: &str) {
        if !self.live_view.is_plain() {
            let columns = self.live_view.size.text_columns();
            self.print(transcript::echo_truncated(line, columns));
        }
    }

    fn start_job(&mut self, kind: JobKind) {
        self.job = Some(PromptJob::new(kind, self.state.clone()));
        self.live_view.needs_redraw = true;
    }

    fn finish_job(&mut self, state: PromptState) {
        if self.queue.is_empty() && self.job.as_ref().is_some_and(PromptJob::is_unattended) {
            self.notify(&format!("{} has finished", state.agent));
        }
        self.status = StatusLine::of(&state);
        self.live_view.transcript.display = state.environment().config.display;
        self.state = state;
        self.job = None;
        self.needs_plain_prompt = true;
        self.live_view.needs_redraw = true;
    }

    async fn handle_request(&mut self, request: PromptRequest) -> Result<()> {
        match request {
            PromptRequest::SetInput(text) if self.live_view.is_plain() => self.state.ui.info(text),
            PromptRequest::SetInput(text) => self.prepend_to_input(&text),
            PromptRequest::ShowOutput(number) => self.show_tool_call(number),
            PromptRequest::ShowHistory { agent, history, skipped } => {
                let columns = self.live_view.size.text_columns();
                let transcript = &mut self.live_view.transcript;
                let lines = transcript.history_lines(&agent, &history, skipped, columns);
                self.print(lines);
            }
            PromptRequest::ShowPartialAnswer { agent, text } => {
                let columns = self.live_view.size.text_columns();
                let lines = self.live_view.transcript.partial_answer(&agent, &text, columns);
                self.live_view.print(lines);
            }
            PromptRequest::Restore(saved) => self.live_view.transcript.restore(saved),
            PromptRequest::RunInTerminal(line) => {
                let runtime = self.state.conversation.runtime().clone();
                self.lend_terminal(external_programs::shell(&line, runtime.environment())).await?;
            }
            PromptRequest::RunAndRecord(line, reply) => {
                let runtime = self.state.conversation.runtime().clone();
                let running = external_programs::recorded_shell(&line, runtime.environment());
                if let Some(recording) = self.lend_terminal(running).await? {
                    reply.send(recording).ok();
                }
            }
            PromptRequest::FilesListed => self.refresh_file_menu(),
            PromptRequest::Copy(text) => {
                let ui = self.state.ui.clone();
                tokio::spawn(async move {
                    if let Some(sequence) = external_programs::copy(&text).await {
                        ui.request(PromptRequest::CopyByTerminal(sequence));
                    }
                });
            }
            PromptRequest::CopyByTerminal(_) if self.live_view.is_plain() => {
                self.state.ui.info("Nothing was copied: no clipboard program worked.");
            }
            PromptRequest::CopyByTerminal(sequence) => self.live_view.screen.write(&sequence),
            PromptRequest::EnvironmentChanged => {
                self.reload_at = Some(Instant::now() + RELOAD_DEBOUNCE)
            }
            PromptRequest::Redraw => {}
            PromptRequest::Exit => self.request_exit(0),
        }
        Ok(())
    }

    /// By its number, counting from 1, or else the latest.
    fn show_tool_call(&self, number: Option<usize>) {
        let calls = &self.live_view.transcript.tool_calls;
        let call = match number {
            Some(number) => number.checked_sub(1).and_then(|index| calls.get(index)),
            None => calls.last(),
        };
        match call {
            Some(call) => self.state.ui.print(call.full_view()),
            None => self.state.ui.info("There is no such tool call."),
        }
    }

    /// Puts text into the input without losing what has been typed meanwhile.
    fn prepend_to_input(&mut self, text: &str) {
        let draft = self.composer.clear();
        if draft.is_empty() {
            self.composer.editor.set(text);
        } else {
            self.composer.editor.set(&format!("{text}\n{draft}"));
        }
    }

    /// Leaves raw mode while another program runs. Its failure is shown, and gives `None`; only
    /// a failure to take the terminal back is an error.
    async fn lend_terminal<T>(
        &mut self,
        program: impl Future<Output = Result<T>>,
    ) -> Result<Option<T>> {
        self.live_view.flush();
        let is_raw = matches!(self.keyboard, Some(Keyboard::Raw(_)));
        if is_raw {
            self.keyboard = None;
        }
        let result = program.await;
        self.note_interaction();
        if is_raw {
            // Output that lacks a final newline would be drawn over; this wraps only such a line.
            self.live_view.screen.write(&format!("{}\r", " ".repeat(self.live_view.size.columns)));
            self.keyboard = Some(Keyboard::open(self.live_view.screen.capabilities)?);
        }
        if let Err(error) = &result {
            self.state.ui.diagnostics(&diagnostics_of(error));
        }
        Ok(result.ok())
    }

    /// What was queued behind the cancelled job goes back into the input, unsent.
    fn cancel_job(&mut self) {
        if let Some(job) = &self.job {
            job.cancel.cancel();
        }
        let queued = self.queue.take_all();
        if !queued.is_empty() {
            self.prepend_to_input(&queued.join("\n"));
        }
    }

    /// Ctrl-C cancels the job, or else clears the input. A second one leaves.
    fn interrupt(&mut self) {
        if self.exit_armed_until.is_some_and(|until| Instant::now() < until) {
            return self.request_exit(0);
        }
        if self.job.is_none() && !self.composer.editor.text().is_empty() {
            let draft = self.composer.clear();
            return self.composer.history.entries.push(draft);
        }
        self.cancel_job();
        self.exit_armed_until = Some(Instant::now() + SECOND_CTRL_C);
        self.live_view.needs_redraw = true;
    }

    fn request_exit(&mut self, exit_code: u8) {
        self.cancel_job();
        self.exit_code = Some(exit_code);
    }
}

async fn next_input(keyboard: &mut Option<Keyboard>, deadline: Option<Instant>) -> Input {
    match keyboard {
        Some(keyboard) => keyboard.next_before(deadline).await,
        None => pending().await,
    }
}

async fn job_end(job: &mut Option<PromptJob>) -> PromptState {
    match job {
        Some(job) => job.finished.as_mut().await,
        None => pending().await,
    }
}
