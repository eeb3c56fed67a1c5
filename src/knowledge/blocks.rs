//! Stores and searches the index's sketches, which `sketch.rs` explains. A *block* is the passages
//! whose ids fall in one range of [`BLOCK_SIZE`], and it has a sketch for each embedding model.
//!
//! A trigger deletes a block's sketches when any of its passages changes. So a block that has a
//! sketch needs no embedding, and a search looks for passages to embed in the other blocks only.

use std::collections::HashSet;

use rusqlite::{Connection, Result, TransactionBehavior, params};

use super::index::{BLOCK_SIZE, Index, PassageId, TextHash};
use super::sketch::{self, Estimate};

pub struct Block {
    number: i64,
    /// In order.
    pub passages: Vec<(PassageId, TextHash)>,
}

impl Index {
    /// The blocks that have passages, and no sketch for the vectors of this `space`.
    pub fn unsketched_blocks(&self, space: &str) -> Result<Vec<Block>> {
        let connection = &self.connection;
        let sketched: HashSet<i64> = connection
            .prepare("SELECT block FROM sketches WHERE space = ?")?
            .query_map([space], |row| row.get(0))?
            .collect::<Result<_>>()?;
        let last: PassageId =
            connection.query_row("SELECT ifnull(max(id), 0) FROM places", [], |row| row.get(0))?;
        let mut blocks = Vec::new();
        for number in (0..=last / BLOCK_SIZE).filter(|number| !sketched.contains(number)) {
            let passages = passages_of(connection, number)?;
            if !passages.is_empty() {
                blocks.push(Block { number, passages });
            }
        }
        Ok(blocks)
    }

    /// False if another search has changed the block meanwhile, so that the sketch is not kept.
    pub fn save_sketch(&mut self, space: &str, block: &Block, sketch: &[u8]) -> Result<bool> {
        let transaction =
            self.connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        if passages_of(&transaction, block.number)? != block.passages {
            return Ok(false);
        }
        let sql = "INSERT OR REPLACE INTO sketches VALUES (?, ?, ?)";
        transaction.execute(sql, params![block.number, space, sketch])?;
        transaction.commit()?;
        Ok(true)
    }

    /// The `limit` different texts that seem nearest to the query, each as its first passage.
    pub fn approximate_nearest(
        &self,
        space: &str,
        query: &[f32],
        limit: usize,
    ) -> Result<Vec<Estimate>> {
        let mut estimates = Vec::new();
        let mut sketches =
            self.connection.prepare("SELECT sketch FROM sketches WHERE space = ?")?;
        let mut rows = sketches.query([space])?;
        while let Some(row) = rows.next()? {
            sketch::estimate(row.get_ref(0)?.as_blob()?, query, &mut estimates);
        }
        estimates.sort_unstable_by(|a, b| {
            b.similarity.total_cmp(&a.similarity).then(a.passage.cmp(&b.passage))
        });
        let mut seen = HashSet::new();
        Ok(estimates.into_iter().filter(|it| seen.insert(it.hash)).take(limit).collect())
    }
}

fn passages_of(connection: &Connection, block: i64) -> Result<Vec<(PassageId, TextHash)>> {
    connection
        .prepare_cached("SELECT id, hash FROM places WHERE id >= ? AND id < ? ORDER BY id")?
        .query_map([block * BLOCK_SIZE, (block + 1) * BLOCK_SIZE], |row| row.try_into())?
        .collect()
}
