//! Follows a page's drawing operators to get its text.
//!
//! A PDF has no words or lines, only strings that are put at positions. So a gap after the last
//! string becomes a space, and a step across the direction of writing becomes a line end.

use std::collections::HashMap;
use std::rc::Rc;

use lopdf::content::{Content, Operation};
use lopdf::{Dictionary, Document, Object, ObjectId, Stream};
use unicode_normalization::UnicodeNormalization;

use super::font::{self, Font, Glyph};
use crate::document::error::{DocumentError, Result};
use crate::encoding::{INPUT_LIMIT, MIB};

// Distances between strings, in ems.
const WORD_GAP: f32 = 0.15;
const COLUMN_GAP: f32 = 1.5;
const LINE_STEP: f32 = 0.6;
const PARAGRAPH_STEP: f32 = 1.8;

/// Form XObjects may draw each other in a cycle.
const MAX_FORM_DEPTH: usize = 8;
/// The most drawing operators that are unpacked for one file, in bytes.
const CONTENT_LIMIT: usize = 256 * MIB;

#[derive(Default)]
pub struct Page {
    pub text: String,
    /// Some text is in a font that cannot be decoded.
    pub has_undecoded: bool,
    pub pictures: usize,
}

/// Reads the pages of one file, which share its fonts and one limit on what is unpacked.
pub struct PageReader<'a> {
    file: &'a Document,
    /// By the addresses of their dictionaries, which pages share.
    fonts: HashMap<*const Dictionary, Rc<Font<'a>>>,
    unpacked: usize,
    page: Page,
    /// Where the last string ended.
    pen: Option<(f32, f32)>,
}

/// An affine transformation, in PDF's order: `a b c d e f`.
#[derive(Clone, Copy)]
struct Matrix([f32; 6]);

impl Matrix {
    const IDENTITY: Self = Self([1.0, 0.0, 0.0, 1.0, 0.0, 0.0]);

    fn of(operands: &[Object]) -> Self {
        let numbers: Vec<_> = operands.iter().filter_map(|it| it.as_float().ok()).collect();
        numbers.try_into().map_or(Self::IDENTITY, Self)
    }

    fn then(self, next: Self) -> Self {
        let [a, b, c, d, e, f] = self.0;
        let [g, h, i, j, k, l] = next.0;
        Self([
            a * g + b * i,
            a * h + b * j,
            c * g + d * i,
            c * h + d * j,
            e * g + f * i + k,
            e * h + f * j + l,
        ])
    }

    fn moved(self, x: f32, y: f32) -> Self {
        Self([1.0, 0.0, 0.0, 1.0, x, y]).then(self)
    }
}

/// The part of the graphics state that places text.
#[derive(Clone)]
struct State<'a> {
    transform: Matrix,
    text: Matrix,
    line_start: Matrix,
    font: Option<Rc<Font<'a>>>,
    size: f32,
    leading: f32,
    letter_spacing: f32,
    word_spacing: f32,
    stretch: f32,
}

impl State<'_> {
    fn start_line(&mut self, at: Matrix) {
        self.line_start = at;
        self.text = at;
    }

    fn next_line(&mut self) {
        self.start_line(self.line_start.moved(0.0, -self.leading));
    }

    fn advance(&mut self, distance: f32) {
        self.text = self.text.moved(distance * self.stretch, 0.0);
    }

    /// Applies an operator that only changes the state.
    fn apply(&mut self, Operation { operator, operands }: &Operation) {
        let number = |at: usize| operands.get(at).and_then(|it| it.as_float().ok()).unwrap_or(0.0);
        match operator.as_str() {
            "cm" => self.transform = Matrix::of(operands).then(self.transform),
            "BT" => self.start_line(Matrix::IDENTITY),
            "Tm" => self.start_line(Matrix::of(operands)),
            "Td" => self.start_line(self.line_start.moved(number(0), number(1))),
            "TD" => {
                self.leading = -number(1);
                self.start_line(self.line_start.moved(number(0), number(1)));
            }
            "T*" | "'" | "\"" => self.next_line(),
            "TL" => self.leading = number(0),
            "Tc" => self.letter_spacing = number(0),
            "Tw" => self.word_spacing = number(0),
            "Tz" => self.stretch = number(0) / 100.0,
            "Tf" => self.size = number(1),
            _ => {}
        }
    }
}

