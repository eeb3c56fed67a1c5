//! Runs a batch's rows, in this process or on a queue's workers.

use anyhow::Result;

use super::flags::RunArgs;
use crate::batch::queue::{BatchAgent, BatchSpec, NatsAddress, NatsServer, StreamMarker};
use crate::cli::console::Console;
use crate::cli::trust;
use crate::environment::card::Member;
use crate::environment::schema::Schema;
use crate::environment::{Diagnostic, Environment};
use crate::runtime::{Conversation, Settings, inspect};

/// Where the rows run.
pub(super) enum Executor {
    Local(Member),
    Queue { server: Box<NatsServer>, spec: Box<BatchSpec> },
}

impl RunArgs {
    pub(super) async fn local_executor(
        &self,
        environment: &Environment,
        console: Console,
    ) -> Result<Executor> {
        let card = environment.cards.get(environment.selected())?;
        console.warnings_of(environment);
        if let Some(StreamMarker { server, .. }) = StreamMarker::read(&self.work_folder()) {
            console.warn(format!(
                "this batch left a stream on {server}; without --queue it stays there, and rows whose answers wait in it run again"
            ));
        }
        trust::require(environment, console).await?;
        Ok(Executor::Local(card))
    }

    pub(super) async fn queue_executor(
        &self,
        address: NatsAddress,
        template: &Conversation,
        schema: Option<&Schema>,
        warnings: &mut Vec<Diagnostic>,
    ) -> Result<Executor> {
        let cards = &template.environment().cards;
        let agent = match (&self.agent, cards.get(&cards.default)) {
            (Some(name), _) => BatchAgent::Card(name.clone()),
            (None, built_in) if self.instruction.is_some() => BatchAgent::Instruction(
                inspect::instruction_text(template, &built_in?, warnings).await?,
            ),
            (None, Ok(card)) if card.path.is_none() => BatchAgent::DefaultCard,
            // Named, so that a worker in the wrong folder refuses rather than answers.
            (None, _) => BatchAgent::Card(cards.default.clone()),
        };
        let Settings { model, variables, budget, .. } = template.settings().clone();
        let schema = schema.map(|schema| schema.json().clone());
        let timeout_seconds = self.worker_timeout;
        let spec = BatchSpec { agent, model, variables, schema, budget, timeout_seconds };
        let server = NatsServer::connect(address).await?;
        Ok(Executor::Queue { server: Box::new(server), spec: Box::new(spec) })
    }
}
