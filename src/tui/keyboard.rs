//! What the person types, and the terminal modes that reading it needs.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::Once;
use std::time::{Duration, Instant};

use crossterm::event::{Event, EventStream, KeyCode, KeyEvent, KeyEventKind, KeyModifiers};
use crossterm::terminal::{disable_raw_mode, enable_raw_mode, is_raw_mode_enabled};
use futures::StreamExt;
use tokio::task::JoinHandle;

use super::screen::TerminalCapabilities;
use crate::text::{excerpt, printable};

/// Keys that come closer together than this were not typed by hand.
const BURST_GAP: Duration = Duration::from_millis(12);

/// Asks for bracketed paste, for reports of focus, and for the kitty protocol's unambiguous keys,
/// which tell Shift-Enter from Enter. A terminal ignores a mode that it lacks, so none is probed.
const SET_MODES: &[u8] = b"\x1b[?2004h\x1b[?1004h\x1b[>1u";
/// Undoes those, ends any synchronized update, and shows the cursor.
const RESET_MODES: &[u8] = b"\x1b[<u\x1b[?1004l\x1b[?2004l\x1b[?2026l\x1b[?25h";
const SAVE_TITLE: &[u8] = b"\x1b[22;2t";
/// The title is cleared first, for a terminal that cannot save one.
const RESTORE_TITLE: &[u8] = b"\x1b]2;\x1b\\\x1b[23;2t";

/// One thing that the terminal reports.
#[derive(Debug, PartialEq)]
pub enum Input {
    Key(KeyEvent),
    Paste(String),
    /// A whole line, from a terminal that cannot do more.
    Line(String),
    /// Nothing was typed before the deadline.
    Pause,
    Resize,
    Closed,
}

/// Reads key by key in raw mode, or line by line on a plain terminal.
pub enum Keyboard {
    Raw(RawKeyboard),
    /// The line that is being read, if one is.
    Lines(Option<JoinHandle<Input>>),
}

pub struct RawKeyboard {
    /// Dropping the stream is what stops its thread from reading.
    events: EventStream,
    /// An Enter or a Tab and the keys right behind it, which may turn out to be a paste.
    burst: Vec<Event>,
    ready: VecDeque<Input>,
    /// False until the terminal reports a change of focus, which not all do.
    has_focus: bool,
    /// The window's title, once fa has set it.
    title: Option<String>,
}

/// Whether fa has changed the terminal's modes, and so will put them back whatever happens.
pub fn is_raw_mode() -> bool {
    is_raw_mode_enabled().unwrap_or(false)
}

fn enter_raw_mode() -> io::Result<()> {
    enable_raw_mode()?;
    io::stderr().write_all(SET_MODES)
}

/// For SIGCONT: a shell sets its own modes when a job is stopped from outside, and does not put
/// the job's back.
pub fn reenter_raw_mode() {
    if is_raw_mode() {
        // The keyboard's mode is a stack, so it must be left before it is entered again.
        restore_terminal();
        enter_raw_mode().ok();
    }
}

/// Forgets what was typed and has not been read yet.
pub fn discard_type_ahead() {
    // It fails only where there is no terminal, and so nothing typed.
    rustix::termios::tcflush(io::stdin(), rustix::termios::QueueSelector::IFlush).ok();
}

/// Safe to call at any time, and more than once.
pub fn restore_terminal() {
    if is_raw_mode() {
        disable_raw_mode().ok();
        io::stderr().write_all(RESET_MODES).ok();
    }
}

impl Drop for RawKeyboard {
    fn drop(&mut self) {
        if self.title.is_some() {
            io::stderr().write_all(RESTORE_TITLE).ok();
        }
        restore_terminal();
    }
}

impl Keyboard {
    pub fn open(capabilities: TerminalCapabilities) -> io::Result<Self> {
        if capabilities == TerminalCapabilities::Plain {
            return Ok(Self::Lines(None));
        }
        static RESTORE_ON_PANIC: Once = Once::new();
        RESTORE_ON_PANIC.call_once(|| {
            let report = std::panic::take_hook();
            std::panic::set_hook(Box::new(move |panic| {
                restore_terminal();
                report(panic);
            }));
        });
        let keyboard = RawKeyboard {
            events: EventStream::new(),
            burst: Vec::new(),
            ready: VecDeque::new(),
            has_focus: false,
            title: None,
        };
        enter_raw_mode()?;
        Ok(Self::Raw(keyboard))
    }

    /// Nothing is lost if this is dropped before it is done.
    pub async fn next(&mut self) -> Input {
        match self {
            Self::Raw(keyboard) => keyboard.next().await,
            Self::Lines(reading) => {
                let input =
                    reading.get_or_insert_with(|| tokio::task::spawn_blocking(read_line)).await;
                *reading = None;
                input.unwrap_or(Input::Closed)
            }
        }
    }

    /// The same, or [`Input::Pause`] at the deadline. A key that is already waiting goes first.
    pub async fn next_before(&mut self, deadline: Option<Instant>) -> Input {
        let Some(deadline) = deadline else { return self.next().await };
        tokio::time::timeout_at(deadline.into(), self.next()).await.unwrap_or(Input::Pause)
    }
}

