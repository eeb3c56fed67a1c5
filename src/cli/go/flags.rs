//! The flags of `fa go`, some of which `fa serve` and `fa batch` share.

use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgAction, ArgGroup, Args, ValueEnum};

use super::waiting::ReplyFlags;
use crate::cli::cache::CacheFlags;
use crate::cli::common::seconds;
use crate::environment::policy::Budget;
use crate::environment::server::ProtocolMode;

// `fa go`. `fa run` has the same flags, and other arguments.
#[derive(Args)]
pub struct GoCommand {
    /// Open the prompt with this message; with no terminal, the same as -m
    #[arg(value_parser = prompt, conflicts_with_all = ["message", "redo", "replay"])]
    pub prompt: Option<String>,
    #[command(flatten)]
    pub flags: Go,
}

#[derive(Args)]
pub struct Go {
    /// Run this one message and print the answer
    #[arg(short, long, allow_hyphen_values = true, value_name = "TEXT")]
    pub message: Option<String>,
    /// Run the conversation in this file
    #[arg(short, long, value_name = "FILE", help_heading = "One run")]
    pub prompt_file: Option<PathBuf>,
    /// Attach a file or a URL
    #[arg(short, long, value_name = "PATH", help_heading = "One run")]
    pub attach: Vec<String>,
    /// Answer with JSON that is valid against this schema
    #[arg(long, value_name = "FILE", help_heading = "One run")]
    pub json_schema: Option<PathBuf>,
    /// What goes to stdout
    #[arg(long, value_enum, default_value_t, value_name = "FORMAT", help_heading = "One run")]
    pub output_format: Format,
    /// Write the agent's history here: JSON, or text for a .txt or .md file
    #[arg(long, value_name = "FILE", help_heading = "One run")]
    pub results: Option<PathBuf>,
    /// Write the agent's history here, as an ATIF trajectory
    #[arg(long, conflicts_with = "replay", value_name = "FILE", help_heading = "One run")]
    pub trajectory_output: Option<PathBuf>,
    /// Accepted for fast-agent's scripts, which have no other format either
    #[arg(long, hide = true, value_parser = ["atif"])]
    trajectory_format: Option<String>,
    /// Wait for piped input, however long it takes
    #[arg(long, help_heading = "One run")]
    pub stdin: bool,
    /// Do not read piped input
    #[arg(long, conflicts_with = "stdin", help_heading = "One run")]
    pub no_stdin: bool,

    /// Go on with a session: finish its last run, or continue it with a message
    #[arg(long, group = "session", num_args = 0..=1, default_missing_value = "latest", value_name = "ID", help_heading = "Sessions")]
    pub resume: Option<String>,
    /// Go on with the latest session
    #[arg(
        long = "continue",
        group = "session",
        conflicts_with = "replay",
        help_heading = "Sessions"
    )]
    pub continues: bool,
    /// Name the session; the same command again finishes its run, or prints its answer
    #[arg(long, group = "session", conflicts_with = "replay", value_parser = session_name, value_name = "NAME", help_heading = "Sessions")]
    pub session_id: Option<String>,
    /// Reuse what this agent has done, although its card has changed
    #[arg(long, requires = "session", value_name = "AGENT", help_heading = "Sessions")]
    pub keep: Vec<String>,
    /// Try again what failed or had no approval, even if later steps were built on that
    #[arg(long, requires = "session", help_heading = "Sessions")]
    pub retry_failed: bool,
    /// Run this agent or step again, and whatever its new answer changes
    #[arg(long, requires = "resume", conflicts_with_all = ["message", "prompt_file"], value_name = "AGENT", help_heading = "Sessions")]
    pub redo: Option<String>,
    /// Run a recorded session against today's cards, offline
    #[arg(long, conflicts_with_all = ["resume", "message", "prompt_file", "results", "pack"], value_name = "ID|FILE", help_heading = "Sessions")]
    pub replay: Option<String>,

    /// With nobody there, wait for an approval or a form instead of refusing it
    #[arg(long, help_heading = "Waiting for a person")]
    pub wait: bool,
    #[command(flatten)]
    pub reply: ReplyFlags,

    #[command(flatten)]
    pub setup: Setup,

    /// The `NAME=VALUE` arguments of `fa run`. `None` for `fa go`.
    #[arg(skip)]
    pub inputs: Option<Vec<(String, String)>>,
    /// What the prompt sends as soon as it opens.
    #[arg(skip)]
    pub first_message: Option<String>,
}

