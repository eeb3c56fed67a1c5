//! Reads the words after `/connect`: a target, and flags about how to reach it.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use crate::environment::card::Member;
use crate::environment::server::{Endpoint, OAuth, ProtocolMode, ServerSpec};
use crate::runtime::Conversation;

const FLAGS: &str = "--name, --auth, --timeout, --protocol, --oauth, --no-oauth and --reconnect";

/// A server to connect, under a name that is free for the card.
pub struct ConnectRequest {
    pub spec: Arc<ServerSpec>,
    /// How long it may take to start.
    pub timeout: Option<Duration>,
    /// If it is running already, it is started again.
    pub restarts: bool,
}

#[derive(Default)]
struct Flags {
    name: Option<String>,
    token: Option<String>,
    timeout: Option<Duration>,
    protocol: Option<ProtocolMode>,
    oauth: Option<bool>,
    restarts: bool,
}

impl ConnectRequest {
    /// Once the target is a command line, only `--name` and `--auth` are still read as fa's flags.
    /// Everything after `--` belongs to the target.
    pub fn parse(conversation: &Conversation, card: &Member, words: Vec<String>) -> Result<Self> {
        let mut flags = Flags::default();
        let mut target: Vec<String> = Vec::new();
        let mut words = words.into_iter();
        while let Some(word) = words.next() {
            let is_in_command = target.first().is_some_and(|first| {
                !first.contains("://") && known_server(conversation, card, first).is_none()
            });
            if word == "--" {
                if is_in_command {
                    target.push(word);
                }
                target.extend(words.by_ref());
                break;
            }
            let (flag, attached) = match word.split_once('=') {
                Some((flag, value)) => (flag, Some(value.to_owned())),
                None => (word.as_str(), None),
            };
            if !flag.starts_with('-') || (is_in_command && !["--name", "--auth"].contains(&flag)) {
                target.push(word);
                continue;
            }
            let value = || {
                attached.or_else(|| words.next()).with_context(|| format!("{flag} needs a value"))
            };
            if !flags.set(flag, value)? {
                // A server of the config may share its name with a program.
                let may_be_command = target.first().is_some_and(|first| !first.contains("://"));
                ensure!(may_be_command, "/connect has no flag `{flag}`; it takes {FLAGS}");
                target.push(word);
            }
        }
        let mut spec = parse_target(conversation, card, target)?;
        flags.apply_to(&mut spec)?;
        let spec = conversation.name_uniquely(spec, card);
        Ok(Self { spec, timeout: flags.timeout, restarts: flags.restarts })
    }
}

impl Flags {
    /// False if there is no such flag.
    fn set(&mut self, flag: &str, value: impl FnOnce() -> Result<String>) -> Result<bool> {
        match flag {
            "--name" | "-n" => self.name = Some(value()?),
            "--auth" => self.token = Some(value()?),
            "--timeout" => {
                let seconds = value()?.parse().ok().filter(|seconds| *seconds > 0.0);
                let timeout = seconds.and_then(|it| Duration::try_from_secs_f64(it).ok());
                self.timeout = Some(timeout.context("--timeout takes a number of seconds")?);
            }
            "--protocol" => {
                self.protocol = Some(match value()?.as_str() {
                    "auto" => ProtocolMode::Auto,
                    "modern" => ProtocolMode::Modern,
                    "legacy" => ProtocolMode::Legacy,
                    _ => bail!("--protocol is auto, modern or legacy"),
                })
            }
            "--oauth" => self.oauth = Some(true),
            "--no-oauth" => self.oauth = Some(false),
            "--reconnect" => self.restarts = true,
            "--no-reconnect" => {
                bail!("fa always starts a server again when it is needed; leave out --no-reconnect")
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn apply_to(&self, spec: &mut ServerSpec) -> Result<()> {
        if let Some(name) = &self.name {
            spec.name = name.clone();
        }
        if let Some(protocol) = self.protocol {
            spec.settings.protocol = protocol;
        }
        let Endpoint::Remote(remote) = &mut spec.settings.endpoint else {
            ensure!(
                self.token.is_none(),
                "--auth is for a URL; put the command after `--` if the option is its own"
            );
            ensure!(self.oauth.is_none(), "--oauth and --no-oauth are for a URL");
            return Ok(());
        };
        if let Some(token) = &self.token {
            remote.set_bearer(token);
        }
        match self.oauth {
            Some(true) if remote.oauth.is_none() => remote.oauth = Some(OAuth::default()),
            Some(false) => remote.oauth = None,
            Some(true) | None => {}
        }
        Ok(())
    }
}

/// A server that the config, the card or an earlier `/connect` defines.
pub fn known_server(
    conversation: &Conversation,
    card: &Member,
    name: &str,
) -> Option<Result<ServerSpec>> {
    if let Some(configured) = conversation.environment().config.servers.get(name) {
        return Some(configured.clone().map(Arc::unwrap_or_clone).map_err(Into::into));
    }
    let in_card = card.agent().into_iter().flat_map(|agent| &agent.servers);
    let mut known = in_card.chain(conversation.settings().ad_hoc_servers.values());
    known.find(|spec| spec.name == name).map(|spec| Ok(ServerSpec::clone(spec)))
}

/// A known server's name, a URL, or a command line.
fn parse_target(
    conversation: &Conversation,
    card: &Member,
    words: Vec<String>,
) -> Result<ServerSpec> {
    match &words[..] {
        [] => bail!(
            "say what to connect: a URL, `@scope/package`, `npx …`, `uvx …`, a command line, or a server from the config"
        ),
        [url] if url.contains("://") => {
            return Ok(ServerSpec::new(None, Endpoint::from_target(url)?));
        }
        [url, extra, ..] if url.contains("://") => {
            bail!("`{extra}` cannot follow a URL; /connect takes {FLAGS}")
        }
        [name] => {
            if let Some(known) = known_server(conversation, card, name) {
                return known;
            }
        }
        _ => {}
    }
    Ok(ServerSpec::new(None, Endpoint::from_words(words)?))
}
