//! Markdown as it streams.
//!
//! The text is cut into small segments by rules that look only at whole lines, and each segment is
//! rendered once, when it closes. So the cost is linear in the answer, and how the text was
//! chunked cannot change what is shown.

mod render;
mod table;

use ratatui::style::Style;

use super::output::Output;
use super::text::{DIM, Line, PLAIN, span};

/// A paragraph closes after this many lines, so that a long one flows into the scrollback.
const PARAGRAPH_LINES: usize = 8;
/// A preview is drawn for every frame, so its work must not grow with the answer.
const PREVIEW_LINES: usize = 40;
const PREVIEW_BYTES: usize = 4096;

/// Renders one text, given in chunks.
#[derive(Clone, Default)]
pub struct MarkdownStream {
    /// Laid over everything, as for reasoning.
    style: Style,
    /// The line that has not ended yet.
    partial: String,
    /// The whole lines that are not rendered yet: a paragraph, a list item or a table.
    segment: Vec<String>,
    /// The code block that is open.
    fence: Option<Fence>,
    in_list: bool,
    has_printed: bool,
    /// A blank line goes before whatever is printed next.
    blank_is_due: bool,
}

#[derive(Clone)]
struct Fence {
    /// Its backticks or tildes.
    mark: String,
    indent: usize,
}

/// Renders a whole text.
pub fn render(text: &str, columns: usize) -> Vec<Output> {
    let mut markdown = MarkdownStream::default();
    let mut out = markdown.push(text, columns);
    out.extend(markdown.finish(columns));
    out
}

/// Renders a whole text without syntax highlighting, for output outside a conversation.
pub fn render_lines(text: &str, columns: usize) -> Vec<Line> {
    render(text, columns).into_iter().filter_map(Output::into_plain_line).collect()
}

impl MarkdownStream {
    pub fn styled(style: Style) -> Self {
        Self { style, ..Self::default() }
    }

    /// Returns what is now final.
    pub fn push(&mut self, text: &str, columns: usize) -> Vec<Output> {
        let mut out = Vec::new();
        for piece in text.split_inclusive('\n') {
            self.partial.push_str(piece);
            if piece.ends_with('\n') {
                let line = std::mem::take(&mut self.partial);
                self.push_line(
                    &line.trim_end_matches(['\n', '\r']).replace('\t', "    "),
                    columns,
                    &mut out,
                );
            }
        }
        out
    }

    /// Ends the text, and returns the rest.
    pub fn finish(&mut self, columns: usize) -> Vec<Output> {
        let mut out = if self.partial.is_empty() { Vec::new() } else { self.push("\n", columns) };
        self.close_segment(columns, &mut out);
        out
    }

    /// How the open part would look if the text ended here.
    pub fn preview(&self, columns: usize) -> Vec<Line> {
        // Only a table grows this long, and its first two lines are what make it one.
        let skipped = self.segment.len().saturating_sub(PREVIEW_LINES);
        let kept = self.segment.iter().enumerate().filter(|(at, _)| *at < 2 || *at >= skipped);
        let tail = |line: &String| {
            line[line.ceil_char_boundary(line.len().saturating_sub(PREVIEW_BYTES))..].to_owned()
        };
        let mut copy = Self {
            segment: kept.map(|(_, line)| tail(line)).collect(),
            partial: tail(&self.partial),
            fence: self.fence.clone(),
            ..*self
        };
        copy.finish(columns).into_iter().filter_map(Output::into_plain_line).collect()
    }

    fn push_code_line(&mut self, fence: Fence, line: &str, out: &mut Vec<Output>) {
        let indent = indentation(line);
        let content = line[indent..].trim_end();
        let is_closing_mark = content.starts_with(&fence.mark)
            && content.chars().all(|mark| fence.mark.starts_with(mark));
        if is_closing_mark && indent < fence.indent + 4 {
            return;
        }
        let margin = fence.indent + 2;
        let text = &line[indent.min(fence.indent)..];
        if self.style == PLAIN {
            out.push(Output::Code { margin, text: text.into() });
        } else {
            // Highlighting would undo the style.
            out.push(Output::Line(span(format!("{:margin$}{text}", ""), self.style).into()));
        }
        self.fence = Some(fence);
    }

    fn push_line(&mut self, line: &str, columns: usize, out: &mut Vec<Output>) {
        if let Some(fence) = self.fence.take() {
            return self.push_code_line(fence, line, out);
        }
        let indent = indentation(line);
        let content = &line[indent..];
        let marker = list_marker(content);
        let opening = opening_fence(&content[marker.unwrap_or(0)..]);
        let is_heading =
            content.starts_with('#') && content.trim_start_matches('#').starts_with(' ');
        if content.trim().is_empty() || marker.is_some() || opening.is_some() || is_heading {
            self.close_segment(columns, out);
        }
        if content.trim().is_empty() {
            self.blank_is_due = self.has_printed;
            return;
        }
        self.in_list =
            marker.is_some() || (self.in_list && (indent > 0 || !self.segment.is_empty()));
        if let Some((mark, language)) = opening {
            let indent = indent + marker.unwrap_or(0);
            let label = format!("{}{language}", &line[..indent]);
            let label = if label.trim().is_empty() { None } else { Some(span(label, DIM).into()) };
            self.emit(label, out);
            out.push(Output::Language(language.into()));
            self.fence = Some(Fence { mark: mark.into(), indent });
            return;
        }
        self.segment.push(line.into());
        if is_heading || (self.segment.len() >= PARAGRAPH_LINES && !line.contains('|')) {
            self.close_segment(columns, out);
        }
    }

