//! The rows that are finished, kept in `OUTPUT.work/` until the whole batch is.
//!
//! `rows.jsonl` there has one output line for each, in the order in which they finished, with
//! what it cost and a digest of its message. The last line for an id counts. Memory holds only
//! each line's position.

use std::collections::{BTreeSet, HashMap};
use std::fs::{File, OpenOptions};
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::output::edits::{self, OutputKind};
use super::output::{self, CELLS, EARLIER_CELLS, TableFormat};
use super::rows::text_of;
use crate::message::{JsonObject, Spend};
use crate::model::batch::SUBMISSION_LOG_FILE;
use crate::os;
use crate::os::replace::replace_file_with;
use crate::session::Digest;

const ROWS_FILE: &str = "rows.jsonl";
/// Holds the journals of the rows that have been begun and not finished.
const SESSIONS_FOLDER: &str = "sessions";
/// Exists while an earlier output is being read into [`ROWS_FILE`].
const IMPORT_MARKER_FILE: &str = "importing";
/// Names the NATS stream of a batch that runs on the queue.
pub const STREAM_MARKER_FILE: &str = "queue.json";

/// The field of a saved row that holds the digest of its request's fingerprint.
pub const MESSAGE_DIGEST: &str = "message_digest";
/// The field of a waiting row that holds all that its session had paid when it stopped.
pub const SPEND_SO_FAR: &str = "spend_so_far";
/// The field of a line that holds a [`JournalSpend`].
const COUNTED: &str = "counted";
/// The field of the first line of a folder in which every line has its [`COUNTED`].
const COUNTS_JOURNALS: &str = "counts_journals";

/// How much of what a row's journal has paid is in the batch's spend, once its line is saved.
#[derive(Clone, Serialize, Deserialize)]
pub struct JournalSpend {
    pub journal: String,
    pub spend: Spend,
}

/// What a line adds to the batch's spend.
#[derive(Clone, Default)]
pub struct Payment {
    pub spend: Spend,
    /// `None` for a row that has no journal here, or whose journal is about to be deleted.
    pub counted: Option<JournalSpend>,
}

impl From<Spend> for Payment {
    fn from(spend: Spend) -> Self {
        Self { spend, counted: None }
    }
}

/// A batch's work folder, which is locked while this lives.
pub struct SavedRows {
    pub folder: PathBuf,
    file: File,
    length: u64,
    /// By the text of their ids.
    rows: HashMap<String, SavedRow>,
    /// The rows that wait for a person, each with its [`SPEND_SO_FAR`].
    waiting: HashMap<String, Spend>,
    /// By the names of the journals.
    counted: HashMap<String, Spend>,
    /// False for a folder that an earlier release began.
    counts_journals: bool,
    /// The columns that outlived a new structured answer, and so might be fields of the old one.
    pub kept_columns: BTreeSet<String>,
    /// What all executions of the batch have paid for.
    pub spend: Spend,
}

/// A row's line in `rows.jsonl`.
struct SavedRow {
    number: u64,
    ok: bool,
    /// The line has the row's own fields.
    has_input: bool,
    /// `None` for a row that was taken from an earlier output.
    message: Option<Digest>,
    offset: u64,
    length: usize,
}

impl SavedRows {
    /// The work folder of the batch that writes `output`.
    pub fn folder_for(output: &Path) -> PathBuf {
        output.with_added_extension("work")
    }

    /// Starts the batch afresh, and discards any earlier work.
    pub fn create(folder: PathBuf) -> io::Result<Self> {
        let mut saved = Self::lock(folder)?;
        saved.file.set_len(0)?;
        let sessions = saved.folder.join(SESSIONS_FOLDER);
        if sessions.exists() {
            std::fs::remove_dir_all(sessions)?;
        }
        std::fs::remove_file(saved.folder.join(IMPORT_MARKER_FILE)).ok();
        std::fs::remove_file(saved.folder.join(SUBMISSION_LOG_FILE)).ok();
        // With a first line, a resume will not take up the output that this is to replace.
        saved.add_first_line()?;
        Ok(saved)
    }

    /// Takes up the earlier work; failing that, the rows of the earlier output.
    pub fn resume(folder: PathBuf, output: &Path, id_field: Option<&str>) -> io::Result<Self> {
        let mut saved = Self::lock(folder)?;
        let importing = saved.folder.join(IMPORT_MARKER_FILE);
        if importing.exists() {
            saved.file.set_len(0)?;
        }
        let mut reader = BufReader::new(File::open(saved.folder.join(ROWS_FILE))?);
        let mut line = Vec::new();
        while reader.read_until(b'\n', &mut line)? > 0 && line.ends_with(b"\n") {
            saved.index(&serde_json::from_slice(&line).unwrap_or_default(), line.len());
            line.clear();
        }
        // A line that a crash cut short is paid for again.
        saved.file.set_len(saved.length)?;
        if saved.length == 0 {
            // If this stops half way, the next resume must start it over, or it would lose the rest.
            File::create(&importing)?;
            saved.add_first_line()?;
            if output.exists() {
                saved.import(output, id_field)?;
            }
        }
        std::fs::remove_file(importing).ok();
        Ok(saved)
    }

