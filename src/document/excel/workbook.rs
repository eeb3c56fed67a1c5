//! A workbook's list of sheets, and what they share.

use std::fs::File;
use std::io::Seek;

use ssfmt::DateSystem;

use super::number_formats::NumberFormats;
use super::shared_strings::SharedStrings;
use crate::document::error::{DocumentError, Result};
use crate::document::format::Format;
use crate::document::package::{Package, Program};
use crate::encoding::{INPUT_LIMIT, read_bytes};

/// An open workbook. A [`SheetReader`](super::SheetReader) reads the rows of one of its sheets.
pub struct Workbook {
    /// In the order of their tabs.
    pub sheets: Vec<Sheet>,
    pub(super) package: Package,
    pub(super) strings: SharedStrings,
    pub(super) formats: NumberFormats,
    /// It was written by a library, which leaves the formulas for Excel to work out.
    pub(super) awaits_calculation: bool,
}

#[derive(Clone)]
pub struct Sheet {
    pub name: String,
    pub is_hidden: bool,
    /// The name of its part in the package.
    pub(super) part: String,
}

impl Workbook {
    /// Opens a workbook of any size, whose rows are then read from the file.
    pub fn open(mut file: File) -> Result<Self> {
        let opened = Package::from_file(file.try_clone()?).and_then(|package| {
            let main_part = package.main_part()?;
            Ok((package, main_part))
        });
        match opened {
            Ok((package, (Program::Excel, main_part))) => Self::new(package, &main_part),
            Ok(_) => Err(DocumentError::Unsupported {
                found: "a Word or PowerPoint file, as rows",
                instead: "a workbook or CSV",
            }),
            Err(error) => {
                file.rewind()?;
                let bytes = read_bytes(file, INPUT_LIMIT).unwrap_or_default();
                Err(Format::of(&bytes).and_then(Format::refusal).unwrap_or(error))
            }
        }
    }

    pub(super) fn new(package: Package, main_part: &str) -> Result<Self> {
        let root = package.read(main_part)?;
        let relationships = package.relationships(main_part)?;
        let mut sheets = Vec::new();
        for sheet in root.child("sheets").map(|it| &it.children[..]).unwrap_or_default() {
            // An old macro module is listed as a sheet, and has no part.
            let Some(part) = relationships.target_of(sheet) else { continue };
            sheets.push(Sheet {
                name: sheet.attribute("name").unwrap_or_default().into(),
                is_hidden: matches!(sheet.attribute("state"), Some("hidden" | "veryHidden")),
                part: part.into(),
            });
        }
        let has_setting = |element, name| root.child(element).is_some_and(|it| it.is_true(name));
        let styles = package.read_related(&relationships, "styles")?;
        let strings_part = match relationships.of_kind("sharedStrings").find(|it| package.has(it)) {
            Some(name) => Some(package.open(name)?),
            None => None,
        };
        let date_system = if has_setting("workbookPr", "date1904") {
            DateSystem::Date1904
        } else {
            DateSystem::Date1900
        };
        Ok(Self {
            sheets,
            strings: SharedStrings::read(strings_part)?,
            formats: NumberFormats::new(&styles, date_system),
            awaits_calculation: has_setting("calcPr", "fullCalcOnLoad"),
            package,
        })
    }
}
