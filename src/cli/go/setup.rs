//! Turns the flags that choose and equip agents into an environment's options and its settings.

use anyhow::{Result, anyhow, bail};
use serde_json::{Value, json};

use super::flags::Setup;
use super::remote_card;
use crate::cli::common::Common;
use crate::cli::console::Console;
use crate::cli::{packages, trust};
use crate::environment::card::Member;
use crate::environment::server::{Endpoint, ServerSpec};
use crate::environment::{Diagnostic, Diagnostics, Options, variables};
use crate::runtime::{Conversation, Settings, unused};

/// Whether settings are for a new run, or for one that a session has begun.
#[derive(Clone, Copy)]
pub enum RunKind {
    New,
    Continued,
}

impl Setup {
    pub fn is_trusted(&self) -> bool {
        self.trust || trust::is_granted_by_variable()
    }

    /// Gets what the flags name and this machine lacks: cards from URLs, and a pack.
    pub async fn download(&self, common: &Common, console: Console) -> Result<()> {
        for url in self.card.iter().chain(&self.card_tool).filter_map(|it| remote_card::url_in(it))
        {
            remote_card::download(url, self.is_trusted(), console).await?;
        }
        let Some(pack) = &self.pack else { return Ok(()) };
        packages::ensure_pack(pack, self.pack_registry.as_ref(), common, console).await
    }

    /// `before` is what a session saved, which holds wherever no flag is given.
    pub fn options(&self, common: &Common, before: Options) -> Result<Options> {
        let or_saved = |given: &Vec<_>, saved| if given.is_empty() { saved } else { given.clone() };
        Ok(Options {
            config: common.config_path.clone().or(before.config),
            cards: or_saved(&remote_card::local_files(&self.card)?, before.cards),
            tool_cards: or_saved(&remote_card::local_files(&self.card_tool)?, before.tool_cards),
            skills: or_saved(&self.skills, before.skills),
            agent: self.agent.clone().or(before.agent),
            name: self.name.clone().or(before.name),
            instruction: self.instruction.clone().or(before.instruction),
            inline_cards: self.a2a_cards()?,
            is_trusted: self.trust,
            ..common.options()
        })
    }

    /// A card for each `--a2a`, with its name. The first is the default.
    fn a2a_cards(&self) -> Result<Vec<(String, Value)>> {
        let bearer = |token: String| format!("Bearer {}", token.trim_start_matches("Bearer "));
        let headers = self.token()?.map(|token| json!({"Authorization": bearer(token)}));
        let mut cards = Vec::new();
        for (position, url) in self.a2a.iter().enumerate() {
            if !is_http(url) {
                bail!("--a2a {url} must start with https:// or http://");
            }
            let suffix = if position == 0 { String::new() } else { format!("_{}", position + 1) };
            let fields = json!({
                "type": "a2a",
                "url": url,
                "transport": self.a2a_transport,
                "default": position == 0,
                "headers": headers,
            });
            cards.push((format!("a2a_remote{suffix}"), fields));
        }
        Ok(cards)
    }

    /// The value of `--auth`, in which `$NAME` and `${NAME}` are environment variables.
    fn token(&self) -> Result<Option<String>> {
        let Some(token) = &self.auth else { return Ok(None) };
        let braced = match token.strip_prefix('$') {
            Some(name) if !name.starts_with('{') => format!("${{{name}}}"),
            _ => token.clone(),
        };
        let expanded = variables::expand_text(&braced, |name| std::env::var(name).ok())
            .map_err(|name| anyhow!("--auth names the variable {name}, which is not set"))?;
        Ok(Some(expanded))
    }

