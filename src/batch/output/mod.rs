//! A batch's output files: writing a table (CSV, TSV or .xlsx), and reading an output back.
//!
//! The work folder holds JSON lines whatever the output is. They are turned into a table at the
//! end, and a finished table is turned back into such lines when its batch is resumed.

mod columns;
pub mod edits;
mod formula_guard;
mod import;
mod import_lines;
mod table;

pub use columns::{CELLS, EARLIER_CELLS, kept_columns};
pub use import::import;
pub use import_lines::import_lines;
pub use table::TableFormat;