    fn close_segment(&mut self, columns: usize, out: &mut Vec<Output>) {
        let segment = std::mem::take(&mut self.segment);
        let Some(first) = segment.first() else { return };
        // Part of a list is rendered by itself and then moved back to where it stood.
        let indent = if self.in_list { indentation(first) } else { 0 };
        let source: Vec<_> = segment
            .iter()
            .map(|line| escape_link_definition(&line[indent.min(indentation(line))..]))
            .collect();
        self.emit(render::render(&source.join("\n"), indent.min(columns / 2), columns), out);
    }

    fn emit(&mut self, lines: impl IntoIterator<Item = Line>, out: &mut Vec<Output>) {
        if std::mem::take(&mut self.blank_is_due) {
            out.push(Output::Line(Line::default()));
        }
        out.extend(lines.into_iter().map(|line| Output::Line(line.style(self.style))));
        self.has_printed = true;
    }
}

fn indentation(line: &str) -> usize {
    line.len() - line.trim_start_matches(' ').len()
}

/// The length of `- ` or `12. `.
fn list_marker(content: &str) -> Option<usize> {
    let digits = content.bytes().take_while(u8::is_ascii_digit).count();
    let marks: &[&str] = if digits == 0 { &["- ", "* ", "+ "] } else { &[". ", ") "] };
    let is_item = digits < 10 && marks.iter().any(|mark| content[digits..].starts_with(mark));
    if is_item { Some(digits + 2) } else { None }
}

/// The fence's mark and its language.
fn opening_fence(content: &str) -> Option<(&str, &str)> {
    let kind = content.chars().next().filter(|kind| "`~".contains(*kind))?;
    let (mark, info) = content.split_at(content.len() - content.trim_start_matches(kind).len());
    if mark.len() < 3 || info.contains('`') {
        return None;
    }
    let language = info.trim().split([' ', ',', ':']).next().unwrap_or_default();
    Some((mark, language))
}

/// Makes `[1]: url` ordinary text. The links that it defines are printed already, so the parser
/// would only swallow it.
fn escape_link_definition(line: &str) -> String {
    let content = line.trim_start();
    let is_definition = content.starts_with('[')
        && content.split_once(']').is_some_and(|(_, rest)| rest.starts_with(':'));
    if is_definition { format!("\\{content}") } else { line.into() }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::tui::text::plain;

    const SAMPLE: &str = "# Title\nSome **bold** and `code`, with [a link](https://x.example) in a line that wraps.\n\n\
        1. first\n   - nested item that is long enough to wrap around\n2. second\n   ```rust\n   let x = 1;\n   ```\n\n\
        > quoted\n> more\n\n| name | n |\n|---|--:|\n| a cell with many words that cannot fit | 1 |\n| 日本語 | 22 |\n\n\
        - [x] done\n\n---\n<b>tag</b>\n\n[1]: https://y.example";

    #[test]
    fn every_kind_of_block_is_rendered() {
        let lines: Vec<_> =
            render(SAMPLE, 36).into_iter().filter_map(Output::into_plain_line).collect();
        insta::assert_snapshot!(plain(&lines));
    }

    #[test]
    fn a_tag_with_a_colon_keeps_its_brackets() {
        let lines = render_lines("<fastagent:request> <https://example.com>", 80);
        assert_eq!(lines[0].to_string(), "<fastagent:request> https://example.com");
    }

    #[test]
    fn a_table_waits_and_a_long_list_does_not() {
        let mut markdown = MarkdownStream::default();
        assert!(markdown.push(&format!("|a|\n|-|\n{}", "|1|\n".repeat(100)), 80).is_empty());
        assert!(markdown.preview(80).len() < 50);
        assert_eq!(MarkdownStream::default().push(&"- item\n".repeat(100), 80).len(), 99);
    }

    proptest! {
        #![proptest_config(crate::seeded(400))]
        #[test]
        fn any_chunking_renders_as_the_whole(
            text in r"(\n|\n\n|```|- |1\. |> |# |\|a\|\n\|-\|\n|\||\*\*|  |\[x\]|word |世|\r|\x1b){0,40}",
            sizes in prop::collection::vec(1_usize..9, 1..8),
            columns in 7_usize..50,
        ) {
            let mut markdown = MarkdownStream::default();
            let mut out = Vec::new();
            let mut rest = text.as_str();
            for size in sizes.iter().cycle() {
                let (chunk, after) = rest.split_at(rest.ceil_char_boundary(*size));
                out.extend(markdown.push(chunk, columns));
                markdown.preview(columns);
                rest = after;
                if rest.is_empty() {
                    break;
                }
            }
            out.extend(markdown.finish(columns));
            prop_assert_eq!(out, render(&text, columns));
        }
    }
}
