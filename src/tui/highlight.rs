//! Syntax highlighting, on a thread of its own.

use std::sync::LazyLock;
use std::sync::mpsc::{Receiver, Sender, TryRecvError, channel};

use ratatui::style::{Color, Style};
use ratatui::text::Span;
use syntect::easy::HighlightLines;
use syntect::highlighting::Theme;
use syntect::parsing::SyntaxSet;
use two_face::theme::EmbeddedThemeName;

use super::text::{Line, PLAIN, Spans, span};

/// Grammars take quadratic time on very long lines.
const MAX_LINE_BYTES: usize = 2000;

static SYNTAXES: LazyLock<SyntaxSet> = LazyLock::new(two_face::syntax::extra_newlines);
static THEME: LazyLock<Theme> =
    LazyLock::new(|| two_face::theme::extra().get(EmbeddedThemeName::Ansi).clone());

/// Lines come back in the order in which they were submitted. Dropping this ends the thread.
pub struct Highlighter {
    requests: Sender<HighlightRequest>,
    lines: Receiver<Line>,
}

enum HighlightRequest {
    Language(String),
    Line { margin: usize, text: String },
}

impl Highlighter {
    pub fn start() -> Self {
        let (request_sender, request_receiver) = channel();
        let (line_sender, line_receiver) = channel();
        std::thread::spawn(move || run_worker(&request_receiver, &line_sender));
        Self { requests: request_sender, lines: line_receiver }
    }

    /// Begins a code block. An empty or unknown language is not coloured.
    pub fn set_language(&self, name: &str) {
        self.requests.send(HighlightRequest::Language(name.into())).ok();
    }

    pub fn submit(&self, margin: usize, text: &str) {
        self.requests.send(HighlightRequest::Line { margin, text: text.into() }).ok();
    }

    pub fn next_line(&self) -> Result<Line, TryRecvError> {
        self.lines.try_recv()
    }
}

fn run_worker(requests: &Receiver<HighlightRequest>, lines: &Sender<Line>) {
    let mut grammar = None;
    for request in requests {
        match request {
            HighlightRequest::Language(name) if name.is_empty() => grammar = None,
            HighlightRequest::Language(name) => {
                let syntax = SYNTAXES.find_syntax_by_token(&name);
                grammar = syntax.map(|syntax| HighlightLines::new(syntax, &THEME));
            }
            HighlightRequest::Line { margin, text } => {
                let mut spans = vec![Span::raw(" ".repeat(margin))];
                match grammar.as_mut().and_then(|grammar| highlight(grammar, &text)) {
                    Some(highlighted) => spans.extend(highlighted),
                    None => spans.push(span(text, PLAIN)),
                }
                lines.send(spans.into()).ok();
            }
        }
    }
}

fn highlight(grammar: &mut HighlightLines, text: &str) -> Option<Spans> {
    if text.len() >= MAX_LINE_BYTES {
        return None;
    }
    let source = format!("{text}\n");
    let pieces = grammar.highlight_line(&source, &SYNTAXES).ok()?;
    let spans = pieces
        .iter()
        .map(|(style, piece)| span(piece.trim_end_matches('\n'), palette_style(style.foreground)));
    Some(spans.collect())
}

/// The ANSI theme puts a palette index in the red channel, and marks that with an alpha of 0.
fn palette_style(color: syntect::highlighting::Color) -> Style {
    if color.a != 0 {
        return PLAIN;
    }
    match color.r {
        1 => PLAIN.fg(Color::Red),
        2 => PLAIN.fg(Color::Green),
        3 => PLAIN.fg(Color::Yellow),
        4 => PLAIN.fg(Color::Blue),
        5 => PLAIN.fg(Color::Magenta),
        6 => PLAIN.fg(Color::Cyan),
        _ => PLAIN,
    }
}
