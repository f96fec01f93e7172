//! Names for the snapshots that replication passes through the data directory. No start ever reads one.

use std::io;
use std::path::{Path, PathBuf};

use super::{Disk, FileSystem, block_on};

const PREFIX: &str = "holdfast-sync-";
const OWNER_DIGITS: usize = 16;

/// A path that no other server uses. `run_id` stays claimed until this process ends.
pub fn path(files: &dyn FileSystem, directory: &Path, run_id: &str, label: &str) -> io::Result<PathBuf> {
    let owner = format!("{PREFIX}{}", &run_id[..OWNER_DIGITS]);
    files.claim(directory, &owner)?;
    Ok(directory.join(format!("{owner}-{label}.tmp")))
}

/// Removes the files of servers that have ended.
pub fn remove_leftovers(files: &dyn FileSystem, disk: &Disk, directory: &Path) {
    for name in files.list(directory).unwrap_or_default() {
        let is_scratch = name.starts_with(PREFIX) && name.ends_with(".tmp");
        if let Some(owner) = name.get(..PREFIX.len() + OWNER_DIGITS).filter(|_| is_scratch)
            && files.claim(directory, owner).unwrap_or(false)
        {
            tracing::info!("Removing {name}, which an unfinished sync left");
            block_on(disk.remove(&directory.join(&name)), || {});
            files.release(directory, owner);
        }
    }
}
