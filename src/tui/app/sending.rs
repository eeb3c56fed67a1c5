//! What becomes of a line that is sent: it runs, steers the turn, or waits in the queue.

use anyhow::Result;
use futures::FutureExt;

use super::App;
use super::queue::UndeliveredLine;
use crate::commands::diagnostics_of;
use crate::commands::slash::{self, Caller, CommandId};
use crate::environment::card::{Card, Kind};
use crate::environment::fields::Problems;
use crate::message::{Message, Part, Role};
use crate::runtime::steering::Recipient;
use crate::tui::commands;
use crate::tui::handle::diagnostic_lines;
use crate::tui::message::PromptRequest;
use crate::tui::output::Output;
use crate::tui::submit::{Submission, compose, parse_for};

/// When a line that is sent during a turn should take effect.
#[derive(Clone, Copy, PartialEq)]
pub enum Timing {
    Now,
    AfterTheTurn,
}

impl App {
    pub(super) async fn send_line(&mut self, line: String, timing: Timing) {
        // A second Enter must not answer a question that was waiting behind the message.
        if !self.live_view.is_asking() {
            self.typing_until = None;
        }
        self.composer.history.add(&line, self.state.conversation.runtime().secrets());
        if let Err(error) = self.check_names(&line) {
            self.state.ui.diagnostics(&diagnostics_of(&error));
            return self.prepend_to_input(&line);
        }
        if self.job.is_none() || timing == Timing::AfterTheTurn {
            return self.queue.push(line);
        }
        match parse_for(&line, &self.state) {
            // When idle, `STOP` exits. During a job it only cancels.
            Submission::Command { name: "stop", arguments: "" } => self.cancel_job(),
            Submission::Command { name, .. }
                if commands::find_user_command(&self.state, name).is_some() =>
            {
                self.queue.push(line)
            }
            Submission::Command { name, arguments } => match slash::find(name, Caller::Terminal) {
                Some(command) if command.id == CommandId::Exit && arguments.is_empty() => {
                    self.request_exit(0)
                }
                Some(command) if can_run_during_turn(command.id, arguments) => {
                    self.echo(&line);
                    self.run_beside_job(name.into(), arguments.into(), line.clone());
                }
                _ => self.queue.push(line),
            },
            Submission::Message(text) => self.steer(&line, None, text).await,
            Submission::Switch { agent, message } if !message.is_empty() => {
                self.steer(&line, Some(agent), message).await
            }
            _ => self.queue.push(line),
        }
    }

    /// During a run, reports a misspelt agent or command now, not when its line leaves the queue.
    fn check_names(&self, line: &str) -> Result<()> {
        // A command that goes before the line may add what it names, and so may a change of agent.
        if !self.has_begun_run || self.queue.has_line_starting_with(&['/']) {
            return Ok(());
        }
        match parse_for(line, &self.state) {
            Submission::Switch { agent, .. } | Submission::Consult { agent, .. } => {
                self.state.environment().cards.get(agent)?;
            }
            Submission::Command { name, .. } if !self.queue.has_line_starting_with(&['@']) => {
                commands::check_name(&self.state, name)?;
            }
            _ => {}
        }
        Ok(())
    }

    /// Puts back in the input each `@member text` that the member never took. Run from the queue,
    /// it would switch to that member, and the lines behind it would go there too.
    pub(super) fn restore_undelivered_steering(&mut self) {
        let mut lines = Vec::new();
        for UndeliveredLine { agent, text } in self.queue.take_undelivered(&self.state.agent) {
            let warning = format!(
                "warning: your message came too late to steer `{agent}`, which did not run after \
                 it. It was not sent, and is back in the input"
            );
            // Printed here and now, so that it stands before the next line's echo.
            let warning = diagnostic_lines(&warning).into_iter().map(Output::from);
            self.print([Output::Gap].into_iter().chain(warning).collect());
            lines.push(text);
        }
        if !lines.is_empty() {
            self.prepend_to_input(&lines.join("\n"));
        }
    }

