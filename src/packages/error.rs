//! Every failure here is shown to the user as a diagnostic.

use std::fmt::Display;
use std::path::Path;

use crate::environment::{Diagnostic, short_path};

pub type Result<T> = std::result::Result<T, Diagnostic>;

/// "cannot VERB PATH: ERROR".
pub fn failed(verb: &str, path: &Path, error: impl Display) -> Diagnostic {
    Diagnostic::new(format!("cannot {verb} {}: {error}", short_path(path).display()))
}
