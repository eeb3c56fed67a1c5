//! Retrieval (RAG) over an agent's documents, and its long-term memories.
//!
//! Documents are cut into passages (chunks), which an SQLite file indexes. A search brings the
//! index up to date, ranks passages by keyword (BM25) and, with an embedding model, by semantic
//! similarity, fuses the two rankings, and lets a reranking model order the best.
//!
//! Start at [`Knowledge::indexed`] and [`Indexed::search`]. [`Memories`] stands apart.

mod blocks;
mod database;
mod documents;
mod exclusions;
mod html;
mod index;
mod indexing;
mod keyword;
mod memory;
pub mod models;
mod outline;
mod passages;
mod query;
mod ranking;
mod search;
mod semantic;
mod settings;
mod sketch;
mod skipped;
mod vectors;

pub use exclusions::Exclusions;
pub use indexing::Indexed;
pub use memory::Memories;
pub use search::SearchResults;
pub use settings::Knowledge;
