//! `fa serve` and `fa acp`: from flags to a server, and from a signal to its end.

mod shutdown;

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::{Args, ValueEnum};
use tokio_util::sync::CancellationToken;

use super::common::{Common, seconds};
use super::console::Console;
use super::go::flags::Setup;
use super::go::setup::RunKind;
use super::trust;
use crate::commands;
use crate::environment::card::Card;
use crate::environment::{Diagnostic, Diagnostics, Environment, Options, paths};
use crate::os::signals::StopSignals;
use crate::runtime::{Conversation, Event, FrontEnd, Observer, SERVE_TOKEN, Settings};
use crate::serve::{
    self, AccessPolicy, Api, Consent, HttpListener, InstanceScope, RunPool, ServedEnvironment,
    Service,
};
use crate::session::Session;
use crate::text::count;
use shutdown::Shutdown;

#[derive(Args)]
#[command(after_help = "\
Routes: /mcp, /v1/models and /v1/chat/completions (http); /.well-known/agent-card.json and \
/a2a/jsonrpc (a2a); /healthz and /metrics (both). With FA_SERVE_TOKEN set, all but /healthz need it as a \
bearer token.")]
pub struct Serve {
    /// The protocol to speak
    #[arg(long, value_enum, default_value_t, help_heading = "Serving")]
    transport: Transport,
    /// The address to listen on; any but loopback needs FA_SERVE_TOKEN [default: 127.0.0.1]
    #[arg(long, help_heading = "Serving")]
    host: Option<String>,
    /// The port to listen on; 0 picks a free one [default: 8000]
    #[arg(long, help_heading = "Serving")]
    port: Option<u16>,
    /// Whose messages an agent remembers
    #[arg(long, value_enum, default_value_t, value_name = "SCOPE", help_heading = "Serving")]
    instance_scope: InstanceScope,
    /// Also answer to this host name
    #[arg(long, value_name = "NAME", help_heading = "Serving")]
    allow_host: Vec<String>,
    /// Let pages from this site call the server, such as https://chat.example.com
    #[arg(long, value_name = "ORIGIN", help_heading = "Serving")]
    allow_origin: Vec<String>,
    #[command(flatten)]
    shared: ServerFlags,
}

// The flags that `fa acp` has too.
#[derive(Args)]
pub struct ServerFlags {
    /// Refuse a run while this many are in flight
    #[arg(long, default_value = "1024", value_name = "N", help_heading = "Serving")]
    max_runs: std::num::NonZeroUsize,
    /// After SIGTERM or Ctrl-C, wait this long for runs to finish
    #[arg(long, default_value = "25", value_parser = seconds, value_name = "SECONDS", help_heading = "Serving")]
    drain_timeout: Duration,
    /// Accepted for fast-agent's scripts; fa always uses its own shell
    #[arg(long, hide = true)]
    prefer_local_shell: bool,
    #[command(flatten)]
    setup: Setup,
}

#[derive(Clone, Copy, Default, PartialEq, ValueEnum)]
enum Transport {
    /// MCP and an OpenAI-compatible API, on one port
    #[default]
    Http,
    /// MCP on stdin and stdout
    Stdio,
    /// The Agent Client Protocol, for editors
    Acp,
    /// The Agent2Agent protocol, for the default agent
    A2a,
}

impl Serve {
    pub(super) async fn run(self, common: &Common, console: Console) -> Result<()> {
        let listens = self.host.is_some()
            || self.port.is_some()
            || !(self.allow_host.is_empty() && self.allow_origin.is_empty());
        let api = match self.transport {
            Transport::Http => Api::McpAndOpenAi,
            Transport::A2a => Api::A2a,
            _ if listens => bail!(
                Diagnostic::new("this transport uses stdin and stdout, so it listens on no port")
                    .help("leave out --host, --port, --allow-host and --allow-origin")
            ),
            Transport::Acp if self.instance_scope != InstanceScope::Connection => {
                bail!("each ACP session has its own conversation; leave out --instance-scope")
            }
            Transport::Acp => return self.shared.serve_editor(common, console).await,
            Transport::Stdio => return self.serve_stdio(common, console).await,
        };
        let (address, access) = self.address()?;
        let (service, shutdown) = self.service(common, console).await?;
        let agents = match api {
            Api::McpAndOpenAi => count(service.served.cards().len(), "agent"),
            Api::A2a => service.served.default_card()?.name.clone(),
        };
        let listener = HttpListener::bind(address).map_err(|why| {
            Diagnostic::new(format!("cannot listen on {address}: {why}"))
                .help("choose another --port or --host")
        })?;
        let url = format!("http://{}", listener.address);
        if !common.quiet {
            console.note(&match api {
                Api::McpAndOpenAi => {
                    format!("Serving {agents}: MCP at {url}/mcp, OpenAI at {url}/v1")
                }
                Api::A2a => format!("Serving {agents}: A2A at {url}"),
            });
        }
        let served = service.served.clone();
        let serving = listener.serve(api, service, access, shutdown.close.clone());
        shutdown.serve_until_signal(async { Ok(serving.await?) }, || vec![served]).await
    }

    async fn serve_stdio(self, common: &Common, console: Console) -> Result<()> {
        let (service, shutdown) = self.service(common, console).await?;
        let served = service.served.clone();
        let serving = serve::mcp_over_stdio(service, shutdown.stdin(), shutdown.close.clone());
        shutdown.serve_until_signal(serving, || vec![served]).await
    }