    /// Has `line` carried out after what is already waiting, as if it had been typed.
    pub fn queue_line(&mut self, line: String) {
        self.composer.history.add(&line, self.state.conversation.runtime().secrets());
        self.queue.push(line);
    }

    /// Whether a message with no `@name` would steer the running turn.
    pub(super) fn is_steerable(&self) -> bool {
        self.state.compared.is_empty() && self.state.card().is_ok_and(|card| is_agent(&card))
    }

    /// Posts `text` to the running turn, or queues its `line` if nobody in the turn could take it.
    async fn steer(&mut self, line: &str, agent: Option<&str>, text: &str) {
        let reachable = self.state.card().map(|card| card.reachable()).unwrap_or_default();
        let name = agent.unwrap_or(&self.state.agent);
        let card = reachable.iter().find(|card| card.name == name && is_agent(card));
        // Compared models must get the same conversation, and a download would hold up the screen.
        let can_steer = self.state.compared.is_empty() && !text.contains("^url:");
        let card = match card {
            Some(card) if can_steer => card,
            _ => return self.queue.push(line.into()),
        };
        let recipient = match agent {
            Some(name) => Recipient::Agent(name.into()),
            None => Recipient::Root,
        };
        match self.steering_message(card, text).await {
            Ok(message) => {
                let steering = self.state.conversation.steering();
                self.queue.push_steering(line.into(), steering, recipient, message);
                // A question hides the queue.
                if self.live_view.is_asking() {
                    self.state.ui.info("Your message waits until you have answered the question.");
                }
            }
            Err(error) => {
                self.state.ui.diagnostics(&diagnostics_of(&error));
                self.prepend_to_input(line);
            }
        }
    }

    fn steering_message(
        &self,
        card: &Card,
        text: &str,
    ) -> impl Future<Output = Result<Message>> + use<> {
        let state = self.state.clone();
        let model = state.conversation.model_for(card, &Problems::default());
        let text = text.to_owned();
        async move {
            let (text, mut parts) = compose(&state, &text).await?;
            parts.insert(0, Part::text(text));
            let message = Message::new(Role::User, parts);
            if let Some(model) = model {
                for media in message.media() {
                    model.check_attachment(media)?;
                }
            }
            Ok(message)
        }
    }

    /// The command works on a copy of the state, which is then dropped.
    fn run_beside_job(&mut self, name: String, arguments: String, line: String) {
        let mut state = self.state.clone();
        state.control.cancel = Default::default();
        let work = async move {
            if let Err(error) = commands::run(&mut state, &name, &arguments).await {
                state.ui.diagnostics(&diagnostics_of(&error));
                if !arguments.is_empty() {
                    state.ui.request(PromptRequest::SetInput(line));
                }
            }
        };
        self.side_jobs.push(work.boxed());
    }
}

fn is_agent(card: &Card) -> bool {
    matches!(card.kind, Kind::Agent(_))
}

/// Whether the command only shows something: it changes nothing and asks nothing.
fn can_run_during_turn(command: CommandId, arguments: &str) -> bool {
    let verb = arguments.split_whitespace().next().unwrap_or_default();
    match command {
        CommandId::Help
        | CommandId::System
        | CommandId::Tools
        | CommandId::Trace
        | CommandId::Usage
        | CommandId::Status
        | CommandId::Diff
        | CommandId::Output
        | CommandId::Copy
        | CommandId::Markdown
        | CommandId::Check => true,
        // The exception: the mode is shared with the running turn, and is most wanted during one.
        CommandId::Permissions => true,
        CommandId::Agent | CommandId::Card | CommandId::Prompt | CommandId::Resources => {
            verb.is_empty()
        }
        CommandId::Model => verb == "status",
        CommandId::Skills | CommandId::Packs | CommandId::Plugins | CommandId::Mcp => {
            ["", "list"].contains(&verb)
        }
        CommandId::History => ["", "show", "review", "detail"].contains(&verb),
        CommandId::Session => verb == "list",
        CommandId::Compact => ["preview", "prompt"].contains(&arguments),
        CommandId::Process => verb != "stop",
        _ => false,
    }
}
