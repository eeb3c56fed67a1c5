//! `@path` in a message, which attaches that file. A path with spaces is written `@"my notes.md"`.

use std::fs::File;
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result};

use super::handle::UiHandle;
use crate::encoding::{self, INPUT_LIMIT};
use crate::environment::paths;
use crate::message::{Part, attachment, mcp_content};
use crate::text::count;

/// An `@` and the word or the quoted text after it.
struct Mention {
    /// Where it stands in the message, less any punctuation of the sentence around it.
    range: Range<usize>,
    path: String,
}

/// How to mention `path`.
pub fn mention_of(path: &str) -> String {
    if path.contains(|letter: char| letter.is_whitespace() || letter == '"') {
        format!("@{}", serde_json::Value::from(path))
    } else {
        format!("@{path}")
    }
}

/// Whether `text` begins with a mention of a file or a folder that exists.
pub fn opens_with_path(text: &str, workspace: &Path) -> bool {
    mention_at(text, 0, workspace).is_some_and(|it| paths::resolve(workspace, it.path).exists())
}

/// Reads the files that `text` mentions. Returns the text with their plain paths, and the files.
pub fn attach_files(text: &str, workspace: &Path, ui: &UiHandle) -> Result<(String, Vec<Part>)> {
    let mut message = String::new();
    let mut copied = 0;
    let mut attached = Vec::new();
    let mut parts = Vec::new();
    let mut remarks = Vec::new();
    for Mention { range, path } in mentions(text, workspace) {
        let file = paths::resolve(workspace, &path);
        if !file.is_file() {
            // `@override` and `@alice` were never meant as files.
            if path.contains(['/', '.']) && !file.is_dir() {
                remarks.push(format!("There is no file {path}, so its mention is only text."));
            }
            continue;
        }
        message.extend([&text[copied..range.start], &path]);
        copied = range.end;
        if attached.contains(&file) {
            continue;
        }
        let bytes = File::open(&file).and_then(|file| encoding::read_bytes(file, INPUT_LIMIT));
        let bytes = bytes.with_context(|| format!("cannot attach {path}"))?;
        if let Some(warning) = attachment::encoding_warning(&bytes) {
            ui.warn(format!("{path}: {warning}"));
        }
        let part = attachment::from_bytes(&path, &bytes);
        remarks.push(match &part {
            Part::Media(media) => format!("Attached {}", media.label()),
            _ => {
                let lines = encoding::decode(&bytes).lines().count();
                format!("Attached {path} ({})", count(lines, "line"))
            }
        });
        parts.push(part);
        attached.push(file);
    }
    message.push_str(&text[copied..]);
    if !remarks.is_empty() {
        ui.info(remarks.join("\n"));
    }
    Ok((message, parts))
}

/// `text` as it was typed: with the `@`, `^file:` or `^url:` that attached `part`. `None` if no
/// word of it could attach that now.
pub fn restore(text: &str, part: &Part, workspace: &Path) -> Option<String> {
    let name = match part {
        Part::Text { text, .. } => mcp_content::source_of(text)?,
        Part::Media(media) => media.name.clone()?,
        _ => return None,
    };
    let is_file = |path: &str| paths::resolve(workspace, path).is_file();
    for (start, _) in text.match_indices(&name) {
        let before = &text[..start];
        let after = &text[start + name.len()..];
        let mentioned = format!("{before}{}{after}", mention_of(&name));
        let is_this = |mention: &Mention| mention.range.start == start && mention.path == name;
        if is_file(&name) && mentions(&mentioned, workspace).iter().any(is_this) {
            return Some(mentioned);
        }
        // An attachment's name lacks the folder of a `^file:`, and the query of a `^url:`.
        let word_start = before.trim_end_matches(|letter: char| !letter.is_whitespace()).len();
        let folder = &before[word_start..];
        let marker = if folder.is_empty() && name.contains("://") {
            "^url:"
        } else if folder.ends_with('/') && is_file(&format!("{folder}{name}")) {
            "^file:"
        } else {
            continue;
        };
        return Some(format!("{}{marker}{}", &text[..word_start], &text[word_start..]));
    }
    None
}

/// The mentions that begin a word, outside fenced code.
fn mentions(text: &str, workspace: &Path) -> Vec<Mention> {
    let mut found: Vec<Mention> = Vec::new();
    let mut line_start = 0;
    let mut is_in_code = false;
    for line in text.split_inclusive('\n') {
        if line.trim_start().starts_with("```") {
            is_in_code = !is_in_code;
        }
        for (offset, _) in line.match_indices('@').filter(|_| !is_in_code) {
            let start = line_start + offset;
            let previous = line[..offset].chars().next_back();
            let begins_word = previous.is_none_or(|letter| letter.is_whitespace() || letter == '(');
            if begins_word && found.last().is_none_or(|last| last.range.end <= start) {
                found.extend(mention_at(text, start, workspace));
            }
        }
        line_start += line.len();
    }
    found
}

fn mention_at(text: &str, start: usize, workspace: &Path) -> Option<Mention> {
    let rest = text[start..].strip_prefix('@')?;
    let (path, length) = if rest.starts_with('"') {
        let mut strings = serde_json::Deserializer::from_str(rest).into_iter::<String>();
        (strings.next()?.ok()?, strings.byte_offset())
    } else {
        let word = rest.split(char::is_whitespace).next()?;
        let path = path_in(word, workspace);
        (path.to_owned(), path.len())
    };
    (!path.is_empty()).then(|| Mention { range: start..start + 1 + length, path })
}

/// The word without what follows a path in a sentence, as in `main.rs,` or `main.rs:12`.
fn path_in<'a>(word: &'a str, workspace: &Path) -> &'a str {
    let bare = word.trim_end_matches([',', '.', '?', '!', ';', ':', ')']);
    let before_suffix = bare.split([':', '#', '\'']).next().unwrap_or(bare);
    let is_file = |path: &&str| paths::resolve(workspace, path).is_file();
    [word, bare, before_suffix].into_iter().find(is_file).unwrap_or(bare)
}
