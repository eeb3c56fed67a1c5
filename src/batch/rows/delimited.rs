//! Rows from CSV and TSV, as spreadsheets save them.

use std::collections::BTreeSet;
use std::io::{self, Cursor, Read};

use super::header::{self, Header, HeaderScore, SAMPLE_ROWS, count_filled};
use super::row::{InvalidRow, RowReader};
use crate::message::JsonObject;

const SEPARATORS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// How much of a sheet is looked at to find its separator and its header.
const SAMPLE_BYTES: u64 = 256 * 1024;
/// A row that is added after a sheet's last. It ends up inside a cell if a quote is left open.
const END_MARKER: &str = "\n\0end";

pub struct DelimitedRows {
    records: Box<dyn Iterator<Item = Result<Vec<String>, InvalidRow>>>,
    header: Header,
    title_warnings: Vec<String>,
    /// The columns that have values and no heading.
    unnamed: BTreeSet<usize>,
}

impl DelimitedRows {
    pub fn new(mut source: impl Read + 'static, wanted: &[&str]) -> io::Result<Self> {
        let mut sample = Vec::new();
        source.by_ref().take(SAMPLE_BYTES).read_to_end(&mut sample)?;
        let Layout { separator, header_at } = Layout::of(&sample, wanted);
        let mut records = Box::new(records(Cursor::new(sample).chain(source), separator));
        let above = records.by_ref().take(header_at).flatten();
        // `sep=;` is Excel's way to name the separator.
        let titles = above.filter(|row| !row.concat().trim_start().starts_with("sep="));
        let title_warnings = titles.map(|row| header::title_warning(&row)).collect();
        let names = records.next().transpose().map_err(io::Error::other)?.unwrap_or_default();
        Ok(Self { records, header: Header::new(&names)?, title_warnings, unnamed: BTreeSet::new() })
    }

    fn fields_of(&mut self, cells: Vec<String>) -> Result<JsonObject, InvalidRow> {
        let columns = self.header.width();
        if count_filled(cells.get(columns..).unwrap_or_default()) > 0 {
            return Err(InvalidRow::TooManyCells { cells: cells.len(), columns });
        }
        self.unnamed.extend(self.header.unnamed_columns(&cells));
        Ok(self.header.fields_of(cells))
    }
}

impl Iterator for DelimitedRows {
    type Item = Result<JsonObject, InvalidRow>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(self.records.next()?.and_then(|cells| self.fields_of(cells)))
    }
}

impl RowReader for DelimitedRows {
    fn warnings(&self) -> Vec<String> {
        self.title_warnings.iter().cloned().chain(header::unnamed_warning(&self.unnamed)).collect()
    }
}

/// The rows that are neither blank nor a Markdown fence.
fn records<R: Read>(
    source: R,
    separator: u8,
) -> impl Iterator<Item = Result<Vec<String>, InvalidRow>> + use<R> {
    let reader = csv::ReaderBuilder::new()
        .delimiter(separator)
        .has_headers(false)
        .flexible(true)
        .from_reader(source.chain(END_MARKER.as_bytes()));
    reader.into_records().filter_map(|record| {
        let cells: Vec<String> = match record {
            Ok(record) => record.iter().map(String::from).collect(),
            Err(error) => return Some(Err(InvalidRow::Csv(error))),
        };
        if cells.last().is_some_and(|last| last.ends_with(END_MARKER)) {
            return Some(Err(InvalidRow::UnclosedQuote));
        }
        let is_end_marker = cells == [&END_MARKER[1..]];
        if count_filled(&cells) == 0 || is_fence(&cells) || is_end_marker {
            return None;
        }
        Some(Ok(cells))
    })
}

/// A table that was copied from a chat often comes with the fences around it.
fn is_fence(cells: &[String]) -> bool {
    let [only] = cells else { return false };
    only.trim().strip_prefix("```").is_some_and(|language| {
        language.trim_start_matches('`').chars().all(|letter| letter.is_ascii_alphabetic())
    })
}

/// How a sheet is written.
struct Layout {
    separator: u8,
    /// How many rows stand above the header.
    header_at: usize,
}

impl Layout {
    /// The separator is the one under which the best header is found, and the most rows fit it.
    fn of(sample: &[u8], wanted: &[&str]) -> Self {
        let mut best = Self { separator: b',', header_at: 0 };
        let mut best_score = None;
        for separator in SEPARATORS {
            let rows: Vec<_> = records(sample, separator).flatten().take(SAMPLE_ROWS).collect();
            let score = HeaderScore::best(&rows, wanted, |row, header| row == header);
            if score > best_score {
                best = Self { separator, header_at: score.map_or(0, HeaderScore::position) };
                best_score = score;
            }
        }
        best
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::batch::decode::DecodingReader;
    use crate::batch::rows::{field, text_of};

    #[test]
    fn sheets_give_the_same_rows_however_they_were_saved() {
        for saved in [
            "id,text\n007,\"a, b\"\n",
            "\u{feff}ID ; Text\r\n;\r\n007;a, b\r\n",
            "Orders, March\n\nid\ttext\n007\ta, b\n",
            "sep=;\nReport;;\nid;text;\n007;a, b;\n",
            "```csv\nid,text\n007,\"a, b\"\n```\n",
        ] {
            // Only a wanted field tells a title with a comma in it from a header.
            let hints: &[&[&str]] =
                if saved.starts_with("Orders") { &[&["text"]] } else { &[&["text"], &[]] };
            for wanted in hints {
                let rows: Vec<_> =
                    DelimitedRows::new(DecodingReader::new(Cursor::new(saved)).unwrap(), wanted)
                        .unwrap()
                        .map(Result::unwrap)
                        .collect();
                let cells: Vec<_> = rows
                    .iter()
                    .map(|row| ["id", "text"].map(|name| field(row, name).map(text_of)))
                    .collect();
                assert_eq!(cells, [[Some("007".into()), Some("a, b".into())]], "{saved:?}");
            }
        }
    }
}
