//! Tells what kind of document some bytes are. The content decides, since names are often wrong.

use std::path::Path;

use super::error::DocumentError;

const ZIP: &[u8] = b"PK\x03\x04";
/// The container of Office 97 to 2003, and of later files that have a password.
const COMPOUND_FILE: &[u8] = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1";

/// A kind of document. fa reads the first two, and knows the others so as to say what to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Pdf,
    /// Office Open XML: .docx, .xlsx, .pptx, and their macro and template forms.
    Office,
    OpenDocument,
    /// .doc, .xls or .ppt.
    OldOffice,
    /// Office Open XML inside an encrypted container.
    EncryptedOffice,
}

impl Format {
    /// `None` for anything else, such as text, a picture or an ordinary zip archive.
    pub fn of(bytes: &[u8]) -> Option<Self> {
        let has = |name: &[u8]| bytes.windows(name.len()).any(|window| window == name);
        if bytes.starts_with(b"%PDF-") {
            return Some(Self::Pdf);
        }
        if bytes.starts_with(ZIP) {
            // An archive holds its members' names as they are, and this member is never packed.
            if bytes.get(30..)?.starts_with(b"mimetypeapplication/vnd.oasis.opendocument") {
                return Some(Self::OpenDocument);
            }
            return has(b"_rels/.rels").then_some(Self::Office);
        }
        if bytes.starts_with(COMPOUND_FILE) {
            let has_stream = |name: &str| {
                has(&name.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>())
            };
            if has_stream("EncryptedPackage") {
                return Some(Self::EncryptedOffice);
            }
            let streams = ["WordDocument", "Workbook", "PowerPoint Document"];
            return streams.into_iter().any(has_stream).then_some(Self::OldOffice);
        }
        None
    }

    /// The same, but an archive that is named as an Office file is taken for a damaged one.
    pub fn of_file(path: &Path, bytes: &[u8]) -> Option<Self> {
        let extension = path.extension().unwrap_or_default().to_ascii_lowercase();
        let is_named = ["docx", "xlsx", "pptx"].iter().any(|name| extension == *name);
        match Self::of(bytes) {
            None if is_named && bytes.starts_with(ZIP) => Some(Self::Office),
            found => found,
        }
    }

    /// Whether a file that begins with these bytes may be an office program's.
    pub fn is_container(head: &[u8]) -> bool {
        head.starts_with(ZIP) || head.starts_with(COMPOUND_FILE)
    }

    /// The error for a format that fa knows and does not read.
    pub(super) fn refusal(self) -> Option<DocumentError> {
        let instead = ".docx, .xlsx or .pptx";
        match self {
            Self::Pdf | Self::Office => None,
            Self::OpenDocument => {
                Some(DocumentError::Unsupported { found: "an OpenDocument file", instead })
            }
            Self::OldOffice => {
                Some(DocumentError::Unsupported { found: "an Office 97-2003 file", instead })
            }
            Self::EncryptedOffice => Some(DocumentError::Encrypted),
        }
    }
}
