//! HTML as Markdown that knows which lines of the file it came from.
//!
//! The converter keeps no positions. So each run of text is given a private-use character that
//! stands for its line, and these are taken out again after the conversion.

use std::ops::Range;
use std::sync::LazyLock;

use anyhow::{Result, ensure};
use regex::{Captures, Regex};

/// The last plane of Unicode. A mark is this plus its line.
const MARKS: u32 = 0x10_0000;

/// Laying tables out takes time that grows steeply with their depth.
const DEEPEST: usize = 100;

pub struct Converted {
    pub markdown: String,
    /// Offsets in `markdown`, in order, each with the line of the text that starts there.
    marks: Vec<(usize, usize)>,
}

impl Converted {
    pub fn new(html: &str, width: usize) -> Result<Self> {
        ensure!(table_depth(html) <= DEEPEST, "its tables are nested more than {DEEPEST} deep");
        let marked = with_marks(html);
        // A list of the links' addresses would make passages that are nowhere in the page.
        let converter = html2text::config::plain().link_footnotes(false);
        let text =
            converter.string_from_read(marked.as_deref().unwrap_or(html).as_bytes(), width)?;
        let (mut markdown, mut marks) = (String::new(), Vec::new());
        for letter in text.chars() {
            match u32::from(letter).checked_sub(MARKS).filter(|_| marked.is_some()) {
                Some(line) => marks.push((markdown.len(), line as usize)),
                None => markdown.push(letter),
            }
        }
        Ok(Self { markdown, marks })
    }

    /// The first and the last line behind this part of the Markdown.
    pub fn lines(&self, part: Range<usize>) -> Option<(usize, usize)> {
        let [start, end] = [part.start, part.end]
            .map(|edge| self.marks.partition_point(|(offset, _)| *offset < edge));
        let first_mark = self.marks[start..end].first().map_or(part.end, |(offset, _)| *offset);
        // Words before the first mark go on from a run that began in the part before.
        let goes_on = self.markdown[part.start..first_mark].contains(char::is_alphabetic);
        let marks = &self.marks[start.saturating_sub(goes_on.into())..end];
        let lines = marks.iter().map(|(_, line)| *line);
        lines.clone().min().zip(lines.max())
    }
}

fn table_depth(html: &str) -> usize {
    let (mut depth, mut deepest) = (0_usize, 0);
    for tag in html.to_ascii_lowercase().split('<') {
        depth += usize::from(tag.starts_with("table"));
        depth = depth.saturating_sub(tag.starts_with("/table").into());
        deepest = deepest.max(depth);
    }
    deepest
}

/// `None` if the file has more lines than there are marks, or uses those characters itself.
fn with_marks(html: &str) -> Option<String> {
    // Whatever is not shown, a superscript number (which the converter must see bare), or text.
    static PIECE: LazyLock<Regex> = LazyLock::new(|| {
        let hidden = r"<!--.*?-->|<script.*?</script|<style.*?</style|<sup>[0-9]+";
        let tag = r#"<[a-z/!?](?:=\s*"[^"]*"|=\s*'[^']*'|[^>])*>"#;
        Regex::new(&format!(r"(?is)(?:{hidden})>?|{tag}|(?<text>[^<\s][^<\n]*)"))
            .expect("a valid pattern")
    });
    char::from_u32(MARKS + u32::try_from(html.lines().count()).ok()?)?;
    if html.contains(|letter| u32::from(letter) >= MARKS) {
        return None;
    }
    let (mut counted, mut line) = (0, 1);
    let marked = PIECE.replace_all(html, |piece: &Captures| {
        let Some(text) = piece.name("text") else { return piece[0].to_owned() };
        line += html[counted..text.start()].matches('\n').count() as u32;
        counted = text.start();
        char::from_u32(MARKS + line).into_iter().chain(text.as_str().chars()).collect()
    });
    Some(marked.into())
}
