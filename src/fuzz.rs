//! Fuzz targets: each hands arbitrary bytes to a parser of text that fa does not control.
//!
//! A target passes if nothing panics, in the parser or in showing its errors. It returns whether
//! the input was accepted, so that a test can tell that the seeds get past the first check.
//! tests/fuzz runs these under cargo-fuzz, and `cargo test` runs them on its seeds.

use std::path::{Path, PathBuf};

use tempfile::TempDir;

use crate::batch::rows;
use crate::document::Format;
use crate::environment::{Environment, Home, Options, yaml};
use crate::message::{history_json, prompt_file};
pub use crate::model::fuzz::{model_stream, model_string};
use crate::session::Store;
use crate::session::trace::Trace;
use crate::tools::command_line::{self, ShellAction};

/// A YAML file, such as the config.
pub fn yaml(bytes: &[u8]) -> bool {
    let (_folder, file) = write_file("input.yaml", bytes);
    let mut diagnostics = Vec::new();
    let parsed = yaml::parse_file(&file, &mut diagnostics);
    let is_accepted = parsed.is_ok();
    diagnostics.extend(parsed.err());
    for diagnostic in diagnostics {
        assert!(!diagnostic.to_string().is_empty());
    }
    is_accepted
}

/// A Markdown card, from its front matter to its fields and members.
pub fn card(bytes: &[u8]) -> bool {
    let (folder, file) = write_file("input.md", bytes);
    let options = Options {
        workspace: Some(folder.path().into()),
        home: Home::None,
        cards: vec![file],
        offline: true,
        ..Options::default()
    };
    let (is_accepted, diagnostics) = match Environment::inspect(options) {
        Ok((environment, diagnostics)) => (environment.cards.get("input").is_ok(), diagnostics),
        Err(diagnostic) => (false, vec![diagnostic]),
    };
    for diagnostic in diagnostics {
        assert!(!diagnostic.to_string().is_empty());
    }
    is_accepted
}

/// A shell command line, as permission rules see it. Nothing is run.
pub fn command_line(bytes: &[u8]) -> bool {
    let actions = command_line::actions(&String::from_utf8_lossy(bytes));
    !actions.contains(&ShellAction::Opaque)
}

/// A journal, and the histories and trace that are derived from it.
pub fn journal(bytes: &[u8]) -> bool {
    let (_folder, file) = write_file("journal.jsonl", bytes);
    let Ok(session) = Store::read(None, &file.to_string_lossy()) else { return false };
    let histories = session.read(|state| state.histories());
    serde_json::to_string(&Trace::of(&session)).expect("every trace has a JSON form");
    !histories.is_empty()
}

/// A batch's CSV input.
pub fn csv_rows(bytes: &[u8]) -> bool {
    let (_folder, file) = write_file("input.csv", bytes);
    let Ok(rows) = rows::read(&file, &["text"]) else { return false };
    rows.filter(|row| row.fields.is_ok()).count() > 0
}

/// A Word, Excel, PowerPoint or PDF file.
pub fn document(bytes: &[u8]) -> bool {
    let read = Format::of(bytes).and_then(|format| crate::document::read(format, bytes).ok());
    read.is_some_and(|document| !document.markdown().is_empty())
}

/// A saved conversation, as JSON or as text with `---USER` markers.
pub fn conversation(bytes: &[u8]) -> bool {
    let text = String::from_utf8_lossy(bytes);
    let refuse_includes = |_: &Path| Err(std::io::ErrorKind::PermissionDenied.into());
    let as_text = prompt_file::parse(&text, Path::new(""), &refuse_includes, &mut drop);
    let as_json = history_json::parse(&text);
    as_text.is_ok() || as_json.is_ok()
}

/// The file lasts as long as the folder is kept.
fn write_file(name: &str, bytes: &[u8]) -> (TempDir, PathBuf) {
    let folder = tempfile::tempdir().expect("a temporary folder");
    let file = folder.path().join(name);
    std::fs::write(&file, bytes).expect("a writable temporary folder");
    (folder, file)
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    type Target = fn(&[u8]) -> bool;

    /// In alphabetical order.
    const TARGETS: [(&str, Target); 9] = [
        ("card", card),
        ("command_line", command_line),
        ("conversation", conversation),
        ("csv_rows", csv_rows),
        ("document", document),
        ("journal", journal),
        ("model_stream", model_stream),
        ("model_string", model_string),
        ("yaml", yaml),
    ];

    fn files_in(folder: &str) -> Vec<PathBuf> {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fuzz").join(folder);
        let entries = fs::read_dir(folder).unwrap();
        let mut files: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
        files.sort();
        files
    }

    #[test]
    fn each_target_accepts_its_seeds_and_survives_their_truncation() {
        for (name, target) in TARGETS {
            let seeds = files_in(&format!("seeds/{name}"));
            assert!(!seeds.is_empty(), "{name} has no seeds");
            for seed in seeds {
                let bytes = fs::read(&seed).unwrap();
                assert!(target(&bytes), "{} is refused", seed.display());
                for length in (0..bytes.len()).step_by(bytes.len() / 20 + 1) {
                    target(&bytes[..length]);
                }
            }
        }
    }

    #[test]
    fn the_fuzz_package_has_a_program_for_each_target() {
        let programs = files_in("src/bin");
        assert_eq!(programs.len(), TARGETS.len());
        for (program, (name, _)) in programs.iter().zip(TARGETS) {
            let source = fs::read_to_string(program).unwrap();
            assert!(source.contains(&format!("fa::fuzz::{name}(")), "{}", program.display());
        }
    }
}
