//! Tells a person who is looking elsewhere what fa is doing: by the window's title, and by a bell
//! or a desktop notification when a question waits or a long turn ends.

use std::time::{Duration, Instant};

use super::App;
use crate::environment::paths::variable;
use crate::text::{excerpt, printable};
use crate::tui::keyboard::Keyboard;

/// The end of a job sends a notification only if the person has pressed no key for this long.
pub const UNATTENDED_AFTER: Duration = Duration::from_secs(10);

impl App {
    pub(super) fn update_title(&mut self) {
        let Some(Keyboard::Raw(keyboard)) = &mut self.keyboard else { return };
        let activity = if self.live_view.is_asking() {
            "waiting for you · "
        } else if self.live_view.has_activity() {
            "working · "
        } else {
            ""
        };
        let folder = self.state.environment().paths.workspace.file_name().unwrap_or_default();
        keyboard.set_title(&format!("{activity}fa · {}", folder.to_string_lossy()));
    }

    pub(super) fn note_interaction(&mut self) {
        if let Some(job) = &mut self.job {
            job.last_interaction = Instant::now();
        }
    }

    /// Does nothing if the terminal has said that its window has the focus.
    pub(super) fn notify(&mut self, text: &str) {
        let Some(Keyboard::Raw(keyboard)) = &self.keyboard else { return };
        if keyboard.is_known_to_have_focus() {
            return;
        }
        if shows_notifications() {
            let text = excerpt(&printable(text), 100);
            self.live_view.screen.write(&format!("\x1b]9;fa: {text}\x1b\\"));
        } else {
            self.live_view.screen.write("\x07");
        }
    }
}

/// Whether the terminal turns OSC 9 into a desktop notification. tmux passes on only the bell.
fn shows_notifications() -> bool {
    let program = variable("TERM_PROGRAM").unwrap_or_default();
    let is_known = ["iTerm.app", "WezTerm", "ghostty"].contains(&program.as_str())
        || variable("TERM").as_deref() == Some("xterm-kitty");
    is_known && variable("TMUX").is_none()
}
