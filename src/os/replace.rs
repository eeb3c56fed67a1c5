//! Rewrites a user's file atomically, keeping its links, owner and permissions.
//!
//! The new content goes to a temporary file, the *draft*, which is then renamed over the file, so
//! that a crash or a full disk leaves the old one whole. Where a rename would lose something
//! (another hard link, the owner, an extended attribute), the finished draft is copied into the
//! file instead.

use std::collections::BTreeMap;
use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;

use rustix::fs::{Access, XattrFlags, access, fsetxattr, getxattr, listxattr};
use tempfile::NamedTempFile;

/// Linux's limit for one attribute, and for the list of their names.
const ATTRIBUTE_BYTES: usize = 64 * 1024;

/// Creates or replaces a file. A symbolic link is followed, and a read-only file is refused.
pub fn replace_file(path: &Path, bytes: &[u8]) -> io::Result<()> {
    replace_file_with(path, |file| file.write_all(bytes))
}

/// The same for content that `write` produces. If it fails, an existing file is left as it was.
pub fn replace_file_with(
    path: &Path,
    write: impl FnOnce(&mut File) -> io::Result<()>,
) -> io::Result<()> {
    let existing = match fs::metadata(path) {
        Ok(existing) if existing.is_file() => existing,
        // A new file, a pipe or a device has no content to lose.
        _ => return write(&mut File::create(path)?),
    };
    check_writable(path)?;
    let path = path.canonicalize()?;
    let mut draft = draft_for(&path)?;
    write(draft.as_file_mut())?;
    draft.as_file().sync_data()?;
    if existing.nlink() > 1 || copy_metadata(&path, &existing, &draft).is_err() {
        return overwrite(&path, draft);
    }
    match draft.persist(&path) {
        Ok(_) => Ok(()),
        // A file that is mounted into a container cannot be renamed over, for one.
        Err(failure) => overwrite(&path, failure.file),
    }
}

/// Fails for a file that is marked read-only, even for root, or that this user may not write.
pub fn check_writable(path: &Path) -> io::Result<()> {
    if path.metadata()?.permissions().readonly() {
        return Err(io::Error::new(io::ErrorKind::PermissionDenied, "it is read-only"));
    }
    Ok(access(path, Access::WRITE_OK)?)
}

/// A draft beside the file, or among the temporary files if its folder takes no new ones.
fn draft_for(path: &Path) -> io::Result<NamedTempFile> {
    let mut builder = tempfile::Builder::new();
    builder.prefix(".fa-draft-");
    match builder.tempfile_in(path.parent().unwrap_or(path)) {
        Err(error) if error.kind() != io::ErrorKind::StorageFull => builder.tempfile(),
        beside => beside,
    }
}

/// Gives the draft the file's owner, extended attributes (which hold Linux's ACLs) and mode.
fn copy_metadata(path: &Path, existing: &Metadata, draft: &NamedTempFile) -> io::Result<()> {
    fchown(draft, Some(existing.uid()), Some(existing.gid()))?;
    let wanted = attributes(path)?;
    for (name, value) in &wanted {
        fsetxattr(draft, name.as_slice(), value, XattrFlags::empty())?;
    }
    // Last, because a change of owner clears the set-user-ID bit.
    draft.as_file().set_permissions(Permissions::from_mode(existing.mode()))?;
    if attributes(draft.path())? != wanted {
        return Err(io::Error::other("the draft inherited attributes from its folder"));
    }
    Ok(())
}

fn attributes(path: &Path) -> io::Result<BTreeMap<Vec<u8>, Vec<u8>>> {
    let mut names = vec![0; ATTRIBUTE_BYTES];
    let length = match listxattr(path, &mut names[..]) {
        Err(rustix::io::Errno::NOTSUP) => 0,
        listed => listed?,
    };
    let mut attributes = BTreeMap::new();
    for name in names[..length].split(|byte| *byte == 0).filter(|name| !name.is_empty()) {
        let mut value = vec![0; ATTRIBUTE_BYTES];
        let length = getxattr(path, name, &mut value[..])?;
        value.truncate(length);
        attributes.insert(name.to_vec(), value);
    }
    Ok(attributes)
}

/// Copies the draft into the file itself. The draft is kept if that fails half way.
fn overwrite(path: &Path, mut draft: NamedTempFile) -> io::Result<()> {
    let mut file = File::options().write(true).open(path)?;
    let old_length = file.metadata()?.len();
    let new_length = draft.as_file().metadata()?.len();
    // The file grows first, so that a full disk shows before any of the old content is lost.
    if let Err(error) = copy_range(draft.as_file_mut(), &mut file, old_length, new_length) {
        file.set_len(old_length)?;
        return Err(error);
    }
    let mut finish = || {
        copy_range(draft.as_file_mut(), &mut file, 0, old_length.min(new_length))?;
        file.set_len(new_length)?;
        file.sync_data()
    };
    let Err(error) = finish() else { return Ok(()) };
    let (_, kept) = draft.keep()?;
    Err(io::Error::new(error.kind(), format!("{error}; the new content is in {}", kept.display())))
}

fn copy_range(from: &mut File, to: &mut File, start: u64, end: u64) -> io::Result<()> {
    from.seek(SeekFrom::Start(start))?;
    to.seek(SeekFrom::Start(start))?;
    io::copy(&mut from.take(end.saturating_sub(start)), to)?;
    Ok(())
}
