//! The `sessions/` folder: creates, finds, lists, forks and deletes sessions.
//!
//! Wherever a session is named by `which`, that is `latest`, an id, or the start or end of one.
//! The folder may also hold sessions that fast-agent saved, which are copied and never written to.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use serde::Serialize;

use super::handle::new_id;
use super::journal::{self, JOURNAL_FILE, Journal};
use super::question::OpenQuestion;
use super::record::Record;
use super::{Session, SessionError, SessionState, import, seen, title_and_pin, undo_log};
use crate::environment::card::as_text;
use crate::message::{Message, Part};
use crate::text::excerpt;

#[derive(Clone, Debug)]
pub struct Store {
    folder: PathBuf,
}

/// A session's folder, and the file in it that changes with each use.
#[derive(PartialEq)]
pub struct SavedSession {
    pub id: String,
    pub file: PathBuf,
    pub last_used: SystemTime,
    /// Of the file, in bytes.
    pub length: u64,
}

/// One row of `fa session list`.
#[derive(Debug, Default, Serialize)]
pub struct Summary {
    pub id: String,
    /// RFC 3339.
    pub updated: String,
    pub agent: String,
    /// How the last run ended, or `fast-agent` for a session that it saved.
    pub status: String,
    pub runs: usize,
    pub cost_usd: Option<f64>,
    /// The title that it was given, the start of the first message, or else of the first run's inputs.
    pub title: String,
    /// The questions that the last run is waiting on.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub waiting: Vec<OpenQuestion>,
}

/// What became of the sessions that were old enough to prune.
#[derive(Debug, Default)]
pub struct Pruned {
    pub deleted: usize,
    pub unfinished: usize,
    /// Why each of the others is still there.
    pub errors: Vec<SessionError>,
}

impl Store {
    pub fn new(home: &Path) -> Self {
        Self { folder: home.join("sessions") }
    }

    /// Begins a session. Nothing is on disk until its first record is appended.
    pub fn create(&self) -> Session {
        self.create_from(None)
    }

    fn create_from(&self, from: Option<String>) -> Session {
        let id = new_id();
        let journal = Journal::new(self.folder.join(&id).join(JOURNAL_FILE));
        Session::start(id, Some(journal), from)
    }

    /// Opens a session to go on with it. One that fast-agent saved is copied and left untouched.
    /// With a `/` in it, `which` may be the path of a session elsewhere, such as a batch row's.
    pub fn open(&self, which: &str) -> Result<Session, SessionError> {
        if which.contains('/')
            && let Some(file) = journal_at(which)
        {
            return load_path(which, &file, Some(Journal::lock(&file, which)?));
        }
        let saved = self.find(which)?;
        if saved.has_journal() {
            let journal = Journal::lock(&saved.file, &saved.id)?;
            return Session::load(saved.id, &saved.file, Some(journal));
        }
        let session = self.create_from(Some(saved.id));
        import::copy(&saved.file, &session)?;
        Ok(session)
    }

    /// Opens the session with exactly this id, or begins one.
    pub fn open_named(&self, id: &str) -> Result<Session, SessionError> {
        let file = self.folder.join(id).join(JOURNAL_FILE);
        if !file.exists() {
            return Ok(Session::start(id.into(), Some(Journal::new(file)), None));
        }
        let journal = Journal::lock(&file, id)?;
        Session::load(id.into(), &file, Some(journal))
    }

    /// The folder of the session with exactly this id.
    pub fn folder_of(&self, id: &str) -> PathBuf {
        self.folder.join(id)
    }

    /// Deletes the session with exactly this id, if there is one.
    pub fn delete_named(&self, id: &str) -> Result<(), SessionError> {
        match self.saved(id) {
            Some(saved) => self.remove(&saved),
            None => Ok(()),
        }
    }

    /// Opens a session, by its id or the path of its journal, without ever writing to it.
    pub fn read(store: Option<&Self>, which: &str) -> Result<Session, SessionError> {
        let Some(file) = journal_at(which) else {
            let store = store.ok_or_else(|| SessionError::NotFound(which.into()))?;
            return store.find(which)?.read();
        };
        load_path(which, &file, None)
    }

