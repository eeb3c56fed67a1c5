//! Word: the body with its headings, lists and tables; then notes, comments, headers and footers.

mod numbering;
mod styles;

use indexmap::IndexSet;

use self::numbering::Numbering;
use self::styles::Styles;
use super::error::Result;
use super::package::{Package, Relationships};
use super::sections::{Document, Section, TextBudget};
use super::xml::Element;
use super::{drawing, markdown};

/// Word's own limit.
const MAX_COLUMNS: usize = 63;

pub fn read(package: &Package, main_part: &str) -> Result<Document> {
    let related = package.relationships(main_part)?;
    let styles = package.read_related(&related, "styles")?;
    let numbering = package.read_related(&related, "numbering")?;
    let mut reader = WordReader {
        package,
        relationships: package.relationships(main_part)?,
        styles: Styles::new(&styles),
        numbering: Numbering::new(&numbering),
        budget: TextBudget::default(),
        caveats: IndexSet::new(),
        pictures: 0,
    };

    let mut blocks = Vec::new();
    let mut body = package.open(main_part)?;
    while let Some(element) = body.next_of(&["p", "tbl", "altChunk", "Fallback"])? {
        reader.add_block(&element, &mut blocks)?;
    }
    for kind in ["footnotes", "endnotes", "comments"] {
        for part in related.of_kind(kind).filter(|part| package.has(part)) {
            blocks.extend(reader.notes(part)?);
        }
    }
    // Each section of a document may have its own copy.
    let mut headers_and_footers = IndexSet::new();
    for kind in ["header", "footer"] {
        for part in related.of_kind(kind).filter(|part| package.has(part)) {
            headers_and_footers.insert(reader.header_or_footer(kind, part)?);
        }
    }
    blocks.extend(headers_and_footers);
    Ok(Document {
        sections: vec![Section::Body(markdown::join_blocks(blocks))],
        caveats: reader.caveats.into_iter().map(String::from).collect(),
        pictures: reader.pictures,
    })
}

struct WordReader<'a> {
    package: &'a Package,
    /// Those of the part that is being read.
    relationships: Relationships,
    styles: Styles<'a>,
    numbering: Numbering<'a>,
    budget: TextBudget,
    caveats: IndexSet<&'static str>,
    pictures: usize,
}

/// What one paragraph holds.
#[derive(Default)]
struct Inline {
    text: String,
    /// Text boxes and charts, which are put after it.
    anchored: Vec<String>,
}

