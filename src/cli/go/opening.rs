//! Opens the session and the environment, and lays the flags over what the session saved.

use anyhow::{Result, anyhow, bail};

use super::Go;
use super::one_shot::Action;
use crate::cli::Common;
use crate::cli::console::Console;
use crate::environment::card::{Kind, Member};
use crate::environment::paths::Paths;
use crate::environment::server::{Endpoint, ServerSpec};
use crate::environment::{Diagnostic, Environment, Options, variables};
use crate::runtime::{Conversation, Settings};
use crate::session::{Session, Store};

pub struct Opening {
    pub environment: Environment,
    /// The one to resume or replay.
    pub session: Option<Session>,
    pub saved: Settings,
    pub agent: String,
}

impl Opening {
    pub fn new(flags: &Go, common: &Common) -> Result<Self> {
        let store =
            || Ok::<_, Diagnostic>(Paths::find(&common.options())?.home.as_deref().map(Store::new));
        let session = match (&flags.resume, &flags.replay) {
            (Some(which), _) => Some(
                store()?
                    .ok_or_else(|| {
                        anyhow!("--resume cannot be used with --no-home, which keeps no sessions")
                    })?
                    .open(which)?,
            ),
            (_, Some(which)) => Some(Store::read(store()?.as_ref(), which)?),
            _ => None,
        };
        if let Some(url) = flags
            .card
            .iter()
            .chain(&flags.card_tool)
            .find(|path| path.starts_with("https:") || path.starts_with("http:"))
        {
            bail!(
                Diagnostic::new(format!("fa does not load cards from a URL: {}", url.display()))
                    .help("download the card, read it, and give its path")
            );
        }
        let saved = session.as_ref().and_then(Conversation::saved_settings).unwrap_or_default();
        let before = saved.environment.clone();
        let or_saved = |given: &Vec<_>, saved| if given.is_empty() { saved } else { given.clone() };
        let environment = Environment::load(Options {
            config: common.config_path.clone().or(before.config),
            cards: or_saved(&flags.card, before.cards),
            tool_cards: or_saved(&flags.card_tool, before.tool_cards),
            skills: or_saved(&flags.skills, before.skills),
            agent: flags.agent.clone().or(before.agent),
            name: flags.name.clone().or(before.name),
            instruction: flags.instruction.clone().or(before.instruction),
            offline: flags.replay.is_some(),
            ..common.options()
        })?;
        let last_agent = || session.as_ref()?.read(|ledger| ledger.last_agent().map(String::from));
        let agent = flags
            .agent
            .clone()
            .or_else(last_agent)
            .unwrap_or_else(|| environment.cards.default.clone());
        Ok(Self { environment, session, saved, agent })
    }
}

impl Go {
    /// A saved budget belongs to its run, so it carries over only when that run goes on.
    pub(super) fn settings(
        &self,
        mut settings: Settings,
        card: &Member,
        is_same_run: bool,
    ) -> Result<Settings> {
        if settings.had_base_url
            && self.base_url.is_none()
            && self.model.is_none()
            && self.replay.is_none()
        {
            bail!(
                Diagnostic::new("this session was run with --base-url, which is not saved")
                    .help("give it again, or choose another --model")
            );
        }
        let for_one_agent = [
            ("--smart", self.smart),
            ("--subagents", self.subagents),
            ("--card-tool", !self.card_tool.is_empty()),
        ];
        if let Some((flag, _)) =
            for_one_agent.iter().find(|(_, given)| *given && !matches!(card.kind, Kind::Agent(_)))
        {
            bail!(
                "{flag} applies to an agent, and `{}` is a {}; choose one with --agent",
                card.name,
                card.type_name()
            );
        }
        if let Some(model) = self.models().first() {
            settings.model = Some(model.to_string());
            settings.agent_models.clear();
        }
        let budget = self.budgets.budget();
        settings.budget = if is_same_run { budget.or(settings.budget) } else { budget };
        settings.variables.extend(self.var.iter().cloned());
        settings.shell = (self.shell || self.no_shell).then_some(self.shell).or(settings.shell);
        settings.smart.extend(self.smart.then(|| card.name.clone()));
        settings.subagents.extend(self.subagents.then(|| card.name.clone()));
        settings.subagent_model = self.subagent_model.clone().or(settings.subagent_model);
        (settings.base_url, settings.assume_yes) = (self.base_url.clone(), self.yes);
        Ok(settings)
    }

    pub(super) fn connect_servers(
        &self,
        conversation: &mut Conversation,
        card: &Member,
        action: Option<&Action>,
        console: Console,
    ) -> Result<()> {
        for endpoint in self.endpoints()? {
            let spec = conversation.name_uniquely(ServerSpec::new(None, endpoint), card);
            conversation.connect(card, spec);
        }
        let (settings, configured) =
            (&mut conversation.settings, &conversation.runtime.environment.config.servers);
        let is_gone = |name: &mut String| {
            !settings.ad_hoc_servers.contains_key(name) && !configured.contains_key(name)
        };
        let mut gone: Vec<_> = settings
            .connected
            .values_mut()
            .flat_map(|names| names.extract_if(.., is_gone).collect::<Vec<_>>())
            .collect();
        gone.sort();
        gone.dedup();
        let lacking = format!(
            "the session used the server `{}`, whose command or URL is not saved",
            gone.join("`, `")
        );
        match action {
            _ if gone.is_empty() => {}
            Some(Action::Replay) => {}
            Some(Action::Finish | Action::Redo(_)) => bail!(
                Diagnostic::new(lacking).help("give it again with --url, --stdio, --npx or --uvx")
            ),
            Some(Action::Send(_)) | None => {
                console.warn(format!("{lacking}; connect it again if it is needed"))
            }
        }
        self.servers.iter().for_each(|name| conversation.settings.connect(card, name.trim()));
        Ok(())
    }

    fn endpoints(&self) -> Result<Vec<Endpoint>> {
        let expand = |token: &String| {
            let braced = token
                .strip_prefix('$')
                .filter(|name| !name.starts_with('{'))
                .map_or_else(|| token.clone(), |name| format!("${{{name}}}"));
            variables::expand_text(&braced, |name| std::env::var(name).ok())
                .map_err(|name| anyhow!("--auth names the variable {name}, which is not set"))
        };
        let token = self.auth.as_ref().map(expand).transpose()?;
        // A comma separates URLs only when another follows it.
        let urls: Vec<String> = self
            .url
            .iter()
            .flat_map(|list| {
                list.replace(",http", "\nhttp").lines().map(String::from).collect::<Vec<_>>()
            })
            .collect();
        if let Some(url) =
            urls.iter().find(|url| !url.starts_with("http://") && !url.starts_with("https://"))
        {
            bail!("--url {url} must start with https:// or http://");
        }
        let launched = self
            .npx
            .iter()
            .map(|package| format!("npx -y {package}"))
            .chain(self.uvx.iter().map(|package| format!("uvx {package}")));
        let endpoint = |target: String| {
            let mut endpoint = Endpoint::from_target(&target)
                .map_err(|why| anyhow!("cannot connect `{target}`: {why}"))?;
            if let (Endpoint::Remote(remote), Some(token)) = (&mut endpoint, &token) {
                remote.set_bearer(token);
            }
            Ok(endpoint)
        };
        urls.into_iter().chain(self.stdio.iter().cloned()).chain(launched).map(endpoint).collect()
    }
}
