//! `fa go`: from flags to a conversation, then the prompt or one run.

mod first_run;
pub mod flags;
mod input;
mod one_shot;
mod remote_card;
mod result;
mod resume;
mod run;
pub mod setup;
mod startup;
mod waiting;

use std::io::{IsTerminal, stdout};
use std::path::Path;

use anyhow::{Result, bail};

pub use flags::{Go, GoCommand};
pub use run::Run;

use super::common::Common;
use super::console::Console;
use crate::commands;
use crate::commands::slash::{self, Caller};
use crate::environment::card::Member;
use crate::environment::schema::Schema;
use crate::environment::{Diagnostic, Diagnostics, paths};
use crate::message::Part;
use crate::runtime::{Conversation, RunControl, Settings, attach, comparison, unused};
use crate::spelling::suggest;
use crate::tui;
use flags::Format;
use one_shot::{Action, OneShot};
use result::RunResult;
use setup::RunKind;
use startup::Startup;

impl GoCommand {
    /// Returns the exit code.
    pub(super) async fn run(self, common: &Common, console: Console) -> Result<u8> {
        let Self { prompt, mut flags } = self;
        let is_for_a_person = console.is_attended() && stdout().is_terminal();
        if is_for_a_person && !flags.asks_for_one_run() {
            flags.first_message = prompt;
        } else if prompt.is_some() {
            flags.message = prompt;
        }
        flags.run(common, console).await
    }
}

impl Go {
    /// Returns the exit code.
    pub(super) async fn run(mut self, common: &Common, console: Console) -> Result<u8> {
        if self.continues {
            self.resume = Some("latest".into());
        }
        let console = console.recording_warnings();
        let result = self.start(common, console).await;
        // A script that asked for JSON gets it even when nothing could run.
        if let (Err(error), Format::Json | Format::Jsonl) = (&result, self.output_format) {
            let error = crate::commands::diagnostics_of(error).to_string();
            console.json_line(&RunResult::config_error(&error))?;
        }
        result
    }

    async fn start(&self, common: &Common, console: Console) -> Result<u8> {
        self.setup.download(common, console).await?;
        let Startup { environment, session, mut saved, agent } = Startup::new(self, common)?;
        let mut card = environment.cards.get(&agent)?;
        console.warnings_of(&environment);

        let workspace = &environment.paths.workspace;
        let schema = self.load_schema(workspace, console)?;
        let mut attachments = Vec::new();
        for source in &self.attach {
            let warn = |warning: Diagnostic| console.diagnostics(&warning.into());
            attachments.push(attach(workspace, source, warn).await?);
        }
        let control = RunControl { timeout: self.setup.timeout, ..RunControl::default() };
        let action = self.action(workspace, &attachments, schema, console)?;
        self.refuse_flags_that_need_a_message(action.as_ref())?;

        let is_trusted = self.setup.is_trusted();
        if self.replay.is_none() {
            super::trust::require(&environment, console).await?;
        }
        let mut runtime = commands::new_runtime(environment);
        let run_kind = match action {
            Some(Action::Resume | Action::Redo(_) | Action::SendOnce(_)) => RunKind::Continued,
            Some(Action::Send(_) | Action::Replay) | None => RunKind::New,
        };
        if console.is_attended() && self.replay.is_none() {
            let settings = self.setup.settings(saved.clone(), &card, run_kind)?;
            let asking = first_run::ask_for_missing(
                self,
                &runtime,
                &card,
                settings,
                action.is_none(),
                console,
            );
            if let Some(set_up) = Box::pin(asking).await? {
                runtime = set_up.runtime;
                card = set_up.card;
                saved.model = set_up.model.or(saved.model);
            }
        }
        let session = session.unwrap_or_else(|| runtime.new_session());
        let mut settings = self.setup.settings(saved, &card, run_kind)?;
        self.apply_session_flags(&mut settings, &card, run_kind)?;
        let mut conversation = Conversation::new(runtime, session, settings);
        self.setup.connect_servers(&mut conversation, &card)?;
        startup::drop_lost_servers(
            &mut conversation,
            action.as_ref(),
            &self.setup.servers,
            console,
        )?;
        let conversations = self.one_for_each_model(conversation, &card, console)?;
        // At the prompt, any agent may be switched to.
        let cards = match action {
            Some(_) => card.reachable(),
            None => conversations[0].environment().cards.valid().cloned().collect(),
        };
        self.refuse_misspelt_variables(&conversations[0], &card, action.as_ref())?;
        console.diagnostics(&self.setup.unused(&conversations[0], &cards));
        self.warn_of_unused_flags(action.as_ref(), &conversations[0], console);
        if let Some(Action::Send(task) | Action::SendOnce(task)) = &action {
            warn_of_slash_command(&task.text(), &conversations[0], &card, console);
        }

        if let Some(reply) = self.reply.reply(console)? {
            conversations[0].answer(self.reply.step.as_deref(), reply)?;
        }

        let agent = card.name.clone();
        match action {
            Some(action) => {
                OneShot { flags: self, common, console, conversations, agent, control }
                    .run(action)
                    .await
            }
            None => {
                tui::run(tui::Prompt {
                    resume_flags: resume::flags_for_prompt(self, common, &conversations[0]),
                    conversations,
                    agent,
                    attachments,
                    first_message: self.first_message.clone(),
                    control,
                    capabilities: console.stderr,
                    watch: self.setup.watch,
                    is_trusted,
                })
                .await
            }
        }
    }

