//! Writes a workbook of one sheet, a row at a time.
//!
//! Every cell is given as text. One that a number or a date would show in just the same way is
//! stored as that, so that it sorts and adds up. Nothing is ever stored as a formula.

use std::fs::File;
use std::io::{self, BufWriter, Read, Seek, Write};

use flate2::Compression;
use flate2::write::DeflateEncoder;
use jiff::civil::{Date, date};
use rawzip::{CompressionMethod, ZipArchiveWriter};

use super::cell_text::{self, MAX_COLUMNS};
use super::number_formats::DIGITS;

pub const MAX_ROWS: usize = 1_048_576;
/// In UTF-16 code units.
pub const MAX_CELL_LENGTH: usize = 32_767;

// Positions in the `cellXfs` of styles.xml.
const HEADER_STYLE: usize = 1;
const TEXT_STYLE: usize = 2;
const DATE_STYLE: usize = 3;
/// That of a whole number. Each later one has one more decimal place.
const NUMBER_STYLE: usize = 4;
const MAX_DECIMALS: usize = 6;

/// In characters.
const COLUMN_WIDTHS: (usize, usize) = (10, 60);

const FIXED_PARTS: [(&str, &str); 5] = [
    ("[Content_Types].xml", include_str!("parts/content_types.xml")),
    ("_rels/.rels", include_str!("parts/package_rels.xml")),
    ("xl/workbook.xml", include_str!("parts/workbook.xml")),
    ("xl/_rels/workbook.xml.rels", include_str!("parts/workbook_rels.xml")),
    ("xl/styles.xml", include_str!("parts/styles.xml")),
];

/// Collects rows in a temporary file, until [`Self::finish`] writes the workbook.
pub struct SheetWriter {
    /// The rows' XML. The columns' widths go before it, and are known only at the end.
    rows: BufWriter<File>,
    row_count: u32,
    /// The longest text of each column.
    lengths: Vec<usize>,
}

impl SheetWriter {
    pub fn new() -> io::Result<Self> {
        Ok(Self { rows: BufWriter::new(tempfile::tempfile()?), row_count: 0, lengths: Vec::new() })
    }

    /// The first row is the header. No text may be longer than [`MAX_CELL_LENGTH`].
    pub fn add_row(&mut self, cells: &[&str]) -> io::Result<()> {
        if cells.len() > MAX_COLUMNS || self.row_count as usize == MAX_ROWS {
            let limits = format!("a sheet has at most {MAX_ROWS} rows and {MAX_COLUMNS} columns");
            return Err(io::Error::other(limits));
        }
        self.row_count += 1;
        self.lengths.resize(self.lengths.len().max(cells.len()), 0);
        write!(self.rows, r#"<row r="{}">"#, self.row_count)?;
        for (column, text) in cells.iter().enumerate().filter(|(_, text)| !text.is_empty()) {
            self.lengths[column] = self.lengths[column].max(text.chars().count());
            self.add_cell(&cell_text::address(column, self.row_count), text)?;
        }
        write!(self.rows, "</row>")
    }

    fn add_cell(&mut self, address: &str, text: &str) -> io::Result<()> {
        let is_header = self.row_count == 1;
        if !is_header && let Some((style, value)) = as_number(text).or_else(|| as_date(text)) {
            return write!(self.rows, r#"<c r="{address}" s="{style}"><v>{value}</v></c>"#);
        }
        let style = if is_header { HEADER_STYLE } else { TEXT_STYLE };
        let text = cell_text::escape(text);
        write!(
            self.rows,
            r#"<c r="{address}" s="{style}" t="inlineStr"><is><t xml:space="preserve">{text}</t></is></c>"#
        )
    }

    pub fn finish(self, out: impl Write) -> io::Result<()> {
        let (start, end) = self.around_rows();
        let mut rows = self.rows.into_inner()?;
        rows.rewind()?;
        let mut archive = ZipArchiveWriter::new(out);
        for (name, content) in FIXED_PARTS {
            add_part(&mut archive, name, content.as_bytes()).map_err(io::Error::other)?;
        }
        let sheet = start.as_bytes().chain(rows).chain(end.as_bytes());
        add_part(&mut archive, "xl/worksheets/sheet1.xml", sheet).map_err(io::Error::other)?;
        archive.finish().map_err(io::Error::other)?.flush()
    }

    /// The sheet's XML before and after its rows. The header stays in view, and has filters.
    /// Without `sheetFormatPr`, LibreOffice shows only the first line of each cell.
    fn around_rows(&self) -> (String, String) {
        let (narrowest, widest) = COLUMN_WIDTHS;
        let mut columns = String::new();
        for (number, length) in (1..).zip(&self.lengths) {
            // The filter's button takes some room.
            let width = (length + 4).clamp(narrowest, widest);
            columns +=
                &format!(r#"<col min="{number}" max="{number}" width="{width}" customWidth="1"/>"#);
        }
        let last = cell_text::address(self.lengths.len().saturating_sub(1), self.row_count);
        let start = format!(
            r#"<?xml version="1.0" encoding="UTF-8" standalone="yes"?>
<worksheet xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main">
<dimension ref="A1:{last}"/>
<sheetViews><sheetView workbookViewId="0">
<pane ySplit="1" topLeftCell="A2" activePane="bottomLeft" state="frozen"/>
</sheetView></sheetViews>
<sheetFormatPr defaultRowHeight="15"/>
<cols>{columns}</cols>
<sheetData>"#
        );
        (start, format!(r#"</sheetData><autoFilter ref="A1:{last}"/></worksheet>"#))
    }
}

fn add_part<W: Write>(
    archive: &mut ZipArchiveWriter<W>,
    name: &str,
    mut content: impl Read,
) -> Result<(), rawzip::Error> {
    let (mut entry, config) =
        archive.new_file(name).compression_method(CompressionMethod::DEFLATE).start()?;
    let mut writer = config.wrap(DeflateEncoder::new(&mut entry, Compression::fast()));
    io::copy(&mut content, &mut writer)?;
    let (encoder, descriptor) = writer.finish()?;
    encoder.finish()?;
    entry.finish(descriptor)?;
    Ok(())
}

/// The style and the value of a plain number. `007` and a 20-digit id are none.
fn as_number(text: &str) -> Option<(usize, String)> {
    let decimals = text.split_once('.').map_or(0, |(_, fraction)| fraction.len());
    let number: f64 = text.parse().ok()?;
    let digits = text.bytes().filter(u8::is_ascii_digit).count();
    let is_negative_zero = number == 0.0 && number.is_sign_negative();
    let is_plain = (1..=DIGITS).contains(&digits) && format!("{number:.decimals$}") == text;
    if !is_plain || is_negative_zero {
        return None;
    }
    let style = if decimals <= MAX_DECIMALS { NUMBER_STYLE + decimals } else { 0 };
    Some((style, text.into()))
}

/// The same for a date such as `2026-03-01`.
fn as_date(text: &str) -> Option<(usize, String)> {
    let day: Date = text.parse().ok()?;
    // Excel and LibreOffice number the first days of 1900 differently.
    if day.to_string() != text || day.year() <= 1900 {
        return None;
    }
    let days = day.duration_since(date(1899, 12, 30)).as_hours() / 24;
    Some((DATE_STYLE, days.to_string()))
}
