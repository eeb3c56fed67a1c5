//! The command that goes on with a session.
//!
//! A session saves its cards, model and variables. It never saves what grants a power or may hold a
//! key, nor where it is itself kept, so the command repeats those flags.

use std::path::Path;

use super::flags::{Format, Go};
use crate::cli::common::Common;
use crate::cli::console::Console;
use crate::environment::card::Member;
use crate::environment::policy::Budget;
use crate::message::Spend;
use crate::runtime::recovery::Recovery;
use crate::runtime::{Conversation, Outcome};
use crate::session::Secrets;

const REDACTED: &str = "[redacted]";

/// What follows `fa --resume ID` for a later prompt.
pub fn flags_for_prompt(flags: &Go, common: &Common, conversation: &Conversation) -> String {
    let mut line = CommandLine::new(flags, common, conversation);
    line.budget(conversation.settings().budget);
    line.text
}

/// The command that `--approve` or another reply is added to. `None` if the session is not saved.
pub fn command_for_reply(
    flags: &Go,
    common: &Common,
    conversation: &Conversation,
) -> Option<String> {
    let id = conversation.session().saved_id()?;
    let mut line = CommandLine::new(flags, common, conversation);
    line.output(flags);
    Some(format!("fa --resume {id}{}", line.text))
}

/// A run that ended without an answer.
pub struct FailedRun<'a> {
    pub flags: &'a Go,
    pub common: &'a Common,
    pub conversation: &'a Conversation,
    pub card: &'a Member,
    pub outcome: &'a Outcome,
}

impl FailedRun<'_> {
    /// How to finish the run, if a resume could.
    pub fn advice(&self, console: Console) -> Option<String> {
        let Self { flags, conversation, outcome, .. } = self;
        if !outcome.began || flags.replay.is_some() {
            return None;
        }
        let id = conversation.session().saved_id()?;
        let recovery = Recovery::of(outcome.answer.as_ref().err()?, self.card, &outcome.spend)?;

        let mut line = CommandLine::new(flags, self.common, conversation);
        let mut budget = conversation.settings().budget;
        let condition = match recovery {
            Recovery::Retry => String::new(),
            Recovery::After(change) => format!(" {change}"),
            Recovery::HigherBudget => {
                let configured = conversation.environment().config.budget;
                budget = raised_budget(budget.or(configured), &outcome.spend).or(budget);
                " with a higher budget".into()
            }
        };
        line.budget(budget);
        let opens_the_prompt = console.is_attended() && flags.output_format == Format::Text;
        if !opens_the_prompt {
            line.output(flags);
        }

        let command = format!("fa --resume {id}{}", line.text);
        let then = if opens_the_prompt { ", then /resume," } else { "" };
        let mut advice = format!(
            "`{command}`{then} goes on from here{condition}, and pays for no finished step again"
        );
        if command.contains(REDACTED) {
            advice += "; put your own value in place of each [redacted]";
        }
        Some(advice)
    }
}

/// Twice each limit of which at least half is spent, or twice what was spent where that is more.
fn raised_budget(budget: Budget, spent: &Spend) -> Budget {
    let twice = |limit: u64, spent: u64| limit.max(spent).max(1).saturating_mul(2);
    let twice_in_cents = |usd: f64| (usd.max(spent.known_usd) * 200.0).ceil().max(1.0);
    let usd = budget.usd.filter(|usd| spent.known_usd >= usd / 2.0);
    let tokens = budget.tokens.filter(|tokens| spent.usage.total() >= tokens / 2);
    let calls = budget.calls.filter(|calls| spent.calls >= calls / 2);
    Budget {
        usd: usd.map(|usd| twice_in_cents(usd) / 100.0),
        tokens: tokens.map(|tokens| twice(tokens, spent.usage.total())),
        calls: calls.map(|calls| twice(calls, spent.calls)),
    }
}

/// Flags for a shell, each after a space, quoted, and with keys masked.
struct CommandLine {
    text: String,
    secrets: Secrets,
}

impl CommandLine {
    fn new(flags: &Go, common: &Common, conversation: &Conversation) -> Self {
        let mut secrets = conversation.runtime().secrets().clone();
        for server in conversation.settings().ad_hoc_servers.values() {
            secrets.extend(server.secrets());
        }
        let mut line = Self { text: String::new(), secrets };
        for (flag, path) in common.locations() {
            line.option(flag, &path.to_string_lossy());
        }

        let setup = &flags.setup;
        line.switch("--yes", setup.yes);
        line.switch("--trust", setup.trust);
        if let Some(limit) = setup.timeout {
            line.option("--timeout", &limit.as_secs_f64().to_string());
        }
        for (flag, urls) in [
            ("--base-url", setup.base_url.as_slice()),
            ("--url", &setup.url),
            ("--a2a", &setup.a2a),
        ] {
            for url in urls {
                line.option(flag, &without_password(url));
            }
        }
        for (flag, values) in [
            ("--a2a-transport", setup.a2a_transport.as_slice()),
            ("--stdio", &setup.stdio),
            ("--npx", &setup.npx),
            ("--uvx", &setup.uvx),
        ] {
            for value in values {
                line.option(flag, value);
            }
        }
        match &setup.auth {
            Some(variable) if variable.starts_with('$') => line.option("--auth", variable),
            Some(_) => line.option("--auth", REDACTED),
            None => {}
        }
        line
    }

    fn budget(&mut self, budget: Budget) {
        if let Some(usd) = budget.usd {
            self.option("--budget-usd", &usd.to_string());
        }
        if let Some(tokens) = budget.tokens {
            self.option("--budget-tokens", &tokens.to_string());
        }
        if let Some(calls) = budget.calls {
            self.option("--budget-calls", &calls.to_string());
        }
    }

    fn output(&mut self, flags: &Go) {
        match flags.output_format {
            Format::Text => {}
            Format::Json => self.option("--output-format", "json"),
            Format::Jsonl => self.option("--output-format", "jsonl"),
        }
        self.path("--results", flags.results.as_deref());
        self.path("--trajectory-output", flags.trajectory_output.as_deref());
    }

    fn switch(&mut self, flag: &str, is_on: bool) {
        if is_on {
            self.text.extend([" ", flag]);
        }
    }

    fn path(&mut self, flag: &str, path: Option<&Path>) {
        if let Some(path) = path {
            self.option(flag, &path.to_string_lossy());
        }
    }

    fn option(&mut self, flag: &str, value: &str) {
        let masked = self.secrets.mask(value);
        // Only a NUL cannot be quoted, and no argument holds one.
        let quoted = shlex::try_quote(&masked).unwrap_or_default();
        let separator = if value.starts_with('-') { "=" } else { " " };
        self.text.extend([" ", flag, separator, &quoted]);
    }
}

fn without_password(url: &str) -> String {
    let Ok(parsed) = url::Url::parse(url) else { return url.into() };
    if parsed.password().is_none() {
        return url.into();
    }
    let before = &parsed[..url::Position::BeforePassword];
    format!("{before}{REDACTED}{}", &parsed[url::Position::AfterPassword..])
}