    fn load_schema(&self, workspace: &Path, console: Console) -> Result<Option<Schema>> {
        let Some(file) = &self.json_schema else { return Ok(None) };
        let mut warnings = Vec::new();
        let schema = Schema::load_with_warnings(&paths::locate(workspace, file), &mut warnings)?;
        console.diagnostics(&Diagnostics(warnings));
        Ok(Some(schema))
    }

    /// The one run that the flags and stdin ask for, or `None` for the interactive prompt.
    fn action(
        &self,
        workspace: &Path,
        attachments: &[Part],
        schema: Option<Schema>,
        console: Console,
    ) -> Result<Option<Action>> {
        if self.replay.is_some() {
            return Ok(Some(Action::Replay));
        }
        if let Some(agent) = &self.redo {
            return Ok(Some(Action::Redo(agent.clone())));
        }
        if let Some(task) = input::task(self, workspace, attachments, console)? {
            let inputs = run::inputs_of(self.inputs.as_deref().unwrap_or_default())?;
            let task = task.with_output_schema(schema.map(Into::into)).with_inputs(inputs);
            if self.session_id.is_some() {
                return Ok(Some(Action::SendOnce(task)));
            }
            if self.continues_last_run() {
                bail!(
                    Diagnostic::new(
                        "a message starts a new run, and these flags are for the last one"
                    )
                    .help("leave out the message; an edited text goes in --answer")
                );
            }
            return Ok(Some(Action::Send(task)));
        }
        let is_for_a_script =
            !console.is_attended() || self.output_format != Format::Text || self.inputs.is_some();
        if self.continues_last_run() || (self.resume.is_some() && is_for_a_script) {
            return Ok(Some(Action::Resume));
        }
        if !console.is_attended() {
            bail!(
                Diagnostic::new("there is no message, and no terminal for a prompt")
                    .help("pass -m \"…\", or pipe the message in")
            );
        }
        Ok(None)
    }

    /// Whether a flag is given that the prompt has no use for.
    fn asks_for_one_run(&self) -> bool {
        self.output_format != Format::Text
            || self.json_schema.is_some()
            || self.results.is_some()
            || self.trajectory_output.is_some()
            || self.prompt_file.is_some()
            || self.session_id.is_some()
            || self.stdin
            || self.continues_last_run()
    }

    /// Whether a flag says how the session's last run is to go on.
    fn continues_last_run(&self) -> bool {
        self.reply.is_given() || self.retry_failed || !self.keep.is_empty()
    }

    fn apply_session_flags(
        &self,
        settings: &mut Settings,
        card: &Member,
        run_kind: RunKind,
    ) -> Result<()> {
        settings.wait |= self.wait;
        settings.retry_failed = self.retry_failed;
        if matches!(run_kind, RunKind::New) {
            settings.keep.clear();
        }
        let cards = card.reachable();
        for name in &self.keep {
            let Some(kept) = cards.iter().find(|card| card.name == *name) else {
                let error =
                    Diagnostic::new(format!("`{name}` is not part of the run of `{}`", card.name));
                bail!(error.help(suggest(name, cards.iter().map(|card| card.name.as_str()))));
            };
            settings.keep.extend(kept.reachable().iter().map(|card| card.name.clone()));
        }
        Ok(())
    }

