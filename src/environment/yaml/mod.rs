//! Reads YAML into a tree whose nodes know where they were written.
//!
//! A file is parsed as strict YAML first. If that fails, `lenient` corrects common typing mistakes
//! and it is parsed again, with a warning.

mod builder;
pub(super) mod lenient;
mod node;

use std::path::Path;
use std::sync::Arc;

pub use node::{Entry, Node, Value};

use super::diagnostic::{Diagnostic, Location, short_path};
use super::source_file::SourceFile;
use crate::encoding::{self, MIB};
use builder::TOO_LARGE;
use lenient::Correction;

/// The largest card, config or other settings file.
pub const FILE_LIMIT: usize = 4 * MIB;

/// The scanner is quadratic in the depth of brackets, and the parser refuses 128 levels anyway.
const BRACKET_LIMIT: usize = 2_000;

/// Reads a text file of up to [`FILE_LIMIT`], in whatever encoding it was saved.
pub fn read_text(path: &Path) -> Result<String, Diagnostic> {
    read_with_warnings(path, &mut Vec::new())
}

/// The same, with a warning if the encoding had to be guessed.
pub fn read_with_warnings(
    path: &Path,
    warnings: &mut Vec<Diagnostic>,
) -> Result<String, Diagnostic> {
    let mut warn = |warning| warnings.push(Diagnostic::file_warning(path, warning));
    encoding::read_with_warnings(path, FILE_LIMIT, &mut warn).map_err(|error| {
        Diagnostic::new(format!("cannot read {}: {error}", short_path(path).display()))
    })
}

/// Reads and parses a file that is all YAML.
pub fn parse_file(path: &Path, warnings: &mut Vec<Diagnostic>) -> Result<Node, Diagnostic> {
    let text = read_with_warnings(path, warnings)?;
    parse_text(path, text, warnings)
}

/// Parses `text` as if it were the file at `path`.
pub fn parse_text(
    path: &Path,
    text: String,
    warnings: &mut Vec<Diagnostic>,
) -> Result<Node, Diagnostic> {
    parse(Arc::new(SourceFile::all_yaml(path, text)), warnings)
}

/// Parses the YAML part of `source`. If the lenient reading fails too, the strict error is reported.
pub fn parse(source: Arc<SourceFile>, warnings: &mut Vec<Diagnostic>) -> Result<Node, Diagnostic> {
    if bracket_depth(source.yaml_text()) > BRACKET_LIMIT {
        return Err(Location::Bytes(source, 0..0).error("brackets are nested too deeply"));
    }
    let error = match parse_strictly(&source) {
        Ok(node) => return Ok(node),
        Err(error) if error.message.contains(TOO_LARGE) => return Err(error),
        Err(error) => error,
    };
    let Some((node, warning)) = parse_leniently(source) else { return Err(error) };
    warnings.push(warning);
    Ok(node)
}

/// Returns the tree, and a warning that points at the first line that had to be corrected.
fn parse_leniently(source: Arc<SourceFile>) -> Option<(Node, Diagnostic)> {
    let Correction { yaml, first_change } = lenient::correct(source.yaml_text())?;
    let start = source.yaml.start;
    let text = [&source.text[..start], &yaml, &source.text[source.yaml.end..]].concat();
    let corrected = SourceFile::new(&source.path, text, start..start + yaml.len());
    let node = parse_strictly(&Arc::new(corrected)).ok()?;
    let warning = Location::Bytes(source, start + first_change.start..start + first_change.end)
        .warning("this is not strict YAML, so fa read it as it looks")
        .help(
            "quote text that holds `: ` or starts with punctuation, and use only ordinary spaces",
        );
    Some((node, warning))
}

fn parse_strictly(source: &Arc<SourceFile>) -> Result<Node, Diagnostic> {
    builder::build(source).map_err(|error| syntax_error(source, &error))
}

fn syntax_error(source: &Arc<SourceFile>, error: &serde_yaml::Error) -> Diagnostic {
    let offset = match error.location() {
        Some(at) => source.yaml_offset(at.line(), at.column() - 1),
        None => 0,
    };
    let message = error.to_string();
    let reason = message.split(" at line ").next().unwrap_or(&message);
    let location = Location::Bytes(source.clone(), source.token_at(source.yaml.start + offset));
    let help = lenient::advice(&message, source.yaml_text(), offset).map(Into::into);
    Diagnostic { help, ..location.error(format!("invalid YAML: {reason}")) }
}

fn bracket_depth(yaml: &str) -> usize {
    let mut depth = 0_usize;
    let mut deepest = 0;
    for byte in yaml.bytes() {
        match byte {
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        deepest = deepest.max(depth);
    }
    deepest
}

#[cfg(test)]
mod tests;
