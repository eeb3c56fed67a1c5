//! An open session, which a run's steps share.
//!
//! Each record that is appended goes both to the journal, with credentials masked, and to the
//! [`SessionState`] in memory. A failed write is a warning and is tried again with the next one.

use std::convert::Infallible;
use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::journal::{self, Contents, Journal};
use super::record::{self, FORMAT, Header, HistoryChange, Record};
use super::remote::{Outbox, RemoteJournal};
use super::undo_log::{self, UndoLog};
use super::{
    Change, Digest, Entry, History, MASK, Secrets, SessionError, SessionState, StepKey, seen,
};
use crate::environment::short_path;
use crate::{Locked, os};

/// An open session. Unless it was opened only to be read, it holds the lock on its journal.
#[derive(Debug)]
pub struct Session {
    pub id: String,
    /// Which version of each file the models have read.
    pub seen_files: seen::FileAccessLog,
    undo_log: undo_log::UndoState,
    inner: Mutex<Inner>,
}

#[derive(Debug, Default)]
struct Inner {
    state: SessionState,
    /// `None` keeps the session in memory only.
    journal: Option<Journal>,
    /// Takes the place of `journal` for a session that is kept on a server.
    remote: Option<RemoteJournal>,
    secrets: Secrets,
    warnings: Vec<String>,
    /// Why the last write failed, if it did.
    write_error: Option<String>,
    /// A message that was read from disk has a mask in place of a credential.
    has_masked_messages: bool,
}

/// The same shape as fast-agent's ids, so that the two sort together.
pub(super) fn new_id() -> String {
    let suffix: String = std::iter::repeat_with(fastrand::alphanumeric).take(6).collect();
    format!("{}-{suffix}", os::clock::now().strftime("%y%m%d%H%M"))
}

impl Session {
    fn new(id: String, inner: Inner) -> Self {
        Self {
            id,
            seen_files: seen::FileAccessLog::default(),
            undo_log: undo_log::UndoState::default(),
            inner: Mutex::new(inner),
        }
    }

    /// A session that is never written.
    pub fn in_memory() -> Self {
        Self::start(new_id(), None, None)
    }

    /// Begins a session. `from` is the id of the one that it is forked or imported from.
    pub(super) fn start(id: String, journal: Option<Journal>, from: Option<String>) -> Self {
        let mut inner = Inner { journal, ..Inner::default() };
        inner.queue_header(from);
        Self::new(id, inner)
    }

    /// Reads the journal at `path`. Without a locked `journal`, nothing is written back.
    pub(super) fn load(
        id: String,
        path: &Path,
        journal: Option<Journal>,
    ) -> Result<Self, SessionError> {
        let inner = Inner { journal, ..Inner::default() };
        Ok(Self::of_contents(id, journal::read(path)?, path, inner))
    }

    /// Goes on from the journal `earlier`, which may be empty. The caller stores what is added.
    pub fn remote(earlier: &[u8]) -> Result<(Self, Outbox), SessionError> {
        let label = Path::new("the journal on the server");
        let (remote, outbox) = RemoteJournal::after(earlier);
        let inner = Inner { remote: Some(remote), ..Inner::default() };
        let session = Self::of_contents(new_id(), journal::parse(earlier, label)?, label, inner);
        if earlier.is_empty() {
            session.inner.locked().queue_header(None);
        }
        Ok((session, outbox))
    }

    /// `inner` says where it is written, and `path` is only for warnings.
    fn of_contents(id: String, contents: Contents, path: &Path, inner: Inner) -> Self {
        let mut warnings = Vec::from_iter(contents.damage_warning(path));
        let state = contents.state;
        let has_masked_messages = state.has_masked_messages();
        // A session that is only read hands its text to no step.
        if has_masked_messages && inner.is_written() {
            warnings.push(format!(
                "this session held a credential, which was saved as `{MASK}`; what is reused from \
                 it has that text in the credential's place"
            ));
        }
        let inner = Inner { state, warnings, has_masked_messages, ..inner };
        Self::new(id, inner)
    }

    /// Looks at the state. The session is locked meanwhile, so `look` must not use it.
    pub fn read<T>(&self, look: impl FnOnce(&SessionState) -> T) -> T {
        look(&self.inner.locked().state)
    }