    /// A variable that nothing uses is only a warning, unless the run would go on without the
    /// value that it was meant to give.
    fn refuse_misspelt_variables(
        &self,
        conversation: &Conversation,
        card: &Member,
        action: Option<&Action>,
    ) -> Result<()> {
        if action.is_none() || self.setup.var.is_empty() {
            return Ok(());
        }
        Ok(Diagnostics(unused::misspelt_variables(conversation, card)).into_result()?)
    }

    fn refuse_flags_that_need_a_message(&self, action: Option<&Action>) -> Result<()> {
        if matches!(action, Some(Action::Send(_) | Action::SendOnce(_))) {
            return Ok(());
        }
        let is_one_shot = action.is_some();
        let given = [
            ("--json-schema", self.json_schema.is_some()),
            ("--attach", is_one_shot && !self.attach.is_empty()),
            ("--results", !is_one_shot && self.results.is_some()),
            ("--trajectory-output", !is_one_shot && self.trajectory_output.is_some()),
            ("--output-format", !is_one_shot && self.output_format != Format::Text),
        ];
        match given.iter().find(|(_, is_given)| *is_given) {
            Some((flag, _)) => bail!(
                Diagnostic::new(format!("{flag} needs a message"))
                    .help("give one with -m; at the prompt, /history save writes the history")
            ),
            None => Ok(()),
        }
    }

    fn warn_of_unused_flags(
        &self,
        action: Option<&Action>,
        conversation: &Conversation,
        console: Console,
    ) {
        if self.setup.watch && action.is_some() {
            console.warn("--watch has no effect on one run, which reads its cards once");
        }
        if self.stdin && matches!(action, Some(Action::Redo(_) | Action::Replay)) {
            console.warn("--stdin has no effect: --redo and --replay use the recorded message");
        }
        let is_finished = conversation
            .session()
            .read(|state| state.last_run().is_some_and(|run| !run.has_work_left()));
        let asks_for_a_change = self.setup.model.is_some() || !self.setup.var.is_empty();
        if matches!(action, Some(Action::Resume)) && is_finished && asks_for_a_change {
            console.warn(
                "the run had finished, so --model and --var do not change its answer; --redo AGENT runs it again",
            );
        }
    }

    /// The conversation itself, or a copy for each model that is to be compared.
    fn one_for_each_model(
        &self,
        first: Conversation,
        card: &Member,
        console: Console,
    ) -> Result<Vec<Conversation>> {
        let models = self.setup.models();
        if models.len() < 2 {
            return Ok(vec![first]);
        }
        if self.resume.is_some()
            || self.session_id.is_some()
            || self.replay.is_some()
            || self.results.is_some()
            || self.trajectory_output.is_some()
        {
            bail!(
                "a comparison has a session for each model, so it cannot be used with --resume, --session-id, --replay, --results or --trajectory-output"
            );
        }
        let mut conversations = Vec::new();
        for model in models {
            let session = first.runtime().new_session();
            let mut conversation =
                Conversation::new(first.runtime().clone(), session, first.settings().clone());
            if let Some(warning) = comparison::enter(&mut conversation, card, model)? {
                console.diagnostics(&warning.into());
            }
            conversations.push(conversation);
        }
        Ok(conversations)
    }
}

/// The message is sent all the same, as fast-agent sends it: it may be a question about a path.
fn warn_of_slash_command(
    message: &str,
    conversation: &Conversation,
    card: &Member,
    console: Console,
) {
    let first_word = message.split_whitespace().next().unwrap_or_default();
    let Some(name) = first_word.strip_prefix('/') else { return };
    let added = conversation.runtime().user_commands(&card.name);
    let is_added = added.iter().any(|command| command.name == name);
    if is_added || slash::find(name, Caller::Terminal).is_some() {
        console.warn(format!(
            "/{name} is not run, and goes to the agent as text; slash commands run only at the prompt and in editors"
        ));
    }
}
