//! Checks the layering that docs/architecture.md describes, by reading the source.
//!
//! A layer is a module at the top of `src`. It may not import from a layer above it. Layers of one
//! rank form no cycle, and neither do the modules directly inside a layer. A name counts against
//! the module that defines it, so a re-export neither hides a dependency nor adds one. Test code
//! may import anything.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fs;

/// From the top down.
const RANKS: &[&[&str]] = &[
    &["cli"],
    &["tui"],
    &["serve"],
    &["api"],
    &["commands"],
    &["batch", "eval"],
    &["packages"],
    &["runtime"],
    &["model", "tools"],
    &["knowledge"],
    &["session"],
    &["environment"],
    &["message"],
    &["document"],
    &["net", "os", "diff", "encoding", "spelling", "text"],
];

#[test]
fn imports_point_down_and_form_no_cycle() {
    let source = Crate::read(&|file| fs::read_to_string(file).ok());
    assert!(source.modules.len() > RANKS.len(), "run this from the package's root");
    let violations = source.violations();
    assert!(violations.is_empty(), "\n{}\n", violations.join("\n"));
}

/// The segments of a path, without `crate`.
type Path = Vec<String>;

/// Gives the text of a source file, if it exists.
type ReadFile<'a> = &'a dyn Fn(&str) -> Option<String>;

#[derive(Default)]
struct Crate {
    modules: BTreeMap<Path, Module>,
}

#[derive(Default)]
struct Module {
    file: String,
    /// What each name that `use` brings in stands for, as it was written.
    imports: BTreeMap<String, Path>,
    /// The paths in private `use` lines and in code, as they were written.
    uses: BTreeSet<Path>,
    re_exports: BTreeSet<Path>,
}

/// For each module, those that it depends on, each with one example.
type Graph = BTreeMap<Path, BTreeMap<Path, String>>;

impl Crate {
    fn read(read_file: ReadFile) -> Self {
        let mut source = Self::default();
        source.read_module(Vec::new(), read_file);
        source
    }

    fn read_module(&mut self, path: Path, read_file: ReadFile) {
        let stem = if path.is_empty() { "lib".to_owned() } else { path.join("/") };
        for file in [format!("src/{stem}.rs"), format!("src/{stem}/mod.rs")] {
            if let Some(text) = read_file(&file) {
                return self.parse_module(path, file, &tokenize(&text), read_file);
            }
        }
        panic!("the module `{}` has no file", path.join("::"));
    }

    fn parse_module(&mut self, path: Path, file: String, mut tokens: &[&str], read_file: ReadFile) {
        let mut module = Module { file, ..Module::default() };
        let mut previous = "";
        while let Some(&token) = tokens.first() {
            let length = match tokens {
                ["#", "[", "test", "]", ..]
                | ["#", "[", "tokio", "::", "test", ..]
                | ["#", "[", "cfg", "(", "test", ")", ..]
                | ["#", "[", "cfg", "(", "all" | "any", "(", "test", ..] => item_length(tokens),
                ["mod", name, ";", ..] => {
                    self.read_module(join(&path, name), read_file);
                    3
                }
                ["mod", name, "{", ..] => {
                    let length = item_length(tokens);
                    let body = &tokens[3..length - 1];
                    self.parse_module(join(&path, name), module.file.clone(), body, read_file);
                    length
                }
                ["use", next, ..] if *next != "<" => {
                    let end = tokens.iter().position(|token| *token == ";").unwrap();
                    let is_public = matches!(previous, "pub" | ")");
                    for (name, target) in parse_use_tree(&tokens[1..end]) {
                        module.imports.insert(name, target.clone());
                        if is_public {
                            module.re_exports.insert(target);
                        } else {
                            module.uses.insert(target);
                        }
                    }
                    end + 1
                }
                ["pub", "(", "in", ..] => tokens.iter().position(|token| *token == ")").unwrap(),
                _ if is_word(token) && !matches!(previous, "::" | ".") => {
                    let used = leading_path(tokens);
                    // A lone lower-case word is a local or a field, unless it is called.
                    let is_called = tokens.get(1) == Some(&"(") && previous != "fn";
                    if used.len() > 1 || is_called || token.starts_with(char::is_uppercase) {
                        module.uses.insert(used);
                    }
                    1
                }
                _ => 1,
            };
            previous = tokens[length - 1];
            tokens = &tokens[length..];
        }
        self.modules.insert(path, module);
    }

