//! An Office file as an OOXML *package*: a zip archive of XML files, its *parts*, which point to
//! each other through *relationships*.
//!
//! Nothing is unpacked to disk, and only the parts that hold text are unpacked at all. The
//! archive's directory gives each part's size, so a zip bomb is refused before it is read. A part
//! that turns out longer than it claimed is an error.

use std::cell::Cell;
use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::rc::Rc;

use flate2::CrcReader;
use flate2::read::DeflateDecoder;
use rawzip::{
    CompressionMethod, FileReader, RangeReader, ReaderAt, ZipArchive, ZipArchiveEntryWayfinder,
    ZipLocator,
};

use super::error::{DocumentError, Result};
use super::xml::{Element, XmlReader};
use crate::encoding::{self, INPUT_LIMIT, MIB};

/// The most XML that is unpacked for a document that is converted whole.
const DOCUMENT_LIMIT: u64 = 256 * MIB as u64;
/// The same for a workbook that is read one row at a time.
const STREAM_LIMIT: u64 = 2048 * MIB as u64;
/// Sheets of very repetitive rows reach 200, and the format allows about 1,000.
const MAX_COMPRESSION_RATIO: u64 = 500;
const MAX_PARTS: usize = 100_000;

/// An open Office file.
pub struct Package {
    archive: ZipArchive<Source>,
    /// By their names in lower case, since those ignore case.
    parts: HashMap<String, ZipEntry>,
    /// The most bytes that may be unpacked, over all parts.
    limit: u64,
    unpacked: Cell<u64>,
}

/// The Office program that a package is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Program {
    Word,
    Excel,
    PowerPoint,
}

/// A part's entry in the archive's directory.
struct ZipEntry {
    wayfinder: ZipArchiveEntryWayfinder,
    method: CompressionMethod,
    checksum: u32,
}

/// What one part points to.
#[derive(Default)]
pub struct Relationships(Vec<Relationship>);

struct Relationship {
    id: String,
    /// The last word of its type, such as `styles`.
    kind: String,
    /// A part's name, or a URL.
    target: String,
}

impl Package {
    /// For a document that is converted whole.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        Self::new(Source::Bytes(bytes.into()), bytes.len() as u64, DOCUMENT_LIMIT)
    }

    /// For a workbook that is read one row at a time, and so may be much larger.
    pub fn from_file(file: File) -> Result<Self> {
        let length = file.metadata()?.len();
        Self::new(Source::File(Rc::new(file.into())), length, STREAM_LIMIT)
    }

    fn new(source: Source, length: u64, limit: u64) -> Result<Self> {
        let mut buffer = vec![0; rawzip::RECOMMENDED_BUFFER_SIZE];
        let archive = ZipLocator::new()
            .locate_in_reader(source, &mut buffer, length)
            .map_err(|_| DocumentError::damaged("it is cut short"))?;
        let mut parts = HashMap::new();
        let mut entries = archive.entries(&mut buffer);
        while let Some(entry) = entries.next_entry()? {
            if parts.len() == MAX_PARTS {
                return Err(DocumentError::TooLarge("the number of its parts"));
            }
            let name = String::from_utf8_lossy(entry.file_path().as_bytes()).replace('\\', "/");
            let part = ZipEntry {
                wayfinder: entry.wayfinder(),
                method: entry.compression_method(),
                checksum: entry.crc32(),
            };
            parts.insert(name.trim_start_matches('/').to_lowercase(), part);
        }
        Ok(Self { archive, parts, limit, unpacked: Cell::new(0) })
    }

    /// The program that the package is for, and the name of its root part, such as
    /// `word/document.xml`.
    pub fn main_part(&self) -> Result<(Program, String)> {
        let unknown = DocumentError::Unsupported {
            found: "not from Word, Excel or PowerPoint, but an archive",
            instead: ".docx, .xlsx, .pptx or PDF",
        };
        let relationships = self.relationships("")?;
        let Some(name) = relationships.of_kind("officeDocument").next() else {
            return Err(unknown);
        };
        if name.ends_with(".bin") {
            return Err(DocumentError::Unsupported {
                found: "a binary workbook",
                instead: ".xlsx",
            });
        }
        let root = self.open(name)?.next_tag()?.unwrap_or_default();
        let program = match root.name.as_str() {
            "document" => Program::Word,
            "workbook" => Program::Excel,
            "presentation" => Program::PowerPoint,
            _ => return Err(unknown),
        };
        Ok((program, name.into()))
    }

    /// Begins to read a part.
    pub fn open(&self, name: &str) -> Result<XmlReader> {
        let Some(part) = self.parts.get(&name.to_lowercase()) else {
            return Err(DocumentError::damaged(format!("its part {name} is missing")));
        };
        let size = part.wayfinder.uncompressed_size_hint();
        self.unpacked.set(self.unpacked.get().saturating_add(size));
        if self.unpacked.get() > self.limit {
            return Err(DocumentError::UnpacksTooLarge(self.limit));
        }
        let (start, end) = self.archive.get_entry(part.wayfinder)?.compressed_data_range();
        if size > INPUT_LIMIT as u64 && size / MAX_COMPRESSION_RATIO > end.saturating_sub(start) {
            return Err(DocumentError::CompressionRatioTooHigh(MAX_COMPRESSION_RATIO));
        }
        let packed = RangeReader::new(self.archive.get_ref().clone(), start..end);
        let unpacked: Box<dyn Read> = match part.method {
            CompressionMethod::STORE => Box::new(packed),
            CompressionMethod::DEFLATE => Box::new(DeflateDecoder::new(packed)),
            _ => return Err(DocumentError::damaged("it is packed in a way that Office does not")),
        };
        let source = CrcReader::new(unpacked);
        let verified = Verified { source, remaining: size, checksum: part.checksum };
        Ok(XmlReader::new(as_utf8(verified).map_err(DocumentError::damaged)?))
    }

    /// Reads a part whole.
    pub fn read(&self, name: &str) -> Result<Element> {
        let mut reader = self.open(name)?;
        let root = reader.next_tag()?.unwrap_or_default();
        reader.with_content(root)
    }

    /// Reads the first part of this kind. An element with nothing in it stands for a missing one.
    pub fn read_related(&self, relationships: &Relationships, kind: &str) -> Result<Element> {
        match relationships.of_kind(kind).find(|name| self.has(name)) {
            Some(name) => self.read(name),
            None => Ok(Element::default()),
        }
    }

    pub fn has(&self, name: &str) -> bool {
        self.parts.contains_key(&name.to_lowercase())
    }

    /// The relationships of a part, or with no name those of the package.
    pub fn relationships(&self, part: &str) -> Result<Relationships> {
        let (folder, file) = part.rsplit_once('/').unwrap_or(("", part));
        let name = resolve(folder, &format!("_rels/{file}.rels"));
        if !self.has(&name) {
            return Ok(Relationships::default());
        }
        let mut all = Vec::new();
        for element in self.read(&name)?.children {
            let attribute = |name| element.attribute(name).unwrap_or_default();
            let target = match attribute("TargetMode") {
                "External" => attribute("Target").into(),
                _ => resolve(folder, attribute("Target")),
            };
            let kind = attribute("Type").rsplit('/').next().unwrap_or_default().into();
            all.push(Relationship { id: attribute("Id").into(), kind, target });
        }
        all.sort_by(|a, b| a.id.cmp(&b.id));
        Ok(Relationships(all))
    }
}

