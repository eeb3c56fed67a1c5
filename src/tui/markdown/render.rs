//! Renders one closed segment of Markdown.

use pulldown_cmark::{Event, HeadingLevel, LinkType, Options, Parser, Tag, TagEnd};
use ratatui::style::Style;
use ratatui::text::Span;

use super::table::Table;
use crate::tui::text::{ACCENT, BOLD, DIM, Line, PLAIN, Spans, span, width, wrap};

/// Every line is moved right by `indent`.
pub fn render(source: &str, indent: usize, columns: usize) -> Vec<Line> {
    let margin = Margin::new(Span::raw(" ".repeat(indent)));
    let mut renderer = Renderer { columns, margins: vec![margin], ..Renderer::default() };
    let options =
        Options::ENABLE_TABLES | Options::ENABLE_STRIKETHROUGH | Options::ENABLE_TASKLISTS;
    for event in Parser::new_ext(source, options) {
        renderer.handle_event(event);
    }
    renderer.end_line();
    renderer.lines
}

#[derive(Default)]
struct Renderer {
    columns: usize,
    lines: Vec<Line>,
    /// The line that is being built, before it is wrapped.
    current: Spans,
    styles: Vec<Style>,
    /// One for each open list item, quote or code block.
    margins: Vec<Margin>,
    /// The next number of each open list, or `None` for bullets.
    numbers: Vec<Option<u64>>,
    links: Vec<OpenLink>,
    table: Option<Table>,
}

/// What a container puts before each of its rows.
struct Margin {
    /// Takes the place of `indent` on the first row: a bullet or a number.
    marker: Option<Span<'static>>,
    indent: Span<'static>,
}

impl Margin {
    fn new(indent: Span<'static>) -> Self {
        Self { marker: None, indent }
    }
}

enum OpenLink {
    /// Its text begins at `first_span` of the current line.
    Link { url: String, first_span: usize },
    /// A tag that only looks like a link, and is shown as written.
    Tag,
}

impl Renderer {
    fn style(&self) -> Style {
        self.styles.iter().fold(PLAIN, |style, more| style.patch(*more))
    }

    fn handle_event(&mut self, event: Event) {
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
            // A soft break is kept, as in a chat: models use single newlines for layout.
            Event::SoftBreak | Event::HardBreak => self.end_line(),
            Event::Rule => self.add_row(vec![span("─".repeat(self.free_columns().min(40)), DIM)]),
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
                self.links.push(OpenLink::Tag);
            }
            Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. } => {
                self.links.push(OpenLink::Link {
                    url: dest_url.to_string(),
                    first_span: self.current.len(),
                });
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
            Tag::BlockQuote(_) => self.margins.push(Margin::new(span("│ ", DIM))),
            Tag::CodeBlock(_) => self.margins.push(Margin::new(span("  ", PLAIN))),
            Tag::List(first) => self.numbers.push(first),
            Tag::Item => {
                let marker = match self.numbers.last_mut() {
                    Some(Some(number)) => format!("{}. ", std::mem::replace(number, *number + 1)),
                    _ => "• ".into(),
                };
                self.margins.push(Margin {
                    marker: Some(span(&marker, ACCENT)),
                    indent: span(" ".repeat(marker.chars().count()), PLAIN),
                });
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
            TagEnd::Link | TagEnd::Image => self.end_link(),
            TagEnd::TableCell => {
                if let Some(table) = &mut self.table {
                    table.cells.push(std::mem::take(&mut self.current));
                }
            }
            TagEnd::Table => {
                let Some(table) = self.table.take() else { return };
                for row in table.rows(self.free_columns()) {
                    self.add_row(row);
                }
            }
            TagEnd::List(_) => drop(self.numbers.pop()),
            TagEnd::Heading(_) => {
                self.end_line();
                self.styles.pop();
            }
            TagEnd::Item | TagEnd::BlockQuote(_) | TagEnd::CodeBlock => {
                self.end_line();
                // An empty item still shows its marker.
                if self.margins.last().is_some_and(|margin| margin.marker.is_some()) {
                    self.add_row(Spans::new());
                }
                self.margins.pop();
            }
            _ => self.end_line(),
        }
    }

    /// The columns that the margins leave.
    fn free_columns(&self) -> usize {
        let used: usize =
            self.margins.iter().map(|margin| width(std::slice::from_ref(&margin.indent))).sum();
        self.columns.saturating_sub(used).max(4)
    }

    fn end_link(&mut self) {
        let Some(OpenLink::Link { url, first_span }) = self.links.pop() else {
            return self.current.push(span(">", self.style()));
        };
        self.styles.pop();
        // The target is always shown, so that a link's text cannot disguise it.
        let text: String =
            self.current.iter().skip(first_span).map(|span| &*span.content).collect();
        if text != url {
            self.current.push(span(format!(" ({url})"), DIM));
        }
    }

    fn end_line(&mut self) {
        if self.current.is_empty() {
            return;
        }
        for row in wrap(&std::mem::take(&mut self.current), self.free_columns()) {
            self.add_row(row);
        }
    }

    fn add_row(&mut self, row: Spans) {
        // Containers nested deeper than the screen is wide would only add blank space.
        let margins = self
            .margins
            .iter_mut()
            .take(self.columns / 2)
            .map(|margin| margin.marker.take().unwrap_or_else(|| margin.indent.clone()));
        self.lines.push(margins.chain(row).collect());
    }
}
