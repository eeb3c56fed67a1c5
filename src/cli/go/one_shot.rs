//! One run from a script: the answer on stdout, and everything else on stderr.

use std::io::{IsTerminal, stderr, stdout};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result};
use serde_json::json;

use super::flags::{Format, Go};
use super::result::{ComparisonResult, RunResult, Source, text_of};
use super::resume::{self, FailedRun};
use super::setup::RunKind;
use crate::Locked;
use crate::cli::cache;
use crate::cli::common::Common;
use crate::cli::console::Console;
use crate::cli::export;
use crate::commands::compare::{self, ModelAnswer};
use crate::environment::{Diagnostic, paths};
use crate::message::{history_json, prompt_file};
use crate::os::replace::replace_file;
use crate::runtime::{Conversation, Event, Observer, Outcome, RunControl, Settings, Task};
use crate::session::waiting_notice;
use crate::tui::{self, ProgressMode, TerminalCapabilities, UiHandle};

/// What a one-shot run does.
pub enum Action {
    /// Answers a new message.
    Send(Task),
    /// The same in a named session, unless it has begun that run already.
    SendOnce(Task),
    /// Finishes the session's last run.
    Resume,
    /// Runs this agent of the last run again.
    Redo(String),
    /// Runs the recorded session against today's cards.
    Replay,
}

pub struct OneShot<'a> {
    pub flags: &'a Go,
    pub common: &'a Common,
    pub console: Console,
    /// Several for a comparison.
    pub conversations: Vec<Conversation>,
    pub agent: String,
    pub control: RunControl,
}

/// The pages that the providers' web searches cited: each URL, with its title.
type Sources = Arc<Mutex<indexmap::IndexMap<String, String>>>;

