//! A Markdown document's title and headings, which count for more in a search than its text.

use std::ops::Range;

/// Each passage repeats them, so a paragraph that is styled as a heading is cut.
const MAX_HEADING_BYTES: usize = 200;

pub struct Outline<'a> {
    /// From the front matter, or else the first heading.
    pub title: &'a str,
    /// In order.
    headings: Vec<Heading<'a>>,
}

struct Heading<'a> {
    offset: usize,
    level: usize,
    text: &'a str,
    /// The position of the heading that it comes under.
    parent: Option<usize>,
}

impl<'a> Outline<'a> {
    pub fn of(markdown: &'a str) -> Self {
        let front_matter = front_matter(markdown);
        let mut outline = Self { title: "", headings: Vec::new() };
        let mut offset = front_matter.len();
        let mut fence = None;
        let mut previous = "";
        for line in markdown[offset..].split_inclusive('\n') {
            let start = line.trim_start();
            if let Some(open) = fence {
                fence = fence.filter(|_| !start.starts_with(open));
            } else if start.starts_with("```") || start.starts_with("~~~") {
                fence = Some(&start[..3]);
            } else if let Some((level, text)) = atx_heading(line) {
                outline.add(offset, level, text);
            } else if let Some(level) = setext_level(line)
                && previous.starts_with(char::is_alphanumeric)
            {
                outline.add(offset - previous.len(), level, previous);
            }
            offset += line.len();
            previous = line;
        }
        let declared = front_matter.lines().find_map(|line| line.strip_prefix("title:"));
        let first = outline.headings.first().map(|heading| heading.text);
        outline.title = declared.map(shortened).or(first).unwrap_or_default();
        outline
    }

    fn add(&mut self, offset: usize, level: usize, text: &'a str) {
        let last = self.headings.len().checked_sub(1);
        let parent = self.ancestors(last).find(|at| self.headings[*at].level < level);
        self.headings.push(Heading { offset, level, text: shortened(text), parent });
    }

    /// A heading's position, then those of the headings above it.
    fn ancestors(&self, position: Option<usize>) -> impl Iterator<Item = usize> {
        std::iter::successors(position, |at| self.headings[*at].parent)
    }

    /// The position of the last heading that begins at or before `offset`.
    fn position_at(&self, offset: usize) -> Option<usize> {
        self.headings.partition_point(|heading| heading.offset <= offset).checked_sub(1)
    }

    /// The heading that the text at `offset` comes under.
    pub fn heading_at(&self, offset: usize) -> Option<&'a str> {
        Some(self.headings[self.position_at(offset)?].text)
    }

    /// The headings that a part of the text comes under, and those inside it, one a line.
    pub fn headings_of(&self, part: Range<usize>) -> String {
        let current = self.position_at(part.start);
        let above = self.ancestors(current).map(|at| &self.headings[at]);
        let later = &self.headings[current.map_or(0, |at| at + 1)..];
        let inside = later.iter().take_while(|heading| heading.offset < part.end);
        above.chain(inside).map(|heading| heading.text).collect::<Vec<_>>().join("\n")
    }
}

/// With its two lines of dashes. Empty if there is none.
fn front_matter(markdown: &str) -> &str {
    const FENCE: &str = "---\n";
    let length = markdown.strip_prefix(FENCE).and_then(|rest| rest.find("\n---\n"));
    &markdown[..length.map_or(0, |length| length + 1 + 2 * FENCE.len())]
}

/// The level and the text of a line such as `## Title`.
fn atx_heading(line: &str) -> Option<(usize, &str)> {
    let text = line.trim_start_matches('#');
    let level = line.len() - text.len();
    ((1..=6).contains(&level) && text.starts_with(' ')).then_some((level, text))
}

/// The level that a line of `===` or `---` gives the line above it.
fn setext_level(line: &str) -> Option<usize> {
    let is_all = |mark| line.trim_end().len() >= 3 && line.trim_end().chars().all(|it| it == mark);
    ['=', '-'].into_iter().position(is_all).map(|position| position + 1)
}

fn shortened(text: &str) -> &str {
    let text = text.trim();
    &text[..text.floor_char_boundary(MAX_HEADING_BYTES)]
}