impl<'a> PageReader<'a> {
    pub fn new(file: &'a Document) -> Self {
        Self { file, fonts: HashMap::new(), unpacked: 0, page: Page::default(), pen: None }
    }

    pub fn read(&mut self, id: ObjectId) -> Result<Page> {
        let file = self.file;
        let (own, inherited) = file.get_page_resources(id).unwrap_or_default();
        let inherited = inherited.into_iter().filter_map(|id| file.get_dictionary(id).ok());
        let resources: Vec<_> = own.into_iter().chain(inherited).collect();
        let state = State {
            transform: Matrix::IDENTITY,
            text: Matrix::IDENTITY,
            line_start: Matrix::IDENTITY,
            font: None,
            size: 1.0,
            leading: 0.0,
            letter_spacing: 0.0,
            word_spacing: 0.0,
            stretch: 1.0,
        };
        self.pen = None;
        self.draw(file.get_page_content_with_limit(id, INPUT_LIMIT), &resources, state, 0)?;
        self.add_form_fields(id);
        let mut page = std::mem::take(&mut self.page);
        page.text = page.text.trim().into();
        Ok(page)
    }

    /// Runs the operators of a content stream. `depth` counts the forms that it is inside.
    fn draw(
        &mut self,
        content: lopdf::Result<Vec<u8>>,
        resources: &[&'a Dictionary],
        mut state: State<'a>,
        depth: usize,
    ) -> Result<()> {
        // Content that could not be unpacked may have taken all that it was allowed.
        self.unpacked += content.as_ref().map_or(INPUT_LIMIT, Vec::len);
        if self.unpacked > CONTENT_LIMIT {
            return Err(DocumentError::UnpacksTooLarge(CONTENT_LIMIT as u64));
        }
        let Ok(content) = content.and_then(|bytes| Content::decode(&bytes)) else {
            self.page.has_undecoded = true;
            return Ok(());
        };
        let mut saved = Vec::new();
        for operation in &content.operations {
            state.apply(operation);
            let operands = &operation.operands;
            match operation.operator.as_str() {
                "q" => saved.push(state.clone()),
                "Q" => state = saved.pop().unwrap_or(state),
                "Tf" => state.font = self.font(resources, operands),
                "Tj" | "TJ" | "'" | "\"" => self.show(operands.last(), &mut state),
                "Do" => {
                    if let Some(Object::Stream(object)) =
                        self.named(resources, b"XObject", operands)
                    {
                        self.draw_object(object, resources, state.clone(), depth)?;
                    }
                }
                _ => {}
            }
            if self.page.text.len() > INPUT_LIMIT {
                return Err(DocumentError::TooLarge("the text of a page"));
            }
        }
        Ok(())
    }

    /// An XObject. It is an image, or a form: a piece of a page that can be drawn many times.
    fn draw_object(
        &mut self,
        object: &'a Stream,
        outer: &[&'a Dictionary],
        mut state: State<'a>,
        depth: usize,
    ) -> Result<()> {
        if !object.dict.get(b"Subtype").and_then(Object::as_name).is_ok_and(|it| it == b"Form") {
            self.page.pictures += 1;
            return Ok(());
        }
        if depth == MAX_FORM_DEPTH {
            self.page.has_undecoded = true;
            return Ok(());
        }
        let own = self.file.get_dict_in_dict(&object.dict, b"Resources").ok();
        let resources: Vec<_> = own.into_iter().chain(outer.iter().copied()).collect();
        let placement = Matrix::of(font::array(&object.dict, b"Matrix", self.file));
        state.transform = placement.then(state.transform);
        self.draw(object.get_plain_content_with_limit(INPUT_LIMIT), &resources, state, depth + 1)
    }

    /// The resource of this kind that the first operand names.
    fn named(
        &self,
        resources: &[&'a Dictionary],
        kind: &[u8],
        operands: &[Object],
    ) -> Option<&'a Object> {
        let file = self.file;
        let name = operands.first()?.as_name().ok()?;
        let look_in = |it| file.get_dict_in_dict(it, kind).ok()?.get_deref(name, file).ok();
        resources.iter().copied().find_map(look_in)
    }

    fn font(&mut self, resources: &[&'a Dictionary], operands: &[Object]) -> Option<Rc<Font<'a>>> {
        let file = self.file;
        let dictionary = self.named(resources, b"Font", operands)?.as_dict().ok()?;
        let entry = self.fonts.entry(std::ptr::from_ref(dictionary));
        Some(entry.or_insert_with(|| Rc::new(Font::new(dictionary, file))).clone())
    }

    /// A string, or an array of strings and the adjustments between them.
    fn show(&mut self, operand: Option<&Object>, state: &mut State) {
        let items = match operand {
            Some(Object::Array(items)) => &items[..],
            Some(string) => std::slice::from_ref(string),
            None => &[],
        };
        for item in items {
            match item {
                Object::String(string, _) => self.show_string(string, state),
                other => state.advance(-other.as_float().unwrap_or(0.0) / 1000.0 * state.size),
            }
        }
    }

    fn show_string(&mut self, string: &[u8], state: &mut State) {
        let Some(font) = state.font.clone() else {
            self.page.has_undecoded = true;
            return;
        };
        self.separate(state);
        match font.decode(string) {
            Some(text) => self.add_text(&text),
            None => self.page.has_undecoded = true,
        }
        for Glyph { width, is_space } in font.glyphs(string) {
            let word_spacing = if is_space { state.word_spacing } else { 0.0 };
            state.advance(width * state.size + state.letter_spacing + word_spacing);
        }
        let [.., x, y] = state.text.then(state.transform).0;
        self.pen = Some((x, y));
    }

    fn add_text(&mut self, text: &str) {
        for letter in text.chars() {
            match letter {
                // Ligatures, and the radicals that browsers print in place of Chinese characters.
                '\u{fb00}'..='\u{fb06}' | '\u{2f00}'..='\u{2fd5}' => {
                    self.page.text.extend(std::iter::once(letter).nfkc());
                }
                // The bullets of the Symbol and Wingdings fonts, which Word's lists use.
                '\u{f0b7}' | '\u{f0a7}' => self.page.text.push('•'),
                '\0' | char::REPLACEMENT_CHARACTER => self.page.has_undecoded = true,
                _ => self.page.text.push(letter),
            }
        }
    }

    /// Adds what stands for the distance from the last string to the next.
    fn separate(&mut self, state: &State) {
        let Some((pen_x, pen_y)) = self.pen else { return };
        let [a, b, _, _, x, y] = state.text.then(state.transform).0;
        let em_squared = (a * a + b * b) * state.size;
        let along = ((x - pen_x) * a + (y - pen_y) * b) / em_squared;
        let across = (((y - pen_y) * a - (x - pen_x) * b) / em_squared).abs();
        let text = &mut self.page.text;
        let separator = if across > PARAGRAPH_STEP {
            "\n\n"
        } else if across > LINE_STEP {
            "\n"
        } else if along.abs() > COLUMN_GAP {
            "\t"
        } else if along > WORD_GAP {
            " "
        } else {
            return;
        };
        text.truncate(text.trim_end_matches(' ').len());
        text.push_str(separator);
    }

    /// What was typed into a form is not part of its page's drawing.
    fn add_form_fields(&mut self, page: ObjectId) {
        let file = self.file;
        for widget in file.get_page_annotations(page).unwrap_or_default() {
            let entry = |key: &[u8]| {
                let parent = file.get_dict_in_dict(widget, b"Parent");
                let value = widget.get_deref(key, file).or_else(|_| parent?.get_deref(key, file));
                match value.ok()? {
                    Object::Name(name) => Some(String::from_utf8_lossy(name).into_owned()),
                    string => lopdf::decode_text_string(string).ok(),
                }
            };
            if let (Some(name), Some(value)) = (entry(b"T"), entry(b"V"))
                && !value.trim().is_empty()
                && self.page.text.len() <= INPUT_LIMIT
            {
                self.page.text.push_str(&format!("\n{name}: {value}"));
            }
        }
    }
}
