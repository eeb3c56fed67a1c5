//! The end of `fa batch run`: writes the outputs, removes the work folder, and says how it went.

use std::path::Path;

use anyhow::{Context, Result};
use serde_json::Value;

use super::estimate::Forecast;
use super::flags::RunArgs;
use super::provider;
use crate::batch::queue::StreamMarker;
use crate::batch::{SavedRows, Tally};
use crate::cli::common::Common;
use crate::cli::console::Console;
use crate::environment::{Diagnostic, short_path};
use crate::message::display::dollars;
use crate::os::replace::replace_file;
use crate::runtime::{Failure, FailureKind};
use crate::text::count;

/// How many waiting rows are listed on stderr. The output has them all.
const MAX_LISTED: usize = 20;

impl RunArgs {
    /// Writes the outputs, removes the work folder if it can go, and prints any estimate.
    pub(super) fn finish(
        &self,
        saved_rows: &SavedRows,
        tally: &Tally,
        mut summary: Value,
        forecast: Option<Forecast>,
        console: Console,
    ) -> Result<()> {
        if tally.stale > 0 {
            console.warn(format!(
                "the message of {} has changed, and the earlier answer is kept; --overwrite runs all again",
                count(tally.stale, "finished row")
            ));
        }
        if let Some(forecast) = &forecast {
            summary["estimate"] = forecast.json();
        }
        if !never_began(tally) {
            self.protect_edits(saved_rows, console)?;
        }
        console.add_warnings_to(&mut summary);
        self.write_outputs(saved_rows, tally, &summary)?;
        self.remove_work_folder_if_unneeded(saved_rows, tally, console);
        if let Some(forecast) = &forecast {
            console.line(forecast.text())?;
        } else if self.estimate.is_some() && !never_began(tally) {
            console.warn("there is no estimate, since no row was run to its answer");
        }
        Ok(())
    }

    /// Keeps a copy of an output that was edited by hand, before it is written again.
    fn protect_edits(&self, saved_rows: &SavedRows, console: Console) -> Result<()> {
        for (kind, path) in self.row_outputs() {
            let output = path.display();
            let copied = saved_rows.copy_if_edited(kind, path);
            if let Some(copy) = copied.with_context(|| format!("cannot keep a copy of {output}"))? {
                console.warn(format!(
                    "{output} may have edits that the new file lacks, so the file as you left it is kept as {}",
                    copy.display()
                ));
            }
        }
        if !saved_rows.kept_columns.is_empty() {
            let columns = Vec::from_iter(saved_rows.kept_columns.iter().map(String::as_str));
            console.warn(format!(
                "rows that ran again keep their earlier cells in `{}`; clear any that were part of the old answer",
                columns.join("`, `")
            ));
        }
        Ok(())
    }

    fn write_outputs(&self, saved_rows: &SavedRows, tally: &Tally, summary: &Value) -> Result<()> {
        let cannot_write = |path: &Path| format!("cannot write {}", path.display());
        // A batch that could not begin leaves an earlier output as it was.
        if !never_began(tally) {
            saved_rows.write_all(&self.output).with_context(|| cannot_write(&self.output))?;
            if let Some(path) = &self.error_output {
                saved_rows.write_failed(path).with_context(|| cannot_write(path))?;
            }
        }
        if let Some(path) = &self.summary_output {
            replace_file(path, format!("{summary:#}\n").as_bytes())
                .with_context(|| cannot_write(path))?;
        }
        Ok(())
    }

    fn remove_work_folder_if_unneeded(
        &self,
        saved_rows: &SavedRows,
        tally: &Tally,
        console: Console,
    ) {
        // A stream that is left on the server may hold answers, and only the folder knows of it.
        let has_stream = StreamMarker::read(&saved_rows.folder).is_some();
        let is_empty = never_began(tally) && !self.resume && !has_stream;
        let is_done = tally.stopped.is_none()
            && tally.failed == 0
            && tally.waiting.is_empty()
            && self.estimate.is_none();
        if is_done && tally.has_sent_calls && saved_rows.has_journals() {
            return console.warn(format!(
                "{} is kept, since calls were sent for rows that were edited or not chosen this \
                 time; --cancel-batches stops any that are still running",
                short_path(&saved_rows.folder).display()
            ));
        }
        if (is_done || is_empty)
            && let Err(error) = saved_rows.remove()
        {
            console.warn(format!(
                "cannot remove {}: {error}",
                short_path(&saved_rows.folder).display()
            ));
        }
    }

    /// Tells how the batch ended, and gives the exit code.
    pub(super) fn report_outcome(&self, mut tally: Tally, common: &Common, console: Console) -> u8 {
        self.list_waiting_rows(&mut tally, console);
        let waiting = tally.waiting.len() as u64;
        let waiting_count =
            if waiting > 0 { format!(", {waiting} waiting") } else { String::new() };
        let left = tally.selected - tally.processed - tally.skipped;
        let counts = format!(
            "{} done, {} failed{waiting_count}, {left} left · {}",
            tally.processed - tally.failed - waiting + tally.skipped,
            tally.failed,
            dollars(&tally.spend)
        );
        let again = self.how_to_resume(&tally);
        match &tally.stopped {
            Some(failure) if never_began(&tally) => console.diagnostics(&failure.diagnostics()),
            Some(failure) => {
                let error = Diagnostic::new(format!("{failure} ({counts})"));
                console.diagnostics(&error.help(again).into());
            }
            None if tally.failed > 0 => {
                let error =
                    Diagnostic::new(format!("{counts}; {} says why", self.output.display()));
                console.diagnostics(&error.help(again).into());
            }
            None if waiting > 0 => console.note(&format!("{counts}; after you reply, {again}")),
            None if common.quiet => {}
            None if self.estimate.is_some() => console.note(&again),
            None => console.note(&counts),
        }
        match tally.stopped {
            Some(failure) => failure.kind.exit_code(),
            None if tally.failed > 0 => 1,
            None if waiting > 0 => FailureKind::Waiting.exit_code(),
            None => 0,
        }
    }

    fn list_waiting_rows(&self, tally: &mut Tally, console: Console) {
        tally.waiting.sort();
        for (number, notice) in tally.waiting.iter().take(MAX_LISTED) {
            console.note(&format!("row {number}: {notice}"));
        }
        if tally.waiting.len() > MAX_LISTED {
            let more = count(tally.waiting.len() - MAX_LISTED, "more waiting row");
            console.note(&format!("{} has {more}", self.output.display()));
        }
    }

    fn how_to_resume(&self, tally: &Tally) -> String {
        let resume = if self.overwrite { "--resume in place of --overwrite" } else { "--resume" };
        let is_over_budget = tally.stopped.as_ref().is_some_and(Failure::is_the_runs_budget);
        let budget = if is_over_budget { " and a higher budget" } else { "" };
        let estimate = if self.estimate.is_some() { ", and without --estimate," } else { "" };
        let advice = format!(
            "the same command with {resume}{budget}{estimate} runs only the rows that have no answer"
        );
        match tally.open_batches {
            0 => advice,
            open => format!("{advice}. {}", provider::open_batches_advice(open)),
        }
    }
}

/// Whether the batch was stopped before it had done or paid for anything.
fn never_began(tally: &Tally) -> bool {
    tally.stopped.is_some()
        && tally.processed + tally.skipped + tally.spend.calls == 0
        && !tally.has_sent_calls
}
