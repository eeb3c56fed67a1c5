//! Environment variables in settings: `${NAME}` inside values, and `SECTION__KEY` as a layer.

use std::path::Path;
use std::sync::Arc;

use super::diagnostic::Location;
use super::source_file::SourceFile;
use super::yaml::{self, Node, Value};

/// Expands `${NAME}` and `${NAME:default}` in every string, except beneath the keys in `verbatim`.
pub fn expand(node: &mut Node, verbatim: &[&str]) {
    match &mut node.value {
        Value::Text(text) if text.contains("${") => {
            node.value = match expand_text(text, |name| std::env::var(name).ok()) {
                Ok(expanded) => Value::Text(expanded),
                Err(name) => Value::UnsetVariable(name),
            };
        }
        Value::List(items) => {
            for item in items {
                expand(item, verbatim);
            }
        }
        Value::Map(entries) => {
            for (key, entry) in entries {
                if !verbatim.contains(&key.as_str()) {
                    expand(&mut entry.node, verbatim);
                }
            }
        }
        _ => {}
    }
}

/// The name of a variable that is not set and has no default.
pub type UnsetVariable = String;

/// Expands one string. What is inserted is not expanded again.
pub fn expand_text(
    text: &str,
    lookup: impl Fn(&str) -> Option<String>,
) -> Result<String, UnsetVariable> {
    let mut expanded = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once("${") {
        let Some((inside, after)) = after.split_once('}') else { break };
        expanded.push_str(before);
        rest = after;
        let (name, default) = match inside.split_once(':') {
            Some((name, default)) => (name, Some(default)),
            None => (inside, None),
        };
        if !is_variable_name(name) {
            expanded.extend(["${", inside, "}"]);
            continue;
        }
        match (lookup(name), default) {
            (Some(value), Some(default)) if value.is_empty() => expanded.push_str(default),
            (Some(value), _) => expanded.push_str(&value),
            (None, Some(default)) => expanded.push_str(default),
            (None, None) => return Err(name.into()),
        }
    }
    Ok(expanded + rest)
}

fn is_variable_name(name: &str) -> bool {
    name.starts_with(|first: char| !first.is_ascii_digit())
        && name.chars().all(|letter| letter.is_ascii_alphanumeric() || letter == '_')
}

/// The settings given by variables such as `ANTHROPIC__API_KEY`.
pub fn process_layer(is_section: impl Fn(&str) -> bool) -> Node {
    let mut layer = Node::empty();
    for (name, value) in std::env::vars_os() {
        let (Some(name), Some(value)) = (name.to_str(), value.to_str()) else { continue };
        if name.split_once("__").is_some_and(|(section, _)| is_section(&section.to_lowercase())) {
            layer.merge(setting(name, value, &Location::Variable(name.into())));
        }
    }
    layer
}

/// The same settings from a `.env` file. As in fast-agent, its other variables are not exported.
pub fn dotenv_layer(path: &Path, is_section: impl Fn(&str) -> bool) -> Node {
    let mut layer = Node::empty();
    let Ok(text) = yaml::read_text(path) else { return layer };
    let source = Arc::new(SourceFile::new(path, text, 0..0));
    let mut offset = 0;
    for line in source.text.split_inclusive('\n') {
        let location = Location::Bytes(source.clone(), offset..offset + line.trim_end().len());
        offset += line.len();
        let Some((name, value)) = line.trim().trim_start_matches("export ").split_once('=') else {
            continue;
        };
        let name = name.trim().to_lowercase();
        if name == "default_model"
            || name.split_once("__").is_some_and(|(section, _)| is_section(section))
        {
            let value = value.split(" #").next().unwrap_or(value).trim().trim_matches(['"', '\'']);
            layer.merge(setting(&name, value, &location));
        }
    }
    layer
}

/// Turns `A__B=value` into `a: {b: value}`.
fn setting(name: &str, value: &str, location: &Location) -> Node {
    name.to_lowercase()
        .rsplit("__")
        .fold(Node::text(value, location), |node, key| Node::map([(key, node)]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_inserted_as_they_are() {
        let lookup = |name: &str| (name == "SET").then(|| r#"a"${X}\"#.to_owned());
        assert_eq!(expand_text("<${SET}>", lookup).unwrap(), r#"<a"${X}\>"#);
        assert_eq!(expand_text("${NO:http://h:1} ${1} ${", lookup).unwrap(), "http://h:1 ${1} ${");
        assert_eq!(expand_text("${NO}", lookup).unwrap_err(), "NO");
    }
}
