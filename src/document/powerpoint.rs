//! PowerPoint: each slide's title, text, tables and charts, and the speaker's notes.

use super::error::{DocumentError, Result};
use super::package::{Package, Relationships};
use super::sections::{Document, Section, TextBudget};
use super::xml::Element;
use super::{drawing, markdown};
use crate::text::count;

pub fn read(package: &Package, main_part: &str) -> Result<Document> {
    let presentation = package.read(main_part)?;
    let slides = package.relationships(main_part)?;
    let mut document = Document::default();
    let mut budget = TextBudget::default();
    let mut commented = 0;
    // A presentation's sections list the slides again.
    let listed = presentation.child("sldIdLst").map(|list| &list.children[..]).unwrap_or_default();
    for (number, listed) in (1..).zip(listed) {
        let part = slides.target_of(listed);
        let part =
            part.ok_or_else(|| DocumentError::damaged(format!("slide {number} is missing")))?;
        let relationships = package.relationships(part)?;
        commented += usize::from(relationships.of_kind("comments").next().is_some());
        let mut slide = Slide {
            package,
            relationships,
            budget: &mut budget,
            title: None,
            blocks: Vec::new(),
            pictures: 0,
        };
        let markdown = slide.read(number, &package.read(part)?)?;
        document.pictures += slide.pictures;
        document.sections.push(Section::Slide { number, markdown });
    }
    if commented > 0 {
        document
            .caveats
            .push(format!("the comments on {} are left out", count(commented, "slide")));
    }
    Ok(document)
}

/// Collects one slide's Markdown.
struct Slide<'a> {
    package: &'a Package,
    relationships: Relationships,
    budget: &'a mut TextBudget,
    title: Option<String>,
    blocks: Vec<String>,
    pictures: usize,
}

impl Slide<'_> {
    fn read(&mut self, number: usize, slide: &Element) -> Result<String> {
        self.add_shapes(slide)?;
        let notes = self.package.read_related(&self.relationships, "notesSlide")?;
        for shape in notes.find_all("sp") {
            let text = drawing::text(shape);
            if placeholder(shape) == Some("body") && !text.is_empty() {
                self.add(format!("Notes: {}", markdown::paragraph(&text)))?;
            }
        }

        let mut heading = format!("Slide {number}");
        if matches!(slide.attribute("show"), Some("0" | "false")) {
            heading.push_str(" (hidden)");
        }
        if let Some(title) = &self.title {
            self.budget.spend(title.len())?;
            heading = format!("{heading}: {title}");
        }
        self.blocks.insert(0, markdown::heading(2, &heading));
        Ok(markdown::join_blocks(std::mem::take(&mut self.blocks)))
    }

    fn add(&mut self, block: String) -> Result<()> {
        self.budget.spend(block.len())?;
        self.blocks.push(block);
        Ok(())
    }

    /// Shapes come in the order in which a screen reader says them.
    fn add_shapes(&mut self, parent: &Element) -> Result<()> {
        for shape in &parent.children {
            match shape.name.as_str() {
                "sp" => self.add_text(shape)?,
                "pic" => self.add_picture(shape)?,
                "graphicFrame" => self.add_frame(shape)?,
                _ => self.add_shapes(shape)?,
            }
        }
        Ok(())
    }

    fn add_text(&mut self, shape: &Element) -> Result<()> {
        match placeholder(shape) {
            Some("sldNum") => Ok(()),
            Some("title" | "ctrTitle") if self.title.is_none() => {
                self.title = Some(drawing::text(shape)).filter(|title| !title.is_empty());
                Ok(())
            }
            kind => {
                let has_bullets = matches!(kind, Some("body" | "obj"));
                let lines = shape.find_all("p").into_iter().filter_map(|it| line(it, has_bullets));
                self.add(lines.collect::<Vec<_>>().join("\n"))
            }
        }
    }

    fn add_picture(&mut self, shape: &Element) -> Result<()> {
        self.pictures += 1;
        self.add(drawing::picture(shape.find("cNvPr")))
    }

    fn add_frame(&mut self, frame: &Element) -> Result<()> {
        if let Some(table) = frame.find("tbl") {
            let cells = |row: &Element| row.children_named("tc").map(drawing::text).collect();
            return self.add(markdown::table(table.children_named("tr").map(cells).collect()));
        }
        match drawing::graphic(frame, self.package, &self.relationships)? {
            Some(text) => self.add(text),
            None => self.add_picture(frame),
        }
    }
}

/// The role that the slide's layout gives a shape.
fn placeholder(shape: &Element) -> Option<&str> {
    Some(shape.find("ph")?.attribute("type").unwrap_or("obj"))
}

/// `has_bullets` is what holds unless the paragraph says otherwise.
fn line(paragraph: &Element, has_bullets: bool) -> Option<String> {
    let text = drawing::paragraph_text(paragraph);
    if text.is_empty() {
        return None;
    }
    let properties = paragraph.child("pPr");
    let has = |name| properties.is_some_and(|it| it.child(name).is_some());
    if has("buNone") || !(has_bullets || has("buChar") || has("buAutoNum")) {
        return Some(markdown::paragraph(&text));
    }
    let depth: usize = properties.and_then(|it| it.number("lvl")).unwrap_or(0);
    Some(markdown::list_item(depth.min(8), "-", &text))
}
