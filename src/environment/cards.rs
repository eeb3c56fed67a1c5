//! All the cards of an environment, and which of them is the default.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

use indexmap::IndexMap;

use super::card::file::{
    CardFile, Document, has_card_extension, normalize_name, unread_card_warning,
};
use super::card::linker::{BuildResult, Linker};
use super::card::{Member, claude_code};
use super::config::Config;
use super::fields::Problems;
use super::paths::{self, Paths};
use super::template::Template;
use super::yaml::{self, Node};
use super::{Diagnostic, Diagnostics, Options, credentials, short_path};
use crate::spelling::suggest;

const BUILT_IN_NAME: &str = "agent";

/// Every card by name, whether it is valid or broken.
#[derive(Debug)]
pub struct Cards {
    built: IndexMap<String, BuildResult>,
    pub default: String,
    /// The credentials in the cards' fields, those of broken cards too.
    pub(super) credentials: Vec<String>,
}

impl Cards {
    pub(super) fn load(
        options: &Options,
        paths: &Paths,
        config: &Config,
        problems: &Problems,
    ) -> Self {
        let mut files = IndexMap::new();
        let in_home = |folder| {
            paths.in_home(folder).filter(|folder| folder.exists()).into_iter().collect::<Vec<_>>()
        };
        let given = |list: &[PathBuf]| {
            list.iter().map(|path| paths::locate(&paths.workspace, path)).collect::<Vec<_>>()
        };
        let own = read_sources(&in_home("agent-cards"), &mut files, problems);
        let own_tools = read_sources(&in_home("tool-cards"), &mut files, problems);
        let mut extra = read_sources(&given(&options.cards), &mut files, problems);
        let extra_tools = read_sources(&given(&options.tool_cards), &mut files, problems);

        for (name, fields) in &options.inline_cards {
            let path = paths.workspace.join(format!("({name}).yaml"));
            let document = Document::parse(&path, format!("{fields:#}")).transpose();
            if let Some(file) = document.map(|document| CardFile::new(name, None, document)) {
                extra.push(file.name.clone());
                files.insert(file.name.clone(), file);
            }
        }

        let chosen = choose_default(&extra, &files).or_else(|| choose_default(&own, &files));
        let default = match chosen {
            Some(name) if !options.wants_built_in_agent() => name,
            _ => add_built_in(options, paths, &mut files),
        };

        let mut attached = HashMap::from([(default.clone(), own_tools)]);
        let selected = match &options.agent {
            Some(name) => normalize_name(name),
            None => default.clone(),
        };
        attached.entry(selected).or_default().extend(extra_tools);
        let linker = Linker::new(paths, config, options, &files, &attached);
        let built = files.values().map(|file| (file.name.clone(), linker.build(file))).collect();
        problems.extend(linker.warnings.into_inner().into_values().flatten());
        let documents = files.values().filter_map(|file| file.document.as_ref().ok());
        let credentials = documents.flat_map(|card| credentials::in_node(&card.fields)).collect();
        Self { built, default, credentials }
    }

    /// The card, or every mistake in it and beneath it.
    pub fn get(&self, name: &str) -> Result<Member, Diagnostics> {
        let name = normalize_name(name);
        match self.built.get(&name) {
            Some(Ok(card)) => Ok(card.clone()),
            Some(Err(_)) => Err(Diagnostics(self.mistakes_beneath(&name))),
            None => {
                let error = Diagnostic::new(format!("there is no agent named `{name}`"));
                Err(error.help(suggest(&name, self.names())).into())
            }
        }
    }

    fn mistakes_beneath(&self, name: &str) -> Vec<Diagnostic> {
        let mut mistakes = Vec::new();
        let mut pending = vec![name];
        let mut seen = HashSet::from([name]);
        while let Some(name) = pending.pop() {
            let Some(Err(broken)) = self.built.get(name) else { continue };
            mistakes.extend(broken.own.iter().cloned());
            for member in broken.members.iter().rev() {
                if seen.insert(member) {
                    pending.push(member);
                }
            }
        }
        mistakes
    }