impl OneShot<'_> {
    /// Returns the exit code.
    pub async fn run(mut self, action: Action) -> Result<u8> {
        crate::cli::common::cancel_on_signals(&self.control)?;
        let sources = Sources::default();
        let answers = if stderr().is_terminal() {
            // The live area cannot share a terminal with a stream of lines.
            let streams_lines = self.common.verbose
                || (self.flags.output_format == Format::Jsonl && stdout().is_terminal());
            let shows_progress = !self.common.quiet
                && !streams_lines
                && self.conversations[0].environment().config.display.progress;
            let mode = ProgressMode::shown_if(shows_progress);
            tui::run_with_progress(self.console.stderr, mode, async |ui| {
                self.perform(action, Some(ui), &sources).await
            })
            .await
        } else {
            self.perform(action, None, &sources).await
        };
        // JSON waits for the warnings of the shutdown, so that it has them all. Text need not.
        if self.flags.output_format == Format::Text {
            let reported = self.report(&answers, &sources);
            self.shut_down().await;
            reported?;
        } else {
            self.shut_down().await;
            self.report(&answers, &sources)?;
        }
        match answers.iter().find_map(|answer| answer.outcome.answer.as_ref().err()) {
            Some(failure) => Ok(failure.kind.exit_code()),
            None => Ok(0),
        }
    }

    async fn shut_down(&self) {
        self.console.warn_all(self.conversations[0].runtime().shut_down().await);
    }

    async fn perform(
        &mut self,
        action: Action,
        ui: Option<UiHandle>,
        sources: &Sources,
    ) -> Vec<ModelAnswer> {
        let console = self.console;
        let attended = if console.is_attended() { ui.clone() } else { None };
        let mut observers = Vec::new();
        for lane in 0..self.conversations.len() {
            let screen = ui.as_ref().map(|ui| ui.progress_observer(lane));
            observers.push(self.observer(screen, sources.clone()));
        }
        for (conversation, observer) in self.conversations.iter_mut().zip(observers) {
            conversation.expect_one_message();
            conversation.set_observer(Some(observer));
            conversation.set_human(attended.clone().map(|ui| Arc::new(ui) as _));
        }
        let conversation = &self.conversations[0];
        let control = &self.control;
        match attended {
            Some(ui) => conversation.runtime().servers().allow_logins(ui.login_notice()),
            // With nobody there, an OAuth login is tried only if `BROWSER` says what is to open it.
            None if paths::variable("BROWSER").is_some() => conversation
                .runtime()
                .servers()
                .allow_logins(crate::cli::auth::login_notice(console)),
            None => {}
        }
        let outcome = match action {
            Action::Send(task) => {
                return compare::ask_each(&self.conversations, &self.agent, &task, control).await;
            }
            Action::SendOnce(task) => conversation.send_once(&self.agent, task, control).await,
            Action::Resume => conversation.resume(control).await,
            Action::Redo(agent) => conversation.redo(&agent, control).await,
            Action::Replay => {
                let Ok(card) = conversation.environment().cards.get(&self.agent) else {
                    return Vec::new();
                };
                let with_flags = |saved: Settings| {
                    let setup = &self.flags.setup;
                    setup.settings(saved.clone(), &card, RunKind::Continued).unwrap_or(saved)
                };
                conversation.replay(with_flags, control).await
            }
        };
        vec![ModelAnswer { model: String::new(), outcome, elapsed_ms: 0 }]
    }

    /// Sends each event to stdout, the log and `screen`, as far as the flags ask for that.
    fn observer(&self, screen: Option<Observer>, sources: Sources) -> Observer {
        let console = self.console;
        let verbose = self.common.verbose;
        let prints_events = self.flags.output_format == Format::Jsonl;
        Arc::new(move |event| {
            if prints_events && !matches!(event, Event::FileDrafted { .. }) {
                console.line(json!(event)).ok();
            }
            if let (Event::Warning { text }, Some(_)) = (&event, &screen) {
                console.record_warning(text);
            }
            if verbose {
                console.log(&event);
            }
            match (event, &screen) {
                (Event::Source { title, url, .. }, _) => {
                    sources.locked().insert(url, title);
                }
                (event, Some(screen)) => screen(event),
                (Event::Warning { text }, None) => console.warn(text),
                _ => {}
            }
        })
    }

    fn report(&self, answers: &[ModelAnswer], sources: &Sources) -> Result<()> {
        let sources = sources.locked();
        let sources: Vec<_> = sources.iter().map(|(url, title)| Source { title, url }).collect();
        match self.flags.output_format {
            Format::Text => {
                self.print_text(answers)?;
                for Source { title, url } in sources {
                    self.console.note(&format!("source: {title} {url}"));
                }
                cache::report_savings(self.conversations[0].runtime(), self.common, self.console);
            }
            Format::Json | Format::Jsonl => self.print_json(answers, sources)?,
        }
        for (answer, conversation) in answers.iter().zip(&self.conversations) {
            self.explain_failure(&answer.outcome, conversation);
        }
        self.write_results()?;
        self.write_trajectory()
    }

    fn write_trajectory(&self) -> Result<()> {
        let Some(file) = &self.flags.trajectory_output else { return Ok(()) };
        let session = self.conversations[0].session();
        if session.history(&self.agent).messages().is_empty() {
            let file = file.display();
            self.console.warn(format!("`{}` has no history, so {file} is not written", self.agent));
            return Ok(());
        }
        export::write(session, &self.agent, export::Format::Atif, file, self.console)
    }

    fn print_text(&self, answers: &[ModelAnswer]) -> Result<()> {
        let console = self.console;
        if let [only] = answers {
            return match text_of(&only.outcome) {
                Some(text) => console.line(text),
                None => Ok(()),
            };
        }
        if console.stdout != TerminalCapabilities::Plain {
            return console.styled(&tui::comparison_lines(answers, tui::columns()));
        }
        let mut sections = Vec::new();
        for answer in answers {
            if let Some(text) = text_of(&answer.outcome) {
                sections.push(format!("## {}\n\n{}\n", answer.model, text.trim_end()));
            }
        }
        console.line(sections.join("\n"))
    }

    fn print_json(&self, answers: &[ModelAnswer], sources: Vec<Source>) -> Result<()> {
        if let [only] = answers {
            let mut result = RunResult::new(&only.outcome, &self.conversations[0]);
            result.sources = sources;
            return self.console.json_line(&result);
        }
        let mut results = Vec::new();
        for (answer, conversation) in answers.iter().zip(&self.conversations) {
            let mut result = RunResult::new(&answer.outcome, conversation);
            result.model = Some(&answer.model);
            results.push(result);
        }
        self.console.json_line(&ComparisonResult::new(results))
    }

    fn explain_failure(&self, outcome: &Outcome, conversation: &Conversation) {
        let Err(failure) = &outcome.answer else { return };
        if !outcome.waiting.is_empty() {
            let resume = resume::command_for_reply(self.flags, self.common, conversation);
            let mut questions = outcome.waiting.clone();
            // A person at the terminal has just read the input and deferred it, so it is left out.
            if let [only] = &mut questions[..]
                && self.console.is_attended()
            {
                only.question.input.clear();
            }
            return self.console.note(&waiting_notice(&questions, resume.as_deref()));
        }
        let card = conversation.environment().cards.get(&self.agent);
        let advice = card.ok().and_then(|card| {
            let Self { flags, common, .. } = *self;
            FailedRun { flags, common, conversation, card: &card, outcome }.advice(self.console)
        });
        match advice {
            Some(advice) => {
                self.console.diagnostics(&Diagnostic::new(&failure.message).help(advice).into());
            }
            None => self.console.diagnostics(&failure.diagnostics()),
        }
    }

    /// Writes the file of `--results`.
    fn write_results(&self) -> Result<()> {
        let Some(path) = &self.flags.results else { return Ok(()) };
        let conversation = &self.conversations[0];
        let history = conversation.session().history(&self.agent);
        if history.messages().is_empty() {
            let file = path.display();
            self.console.warn(format!("`{}` has no history, so {file} is not written", self.agent));
            return Ok(());
        }
        let messages = history.messages().iter().map(|message| &**message);
        let text = if paths::has_extension(path, &["txt", "md"]) {
            prompt_file::render(messages)
        } else {
            history_json::render(messages)
        };
        let write = || {
            if let Some(folder) = path.parent() {
                std::fs::create_dir_all(folder)?;
            }
            replace_file(path, conversation.session().secrets().mask(&text).as_bytes())
        };
        write().with_context(|| {
            format!("cannot write {}; `fa session export` gives the same history", path.display())
        })
    }
}