    /// Applies the flags to the `settings` that a session saved.
    pub fn settings(
        &self,
        mut settings: Settings,
        card: &Member,
        run_kind: RunKind,
    ) -> Result<Settings> {
        let for_one_agent = [
            ("--smart", self.smart),
            ("--subagents", self.subagents),
            ("-xx", self.shell > 1),
            ("--card-tool", !self.card_tool.is_empty()),
        ];
        if card.agent().is_none()
            && let Some((flag, _)) = for_one_agent.iter().find(|(_, is_given)| *is_given)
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
            settings.model_settings.clear();
        }
        let budget = self.budgets.budget();
        settings.budget = match run_kind {
            RunKind::New => budget,
            // A saved budget belongs to its run.
            RunKind::Continued => budget.or(settings.budget),
        };
        settings.variables.extend(self.var.iter().cloned());
        if self.shell > 0 || self.no_shell {
            settings.shell = Some(self.shell > 0);
        }
        if self.smart {
            settings.smart.insert(card.name.clone());
        }
        let implies_subagents = self.shell > 1 || self.subagent_model.is_some();
        if self.no_subagents {
            settings.no_subagents = true;
        } else if card.agent().is_some() && (self.subagents || implies_subagents) {
            settings.no_subagents = false;
            settings.subagents.insert(card.name.clone());
        }
        settings.subagent_model = self.subagent_model.clone().or(settings.subagent_model);
        settings.base_url = self.base_url.clone();
        settings.assume_yes = self.yes;
        settings.cache = match run_kind {
            RunKind::New => self.cache.choice(),
            RunKind::Continued => self.cache.choice().or(settings.cache),
        };
        Ok(settings)
    }

    /// A warning for each of these flags that changes nothing for `cards`.
    pub fn unused(&self, conversation: &Conversation, cards: &[Member]) -> Diagnostics {
        let warning = |text: &str| Diagnostic::new(text).into_warning();
        let mut warnings = unused::other_settings(conversation, cards);
        // Variables that a session saved were checked when they were first given.
        if !self.var.is_empty() {
            warnings.extend(unused::variables(conversation, cards, &[]));
        }
        match (&self.model, self.models().len()) {
            (Some(_), 0) => warnings.push(warning("--model is empty, so it has no effect")),
            (_, 1) => warnings.extend(unused::model(conversation, cards)),
            _ => {}
        }
        let servers = [&self.url, &self.stdio, &self.npx, &self.uvx];
        if self.mcp_protocol.is_some() && servers.iter().all(|given| given.is_empty()) {
            warnings.push(warning(
                "--mcp-protocol has no effect without --url, --stdio, --npx or --uvx",
            ));
        }
        if self.name.is_some() && self.agent.is_some() && self.name != self.agent {
            warnings.push(warning("--name names the built-in agent, but --agent chooses another"));
        }
        for (name, _) in &conversation.environment().options.inline_cards {
            if !cards.iter().any(|card| card.name == *name) {
                warnings
                    .push(warning(&format!("--a2a made the agent `{name}`, which is not used")));
            }
        }
        Diagnostics(warnings)
    }

    pub fn connect_servers(&self, conversation: &mut Conversation, card: &Member) -> Result<()> {
        for endpoint in self.endpoints()? {
            let mut spec = ServerSpec::new(None, endpoint);
            if let Some(protocol) = self.mcp_protocol {
                spec.settings.protocol = protocol;
            }
            let spec = conversation.name_uniquely(spec, card);
            conversation.connect(card, spec);
        }
        for name in &self.servers {
            conversation.connect_configured(card, name.trim());
        }
        Ok(())
    }

    /// The servers that `--url`, `--stdio`, `--npx` and `--uvx` give.
    fn endpoints(&self) -> Result<Vec<Endpoint>> {
        let token = self.token()?;
        let mut targets = Vec::new();
        for list in &self.url {
            // A comma separates URLs only when another follows it.
            for url in list.replace(",http", "\nhttp").lines() {
                if !is_http(url) {
                    bail!("--url {url} must start with https:// or http://");
                }
                targets.push(url.to_owned());
            }
        }
        targets.extend(self.stdio.iter().cloned());
        targets.extend(self.npx.iter().map(|package| format!("npx -y {package}")));
        targets.extend(self.uvx.iter().map(|package| format!("uvx {package}")));

        let mut endpoints = Vec::new();
        for target in targets {
            let mut endpoint = Endpoint::from_target(&target)
                .map_err(|why| anyhow!("cannot connect `{target}`: {why}"))?;
            if let (Endpoint::Remote(remote), Some(token)) = (&mut endpoint, &token) {
                remote.set_bearer(token);
            }
            endpoints.push(endpoint);
        }
        Ok(endpoints)
    }
}

fn is_http(url: &str) -> bool {
    url.starts_with("http://") || url.starts_with("https://")
}