    fn lock(folder: PathBuf) -> io::Result<Self> {
        os::files::create_private_folder(&folder)?;
        let path = folder.join(ROWS_FILE);
        let file = OpenOptions::new().read(true).append(true).create(true).open(&path)?;
        if let Err(std::fs::TryLockError::WouldBlock) = file.try_lock() {
            return Err(io::Error::other("another fa is writing this batch; wait for it"));
        }
        Ok(Self {
            folder,
            file,
            length: 0,
            rows: HashMap::new(),
            waiting: HashMap::new(),
            counted: HashMap::new(),
            counts_journals: false,
            kept_columns: BTreeSet::new(),
            spend: Spend::default(),
        })
    }

    fn add_first_line(&mut self) -> io::Result<()> {
        self.add(json!({COUNTS_JOURNALS: true}), Payment::default())
    }

    /// Saves the rows of a finished output, which is a table or JSONL.
    fn import(&mut self, output: &Path, id_field: Option<&str>) -> io::Result<()> {
        let mut start = Vec::new();
        File::open(output)?.take(2).read_to_end(&mut start)?;
        // An earlier release wrote JSONL, whatever the name.
        let is_jsonl = start == b"{\"";
        let table_format = TableFormat::of(output);
        let mut count = 0;
        let add = |row| {
            count += 1;
            self.add(row, Payment::default())
        };
        let is_whole = match table_format {
            Some(format) if !is_jsonl => output::import(output, format, id_field, add)?,
            // It will be written as a table, which has no place for some of a line's fields.
            Some(_) => output::import_lines(output, add).map(|_| false)?,
            None => output::import_lines(output, add)?,
        };
        let has_repeated_id = count > self.rows.len();
        if is_whole && !has_repeated_id {
            self.mark_replaceable(OutputKind::AllRows, output)?;
        }
        Ok(())
    }

    /// Takes note of the file's next line, which has `length` bytes.
    fn index(&mut self, row: &Value, length: usize) {
        if let Some(ok) = row["ok"].as_bool() {
            let number = row["row_number"].as_u64().unwrap_or_default();
            let message = serde_json::from_value(row[MESSAGE_DIGEST].clone()).ok();
            let has_input = row.get("input").is_some() || row.get(CELLS).is_some();
            let finished = SavedRow { number, ok, has_input, message, offset: self.length, length };
            let id = text_of(&row["id"]);
            match serde_json::from_value(row[SPEND_SO_FAR].clone()) {
                Ok(spend) => self.waiting.insert(id.clone(), spend),
                Err(_) => self.waiting.remove(&id),
            };
            self.rows.insert(id, finished);
        }
        if let Ok(JournalSpend { journal, spend }) = JournalSpend::deserialize(&row[COUNTED]) {
            self.counted.insert(journal, spend);
        }
        self.counts_journals |= row[COUNTS_JOURNALS] == true;
        self.spend += serde_json::from_value(row["spend"].clone()).unwrap_or_default();
        self.length += length as u64;
    }

    /// With a `row` of null, only the spend is recorded.
    pub fn add(&mut self, mut row: Value, payment: Payment) -> io::Result<()> {
        self.carry_over_cells(&mut row)?;
        row["spend"] = json!(payment.spend);
        if let Some(counted) = payment.counted {
            row[COUNTED] = json!(counted);
        }
        let line = format!("{row}\n");
        self.file.write_all(line.as_bytes())?;
        self.index(&row, line.len());
        Ok(())
    }

    /// Gives a row that ran again the cells that it had in an earlier table.
    fn carry_over_cells(&mut self, row: &mut Value) -> io::Result<()> {
        let is_of_a_run = row["ok"].is_boolean() && row.get(CELLS).is_none();
        if !is_of_a_run {
            return Ok(());
        }
        let Some(saved) = self.rows.get(&text_of(&row["id"])) else { return Ok(()) };
        let mut earlier = self.read(saved)?;
        let cells = earlier.shift_remove(CELLS).or_else(|| earlier.shift_remove(EARLIER_CELLS));
        let (Some(cells), Value::Object(line)) = (cells, row) else { return Ok(()) };
        line.insert(EARLIER_CELLS.into(), cells);
        if line.get("result").is_some_and(Value::is_object) {
            self.kept_columns.extend(output::kept_columns(line));
        }
        Ok(())
    }

    /// Whether the row already has an answer. Also updates its number, since it may have moved.
    pub fn is_done(&mut self, id: &Value, number: u64) -> bool {
        let Some(row) = self.rows.get_mut(&text_of(id)) else { return false };
        row.number = number;
        row.ok
    }