impl Relationships {
    /// The part or the URL that the relationship with this id points to.
    pub fn target(&self, id: &str) -> Option<&str> {
        let position = self.0.binary_search_by(|relationship| relationship.id.as_str().cmp(id));
        Some(&self.0[position.ok()?].target)
    }

    /// What the element's `r:id` points to.
    pub fn target_of(&self, element: &Element) -> Option<&str> {
        self.target(element.relationship_id()?)
    }

    /// The targets of the relationships whose type ends in `kind`, such as `styles`.
    pub fn of_kind<'a>(&'a self, kind: &'a str) -> impl Iterator<Item = &'a str> {
        let matching = self.0.iter().filter(move |relationship| relationship.kind == kind);
        matching.map(|relationship| relationship.target.as_str())
    }
}

/// The name of the part that `target` means, from a part in `folder`.
fn resolve(folder: &str, target: &str) -> String {
    let base = if target.starts_with('/') { "" } else { folder };
    let mut segments = Vec::new();
    for segment in base.split('/').chain(target.split(['/', '\\'])) {
        match segment {
            "" | "." => {}
            ".." => _ = segments.pop(),
            name => segments.push(name),
        }
    }
    segments.join("/")
}

/// A part may also be UTF-16, which some exporters write.
fn as_utf8(part: Verified) -> io::Result<Box<dyn Read>> {
    let mut part = BufReader::new(part);
    if !matches!(part.fill_buf()?, [0xff, 0xfe, ..] | [0xfe, 0xff, ..]) {
        return Ok(Box::new(part));
    }
    let bytes = encoding::read_bytes(part, INPUT_LIMIT)?;
    Ok(Box::new(Cursor::new(encoding::decode(&bytes))))
}

#[derive(Clone)]
enum Source {
    Bytes(Rc<[u8]>),
    File(Rc<FileReader>),
}

impl ReaderAt for Source {
    fn read_at(&self, into: &mut [u8], offset: u64) -> io::Result<usize> {
        match self {
            Self::Bytes(bytes) => bytes[..].read_at(into, offset),
            Self::File(file) => FileReader::read_at(file, into, offset),
        }
    }
}

/// A part's bytes, held to the size and the checksum that the directory gives.
struct Verified {
    source: CrcReader<Box<dyn Read>>,
    remaining: u64,
    checksum: u32,
}

impl Read for Verified {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let length = self.source.read(into)?;
        let Some(remaining) = self.remaining.checked_sub(length as u64) else {
            return Err(io::Error::other("a part is longer than it claims"));
        };
        self.remaining = remaining;
        if remaining == 0 && self.source.crc().sum() != self.checksum {
            return Err(io::Error::other("a part's checksum is wrong"));
        }
        Ok(length)
    }
}
