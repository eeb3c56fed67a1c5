//! Fuzzy search of the workspace's files, for the `@` menu.
//!
//! The files are listed on another thread when a search first needs them, so neither the start of
//! the prompt nor a key waits for the disk. What git ignores is left out.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::handle::UiHandle;
use super::message::PromptRequest;
use crate::Locked;

/// The list is capped, because every key searches all of it.
const MAX_PATHS: usize = 100_000;
const MAX_MATCHES: usize = 50;
/// A search refreshes the list if it is older than this.
const FRESH_FOR: Duration = Duration::from_secs(5);

pub struct FileIndex {
    workspace: PathBuf,
    ui: UiHandle,
    listing: Arc<Mutex<Listing>>,
}

#[derive(Default)]
struct Listing {
    paths: Vec<ListedPath>,
    listed_at: Option<Instant>,
    is_under_way: bool,
}

/// Relative to the workspace. A folder's ends in a slash.
struct ListedPath {
    text: String,
    lowercase: String,
}

/// How a query matches a path, from the best way to the worst.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Match {
    StartOfName,
    InName,
    InPath,
    /// Its letters come in order, over this many bytes.
    ScatteredInName(usize),
    ScatteredInPath(usize),
}

impl FileIndex {
    pub fn new(workspace: PathBuf, ui: UiHandle) -> Self {
        Self { workspace, ui, listing: Arc::default() }
    }

    /// The best matches among the paths known so far. [`PromptRequest::FilesListed`] says when to
    /// search again.
    pub fn search(&self, query: &str) -> Vec<String> {
        let mut listing = self.listing.locked();
        if !listing.is_under_way && listing.listed_at.is_none_or(|at| at.elapsed() > FRESH_FOR) {
            listing.is_under_way = true;
            self.list_in_background();
        }
        let query = query.to_lowercase();
        let mut matches = Vec::new();
        for ListedPath { text, lowercase } in &listing.paths {
            if let Some(how) = match_of(&query, lowercase) {
                let is_hidden = text.starts_with('.');
                let depth = text.trim_end_matches('/').matches('/').count();
                matches.push((how, is_hidden, depth, text));
            }
        }
        if matches.len() > MAX_MATCHES {
            matches.select_nth_unstable(MAX_MATCHES);
            matches.truncate(MAX_MATCHES);
        }
        matches.sort_unstable();
        matches.into_iter().map(|(.., text)| text.clone()).collect()
    }

    fn list_in_background(&self) {
        let workspace = self.workspace.clone();
        let listing = self.listing.clone();
        let ui = self.ui.clone();
        // Not one of the runtime's threads, which fa would wait for when it ends.
        std::thread::spawn(move || {
            let paths = list(&workspace);
            let listed_at = Some(Instant::now());
            *listing.locked() = Listing { paths, listed_at, is_under_way: false };
            ui.request(PromptRequest::FilesListed);
        });
    }
}

fn list(workspace: &Path) -> Vec<ListedPath> {
    let mut walk = ignore::WalkBuilder::new(workspace);
    walk.hidden(false).require_git(false).filter_entry(|entry| entry.file_name() != ".git");
    let mut paths = Vec::new();
    for entry in walk.build().flatten().skip(1).take(MAX_PATHS) {
        let relative = entry.path().strip_prefix(workspace).ok().and_then(Path::to_str);
        let Some(mut text) = relative.map(String::from) else { continue };
        if entry.file_type().is_some_and(|kind| kind.is_dir()) {
            text.push('/');
        }
        paths.push(ListedPath { lowercase: text.to_lowercase(), text });
    }
    paths
}

fn match_of(query: &str, path: &str) -> Option<Match> {
    let spread_in_path = spread(query, path)?;
    let name_start = path.trim_end_matches('/').rfind('/').map_or(0, |slash| slash + 1);
    let name = &path[name_start..];
    Some(if name.starts_with(query) {
        Match::StartOfName
    } else if name.contains(query) {
        Match::InName
    } else if path.contains(query) {
        Match::InPath
    } else if let Some(spread_in_name) = spread(query, name) {
        Match::ScatteredInName(spread_in_name)
    } else {
        Match::ScatteredInPath(spread_in_path)
    })
}

/// How far apart the first and the last letter of `query` are in `text`, if it has all in order.
fn spread(query: &str, text: &str) -> Option<usize> {
    let mut letters = text.char_indices();
    let mut first = None;
    let mut last = 0;
    for wanted in query.chars() {
        (last, _) = letters.find(|(_, letter)| *letter == wanted)?;
        first.get_or_insert(last);
    }
    Some(last - first.unwrap_or(0))
}
