//! The one table of fa's slash commands: names, arguments, help, and who is offered each.
//!
//! To add a command, add a [`CommandId`] and a row. The compiler then asks for its handler in
//! `tui/commands`. If it only reports, also add it to [`super::report::for_command`], which answers
//! editors and agents.

/// Who can give a slash command.
#[derive(Clone, Copy, PartialEq)]
pub enum Caller {
    /// A person at fa's prompt.
    Terminal,
    /// A person in an editor, over ACP.
    Editor,
    /// A model, through the `slash_command` tool.
    Agent,
}

/// What front ends match on to run a command.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CommandId {
    Help,
    Agent,
    Inputs,
    Run,
    Card,
    Reload,
    Model,
    Fast,
    Login,
    Subagents,
    System,
    Tools,
    Permissions,
    Skills,
    Packs,
    Plugins,
    Mcp,
    Connect,
    Disconnect,
    Prompt,
    Resources,
    Attach,
    History,
    Undo,
    Rewind,
    Diff,
    Clear,
    Compact,
    Save,
    Load,
    New,
    Session,
    Status,
    Resume,
    Trace,
    Usage,
    Output,
    Process,
    Markdown,
    Copy,
    Exit,
    Check,
}

/// What completes a command's first argument.
#[derive(Clone, Copy)]
pub enum ArgumentKind {
    /// Nothing does.
    Free,
    Words(&'static [&'static str]),
    Agent,
    Model,
    Path,
    ConfiguredServer,
    ConnectedServer,
}

/// One row of the table.
pub struct SlashCommand {
    pub id: CommandId,
    pub name: &'static str,
    aliases: &'static [&'static str],
    /// Its arguments, as `/help` shows them.
    pub usage: &'static str,
    pub about: &'static str,
    pub argument: ArgumentKind,
    /// The help in an editor, where some commands do less.
    pub editor_about: &'static str,
    /// What an editor shows in place of the argument.
    pub editor_hint: Option<&'static str>,
    /// Its place in an editor's menu. `None` if editors are not offered it.
    pub editor_position: Option<u8>,
    for_agents: bool,
}

const PACKAGE_VERBS: &[&str] =
    &["list", "available", "search", "add", "remove", "update", "readme", "registry"];

