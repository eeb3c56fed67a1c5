//! Black-box tests of the `fa` binary. They are one program, so that it is linked only once.

mod support;

mod budgets;
mod examples;
mod hooks;
mod journal;
mod providers;
mod python;
mod registry;
mod replay;
mod resume;
mod resume_anywhere;
mod sessions;
mod telemetry;
mod terminal;
mod wires;
