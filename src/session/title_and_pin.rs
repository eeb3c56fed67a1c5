//! A session's title, and the pin that keeps it from being pruned.
//!
//! Each is a file beside the journal.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::Session;
use crate::environment::paths;
use crate::os;
use crate::text::excerpt;

const TITLE_FILE: &str = "title";
const PIN_FILE: &str = "pinned";
const MAX_TITLE: usize = 100;

/// The title that a person gave the session whose journal this is.
pub(super) fn title_beside(journal: &Path) -> Option<String> {
    let title = std::fs::read_to_string(journal.with_file_name(TITLE_FILE)).ok()?;
    Some(excerpt(&title, MAX_TITLE))
}

pub(super) fn is_pinned_beside(journal: &Path) -> bool {
    journal.with_file_name(PIN_FILE).exists()
}

impl Session {
    pub fn title(&self) -> Option<String> {
        title_beside(&self.beside_journal(TITLE_FILE)?)
    }

    pub fn set_title(&self, title: &str) -> io::Result<()> {
        write(&file_of(self, TITLE_FILE)?, &self.secrets().mask(title))
    }

    pub fn set_pinned(&self, is_pinned: bool) -> io::Result<()> {
        let file = file_of(self, PIN_FILE)?;
        if is_pinned {
            write(&file, "")
        } else if file.exists() {
            std::fs::remove_file(file)
        } else {
            Ok(())
        }
    }
}

fn file_of(session: &Session, name: &str) -> io::Result<PathBuf> {
    session.beside_journal(name).ok_or_else(|| io::Error::other("this session is not saved"))
}

/// A session that has no run yet has no folder either.
fn write(file: &Path, text: &str) -> io::Result<()> {
    if let Some(folder) = file.parent().filter(|folder| !folder.exists()) {
        paths::create_ignored_folder(folder.parent().unwrap_or(folder))?;
        os::files::create_private_folder(folder)?;
    }
    let mut file = os::files::private().write(true).create(true).truncate(true).open(file)?;
    file.write_all(text.as_bytes())
}
