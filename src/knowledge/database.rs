//! The SQLite files in `knowledge-index`. They are only caches, so a damaged one is started afresh.

use std::fs;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result};
use rusqlite::{Connection, ErrorCode};

use crate::environment::paths;
use crate::{Locked, os};

/// Without a file, the database lives in memory.
pub fn open(file: Option<&Path>, schema: &str) -> Result<Connection> {
    let Some(file) = file else { return Ok(prepare(Connection::open_in_memory()?, schema)?) };
    if let Some(folder) = file.parent() {
        paths::create_ignored_folder(folder)?;
    }
    match open_file(file, schema) {
        Err(error) if is_damaged(&error) => {
            fs::remove_file(file)?;
            Ok(open_file(file, schema)?)
        }
        opened => Ok(opened?),
    }
}

fn open_file(file: &Path, schema: &str) -> rusqlite::Result<Connection> {
    // It holds the documents' text, which may be private. SQLite reports any failure itself.
    os::files::private().write(true).create_new(true).open(file).ok();
    prepare(Connection::open(file)?, schema)
}

fn prepare(connection: Connection, schema: &str) -> rusqlite::Result<Connection> {
    // Several searches may be bringing the same file up to date.
    connection.busy_timeout(Duration::from_secs(60))?;
    connection.execute_batch(schema)?;
    Ok(connection)
}

fn is_damaged(error: &rusqlite::Error) -> bool {
    matches!(error.sqlite_error_code(), Some(ErrorCode::NotADatabase | ErrorCode::DatabaseCorrupt))
}

/// A database that is used on another thread, so that other agents go on while it works or waits.
pub struct BackgroundDatabase<T>(Arc<Mutex<T>>);

impl<T: Send + 'static> BackgroundDatabase<T> {
    pub fn new(database: T) -> Self {
        Self(Arc::new(Mutex::new(database)))
    }

    pub async fn run<R: Send + 'static>(
        &self,
        job: impl FnOnce(&mut T) -> rusqlite::Result<R> + Send + 'static,
    ) -> Result<R> {
        let database = self.0.clone();
        tokio::task::spawn_blocking(move || job(&mut database.locked()))
            .await?
            .context("cannot use the environment's `knowledge-index` folder")
    }
}
