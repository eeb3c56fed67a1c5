//! PDF: each page's text, in the order in which it is drawn.

mod font;
mod page;

use self::page::PageReader;
use super::error::{DocumentError, Result};
use super::sections::{Document, Section, TextBudget};
use crate::text::count;

pub fn read(bytes: &[u8]) -> Result<Document> {
    let file = lopdf::Document::load_mem(bytes).map_err(|error| match error {
        lopdf::Error::InvalidPassword | lopdf::Error::Decryption(_) => DocumentError::Encrypted,
        other => DocumentError::damaged(other),
    })?;
    // One that opens with no password has been decrypted by now.
    if file.is_encrypted() {
        return Err(DocumentError::Encrypted);
    }
    let mut document = Document::default();
    let mut budget = TextBudget::default();
    let mut reader = PageReader::new(&file);
    let mut incomplete = Vec::new();
    for (number, id) in file.get_pages() {
        let page = reader.read(id)?;
        budget.spend(page.text.len())?;
        document.pictures += page.pictures;
        if page.has_undecoded || page.text.is_empty() {
            incomplete.push(number);
        }
        if !page.text.is_empty() {
            document.sections.push(Section::Page { number, text: page.text });
        }
    }
    if document.sections.is_empty() {
        return Err(DocumentError::NoText);
    }
    if let Some(first) = incomplete.first() {
        let pages = count(incomplete.len(), "page");
        let caveat = format!("some or all of {pages} gave no text, beginning with page {first}");
        document.caveats.push(caveat);
    }
    Ok(document)
}
