//! Chunking: cuts a document into passages, along its headings, paragraphs, pages, slides or rows.

use std::fs::File;
use std::io::{Read, Seek};
use std::ops::Range;
use std::path::Path;

use anyhow::{Result, ensure};
use text_splitter::{MarkdownSplitter, TextSplitter};

use super::html::ConvertedHtml;
use super::outline::Outline;
use super::skipped::SkipReason;
use crate::document::{self, Format, Section, SheetText};
use crate::encoding::{INPUT_LIMIT, decode, encoding_warning, read_bytes};
use crate::environment::paths::has_extension;
use crate::text::excerpt;

/// In characters. Short neighbours are joined until they reach the lower bound.
pub const SIZE: Range<usize> = 400..1600;
/// The splitters take time that grows with the square of a line's length, so a longer one is cut first.
const MAX_LINE_BYTES: usize = 32 * 1024;
/// A picture or a video shows itself within this, and need not be read to its end.
const HEAD_BYTES: u64 = 1024;

/// The unit that is indexed, embedded and returned by a search.
#[derive(Default)]
pub struct Passage {
    pub location: Option<String>,
    /// The heading that is embedded with it. A change to that has its vector paid for again.
    pub heading: String,
    /// Every heading that it comes under or holds, for keyword search.
    pub headings: String,
    pub text: String,
}

/// What was read from a document.
#[derive(Default)]
pub struct Extracted {
    pub title: String,
    pub passages: Vec<Passage>,
    /// What was guessed or left out.
    pub warning: Option<String>,
    /// Why it has no passages, if it is no document.
    pub skipped: Option<SkipReason>,
}

impl From<SkipReason> for Extracted {
    fn from(reason: SkipReason) -> Self {
        Self { skipped: Some(reason), ..Self::default() }
    }
}

/// Reads a document. One that `is_named` by its card is read even if it was generated.
pub fn extract(path: &Path, is_named: bool) -> Result<Extracted> {
    let mut file = File::open(path)?;
    let mut head = Vec::new();
    (&file).take(HEAD_BYTES).read_to_end(&mut head)?;
    // Some PDFs begin with a stray line.
    let named_pdf = has_extension(path, &["pdf"]).then_some(Format::Pdf);
    let may_be_document = Format::is_container(&head) || Format::of(&head).or(named_pdf).is_some();
    if !may_be_document && head.contains(&0) && decode(&head).contains('\0') {
        return Ok(SkipReason::NotText.into());
    }
    file.rewind()?;
    let bytes = read_bytes(file, INPUT_LIMIT)?;
    if let Some(format) = Format::of_file(path, &bytes).or(named_pdf) {
        return extract_document(format, &bytes);
    }
    let text = decode(&bytes);
    if text.contains('\0') {
        return Ok(SkipReason::NotText.into());
    }
    if !is_named && let Some(reason) = SkipReason::of_text(path, &text) {
        return Ok(reason.into());
    }
    let extracted = if has_extension(path, &["html", "htm", "xhtml"]) {
        let html = ConvertedHtml::new(&text, SIZE.end)?;
        split_markdown(&html.markdown, |_, part| html.lines(part).map(cite_lines))
    } else if has_extension(path, &["md", "markdown", "mdx"]) {
        let mut lines = line_counter(&text);
        split_markdown(&text, |_, part| Some(lines(part)))
    } else {
        Extracted { passages: split_text(&text, line_counter(&text)), ..Extracted::default() }
    };
    Ok(Extracted { warning: encoding_warning(&bytes), ..extracted })
}

/// Cites the lines of each part of a text. The parts must be asked for in order.
fn line_counter(text: &str) -> impl FnMut(Range<usize>) -> String {
    let mut counted = 0;
    let mut first = 1;
    move |part| {
        first += text[counted..part.start].matches('\n').count();
        counted = part.start;
        cite_lines((first, first + text[part].matches('\n').count()))
    }
}

fn cite_lines((first, last): (usize, usize)) -> String {
    cite_range("line", first, last)
}

fn cite_range(noun: &str, first: usize, last: usize) -> String {
    if first == last { format!("{noun} {first}") } else { format!("{noun}s {first}-{last}") }
}

