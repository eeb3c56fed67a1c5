//! Renders one closed segment of Markdown.

use pulldown_cmark::{Event, HeadingLevel, LinkType, Options, Parser, Tag, TagEnd};
use ratatui::style::Style;
use ratatui::text::Span;

use super::table::Table;
use crate::tui::text::{ACCENT, BOLD, DIM, Line, PLAIN, Spans, span, width, wrap};

pub fn render(source: &str, indent: usize, columns: usize) -> Vec<Line> {
    let margin = Span::raw(" ".repeat(indent));
    let mut renderer = Renderer { columns, margins: vec![(None, margin)], ..Renderer::default() };
    let options =
        Options::ENABLE_TABLES | Options::ENABLE_STRIKETHROUGH | Options::ENABLE_TASKLISTS;
    Parser::new_ext(source, options).for_each(|event| renderer.take(event));
    renderer.end_line();
    renderer.lines
}

#[derive(Default)]
struct Renderer {
    columns: usize,
    lines: Vec<Line>,
    current: Spans,
    styles: Vec<Style>,
    /// For each open container: a marker that is still to be shown, and its usual margin.
    margins: Vec<(Option<Span<'static>>, Span<'static>)>,
    /// The next number of each open list.
    numbers: Vec<Option<u64>>,
    /// Each open link's target, and where its text begins. `None` is one that is shown as written.
    links: Vec<Option<(String, usize)>>,
    table: Option<Table>,
}

impl Renderer {
    fn style(&self) -> Style {
        self.styles.iter().fold(PLAIN, |style, more| style.patch(*more))
    }

    fn take(&mut self, event: Event) {
        match event {
            Event::Start(tag) => self.start(tag),
            Event::End(tag) => self.end(tag),
            Event::InlineHtml(tag) if self.table.is_some() && tag.starts_with("<br") => {
                self.current.push(span(" ", PLAIN))
            }
            Event::Text(text) | Event::Html(text) | Event::InlineHtml(text) => {
                for piece in text.split_inclusive('\n') {
                    self.current.push(span(piece.trim_end_matches('\n'), self.style()));
                    if piece.ends_with('\n') && self.table.is_none() {
                        self.end_line();
                    }
                }
            }
            Event::Code(text) => self.current.push(span(text, self.style().patch(ACCENT))),
            // A model that breaks a line means it, as a person in a chat does.
            Event::SoftBreak | Event::HardBreak => self.end_line(),
            Event::Rule => self.add_row(vec![span("─".repeat(self.room().min(40)), DIM)]),
            Event::TaskListMarker(done) => {
                self.current.push(span(if done { "[x] " } else { "[ ] " }, ACCENT))
            }
            _ => {}
        }
    }

    fn start(&mut self, tag: Tag) {
        match tag {
            Tag::Emphasis => self.styles.push(PLAIN.italic()),
            Tag::Strong => self.styles.push(BOLD),
            Tag::Strikethrough => self.styles.push(PLAIN.crossed_out()),
            // A tag such as <fastagent:request> has the form of a link.
            Tag::Link { link_type: LinkType::Autolink, dest_url, .. }
                if !dest_url.contains("://") =>
            {
                self.current.push(span("<", self.style()));
                self.links.push(None);
            }
            Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. } => {
                self.links.push(Some((dest_url.to_string(), self.current.len())));
                self.styles.push(PLAIN.underlined());
            }
            block => {
                self.end_line();
                self.start_block(block);
            }
        }
    }

    fn start_block(&mut self, tag: Tag) {
        match tag {
            Tag::Heading { level: HeadingLevel::H1, .. } => {
                self.styles.push(ACCENT.bold().underlined())
            }
            Tag::Heading { level: HeadingLevel::H2, .. } => self.styles.push(ACCENT.bold()),
            Tag::Heading { .. } | Tag::TableHead => self.styles.push(BOLD),
            Tag::BlockQuote(_) => self.margins.push((None, span("│ ", DIM))),
            Tag::CodeBlock(_) => self.margins.push((None, span("  ", PLAIN))),
            Tag::List(first) => self.numbers.push(first),
            Tag::Item => {
                let marker = match self.numbers.last_mut() {
                    Some(Some(number)) => format!("{}. ", std::mem::replace(number, *number + 1)),
                    _ => "• ".into(),
                };
                self.margins.push((
                    Some(span(&marker, ACCENT)),
                    span(" ".repeat(marker.chars().count()), PLAIN),
                ));
            }
            Tag::Table(alignments) => self.table = Some(Table::new(alignments)),
            _ => {}
        }
    }

    fn end(&mut self, tag: TagEnd) {
        match tag {
            TagEnd::Emphasis | TagEnd::Strong | TagEnd::Strikethrough | TagEnd::TableHead => {
                self.styles.pop();
            }
            TagEnd::Link | TagEnd::Image => {
                let Some((url, from)) = self.links.pop().flatten() else {
                    return self.current.push(span(">", self.style()));
                };
                self.styles.pop();
                // The target is always shown, so that a link's text cannot disguise it.
                if self.current.iter().skip(from).map(|span| &*span.content).collect::<String>()
                    != url
                {
                    self.current.push(span(format!(" ({url})"), DIM));
                }
            }
            TagEnd::TableCell => self
                .table
                .iter_mut()
                .for_each(|table| table.cells.push(std::mem::take(&mut self.current))),
            TagEnd::Table => {
                let rows =
                    self.table.take().map(|table| table.rows(self.room())).unwrap_or_default();
                rows.into_iter().for_each(|row| self.add_row(row));
            }
            TagEnd::List(_) => drop(self.numbers.pop()),
            TagEnd::Heading(_) => {
                self.end_line();
                self.styles.pop();
            }
            TagEnd::Item | TagEnd::BlockQuote(_) | TagEnd::CodeBlock => {
                self.end_line();
                if self.margins.last().is_some_and(|(marker, _)| marker.is_some()) {
                    self.add_row(Spans::new());
                }
                self.margins.pop();
            }
            _ => self.end_line(),
        }
    }

    fn room(&self) -> usize {
        let used: usize =
            self.margins.iter().map(|(_, margin)| width(std::slice::from_ref(margin))).sum();
        self.columns.saturating_sub(used).max(4)
    }

    fn end_line(&mut self) {
        if !self.current.is_empty() {
            wrap(&std::mem::take(&mut self.current), self.room())
                .into_iter()
                .for_each(|row| self.add_row(row));
        }
    }

    fn add_row(&mut self, row: Spans) {
        // Containers nested deeper than the screen is wide would only add blank space.
        let margins = self
            .margins
            .iter_mut()
            .take(self.columns / 2)
            .map(|(marker, margin)| marker.take().unwrap_or_else(|| margin.clone()));
        self.lines.push(margins.chain(row).collect());
    }
}