// The flags that choose and equip the agents, which `fa serve` has too.
#[derive(Args)]
#[command(next_help_heading = None, group = ArgGroup::new("remote").multiple(true))]
pub struct Setup {
    /// The agent or workflow to use; a server offers only this one
    #[arg(long, value_name = "NAME")]
    pub agent: Option<String>,
    /// The model for cards that name none; `go` compares several, given with commas
    #[arg(long, visible_alias = "models")]
    pub model: Option<String>,
    /// Send the model's requests to this URL
    #[arg(long, value_name = "URL")]
    pub base_url: Option<String>,
    /// Read the cards again whenever they change
    #[arg(long)]
    pub watch: bool,
    /// Accepted for fast-agent's scripts; /reload always works
    #[arg(long, hide = true)]
    pub reload: bool,

    /// Stop a run after this long
    #[arg(short, long, value_parser = seconds, value_name = "SECONDS", help_heading = "Limits")]
    pub timeout: Option<Duration>,
    #[command(flatten)]
    pub budgets: Budgets,
    #[command(flatten)]
    pub cache: CacheFlags,
    /// Approve whatever would ask
    #[arg(short, long, alias = "no-permissions", help_heading = "Limits")]
    pub yes: bool,
    /// Trust this folder for this run
    #[arg(long, help_heading = "Limits")]
    pub trust: bool,

    /// Load more cards, from a file, a folder or a URL
    #[arg(long, visible_alias = "agent-cards", value_name = "PATH", help_heading = "Agents")]
    pub card: Vec<PathBuf>,
    /// Install this pack first, unless it is there
    #[arg(
        long,
        alias = "card-pack",
        conflicts_with = "no_home",
        value_name = "NAME",
        help_heading = "Agents"
    )]
    pub pack: Option<String>,
    /// The registry to take it from
    #[arg(long, requires = "pack", value_name = "REGISTRY", help_heading = "Agents")]
    pub pack_registry: Option<String>,
    /// Load cards as tools of the agent
    #[arg(long, value_name = "PATH", help_heading = "Agents")]
    pub card_tool: Vec<PathBuf>,
    /// Use the built-in agent, with this instruction: a file, a URL or the text
    #[arg(short, long, conflicts_with = "agent", value_name = "SOURCE", help_heading = "Agents")]
    pub instruction: Option<String>,
    /// The built-in agent's name
    #[arg(long, help_heading = "Agents")]
    pub name: Option<String>,
    /// Fill {{KEY}} in instructions, and inputs of that name
    #[arg(long, value_parser = variable, value_name = "KEY=VALUE", help_heading = "Agents")]
    pub var: Vec<(String, String)>,
    /// Take skills from this folder instead
    #[arg(long, alias = "skills-dir", value_name = "DIR", help_heading = "Agents")]
    pub skills: Vec<PathBuf>,
    /// Give every agent a shell and file tools; -xx adds --subagents
    #[arg(short = 'x', long, action = ArgAction::Count, help_heading = "Agents")]
    pub shell: u8,
    /// Give no agent a shell, whatever its card says
    #[arg(long, conflicts_with = "shell", help_heading = "Agents")]
    pub no_shell: bool,
    /// Give the agent subagents, harness tools and guidance on writing cards
    #[arg(long, help_heading = "Agents")]
    pub smart: bool,
    /// Let the agent hand work to copies of itself
    #[arg(long, help_heading = "Agents")]
    pub subagents: bool,
    /// Let no agent do so, whatever its card says
    #[arg(long, conflicts_with_all = ["subagents", "subagent_model"], help_heading = "Agents")]
    pub no_subagents: bool,
    /// The model for those copies; it implies --subagents
    #[arg(long, value_name = "MODEL", help_heading = "Agents")]
    pub subagent_model: Option<String>,

    /// Connect servers from the config
    #[arg(long, value_delimiter = ',', value_name = "NAMES", help_heading = "MCP servers")]
    pub servers: Vec<String>,
    /// Connect a server by its URL
    #[arg(long, group = "remote", help_heading = "MCP servers")]
    pub url: Vec<String>,
    /// The bearer token for each --url and --a2a
    #[arg(long, requires = "remote", value_name = "TOKEN", help_heading = "MCP servers")]
    pub auth: Option<String>,
    /// Start a server with this command line
    #[arg(long, value_name = "COMMAND", help_heading = "MCP servers")]
    pub stdio: Vec<String>,
    /// Start a server with npx
    #[arg(long, allow_hyphen_values = true, value_name = "PACKAGE", help_heading = "MCP servers")]
    pub npx: Vec<String>,
    /// Start a server with uvx
    #[arg(long, allow_hyphen_values = true, value_name = "PACKAGE", help_heading = "MCP servers")]
    pub uvx: Vec<String>,
    /// The `protocol_mode` of the servers that those four flags give
    #[arg(long, value_parser = protocol_mode, value_name = "auto|modern|legacy", help_heading = "MCP servers")]
    pub mcp_protocol: Option<ProtocolMode>,

    /// Talk to a remote agent, by its URL
    #[arg(long, group = "remote", value_name = "URL", help_heading = "Agents")]
    pub a2a: Vec<String>,
    /// How to reach it [default: as it prefers]
    #[arg(long, requires = "a2a", value_parser = ["JSONRPC", "HTTP+JSON"], ignore_case = true, value_name = "BINDING", help_heading = "Agents")]
    pub a2a_transport: Option<String>,
}