    /// How much of what a row's journal has paid is in [`Self::spend`]. The journal has more if fa
    /// was killed, or if the command that answered the row has paid. `None` if it is not known.
    pub fn counted(&self, id: &Value, journal: &str) -> Option<Spend> {
        match self.counted.get(journal) {
            Some(spend) => Some(*spend),
            None if self.counts_journals => Some(Spend::default()),
            None => self.waiting.get(&text_of(id)).copied(),
        }
    }

    /// Whether the row has an answer.
    pub fn has_answer(&self, id: &Value) -> bool {
        self.rows.get(&text_of(id)).is_some_and(|row| row.ok)
    }

    /// Adds its fields to a row that was saved without them, as when its batch was begun by an
    /// earlier release.
    pub fn supply_input(&mut self, id: &Value, input: impl FnOnce() -> Value) -> io::Result<()> {
        let Some(row) = self.rows.get(&text_of(id)).filter(|row| !row.has_input) else {
            return Ok(());
        };
        let mut line = self.read(row)?;
        line.shift_remove(COUNTED);
        line.insert("input".into(), input());
        self.add(line.into(), Payment::default())
    }

    /// Whether the row's answer is known to be to another request than the one with this fingerprint.
    pub fn is_stale(&self, id: &Value, fingerprint: &str) -> bool {
        let answered = self.rows.get(&text_of(id)).and_then(|row| row.message);
        answered.is_some_and(|digest| digest != Digest::of(fingerprint))
    }

    /// Whether any row has been begun and not finished.
    pub fn has_journals(&self) -> bool {
        let sessions = self.folder.join(SESSIONS_FOLDER).read_dir().into_iter().flatten().flatten();
        sessions.into_iter().any(|session| session.path().is_dir())
    }

    /// Removes the folder. Fails, and leaves them, if it holds files that fa did not put there.
    pub fn remove(&self) -> io::Result<()> {
        let sessions = self.folder.join(SESSIONS_FOLDER);
        if sessions.exists() {
            std::fs::remove_dir_all(sessions)?;
        }
        let digests = [OutputKind::AllRows, OutputKind::FailedRows].map(OutputKind::digest_file);
        for name in [SUBMISSION_LOG_FILE, ROWS_FILE, STREAM_MARKER_FILE].into_iter().chain(digests)
        {
            let file = self.folder.join(name);
            if file.exists() {
                std::fs::remove_file(file)?;
            }
        }
        std::fs::remove_dir(&self.folder)
    }

    /// Lets `output` be replaced as it now stands, with no copy.
    pub fn mark_replaceable(&self, kind: OutputKind, output: &Path) -> io::Result<()> {
        edits::mark_replaceable(kind, output, &self.folder)
    }

    /// Copies an output that may hold more than these rows do, and gives the copy's path.
    pub fn copy_if_edited(&self, kind: OutputKind, output: &Path) -> io::Result<Option<PathBuf>> {
        edits::copy_if_edited(kind, output, &self.folder)
    }

    /// Writes every row to `path`.
    pub fn write_all(&self, path: &Path) -> io::Result<()> {
        self.write(path, self.rows.values().collect())?;
        self.mark_replaceable(OutputKind::AllRows, path)
    }

    /// Writes the rows that failed to `path`.
    pub fn write_failed(&self, path: &Path) -> io::Result<()> {
        let failed =
            self.rows.iter().filter(|(id, row)| !row.ok && !self.waiting.contains_key(*id));
        self.write(path, failed.map(|(_, row)| row).collect())?;
        self.mark_replaceable(OutputKind::FailedRows, path)
    }

    /// Writes the rows in input order, replacing the file in one step.
    fn write(&self, path: &Path, mut rows: Vec<&SavedRow>) -> io::Result<()> {
        rows.sort_by_key(|row| (row.number, row.offset));
        let lines = rows.iter().map(|row| self.output_line(row));
        replace_file_with(path, |file| {
            let mut out = BufWriter::new(&*file);
            match TableFormat::of(path) {
                Some(format) => format.write(lines, &mut out)?,
                None => {
                    for line in lines {
                        let mut line = line?;
                        line.shift_remove(EARLIER_CELLS);
                        writeln!(out, "{}", Value::Object(line))?;
                    }
                }
            }
            out.flush()?;
            // The only other copy of the answers is about to be deleted. A pipe cannot be synced.
            if file.metadata()?.is_file() { file.sync_data() } else { Ok(()) }
        })
    }

    /// The row's line, with the number that it has now.
    fn read(&self, row: &SavedRow) -> io::Result<JsonObject> {
        let mut line = vec![0; row.length];
        os::files::read_at(&self.file, &mut line, row.offset)?;
        let mut fields: JsonObject = serde_json::from_slice(&line)?;
        fields.insert("row_number".into(), row.number.into());
        Ok(fields)
    }

    /// The row's line, without the fields that only the work folder needs.
    fn output_line(&self, row: &SavedRow) -> io::Result<JsonObject> {
        let mut fields = self.read(row)?;
        for name in ["spend", MESSAGE_DIGEST, SPEND_SO_FAR, COUNTED] {
            fields.shift_remove(name);
        }
        Ok(fields)
    }
}
