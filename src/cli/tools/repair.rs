//! The changes that `check --repair` makes. A file's backup is durable before the file changes.

use std::fmt;
use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use serde_json::json;

use super::Failure;
use super::dataset::Dataset;
use crate::config::sync_parent;
use crate::persist::aof::frame;
use crate::persist::{Excess, FileSystem, Origin};

pub enum Change {
    Cut { dropped: Excess, backup: PathBuf },
    Header { path: PathBuf, backup: PathBuf },
    Recreated(PathBuf),
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cut { dropped: Excess { path, offset, bytes }, backup } => write!(
                f,
                "Dropped the last {bytes} bytes of {}, from offset {offset}; the original is {}",
                path.display(),
                backup.display()
            ),
            Self::Header { path, backup } => {
                let (path, backup) = (path.display(), backup.display());
                write!(f, "Wrote the header of {path} again; the original is {backup}")
            }
            Self::Recreated(path) => {
                let path = path.display();
                write!(f, "Put an empty segment in the place of {path}: the writes that it held are lost")
            }
        }
    }
}

impl Change {
    pub fn to_json(&self) -> serde_json::Value {
        match self {
            Self::Cut { dropped: Excess { path, offset, bytes }, backup } => json!({
                "action": "cut", "path": path.to_string_lossy(), "offset": offset, "bytes": bytes, "backup": backup.to_string_lossy(),
            }),
            Self::Header { path, backup } => {
                json!({ "action": "header", "path": path.to_string_lossy(), "backup": backup.to_string_lossy() })
            }
            Self::Recreated(path) => json!({ "action": "recreate", "path": path.to_string_lossy() }),
        }
    }
}

/// Takes the claim that a server holds on its log, until this process ends.
pub fn keep_servers_out(dataset: &Dataset) -> Result<(), Failure> {
    let config = &dataset.config;
    match dataset.files.claim(&config.dir, &config.log_claim())? {
        true => Ok(()),
        false => Err(format!("a server is using {}: stop it before a repair", config.dir.display()).into()),
    }
}

fn failure(path: &Path) -> impl Fn(io::Error) -> Failure {
    move |error| format!("cannot repair {}: {error}", path.display()).into()
}

/// Never replaces an earlier backup.
fn back_up(path: &Path) -> io::Result<PathBuf> {
    let mut backup = path.with_added_extension("bak");
    while backup.exists() {
        backup.add_extension("bak");
    }
    let mut copy = File::create_new(&backup)?;
    io::copy(&mut File::open(path)?, &mut copy)?;
    copy.sync_all()?;
    sync_parent(path).map(|()| backup)
}

pub fn cut(dropped: &Excess) -> Result<Change, Failure> {
    let work = || {
        let (backup, file) = (back_up(&dropped.path)?, File::options().write(true).open(&dropped.path)?);
        file.set_len(dropped.offset)?;
        file.sync_all().map(|()| Change::Cut { dropped: dropped.clone(), backup })
    };
    work().map_err(failure(&dropped.path))
}

/// Makes every segment that the manifest names exist, with its header, so that the rest can be read.
pub fn restore_segments(origin: &Origin) -> Result<Vec<Change>, Failure> {
    let Origin::Log(layout, manifest) = origin else { return Ok(Vec::new()) };
    let mut changes = Vec::new();
    for &name in &manifest.segments {
        let path = layout.segment(name);
        changes.extend(restore_segment(&path, &frame::segment_header(name.salt)).map_err(failure(&path))?);
    }
    Ok(changes)
}

fn restore_segment(path: &Path, header: &[u8]) -> io::Result<Option<Change>> {
    let mut found = Vec::new();
    let change =
        match File::open(path).and_then(|file| file.take(header.len() as u64).read_to_end(&mut found)) {
            Ok(_) if found == header => return Ok(None),
            Ok(_) => Change::Header { path: path.into(), backup: back_up(path)? },
            Err(error) if error.kind() == ErrorKind::NotFound => Change::Recreated(path.into()),
            Err(error) => return Err(error),
        };
    let file = File::options().write(true).create(true).truncate(false).open(path)?;
    file.write_all_at(header, 0)?;
    file.sync_all()?;
    sync_parent(path).map(|()| Some(change))
}
