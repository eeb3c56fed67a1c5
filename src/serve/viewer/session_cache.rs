//! An LRU cache of the sessions that a page is looking at. Each journal is read once, and after
//! that only what has been appended to it.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use indexmap::IndexMap;

use super::outline::Outline;
use super::overview::Overview;
use crate::Locked;
use crate::os::locks::Locks;
use crate::session::{Follower, Session, SessionError, SessionState, Store};

/// More than a person has tabs for.
const MAX_CACHED: usize = 8;

pub struct SessionCache {
    store: Store,
    /// The least recently used comes first.
    cached: Mutex<IndexMap<String, Arc<Mutex<CachedSession>>>>,
}

/// A session as it was last read, with the outlines that have been made from it.
pub struct CachedSession {
    id: String,
    file: PathBuf,
    source: Source,
    /// By run, for the journal as it has been read.
    outlines: HashMap<u32, Arc<Outline>>,
}

enum Source {
    Journal(Box<Follower>),
    /// One that fast-agent saved.
    Imported(Box<Session>),
}

impl SessionCache {
    pub fn new(store: Store) -> Self {
        Self { store, cached: Mutex::default() }
    }

    /// Looks at the session with exactly this id, as it is on disk now. It may block.
    pub fn with<T>(
        &self,
        id: &str,
        look: impl FnOnce(&mut CachedSession) -> T,
    ) -> Result<T, SessionError> {
        let session = self.open(id)?;
        let mut session = session.locked();
        session.catch_up()?;
        Ok(look(&mut session))
    }

    fn open(&self, id: &str) -> Result<Arc<Mutex<CachedSession>>, SessionError> {
        let is_a_name = !id.contains('/') && !["", ".", ".."].contains(&id);
        let saved = match self.store.saved(id) {
            Some(saved) if is_a_name => saved,
            _ => return Err(SessionError::NotFound(id.into())),
        };
        let keep = |source| {
            let file = saved.file.clone();
            Arc::new(Mutex::new(CachedSession {
                id: id.into(),
                file,
                source,
                outlines: HashMap::new(),
            }))
        };
        if !saved.has_journal() {
            return Ok(keep(Source::Imported(Box::new(saved.read()?))));
        }
        let mut cached = self.cached.locked();
        let session = match cached.shift_remove(id) {
            Some(session) => session,
            None => keep(Source::Journal(Box::new(Follower::new(saved.file.clone())))),
        };
        if cached.len() >= MAX_CACHED {
            cached.shift_remove_index(0);
        }
        cached.insert(id.into(), session.clone());
        Ok(session)
    }
}

impl CachedSession {
    fn catch_up(&mut self) -> Result<(), SessionError> {
        let Source::Journal(follower) = &mut self.source else { return Ok(()) };
        let before = follower.version();
        let outcome = follower.catch_up();
        if follower.version() != before {
            self.outlines.clear();
        }
        outcome
    }

    pub fn read<T>(&self, look: impl FnOnce(&SessionState) -> T) -> T {
        match &self.source {
            Source::Journal(follower) => look(follower.state()),
            Source::Imported(session) => session.read(look),
        }
    }

    /// `None` if the session has no such run.
    pub fn outline(&mut self, run: u32) -> Option<Arc<Outline>> {
        if let Some(known) = self.outlines.get(&run) {
            return Some(known.clone());
        }
        let outline = self.read(|state| Some(Outline::of(state, state.runs.get(&run)?)))?;
        Some(self.outlines.entry(run).or_insert(Arc::new(outline)).clone())
    }

    /// The overview as JSON, unless the page has its version already.
    pub fn overview(
        &mut self,
        known_version: &str,
        more_warnings: Vec<String>,
    ) -> Result<Option<String>, SessionError> {
        let may_go_on = self.read(|state| state.last_run().is_some_and(|run| !run.is_ok()));
        let locked = may_go_on && Locks::default().is_locked(&self.file);
        // A run that has just ended and let go of its lock must not be taken for one that crashed.
        self.catch_up()?;
        let (journal_version, damage) = match &self.source {
            Source::Journal(follower) => (follower.version(), follower.damage_warning()),
            Source::Imported(_) => Default::default(),
        };
        let version = format!("{journal_version}-{locked}-{}", more_warnings.len());
        if version == known_version {
            return Ok(None);
        }
        let json = self.read(|state| {
            let mut overview = Overview::of(&self.id, state);
            if let Some(last) = overview.runs.last_mut()
                && last.status == "unfinished"
                && (locked || !may_go_on)
            {
                last.status = "running";
            }
            overview.warnings = damage.into_iter().chain(more_warnings).collect();
            overview.locked = locked;
            overview.version = version;
            serde_json::to_string(&overview).unwrap_or_default()
        });
        Ok(Some(json))
    }
}
