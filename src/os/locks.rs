//! Tells whether another process holds a file's lock, without taking it.
//!
//! Trying the lock would tell too, but for that moment it would keep the rightful writer out.

use std::cell::OnceCell;
use std::collections::HashSet;
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::process::{FlockType, fcntl_getlk};

/// The locks that were held when the first file was asked about.
#[derive(Default)]
pub struct Locks {
    /// Read on first use. It holds `None` on a system that has no `/proc/locks`.
    locked_inodes: OnceCell<Option<HashSet<u64>>>,
}

impl Locks {
    pub fn is_locked(&self, path: &Path) -> bool {
        match self.locked_inodes.get_or_init(read_locked_inodes) {
            Some(inodes) => path.metadata().is_ok_and(|file| inodes.contains(&file.ino())),
            // On macOS and the BSDs, `fcntl` sees the locks of `flock`.
            None => File::open(path).is_ok_and(|file| {
                matches!(fcntl_getlk(file, &FlockType::WriteLock.into()), Ok(Some(_)))
            }),
        }
    }
}

/// A line reads `1: FLOCK ADVISORY WRITE 2241 fe:00:1001 0 EOF`. The device is ignored, because on
/// btrfs and overlayfs it is not the one that `stat` gives.
fn read_locked_inodes() -> Option<HashSet<u64>> {
    let table = std::fs::read_to_string("/proc/locks").ok()?;
    let inode_in = |line: &str| -> Option<u64> {
        let words: Vec<_> = line.split_whitespace().collect();
        let [_, "FLOCK", _, "WRITE", _, file, ..] = words[..] else { return None };
        file.rsplit(':').next()?.parse().ok()
    };
    Some(table.lines().filter_map(inode_in).collect())
}
