//! What an agent chose to remember. It is the user's data: a text file that fa only appends to.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rusqlite::{Connection, params};
use serde::{Deserialize, Serialize};

use super::query;
use crate::environment::paths::Paths;
use crate::environment::short_path;
use crate::os;

/// One agent's memories.
#[derive(Clone)]
pub struct Memories {
    /// `None` without an environment.
    pub file: Option<PathBuf>,
}

/// One line of the file.
#[derive(Serialize, Deserialize)]
pub struct Memory {
    pub date: Option<String>,
    pub text: String,
}

impl Memories {
    pub fn of(agent: &str, paths: &Paths) -> Self {
        let name = agent.replace('%', "%25").replace('/', "%2F");
        let folder = paths.in_home("memory");
        Self { file: folder.map(|folder| folder.join(format!("{name}.jsonl"))) }
    }

    /// Saying the same thing twice keeps it once.
    pub async fn add(&self, text: &str) -> Result<()> {
        let memories = self.clone();
        let text = text.to_owned();
        os::off_thread(move || memories.append(&text)).await
    }

    /// Newest first.
    pub async fn all(&self) -> Result<Vec<Memory>> {
        let memories = self.clone();
        os::off_thread(move || memories.read()).await
    }

    /// Those that share a word with `text`, best first.
    pub async fn matching(&self, text: &str) -> Result<Vec<Memory>> {
        let memories = self.clone();
        let text = text.to_owned();
        os::off_thread(move || memories.search(&text)).await
    }

    fn append(&self, text: &str) -> Result<()> {
        let path = self.file.as_ref().context("there is no environment to keep memories in")?;
        append_if_new(path, text)
            .with_context(|| format!("cannot write {}", short_path(path).display()))
    }

    fn read(&self) -> Result<Vec<Memory>> {
        let Some(path) = &self.file else { return Ok(Vec::new()) };
        match fs::read(path) {
            Ok(bytes) => Ok(parse(&bytes).into_iter().rev().collect()),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            Err(error) => Err(error).context(format!("cannot read {}", short_path(path).display())),
        }
    }

    fn search(&self, text: &str) -> Result<Vec<Memory>> {
        let terms = query::terms(text);
        if terms.is_empty() {
            return Ok(Vec::new());
        }
        let index = Connection::open_in_memory()?;
        index.execute_batch(&format!(
            "CREATE VIRTUAL TABLE notes USING fts5(date, text UNINDEXED, words, tokenize = '{}'); BEGIN;",
            query::TOKENIZER
        ))?;
        for Memory { date, text } in self.read()? {
            index.prepare_cached("INSERT INTO notes VALUES (?, ?, ?)")?.execute(params![
                date,
                text,
                query::searchable(&text)
            ])?;
        }
        let mut search = index
            .prepare("SELECT date, text FROM notes WHERE notes MATCH ? ORDER BY rank, rowid")?;
        let found = search.query_map([terms.join(" OR ")], |row| {
            Ok(Memory { date: row.get(0)?, text: row.get(1)? })
        })?;
        Ok(found.collect::<Result<_, _>>()?)
    }
}

fn append_if_new(path: &Path, text: &str) -> io::Result<()> {
    if let Some(folder) = path.parent() {
        fs::create_dir_all(folder)?;
    }
    let mut file = os::files::private().read(true).append(true).create(true).open(path)?;
    lock(&file)?;
    let mut earlier = Vec::new();
    file.read_to_end(&mut earlier)?;
    if parse(&earlier).iter().any(|memory| memory.text == text) {
        return Ok(());
    }
    let memory = Memory { date: Some(os::clock::now().date().to_string()), text: text.into() };
    let mut line = serde_json::to_string(&memory)? + "\n";
    if earlier.last().is_some_and(|last| *last != b'\n') {
        line.insert(0, '\n');
    }
    file.write_all(line.as_bytes())?;
    file.sync_data()
}

/// Another fa holds the lock only briefly. A program that holds it for longer may never let go.
fn lock(file: &File) -> io::Result<()> {
    let deadline = Instant::now() + Duration::from_secs(30);
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(()),
            Err(TryLockError::Error(error)) => return Err(error),
            Err(TryLockError::WouldBlock) if Instant::now() >= deadline => {
                return Err(io::Error::other("another program keeps it locked"));
            }
            Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(10)),
        }
    }
}

/// A line that is not a record, because a person typed it or a crash cut it, counts as it stands.
fn parse(bytes: &[u8]) -> Vec<Memory> {
    let text = String::from_utf8_lossy(bytes);
    let lines = text.trim_start_matches('\u{feff}').lines().map(str::trim);
    lines
        .filter(|line| !line.is_empty())
        .map(|line| {
            serde_json::from_str(line).unwrap_or_else(|_| Memory { date: None, text: line.into() })
        })
        .collect()
}
