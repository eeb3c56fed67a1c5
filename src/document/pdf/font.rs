//! Uses a PDF's font to decode a string's bytes into text, and to measure its glyphs.

use lopdf::{Dictionary, Document, Encoding, Object};

/// For a font that gives no widths, as the 14 standard ones need not. In ems.
const USUAL_WIDTH: f32 = 0.5;

/// TeX's fonts have these at the codes from 11 on, and say so only inside the font's program.
const TEX_LIGATURES: [&str; 5] = ["ff", "fi", "fl", "ffi", "ffl"];

pub struct Font<'a> {
    /// `None` if its codes cannot be turned into letters.
    encoding: Option<Encoding<'a>>,
    may_be_from_tex: bool,
    bytes_per_code: usize,
    /// Sorted by their first codes.
    widths: Vec<Widths>,
    default_width: f32,
}

/// How far one code of a string moves the pen.
pub struct Glyph {
    /// In ems.
    pub width: f32,
    /// Word spacing applies to it.
    pub is_space: bool,
}

/// The width of the codes from `first` to `last`, in ems.
struct Widths {
    first: u32,
    last: u32,
    width: f32,
}

impl<'a> Font<'a> {
    pub fn new(font: &'a Dictionary, file: &'a Document) -> Self {
        let encoding = font.get_font_encoding(file).ok();
        let descendant = array(font, b"DescendantFonts", file).first();
        let Some(descendant) = descendant.and_then(|it| resolve(it, file).as_dict().ok()) else {
            let widths = simple_widths(font, file);
            let may_be_from_tex = !font.has(b"Encoding") && !font.has(b"ToUnicode");
            return Self {
                encoding,
                may_be_from_tex,
                bytes_per_code: 1,
                widths,
                default_width: USUAL_WIDTH,
            };
        };
        // Its codes are only numbers of glyphs, which a one-byte encoding would turn into nonsense.
        let encoding =
            encoding.filter(|encoding| !matches!(encoding, Encoding::OneByteEncoding(_)));
        let default_width = descendant.get(b"DW").and_then(Object::as_float).unwrap_or(1000.0);
        let mut widths = composite_widths(descendant, file);
        widths.sort_by_key(|widths| widths.first);
        Self {
            encoding,
            may_be_from_tex: false,
            bytes_per_code: 2,
            widths,
            default_width: default_width / 1000.0,
        }
    }

    /// `None` if the font's encoding is unknown, or the string does not fit it.
    pub fn decode(&self, string: &[u8]) -> Option<String> {
        let encoding = self.encoding.as_ref()?;
        if !self.may_be_from_tex {
            return encoding.bytes_to_string(string).ok();
        }
        let mut text = String::new();
        for code in string {
            match TEX_LIGATURES.get(usize::from(code.wrapping_sub(11))) {
                Some(letters) => text.push_str(letters),
                None => encoding.write_to_string(&[*code], &mut text).ok()?,
            }
        }
        Some(text)
    }

    pub fn glyphs(&self, string: &[u8]) -> impl Iterator<Item = Glyph> {
        string.chunks(self.bytes_per_code).map(|bytes| {
            let code = bytes.iter().fold(0, |code, byte| (code << 8) | u32::from(*byte));
            let up_to_code = &self.widths[..self.widths.partition_point(|it| it.first <= code)];
            let width = match up_to_code.last() {
                Some(widths) if code <= widths.last => widths.width,
                _ => self.default_width,
            };
            Glyph { width, is_space: bytes == b" " }
        })
    }
}

/// The object that a reference points to. Any other object is itself.
pub fn resolve<'a>(object: &'a Object, file: &'a Document) -> &'a Object {
    file.dereference(object).map_or(object, |(_, target)| target)
}

/// The array under `key`. Empty if there is none.
pub fn array<'a>(dictionary: &'a Dictionary, key: &[u8], file: &'a Document) -> &'a [Object] {
    match dictionary.get_deref(key, file) {
        Ok(Object::Array(items)) => items,
        _ => &[],
    }
}

fn number(object: &Object, file: &Document) -> f32 {
    resolve(object, file).as_float().unwrap_or_default()
}

/// Consecutive codes, each with its own width in `unit`s.
fn listed(first: u32, widths: &[Object], unit: f32, file: &Document) -> Vec<Widths> {
    let with_code =
        |(code, width)| Widths { first: code, last: code, width: number(width, file) * unit };
    (first..=u16::MAX.into()).zip(widths).map(with_code).collect()
}

fn simple_widths(font: &Dictionary, file: &Document) -> Vec<Widths> {
    let first = font.get(b"FirstChar").map_or(0.0, |first| number(first, file));
    // Only a Type 3 font has a unit of its own.
    let unit = array(font, b"FontMatrix", file).first().map_or(0.001, |unit| number(unit, file));
    listed(first as u32, array(font, b"Widths", file), unit, file)
}

/// `W` mixes two forms: `first [width …]` and `first last width`.
fn composite_widths(font: &Dictionary, file: &Document) -> Vec<Widths> {
    let mut widths = Vec::new();
    let mut items = array(font, b"W", file).iter();
    while let (Some(first), Some(second)) = (items.next(), items.next())
        && widths.len() <= u16::MAX.into()
    {
        let first = number(first, file) as u32;
        if let Object::Array(list) = resolve(second, file) {
            widths.extend(listed(first, list, 0.001, file));
        } else if let Some(width) = items.next() {
            let last = number(second, file) as u32;
            widths.push(Widths { first, last, width: number(width, file) / 1000.0 });
        }
    }
    widths
}
