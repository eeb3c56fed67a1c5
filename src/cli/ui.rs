//! `fa ui`: serves the viewer on loopback, and opens it in a browser.

use std::ffi::OsString;

use anyhow::{Context, Result};
use clap::Args;

use super::common::Common;
use super::console::Console;
use crate::os::signals::StopSignals;
use crate::serve::viewer::{ResumeCommand, Viewer};
use crate::tools::process::open_in_browser;

#[derive(Args)]
pub struct Ui {
    /// The port to listen on, at 127.0.0.1; 0 takes a free one
    #[arg(long, default_value_t = 0, value_name = "N")]
    port: u16,
    /// Only print the link
    #[arg(long)]
    no_open: bool,
}

impl Ui {
    pub(super) async fn run(self, common: &Common, console: Console) -> Result<()> {
        let store = common.session_store()?.context("there are no sessions with --no-home")?;
        let resume = ResumeCommand {
            program: std::env::current_exe().context("cannot find fa's own program")?,
            flags: location_arguments(common),
            is_attended: console.is_attended(),
        };
        let mut signals = StopSignals::new()?;
        let viewer = Viewer::bind(self.port, store, common.options(), resume).await;
        let viewer = viewer.with_context(|| {
            format!("cannot listen on port {}; leave out --port to take a free one", self.port)
        })?;

        console.line(viewer.link()?)?;
        if !self.no_open
            && let Err(error) = open_in_browser(&viewer.launch_link()?.parse()?)
        {
            console.warn(format!("cannot start a browser ({error}); open the link yourself"));
        }
        if !common.quiet {
            console.note("Whoever has this link can read the sessions and answer their questions. Ctrl-C stops the viewer.");
        }
        tokio::select! {
            served = viewer.serve() => Ok(served?),
            () = signals.next() => Ok(()),
        }
    }
}

fn location_arguments(common: &Common) -> Vec<OsString> {
    let mut arguments = Vec::new();
    for (flag, path) in common.locations() {
        arguments.extend([OsString::from(flag), path.into()]);
    }
    arguments
}
