//! Runs cards.
//!
//! Front ends work through [`Conversation`]. Beneath it, each module knows only those after it:
//!
//! - `run` executes one run, from its `preflight` checks to the last write of its journal.
//! - `workflow` and `agent` hold a plain async function for each type of card.
//! - `step` performs whatever costs money or touches the world. That gives every workflow resume,
//!   replay, budgets and events.
//! - `prepare` resolves each agent's model, instruction and servers before the run begins.
//! - `services` is what all of these work with: the [`Runtime`], the session, the settings and the
//!   ways to reach the user.

mod agent;
mod attachment;
pub mod check;
pub mod comparison;
mod conversation;
mod event;
mod failure;
pub mod graph;
mod hosted;
mod inputs;
pub mod inspect;
mod instruction;
mod log;
mod output_schema;
mod placeholder;
mod prefix_gate;
mod preflight;
mod prepare;
mod python;
pub mod recovery;
mod refusals;
pub mod response_cache;
mod run;
mod safeguards;
mod services;
mod settings;
pub mod steering;
mod step;
mod task;
mod telemetry;
pub mod unused;
pub mod user_command;
mod waiting;
mod workflow;

pub use agent::{input_schema, kept_by_compact, read_resource, summary_prompt, task_in};
pub use attachment::attach;
pub use conversation::Conversation;
pub(crate) use event::PlannedStep;
pub use event::{Event, Observer};
pub use failure::{Failure, FailureKind};
pub use run::{Outcome, RunControl, chains_digest};
pub use services::{ClosureTool, Extensions, FrontEnd, Runtime, SERVE_TOKEN};
pub use settings::{Settings, Tuning};
pub use step::{BudgetAccount, BudgetMeter, CardTypes, Step, no_batch_api};
pub use task::Task;
pub use user_command::CommandResult;
pub use waiting::answer as answer_question;