fn read_line() -> Input {
    match io::stdin().lines().next() {
        Some(Ok(line)) => Input::Line(line),
        Some(Err(_)) | None => Input::Closed,
    }
}

impl RawKeyboard {
    pub fn is_known_to_have_focus(&self) -> bool {
        self.has_focus
    }

    /// Sets the window's title, until the terminal is given back.
    pub fn set_title(&mut self, title: &str) {
        if self.title.as_deref() == Some(title) {
            return;
        }
        let mut stderr = io::stderr();
        if self.title.replace(title.into()).is_none() {
            stderr.write_all(SAVE_TITLE).ok();
        }
        let sequence = format!("\x1b]2;{}\x1b\\", excerpt(&printable(title), 100));
        stderr.write_all(sequence.as_bytes()).ok();
    }

    async fn next(&mut self) -> Input {
        loop {
            if let Some(input) = self.ready.pop_front() {
                return input;
            }
            // Without bracketed paste, only what follows an Enter shows whether it was typed.
            let next = if self.burst.is_empty() {
                self.events.next().await
            } else if let Ok(next) = tokio::time::timeout(BURST_GAP, self.events.next()).await {
                next
            } else {
                self.ready.extend(inputs_from_burst(std::mem::take(&mut self.burst)));
                continue;
            };
            let Some(Ok(event)) = next else { return Input::Closed };
            if let Event::FocusGained | Event::FocusLost = event {
                self.has_focus = event == Event::FocusGained;
                continue;
            }
            if matches!(&event, Event::Key(key) if key.kind == KeyEventKind::Release) {
                continue;
            }
            if !self.burst.is_empty() || matches!(as_pasted_char(&event), Some('\n' | '\t')) {
                self.burst.push(event);
            } else {
                self.ready.extend(input_from(event));
            }
        }
    }
}

/// The character that a key would be in pasted text.
fn as_pasted_char(event: &Event) -> Option<char> {
    let Event::Key(key) = event else { return None };
    match (key.code, key.modifiers - KeyModifiers::SHIFT) {
        (KeyCode::Char(letter), KeyModifiers::NONE) => Some(letter),
        (KeyCode::Enter, KeyModifiers::NONE) => Some('\n'),
        (KeyCode::Char('j'), KeyModifiers::CONTROL) => Some('\r'),
        (KeyCode::Tab, KeyModifiers::NONE) => Some('\t'),
        _ => None,
    }
}

/// `burst` begins with an Enter or a Tab. If text followed at once, it was all pasted.
fn inputs_from_burst(burst: Vec<Event>) -> Vec<Input> {
    let text: Option<String> = burst.iter().map(as_pasted_char).collect();
    if let Some(text) = text
        && !text.trim_matches(['\n', '\r', '\t']).is_empty()
    {
        return vec![Input::Paste(text.replace("\n\r", "\n").replace('\r', "\n"))];
    }
    burst.into_iter().filter_map(input_from).collect()
}

fn input_from(event: Event) -> Option<Input> {
    match event {
        // With unambiguous keys these arrive as themselves, and people still mean the usual by them.
        Event::Key(key) if is_control(&key, '[') => Some(Input::Key(KeyCode::Esc.into())),
        Event::Key(key) if is_control(&key, 'm') => Some(Input::Key(KeyCode::Enter.into())),
        Event::Key(key) if is_control(&key, 'i') => Some(Input::Key(KeyCode::Tab.into())),
        Event::Key(key) => Some(Input::Key(key)),
        Event::Paste(text) => Some(Input::Paste(text.replace("\r\n", "\n").replace('\r', "\n"))),
        Event::Resize(..) => Some(Input::Resize),
        _ => None,
    }
}

/// Whether `key` is Ctrl and this letter.
pub fn is_control(key: &KeyEvent, letter: char) -> bool {
    key.code == KeyCode::Char(letter) && key.modifiers.contains(KeyModifiers::CONTROL)
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use portable_pty::{CommandBuilder, PtySize, native_pty_system};

    use super::*;

    /// It runs itself again on a pseudo-terminal, and there it panics.
    #[test]
    fn a_panic_restores_the_terminal_before_it_is_reported() {
        const INNER: &str = "FA_TEST_ON_A_TERMINAL";
        if std::env::var_os(INNER).is_some() {
            // Forgotten, so that it is not unwinding that restores the terminal.
            std::mem::forget(Keyboard::open(TerminalCapabilities::Color).unwrap());
            panic!("on purpose");
        }
        let pair = native_pty_system().openpty(PtySize::default()).unwrap();
        let modes = || pair.master.get_termios().unwrap().local_flags;
        let before = modes();
        let mut command = CommandBuilder::new(std::env::current_exe().unwrap());
        command.args(["a_panic_restores_the_terminal", "--nocapture"]);
        command.env(INNER, "1");
        let mut child = pair.slave.spawn_command(command).unwrap();
        drop(pair.slave);
        let mut output = String::new();
        pair.master.try_clone_reader().unwrap().read_to_string(&mut output).unwrap();
        assert!(!child.wait().unwrap().success());
        assert_eq!(modes(), before);
        let (_, after) = output.split_once("\x1b[?2004l").expect(&output);
        assert!(after.contains("\x1b[?25h") && after.contains("on purpose\r\n"), "{after:?}");
    }
}
