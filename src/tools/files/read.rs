//! The `read_text_file` tool.

use std::io;
use std::path::{Path, PathBuf};

use futures::future::BoxFuture;
use serde::Deserialize;

use super::{PATH, locate, repair_path};
use crate::document::Format;
use crate::encoding;
use crate::encoding::text_file::read_regular;
use crate::message::{JsonObject, Part, ToolOutput, ToolSpec, attachment};
use crate::os::off_thread;
use crate::session::seen::{self, AccessKind, SeenFiles, Version};
use crate::text;
use crate::tools::shell::Shell;
use crate::tools::{
    Access, Prepared, Tool, ToolError, ToolFuture, ToolHost, parse_arguments, rename_argument, spec,
};

/// What one read returns, so that it stays under the limit for a tool's result.
const PAGE_BYTES: usize = 48_000;

/// The `read_text_file` tool.
pub struct ReadFile(pub Shell);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ReadArguments {
    path: String,
    line: Option<usize>,
    limit: Option<usize>,
}

impl Tool for ReadFile {
    fn repair(&self, arguments: &mut JsonObject) {
        repair_path(&self.0, arguments);
        rename_argument(arguments, "line", &["offset", "start_line", "line_start"]);
        rename_argument(arguments, "limit", &["max_lines", "num_lines"]);
    }

    fn spec(&self) -> ToolSpec {
        let description = "Reads a text, Word, Excel or PowerPoint file, or shows you an image or a PDF. A long file comes a \
                           part at a time, with a note of the line to go on from.";
        spec(
            "read_text_file",
            description,
            &[
                PATH,
                ("line?", "integer", "The first line to return, counting from 1."),
                ("limit?", "integer", "The most lines to return."),
            ],
        )
    }

    fn is_repeatable(&self) -> bool {
        true
    }

    fn access(&self, arguments: &JsonObject) -> Access {
        match parse_arguments::<ReadArguments>(arguments) {
            Ok(request) => Access::Read(locate(&self.0, &request.path)),
            Err(_) => Access::Other,
        }
    }

    /// Settles where the path leads, so that a link that changes during an approval is not followed.
    fn prepare<'a>(
        &'a self,
        arguments: &'a JsonObject,
        _: &'a dyn ToolHost,
    ) -> BoxFuture<'a, Option<Prepared>> {
        Box::pin(async move {
            // Bad arguments are reported by `call`.
            let request: ReadArguments = parse_arguments(arguments).ok()?;
            let path = locate(&self.0, &request.path);
            let access = Access::Read(path.clone());
            Some(Prepared { access, call: Box::new(|host| Box::pin(read(path, request, host))) })
        })
    }

    fn call<'a>(&'a self, arguments: &'a JsonObject, host: &'a dyn ToolHost) -> ToolFuture<'a> {
        Box::pin(async move {
            let request: ReadArguments = parse_arguments(arguments)?;
            read(locate(&self.0, &request.path), request, host).await
        })
    }
}

async fn read(
    path: PathBuf,
    request: ReadArguments,
    host: &dyn ToolHost,
) -> Result<ToolOutput, ToolError> {
    let mut reading = FileRead { path, request, seen: host.seen_files(), warnings: Vec::new() };
    let (output, warnings) = off_thread(move || (reading.read(), reading.warnings)).await;
    for warning in warnings {
        host.warn(&warning);
    }
    output
}

/// One call's blocking work, which is moved to another thread.
struct FileRead {
    path: PathBuf,
    request: ReadArguments,
    seen: SeenFiles,
    /// For the person.
    warnings: Vec<String>,
}

