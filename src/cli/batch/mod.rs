//! `fa batch`.

mod estimate;
mod execute;
mod finish;
mod flags;
pub(super) mod provider;
mod report;
mod run;
mod worker;

use anyhow::Result;
use clap::Subcommand;

use super::common::Common;
use super::console::Console;

#[derive(Subcommand)]
pub enum Batch {
    /// Send each row of a file to an agent or a workflow, and write the answers as JSONL
    Run(Box<flags::RunArgs>),
    /// Run the rows that `fa batch run --queue` hands out, until stopped
    Worker(worker::WorkerArgs),
}

impl Batch {
    pub(super) async fn run(self, common: &Common, console: Console) -> Result<u8> {
        match self {
            Self::Run(run) => run.run(common, console).await,
            Self::Worker(worker) => worker.run(common, console).await,
        }
    }
}