/// In the order of `/help`.
static COMMANDS: &[SlashCommand] = &[
    command(CommandId::Help, "help", "Show the commands and keys")
        .aliases(&["commands"])
        .takes("[COMMAND]", ArgumentKind::Free),
    command(CommandId::Agent, "agent", "List the agents, or switch to one")
        .aliases(&["agents"])
        .takes("[NAME]", ArgumentKind::Agent)
        .in_editors(1)
        .editor_hint("name")
        .for_agents(),
    command(CommandId::Inputs, "inputs", "Change this card's inputs")
        .takes("[NAME=VALUE]", ArgumentKind::Free),
    command(CommandId::Run, "run", "Run this card with no message")
        .takes("[NAME=VALUE]", ArgumentKind::Free),
    command(CommandId::Card, "card", "Show this agent's card, or load more cards")
        .takes("[PATH [--tool]]", ArgumentKind::Path),
    command(CommandId::Reload, "reload", "Read the cards and the config again").in_editors(3),
    command(CommandId::Model, "model", "Change this agent's model, or one of its settings")
        .takes("[MODEL|reasoning high|…]", ArgumentKind::Model)
        .in_editors(2)
        .editor_about("Change this agent's model")
        .editor_hint("model"),
    command(CommandId::Fast, "fast", "Choose the provider's service tier")
        .takes("[on|off|flex]", ArgumentKind::Words(&["on", "off", "flex"])),
    command(CommandId::Login, "login", "Paste a provider's API key")
        .takes("[PROVIDER]", ArgumentKind::Free),
    command(CommandId::Subagents, "subagents", "Let this agent hand work to copies of itself")
        .takes("[on|off]", ArgumentKind::Words(&["on", "off"])),
    command(CommandId::System, "system", "Show the instruction as the model gets it")
        .in_editors(4)
        .for_agents(),
    command(CommandId::Tools, "tools", "List this agent's tools, or show one")
        .takes("[NAME]", ArgumentKind::Free)
        .in_editors(5)
        .editor_about("List this agent's tools")
        .for_agents(),
    command(CommandId::Permissions, "permissions", "Show the rules and grants, or set the mode")
        .takes("[MODE|reset]", ArgumentKind::Words(&["ask", "accept-edits", "read-only", "reset"])),
    command(CommandId::Skills, "skills", "List the skills, or install and remove them")
        .takes("[add|remove|…]", ArgumentKind::Words(PACKAGE_VERBS))
        .in_editors(6)
        .editor_about("List the skills")
        .for_agents(),
    command(CommandId::Packs, "packs", "List, install and remove packs of cards")
        .aliases(&["cards"])
        .takes("[add|remove|…]", ArgumentKind::Words(PACKAGE_VERBS)),
    command(CommandId::Plugins, "plugins", "List, install and remove plugins")
        .takes("[add|remove|…]", ArgumentKind::Words(PACKAGE_VERBS)),
    command(CommandId::Mcp, "mcp", "List the MCP servers")
        .takes(
            "[attach|reconnect|…]",
            ArgumentKind::Words(&["attach", "connect", "disconnect", "list", "reconnect"]),
        )
        .in_editors(7)
        .for_agents(),
    command(CommandId::Connect, "connect", "Connect a URL, @package, command or configured server")
        .takes("TARGET [--name N]", ArgumentKind::ConfiguredServer),
    command(CommandId::Disconnect, "disconnect", "Take a server from this agent")
        .takes("NAME", ArgumentKind::ConnectedServer),
    command(CommandId::Prompt, "prompt", "List the servers' prompts, or send one")
        .aliases(&["prompts"])
        .takes("[NAME [ARG=VALUE]]", ArgumentKind::Free),
    command(CommandId::Resources, "resources", "List the servers' resources, or attach one")
        .takes("[URI]", ArgumentKind::Free)
        .in_editors(8)
        .editor_about("List the servers' resources")
        .for_agents(),
    command(CommandId::Attach, "attach", "Attach a file to the next message")
        .takes("PATH|URL|clear", ArgumentKind::Path),
    command(CommandId::History, "history", "Show, save, load or rewind this agent's history")
        .takes(
            "[review|rewind|…]",
            ArgumentKind::Words(&["show", "review", "save", "load", "rewind", "clear"]),
        ),
    command(CommandId::Save, "save", "Write this agent's history to a file")
        .aliases(&["save_history"])
        .takes("[FILE]", ArgumentKind::Path),
    command(CommandId::Load, "load", "Replace this agent's history with a file's")
        .aliases(&["load_history"])
        .takes("FILE", ArgumentKind::Path),
    command(CommandId::Undo, "undo", "Take back the last turn, or N, with the files written")
        .takes("[N]", ArgumentKind::Free),
    command(CommandId::Rewind, "rewind", "Pick a message, and undo everything from there on"),
    command(CommandId::Diff, "diff", "Show what this session has changed in files")
        .takes("[PATH]", ArgumentKind::Path),
    command(CommandId::Clear, "clear", "Forget this agent's history, or everyone's")
        .takes("[all]", ArgumentKind::Words(&["all"]))
        .in_editors(10)
        .editor_about("Forget this agent's history"),
    command(CommandId::Compact, "compact", "Summarise the older part of the history")
        .takes("[preview|prompt|WORDS]", ArgumentKind::Words(&["preview", "prompt"]))
        .in_editors(11),
    command(CommandId::New, "new", "Begin a new session").takes("[TITLE]", ArgumentKind::Free),
    command(CommandId::Session, "session", "Go to another session, or name, fork or delete one")
        .aliases(&["sessions"])
        .takes(
            "[ID|list|title|…]",
            ArgumentKind::Words(&["new", "fork", "list", "title", "pin", "unpin", "delete"]),
        ),
    command(CommandId::Resume, "resume", "Finish the last run, if it waits or was cut short")
        .takes("[ID]", ArgumentKind::Free)
        .in_editors(12),
    command(CommandId::Trace, "trace", "Show every step of this session, or open it in a browser")
        .takes("[open]", ArgumentKind::Words(&["open"])),
    command(CommandId::Status, "status", "Show the model, the mode, the context and the session"),
    command(CommandId::Usage, "usage", "Show tokens and cost")
        .aliases(&["cost"])
        .in_editors(9)
        .for_agents(),
    command(CommandId::Output, "output", "Show a tool call whole").takes("[N]", ArgumentKind::Free),
    command(CommandId::Process, "process", "List the background processes, or show or stop one")
        .aliases(&["processes"])
        .takes("[N|stop N]", ArgumentKind::Words(&["stop"])),
    command(CommandId::Markdown, "markdown", "Show the last answer as it was written"),
    command(CommandId::Copy, "copy", "Copy the last answer"),
    command(CommandId::Exit, "exit", "Leave").aliases(&["quit", "stop"]),
    command(CommandId::Check, "check", "Read the cards again, and report mistakes").for_agents(),
];