/// What `split` makes of the text, with offsets. It is given no line over [`MAX_LINE_BYTES`].
fn chunks<'a>(
    text: &'a str,
    split: impl Fn(&'a str) -> Vec<(usize, &'a str)>,
) -> Vec<(usize, &'a str)> {
    let mut cuts = vec![0];
    let mut position = 0;
    for mut line in text.split_inclusive('\n') {
        while line.len() > MAX_LINE_BYTES {
            let start = &line[..line.floor_char_boundary(MAX_LINE_BYTES)];
            let length = start.rfind([' ', ',']).map_or(start.len(), |gap| gap + 1);
            position += length;
            cuts.push(position);
            line = &line[length..];
        }
        position += line.len();
    }
    cuts.push(text.len());
    let mut chunks = Vec::new();
    for (&start, &end) in cuts.iter().zip(&cuts[1..]) {
        chunks.extend(split(&text[start..end]).into_iter().map(|(at, chunk)| (start + at, chunk)));
    }
    chunks
}

fn split_text(text: &str, mut cite: impl FnMut(Range<usize>) -> String) -> Vec<Passage> {
    let mut passages = Vec::new();
    let splitter = TextSplitter::new(SIZE);
    for (offset, chunk) in chunks(text, |piece| splitter.chunk_indices(piece).collect()) {
        let location = Some(cite(offset..offset + chunk.len()));
        passages.push(Passage { location, text: chunk.into(), ..Passage::default() });
    }
    passages
}

fn split_markdown(
    text: &str,
    mut cite: impl FnMut(&Outline, Range<usize>) -> Option<String>,
) -> Extracted {
    let outline = Outline::of(text);
    let mut passages = Vec::new();
    let mut last_heading = "";
    let splitter = MarkdownSplitter::new(SIZE);
    for (offset, chunk) in chunks(text, |piece| splitter.chunk_indices(piece).collect()) {
        let part = offset..offset + chunk.len();
        passages.push(Passage {
            location: cite(&outline, part.clone()),
            heading: if chunk.starts_with('#') { String::new() } else { last_heading.into() },
            headings: outline.headings_of(part),
            text: chunk.into(),
        });
        last_heading = chunk.lines().rfind(|line| line.starts_with('#')).unwrap_or(last_heading);
    }
    Extracted { title: outline.title.into(), passages, ..Extracted::default() }
}

/// Nearly every document has a picture, so those bring no warning here.
fn extract_document(format: Format, bytes: &[u8]) -> Result<Extracted> {
    let document = document::read(format, bytes)?;
    let mut all = Extracted::default();
    for section in &document.sections {
        let Extracted { title, passages, .. } = split_section(section);
        if all.passages.is_empty() {
            all.title = title;
        }
        all.passages.extend(passages);
    }
    let has_words = |passage: &Passage| !passage.text.replace("[picture]", "").trim().is_empty();
    ensure!(all.passages.iter().any(has_words), "it has no text that can be read");
    all.warning = Some(document.caveats.join("; ")).filter(|caveats| !caveats.is_empty());
    Ok(all)
}

fn split_section(section: &Section) -> Extracted {
    let passages = match section {
        Section::Body(markdown) => {
            return split_markdown(markdown, |outline, part| {
                Some(format!("under \"{}\"", excerpt(outline.heading_at(part.start)?, 80)))
            });
        }
        Section::Slide { number, markdown } => {
            return split_markdown(markdown, |_, _| Some(format!("slide {number}")));
        }
        Section::Page { number, text } => split_text(text, |_| format!("page {number}")),
        Section::Sheet(sheet) => split_sheet(sheet),
    };
    Extracted { passages, ..Extracted::default() }
}

/// A row means little without the header, so each passage of rows begins with it.
fn split_sheet(sheet: &SheetText) -> Vec<Passage> {
    let place = format!("sheet \"{}\"", sheet.name);
    let mut passages = Vec::new();
    let header = &sheet.header[..sheet.header.floor_char_boundary(SIZE.end / 2)];
    let mut rows = &sheet.rows[..];
    while let Some((first, _)) = rows.first() {
        let mut text = header.to_owned();
        let mut last = *first;
        while let Some(((number, line), rest)) = rows.split_first()
            && (number == first || text.len() + line.len() < SIZE.end)
        {
            text.extend(["\n", line]);
            last = *number;
            rows = rest;
        }
        let location = format!("{place}, {}", cite_range("row", *first as usize, last as usize));
        passages.extend(split_text(&text, |_| location.clone()));
    }

    let has_title = sheet.above.contains('\n');
    let is_header_shown = !sheet.rows.is_empty() && header.len() == sheet.header.len();
    let unshown_header = if is_header_shown { "" } else { &sheet.header };
    if has_title || !unshown_header.is_empty() || !sheet.below.is_empty() {
        let around = format!("{}\n\n{unshown_header}\n\n{}", sheet.above, sheet.below);
        passages.extend(split_text(&around.replace("\n\n\n", "\n"), |_| place.clone()));
    }
    for passage in &mut passages {
        passage.heading = excerpt(&sheet.above, 200);
        passage.headings.clone_from(&passage.heading);
    }
    passages
}
