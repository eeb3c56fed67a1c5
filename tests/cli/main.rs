//! Black-box tests of the `fa` binary. They are one program, so that it is linked only once.

mod support;

mod agents;
mod batch;
mod budgets;
mod commands;
mod concessions;
mod embeddings;
mod environment;
mod evals;
mod examples;
mod hooks;
mod journal;
mod knowledge;
mod limits;
mod live_smoke;
mod mcp;
mod one_shot;
mod permissions;
mod providers;
mod python;
mod registry;
mod replay;
mod resume;
mod resume_anywhere;
mod safeguards;
mod saved_files;
mod serve;
mod sessions;
mod shell;
mod strategies;
mod streams;
mod telemetry;
mod terminal;
mod wires;
mod workflows;