    /// The module that defines what `path` names inside `scope`. `None` for another crate's item.
    fn resolve(&self, scope: &Path, path: &[String]) -> Option<Path> {
        let mut current = scope.clone();
        for (index, segment) in path.iter().enumerate() {
            let child = join(&current, segment);
            let import = self.modules[&current].imports.get(segment);
            let is_last = index + 1 == path.len();
            match (segment.as_str(), import) {
                ("crate", _) => current.clear(),
                ("self", _) => {}
                ("super", _) => _ = current.pop(),
                // A function may have the name of the module that it is re-exported from.
                _ if self.modules.contains_key(&child) && !(is_last && import.is_some()) => {
                    current = child;
                }
                (_, Some(target)) if target[0] == *segment => {
                    return self.modules.contains_key(&child).then_some(child);
                }
                (_, Some(target)) => {
                    return self.resolve(&current, &[target, &path[index + 1..]].concat());
                }
                (_, None) if index == 0 => return None,
                (_, None) => break,
            }
        }
        Some(current)
    }

    fn violations(&self) -> Vec<String> {
        let mut violations = Vec::new();
        let mut graph = Graph::new();
        for (from, module) in &self.modules {
            let Some(from_layer) = from.first() else { continue };
            for written in module.uses.union(&module.re_exports) {
                let Some(to) = self.resolve(from, written) else { continue };
                // The few helpers in `lib.rs` are for every layer.
                let Some(to_layer) = to.first() else { continue };
                let example = format!("{} uses {}", module.file, written.join("::"));
                if rank(to_layer) < rank(from_layer) {
                    // A name that was imported is reported once, at its `use`.
                    if !module.imports.contains_key(&written[0]) {
                        violations.push(format!("upward import: {example}"));
                    }
                    continue;
                }
                let depth = if to_layer == from_layer { 2 } else { 1 };
                let only_re_exports = from.len() < depth && !module.uses.contains(written);
                let [from, to] = [from, &to].map(|path| path[..depth.min(path.len())].to_vec());
                if from != to && !only_re_exports {
                    graph.entry(from).or_default().entry(to).or_insert(example);
                }
            }
        }
        let cycles: BTreeSet<_> =
            graph.keys().filter_map(|start| shortest_cycle(&graph, start)).collect();
        violations.extend(cycles.iter().map(|cycle| format!("cycle: {}", cycle.join("; "))));
        violations
    }
}

fn rank(layer: &str) -> usize {
    let rank = RANKS.iter().position(|layers| layers.contains(&layer));
    rank.unwrap_or_else(|| panic!("give the new layer `{layer}` a place in RANKS"))
}

/// The sorted examples along the shortest way from `start` back to itself.
fn shortest_cycle(graph: &Graph, start: &Path) -> Option<Vec<String>> {
    let mut visited = BTreeSet::new();
    let mut queue = VecDeque::from([(start, Vec::new())]);
    while let Some((module, way)) = queue.pop_front() {
        for (next, example) in graph.get(module).into_iter().flatten() {
            let mut longer = join(&way, example);
            if next == start {
                longer.sort();
                return Some(longer);
            }
            if visited.insert(next) {
                queue.push_back((next, longer));
            }
        }
    }
    None
}

fn join(path: &[String], last: &str) -> Path {
    let mut joined = path.to_vec();
    joined.push(last.to_owned());
    joined
}

/// Each name that the tokens after `use` bring in, with its path.
fn parse_use_tree(tokens: &[&str]) -> Vec<(String, Path)> {
    let mut imports = Vec::new();
    let mut path = Path::new();
    let mut prefix_lengths = vec![0];
    for (index, &token) in tokens.iter().enumerate() {
        let is_alias = index > 0 && tokens[index - 1] == "as";
        match token {
            "{" => prefix_lengths.push(path.len()),
            "}" => _ = prefix_lengths.pop(),
            "," => path.truncate(*prefix_lengths.last().unwrap()),
            "::" | "as" => {}
            _ => {
                if !is_alias && (token != "self" || path.is_empty()) {
                    path.push(token.to_owned());
                }
                if matches!(tokens.get(index + 1), None | Some(&"," | &"}")) {
                    let name = if is_alias { token } else { path.last().unwrap() };
                    imports.push((name.to_owned(), path.clone()));
                }
            }
        }
    }
    imports
}

/// The `a::b::c` that the tokens begin with.
fn leading_path(mut tokens: &[&str]) -> Path {
    let mut path = vec![tokens[0].to_owned()];
    while let [_, "::", segment, ..] = tokens
        && is_word(segment)
    {
        path.push((*segment).to_owned());
        tokens = &tokens[2..];
    }
    path
}

