//! Shows one piece of work on stderr, and puts its questions to the person. There is no prompt.

use super::dialog::Dialog;
use super::external_programs;
use super::handle::UiHandle;
use super::keyboard::{Input, Keyboard, discard_type_ahead, is_control};
use super::live_view::{LiveView, sleep_until};
use super::output::Output;
use super::screen::{LiveArea, TerminalCapabilities};
use crate::environment::config::Display;
use crate::os::signals::{Kind, listen, suspend};

/// Whether the step tree and the spinner are drawn. Messages and questions always are.
#[derive(Clone, Copy, PartialEq)]
pub enum ProgressMode {
    Shown,
    Hidden,
}

impl ProgressMode {
    pub fn shown_if(condition: bool) -> Self {
        if condition { Self::Shown } else { Self::Hidden }
    }
}

/// Runs `work`, drawing what it sends to its [`UiHandle`].
pub async fn run_with_progress<T>(
    capabilities: TerminalCapabilities,
    mode: ProgressMode,
    work: impl AsyncFnOnce(UiHandle) -> T,
) -> T {
    let (ui, mut messages) = UiHandle::new();
    let mut live_view = LiveView::new(
        capabilities,
        Display {
            chat: false,
            tools: false,
            truncate_tools: true,
            streaming: false,
            progress: mode == ProgressMode::Shown,
        },
    );
    let mut work = std::pin::pin!(work(ui.clone()));
    // The terminal is taken only for a question, so that Ctrl-C and type-ahead work as usual.
    let mut keyboard = None;
    let mut terminate = None;
    let result = loop {
        let has_opened = live_view.advance_questions();
        if has_opened && live_view.question().is_some_and(|dialog| dialog.is_consent) {
            discard_type_ahead();
        }
        match (live_view.is_asking(), &keyboard) {
            (true, None) => {
                terminate = terminate.or_else(|| listen(Kind::Terminate).ok());
                match Keyboard::open(capabilities) {
                    Ok(opened) => keyboard = Some(opened),
                    Err(error) => {
                        ui.info(format!("The question is cancelled: no keyboard ({error})."));
                        live_view.answer(Input::Closed);
                        continue;
                    }
                }
            }
            (false, Some(_)) => keyboard = None,
            _ => {}
        }
        let deadline = live_view.question().and_then(Dialog::shortcut_deadline);
        let typed = async {
            match &mut keyboard {
                Some(keyboard) => keyboard.next_before(deadline).await,
                None => Input::Closed,
            }
        };
        let terminated = async { terminate.as_mut()?.recv().await };
        tokio::select! {
            biased;
            () = sleep_until(live_view.next_frame()) => live_view.draw(|_| LiveArea::default()),
            message = messages.recv() => drop(live_view.receive(message)),
            input = typed, if live_view.is_asking() => match input {
                Input::Key(key) if is_control(&key, 'z') => {
                    if deadline.is_some() {
                        live_view.set_draft("");
                    }
                    live_view.flush();
                    keyboard = None;
                    suspend().ok();
                }
                Input::Key(key) if is_control(&key, 'g') => {
                    if let Some(draft) = live_view.question().and_then(Dialog::multiline_draft) {
                        live_view.flush();
                        keyboard = None;
                        match external_programs::edit(&draft).await {
                            Ok(edited) => live_view.set_draft(&edited),
                            Err(error) => ui.warn(error.to_string()),
                        }
                    }
                }
                input => live_view.answer(input),
            },
            result = &mut work => break result,
            // A run handles SIGTERM itself. Before one starts, only the terminal needs restoring.
            Some(()) = terminated, if live_view.tree.is_empty() && live_view.is_asking() => {
                live_view.flush();
                drop(keyboard);
                std::process::exit(143);
            }
        }
    };
    while let Some(message) = messages.try_recv() {
        live_view.receive(message);
    }
    live_view.advance_questions();
    live_view.output.push([Output::Gap]);
    live_view.flush();
    result
}