impl FileRead {
    fn read(&mut self) -> Result<ToolOutput, ToolError> {
        let name = self.request.path.clone();
        let bytes = match read_regular(&self.path) {
            Ok(bytes) => bytes,
            Err(error) => {
                if error.kind() == io::ErrorKind::NotFound {
                    self.record(Version::Absent, AccessKind::READ_ALL);
                }
                return Err(format!("Cannot read {name}: {error}.").into());
            }
        };
        // A PDF is shown whole, unless lines of it are asked for.
        let wants_lines = self.request.line.is_some() || self.request.limit.is_some();
        let format = Format::of_file(&self.path, &bytes);
        if let Some(format) = format.filter(|format| wants_lines || *format != Format::Pdf) {
            return self.read_document(format, &bytes);
        }
        if let Part::Media(media) = attachment::from_bytes(&name, &bytes) {
            self.record(Version::of(&bytes), AccessKind::READ_ALL);
            let mut output = ToolOutput { media: vec![media], ..ToolOutput::default() };
            if wants_lines {
                output.text = "[This is the whole file: `line` and `limit` are for text.]".into();
            }
            return Ok(output);
        }
        if let Some(warning) = encoding::encoding_warning(&bytes) {
            self.warnings.push(format!("{name}: {warning}"));
        }
        let (page, action) = page(&encoding::decode(&bytes), &self.request);
        self.record(Version::of(&bytes), action);
        Ok(ToolOutput::ok(page))
    }

    /// It does not count as seen, so that the agent cannot write text over the document.
    fn read_document(&mut self, format: Format, bytes: &[u8]) -> Result<ToolOutput, ToolError> {
        let name = &self.request.path;
        let mut omissions = Vec::new();
        let text = attachment::document_text(format, bytes, &mut |text| omissions.push(text))
            .map_err(|why| format!("Cannot read {name}: {why}."))?;
        let (mut page, _) = page(&text, &self.request);
        for omission in omissions {
            page.push_str(&format!("\n[Note: {omission}.]"));
            self.warnings.push(format!("{name}: {omission}"));
        }
        Ok(ToolOutput::ok(page))
    }

    fn record(&mut self, version: Version, action: AccessKind) {
        if let Err(error) = self.seen.record(&self.path, version, action) {
            self.warnings.push(seen::not_saved(&error));
        }
    }
}

/// The text to return, and which lines it holds.
fn page(text: &str, request: &ReadArguments) -> (String, AccessKind) {
    let total = text.split_inclusive('\n').count();
    let start = request.line.unwrap_or(1).saturating_sub(1);
    let mut end = start;
    let mut page = String::new();
    for line in text.split_inclusive('\n').skip(start).take(request.limit.unwrap_or(usize::MAX)) {
        if !page.is_empty() && page.len() + line.len() > PAGE_BYTES {
            page.push_str(&format!("[The file has {total} lines. Go on with line {}.]", end + 1));
            break;
        }
        page.push_str(line);
        end += 1;
    }
    if page.is_empty() {
        page = format!("[The file has {}.]", text::count(total, "line"));
    }
    (page, AccessKind::Read { start, end, total })
}

/// Counts it as a read when a command, such as `cat notes.md`, printed all of a file that it names.
pub async fn note_printed_files(shell: &Shell, line: &str, output: &str, host: &dyn ToolHost) {
    if output.is_empty() {
        return;
    }
    let words = shlex::split(line).unwrap_or_default();
    let shell = shell.clone();
    let output = output.to_owned();
    let seen = host.seen_files();
    let note = move || {
        for word in &words {
            let path = locate(&shell, word.trim_end_matches(';'));
            if let Some(version) = printed_version(&path, &output) {
                seen.record(&path, version, AccessKind::READ_ALL)?;
            }
        }
        Ok(())
    };
    if let Err(error) = off_thread(note).await {
        host.warn(&seen::not_saved(&error));
    }
}

/// The file's version, if its lines are all in `output`, in order. They may be numbered there.
fn printed_version(path: &Path, output: &str) -> Option<Version> {
    let length = path.metadata().ok()?.len();
    if length == 0 || length > output.len() as u64 {
        return None;
    }
    let bytes = read_regular(path).ok()?;
    let mut rest = output;
    for line in encoding::decode(&bytes).lines() {
        rest = rest.split_once(line)?.1;
    }
    Some(Version::of(&bytes))
}
