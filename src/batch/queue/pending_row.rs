//! What the coordinator keeps of a row from reading it until its answer is saved.

use anyhow::{Context, Result};

use super::batch_stream::{BatchStream, OutgoingMessage};
use super::row_journal::RowJournal;
use super::saved_journal::SavedJournal;
use crate::batch::inputs::RowRequest;
use crate::batch::plan::PlannedRow;
use crate::message::Spend;
use crate::session::Digest;

/// A row that has no answer yet.
pub struct PendingRow {
    pub planned: PlannedRow,
    outgoing: OutgoingMessage,
    pub is_sent: bool,
    /// An earlier execution sent it, so its failure is one that a resume tries again.
    pub is_inherited: bool,
    pub saved_journal: SavedJournal,
    /// The stream lacks the saved journal, which must go ahead of the row.
    pub needs_upload: bool,
}

impl PendingRow {
    pub fn new(
        planned: PlannedRow,
        outgoing: OutgoingMessage,
        saved_journal: SavedJournal,
    ) -> Self {
        let needs_upload = saved_journal.exists();
        Self { planned, outgoing, is_sent: false, is_inherited: false, saved_journal, needs_upload }
    }

    /// Notes that an earlier execution left the row, and any journal, in the stream.
    pub fn mark_inherited(&mut self) {
        self.is_sent = true;
        self.is_inherited = true;
        self.needs_upload = false;
    }

    pub async fn send(&mut self, batch_stream: &BatchStream, key: &str) -> Result<()> {
        if self.needs_upload {
            RowJournal::of(batch_stream, key).replace(&self.saved_journal.read()?).await?;
            self.needs_upload = false;
        }
        batch_stream.send(&format!("row.{key}"), &self.outgoing).await?;
        self.is_sent = true;
        Ok(())
    }

    /// Keeps a copy of the row's journal in the stream, and gives what it has paid since the last.
    pub fn save_journal(&self, journal: &[u8]) -> Result<Spend> {
        if journal.is_empty() || self.needs_upload {
            return Ok(Spend::default());
        }
        // The stream has lost the journal's end if it was put back in a full store.
        if self.saved_journal.read().is_ok_and(|saved| saved.starts_with(journal)) {
            return Ok(Spend::default());
        }
        let counted = self.saved_journal.spend()?;
        let row = self.planned.number;
        self.saved_journal
            .replace(journal)
            .with_context(|| format!("cannot save the journal of row {row}"))?;
        Ok(self.saved_journal.spend()?.saturating_sub(counted))
    }

    /// Has the row sent again, as a new message that the server will not drop as a duplicate.
    pub fn mark_unsent(&mut self) {
        self.outgoing.renew();
        self.is_sent = false;
        self.is_inherited = false;
    }
}

/// A row's name in the stream. It covers the request, so that an edited row is a new one.
pub fn row_key(planned: &PlannedRow, request: &RowRequest) -> Digest {
    Digest::of(planned.id.to_string()).then(&*request.fingerprint())
}
