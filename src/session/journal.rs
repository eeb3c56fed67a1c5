//! The journal's file: append-only, readable by its owner alone, locked by its one writer.

use std::fs::{File, OpenOptions, TryLockError};
use std::io::{self, BufRead, BufReader, Seek, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::Value;

use super::record::{FORMAT, Record};
use super::{SessionError, SessionState};
use crate::environment::{paths, short_path};
use crate::os;

pub const JOURNAL_FILE: &str = "journal.jsonl";

/// The writer of a journal.
#[derive(Debug)]
pub struct Journal {
    pub path: PathBuf,
    /// A new journal gets its file with its first write, so an idle prompt leaves nothing behind.
    file: Option<Arc<File>>,
    /// What is still to be written. After a failure it waits here for the disk to recover.
    pending: Vec<u8>,
}

impl Journal {
    pub fn new(path: PathBuf) -> Self {
        Self { path, file: None, pending: Vec::new() }
    }

    /// Locks an existing journal for writing. It is not changed until something is appended.
    pub fn lock(path: &Path, id: &str) -> Result<Self, SessionError> {
        let failed = |source| SessionError::io("open", path, source);
        let file = OpenOptions::new().read(true).append(true).open(path).map_err(failed)?;
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => return Err(SessionError::InUse(id.into())),
            // Some network file systems have no locks.
            Ok(()) | Err(TryLockError::Error(_)) => {}
        }
        let mut last = [b'\n'];
        if let Some(end) = file.metadata().map_err(failed)?.len().checked_sub(1) {
            os::files::read_at(&file, &mut last, end).map_err(failed)?;
        }
        // A crash may have cut the last line short, and the next record must not be joined to it.
        let pending = if last == [b'\n'] { Vec::new() } else { vec![b'\n'] };
        Ok(Self { path: path.into(), file: Some(Arc::new(file)), pending })
    }

    /// Adds a line to those that the next flush writes.
    pub fn queue(&mut self, line: &[u8]) {
        self.pending.extend_from_slice(line);
        self.pending.push(b'\n');
    }

    pub fn has_queued_lines(&self) -> bool {
        !self.pending.is_empty()
    }

    pub fn flush(&mut self) -> io::Result<()> {
        let file = match &self.file {
            Some(file) => file,
            None => self.file.insert(Arc::new(create(&self.path)?)),
        };
        while !self.pending.is_empty() {
            match file.as_ref().write(&self.pending) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(written) => {
                    self.pending.drain(..written);
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        self.pending.shrink_to(64 * 1024);
        Ok(())
    }

    /// Whether the open file has lost its name, as it does to `git clean`.
    pub fn is_deleted(&self) -> bool {
        let Some(file) = &self.file else { return false };
        file.metadata().is_ok_and(|metadata| metadata.nlink() == 0)
    }

    /// Copies the deleted file, which can still be read, back to its path.
    pub fn restore_deleted(&mut self) -> io::Result<()> {
        let Some(mut deleted) = self.file.as_deref() else { return Ok(()) };
        let folder = create_folder(&self.path)?;
        // A copy that fails halfway must not be taken for the journal.
        let mut copy = tempfile::Builder::new().append(true).tempfile_in(folder)?;
        deleted.rewind()?;
        io::copy(&mut deleted, copy.as_file_mut())?;
        copy.as_file().sync_data()?;
        lock_if_possible(copy.as_file());
        self.file = Some(Arc::new(copy.persist(&self.path)?));
        Ok(())
    }

    pub fn file(&self) -> Option<Arc<File>> {
        self.file.clone()
    }
}

fn create(path: &Path) -> io::Result<File> {
    create_folder(path)?;
    let file = os::files::private().read(true).append(true).create_new(true).open(path)?;
    lock_if_possible(&file);
    Ok(file)
}

fn create_folder(journal: &Path) -> io::Result<&Path> {
    let folder = journal.parent().unwrap_or(journal);
    let sessions = folder.parent().unwrap_or(folder);
    paths::create_ignored_folder(sessions)?;
    os::files::create_private_folder(folder)?;
    Ok(folder)
}

/// Nobody else has the new file yet, so this fails only where the file system has no locks.
fn lock_if_possible(file: &File) {
    file.try_lock().ok();
}

/// Whether the session's last run succeeded or was undone. It reads only the end of the file where that tells.
pub fn is_finished(path: &Path) -> io::Result<bool> {
    const TAIL: u64 = 16 * 1024;
    let file = File::open(path)?;
    let length = file.metadata()?.len();
    let mut tail = vec![0; length.min(TAIL) as usize];
    os::files::read_at(&file, &mut tail, length.saturating_sub(TAIL))?;
    for line in tail.rsplit(|byte| *byte == b'\n') {
        match serde_json::from_slice(line) {
            Ok(Record::RunEnd { end, .. }) => {
                return Ok(end.is_ok() || end.status == super::record::UNDONE);
            }
            Ok(Record::Run(_) | Record::Step(_) | Record::Model(_) | Record::ToolStart(_)) => {
                return Ok(false);
            }
            _ => {}
        }
    }
    let state = read(path).map_err(io::Error::other)?.state;
    Ok(state.last_run().is_none_or(|run| run.is_ok() || run.is_undone()))
}

/// What could be read from a journal.
#[derive(Default)]
pub struct Contents {
    pub state: SessionState,
    /// The lines that were skipped, counted from 1.
    damaged_lines: Vec<usize>,
}

impl Contents {
    /// Takes in the line at `index`, counted from 0. `path` is only for error messages.
    pub fn add_line(&mut self, index: usize, line: &[u8], path: &Path) -> Result<(), SessionError> {
        let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line).trim_ascii();
        if line.is_empty() {
            return Ok(());
        }
        if index == 0
            && let Some(format) = format_number(line)
            && format > FORMAT
        {
            return Err(SessionError::Newer { path: short_path(path).into(), format });
        }
        let is_applied = match serde_json::from_slice(line) {
            Ok(record) => self.state.apply(record).is_some(),
            Err(_) => false,
        };
        if !is_applied {
            self.damaged_lines.push(index + 1);
        }
        Ok(())
    }

    pub fn damage_warning(&self, path: &Path) -> Option<String> {
        const MOST_LISTED: usize = 5;
        let noun = match self.damaged_lines.len() {
            0 => return None,
            1 => "line",
            _ => "lines",
        };
        let mut listed: Vec<_> =
            self.damaged_lines.iter().take(MOST_LISTED).map(usize::to_string).collect();
        if self.damaged_lines.len() > MOST_LISTED {
            listed.push("…".into());
        }
        let path = short_path(path).display();
        Some(format!("{path}: skipped the damaged {noun} {}", listed.join(", ")))
    }
}

/// Reads every whole record. Only a newer format or an I/O error makes it fail.
pub fn read(path: &Path) -> Result<Contents, SessionError> {
    let file = File::open(path).map_err(|source| SessionError::io("read", path, source))?;
    parse(BufReader::with_capacity(256 * 1024, file), path)
}

/// `path` is only for error messages.
pub fn parse(reader: impl BufRead, path: &Path) -> Result<Contents, SessionError> {
    let mut contents = Contents::default();
    for (index, line) in reader.split(b'\n').enumerate() {
        let line = line.map_err(|source| SessionError::io("read", path, source))?;
        contents.add_line(index, &line, path)?;
    }
    Ok(contents)
}

/// This is the only field that a later format is sure to keep in its first record.
fn format_number(first_line: &[u8]) -> Option<u64> {
    let header: Value = serde_json::from_slice(first_line).ok()?;
    header["format"].as_u64()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::Index;

    use super::*;
    use crate::session::trace::run_span;

    const SAMPLE: &str = include_str!("../../tests/fixtures/format-1/journal.jsonl");

    /// All that is derived from a journal, and its damaged lines.
    fn derived(bytes: &[u8]) -> Result<(String, Vec<usize>), SessionError> {
        let Contents { state, damaged_lines } = parse(bytes, Path::new("journal.jsonl"))?;
        let mut histories: Vec<_> = state.histories().into_iter().collect();
        histories.sort_by(|a, b| a.0.cmp(&b.0));
        let spans: Vec<_> = state.standing_runs().map(|run| run_span(&state, run)).collect();
        Ok((format!("{histories:?} {spans:?} {:?}", state.spend()), damaged_lines))
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]
        #[test]
        fn a_journal_that_is_cut_anywhere_keeps_every_whole_record(cut: Index) {
            let torn = &SAMPLE.as_bytes()[..cut.index(SAMPLE.len())];
            let line_ends = SAMPLE.match_indices('\n').map(|(at, _)| at);
            let whole = line_ends.take_while(|end| *end <= torn.len()).last().unwrap_or(0);
            let (found, damaged) = derived(torn).unwrap();
            prop_assert_eq!(found, derived(&torn[..whole]).unwrap().0);
            prop_assert_eq!(damaged.len(), usize::from(!torn[whole..].trim_ascii().is_empty()));
        }

        #[test]
        fn a_line_of_noise_costs_only_itself(at: Index, mut noise: Vec<u8>) {
            noise.retain(|byte| *byte != b'\n');
            noise.push(0);
            let mut lines: Vec<_> = SAMPLE.lines().map(str::as_bytes).collect();
            let at = at.index(lines.len());
            lines.insert(at, &noise);
            let clean = derived(SAMPLE.as_bytes()).unwrap().0;
            prop_assert_eq!(derived(&lines.join(&b'\n')).unwrap(), (clean, vec![at + 1]));
        }

        #[test]
        fn only_a_newer_format_keeps_a_journal_from_opening(harm: [(Index, Index); 4], swap: [Index; 2]) {
            let mut records: Vec<Value> = SAMPLE.lines().map(|line| line.parse().unwrap()).collect();
            let [first, second] = swap.map(|at| at.index(records.len()));
            records.swap(first, second);
            let mut records = Value::from(records);
            for (location, value) in &harm {
                crate::damage(&mut records, location, value);
            }
            let lines: Vec<_> = records.as_array().unwrap().iter().map(Value::to_string).collect();
            let opened = derived(lines.join("\n").as_bytes());
            prop_assert!(matches!(opened, Ok(_) | Err(SessionError::Newer { .. })), "{opened:?}");
        }
    }
}
