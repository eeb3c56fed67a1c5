//! The index: an SQLite file of one card's passages, which `keyword.rs` searches.
//!
//! `files` has a row for each document. A passage has a row in `places`, which says where it is, one
//! with the same id in `passages`, which has its text, and one in `texts`, which has its words
//! folded for searching. `blocks.rs` explains `sketches`.

use std::collections::HashMap;
use std::fmt;
use std::path::Path;

use rusqlite::{Connection, OptionalExtension, Result, Row, TransactionBehavior, params};
use serde::Serialize;

use super::passages::{Extracted, Passage};
use super::skipped::SkippedFile;
use super::{database, query};
use crate::session::Digest;

/// It is part of the file's name, so a change here builds a new index.
pub const SCHEMA: &str = "
    PRAGMA synchronous = NORMAL;
    CREATE TABLE IF NOT EXISTS files (
        name TEXT PRIMARY KEY, stamp TEXT NOT NULL, warning TEXT, skipped TEXT);
    CREATE TABLE IF NOT EXISTS places (
        id INTEGER PRIMARY KEY, file TEXT NOT NULL, place TEXT, heading TEXT NOT NULL,
        hash BLOB NOT NULL);
    CREATE INDEX IF NOT EXISTS places_by_file ON places (file);
    CREATE TABLE IF NOT EXISTS passages (id INTEGER PRIMARY KEY, text TEXT NOT NULL);
    CREATE TABLE IF NOT EXISTS sketches (
        block INTEGER NOT NULL, space TEXT NOT NULL, sketch BLOB NOT NULL, UNIQUE (block, space));";

/// How many ids of passages share a sketch.
pub const BLOCK_SIZE: i64 = 1024;

pub type PassageId = i64;
/// The digest of what is embedded for a passage.
pub type TextHash = [u8; 16];

pub struct Index {
    pub(super) connection: Connection,
}

/// A document that is new or has changed.
pub struct FileUpdate<'a> {
    pub name: &'a str,
    pub stamp: &'a str,
    /// Its passages, or the reason that it has none.
    pub content: anyhow::Result<Extracted>,
}

/// A passage that a search found.
#[derive(Serialize)]
pub struct SearchHit {
    pub file: String,
    /// Lines, a page, a heading, a slide, or a sheet's rows.
    #[serde(rename = "place")]
    pub location: Option<String>,
    pub text: String,
}

impl fmt::Display for SearchHit {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match &self.location {
            Some(location) => write!(out, "[{}, {location}]\n{}", self.file, self.text),
            None => write!(out, "[{}]\n{}", self.file, self.text),
        }
    }
}

impl Index {
    pub fn open(file: Option<&Path>) -> anyhow::Result<Self> {
        let schema = format!(
            "{SCHEMA}
            CREATE VIRTUAL TABLE IF NOT EXISTS texts USING fts5(
                title, headings, text, content = '', contentless_delete = 1, tokenize = '{}');
            CREATE TRIGGER IF NOT EXISTS on_new_passage AFTER INSERT ON places BEGIN
                DELETE FROM sketches WHERE block = new.id / {BLOCK_SIZE}; END;
            CREATE TRIGGER IF NOT EXISTS on_removed_passage AFTER DELETE ON places BEGIN
                DELETE FROM sketches WHERE block = old.id / {BLOCK_SIZE}; END;",
            query::TOKENIZER
        );
        Ok(Self { connection: database::open(file, &schema)? })
    }

    /// Each file's stamp when it was indexed, by its name.
    pub fn stamps(&self) -> Result<HashMap<String, String>> {
        self.connection
            .prepare("SELECT name, stamp FROM files")?
            .query_map([], |row| row.try_into())?
            .collect()
    }

    /// A warning for each file that was left out, or read only in part or by a guess.
    pub fn warnings(&self) -> Result<Vec<String>> {
        let sql = "SELECT warning FROM files WHERE warning NOT NULL ORDER BY name";
        self.connection.prepare(sql)?.query_map([], |row| row.get(0))?.collect()
    }

    pub fn skipped_files(&self) -> Result<Vec<SkippedFile>> {
        let sql = "SELECT name, skipped FROM files WHERE skipped NOT NULL ORDER BY name";
        let file = |row: &Row| Ok(SkippedFile { name: row.get(0)?, reason: row.get(1)? });
        self.connection.prepare(sql)?.query_map([], file)?.collect()
    }