    /// Copies a session, even one that is in use, and returns the copy's id.
    pub fn fork(&self, which: &str) -> Result<String, SessionError> {
        let saved = self.find(which)?;
        // This refuses a newer format before anything is copied.
        saved.read()?;
        let copy = self.create_from(Some(saved.id.clone()));
        if saved.has_journal() {
            let text = std::fs::read(&saved.file)
                .map_err(|error| SessionError::io("read", &saved.file, error))?;
            let is_header =
                |line: &[u8]| matches!(serde_json::from_slice(line), Ok(Record::Session(_)));
            let lines = text
                .split(|byte| *byte == b'\n')
                .skip_while(|line| is_header(line))
                .filter(|line| !line.is_empty());
            copy.queue_copied_lines(lines);
        } else {
            import::copy(&saved.file, &copy)?;
        }
        copy.flush().map_err(|error| SessionError::io("write to", &self.folder, error))?;
        let seen_files = saved.file.with_file_name(seen::FILE_NAME);
        if let Some(target) = copy.beside_journal(seen::FILE_NAME)
            && seen_files.exists()
        {
            std::fs::copy(&seen_files, target)
                .map_err(|error| SessionError::io("copy", &seen_files, error))?;
        }
        let changes = saved.file.with_file_name(undo_log::FOLDER_NAME);
        if let Some(target) = copy.beside_journal(undo_log::FOLDER_NAME) {
            undo_log::copy_folder(&changes, &target)
                .map_err(|error| SessionError::io("copy", &changes, error))?;
        }
        Ok(copy.id)
    }

    /// Returns the deleted session's whole id.
    pub fn delete(&self, which: &str) -> Result<String, SessionError> {
        let saved = self.find(which)?;
        self.remove(&saved)?;
        Ok(saved.id)
    }

    fn remove(&self, saved: &SavedSession) -> Result<(), SessionError> {
        // Taking the lock refuses a session that is in use.
        let _lock =
            if saved.has_journal() { Some(Journal::lock(&saved.file, &saved.id)?) } else { None };
        let folder = self.folder.join(&saved.id);
        std::fs::remove_dir_all(&folder).map_err(|error| SessionError::io("delete", &folder, error))
    }

    /// Deletes fa's own sessions beyond the newest `keep` that were last used before `before`.
    /// One whose last run did not succeed holds work that a resume needs, and stays. So does a
    /// pinned one.
    pub fn prune(&self, keep: usize, before: Option<SystemTime>) -> Pruned {
        let mut pruned = Pruned::default();
        for saved in self.all().into_iter().filter(SavedSession::has_journal).skip(keep) {
            let is_recent = before.is_some_and(|before| saved.last_used >= before);
            if is_recent || title_and_pin::is_pinned_beside(&saved.file) {
                continue;
            }
            let removed = match journal::is_finished(&saved.file) {
                Ok(true) => self.remove(&saved),
                Ok(false) => {
                    pruned.unfinished += 1;
                    continue;
                }
                Err(error) => Err(SessionError::io("read", &saved.file, error)),
            };
            match removed {
                Ok(()) => pruned.deleted += 1,
                Err(error) => pruned.errors.push(error),
            }
        }
        pruned
    }

    /// The newest `limit` sessions. One that cannot be read is listed with the reason.
    pub fn list(&self, limit: usize) -> Vec<Summary> {
        self.all().iter().take(limit).map(SavedSession::summary).collect()
    }

    /// Newest first.
    pub fn all(&self) -> Vec<SavedSession> {
        let folders = self.folder.read_dir().into_iter().flatten().flatten();
        let mut all: Vec<_> =
            folders.filter_map(|folder| self.saved(folder.file_name().to_str()?)).collect();
        all.sort_by(|a, b| (b.last_used, &b.id).cmp(&(a.last_used, &a.id)));
        all
    }

    /// The session with exactly this id.
    pub fn saved(&self, id: &str) -> Option<SavedSession> {
        [JOURNAL_FILE, import::SESSION_FILE].into_iter().find_map(|name| {
            let file = self.folder.join(id).join(name);
            let metadata = file.metadata().ok()?;
            let last_used = metadata.modified().ok()?;
            Some(SavedSession { id: id.into(), file, last_used, length: metadata.len() })
        })
    }

