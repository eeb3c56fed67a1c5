//! Changes one setting in a config file, leaving the user's comments, order and encoding alone.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use serde_json::Value;

use super::fields::FromNode;
use super::source_file::SourceFile;
use super::{Diagnostic, short_path, yaml};
use crate::encoding::text_file::TextFile;
use crate::os::replace::replace_file;

/// Sets the value at `keys`. The result is read back first, and the file is left as it was
/// unless that one value, and nothing else, has changed.
pub fn set(path: &Path, keys: &[&str], value: Value) -> Result<(), Diagnostic> {
    let failed = |why: &dyn std::fmt::Display| {
        let error = Diagnostic::new(format!("cannot edit {}: {why}", short_path(path).display()));
        error.help(format!("set `{}` to {value} in it yourself", keys.join(".")))
    };
    let file = TextFile::read(path).map_err(|error| failed(&error))?.unwrap_or_default();
    let before = file.text.replace("\r\n", "\n");
    let mut expected = read(path, &before)?;
    let mut setting = &mut expected;
    for key in keys {
        if !setting.is_object() && !setting.is_null() {
            return Err(failed(&"it has something else in that place"));
        }
        setting = &mut setting[key];
    }
    *setting = value.clone();

    let mut lines: Vec<String> = before.lines().map(Into::into).collect();
    let whole = 0..lines.len();
    set_within(&mut lines, whole, 0, keys, &value);
    let after = lines.join("\n") + "\n";
    if read(path, &after).ok() != Some(expected) {
        return Err(failed(&"its layout is one that fa cannot change safely"));
    }
    write(path, &file, &after).map_err(|error| failed(&error))
}

fn write(path: &Path, original: &TextFile, text: &str) -> std::io::Result<()> {
    if let Some(folder) = path.parent() {
        std::fs::create_dir_all(folder)?;
    }
    replace_file(path, &original.encode(&original.with_line_endings(text))?)
}

fn read(path: &Path, text: &str) -> Result<Value, Diagnostic> {
    let source = SourceFile::all_yaml(path, text.into());
    Value::from_node(&yaml::parse(Arc::new(source), &mut Vec::new())?)
}

/// `None` for a line with no content: a blank, a comment or `---`.
fn indent_of(line: &str) -> Option<usize> {
    let content = line.trim_start();
    if content.is_empty() || content.starts_with('#') || line == "---" {
        return None;
    }
    Some(line.len() - content.len())
}

/// Finds or adds the first of `keys` among the lines of `block`, and recurses for the rest.
fn set_within(
    lines: &mut Vec<String>,
    block: Range<usize>,
    usual_indent: usize,
    keys: &[&str],
    value: &Value,
) {
    let Some((key, deeper)) = keys.split_first() else { return };
    let indent =
        lines[block.clone()].iter().find_map(|line| indent_of(line)).unwrap_or(usual_indent);
    let opening = format!("{}{key}:", " ".repeat(indent));
    let at = match block.clone().find(|at| lines[*at].starts_with(&opening)) {
        Some(at) => at,
        None => {
            lines.insert(block.end, opening.clone());
            block.end
        }
    };
    // A list may stand at the same indent as its key.
    let belongs = |line: &String| {
        indent_of(line).is_none_or(|found| found > indent || line.trim_start().starts_with("- "))
    };
    let beneath = lines[at + 1..].iter().take_while(|line| belongs(line)).count();
    let end = (at + 1..at + 1 + beneath)
        .rfind(|at| indent_of(&lines[*at]).is_some())
        .map_or(at + 1, |last| last + 1);
    if !deeper.is_empty() {
        return set_within(lines, at + 1..end, indent + 2, deeper, value);
    }
    // The comments on the lines that are replaced are kept.
    let comment = match lines[at].find(" #") {
        Some(from) => &lines[at][lines[at][..from].trim_end().len()..],
        None => "",
    };
    let line = format!("{opening} {}{comment}", flow_style(value));
    let comments: Vec<_> = lines[at + 1..end]
        .iter()
        .filter_map(|line| Some(format!("{}{}", " ".repeat(indent + 2), &line[line.find("# ")?..])))
        .collect();
    lines.splice(at..end, [line].into_iter().chain(comments));
}

/// The value on one line. JSON is valid YAML, but simple words read better without quotes.
fn flow_style(value: &Value) -> String {
    let is_plain = |text: &str| {
        text.starts_with(char::is_alphabetic)
            && text.chars().all(|letter| letter.is_alphanumeric() || "._-/".contains(letter))
            && !["true", "false", "null", "yes", "no", "on", "off"].contains(&&*text.to_lowercase())
    };
    match value {
        Value::String(text) if is_plain(text) => text.clone(),
        Value::Array(items) => {
            format!("[{}]", items.iter().map(flow_style).collect::<Vec<_>>().join(", "))
        }
        other => other.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn edited(text: &str, keys: &[&str], value: Value) -> Result<String, Diagnostic> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(file.path(), text).unwrap();
        set(file.path(), keys, value).map(|()| std::fs::read_to_string(file.path()).unwrap())
    }

    #[test]
    fn comments_order_and_line_ends_survive() {
        let after = edited(
            "# mine\r\nb: 1\r\nmodel: old  # why\r\na: 2\r\n",
            &["model"],
            json!("generic.x:1"),
        )
        .unwrap();
        assert_eq!(after, "# mine\r\nb: 1\r\nmodel: \"generic.x:1\"  # why\r\na: 2\r\n");
    }

    #[test]
    fn nested_keys_are_replaced_or_made() {
        let after = edited(
            "p:\n    on:\n    - a # first\n\n# next\nq: 1\n",
            &["p", "on"],
            json!(["a", "b"]),
        )
        .unwrap();
        assert_eq!(after, "p:\n    on: [a, b]\n      # first\n\n# next\nq: 1\n");
        assert_eq!(edited("", &["p", "on"], json!(["a"])).unwrap(), "p:\n  on: [a]\n");
    }

    #[test]
    fn a_layout_that_cannot_be_kept_is_refused() {
        assert!(edited("{a: 1}\n", &["b"], json!(2)).is_err());
    }
}
