//! A summary of every session, kept in memory for the list, the search and the spend.
//!
//! Reading 20,000 journals takes seconds, so a thread does it, those that a person most likely wants
//! first, and a request takes what is known so far. A later scan reads only the journals that changed.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::{Arc, Condvar, Mutex};
use std::time::{Duration, Instant};

use jiff::civil::Date;
use jiff::tz::TimeZone;
use jiff::{Timestamp, ZonedDateTime};

use super::overview::{TITLE_LENGTH, title_of};
use crate::message::Spend;
use crate::session::record::Millis;
use crate::session::{SavedSession, SessionState, Store};
use crate::text::excerpt;
use crate::{Locked, os};

/// How long after a scan's start a request still waits for its end.
const MAX_SCAN_WAIT: Duration = Duration::from_millis(300);
/// Typing a search sends many requests, which need no scan each.
const PAUSE_BETWEEN_SCANS: Duration = Duration::from_millis(500);
/// This many of the newest sessions are read before the unfinished ones are looked for.
const NEWEST: usize = 100;
/// The search knows the messages of this many of a session's runs.
const SEARCHED_RUNS: usize = 50;

pub struct SessionIndex {
    store: Store,
    time_zone: TimeZone,
    contents: Mutex<IndexContents>,
    scan_ended: Condvar,
}

#[derive(Default)]
struct IndexContents {
    summaries: HashMap<String, Arc<SessionSummary>>,
    /// How many sessions there are, read or not. `None` until the folder has been listed.
    total: Option<usize>,
    scan: Option<Scan>,
}

#[derive(Clone, Copy)]
enum Scan {
    Started(Instant),
    Ended(Instant),
}

/// The sessions that have been read.
pub struct Snapshot {
    pub summaries: Vec<Arc<SessionSummary>>,
    /// How many are still to be read. `None` if even that is not known yet.
    pub unread: Option<usize>,
}

/// What the list, the search and the spend need of one session.
pub struct SessionSummary {
    pub saved: SavedSession,
    pub agent: String,
    /// As in `fa session list`.
    pub status: String,
    pub title: String,
    pub runs: usize,
    pub spend: Spend,
    /// How many questions wait for an answer.
    pub questions: usize,
    pub first_question: Option<String>,
    /// The failed steps that the last run went on without.
    pub tolerated_failures: usize,
    /// All that a search looks in, in lower case.
    pub keywords: String,
    pub daily_spend: Vec<DailySpend>,
}

/// What one agent paid for one model on one day.
pub struct DailySpend {
    pub day: Date,
    pub model: String,
    pub agent: String,
    pub spend: Spend,
}

impl SessionIndex {
    /// Begins the first scan.
    pub fn start(store: Store) -> Arc<Self> {
        let time_zone = os::clock::now().time_zone().clone();
        let index = Arc::new(Self {
            store,
            time_zone,
            contents: Mutex::default(),
            scan_ended: Condvar::new(),
        });
        index.scan_if_due();
        index
    }

    /// Looks for changes, and waits a moment for them.
    pub fn snapshot(self: &Arc<Self>) -> Snapshot {
        self.scan_if_due();
        let mut contents = self.contents.locked();
        if let Some(Scan::Started(started)) = contents.scan {
            let wait = MAX_SCAN_WAIT.saturating_sub(started.elapsed());
            let waited = self.scan_ended.wait_timeout(contents, wait);
            (contents, _) = waited.unwrap_or_else(std::sync::PoisonError::into_inner);
        }
        Snapshot {
            summaries: contents.summaries.values().cloned().collect(),
            unread: contents.total.map(|total| total.saturating_sub(contents.summaries.len())),
        }
    }

    pub fn day_of(&self, time: Millis) -> Date {
        let time = Timestamp::from_millisecond(time).unwrap_or_default();
        ZonedDateTime::new(time, self.time_zone.clone()).date()
    }

    fn scan_if_due(self: &Arc<Self>) {
        let mut contents = self.contents.locked();
        let is_due = match contents.scan {
            None => true,
            Some(Scan::Started(_)) => false,
            Some(Scan::Ended(ended)) => ended.elapsed() >= PAUSE_BETWEEN_SCANS,
        };
        if !is_due {
            return;
        }
        contents.scan = Some(Scan::Started(Instant::now()));
        let index = self.clone();
        std::thread::spawn(move || {
            index.scan();
            index.contents.locked().scan = Some(Scan::Ended(Instant::now()));
            index.scan_ended.notify_all();
        });
    }

