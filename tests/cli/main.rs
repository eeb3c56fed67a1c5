//! Black-box tests of the `fa` binary. They are one program, so that it is linked only once.

mod support;

mod budgets;
mod examples;
mod journal;
mod providers;
mod replay;
mod resume;
mod resume_anywhere;
mod safeguards;
mod sessions;
mod terminal;
mod wires;
