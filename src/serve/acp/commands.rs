//! The slash commands in an editor: those that [`slash`] offers to editors, and the user's own.

use agent_client_protocol::v1::schema::{
    AvailableCommand, AvailableCommandInput, AvailableCommandsUpdate, CurrentModeUpdate,
    SessionUpdate, StopReason, UnstructuredCommandInput,
};
use anyhow::{Context, Result, anyhow, ensure};
use tokio_util::sync::CancellationToken;

use super::session::EditorSession;
use super::show::fenced;
use crate::commands::slash::{self, Caller, CommandId};
use crate::commands::{history, report};
use crate::environment::plugin::UserCommand;
use crate::runtime::{CommandResult, user_command};
use crate::serve::runs::Work;

fn available_command(name: &str, about: &str, hint: Option<&str>) -> AvailableCommand {
    let input = hint.map(UnstructuredCommandInput::new).map(AvailableCommandInput::Unstructured);
    AvailableCommand::new(name, about).input(input)
}

impl EditorSession {
    /// The commands that the user added, less any that would hide one of fa's own.
    fn user_commands(&self) -> Vec<UserCommand> {
        let Ok(card) = self.card() else { return Vec::new() };
        let mut commands = self.shared.served.runtime().user_commands(&card.name);
        commands.retain(|added| slash::offered_to(Caller::Editor).all(|it| it.name != added.name));
        commands
    }

    /// Sends the editor its menu of commands.
    pub fn announce_commands(&self) {
        let mut built_in: Vec<_> = slash::offered_to(Caller::Editor).collect();
        built_in.sort_by_key(|command| command.editor_position);
        let mut menu = Vec::new();
        for command in built_in {
            menu.push(available_command(command.name, command.editor_about, command.editor_hint));
        }
        for command in self.user_commands() {
            let hint = Some(command.input_hint.as_str()).filter(|hint| !hint.is_empty());
            menu.push(available_command(&command.name, &command.description, hint));
        }
        let update = AvailableCommandsUpdate::new(menu);
        self.editor.update(SessionUpdate::AvailableCommandsUpdate(update));
    }

    /// Runs `text` as a command. `None` if it is not one: a message may well begin with a path.
    pub async fn command(
        &self,
        text: &str,
        cancel: &CancellationToken,
    ) -> Result<Option<StopReason>> {
        let Some(line) = text.trim().strip_prefix('/') else { return Ok(None) };
        let (name, argument) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
        let card = self.card()?;
        let is_users = self.user_commands().iter().any(|added| added.name == name);
        let command = slash::find(name, Caller::Editor).filter(|_| !is_users);
        if let Some(command) = command {
            let takes_argument = command.editor_hint.is_some() && name == command.name;
            ensure!(
                takes_argument || argument.trim().is_empty(),
                "/{name} takes no arguments in an editor"
            );
        }
        let reason = match command.map(|command| command.id) {
            Some(CommandId::Compact) => {
                ensure!(card.agent().is_some(), "a workflow has no history to summarise");
                self.run(card, Work::Compact, cancel).await?
            }
            Some(CommandId::Resume) => {
                let session = self.shared.conversation.lock().await.session().clone();
                let last = session.read(|state| state.last_agent().map(String::from));
                let card = self.shared.served.card(&last.context("there is no run to finish yet")?);
                self.run(card.map_err(|why| anyhow!(why))?, Work::Resume, cancel).await?
            }
            _ => match cancel.run_until_cancelled(self.reply(name, argument.trim())).await {
                Some(reply) => {
                    let Some(reply) = reply? else { return Ok(None) };
                    self.editor.say(reply);
                    StopReason::EndTurn
                }
                None => StopReason::Cancelled,
            },
        };
        Ok(Some(reason))
    }

    /// Runs a command that needs no run, and returns its Markdown. `None` if there is no such command.
    async fn reply(&self, name: &str, argument: &str) -> Result<Option<String>> {
        let card = self.card()?;
        let mut conversation = self.shared.conversation.lock().await;
        conversation.set_runtime(self.shared.served.runtime());
        if let Some(command) = self.user_commands().iter().find(|command| command.name == name) {
            let control = self.runs.control();
            let result =
                user_command::run(&mut conversation, &card.name, command, argument, &control).await;
            let result = result.map_err(|why| anyhow!("/{name} failed: {why}"))?;
            return Ok(Some(self.apply_result(result)?));
        }
        let Some(command) = slash::find(name, Caller::Editor) else { return Ok(None) };
        let reply = match command.id {
            CommandId::Agent if name == command.name && !argument.is_empty() => {
                self.switch_mode(argument.trim_start_matches('@'))?
            }
            CommandId::Model => {
                ensure!(!argument.is_empty(), "give the model's name, as in `/model sonnet`");
                conversation.use_model(&card, argument)?
            }
            CommandId::Reload => {
                self.shared.served.reload()?;
                self.announce_commands();
                "Reloaded. New agents are among the modes of the next session.".into()
            }
            CommandId::Clear => history::clear_agent([&*conversation], &card),
            id => match report::for_command(id, &conversation, &card).await? {
                Some(text) if id == CommandId::System => fenced("", &text),
                Some(markdown) => markdown,
                None => return Ok(None),
            },
        };
        Ok(Some(reply))
    }

    /// Switches to an agent, which an editor knows as a mode.
    fn switch_mode(&self, agent: &str) -> Result<String> {
        self.switch_to(agent)?;
        let update = CurrentModeUpdate::new(agent.to_owned());
        self.editor.update(SessionUpdate::CurrentModeUpdate(update));
        Ok(format!("Now talking to {agent}."))
    }

    /// Does what a user's command asks for, and returns what to show.
    fn apply_result(&self, result: CommandResult) -> Result<String> {
        if result.refresh_agents {
            self.shared.served.reload()?;
        }
        let mut parts = Vec::new();
        parts.extend(result.message);
        parts.extend(result.markdown);
        // An editor's input box is out of reach, so the text for it is shown instead.
        if let Some(text) = result.buffer_prefill {
            parts.push(fenced("", &text));
        }
        if let Some(agent) = result.switch_agent {
            parts.push(self.switch_mode(&agent)?);
        }
        Ok(parts.join("\n\n"))
    }
}
