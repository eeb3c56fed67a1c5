//! Keyword search: full-text search of the index with FTS5, ranked by BM25.

use rusqlite::{Result, params};

use super::index::{Index, PassageId};

/// BM25, in which a word counts for more in a document's name or title, and in a heading, than in
/// the text. scripts/benchmark/relevance.py measures a change to it.
const SCORE: &str = "bm25(texts, 4.0, 2.0, 1.0)";

// A search takes time for each passage that has one of its terms, and far more for each that it
// scores. These bound both, and a small index reaches none of them.
/// A term that this many passages have is left out, if the query has a rarer one.
const VERY_COMMON: u32 = 20_000;
/// The rarest terms are used, until the passages that have them add up to this.
const MAX_MATCHES: u32 = 3 * VERY_COMMON;
/// A query that has enough terms which fewer passages than this have is searched by those alone.
const RARE: u32 = 2_000;
const ENOUGH_RARE_TERMS: usize = 8;
const MAX_SCORED: usize = 4_000;

pub struct KeywordMatch {
    pub passage: PassageId,
    pub file: String,
    /// Above zero, and higher is better.
    pub score: f64,
}

/// A query's term, and how many passages have it.
struct TermCount<'a> {
    term: &'a str,
    passages: u32,
}

impl Index {
    /// Passages with any of the terms, best first by BM25.
    pub fn keyword_search(&self, terms: &[String], limit: usize) -> Result<Vec<KeywordMatch>> {
        let terms = self.rarest_terms(terms)?;
        if terms.is_empty() {
            return Ok(Vec::new());
        }
        // The passages to score are those with every term, then those of each term in turn. The `+`
        // keeps SQLite from running the search anew for each of them.
        let every_term = terms.join(" AND ");
        let picks = [every_term.as_str()].into_iter().chain(terms.iter().copied());
        let picks = serde_json::Value::from_iter(picks).to_string();
        let sql = format!(
            "
            WITH best AS MATERIALIZED (
            SELECT rowid AS id, {SCORE} AS score FROM texts
            WHERE texts MATCH ? AND +rowid IN (
                SELECT texts.rowid FROM json_each(?) AS pick CROSS JOIN texts
                WHERE texts MATCH pick.value LIMIT ?)
            ORDER BY score, rowid LIMIT ?)
            SELECT id, ifnull(file, ''), -score FROM best LEFT JOIN places USING (id)
            ORDER BY score, id"
        );
        let scored = i64::try_from(MAX_SCORED.max(limit.saturating_mul(2))).unwrap_or(i64::MAX);
        let limit = i64::try_from(limit).unwrap_or(i64::MAX);
        self.connection
            .prepare(&sql)?
            .query_map(params![terms.join(" OR "), picks, scored, limit], |row| {
                Ok(KeywordMatch { passage: row.get(0)?, file: row.get(1)?, score: row.get(2)? })
            })?
            .collect()
    }

    /// The terms that are worth their time, rarest first.
    fn rarest_terms<'a>(&self, terms: &'a [String]) -> Result<Vec<&'a str>> {
        let mut chosen = Vec::new();
        let mut matches = 0;
        for TermCount { term, passages } in self.uncommon_terms(terms)? {
            matches += passages;
            if matches > MAX_MATCHES {
                break;
            }
            chosen.push(term);
        }
        Ok(chosen)
    }

    /// Drops the common terms if rarer ones remain.
    fn uncommon_terms<'a>(&self, terms: &'a [String]) -> Result<Vec<TermCount<'a>>> {
        // Counting a common term is slow too, so a long query is first counted only a little way.
        if terms.len() > 2 * ENOUGH_RARE_TERMS {
            let mut counts = self.count_up_to(RARE, terms)?;
            counts.retain(|count| count.passages < RARE);
            if counts.len() >= ENOUGH_RARE_TERMS {
                return Ok(counts);
            }
        }
        let mut counts = self.count_up_to(VERY_COMMON, terms)?;
        if counts.iter().any(|count| count.passages < VERY_COMMON) {
            counts.retain(|count| count.passages < VERY_COMMON);
        }
        Ok(counts)
    }

    /// The terms that occur at all, rarest first. Counting stops at `limit`.
    fn count_up_to<'a>(&self, limit: u32, terms: &'a [String]) -> Result<Vec<TermCount<'a>>> {
        let sql = "SELECT count(*) FROM (SELECT 1 FROM texts WHERE texts MATCH ? LIMIT ?)";
        let mut statement = self.connection.prepare(sql)?;
        let mut counts = Vec::new();
        for term in terms {
            let passages: u32 = statement.query_row(params![term, limit], |row| row.get(0))?;
            if passages > 0 {
                counts.push(TermCount { term, passages });
            }
        }
        counts.sort_by_key(|count| count.passages);
        Ok(counts)
    }
}

#[test]
fn very_common_terms_give_way_to_rarer_ones_but_still_match() {
    let index = Index::open(None).unwrap();
    let fill = "
        WITH RECURSIVE ids(id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM ids WHERE id < ?)
        INSERT INTO texts (text) SELECT iif(id % 2, 'all odd', 'all even') FROM ids";
    index.connection.execute(fill, [VERY_COMMON]).unwrap();
    index
        .connection
        .execute("INSERT INTO texts (text) VALUES ('all rare'), ('odd even')", [])
        .unwrap();
    let search = |text: &str| -> Vec<_> {
        let matches = index.keyword_search(&super::query::terms(text), 3).unwrap();
        matches.iter().map(|found| found.passage).collect()
    };
    let last = i64::from(VERY_COMMON);
    assert_eq!(search("all rare"), [last + 1]);
    assert_eq!(search("all absent"), [1, 2, 3]);
    assert_eq!(search("odd even")[0], last + 2);
    let eight_rare = "a1 a2 a3 a4 a5 a6 a7 a8";
    index.connection.execute("INSERT INTO texts (text) VALUES (?)", [eight_rare]).unwrap();
    let long = format!("odd even {eight_rare} b1 b2 b3 b4 b5 b6 b7");
    assert_eq!(search(&long), [last + 3]);
}