    pub fn remove<'a>(&mut self, names: impl ExactSizeIterator<Item = &'a String>) -> Result<()> {
        if names.len() == 0 {
            return Ok(());
        }
        let transaction =
            self.connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        for name in names {
            delete_file(&transaction, name)?;
        }
        transaction.commit()
    }

    /// Puts each document's new passages in the place of its old ones, in one transaction.
    pub fn replace(&mut self, updates: Vec<FileUpdate>) -> Result<()> {
        let transaction =
            self.connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        for FileUpdate { name, stamp, content } in updates {
            // Another search got here first, and is relying on the passages' ids.
            let is_current = "SELECT 1 FROM files WHERE name = ? AND stamp = ?";
            if transaction.prepare_cached(is_current)?.exists([name, stamp])? {
                continue;
            }
            delete_file(&transaction, name)?;
            let warning = match &content {
                Ok(extracted) => extracted.warning.as_ref().map(|text| format!("{name}: {text}")),
                Err(error) => Some(format!("{name} is left out: {error}")),
            };
            let Extracted { title, passages, skipped, .. } = content.unwrap_or_default();
            let file = params![name, stamp, warning, skipped.map(|reason| reason.label())];
            transaction.execute("INSERT INTO files VALUES (?, ?, ?, ?)", file)?;
            let title = query::searchable(&format!("{name} {title}"));
            for passage in passages {
                insert_passage(&transaction, name, &title, passage)?;
            }
        }
        transaction.commit()
    }

    /// The passages with these ids, in the same order.
    pub fn passages(&self, ids: &[PassageId]) -> Result<Vec<SearchHit>> {
        self.read(ids, |row, text| {
            Ok(SearchHit { file: row.get("file")?, location: row.get("place")?, text })
        })
    }

    /// What is embedded for each of these passages.
    pub fn embedding_inputs(&self, ids: &[PassageId]) -> Result<Vec<(TextHash, String)>> {
        self.read(ids, |row, text| {
            Ok((row.get("hash")?, embedding_input(&row.get::<_, String>("heading")?, &text)))
        })
    }

    /// How many different texts there are to embed.
    pub fn distinct_passage_count(&self) -> Result<u32> {
        self.connection.query_row("SELECT count(DISTINCT hash) FROM places", [], |row| row.get(0))
    }

    /// A passage that another search has removed meanwhile is left out.
    fn read<T>(
        &self,
        ids: &[PassageId],
        make: impl Fn(&Row, String) -> Result<T>,
    ) -> Result<Vec<T>> {
        let sql = "SELECT * FROM places JOIN passages USING (id) WHERE id = ?";
        let mut select = self.connection.prepare(sql)?;
        let make = |row: &Row| make(row, row.get("text")?);
        ids.iter().filter_map(|id| select.query_row([id], make).optional().transpose()).collect()
    }
}

/// The text that is embedded for a passage. It omits the file's name, so that moving a file costs nothing.
fn embedding_input(heading: &str, text: &str) -> String {
    if heading.is_empty() { text.into() } else { format!("{heading}\n\n{text}") }
}

fn insert_passage(
    connection: &Connection,
    file: &str,
    title: &str,
    passage: Passage,
) -> Result<()> {
    let Passage { location, heading, headings, text } = passage;
    let hash = Digest::of(embedding_input(&heading, &text)).bytes();
    let id = connection
        .prepare_cached("INSERT INTO places VALUES (NULL, ?, ?, ?, ?)")?
        .insert(params![file, location, heading, hash])?;
    connection.prepare_cached("INSERT INTO passages VALUES (?, ?)")?.execute(params![id, text])?;
    connection
        .prepare_cached("INSERT INTO texts (rowid, title, headings, text) VALUES (?, ?, ?, ?)")?
        .execute(params![id, title, query::searchable(&headings), query::searchable(&text)])?;
    Ok(())
}

fn delete_file(connection: &Connection, name: &str) -> Result<()> {
    for sql in [
        "DELETE FROM texts WHERE rowid IN (SELECT id FROM places WHERE file = ?)",
        "DELETE FROM passages WHERE id IN (SELECT id FROM places WHERE file = ?)",
        "DELETE FROM places WHERE file = ?",
        "DELETE FROM files WHERE name = ?",
    ] {
        connection.prepare_cached(sql)?.execute([name])?;
    }
    Ok(())
}
