//! Parses a submitted line, and carries it out.

use std::time::Instant;

use anyhow::{Result, ensure};

use super::message::PromptRequest;
use super::state::PromptState;
use super::{commands, mentions, shell_escape};
use crate::environment::Diagnostic;
use crate::message::Part;
use crate::runtime::attach;
use crate::spelling::nearest;

/// What a submitted line asks for.
#[derive(Debug, PartialEq)]
pub enum Submission<'a> {
    Message(&'a str),
    /// `/name arguments`.
    Command {
        name: &'a str,
        arguments: &'a str,
    },
    /// `@agent`, and any message for it.
    Switch {
        agent: &'a str,
        message: &'a str,
    },
    /// `#agent text`, or `##agent text`, which is not shown. The answer goes into the input.
    Consult {
        agent: &'a str,
        message: &'a str,
        shown: bool,
    },
    /// `!command`, or `!!command`, whose output is not shared with the model.
    Shell {
        command: &'a str,
        is_shared: bool,
    },
}

/// `is_agent` keeps `#123` and `#include` plain text.
fn parse(line: &str, is_agent: impl Fn(&str) -> bool) -> Submission<'_> {
    let trimmed = line.trim_end();
    let (first_word, rest) = trimmed.split_once(char::is_whitespace).unwrap_or((trimmed, ""));
    let rest = rest.trim();
    // A slash makes it a path or a package, as in `/usr/bin` or `@types/node`.
    let name_after = |sigil: &str| {
        first_word.strip_prefix(sigil).filter(|name| !name.is_empty() && !name.contains('/'))
    };
    if ["exit", "quit"].iter().any(|word| word.eq_ignore_ascii_case(trimmed)) {
        Submission::Command { name: "exit", arguments: "" }
    } else if trimmed == "STOP" {
        // In lower case, it is a message.
        Submission::Command { name: "stop", arguments: "" }
    } else if let Some(name) = name_after("/") {
        Submission::Command { name, arguments: rest }
    } else if let Some(agent) = name_after("@") {
        Submission::Switch { agent, message: rest }
    } else if let Some(agent) = name_after("##").or(name_after("#"))
        && is_agent(agent)
    {
        Submission::Consult { agent, message: rest, shown: !first_word.starts_with("##") }
    } else if let Some(command) = line.strip_prefix("!!").or(line.strip_prefix('!')) {
        Submission::Shell { command: command.trim(), is_shared: !line.starts_with("!!") }
    } else {
        Submission::Message(line.trim_matches('\n').trim_end())
    }
}

/// What `line` asks for at this prompt. After a leading `@`, an agent's name goes before a file's.
pub fn parse_for<'a>(line: &'a str, state: &PromptState) -> Submission<'a> {
    let environment = state.environment();
    let cards = &environment.cards;
    match parse(line, |name| nearest(name, cards.names()).is_some()) {
        Submission::Switch { agent, .. }
            if !cards.names().any(|name| name == agent)
                && mentions::opens_with_path(line, &environment.paths.workspace) =>
        {
            Submission::Message(line.trim_end())
        }
        submission => submission,
    }
}

pub async fn submit(state: &mut PromptState, line: &str) -> Result<()> {
    match parse_for(line, state) {
        Submission::Message(text) => send_message(state, text).await,
        Submission::Shell { command, is_shared } => {
            shell_escape::run(state, command, is_shared).await
        }
        Submission::Command { name, arguments } => commands::run(state, name, arguments).await,
        Submission::Switch { agent, message: "" } => state.switch_and_announce(agent),
        Submission::Switch { agent, message } => {
            state.switch_to(agent)?;
            send_message(state, message).await
        }
        Submission::Consult { agent, message, shown } => {
            consult(state, agent, message, shown).await
        }
    }
}

/// Asks an agent without switching to it, and puts its answer in the input.
async fn consult(state: &mut PromptState, agent: &str, message: &str, shown: bool) -> Result<()> {
    ensure!(!message.is_empty(), "give it a message, as in `#{agent} what do you think?`");
    let mut conversation = state.conversation.clone();
    if !shown {
        conversation.set_observer(Some(state.ui.progress_observer(0)));
    }
    let card = state.environment().cards.get(agent)?;
    let inputs = state.inputs_for_run(&card).await?;
    let started = Instant::now();
    let (message, attachments) = compose(state, message).await?;
    state.attachments.extend(attachments);
    let task = state.take_task(&message).with_inputs(inputs);
    let outcome = conversation.send(agent, task, &state.control).await;
    if let Some(answer) = state.report_outcome(outcome, started)? {
        state.ui.request(PromptRequest::SetInput(answer.trim().into()));
        state.last_answer = Some(answer);
    }
    Ok(())
}

async fn send_message(state: &mut PromptState, text: &str) -> Result<()> {
    let (message, attachments) = compose(state, text).await?;
    state.attachments.extend(attachments);
    let task = state.take_task(&message);
    state.send(task).await?;
    commands::after_user_turn(state).await
}

/// A message's text as the model gets it, and what its `@PATH`, `^file:PATH` and `^url:URL` attach.
pub async fn compose(state: &PromptState, text: &str) -> Result<(String, Vec<Part>)> {
    let workspace = &state.environment().paths.workspace;
    let (mut message, mut attachments) = mentions::attach_files(text, workspace, &state.ui)?;
    for word in text.split_whitespace() {
        let Some(source) = word.strip_prefix("^file:").or(word.strip_prefix("^url:")) else {
            continue;
        };
        let without_punctuation = source.trim_end_matches([',', '.', '?', '!', ';']);
        let warn = |warning: Diagnostic| state.ui.diagnostics(&warning.into());
        attachments.push(attach(workspace, without_punctuation, warn).await?);
        message = message.replacen(word, source, 1);
    }
    Ok((message, attachments))
}

#[test]
fn only_what_is_clearly_addressed_is_not_a_message() {
    let read = |line| parse(line, |name| name == "a");
    assert_eq!(
        read("##a look here"),
        Submission::Consult { agent: "a", message: "look here", shown: false }
    );
    assert_eq!(read("/model  x"), Submission::Command { name: "model", arguments: "x" });
    for line in [
        "# Heading",
        "## Two",
        "#123 is fixed",
        "/usr/bin/env is missing",
        "@types/node is old",
        " /indented",
    ] {
        assert_eq!(read(line), Submission::Message(line));
    }
}