impl WordReader<'_> {
    fn add_block(&mut self, element: &Element, blocks: &mut Vec<String>) -> Result<()> {
        match element.name.as_str() {
            "p" => self.add_paragraph(element, blocks)?,
            "tbl" => blocks.push(self.table(element)?),
            "altChunk" => {
                self.caveats.insert("imported content is left out until Word saves the file again");
            }
            "Fallback" => {}
            _ => blocks.extend(self.blocks_in(element)?),
        }
        Ok(())
    }

    fn blocks_in(&mut self, parent: &Element) -> Result<Vec<String>> {
        let mut blocks = Vec::new();
        for child in &parent.children {
            self.add_block(child, &mut blocks)?;
        }
        blocks.retain(|block| !block.is_empty());
        Ok(blocks)
    }

    fn add_paragraph(&mut self, paragraph: &Element, blocks: &mut Vec<String>) -> Result<()> {
        let mut inline = Inline::default();
        self.add_runs(paragraph, &mut inline)?;
        let text = inline.text.trim();
        let mark = paragraph.child("pPr").and_then(|properties| properties.child("rPr"));
        let is_deleted = mark.is_some_and(|it| it.child("del").or(it.child("moveFrom")).is_some());
        let item = self.styles.list_level(paragraph).filter(|_| !(is_deleted && text.is_empty()));
        let label = item.as_ref().and_then(|item| self.numbering.next_label(item));
        if !text.is_empty() {
            let block = match (self.styles.heading_level(paragraph), item.zip(label)) {
                (Some(level), Some((_, label))) => {
                    markdown::heading(level, &format!("{label} {text}"))
                }
                (Some(level), None) => markdown::heading(level, text),
                (None, Some((item, label))) => markdown::list_item(item.depth.min(8), &label, text),
                (None, None) => markdown::paragraph(text),
            };
            self.budget.spend(block.len())?;
            blocks.push(block);
        }
        blocks.extend(inline.anchored);
        Ok(())
    }

    /// Adds the text inside a paragraph. A *run* is Word's term for a span with one formatting.
    fn add_runs(&mut self, parent: &Element, inline: &mut Inline) -> Result<()> {
        for element in &parent.children {
            let id = element.attribute("id").unwrap_or_default();
            match element.name.as_str() {
                "t" => inline.text.push_str(&element.text),
                "tab" | "ptab" => inline.text.push('\t'),
                "br" | "cr" => inline.text.push('\n'),
                "noBreakHyphen" => inline.text.push('-'),
                "footnoteReference" => inline.text.push_str(&note_mark("footnote", id)),
                "endnoteReference" => inline.text.push_str(&note_mark("endnote", id)),
                "commentReference" => inline.text.push_str(&note_mark("comment", id)),
                "checkBox" => inline.text.push(check_box(element)),
                "del" | "moveFrom" => {
                    self.caveats.insert("its tracked changes are read as if they were accepted");
                }
                "r" if is_hidden(element) => {
                    self.caveats.insert("its hidden text is left out");
                }
                "hyperlink" => self.add_link(element, inline)?,
                "drawing" | "pict" | "object" => self.add_drawing(element, inline)?,
                // A fraction in an equation. Its halves would otherwise run together.
                "num" | "den" => {
                    inline.text.push_str(if element.name == "num" { "(" } else { "/(" });
                    self.add_runs(element, inline)?;
                    inline.text.push(')');
                }
                // Properties, and the reading above a Japanese word.
                "pPr" | "rPr" | "sdtPr" | "rt" => {}
                _ => self.add_runs(element, inline)?,
            }
        }
        Ok(())
    }

    fn add_link(&mut self, link: &Element, inline: &mut Inline) -> Result<()> {
        let start = inline.text.len();
        self.add_runs(link, inline)?;
        let label = &inline.text[start..];
        if let Some(url) = self.relationships.target_of(link)
            && !url.trim_end_matches('/').ends_with(label.trim())
        {
            self.budget.spend(url.len())?;
            inline.text.insert(start, '[');
            inline.text.push_str(&format!("]({url})"));
        }
        Ok(())
    }

    fn add_drawing(&mut self, element: &Element, inline: &mut Inline) -> Result<()> {
        for text_box in element.find_all("txbxContent") {
            inline.anchored.extend(self.blocks_in(text_box)?);
        }
        if let Some(text) = drawing::graphic(element, self.package, &self.relationships)? {
            self.budget.spend(text.len())?;
            inline.anchored.push(text);
        } else if ["blip", "imagedata", "chart"].iter().any(|name| element.find(name).is_some()) {
            self.pictures += 1;
            inline.text.push_str(&drawing::picture(element.find("docPr")));
        }
        Ok(())
    }

    fn table(&mut self, table: &Element) -> Result<String> {
        let mut rows = Vec::new();
        for row in table.find_all("tr") {
            let skipped = columns(row.child("trPr"), "gridBefore").unwrap_or(0);
            let mut cells = vec![String::new(); skipped];
            for cell in row.find_all("tc") {
                cells.push(self.cell(cell)?);
                let span = columns(cell.child("tcPr"), "gridSpan").unwrap_or(1);
                cells.extend(vec![String::new(); span.saturating_sub(1)]);
            }
            self.budget.spend(cells.len())?;
            rows.push(cells);
        }
        Ok(markdown::table(rows))
    }

    /// Markdown has no table inside a table, so such a one's rows become lines.
    fn cell(&mut self, cell: &Element) -> Result<String> {
        let mut lines = Vec::new();
        for child in &cell.children {
            if child.name != "tbl" {
                self.add_block(child, &mut lines)?;
                continue;
            }
            for row in child.find_all("tr") {
                let cells = row.find_all("tc").into_iter().map(|cell| self.cell(cell));
                lines.push(cells.collect::<Result<Vec<_>>>()?.join("; "));
            }
        }
        Ok(lines.join("\n"))
    }

    /// A part's footnotes, endnotes or comments, each under the mark that the body has for it.
    fn notes(&mut self, part: &str) -> Result<Vec<String>> {
        self.relationships = self.package.relationships(part)?;
        let mut notes = Vec::new();
        for note in self.package.read(part)?.children {
            let text = self.blocks_in(&note)?.join("\n");
            if text.is_empty() {
                continue;
            }
            let mark = note_mark(&note.name, note.attribute("id").unwrap_or_default());
            notes.push(match note.attribute("author").filter(|author| !author.is_empty()) {
                Some(author) => format!("{mark}: {author}: {text}"),
                None => format!("{mark}: {text}"),
            });
        }
        Ok(notes)
    }

    /// The text of a page's header or footer.
    fn header_or_footer(&mut self, kind: &str, part: &str) -> Result<String> {
        self.relationships = self.package.relationships(part)?;
        let text = self.blocks_in(&self.package.read(part)?)?.join("\n");
        let is_page_number = !text.contains(char::is_alphabetic);
        Ok(if is_page_number { String::new() } else { format!("Page {kind}: {text}") })
    }
}

fn note_mark(kind: &str, id: &str) -> String {
    format!("[^{kind}-{id}]")
}

/// A row's or a cell's property that is a number of table columns.
fn columns(properties: Option<&Element>, name: &str) -> Option<usize> {
    let columns: usize = properties?.property(name)?.parse().ok()?;
    Some(columns.min(MAX_COLUMNS))
}

/// A switch with no value is on.
fn is_on(switch: &Element) -> bool {
    !matches!(switch.attribute("val"), Some("0" | "false" | "off"))
}

fn is_hidden(run: &Element) -> bool {
    let vanish = run.child("rPr").and_then(|properties| properties.child("vanish"));
    vanish.is_some_and(is_on) && run.child("t").is_some()
}

fn check_box(field: &Element) -> char {
    if field.child("checked").or(field.child("default")).is_some_and(is_on) { '☒' } else { '☐' }
}