    /// The names of all cards, broken ones too.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.built.keys().map(String::as_str)
    }

    pub fn valid(&self) -> impl Iterator<Item = &Member> {
        self.built.values().flatten()
    }

    pub(super) fn are_only_built_in(&self) -> bool {
        self.built.len() == 1 && self.valid().any(|card| card.path.is_none())
    }

    /// The mistakes in all cards.
    pub fn mistakes(&self) -> impl Iterator<Item = &Diagnostic> {
        self.built.values().filter_map(|built| built.as_ref().err()).flat_map(|broken| &broken.own)
    }

    /// After a reload, lets each card that no longer builds go on as it was.
    pub fn keep_working_cards_of(&mut self, earlier: &Self) {
        for (name, built) in self.built.iter_mut().filter(|(_, built)| built.is_err()) {
            if let Some(Ok(card)) = earlier.built.get(name) {
                *built = Ok(card.clone());
            }
        }
        // A file that does not parse may have lost its `name`, so it is known by its path.
        let broken_files: Vec<_> = self
            .mistakes()
            .filter_map(|mistake| mistake.location.file())
            .map(PathBuf::from)
            .collect();
        for card in earlier.valid() {
            if card.path.as_ref().is_some_and(|path| broken_files.contains(path)) {
                self.built.entry(card.name.clone()).or_insert_with(|| Ok(card.clone()));
            }
        }
    }
}

/// Reads files and folders of cards into `files`, replacing earlier sources' cards of the same
/// name, and returns the names.
fn read_sources(
    sources: &[PathBuf],
    files: &mut IndexMap<String, CardFile>,
    problems: &Problems,
) -> Vec<String> {
    let mut found: IndexMap<String, CardFile> = IndexMap::new();
    for mut file in sources
        .iter()
        .flat_map(|source| problems.ok_or_record(read_source(source, problems)))
        .flatten()
    {
        if let Some(earlier) = found.get(&file.name).and_then(|earlier| earlier.path.as_deref()) {
            let message =
                format!("{} is also named `{}`", short_path(earlier).display(), file.name);
            file.document =
                Err(file.name_location().error(message).help("give one of the two another `name`"));
        }
        found.insert(file.name.clone(), file);
    }
    let names = found.keys().cloned().collect();
    files.extend(found);
    names
}

fn read_source(source: &Path, problems: &Problems) -> Result<Vec<CardFile>, Diagnostic> {
    if source.is_dir() {
        let mut cards = Vec::new();
        for path in &paths::list(source)? {
            if path.is_dir() {
                // Claude Code's agents may be sorted into folders.
                if claude_code::is_in_agents_folder(path) && !path.is_symlink() {
                    cards.extend(read_source(path, problems)?);
                }
                continue;
            }
            let card = if has_card_extension(path) { CardFile::read(path) } else { None };
            match card {
                Some(card) => cards.push(card),
                None => problems.extend(unread_card_warning(path)),
            }
        }
        return Ok(cards);
    }
    let refused = |why: &str, help: &str| {
        Diagnostic::new(format!("{} {why}", short_path(source).display())).help(help)
    };
    if !source.exists() {
        return Err(refused(
            "does not exist",
            "give the path of a card file, or of a folder of them",
        ));
    }
    let file = CardFile::read(source)
        .ok_or_else(|| refused("is not a card", "start it with front matter between `---` lines"));
    Ok(vec![file?])
}

/// The card that says `default: true`, or else the only one that could be the default.
fn choose_default(names: &[String], files: &IndexMap<String, CardFile>) -> Option<String> {
    let candidates: Vec<_> =
        names.iter().map(|name| &files[name]).filter(|file| !file.flag("tool_only")).collect();
    let chosen = match candidates[..] {
        [only] => only,
        _ => candidates.iter().find(|file| file.flag("default"))?,
    };
    Some(chosen.name.clone())
}

/// Adds the built-in agent and returns its name. A card of that name stands in for it, unless an
/// instruction was given.
fn add_built_in(
    options: &Options,
    paths: &Paths,
    files: &mut IndexMap<String, CardFile>,
) -> String {
    let mut warnings = Vec::new();
    let body = match &options.instruction {
        Some(given) => given_instruction(given, paths, &mut warnings),
        None => Ok(Template::default()),
    };
    let document = body.map(|body| Document { fields: Node::empty(), body, warnings });
    let file = CardFile::new(options.name.as_deref().unwrap_or(BUILT_IN_NAME), None, document);
    let name = file.name.clone();
    if options.instruction.is_some() || !files.contains_key(&name) {
        files.insert(name.clone(), file);
    }
    name
}

/// Reads `--instruction`, which is a URL, a file or the text itself.
fn given_instruction(
    given: &str,
    paths: &Paths,
    warnings: &mut Vec<Diagnostic>,
) -> Result<Template, Diagnostic> {
    if given.starts_with("http://") || given.starts_with("https://") {
        return Ok(Template::new(format!("{{{{url:{given}}}}}")));
    }
    let file = paths::locate(&paths.workspace, Path::new(given));
    if file.exists() {
        return Ok(Template::new(yaml::read_with_warnings(&file, warnings)?.trim()));
    }
    if given.contains(' ') {
        return Ok(Template::new(given));
    }
    let error = Diagnostic::new(format!("there is no instruction file `{given}`"));
    Err(error
        .help("a single word is read as a file's name; give a sentence, or a file that exists"))
}
