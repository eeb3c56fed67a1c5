//! Where each key goes: to the prompt itself, to an open question, or to the input.

use std::time::{Duration, Instant};

use anyhow::Result;
use crossterm::event::{KeyCode, KeyEvent, KeyModifiers};

use super::App;
use super::key_binding::Pressed;
use super::sending::Timing;
use crate::commands::permissions;
use crate::tui::complete::complete;
use crate::tui::dialog::{Dialog, confirms_shortcut, continues_text};
use crate::tui::external_programs;
use crate::tui::keyboard::{Input, is_control};

/// For this long after a key goes to the input, the next does too, even if a question has opened.
const TYPE_AHEAD: Duration = Duration::from_millis(500);

impl App {
    pub(super) async fn handle_input(&mut self, input: Input) -> Result<()> {
        self.live_view.needs_redraw = true;
        if let Input::Key(_) = input {
            self.note_interaction();
        }
        self.cancel_pending_shortcut(&input);
        match input {
            Input::Closed => self.request_exit(0),
            Input::Pause => self.live_view.answer(input),
            Input::Resize => self.draw(),
            Input::Key(key) if is_control(&key, 'c') && self.job.is_some() => self.interrupt(),
            Input::Key(key) if is_control(&key, 'z') => self.suspend().await?,
            Input::Key(key)
                if is_control(&key, 'g') && self.live_view.is_asking() && !self.is_drafting() =>
            {
                self.edit_answer_externally().await?
            }
            Input::Key(key) if self.stops_turn_at_question(&key) => self.cancel_job(),
            Input::Key(key) if self.changes_mode_at_question(&key) => self.next_mode(),
            input if self.is_for_question(&input) => self.live_view.answer(input),
            Input::Key(key) => self.handle_key(key).await?,
            Input::Paste(text) => self.paste(&text).await,
            Input::Line(text) if text.trim().is_empty() => self.needs_plain_prompt = true,
            Input::Line(text) => self.queue.push(text),
        }
        Ok(())
    }

    /// A shortcut that other typing follows is no answer, but the first letter of a message.
    fn cancel_pending_shortcut(&mut self, next: &Input) {
        let Some(letter) = self.live_view.question().and_then(Dialog::pending_letter) else {
            return;
        };
        if *next == Input::Resize || confirms_shortcut(next) {
            return;
        }
        self.live_view.set_draft("");
        if continues_text(next) {
            self.composer.editor.insert(&letter.to_string());
        }
    }

    /// Whether the person is writing a message, so that keys go to the input and not to a question.
    pub(super) fn is_drafting(&self) -> bool {
        let is_typing = self.typing_until.is_some_and(|until| Instant::now() < until);
        !self.live_view.is_plain() && (is_typing || self.composer.has_draft())
    }

    fn is_for_question(&self, input: &Input) -> bool {
        !self.is_drafting() && self.live_view.question().is_some_and(|dialog| dialog.accepts(input))
    }

    fn stops_turn_at_question(&self, key: &KeyEvent) -> bool {
        let stops_turn = self.live_view.question().is_some_and(|dialog| dialog.stops_turn);
        key.code == KeyCode::Esc && stops_turn && !self.is_drafting()
    }

    fn changes_mode_at_question(&self, key: &KeyEvent) -> bool {
        let is_from_run = |dialog: &Dialog| dialog.is_consent || dialog.stops_turn;
        key.code == KeyCode::BackTab
            && self.live_view.question().is_some_and(is_from_run)
            && !self.is_drafting()
    }

    fn next_mode(&mut self) {
        let mode = permissions::next_mode(&self.state.conversation);
        permissions::set_mode(self.state.conversations(), mode);
        // A question hides the status line, which would show the new mode.
        if self.live_view.is_asking() {
            self.prints_over_question = true;
            self.state.ui.done(permissions::mode_notice(mode));
        }
    }

    async fn handle_key(&mut self, key: KeyEvent) -> Result<()> {
        self.prints_over_question = true;
        self.typing_until = Some(Instant::now() + TYPE_AHEAD);
        let user_commands = || self.state.conversation.runtime().user_commands(&self.state.agent);
        match self.key_sequence.press(key, user_commands) {
            // No binding can take Ctrl-C.
            _ if is_control(&key, 'c') => self.interrupt(),
            Pressed::Waiting => {}
            Pressed::Command(name) => self.queue.push(format!("/{name}")),
            Pressed::Unbound => self.handle_unbound_key(key).await?,
        }
        Ok(())
    }

    async fn handle_unbound_key(&mut self, key: KeyEvent) -> Result<()> {
        if key.code == KeyCode::Esc {
            if !self.composer.dismiss() {
                self.cancel_job();
            }
        } else if is_control(&key, 'd') && self.composer.editor.text().is_empty() {
            self.request_exit(0);
        } else if is_control(&key, 'l') {
            self.live_view.screen.clear_screen();
        } else if is_control(&key, 'o') {
            self.show_tool_call(None);
        } else if is_control(&key, 'g') {
            self.edit_externally().await?;
        } else if is_control(&key, 'v') {
            self.paste_from_clipboard().await;
        } else if key.code == KeyCode::BackTab && !self.composer.has_popup() {
            self.next_mode();
        } else if self.is_queue_key(&key) {
            let line = self.composer.clear();
            self.send_line(line, Timing::AfterTheTurn).await;
        } else if self.is_dequeue_key(&key)
            && let Some(line) = self.queue.take_latest()
        {
            self.prepend_to_input(&line);
        } else {
            let completer = |text: &str, trigger| complete(text, &self.state, &self.files, trigger);
            if let Some(line) = self.composer.handle_key(key, &completer) {
                self.send_line(line, Timing::Now).await;
            }
        }
        Ok(())
    }

    fn is_queue_key(&self, key: &KeyEvent) -> bool {
        let has_text = !self.composer.editor.text().trim().is_empty();
        key.code == KeyCode::Tab && self.job.is_some() && has_text && !self.composer.has_popup()
    }

    fn is_dequeue_key(&self, key: &KeyEvent) -> bool {
        key.code == KeyCode::Up
            && (key.modifiers == KeyModifiers::ALT || !self.composer.has_draft())
    }

    pub(super) fn refresh_file_menu(&mut self) {
        let completer = |text: &str, trigger| complete(text, &self.state, &self.files, trigger);
        self.composer.refresh_file_menu(&completer);
    }

    async fn edit_externally(&mut self) -> Result<()> {
        let draft = self.composer.editor.expanded();
        if let Some(edited) = self.lend_terminal(external_programs::edit(&draft)).await? {
            self.composer.clear();
            self.composer.editor.set(&edited);
        }
        Ok(())
    }

    async fn edit_answer_externally(&mut self) -> Result<()> {
        if let Some(draft) = self.live_view.question().and_then(Dialog::multiline_draft)
            && let Some(edited) = self.lend_terminal(external_programs::edit(&draft)).await?
        {
            self.live_view.set_draft(&edited);
        }
        Ok(())
    }

    async fn suspend(&mut self) -> Result<()> {
        self.lend_terminal(async { Ok(crate::os::signals::suspend()?) }).await.map(drop)
    }
}