    /// Where to listen, and who may call.
    fn address(&self) -> Result<(SocketAddr, AccessPolicy)> {
        let host = self.host.as_deref().unwrap_or("127.0.0.1").trim_matches(['[', ']']);
        let found = (host, self.port.unwrap_or(8000)).to_socket_addrs().ok();
        let address = found.and_then(|all| all.min_by_key(SocketAddr::is_ipv6));
        let address = address.with_context(|| format!("--host {host} is not a known address"))?;
        let token = paths::variable(SERVE_TOKEN).map(|token| token.trim().to_owned());
        let token = token.filter(|token| !token.is_empty());
        let is_loopback = address.ip().is_loopback();
        if !is_loopback && token.is_none() {
            let why = format!("anyone who can reach {host} could run your agents, at your cost");
            let help =
                format!("set {SERVE_TOKEN} to a long random text, which callers must then send");
            bail!(Diagnostic::new(why).help(help));
        }
        let origin = |given: &String| {
            let url = url::Url::parse(given).ok().filter(url::Url::has_host);
            url.map(|url| url[..url::Position::AfterPort].to_owned()).with_context(|| {
                format!("--allow-origin {given} is not an origin such as https://chat.example.com")
            })
        };
        let origins = self.allow_origin.iter().map(origin).collect::<Result<_>>()?;
        // Only the name counts, since a proxy or a container may change the port.
        let names = self.allow_host.iter().filter_map(|given| given.split(':').next());
        let hosts = names.chain([host]).map(Into::into).collect();
        Ok((address, AccessPolicy { token, hosts, origins, is_loopback }))
    }

    async fn service(&self, common: &Common, console: Console) -> Result<(Service, Shutdown)> {
        let setup = &self.shared.setup;
        setup.download(common, console).await?;
        let consent = if setup.is_trusted() {
            Consent::Given
        } else if console.is_attended() {
            Consent::Required
        } else {
            Consent::Assumed
        };
        let served = self.shared.open(common, None, FrontEnd::Server, consent, console)?;
        trust::require(served.runtime().environment(), console).await?;
        check_cards(&served, console)?;
        let shutdown = self.shared.shutdown(common, console)?;
        let served = Arc::new(served);
        let runs = shutdown.runs.clone();
        Ok((Service { served, runs, scope: self.instance_scope }, shutdown))
    }
}

/// A card that cannot run is a warning, unless no card can.
fn check_cards(served: &ServedEnvironment, console: Console) -> Result<()> {
    let cards = served.cards();
    let conversation = served.conversation(Session::in_memory());
    let failed: Vec<_> = cards.iter().filter_map(|card| conversation.check(card).err()).collect();
    let none_can_run = failed.len() == cards.len();
    let errors: Vec<_> = failed.into_iter().flat_map(|errors| errors.0).collect();
    if none_can_run && !errors.is_empty() {
        bail!(Diagnostics(errors));
    }
    console.diagnostics(&Diagnostics(errors.into_iter().map(Diagnostic::into_warning).collect()));
    Ok(())
}

impl ServerFlags {
    pub(super) async fn serve_editor(self, common: &Common, console: Console) -> Result<()> {
        self.setup.download(common, console).await?;
        let shutdown = self.shutdown(common, console)?;
        let common = common.clone();
        // Each session asks for the person's consent, through the editor.
        let consent = if self.setup.is_trusted() { Consent::Given } else { Consent::Asked };
        let open =
            move |cwd: Option<&Path>| self.open(&common, cwd, FrontEnd::Editor, consent, console);
        let agent = serve::AcpAgent::new(shutdown.runs.clone(), Box::new(open));
        let serving = agent.clone().serve(shutdown.stdin(), shutdown.close.clone());
        shutdown.serve_until_signal(serving, || agent.environments()).await
    }

    /// Loads the environment to serve. `cwd` is an editor's working directory.
    fn open(
        &self,
        common: &Common,
        cwd: Option<&Path>,
        front_end: FrontEnd,
        consent: Consent,
        console: Console,
    ) -> Result<ServedEnvironment> {
        let setup = &self.setup;
        if setup.models().len() > 1 {
            bail!("a server compares no models; give --model one");
        }
        let workspace = common.workspace.clone().or(cwd.map(Into::into));
        let options = setup.options(common, Options::default())?;
        let environment = Environment::load(Options { workspace, ..options })?;
        let card = environment.cards.get(environment.selected())?;
        console.warnings_of(&environment);
        let settings = setup.settings(Settings::default(), &card, RunKind::New)?;
        let mut template =
            Conversation::new(commands::new_runtime(environment), Session::in_memory(), settings);
        template.set_front_end(front_end);
        setup.connect_servers(&mut template, &card)?;
        template.runtime().report_lost_traces_to(log_observer(common, console));
        let mut served = ServedEnvironment::new(template, consent);
        served.resume_flags = common.location_flags();
        let mut cards: Vec<_> = served.cards().iter().flat_map(Card::reachable).collect();
        cards.sort_by(|a, b| a.name.cmp(&b.name));
        cards.dedup_by(|a, b| Arc::ptr_eq(a, b));
        console.diagnostics(&setup.unused(&served.conversation(Session::in_memory()), &cards));
        if setup.watch {
            served.watch(log_observer(common, console)).context("cannot watch the cards")?;
        }
        Ok(served)
    }

    fn shutdown(&self, common: &Common, console: Console) -> Result<Shutdown> {
        Ok(Shutdown {
            runs: RunPool::new(
                self.max_runs.get(),
                self.setup.timeout,
                log_observer(common, console),
            ),
            signals: StopSignals::new()?,
            drain_timeout: self.drain_timeout,
            disconnected: CancellationToken::new(),
            close: CancellationToken::new(),
            console,
        })
    }
}

fn log_observer(common: &Common, console: Console) -> Observer {
    let verbose = common.verbose;
    Arc::new(move |event| match event {
        Event::Warning { text } => console.warn(text),
        event if verbose => console.log(&event),
        _ => {}
    })
}
