//! `fa trust`, and the check that comes before a run.

use anyhow::{Context, Result, bail};
use clap::Args;

use super::common::Common;
use super::console::Console;
use crate::commands;
use crate::environment::Environment;
pub use crate::environment::trust::is_granted_by_variable;
use crate::environment::trust::{self, TrustStatus};
use crate::tools::permissions::Approvals;
use crate::tui::{self, ProgressMode, setup};

#[derive(Args)]
pub struct Trust {
    /// Withdraw the trust, and every "always allow", instead
    #[arg(long)]
    revoke: bool,
    /// Only show what the settings can do
    #[arg(long, conflicts_with = "revoke")]
    show: bool,
}

impl Trust {
    pub(super) fn run(self, common: &Common, console: Console) -> Result<()> {
        let runtime = commands::new_runtime(common.environment()?);
        let environment = runtime.environment();
        let trust = trust::Trust::of(environment);
        for privilege in trust.privileges.iter().chain(&trust.losses) {
            console.line(format!(
                "{}: {}",
                privilege.what,
                runtime.secrets().mask(&privilege.detail)
            ))?;
        }
        if self.revoke {
            trust.revoke().context("cannot save the answer")?;
            if let Some(file) = Approvals::file(&environment.paths.workspace)
                && file.exists()
            {
                std::fs::remove_file(file)?;
            }
        } else if !self.show {
            trust.grant().context("cannot save the answer")?;
        }
        let trust = trust::Trust::of(environment);
        console.line(match trust.status() {
            TrustStatus::Trusted if trust.privileges.is_empty() => {
                "This folder's settings run no code and send keys nowhere new."
            }
            TrustStatus::Trusted => {
                "This folder is trusted with these. A change to them will be asked about again."
            }
            TrustStatus::Undecided => "This folder has not been trusted yet.",
            TrustStatus::Declined => "This folder is not trusted.",
        })
    }
}

/// Fails unless the folder's settings may run code, which `--trust` or its variable can grant.
///
/// A person is asked. A script runs the folder as `make` would, unless someone has said no.
pub async fn require(environment: &Environment, console: Console) -> Result<()> {
    if environment.options.is_trusted || is_granted_by_variable() {
        return Ok(());
    }
    if console.is_attended() {
        return tui::run_with_progress(console.stderr, ProgressMode::Hidden, async |ui| {
            setup::confirm_trust(&ui, environment).await
        })
        .await;
    }
    if trust::Trust::was_declined(environment)
        && trust::Trust::of(environment).status() == TrustStatus::Declined
    {
        bail!(trust::NOT_TRUSTED);
    }
    Ok(())
}
