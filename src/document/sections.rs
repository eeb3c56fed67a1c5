//! A converted document, in the sections by which people cite it: pages, slides or sheets.

use std::fmt;

use super::error::{DocumentError, Result};
use crate::encoding::INPUT_LIMIT;
use crate::text::count;

/// A document's text, and what its reader should be warned of.
#[derive(Default)]
pub struct Document {
    pub sections: Vec<Section>,
    /// Text that was left out, or that may not be what the author sees.
    pub caveats: Vec<String>,
    /// How many pictures and embedded objects it has, which are not read.
    pub pictures: usize,
}

pub enum Section {
    /// All of a Word file.
    Body(String),
    /// A page of a PDF, counted from 1.
    Page {
        number: u32,
        text: String,
    },
    Slide {
        number: usize,
        markdown: String,
    },
    Sheet(SheetText),
}

/// A sheet as a Markdown table.
pub struct SheetText {
    pub name: String,
    /// The heading, and any title that stands above the table.
    pub above: String,
    /// The table's first row, with its rule. Empty if there is no table.
    pub header: String,
    /// Each later row's number and line.
    pub rows: Vec<(u32, String)>,
    /// The notes on its cells.
    pub below: String,
}

impl Document {
    /// All that a reader of the text should be told.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = self.caveats.clone();
        if self.pictures > 0 {
            let pictures = count(self.pictures, "picture");
            warnings.push(format!("only its text is read, without its {pictures}"));
        }
        warnings
    }

    pub fn markdown(&self) -> String {
        let sections: Vec<_> = self.sections.iter().map(ToString::to_string).collect();
        sections.join("\n\n")
    }
}

impl fmt::Display for Section {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Body(markdown) | Self::Slide { markdown, .. } => out.write_str(markdown),
            Self::Page { number, text } => write!(out, "[Page {number}]\n{text}"),
            Self::Sheet(sheet) => {
                out.write_str(&sheet.above)?;
                if !sheet.header.is_empty() {
                    write!(out, "\n\n{}", sheet.header)?;
                }
                for (_, line) in &sheet.rows {
                    write!(out, "\n{line}")?;
                }
                if !sheet.below.is_empty() {
                    write!(out, "\n\n{}", sheet.below)?;
                }
                Ok(())
            }
        }
    }
}

/// Counts the text that a document has given. A small file can refer to one long text many times.
#[derive(Default)]
pub(super) struct TextBudget(usize);

impl TextBudget {
    /// Fails once the total is past [`INPUT_LIMIT`].
    pub fn spend(&mut self, bytes: usize) -> Result<()> {
        self.0 = self.0.saturating_add(bytes);
        if self.0 > INPUT_LIMIT {
            return Err(DocumentError::TooLarge("its text, at over 32 MiB,"));
        }
        Ok(())
    }
}
