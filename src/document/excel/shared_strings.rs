//! A workbook's table of strings, which its cells refer to by number.
//!
//! Excel puts all text there, so the table is as large as the sheets. A large one is kept in a
//! temporary file that has no name.

use std::io::{BufWriter, Read, Seek, SeekFrom, Write};

use tempfile::SpooledTempFile;

use super::cell_text;
use crate::document::error::{DocumentError, Result};
use crate::document::xml::XmlReader;
use crate::encoding::MIB;

const MAX_BYTES_IN_MEMORY: usize = 4 * MIB;
const MAX_STRINGS: usize = 20_000_000;

pub struct SharedStrings {
    text: SpooledTempFile,
    /// Where each string starts, and then where the last one ends. A package's limit on its size
    /// keeps these within 32 bits.
    offsets: Vec<u32>,
}

impl SharedStrings {
    /// A workbook with no text has no such part.
    pub fn read(part: Option<XmlReader>) -> Result<Self> {
        let mut text = BufWriter::new(SpooledTempFile::new(MAX_BYTES_IN_MEMORY));
        let mut offsets = vec![0];
        let mut end = 0;
        if let Some(mut part) = part {
            while let Some(string) = part.next_of(&["si"])? {
                if offsets.len() > MAX_STRINGS {
                    return Err(DocumentError::TooLarge("the number of its texts"));
                }
                let string = cell_text::of_string(&string);
                text.write_all(string.as_bytes())?;
                end += string.len() as u32;
                offsets.push(end);
            }
        }
        Ok(Self { text: text.into_inner().map_err(|error| error.into_error())?, offsets })
    }

    /// The string at an index, which is given as the cell's text has it.
    pub fn get(&mut self, number: &str) -> Result<String> {
        let from_here = number.parse().ok().and_then(|number: usize| self.offsets.get(number..));
        let Some(&[start, end, ..]) = from_here else {
            return Err(DocumentError::damaged("a cell's text is missing"));
        };
        let mut bytes = vec![0; (end - start) as usize];
        self.text.seek(SeekFrom::Start(start.into()))?;
        self.text.read_exact(&mut bytes)?;
        String::from_utf8(bytes).map_err(DocumentError::damaged)
    }
}
