//! Opens the session to resume or replay, and the environment that it was run in.

use anyhow::{Context, Result, bail};

use super::flags::Go;
use super::one_shot::Action;
use crate::cli::common::Common;
use crate::cli::console::Console;
use crate::environment::paths::Paths;
use crate::environment::{Diagnostic, Environment, Options};
use crate::runtime::{Conversation, Settings};
use crate::session::{Session, Store};

/// What `fa go` starts from.
pub struct Startup {
    pub environment: Environment,
    /// The one to resume or replay.
    pub session: Option<Session>,
    /// The settings that the session saved, or the defaults.
    pub saved: Settings,
    pub agent: String,
}

impl Startup {
    pub fn new(flags: &Go, common: &Common) -> Result<Self> {
        let session = open_session(flags, common)?;
        let saved = session.as_ref().and_then(Conversation::saved_settings).unwrap_or_default();
        if saved.had_base_url
            && flags.setup.base_url.is_none()
            && flags.setup.model.is_none()
            && flags.replay.is_none()
        {
            bail!(
                Diagnostic::new("this session was run with --base-url, which is not saved")
                    .help("give it again, or choose another --model")
            );
        }
        let saved_options = match session {
            Some(_) => saved.environment.resolved_in(&Paths::find(&common.options())?.workspace),
            None => Options::default(),
        };
        let options = flags.setup.options(common, saved_options)?;
        let mut environment =
            Environment::load(Options { offline: flags.replay.is_some(), ..options })?;
        if flags.replay.is_some() {
            warn_of_outside_paths(&mut environment, &saved.environment);
        }
        let agent = if let Some(agent) = &flags.setup.agent {
            agent.clone()
        } else if let Some(session) = &session
            && let Some(last) = session.read(|state| state.last_agent().map(String::from))
        {
            last
        } else {
            environment.cards.default.clone()
        };
        Ok(Self { environment, session, saved, agent })
    }
}

/// The session that `--resume`, `--session-id` or `--replay` names.
fn open_session(flags: &Go, common: &Common) -> Result<Option<Session>> {
    if let Some(which) = &flags.resume {
        let store = common
            .session_store()?
            .context("--resume cannot be used with --no-home, which keeps no sessions")?;
        return Ok(Some(store.open(which)?));
    }
    if let Some(name) = &flags.session_id {
        let store = common
            .session_store()?
            .context("--session-id cannot be used with --no-home, which keeps no sessions")?;
        return Ok(Some(store.open_named(name)?));
    }
    if let Some(which) = &flags.replay {
        return Ok(Some(Store::read(common.session_store()?.as_ref(), which)?));
    }
    Ok(None)
}

/// A replay tests this checkout's cards, and passes for the wrong reason if the recording makes it
/// read another checkout's.
fn warn_of_outside_paths(environment: &mut Environment, saved: &Options) {
    let workspace = &environment.paths.workspace;
    let recorded = saved.resolved_in(workspace).paths_outside(workspace);
    for path in environment.options.paths_outside(workspace) {
        if recorded.contains(&path) {
            let warning = Diagnostic::new(format!(
                "the replay reads {}, which the recording names and which is outside this checkout",
                path.display()
            ));
            let help = "to test this checkout's own files, give the flag again with their path";
            environment.warnings.push(warning.help(help).into_warning());
        }
    }
}

/// Takes from the settings each server that the session used and that no flag has given again.
pub fn drop_lost_servers(
    conversation: &mut Conversation,
    action: Option<&Action>,
    named: &[String],
    console: Console,
) -> Result<()> {
    let gone = conversation.drop_undefined_servers(named);
    if gone.is_empty() {
        return Ok(());
    }
    let lacking = format!(
        "the session used the server `{}`, whose command or URL is not saved",
        gone.join("`, `")
    );
    match action {
        Some(Action::Replay) => {}
        Some(Action::Resume | Action::Redo(_) | Action::SendOnce(_)) => bail!(
            Diagnostic::new(lacking).help("give it again with --url, --stdio, --npx or --uvx")
        ),
        Some(Action::Send(_)) | None => {
            console.warn(format!("{lacking}; connect it again if it is needed"))
        }
    }
    Ok(())
}