    /// The id, once there is something on disk to resume.
    pub fn saved_id(&self) -> Option<&str> {
        self.journal_file().is_some().then_some(self.id.as_str())
    }

    fn journal_file(&self) -> Option<Arc<File>> {
        self.inner.locked().journal.as_ref()?.file()
    }

    /// Adds to the credentials that are masked in all that is written.
    pub fn add_secrets(&self, known: &Secrets, more: impl IntoIterator<Item = String>) {
        self.inner.locked().secrets.extend(known.keys.iter().cloned().chain(more));
    }

    pub fn secrets(&self) -> Secrets {
        self.inner.locked().secrets.clone()
    }

    /// Whether `text` has a mask that may have come from this session's saved messages.
    pub fn may_hold_saved_mask(&self, text: &str) -> bool {
        self.inner.locked().has_masked_messages && text.contains(MASK)
    }

    /// Why the journal is behind what was appended, if it is.
    pub fn write_error(&self) -> Option<String> {
        let inner = self.inner.locked();
        match &inner.remote {
            Some(remote) => remote.error(),
            None => inner.write_error.clone(),
        }
    }

    /// Writes a record, with the content stored before it, to the operating system.
    ///
    /// A failure never stops the run: it becomes a warning, and later writes try again.
    pub fn append(&self, record: Record) {
        let mut inner = self.inner.locked();
        inner.queue(record);
        let flushed = inner.flush();
        inner.record_write_outcome(flushed);
    }

    /// Adds a record that costs nothing to lose. It is written along with the next one.
    pub fn append_later(&self, record: Record) {
        self.inner.locked().queue(record);
    }

    /// Writes the queued records a few times a second, for ever. Without it, a reader of the journal
    /// would learn of a step only when its model has answered.
    pub async fn flush_regularly(&self) -> Infallible {
        loop {
            tokio::time::sleep(Duration::from_millis(250)).await;
            let mut inner = self.inner.locked();
            // A session that has no file yet may never need one.
            let is_behind =
                |journal: &Journal| journal.file().is_some() && journal.has_queued_lines();
            if inner.journal.as_ref().is_some_and(is_behind) {
                let flushed = inner.flush();
                inner.record_write_outcome(flushed);
            }
        }
    }

