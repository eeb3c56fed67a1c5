//! Parses Markdown into tokens, from which the page builds elements. No HTML is ever made of it.

use pulldown_cmark::{CodeBlockKind, Event, Options, Parser, Tag};
use serde::Serialize;
use serde::de::IgnoredAny;

/// A longer text is data more likely than prose, and is shown as it is.
const MAX_MARKDOWN_BYTES: usize = 200_000;

/// A text, with its Markdown if it has any.
#[derive(Serialize)]
pub struct Text<'a> {
    text: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    markdown: Option<Vec<Token>>,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Token {
    Text(String),
    Open {
        open: &'static str,
        /// A link's target, a list's first number or a code block's language.
        #[serde(skip_serializing_if = "Option::is_none")]
        value: Option<String>,
    },
    /// Written as `null`.
    Close,
}

impl<'a> Text<'a> {
    pub fn plain(text: &'a str) -> Self {
        Self { text, markdown: None }
    }

    /// Parses the text, unless it is JSON or very long. One with no formatting stays plain.
    pub fn markdown(text: &'a str) -> Self {
        if text.len() > MAX_MARKDOWN_BYTES || serde_json::from_str::<IgnoredAny>(text).is_ok() {
            return Self::plain(text);
        }
        let tokens = parse(text);
        let is_formatting = |token: &Token| matches!(token, Token::Open { open, .. } if !["p", "br"].contains(open));
        Self { text, markdown: tokens.iter().any(is_formatting).then_some(tokens) }
    }
}

fn parse(text: &str) -> Vec<Token> {
    let parser = Parser::new_ext(text, Options::ENABLE_TABLES | Options::ENABLE_STRIKETHROUGH);
    // A renderer drops link definitions, but a person who approves a draft must see all of it.
    let definitions = parser.reference_definitions().iter();
    let mut definitions: Vec<_> = definitions.map(|(_, link)| link.span.clone()).collect();
    definitions.sort_by_key(|span| span.start);

    let open = |name| Token::Open { open: name, value: None };
    let mut tokens = Vec::new();
    for event in parser {
        match event {
            Event::Start(tag) => tokens.push(opening(tag)),
            Event::End(_) => tokens.push(Token::Close),
            Event::Code(code) => {
                tokens.extend([open("code"), Token::Text(code.into_string()), Token::Close]);
            }
            Event::SoftBreak | Event::HardBreak => tokens.extend([open("br"), Token::Close]),
            Event::Rule => tokens.extend([open("hr"), Token::Close]),
            Event::Text(text) | Event::Html(text) | Event::InlineHtml(text) => {
                tokens.push(Token::Text(text.into_string()));
            }
            // The options that give these are off.
            Event::InlineMath(_)
            | Event::DisplayMath(_)
            | Event::FootnoteReference(_)
            | Event::TaskListMarker(_) => {}
        }
    }
    for definition in definitions.into_iter().filter_map(|span| text.get(span)) {
        tokens.extend([open("p"), Token::Text(definition.into()), Token::Close]);
    }
    tokens
}

fn opening(tag: Tag) -> Token {
    let (open, value) = match tag {
        Tag::Paragraph => ("p", None),
        Tag::Heading { level, .. } => ("heading", Some((level as usize).to_string())),
        Tag::BlockQuote(_) => ("blockquote", None),
        Tag::CodeBlock(CodeBlockKind::Fenced(language)) => ("pre", Some(language.into_string())),
        Tag::CodeBlock(CodeBlockKind::Indented) => ("pre", None),
        Tag::HtmlBlock => ("html", None),
        Tag::List(Some(first)) => ("ol", Some(first.to_string())),
        Tag::List(None) => ("ul", None),
        Tag::Item => ("li", None),
        Tag::Table(_) => ("table", None),
        Tag::TableHead => ("thead", None),
        Tag::TableRow => ("tr", None),
        Tag::TableCell => ("td", None),
        Tag::Emphasis => ("em", None),
        Tag::Strong => ("strong", None),
        Tag::Strikethrough => ("del", None),
        Tag::Link { dest_url, .. } => ("link", Some(dest_url.into_string())),
        Tag::Image { dest_url, .. } => ("image", Some(dest_url.into_string())),
        _ => ("span", None),
    };
    Token::Open { open, value }
}
