//! Sessions. The journal is the session: histories, traces and resumes are all derived from it.

mod history;
mod import;
mod journal;
mod key;
mod ledger;
pub mod record;
mod redact;
mod store;
pub mod trace;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

pub use history::{Change, Entry, History};
pub use key::{Digest, StepKey};
pub use ledger::{Effect, Ledger, Run};
pub use redact::Secrets;
pub use store::{Store, Summary};

use crate::Locked;
use crate::environment::shorten;
use crate::os;
use journal::Journal;
use record::{FORMAT, Header, HistoryChange, Record};

#[derive(Debug, thiserror::Error)]
pub enum SessionError {
    #[error("cannot {verb} {}: {reason}", path.display())]
    Io { verb: &'static str, path: PathBuf, reason: io::Error },
    #[error(
        "session {0} is in use by another fa; wait for it, or work on a copy with `fa session fork {0}`"
    )]
    InUse(String),
    #[error("{} was written by a newer fa (journal format {format}); upgrade fa to open it", path.display())]
    Newer { path: PathBuf, format: u64 },
    #[error("there is no saved session yet")]
    NoneSaved,
    #[error("there is no session `{0}`; `fa session list` shows the saved ones")]
    NotFound(String),
    #[error("`{0}` could be several sessions; give more of the id")]
    Ambiguous(String),
    #[error("{0}")]
    Unreadable(String),
}

impl SessionError {
    fn io(verb: &'static str, path: &Path, reason: io::Error) -> Self {
        Self::Io { verb, path: shorten(path).into(), reason }
    }
}

#[derive(Debug)]
pub struct Session {
    pub id: String,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    ledger: Ledger,
    /// `None` keeps the session in memory only.
    journal: Option<Journal>,
    secrets: Secrets,
    warnings: Vec<String>,
    failing: bool,
}

impl Session {
    /// A session that is never written.
    pub fn in_memory() -> Self {
        Self::start(store::new_id(), None, None)
    }

    fn start(id: String, journal: Option<Journal>, from: Option<String>) -> Self {
        let mut state = State { journal, ..State::default() };
        state.queue(Record::Session(Header {
            format: FORMAT,
            fa: env!("CARGO_PKG_VERSION").into(),
            at: record::now(),
            from,
        }));
        Self { id, state: Mutex::new(state) }
    }

    fn load(id: String, path: &Path, journal: Option<Journal>) -> Result<Self, SessionError> {
        let (ledger, warning) = journal::read(path)?;
        Ok(Self {
            id,
            state: Mutex::new(State {
                ledger,
                journal,
                warnings: warning.into_iter().collect(),
                ..State::default()
            }),
        })
    }

    pub fn read<T>(&self, look: impl FnOnce(&Ledger) -> T) -> T {
        look(&self.state.locked().ledger)
    }

    /// The id, once there is something on disk to resume.
    pub fn saved_id(&self) -> Option<&str> {
        self.state.locked().journal.as_ref()?.file().map(|_| self.id.as_str())
    }

    /// Adds to the keys that are masked in all that is written.
    pub fn keep_out(&self, known: &Secrets, more: impl IntoIterator<Item = String>) {
        self.state.locked().secrets.extend(known.keys.iter().cloned().chain(more));
    }

    pub fn secrets(&self) -> Secrets {
        self.state.locked().secrets.clone()
    }

    /// Writes a record, with the content stored before it, to the operating system.
    ///
    /// A failure never stops the run: it becomes a warning, and later writes try again.
    pub fn append(&self, record: Record) {
        let mut state = self.state.locked();
        state.queue(record);
        let flushed = state.journal.as_mut().map_or(Ok(()), Journal::flush);
        state.note(flushed);
    }

    /// Adds a record that costs nothing to lose. It is written along with the next one.
    pub fn append_later(&self, record: Record) {
        self.state.locked().queue(record);
    }

    /// Waits until all that was appended would survive a power cut.
    pub async fn sync(&self) {
        let Some(file) = self.state.locked().journal.as_ref().and_then(Journal::file) else {
            return;
        };
        if let Ok(Err(error)) = tokio::task::spawn_blocking(move || file.sync_data()).await {
            self.state.locked().note(Err(error));
        }
    }

    pub fn store(&self, entry: &Entry) -> Digest {
        let mut state = self.state.locked();
        if state.ledger.entry(entry.id).is_none() {
            state.queue(Record::Message { id: entry.id, message: entry.message.clone() });
        }
        entry.id
    }

    /// Names an entry as it will be named when read back, which is with its keys masked.
    pub fn as_stored(&self, entry: &Entry) -> Entry {
        let json = serde_json::to_string(&entry.message).unwrap_or_default();
        Entry {
            id: Digest::of(self.state.locked().secrets.mask_json(json)),
            message: entry.message.clone(),
        }
    }

    pub fn store_all(&self, entries: &[Entry]) -> Vec<Digest> {
        entries.iter().map(|entry| self.store(entry)).collect()
    }

    pub fn store_text(&self, text: &str) -> Digest {
        let id = Digest::of(text);
        let mut state = self.state.locked();
        if state.ledger.text(id).is_none() {
            state.queue(Record::Text { id, text: Arc::from(text) });
        }
        id
    }

    /// `step` orders the change within its run; the user's own changes have none.
    pub fn change_history(&self, step: Option<StepKey>, agent: &str, change: &Change) {
        let (entries, replace, drop, tokens) = match change {
            Change::Append { entries, tokens } => (&entries[..], false, None, *tokens),
            Change::Replace(entries) => (&entries[..], true, None, None),
            Change::Drop(count) => (&[][..], false, Some(*count), None),
        };
        let messages = self.store_all(entries);
        self.append(Record::History(HistoryChange {
            step,
            agent: agent.into(),
            messages,
            drop,
            replace,
            tokens,
        }));
    }

    pub fn history(&self, agent: &str) -> History {
        self.read(Ledger::histories).remove(agent).unwrap_or_default()
    }

    /// Keeps a long tool output whole, beside the journal or else among the temporary files.
    pub fn keep_output(&self, text: &str) -> io::Result<PathBuf> {
        let folder = self
            .state
            .locked()
            .journal
            .as_ref()
            .map(|journal| journal.path.with_file_name("outputs"));
        let folder = folder
            .filter(|folder| os::files::create_private_folder(folder).is_ok())
            .unwrap_or_else(std::env::temp_dir);
        let (mut file, path) = tempfile::Builder::new()
            .prefix("fa-output-")
            .suffix(".txt")
            .tempfile_in(folder)?
            .keep()?;
        file.write_all(self.secrets().mask(text).as_bytes())?;
        Ok(path)
    }

    pub fn take_warnings(&self) -> Vec<String> {
        std::mem::take(&mut self.state.locked().warnings)
    }
}

impl State {
    fn queue(&mut self, record: Record) {
        if let Some(journal) = &mut self.journal {
            journal.queue(
                self.secrets
                    .mask_json(serde_json::to_string(&record).unwrap_or_default())
                    .as_bytes(),
            );
        }
        self.ledger.apply(record);
    }

    fn note(&mut self, outcome: io::Result<()>) {
        let was_failing = std::mem::replace(&mut self.failing, outcome.is_err());
        if let (Err(error), false, Some(journal)) = (outcome, was_failing, &self.journal) {
            self.warnings.push(format!(
                "cannot save the session to {}: {error}. The run goes on, but a resume would repeat what is not saved; \
                 free some space or make the folder writable",
                shorten(&journal.path).display()
            ));
        }
    }
}
