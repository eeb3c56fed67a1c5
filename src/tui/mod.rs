//! The terminal: the interactive prompt, and the progress and questions of a one-shot run.
//!
//! Background work sends messages through a [`UiHandle`]. One loop (`app` for the prompt,
//! `progress` otherwise) gives them to the `live_view`, which prints finished output into the
//! terminal's scrollback and redraws a small live area beneath it.
//!
//! Terms that these modules share:
//! - The *prompt* is the interactive REPL, and never a model's prompt.
//! - The *input* is the text box in which a message is written. `composer` implements it.
//! - The *transcript* is what stays in the scrollback, and the *live area* is what is redrawn.
//! - A *job* is the turn or the command that the prompt is busy with.
//! - A *plain* terminal takes no escape sequences, and is read a line at a time.
//! - A *lane* is the index of a conversation among those whose models are compared, and is
//!   otherwise 0.

mod app;
mod approval;
mod card_inputs;
mod channel;
mod commands;
mod compare;
mod complete;
mod composer;
mod dialog;
mod diff;
mod editor;
mod external_programs;
mod file_search;
mod form;
mod handle;
mod highlight;
mod input_history;
mod keyboard;
mod live_view;
mod markdown;
mod mentions;
mod message;
mod output;
mod progress;
mod prompt;
mod question;
mod screen;
pub mod setup;
mod shell_escape;
mod state;
mod status_line;
mod step_tree;
mod submit;
pub mod text;
pub mod trace_tree;
mod transcript;

pub use compare::comparison_lines;
pub use handle::UiHandle;
pub use markdown::render_lines as render_markdown;
pub use progress::{ProgressMode, run_with_progress};
pub use prompt::{Prompt, run};
pub use screen::{TerminalCapabilities, columns, encode};
