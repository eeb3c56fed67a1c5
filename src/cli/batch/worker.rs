//! `fa batch worker`: connects to the queue, and runs rows until a signal stops it.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use tokio_util::sync::CancellationToken;

use crate::batch::queue::{self, NatsAddress, NatsServer, WorkerCounts};
use crate::cli::common::Common;
use crate::cli::console::Console;
use crate::cli::trust;
use crate::commands;
use crate::environment::{Environment, Options, paths};
use crate::message::display::dollars;
use crate::os::signals::StopSignals;
use crate::runtime::{Event, FailureKind};
use crate::tui::{self, ProgressMode};

#[derive(Args)]
pub struct WorkerArgs {
    /// The NATS server, such as nats://host:4222
    #[arg(long, value_name = "URL")]
    queue: String,
    /// How many rows run at once here
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=10_000), value_name = "N")]
    parallel: u32,
    /// Load this card, or folder of cards
    #[arg(long, value_name = "PATH")]
    agent_card: Option<PathBuf>,
    /// Trust this folder for this run
    #[arg(long)]
    trust: bool,
}

impl WorkerArgs {
    pub(super) async fn run(self, common: &Common, console: Console) -> Result<u8> {
        let address = NatsAddress::parse(&self.queue)?;
        let options = Options {
            cards: self.agent_card.into_iter().collect(),
            is_trusted: self.trust,
            ..common.options()
        };
        let runtime = commands::new_runtime(Environment::load(options.clone())?);
        // Read now, so that nothing runs but what was there when the folder was trusted.
        let instruction = Some(queue::Worker::INSTRUCTION.into());
        let instruction_runtime =
            runtime.reloaded(Environment::load(Options { instruction, ..options })?);
        console.warnings_of(runtime.environment());
        trust::require(runtime.environment(), console).await?;
        let server = NatsServer::connect(address).await?;

        let mut signals = StopSignals::new()?;
        let stop = CancellationToken::new();
        let abort = CancellationToken::new();
        let mode = ProgressMode::shown_if(common.shows_progress());
        let counts = tui::run_with_progress(console.stderr, mode, async |ui| {
            let observer = console.observer(&ui, common);
            runtime.report_lost_traces_to(observer.clone());
            let note = |text: String| {
                if !common.quiet {
                    ui.info(text);
                }
            };
            let worker = queue::Worker {
                server,
                name: worker_name(),
                runtime: runtime.clone(),
                instruction_runtime: instruction_runtime.clone(),
                parallel: self.parallel,
                stop: stop.clone(),
                abort: abort.clone(),
                observer: observer.clone(),
                note: &note,
                warn: &|text| observer(Event::Warning { text }),
                report: &|counts| {
                    ui.busy(format!("{} running · {}", counts.running, counts_line(counts)))
                },
            };
            note(format!(
                "worker {} is waiting for rows from {}",
                worker.name, worker.server.address
            ));
            let handle_signals = async {
                signals.next().await;
                note("finishing the rows in flight; Ctrl-C again gives them back".into());
                stop.cancel();
                signals.next().await;
                abort.cancel();
                std::future::pending().await
            };
            tokio::select! { counts = worker.run() => counts, never = handle_signals => never }
        })
        .await;
        for runtime in [runtime, instruction_runtime] {
            console.warn_all(runtime.shut_down().await);
        }
        if !common.quiet {
            console.note(&counts_line(&counts));
        }
        Ok(if abort.is_cancelled() { FailureKind::Interrupted.exit_code() } else { 0 })
    }
}

fn counts_line(counts: &WorkerCounts) -> String {
    format!("{} done, {} failed · {}", counts.done, counts.failed, dollars(&counts.spend))
}

/// The worker's name: the host, where the system tells it, and the process id.
fn worker_name() -> String {
    let host = crate::os::host_name();
    let host = host.or_else(|| paths::variable("HOSTNAME")).unwrap_or_else(|| "process".into());
    format!("{}:{}", host.trim(), std::process::id())
}
