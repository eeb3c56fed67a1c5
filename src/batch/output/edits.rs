//! Keeps a copy of an output that a person has edited, before fa writes the batch's rows over it.
//!
//! The work folder has the digest of each output as fa last wrote or read it. One with any other
//! digest may hold something that the saved rows do not.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use super::table::TableFormat;
use crate::session::Digest;

/// The files of rows that a batch writes.
#[derive(Clone, Copy)]
pub enum OutputKind {
    /// `--output`
    AllRows,
    /// `--error-output`
    FailedRows,
}

impl OutputKind {
    /// The name of the file in the work folder that has this output's digest.
    pub fn digest_file(self) -> &'static str {
        match self {
            Self::AllRows => "output.digest",
            Self::FailedRows => "error-output.digest",
        }
    }
}

/// Records that nothing is lost if `output` is replaced as it now stands.
pub fn mark_replaceable(kind: OutputKind, output: &Path, folder: &Path) -> io::Result<()> {
    if !is_editable(output) {
        return Ok(());
    }
    fs::write(folder.join(kind.digest_file()), digest_of(output)?.to_string())
}

/// Copies `output`, unless it is as it was when it was marked. Gives the copy's path.
pub fn copy_if_edited(
    kind: OutputKind,
    output: &Path,
    folder: &Path,
) -> io::Result<Option<PathBuf>> {
    if !is_editable(output) {
        return Ok(None);
    }
    let may_be_edited = match (fs::read_to_string(folder.join(kind.digest_file())), kind) {
        (Ok(marked), _) => marked != digest_of(output)?.to_string(),
        // An earlier release began the folder, or the output was not read whole.
        (Err(_), OutputKind::AllRows) => true,
        // The folder is removed only once no row has failed, so that is what fa left.
        (Err(_), OutputKind::FailedRows) => !is_written_with_no_rows(output)?,
    };
    if !may_be_edited {
        return Ok(None);
    }
    let copy = unused_name_beside(output);
    fs::copy(output, &copy)?;
    File::open(&copy)?.sync_data()?;
    Ok(Some(copy))
}

fn is_written_with_no_rows(output: &Path) -> io::Result<bool> {
    let mut empty = Vec::new();
    if let Some(format) = TableFormat::of(output) {
        format.write(std::iter::empty(), &mut empty)?;
    }
    Ok(output.metadata()?.len() == empty.len() as u64 && fs::read(output)? == empty)
}

/// `out.edited.csv` for `out.csv`, or else `out.edited-2.csv`, and so on.
fn unused_name_beside(output: &Path) -> PathBuf {
    let extension = output.extension().unwrap_or_default();
    let labelled = |label: &str| output.with_extension(label).with_added_extension(extension);
    let mut copy = labelled("edited");
    let mut number = 1;
    while copy.symlink_metadata().is_ok() {
        number += 1;
        copy = labelled(&format!("edited-{number}"));
    }
    copy
}

/// `/dev/stderr` may lead to a file, but nobody edits it by that name.
fn is_editable(output: &Path) -> bool {
    output.is_file() && !output.starts_with("/dev")
}

fn digest_of(path: &Path) -> io::Result<Digest> {
    const BLOCK_BYTES: u64 = 64 * 1024;
    let mut reader = BufReader::new(File::open(path)?);
    let mut digest = Digest::default();
    let mut block = Vec::new();
    while !reader.fill_buf()?.is_empty() {
        block.clear();
        reader.by_ref().take(BLOCK_BYTES).read_to_end(&mut block)?;
        digest = digest.then(&block);
    }
    Ok(digest)
}
