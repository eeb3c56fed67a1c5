//! Writes to stdout and stderr. A closed pipe is not an error, and control characters are escaped
//! before they reach a terminal.

use std::io::{self, ErrorKind, IsTerminal, Write};
use std::sync::{Arc, Mutex};

use anyhow::Result;
use indexmap::IndexSet;

use crate::Locked;
use crate::environment::{Diagnostic, Diagnostics, Environment};
use crate::runtime::{Event, Failure, FailureKind, Observer};
use crate::text::{excerpt, printable};
use crate::tui::text::Line;
use crate::tui::{self, TerminalCapabilities, UiHandle};

/// How many warnings JSON output repeats. A batch may warn of a million rows; stderr has them all.
const MAX_RECORDED_WARNINGS: usize = 200;

/// The process's output streams, with what each can show.
#[derive(Clone, Copy)]
pub struct Console {
    pub stdout: TerminalCapabilities,
    pub stderr: TerminalCapabilities,
    /// The warnings so far, if the command's JSON output repeats them.
    recorded_warnings: Option<&'static Mutex<IndexSet<String>>>,
}

impl Console {
    pub fn new(no_color: bool) -> Self {
        Self {
            stdout: TerminalCapabilities::detect(io::stdout().is_terminal(), no_color),
            stderr: TerminalCapabilities::detect(io::stderr().is_terminal(), no_color),
            recorded_warnings: None,
        }
    }

    /// A console that also remembers its warnings, until the process ends.
    pub fn recording_warnings(self) -> Self {
        Self { recorded_warnings: Some(Box::leak(Box::default())), ..self }
    }

    /// Remembers a warning that is shown some other way.
    pub fn record_warning(self, warning: &str) {
        let Some(recorded) = self.recorded_warnings else { return };
        let mut recorded = recorded.locked();
        if recorded.len() < MAX_RECORDED_WARNINGS {
            recorded.insert(warning.into());
        } else if !recorded.contains(warning) {
            recorded.insert("there are more warnings on stderr".into());
        }
    }

    /// Gives a JSON object the field `warnings`, if there were any.
    pub fn add_warnings_to(self, object: &mut serde_json::Value) {
        let Some(recorded) = self.recorded_warnings else { return };
        let recorded = recorded.locked();
        if !recorded.is_empty() {
            object["warnings"] = recorded.iter().map(String::as_str).collect();
        }
    }

    /// Prints `object` as one line of JSON, with the warnings so far.
    pub fn json_line(self, object: &impl serde::Serialize) -> Result<()> {
        let mut json = serde_json::to_value(object)?;
        self.add_warnings_to(&mut json);
        self.line(json)
    }

    /// For many runs under one progress line: shows their warnings, and with `-v` their steps.
    pub fn observer(self, ui: &UiHandle, common: &super::common::Common) -> Observer {
        let screen = ui.warning_observer();
        let verbose = common.verbose;
        Arc::new(move |event| {
            match &event {
                Event::Warning { text } => self.record_warning(text),
                step if verbose => self.log(step),
                _ => {}
            }
            screen(event);
        })
    }

    /// Whether fa is interactive: stdin and stderr are terminals, so a person can be asked.
    pub fn is_attended(self) -> bool {
        io::stdin().is_terminal() && io::stderr().is_terminal()
    }

    /// Writes to stdout. A pipe or a file gets the text exactly.
    pub fn out(self, text: &str) -> Result<()> {
        if io::stdout().is_terminal() { write_out(&printable(text)) } else { write_out(text) }
    }

    /// Writes to stdout, and ends the line if the text does not.
    pub fn line(self, text: impl std::fmt::Display) -> Result<()> {
        let mut text = text.to_string();
        if !text.ends_with('\n') {
            text.push('\n');
        }
        self.out(&text)
    }

    pub fn styled(self, lines: &[Line]) -> Result<()> {
        let mut text = String::new();
        for line in lines {
            text += tui::encode(line, self.stdout).trim_end();
            text.push('\n');
        }
        write_out(&text)
    }

    /// Away from a terminal nothing is wrapped, so that each row of a table is one line.
    pub fn markdown(self, text: &str) -> Result<()> {
        let width = if io::stdout().is_terminal() { tui::columns() } else { 2000 };
        self.styled(&tui::render_markdown(text, width))
    }

    /// Writes a line to stderr.
    pub fn note(self, text: &str) {
        writeln!(io::stderr(), "{}", printable(text)).ok();
    }

    /// For `-v`.
    pub fn log(self, event: &Event) {
        if let Some(line) = log_line(event) {
            self.note(&line);
        }
    }

    pub fn warn(self, text: impl Into<String>) {
        self.diagnostics(&Diagnostic::new(text).into_warning().into());
    }

    pub fn warn_all(self, warnings: impl IntoIterator<Item = impl Into<String>>) {
        for warning in warnings {
            self.warn(warning);
        }
    }

    pub fn diagnostics(self, diagnostics: &Diagnostics) {
        if self.recorded_warnings.is_some() {
            let plain = diagnostics.rendered(false);
            for warning in plain.iter().filter_map(|text| text.strip_prefix("warning: ")) {
                self.record_warning(warning);
            }
        }
        for text in diagnostics.rendered(self.stderr == TerminalCapabilities::Color) {
            writeln!(io::stderr(), "{text}").ok();
        }
    }

    /// A broken card that the run does not reach is only a warning.
    pub fn warnings_of(self, environment: &Environment) {
        let unreached = environment
            .cards
            .mistakes()
            .filter(|mistake| !mistake.is_deferred())
            .cloned()
            .map(Diagnostic::into_warning);
        self.diagnostics(&Diagnostics(
            environment.warnings.iter().cloned().chain(unreached).collect(),
        ));
    }

    pub fn error(self, error: &anyhow::Error) {
        self.diagnostics(&crate::commands::diagnostics_of(error));
    }
}

fn write_out(text: &str) -> Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(Failure::new(FailureKind::Workflow, format!("cannot write to stdout: {error}"))
                .into())
        }
        _ => Ok(()),
    }
}

fn log_line(event: &Event) -> Option<String> {
    Some(match event {
        Event::StepStarted { step, agent, kind, .. } => {
            format!("[{step}] {agent} ({kind}) started")
        }
        Event::StepFinished { step, agent, status, elapsed_ms, .. } => {
            format!("[{step}] {agent}: {status} in {elapsed_ms} ms")
        }
        Event::ModelFinished { step, model, usage, elapsed_ms, reused, cached, .. } => {
            format!(
                "[{step}] {model}: {} in, {} out, {elapsed_ms} ms{}{}",
                usage.input_tokens,
                usage.output_tokens,
                if *reused { " (reused)" } else { "" },
                if *cached { " (cached)" } else { "" }
            )
        }
        Event::Retry { step, reason, wait_ms } => {
            format!("[{step}] retrying in {wait_ms} ms: {reason}")
        }
        Event::ToolFinished { step, name, text, elapsed_ms, .. } => {
            format!("[{step}] {name}: {elapsed_ms} ms: {}", excerpt(text, 100))
        }
        Event::StepSkipped { step, agent } => format!("[{step}] {agent}: skipped"),
        Event::Note { step, agent, text } => format!("[{step}] {agent} {text}"),
        _ => return None,
    })
}
