//! Reads a journal while another process writes it, taking in only what is new.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Seek, SeekFrom};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use super::journal::Contents;
use super::{Digest, SessionError, SessionState};
use crate::os;

/// A reader that never locks or changes its journal.
#[derive(Default)]
pub struct Follower {
    path: PathBuf,
    contents: Contents,
    inode: u64,
    /// The header, whose start time tells this session from a later one at the same path.
    first_line: Vec<u8>,
    /// The end of the last whole line that was read.
    offset: u64,
    lines: usize,
}

impl Follower {
    pub fn new(path: PathBuf) -> Self {
        Self { path, ..Self::default() }
    }

    /// Reads the lines that were added. One that is still being written is left for the next call.
    pub fn catch_up(&mut self) -> Result<(), SessionError> {
        let path = self.path.clone();
        let failed = |source: io::Error| SessionError::io("read", &path, source);
        let mut file = File::open(&path).map_err(failed)?;
        let metadata = file.metadata().map_err(failed)?;
        // A session that is deleted and begun again under its name often gets the same inode.
        let mut start = vec![0; self.first_line.len()];
        let begins_alike =
            os::files::read_at(&file, &mut start, 0).is_ok() && start == self.first_line;
        let is_another_file =
            !begins_alike || metadata.ino() != self.inode || metadata.len() < self.offset;
        if is_another_file {
            *self = Self { inode: metadata.ino(), ..Self::new(path.clone()) };
        }
        file.seek(SeekFrom::Start(self.offset)).map_err(failed)?;
        let mut reader = BufReader::with_capacity(256 * 1024, file);
        let mut line = Vec::new();
        loop {
            line.clear();
            reader.read_until(b'\n', &mut line).map_err(failed)?;
            if !line.ends_with(b"\n") {
                return Ok(());
            }
            self.contents.add_line(self.lines, &line, &path)?;
            if self.lines == 0 {
                self.first_line = line.clone();
            }
            self.offset += line.len() as u64;
            self.lines += 1;
        }
    }

    pub fn state(&self) -> &SessionState {
        &self.contents.state
    }

    /// Changes whenever the state does.
    pub fn version(&self) -> String {
        format!("{}-{}-{}", Digest::of(&self.first_line), self.inode, self.offset)
    }

    pub fn damage_warning(&self) -> Option<String> {
        self.contents.damage_warning(&self.path)
    }
}