    fn scan(&self) {
        let mut changed = self.changed_sessions();
        let older = changed.split_off(changed.len().min(NEWEST));
        for saved in changed {
            self.read(saved);
        }
        let mut finished = Vec::new();
        for saved in older {
            if saved.is_finished() {
                finished.push(saved);
            } else {
                self.read(saved);
            }
        }
        for saved in finished {
            self.read(saved);
        }
    }

    /// Forgets the deleted sessions, and returns the new and changed ones, newest first.
    fn changed_sessions(&self) -> Vec<SavedSession> {
        let mut all = self.store.all();
        let mut contents = self.contents.locked();
        let ids: HashSet<_> = all.iter().map(|saved| saved.id.as_str()).collect();
        contents.summaries.retain(|id, _| ids.contains(id.as_str()));
        contents.total = Some(all.len());
        all.retain(|saved| {
            contents.summaries.get(&saved.id).is_none_or(|summary| summary.saved != *saved)
        });
        all
    }

    fn read(&self, saved: SavedSession) {
        let session = saved.read();
        let mut summary = SessionSummary::unreadable(saved);
        match session {
            Ok(session) => session.read(|state| self.describe(state, &mut summary)),
            Err(error) => summary.title = error.to_string(),
        }
        let own_words = [&summary.saved.id, &summary.agent, &summary.status, &summary.title];
        let own_words = own_words.map(String::as_str).join(" ");
        summary.keywords = format!("{own_words} {}", summary.keywords).to_lowercase();
        self.contents.locked().summaries.insert(summary.saved.id.clone(), Arc::new(summary));
    }

    fn describe(&self, state: &SessionState, summary: &mut SessionSummary) {
        summary.agent = state.last_agent().unwrap_or_default().into();
        summary.status = summary.saved.status_in(state).into();
        summary.runs = state.standing_runs().count();
        summary.spend = state.spend();
        summary.tolerated_failures =
            state.last_run().map_or(0, |run| run.latest.standing_failures().count());
        summary.daily_spend = self.daily_spend_in(state);

        let questions = state.open_questions();
        summary.questions = questions.len();
        summary.first_question =
            questions.first().map(|open| excerpt(&open.question.text, TITLE_LENGTH));

        let titles: Vec<_> = state.runs.values().take(SEARCHED_RUNS).map(title_of).collect();
        summary.title = match titles.first() {
            Some(title) => title.clone(),
            None => first_in_history(state, &summary.agent).unwrap_or_default(),
        };
        let mut keywords: Vec<&str> = titles.iter().skip(1).map(String::as_str).collect();
        keywords.extend(summary.first_question.as_deref());
        for daily in &summary.daily_spend {
            keywords.extend([daily.model.as_str(), daily.agent.as_str()]);
        }
        summary.keywords = keywords.join(" ");
    }

    fn daily_spend_in(&self, state: &SessionState) -> Vec<DailySpend> {
        // A fork begins with a copy of its source's records, which the source has paid for.
        let fork = state.header.as_ref().filter(|header| header.from.is_some());
        let own_since = fork.map_or(Millis::MIN, |header| header.at);
        let mut sums = BTreeMap::<(Date, &str, &str), Spend>::new();
        for run in state.runs.values() {
            let calls =
                run.paid.iter().map(|call| (call.at, &call.model, &call.agent, call.spend()));
            let charges =
                run.charges.iter().map(|(_, it)| (run.start.at, &it.model, &it.agent, it.spend));
            for (at, model, agent, spend) in calls.chain(charges) {
                if at >= own_since {
                    *sums.entry((self.day_of(at), model.as_str(), agent.as_str())).or_default() +=
                        spend;
                }
            }
        }
        let mut daily_spend = Vec::new();
        for ((day, model, agent), spend) in sums {
            daily_spend.push(DailySpend { day, model: model.into(), agent: agent.into(), spend });
        }
        daily_spend
    }
}

fn first_in_history(state: &SessionState, agent: &str) -> Option<String> {
    let histories = state.histories();
    let message = histories.get(agent)?.messages().first()?;
    Some(excerpt(&message.text(), TITLE_LENGTH))
}

impl SessionSummary {
    fn unreadable(saved: SavedSession) -> Self {
        Self {
            saved,
            agent: String::new(),
            status: "unreadable".into(),
            title: String::new(),
            runs: 0,
            spend: Spend::default(),
            questions: 0,
            first_question: None,
            tolerated_failures: 0,
            keywords: String::new(),
            daily_spend: Vec::new(),
        }
    }

    /// When the session was last used.
    pub fn updated(&self) -> Millis {
        Timestamp::try_from(self.saved.last_used).map_or(0, |time| time.as_millisecond())
    }
}
