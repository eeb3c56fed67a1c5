//! The SQLite file of passages. It is only a cache, so a damaged one is started afresh.

use std::collections::HashMap;
use std::fs;
use std::path::Path;
use std::time::Duration;

use rusqlite::{Connection, ErrorCode, Result, TransactionBehavior, params};

use super::passages::Passage;
use super::{Found, query};

/// It is part of the file's name, so a change here builds a new index.
pub const SCHEMA: &str = "
    PRAGMA synchronous = NORMAL;
    CREATE TABLE IF NOT EXISTS files (name TEXT PRIMARY KEY, stamp TEXT NOT NULL, skipped TEXT);
    CREATE TABLE IF NOT EXISTS places (id INTEGER PRIMARY KEY, file TEXT NOT NULL, place TEXT);
    CREATE INDEX IF NOT EXISTS places_by_file ON places (file);";

pub struct Index(Connection);

/// A file's name, its stamp, and its passages or the reason that it has none.
type Document<'a> = (&'a String, &'a String, anyhow::Result<Vec<Passage>>);

impl Index {
    pub fn open(file: Option<&Path>) -> anyhow::Result<Self> {
        let Some(file) = file else { return Ok(Self::prepare(Connection::open_in_memory()?)?) };
        if let Some(folder) = file.parent().filter(|folder| !folder.exists()) {
            fs::create_dir_all(folder)?;
            fs::write(folder.join(".gitignore"), "*\n")?;
        }
        let open = || Self::prepare(Connection::open(file)?);
        let is_damaged = |error: &rusqlite::Error| {
            matches!(
                error.sqlite_error_code(),
                Some(ErrorCode::NotADatabase | ErrorCode::DatabaseCorrupt)
            )
        };
        match open() {
            Err(error) if is_damaged(&error) => {
                fs::remove_file(file)?;
                Ok(open()?)
            }
            opened => Ok(opened?),
        }
    }

    fn prepare(connection: Connection) -> Result<Self> {
        // Several searches may be bringing the same index up to date.
        connection.busy_timeout(Duration::from_secs(60))?;
        connection.execute_batch(&format!(
            "{SCHEMA} CREATE VIRTUAL TABLE IF NOT EXISTS texts USING fts5(title, text, tokenize = '{}');",
            query::TOKENIZER
        ))?;
        Ok(Self(connection))
    }

    pub fn stamps(&self) -> Result<HashMap<String, String>> {
        self.0
            .prepare("SELECT name, stamp FROM files")?
            .query_map([], |row| row.try_into())?
            .collect()
    }

    pub fn skipped(&self) -> Result<Vec<(String, String)>> {
        let sql = "SELECT name, skipped FROM files WHERE skipped NOT NULL ORDER BY name";
        self.0.prepare(sql)?.query_map([], |row| row.try_into())?.collect()
    }

    pub fn remove<'a>(&mut self, names: impl ExactSizeIterator<Item = &'a String>) -> Result<()> {
        if names.len() == 0 {
            return Ok(());
        }
        let change = self.0.transaction_with_behavior(TransactionBehavior::Immediate)?;
        for name in names {
            forget(&change, name)?;
        }
        change.commit()
    }

    pub fn replace(&mut self, documents: Vec<Document>) -> Result<()> {
        let change = self.0.transaction_with_behavior(TransactionBehavior::Immediate)?;
        for (name, stamp, passages) in documents {
            forget(&change, name)?;
            let skipped = passages.as_ref().err().map(ToString::to_string);
            change.execute("INSERT INTO files VALUES (?, ?, ?)", params![name, stamp, skipped])?;
            for Passage { place, heading, text } in passages.unwrap_or_default() {
                let id = change
                    .prepare_cached("INSERT INTO places (file, place) VALUES (?, ?)")?
                    .insert(params![name, place])?;
                change
                    .prepare_cached("INSERT INTO texts (rowid, title, text) VALUES (?, ?, ?)")?
                    .execute(params![id, format!("{name} {heading}"), text])?;
            }
        }
        change.commit()
    }

    /// Best first, by BM25.
    pub fn search(&self, text: &str, limit: usize) -> Result<Vec<Found>> {
        let Some(query) = query::any_word_of(text) else { return Ok(Vec::new()) };
        let sql = "
            SELECT file, place, text
            FROM (SELECT rowid AS id, bm25(texts) AS score FROM texts WHERE texts MATCH ?
                  ORDER BY score LIMIT ?) AS best
            JOIN places USING (id) JOIN texts ON texts.rowid = best.id
            ORDER BY score, file";
        let limit = i64::try_from(limit).unwrap_or(i64::MAX);
        self.0
            .prepare(sql)?
            .query_map(params![query, limit], |row| {
                Ok(Found { file: row.get(0)?, place: row.get(1)?, text: row.get(2)? })
            })?
            .collect()
    }
}

fn forget(connection: &Connection, name: &str) -> Result<()> {
    for sql in [
        "DELETE FROM texts WHERE rowid IN (SELECT id FROM places WHERE file = ?)",
        "DELETE FROM places WHERE file = ?",
        "DELETE FROM files WHERE name = ?",
    ] {
        connection.prepare_cached(sql)?.execute([name])?;
    }
    Ok(())
}