#[derive(Args)]
pub struct Budgets {
    /// Stop once it has cost this much
    #[arg(long, value_parser = dollars, value_name = "USD", help_heading = "Limits")]
    budget_usd: Option<f64>,
    /// Stop once it has used this many tokens
    #[arg(long, value_name = "N", help_heading = "Limits")]
    budget_tokens: Option<u64>,
    /// Stop after this many model calls
    #[arg(long, value_name = "N", help_heading = "Limits")]
    budget_calls: Option<u64>,
}

impl Budgets {
    pub fn budget(&self) -> Budget {
        Budget { usd: self.budget_usd, tokens: self.budget_tokens, calls: self.budget_calls }
    }
}

#[derive(Clone, Copy, Default, PartialEq, ValueEnum)]
pub enum Format {
    /// The answer alone
    #[default]
    Text,
    /// One object, with the status, the answer, usage and cost
    Json,
    /// Every event as it happens, then that object
    Jsonl,
}

impl Go {
    /// Whether a flag gives the message, so that stdin need not.
    pub fn has_message(&self) -> bool {
        self.message.is_some() || self.prompt_file.is_some()
    }
}

impl Setup {
    /// The names in `--model`, which has commas between several.
    pub fn models(&self) -> Vec<&str> {
        self.model
            .iter()
            .flat_map(|list| list.split(','))
            .map(str::trim)
            .filter(|model| !model.is_empty())
            .collect()
    }
}

/// Whether an argument is a message. One plain word is more likely a mistyped command, or a path.
pub fn is_prompt(text: &str) -> bool {
    text.trim()
        .contains(|letter: char| letter.is_whitespace() || letter == '?' || !letter.is_ascii())
}

fn prompt(text: &str) -> Result<String, &'static str> {
    if !is_prompt(text) {
        return Err(
            "one word is not taken for a message; put the whole message in quotes, or give it with -m",
        );
    }
    Ok(text.into())
}

fn dollars(text: &str) -> Result<f64, &'static str> {
    match text.trim_start_matches('$').parse::<f64>() {
        Ok(usd) if usd.is_finite() && usd >= 0.0 => Ok(usd),
        _ => Err("give an amount such as 0.50"),
    }
}

fn protocol_mode(text: &str) -> Result<ProtocolMode, &'static str> {
    match text {
        "auto" => Ok(ProtocolMode::Auto),
        "modern" => Ok(ProtocolMode::Modern),
        "legacy" => Ok(ProtocolMode::Legacy),
        _ => Err("give auto, modern or legacy"),
    }
}

/// A session's name is also its folder's.
fn session_name(text: &str) -> Result<String, &'static str> {
    let is_allowed = |letter: char| letter.is_ascii_alphanumeric() || "-_.".contains(letter);
    if text.len() > 128 || !text.starts_with(char::is_alphanumeric) || !text.chars().all(is_allowed)
    {
        return Err(
            "use up to 128 letters, digits, `-`, `_` and `.`, and start with a letter or a digit",
        );
    }
    if text == "latest" {
        return Err("`latest` always means the newest session; choose another name");
    }
    Ok(text.into())
}

/// Reads `--var`.
pub fn variable(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("write it as KEY=VALUE")?;
    Ok((key.trim().into(), value.into()))
}
