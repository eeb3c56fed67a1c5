//! The vector store: one embedding model's vectors, by the digest of their text.
//!
//! They were paid for, so they have a file of their own, which every card shares and which outlives
//! any index, and none is ever removed.

use std::collections::HashSet;
use std::path::Path;

use rusqlite::{Connection, OptionalExtension, Result, TransactionBehavior, params};

use super::database;
use super::index::{PassageId, TextHash};
use super::sketch::{self, Estimate, PassageVector};

const SCHEMA: &str = "
    PRAGMA synchronous = NORMAL;
    CREATE TABLE IF NOT EXISTS spaces (id INTEGER PRIMARY KEY, probe BLOB NOT NULL);
    CREATE TABLE IF NOT EXISTS vectors (
        space INTEGER NOT NULL, hash BLOB NOT NULL, vector BLOB NOT NULL, UNIQUE (space, hash));
    CREATE TABLE IF NOT EXISTS identity (token TEXT NOT NULL);";

/// One model's answers differ a little between calls. Those of two models differ far more.
const SAME_MODEL_SIMILARITY: f32 = 0.95;

/// An embedding, normalised to length 1, as little-endian floats.
///
/// An empty one stands for a text that the model refused.
#[derive(Default)]
pub struct Vector(Vec<u8>);

impl Vector {
    pub fn new(values: &[f32]) -> Self {
        let length = values.iter().map(|value| value * value).sum::<f32>().sqrt();
        let scale = if length.is_normal() { length.recip() } else { 0.0 };
        Self(values.iter().flat_map(|value| (value * scale).to_le_bytes()).collect())
    }

    pub fn values(&self) -> Vec<f32> {
        sketch::floats(&self.0)
    }

    /// The cosine. Vectors of different sizes have none.
    fn similarity(&self, other: &[u8]) -> Option<f32> {
        if self.0.len() != other.len() {
            return None;
        }
        let pairs = self.0.as_chunks().0.iter().zip(other.as_chunks().0);
        Some(pairs.map(|(a, b)| f32::from_le_bytes(*a) * f32::from_le_bytes(*b)).sum())
    }
}

/// The file of vectors for one model name, opened at the embedding space of today's model.
pub struct VectorStore {
    connection: Connection,
    /// The embedding space: vectors in one can be compared, and those of two cannot. A model's name
    /// may stand for another model tomorrow, so each that has answered to it has a space of its own.
    space: i64,
    /// Names the space among those of all files, including any that had this file's name before.
    pub space_name: String,
}

impl VectorStore {
    /// `probe` is the model's vector, today, for a text that never changes.
    pub fn open(file: &Path, probe: &Vector) -> anyhow::Result<Self> {
        let mut connection = database::open(Some(file), SCHEMA)?;
        let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let spaces: Vec<(i64, Vec<u8>)> = transaction
            .prepare("SELECT id, probe FROM spaces ORDER BY id")?
            .query_map([], |row| row.try_into())?
            .collect::<Result<_>>()?;
        let is_same = |known: &[u8]| {
            known == probe.0 || probe.similarity(known) > Some(SAME_MODEL_SIMILARITY)
        };
        let space = match spaces.iter().find(|(_, known)| is_same(known)) {
            Some((space, _)) => *space,
            None => {
                transaction.prepare("INSERT INTO spaces (probe) VALUES (?)")?.insert([&probe.0])?
            }
        };
        let token = transaction.query_row("SELECT token FROM identity", [], |row| row.get(0));
        let token: String = match token.optional()? {
            Some(token) => token,
            None => {
                let token = uuid::Uuid::new_v4().to_string();
                transaction.execute("INSERT INTO identity VALUES (?)", [&token])?;
                token
            }
        };
        transaction.commit()?;
        Ok(Self { connection, space, space_name: format!("{token}/{space}") })
    }

    /// The first passage with each text that has no vector yet.
    pub fn missing(&self, passages: &[(PassageId, TextHash)]) -> Result<Vec<PassageId>> {
        let snapshot = self.connection.unchecked_transaction()?;
        let mut known = snapshot.prepare("SELECT 1 FROM vectors WHERE space = ? AND hash = ?")?;
        let mut seen = HashSet::new();
        let mut missing = Vec::new();
        for (passage, hash) in passages {
            if seen.insert(hash) && !known.exists(params![self.space, hash])? {
                missing.push(*passage);
            }
        }
        Ok(missing)
    }

    pub fn insert(&mut self, vectors: Vec<(TextHash, Vector)>) -> Result<()> {
        let transaction =
            self.connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        for (hash, vector) in vectors {
            transaction
                .prepare_cached("INSERT OR IGNORE INTO vectors VALUES (?, ?, ?)")?
                .execute(params![self.space, hash, vector.0])?;
        }
        transaction.commit()
    }

    /// A sketch of these passages' vectors. Those that the model refused are left out.
    pub fn sketch(&self, passages: &[(PassageId, TextHash)], dimensions: usize) -> Result<Vec<u8>> {
        let _snapshot = self.connection.unchecked_transaction()?;
        let mut vectors = Vec::new();
        for &(passage, hash) in passages {
            let values = self.get(&hash)?.values();
            if values.len() == dimensions {
                vectors.push(PassageVector { passage, hash, values });
            }
        }
        Ok(sketch::build(&vectors))
    }

    /// The nearest of the candidates by their full vectors, best first.
    pub fn nearest(
        &self,
        query: &Vector,
        candidates: &[Estimate],
        limit: usize,
    ) -> Result<Vec<PassageId>> {
        // One transaction takes the file's lock once, and not for each vector.
        let _snapshot = self.connection.unchecked_transaction()?;
        let mut scored = Vec::new();
        for candidate in candidates {
            if let Some(similarity) = query.similarity(&self.get(&candidate.hash)?.0) {
                scored.push((similarity, candidate.passage));
            }
        }
        scored.sort_unstable_by(|a, b| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1)));
        Ok(scored.into_iter().take(limit).map(|(_, passage)| passage).collect())
    }

    /// An empty vector if there is none.
    fn get(&self, hash: &TextHash) -> Result<Vector> {
        let sql = "SELECT vector FROM vectors WHERE space = ? AND hash = ?";
        let mut select = self.connection.prepare_cached(sql)?;
        let bytes = select.query_row(params![self.space, hash], |row| row.get(0)).optional()?;
        Ok(Vector(bytes.unwrap_or_default()))
    }
}
