//! Runs that wait for a person: the flags that answer, and the notice that says how to.

use std::path::Path;

use anyhow::{Context, Result};
use clap::Args;

use crate::cli::console::Console;
use crate::encoding::{self, INPUT_LIMIT};
use crate::environment::Diagnostic;
use crate::session::question::Reply;

#[derive(Args)]
#[group(skip)]
#[command(next_help_heading = "Waiting for a person")]
pub struct ReplyFlags {
    /// Approve what the run is waiting on, and go on
    #[arg(long, group = "reply", requires = "session")]
    approve: bool,
    /// Answer its question, or approve with this text in place of the input; @FILE reads a file
    #[arg(
        long,
        group = "reply",
        requires = "session",
        allow_hyphen_values = true,
        value_name = "TEXT"
    )]
    answer: Option<String>,
    /// Reject it
    #[arg(
        long,
        group = "reply",
        requires = "session",
        allow_hyphen_values = true,
        value_name = "REASON"
    )]
    reject: Option<String>,
    /// Which question, when several are waiting
    #[arg(long, requires = "reply", value_name = "KEY")]
    pub step: Option<String>,
}

impl ReplyFlags {
    pub fn is_given(&self) -> bool {
        self.approve || self.answer.is_some() || self.reject.is_some()
    }

    pub fn reply(&self, console: Console) -> Result<Option<Reply>> {
        if self.approve {
            return Ok(Some(Reply::Approve));
        }
        if let Some(reason) = &self.reject {
            return Ok(Some(Reply::Reject(reason.clone())));
        }
        let Some(answer) = &self.answer else { return Ok(None) };
        let text = match answer.strip_prefix('@') {
            None => answer.clone(),
            Some(escaped) if escaped.starts_with('@') => escaped.into(),
            Some(file) => {
                let file = Path::new(file);
                let mut warn =
                    |warning| console.diagnostics(&Diagnostic::file_warning(file, warning).into());
                encoding::read_with_warnings(file, INPUT_LIMIT, &mut warn).with_context(|| {
                    format!("cannot read the answer in {}; for a plain @, write @@", file.display())
                })?
            }
        };
        Ok(Some(Reply::Answer(text)))
    }
}
