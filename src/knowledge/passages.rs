//! Cuts a document into passages, along its headings, paragraphs or pages.

use std::ops::Range;
use std::path::Path;

use anyhow::{Result, ensure};
use text_splitter::{MarkdownSplitter, TextSplitter};

use crate::environment::paths::has_extension;
use crate::message::text::{INPUT_LIMIT, decode, read_bytes};

/// In characters. Short neighbours are joined until they reach the lower bound.
const SIZE: Range<usize> = 400..1600;

pub struct Passage {
    pub place: Option<String>,
    /// The heading that it comes under, which is searched too.
    pub heading: String,
    pub text: String,
}

pub fn of(path: &Path) -> Result<Vec<Passage>> {
    let bytes = read_bytes(std::fs::File::open(path)?, INPUT_LIMIT)?;
    if has_extension(path, &["pdf"]) {
        return of_pdf(&bytes);
    }
    let text = decode(&bytes);
    ensure!(!text.contains('\0'), "it is not text");
    if has_extension(path, &["html", "htm", "xhtml"]) {
        let markdown = html2text::from_read(text.as_bytes(), SIZE.end)?;
        // The converted text's lines are not the file's.
        let unplaced = |passage| Passage { place: None, ..passage };
        return Ok(of_markdown(&markdown).into_iter().map(unplaced).collect());
    }
    Ok(match has_extension(path, &["md", "markdown", "mdx"]) {
        true => of_markdown(&text),
        false => with_lines(&text, TextSplitter::new(SIZE).chunk_indices(&text)),
    })
}

fn of_markdown(text: &str) -> Vec<Passage> {
    let mut passages = with_lines(text, MarkdownSplitter::new(SIZE).chunk_indices(text));
    let mut heading = String::new();
    for passage in &mut passages {
        if !passage.text.starts_with('#') {
            passage.heading.clone_from(&heading);
        }
        if let Some(last) = passage.text.lines().rfind(|line| line.starts_with('#')) {
            heading = last.into();
        }
    }
    passages
}

fn with_lines<'a>(text: &str, chunks: impl Iterator<Item = (usize, &'a str)>) -> Vec<Passage> {
    let (mut counted, mut first) = (0, 1);
    let passage = |(offset, chunk): (usize, &str)| {
        first += text[counted..offset].matches('\n').count();
        counted = offset;
        let place = match chunk.matches('\n').count() {
            0 => format!("line {first}"),
            more => format!("lines {first}-{}", first + more),
        };
        Passage { place: Some(place), heading: String::new(), text: chunk.into() }
    };
    chunks.map(passage).collect()
}

fn of_pdf(bytes: &[u8]) -> Result<Vec<Passage>> {
    let (document, splitter) = (lopdf::Document::load_mem(bytes)?, TextSplitter::new(SIZE));
    let mut passages = Vec::new();
    for page in document.get_pages().into_keys() {
        // Text in a font that cannot be decoded is left out; the rest of the page is kept.
        let text: String = document.extract_text_chunks(&[page]).into_iter().flatten().collect();
        passages.extend(splitter.chunks(&text).map(|chunk| Passage {
            place: Some(format!("page {page}")),
            heading: String::new(),
            text: chunk.into(),
        }));
    }
    ensure!(!passages.is_empty(), "it has no text that can be read; it may be a scan");
    Ok(passages)
}