    /// Queues lines of another journal as they are. The state in memory does not see them.
    pub(super) fn queue_copied_lines<'a>(&self, lines: impl Iterator<Item = &'a [u8]>) {
        if let Some(journal) = &mut self.inner.locked().journal {
            for line in lines {
                journal.queue(line);
            }
        }
    }

    /// Writes what is queued. Unlike [`Self::append`], it returns a failure.
    pub(super) fn flush(&self) -> io::Result<()> {
        self.inner.locked().flush()
    }

    /// Waits until all that was appended would survive a power cut.
    pub async fn sync(&self) {
        let stored = self.inner.locked().remote.as_ref().map(RemoteJournal::stored);
        if let Some(stored) = stored {
            return stored.await;
        }
        let Some(file) = self.journal_file() else {
            return;
        };
        if let Ok(Err(error)) = tokio::task::spawn_blocking(move || file.sync_data()).await {
            self.inner.locked().record_write_outcome(Err(error));
        }
    }

    /// Queues the message, unless the journal has it already, and returns its id.
    pub fn store(&self, entry: &Entry) -> Digest {
        let mut inner = self.inner.locked();
        if inner.state.entry(entry.id).is_none() {
            inner.queue_message(entry);
        }
        entry.id
    }

    /// The entry with the id that it will have when read back, which is that of its masked text.
    pub fn as_stored(&self, entry: &Entry) -> Entry {
        let json = serde_json::to_string(&entry.message).unwrap_or_default();
        Entry {
            id: Digest::of(self.inner.locked().secrets.mask_json(json)),
            message: entry.message.clone(),
        }
    }

    pub fn store_all(&self, entries: &[Entry]) -> Vec<Digest> {
        entries.iter().map(|entry| self.store(entry)).collect()
    }

    /// Queues the text, unless the journal has it already, and returns its id.
    pub fn store_text(&self, text: &str) -> Digest {
        let id = Digest::of(text);
        let mut inner = self.inner.locked();
        if inner.state.text(id).is_none() {
            inner.queue(Record::Text { id, text: Arc::from(text) });
        }
        id
    }

    /// `step` orders the change within its run; the user's own changes have none.
    pub fn change_history(&self, step: Option<StepKey>, agent: &str, change: &Change) {
        let mut record = HistoryChange {
            step,
            agent: agent.into(),
            messages: Vec::new(),
            drop: None,
            replace: false,
            tokens: None,
        };
        match change {
            Change::Append { entries, tokens } => {
                record.messages = self.store_all(entries);
                record.tokens = *tokens;
            }
            Change::Replace(entries) => {
                record.messages = self.store_all(entries);
                record.replace = true;
            }
            Change::Drop(count) => record.drop = Some(*count),
        }
        self.append(Record::History(record));
    }

    pub fn history(&self, agent: &str) -> History {
        self.read(SessionState::histories).remove(agent).unwrap_or_default()
    }

    /// The path of a file in the session's folder, unless the session is kept in memory.
    pub fn beside_journal(&self, name: &str) -> Option<PathBuf> {
        Some(self.inner.locked().journal.as_ref()?.path.with_file_name(name))
    }

    /// The undo log, whose paths are relative to `workspace`.
    pub fn undo_log(&self, workspace: &Path) -> UndoLog {
        let folder = self.beside_journal(undo_log::FOLDER_NAME);
        UndoLog::new(&self.undo_log, folder, self.secrets(), workspace.into())
    }

    /// Keeps a long tool output whole, beside the journal or else among the temporary files.
    pub fn save_output(&self, text: &str) -> io::Result<PathBuf> {
        let folder = match self.beside_journal("outputs") {
            Some(folder) if os::files::create_private_folder(&folder).is_ok() => folder,
            _ => std::env::temp_dir(),
        };
        let (mut file, path) = tempfile::Builder::new()
            .prefix("fa-output-")
            .suffix(".txt")
            .tempfile_in(folder)?
            .keep()?;
        file.write_all(self.secrets().mask(text).as_bytes())?;
        Ok(path)
    }

    /// The warnings that have arisen since the last call.
    pub fn take_warnings(&self) -> Vec<String> {
        std::mem::take(&mut self.inner.locked().warnings)
    }
}

impl Inner {
    fn is_written(&self) -> bool {
        self.journal.is_some() || self.remote.is_some()
    }

    fn queue_header(&mut self, from: Option<String>) {
        let fa = env!("CARGO_PKG_VERSION").into();
        self.queue(Record::Session(Header { format: FORMAT, fa, at: record::now(), from }));
    }

    fn queue(&mut self, record: Record) {
        self.queue_line(&record);
        self.state.apply(record);
    }

    /// Only the journal has shared content cut out of the message. The state takes it whole.
    fn queue_message(&mut self, entry: &Entry) {
        if self.is_written() {
            self.queue_line(&self.state.message_record(entry));
        }
        self.state.apply(Record::Message { id: entry.id, message: entry.message.clone() });
    }

    fn queue_line(&mut self, record: &Record) {
        if !self.is_written() {
            return;
        }
        let line = self.secrets.mask_json(serde_json::to_string(record).unwrap_or_default());
        if let Some(journal) = &mut self.journal {
            journal.queue(line.as_bytes());
        }
        if let Some(remote) = &mut self.remote {
            remote.queue(line.as_bytes());
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        if let Some(remote) = &mut self.remote {
            remote.flush();
        }
        let Some(journal) = &mut self.journal else { return Ok(()) };
        if journal.is_deleted() {
            journal.restore_deleted()?;
            self.warnings.push(format!(
                "{} was deleted while the session was open, and has been written again",
                short_path(&journal.path).display()
            ));
        }
        journal.flush()
    }

    /// Keeps the outcome of a write, and warns when writes begin to fail.
    fn record_write_outcome(&mut self, outcome: io::Result<()>) {
        let (Err(error), Some(journal)) = (outcome, &self.journal) else {
            self.write_error = None;
            return;
        };
        let path = short_path(&journal.path).display();
        let problem = format!("cannot save the session to {path}: {error}");
        if self.write_error.is_none() {
            self.warnings.push(format!(
                "{problem}. The run goes on, but a resume would pay again for what is not saved; \
                 free some space or make the folder writable"
            ));
        }
        self.write_error = Some(problem);
    }
}