/// The names that a user's command cannot take. It overrides any other built-in command, since a
/// plugin may have had that name first.
const RESERVED: &str = "agent agents attach card cards clear compact connect copy disconnect exit \
    help history mcp model output packs plugins prompt prompts quit reload resources resume \
    session sessions skills system tools trace usage";

pub fn is_reserved(name: &str) -> bool {
    RESERVED.split_whitespace().any(|reserved| reserved == name)
}

/// What to do in place of a command that only fast-agent has.
pub fn replacement_for(name: &str) -> Option<&'static str> {
    match name {
        "environment" => {
            Some("commands run on this machine; /status shows the folder and the sandbox")
        }
        "tasks" | "a2a" => Some("a remote agent is a card of `type: a2a`; /trace shows its turns"),
        "tool" => Some("/tools NAME shows a tool, and /output N one of its calls"),
        _ => None,
    }
}

/// The commands that `caller` may give.
pub fn offered_to(caller: Caller) -> impl Iterator<Item = &'static SlashCommand> {
    COMMANDS.iter().filter(move |command| match caller {
        Caller::Terminal => true,
        Caller::Editor => command.editor_position.is_some(),
        Caller::Agent => command.for_agents,
    })
}

/// The command with this name or alias, if `caller` may give it.
pub fn find(name: &str, caller: Caller) -> Option<&'static SlashCommand> {
    offered_to(caller).find(|command| command.names().any(|known| known == name))
}

/// A command that takes no arguments, and that only the terminal offers.
const fn command(id: CommandId, name: &'static str, about: &'static str) -> SlashCommand {
    SlashCommand {
        id,
        name,
        aliases: &[],
        usage: "",
        about,
        argument: ArgumentKind::Free,
        editor_about: about,
        editor_hint: None,
        editor_position: None,
        for_agents: false,
    }
}

impl SlashCommand {
    /// Its name, then its aliases.
    pub fn names(&self) -> impl Iterator<Item = &'static str> + use<> {
        std::iter::once(self.name).chain(self.aliases.iter().copied())
    }

    const fn aliases(self, aliases: &'static [&'static str]) -> Self {
        Self { aliases, ..self }
    }

    const fn takes(self, usage: &'static str, argument: ArgumentKind) -> Self {
        Self { usage, argument, ..self }
    }

    const fn in_editors(self, position: u8) -> Self {
        Self { editor_position: Some(position), ..self }
    }

    const fn editor_about(self, editor_about: &'static str) -> Self {
        Self { editor_about, ..self }
    }

    const fn editor_hint(self, hint: &'static str) -> Self {
        Self { editor_hint: Some(hint), ..self }
    }

    /// An agent gets only the command's report: a change would get around its permissions.
    const fn for_agents(self) -> Self {
        Self { for_agents: true, ..self }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn no_name_belongs_to_two_commands() {
        let mut seen = HashSet::new();
        for name in COMMANDS.iter().flat_map(SlashCommand::names) {
            assert!(seen.insert(name), "/{name}");
        }
    }

    #[test]
    fn a_command_is_found_only_by_those_who_are_offered_it() {
        let id = |name, caller| find(name, caller).map(|command| command.id);
        assert_eq!(id("quit", Caller::Terminal), Some(CommandId::Exit));
        assert_eq!(id("quit", Caller::Editor), None);
        assert_eq!(id("clear", Caller::Editor), Some(CommandId::Clear));
        assert_eq!(id("clear", Caller::Agent), None);
    }

    #[test]
    fn the_manual_has_every_command_of_the_terminal() {
        let manual = include_str!("../../docs/terminal.md");
        for command in offered_to(Caller::Terminal) {
            assert!(manual.contains(&format!("`/{}", command.name)), "/{}", command.name);
        }
    }
}
