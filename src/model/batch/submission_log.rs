//! A write-ahead log of which calls a provider has been sent, and in which batch.
//!
//! It holds no request and no reply: the provider keeps a batch's results for about a month.

use std::collections::HashMap;
use std::fs::{File, TryLockError};
use std::io::{self, Read, Write};
use std::path::Path;
use std::sync::Arc;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::os;
use crate::session::Digest;

/// The submission log's name in a job's work folder.
pub const SUBMISSION_LOG_FILE: &str = "provider-batches.jsonl";

/// Calls that were sent together, or may have been.
#[derive(Debug, Serialize, Deserialize)]
pub struct Submission {
    /// fa's own name for it, by which it is recognised if the provider's id was never learnt.
    pub token: String,
    /// The id of the model that every call is for.
    pub model: String,
    /// Seconds since 1970.
    pub at: i64,
    /// The key of each call, in the order in which they were sent.
    pub calls: Vec<Digest>,
}

/// One line of the file.
#[derive(Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum Record {
    /// The first line.
    Job { id: String },
    /// Written before the submission is sent.
    Sending(Arc<Submission>),
    /// The provider has given it an id.
    Accepted { token: String, id: String },
    /// The provider has no more work to do on it.
    Ended { token: String },
    /// Its results were there once, but can no longer be read.
    Unreadable { token: String },
    /// The provider does not have it, so its calls may be sent again.
    Dropped { token: String },
    /// The call got no usable reply, so it may be sent again.
    Failed { call: Digest },
}

/// What is known of one submission.
#[derive(Clone)]
pub struct Entry {
    pub submission: Arc<Submission>,
    /// `None` if fa was stopped, or lost its connection, before the provider answered.
    pub id: Option<String>,
    has_ended: bool,
}

/// A job's submission log, which is locked while this lives.
pub struct SubmissionLog {
    file: File,
    /// A random name, which lasts as long as the file.
    job: String,
    /// By token.
    entries: IndexMap<String, Entry>,
    /// For each call that may have a reply, the token of its latest submission.
    calls: HashMap<Digest, String>,
}

impl SubmissionLog {
    pub fn exists_in(folder: &Path) -> bool {
        folder.join(SUBMISSION_LOG_FILE).exists()
    }

    /// Opens the submission log in `folder`, or begins one.
    pub fn open(folder: &Path) -> io::Result<Self> {
        let path = folder.join(SUBMISSION_LOG_FILE);
        let mut file = os::files::private().read(true).append(true).create(true).open(path)?;
        if let Err(TryLockError::WouldBlock) = file.try_lock() {
            return Err(io::Error::other("another fa is running this job; wait for it"));
        }
        let mut text = Vec::new();
        file.read_to_end(&mut text)?;
        // A line that a crash cut short was never acted on, so it can go.
        let whole = match text.iter().rposition(|byte| *byte == b'\n') {
            Some(last_line_end) => last_line_end + 1,
            None => 0,
        };
        file.set_len(whole as u64)?;
        let mut submission_log =
            Self { file, job: String::new(), entries: IndexMap::new(), calls: HashMap::new() };
        for (number, line) in (1..).zip(text[..whole].split_inclusive(|byte| *byte == b'\n')) {
            let Ok(record) = serde_json::from_slice(line) else {
                return Err(io::Error::other(format!(
                    "line {number} of {SUBMISSION_LOG_FILE} is damaged; mend it, or delete the file to \
                     send every unanswered call again"
                )));
            };
            submission_log.apply(record);
        }
        if submission_log.job.is_empty() {
            submission_log.append(Record::Job { id: new_token() })?;
            // A power cut must not lose the file's name either. Not every file system can do this.
            File::open(folder).and_then(|folder| folder.sync_all()).ok();
        }
        Ok(submission_log)
    }

    pub fn job(&self) -> &str {
        &self.job
    }

    /// Whether any call has been sent that may have a reply.
    pub fn has_calls(&self) -> bool {
        !self.calls.is_empty()
    }

    /// The submissions that the provider may still be working on, or whose results are out of reach.
    pub(super) fn open_entries(&self) -> Vec<Entry> {
        self.entries.values().filter(|entry| !entry.has_ended).cloned().collect()
    }

    pub fn open_count(&self) -> usize {
        self.open_entries().len()
    }

    pub(super) fn entry_with(&self, call: Digest) -> Option<&Entry> {
        self.entries.get(self.calls.get(&call)?)
    }

    /// The provider's ids for this job's batches.
    pub(super) fn ids(&self) -> Vec<String> {
        self.entries.values().filter_map(|entry| entry.id.clone()).collect()
    }

    pub(super) fn append(&mut self, record: Record) -> io::Result<()> {
        let mut line = serde_json::to_vec(&record)?;
        line.push(b'\n');
        let must_sync = matches!(record, Record::Sending(_) | Record::Accepted { .. });
        self.apply(record);
        let length = self.file.metadata()?.len();
        if let Err(error) = self.file.write_all(&line) {
            // The next line must not be joined to a part of this one.
            self.file.set_len(length).ok();
            return Err(error);
        }
        if must_sync { self.file.sync_data() } else { Ok(()) }
    }

    fn apply(&mut self, record: Record) {
        match record {
            Record::Job { id } => self.job = id,
            Record::Sending(submission) => {
                let token = submission.token.clone();
                self.calls.extend(submission.calls.iter().map(|call| (*call, token.clone())));
                self.entries.insert(token, Entry { submission, id: None, has_ended: false });
            }
            Record::Accepted { token, id } => {
                if let Some(entry) = self.entries.get_mut(&token) {
                    entry.id = Some(id);
                }
            }
            Record::Ended { token } => {
                if let Some(entry) = self.entries.get_mut(&token) {
                    entry.has_ended = true;
                }
            }
            Record::Unreadable { token } => {
                if let Some(entry) = self.entries.get_mut(&token) {
                    entry.has_ended = false;
                }
            }
            Record::Dropped { token } => {
                self.entries.shift_remove(&token);
                self.calls.retain(|_, latest| *latest != token);
            }
            Record::Failed { call } => {
                self.calls.remove(&call);
            }
        }
    }
}

/// Sixteen random hexadecimal digits.
pub(super) fn new_token() -> String {
    let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
    format!("{:016x}", high ^ low)
}
