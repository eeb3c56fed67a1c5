//! The services that the runtime lends to a tool while it runs.

use std::path::Path;

use futures::future::BoxFuture;

use super::ToolError;
use super::human::{Form, FormReply};
use super::permissions::ReadDenials;
use crate::environment::params::Params;
use crate::knowledge::models::SearchModels;
use crate::message::Message;
use crate::session::seen::SeenFiles;
use crate::session::undo_log::ChangeRecorder;

/// What a running tool may ask of the step that called it.
pub trait ToolHost: Send + Sync {
    /// Shows the person one line on how the call is going.
    fn progress(&self, text: &str);

    /// Shows the person the last lines that a running command has printed.
    fn show_output(&self, last_lines: &[String]);

    /// Keeps what a command had printed when its call was cancelled, shortened to `limit` bytes.
    fn keep_partial_output(&self, output: &str, limit: usize);

    /// Tells a server's callers apart. `None` is fa's own user.
    fn caller(&self) -> Option<&str>;

    /// The files that the calling agent may not be shown.
    fn read_denials(&self) -> ReadDenials;

    /// Whether the calling agent may read the file at this real path without asking.
    fn may_read(&self, path: &Path) -> bool;

    /// Which versions of files the calling model has seen.
    fn seen_files(&self) -> SeenFiles;

    /// Where a change to a file is logged, so that the person can undo it.
    fn change_recorder(&self) -> ChangeRecorder;

    /// Warns the person. The model is not told.
    fn warn(&self, text: &str);

    /// Asks the person to fill in a form. It is cancelled at once when nobody is there.
    fn fill(&self, form: Form) -> BoxFuture<'_, FormReply>;

    /// Calls a model for an MCP server, as part of the step.
    fn sample(&self, request: Sampling) -> BoxFuture<'_, Result<Sampled, ToolError>>;

    /// The models that embed and rerank, with their requests charged to the step.
    fn search_models(&self) -> Result<SearchModels, ToolError>;

    /// Shortens a long output to its start and end, and the path of a file with all of it.
    fn shorten(&self, output: String, limit: usize) -> BoxFuture<'_, String>;
}

/// A model call that an MCP server asks for.
#[derive(Debug)]
pub struct Sampling {
    /// `None` is the calling agent's model.
    pub model: Option<String>,
    pub system: String,
    pub messages: Vec<Message>,
    pub params: Params,
}

/// The model's answer to a [`Sampling`] request.
#[derive(Debug)]
pub struct Sampled {
    pub model: String,
    pub text: String,
    pub truncated: bool,
}