    fn find(&self, which: &str) -> Result<SavedSession, SessionError> {
        let mut all = self.all();
        if which == "latest" {
            return all.into_iter().next().ok_or(SessionError::NoneSaved);
        }
        if let Some(exact) = all.iter().position(|saved| saved.id == which) {
            return Ok(all.swap_remove(exact));
        }
        all.retain(|saved| {
            which.len() > 2 && (saved.id.starts_with(which) || saved.id.ends_with(which))
        });
        if all.len() > 1 {
            return Err(SessionError::Ambiguous(which.into()));
        }
        all.pop().ok_or_else(|| SessionError::NotFound(which.into()))
    }
}

/// Loads a file that the user named, which may be no journal at all.
fn load_path(which: &str, file: &Path, journal: Option<Journal>) -> Result<Session, SessionError> {
    let session = Session::load(which.into(), file, journal)?;
    if session.read(|state| state.header.is_none() && state.last_run().is_none()) {
        return Err(SessionError::NotAJournal(which.into()));
    }
    Ok(session)
}

/// The journal that `which` names as a path: the file itself, or its folder.
fn journal_at(which: &str) -> Option<PathBuf> {
    if which == "latest" {
        return None;
    }
    let path = Path::new(which);
    [path.to_owned(), path.join(JOURNAL_FILE)].into_iter().find(|file| file.is_file())
}

impl SavedSession {
    /// False for a session that fast-agent saved.
    pub fn has_journal(&self) -> bool {
        self.file.ends_with(JOURNAL_FILE)
    }

    /// Whether its last run succeeded. This is far quicker than reading it.
    pub fn is_finished(&self) -> bool {
        !self.has_journal() || journal::is_finished(&self.file).unwrap_or(false)
    }

    /// How the last run ended, or `fast-agent` for a session that it saved.
    pub fn status_in<'a>(&self, state: &'a SessionState) -> &'a str {
        match state.last_run() {
            Some(run) => run.status(),
            None if self.has_journal() => "ok",
            None => "fast-agent",
        }
    }

    pub fn read(&self) -> Result<Session, SessionError> {
        if self.has_journal() {
            return Session::load(self.id.clone(), &self.file, None);
        }
        let session = Session::start(self.id.clone(), None, None);
        import::copy(&self.file, &session)?;
        Ok(session)
    }

    fn summary(&self) -> Summary {
        let updated = jiff::Timestamp::try_from(self.last_used)
            .map(|time| format!("{time:.0}"))
            .unwrap_or_default();
        let mut summary = Summary { id: self.id.clone(), updated, ..Summary::default() };
        match self.read() {
            Ok(session) => session.read(|state| self.describe(state, &mut summary)),
            Err(error) => {
                summary.status = "unreadable".into();
                summary.title = error.to_string();
            }
        }
        summary
    }

    fn describe(&self, state: &SessionState, summary: &mut Summary) {
        summary.agent = state.last_agent().unwrap_or_default().into();
        summary.status = self.status_in(state).into();
        summary.runs = state.standing_runs().count();
        if self.has_journal() {
            summary.cost_usd = state.spend().cost_usd();
        }
        if let Some(message) = first_message(state, &summary.agent) {
            // The parts after the first are its attachments.
            summary.title = match message.parts.first() {
                Some(Part::Text { text, .. }) if !text.trim().is_empty() => excerpt(text, 60),
                _ => excerpt(&message.text(), 60),
            };
        }
        if summary.title.is_empty()
            && let Some(run) = state.runs.values().next()
        {
            let given = run.start.inputs.iter().filter(|(_, value)| !value.is_null());
            let pairs: Vec<_> =
                given.map(|(name, value)| format!("{name}={}", as_text(value))).collect();
            summary.title = excerpt(&pairs.join(" "), 60);
        }
        if let Some(title) = title_and_pin::title_beside(&self.file) {
            summary.title = title;
        }
        summary.waiting = state.open_questions();
    }
}

/// What the user first sent. An imported session has no runs, so its history tells.
fn first_message(state: &SessionState, agent: &str) -> Option<Arc<Message>> {
    match state.runs.values().find_map(|run| run.input.last()) {
        Some(entry) => Some(entry.message.clone()),
        None => state.histories().get(agent)?.messages().first().cloned(),
    }
}
