//! `fa auth`: OAuth logins to MCP servers. Providers' keys are in `provider_auth`.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::common::Common;
use super::console::Console;
use super::provider_auth::ProviderAction;
use crate::commands;
use crate::environment::Environment;
use crate::environment::server::{Endpoint, ServerSpec};
use crate::message::display::table;
use crate::runtime::Failure;
use crate::spelling::suggest;
use crate::tools::mcp::LoginNotice;
use crate::tools::mcp::tokens::{SavedLogin, TokenStore};

#[derive(Args)]
pub struct Auth {
    #[command(subcommand)]
    action: Option<Action>,
    /// Print a list as JSON
    #[arg(long, global = true)]
    json: bool,
    /// Accepted for fast-agent's scripts; a logout never asks
    #[arg(short, long, global = true, hide = true)]
    yes: bool,
}

#[derive(Subcommand)]
enum Action {
    /// Log in to a server, by its name or URL
    Login { server: String },
    /// List the saved logins, or only this server's
    #[command(alias = "status")]
    List { server: Option<String> },
    /// Forget a server's tokens
    #[command(alias = "clear")]
    Logout { server: String },
    /// List, save and remove providers' keys
    Provider {
        #[command(subcommand)]
        action: Option<ProviderAction>,
    },
}

/// Prints the page at which a server's login is done.
pub fn login_notice(console: Console) -> LoginNotice {
    Box::new(move |server, page| {
        console.note(&format!("Log in to {server} in your browser:\n{page}"))
    })
}

impl Auth {
    pub(super) async fn run(self, common: &Common, console: Console) -> Result<()> {
        match self.action.unwrap_or(Action::List { server: None }) {
            Action::Provider { action } => {
                let action = action.unwrap_or(ProviderAction::List { provider: None });
                action.run(self.json, common, console).await
            }
            Action::List { server } => {
                let mut logins = SavedLogin::all();
                if let Some(server) = server {
                    let (_, tokens) = find_server(&common.environment()?, &server)?;
                    logins.retain(|login| login.url == tokens.url);
                }
                if self.json {
                    let rows =
                        logins.iter().map(|it| json!({"url": it.url, "kept_in": it.kept_in()}));
                    return console.line(Value::from_iter(rows));
                }
                let rows = logins.iter().map(|login| [login.url.clone(), login.kept_in().into()]);
                console.markdown(&table(["Server", "Kept in"], rows, "There are no saved logins."))
            }
            Action::Logout { server } => {
                let (_, tokens) = find_server(&common.environment()?, &server)?;
                ensure!(
                    tokens.exists(),
                    "there is no saved login for {server}; `fa auth list` shows them"
                );
                tokens.delete().context("cannot delete the tokens")?;
                console.line(format!("Logged out of {server}."))
            }
            Action::Login { server } => {
                let runtime = commands::new_runtime(common.environment()?);
                let (spec, tokens) = find_server(runtime.environment(), &server)?;
                // A URL that was typed here is not from the folder's settings, and needs no trust.
                if !spec.locations.is_empty() {
                    super::trust::require(runtime.environment(), console).await?;
                }
                runtime.servers().allow_logins(login_notice(console));
                let connected = runtime.servers().server(&spec).tools().await;
                runtime.shut_down().await;
                connected.map_err(Failure::from)?;
                console.line(if tokens.exists() {
                    format!("Logged in to {server}.")
                } else {
                    format!("{server} works, and no login was saved.")
                })
            }
        }
    }
}

/// A server of the config or of a card, by its name or URL; or any other URL.
fn find_server(environment: &Environment, given: &str) -> Result<(Arc<ServerSpec>, TokenStore)> {
    let of_cards =
        environment.cards.valid().filter_map(|card| card.agent()).flat_map(|agent| &agent.servers);
    let known: Vec<_> = environment.config.servers.values().flatten().chain(of_cards).collect();
    let is_given =
        |spec: &ServerSpec| spec.name == given || spec.settings.endpoint.describe() == given;
    let spec = match known.iter().find(|spec| is_given(spec)) {
        Some(spec) => Arc::clone(spec),
        None if given.contains("://") => {
            let endpoint = Endpoint::from_target(given).map_err(anyhow::Error::msg)?;
            Arc::new(ServerSpec::new(None, endpoint))
        }
        None => {
            let suggestion = suggest(given, known.iter().map(|spec| spec.name.as_str()));
            bail!("there is no server `{given}`; {suggestion}");
        }
    };
    if spec.is_hosted() {
        bail!("the model's provider connects to `{given}`, with its `access_token`");
    }
    let Endpoint::Remote(remote) = &spec.settings.endpoint else {
        bail!("`{given}` is a local command, which needs no login");
    };
    let tokens =
        TokenStore::for_url(&remote.url).context("there is no home folder to keep logins in")?;
    Ok((spec, tokens))
}
