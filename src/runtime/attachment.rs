//! Reads a file, or downloads a URL, that the user attaches to a message.

use std::path::Path;

use crate::environment::{Diagnostic, paths};
use crate::message::{Part, attachment};
use crate::net;

/// A file or a URL that the user named, as a part of a message.
pub async fn attach(
    workspace: &Path,
    source: &str,
    mut warn: impl FnMut(Diagnostic),
) -> Result<Part, Diagnostic> {
    let failed = |why: String| Diagnostic::new(format!("cannot attach {source}: {why}"));
    if source.starts_with("http://") || source.starts_with("https://") {
        let bytes = net::fetch(source).await.map_err(|error| failed(error.to_string()))?;
        let name = source.split('?').next().unwrap_or(source);
        let mut warn = |text| warn(Diagnostic::new(format!("{name}: {text}")).into_warning());
        return attachment::convert(name, &bytes, &mut warn).map_err(|why| failed(why.to_string()));
    }
    let file = paths::locate(workspace, Path::new(source));
    let read =
        attachment::from_file(&file, &mut |warning| warn(Diagnostic::file_warning(&file, warning)));
    read.map_err(|error| failed(error.to_string()))
}
