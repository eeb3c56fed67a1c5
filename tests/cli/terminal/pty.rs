//! `fa` on a pseudo-terminal, with an emulator to read its screen from.

use std::io::{Read, Write};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use portable_pty::{Child, CommandBuilder, MasterPty, PtySize, native_pty_system};
use rustix::process::{Pid, Signal, kill_process};

use crate::support::{Project, wait_until};

const COLUMNS: u16 = 100;
/// Enough that nothing scrolls away.
const ROWS: u16 = 120;

pub struct Terminal {
    child: Box<dyn Child + Send + Sync>,
    master: Box<dyn MasterPty + Send>,
    keyboard: Box<dyn Write + Send>,
    /// The emulator, and every byte that it was sent.
    output: Arc<Mutex<(vt100::Parser, Vec<u8>)>>,
    reader: JoinHandle<()>,
    first_modes: String,
}

impl Terminal {
    pub fn open(project: &Project, arguments: &[&str]) -> Self {
        Self::start(project, &[&[env!("CARGO_BIN_EXE_fa")], arguments].concat())
    }

    /// Under a shell with job control, which says `stopped` after a Ctrl-Z and goes on at an Enter.
    pub fn open_as_job(project: &Project, arguments: &[&str]) -> Self {
        let script = r#""$0" "$@"; echo stopped; read -r _; fg"#;
        Self::start(
            project,
            &[&["/bin/sh", "-mc", script, env!("CARGO_BIN_EXE_fa")], arguments].concat(),
        )
    }

    fn start(project: &Project, words: &[&str]) -> Self {
        let size = PtySize { rows: ROWS, cols: COLUMNS, ..PtySize::default() };
        let pair = native_pty_system().openpty(size).unwrap();
        let first_modes = modes(&*pair.master);
        let mut command = CommandBuilder::new(words[0]);
        command.args(&words[1..]);
        command.cwd(&project.workspace);
        command.env_clear();
        command.env("TERM", "xterm-256color");
        command.env("SHELL", "/bin/sh");
        project.variables.iter().for_each(|(name, value)| command.env(name, value));
        let child = pair.slave.spawn_command(command).unwrap();

        let parser = vt100::Parser::new(ROWS.try_into().unwrap(), COLUMNS.try_into().unwrap(), 0);
        let output = Arc::new(Mutex::new((parser, Vec::new())));
        let (mut source, sink) = (pair.master.try_clone_reader().unwrap(), output.clone());
        let reader = std::thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Ok(length @ 1..) = source.read(&mut buffer) {
                let (parser, bytes) = &mut *sink.lock().unwrap();
                parser.process(&buffer[..length]);
                bytes.extend(&buffer[..length]);
            }
        });
        let keyboard = pair.master.take_writer().unwrap();
        Self { child, master: pair.master, keyboard, output, reader, first_modes }
    }

    pub fn screen(&self) -> String {
        self.output.lock().unwrap().0.screen().contents()
    }

    /// All that `fa` has written, escape sequences included.
    pub fn raw(&self) -> String {
        String::from_utf8_lossy(&self.output.lock().unwrap().1).into()
    }

    #[track_caller]
    pub fn sees(&mut self, text: &str) -> &mut Self {
        wait_until(&format!("{text:?} is on the screen"), || self.screen().contains(text));
        self
    }

    /// Text that follows hard on an Enter counts as pasted, so wait to see each Enter's effect.
    pub fn press(&mut self, keys: &str) -> &mut Self {
        self.keyboard.write_all(keys.as_bytes()).unwrap();
        self
    }

    pub fn enter(&mut self, line: &str) -> &mut Self {
        self.press(&format!("{line}\r"))
    }

    pub fn resize(&mut self, columns: u16) -> &mut Self {
        let mut output = self.output.lock().unwrap();
        output.0.screen_mut().set_size(ROWS.try_into().unwrap(), columns.try_into().unwrap());
        self.master.resize(PtySize { rows: ROWS, cols: columns, ..PtySize::default() }).unwrap();
        drop(output);
        self
    }

    pub fn signal(&mut self, signal: Signal) -> &mut Self {
        let id = self.child.process_id().unwrap().try_into().unwrap();
        kill_process(Pid::from_raw(id).unwrap(), signal).unwrap();
        self
    }

    /// Requires this exit code, and that the terminal is left as it was found.
    #[track_caller]
    pub fn ends(&mut self, code: u32) -> &mut Self {
        wait_until("fa has ended", || self.child.try_wait().unwrap().is_some());
        wait_until("its output has ended", || self.reader.is_finished());
        assert_eq!(self.child.wait().unwrap().exit_code(), code);
        self.is_as_it_was_found()
    }

    #[track_caller]
    pub fn is_as_it_was_found(&mut self) -> &mut Self {
        assert_eq!(modes(&*self.master), self.first_modes);
        let screen = self.output.lock().unwrap().0.screen().clone();
        assert!(!screen.hide_cursor() && !screen.bracketed_paste() && !screen.alternate_screen());
        self
    }
}

fn modes(master: &dyn MasterPty) -> String {
    let modes = master.get_termios().unwrap();
    format!("{:?}", (modes.input_flags, modes.output_flags, modes.local_flags))
}

impl Drop for Terminal {
    fn drop(&mut self) {
        if std::thread::panicking() {
            writeln!(std::io::stderr(), "The screen was:\n{}", self.screen()).ok();
        }
        if let Ok(None) = self.child.try_wait() {
            self.child.kill().ok();
            self.child.wait().ok();
        }
    }
}