/// How many tokens the first item has, with its attributes.
fn item_length(tokens: &[&str]) -> usize {
    let mut depth = 0;
    for (index, &token) in tokens.iter().enumerate() {
        match token {
            "(" | "[" | "{" => depth += 1,
            ")" | "]" | "}" => depth -= 1,
            _ => {}
        }
        if depth <= 0 && matches!(token, ";" | "}") {
            return index + 1;
        }
    }
    tokens.len()
}

fn is_word(token: &str) -> bool {
    token.starts_with(is_word_character)
}

fn is_word_character(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

/// Words, `::` and punctuation. Comments and literals are dropped.
fn tokenize(mut text: &str) -> Vec<&str> {
    let mut tokens = Vec::new();
    while let Some(first) = text.chars().next() {
        if let Some(rest) = skip_comment_or_literal(text) {
            text = rest;
            continue;
        }
        let length = if is_word_character(first) {
            text.find(|character| !is_word_character(character)).unwrap_or(text.len())
        } else if text.starts_with("::") {
            2
        } else {
            first.len_utf8()
        };
        if !first.is_whitespace() {
            tokens.push(&text[..length]);
        }
        text = &text[length..];
    }
    tokens
}

/// What follows the comment or literal that `text` begins with, if it begins with one.
fn skip_comment_or_literal(text: &str) -> Option<&str> {
    if text.starts_with("//") {
        return Some(text.trim_start_matches(|character| character != '\n'));
    }
    if text.starts_with("/*") {
        return Some(text.split_once("*/")?.1);
    }
    if let Some(raw) = text.strip_prefix('r').or(text.strip_prefix("br")) {
        let quoted = raw.trim_start_matches('#');
        let hashes = &raw[..raw.len() - quoted.len()];
        return Some(quoted.strip_prefix('"')?.split_once(&format!("\"{hashes}"))?.1);
    }
    let mut characters = text.chars();
    let quote = characters.next().filter(|first| matches!(first, '"' | '\''))?;
    let is_lifetime = quote == '\'' && !text.starts_with("'\\") && text.chars().nth(2)? != '\'';
    if is_lifetime {
        return None;
    }
    loop {
        match characters.next()? {
            '\\' => _ = characters.next(),
            character if character == quote => return Some(characters.as_str()),
            _ => {}
        }
    }
}

/// The violations in a crate of two layers, `cli` and `session`, whose `session` has these files.
fn violations_in_session(root: &str, journal: &str, store: &str) -> Vec<String> {
    let files = BTreeMap::from([
        ("src/lib.rs", "mod cli; mod session; pub use cli::Flags;"),
        ("src/cli.rs", "use crate::session::Store; pub struct Flags;"),
        ("src/session/mod.rs", root),
        ("src/session/journal.rs", journal),
        ("src/session/store.rs", store),
    ]);
    Crate::read(&|file| files.get(file).map(|text| (*text).to_owned())).violations()
}

const RE_EXPORTS: &str = "mod journal; mod store; pub use {journal::Journal, store::Store};";

#[test]
fn an_upward_import_is_caught_however_it_is_written() {
    for (code, path) in [
        ("use crate::cli::Flags;", "crate::cli::Flags"),
        ("use crate::{session::Store, cli::{self as front}};", "crate::cli"),
        ("fn f(_: super::super::cli::Flags) {}", "super::super::cli::Flags"),
        ("#[test] fn t() { '}'; } fn f<'a>(_: &'a crate::Flags) {}", "crate::Flags"),
    ] {
        let expected = format!("upward import: src/session/journal.rs uses {path}");
        assert_eq!(violations_in_session(RE_EXPORTS, code, ""), [expected]);
    }
}

#[test]
fn a_cycle_is_caught_through_re_exports_and_through_a_layers_root() {
    assert_eq!(
        violations_in_session(RE_EXPORTS, "use super::Store;", "use super::Journal;"),
        [
            "cycle: src/session/journal.rs uses super::Store; src/session/store.rs uses super::Journal"
        ]
    );
    let root = format!("{RE_EXPORTS} pub struct Session(Journal);");
    assert_eq!(
        violations_in_session(&root, "use super::Session;", ""),
        ["cycle: src/session/journal.rs uses super::Session; src/session/mod.rs uses Journal"]
    );
}

#[test]
fn tests_comments_strings_and_re_exports_are_no_dependencies() {
    let root = format!("{RE_EXPORTS} pub struct Error;");
    let journal = r##"
        use super::Error; // crate::cli::Flags
        const TEXTS: [&str; 2] = ["\" crate::cli::Flags", r#"" crate::cli::Flags"#];
        #[cfg(test)] mod tests { use crate::{cli::Flags, session::Store}; }"##;
    assert_eq!(violations_in_session(&root, journal, "use super::Journal;"), [""; 0]);
}
